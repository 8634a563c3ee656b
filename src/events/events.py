"""`Events`: the user's data, checked once."""

import html
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_intensity._types import Length, Positions, Spans, Time, Window, Zone
from pymc_intensity.events import checks, clock, rounding
from pymc_intensity.events.axis import Axis, make_axis
from pymc_intensity.events.checks import Array, reject
from pymc_intensity.events.describe import describe, plural
from pymc_intensity.events.exposure import Exposure, watched
from pymc_intensity.events.folding import Folding, Periods
from pymc_intensity.events.record import Record


class OutsideWindowError(ValueError):
    """An event at `time` lies outside the window of its `replicate`, counted from 0."""

    time: object
    replicate: int


class Events:
    """Event times or points in a box, with the window and the exposure under which they were seen.

    Parameters
    ----------
    times : array-like
        Numbers, datetimes, ISO 8601 text or durations, in any order; or an (n, d) array of points
        with d up to 3. With replicates, the events of all of them together.
    window : (start, end), or one pair per dimension
        What was observed, ends included. By default the data's range, with a warning.
    replicates : int
        How many independent times the window was observed. Rates are per replicate.
    gaps : list of (start, end)
        Stretches [start, end) of time that were not observed.
    unit : str
        For datetimes and durations, what rates are per: "second", "minute", "hour", "day" (the
        default), "week", "month" or "year". For numbers, the name of the unit that they are in.
    marks : array-like
        One number or category for each event.
    resolution : "auto", number or duration
        The step to which times were rounded; each is then known only to lie in one interval.
        "auto" finds the step when many times tie on a lattice; 0 takes times as exact.

    Examples
    --------
    >>> Events([4, 5, 6], window=(0, 10)).n_events
    3
    """

    axis: Axis
    record: Record
    _marks: Array | None
    _find_rounding: bool
    _seen: Record | None = None
    _periods: Periods | None = None
    notes: tuple[str, ...] = ()
    """What `read_events` and `fold` had to say."""

    def __init__(
        self,
        times: Positions,
        window: Window | None = None,
        *,
        replicates: int = 1,
        gaps: Spans | None = None,
        unit: str | None = None,
        marks: ArrayLike | None = None,
        resolution: Length = "auto",
    ) -> None:
        times, zone = _prepared("times", times)
        axis = make_axis(_data_range(times) if window is None else window, unit, zone)
        if isinstance(times, pd.DatetimeIndex) and len(times) and axis.zone and not zone:
            raise ValueError("window has a time zone, but times have none: use tz_localize.")
        points = axis.offsets("times", times)
        order = np.argsort(points[:, 0], kind="stable") if axis.ndim == 1 else slice(None)
        self._find_rounding = isinstance(resolution, str) and resolution == "auto"
        step = _rounding_step(axis, points[order], resolution)
        if window is None:
            axis = replace(axis, upper=(axis.upper[0] + step, *axis.upper[1:]))
            checks.warn(
                f"No window was given, so it is the data's range, {axis.window_text}. "
                "If observation began earlier or ended later, pass window=."
            )
        values = np.array([checks.positive_integer("replicates", replicates)])
        exposure = _exposure(axis, np.array([0, axis.lengths[0]]), values, gaps)
        unseen = exposure.at(points[:, 0], axis.tolerance[0]) == 0
        if unseen.any():
            reject("times", unseen, times if axis.dated else np.ravel(times), "in a gap")
        self.axis = axis
        self.record = Record(axis.lengths, axis.tolerance, exposure, points[order]).rounded_to(step)
        self._marks = None if marks is None else _checked_marks(marks, len(points))[order]

    @classmethod
    def from_replicates(
        cls,
        replicates: Iterable[Positions],
        window: Window | None = None,
        *,
        windows: Spans | None = None,
        **options: Any,
    ) -> Self:
        """Events from one list of times or points per replicate. An empty list counts too.

        `windows` has a (start, end) for each replicate, if they were watched for different times.
        `marks`, if given, has one list per replicate. Other options are those of `Events`.

        Examples
        --------
        >>> fleet = Events.from_replicates([[5, 80], []], windows=[(0, 100), (0, 50)])
        >>> fleet.exposure["replicates"].tolist()
        [2.0, 1.0]
        """
        parts: list[Any] = list(replicates)
        if not parts or any(np.ndim(part) == 0 for part in parts):
            raise ValueError("replicates must be a list of lists, such as [[1.0, 2.0], []].")
        if options.get("marks") is not None:
            if [len(part) for part in options["marks"]] != [len(part) for part in parts]:
                raise ValueError("marks must have one list per replicate, with one mark per event.")
            options["marks"] = [mark for part in options["marks"] for mark in part]
        filled = [_prepared("replicates", part)[0] for part in parts if len(part)]
        if filled and isinstance(filled[0], pd.DatetimeIndex):
            times = filled[0].append(filled[1:])
        else:
            times = np.concatenate(filled) if filled else []
        if windows is None:
            return cls(times, window, replicates=len(parts), **options)
        pairs = _pairs("windows", windows)
        if len(pairs) != len(parts):
            raise ValueError(f"windows has {len(pairs)} entries for {len(parts)} replicates.")
        if window is None:
            starts, ends = (_prepared("windows", side.tolist())[0] for side in pairs.T)
            window = min(starts), max(ends)
        events = cls(times, window, **options)
        return events._watched(pairs, times, np.repeat(range(len(parts)), list(map(len, parts))))

    def _watched(self, windows: Array, times: Positions, owners: Array) -> Self:
        """With the exposure of these `windows`. `owners` numbers the window of each of `times`."""
        axis, record, tolerance = self.axis, self.record, self.axis.tolerance[0]
        spans, offsets = _spans("windows", axis, windows), axis.offsets("times", times)[:, 0]
        outside = (offsets < spans[owners, 0] - tolerance) | (
            offsets > spans[owners, 1] + tolerance
        )
        if outside.any():
            time, replicate = axis.labels(offsets[outside])[0], owners[outside][0]
            error = OutsideWindowError(
                f"times: {plural(int(outside.sum()), 'value')} outside the replicate's own window; "
                f"the first is {time}, in replicate {replicate}."
            )
            error.time, error.replicate = time, replicate
            raise error
        exposure = watched(spans, record.length, tolerance).without(record.exposure.gaps, tolerance)
        if exposure.total == 0:
            raise ValueError("gaps cover all the windows, so nothing was observed.")
        assert record.points is not None
        # A window holds its end, where no other may be open.
        points = record.points - 3 * tolerance * (exposure.at(record.points, tolerance) == 0)
        exact = Record(axis.lengths, axis.tolerance, exposure, points)
        self.record = exact.rounded_to(record.step)
        return self

    @classmethod
    def from_counts(
        cls,
        counts: ArrayLike,
        edges: Positions,
        *,
        replicates: int | ArrayLike = 1,
        gaps: Spans | None = None,
        unit: str | None = None,
    ) -> Self:
        """Counts per interval, where `counts[k]` fell in [edges[k], edges[k + 1]).

        With replicates, each count is the total over all of them; `replicates` is one number, or
        one per interval. An interval that was not observed is a gap, with a count of 0.
        """
        counts = checks.whole_numbers("counts", counts)
        edges, zone = _prepared("edges", edges)
        if len(edges) != len(counts) + 1 or not len(counts):
            raise ValueError(
                f"edges must have one entry more than counts, but there are {len(counts)} counts "
                f"and {len(edges)} edges."
            )
        edges = edges if isinstance(edges, pd.DatetimeIndex) else np.asarray(edges)
        checks.increasing_edges("edges", _sortable("edges", edges), edges)
        axis = make_axis((edges[0], edges[-1]), unit, zone)
        breaks = axis.offsets("edges", edges)[:, 0]
        if np.ndim(replicates) == 0:
            replicates = np.full(len(counts), checks.positive_integer("replicates", replicates))
        replicates = checks.whole_numbers("replicates", replicates)
        if len(replicates) != len(counts):
            raise ValueError(f"replicates has {len(replicates)} entries for {len(counts)} counts.")
        exposure = _exposure(axis, breaks, replicates, gaps)
        record = Record(axis.lengths, axis.tolerance, exposure, breaks=breaks, counts=counts)
        unseen = (record.exposure_between(breaks) == 0) & (counts > 0)
        reject("counts", unseen, counts, "above zero in a gap")
        return cls._assemble(axis, record)

    @classmethod
    def _assemble(cls, axis: Axis, record: Record, marks: Array | None = None) -> Self:
        events = cls.__new__(cls)
        events.axis, events.record, events._marks = axis, record, marks
        events._find_rounding = False
        return events

    def _withholding(self, cells: Array) -> Self:
        """For a refit: models take their defaults from all the events, and see the other cells."""
        events = self._assemble(self.axis, self.record)
        events._seen = self.record.without(cells)
        return events

    def fold(self, period: Length, *, origin: Time | None = None, tz: Zone | None = None) -> Self:
        """Lay all periods over each other, for the rate by time of day, week or any cycle.

        Parameters
        ----------
        period : number or duration
            Such as 24, "1D" or "week". The folded window runs from 0 to this, in `unit`s. For
            datetimes, "month" and "year" follow the calendar, and have room for 31 and 366 days.
        origin : number or datetime
            An instant at which a period starts. By default the window's start for numbers, and
            midnight for datetimes: Monday's for whole weeks, and the 1st's for a month or a year.
        tz : time zone
            Whose wall clock to follow. By default that of the times.
        """
        if self.ndim > 1 or self.axis.folded:
            raise ValueError("Only times or counts that are not yet folded can be folded.")
        folding = Folding(self.axis, period, origin, tz)
        record, order = folding.record(self.record, self._find_rounding)
        marks = None if self._marks is None else self._marks[order]
        folded = self._assemble(folding.axis, record, marks)
        folded.notes, folded._periods = self.notes + folding.notes, folding.periods(self.record)
        return folded

    @property
    def n_events(self) -> int:
        """The number of events, over all replicates."""
        return self.record.n_events

    @property
    def window(self) -> tuple[Any, ...]:
        """(start, end), or one such pair per dimension."""
        return self.axis.window

    @property
    def ndim(self) -> int:
        """1 for times and counts; 2 or 3 for points."""
        return self.axis.ndim

    @property
    def unit(self) -> str | None:
        """What rates are per."""
        return self.axis.unit

    @property
    def period(self) -> float | None:
        """The period of folded events, in `unit`s."""
        return self.axis.upper[0] if self.axis.folded else None

    @property
    def resolution(self) -> float:
        """The step to which times were rounded, in `unit`s; 0 for exact times."""
        return self.record.step

    @property
    def times(self) -> Array | pd.DatetimeIndex | None:
        """The event times, sorted. Counts and spatial points have none."""
        points = self.record.points
        return None if points is None or self.ndim > 1 else self.axis.labels(points[:, 0])

    @property
    def points(self) -> Array | None:
        """The (n, d) points of a spatial pattern, in the order given."""
        points = self.record.points
        return None if points is None or self.ndim == 1 else points + self.axis.lower

    @property
    def marks(self) -> Array | None:
        """The marks, in the order of `times` or `points`."""
        return None if self._marks is None else self._marks.copy()

    @property
    def counts(self) -> Array | None:
        """The counts, if the data are counts."""
        return np.array(self.record.counts) if self.record.is_counts else None

    @property
    def edges(self) -> Array | pd.DatetimeIndex | None:
        """The edges of the counts' intervals, if the data are counts."""
        return self.axis.labels(np.array(self.record.breaks)) if self.record.is_counts else None

    @property
    def exposure(self) -> pd.DataFrame:
        """How many `replicates` were observed from each `start` to each `end`; 0 is a gap."""
        edges, values = self.axis.labels(self.record.exposure.edges), self.record.exposure.values
        return pd.DataFrame({"start": edges[:-1], "end": edges[1:], "replicates": values})

    def __repr__(self) -> str:
        title, rows = describe(self.axis, self.record, self._marks)
        return "\n".join([title, *(f"  {name:<10} {text}" for name, text in rows.items())])

    def _repr_html_(self) -> str:
        title, rows = describe(self.axis, self.record, self._marks)
        left = 'style="text-align:left"'
        body = "".join(
            f"<tr><th {left}>{name}</th><td {left}>{html.escape(text)}</td></tr>"
            for name, text in rows.items()
        )
        head = f'<thead><tr><th colspan="2" {left}>{html.escape(title)}</th></tr></thead>'
        # The classes keep MathJax from reading dollar signs in the user's text.
        return f'<table class="tex2jax_ignore mathjax_ignore">{head}<tbody>{body}</tbody></table>'


