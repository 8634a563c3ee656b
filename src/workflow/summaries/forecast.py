"""Forecast the rate and the counts beyond the window's end.

Each posterior draw is carried on by the model's own law, and counts are then drawn around it. So
the result is a sample from the posterior predictive distribution.
"""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity._types import Amounts, Array, Frame, Length, Seed, Time
from pymc_intensity.events import Events, checks
from pymc_intensity.events.covariates import (
    Covariates,
)
from pymc_intensity.events.space.places import in_time_and_space
from pymc_intensity.events.storage.exposure import Exposure, locate, merge_edges, midpoints
from pymc_intensity.events.time.folding import Folding
from pymc_intensity.models.builder import FitWarning
from pymc_intensity.models.projection import future_of
from pymc_intensity.models.recipe import FOR_SUBJECTS
from pymc_intensity.workflow.fit import Fit, check_size
from pymc_intensity.workflow.summaries.horizon import (
    NO_EXPOSURE,
    POINTS,
    Horizon,
    expected_between,
    warn_of_extrapolation,
)
from pymc_intensity.workflow.summaries.panel_forecast import (
    PanelFuture,
    ended_in_words,
    silent_start_in_words,
)
from pymc_intensity.workflow.summaries.periods import PeriodTotals
from pymc_intensity.workflow.summaries.places import counts_by_district, mean_map
from pymc_intensity.workflow.summaries.subjects import forecast_subjects

# The rate of a folded forecast is given at so many times in each period: each half hour of a day.
PER_PERIOD = 48
# The most times at which a forecast's rate is given, which bounds the size of the result.
MOST_POINTS = 2001


class Future(Horizon):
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
        """Draw the future. An `Exposure` is that of all replicates, and the user's that of one.

        With `holding`, a curve that has no future stays at its last level. If its events will be
        `counted` by interval, too many intervals are refused before anything is drawn.
        """
        fit.refuse_subjects("This forecast")
        if covariates is not None and fit.name in FOR_SUBJECTS:
            raise ValueError(
                "A selected subject keeps its last covariates. To change them, give covariates= to "
                "the forecast of the whole fit."
            )
        for name, given in {"covariates": covariates, "exposure": exposure}.items():
            if fit.events._places is not None and in_time_and_space(name, given)[1] is not None:
                raise ValueError(
                    f"A forecast keeps the fit's rasters, so {name} takes only what goes by time."
                )
        super().__init__(fit.events, until, every)
        self.fit, self.looks_back, self.periods = fit, fit.curve.looks_back, np.zeros(0)
        self.factors: Array | None = None
        if counted:
            self.edges(every)
        self.exposure = self.exposure_from(exposure)
        if self.folding is not None:
            self._vary_periods(self.folding, rng)
        else:
            try:
                table = self.covariates_from(covariates)
                if table is not None and table is not covariates:
                    warn_of_extrapolation(fit, [fit.events._covariates], [table])
                outlook = self.outlook([table], self.exposure, isinstance(exposure, Exposure))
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

    @classmethod
    def as_it_came(cls, fit: Fit, longer: Events, end: float, rng: np.random.Generator) -> Self:
        """Forecast up to the offset `end`, under a `longer` record's covariates and exposure."""
        table, until = longer._covariates, longer.axis.labels(np.array([end]))[0]
        return cls(fit, until, rng, None, table and table.until(end), longer.record.exposure)

    @property
    def exposed(self) -> Exposure:
        """The future's exposure. It is an error if the fit needs one and none was given."""
        if self.exposure is None:
            raise ValueError(NO_EXPOSURE)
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
        """Return the offsets at which the forecast gives the rate."""
        jumps = self.fit.curve.jumps
        if self.folding:
            wanted = PER_PERIOD * (self.end - self.start) / self.folding.period
        else:
            wanted = 0 if jumps is None else 2.0 * np.sum(jumps > self.start)
        return np.linspace(
            self.start, self.end, int(np.clip(wanted, POINTS - 1, MOST_POINTS - 1)) + 1
        )

    def intensity(self, times: Array) -> Array:
        """Return the future rate at these offsets, by (draw, time)."""
        at = self.folding.phases(self.folding.unwrapped(times)) if self.folding else times
        return self.fit.intensity(at[:, None]) * self._factors_at(times)

    def _factors_at(self, times: Array) -> Array | float:
        return 1.0 if self.factors is None else self.factors[:, locate(self.periods, times)]

    def integrals(self, edges: Array) -> Array:
        """Return ∫ λ between `edges`, by (draw, interval)."""
        if self.folding is None:
            return self.fit.integrals((edges,))
        cuts = merge_edges(edges, self.periods, tolerance=self.folding.tolerance)
        pieces = self.folding.integrals(lambda knots: self.fit.integrals((knots,)), cuts)
        pieces *= self._factors_at(midpoints(cuts))
        return np.add.reduceat(pieces, np.searchsorted(cuts, edges[:-1]), axis=1)

    def expected(self, edges: Array) -> Array:
        """Return the expected counts between `edges`, by (draw, interval)."""
        return expected_between(self.integrals, self.exposed, edges, float(self.axis.tolerance[0]))

    def predicted(self, rng: np.random.Generator, regions: Any = None) -> xr.Dataset:
        """Draw the counts, and return the data set that `forecast` gives."""
        fit, edges, times = self.fit, self.edges(self.every), self.times()
        expected = self.expected(edges)
        counts, capped = fit.curve.drawn_counts(fit.draws(), edges, expected, rng)
        warn_if_capped(capped)
        result = self.labelled(fit, edges, times, self.intensity(times), expected, counts)
        if self.looks_back:
            result["capped"] = fit.labelled(capped, "capped")
        if regions is not None:
            result = result.assign(self._by_region(regions, edges, expected, rng))
        return result.assign(map=mean_map(fit, self.start, self.end)) if fit.has_places else result

    def _by_region(
        self, regions: Any, edges: Array, totals: Array, rng: np.random.Generator
    ) -> xr.Dataset:
        """Draw the counts of each of the `regions`, and of the whole region along with them."""
        names, expected, counts, in_all = counts_by_district(
            self.fit, regions, edges, self.exposed, totals, rng
        )
        parts: dict[str, tuple[tuple[str, ...], Array]] = {
            "expected_count": (("region",), expected.sum(axis=-1)),
            "count": (("region",), counts.sum(axis=-1)),
            "expected_counts": (("region", "interval"), expected),
            "counts": (("region", "interval"), counts),
            "total_count": ((), in_all.sum(axis=-1)),
            "total_counts": (("interval",), in_all),
        }
        return self.fit.dataset(parts, region=pd.Index(names, tupleize_cols=False))


