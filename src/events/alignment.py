"""This module matches the rows of a pandas table with the intervals or events that they describe.

Rows are matched by their index wherever the index identifies them, and by their position otherwise.
"""

from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._types import Array
from pymc_intensity.events import checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.storage.exposure import locate
from pymc_intensity.events.time import clock


def is_labelled(table: Any) -> bool:
    return isinstance(table, pd.Series | pd.DataFrame)


def starts_of(index: pd.Index) -> pd.Index:
    """Return periods or intervals as their start times, and any other index unchanged."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index.left if isinstance(index, pd.IntervalIndex) else index


def are_row_numbers(index: pd.Index) -> bool:
    """Whether an index is pandas's default one, in whatever order sorting has left it."""
    is_unnamed_integers = index.dtype.kind in "iu" and index.name is None
    return is_unnamed_integers and np.array_equal(np.sort(index), np.arange(len(index)))


def may_place_rows(index: pd.Index, axis: Axis, edges: Array) -> bool:
    """Return whether the index of a series of counts should be matched with the intervals' edges.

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


def in_order_of(name: str, reference: Any, table: Any) -> Any:
    """Return `table` in the row order of `reference`, if both have the same distinct labels.

    Otherwise `table` is returned unchanged. `name` is the argument's name, for the warning.
    """
    if not (is_labelled(reference) and is_labelled(table) and table.index.is_unique):
        return table
    if len(reference) != len(table) or not reference.index.is_unique:
        return table
    rows = table.index.get_indexer(reference.index)
    if (rows < 0).any():
        return table
    if table.index.equals(pd.RangeIndex(len(table))) and (np.diff(rows) < 0).any():
        checks.warn(
            f"The rows of {name} were matched with the events by their index, which is in another "
            "order. If it was reset since, and they match as they stand, pass their values alone."
        )
    return table.iloc[rows]


def _as_offsets(name: str, index: pd.Index, axis: Axis) -> Array | None:
    """Return an index as offsets from the window's start, or None if it holds no times of the
    axis's kind.
    """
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
    """Return the row that belongs to each interval, or None if the index holds no times.

    The index has one entry for each interval. Each time may lie anywhere in its interval, or all of
    them may lie at their intervals' ends.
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
    has_row = np.isin(np.arange(len(times)), locate(edges, times[times > edges[0] - slack], slack))
    first_faulty = (~within if has_row.all() else ~has_row).argmax()
    start, end = axis.labels(edges[first_faulty:][:2])
    raise ValueError(
        f"{name} is indexed by time, but has no row of its own for the interval from {start} to "
        f"{end}. To take its rows in their order, drop the index with reset_index(drop=True)."
    )


def by_index(name: str, table: Any, axis: Axis, edges: Array) -> Any:
    """Return a table with a row for each interval in the intervals' order, if its index holds their
    times.

    Any other input is returned unchanged.
    """
    if not is_labelled(table) or len(table) != len(edges) - 1:
        return table
    order = interval_order(name, table.index, axis, edges)
    if order is None:
        return table
    if are_row_numbers(table.index) and (np.diff(order) < 0).any():
        checks.warn(
            f"The index of {name} is out of order, and was read as the intervals' times. If it "
            "only numbers the rows, drop it with reset_index(drop=True)."
        )
    return table.iloc[order]
