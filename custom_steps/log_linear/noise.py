"""This module holds the algebra of the noise u, an Ornstein–Uhlenbeck process at its knots.

Over uneven gaps Δ, that is the AR(1) process

    uₖ = ρₖ uₖ₋₁ + εₖ,    ρₖ = exp(−Δₖ / time),    εₖ ~ Normal(0, scale² (1 − ρₖ²)),

whose precision Q is tridiagonal. With the data's approximate precision W on the diagonal, Q + W = R
Rᵀ for a bidiagonal R. This Cholesky factorisation is the information form of the Kalman filter, and
takes linear time (Rue and Held, 2005).
"""

import math
from dataclasses import dataclass

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.numerics import vector


@dataclass(frozen=True, eq=False)
class NoiseFactor(Bundle):
    """The noise's prior and the factor R, all by knot. The first knot's gap is infinite."""

    gaps: Array  # from the knot before
    correlations: Array  # the correlation with the knot before
    precision: Array  # of the innovation ε
    lower: Array  # minus the subdiagonal of R, over its diagonal
    inverse_root: Array  # one over R's diagonal
    scratch: Array


@helper
def fill_prior(noise: NoiseFactor, scale: float, time: float) -> None:
    """Fill in the correlations and the innovations' precisions for this scale and time."""
    correlations, precision = noise.correlations, noise.precision
    for k in range(len(correlations)):
        x = min(noise.gaps[k] / time, 700.0)
        r = correlations[k] = vector.exp(-x)
        # For a short gap, 1 − r² loses its digits, and its Taylor series takes over.
        series = 2 * x * (1 - x * (1 - x * (2 / 3 - x / 3)))
        precision[k] = 1 / (scale * scale * (series if x < 1e-3 else 1 - r * r))


@helper
def factorise(
    noise: NoiseFactor, scale: float, time: float, weights: Array, temper: float
) -> float:
    """Factorise Q + W for W = `temper` · `weights`, and return log |Q| / 2 − log |R|."""
    correlations, precision, pivots, size = (
        noise.correlations,
        noise.precision,
        noise.scratch,
        len(weights),
    )
    fill_prior(noise, scale, time)
    filtered = precision[0] if size else 0.0  # a knot's precision, given the data before it
    for k in range(size - 1):
        filtered += temper * weights[k]
        pivots[k] = filtered + correlations[k + 1] ** 2 * precision[k + 1]
        filtered = filtered * precision[k + 1] / pivots[k]
    if size:
        pivots[size - 1] = filtered + temper * weights[size - 1]
    for k in range(size - 1):
        noise.lower[k + 1] = correlations[k + 1] * precision[k + 1] / pivots[k]
    for k in range(size):
        noise.inverse_root[k] = 1 / math.sqrt(pivots[k])
        pivots[k] = vector.log(precision[k] / pivots[k])
    return vector.total(pivots) / 2


@helper
def log_root(noise: NoiseFactor) -> float:
    """Return log |R|."""
    for k in range(len(noise.scratch)):
        noise.scratch[k] = vector.log(noise.inverse_root[k])
    return -vector.total(noise.scratch)


@helper
def fill_variances(noise: NoiseFactor, out: Array) -> None:
    """Fill `out` with the diagonal of (R Rᵀ)⁻¹, by Takahashi's recursion."""
    variance, link = 0.0, 0.0
    for k in range(len(out) - 1, -1, -1):
        variance = out[k] = vector.fma(link * link, variance, noise.inverse_root[k] ** 2)
        link = noise.lower[k]


@helper
def solve_lower(noise: NoiseFactor, x: Array) -> None:
    """Replace x by R⁻¹ x."""
    value, lower, inverse_root = 0.0, noise.lower, noise.inverse_root
    for k in range(len(x)):
        value = vector.fma(lower[k], value, x[k])
        x[k] = value * inverse_root[k]


@helper
def solve_upper(noise: NoiseFactor, x: Array) -> None:
    """Replace x by R⁻ᵀ x."""
    value, link, lower, inverse_root = 0.0, 0.0, noise.lower, noise.inverse_root
    for k in range(len(x) - 1, -1, -1):
        value = x[k] = vector.fma(link, value, x[k] * inverse_root[k])
        link = lower[k]


@helper
def times_upper(noise: NoiseFactor, x: Array) -> None:
    """Replace x by Rᵀ x."""
    for k in range(len(x)):
        following = noise.lower[k + 1] * x[k + 1] if k + 1 < len(x) else 0.0
        x[k] = (x[k] - following) / noise.inverse_root[k]


@helper
def log_kernel(noise: NoiseFactor, u: Array, slopes: Array) -> float:
    """Return −uᵀ Q u / 2, and put its gradient in `slopes`."""
    if not len(u):
        return 0.0
    correlations, forces, before, after = noise.correlations[1:], noise.scratch, u[:-1], u[1:]
    later, precision = forces[1:], noise.precision[1:]
    forces[0] = noise.precision[0] * u[0]
    for k in range(len(after)):
        later[k] = precision[k] * (after[k] - correlations[k] * before[k])
    for k in range(len(after)):
        slopes[k] = correlations[k] * later[k] - forces[k]
    slopes[len(after)] = -forces[len(after)]
    return vector.dot(u, slopes) / 2
