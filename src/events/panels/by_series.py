"""This module handles the names of a panel's series, and splits arguments into a value for each
series.

An argument such as `exposure` may be given once for all the series or by their names, so its index
has to be told apart from an index of times.
"""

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
    """Return a series's name as text. The values of several columns are joined by commas."""
    if isinstance(name, tuple):
        return ", ".join(map(text_of, name))
    if isinstance(name, float | np.floating) and float(name).is_integer():
        return str(int(name))
    return str(name)


def plain_names(names: Iterable[Any]) -> list[Name]:
    """Return the names in a form that a saved fit can hold: integers if all of them are, and
    otherwise text.
    """
    keys = list(names)
    texts = pd.Index([text_of(key) for key in keys])
    if texts.has_duplicates:
        raise ValueError(f"Two series have the name {texts[texts.duplicated()][0]!r}.")
    if all(isinstance(key, int | np.integer) and not isinstance(key, bool) for key in keys):
        return [int(key) for key in keys]
    return list(texts)


@dataclass(frozen=True, eq=False)
class Rows:
    """The signs by which to recognise an argument that has a row for each time, shared by all
    series.

    Such an argument has one of these `numbers` of rows, or the `index` of the counts, or times that
    reach the `start` of a forecast. An argument that is given by series may leave out the series
    that are `optional`.
    """

    numbers: tuple[int, ...]
    index: pd.Index | None = None
    start: float = np.inf
    optional: Collection[Name] = ()

    def may_have(self, index: pd.Index) -> bool:
        """Return whether a numeric index could be that of rows by time."""
        return len(index) in self.numbers or index.max() >= self.start


def _by_name(
    argument: str, labels: Iterable[Any], values: Iterable[Any], names: Sequence[Name], rows: Rows
) -> list[Any] | None:
    """Return each series's value in the order of `names`, or None if no label names a series."""
    texts, wanted = list(map(text_of, labels)), set(map(str, names))
    repeats = Counter(text for text in texts if text in wanted)
    if not repeats:
        return None
    commonest, n_entries = repeats.most_common(1)[0]
    if n_entries > 1:
        raise ValueError(
            f"{argument} has {n_entries} entries for the series {commonest!r}. Keep one of "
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
    labels, series_names = set(map(text_of, index)), set(map(str, names))
    if index.dtype.kind not in "iuf":
        if labels & series_names:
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
    if not labels & series_names or not rows.may_have(index):
        return bool(labels & series_names)
    is_as_the_counts = rows.index is not None and index.equals(rows.index)
    are_rows = is_as_the_counts or alignment.are_row_numbers(index)
    if not series_names <= labels or (are_rows and labels != series_names):
        return False
    if labels == series_names and not are_rows:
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


def amounts_by_series(argument: str, amounts: Any, names: Sequence[Name], rows: Rows) -> list[Any]:
    """Return each series's value of an argument, which has a column or an entry for each, or one
    value for all.
    """
    per_series = None
    if isinstance(amounts, pd.Series):
        if len(amounts) and _holds_names(argument, amounts.index, names, rows):
            per_series = _by_name(argument, amounts.index, amounts.tolist(), names, rows)
    elif isinstance(amounts, pd.DataFrame | Mapping):
        labels, values = zip(*amounts.items(), strict=True) if len(amounts.keys()) else ((), ())
        per_series = _by_name(argument, labels, values, names, rows)
        if per_series is None and (isinstance(amounts, Mapping) or amounts.shape[1] != 1):
            raise ValueError(f"{argument} has none of the series' names, such as {names[0]!r}.")
        if per_series is None and not isinstance(amounts, Mapping):
            return amounts_by_series(argument, amounts.iloc[:, 0], names, rows)
    return [amounts] * len(names) if per_series is None else per_series


def covariates_by_series(covariates: Any, names: Sequence[Name], rows: Rows) -> list[Any]:
    """Return each series's covariates.

    They may be given as a table or a row for each series, as a dictionary of amounts by covariate,
    or as one table for all the series.
    """
    per_series = None
    if isinstance(covariates, pd.DataFrame) and len(covariates):
        if _holds_names("covariates", covariates.index, names, rows):
            per_series = _by_name(
                "covariates", covariates.index, covariates.to_dict("records"), names, rows
            )
    elif isinstance(covariates, Mapping):
        per_series = _by_name("covariates", covariates.keys(), covariates.values(), names, rows)
        if per_series is None:
            columns = {
                key: amounts_by_series(f"covariates: {key!r}", values, names, rows)
                for key, values in covariates.items()
            }
            per_series = [
                {key: values[s] for key, values in columns.items() if values[s] is not None} or None
                for s in range(len(names))
            ]
    return [covariates] * len(names) if per_series is None else per_series
