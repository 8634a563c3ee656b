"""This module factorises a Gaussian over some effects b and an AR(1) noise u.

Each series has one such Gaussian for its departures and its noise, and one more serves the shared
effects and the shared noise. With quadratic log-likelihoods ("parabolas") of weights W and linear
term g, and with the hyperparameters held fixed, the log-density is

    g · η − ηᵀ W η / 2 − bᵀ D b / 2 − uᵀ Q u / 2,    where η = X b + u.

D is the diagonal prior precision of b, and Q the tridiagonal one of u. The joint precision is thus
tridiagonal with a dense border, and a block Cholesky factorisation that eliminates u first takes
linear time in the steps (Rue and Held, 2005, chapter 2):

    Q + W = R Rᵀ,    M = Xᵀ W R⁻ᵀ,    Xᵀ W X − M Mᵀ + D = L Lᵀ.

L Lᵀ is the Schur complement: the precision of b once u is integrated out. To factorise, call
`eliminate_noise`, `set_linear_terms` and `factorise_effects`, in that order. The *residuals* are
the standard normals that `colour_effects` and `colour_noise` turn into b and u, with those of b
first.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.log_linear import noise as noises
from pymc_intensity.custom_steps.moves import whitening
from pymc_intensity.custom_steps.numerics import dense, vector


@dataclass(frozen=True, eq=False)
class Bordered(Bundle):
    """The factors of several such Gaussians, which the functions below pick by an index `j`.

    That index runs along the first axis of every array but `gaps` and `scratch`. The first six
    arrays are those of a `NoiseFactor`.
    """

    gaps: Array
    scratch: Array
    correlations: Array
    precision: Array
    lower: Array
    inverse_root: Array
    shift: Array  # the noise's linear term, times R⁻¹
    cross: Array  # M
    curvature: Array  # Xᵀ W X − M Mᵀ
    root: Array  # L
    linear: Array  # the effects' linear term, with the noise integrated out
    mean: Array  # whitened

    @classmethod
    def sized(cls, number: int, effects: int, gaps: Array) -> Self:
        """Return empty factors for a `number` of Gaussians, each over so many `effects`."""
        by_knot, cross = np.zeros((5, number, len(gaps))), np.zeros((number, effects, len(gaps)))
        squares, by_effect = np.zeros((2, number, effects, effects)), np.zeros((2, number, effects))
        return cls(gaps, np.zeros(len(gaps)), *by_knot, cross, *squares, *by_effect)  # type: ignore[call-arg]


class NoiseView(NamedTuple):
    """The noise's part of one factor, which the functions of `noise` take as a `NoiseFactor`."""

    gaps: Array
    correlations: Array
    precision: Array
    lower: Array
    inverse_root: Array
    scratch: Array


@helper
def noise_of(factors: Bordered, j: int) -> Any:
    """Return a view of the noise's part of factor `j`."""
    factor = (
        factors.correlations[j],
        factors.precision[j],
        factors.lower[j],
        factors.inverse_root[j],
    )
    return NoiseView(factors.gaps, factor[0], factor[1], factor[2], factor[3], factors.scratch)


@helper
def fill_noise_prior(factors: Bordered, j: int, scale: float, time: float) -> float:
    """Set the noise's prior precision Q in factor `j`, and return log |Q| / 2."""
    noises.fill_prior(noise_of(factors, j), scale, time)
    for k in range(len(factors.gaps)):
        factors.scratch[k] = vector.log(factors.precision[j, k])
    return vector.total(factors.scratch) / 2


@helper
def _solve_rows(lower: Array, inverse_root: Array, rows: Array) -> None:
    """Multiply each row by R⁻¹, in place.

    Each step of the recursion must wait for the one before, so four rows are solved side by side.
    """
    last = len(rows) - 1
    for i in range(0, last + 1, 4):
        a, b, c, d = rows[i], rows[min(i + 1, last)], rows[min(i + 2, last)], rows[min(i + 3, last)]
        w = x = y = z = 0.0
        for k in range(len(lower)):
            link, factor = lower[k], inverse_root[k]
            w, x = vector.fma(link, w, a[k]), vector.fma(link, x, b[k])
            y, z = vector.fma(link, y, c[k]), vector.fma(link, z, d[k])
            a[k], b[k], c[k], d[k] = w * factor, x * factor, y * factor, z * factor


