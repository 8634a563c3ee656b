"""Gaussians over some effects b and a noise u, whose precision is tridiagonal with a dense border.

Each series has one for its own departures and noise, and what they share has one too. Under
parabolas with the weights W, and with Q + W = R Rᵀ as in `noise`, let M = Xᵀ W R⁻ᵀ. Then b has the
precision Xᵀ W X − M Mᵀ + D = L Lᵀ once u is integrated out, where D is that of its prior.
The *residuals* are the standard normals that `colour` turns into b and u, in that order.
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
    """Several of them, along the first axis of all but `gaps` and `scratch`."""

    gaps: Array
    scratch: Array
    carried: Array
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
        by_knot, cross = np.zeros((5, number, len(gaps))), np.zeros((number, effects, len(gaps)))
        squares, by_effect = np.zeros((2, number, effects, effects)), np.zeros((2, number, effects))
        return cls(gaps, np.zeros(len(gaps)), *by_knot, cross, *squares, *by_effect)  # type: ignore[call-arg]


class NoiseView(NamedTuple):
    """It stands for a `NoiseFactor`."""

    gaps: Array
    carried: Array
    precision: Array
    lower: Array
    inverse_root: Array
    scratch: Array


@helper
def noise_of(own: Bordered, j: int) -> Any:
    factor = own.carried[j], own.precision[j], own.lower[j], own.inverse_root[j]
    return NoiseView(own.gaps, factor[0], factor[1], factor[2], factor[3], own.scratch)


@helper
def fill_noise_prior(own: Bordered, j: int, scale: float, time: float) -> float:
    """Returns log |Q| / 2."""
    noises.fill_prior(noise_of(own, j), scale, time)
    for k in range(len(own.gaps)):
        own.scratch[k] = vector.log(own.precision[j, k])
    return vector.total(own.scratch) / 2


@helper
def _solve_rows(lower: Array, inverse_root: Array, rows: Array) -> None:
    """Each row becomes R⁻¹ times itself. Four at a time, since each waits on its own steps."""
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
    own: Bordered, j: int, scale: float, time: float, weights: Array, gram: Array, temper: float
) -> float:
    """For W = `temper` · `weights`, of which `cross` holds Xᵀ W. Returns log |Q| / 2 − log |R|.

    `gram` is the lower half of Xᵀ `weights` X.
    """
    constant = noises.factorise(noise_of(own, j), scale, time, weights[: len(own.gaps)], temper)
    cross, curvature = own.cross[j], own.curvature[j]
    _solve_rows(own.lower[j], own.inverse_root[j], cross)
    dense.gram(cross, curvature)
    for i in range(len(curvature)):
        for k in range(i + 1):
            curvature[i, k] = curvature[k, i] = temper * gram[i, k] - curvature[i, k]
    return constant


@helper
def take_linear_terms(own: Bordered, j: int, by_knot: Array) -> float:
    """`linear` holds that of the effects. Returns the noise's share of the log-evidence."""
    shift, linear = own.shift[j], own.linear[j]
    vector.copy(by_knot[: len(shift)], shift)
    noises.solve_lower(noise_of(own, j), shift)
    for k in range(len(linear)):
        linear[k] -= vector.dot(shift, own.cross[j, k])
    return vector.dot(shift, shift) / 2


@helper
def factorise_effects(own: Bordered, j: int, precisions: Array, first_centre: float) -> float:
    """Under a prior that is centred at zero, but for the first effect. Returns log |L|."""
    root, mean = own.root[j], own.mean[j]
    for k in range(len(mean)):
        vector.copy(own.curvature[j, k, : k + 1], root[k])
        root[k, k] += precisions[k]
        mean[k] = own.linear[j, k]
    mean[0] += precisions[0] * first_centre
    return whitening.factorise(root, mean)


@helper
def whiten_noise(own: Bordered, j: int, effects: Array, noise: Array, residuals: Array) -> None:
    out = residuals[len(effects) :]
    vector.copy(noise, out)
    noises.times_upper(noise_of(own, j), out)
    vector.add_multiple(-1.0, own.shift[j], out)
    for k in range(len(effects)):
        vector.add_multiple(effects[k], own.cross[j, k], out)


@helper
def whiten_effects(own: Bordered, j: int, effects: Array, residuals: Array) -> None:
    vector.copy(effects, residuals)
    whitening.whiten(own.root[j], own.mean[j], residuals[: len(effects)])


@helper
def colour_effects(own: Bordered, j: int, residuals: Array, effects: Array) -> None:
    vector.copy(residuals[: len(effects)], effects)
    whitening.colour(own.root[j], own.mean[j], effects)


@helper
def colour_noise(own: Bordered, j: int, residuals: Array, effects: Array, noise: Array) -> None:
    vector.copy(residuals[len(effects) :], noise)
    vector.add_multiple(1.0, own.shift[j], noise)
    for k in range(len(effects)):
        vector.add_multiple(-effects[k], own.cross[j, k], noise)
    noises.solve_upper(noise_of(own, j), noise)


@helper
def log_prior(
    own: Bordered,
    j: int,
    precisions: Array,
    first_centre: float,
    effects: Array,
    noise: Array,
    gradient: Array,
) -> float:
    """Without its constant. Its gradient fills `gradient`."""
    total = noises.log_kernel(noise_of(own, j), noise, gradient[len(effects) :])
    for k in range(len(effects)):
        away = effects[k] - (first_centre if k == 0 else 0.0)
        gradient[k] = -precisions[k] * away
        total += gradient[k] * away / 2
    return total


@helper
def whiten_gradient(own: Bordered, j: int, gradient: Array) -> None:
    """From one in the effects and the noise to one in the residuals."""
    size = own.mean.shape[1]
    by_effect, by_knot = gradient[:size], gradient[size:]
    noises.solve_lower(noise_of(own, j), by_knot)
    for k in range(size):
        by_effect[k] -= vector.dot(by_knot, own.cross[j, k])
    dense.solve_lower(own.root[j], by_effect)
