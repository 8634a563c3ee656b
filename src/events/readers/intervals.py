"""This module turns a table of counts per interval into `Events`.

The table has `count`, and `start`, `end` or both; and perhaps `group`, `replicate`, `exposure`, and
covariates, whose names have a prefix.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy

from pymc_intensity._types import Array, Length, Window
from pymc_intensity.events import checks
from pymc_intensity.events.describe import plural
from pymc_intensity.events.events import Events
from pymc_intensity.events.time import calendar, clock

UNEVEN = "uneven"
ONLY_EVENTS = "The counts start at 1, as they would if the zeros had been left out."
# The months in which clocks change, in the northern or the southern hemisphere.
CLOCKS_GO_FORWARD = (3, 4, 9, 10)
CLOCKS_GO_BACK = (4, 10, 11)
# The prefix that marks a covariate's column in the reader's table.
COVARIATE = "covariate "


def by_series(table: pd.DataFrame) -> DataFrameGroupBy:
    """Group the rows by their group and replicate, where the table has those."""
    keys = [key for key in ("group", "replicate") if key in table]
    return table.groupby(keys or np.zeros(len(table)))


def distinct(times: pd.Series) -> pd.Index:
    return pd.Index(times.unique()).sort_values()


def _next_day(dates: pd.Series) -> pd.Series:
    wall = pd.DatetimeIndex(dates).tz_localize(None) + clock.DAY
    return pd.Series(calendar.on_the_clock(wall, dates.dt.tz), dates.index)


def like(times: pd.Index, value: Any) -> Any:
    """Convert one end of a window to a time of the same kind as `times`."""
    if isinstance(times, pd.DatetimeIndex):
        return clock.in_zone("window", clock.datetimes("window", value), times.tz)[0]
    return pd.Timedelta(value) if isinstance(times, pd.TimedeltaIndex) else float(value)


def _positions(edges: pd.Index, times: pd.Series | pd.Index) -> Array:
    """Return the position of each time among the `edges`, or -1 if it is at none of them."""
    slack = (edges[1:] - edges[:-1]).min() * 1e-3
    return edges.get_indexer(pd.Index(times), "nearest", tolerance=slack)


@dataclass
class Intervals:
    """The reader's options for counts, and the steps that turn rows into intervals.

    `notes` collects remarks on how the intervals' labels were interpreted.
    """

    interval: Length | None
    window: Window | None
    repeated: str | None
    missing: str | None
    notes: list[str] = field(default_factory=list)
    advice: str = ""
    advice_on_repeats: Callable[[], str] = lambda: ""

    def settled(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the table with a `start` for each row, and an `end` only if intervals may be
        uneven.
        """
        if "start" not in table:
            return self._from_ends(table)
        if self.interval == UNEVEN:
            raise ValueError(
                "interval='uneven' needs the intervals' ends alone: pass end= in place of time=."
            )
        starts = distinct(table["start"])
        if "end" in table:
            return self._with_last_days(table)
        monthly = self.interval is None or clock.months_in(self.interval)
        # Labels on the last days of months, which differ in number, must be the months' ends.
        if (
            monthly
            and calendar.are_dates(starts)
            and starts.is_month_end.all()
            and starts.day.nunique() > 1
        ):
            return self._from_ends(table.rename(columns={"start": "end"}))
        return table

    def _with_last_days(self, table: pd.DataFrame) -> pd.DataFrame:
        """Move each end on by a day if the ends are the intervals' last days.

        Weeks from the 1st to the 7th and from the 8th to the 14th are an example.
        """
        starts, ends = distinct(table["start"]), distinct(table["end"])
        if not (calendar.are_dates(starts) and calendar.are_dates(ends)):
            return table
        later = _next_day(table["end"])
        adjoining = distinct(later)[:-1].isin(starts)
        apart = not ends.isin(starts).any() and len(adjoining) and adjoining.mean() > 0.5
        if (table["start"] == table["end"]).any() or (
            apart and (self.missing is None or not adjoining.all())
        ):
            self.notes.append("Each interval holds the whole of its last day.")
            return table.assign(end=later)
        if apart:
            checks.warn(
                "Each interval ends a day before the next starts, and that day was taken as "
                "missing. If the ends are the intervals' last days, leave out missing=."
            )
        return table

    def _from_ends(self, table: pd.DataFrame) -> pd.DataFrame:
        """Work out each row's `start` for a table that gives only the intervals' ends."""
        ends = distinct(table["end"])
        if calendar.are_dates(ends) and not (ends.day == 1).all():
            self.notes.append("Each date is the last day of its interval.")
            table = table.assign(end=_next_day(table["end"]))
            ends = distinct(table["end"])
        if self.interval != UNEVEN and (self.interval is not None or len(ends) > 1):
            step = calendar.usual_step(ends) if self.interval is None else self.interval
            edges = calendar.even_edges(_before(ends[0], step), ends[-1], step, closed=True)
            index = _positions(edges, ends)
            regular = (index > 0).all() and 2 * len(ends) > len(edges)
            from_zero = (
                isinstance(ends, pd.DatetimeIndex) or not edges[0] < -1e-9 * edges[1] < 0 * edges[1]
            )
            if self.interval is not None or (regular and from_zero):
                self.interval = step
                self.advice = " If each count runs from the row before it, pass interval='uneven'."
                index = _positions(edges, table["end"])
                self._refuse_astray(table, index < 1, edges)
                return table.assign(start=edges[index - 1]).drop(columns="end")
        if self.window is None and isinstance(ends, pd.DatetimeIndex):
            raise ValueError(
                "The intervals are uneven, so the first one's start is not known: pass window=."
            )
        origin = 0 * ends[0] if self.window is None else like(ends, next(iter(self.window)))
        self.notes.append(f"Each interval starts at the end before it, and the first at {origin}.")
        table, self.interval = table.sort_values("end", kind="stable"), None
        before = by_series(table)["end"].transform(
            lambda series_ends: (
                series_ends.shift().where(series_ends != series_ends.shift()).ffill()
            )
        )
        return table.assign(start=before.fillna(origin))

    def edges(self, table: pd.DataFrame, window: Window | None) -> pd.Index:
        """Return the edges of all the intervals, extended to the `window` if one is given."""
        starts = distinct(table["start"])
        ends = [like(starts, end) for end in (() if window is None else window)]
        if "end" in table:
            return distinct(pd.concat([table["start"], table["end"], *map(pd.Series, ends)]))
        if self.interval is None and len(starts) < 2:
            raise ValueError("One row does not show how long its interval is: pass interval=.")
        step = calendar.usual_step(starts) if self.interval is None else self.interval
        first, last = ends or (starts[0], starts[-1])
        return calendar.even_edges(first, last, step, closed=bool(ends))

    def differences(self, table: pd.DataFrame) -> pd.DataFrame:
        """Turn running totals into counts per interval.

        A count reaches back to the total before it, over any missing row. Totals up to the window's
        start only give the level from which to count.
        """
        edges = self.edges(table, None)
        index = self._indices(table, edges)
        table = table.assign(index=index, end=edges[index + 1]).sort_values("index", kind="stable")
        table = table.assign(start=by_series(table)["start"].transform("min")).dropna(
            subset="count"
        )
        is_repeat = self._repeats(table)
        keys = [key for key in ("group", "replicate", "index") if key in table]
        table = table.assign(count=table.groupby(keys)["count"].transform("sum"))[~is_repeat]
        series = by_series(table)
        counts, first = series["count"].diff(), series.cumcount() == 0
        if (counts < 0).any():
            raise ValueError(
                f"count: the running total falls {plural(int((counts < 0).sum()), 'time')}, "
                f"first in row {(counts < 0).idxmax()}. Empty the totals that were corrected "
                "later: a count then runs from the total before them."
            )
        table = table.assign(
            count=counts.mask(first, table["count"]),
            start=series["end"].shift().mask(first, table["start"]),
        )
        if self.window is not None:
            return table[table["end"] > like(edges, next(iter(self.window)))]
        rates = table["count"] / np.asarray(
            (table["end"] - table["start"]) / (edges[-1] - edges[0])
        )
        if rates[first].max() > 5 * rates[~first].max() and table["count"][first].max() > 20:
            checks.warn(
                "The first total is far above the later counts, and was taken as its interval's "
                f"own. If it also holds earlier events, pass a window= that starts at {edges[1]}."
            )
        return table

    def _indices(self, table: pd.DataFrame, edges: pd.Index) -> Array:
        """Return each row's interval, or raise if a row does not fit the `edges`."""
        index = _positions(edges, table["start"])
        astray = (index < 0) | (index == len(edges) - 1)
        if "end" in table:
            astray |= _positions(edges, table["end"]) != index + 1
        self._refuse_astray(table, astray, edges)
        return index

    def _refuse_astray(self, table: pd.DataFrame, astray: Array, edges: pd.Index) -> None:
        if astray.any():
            raise ValueError(
                f"{plural(int(astray.sum()), 'interval')} overlap or do not fit even steps from "
                f"{edges[0]} to {edges[-1]}; the first is in row {table.index[astray.argmax()]}. "
                "If the times are the intervals' ends, name their column with end= in place of "
                "time=. If they are starts, name a second column with end=, or pass the "
                "intervals' length as interval=."
            )

    def _repeats(self, table: pd.DataFrame) -> Array:
        """Return a mask of the rows that repeat an interval, or raise unless they are summed."""
        keys = [key for key in ("group", "replicate", "index") if key in table]
        is_repeat = table.duplicated(keys)
        if is_repeat.any() and self.repeated != "sum":
            first = table["start"][is_repeat].iloc[0]
            verb = "repeat" if is_repeat.sum() > 1 else "repeats"
            advice = (
                "If the table mixes totals and parts, choose rows with where= or group=. To add "
                "them up, pass repeated='sum'."
            )
            if "group" not in table:
                advice = self.advice_on_repeats() + advice
            if is_repeat.equals(table.duplicated([*keys, "count"])):
                advice = (
                    "All have the same count as the row that they repeat, so they look like "
                    "copies: to keep one of each, pass repeated='once'."
                )
            raise ValueError(
                f"{plural(int(is_repeat.sum()), 'row')} {verb} an interval; the first is "
                f"{first}, in row {is_repeat.idxmax()}. {advice}"
                f"{_clock_advice(first, CLOCKS_GO_BACK)}"
            )
        return is_repeat.to_numpy()

    def events(
        self, table: pd.DataFrame, edges: pd.Index, replicates: int | None, **options: Any
    ) -> Events:
        """Build one group's `Events` from its rows, treating intervals without a row as `missing`
        says.
        """
        index, size = self._indices(table, edges), len(edges) - 1
        wrong = (table["count"] < 0) | (table["count"] % 1 > 0)
        if wrong.any():
            raise ValueError(
                f"count: {plural(int(wrong.sum()), 'value')} negative or fractional; the first is "
                f"{table['count'][wrong].iloc[0]:g}, in row {wrong.idxmax()}."
            )
        table = table.assign(index=index).dropna(subset="count")
        n_rows = np.bincount(table["index"][~self._repeats(table)], minlength=size)
        n_in_table = table["replicate"].nunique() if "replicate" in table else 1
        if (n_rows < n_in_table).any() and self.missing is None:
            first = edges[(n_rows < n_in_table).argmax()]
            hint = f" {ONLY_EVENTS}" if _lack_zeros(table["count"]) else ""
            raise ValueError(
                f"{plural(int((n_rows < n_in_table).sum()), 'interval')} without a count; the "
                f"first starts at {first}. Pass missing='zero' if nothing happened then, or "
                f"missing='gap' if nobody counted.{hint}{self.advice}"
                f"{_clock_advice(first, CLOCKS_GO_FORWARD)}"
            )
        n_replicates = replicates or n_in_table
        exposure = (
            n_rows * n_replicates // n_in_table
            if self.missing == "gap"
            else np.full(size, n_replicates)
        )
        counts = np.bincount(table["index"], table["count"], size)
        # Each row has its own exposure, so the number of rows must not multiply it again.
        if "exposure" in table:
            totals = np.bincount(table["index"], table["exposure"], size)
            options["exposure"] = np.where(
                np.bincount(table["index"], minlength=size), totals, np.nan
            )
            exposure = np.minimum(exposure, 1)
        options["covariates"] = _covariates(table, edges)
        return Events.from_counts(counts, edges, replicates=exposure, **options)


