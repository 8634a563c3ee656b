"""Days of the calendar, each with an effect of its own: the holidays, and the days of the month."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Prior
from pymc_intensity.events.time import clock, holidays
from pymc_intensity.models.curve_values import Profile
from pymc_intensity.models.log_linear.expressions import Expression, Sites, text_of
from pymc_intensity.models.log_linear.term import Effect, Entries, Term
from pymc_intensity.models.log_linear.terms.linear import Coefficient, Linear
from pymc_intensity.models.priors import usual_prior

DAYS = 31


@dataclass(frozen=True, eq=False)
class DayOfMonth(Effect):
    """The days' effects are independent, and have a mean of zero."""

    kind, function = "day_of_month", "day_of_month"

    @classmethod
    def from_formula(cls, call: Expression, sites: Sites) -> Self:
        if len(call) != 1:
            raise ValueError(f"day_of_month() takes no argument, unlike {text_of(call)}.")
        if not sites.axis.dated or np.median(sites.days_wide) > 1.1:
            raise ValueError("day_of_month() needs dates, in intervals of at most a day.")
        return cls("day_of_month")

    @property
    def hyperpriors(self) -> dict[str, Prior]:
        return {"amplitude": usual_prior(pm.HalfStudentT, 3, 0.3)}

    @cached_property
    def table(self) -> Array:
        return (np.eye(DAYS) - 1 / DAYS) * DAYS**0.5

    def entries(self, sites: Sites) -> Entries:
        days = (sites.wall + pd.Timedelta(milliseconds=1)).day
        return Entries.one(np.asarray(days) - 1, np.ones(len(sites)))

    def profile(self, weights: Mapping[Term, Array]) -> Profile:
        ratios = np.exp(self.rows(weights[self]))[:, None]
        return Profile("day of the month", np.arange(1, DAYS + 1), ratios, [])


@dataclass(frozen=True, eq=False)
class Holidays(Effect):
    """How each of the named holidays departs from the coefficient of `call`, their common effect.

    That stays the mean effect over the `shares` that each had of all the holidays that were seen.
    A holiday with another name has the common effect.
    """

    kind = "holidays"
    call: Expression
    holidays: list[str]
    shares: list[float]

    @classmethod
    def beside(cls, call: Expression, sites: Sites) -> list["Holidays"]:
        """The terms that refine the column holidays(...), if the sites hold several."""
        names = holidays.names_on(_place(call), sites.days)
        known = [name for name in dict.fromkeys(names) if name]
        watched = sites.day_shares().T @ np.asarray(sites.observed, float)
        totals = {name: watched[names == name].sum() for name in known}
        seen = [name for name in known if totals[name] > 0]
        if len(seen) < 2:
            return []
        shares = [float(totals[name] / sum(totals.values())) for name in seen]
        # Longer intervals could not tell a holiday from its eve.
        kinds = (Holidays, AroundHolidays) if np.median(sites.days_wide) < 1.1 else (Holidays,)
        return [kind(text_of(call), call, seen, shares) for kind in kinds]

    @property
    def stem(self) -> str:
        return "holiday"

    @property
    def hyperpriors(self) -> dict[str, Prior]:
        return {"amplitude": usual_prior(pm.HalfStudentT, 3, 0.3)}

    @cached_property
    def table(self) -> Array:
        size = len(self.holidays)
        return (np.eye(size) - self.shares) * size**0.5

    def _codes(self, days: pd.DatetimeIndex) -> Array:
        """Each day's row of the table, or −1."""
        return pd.Index(self.holidays).get_indexer(holidays.names_on(_place(self.call), days))

    def entries(self, sites: Sites) -> Entries:
        codes = self._codes(sites.days)
        marked = np.flatnonzero(codes >= 0)
        shape = len(codes), len(self.table)
        rows = sparse.csr_array((np.ones(len(marked)), (marked, codes[marked])), shape)
        return Entries.of_matrix(sites.day_shares() @ rows)

    def owners(self, entries: Entries) -> list[str]:
        return ["covariates"] * len(entries.index)

    def profile(self, weights: Mapping[Term, Array]) -> Profile | None:
        """Each holiday's whole effect, and those of its eve and of the day after."""
        logs = self.rows(weights[self])
        eves = mornings = np.zeros_like(logs)
        for term, own in weights.items():
            if isinstance(term, Linear) and self.name in term.labels:
                logs = logs + term.rows(own)[:, term.labels.index(self.name), None]
            elif isinstance(term, Coefficient) and term.label == self.name:
                logs = logs + own[:, None]
            elif isinstance(term, AroundHolidays) and term.name == self.name:
                eves, mornings = np.split(term.rows(own), 2, axis=1)
        ratios = np.exp(np.stack([eves, logs, mornings], axis=1))
        return Profile("holiday", np.array(self.holidays), ratios, ["eve", "holiday", "day after"])


@dataclass(frozen=True, eq=False)
class AroundHolidays(Holidays):
    """Each holiday's eve and the day after it, around a common effect of either kind of day."""

    kind = "around_holidays"

    @property
    def stem(self) -> str:
        return "around_holiday"

    @property
    def hyperpriors(self) -> dict[str, Prior]:
        return {"amplitude": usual_prior(pm.HalfStudentT, 3, 0.1)}

    @cached_property
    def table(self) -> Array:
        size = len(self.holidays)
        return (
            np.kron(np.eye(2), np.column_stack([np.ones(size), np.eye(size)])) * (size + 1) ** 0.5
        )

    def _codes(self, days: pd.DatetimeIndex) -> Array:
        """A day that is a holiday itself is neither, and a substitute for one has no eve."""
        names = (holidays.names_on(_place(self.call), days + k * clock.DAY, False) for k in (1, -1))
        following, previous = map(pd.Index(self.holidays).get_indexer, names)
        after = np.where(previous >= 0, previous + len(self.holidays), -1)
        is_holiday = holidays.names_on(_place(self.call), days) != ""
        return np.where(is_holiday, -1, np.where(following >= 0, following, after))

    def profile(self, weights: Mapping[Term, Array]) -> None:
        return None


def _place(call: Expression) -> tuple[str, ...]:
    return tuple(value for _, value in call[1:])
