"""Small dense matrices. A triangular factor L is the lower half of a C-ordered array.

At these sizes LAPACK is no faster, and its threads would make draws depend on the core count.
"""

import math

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.numerics import vector


@helper
def cholesky(matrix: Array) -> float:
    """Overwrite the lower half with L, and return log |L|; NaN if the matrix is not positive."""
    last, log_determinant = len(matrix) - 1, 0.0
    for j in range(0, last + 1, 2):  # two columns by two rows, so that each load serves twice
        after = min(j + 1, last)
        left, right = matrix[j, :j], matrix[after, :j]
        square, _, product, next_square = vector.four_dots(left, right, left, right)
        pivot = matrix[j, j] - square
        if not pivot > 0:
            return math.nan
        matrix[j, j] = math.sqrt(pivot)
        if j == last:
            return log_determinant + math.log(pivot) / 2
        inverse = 1 / matrix[j, j]
        link = matrix[after, j] = (matrix[after, j] - product) * inverse
        pivot = matrix[after, after] - next_square - link * link
        if not pivot > 0:
            return math.nan
        matrix[after, after] = math.sqrt(pivot)
        next_inverse = 1 / matrix[after, after]
        log_determinant += math.log(matrix[j, j] * matrix[after, after])
        for i in range(j + 2, last + 1, 2):
            upper, lower = matrix[i], matrix[min(i + 1, last)]
            sums = vector.four_dots(left, right, upper, lower)
            high, low = (upper[j] - sums[0]) * inverse, (lower[j] - sums[1]) * inverse
            next_high = (upper[after] - sums[2] - high * link) * next_inverse
            next_low = (lower[after] - sums[3] - low * link) * next_inverse
            upper[j], upper[after], lower[j], lower[after] = high, next_high, low, next_low
    return log_determinant


@helper
def solve_lower(root: Array, x: Array) -> None:
    """Replace x by L⁻¹ x."""
    for i in range(len(x)):
        x[i] = (x[i] - vector.dot(root[i, :i], x)) / root[i, i]


@helper
def solve_upper(root: Array, x: Array) -> None:
    """Replace x by L⁻ᵀ x."""
    for i in range(len(x) - 1, -1, -1):
        x[i] /= root[i, i]
        vector.add_multiple(-x[i], root[i], x[:i])


@helper
def times_lower(root: Array, x: Array) -> None:
    """Replace x by L x."""
    for i in range(len(x) - 1, -1, -1):
        x[i] = vector.dot(root[i, : i + 1], x)


@helper
def times_upper(root: Array, x: Array) -> None:
    """Replace x by Lᵀ x."""
    for i in range(len(x)):
        vector.add_multiple(x[i], root[i], x[:i])
        x[i] *= root[i, i]


@helper
def combine_rows(matrix: Array, factor: float, weights: Array, out: Array) -> None:
    """Fill `out` with factor · weights @ matrix."""
    vector.fill(out, 0.0)
    for i in range(len(weights)):
        vector.add_multiple(factor * weights[i], matrix[i], out)


@helper
def gram(rows: Array, out: Array) -> None:
    """Fill in the lower half of rows @ rows.T, two rows by two so that each load serves twice."""
    last = len(rows) - 1
    for i in range(0, last + 1, 2):
        below = min(i + 1, last)
        for j in range(0, i + 1, 2):
            right = min(j + 1, last)
            sums = vector.four_dots(rows[i], rows[below], rows[j], rows[right])
            out[i, j], out[i, right], out[below, j], out[below, right] = sums
