"""Describe the time beyond a window: its intervals, and its covariates and exposure."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_intensity._types import Amounts, Array, Frame, Length, Time
from pymc_intensity.events import Events, checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.covariates import (
    Covariates,
    amounts,
    as_frame,
    by_interval,
    by_time,
    is_constant,
)
from pymc_intensity.events.storage.exposure import Exposure, merge_edges, midpoints
from pymc_intensity.events.time import calendar, clock
from pymc_intensity.events.time.folding import Folding
from pymc_intensity.models.builder import FitWarning
from pymc_intensity.models.curve_values import Outlook
from pymc_intensity.workflow.fit import Fit

# The times at which a forecast gives a smooth rate. They are enough for a plot.
POINTS = 201
# The most intervals of a forecast, which bounds the size of the result.
MAX_INTERVALS = 10_000
# A forecast over more lengths of the window than this is taken for a mistake of units.
MOST_WINDOWS = 1000
NO_EXPOSURE = (
    "The fit's rate is per unit of exposure, so a forecast of counts needs exposure=: "
    "a number, one for each interval, or a Series indexed by time."
)


def expected_between(
    integrals: Callable[[Array], Array], exposure: Exposure, edges: Array, tolerance: float
) -> Array:
    """Return ∫ λ e between `edges` by draw, given a function for the `integrals` of λ."""
    cuts = merge_edges(edges, exposure.edges, tolerance=tolerance)
    pieces = integrals(cuts) * exposure.at(midpoints(cuts))
    return np.add.reduceat(pieces, np.searchsorted(cuts, edges[:-1]), axis=1)


class Horizon:
    """The time from the end of the `events` on to `until`, as offsets on the longer `axis`."""

    def __init__(self, events: Events, until: Time, every: Length | None) -> None:
        fitted_axis = events.axis
        if fitted_axis.ndim > 1:
            raise ValueError("A forecast needs a fit in time, and this one is in space.")
        past = fitted_axis.source or fitted_axis
        self.events, self.every = events, every
        self.axis: Axis = past.extended(until)
        self.start, self.end = float(past.lengths[0]), float(self.axis.lengths[0])
        self.folding = Folding.like(fitted_axis, self.axis) if fitted_axis.folded else None
        if self.folding is None:
            checks.within_limit(
                "The forecast's length, in lengths of the window,",
                (self.end - self.start) / self.start,
                MOST_WINDOWS,
                "Is until in the events' unit?" if not past.dated else "",
            )

    def outlook(
        self, tables: list[Covariates | None], exposure: Exposure | None, pooled: bool
    ) -> Outlook:
        """Return what a curve must know of this time, cut wherever any of the `tables` changes."""
        edges = np.linspace(self.start, self.end, POINTS)
        if self.events.record.is_counts:
            edges = self._cut(self._usual_step, False, calendar.MAX_INTERVALS)
        if changes := [table.edges[0] for table in tables if table is not None]:
            edges = merge_edges(
                edges, np.concatenate(changes), tolerance=1e-6 * np.diff(edges).min()
            )
        return Outlook(self.axis, self.start, edges, tables[0], exposure, pooled)

    def labelled(
        self,
        fit: Fit,
        edges: Array,
        times: Array,
        rates: Array,
        expected: Array,
        counts: Array,
        **batch: list[Any],
    ) -> xr.Dataset:
        """Return a forecast's data set, with `rates` at `times` and counts between `edges`.

        A panel's arrays have an axis after the draws, whose name and labels are in `batch`.
        """
        parts: dict[str, tuple[tuple[str, ...], Array]] = {
            "intensity": ((*batch, "time"), rates),
            "expected_count": ((*batch,), expected.sum(axis=-1)),
            "count": ((*batch,), counts.sum(axis=-1)),
            "expected_counts": ((*batch, "interval"), expected),
            "counts": ((*batch, "interval"), counts),
        }
        labels = self.axis.labels
        spans = {"interval": labels(edges[:-1]), "interval_end": ("interval", labels(edges[1:]))}
        return fit.dataset(parts, **batch, time=labels(times), **spans)

    def covariates_from(self, given: Frame | Covariates | None) -> Covariates | None:
        """Read the user's future covariates."""
        if given is None or isinstance(given, Covariates):
            return given
        edges, rows = self._rows("covariates", given)
        return Covariates.of((edges,), rows).covering(
            self.axis, Exposure(edges[[0, -1]], np.ones(1))
        )

    def _rows(self, name: str, given: Frame | Amounts) -> tuple[Array, pd.DataFrame]:
        """Return a table's rows and the edges between which each holds.

        The rows go by their times. Without times, there is one for each interval of the forecast,
        or for each interval of the data's own length.
        """
        index = as_frame(name, given).index
        if is_constant(given) or clock.kind_of(index) != "numbers" or self._are_times(index):
            return by_time(name, given, self.axis, self.start)
        edges = self.edges(self.every)
        if self._are_named_times(index):
            if len(index) == len(edges) - 1 and self._are_the_ends(index, edges):
                return edges, as_frame(name, given).sort_index()
            return by_time(name, given, self.axis, self.start)
        if index.name is not None and not index.is_monotonic_increasing:
            raise ValueError(
                f"The index of {name}, {index.name!r}, is out of order and holds no times of the "
                "forecast. Index it by those, or sort its rows and drop the index."
            )
        if len(index) != len(edges) - 1 and self.events.record.is_counts:
            usual = self._cut(self._usual_step, False, calendar.MAX_INTERVALS)
            edges = usual if len(index) == len(usual) - 1 else edges
        if len(index) != len(edges) - 1 and not (
            self.axis.dated or isinstance(index, pd.RangeIndex)
        ):
            return by_time(name, given, self.axis, self.start)
        return by_interval(name, given, edges)

    @property
    def numbers_of_rows(self) -> tuple[int, ...]:
        """The numbers of rows that a table with one row for each interval can have."""
        partitions = [self.edges(self.every)]
        if self.events.record.is_counts:
            partitions.append(self._cut(self._usual_step, False, calendar.MAX_INTERVALS))
        return tuple(len(edges) - 1 for edges in partitions)

    def _are_named_times(self, index: pd.Index) -> bool:
        """Whether an index of numbers has a name, and lies within a horizon of the forecast."""
        if self.axis.dated or index.name is None or index.dtype.kind not in "iuf" or index.empty:
            return False
        offsets, reach = index - self.axis.lower[0], self.end - self.start
        return bool(offsets.max() >= self.start - reach and offsets.min() <= self.end + reach)

    def _are_the_ends(self, index: pd.Index, edges: Array) -> bool:
        """Whether the times are the intervals' ends. Their starts need no such reading."""
        return np.allclose(np.sort(index) - self.axis.lower[0], edges[1:])

    def _are_times(self, index: pd.Index) -> bool:
        """Whether an index of numbers spans the forecast's start, and is no run of row numbers."""
        if self.axis.dated or index.dtype.kind not in "iuf" or not len(index):
            return False
        if index.dtype.kind != "f" and (np.diff(index) == 1).all():
            return False
        start = self.axis.lower[0] + self.start
        slack = self.axis.tolerance[0]
        return bool(index.min() <= start + slack and index.max() >= start - slack)

    def exposure_from(self, given: Amounts | Exposure | None) -> Exposure | None:
        """Read the user's future exposure. Return None if the fit needs one and none was given."""
        once = Exposure(np.array([self.start, self.end]), np.ones(1))
        if given is None:
            return None if self.events.axis.exposed else once
        if isinstance(given, Exposure):
            return given
        return amounts(self.axis, *self._rows("exposure", given), once)

    def edges(self, every: Length | None) -> Array:
        """Return the forecast's edges. Months follow the calendar, so the first may be partial."""
        aligned = every is not None or self.folding is not None
        return self._cut(self._usual_step if every is None else every, aligned, MAX_INTERVALS)

    def _cut(self, step: Length, aligned: bool, most: int) -> Array:
        """Cut the time into at most `most` steps, which begin with a month if `aligned`."""
        axis, length = self.axis, self.axis.span("every", step)
        number = max(int(np.ceil((self.end - self.start) / length - 1e-9)), 1)
        advice = "Look less far ahead, or take a longer every=."
        checks.within_limit("The number of intervals in the forecast", number, most, advice)
        if not axis.dated or checks.is_number(step):
            return np.append(self.start + length * np.arange(number), self.end)
        first, last = axis.labels(np.array([self.start, self.end]))
        if (months := clock.months_in(step)) and aligned:
            wall = pd.DatetimeIndex([calendar.period_start(first, months)])
            first = calendar.on_the_clock(wall, first.tz)[0]
        inner = axis.numbers("every", calendar.even_edges(first, last, step))
        return merge_edges(np.array([self.start, self.end]), inner, tolerance=1e-6 * length)

    @cached_property
    def _usual_step(self) -> Length:
        """The default interval: that of the counts, a whole period, or a tenth of the forecast."""
        events, span = self.events, self.end - self.start
        record, months = events.record, events.axis.months
        if record.is_counts and record.breaks is not None:
            step = float(np.median(np.diff(record.breaks)))
            if events.axis.dated and len(record.breaks) > 2:
                months = clock.months_in(calendar.usual_step(events.edges)) or 0
        elif self.folding and span > 1.5 * record.length:
            step = record.length
        else:
            return span / 10
        if not self.axis.dated:
            return step
        days = step * (self.axis.tick / clock.DAY)
        if months and days > 27:
            return f"{round(days / 30.5)} months"
        # The 52 parts of a folded year stand for weeks.
        whole = days > 0.99 and (months or abs(days - round(days)) < 1e-6)
        return round(days) * clock.DAY if whole else step


def warn_of_extrapolation(
    fit: Fit, past: list[Covariates | None], future: list[Covariates | None]
) -> None:
    """Warn of a covariate that lies farther outside its fitted range than that range is wide."""

    def numbers(tables: list[Covariates | None], name: str) -> Array:
        numeric = [t for t in tables if t and name in t.names and name not in t.levels]
        return np.concatenate(
            [[], *(table.values[:, table.names.index(name)] for table in numeric)]
        )

    for name in past[0].names if past[0] else ():
        fitted, values = numbers(past, name), numbers(future, name)
        if not (len(fitted) and len(values) and fit.uses(name)):
            continue
        low, high = np.nanmin(fitted), np.nanmax(fitted)
        distances = np.maximum(low - values, values - high)
        if distances.max() > high - low:
            checks.warn(
                f"The forecast has {name} at {values[distances.argmax()]:g}, and the fit saw it "
                f"only from {low:g} to {high:g}. So far out, its effect is a guess.",
                FitWarning,
            )
