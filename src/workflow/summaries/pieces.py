"""Cut the window into the hours, days, months or round numbers in which a reader would sum."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.storage.exposure import locate, merge_edges, midpoints
from pymc_intensity.events.storage.likelihood import summing_matrix
from pymc_intensity.events.time.binning import counted, round_edges
from pymc_intensity.workflow.fit import Fit

STEPS = (
    *("1s", "10s", "1min", "10min", "1h", "6h", "1D", "7D"),
    *("month", "quarter", "year", "2Y", "5Y", "10Y"),
)
# Draws times pieces are kept below this, within the next two limits, which bounds the work.
MOST_NUMBERS = 20_000_000
FEWEST_DRAWS = 100
MOST_DRAWS = 400


def round_step(axis: Axis, least: float, steps: tuple[str, ...] = STEPS) -> str | float:
    """Return the shortest step of at least this length: the calendar's, or 1, 2, 5, 10 and so
    on.
    """
    if axis.origin is not None and least * axis.tick.total_seconds() >= 0.01:
        for step in steps:
            if axis.span("step", step) >= 0.97 * least:
                return step
        return steps[-1]
    power = 10.0 ** np.floor(np.log10(least))
    return next(float(k * power) for k in (1, 2, 5, 10) if k * power >= least * (1 - 1e-9))


@dataclass(frozen=True, eq=False)
class Pieces:
    """Events cut into pieces by `edges`, which cut no interval of the counts or of the rounding."""

    events: Events
    edges: Array

    @classmethod
    def of(cls, events: Events, step: str | float) -> Self:
        """Cut the events by a round step. Counts in intervals at least as long keep those."""
        record = events.record
        usual = np.median(np.diff(record.cells.edges[0]))
        if record.is_counts and usual > 0.9 * events.axis.span("step", step):
            return cls(events, record.cells.edges[0])
        return cls(events, record.snap(round_edges(events.axis, step, 0.0, record.length)))

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def recorded(self) -> Array:
        """The edges as the rows have them. A rounded time may stand within its interval."""
        record = self.events.record
        if not record.step or record.breaks is None:
            return self.edges
        inner = record.lattice()[record.breaks.searchsorted(self.edges[1:-1])]
        return np.concatenate([[0], inner, [record.length]])

    @cached_property
    def wall(self) -> pd.DatetimeIndex:
        """Each piece's start on the local clock."""
        return self.events.axis.labels(self.recorded[:-1]).tz_localize(None).round("ms")

    @cached_property
    def counts(self) -> Array:
        return self.events.record.count_between(self.edges)

    @cached_property
    def exposure(self) -> Array:
        return self.events.record.exposure_between(self.edges)

    def as_counts(self, exposure: Array | None = None) -> Events:
        """Return the events counted in the pieces, perhaps with another total `exposure` in
        each.
        """
        events, totals = self.events, self.exposure if exposure is None else exposure
        record = counted(events.record, self.edges, totals)
        return Events._assemble(events.axis, record, None, events._covariates)

    def expected(
        self,
        fit: Fit,
        groups: Array | None = None,
        size: int | None = None,
        most: int | None = None,
    ) -> Array:
        """Return by draw the fit's expected count in each piece, or in each of their `groups`."""
        record = self.events.record
        groups = np.arange(len(self)) if groups is None else groups
        cuts = merge_edges(self.edges, record.exposure.edges, tolerance=record.tolerance[0])
        middles = midpoints(cuts)
        owners = groups[locate(self.edges, middles)]
        sums = summing_matrix(record.exposure.at(middles), owners, size or groups.max() + 1)
        integrals, width = fit.integrator((cuts,))
        most = most or int(np.clip(MOST_NUMBERS // width, FEWEST_DRAWS, MOST_DRAWS))
        return fit.map(lambda draws: integrals(draws) @ sums, width, most=most, progress=None)
