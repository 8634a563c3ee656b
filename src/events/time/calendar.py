"""This module does arithmetic with days, weeks, months and years as the calendar has them."""

import math
from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._types import Array, Length
from pymc_intensity.events import checks
from pymc_intensity.events.time import clock

# `even_edges` refuses to make more intervals than this. The value is a judgement.
MAX_INTERVALS = 1_000_000
# The most days that each month can have.
MOST_DAYS_IN_MONTH = np.array([31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


def even_edges(first: Any, last: Any, step: Length, closed: bool = False) -> pd.Index:
    """Return edges one `step` apart, from `first` until past `last`.

    If `closed`, an edge at `last` itself ends them. Days and months follow the calendar.
    """
    size: Any
    if checks.is_number(first):
        size = checks.positive_number("interval", step)
    else:
        size = clock.duration("interval", step)
    if not size > 0 * size:
        raise ValueError(f"interval must be positive, not {step!r}.")
    number = max(int((last - first) / size), 0) + 3
    steps = np.arange(checks.positive_integer("The number of intervals", number, MAX_INTERVALS))
    months, zone = clock.months_in(step), getattr(first, "tz", None)
    if months:
        wall = first.tz_localize(None)
        edges = on_the_clock(_months_later(wall, months * steps), zone)
    elif zone is not None and size % clock.DAY == pd.Timedelta(0):
        edges = on_the_clock(first.tz_localize(None) + pd.TimedeltaIndex(steps * size), zone)
    else:
        edges = pd.Index(first + pd.Index(steps * size))
    return edges[: edges.searchsorted(last + (-1e-6 if closed else 1e-6) * size) + 1]


def _months_later(wall: pd.Timestamp, months: Array) -> pd.DatetimeIndex:
    """Return the same day and time so many `months` later, or the last day of a shorter month."""
    own_month = wall.to_datetime64().astype("M8[M]")
    later = own_month + months.astype("m8[M]")
    firsts, nexts = later.astype("M8[D]"), (later + np.timedelta64(1, "M")).astype("M8[D]")
    days = np.minimum(firsts + np.timedelta64(wall.day - 1, "D"), nexts - np.timedelta64(1, "D"))
    return pd.DatetimeIndex(days + (wall - wall.normalize()).to_timedelta64()).as_unit(wall.unit)


def on_the_clock(wall: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Return the first instants at which the clocks of `zone` reach these wall-clock times."""
    return wall.tz_localize(zone, nonexistent="shift_forward", ambiguous=np.ones(len(wall), bool))


def are_dates(times: pd.Index) -> bool:
    """Return whether each time is the first instant of its day, which is not always midnight."""
    if not isinstance(times, pd.DatetimeIndex):
        return False
    return bool((times == on_the_clock(times.tz_localize(None).normalize(), times.tz)).all())


def month_numbers(times: pd.DatetimeIndex) -> Array:
    return np.asarray(12 * times.year + times.month - 1)


def usual_step(times: pd.Index) -> Any:
    """Return the shortest step between sorted, distinct times: a number, a duration or months."""
    if are_dates(times):
        times = times.tz_localize(None)
        if times.day.nunique() == 1:
            return pd.DateOffset(months=int(np.diff(month_numbers(times)).min()))
    return (times[1:] - times[:-1]).min()


def period_start(time: pd.Timestamp, months: int) -> pd.Timestamp:
    """Return the wall-clock start of the month, quarter or year that holds `time`."""
    month = time.month - (time.month - 1) % math.gcd(months, 12)
    return time.tz_localize(None).normalize().replace(month=month, day=1)


def month_starts(start: pd.Timestamp, stop: pd.Timestamp) -> pd.DatetimeIndex:
    """Return the starts of the months that lie strictly between two instants."""
    wall = pd.date_range(period_start(start, 1), stop.tz_localize(None), freq="MS")
    starts = on_the_clock(wall, start.tz)
    return starts[(starts > start) & (starts < stop)]


def month_lengths(origin: pd.Timestamp, months: int) -> Array:
    """Return the most days that each month can have, in a period that begins at `origin`."""
    longest = (
        np.roll(MOST_DAYS_IN_MONTH, 1 - origin.month).reshape(-1, math.gcd(months, 12)).max(axis=0)
    )
    return np.resize(longest, months)


def laid_out(
    wall: pd.DatetimeIndex, origin: pd.Timestamp, months: int, unit: pd.Timedelta
) -> Array:
    """Return the units since `origin`, as if every month were as long as `month_lengths` says.

    A date then has the same phase in every period. The days that a month lacks are skipped.
    """
    starts = np.append(0, np.cumsum(month_lengths(origin, months)))
    laps, month = np.divmod(month_numbers(wall) - (12 * origin.year + origin.month - 1), months)
    days = laps * starts[-1] + starts[month] + np.asarray(wall.day) - origin.day
    within = (wall - wall.normalize()) - (origin - origin.normalize())
    return days * (clock.DAY / unit) + np.asarray(within / unit, dtype=float)


def week_starts(years: pd.Series, weeks: pd.Series, sunday: bool) -> pd.Series:
    """Return the first day of each numbered week, or NaT where the year has no such week.

    Week 1 is the first with four days in the year.

    With Mondays these are ISO's weeks, and with Sundays the epidemiological weeks of the Americas.
    """
    text = years.astype("Int64").astype(str) + "-01-04"
    fourth = pd.to_datetime(text, format="%Y-%m-%d", errors="coerce")
    days = 7 * (weeks.where(weeks.between(1, 53)) - 1) - (fourth.dt.day_of_week + sunday) % 7
    starts = fourth + pd.to_timedelta(days, unit="D")
    return starts.where((starts + 3 * clock.DAY).dt.year == years)
