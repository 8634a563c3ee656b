"""This module parses datetimes, durations and time zones strictly, without guessing."""

import datetime as dt
import os
import re
from contextlib import suppress
from typing import Any, Literal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from pymc_intensity._types import Array, Zone
from pymc_intensity.events.checks import reject

DAY = pd.Timedelta(days=1)
UNITS = {
    "microsecond": pd.Timedelta(microseconds=1),
    "millisecond": pd.Timedelta(milliseconds=1),
    "second": pd.Timedelta(seconds=1),
    "minute": pd.Timedelta(minutes=1),
    "hour": pd.Timedelta(hours=1),
    "day": DAY,
    "week": 7 * DAY,
    "month": 365.25 / 12 * DAY,
    "year": 365.25 * DAY,
}
UNIT_ABBREVIATIONS = {
    "us": "microsecond",
    "ms": "millisecond",
    "s": "second",
    "min": "minute",
    "h": "hour",
}
UNIT_ABBREVIATIONS |= {"d": "day", "w": "week"}
# The capitals are pandas's. "MS" is a month's start, and "ms" a millisecond.
MONTHS = {"month": 1, "quarter": 3, "year": 12}
MONTHS |= {a + b: n for a, n in (("M", 1), ("Q", 3), ("Y", 12)) for b in ("", "S", "E")}


def unit_name(unit: str) -> str | None:
    """Return the key of `UNITS` that `unit` spells, or None."""
    name = unit.strip().lower()
    name = UNIT_ABBREVIATIONS.get(name, name.removesuffix("s"))
    return name if name in UNITS else None


def months_in(length: object) -> int | None:
    """Return the number of calendar months in a length such as "month" or "3MS", or None."""
    if isinstance(length, pd.offsets.BaseOffset):
        fields = getattr(length, "kwds", {})
        if type(length) is pd.DateOffset and fields and set(fields) <= {"months", "years"}:
            return length.n * (fields.get("months", 0) + 12 * fields.get("years", 0))
        length = length.freqstr.partition("-")[0]
    match = re.fullmatch(r"(\d*) ?([A-Za-z]+)", length.strip()) if isinstance(length, str) else None
    name = match and (match[2] if match[2] in MONTHS else match[2].lower().removesuffix("s"))
    return int(match[1] or 1) * MONTHS[name] if match and name and name in MONTHS else None


def kind_of(values: Any) -> Literal["numbers", "datetimes", "durations"]:
    """Return the kind of the `values`. Text counts as datetimes."""
    dtype: Any = getattr(values, "dtype", None)
    if dtype is not None and getattr(dtype, "kind", "O") in "iufmM":
        return "datetimes" if dtype.kind == "M" else "durations" if dtype.kind == "m" else "numbers"
    for value in np.asarray(values, dtype=object).flat:
        if isinstance(value, dt.timedelta | np.timedelta64):
            return "durations"
        if isinstance(value, str | dt.date | np.datetime64):
            return "datetimes"
    return "numbers"


def datetimes(name: str, values: Any) -> pd.DatetimeIndex:
    """Parse `values` as datetimes. Text must be ISO 8601, the one form that needs no guess."""
    if np.ndim(values) > 1:
        raise ValueError(f"{name}: datetimes must be one-dimensional, not {np.shape(values)}.")
    raw = pd.Index(values if np.ndim(values) else [values])
    if isinstance(raw, pd.DatetimeIndex):
        stamps = raw
    else:
        reject(name, np.asarray(raw.isna()), raw, "missing")
        stamps = pd.to_datetime(raw, format="ISO8601", errors="coerce", utc=True)
        advice = "Write it like 2024-01-31 09:30, or convert with pandas.to_datetime."
        reject(name, np.asarray(stamps.isna()), raw, "not an ISO 8601 datetime", advice)
        zones = [pd.Timestamp(value).tz for value in raw]
        naive = np.array([zone is None for zone in zones])
        if not naive.all():
            reject(name, naive, raw, "without a time zone, while others have one")
        if len(set(map(str, zones))) == 1:
            stamps = stamps.tz_convert(zones[0])
    reject(name, np.asarray(stamps.isna()), stamps, "missing")
    return stamps


