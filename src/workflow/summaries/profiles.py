"""The daily and the weekly cycle, parted as a reader would part them.

Only their product is identified: a weekly term can hold a part of the day's shape, and a daily
term that differs at weekends can hold a part of their totals.
"""

from dataclasses import replace

import numpy as np

from pymc_intensity.events import Events
from pymc_intensity.events.checks import Array
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.curve_roles import Draws, Profile

BY_WEEKEND = ["weekend() = 0", "weekend() = 1"]
KINDS_OF_DAY = np.array([0, 0, 0, 0, 0, 1, 1])


def _around_one(values: Array) -> Array:
    return values / values.mean(axis=-1, keepdims=True)


def readable_profiles(events: Events, curve: Curve, draws: Draws) -> dict[str, Profile]:
    """The curve's profiles, with the week as its days' totals, and each day's shape around 1."""
    profiles = dict(curve.profiles(draws))
    day, week = profiles.get("day"), profiles.get("week")
    if day is None or not events.axis.dated or (week is not None and week.groups):
        return profiles
    by_weekend = day.groups == BY_WEEKEND
    if week is None and by_weekend:
        return profiles | {"day": _by_kind(day, day.values)}
    if week is None:
        return profiles | {"day": replace(day, values=_around_one(day.values))}
    times = (np.arange(7)[:, None] * day.period + day.positions) / week.period
    weekly = week.values[:, 0, (times * len(week.positions)).astype(int)]  # by (draw, day, slot)
    shapes = day.values[:, KINDS_OF_DAY] if by_weekend else day.values.mean(axis=1, keepdims=True)
    whole = weekly * shapes
    totals = _around_one(whole.mean(axis=2))[:, None]
    profiles["week"] = replace(week, positions=(np.arange(7) + 0.5) * day.period, values=totals)
    if day.groups and not by_weekend:
        return profiles | {"day": replace(day, values=_around_one(day.values))}
    kinds = np.stack([whole[:, kind == KINDS_OF_DAY].mean(axis=1) for kind in (0, 1)], axis=1)
    return profiles | {"day": _by_kind(day, _around_one(kinds))}


def _by_kind(day: Profile, values: Array) -> Profile:
    return replace(day, values=values, groups=["weekdays", "weekends"])
