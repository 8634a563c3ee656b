"""Define the terms for kinds of day that the counts themselves show to matter.

They are the weekdays that make up a month, the weeks around Easter, and days that stand out in
most years. An interval takes the mean of its days' effects on the log-rate.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse
from scipy.linalg import helmert

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Prior
from pymc_intensity.events.time import recurring
from pymc_intensity.models.curve_values import Profile
from pymc_intensity.models.log_linear.expressions import Sites
from pymc_intensity.models.log_linear.scan import SPREAD
from pymc_intensity.models.log_linear.term import Effect, Entries, Term
from pymc_intensity.models.priors import usual_prior


@dataclass(frozen=True, eq=False)
class KindsOfDay(Effect):
    """An effect for each of some kinds of day, which are the rows of the table."""

    @property
    @abstractmethod
    def labels(self) -> list[str]:
        """The name of each kind."""

    @abstractmethod
    def marks(self, days: pd.DatetimeIndex) -> Array:
        """Return, by (day, kind), whether the day is of that kind."""

    @cached_property
    def table(self) -> Array:
        return np.eye(len(self.labels))

    def entries(self, sites: Sites) -> Entries:
        return Entries.of_matrix(sites.day_shares() @ sparse.csr_array(self.marks(sites.days)))

    def profile(self, weights: Mapping[Term, Array]) -> Profile:
        return Profile("day", np.array(self.labels), np.exp(self.rows(weights[self]))[:, None], [])


@dataclass(frozen=True, eq=False)
class Weekdays(KindsOfDay):
    """The weekdays' effects, which have a mean of zero. Months differ in their mix of weekdays."""

    kind = "weekdays"

    @property
    def labels(self) -> list[str]:
        return list(recurring.WEEKDAYS)

    @property
    def hyperpriors(self) -> dict[str, Prior]:
        return {"amplitude": usual_prior(pm.HalfStudentT, 3, 0.3)}

    @cached_property
    def table(self) -> Array:
        return helmert(7).T * 7**0.5

    def marks(self, days: pd.DatetimeIndex) -> Array:
        return np.asarray(days.day_of_week)[:, None] == np.arange(7)


@dataclass(frozen=True, eq=False)
class EasterWeeks(KindsOfDay):
    """The effects of the week that ends on Western Easter Sunday, and of the next one."""

    kind = "easter_weeks"

    @property
    def labels(self) -> list[str]:
        return ["week up to Easter", "week after Easter"]

    @property
    def hyperpriors(self) -> dict[str, Prior]:
        return {"amplitude": usual_prior(pm.HalfStudentT, 2, 0.1)}

    def marks(self, days: pd.DatetimeIndex) -> Array:
        return (recurring.days_since_easter(days)[:, None] + 6) // 7 == np.arange(2)


@dataclass(frozen=True, eq=False)
class RecurringDays(KindsOfDay):
    """An effect for each of these `rules`, such as 25 December or the last Monday of May."""

    kind, spread = "recurring_days", SPREAD
    rules: list[int]

    @property
    def labels(self) -> list[str]:
        return [recurring.rule_in_words(rule) for rule in self.rules]

    def marks(self, days: pd.DatetimeIndex) -> Array:
        return (recurring.rules_of(days)[:, :, None] == np.array(self.rules)).any(axis=0)


def kinds_within(sites: Sites) -> list[KindsOfDay]:
    """Return the kinds of day that counts over several days each could show.

    Only intervals that are no whole weeks differ in their weekdays. In those shorter than a month,
    the difference is left to the weekly cycle, or to the noise.
    """
    are_months = np.median(sites.days_wide) > 27 and np.any(sites.days_wide.round() % 7)
    return [*([Weekdays("weekdays")] if are_months else []), EasterWeeks("easter")]
