"""A panel's shared noise as a further series sees it: known, up to the panel's end."""

from dataclasses import dataclass

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.storage.exposure import locate, midpoints
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Outlook
from pymc_intensity.models.log_linear.expressions import Sites
from pymc_intensity.models.log_linear.term import Entries, Term
from pymc_intensity.models.log_linear.terms.noise import onward


@dataclass(frozen=True, eq=False)
class SharedPath(Term):
    """It has the `path`'s values between the `knots`, and fades beyond them. Its weight is 1."""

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
        """From the panel's end, or the series's own if that is later, it gains fresh noise."""
        start = max(self.knots[-1], outlook.start + sites.lead)
        last = start - (self.knots[-1] - self.knots[-2]) / 2
        gaps = np.diff(np.where(sites.elapsed > start, sites.elapsed, last), prepend=last)
        fresh = onward(rng, 0 * weights, self.scale * weights, self.time * weights, gaps)
        return self.values(weights, self.entries(sites)) + fresh
