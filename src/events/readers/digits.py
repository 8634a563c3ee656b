"""This module parses times in a stated format, and recognises whole numbers that may be dates."""

import re

import pandas as pd

from pymc_intensity.events.readers.cells import with_century
from pymc_intensity.events.time import calendar

# The formats that a whole number could have, by its number of digits, each with its meaning.
FORMATS = {
    6: {"%y%m%d": "year, month, day", "%d%m%y": "day, month, year", "%m%d%y": "month, day, year"},
    8: {"%d%m%Y": "day, month, year", "%m%d%Y": "month, day, year"},
    10: {"%Y%m%d%H": "a date and an hour"},
    12: {"%Y%m%d%H%M": "a date and a time"},
    14: {"%Y%m%d%H%M%S": "a date and a time"},
}
MONTHS = "%Y%m"
WEEKS = "%G%V"
FORMATS[6] |= {MONTHS: "year and month", WEEKS: "year and week"}
WIDTHS = {form: width for width, forms in FORMATS.items() for form in forms}


def by_format(text: pd.Series, form: str, sunday: bool) -> pd.Series:
    """Parse text as `strptime` does, except that a week needs no day.

    `sunday` says that numbered weeks start on Sunday.
    """
    if form == WEEKS:
        numbers = pd.to_numeric(text.where(text.str.fullmatch(r"\d{6}")))
        return calendar.week_starts(numbers // 100, numbers % 100, sunday)
    if form in WIDTHS:  # a number has lost its leading zero
        text = (
            text.where(text.str.len() != WIDTHS[form] - 1, "0" + text)
            if "%Y" not in form[:2]
            else text
        )
    elif re.search("%[VUW]", form) and not re.search("%[uwaA]", form):
        form = form.replace("%Y", "%G") if "%V" in form else form
        text, form = text + (" 0" if "%U" in form else " 1"), form + " %w"
    dates = pd.to_datetime(text, format=form, errors="coerce", utc="%z" in form.lower())
    if "%y" in form:
        is_too_late = dates.dt.year > with_century(dates.dt.year % 100)
        dates = dates.mask(is_too_late, dates - pd.DateOffset(years=100))
    return dates


def fitting_formats(values: pd.Series) -> dict[str, str]:
    """Return the formats under which all these numbers are dates, each with its meaning."""
    values = values.dropna().drop_duplicates()
    if not len(values) or (values % 1).any() or values.min() < 0 or values.max() > 1e15:
        return {}
    width = len(str(int(values.max())))
    text = values.iloc[:: len(values) // 2000 + 1].astype("int64").astype(str).str.zfill(width)

    def fits(form: str) -> bool:
        dates = by_format(text, form, False)
        dates = dates.fillna(by_format(text, form, True)) if form == WEEKS else dates
        if not dates.dt.year.between(1700, 2200).all():
            return False
        return form == WEEKS or bool((dates.dt.strftime(form) == text).all())

    return {form: meaning for form, meaning in FORMATS.get(width, {}).items() if fits(form)}


def format_advice(formats: dict[str, str]) -> str:
    return ", or ".join(f"time_format={form!r} for {meaning}" for form, meaning in formats.items())