def forecast(
    idata: Result,
    until: Time,
    *,
    every: Length | None = None,
    random_seed: Seed = None,
    covariates: Frame | None = None,
    exposure: Amounts | None = None,
    regions: Any = None,
) -> xr.Dataset:
    """Forecast the future of one replicate, from the window's end on.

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
        For a panel, they may differ by series, as in `Panel.from_counts`.
    regions : polygons in a list or by name, or a GeoJSON file
        For times with places, the districts whose counts are wanted. They may overlap.

    Returns
    -------
    xarray.Dataset
        By chain and draw: `intensity` by time; its integral `expected_count`; a predictive
        `count`; and by interval, `expected_counts` and predictive `counts`. Where events trigger
        others, each draw is a whole cascade, and `capped` says whether it had to be cut short.
        For a panel, each has the dimension `series`. The draws are joint, so sums over any series
        have the right intervals. `total_count` and `total_counts` sum the series that have not
        `ended`, and the attribute `note` says what they assume.
        For `recurrent`, there are `expected_count` and `count` by series, each from the `start` at
        which that subject's follow-up ended. `select` gives all the rest for one subject.
        For times with places, `map` is the mean rate until then, by (y, x). With `regions`, the
        counts have the dimension `region`. They are joint with each other, and with `total_count`
        and `total_counts`, which are those of the events' whole region.
    """
    fit, rng = Fit.read(idata), np.random.default_rng(random_seed)
    if regions is not None:
        fit.moving_map("regions=")
    if fit.spells is not None:
        if every is not None or exposure is not None:
            fit.refuse_subjects("A forecast with every= or exposure=")
        return forecast_subjects(fit, until, covariates, rng)
    if fit.is_panel:
        future = PanelFuture.given(fit, until, rng, every, covariates, exposure)
        if ended := ended_in_words(fit.panel_rates.panel):
            checks.warn(f"{ended} Use total_count, since a sum over the series would count all.")
        if silent := silent_start_in_words(fit.panel_rates.panel):
            checks.warn(silent)
        return future.predicted(rng)
    return Future(fit, until, rng, every, covariates, exposure, counted=True).predicted(
        rng, regions
    )


def warn_if_capped(capped: Array) -> None:
    """Warn if the cascades of any draws had to be cut short."""
    if capped.any():
        checks.warn(
            f"In {capped.sum():,} of {capped.size:,} draws the cascade grew so large that it was "
            "capped, so their figures are too low. Read medians and quantiles, not means.",
            FitWarning,
        )