@helper
def eliminate_noise(
    factors: Bordered, j: int, scale: float, time: float, weights: Array, gram: Array, temper: float
) -> float:
    """Fill in R, M and the `curvature` of factor `j`, and return log |Q| / 2 − log |R|.

    W is `temper` · `weights`. On entry `cross[j]` must hold Xᵀ W, and `gram` the lower half of Xᵀ
    `weights` X.
    """
    constant = noises.factorise(
        noise_of(factors, j), scale, time, weights[: len(factors.gaps)], temper
    )
    cross, curvature = factors.cross[j], factors.curvature[j]
    _solve_rows(factors.lower[j], factors.inverse_root[j], cross)
    dense.gram(cross, curvature)
    for i in range(len(curvature)):
        for k in range(i + 1):
            curvature[i, k] = curvature[k, i] = temper * gram[i, k] - curvature[i, k]
    return constant


@helper
def set_linear_terms(factors: Bordered, j: int, by_knot: Array) -> float:
    """Integrate the noise out of the linear terms, and return its share of the log-evidence.

    On entry `linear[j]` must hold the effects' linear term Xᵀ g. `by_knot` is the noise's, g.
    """
    shift, linear = factors.shift[j], factors.linear[j]
    vector.copy(by_knot[: len(shift)], shift)
    noises.solve_lower(noise_of(factors, j), shift)
    for k in range(len(linear)):
        linear[k] -= vector.dot(shift, factors.cross[j, k])
    return vector.dot(shift, shift) / 2


@helper
def factorise_effects(factors: Bordered, j: int, precisions: Array, first_centre: float) -> float:
    """Add the effects' prior, fill in L and the whitened mean, and return log |L|.

    The prior has these `precisions`. Its mean is `first_centre` for the first effect, and zero for
    the others.
    """
    root, mean = factors.root[j], factors.mean[j]
    for k in range(len(mean)):
        vector.copy(factors.curvature[j, k, : k + 1], root[k])
        root[k, k] += precisions[k]
        mean[k] = factors.linear[j, k]
    mean[0] += precisions[0] * first_centre
    return whitening.factorise(root, mean)


@helper
def whiten_noise(factors: Bordered, j: int, effects: Array, noise: Array, residuals: Array) -> None:
    """Fill in the noise's part of the `residuals`, given the effects."""
    out = residuals[len(effects) :]
    vector.copy(noise, out)
    noises.times_upper(noise_of(factors, j), out)
    vector.add_multiple(-1.0, factors.shift[j], out)
    for k in range(len(effects)):
        vector.add_multiple(effects[k], factors.cross[j, k], out)


@helper
def whiten_effects(factors: Bordered, j: int, effects: Array, residuals: Array) -> None:
    """Fill in the effects' part of the `residuals`."""
    vector.copy(effects, residuals)
    whitening.whiten(factors.root[j], factors.mean[j], residuals[: len(effects)])


@helper
def colour_effects(factors: Bordered, j: int, residuals: Array, effects: Array) -> None:
    """Fill in the `effects` that have these residuals."""
    vector.copy(residuals[: len(effects)], effects)
    whitening.colour(factors.root[j], factors.mean[j], effects)


@helper
def colour_noise(factors: Bordered, j: int, residuals: Array, effects: Array, noise: Array) -> None:
    """Fill in the `noise` that has these residuals, given the effects."""
    vector.copy(residuals[len(effects) :], noise)
    vector.add_multiple(1.0, factors.shift[j], noise)
    for k in range(len(effects)):
        vector.add_multiple(-effects[k], factors.cross[j, k], noise)
    noises.solve_upper(noise_of(factors, j), noise)


@helper
def log_prior(
    factors: Bordered,
    j: int,
    precisions: Array,
    first_centre: float,
    effects: Array,
    noise: Array,
    gradient: Array,
) -> float:
    """Return the log-prior of the effects and the noise, without its constant, and fill
    `gradient`.
    """
    total = noises.log_kernel(noise_of(factors, j), noise, gradient[len(effects) :])
    for k in range(len(effects)):
        deviation = effects[k] - (first_centre if k == 0 else 0.0)
        gradient[k] = -precisions[k] * deviation
        total += gradient[k] * deviation / 2
    return total


@helper
def whiten_gradient(factors: Bordered, j: int, gradient: Array) -> None:
    """Turn a gradient in the effects and the noise into one in the residuals, in place."""
    size = factors.mean.shape[1]
    by_effect, by_knot = gradient[:size], gradient[size:]
    noises.solve_lower(noise_of(factors, j), by_knot)
    for k in range(size):
        by_effect[k] -= vector.dot(by_knot, factors.cross[j, k])
    dense.solve_lower(factors.root[j], by_effect)
