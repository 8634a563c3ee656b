"""Banded symmetric matrices. Row i of a band holds A[i, i − width], …, A[i, i], in that order."""

import math

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.numerics import vector


@helper
def cholesky(band: Array) -> float:
    """Overwrite the band with that of L, and return log |L|; NaN if A is not positive."""
    width, log_determinant = band.shape[1] - 1, 0.0
    for i in range(len(band)):
        row, first = band[i], max(width - i, 0)
        for k in range(first, width):
            above = band[i - width + k]
            known = vector.dot(row[first:k], above[width - k + first :])
            row[k] = (row[k] - known) / above[width]
        pivot = row[width] - vector.dot(row[first:width], row[first:])
        if not pivot > 0:
            return math.nan
        row[width] = math.sqrt(pivot)
        log_determinant += vector.log(pivot) / 2
    return log_determinant


@helper
def solve_lower(root: Array, x: Array) -> None:
    """Replace x by L⁻¹ x."""
    width = root.shape[1] - 1
    for i in range(len(x)):
        first = max(width - i, 0)
        x[i] = (x[i] - vector.dot(root[i, first:width], x[i - width + first :])) / root[i, width]


@helper
def solve_upper(root: Array, x: Array) -> None:
    """Replace x by L⁻ᵀ x."""
    width = root.shape[1] - 1
    for i in range(len(x) - 1, -1, -1):
        first = max(width - i, 0)
        x[i] /= root[i, width]
        vector.add_multiple(-x[i], root[i, first:], x[i - width + first : i])


@helper
def quadratic_form(band: Array, x: Array) -> float:
    """Return xᵀ A x."""
    width, total = band.shape[1] - 1, 0.0
    for i in range(len(x)):
        first = max(width - i, 0)
        before = vector.dot(band[i, first:width], x[i - width + first :])
        total += x[i] * (2 * before + band[i, width] * x[i])
    return total
