"""A Gaussian process's correlations, and the curves that its inducing points span.

With inducing correlations K = L Lᵀ, amplitude h and whitened values z, Eq. (3) of Kom Samo
and Roberts (2015) reads log λ(s) = m* + h Σⱼ aⱼ k(s, Zⱼ). Here m* is the prior mean, the Zⱼ are the
inducing points, and a = L⁻ᵀ z are the coefficients. Positions are (axes, n) arrays.
"""

import math

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.numerics import dense, vector

SQUARED_EXPONENTIAL, MATERN_32, MATERN_52 = range(3)
# Added to the diagonal of K, so that it can be factorised even where inducing points are close.
JITTER = 1e-6
# Added to correlations, so that no product of them is subnormal and slow.
CORRELATION_FLOOR = 1e-100
# By family, the distance in length scales beyond which a correlation is below 1e-16. It is then
# lost in rounding, so sums over positions leave it out.
REACHES = (8.6, 23.5, 19.5)


@helper
def is_ascending(values: Array) -> bool:
    descents = 0
    for k in range(len(values) - 1):
        descents += values[k + 1] < values[k]
    return descents == 0


@helper
def _count_below(ascending: Array, limit: float) -> int:
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ascending[middle] < limit else (low, middle)
    return low


@helper
def within_reach(
    family: int, length: float, centre: float, side: Array, is_sorted: bool
) -> tuple[int, int]:
    """Return the start and the stop of a range that holds all positions within reach of a centre.

    `side` has the positions along one axis. Unless they are sorted, the range holds them all.
    """
    reach = REACHES[family] * length
    if not (is_sorted and reach < math.inf):
        return 0, len(side)
    return _count_below(side, centre - reach), _count_below(side, centre + reach)


@helper
def correlate(
    family: int, lengths: Array, centres: Array, j: int, positions: Array, first: int, out: Array
) -> None:
    """Fill `out` with the correlation of the j-th of `centres` with the `positions` from `first`
    on.
    """
    vector.fill(out, 0.0)
    for axis in range(len(positions)):
        inverse = 1 / lengths[min(axis, len(lengths) - 1)]  # a circle has one length for two axes
        side, centre = positions[axis, first:], centres[axis, j]
        for q in range(len(out)):
            distance = (side[q] - centre) * inverse
            out[q] = vector.fma(distance, distance, out[q])
    if family == SQUARED_EXPONENTIAL:
        for q in range(len(out)):
            out[q] = vector.exp(-0.5 * out[q]) + CORRELATION_FLOOR
    else:
        two_nu, quadratic = (3.0, 0.0) if family == MATERN_32 else (5.0, 1 / 3)
        for q in range(len(out)):
            r = math.sqrt(two_nu * out[q])
            out[q] = (1 + r + quadratic * r * r) * vector.exp(-r) + CORRELATION_FLOOR


@helper
def fill_inducing_correlations(family: int, lengths: Array, inducing: Array, out: Array) -> None:
    """Fill in the lower half of K."""
    for j in range(len(out)):
        correlate(family, lengths, inducing, j, inducing, 0, out[j, : j + 1])
        out[j, j] += JITTER


@compiled
def coefficients(family: int, hyper: Array, inducing: Array, whitened: Array) -> Array:
    """Return h·a for each draw. A row of `hyper` is h and then the length scales."""
    size = inducing.shape[1]
    out, root = np.empty((len(hyper), size)), np.empty((size, size))
    for s in range(len(hyper)):
        fill_inducing_correlations(family, hyper[s, 1:], inducing, root)
        dense.cholesky(root)
        for j in range(size):
            out[s, j] = hyper[s, 0] * whitened[s, j]
        dense.solve_upper(root, out[s])
    return out


@compiled
def evaluate(family: int, hyper: Array, inducing: Array, weights: Array, positions: Array) -> Array:
    """Return log λ − m* by (draw, position), from the draws' `coefficients`."""
    out, row = np.empty((len(hyper), positions.shape[1])), np.empty(positions.shape[1])
    is_sorted = is_ascending(positions[0])
    for s in range(len(hyper)):
        vector.fill(out[s], 0.0)
        for j in range(inducing.shape[1]):
            first, stop = within_reach(family, hyper[s, 1], inducing[0, j], positions[0], is_sorted)
            correlate(family, hyper[s, 1:], inducing, j, positions, first, row[: stop - first])
            vector.add_multiple(weights[s, j], row, out[s, first:stop])
    return out
