"""Define a cycle's terms: a Fourier series that may differ by category or change over time."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
from scipy.linalg import helmert

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Prior
from pymc_intensity.events.time import calendar, clock
from pymc_intensity.models.curve_values import Profile
from pymc_intensity.models.log_linear.expressions import Expression, Sites, codes_of, text_of
from pymc_intensity.models.log_linear.term import Effect, Entries, Term, stem_of
from pymc_intensity.models.log_linear.terms.trend import walk_table
from pymc_intensity.models.priors import usual_prior

# Only so many of a cycle's slowest harmonics can change. This and the values below are judgements.
CHANGING_HARMONICS = 3
# The most steps of the random walk by which they change.
MOST_CHANGE_STEPS = 4
# A cycle with more slots than this, the hours of a week, has its change on coarser slots,
MOST_CHANGING_SLOTS = 168
# of which there are so many.
COARSE_SLOTS = 61


@dataclass(frozen=True, eq=False)
class Cycle(Effect):
    """A sum of waves of these `harmonics`, which is constant on each of the period's `slots`.

    With dates, the period follows the wall clock from `origin`, and one of `months` the calendar.
    From an `origin` that has a UTC offset, it follows elapsed time.
    With `by`, the term is how the cycle in each of its `levels` departs from their mean.
    """

    kind = "cycle"
    period: float
    months: int
    origin: str | None
    slots: int
    harmonics: list[int]
    by: Expression | None
    levels: list[str]

    @property
    def stem(self) -> str:
        return stem_of(f"{self.name} by {text_of(self.by)}" if self.by else self.name)

    @property
    def hyperpriors(self) -> dict[str, Prior]:
        """The default priors, which shrink away a cycle that the data do not show."""
        return {
            "amplitude": usual_prior(pm.HalfStudentT, 3, 0.3),
            "smoothness": usual_prior(pm.LogNormal, np.log(1.0), 0.4),
        }

    @cached_property
    def _waves(self) -> tuple[Array, Array]:
        """The standardised waves by (slot, wave), and each one's harmonic."""
        harmonics = np.repeat(self.harmonics, 2)
        angles = 2 * np.pi * (np.arange(self.slots)[:, None] + 0.5) / self.slots * harmonics
        waves = np.cos(angles - np.pi / 2 * (np.arange(len(harmonics)) % 2))
        kept = waves.std(axis=0) > 1e-6  # of the fastest wave that the slots hold, one half is zero
        return waves[:, kept] / waves[:, kept].std(axis=0), harmonics[kept]

    @cached_property
    def _contrasts(self) -> Array:
        """The contrasts between the category's levels, by (level, contrast)."""
        return (
            np.ones((1, 1))
            if self.by is None
            else helmert(len(self.levels)).T * len(self.levels) ** 0.5
        )

    @cached_property
    def table(self) -> Array:
        return np.kron(self._contrasts, self._waves[0])

    @property
    def ranks(self) -> Array:
        return np.tile(self._waves[1], self._contrasts.shape[1]).astype(float)

    def phases(self, sites: Sites) -> Array:
        """Return each site's time since the origin, in periods."""
        if self.origin is None:
            return sites.elapsed / self.period
        origin, tick = pd.Timestamp(self.origin), sites.axis.tick
        if origin.tz is not None:
            return (sites.points[:, 0] - sites.axis.numbers("origin", origin)) / self.period
        if self.months:
            return calendar.laid_out(sites.wall, origin, self.months, tick) / self.period
        return np.asarray((sites.wall - origin) / clock.DAY) * (clock.DAY / tick) / self.period

    def entries(self, sites: Sites) -> Entries:
        slots = np.floor(self.phases(sites) * self.slots + 1e-6).astype(int) % self.slots
        groups = 0 if self.by is None else codes_of(self.by, self.levels, sites)
        return Entries.one(groups * self.slots + slots, np.ones(len(sites)))

    def profile(self, weights: Mapping[Term, Array]) -> Profile | None:
        """Return the cycle's shape, with each category's departure added.

        The term without a category reports for all, and the others return None.
        """
        if self.by is not None:
            return None
        shared, groups, parts = self.rows(weights[self])[:, None], [], []
        for term, term_weights in weights.items():
            if isinstance(term, Cycle) and term.name == self.name and term.by is not None:
                groups += [f"{text_of(term.by)} = {level}" for level in term.levels]
                parts.append(
                    shared + term.rows(term_weights).reshape(len(term_weights), -1, self.slots)
                )
        phases = (np.arange(self.slots) + 0.5) / self.slots * self.period
        values = np.exp(np.concatenate(parts or [shared], axis=1))
        return Profile(f"{self.name}_phase", phases, values, groups, self.period, self.months)


@dataclass(frozen=True, eq=False)
class CycleChange(Cycle):
    """The change of a cycle's slowest waves over time, as a random walk around their mean.

    The walk has `steps` steps, and is linear between even knots over the window's `length`. After
    the window its last shape holds.
    """

    kind = "cycle_change"
    length: float
    steps: int

    @classmethod
    def of(cls, cycle: Cycle, length: float) -> Self:
        slots = cycle.slots if cycle.slots <= MOST_CHANGING_SLOTS else COARSE_SLOTS
        steps = int(np.clip(length / cycle.period // 2, 1, MOST_CHANGE_STEPS))
        clock, harmonics = (cycle.period, cycle.months, cycle.origin), cycle.harmonics
        return cls(
            cycle.name, *clock, slots, harmonics[:CHANGING_HARMONICS], None, [], length, steps
        )

    @property
    def stem(self) -> str:
        return stem_of(f"{self.name} change")

    @property
    def hyperpriors(self) -> dict[str, Prior]:
        return {"amplitude": usual_prior(pm.HalfStudentT, 3, 0.1), "smoothness": 1.0}

    @cached_property
    def _contrasts(self) -> Array:
        return walk_table(self.steps)

    def entries(self, sites: Sites) -> Entries:
        slots = super().entries(sites).index
        knots = Entries.interpolating(sites.elapsed / self.length, self.steps + 1)
        return Entries(knots.index * self.slots + slots, knots.loading)

    def profile(self, weights: Mapping[Term, Array]) -> None:
        return None
