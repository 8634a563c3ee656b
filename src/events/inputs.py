"""This module checks the arguments of `Events` and converts them to arrays."""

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

# At most this many events at each end of the range are suspected of being mistakes. A judgement.
MOST_STRAYS = 5
# An event is a stray if it lies this many times the range of the others from them. A judgement.
STRAY_DISTANCE_IN_RANGES = 5.0


def prepared(name: str, values: Any) -> tuple[Any, Any]:
    """Return `values` with any datetimes parsed, and their time zone or None."""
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
    """Return numbers that sort as `values` do, be they numbers, datetimes or durations."""
    if clock.kind_of(values) == "numbers":
        return checks.finite_numbers(name, values)
    values = pd.Index(values)
    return checks.finite_numbers(name, (values - values.min()) / clock.DAY)


def data_range(times: Positions, degrees: bool = False) -> Any:
    """Return the smallest window that holds all the events."""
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
    """Warn that the data's range was taken as the window.

    The warning also names stray events, such as (0, 0) or 1970-01-01, if a few of them make up most
    of that range.
    """
    text = f"No window was given, so it is the data's range, {axis.window_text}. "
    advice = "If observation began earlier or ended later, pass window=."
    if n_trimmed := min(len(points) // 20, MOST_STRAYS):
        low, high = np.sort(points, axis=0)[[n_trimmed, -n_trimmed - 1]]
        distances = np.maximum(low - points, points - high) / np.maximum(high - low, 1e-300)
        far = ((distances > STRAY_DISTANCE_IN_RANGES) & (high > low)).any(axis=1)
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
    """Return a list of (start, end) pairs as an (n, 2) array of objects."""
    pairs = np.asarray(given, dtype=object)
    if pairs.shape[1:] != (2,):
        raise ValueError(f"{name} must be a list of (start, end) pairs, not {given!r}.")
    return pairs


def as_spans(name: str, axis: Axis, given: Spans) -> Array:
    """Convert a list of (start, end) pairs to an (n, 2) array of offsets, and check their order."""
    if axis.ndim > 1:
        raise ValueError(f"{name} apply to times and counts, not to points in 2 or 3 dimensions.")
    pairs = as_pairs(name, given)
    spans = np.hstack([axis.offsets(name, side.tolist()) for side in pairs.T])
    reject(name, spans[:, 1] <= spans[:, 0], pairs, "reversed or empty")
    return spans


def replicated(axis: Axis, edges: Array, replicates: Array, gaps: Spans | None) -> Exposure:
    """Return the exposure of `replicates[k]` replicates between each pair of edges, and 0 in the
    gaps.
    """
    exposure = Exposure.simplified(edges, replicates)
    if gaps is not None and np.size(np.asarray(gaps, dtype=object)):
        exposure = exposure.without(as_spans("gaps", axis, gaps), axis.tolerance[0])
    if exposure.total == 0:
        raise ValueError("gaps cover the whole window, so nothing was observed.")
    return exposure


def exposed_in_time(axis: Axis, record: Record, exposure: Amounts) -> tuple[Record, Array]:
    """Multiply a record's exposure by amounts that are indexed by time.

    Return the new record, and a mask of the sorted events that fall where the exposure is zero.
    """
    product = amounts(axis, *by_time("exposure", exposure, axis, rounded=record), record.exposure)
    record = replace(record, exposure=product)
    if record.breaks is None or record.counts is None:
        return record, product.at(record.tallies[0][:, 0], axis.tolerance[0]) == 0
    # A time that was rounded up stands at the end of the interval that it belongs to.
    return record, np.repeat(record.exposure_between(record.breaks) == 0, record.counts)


def checked_marks(marks: ArrayLike, n_events: int) -> Array:
    """Return one mark for each event, as finite floats or as text, or raise."""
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


def pooled_replicates(parts: list[Any], marks: Any) -> tuple[Any, Array, list[Any] | None]:
    """Join one list of events per replicate, and return the times, their replicates and marks."""
    if not parts or any(np.ndim(part) == 0 for part in parts):
        raise ValueError("replicates must be a list of lists, such as [[1.0, 2.0], []].")
    if marks is not None:
        if [len(part) for part in marks] != [len(part) for part in parts]:
            raise ValueError("marks must have one list per replicate, with one mark per event.")
        marks = [
            mark
            for part, part_marks in zip(parts, marks, strict=True)
            for mark in alignment.in_order_of("marks", part, part_marks)
        ]
    filled = [prepared("replicates", part)[0] for part in parts if len(part)]
    if filled and isinstance(filled[0], pd.DatetimeIndex):
        times = filled[0].append(filled[1:])
    else:
        times = np.concatenate(filled) if filled else []
    return times, np.repeat(range(len(parts)), list(map(len, parts))), marks


class OutsideWindowError(ValueError):
    """An event at `time` lies outside the window of its `replicate`, counted from 0."""

    time: object
    replicate: int


def with_replicate_windows(
    axis: Axis, record: Record, windows: Array, times: Positions, owners: Array
) -> Record:
    """Return the record with the exposure of replicates that each have a window of their own.

    `owners` gives the replicate of each of `times`.
    """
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
    # A window includes its end, where the exposure may already be zero. An event there is moved
    # just inside.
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
    """Check the arguments of `Events.from_counts`, and return the axis, the record and the
    covariates.
    """
    labelled_counts, counts = counts, checks.whole_numbers("counts", counts)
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
    if isinstance(labelled_counts, pd.Series) and alignment.may_place_rows(
        labelled_counts.index, axis, breaks
    ):
        labelled_counts = alignment.by_index("counts", labelled_counts, axis, breaks)
        counts = checks.whole_numbers("counts", labelled_counts)

    def aligned(name: str, table: Any) -> Any:
        """Return the rows of another argument in the order of the counts."""
        if is_constant(table):
            return table
        if isinstance(table, Mapping):
            table = as_frame(name, table)
        table = alignment.in_order_of(name, labelled_counts, table)
        if alignment.is_labelled(table) and isinstance(labelled_counts, pd.Series):
            shares_index = table.index.equals(labelled_counts.index)
            return table if shares_index else alignment.by_index(name, table, axis, breaks)
        return alignment.by_index(name, table, axis, breaks)

    replicates = aligned("replicates", replicates)
    if np.ndim(replicates) == 0:
        replicates = np.full(len(counts), checks.positive_integer("replicates", replicates))
    replicates = checks.whole_numbers("replicates", replicates)
    if len(replicates) != len(counts):
        raise ValueError(f"replicates has {len(replicates)} entries for {len(counts)} counts.")
    observed, table = replicated(axis, breaks, replicates, gaps), None
    if exposure is not None:
        observed = amounts(
            axis, *by_interval("exposure", aligned("exposure", exposure), breaks), observed
        )
        axis = replace(axis, exposed=True)
    if covariates is not None:
        covariate_edges, rows = by_interval("covariates", aligned("covariates", covariates), breaks)
        table = Covariates.of((covariate_edges,), rows).covering(axis, observed)
    record = Record(axis.lengths, axis.tolerance, observed, breaks=breaks, counts=counts)
    in_gap = (record.exposure_between(breaks) == 0) & (counts > 0)
    reject("counts", in_gap, counts, "above zero in a gap")
    return axis, record, table
