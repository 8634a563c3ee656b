"""Which terms an additive model has, and on which sites: its options, checked and completed."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymc_intensity._types import Length
from pymc_intensity.events import Events, checks
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.builder import UnsuitableDataError, per_axis
from pymc_intensity.models.log_linear import cycles as cycling
from pymc_intensity.models.log_linear.expressions import Sites, uses_calendar
from pymc_intensity.models.log_linear.formula import Terms, terms_of
from pymc_intensity.models.log_linear.mesh import Mesh, Pixels, Steps
from pymc_intensity.models.log_linear.regression import regression_terms
from pymc_intensity.models.log_linear.term import Term
from pymc_intensity.models.log_linear.terms.cycle import Cycle, CycleChange
from pymc_intensity.models.log_linear.terms.field import Field, default_grid
from pymc_intensity.models.log_linear.terms.noise import (
    Noise,
    can_show_noise,
    can_show_overdispersion,
)
from pymc_intensity.models.log_linear.terms.trend import Drift, Intercept, Level, ShrunkDrift
from pymc_intensity.models.periods import Period, finest_time
from pymc_intensity.models.recipe import LOOKING_BACK, ZOO

OWN_TRENDS = ("field", None)
# Beside noise, a finer level would compete with it, and the posterior could have a mode for each.
MOST_LEVEL_STEPS, BESIDE_NOISE = 48, 12
MAX_BINS = 512
MOST_SEARCHED = 100_000  # intervals, beyond which no further terms are sought unasked
CHANGE_SHOWS_IN, LEAST_PERIODS = 2, 8  # years with dates, and periods without


@dataclass(frozen=True, eq=False)
class Structure:
    """`bins` are those of the plane's field, and `periods` are the default ones if `unasked`."""

    events: Events
    formula: Terms
    trend: str | None
    periods: list[Period]
    unasked: bool = False
    noise: Noise | None = None
    overdispersed: bool = False
    bins: tuple[int, ...] = ()
    shocks: bool = False
    changing_cycles: bool | None = False

    @classmethod
    def chosen(
        cls,
        events: Events,
        covariates: str | Sequence[str] | None,
        cycles: Length | Sequence[Length] | None,
        trend: str | None,
        trend_options: Mapping[str, Any],
        noise: bool | None,
        overdispersed: bool | None,
    ) -> Self:
        record, own_trend = events.record, trend in OWN_TRENDS
        if record.periodic:
            raise UnsuitableDataError(
                "additive has cycles of its own: give it the events unfolded."
            )
        if not own_trend and trend not in set(ZOO) - {"additive", *LOOKING_BACK}:
            raise ValueError(f"trend must be 'field', None or another model's name, not {trend!r}.")
        formula = terms_of(covariates, events._covariates.names if events._covariates else [])
        if events.ndim == 2:
            has_cycles = cycles is not None and np.array(cycles, object).size
            if not own_trend or noise or overdispersed or has_cycles:
                raise ValueError(
                    "In the plane, trend is 'field' or None, and there are no cycles, noise or "
                    "overdispersion."
                )
            return cls(events, formula, trend, [], bins=_bins(record, trend, trend_options))
        if trend_options and own_trend:
            raise ValueError("trend_options are for a trend that names a model. Use priors= here.")
        if noise not in (None, True, False):
            raise ValueError(f"noise must be True, False or None, not {noise!r}.")
        could_show = noise is not False and can_show_noise(record)
        if overdispersed is None:
            overdispersed = noise is not False and can_show_overdispersion(record)
        if noise is None:
            noise = could_show and own_trend
        periods, term = cycling.periods_of(events, cycles), Noise.of(record) if noise else None
        return cls(events, formula, trend, periods, cycles is None, term, overdispersed)

    def expecting(self, shocks: bool | None, changing_cycles: bool | None, embedded: bool) -> Self:
        """With these two options. An `embedded` model does not see the data alone."""
        for name, value in (("shocks", shocks), ("changing_cycles", changing_cycles)):
            if value not in (None, True, False):
                raise ValueError(f"{name} must be True, False or None, not {value!r}.")
        can_search = self.noise is not None and self.has_own_trend and not embedded
        if shocks and not can_search:
            raise ValueError(
                "shocks=True needs noise=True and trend='field' or None, in time and not within "
                "another model: a shock is what that noise cannot explain."
            )
        if changing_cycles and not self.periods:
            raise ValueError("changing_cycles=True needs cycles, and this model has none.")
        searches = can_search and len(self.events.record.cells) <= MOST_SEARCHED
        if changing_cycles is None and not searches:
            changing_cycles = False
        shocks = searches if shocks is None else shocks
        return replace(self, shocks=shocks, changing_cycles=changing_cycles)

    @property
    def has_own_trend(self) -> bool:
        return self.trend in OWN_TRENDS

    @property
    def uses_covariates(self) -> bool:
        return bool(self.formula) or any(period.by for period in self.periods)

    @cached_property
    def mesh(self) -> Mesh:
        if self.events.ndim == 2:
            return Pixels.of(self.events, list(self.bins), bool(self.formula))
        knots = self.noise.knots if self.noise else np.zeros(0)
        return Steps.of(self.events, self.step_width, knots, self.has_own_trend)

    @property
    def step_width(self) -> float:
        if self.events.record.is_counts:
            return 0.0
        parts = [part for term in self.formula for part in term]
        parts += [period.by for period in self.periods if period.by]
        return cycling.step_width(self.events, self.periods, any(map(uses_calendar, parts)))

    def trend_terms(self) -> list[Term]:
        record = self.events.record
        if not self.has_own_trend:
            return []
        if self.trend is None:
            return [Intercept("trend")]
        if self.bins:
            return [Intercept("trend"), Field("trend", list(self.bins), record.lengths.tolist())]
        most = BESIDE_NOISE if self.noise else MOST_LEVEL_STEPS
        steps = int(np.clip(min(len(record.cells), record.n_events) // 6, 4, most))
        length = record.length
        if not self.noise:
            return [
                Intercept("trend"),
                Drift("trend", length),
                Level("trend", length, steps),
            ]
        # Lingering noise explains slow changes too, and forecasts gain if the trend yields to it.
        level = Level("trend", length, steps, usual_amplitude=0.15)
        return [Intercept("trend"), ShrunkDrift("trend", length), level]

    def cycle_terms(self, sites: Sites) -> list[Term]:
        periods = list(self.periods)
        if not periods:
            return []
        daily_by_default = self.unasked and periods[0].name == "day"
        if daily_by_default and (by := cycling.kinds_of_day(self.formula, sites)):
            periods.insert(1, replace(periods[0], by=by))
        width = max(self.step_width, finest_time(self.events))
        cycles = cycling.cycle_terms(periods, width, sites)
        return [*cycles, *(self._changes(cycles) if self.changing_cycles else ())]

    def _changes(self, terms: Sequence[Term]) -> list[CycleChange]:
        shared = [term for term in terms if isinstance(term, Cycle) and term.by is None]
        return [
            CycleChange.of(term, self.events.record.length) for term in shared if term.harmonics
        ]

    def doubtful_changes(self, terms: Sequence[Term]) -> list[CycleChange]:
        """Those of the cycles among `terms`, where it is left to the data."""
        axis, length = self.events.axis, self.events.record.length
        if self.changing_cycles is not None:
            return []
        if axis.dated:
            is_long = length >= 0.99 * CHANGE_SHOWS_IN * axis.span("year", "year")
            return [own for own in self._changes(terms) if is_long and length >= 3 * own.period]
        return [own for own in self._changes(terms) if length >= LEAST_PERIODS * own.period]

    def terms(self, sites: Sites, priors: Collection[str]) -> list[Term]:
        """Those of the `priors` that are no hyperparameter's are taken for coefficients'."""
        trend, cycles = self.trend_terms(), self.cycle_terms(sites)
        noise = [self.noise] if self.noise else []
        taken = {f"{t.stem}_{role}" for t in (*trend, *cycles, *noise) for role in t.hyperpriors}
        covariates = regression_terms(self.formula, sites, set(priors) - taken)
        if not (trend or cycles or covariates):
            raise ValueError(
                f"These events have no cycles or covariates to add to {self.trend}: use that model."
            )
        return [*trend, *covariates, *cycles, *noise]

    @property
    def settings(self) -> dict[str, Any]:
        if self.events.ndim == 2:
            return {"trend": self.trend, "bins": list(self.bins)}
        return {
            "trend": self.trend,
            "cycles": list(dict.fromkeys(period.name for period in self.periods)),
            "noise": self.noise is not None,
            "overdispersed": bool(self.overdispersed),
        }


def _bins(record: Record, trend: str | None, options: Mapping[str, Any]) -> tuple[int, ...]:
    if set(options) - {"bins"} or (options and trend is None):
        raise ValueError("In the plane, trend_options has only bins, the size of the field's grid.")
    if trend is None:
        return ()
    sizes = per_axis("bins", options.get("bins"), list(default_grid(record)))
    return tuple(checks.positive_integer(name, size, MAX_BINS) for name, size in sizes.items())
