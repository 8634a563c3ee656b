"""A column's cells as numbers or times. Where a form could be read two ways, it is an error."""

import re
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._types import Zone
from pymc_intensity.events import clock
from pymc_intensity.events.readers import dialect

BLANKS = ["", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", "–", "—", ".", "?", "\\n"]
EPOCHS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
LIKELY_EPOCH = 6e8, 2.6e9  # in seconds: the years 1989 to 2052
OFFSET = r"(?<=\d)(?: ?Z|(?<=:\d\d) ?[-+]\d\d(?::?\d\d)?|\.\d+ ?[-+]\d\d(?::?\d\d)?)$"
DAY_MONTH = r"^(\d\d?)([-./]) ?(\d\d?)[-./] ?(\d{4}|\d\d)(?!\d),?(.*)$"


def texts(column: pd.Series) -> pd.Series:
    return column.astype(object).where(column.notna(), "").astype(str).str.strip()


def is_blank(column: pd.Series) -> pd.Series:
    return (
        column.isna() if column.dtype.kind in "iufmMb" else texts(column).str.lower().isin(BLANKS)
    )


def labels(column: pd.Series) -> pd.Series:
    """Names of groups or categories. "NA" may be one, so only an empty cell is missing."""
    return texts(column).str.replace(r"^(-?\d+)\.0e0$|^(-?\d+\.\d+)e0$", r"\1\2", regex=True)


@dataclass
class Parser:
    """Cells that cannot be read come back as NaN or NaT. `notes` says how others were taken."""

    decimal: str | None = None
    dayfirst: bool | None = None
    time_format: str | None = None
    epoch: Any = None
    tz: Zone | None = None
    semicolons: bool = False
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.epoch not in (None, False, "excel", *EPOCHS):
            raise ValueError(
                f"epoch must be one of {[*EPOCHS, 'excel']} or False, not {self.epoch!r}."
            )
        try:
            pd.Timestamp(0, tz=self.tz)
        except (KeyError, ValueError):
            raise ValueError(
                f"tz is {self.tz!r}, which is no time zone like 'Europe/Berlin'."
            ) from None

    def numbers(self, column: pd.Series, whole: bool = False) -> pd.Series:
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

    def times(self, columns: list[pd.Series], numeric: bool = False) -> pd.Series:
        """Numbers, datetimes or durations. With `numeric`, numbers are taken as they are."""
        column = columns[0] if len(columns) == 1 else self._joined(columns)
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.start_time
        if column.dtype.kind in "mM":
            values = column
        elif self.time_format:
            aware = "%z" in self.time_format.lower()
            values = pd.to_datetime(
                labels(column), format=self.time_format, errors="coerce", utc=aware
            )
        elif kind_of(column) == "numbers":
            values = self._from_numbers(self.numbers(column), numeric)
        else:
            values = self._from_text(texts(column))
        if self.tz is None or values.dtype.kind != "M":
            return values
        known = values.dropna()
        stamps = clock.in_zone(str(column.name), pd.DatetimeIndex(known), self.tz)
        return pd.Series(stamps, known.index).reindex(values.index)

    def _joined(self, columns: list[pd.Series]) -> pd.Series:
        parts = [labels(column) for column in columns]
        name = " + ".join(str(c.name) for c in columns)
        if len(parts) > 2:  # year, month, day, and perhaps hour, minute and second
            parts = [part.str.removesuffix(".0").str.zfill(2) for part in parts]
            clock_parts = [*parts[3:], "00", "00"][: max(len(parts) - 3, 2)]
            parts = [parts[0] + "-" + parts[1] + "-" + parts[2], clock_parts[0]]
            for part in clock_parts[1:]:
                parts[1] = parts[1] + ":" + part
        elif parts[0].str.match(r"\d\d?:\d\d").mean() > 0.5:
            parts.reverse()
        date = parts[0].str.replace(r"[ T]00:00:00$", "", regex=True)
        time = pd.Series(parts[1], date.index).str.replace(
            r"^(1899-12-3\d|1900-01-0[01]|0 days)[ T]", "", regex=True
        )
        missing = np.any([is_blank(column) for column in columns], axis=0)
        return (date + " " + time).where(~missing, "").rename(name)

    def _from_numbers(self, values: pd.Series, numeric: bool) -> pd.Series:
        low, high, epoch = values.min(), values.max(), self.epoch
        if epoch is None and not numeric:
            likely = (
                n
                for n, k in EPOCHS.items()
                if LIKELY_EPOCH[0] * k < low <= high < LIKELY_EPOCH[1] * k
            )
            epoch = next(likely, None)
            if 17_000_101 <= low <= high <= 22_001_231 and not (values % 1).any():
                dates = pd.to_datetime(
                    values.astype("Int64").astype(str), format="%Y%m%d", errors="coerce"
                )
                if dates.count() == values.count():
                    self.notes.append(
                        "Numbers were read as dates, YYYYMMDD; epoch=False keeps them."
                    )
                    return dates
        if not epoch:
            if epoch is None and not numeric and 20_000 < low <= high < 60_000:
                self.notes.append("If these numbers are a spreadsheet's dates, pass epoch='excel'.")
            return values
        if self.epoch is None:
            self.notes.append(
                f"Numbers were read as {epoch} since 1970, UTC; epoch=False keeps them."
            )
        if epoch == "excel":
            return pd.to_datetime(
                ((values - 25_569) * 86_400_000).round(), unit="ms", errors="coerce"
            )
        return pd.to_datetime(
            (values * (1e6 / EPOCHS[epoch])).round(), unit="us", utc=True, errors="coerce"
        )

    def _from_text(self, text: pd.Series) -> pd.Series:
        text = text.str.upper().str.replace("[\\s\u00a0\u202f]+", " ", regex=True)
        text = text.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
        text = text.str.replace(r" ?(?:UTC|GMT)(?=[-+])", "", regex=True).str.replace(
            r" ?(?:UTC|GMT)$", "Z", regex=True
        )
        if text.str.match(r"\d+:\d\d").sum() > text.str.contains(r"\d").sum() / 2:
            return _durations(text)
        if text.str.match(r"\d{4}-?W\d").any():
            weeks = text.str.extract(r"^(\d{4})-?W(\d\d?)-?([1-7])?$").fillna({2: "1"})
            weeks = weeks[0] + "-" + weeks[1].str.zfill(2) + "-" + weeks[2]
            return pd.to_datetime(weeks, format="%G-%V-%u", errors="coerce")
        text = self._year_first(text)
        aware = text.str.contains(OFFSET) & text.str.contains(r"\d:\d\d|T\d{4}")
        stamps = pd.to_datetime(
            text.where(text.str.match(r"\d{4}-|\d{8}")), format="ISO8601", errors="coerce", utc=True
        )
        # Month names and a.m. leave nothing to guess, and go to pandas's slower parser.
        wordy = text[stamps.isna() & text.str.contains(r"\d{4}")]
        wordy = wordy[wordy.map(dialect.is_moment).astype(bool)]
        if len(wordy):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                slow = pd.to_datetime(wordy, format="mixed", errors="coerce", utc=True)
            stamps = pd.concat([stamps.drop(wordy.index).dropna(), slow]).reindex(text.index)
            stamps = pd.to_datetime(stamps, utc=True)
        local = stamps.notna() & ~aware
        if not (stamps.notna() & aware).any():
            return stamps.dt.tz_localize(None)
        if local.any():
            if self.tz is None:
                raise ValueError(
                    f"{text.name}: some times have a UTC offset and others, as in row "
                    f"{local.idxmax()}, have none. Pass tz= to say where those were taken."
                )
            walls = pd.DatetimeIndex(stamps[local]).tz_localize(None)
            stamps[local] = clock.in_zone(str(text.name), walls, self.tz).tz_convert("UTC")
        return stamps

    def _year_first(self, text: pd.Series) -> pd.Series:
        text = text.str.replace(r"^(\d{4})[./] ?(\d\d?)[./] ?(\d\d?)", r"\1-\2-\3", regex=True)
        if not text.str.match(r"\d\d?[-./]").any():
            return text
        parts = text.str.extract(DAY_MONTH).dropna()
        if not len(parts):
            return text
        first, second, dayfirst = parts[0].astype(int), parts[2].astype(int), self.dayfirst
        example = f"{text[parts.index[0]]!r} (row {parts.index[0]})"
        if (parts[3].str.len() == 2).any():
            raise ValueError(
                f"{text.name}: a date like {example} has a two-digit year, so its order and "
                "century are not known. Pass time_format=, such as '%d/%m/%y %H:%M'."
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


def _durations(text: pd.Series) -> pd.Series:
    """Times of day, or times since a start, as hours:minutes and perhaps seconds."""
    parts = text.str.extract(r"^(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?([AP]M)?$")
    hours, minutes, seconds = (parts[k].astype(float) for k in range(3))
    hours = hours.where(parts[3].isna(), hours % 12 + 12 * (parts[3] == "PM"))
    return pd.to_timedelta(3600 * hours + 60 * minutes + seconds.fillna(0), unit="s")


def kind_of(column: pd.Series) -> str:
    """ "numbers", "dates", "clock" for times without a date, or "text": by most of a sample."""
    if column.dtype.kind in "iufmM" or isinstance(column.dtype, pd.PeriodDtype):
        return {"m": "clock", "M": "dates", "O": "dates"}.get(column.dtype.kind, "numbers")
    sample = texts(column.iloc[:: len(column) // 200 + 1])
    kinds = pd.Series([_kind_of_cell(cell) for cell in sample[~is_blank(sample)]], dtype=object)
    values = kinds[kinds != "text"]
    return str(values.mode()[0]) if 2 * len(values) >= max(len(kinds), 1) else "text"


def _kind_of_cell(cell: str) -> str:
    if dialect.NUMBER.fullmatch(cell.replace(" ", "\u00a0")):
        return "numbers"
    if not dialect.is_moment(" ".join(cell.split())):
        return "text"
    return "clock" if re.match(r"\d+:", cell) else "dates"
