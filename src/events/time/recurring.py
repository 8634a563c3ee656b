"""This module numbers the rules by which a day recurs each year, as holidays do.

A rule is a date, a weekday's place in a month, a distance from Western Easter, or a date unless it
falls at a weekend. The numbers are stored in saved fits, and so must never change.
"""

import numpy as np
import pandas as pd

from pymc_intensity._types import Array

MONTHS = tuple(pd.date_range("2024", periods=12, freq="MS").month_name())
WEEKDAYS = tuple(pd.date_range("2024", periods=7).day_name())
PLACES_IN_A_MONTH = ("first", "second", "third", "fourth", "last")
# The feasts that move with Easter run from the Monday of Carnival to Corpus Christi.
DAYS_BEFORE_EASTER, DAYS_AFTER_EASTER = 48, 60
# The number of each kind's first rule, and the number of all rules.
BY_WEEKDAY = 12 * 31
BY_EASTER = BY_WEEKDAY + 12 * 7 * 5
ON_WORKING_DAYS = BY_EASTER + DAYS_BEFORE_EASTER + 1 + DAYS_AFTER_EASTER
RULES = ON_WORKING_DAYS + 12 * 31


def days_since_easter(days: pd.DatetimeIndex) -> Array:
    """Return the number of days from Easter Sunday of each day's own year to that day."""
    years, indices = np.unique(days.year, return_inverse=True)
    sundays = [(pd.Timestamp(year, 1, 1) + pd.offsets.Easter()).day_of_year for year in years]
    return np.asarray(days.day_of_year) - np.array(sundays)[indices]


def rules_of(days: pd.DatetimeIndex) -> Array:
    """Return, by (kind, day), the rules that each day meets, or −1 if it meets none of a kind."""
    month, day = np.asarray(days.month) - 1, np.asarray(days.day) - 1
    first_of_weekday = BY_WEEKDAY + (7 * month + np.asarray(days.day_of_week)) * 5
    from_carnival = days_since_easter(days) + DAYS_BEFORE_EASTER
    is_movable = (from_carnival >= 0) & (BY_EASTER + from_carnival < ON_WORKING_DAYS)
    return np.array(
        [
            31 * month + day,
            np.where(day < 28, first_of_weekday + day // 7, -1),
            np.where(day + 7 >= days.days_in_month, first_of_weekday + 4, -1),
            np.where(is_movable, BY_EASTER + from_carnival, -1),
            np.where(days.day_of_week < 5, ON_WORKING_DAYS + 31 * month + day, -1),
        ]
    )


def twin_of(rule: int) -> int:
    """Return the rule for the same date with or without its weekends, or else the rule itself."""
    if rule >= ON_WORKING_DAYS:
        return rule - ON_WORKING_DAYS
    return rule + ON_WORKING_DAYS if rule < BY_WEEKDAY else rule


def rule_in_words(rule: int) -> str:
    """Return a rule's name.

    >>> [rule_in_words(rule) for rule in rules_of(pd.DatetimeIndex(["2024-03-29"]))[[0, 2, 3], 0]]
    ['29 March', 'last Friday of March', '2 days before Easter']
    """
    if rule >= ON_WORKING_DAYS:
        return f"{rule_in_words(rule - ON_WORKING_DAYS)}, except at weekends"
    if rule < BY_WEEKDAY:
        month, day = divmod(rule, 31)
        return f"{day + 1} {MONTHS[month]}"
    if rule < BY_EASTER:
        month, weekday, place = map(int, np.unravel_index(rule - BY_WEEKDAY, (12, 7, 5)))
        return f"{PLACES_IN_A_MONTH[place]} {WEEKDAYS[weekday]} of {MONTHS[month]}"
    if not (days := rule - BY_EASTER - DAYS_BEFORE_EASTER):
        return "Easter Sunday"
    unit, side = "day" if abs(days) == 1 else "days", "before" if days < 0 else "after"
    return f"{abs(days)} {unit} {side} Easter"
