"""This module looks up public holidays by country and region, in the package `holidays`."""

import re
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._types import Array

# A day off in place of a holiday, or one whose date is only estimated, goes by the holiday's name.
QUALIFIER = re.compile(r" \((observed|estimated|observed, estimated)\)")


@cache
def calendar_of(place: tuple[Any, ...]) -> Any:
    """Return the calendar for a country's ISO code and perhaps a region's, or None.

    Its names are in English where it has them, and never follow the machine's language.
    """
    import holidays  # which takes a while

    if not 1 <= len(place) <= 2 or not all(isinstance(code, str) for code in place):
        return None
    if place[0] not in holidays.registry.EntityLoader.get_country_codes():
        return None
    try:
        usual = holidays.country_holidays(*place)
    except NotImplementedError:
        return None
    has_english = "en_US" in usual.supported_languages
    language = "en_US" if has_english else usual.default_language
    return holidays.country_holidays(*place, language=language)


@cache
def _of_a_year(place: tuple[Any, ...], year: int, substitutes: bool) -> dict[np.datetime64, str]:
    """Return the name of each holiday in one year, by its date."""
    calendar = calendar_of(place)
    calendar.get(f"{year:04d}-01-01")  # which loads the year
    return {
        np.datetime64(day, "D"): QUALIFIER.sub("", names.split("; ")[0])
        for day, names in calendar.items()
        if day.year == year and (substitutes or "(observed" not in names.split("; ")[0])
    }


def names_on(place: tuple[Any, ...], days: pd.DatetimeIndex, substitutes: bool = True) -> Array:
    """Return the holiday's name, or "", for each of consecutive `days`.

    `substitutes` are the days off in place of a holiday that falls at a weekend.
    """
    names, first = np.full(len(days), "", object), np.datetime64(days[0].date(), "D")
    for year in range(days[0].year, days[-1].year + 1):
        for day, name in _of_a_year(place, year, substitutes).items():
            if 0 <= (at := int((day - first).astype(int))) < len(days):
                names[at] = name
    return names


def name_of(place: tuple[str, ...]) -> str:
    """Return a place's name, such as "the United States (US)" or "Germany (DE-BY)"."""
    import holidays

    matches = (entry[0] for entry in holidays.registry.COUNTRIES.values() if place[0] in entry[1:])
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", next(matches, "the country"))
    article = "the " if name.startswith(("United", "Netherlands", "Philippines")) else ""
    return f"{article}{name} ({'-'.join(place)})"