def _prepared(name: str, values: Any) -> tuple[Any, Any]:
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


def _sortable(name: str, values: Any) -> Array:
    """Numbers in the same order as `values`, whichever kind they are."""
    if clock.kind_of(values) == "numbers":
        return checks.finite_numbers(name, values)
    values = pd.Index(values)
    return checks.finite_numbers(name, (values - values.min()) / clock.DAY)


def _data_range(times: Positions) -> Any:
    numbers = _sortable("times", times)
    if numbers.ndim > 2 or (numbers.ndim == 2 and numbers.shape[1] > 3):
        raise ValueError(f"times has shape {numbers.shape}; points have at most 3 coordinates.")
    if not len(numbers) or np.any(np.ptp(numbers, axis=0) == 0):
        raise ValueError("The events span no range from which to take a window: pass window=.")
    if clock.kind_of(times) == "numbers":
        return np.transpose([numbers.min(axis=0), numbers.max(axis=0)])
    return pd.Index(times).min(), pd.Index(times).max()


def _rounding_step(axis: Axis, points: Array, resolution: Length) -> float:
    times, length = points[:, 0], axis.lengths[0]
    if isinstance(resolution, str) and resolution == "auto":
        return rounding.find_step(times, length) if axis.ndim == 1 else 0.0
    if resolution is None or (checks.is_number(resolution) and resolution == 0):
        return 0.0
    if axis.ndim > 1:
        raise ValueError("resolution applies to times, not to points in 2 or 3 dimensions.")
    step = axis.span("resolution", resolution)
    if length / step > rounding.MAX_STEPS:
        return 0.0
    fault = f"not a multiple of the resolution {resolution} after the earliest (in sorted order)"
    reject("times", rounding.off_lattice(times, step), axis.labels(times), fault)
    return step


