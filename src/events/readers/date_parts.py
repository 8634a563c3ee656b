"""This module reads times that are spread over several columns, or that depend on the rows around
them.
"""

import numpy as np
import pandas as pd

from pymc_intensity._types import Array, Zone
from pymc_intensity.events.readers.cells import month_named, plain, words_of
from pymc_intensity.events.readers.texts import is_blank, kind_of, labels

PERIODS = {
    "year": {"year", "yr", "yyyy", "jahr", "ano", "año", "annee", "année", "anno"},
    "quarter": {"quarter", "qtr", "quartal", "trimestre"},
    "month": {"month", "mo", "mon", "monat", "mes", "mois", "mese", "yyyymm", "yearmonth"},
    "week": {"week", "wk", "kw", "woche", "semana", "semaine", "epiweek", "yyyyww", "yearweek"},
    "day": {"day", "dy", "tag", "dia", "día", "jour", "giorno", "day_of_month", "date_of_month"},
    "hour": {"hour", "hr"},
    "minute": {"minute"},
    "second": {"second"},
}


def period_named(name: object) -> str:
    """Return the shortest calendar period that a column's name mentions, or ""."""
    words = words_of(name)
    return next((period for period in reversed(PERIODS) if words & PERIODS[period]), "")


def part_columns(names: list[str]) -> list[str]:
    """Return the columns that are named for the year and its parts, in order.

    The list is empty unless they make up a date.
    """
    column_of_period = {
        p: name for name in names for p, words in PERIODS.items() if plain(name) in words
    }
    chain = ["year", "month", "day", "hour", "minute", "second"]
    chain = chain[
        : next((k for k, period in enumerate(chain) if period not in column_of_period), len(chain))
    ]
    if chain and len(chain) < 3:
        chain = ["year", *[p for p in ("week", "month", "quarter") if p in column_of_period][:1]]
    return [column_of_period[period] for period in chain] if len(chain) > 1 else []


def joined(columns: list[pd.Series], formatted: bool) -> pd.Series:
    """Join a date and a clock time, or a year and its parts, into one column of text.

    With `formatted`, the user's format will read that text, so the parts stay as they are.
    """
    parts = [labels(column).str.replace(r"^(\d+)\.0*$", r"\1", regex=True) for column in columns]
    name = " + ".join(str(column.name) for column in columns)
    missing = np.any([is_blank(column) for column in columns], axis=0)
    if len(parts) > 2 or (not formatted and parts[0].str.fullmatch(r"\d{4}").mean() > 0.5):
        text = _from_year(name, parts, formatted)
    else:
        date, time = parts[::-1] if parts[0].str.match(r"\d\d?:\d\d").mean() > 0.5 else parts
        date = date.str.replace(r"[ T]00:00:00$", "", regex=True)
        if not formatted and kind_of(time) == "numbers":  # an hour, or hours and minutes as 0830
            width = 2 if time.str.len().max() < 3 else 4
            time = (
                time.str.zfill(width).str.ljust(4, "0").str.replace(r"(\d\d)$", r":\1", regex=True)
            )
        text = (
            date
            + " "
            + time.str.replace(r"^(1899-12-3\d|1900-01-0[01]|0 days)[ T]", "", regex=True)
        )
    return text.where(~missing, "").rename(name)


def _from_year(name: str, parts: list[pd.Series], formatted: bool) -> pd.Series:
    """Join a year with a week, a month or a quarter, or with a month, a day and a clock time."""
    year, *rest = (part.str.zfill(2) for part in parts)
    if not formatted:
        if year.str.fullmatch(r"\d\d").all():
            raise ValueError(
                f"{name}: the years have two digits, so their century is not known. If the first "
                "column is the year, pass time_format='%y-%m-%d %H:%M', with any seconds as ':%S'."
            )
        year = year.where(year.str.fullmatch(r"\d{4}"), "?")
        named = {word: month_named(word) for word in rest[0].unique() if word.isalpha()}
        rest[0] = rest[0].replace({word: f"{k:02}" for word, k in named.items() if k})
    if len(rest) > 1:
        month, day, *clock = rest
        if len(clock) == 1 and clock[0].str.contains(":").any():
            return year + "-" + month + "-" + day + " " + clock[0]
        text = year + "-" + month + "-" + day
        for mark, part in zip(" :::", [*clock, "00", "00"][: max(len(clock), 2)], strict=False):
            text = text + mark + part
        return text
    latest, period = pd.to_numeric(rest[0], errors="coerce").max(), period_named(rest[0].name)
    period = period or ("month" if latest == 12 else "week" if latest in (52, 53) else "")
    if period not in ("week", "month", "quarter"):
        raise ValueError(
            f"{name}: the second column may hold months or weeks. Name it 'month' or 'week', or "
            "pass time_format='%Y %m' for months, '%G %V' for weeks or '%Y %j' for days."
        )
    if period == "quarter":
        return year + "-Q" + rest[0].str[-1]
    return year + ("-W" + rest[0].str.lstrip("KWkw") if period == "week" else "-" + rest[0])


def first_passes(wall: pd.DatetimeIndex, zone: Zone | None, counted: bool) -> Array | None:
    """Return a mask of the local times in the first pass of the hour that a clock change repeats.

    Return None unless the rows' order settles this, which it does if the clock turns back exactly
    once in each run of such times. Intervals (`counted`) show the turn by repeating a time, and
    events by going back.
    """
    is_ambiguous = wall.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()
    places = np.flatnonzero(is_ambiguous)
    if not len(places):
        return None
    steps = np.sign(np.diff(wall.asi8))
    direction, first = 1 if steps.sum() >= 0 else -1, np.zeros(len(wall), bool)
    if np.mean(direction * steps >= 0) < 0.8:
        return None
    for run in np.split(places, np.flatnonzero(np.diff(places) > 1) + 1):
        run = run[::direction]
        # A lone time that is repeated marks the turn of intervals, so a step of 0 counts too.
        least_forward_step = counted and len(set(wall[run])) == 1
        turns = np.flatnonzero(np.diff(wall.asi8[run]) < least_forward_step)
        if len(turns) != 1:
            return None
        first[run[: turns[0] + 1]] = True
    return first
