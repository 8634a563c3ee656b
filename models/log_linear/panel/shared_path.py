"""Give a further series the panel's shared noise as a known term.

Within the panel's window the term is the posterior mean of that noise. At a distance d beyond it,
it is the nearest value times exp(−d / time), which is the mean of an Ornstein–Uhlenbeck process.
"""

from dataclasses import dataclass

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.storage.exposure import locate, midpoints
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Outlook
from pymc_intensity.models.log_linear.expressions import Sites
from pymc_intensity.models.log_linear.term import Entries, Term
from pymc_intensity.models.log_linear.terms.noise import continue_noise


@dataclass(frozen=True, eq=False)
class SharedPath(Term):
    """A term that has the `path`'s values between the `knots`, and fades beyond them.

    Its one weight is fixed at 1. `scale` and `time` are those of the shared noise.
    """

    kind = "shared_path"
    knots: Array
    path: Array
    scale: float
    time: float

    @property
    def variable(self) -> str:
        return "shared_noise_weight"

    def entries(self, sites: Sites) -> Entries:
        times, middles = sites.elapsed, midpoints(self.knots)
        beyond = np.where(times > self.knots[-1], times - middles[-1], 0.0)
        beyond = np.where(times < self.knots[0], middles[0] - times, beyond)
        return Entries.one(0, self.path[locate(self.knots, times)] * np.exp(-beyond / self.time))

    def future(
        self, weights: Array, hyper: Draws, sites: Sites, outlook: Outlook, rng: np.random.Generator
    ) -> Array:
        """Return the fading path plus new noise, which starts once panel and series have ended."""
        start = max(self.knots[-1], outlook.start + sites.lead)
        last = start - (self.knots[-1] - self.knots[-2]) / 2
        gaps = np.diff(np.where(sites.elapsed > start, sites.elapsed, last), prepend=last)
        fresh = continue_noise(rng, 0 * weights, self.scale * weights, self.time * weights, gaps)
        return self.values(weights, self.entries(sites)) + fresh
