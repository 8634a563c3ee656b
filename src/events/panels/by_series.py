"""The series' names, and arguments that may have a value for each series."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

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


def _picked(argument: str, entries: Mapping[Any, Any], names: Sequence[Name]) -> list[Any] | None:
    """None unless the keys are the series' names."""
    by_text = {text_of(key): value for key, value in entries.items()}
    missing = [name for name in names if str(name) not in by_text]
    if len(missing) == len(names):
        return None
    if missing:
        raise ValueError(f"{argument} is given by series, but has nothing for {missing[0]!r}.")
    return [by_text[str(name)] for name in names]


def _may_be_names(index: pd.Index, names: Sequence[Name]) -> bool:
    """Row numbers are not, unless there is a row for each series and for nothing else."""
    if index.dtype.kind in "mM":
        return False
    return index.dtype.kind not in "iuf" or set(map(text_of, index)) == set(map(str, names))


def amounts_by_series(argument: str, given: Any, names: Sequence[Name]) -> list[Any]:
    """From a column or an entry for each series, or from one value for them all."""
    found = None
    if isinstance(given, pd.Series):
        if _may_be_names(given.index, names):
            found = _picked(argument, given.to_dict(), names)
    elif isinstance(given, pd.DataFrame | Mapping):
        found = _picked(argument, dict(given.items()), names)
        if found is None and (isinstance(given, Mapping) or given.shape[1] > 1):
            raise ValueError(f"{argument} has none of the series' names, such as {names[0]!r}.")
    return [given] * len(names) if found is None else found


def covariates_by_series(given: Any, names: Sequence[Name]) -> list[Any]:
    """From a table or a row for each series, from amounts by covariate, or from one table."""
    if isinstance(given, pd.DataFrame) and _may_be_names(given.index, names):
        return _picked("covariates", given.to_dict("index"), names) or [given] * len(names)
    if not isinstance(given, Mapping):
        return [given] * len(names)
    if tables := _picked("covariates", given, names):
        return tables
    columns = {key: amounts_by_series(f"covariates: {key!r}", given[key], names) for key in given}
    return [{key: own[s] for key, own in columns.items()} for s in range(len(names))]
