"""Which row of a labelled table belongs to which interval or event.

Rows are matched by their index wherever it tells, and by their position otherwise.
"""

from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._types import Array
from pymc_intensity.events import checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.storage.exposure import locate
from pymc_intensity.events.time import clock


def is_labelled(given: Any) -> bool:
    return isinstance(given, pd.Series | pd.DataFrame)


def starts_of(index: pd.Index) -> pd.Index:
    """Periods and intervals as the times at which they start."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index.left if isinstance(index, pd.IntervalIndex) else index


def are_row_numbers(index: pd.Index) -> bool:
    """Whether an index is pandas's default one, in whatever order sorting has left it."""
    plain = index.dtype.kind in "iu" and index.name is None
    return plain and np.array_equal(np.sort(index), np.arange(len(index)))


def may_place_rows(index: pd.Index, axis: Axis, edges: Array) -> bool:
    """Whether the index of counts is to be matched with their edges.

    Row numbers say nothing of time, even if sorting has shuffled them. Nor do times in order that
    all lie outside the window: those counts were given other edges on purpose. Nor do labels that
    are all a little early, as dates are for days that run from 06:00.
    """
    if are_row_numbers(index):
        return False
    if not index.is_monotonic_increasing:
        return True
    times = _as_offsets("counts", index, axis)
    if times is None or times[0] > axis.lengths[0] or times[-1] < 0:
        return False
    leads = (edges[:-1] - times) / np.diff(edges)
    return not ((leads >= 0) & (leads < 0.9)).all()


def in_order_of(name: str, leader: Any, given: Any) -> Any:
    """`given` in the order of the `leader`'s rows, if both have the same distinct labels."""
    if not (is_labelled(leader) and is_labelled(given) and given.index.is_unique):
        return given
    if len(leader) != len(given) or not leader.index.is_unique:
        return given
    rows = given.index.get_indexer(leader.index)
    if (rows < 0).any():
        return given
    if given.index.equals(pd.RangeIndex(len(given))) and (np.diff(rows) < 0).any():
        checks.warn(
            f"The rows of {name} were matched with the events by their index, which is in another "
            "order. If it was reset since, and they match as they stand, pass their values alone."
        )
    return given.iloc[rows]


def _as_offsets(name: str, index: pd.Index, axis: Axis) -> Array | None:
    """None unless the index holds times of the axis's kind."""
    if isinstance(index, pd.MultiIndex):
        return None
    index = starts_of(index)
    kind = clock.kind_of(index)
    if kind == "datetimes" and axis.dated:
        try:
            index = clock.datetimes(name, index)
        except ValueError:  # names, and not times
            return None
        if index.tz is not None and axis.zone is None:
            index = index.tz_localize(None)
    else:
        takes_durations = clock.unit_name(axis.unit or "") is not None
        if axis.dated or index.dtype.kind not in ("iufm" if takes_durations else "iuf"):
            return None
    return axis.numbers(f"The index of {name}", index) - axis.lower[0]


def interval_order(name: str, index: pd.Index, axis: Axis, edges: Array) -> Array | None:
    """The row for each interval, from an index with as many times; None if it holds no times.

    Each time may stand anywhere in its interval, or all at their intervals' ends.
    """
    times = _as_offsets(name, index, axis)
    if times is None:
        return None
    order, slack = np.argsort(times, kind="stable"), 1e-6 * np.diff(edges).min()
    times = times[order]
    within = (times > edges[:-1] - slack) & (times < edges[1:] - slack)
    if within.all() or np.allclose(times, edges[1:], rtol=0, atol=slack):
        return order
    # A named index with the edges' own start and usual step is meant as times.
    steps = [np.median(np.diff(values)) for values in (times, edges)] if len(times) > 1 else [0, 1]
    is_like_the_edges = abs(times[0] - edges[0]) < slack and abs(steps[0] - steps[1]) < slack
    if index.dtype.kind in "iuf" and not (index.name is not None and is_like_the_edges):
        return None  # such as the row numbers that a filter has left
    held = np.isin(np.arange(len(times)), locate(edges, times[times > edges[0] - slack], slack))
    start, end = axis.labels(edges[(~held if not held.all() else ~within).argmax() :][:2])
    raise ValueError(
        f"{name} is indexed by time, but has no row of its own for the interval from {start} to "
        f"{end}. To take its rows in their order, drop the index with reset_index(drop=True)."
    )


def by_index(name: str, given: Any, axis: Axis, edges: Array) -> Any:
    """A row for each interval, put into the intervals' order if its index holds their times."""
    if not is_labelled(given) or len(given) != len(edges) - 1:
        return given
    order = interval_order(name, given.index, axis, edges)
    if order is None:
        return given
    if are_row_numbers(given.index) and (np.diff(order) < 0).any():
        checks.warn(
            f"The index of {name} is out of order, and was read as the intervals' times. If it "
            "only numbers the rows, drop it with reset_index(drop=True)."
        )
    return given.iloc[order]
