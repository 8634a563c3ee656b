"""Check and complete an additive model's options, and choose its terms and its sites."""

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
from pymc_intensity.models.log_linear.heaps import are_heaped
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

# The trends that the additive model provides itself. Any other is the name of another model.
BUILT_IN_TRENDS = ("field", None)
# The most steps of the trend's random walk. This and the values below are judgements.
MOST_LEVEL_STEPS = 48
# The same in a model with noise. A finer walk would compete with the noise, and the posterior
# could have a mode for each.
MOST_LEVEL_STEPS_WITH_NOISE = 12
# The most pixels along one axis of the field in the plane.
MAX_BINS = 512
# With more intervals than this, further terms are sought only if the user asks for them.
MOST_INTERVALS_SEARCHED = 100_000
# A change of a cycle is sought in dated records of at least so many years,
LEAST_YEARS_FOR_CHANGE = 2
# and in other records of at least so many periods.
LEAST_PERIODS_FOR_CHANGE = 8
# The calendar's effects are sought in records of at least so many years.
LEAST_YEARS_FOR_CALENDAR = 1.5


@dataclass(frozen=True, eq=False)
class Structure:
    """The parts that an additive model has for some events.

    `bins` is the grid of the field in the plane, and `heaped` says that many points share a place.
    `default_periods` says that the user named no cycles. `changing_cycles` is None if the data are
    to decide, and `calendar` says whether the effects of kinds of day are sought.
    """

    events: Events
    formula: Terms
    trend: str | None
    periods: list[Period]
    default_periods: bool = False
    noise: Noise | None = None
    overdispersed: bool = False
    bins: tuple[int, ...] = ()
    shocks: bool = False
    changing_cycles: bool | None = False
    heaped: bool = False
    calendar: bool = False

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
        """Return the structure for these options of `additive`, with defaults for None."""
        record, is_built_in = events.record, trend in BUILT_IN_TRENDS
        if record.periodic:
            raise UnsuitableDataError(
                "additive has cycles of its own: give it the events unfolded."
            )
        if not is_built_in and trend not in set(ZOO) - {"additive", *LOOKING_BACK}:
            raise ValueError(f"trend must be 'field', None or another model's name, not {trend!r}.")
        formula = terms_of(covariates, events._covariates.names if events._covariates else [])
        if events.ndim == 2:
            has_cycles = cycles is not None and np.array(cycles, object).size
            if not is_built_in or noise or overdispersed or has_cycles:
                raise ValueError(
                    "In the plane, trend is 'field' or None, and there are no cycles, noise or "
                    "overdispersion."
                )
            heaped = trend is not None and are_heaped(record)
            bins = _bins(record, trend, trend_options, is_coarse=heaped)  # as heaps are no detail
            return cls(events, formula, trend, [], bins=bins, heaped=heaped)
        if trend_options and is_built_in:
            raise ValueError("trend_options are for a trend that names a model. Use priors= here.")
        _check_switches(noise=noise)
        could_show = noise is not False and can_show_noise(record)
        if overdispersed is None:
            overdispersed = noise is not False and can_show_overdispersion(record)
        if noise is None:
            noise = could_show and is_built_in
        periods, term = cycling.periods_of(events, cycles), Noise.of(record) if noise else None
        return cls(events, formula, trend, periods, cycles is None, term, overdispersed)

    def expecting(self, shocks: bool | None, changing_cycles: bool | None, embedded: bool) -> Self:
        """Return the structure with the options `shocks` and `changing_cycles` settled.

        A model that is `embedded` in another does not see the data alone, so it cannot search them.
        """
        _check_switches(shocks=shocks, changing_cycles=changing_cycles)
        can_search = self.noise is not None and self.has_built_in_trend and not embedded
        if shocks and not can_search:
            raise ValueError(
                "shocks=True needs noise=True and trend='field' or None, in time and not within "
                "another model: a shock is what that noise cannot explain."
            )
        if changing_cycles and not self.periods:
            raise ValueError("changing_cycles=True needs cycles, and this model has none.")
        searches = can_search and len(self.events.record.cells) <= MOST_INTERVALS_SEARCHED
        if changing_cycles is None and not searches:
            changing_cycles = False
        shocks = searches if shocks is None else shocks
        return replace(self, shocks=shocks, changing_cycles=changing_cycles)

    def with_calendar(self, calendar: bool | None, embedded: bool) -> Self:
        """Return the structure with the option `calendar` settled."""
        _check_switches(calendar=calendar)
        axis, record = self.events.axis, self.events.record
        has_suitable_counts = (
            axis.dated
            and record.is_counts
            and record.length >= 0.99 * LEAST_YEARS_FOR_CALENDAR * axis.span("year", "year")
            # Within a day, a holiday changes the cycle's shape, and no one ratio describes it.
            and finest_time(self.events) > 0.9 * axis.span("day", "day")
        )
        has_suitable_noise = self.noise is not None and self.noise.by_interval
        can_search = (
            has_suitable_counts and has_suitable_noise and self.has_built_in_trend and not embedded
        )
        if calendar and not can_search:
            raise ValueError(
                "calendar=True needs dated counts, by the day or longer, that span 18 months and "
                "average at least one; with noise and trend='field' or None, and not within "
                "another model. Otherwise name the days, as in covariates=\"holidays('US')\"."
            )
        if calendar is None:
            is_short = len(record.cells) <= MOST_INTERVALS_SEARCHED
            calendar = can_search and is_short and self.default_periods
        return replace(self, calendar=calendar)

    @property
    def has_built_in_trend(self) -> bool:
        """Whether the trend is made of this model's terms, and not by another model."""
        return self.trend in BUILT_IN_TRENDS

    @property
    def uses_covariates(self) -> bool:
        return bool(self.formula) or any(period.by for period in self.periods)

    @cached_property
    def mesh(self) -> Mesh:
        if self.events.ndim == 2:
            return Pixels.of(self.events, list(self.bins), bool(self.formula))
        knots = self.noise.knots if self.noise else np.zeros(0)
        return Steps.of(self.events, self.step_width, knots, self.has_built_in_trend)

    @property
    def step_width(self) -> float:
        """The width of the steps on which event times are modelled, or 0 if none is needed."""
        if self.events.record.is_counts:
            return 0.0
        parts = [part for term in self.formula for part in term]
        parts += [period.by for period in self.periods if period.by]
        return cycling.step_width(self.events, self.periods, any(map(uses_calendar, parts)))

    def trend_terms(self) -> list[Term]:
        record = self.events.record
        if not self.has_built_in_trend:
            return []
        if self.trend is None:
            return [Intercept("trend")]
        if self.bins:
            return [
                Intercept("trend"),
                Field("trend", list(self.bins), record.lengths.tolist(), self.heaped),
            ]
        most_steps = MOST_LEVEL_STEPS_WITH_NOISE if self.noise else MOST_LEVEL_STEPS
        steps = int(np.clip(min(len(record.cells), record.n_events) // 6, 4, most_steps))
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
        daily_by_default = self.default_periods and periods[0].name == "day"
        if daily_by_default and (by := cycling.kinds_of_day(self.formula, sites)):
            periods.insert(1, replace(periods[0], by=by))
        width = max(self.step_width, finest_time(self.events))
        cycles = cycling.cycle_terms(periods, width, sites)
        return [*cycles, *(self._changes(cycles) if self.changing_cycles else ())]

    def _changes(self, terms: Sequence[Term]) -> list[CycleChange]:
        """Return a term for the change of each cycle that does not depend on a category."""
        shared = [term for term in terms if isinstance(term, Cycle) and term.by is None]
        return [
            CycleChange.of(term, self.events.record.length) for term in shared if term.harmonics
        ]

    def candidate_cycle_changes(self, terms: Sequence[Term]) -> list[CycleChange]:
        """Return the changes of the cycles among `terms` that the data should be tested for.

        There are none if the user has set `changing_cycles`, or if the record is too short.
        """
        axis, length = self.events.axis, self.events.record.length
        if self.changing_cycles is not None:
            return []
        if axis.dated:
            is_long = length >= 0.99 * LEAST_YEARS_FOR_CHANGE * axis.span("year", "year")
            return [
                change for change in self._changes(terms) if is_long and length >= 3 * change.period
            ]
        return [
            change
            for change in self._changes(terms)
            if length >= LEAST_PERIODS_FOR_CHANGE * change.period
        ]

    def terms(self, sites: Sites, priors: Collection[str]) -> list[Term]:
        """Return all the terms of the log-rate.

        Any name in `priors` that belongs to no hyperparameter is taken to be a coefficient's.
        """
        trend, cycles = self.trend_terms(), self.cycle_terms(sites)
        noise = [self.noise] if self.noise else []
        hyper_names = {
            f"{t.stem}_{role}" for t in (*trend, *cycles, *noise) for role in t.hyperpriors
        }
        covariates = regression_terms(self.formula, sites, set(priors) - hyper_names)
        if not (trend or cycles or covariates):
            advice = "use that model" if self.events._places is None else "leave out trend="
            raise ValueError(
                f"These events have no cycles or covariates to add to {self.trend}: {advice}."
            )
        return [*trend, *covariates, *cycles, *noise]

    @property
    def settings(self) -> dict[str, Any]:
        """The choices that a result reports."""
        if self.events.ndim == 2:
            return {"trend": self.trend, "bins": list(self.bins)}
        return {
            "trend": self.trend,
            "cycles": list(dict.fromkeys(period.name for period in self.periods)),
            "noise": self.noise is not None,
            "overdispersed": bool(self.overdispersed),
        }


def _check_switches(**options: object) -> None:
    """Raise unless each of these options is True, False or None."""
    for name, value in options.items():
        if value not in (None, True, False):
            raise ValueError(f"{name} must be True, False or None, not {value!r}.")


def _bins(
    record: Record, trend: str | None, options: Mapping[str, Any], is_coarse: bool
) -> tuple[int, ...]:
    """Return the size of the field's grid in the plane, or () if there is no field."""
    if set(options) - {"bins"} or (options and trend is None):
        raise ValueError("In the plane, trend_options has only bins, the size of the field's grid.")
    if trend is None:
        return ()
    sizes = per_axis("bins", options.get("bins"), list(default_grid(record, is_coarse)))
    return tuple(checks.positive_integer(name, size, MAX_BINS) for name, size in sizes.items())
