"""The gamma Markov chain of Gugushvili's Eq. (8) as a random variable, open or closed to a ring.

The auxiliary ζ's are integrated out; `custom_steps.binned.chain_density` derives the result.
"""

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.binned.chain_density import RING_NODES, RING_SHIFT, RING_SPACING
from pymc_intensity.custom_steps.hyperparameters import Tensor
from pymc_intensity.models.distributions import Distribution, log_gamma_draws


class OpenChain(Distribution):
    """The distribution of the heights ψ, given α_ζ, α_ψ and the first bin's shape and rate.

    The last parameter is a typical ψ, at which chains start.
    """

    name = "gamma_chain"
    signature = "(),(),(),(),(n)->(n)"

    def draw(self, rng: np.random.Generator, *parameters: Array) -> ArrayLike:
        zeta, psi, shape, rate, typical = parameters
        first = log_gamma_draws(rng, shape) - np.log(rate)
        with np.errstate(over="ignore"):
            return np.exp(
                np.cumsum(np.append(first, self.draw_steps(rng, zeta, psi, len(typical))))
            )

    def draw_steps(self, rng: np.random.Generator, zeta: Array, psi: Array, bins: int) -> Array:
        """Draw the differences between the logs of neighbouring heights."""
        ratio = log_gamma_draws(rng, psi, bins - 1) - log_gamma_draws(rng, zeta, bins - 1)
        return ratio + np.log(zeta / psi)

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        zeta, psi, shape, rate, _ = parameters
        x = pt.log(value)
        first = shape * (pt.log(rate) + x[0]) - rate * value[0] - pt.gammaln(shape)
        return first + self.log_steps(x, zeta, psi) - x.sum()

    def log_steps(self, x: Tensor, zeta: Tensor, psi: Tensor) -> Tensor:
        """Return the log-density of the differences between the log-heights `x`."""
        u = x[1:] - x[:-1] + pt.log(psi / zeta)
        log_beta = pt.gammaln(zeta) + pt.gammaln(psi) - pt.gammaln(zeta + psi)
        return pt.sum(psi * u - (zeta + psi) * pt.softplus(u) - log_beta)

    def start(self, *parameters: Tensor) -> Tensor:
        return parameters[-1]


class RingChain(OpenChain):
    """The chain with one more step, conditioned on returning to its first value. It has α_ζ =
    α_ψ.
    """

    name = "gamma_ring"

    def draw_steps(self, rng: np.random.Generator, zeta: Array, psi: Array, bins: int) -> Array:
        while True:  # accept with probability f(closing step)/f(0)
            steps = super().draw_steps(rng, zeta, psi, bins)
            half = steps.sum() / 2
            if rng.exponential() > 2 * zeta * (np.logaddexp(half, -half) - np.log(2)):
                return steps

    def log_steps(self, x: Tensor, zeta: Tensor, psi: Tensor) -> Tensor:
        closed = super().log_steps(pt.concatenate([x, x[:1]]), zeta, psi)
        return closed - _log_ring_constant(zeta, x.shape[0])


def _log_ring_constant(alpha: Tensor, bins: Tensor) -> Tensor:
    """Return the log of the density with which a chain of so many steps returns to its start.

    That density is (1/π) ∫ |Γ(α + it)/Γ(α)|^(2 bins) dt over t > 0. It is computed in real
    arithmetic, from Stirling's series.
    """
    u = RING_SPACING * np.arange(RING_NODES)
    scale = alpha / pt.sqrt(2 * bins * (alpha + 1))
    t, x = scale * np.sinh(u), alpha + RING_SHIFT
    angle, log_modulus = pt.arctan(t / x), pt.log1p((t / x) ** 2) / 2
    power, weight = np.array([[1, 3, 5, 7], [1 / 12, -1 / 360, 1 / 1260, -1 / 1680]])[..., None]
    series = weight * x**-power * (pt.exp(-power * log_modulus) * pt.cos(power * angle) - 1)
    shifted = pt.log1p((t / (alpha + np.arange(RING_SHIFT)[:, None])) ** 2).sum(axis=0)
    log_phi = 2 * ((x - 0.5) * log_modulus - t * angle + series.sum(axis=0)) - shifted
    weights = RING_SPACING * np.cosh(u) * np.where(u > 0, 1, 0.5)
    return pt.log(scale / np.pi * pt.sum(weights * pt.exp(bins * log_phi)))
