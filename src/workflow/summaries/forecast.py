"""The rate and the counts beyond the window's end."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity._types import Amounts, Array, Frame, Length, Seed, Time
from pymc_intensity.events import checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.covariates import (
    Covariates,
    amounts,
    as_frame,
    by_interval,
    by_time,
    is_constant,
)
from pymc_intensity.events.storage.exposure import Exposure, locate, merge_edges, midpoints
from pymc_intensity.events.time import calendar, clock
from pymc_intensity.events.time.folding import Folding
from pymc_intensity.models.builder import FitWarning
from pymc_intensity.models.curve_roles import Outlook
from pymc_intensity.models.projection import future_of
from pymc_intensity.workflow.fit import Fit, check_size
from pymc_intensity.workflow.summaries.periods import PeriodTotals

POINTS, PER_PERIOD, MOST_POINTS, MAX_INTERVALS = 201, 48, 2001, 10_000
MOST_WINDOWS = 1000


def expected_between(
    integrals: Callable[[Array], Array], exposure: Exposure, edges: Array, tolerance: float
) -> Array:
    """∫ λ e between `edges`, by draw, from the `integrals` of λ."""
    cuts = merge_edges(edges, exposure.edges, tolerance=tolerance)
    pieces = integrals(cuts) * exposure.at(midpoints(cuts))
    return np.add.reduceat(pieces, np.searchsorted(cuts, edges[:-1]), axis=1)


class Future:
    """A fit's curve from the end of its events on to `until`, as offsets on the longer `axis`."""

    def __init__(
        self,
        fit: Fit,
        until: Time,
        rng: np.random.Generator,
        every: Length | None = None,
        covariates: Frame | Covariates | None = None,
        exposure: Amounts | Exposure | None = None,
        holding: bool = False,
        *,
        counted: bool = False,
    ) -> None:
        """An `Exposure` is that of all replicates together; the user's own is that of one.

        With `holding`, a curve that has no future stays at its last level. If its events will be
        `counted` by interval, too many intervals are refused before anything is drawn.
        """
        own = fit.events.axis
        if own.ndim > 1:
            raise ValueError("A forecast needs a fit in time, and this one is in space.")
        past = own.source or own
        self.axis: Axis = past.extended(until)
        self.start, self.end = float(past.lengths[0]), float(self.axis.lengths[0])
        self.fit, self.folding = fit, Folding.like(own, self.axis) if own.folded else None
        self.looks_back = fit.curve.looks_back
        if self.folding is None:
            checks.within_limit(
                "The forecast's length, in lengths of the window,",
                (self.end - self.start) / self.start,
                MOST_WINDOWS,
                "Is until in the events' unit?" if not past.dated else "",
            )
        self.factors: Array | None = None
        self.periods, self.every = np.zeros(0), every
        if counted:
            self.edges(every)
        self.exposure = self._exposure(exposure)
        if self.folding is not None:
            self._vary_periods(self.folding, rng)
        else:
            try:
                outlook = self._outlook(covariates, isinstance(exposure, Exposure))
                if holding:
                    curve, draws = future_of(fit.curve, fit.draws(), outlook, rng)
                else:
                    curve, draws = fit.curve.projected(fit.draws(), outlook, rng)
            except NotImplementedError as reason:
                raise ValueError(
                    f"{fit.name} cannot forecast. {reason} Use additive, markov_modulated, "
                    "self_exciting, epidemic or gamma_chain, or fold the events if they repeat."
                ) from None
            parts = {
                name: (tuple(f"{name}_{k}" for k in range(values.ndim - 1)), values)
                for name, values in draws.items()
            }
            result = _compat.make_result({"posterior": fit.dataset(parts)})
            self.fit = replace(fit, curve=curve, result=result)

    def _outlook(self, covariates: Frame | Covariates | None, pooled: bool) -> Outlook:
        edges, table = np.linspace(self.start, self.end, POINTS), None
        if self.fit.events.record.is_counts:
            edges = self._cut(self._usual_step, False, calendar.MAX_INTERVALS)
        if isinstance(covariates, Covariates):
            table = covariates
        elif covariates is not None:
            own, rows = self._rows("covariates", covariates)
            table = Covariates.of((own,), rows).covering(
                self.axis, Exposure(own[[0, -1]], np.ones(1))
            )
            _warn_of_extrapolation(self.fit, table)
        if table is not None:
            edges = merge_edges(edges, table.edges[0], tolerance=1e-6 * np.diff(edges).min())
        return Outlook(self.axis, self.start, edges, table, self.exposure, pooled)

    def _rows(self, name: str, given: Frame | Amounts) -> tuple[Array, pd.DataFrame]:
        """By their times, or else one for each interval of the forecast, or of the data's kind."""
        index = as_frame(name, given).index
        if is_constant(given) or clock.kind_of(index) != "numbers" or self._are_times(index):
            return by_time(name, given, self.axis, self.start)
        edges = self.edges(self.every)
        if len(index) != len(edges) - 1 and self.fit.events.record.is_counts:
            usual = self._cut(self._usual_step, False, calendar.MAX_INTERVALS)
            edges = usual if len(index) == len(usual) - 1 else edges
        if len(index) != len(edges) - 1 and not (
            self.axis.dated or isinstance(index, pd.RangeIndex)
        ):
            return by_time(name, given, self.axis, self.start)
        return by_interval(name, given, edges)

    def _are_times(self, index: pd.Index) -> bool:
        """Whether an index of numbers spans the forecast's start, and is no run of row numbers."""
        if self.axis.dated or index.dtype.kind not in "iuf" or not len(index):
            return False
        if index.dtype.kind != "f" and (np.diff(index) == 1).all():
            return False
        start = self.axis.lower[0] + self.start
        slack = self.axis.tolerance[0]
        return bool(index.min() <= start + slack and index.max() >= start - slack)

    def _exposure(self, given: Amounts | Exposure | None) -> Exposure | None:
        once = Exposure(np.array([self.start, self.end]), np.ones(1))
        if given is None:
            return None if self.fit.events.axis.exposed else once
        if isinstance(given, Exposure):
            return given
        return amounts(self.axis, *self._rows("exposure", given), once)

    @property
    def exposed(self) -> Exposure:
        if self.exposure is None:
            raise ValueError(
                "The fit's rate is per unit of exposure, so a forecast of counts needs exposure=: "
                "a number, one for each interval, or a Series indexed by time."
            )
        return self.exposure

    def _vary_periods(self, folding: Folding, rng: np.random.Generator) -> None:
        """Give each future period a factor of its own, if the past ones differed."""
        totals, draws = PeriodTotals.of(self.fit), self.fit.samples.sizes
        if totals is None or not totals.vary:
            return
        number = math.ceil((self.end - self.start) / folding.period * 1.1) + 2
        check_size(draws["chain"] * draws["draw"] * number, "Forecast less far ahead.")
        self.periods = folding.period_edges(number)
        self.factors = totals.factors(rng, draws["chain"] * draws["draw"], len(self.periods) - 1)

    def times(self) -> Array:
        jumps = self.fit.curve.jumps
        if self.folding:
            wanted = PER_PERIOD * (self.end - self.start) / self.folding.period
        else:
            wanted = 0 if jumps is None else 2.0 * np.sum(jumps > self.start)
        return np.linspace(
            self.start, self.end, int(np.clip(wanted, POINTS - 1, MOST_POINTS - 1)) + 1
        )

    def intensity(self, times: Array) -> Array:
        at = self.folding.phases(self.folding.unwrapped(times)) if self.folding else times
        return self.fit.intensity(at[:, None]) * self._factors_at(times)

    def _factors_at(self, times: Array) -> Array | float:
        return 1.0 if self.factors is None else self.factors[:, locate(self.periods, times)]

    def integrals(self, edges: Array) -> Array:
        if self.folding is None:
            return self.fit.integrals((edges,))
        cuts = merge_edges(edges, self.periods, tolerance=self.folding.tolerance)
        pieces = self.folding.integrals(lambda knots: self.fit.integrals((knots,)), cuts)
        pieces *= self._factors_at(midpoints(cuts))
        return np.add.reduceat(pieces, np.searchsorted(cuts, edges[:-1]), axis=1)

    def expected(self, edges: Array) -> Array:
        return expected_between(self.integrals, self.exposed, edges, float(self.axis.tolerance[0]))

    def edges(self, every: Length | None) -> Array:
        """Days and months follow the calendar, so the first interval may be a part of one."""
        aligned = every is not None or self.folding is not None
        return self._cut(self._usual_step if every is None else every, aligned, MAX_INTERVALS)

    def _cut(self, step: Length, aligned: bool, most: int) -> Array:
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
        """The intervals of the counts, or whole periods, or a tenth of the forecast."""
        events, span = self.fit.events, self.end - self.start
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


