"""Define the terms for days of the calendar: the holidays, and the days of the month."""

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

DAYS_IN_LONGEST_MONTH = 31


@dataclass(frozen=True, eq=False)
class DayOfMonth(Effect):
    """An effect for each day of the month. They are exchangeable, and have a mean of zero."""

    kind, function = "day_of_month", "day_of_month"

    @classmethod
    def from_formula(cls, call: Expression, sites: Sites) -> Self:
        if len(call) != 1:
            raise ValueError(f"day_of_month() takes no argument, unlike {text_of(call)}.")
        if not sites.axis.dated or not sites.are_days_or_shorter:
            raise ValueError("day_of_month() needs dates, in intervals of at most a day.")
        return cls("day_of_month")

    @property
    def hyperpriors(self) -> dict[str, Prior]:
        return {"amplitude": usual_prior(pm.HalfStudentT, 3, 0.3)}

    @cached_property
    def table(self) -> Array:
        return (
            np.eye(DAYS_IN_LONGEST_MONTH) - 1 / DAYS_IN_LONGEST_MONTH
        ) * DAYS_IN_LONGEST_MONTH**0.5

    def entries(self, sites: Sites) -> Entries:
        days = (sites.wall + pd.Timedelta(milliseconds=1)).day
        return Entries.one(np.asarray(days) - 1, np.ones(len(sites)))

    def profile(self, weights: Mapping[Term, Array]) -> Profile:
        ratios = np.exp(self.rows(weights[self]))[:, None]
        return Profile("day of the month", np.arange(1, DAYS_IN_LONGEST_MONTH + 1), ratios, [])


@dataclass(frozen=True, eq=False)
class Holidays(Effect):
    """How each named holiday departs from the holidays' common effect, the coefficient of `call`.

    The departures average to zero when weighted by `shares`, each holiday's share of all the
    observed holidays. So the coefficient stays the mean effect. A holiday with another name has the
    common effect.
    """

    kind = "holidays"
    call: Expression
    holidays: list[str]
    shares: list[float]

    @classmethod
    def beside(cls, call: Expression, sites: Sites) -> list["Holidays"]:
        """Return the terms that refine the column holidays(...), if it covers several."""
        names = holidays.names_on(_place(call), sites.days)
        known = [name for name in dict.fromkeys(names) if name]
        observed_by_day = sites.day_shares().T @ np.asarray(sites.observed, float)
        totals = {name: observed_by_day[names == name].sum() for name in known}
        observed_names = [name for name in known if totals[name] > 0]
        if len(observed_names) < 2:
            return []
        shares = [float(totals[name] / sum(totals.values())) for name in observed_names]
        # Longer intervals could not tell a holiday from its eve.
        kinds = (Holidays, AroundHolidays) if sites.are_days_or_shorter else (Holidays,)
        return [kind(text_of(call), call, observed_names, shares) for kind in kinds]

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
        """Return each day's row of the table, or −1 if it has none."""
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
        """Return each holiday's whole effect, with those of its eve and of the day after."""
        logs = self.rows(weights[self])
        eves = days_after = np.zeros_like(logs)
        for term, term_weights in weights.items():
            if isinstance(term, Linear) and self.name in term.labels:
                logs = logs + term.rows(term_weights)[:, term.labels.index(self.name), None]
            elif isinstance(term, Coefficient) and term.label == self.name:
                logs = logs + term_weights[:, None]
            elif isinstance(term, AroundHolidays) and term.name == self.name:
                eves, days_after = np.split(term.rows(term_weights), 2, axis=1)
        ratios = np.exp(np.stack([eves, logs, days_after], axis=1))
        return Profile("holiday", np.array(self.holidays), ratios, ["eve", "holiday", "day after"])


@dataclass(frozen=True, eq=False)
class AroundHolidays(Holidays):
    """The effects of each holiday's eve and of the day after it, each around a common effect."""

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
        """Return each day's row of the table, or −1 if it is neither an eve nor a day after.

        A day that is a holiday itself is neither, and a substitute for a holiday has no eve.
        """
        names = (holidays.names_on(_place(self.call), days + k * clock.DAY, False) for k in (1, -1))
        following, previous = map(pd.Index(self.holidays).get_indexer, names)
        after = np.where(previous >= 0, previous + len(self.holidays), -1)
        is_holiday = holidays.names_on(_place(self.call), days) != ""
        return np.where(is_holiday, -1, np.where(following >= 0, following, after))

    def profile(self, weights: Mapping[Term, Array]) -> None:
        return None


def _place(call: Expression) -> tuple[str, ...]:
    """Return the arguments of holidays(...), which name the place whose holidays they are."""
    return tuple(value for _, value in call[1:])
