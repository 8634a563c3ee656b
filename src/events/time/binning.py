"""This module counts events in round intervals of time, and leaves intervals of counts out."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_intensity._types import Array, Time
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.storage.exposure import Exposure, merge_edges
from pymc_intensity.events.storage.record import Record
from pymc_intensity.events.time import calendar, clock


def round_edges(axis: Axis, step: str | float, start: float, end: float) -> Array:
    """Return edges from `start` to `end` at each midnight, Monday, 1st or round number."""
    length = axis.span("step", step)
    if axis.dated and isinstance(step, str):
        first, last = axis.labels(np.array([start, end]))
        wall = first.tz_localize(None).floor(step if length * axis.tick < clock.DAY else "D")
        if months := clock.months_in(step):
            wall = calendar.period_start(first, months)
        elif step == "7D":
            wall -= wall.weekday() * clock.DAY
        first = calendar.on_the_clock(pd.DatetimeIndex([wall]), axis.zone)[0]
        inner = axis.numbers("step", calendar.even_edges(first, last, step))
    else:
        low = axis.lower[0]
        inner = length * np.arange((low + start) // length, (low + end) // length + 1) - low
    return merge_edges(np.array([start, end]), inner, tolerance=1e-6 * length)


def counted(record: Record, edges: Array, exposure: Array) -> Record:
    """Return the record as counts between `edges`, with this total `exposure` in each interval."""
    counts = record.count_between(edges) * (exposure > 0)
    watched = Exposure.simplified(edges, exposure / np.diff(edges))
    record = replace(record, points=None, step=0.0, cell_edges=None, exposure=watched)
    return replace(record, breaks=edges, counts=counts)


def finest_interval(record: Record) -> float:
    """Return the usual length of the counts' or the rounding's intervals; 0 for exact times."""
    return 0.0 if record.breaks is None else float(np.median(np.diff(record.breaks)))


def in_round_intervals(axis: Axis, record: Record, interval: str | float) -> Record:
    """Return the record as counts in round intervals, for `Events.as_counts`."""
    if axis.ndim > 1 or axis.folded:
        raise ValueError("as_counts is for events in time that are not folded.")
    if axis.span("interval", interval) < 0.9 * finest_interval(record):
        raise ValueError(f"interval={interval!r} is finer than these events were recorded.")
    edges = record.snap(round_edges(axis, interval, 0.0, record.length))
    return counted(record, edges, record.exposure_between(edges))


def without_intervals(axis: Axis, record: Record, start: Time, end: Time | None) -> Record:
    """Return the counts without the intervals from `start` until `end`, for `Events.leave_out`."""
    if not record.is_counts or axis.folded:
        raise ValueError("leave_out is for counts that are not folded. Give times their gaps=.")
    first = axis.offsets("start", start)[0, 0]
    last = record.length if end is None else axis.offsets("end", end)[0, 0]
    cells, slack = record.cells, 4 * record.tolerance[0]
    touched = (cells.upper[:, 0] > first + slack) & (cells.lower[:, 0] < last - slack)
    if not touched.any() or touched.all():
        what = "all" if touched.any() else "none"
        raise ValueError(f"From start until end lie {what} of the observed intervals.")
    return record.without(touched)
