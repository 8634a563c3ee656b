"""This module finds a table's columns, filters its rows, and counts the rows that it skips."""

import difflib
import operator
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._types import Column
from pymc_intensity.events import checks
from pymc_intensity.events.describe import plural
from pymc_intensity.events.readers.cells import plain
from pymc_intensity.events.readers.date_parts import part_columns
from pymc_intensity.events.readers.parsing import Parser
from pymc_intensity.events.readers.tables import Source
from pymc_intensity.events.readers.texts import has_lost_digits, is_blank, kind_of, labels, texts

COMPARISONS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
Condition = tuple[Any, str, list[Any]]


def listed(value: Any) -> list[Any]:
    """Return a value or a collection of values as a list, which is empty for None."""
    return (
        [] if value is None else list(value) if isinstance(value, list | tuple | set) else [value]
    )


def conditions(where: Any) -> list[Condition]:
    """Parse `where` into a list of (column, relation, values).

    It may be a dictionary of values, or texts such as "magnitude>=2.5".
    """
    if isinstance(where, Mapping):
        return [(name, "=", listed(values)) for name, values in where.items()]
    matches = [
        isinstance(w, str) and re.fullmatch(r"(.+?)(>=|<=|!=|==?|>|<)(.*)", w)
        for w in listed(where)
    ]
    if not all(matches):
        raise ValueError(f"where must be like {{'region': 'north'}} or 'mag>=2.5', not {where!r}.")
    return [
        (m[1].strip(), m[2].replace("==", "="), [m[3].strip().strip("'\"")]) for m in matches if m
    ]


# A column of clock times is joined to the dates only if at most this share of the rows lack one.
# The value is a judgement.
MOST_SHARE_WITHOUT_A_CLOCK = 0.01


