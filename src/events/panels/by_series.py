"""The series' names, and arguments that may have a value for each series."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymc_intensity.events import alignment
from pymc_intensity.events.time import clock

Name: TypeAlias = str | int


def text_of(name: object) -> str:
    """A name from several columns has their values, with commas between them."""
    if isinstance(name, tuple):
        return ", ".join(map(text_of, name))
    if isinstance(name, float | np.floating) and float(name).is_integer():
        return str(int(name))
    return str(name)


def plain_names(given: Iterable[Any]) -> list[Name]:
    """Whole numbers if all are, and else text: what a saved fit can hold."""
    keys = list(given)
    texts = pd.Index([text_of(key) for key in keys])
    if texts.has_duplicates:
        raise ValueError(f"Two series have the name {texts[texts.duplicated()][0]!r}.")
    if all(isinstance(key, int | np.integer) and not isinstance(key, bool) for key in keys):
        return [int(key) for key in keys]
    return list(texts)


@dataclass(frozen=True, eq=False)
class Rows:
    """What an argument would look like if it held one row for each time, for all the series.

    It would have one of these `numbers` of rows, or the `index` of the counts, or times that reach
    the `start` of a forecast. The series that are `optional` may be missing from one by series.
    """

    numbers: tuple[int, ...]
    index: pd.Index | None = None
    start: float = np.inf
    optional: Collection[Name] = ()

    def may_have(self, index: pd.Index) -> bool:
        return len(index) in self.numbers or index.max() >= self.start


def _by_name(
    argument: str, labels: Iterable[Any], values: Iterable[Any], names: Sequence[Name], rows: Rows
) -> list[Any] | None:
    """The value of each series. None if no label is a series's name."""
    texts, wanted = list(map(text_of, labels)), set(map(str, names))
    repeats = Counter(text for text in texts if text in wanted)
    if not repeats:
        return None
    if (commonest := repeats.most_common(1)[0])[1] > 1:
        raise ValueError(
            f"{argument} has {commonest[1]} entries for the series {commonest[0]!r}. Keep one of "
            "them, or give a dictionary that has a table by time for each series."
        )
    if missing := [n for n in names if str(n) not in repeats and n not in rows.optional]:
        raise ValueError(
            f"{argument} is given by series, but has nothing for {missing[0]!r}. Add that series, "
            "spelled as it is in the panel."
        )
    by_text = dict(zip(texts, values, strict=True))
    return [by_text.get(str(name)) for name in names]


def _holds_names(argument: str, index: pd.Index, names: Sequence[Name], rows: Rows) -> bool:
    """Whether an index is meant to name the series, and not times or rows."""
    if index.dtype.kind in "mM" or isinstance(index, pd.PeriodIndex | pd.IntervalIndex):
        return False
    labels, wanted = set(map(text_of, index)), set(map(str, names))
    if index.dtype.kind not in "iuf":
        if labels & wanted:
            return True
        if clock.kind_of(index) == "datetimes" and _are_dates(index):
            return False
        if rows.index is not None and index.equals(rows.index):
            return False
        raise ValueError(
            f"The index of {argument} has neither times nor the series' names, such as "
            f"{names[0]!r}; it starts with {index[0]!r}. To take its rows in the order of time, "
            "drop the index with reset_index(drop=True)."
        )
    if not labels & wanted or not rows.may_have(index):
        return bool(labels & wanted)
    is_as_the_counts = rows.index is not None and index.equals(rows.index)
    are_rows = is_as_the_counts or alignment.are_row_numbers(index)
    if not wanted <= labels or (are_rows and labels != wanted):
        return False
    if labels == wanted and not are_rows:
        return True
    raise ValueError(
        f"The index of {argument} could hold the series' names, or the times of the rows. For a "
        "value of each series, give a dictionary by name. For rows that all the series share, give "
        "an array with one value for each interval."
    )


def _are_dates(index: pd.Index) -> bool:
    try:
        clock.datetimes("index", index)
    except ValueError:
        return False
    return True


def amounts_by_series(argument: str, given: Any, names: Sequence[Name], rows: Rows) -> list[Any]:
    """From a column or an entry for each series, or from one value for them all."""
    found = None
    if isinstance(given, pd.Series):
        if len(given) and _holds_names(argument, given.index, names, rows):
            found = _by_name(argument, given.index, given.tolist(), names, rows)
    elif isinstance(given, pd.DataFrame | Mapping):
        labels, values = zip(*given.items(), strict=True) if len(given.keys()) else ((), ())
        found = _by_name(argument, labels, values, names, rows)
        if found is None and (isinstance(given, Mapping) or given.shape[1] != 1):
            raise ValueError(f"{argument} has none of the series' names, such as {names[0]!r}.")
        if found is None and not isinstance(given, Mapping):
            return amounts_by_series(argument, given.iloc[:, 0], names, rows)
    return [given] * len(names) if found is None else found


def covariates_by_series(given: Any, names: Sequence[Name], rows: Rows) -> list[Any]:
    """From a table or a row for each series, from amounts by covariate, or from one table."""
    found = None
    if isinstance(given, pd.DataFrame) and len(given):
        if _holds_names("covariates", given.index, names, rows):
            found = _by_name("covariates", given.index, given.to_dict("records"), names, rows)
    elif isinstance(given, Mapping):
        found = _by_name("covariates", given.keys(), given.values(), names, rows)
        if found is None:
            columns = {
                key: amounts_by_series(f"covariates: {key!r}", values, names, rows)
                for key, values in given.items()
            }
            found = [
                {key: values[s] for key, values in columns.items() if values[s] is not None} or None
                for s in range(len(names))
            ]
    return [given] * len(names) if found is None else found