def in_zone(
    name: str, stamps: pd.DatetimeIndex, zone: Zone | None, first: Array | None = None
) -> pd.DatetimeIndex:
    """Convert `stamps` to the events' time zone, reading those without one as its local time.

    `first` says which of them, in an hour that the clocks repeat, belong to its first pass.
    """
    if stamps.tz is None:
        local = stamps.tz_localize(
            zone, ambiguous="NaT" if first is None else first, nonexistent="NaT"
        )
        fault = f"skipped or repeated by a clock change in {zone}"
        reject(name, np.asarray(local.isna()), stamps, fault, "Add its UTC offset.")
        return local
    if zone is None:
        raise ValueError(f"{name} has a time zone, but the events' times have none.")
    return stamps.tz_convert(zone)


def duration(name: str, value: Any) -> pd.Timedelta:
    """Parse a duration such as "1D", "week" or a timedelta. Months get their mean length."""
    if months := months_in(value):
        return months * UNITS["month"]
    if isinstance(value, str) and (unit := unit_name(value)):
        return UNITS[unit]
    try:
        length = pd.Timedelta(value)
    except (ValueError, TypeError):
        length = pd.NaT
    if length is pd.NaT:
        raise ValueError(f"{name} must be a duration such as '1D' or '90min', not {value!r}.")
    return length


def zone_name(zone: Zone) -> str:
    """Return a name from which pandas can rebuild `zone`, with its daylight saving."""
    if isinstance(zone, str):
        return zone
    if named := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return named
    probes = [dt.datetime(year, month, 15) for year in range(1995, 2036, 5) for month in (1, 7)]
    offsets = [zone.utcoffset(probe) for probe in probes]
    # dateutil keeps a zone's file in a private attribute, and its local zone has no name at all.
    file = getattr(zone, "_filename", None)
    for path in [file] if file else [os.environ.get("TZ", "").lstrip(":"), "/etc/localtime"]:
        name = (os.path.realpath(path) if os.path.islink(path) else path).rpartition("zoneinfo/")[2]
        with suppress(KeyError, ValueError, OSError):
            known = [ZoneInfo(name).utcoffset(probe) for probe in probes[-6:-4]]
            if file or (known == offsets[-6:-4] and type(zone).__name__ == "tzlocal"):
                return name
    if len(set(offsets)) > 1 or offsets[0] is None:
        raise ValueError(
            f"The time zone {zone!r} has clock changes, but no name under which to keep them. "
            "Convert the times to a named zone, such as 'Europe/Berlin'."
        )
    return str(dt.timezone(offsets[0]))


def clock_changes(start: pd.Timestamp, stop: pd.Timestamp) -> pd.DatetimeIndex:
    """Return the instants between `start` and `stop` at which the UTC offset changes.

    The offset is compared day by day, and each change is then found to the second by bisection.
    """

    def stamps(seconds: Array) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(seconds.astype("M8[s]"), tz="UTC").tz_convert(start.tz)

    def offset(seconds: Array) -> Array:
        return stamps(seconds).tz_localize(None).to_numpy() - seconds.astype("M8[s]")

    days = np.arange(int(start.timestamp()) - 1, int(stop.timestamp()) + 86_401, 86_400)
    changed = np.flatnonzero(np.diff(offset(days)))
    before, after = days[changed], days[changed + 1]
    while np.any(after - before > 1):
        middle = (before + after) // 2
        same = offset(middle) == offset(before)
        before, after = np.where(same, middle, before), np.where(same, after, middle)
    changes = stamps(after)
    return changes[(changes > start) & (changes < stop)]
