"""A Gaussian whose precision is a diagonal plus `stiffness` times a chain's or ring's Laplacian.

Its factor L D Lᵀ is kept in three rows: 1/√D; L's subdiagonal; and L's last row, which fills in on
a ring. The subdiagonal's own entry of the last row is kept in that third row.
"""

import math

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import helper

INVERSE_ROOT, TO_NEXT, TO_LAST = range(3)


@helper
def factorise(diagonal: Array, stiffness: float, ring: bool, factor: Array) -> float:
    """Fill `factor`, and return half the log-determinant of the precision."""
    last = len(diagonal) - 1
    # Eliminating a node is a star-mesh transform of conductances: it adds positive numbers only,
    # so nothing cancels however stiff the chain is.
    ground, last_ground = diagonal[0], diagonal[last]
    to_last = stiffness if ring else 0.0
    log_determinant, product = 0.0, 1.0
    for k in range(last + 1):
        to_next = stiffness if k < last - 1 else 0.0
        if k == last - 1:
            to_last += stiffness
        elif k == last:
            ground, to_last = last_ground, 0.0
        inverse = 1 / (ground + to_next + to_last)
        factor[INVERSE_ROOT, k] = math.sqrt(inverse)
        factor[TO_NEXT, k], factor[TO_LAST, k] = to_next * inverse, to_last * inverse
        if k < last:
            last_ground += ground * factor[TO_LAST, k]
            ground = diagonal[k + 1] + ground * factor[TO_NEXT, k]
            to_last = to_last * factor[TO_NEXT, k] if to_last > 1e-30 * stiffness else 0.0
        product *= factor[INVERSE_ROOT, k]
        if not 1e-100 < product < 1e100:
            log_determinant, product = log_determinant - math.log(product), 1.0
    return log_determinant - math.log(product)


@helper
def solve_lower(factor: Array, right: Array, out: Array) -> None:
    """Fill `out` with D^(−½) L⁻¹ right: the whitened mean, if `right` is the precision times the
    mean.
    """
    last = len(right) - 1
    carried, border = 0.0, 0.0
    for k in range(last):
        value = right[k] + carried
        carried, border = factor[TO_NEXT, k] * value, border + factor[TO_LAST, k] * value
        out[k] = value * factor[INVERSE_ROOT, k]
    out[last] = (right[last] + border) * factor[INVERSE_ROOT, last]


@helper
def whiten(factor: Array, x: Array, out: Array) -> None:
    """Fill `out` with D^½ Lᵀ x."""
    last = len(x) - 1
    for k in range(last):
        out[k] = (x[k] - factor[TO_NEXT, k] * x[k + 1] - factor[TO_LAST, k] * x[last]) / factor[
            INVERSE_ROOT, k
        ]
    out[last] = x[last] / factor[INVERSE_ROOT, last]


@helper
def colour(factor: Array, z: Array, out: Array) -> None:
    """Fill `out` with the x for which `whiten` gives z."""
    last = len(z) - 1
    end = value = out[last] = z[last] * factor[INVERSE_ROOT, last]
    for k in range(last - 1, -1, -1):
        value = out[k] = (z[k] * factor[INVERSE_ROOT, k] + factor[TO_LAST, k] * end) + factor[
            TO_NEXT, k
        ] * value
