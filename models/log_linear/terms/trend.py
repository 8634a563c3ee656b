"""The trend in time: an intercept, a drift and a wandering level."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Prior
from pymc_intensity.models.curve_roles import Draws, Outlook
from pymc_intensity.models.log_linear.expressions import Sites
from pymc_intensity.models.log_linear.term import Effect, Entries
from pymc_intensity.models.priors import usual_prior

DAMPING = 1.0  # windows over which the drift fades


def walk_table(steps: int) -> Array:
    """By (knot, step), what turns a random walk's steps into its values around their mean."""
    risen = np.tri(steps + 1, steps, -1)
    return risen - risen.mean(axis=0)


@dataclass(frozen=True, eq=False)
class Intercept(Effect):
    kind, spread = "intercept", 3.0

    def entries(self, sites: Sites) -> Entries:
        return Entries.one(0, np.ones(len(sites)))


@dataclass(frozen=True, eq=False)
class Drift(Effect):
    """A straight line through the window, which levels off beyond it."""

    kind = "drift"
    length: float

    def entries(self, sites: Sites) -> Entries:
        at = sites.points[:, 0] / self.length
        at = np.minimum(at, 1) - DAMPING * np.expm1(-np.maximum(at - 1, 0) / DAMPING)
        return Entries.one(0, at - 0.5)


@dataclass(frozen=True, eq=False)
class Level(Effect):
    """A random walk that is straight between even knots. The weights are its steps."""

    kind, slow, carried_on_by = "level", True, ("amplitude",)
    length: float
    steps: int

    @property
    def hyperpriors(self) -> dict[str, Prior]:
        return {"amplitude": usual_prior(pm.HalfStudentT, 3, 0.5)}

    @cached_property
    def table(self) -> Array:
        return walk_table(self.steps)

    def entries(self, sites: Sites) -> Entries:
        return Entries.interpolating(sites.points[:, 0] / self.length, self.steps + 1)

    def future(
        self, weights: Array, hyper: Draws, sites: Sites, outlook: Outlook, rng: np.random.Generator
    ) -> Array:
        """It goes on as a Brownian motion."""
        shares = np.diff(sites.points[:, 0], prepend=self.length) / self.length
        steps = rng.normal(size=(len(weights), len(sites))) * np.sqrt(shares)
        return self.rows(weights)[:, -1:] + hyper["amplitude"][:, None] * steps.cumsum(axis=1)
