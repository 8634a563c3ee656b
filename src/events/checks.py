"""This module checks the user's arguments, with errors and warnings that name the cause."""

import inspect
import numbers
import warnings
from typing import Any, TypeGuard

import numpy as np

from pymc_intensity._types import Array


class IntensityWarning(UserWarning):
    """The base of every warning that pymc-intensity gives."""


def warn(message: str, category: type[Warning] = IntensityWarning) -> None:
    """Warn at the line of the user's code that led here."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("pymc_intensity."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def reject(name: str, bad: Any, values: Any, fault: str, advice: str = "") -> None:
    """Raise if any of `bad` is set, naming the argument, how many values, and the first."""
    if not bad.any():
        return
    count, position = int(bad.sum()), int(bad.argmax())
    first = values[position]
    shown = first.tolist() if isinstance(first, np.ndarray | np.number) else first
    subject = "1 value is" if count == 1 else f"{count} values are"
    raise ValueError(
        f"{name}: {subject} {fault}; the first is {shown}, at position {position}. {advice}".strip()
    )


def finite_numbers(name: str, values: Any) -> Array:
    """Return `values` as a new float64 array, or raise if any is missing or infinite."""
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        if np.asarray(values).dtype.kind not in "iufO":
            raise TypeError(f"its type is {np.asarray(values).dtype}")
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers, but {error}.") from None
    rows = np.atleast_1d(array)
    bad = ~np.isfinite(rows).all(axis=tuple(range(1, rows.ndim)))
    reject(name, bad, rows, "NaN or infinite")
    return array


def whole_numbers(name: str, values: Any) -> Array:
    """Return `values` as a one-dimensional array of non-negative integers, or raise."""
    array = finite_numbers(name, values)
    if array.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, but has shape {array.shape}.")
    reject(name, array < 0, array, "negative")
    reject(name, array != np.round(array), array, "fractional")
    reject(name, array > 2**53, array, "too large to count exactly")
    return array.astype(np.int64)


def is_number(value: object) -> TypeGuard[float]:
    """Return whether `value` is a single real number. Booleans and NumPy durations do not count."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)


def positive_integer(name: str, value: Any, most: int | None = None) -> int:
    """Return `value` as an integer from 1 to `most`, or raise."""
    if not (is_number(value) and np.isfinite(value) and value >= 1 and value == int(value)):
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}.")
    if most is not None:
        within_limit(name, int(value), most)
    return int(value)


def within_limit(name: str, value: float, most: int, advice: str = "") -> None:
    """Raise, naming the limit, if `value` is above it."""
    if value > most:
        raise ValueError(f"{name} is {value:,.0f}, and the limit is {most:,}. {advice}".strip())


def positive_number(name: str, value: Any) -> float:
    """Return `value` as a finite float above zero, or raise."""
    if not (is_number(value) and np.isfinite(value) and value > 0):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    """Return `value` as a float strictly between 0 and 1, or raise."""
    if not (is_number(value) and 0 < value < 1):
        raise ValueError(f"{name} must lie between 0 and 1, as 0.95 does, not {value!r}.")
    return float(value)


def increasing_edges(name: str, edges: Array, shown: Any) -> None:
    """Raise unless `edges` bound at least one interval, in order. `shown` is the user's form."""
    if edges.ndim != 1 or len(edges) < 2:
        raise ValueError(f"{name} must be a flat list of at least 2 edges.")
    reject(name, np.diff(edges, prepend=-np.inf) <= 0, shown, "not above the one before")
