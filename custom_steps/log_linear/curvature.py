"""This module computes the curvature of the effects' approximate likelihood, with the noise
integrated out.

That is the Schur complement G = Xᵀ(W − W A Σ Aᵀ W) X, where Σ is the noise's covariance given the
effects. Σ is the inverse of a tridiagonal matrix, so each entry is the later knot's variance times
the product of the factor's links between the two knots. One pass over the rows therefore gives G's
lower half, at the cost of a few vectors a row.
"""

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.log_linear import noise as noises
from pymc_intensity.custom_steps.log_linear.noise_density import NoiseProblem, tempering
from pymc_intensity.custom_steps.log_linear.rows import gather_by_row
from pymc_intensity.custom_steps.numerics import vector

TINY = 1e-100  # keeps a fading sum from the slow, subnormal numbers


@helper
def _sum_rows(problem: NoiseProblem, variances: Array, scratch: Array, sums: Array) -> None:
    """Accumulate `sums` over the rows, so that G = H + Hᵀ for H = Tᵀ `sums`, where X = B T."""
    rows, design, noise = problem.rows, problem.rows.design, problem.noise
    row, earlier, half = scratch[0], scratch[1], scratch[2]  # `earlier` sums W X, times the links
    temper, knot = tempering(problem), 0
    for i in range(len(variances)):
        for j in range(len(design.index)):
            m = design.index[j, i]
            first, stop = design.first[m], design.stop[m]
            vector.add_multiple(design.loading[j, i], design.table[m, first:], row[first:stop])
        link, row_knot = 1.0, rows.knots[i] if len(rows.knots) else i
        while knot < min(row_knot, len(noise.gaps) - 1):
            knot += 1
            link *= noise.lower[knot]
        weight = temper * problem.weights[i]
        absorbed = weight * variances[i]
        for k in range(len(row)):
            before = link * earlier[k]
            half[k] = weight * (1 - absorbed) / 2 * row[k] - absorbed * before
            earlier[k], row[k] = vector.fma(weight, row[k], before) + TINY, 0.0
        for j in range(len(design.index)):
            vector.add_multiple(design.loading[j, i], half, sums[design.index[j, i]])


@compiled
def fill_curvature(problem: NoiseProblem, out: Array) -> None:
    """Fill `out` with G, for the noise as it was last factorised. The rows must be in time
    order.
    """
    rows, design, size = problem.rows, problem.rows.design, len(out)
    noises.fill_variances(problem.noise, problem.by_knot.spare)
    gather_by_row(rows, problem.by_knot.spare, rows.terms)
    sums = np.zeros((len(design.table), size))
    _sum_rows(problem, rows.terms, np.zeros((3, size)), sums)
    np.dot(design.table.T, sums, out)
    for k in range(size):
        for j in range(k + 1):
            out[k, j] = out[j, k] = out[k, j] + out[j, k]