def forecast(
    idata: Result,
    until: Time,
    *,
    every: Length | None = None,
    random_seed: Seed = None,
    covariates: Frame | None = None,
    exposure: Amounts | None = None,
) -> xr.Dataset:
    """The future of one replicate, from the window's end on.

    Parameters
    ----------
    idata : result of `sample`
        Of `additive`, `markov_modulated`, `self_exciting`, `epidemic` or `gamma_chain`, or of any
        model on folded events.
    until : number or datetime
        For folded events too, a time as the events had before folding.
    every : number or duration
        The intervals of `counts`. By default those of the data's counts, or periods, or tenths.
        For datetimes, "month" and "year" are the calendar's.
    random_seed : int or numpy.random.Generator
    covariates, exposure : DataFrame; number, array or Series
        Their future values, if the fit has them: indexed by time, or one row for each interval.

    Returns
    -------
    xarray.Dataset
        By chain and draw: `intensity` by time; its integral `expected_count`; a predictive
        `count`; and by interval, `expected_counts` and predictive `counts`. Where events trigger
        others, each draw is a whole cascade, and `capped` says whether it had to be cut short.
    """
    fit, rng = Fit.of(idata), np.random.default_rng(random_seed)
    return predicted(Future(fit, until, rng, every, covariates, exposure, counted=True), rng)


