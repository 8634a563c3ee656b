"""The arguments of `Events`, checked and put into arrays."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_intensity._types import Amounts, Array, Frame, Positions, Spans
from pymc_intensity.events import alignment, categories, checks
from pymc_intensity.events.axis import Axis, make_axis
from pymc_intensity.events.checks import reject
from pymc_intensity.events.covariates import (
    Covariates,
    amounts,
    as_frame,
    by_interval,
    by_time,
    is_constant,
)
from pymc_intensity.events.describe import plural
from pymc_intensity.events.space.projection import unwrapped
from pymc_intensity.events.storage.exposure import Exposure, watched
from pymc_intensity.events.storage.record import Record
from pymc_intensity.events.time import clock
from pymc_intensity.events.time.resolution import rounded

MOST_STRAYS, STRAY_DISTANCE = 5, 5.0  # the latter in ranges of all the other events


def prepared(name: str, values: Any) -> tuple[Any, Any]:
    """`values` with any datetimes parsed, and their time zone."""
    if isinstance(values, Iterable) and not hasattr(values, "__len__"):
        values = list(values)
    if isinstance(values, list | tuple) and len({np.shape(v) for v in values[:1000]}) > 1:
        raise ValueError(f"{name} is ragged. For one list per replicate, use from_replicates.")
    if np.ndim(values) == 0:
        raise ValueError(f"{name} must be a list or an array, not {values!r}.")
    if clock.kind_of(values) != "datetimes":
        return values, None
    stamps = clock.datetimes(name, values)
    return stamps, stamps.tz


def sortable(name: str, values: Any) -> Array:
    """Numbers in the same order as `values`, whichever kind they are."""
    if clock.kind_of(values) == "numbers":
        return checks.finite_numbers(name, values)
    values = pd.Index(values)
    return checks.finite_numbers(name, (values - values.min()) / clock.DAY)


def data_range(times: Positions, degrees: bool = False) -> Any:
    numbers = sortable("times", times)
    if numbers.ndim > 2 or (numbers.ndim == 2 and numbers.shape[1] > 3):
        raise ValueError(f"times has shape {numbers.shape}; points have at most 3 coordinates.")
    if degrees and numbers.shape[1:] == (2,) and len(numbers):
        numbers[:, 0] = unwrapped(numbers[:, 0])
    if not len(numbers) or np.any(np.ptp(numbers, axis=0) == 0):
        raise ValueError("The events span no range from which to take a window: pass window=.")
    if clock.kind_of(times) == "numbers":
        return np.transpose([numbers.min(axis=0), numbers.max(axis=0)])
    return pd.Index(times).min(), pd.Index(times).max()


def warn_of_no_window(axis: Axis, points: Array) -> None:
    """And of a few strays, such as (0, 0) or 1970-01-01, that make up most of the data's range."""
    text = f"No window was given, so it is the data's range, {axis.window_text}. "
    advice = "If observation began earlier or ended later, pass window=."
    if few := min(len(points) // 20, MOST_STRAYS):
        low, high = np.sort(points, axis=0)[[few, -few - 1]]
        distances = np.maximum(low - points, points - high) / np.maximum(high - low, 1e-300)
        far = ((distances > STRAY_DISTANCE) & (high > low)).any(axis=1)
        if far.any():
            first = (
                axis.labels(points[far, 0])[0] if axis.ndim == 1 else axis.places(points[far])[0]
            )
            place = first if axis.ndim == 1 else tuple(first.round(6).tolist())
            advice = (
                f"Most of that is owed to {plural(int(far.sum()), 'event')} far from the rest, "
                f"such as the one at {place}. Remove any that is a mistake, as where= does in "
                "a file."
            )
    checks.warn(text + advice)


def as_pairs(name: str, given: Spans) -> Array:
    pairs = np.asarray(given, dtype=object)
    if pairs.shape[1:] != (2,):
        raise ValueError(f"{name} must be a list of (start, end) pairs, not {given!r}.")
    return pairs


def as_spans(name: str, axis: Axis, given: Spans) -> Array:
    if axis.ndim > 1:
        raise ValueError(f"{name} apply to times and counts, not to points in 2 or 3 dimensions.")
    pairs = as_pairs(name, given)
    spans = np.hstack([axis.offsets(name, side.tolist()) for side in pairs.T])
    reject(name, spans[:, 1] <= spans[:, 0], pairs, "reversed or empty")
    return spans


def replicated(axis: Axis, edges: Array, replicates: Array, gaps: Spans | None) -> Exposure:
    exposure = Exposure.simplified(edges, replicates)
    if gaps is not None and np.size(np.asarray(gaps, dtype=object)):
        exposure = exposure.without(as_spans("gaps", axis, gaps), axis.tolerance[0])
    if exposure.total == 0:
        raise ValueError("gaps cover the whole window, so nothing was observed.")
    return exposure


def exposed_in_time(axis: Axis, record: Record, exposure: Amounts) -> tuple[Record, Array]:
    """With an exposure that is indexed by time, and which of the sorted events have none."""
    seen = amounts(axis, *by_time("exposure", exposure, axis, rounded=record), record.exposure)
    record = replace(record, exposure=seen)
    if record.breaks is None or record.counts is None:
        return record, seen.at(record.tallies[0][:, 0], axis.tolerance[0]) == 0
    # A time that was rounded up stands at the end of the interval that it belongs to.
    return record, np.repeat(record.exposure_between(record.breaks) == 0, record.counts)


def checked_marks(marks: ArrayLike, n_events: int) -> Array:
    if np.shape(marks) != (n_events,):
        raise ValueError(f"marks has shape {np.shape(marks)}, but there are {n_events} events.")
    series = pd.Series(marks)
    if series.dtype.kind == "O":
        series = categories.as_numbers_if_all_are(series)
    reject("marks", series.isna().to_numpy(), series.to_numpy(), "missing")
    if series.dtype.kind in "iuf":
        return checks.finite_numbers("marks", series)
    labels = series.astype(str).to_numpy(dtype=str)
    categories.warn_of_spellings("marks", np.unique(labels).tolist())
    return labels


class OutsideWindowError(ValueError):
    """An event at `time` lies outside the window of its `replicate`, counted from 0."""

    time: object
    replicate: int


def own_windows(
    axis: Axis, record: Record, windows: Array, times: Positions, owners: Array
) -> Record:
    """With the exposure of these `windows`. `owners` numbers the window of each of `times`."""
    tolerance = axis.tolerance[0]
    spans, offsets = as_spans("windows", axis, windows), axis.offsets("times", times)[:, 0]
    outside = (offsets < spans[owners, 0] - tolerance) | (offsets > spans[owners, 1] + tolerance)
    if outside.any():
        time, replicate = axis.labels(offsets[outside])[0], owners[outside][0]
        error = OutsideWindowError(
            f"times: {plural(int(outside.sum()), 'value')} outside the replicate's own window; "
            f"the first is {time}, in replicate {replicate}."
        )
        error.time, error.replicate = time, replicate
        raise error
    exposure = watched(spans, record.length, tolerance).times(record.exposure, tolerance)
    if exposure.total == 0:
        raise ValueError("gaps cover all the windows, so nothing was observed.")
    assert record.points is not None
    # A window holds its end, where no other may be open.
    points = record.points - 3 * tolerance * (exposure.at(record.points, tolerance) == 0)
    exact = Record(axis.lengths, axis.tolerance, exposure, points)
    return rounded(axis, exact, record.step)


def counted(
    counts: ArrayLike,
    edges: Positions,
    replicates: int | ArrayLike,
    gaps: Spans | None,
    unit: str | None,
    exposure: Amounts | None,
    covariates: Frame | None,
) -> tuple[Axis, Record, Covariates | None]:
    given, counts = counts, checks.whole_numbers("counts", counts)
    edges, zone = prepared("edges", edges)
    if len(edges) != len(counts) + 1 or not len(counts):
        raise ValueError(
            f"edges must have one entry more than counts, but there are {len(counts)} counts "
            f"and {len(edges)} edges."
        )
    edges = edges if isinstance(edges, pd.DatetimeIndex) else np.asarray(edges)
    checks.increasing_edges("edges", sortable("edges", edges), edges)
    axis = make_axis((edges[0], edges[-1]), unit, zone)
    breaks = axis.offsets("edges", edges)[:, 0]
    if isinstance(given, pd.Series) and alignment.may_place_rows(given.index, axis, breaks):
        given = alignment.by_index("counts", given, axis, breaks)
        counts = checks.whole_numbers("counts", given)

    def aligned(name: str, table: Any) -> Any:
        if is_constant(table):
            return table
        if isinstance(table, Mapping):
            table = as_frame(name, table)
        table = alignment.in_order_of(name, given, table)
        if alignment.is_labelled(table) and isinstance(given, pd.Series):
            shares_index = table.index.equals(given.index)
            return table if shares_index else alignment.by_index(name, table, axis, breaks)
        return alignment.by_index(name, table, axis, breaks)

    replicates = aligned("replicates", replicates)
    if np.ndim(replicates) == 0:
        replicates = np.full(len(counts), checks.positive_integer("replicates", replicates))
    replicates = checks.whole_numbers("replicates", replicates)
    if len(replicates) != len(counts):
        raise ValueError(f"replicates has {len(replicates)} entries for {len(counts)} counts.")
    seen, table = replicated(axis, breaks, replicates, gaps), None
    if exposure is not None:
        seen = amounts(axis, *by_interval("exposure", aligned("exposure", exposure), breaks), seen)
        axis = replace(axis, exposed=True)
    if covariates is not None:
        own, rows = by_interval("covariates", aligned("covariates", covariates), breaks)
        table = Covariates.of((own,), rows).covering(axis, seen)
    record = Record(axis.lengths, axis.tolerance, seen, breaks=breaks, counts=counts)
    unseen = (record.exposure_between(breaks) == 0) & (counts > 0)
    reject("counts", unseen, counts, "above zero in a gap")
    return axis, record, table
