"""The coordinates in which a Gaussian approximation is standard normal.

The approximation has the log-density b·x − xᵀ P x / 2. With P = L Lᵀ, its *residuals* are
Lᵀ x − m, where m = L⁻¹ b is its whitened mean.
"""

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.numerics import dense, vector


@helper
def factorise(precision: Array, linear_term: Array) -> float:
    """Replace P by L and b by m. Returns log |L|, or NaN if P is not positive definite."""
    log_determinant = dense.cholesky(precision)
    dense.solve_lower(precision, linear_term)
    return log_determinant


@helper
def whiten(root: Array, mean: Array, x: Array) -> None:
    """Replace x by its residuals."""
    dense.times_upper(root, x)
    vector.add_multiple(-1.0, mean, x)


@helper
def colour(root: Array, mean: Array, x: Array) -> None:
    """Replace residuals by their x. This is the inverse of `whiten`."""
    vector.add_multiple(1.0, mean, x)
    dense.solve_upper(root, x)
