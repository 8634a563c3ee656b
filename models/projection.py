"""Represent a curve's future as a step function, and give one to curves that have none."""

from dataclasses import dataclass

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.storage.exposure import locate, overlaps
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Outlook

# A curve without a future keeps its mean over this last share of the window. It is a judgement.
LAST_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class ProjectedSteps(Curve):
    """A forecast rate that is the variable `projection[k]` on [edges[k], edges[k + 1])."""

    kind = "projection"
    edges: Array
    tolerance: float
    dispersed: bool

    @classmethod
    def of(
        cls, edges: Array, tolerance: float, rates: Array, overdispersion: Array | None
    ) -> tuple[Curve, Draws]:
        """Return the curve and its draws, for `rates` by (draw, step)."""
        draws = {"projection": rates}
        if overdispersion is not None:
            draws["overdispersion"] = overdispersion
        return cls(edges, float(tolerance), overdispersion is not None), draws

    @property
    def variables(self) -> tuple[str, ...]:
        return ("projection", "overdispersion") if self.dispersed else ("projection",)

    @property
    def jumps(self) -> Array:
        return self.edges

    @property
    def overdispersed(self) -> bool:
        return self.dispersed

    def overdispersion(self, draws: Draws) -> Array | None:
        return draws["overdispersion"] if self.dispersed else None

    def log_intensity(self, draws: Draws, points: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(draws["projection"][:, locate(self.edges, points[:, 0], self.tolerance)])

    def integrals(self, draws: Draws, edges: tuple[Array, ...]) -> Array:
        return draws["projection"] @ overlaps(self.edges, edges[0])


def future_of(
    curve: Curve, draws: Draws, outlook: Outlook, rng: np.random.Generator
) -> tuple[Curve, Draws]:
    """Return the curve's future and its draws.

    A curve that has no future of its own keeps its mean over the last part of the window.
    """
    if curve.has_future:
        return curve.projected(draws, outlook, rng)
    last = curve.integrals(draws, (outlook.start * np.array([1 - LAST_SHARE, 1]),))
    edges, rates = np.array([outlook.start, outlook.end]), last / (LAST_SHARE * outlook.start)
    return ProjectedSteps.of(edges, 0.0, rates, curve.overdispersion(draws))
