"""The intervals in which events are judged, and the table that sets their counts beside their
laws.
"""

from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._types import Array, Length
from pymc_intensity.events import Events, checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.panels.panel import refuse_panel
from pymc_intensity.events.space.places import refuse_places
from pymc_intensity.events.time import calendar, clock
from pymc_intensity.events.time.binning import round_edges
from pymc_intensity.models.baselines.count_law import CountLaw
from pymc_intensity.workflow.summaries.pieces import Pieces

# The probability in each tail of a 95% range.
TAIL = 0.025
LEVELS = np.array([0.5, TAIL, 1 - TAIL])


def checked_time_series(events: Events, name: str) -> Events:
    """Return the events, after checking that the function of this `name` can take them."""
    refuse_panel(events, name)
    if not isinstance(events, Events):
        raise TypeError(f"events must be Events, not {type(events).__name__}.")
    refuse_places(events, name)
    if events.ndim > 1 or events.axis.folded:
        raise ValueError(f"{name} needs events in time that are not folded.")
    return events


def offset_of(events: Events, name: str, time: Any) -> float:
    """Return one time, given as the argument `name`, as an offset from the window's start."""
    offsets = events.axis.offsets(name, time)
    if len(offsets) != 1:
        raise ValueError(f"{name} must be one time, not {len(offsets)}.")
    return float(offsets[0, 0])


def pieces_of_length(events: Events, every: Length) -> Pieces:
    """Cut the window into pieces of this length. Days, weeks and months are the calendar's."""
    axis, record = events.axis, events.record
    length = axis.span("every", every)
    number, advice = record.length / length, "Take a longer every=."
    checks.within_limit("The number of intervals", number, calendar.MAX_INTERVALS, advice)
    if record.is_counts and length < 0.9 * np.median(np.diff(record.cells.edges[0])):
        raise ValueError(f"every={every!r} is shorter than the intervals of the counts.")
    step: str | float = length
    if axis.dated and not checks.is_number(every):
        seconds = clock.duration("every", every).total_seconds()
        step = f"{seconds / 86400:g}D" if seconds % 86400 == 0 else f"{seconds:f}s"
        step = str(every) if clock.months_in(every) else step
    return Pieces(events, record.snap(round_edges(axis, step, 0.0, record.length)))


def counts_beside_laws(
    axis: Axis, starts: Array, ends: Array, counts: Array, law: CountLaw
) -> pd.DataFrame:
    """Return a row for each stretch, with its count and the range that holds 95% of its law."""
    return pd.DataFrame(
        {
            "start": axis.labels(starts),
            "end": axis.labels(ends),
            "observed": counts.astype(int),
            "expected": law.mean,
            "lower": law.quantile(TAIL).astype(int),
            "upper": law.quantile(1 - TAIL).astype(int),
        }
    )
