"""Round intervals of time, and events that are counted in them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_intensity._types import Array
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.storage.exposure import Exposure, merge_edges
from pymc_intensity.events.storage.record import Record
from pymc_intensity.events.time import calendar, clock


def round_edges(axis: Axis, step: str | float, start: float, end: float) -> Array:
    """From `start` to `end`, through each midnight, Monday, first of a month or round number."""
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
    """The record as counts between the `edges`, with this total `exposure` in each interval."""
    counts = record.count_between(edges) * (exposure > 0)
    watched = Exposure.simplified(edges, exposure / np.diff(edges))
    record = replace(record, points=None, step=0.0, cell_edges=None, exposure=watched)
    return replace(record, breaks=edges, counts=counts)


def finest_interval(record: Record) -> float:
    """The usual length of the counts' intervals or of the times' rounding; zero for exact times."""
    return 0.0 if record.breaks is None else float(np.median(np.diff(record.breaks)))
