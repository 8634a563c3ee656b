"""The rate and the counts beyond the window's end."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity._types import Length, Seed, Time
from pymc_intensity.custom_steps.negative_binomial import draw_counts
from pymc_intensity.events import calendar, checks, clock
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.checks import Array
from pymc_intensity.events.exposure import locate, merge_edges, midpoints
from pymc_intensity.events.folding import Folding
from pymc_intensity.workflow.checks.periods import PeriodTotals
from pymc_intensity.workflow.fit import Fit, check_size

POINTS, PER_PERIOD, MOST_POINTS, MAX_INTERVALS = 201, 48, 2001, 10_000


class Future:
    """A fit's curve from the end of its events on to `until`, as offsets on the longer `axis`."""

    def __init__(self, fit: Fit, until: Time, rng: np.random.Generator) -> None:
        own = fit.events.axis
        if own.ndim > 1:
            raise ValueError("A forecast needs a fit in time, and this one is in space.")
        past = own.source or own
        end = past.numbers("until", until)
        if end.shape != (1,) or not end[0] > past.upper[0]:
            raise ValueError(f"until must be one time after the window, {past.window_text}.")
        self.axis: Axis = replace(past, upper=(float(end[0]),))
        self.start, self.end = float(past.lengths[0]), float(self.axis.lengths[0])
        self.fit, self.folding = fit, Folding.like(own, self.axis) if own.folded else None
        self.factors: Array | None = None
        self.periods = np.zeros(0)
        if self.folding is not None:
            self._vary_periods(self.folding, rng)
        else:
            try:
                curve, draws = fit.curve.continued(fit.draws(), self.start, self.end, rng)
            except NotImplementedError as reason:
                raise ValueError(
                    f"{fit.name} cannot forecast. {reason} Use markov_modulated, epidemic or "
                    "gamma_chain, or fold the events if they repeat."
                ) from None
            groups = {
                name: fit.labelled(v, name, tuple(f"{name}_{k}" for k in range(v.ndim - 1)))
                for name, v in draws.items()
            }
            self.fit = replace(
                fit, curve=curve, result=_compat.make_result({"posterior": xr.Dataset(groups)})
            )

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
        laps = (self.end - self.start) / self.folding.period if self.folding else 0
        return np.linspace(
            self.start, self.end, int(np.clip(PER_PERIOD * laps, POINTS - 1, MOST_POINTS - 1)) + 1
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

    def edges(self, every: Length | None) -> Array:
        """Days and months follow the calendar, so the first interval may be a part of one."""
        step, axis = self._usual_step() if every is None else every, self.axis
        length = axis.span("every", step)
        number = int(np.ceil((self.end - self.start) / length - 1e-9))
        checks.positive_integer("The number of intervals in the forecast", number, MAX_INTERVALS)
        if not axis.dated or checks.is_number(step):
            return np.append(self.start + length * np.arange(number), self.end)
        first, last = axis.labels(np.array([self.start, self.end]))
        if (months := clock.months_in(step)) and (every is not None or self.folding):
            wall = pd.DatetimeIndex([calendar.period_start(first, months)])
            first = calendar.on_the_clock(wall, first.tz)[0]
        inner = axis.numbers("every", calendar.even_edges(first, last, step))
        return merge_edges(np.array([self.start, self.end]), inner, tolerance=1e-6 * length)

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
    idata: Result, until: Time, *, every: Length | None = None, random_seed: Seed = None
) -> xr.Dataset:
    """The future of one replicate, from the window's end on.

    Parameters
    ----------
    idata : result of `sample`
        Of `markov_modulated`, `epidemic` or `gamma_chain`, or of any model on folded events.
    until : number or datetime
        For folded events too, a time as the events had before folding.
    every : number or duration
        The intervals of `counts`. By default those of the data's counts, or periods, or tenths.
        For datetimes, "month" and "year" are the calendar's.
    random_seed : int or numpy.random.Generator

    Returns
    -------
    xarray.Dataset
        By chain and draw: `intensity` by time; its integral `expected_count`; a predictive
        `count`; and by interval, `expected_counts` and predictive `counts`.
    """
    fit, rng = Fit.of(idata), np.random.default_rng(random_seed)
    return predicted(Future(fit, until, rng), every, rng)


def predicted(future: Future, every: Length | None, rng: np.random.Generator) -> xr.Dataset:
    fit, labels, times, edges = future.fit, future.axis.labels, future.times(), future.edges(every)
    expected = future.integrals(edges)
    counts = draw_counts(rng, expected, fit.curve.overdispersion(fit.draws()))
    spans = {"interval": labels(edges[:-1]), "interval_end": ("interval", labels(edges[1:]))}
    parts = [
        fit.labelled(future.intensity(times), "intensity", ("time",), time=labels(times)),
        fit.labelled(expected.sum(axis=1), "expected_count"),
        fit.labelled(counts.sum(axis=1), "count"),
        fit.labelled(expected, "expected_counts", ("interval",), **spans),
        fit.labelled(counts, "counts", ("interval",), **spans),
    ]
    return xr.Dataset({part.name: part for part in parts})