@dataclass
class Rows:
    """A table that is being read, with counts of the rows that were filtered out or skipped."""

    table: pd.DataFrame
    parser: Parser
    skip_bad: bool = False
    filtered: int = 0
    parsed: bool = False
    skipped: dict[str, list[int]] = field(default_factory=dict)
    """For each reason, the number of rows that were skipped and the first of them."""

    def column(self, name: Any) -> pd.Series:
        """Return a column by its name, in any letter case, or else by its number from 1."""
        names = list(self.table.columns)
        for normalise in (str, plain, lambda text: plain(text).lstrip("# ")):
            matches = [k for k, header in enumerate(names) if normalise(header) == normalise(name)]
            if len(matches) > 1:
                raise ValueError(
                    f"{len(matches)} columns are named {name!r}: give its number instead."
                )
            if matches:
                return self.table.iloc[:, matches[0]]
        if str(name).isdecimal() and 1 <= int(name) <= len(names):
            return self.table.iloc[:, int(name) - 1]
        near = difflib.get_close_matches(str(name), names, 1)
        hint = f" Is it {near[0]!r}?" if near else ""
        raise ValueError(f"No column is named {name!r}.{hint} The columns are {_some(names)}.")

    def kinds(self, taken: list[Column]) -> dict[str, str]:
        """Return the kind of values in each column that is not yet `taken`."""
        used = {self.column(name).name for name in taken}
        return {name: kind_of(column) for name, column in self.table.items() if name not in used}

    def time_columns(self, taken: list[Column]) -> list[Column]:
        """Return the one column, or set of columns, that can hold the times, or raise."""
        kinds = self.kinds(taken)
        dates, clocks, numbers = (
            [n for n in kinds if kinds[n] == k] for k in ("dates", "clock", "numbers")
        )
        if len(dates) == len(clocks) == 1 and not has_clock(self.column(dates[0])):
            # Rows without a time of day would be skipped, so the dates alone lose less.
            lack_a_clock = is_blank(self.column(clocks[0])) & ~is_blank(self.column(dates[0]))
            return (
                [*dates] if lack_a_clock.mean() > MOST_SHARE_WITHOUT_A_CLOCK else [*dates, *clocks]
            )
        parts = [] if dates else part_columns(list(kinds))
        if parts and (not clocks or (len(parts), len(clocks)) == (3, 1)):
            return [*parts, *clocks]
        likely = dates + clocks or numbers
        if len(likely) == 1:
            return [*likely]
        if not likely:
            first = [str(cell)[:40] for cell in self.table.iloc[0, :5]]
            raise ValueError(
                f"No column holds times or numbers that can be read: the columns are "
                f"{_some(list(kinds))}, and the first row begins {first}. Name the column of "
                "times with time=, and say how they are written with time_format=."
            )
        unnamed = all(map(str.isdecimal, kinds)) and not dates + clocks
        raise ValueError(
            f"Several columns could hold the times: {_some(likely)}. Name one with time=, and any "
            "counts with count=; for points, name x= and y=."
            + (
                " If each row holds the times of one trial, pass layout='trials'."
                if unnamed
                else ""
            )
        )

    def keep(self, where: list[Condition]) -> None:
        """Keep only the rows that meet all the conditions."""
        for name, relation, values in where:
            column = self.column(name)
            if relation in COMPARISONS:
                kept = self._compared(column, relation, values[0])
            else:
                kept = self._among(column, values) ^ (relation == "!=")
            self.table, self.filtered = self.table[kept], self.filtered + int((~kept).sum())

    def _among(self, column: pd.Series, values: list[Any]) -> Any:
        """Return a mask of the cells that equal one of the `values`, as text or as numbers."""
        text = labels(column)
        kept = text.isin(
            [label for label in text.unique() if plain(label) in set(map(plain, values))]
        )
        numbers = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce").dropna()
        if (
            len(numbers)
            and kind_of(column) == "numbers"
            and not (kept.any() and isinstance(values[0], str))
        ):
            kept |= self.parser.numbers(column).isin(numbers)
        return kept.to_numpy()

    def _compared(self, column: pd.Series, relation: str, value: str) -> Any:
        """Return a mask of the cells that stand in this `relation` to a number or a date."""
        numeric = not np.isnan(pd.to_numeric(value, errors="coerce"))
        values = self.parser.numbers(column) if numeric else self.parser.times([column])
        if not values.count() or (not numeric and values.dtype.kind != "M"):
            raise ValueError(
                f"where compares {column.name!r} with {value!r}, which is of another kind."
            )
        limit: Any = float(value) if numeric else pd.Timestamp(value)
        if not numeric and limit.tz is None:
            limit = limit.tz_localize(values.dt.tz)
        return COMPARISONS[relation](values, limit).to_numpy()

    def skip(self, reason: str, rows: pd.Series) -> None:
        """Drop the rows that the mask `rows` marks, and count them under `reason`."""
        if rows.any():
            self.skipped.setdefault(reason, [0, int(rows.idxmax())])[0] += int(rows.sum())
            self.table = self.table[~rows.to_numpy()]

    def values(self, names: list[Any], what: str, parse: Any, needed: bool = True) -> pd.Series:
        """Parse the named columns with `parse`, and return a value for each row that remains.

        Blank rows are skipped if the value is `needed`. A cell that cannot be read is an error,
        unless `skip_bad` is set. `what` names the value in messages.
        """
        columns = [self.column(name) for name in names]
        values = parse(columns)
        if values.dtype.kind == "f":
            values = values.where(np.isfinite(values))
        if values.notna().all():
            self.parsed = True
            return values
        blank = pd.concat(map(is_blank, columns), axis=1).any(axis=1)
        bad, text = values.isna() & ~blank, texts(columns[0])
        # Words before the first value or after the last are units, totals or notes.
        outside = ~(values.notna().cummax() & values.notna()[::-1].cummax()[::-1])
        words = bad & ((outside & ~text.str.match(r"[-+]?\d")) | (text == columns[0].name))
        words &= not self.parsed  # a row whose first value was good holds data
        bad, self.parsed = bad & ~words, True
        if (bad.any() and not self.skip_bad) or (words.any() and not values.count()):
            faulty, title = bad if bad.any() else words, " + ".join(str(c.name) for c in columns)
            shown = " ".join(str(column[faulty.idxmax()]) for column in columns)[:60]
            option = "time_format=" if what == "time" else "decimal="
            raise ValueError(
                f"{title}: {plural(int(faulty.sum()), 'cell')} cannot be read as a {what}; the "
                f"first is {shown!r}, in row {faulty.idxmax()}. Mend them, say how they are "
                f"written ({option}), or pass skip_bad=True."
            )
        reasons = {
            f"no {what}": blank & needed,
            "words in place of data": words,
            f"a {what} that cannot be read": bad,
        }
        for reason, rows in reasons.items():
            self.skip(reason, rows[self.table.index])
        return values[self.table.index]

    def labels(self, names: list[Any], what: str) -> pd.Series:
        """Return each row's label, joined from the named columns, and skip rows that lack one."""
        for column in map(self.column, names):
            if has_lost_digits(column):
                raise ValueError(
                    f"The column {column.name!r} holds long numbers as floats, which have lost "
                    f"their last digits, so different ones would pass for the same {what}. Read or "
                    "export it again as text."
                )
        first, *rest = (labels(self.column(name)) for name in names)
        self.skip(
            f"no {what}", pd.concat([part == "" for part in (first, *rest)], axis=1).any(axis=1)
        )
        return (first.str.cat(rest, sep=", ") if rest else first)[self.table.index]


def has_clock(dates: pd.Series) -> bool:
    """Return whether any of the dates has a time of day other than midnight."""
    return bool(texts(dates).str.contains(r":(?!00)|[ T](?!00)\d\d?:").any())


def report_skipped(skipped: Mapping[str, list[int]]) -> list[str]:
    """Warn of the skipped rows, and return the warning's sentences as notes."""
    notes = [
        f"Skipped {plural(count, 'row')} with {reason}; the first is row {first}."
        for reason, (count, first) in skipped.items()
    ]
    if notes:
        checks.warn(" ".join(notes))
    return notes


def _some(names: list[Any]) -> str:
    """Quote names for a message, shortening long names and long lists."""
    return ", ".join(repr(str(n)[:40]) for n in names[:60]) + (", …" if len(names) > 60 else "")


def account(file: Source, read: int, filtered: int, skipped: Mapping[str, list[int]]) -> str:
    """Return a sentence that says what became of every row of the file."""
    counts = {
        "read": read,
        "filtered out": filtered,
        "skipped": sum(n for n, _ in skipped.values()),
    }
    listing = ", ".join(f"{n:,} {what}" for what, n in (counts | file.set_aside).items() if n)
    return f"Of {plural(file.rows, 'row')}: {listing}."
