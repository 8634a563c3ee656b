"""This module recovers the local clock of times that a file wrote with UTC offsets."""

import datetime as dt
from dataclasses import dataclass
from typing import Self
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from pymc_intensity._types import Array

# Many zones have the same rules, and the best known stands for them.
BEST_KNOWN = (
    "America/New_York",
    "America/Chicago",
    "America/Denver",
    "America/Los_Angeles",
    "Europe/London",
    "Europe/Berlin",
    "Europe/Athens",
    "Australia/Sydney",
    "Pacific/Auckland",
)


@dataclass(frozen=True, eq=False)
class WrittenClock:
    """The time `zone` whose clocks showed the times as written, and a `name` for that clock.

    If there is none, it has the commonest offset, and `leads` are the minutes by which each
    event's own clock was ahead of that, in the order of time.
    """

    zone: str
    name: str
    leads: Array | None = None

    @classmethod
    def of(cls, times: pd.Series, minutes: pd.Series) -> Self | None:
        """Find the clock from instants and their offsets, or return None if all were in UTC."""
        if minutes.isna().any() or not minutes.any():
            return None
        order = np.argsort(pd.DatetimeIndex(times).asi8, kind="stable")
        instants, offsets = pd.DatetimeIndex(times)[order], minutes.to_numpy()[order]
        usual = float(minutes.mode().iloc[0])
        fixed = str(dt.timezone(dt.timedelta(minutes=usual)))
        if minutes.nunique() == 1:
            return cls(fixed, fixed)
        zone = _zone_with(instants, offsets) if minutes.nunique() == 2 else None
        return cls(zone or fixed, "local time as written", None if zone else offsets - usual)


def _zone_with(instants: pd.DatetimeIndex, offsets: Array) -> str | None:
    """Return a time zone that has these UTC offsets, in minutes, at these instants, or None."""
    changes = np.flatnonzero(np.diff(offsets))[:4]
    probes = [(instants[k].to_pydatetime(warn=False), offsets[k]) for k in (*changes, *changes + 1)]
    for name in (*BEST_KNOWN, *sorted(z for z in available_timezones() if "/" in z)):
        zone = ZoneInfo(name)
        if all(t.astimezone(zone).utcoffset() == dt.timedelta(minutes=m) for t, m in probes):
            ahead = instants.tz_convert(name).tz_localize(None) - instants.tz_localize(None)
            if np.array_equal(ahead / pd.Timedelta(minutes=1), offsets):
                return name
    return None
