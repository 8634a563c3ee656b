"""This module parses a column's cells as numbers or times.

Where a form could be read in two ways, it raises an error instead of guessing.
"""

import re
import warnings
from dataclasses import dataclass, field
from typing import cast

import pandas as pd

from pymc_intensity._types import Epoch, Zone
from pymc_intensity.events.readers import digits
from pymc_intensity.events.readers.cells import is_moment, standardised, words_of
from pymc_intensity.events.readers.date_parts import first_passes, joined, period_named
from pymc_intensity.events.readers.texts import kind_of, labels, texts
from pymc_intensity.events.time import calendar, clock

# The units in which numbers may count time since 1970, and how many of each make a second.
EPOCHS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
DATE_WORDS = {"date", "day", "datum", "month", "week", "year", "timestamp", "datetime"}
# Numbers in this range of seconds, the years 1989 to 2052, are taken as times since 1970.
LIKELY_EPOCH_SECONDS = 6e8, 2.6e9
# Dates with two-digit years that span longer than this may have wrapped around from another
# century. The value is a judgement.
LONGEST_IN_TWO_DIGITS = pd.Timedelta(days=60 * 365)
# The order of day, month and year is inferred only from more distinct dates than this. The value is
# a judgement.
FEWEST_DATES = 20
OFFSET = r"(?<=\d)(?: ?Z|(?<=:\d\d) ?[-+]\d\d(?::?\d\d)?|\.\d+ ?[-+]\d\d(?::?\d\d)?)$"
DAY_MONTH = r"^(\d\d?)([-./]) ?(\d\d?)[-./] ?(\d{4}|\d\d)(?!\d),?(.*)$"


