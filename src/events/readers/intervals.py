"""A table of counts per interval as `Events`."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._types import Length, Window
from pymc_intensity.events import checks, clock
from pymc_intensity.events.describe import plural
from pymc_intensity.events.events import Events

MAX_INTERVALS = 1_000_000
CALENDAR = {"month": 1, "year": 12}


def even_edges(first: Any, last: Any, step: Any, closed: bool = False) -> pd.Index:
    """From `first` past `last`, or if `closed` up to it. Days and months follow the calendar."""
    months = CALENDAR.get(clock.unit_name(step) or "") if isinstance(step, str) else None
    months = step.months if isinstance(step, pd.DateOffset) else months
    if checks.is_number(first):
        size = checks.positive_number("interval", step)
    else:
        size = months * clock.UNITS["month"] if months else clock.duration("interval", step)
    if not size > 0 * size:
        raise ValueError(f"interval must be positive, not {step!r}.")
    steps = np.arange(
        checks.positive_integer(
            "The number of intervals", int((last - first) / size) + 3, MAX_INTERVALS
        )
    )
    if months:
        edges = pd.DatetimeIndex([first + pd.DateOffset(months=months * k) for k in steps])
    elif getattr(first, "tz", None) is not None and size % clock.DAY == pd.Timedelta(0):
        edges = (first.tz_localize(None) + pd.TimedeltaIndex(steps * size)).tz_localize(
            first.tz, nonexistent="shift_forward", ambiguous=np.ones(len(steps), bool)
        )
    else:
        edges = pd.Index(first + pd.Index(steps * size))
    return edges[: edges.searchsorted(last + (-1e-6 if closed else 1e-6) * size) + 1]


def _usual_step(starts: pd.Index) -> Any:
    if len(starts) < 2:
        raise ValueError("One row does not show how long its interval is: pass interval=.")
    if isinstance(starts, pd.DatetimeIndex):
        starts = starts.tz_localize(None) if (starts == starts.normalize()).all() else starts
        if starts.day.nunique() == 1 and (starts == starts.normalize()).all():
            return pd.DateOffset(months=int(np.diff(starts.year * 12 + starts.month).min()))
    return (starts[1:] - starts[:-1]).min()


def edges_of(table: pd.DataFrame, interval: Length | None, window: Window | None) -> pd.Index:
    """The edges of all intervals, from a table with `start` and perhaps `end`."""
    starts = pd.Index(table["start"].unique()).sort_values()
    ends = [_like(starts, end) for end in (() if window is None else window)]
    if "end" in table:
        return pd.Index(
            pd.concat([table["start"], table["end"], *map(pd.Series, ends)]).unique()
        ).sort_values()
    step = _usual_step(starts) if interval is None else interval
    first, last = ends or (starts[0], starts[-1])
    return even_edges(first, last, step, closed=bool(ends))


def _like(times: pd.Index, value: Any) -> Any:
    if isinstance(times, pd.DatetimeIndex):
        return clock.in_zone("window", clock.datetimes("window", value), times.tz)[0]
    return pd.Timedelta(value) if isinstance(times, pd.TimedeltaIndex) else float(value)


def _positions(edges: pd.Index, times: pd.Series) -> Any:
    slack = (edges[1:] - edges[:-1]).min() * 1e-3
    return edges.get_indexer(pd.Index(times), "nearest", tolerance=slack)


def counted(
    table: pd.DataFrame,
    edges: pd.Index,
    repeated: Any,
    missing: Any,
    replicates: Any,
    **options: Any,
) -> Events:
    """`table` has `start`, `count`, and perhaps `end` and `replicate`."""
    index, size = _positions(edges, table["start"]), len(edges) - 1
    astray = (index < 0) | (index == size)
    if "end" in table:
        astray |= _positions(edges, table["end"]) != index + 1
    if astray.any():
        raise ValueError(
            f"{plural(int(astray.sum()), 'interval')} overlap or do not fit even steps from "
            f"{edges[0]} to {edges[-1]}; the first is in row {table.index[astray.argmax()]}. "
            "Pass interval=, or name a column of the intervals' ends with end=."
        )
    wrong = (table["count"] < 0) | (table["count"] % 1 > 0)
    if wrong.any():
        raise ValueError(
            f"count: {plural(int(wrong.sum()), 'value')} negative or fractional; the first is "
            f"{table['count'][wrong].iloc[0]:g}, in row {wrong.idxmax()}."
        )
    table = table.assign(index=index).dropna(subset="count")
    again = table.duplicated(["index", "replicate"] if "replicate" in table else "index")
    if again.any() and repeated != "sum":
        raise ValueError(
            f"{plural(int(again.sum()), 'row')} repeat an interval; the first is "
            f"{table['start'][again].iloc[0]}, in row {again.idxmax()}. If the table mixes totals "
            "and parts, choose rows with where= or group=. To add them up, pass repeated='sum'."
        )
    seen = np.bincount(table["index"][~again], minlength=size)
    each = table["replicate"].nunique() if "replicate" in table else 1
    if (seen < each).any() and missing is None:
        raise ValueError(
            f"{plural(int((seen < each).sum()), 'interval')} without a count; the first starts at "
            f"{edges[(seen < each).argmax()]}. Pass missing='zero' if nothing happened then, or "
            "missing='gap' if nobody counted."
        )
    exposure = (
        np.full(size, replicates or each)
        if missing != "gap"
        else seen * (replicates or each) // each
    )
    counts = np.bincount(table["index"], table["count"], size)
    return Events.from_counts(counts, edges, replicates=exposure, **options)
