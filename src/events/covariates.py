"""This module turns the user's covariates and exposure into step functions on the events' axis.

Users give either one row for each interval, or rows that are indexed by the time from which they
hold.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_intensity._types import Amounts, Array, Frame
from pymc_intensity.events import alignment, categories, checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.describe import plural
from pymc_intensity.events.storage.exposure import Exposure, locate_box, midpoints
from pymc_intensity.events.storage.record import Record
from pymc_intensity.events.time import clock


@dataclass(frozen=True, eq=False)
class Covariates:
    """Covariates that are constant on each box of a grid in time or in the plane.

    `values` has a row for each box of the product of `edges`, and a column for each of `names`. A
    category is stored as its position in `levels`. NaN stands where nothing was observed.
    """

    edges: tuple[Array, ...]
    values: Array
    names: list[str]
    levels: dict[str, list[str]]

    @classmethod
    def of(cls, edges: tuple[Array, ...], frame: pd.DataFrame) -> Self:
        """Encode a table with a row for each box, taking text as categories."""
        names, columns, levels = list(map(str, frame.columns)), [], {}
        if len(set(names)) < len(names) or not names:
            raise ValueError(f"covariates needs columns with different names, not {names}.")
        for name, (_, raw_column) in zip(names, frame.items(), strict=True):
            column = categories.as_numbers_if_all_are(raw_column)
            if column.dtype.kind in "mMc":
                raise ValueError(f"covariates: {name!r} must hold numbers or categories.")
            if column.dtype.kind in "biuf":
                numbers = column.to_numpy(float, na_value=np.nan)
                columns.append(np.where(np.isfinite(numbers), numbers, np.nan))
                continue
            if not isinstance(column.dtype, pd.CategoricalDtype):
                column = column.map(str, na_action="ignore").astype("category")
                title = f"covariates: {name!r}"
                categories.warn_of_spellings(title, column.cat.categories)
                categories.warn_of_measures(title, list(column.cat.categories))
            levels[name] = list(map(str, column.cat.categories))
            columns.append(np.where(column.isna(), np.nan, column.cat.codes))
        return cls(edges, np.column_stack(columns), names, levels)

    def rows_at(self, points: Array, tolerance: Array | None = None) -> Array:
        """Return the row of `values` that holds at each point."""
        slack = np.zeros(len(self.edges)) if tolerance is None else tolerance
        return locate_box(self.edges, points, slack)

    def frame(self, filled: bool = False) -> pd.DataFrame:
        """Return the covariates as a DataFrame, with categories decoded.

        If `filled`, a missing value takes the one before it, or at the start the first one after
        it.
        """
        frame = pd.DataFrame(self.values, columns=self.names)
        frame = frame.ffill().bfill() if filled else frame
        for name, levels in self.levels.items():
            frame[name] = pd.Categorical.from_codes(frame[name].fillna(-1).astype(int), levels)
        return frame

    def until(self, end: float) -> Self:
        """Return these covariates cut off at the offset `end`."""
        kept = np.append(self.edges[0][:-1][self.edges[0][:-1] < end * (1 - 1e-12)], end)
        return replace(self, edges=(kept,), values=self.values[: len(kept) - 1])

    def covering(self, axis: Axis, exposure: Exposure) -> Self:
        """Return these covariates after checking that no value is missing in the observed time."""
        (edges,) = self.edges
        observed = exposure.between(edges, float(axis.tolerance[0])) > 0
        for name, column in zip(self.names, self.values.T, strict=True):
            _reject_missing(f"covariates: {name!r}", np.isnan(column) & observed, axis, edges)
        return self


def _reject_missing(what: str, missing: Array, axis: Axis, edges: Array) -> None:
    if missing.any():
        start, end = axis.labels(edges[missing.argmax() :][:2])
        raise ValueError(
            f"{what} has no value in {plural(int(missing.sum()), 'interval')}; the first runs "
            f"from {start} to {end}. Give it one, or make that time a gap."
        )


def as_frame(name: str, argument: Frame | Amounts) -> pd.DataFrame:
    """Return covariates or an exposure as a DataFrame. A number, or a dictionary of numbers, gives
    one row.
    """
    if isinstance(argument, pd.Series):
        argument = argument.to_frame(name if argument.name is None else argument.name)
    if isinstance(argument, pd.DataFrame):
        return argument.set_axis(alignment.starts_of(argument.index))
    if name == "exposure":
        return pd.DataFrame({name: np.atleast_1d(np.asarray(argument))})
    if not isinstance(argument, Mapping):
        raise ValueError(f"{name} must be a DataFrame, not {type(argument).__name__}.")
    constant = all(np.ndim(value) == 0 for value in argument.values())
    return as_frame(name, pd.DataFrame([argument] if constant else dict(argument)))


def is_constant(argument: Any) -> bool:
    """Return whether an argument is a single value, or a dictionary of single values."""
    values = argument.values() if isinstance(argument, Mapping) else [argument]
    return all(np.ndim(value) == 0 for value in values)


def by_interval(name: str, argument: Frame | Amounts, edges: Array) -> tuple[Array, pd.DataFrame]:
    """Return the edges and rows of an argument that is constant or has a row per interval."""
    frame = as_frame(name, argument)
    if is_constant(argument):
        return edges[[0, -1]], frame
    if len(frame) != len(edges) - 1:
        raise ValueError(f"{name} has {len(frame)} rows for {len(edges) - 1} intervals.")
    return edges, frame


def by_time(
    name: str,
    argument: Frame | Amounts,
    axis: Axis,
    start: float = 0.0,
    rounded: Record | None = None,
) -> tuple[Array, pd.DataFrame]:
    """Return the edges and rows of an argument that is indexed by the time from which each row
    holds.

    The edges run from `start` to the window's end. Values are NaN before the first row's time. If
    the events in `rounded` were rounded, each takes the row that holds at the time that was
    recorded for it.
    """
    frame, end, slack = as_frame(name, argument), axis.lengths[0], axis.tolerance[0]
    if is_constant(argument):
        return np.array([start, end]), frame
    has_no_index = not isinstance(argument, pd.DataFrame | pd.Series | Mapping)
    if has_no_index or not len(frame) or (axis.dated and clock.kind_of(frame.index) == "numbers"):
        raise ValueError(f"{name} must be indexed by the time from which each row holds.")
    times = axis.numbers(f"The index of {name}", frame.index) - axis.lower[0]
    checks.reject(name, pd.Index(times).duplicated(), frame.index, "at the time of an earlier row")
    order = np.argsort(times)
    times, steps = times[order], np.diff(times[order])
    if len(steps) > 2 and steps.max() < 1.2 * steps.min() and end - times[-1] > 2 * steps.max():
        checks.warn(
            f"The rows of {name} are evenly spaced, but stop at {frame.index[order[-1]]}. The last "
            f"was taken to hold until {axis.window[1]}."
        )
    if rounded is not None:
        times = rounded.interval_starts(times)
    edges = np.concatenate([[start], times[(times > start + slack) & (times < end - slack)], [end]])
    rows = np.searchsorted(times, midpoints(edges)) - 1
    return edges, frame.iloc[order].reset_index(drop=True).reindex(rows)


def amounts(axis: Axis, edges: Array, frame: pd.DataFrame, watched: Exposure) -> Exposure:
    """Return the exposure of the `watched` replicates multiplied by the amounts in the one column
    of `frame`.
    """
    frame = frame.apply(categories.as_numbers_if_all_are)
    if frame.shape[1] != 1 or frame.dtypes.iloc[0].kind not in "biuf":
        raise ValueError("exposure must be one column of numbers.")
    values, slack = frame.iloc[:, 0].to_numpy(float, na_value=np.nan), float(axis.tolerance[0])
    missing = ~np.isfinite(values)
    _reject_missing("exposure", missing & (watched.between(edges, slack) > 0), axis, edges)
    checks.reject("exposure", values < 0, values, "negative")
    product = watched.times(Exposure(edges, np.where(missing, 0.0, values)), slack)
    if product.total == 0:
        raise ValueError("exposure is zero throughout, so nothing was observed.")
    return product