def _pairs(name: str, given: Spans) -> Array:
    pairs = np.asarray(given, dtype=object)
    if pairs.shape[1:] != (2,):
        raise ValueError(f"{name} must be a list of (start, end) pairs, not {given!r}.")
    return pairs


def _spans(name: str, axis: Axis, given: Spans) -> Array:
    if axis.ndim > 1:
        raise ValueError(f"{name} apply to times and counts, not to points in 2 or 3 dimensions.")
    pairs = _pairs(name, given)
    spans = np.hstack([axis.offsets(name, side.tolist()) for side in pairs.T])
    reject(name, spans[:, 1] <= spans[:, 0], pairs, "reversed or empty")
    return spans


def _exposure(axis: Axis, edges: Array, replicates: Array, gaps: Spans | None) -> Exposure:
    exposure = Exposure.simplified(edges, replicates)
    if gaps is not None and np.size(np.asarray(gaps, dtype=object)):
        exposure = exposure.without(_spans("gaps", axis, gaps), axis.tolerance[0])
    if exposure.total == 0:
        raise ValueError("gaps cover the whole window, so nothing was observed.")
    return exposure


def _checked_marks(marks: ArrayLike, n_events: int) -> Array:
    if np.shape(marks) != (n_events,):
        raise ValueError(f"marks has shape {np.shape(marks)}, but there are {n_events} events.")
    series = pd.Series(marks)
    reject("marks", series.isna().to_numpy(), series.to_numpy(), "missing")
    if series.dtype.kind in "iuf":
        return checks.finite_numbers("marks", series)
    return series.astype(str).to_numpy(dtype=str)
