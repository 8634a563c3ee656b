"""Public holidays by country and region, from the package `holidays`."""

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
    """For a country's ISO code and perhaps a region's; None if there is none.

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
    known = calendar_of(place)
    known.get(f"{year:04d}-01-01")  # which loads the year
    return {
        np.datetime64(day, "D"): QUALIFIER.sub("", names.split("; ")[0])
        for day, names in known.items()
        if day.year == year and (substitutes or "(observed" not in names.split("; ")[0])
    }


def names_on(place: tuple[Any, ...], days: pd.DatetimeIndex, substitutes: bool = True) -> Array:
    """For consecutive days, each one's holiday, or an empty name.

    `substitutes` are the days off in place of a holiday that falls at a weekend.
    """
    names, first = np.full(len(days), "", object), np.datetime64(days[0].date(), "D")
    for year in range(days[0].year, days[-1].year + 1):
        for day, name in _of_a_year(place, year, substitutes).items():
            if 0 <= (at := int((day - first).astype(int))) < len(days):
                names[at] = name
    return names


def name_of(place: tuple[str, ...]) -> str:
    """Such as "the United States (US)" or "Germany (DE-BY)"."""
    import holidays

    known = (own[0] for own in holidays.registry.COUNTRIES.values() if place[0] in own[1:])
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", next(known, "the country"))
    article = "the " if name.startswith(("United", "Netherlands", "Philippines")) else ""
    return f"{article}{name} ({'-'.join(place)})"
