"""Cut the time into *spans*, in each of which a changing map stays as it is.

Each span lies in one period, and if the map has those cycles, in one season and one part of the
day.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pymc_intensity._types import Array
from pymc_intensity.events import checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.storage.exposure import locate, merge_edges, midpoints
from pymc_intensity.events.storage.record import Record
from pymc_intensity.events.time import calendar, clock

# The parts of each cycle by which a map may differ.
PARTS = {
    "year": ["Dec to Feb", "Mar to May", "Jun to Aug", "Sep to Nov"],
    "day": ["night", "morning", "afternoon", "evening"],
}
FREQUENCIES = {"year": "QS-DEC", "day": "6h"}
# The most spans, which is over 300 years in parts of the day.
MOST_SPANS = 500_000


@dataclass(frozen=True, eq=False)
class Spans:
    """The spans between `edges`. `layers` has each one's period, season and part of the day."""

    periods: Array
    edges: Array
    layers: Array  # by (3, span)

    @classmethod
    def of(
        cls, axis: Axis, periods: Array, cycles: list[str], record: Record | None = None
    ) -> Self:
        """Cut the time of these `periods`, without cutting any rounded time of the `record`."""
        edges = periods
        for cycle in cycles:
            first, last = axis.labels(periods[[0, -1]]).tz_localize(None)
            if cycle == "day":
                advice = "Leave 'day' out of the cycles in map_options."
                parts = 4 * (last - first).days
                checks.within_limit("The number of parts of days", parts, MOST_SPANS, advice)
            wall = pd.date_range(first.normalize(), last + clock.DAY, freq=FREQUENCIES[cycle])
            cuts = axis.numbers("cycles", calendar.on_the_clock(wall, axis.zone))
            cuts = cuts if record is None else record.nearest_breaks(cuts)
            edges = merge_edges(edges, cuts, tolerance=4 * axis.tolerance[0])
        layers = np.zeros((3, len(edges) - 1), np.int32)
        layers[0] = locate(periods, midpoints(edges))
        if cycles:
            wall = axis.labels(midpoints(edges)).tz_localize(None)
            layers[1] = wall.month % 12 // 3 if "year" in cycles else 0
            layers[2] = wall.hour // 6 if "day" in cycles else 0
        return cls(periods, edges, layers)

    def followed_by(self, later: "Spans") -> "Spans":
        """Return these spans with `later` ones, which begin where these end."""
        layers = later.layers + np.array([[len(self.periods) - 1], [0], [0]], np.int32)
        return Spans(
            np.append(self.periods, later.periods[1:]),
            np.append(self.edges, later.edges[1:]),
            np.hstack([self.layers, layers]),
        )

    def layers_at(self, times: Array) -> Array:
        return self.layers[:, locate(self.edges, times, 1e-12 * self.edges[-1])]
