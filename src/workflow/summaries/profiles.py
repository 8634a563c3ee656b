"""Separate the daily and the weekly cycle as a reader would.

Only their product is identified: a weekly term can hold a part of the day's shape, and a daily
term that differs at weekends can hold a part of their totals.
"""

from dataclasses import replace

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Profile

BY_WEEKEND = ["weekend() = 0", "weekend() = 1"]
KINDS_OF_DAY = np.array([0, 0, 0, 0, 0, 1, 1])


def _around_one(values: Array) -> Array:
    return values / values.mean(axis=-1, keepdims=True)


def readable_profiles(
    events: Events, curve: Curve, draws: Draws
) -> tuple[dict[str, Profile], Array]:
    """Return the profiles, with the week as its days' totals, and each day's shape around 1.

    Also, by draw, the factor that this takes out of them, and that the trend must take up.
    """
    profiles = dict(curve.profiles(draws))
    day, week = profiles.get("day"), profiles.get("week")
    if day is None or not events.axis.dated or (week is not None and week.groups):
        return profiles, np.ones(1)
    by_weekend = day.groups == BY_WEEKEND
    whole = day.values[:, KINDS_OF_DAY] if by_weekend else day.values.mean(axis=1, keepdims=True)
    if week is not None:
        times = (np.arange(7)[:, None] * day.period + day.positions) / week.period
        whole = whole * week.values[:, 0, (times * len(week.positions)).astype(int)]
        totals, middles = _around_one(whole.mean(axis=2)), (np.arange(7) + 0.5) * day.period
        profiles["week"] = replace(week, positions=middles, values=totals[:, None])
    level = whole.mean(axis=(1, 2))  # whole is by (draw, day of the week, slot)
    if not by_weekend and (day.groups or week is None):
        return profiles | {"day": replace(day, values=_around_one(day.values))}, level
    kinds = np.stack([whole[:, kind == KINDS_OF_DAY].mean(axis=1) for kind in (0, 1)], axis=1)
    # Without a weekly term, it is the two shapes that show how the days' totals differ.
    kinds = kinds / level[:, None, None] if week is None else _around_one(kinds)
    return profiles | {"day": replace(day, values=kinds, groups=["weekdays", "weekends"])}, level
