"""This module guesses whether a table's rows are intervals, and which column then holds the counts.

The guess rests on heuristics of our own: the columns' names, their values, and the spacing of the
times.
"""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pymc_intensity._types import Column
from pymc_intensity.events.readers.cells import plain, words_of
from pymc_intensity.events.readers.columns import Rows
from pymc_intensity.events.readers.date_parts import PERIODS
from pymc_intensity.events.readers.texts import texts

COUNT_WORDS = {"count", "counts", "n", "cases", "case", "events", "freq", "frequency", "anzahl"}
# These words name counts if the times are evenly spaced. Otherwise they may describe each event.
TALLY_WORDS = {"total", "volume", "number", "deaths", "death", "calls", "visits", "orders", "sold"}
# These are often whole numbers, and never counts of events.
MEASURE_WORDS = {"temperature", "temp", "humidity", "pressure", "price", "age", "percent", "wind"}
QUALIFIERS = {"new", "daily", "mean", "avg", "average", "max", "min", "air", "speed", "c", "f"}
# A column that is named for counts may have this share of negative or fractional values, which are
# taken as corrections. The value is a judgement.
MOST_SHARE_OF_CORRECTIONS = 0.2
CALENDAR_WORDS = {"t", "time", "doy", "dow", "weekday", "id", "index"}.union(*PERIODS.values())


def named_as_counts(name: str) -> bool:
    """Return whether a column's name clearly says that it holds counts."""
    words = words_of(re.sub(r"\b[A-Za-z]\d", "", name))  # N05 is a code, and no n
    return bool(words & COUNT_WORDS) or words == {"total"}


def speaks_of_counting(name: str) -> bool:
    """Return whether a column's name says, or at least suggests, that it holds counts."""
    return named_as_counts(name) or bool(words_of(name) & TALLY_WORDS)


def _is_only_a_count(name: str) -> bool:
    """Return whether a name says "count" and nothing else.

    Such a column is no flag even if it holds only 0 and 1, unlike `sold_out` or `special_event`.
    """
    return words_of(name) - QUALIFIERS <= COUNT_WORDS - {"case", "events"} and named_as_counts(name)


def _is_a_measure(name: str) -> bool:
    return bool(words_of(name) & MEASURE_WORDS) and words_of(name) - QUALIFIERS <= MEASURE_WORDS


def _numbers(rows: Rows, name: str) -> pd.Series:
    """Return the numbers in a column, ignoring thousands separators and other cells."""
    text = texts(rows.column(name)).str.normalize("NFKC")
    text = text.str.replace(r"[,.'’ ](?=\d{3}\b)", "", regex=True)
    return pd.to_numeric(text, errors="coerce").dropna()


def evenness(times: pd.Series) -> float:
    """Return the share of the steps between distinct times that are about as long as the shortest.

    With fewer than four steps, return 0.
    """
    steps = times.drop_duplicates().sort_values().diff().dropna()
    return float(np.mean(steps < 1.15 * steps.min())) if len(steps) > 3 else 0.0


@dataclass(frozen=True)
class NumberColumns:
    """The numeric columns beside the times, except those that only number the rows or the calendar.

    The `whole` ones could be counts, and the `flags` hold only 0 and 1. A column that is named for
    counts is among the `whole` ones even if it holds only 0 and 1, or has a few corrections.
    """

    names: list[str]
    whole: list[str]
    flags: list[str]

    @classmethod
    def of(cls, rows: Rows, taken: list[Column]) -> Self:
        names, whole, flags = list[str](), list[str](), list[str]()
        for name, kind in rows.kinds(taken).items():
            if kind != "numbers" or plain(name) in CALENDAR_WORDS:
                continue
            values = _numbers(rows, name)
            numbers_the_rows = len(values) > 2 and (values.diff().abs().dropna() == 1).all()
            if not numbers_the_rows or named_as_counts(name):
                names.append(name)
            if not len(values) or numbers_the_rows:
                continue
            are_counts = (values % 1 == 0) & (values >= 0)
            is_named_so = speaks_of_counting(name) if values.max() > 1 else _is_only_a_count(name)
            if is_named_so and are_counts.mean() >= 1 - MOST_SHARE_OF_CORRECTIONS:
                whole.append(name)
            elif are_counts.all() and not _is_a_measure(name):
                (whole if values.max() > 1 else flags).append(name)
        return cls(names, whole, flags)

    @property
    def likely(self) -> list[str]:
        """The columns of whole numbers whose names suggest counts most strongly."""
        called = [name for name in self.whole if named_as_counts(name)]
        return called or [name for name in self.whole if words_of(name) & TALLY_WORDS]

    @property
    def sole(self) -> str | None:
        """The column of counts if there is only one sensible choice, and otherwise None."""
        if len(self.likely) == 1:
            return self.likely[0]
        others = set(self.names) - set(self.flags)
        return self.whole[0] if len(self.whole) == len(others) == 1 else None


def sole_counts(rows: Rows, taken: list[Column], table: pd.DataFrame) -> str | None:
    """Return the column of counts if the rows are almost surely even intervals, or else None."""
    if evenness(table["start"]) < 0.9 or "mark" in table:
        return None
    name = NumberColumns.of(rows, taken).sole
    if name is None:
        return None
    keys = table.filter(["start", "group", "replicate"])
    repeats_time = keys.duplicated()
    repeats_time_and_count = keys.assign(count=texts(rows.column(name))).duplicated()
    return (
        name if repeats_time.equals(repeats_time_and_count) and repeats_time.mean() < 0.5 else None
    )


def column_named_as_time(rows: Rows, taken: list[Column]) -> str | None:
    """Return the one evenly spaced column named for time in a table without dates, or None."""
    kinds = rows.kinds(taken)
    if {"dates", "clock"} & set(kinds.values()):
        return None
    named = [name for name in kinds if plain(name) in CALENDAR_WORDS - {"id", "index"}]
    if len(named) != 1 or kinds[named[0]] != "numbers":
        return None
    return named[0] if evenness(_numbers(rows, named[0])) >= 0.9 else None
