"""Define the terms of the trend in time: an intercept, a drift and a random walk."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pymc as pm

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Prior
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Outlook
from pymc_intensity.models.log_linear.expressions import Sites
from pymc_intensity.models.log_linear.term import Effect, Entries
from pymc_intensity.models.priors import usual_prior

# Beyond the window, the drift's slope fades over so many windows. It is a judgement.
DRIFT_FADING_WINDOWS = 1.0
# In a forecast, an aftermath's walk dies down over this share of its age. It is a judgement.
AFTERMATH_FADING_SHARE = 0.25


def walk_table(steps: int) -> Array:
    """Return the matrix by (knot, step) that turns a random walk's steps into centred values."""
    cumulative = np.tri(steps + 1, steps, -1)
    return cumulative - cumulative.mean(axis=0)


@dataclass(frozen=True, eq=False)
class Intercept(Effect):
    """A constant that is added to the log-rate."""

    kind, spread = "intercept", 3.0

    def entries(self, sites: Sites) -> Entries:
        return Entries.one(0, np.ones(len(sites)))


@dataclass(frozen=True, eq=False)
class Drift(Effect):
    """A straight line through the window, which levels off beyond it."""

    kind = "drift"
    length: float

    def entries(self, sites: Sites) -> Entries:
        at = sites.elapsed / self.length
        at = np.minimum(at, 1) - DRIFT_FADING_WINDOWS * np.expm1(
            -np.maximum(at - 1, 0) / DRIFT_FADING_WINDOWS
        )
        return Entries.one(0, at - 0.5)


@dataclass(frozen=True, eq=False)
class ShrunkDrift(Drift):
    """A drift with a heavy-tailed prior, which shrinks an unclear slope and keeps a clear one."""

    kind, slow = "shrunk_drift", True

    @property
    def stem(self) -> str:
        return "drift"

    @property
    def hyperpriors(self) -> dict[str, Prior]:
        return {"amplitude": usual_prior(pm.HalfStudentT, 2, 0.15)}


@dataclass(frozen=True, eq=False)
class Level(Effect):
    """A random walk that is straight between even knots. The weights are its steps."""

    kind, slow, carried_on_by = "level", True, ("amplitude",)
    length: float
    steps: int
    usual_amplitude: float = field(default=0.5, kw_only=True)

    @property
    def hyperpriors(self) -> dict[str, Prior]:
        return {"amplitude": usual_prior(pm.HalfStudentT, 3, self.usual_amplitude)}

    @cached_property
    def table(self) -> Array:
        return walk_table(self.steps)

    def entries(self, sites: Sites) -> Entries:
        return Entries.interpolating(sites.elapsed / self.length, self.steps + 1)

    def future(
        self, weights: Array, hyper: Draws, sites: Sites, outlook: Outlook, rng: np.random.Generator
    ) -> Array:
        return self.values(weights, self.entries(sites)) + self.future_walk(
            hyper["amplitude"], sites, rng
        )

    def future_walk(self, amplitudes: Array, sites: Sites, rng: np.random.Generator) -> Array:
        """Draw the Brownian motion by which the walk goes on after the window, by (draw, site)."""
        times = self._walk_time(np.maximum(sites.elapsed - self.length, 0))
        steps = rng.normal(size=(len(amplitudes), len(sites)))
        steps *= np.sqrt(np.diff(times, prepend=0) / self.length)
        return amplitudes[:, None] * steps.cumsum(axis=1)

    def _walk_time(self, ahead: Array) -> Array:
        """Return the Brownian motion's clock at these times `ahead` of the window's end."""
        return ahead


@dataclass(frozen=True, eq=False)
class Aftermath(Level):
    """A finer walk from `start` on, since a level that has once jumped is often restless after.

    Its amplitude is what it would wander over the whole window. In the future it calms down.
    """

    kind = "aftermath"
    start: float

    @property
    def stem(self) -> str:
        return "aftermath"

    @cached_property
    def table(self) -> Array:
        return np.tri(self.steps + 1, self.steps, -1) * (1 - self.start / self.length) ** 0.5

    def entries(self, sites: Sites) -> Entries:
        shares = (sites.elapsed - self.start) / (self.length - self.start)
        return Entries.interpolating(shares, self.steps + 1)

    def _walk_time(self, ahead: Array) -> Array:
        calming = AFTERMATH_FADING_SHARE * (self.length - self.start)
        return -calming * np.expm1(-ahead / calming)