def _warn_of_extrapolation(fit: Fit, future: Covariates) -> None:
    """Of a covariate that lies farther outside its fitted range than that range is wide."""
    past = fit.events._covariates
    if past is None:
        return
    for name, seen in zip(past.names, past.values.T, strict=True):
        if name in past.levels or name not in future.names or not fit.uses(name):
            continue
        low, high = np.nanmin(seen), np.nanmax(seen)
        values = future.values[:, future.names.index(name)]
        distances = np.maximum(low - values, values - high)
        if distances.max() > high - low:
            checks.warn(
                f"The forecast has {name} at {values[distances.argmax()]:g}, and the fit saw it "
                f"only from {low:g} to {high:g}. So far out, its effect is a guess.",
                FitWarning,
            )


def warn_if_capped(capped: Array) -> None:
    if capped.any():
        checks.warn(
            f"In {capped.sum():,} of {capped.size:,} draws the cascade grew so large that it was "
            "capped, so their figures are too low. Read medians and quantiles, not means.",
            FitWarning,
        )


def predicted(future: Future, rng: np.random.Generator) -> xr.Dataset:
    fit, labels, times = future.fit, future.axis.labels, future.times()
    expected = future.expected(edges := future.edges(future.every))
    counts, capped = fit.curve.drawn_counts(fit.draws(), edges, expected, rng)
    warn_if_capped(capped)
    spans = {"interval": labels(edges[:-1]), "interval_end": ("interval", labels(edges[1:]))}
    parts: dict[str, tuple[tuple[str, ...], Array]] = {
        "intensity": (("time",), future.intensity(times)),
        "expected_count": ((), expected.sum(axis=1)),
        "count": ((), counts.sum(axis=1)),
        "expected_counts": (("interval",), expected),
        "counts": (("interval",), counts),
    }
    if future.looks_back:
        parts["capped"] = (), capped
    return fit.dataset(parts, time=labels(times), **spans)
