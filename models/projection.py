"""Represent a curve's future as a step function, and give one to curves that have none."""

from dataclasses import dataclass

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events import checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.storage.exposure import locate, overlaps
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Outlook

# A curve without a future keeps its mean over this last share of the window. It is a judgement.
LAST_SHARE = 0.05
# A mean is unsteady if the largest 1% of the draws make up more than this share of it. A judgement.
MOST_SHARE_OF_A_PERCENT = 0.2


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


def integrals_onward(
    curve: Curve, draws: Draws, axis: Axis, length: float, edges: Array, rng: np.random.Generator
) -> Array:
    """Return ∫ λ between `edges` by draw, where they may reach beyond the curve's `length`.

    `axis` ends with the last edge. A curve that has no future raises a `NotImplementedError`.
    """
    if edges[-1] <= length + 4 * axis.tolerance[0]:
        return curve.integrals(draws, (edges,))
    within, beyond = np.minimum(edges, length), np.maximum(edges, length)
    ahead, future_draws = curve.projected(draws, Outlook(axis, length, np.unique(beyond)), rng)
    masses = np.zeros((len(next(iter(draws.values()))), len(edges) - 1))
    for part, its_draws, cuts in ((curve, draws, within), (ahead, future_draws, beyond)):
        if (has_width := np.diff(cuts) > 0).any():
            masses[:, has_width] += part.integrals(its_draws, (np.unique(cuts),))
    totals = np.sort(masses.sum(axis=1))
    if totals[len(totals) - len(totals) // 100 :].sum() > MOST_SHARE_OF_A_PERCENT * totals.sum():
        checks.warn(
            "Beyond the study's end, a few draws of the baseline grow so large that they decide "
            "any mean. Read medians and quantiles there."
        )
    return masses