def _covariates(table: pd.DataFrame, edges: pd.Index) -> pd.DataFrame | None:
    """Return each interval's covariates, or raise if its rows disagree about one."""
    names = [name for name in table if name.startswith(COVARIATE)]
    if not names:
        return None
    by_interval = table.groupby("index")[names].agg(["first", "nunique"])
    for name in names:
        if (differ := by_interval[name, "nunique"] > 1).any():
            raise ValueError(
                f"covariates: {name.removeprefix(COVARIATE)!r} differs among the rows of the "
                f"interval that starts at {edges[differ.idxmax()]}. Keep them apart with group=."
            )
    rows = {name.removeprefix(COVARIATE): by_interval[name, "first"] for name in names}
    return pd.DataFrame(rows).reindex(range(len(edges) - 1))


def _before(time: Any, step: Length) -> Any:
    """Return the time one `step` earlier, by the calendar."""
    if checks.is_number(time):
        return time - checks.positive_number("interval", step)
    months, length = clock.months_in(step), clock.duration("interval", step)
    if getattr(time, "tz", None) is None or (length % clock.DAY and not months):
        return time - (pd.DateOffset(months=months) if months else length)
    return calendar.on_the_clock(
        pd.DatetimeIndex([_before(time.tz_localize(None), step)]), time.tz
    )[0]


def _lack_zeros(counts: pd.Series) -> bool:
    """Return whether the counts have no zeros although ones are common."""
    return bool(counts.min() == 1 and (counts == 1).mean() > 0.05)


def _clock_advice(time: Any, months: tuple[int, ...]) -> str:
    """Return a hint about time zones if `time` could be at a clock change, or else ""."""
    is_local = isinstance(time, pd.Timestamp) and time.tz is None
    changing = is_local and time.hour in (1, 2, 3) and time.month in months
    return " If the clocks changed then, pass tz=." if changing else ""