@dataclass
class Parser:
    """A parser of columns, with the user's options for numbers and times.

    Cells that cannot be read come back as NaN or NaT. `notes` says how the others were interpreted,
    and `cautions` collects warnings about suspicious input.
    """

    decimal: str | None = None
    dayfirst: bool | None = None
    time_format: str | None = None
    epoch: Epoch | None = None
    tz: Zone | None = None
    semicolons: bool = False
    week_start: str = "monday"
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    """Notes on single cells, which need not hold for the whole column."""
    cautions: list[str] = field(default_factory=list)
    offsets: pd.Series | None = None
    """The UTC offsets, in minutes, with which the times that were last parsed were written."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.epoch not in (None, False, "excel", *EPOCHS):
            raise ValueError(
                f"epoch must be one of {[*EPOCHS, 'excel']} or False, not {self.epoch!r}."
            )
        if self.week_start not in ("monday", "sunday"):
            raise ValueError(f"week_start must be 'monday' or 'sunday', not {self.week_start!r}.")
        if self.tz is not None:
            self.tz = clock.zone_name(self.tz)
        try:
            pd.Timestamp(0, tz=self.tz)
        except (KeyError, ValueError):
            raise ValueError(
                f"tz is {self.tz!r}, which is no time zone like 'Europe/Berlin'."
            ) from None

    def numbers(self, column: pd.Series, whole: bool = False) -> pd.Series:
        """Parse a column as floats. `whole` says that they should be whole numbers."""
        if column.dtype.kind in "iuf":
            return column.astype(float)
        text = (
            texts(column)
            .str.normalize("NFKC")
            .str.replace("−", "-")
            .str.replace("(?<=\\d)[ '’](?=\\d{3})", "", regex=True)
        )
        decimal = self.decimal or self._decimal(text, whole)
        other = "," if decimal == "." else "."
        grouped = text.str.fullmatch(rf"[-+]?\d{{1,3}}(\{other}\d{{3}})+(\{decimal}\d*)?")
        text = text.where(~grouped, text.str.replace(other, "")).str.replace(decimal, ".")
        good = text.str.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
        return text.where(good, "nan").astype(float)

    def _decimal(self, text: pd.Series, whole: bool) -> str:
        """Infer the decimal mark, or raise if a mark could as well separate thousands."""
        for mark, other in ((",", "."), (".", ",")):
            if text.str.fullmatch(rf"[-+]?\d+(\{mark}\d{{3}})+(\{other}\d+|\{mark}\d{{3}})").any():
                return other
        for mark, other in ((",", "."), (".", ",")):
            marked = text[text.str.fullmatch(rf"[-+]?\d*\{mark}\d+([eE][-+]?\d+)?")]
            if not len(marked):
                continue
            if not marked.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}\{mark}\d{{3}}").all():
                return mark
            if mark == "." and (not self.semicolons or marked.str.endswith("000").all()):
                return mark
            if whole:
                return other
            raise ValueError(
                f"{text.name}: in {marked.iloc[0]!r} (row {marked.index[0]}), {mark!r} may mark "
                "decimals or thousands. Pass decimal=',' or decimal='.'."
            )
        return "."

    def times(
        self, columns: list[pd.Series], numeric: bool = False, counted: bool = False
    ) -> pd.Series:
        """Parse columns as numbers, datetimes or durations. If `numeric`, numbers stay numbers.

        `counted` says that the rows are intervals, and so most likely evenly spaced.
        """
        column = columns[0] if len(columns) == 1 else joined(columns, bool(self.time_format))
        self.offsets = None
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.start_time
        if column.dtype.kind in "mM":
            values = column
        elif self.time_format:
            values = digits.by_format(labels(column), self.time_format, self.week_start == "sunday")
            if "%y" in self.time_format and values.max() - values.min() >= LONGEST_IN_TWO_DIGITS:
                self.cautions.append(
                    f"{column.name}: the years have two digits, and were read as "
                    f"{values.min().year} to {values.max().year}. Some may be of another "
                    "century. If so, write the years with four digits."
                )
            if self.time_format.endswith("%z") and self.tz is None:
                self.offsets = _offsets(labels(column))
        elif kind_of(column) == "numbers":
            values = self._from_numbers(self.numbers(column), numeric, counted)
        else:
            values = self._from_text(texts(column))
        if self.tz is None or values.dtype.kind != "M":
            return values
        return self._in_zone(str(column.name), values.dropna(), counted).reindex(values.index)

    def _in_zone(self, name: str, times: pd.Series, counted: bool) -> pd.Series:
        """Put times in the user's time zone.

        The rows' order, if they have one, settles the hour that a clock change repeats.
        """
        stamps = pd.DatetimeIndex(times)
        summer = None if stamps.tz is not None else first_passes(stamps, self.tz, counted)
        if summer is not None:
            self.remarks.append("The rows' order settled the hour that a clock change repeats.")
        return pd.Series(clock.in_zone(name, stamps, self.tz, summer), times.index)

    def _from_numbers(self, values: pd.Series, numeric: bool, counted: bool) -> pd.Series:
        """Convert numbers to datetimes if `epoch` says so, or if they are almost surely dates."""
        low, high, epoch = values.min(), values.max(), self.epoch
        if epoch is None and not numeric:
            if (dates := self._from_digits(values, counted)) is not None:
                return dates
            for name, per_second in EPOCHS.items():
                if (
                    LIKELY_EPOCH_SECONDS[0] * per_second
                    < low
                    <= high
                    < LIKELY_EPOCH_SECONDS[1] * per_second
                ):
                    epoch = cast(Epoch, name)
                    self.notes.append(
                        f"Numbers were read as {name} since 1970, UTC; epoch=False keeps them."
                    )
            if 20_000 < low <= high < 60_000:
                self.cautions.append(
                    f"{values.name}: the numbers were kept, but look like a spreadsheet's dates. "
                    "Pass epoch='excel' if they are, or epoch=False if not."
                )
        if not epoch:
            return values
        if epoch == "excel":
            return pd.to_datetime(
                ((values - 25_569) * 86_400_000).round(), unit="ms", errors="coerce"
            )
        return pd.to_datetime(
            (values * (1e6 / EPOCHS[epoch])).round(), unit="us", utc=True, errors="coerce"
        )

    def _from_digits(self, values: pd.Series, counted: bool) -> pd.Series | None:
        """Read whole numbers such as 20240131 as dates if they can hardly be anything else.

        Otherwise return None, and add a caution if they might be dates.
        """

        def read(form: str) -> pd.Series:
            text = values.astype("Int64").astype(str).where(values.notna(), "")
            return digits.by_format(text, form, self.week_start == "sunday")

        if 17_000_101 <= values.min() <= values.max() <= 22_001_231 and not (values % 1).any():
            dates = read("%Y%m%d")
            if dates.count() == values.count():
                self.notes.append("Numbers were read as dates, YYYYMMDD; epoch=False keeps them.")
                return dates
        formats, period = digits.fitting_formats(values), period_named(values.name)
        if digits.WEEKS in formats and (values // 100).nunique() > 1:
            latest = (values % 100).max()
            period = period or (
                "" if not counted else "week" if latest > 12 else ("month" if latest == 12 else "")
            )
            form = {"month": digits.MONTHS, "week": digits.WEEKS}.get(period, "")
            if form in formats:
                self.notes.append(f"Numbers were read as {formats[form]}; epoch=False keeps them.")
                return read(form)
        if not (period or counted or values.nunique() > 9):  # half of all numbers pass for weeks
            formats.pop(digits.WEEKS, None)
        if formats and (values.nunique() > 2 or words_of(values.name) & DATE_WORDS):
            self.cautions.append(
                f"{values.name}: the numbers look like dates. If they are, pass "
                f"{digits.format_advice(formats)}; if not, epoch=False."
            )
        return None

    def _from_text(self, text: pd.Series) -> pd.Series:
        """Parse text as datetimes or, if it holds clock times alone, as durations."""
        text = text.str.upper().str.replace("[\\s\u00a0\u202f]+", " ", regex=True)
        spelled = ~text.str.match(r"\d{4}-\d\d") & text.str.contains(r"[A-Z]")
        if spelled.any():
            text = text.mask(spelled, text[spelled].map(standardised))
        text = text.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
        text = text.str.replace(r" ?(?:UTC|GMT)(?=[-+])", "", regex=True).str.replace(
            r" ?(?:UTC|GMT)$", "Z", regex=True
        )
        if text.str.match(r"\d+:\d\d").sum() > text.str.contains(r"\d").sum() / 2:
            return _durations(text)
        if text.str.match(r"\d{4}-?W\d").any():
            return self._from_weeks(text)
        text = self._year_first(text)
        aware = text.str.contains(OFFSET) & text.str.contains(r"\d:\d\d|T\d{4}")
        stamps = _instants(text)
        local = stamps.notna() & ~aware
        if not (stamps.notna() & aware).any():
            return stamps.dt.tz_localize(None)
        if self.tz is None:
            self.offsets = _offsets(text)
        if local.any():
            if self.tz is None:
                raise ValueError(
                    f"{text.name}: some times have a UTC offset and others, as in row "
                    f"{local.idxmax()}, have none. Pass tz= to say where those were taken."
                )
            walls = pd.DatetimeIndex(stamps[local]).tz_localize(None)
            stamps[local] = clock.in_zone(str(text.name), walls, self.tz).tz_convert("UTC")
        return stamps

    def _from_weeks(self, text: pd.Series) -> pd.Series:
        """Parse numbered weeks such as 2024-W05, which may have a day of the week."""
        parts = text.str.extract(r"^(\d{4})-?W(\d\d?)-?([1-7])?$").astype(float).fillna({2: 1})
        sunday = self.week_start == "sunday"
        starts, others = (calendar.week_starts(parts[0], parts[1], s) for s in (sunday, not sunday))
        if (needs_other_start := starts.isna() & others.notna()).any():
            other = "monday" if sunday else "sunday"
            raise ValueError(
                f"{text.name}: {text[needs_other_start.idxmax()]} "
                f"(row {needs_other_start.idxmax()}) exists only if weeks "
                f"begin on {other.title()}. If they do, pass week_start={other!r}."
            )
        self.notes.append(f"Weeks begin on {self.week_start.title()}, as week_start= says.")
        return starts + pd.to_timedelta(parts[2] - 1, unit="D")

    def _year_first(self, text: pd.Series) -> pd.Series:
        """Rewrite dates such as 31/01/2024 with the year first, or raise if they are ambiguous."""
        text = text.str.replace(r"^(\d{4})[./] ?(\d\d?)[./] ?(\d\d?)", r"\1-\2-\3", regex=True)
        if not text.str.match(r"\d\d?[-./]").any():
            return text
        parts = text.str.extract(DAY_MONTH).dropna()
        if not len(parts):
            return text
        first, second, dayfirst = parts[0].astype(int), parts[2].astype(int), self.dayfirst
        example = f"{text[parts.index[0]]!r} (row {parts.index[0]})"
        if (parts[3].str.len() == 2).any() and (form := _only_order(text[parts.index])):
            self.notes.append(f"Dates were read as {form}, the only order that makes sense.")
            dates = digits.by_format(text[parts.index], form, False)
            return text.mask(text.index.isin(parts.index), dates.astype(str))
        if (parts[3].str.len() == 2).any():
            raise ValueError(
                f"{text.name}: a date like {example} has a two-digit year, so its order and "
                f"century are not known. Pass {digits.format_advice(_orders(text[parts.index]))}. "
                "A year that would lie over ten years ahead is then in the 1900s."
            )
        if dayfirst is None:
            dayfirst, monthfirst = (first > 12).any(), (second > 12).any()
            if dayfirst == monthfirst and (first != second).any():
                if dayfirst or not (parts[1] == ".").all():
                    raise ValueError(
                        f"{text.name}: dates like {example} may have the day or the month first. "
                        "Pass dayfirst=True or dayfirst=False."
                    )
                dayfirst = True  # nobody writes the month first with dots
            self.notes.append(f"Dates have the {'day' if dayfirst else 'month'} first.")
        month, day = (parts[k].str.zfill(2) for k in ((2, 0) if dayfirst else (0, 2)))
        text = text.copy()
        text[parts.index] = parts[3] + "-" + month + "-" + day + parts[4]
        return text


def _offsets(text: pd.Series) -> pd.Series:
    """Return the UTC offsets, in minutes, of times that end with an offset or with Z."""
    parts = text.str.extract(r"([-+])(\d\d):?(\d\d)?$")
    minutes = 60 * parts[1].astype(float).fillna(0) + parts[2].astype(float).fillna(0)
    return minutes.where(parts[0] != "-", -minutes)


def _only_order(text: pd.Series) -> str | None:
    """Return the format of dates with two-digit years, if any other would scatter them far more."""
    spans = {}
    for form in _orders(text) if text.nunique() > FEWEST_DATES else ():
        dates = digits.by_format(text.drop_duplicates(), form, False)
        if dates.notna().all():
            spans[form] = dates.max() - dates.min()
    best = [form for form, span in spans.items() if span < 2 * min(spans.values())]
    return best[0] if len(best) == 1 and spans[best[0]] < LONGEST_IN_TWO_DIGITS else None


def _orders(text: pd.Series) -> dict[str, str]:
    """Return the possible formats of dates such as 1/5/06 0:00, each with its meaning.

    Formats that one of the dates rules out are left out, unless none would remain.
    """
    match = re.match(
        r"\d+([-./] ?)\d+([-./] ?)\d+(,? ?)(\d+:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?)?", text.iloc[0]
    )
    assert match is not None
    first, second, space, time, seconds, fraction, meridiem = match.groups("")
    if time:
        time = (
            ("%I:%M" if meridiem else "%H:%M")
            + (":%S" if seconds else "")
            + (".%f" if fraction else "")
        )
    time = space + time + re.sub("[AP]M", "%p", meridiem)
    orders = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}
    formats = {f"%{k[0]}{first}%{k[1]}{second}%{k[2]}{time}": v for k, v in orders.items()}
    fitting = {k: v for k, v in formats.items() if digits.by_format(text, k, False).notna().all()}
    return fitting or formats


def _instants(text: pd.Series) -> pd.Series:
    """Parse text that has the year first, or a month's name, as datetimes in UTC."""
    stamps = pd.to_datetime(
        text.where(text.str.match(r"\d{4}-|\d{8}")), format="ISO8601", errors="coerce", utc=True
    )
    rest = text[stamps.isna() & text.str.contains(r"\d{4}")]
    rest = rest[rest.map(is_moment).astype(bool)]
    if not len(rest):
        return stamps
    # A leap second is the second after 59, and 24:00 is the minute after 23:59.
    leap, midnight = r"(?<=\d:\d\d):60(?!\d)", r"(?<=[T ])24:00(?=(?::00(?:\.0+)?)?(?:$|[^:.\d]))"
    later = pd.to_timedelta(rest.str.contains(leap) + 60 * rest.str.contains(midnight), unit="s")
    rest = rest.str.replace(leap, ":59", regex=True).str.replace(midnight, "23:59", regex=True)
    # Month names and a.m. leave nothing to guess, and go to pandas's slower parser. It would
    # swap the day and the month of an impossible date, so a date with its year first goes alone.
    dates = rest.str.extract(r"^(\d{4}-\d\d?-\d\d?)")[0]
    impossible = dates.notna() & pd.to_datetime(dates, format="%Y-%m-%d", errors="coerce").isna()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        slow = (
            pd.to_datetime(rest.mask(impossible), format="mixed", errors="coerce", utc=True) + later
        )
    return pd.to_datetime(pd.concat([stamps.dropna(), slow]).reindex(text.index), utc=True)


def _durations(text: pd.Series) -> pd.Series:
    """Parse hours:minutes, perhaps with seconds, as durations since midnight or since a start."""
    parts = text.str.extract(r"^(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?([AP]M)?$")
    hours, minutes, seconds = (parts[k].astype(float) for k in range(3))
    hours = hours.where(parts[3].isna(), hours % 12 + 12 * (parts[3] == "PM"))
    return pd.to_timedelta(3600 * hours + 60 * minutes + seconds.fillna(0), unit="s")
