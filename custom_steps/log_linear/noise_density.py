"""This module computes the density of the effects and the noise, and the Gaussian that guides them.

The log-rates are η = X β + A u, as in `rows`. The approximation takes each row's log-likelihood as
(linear_term · η − weights · η²/2)/(1 + φ). Under it, and with the hyperparameters held fixed, the
noise given β has the precision R Rᵀ of `noise`, and z is its residual:

    u = R⁻ᵀ (z + shift(β)),    shift(β) = R⁻¹ Aᵀ (linear_term − weights · X β) / (1 + φ).

The sampler moves β and z, so the noise gives way as β moves. This is a partially non-centred
parametrisation (Papaspiliopoulos, Roberts and Sköld, 2007).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle, zeros
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.distributions.densities import slot_of, value_in
from pymc_intensity.custom_steps.log_linear import design as designs
from pymc_intensity.custom_steps.log_linear import noise as noises
from pymc_intensity.custom_steps.log_linear.blocks import Tridiagonal
from pymc_intensity.custom_steps.log_linear.noise import NoiseFactor
from pymc_intensity.custom_steps.log_linear.rows import (
    SiteRows,
    add_by_knot,
    gather_by_row,
    log_likelihood,
)
from pymc_intensity.custom_steps.numerics import vector


@dataclass(frozen=True, eq=False)
class KnotWork(Bundle):
    """Scratch arrays, by knot."""

    weights: Array  # the rows', summed
    shift: Array
    u: Array
    slopes: Array  # of the target in u, and then in z
    spare: Array


@dataclass(frozen=True, eq=False)
class NoiseProblem(Bundle):
    """The rows, their parabolas, and the noise's factor. A model without noise has no knots."""

    rows: SiteRows
    noise: NoiseFactor
    weights: Array
    linear_term: Array
    by_knot: KnotWork
    # The slots of the hyperparameters:
    scale: int
    time: int
    overdispersion: int

    @classmethod
    def of(cls, rows: SiteRows, noise: Tridiagonal | None, names: Sequence[str]) -> Self:
        """Return the problem for hyperparameters of these `names`."""
        gaps = noise.gaps if noise else np.zeros(0)
        factor = zeros(NoiseFactor, len(gaps))
        factor.gaps[:] = gaps
        noise_names = (noise.scale, noise.time) if noise else (None, None)
        slots = [slot_of(name, names) for name in (*noise_names, "overdispersion")]
        weights, linear_term = np.zeros((2, len(rows.counts)))
        return cls(rows, factor, weights, linear_term, zeros(KnotWork, len(gaps)), *slots)


@helper
def sum_weights(problem: NoiseProblem) -> None:
    """Sum the rows' weights by knot. Call this whenever they have changed."""
    vector.fill(problem.by_knot.weights, 0.0)
    add_by_knot(problem.rows, problem.weights, problem.by_knot.weights)


@helper
def tempering(problem: NoiseProblem) -> float:
    """Return 1/(1 + φ): how much an overdispersed count says, relative to a Poisson one."""
    return 1 / (1 + problem.rows.overdispersion[0])


@helper
def factorise(problem: NoiseProblem, hyper: Array) -> float:
    """Set φ and factorise at `hyper`. Returns the log-constant of the noise's prior, with z's
    Jacobian.
    """
    problem.rows.overdispersion[0] = value_in(hyper, problem.overdispersion, 0.0)
    if not len(problem.noise.gaps):
        return 0.0
    scale, time, weights = hyper[problem.scale], hyper[problem.time], problem.by_knot.weights
    return noises.factorise(problem.noise, scale, time, weights, tempering(problem))


@helper
def fill_shift(problem: NoiseProblem, whole: bool) -> None:
    """Compute shift(β) for the present `fixed`: the `whole` of it, or only the part that is linear
    in β.
    """
    residuals, shift, fixed = problem.rows.terms, problem.by_knot.shift, problem.rows.fixed
    temper, linear_term, weights = tempering(problem), problem.linear_term, problem.weights
    for i in range(len(fixed)):
        residuals[i] = temper * ((linear_term[i] if whole else 0.0) - weights[i] * fixed[i])
    vector.fill(shift, 0.0)
    add_by_knot(problem.rows, residuals, shift)
    noises.solve_lower(problem.noise, shift)


@helper
def log_data(problem: NoiseProblem) -> float:
    """Return the log-likelihood plus the noise's log-kernel, at the present `fixed` and `u`."""
    knots = problem.by_knot
    value = log_likelihood(problem.rows, knots.u)
    return value + noises.log_kernel(problem.noise, knots.u, knots.slopes)


@helper
def log_data_at(problem: NoiseProblem, z: Array) -> float:
    """Set the noise from its residuals z, given the present `fixed`, and return `log_data`
    there.
    """
    knots = problem.by_knot
    if len(z):
        fill_shift(problem, True)
        for k in range(len(z)):
            knots.u[k] = z[k] + knots.shift[k]
        noises.solve_upper(problem.noise, knots.u)
    return log_data(problem)


@helper
def _back_to_effects(problem: NoiseProblem, by_row: Array, whitened: Array, out: Array) -> None:
    """Fill `out` with Xᵀ(`by_row` − W A R⁻ᵀ `whitened`), since the noise gives way as β moves."""
    if len(whitened):
        spare, noise_by_row, temper = problem.by_knot.spare, problem.rows.means, tempering(problem)
        vector.copy(whitened, spare)
        noises.solve_upper(problem.noise, spare)
        gather_by_row(problem.rows, spare, noise_by_row)
        for i in range(len(by_row)):
            by_row[i] -= temper * problem.weights[i] * noise_by_row[i]
    designs.multiply_transposed(problem.rows.design, by_row, out)


@helper
def gradient(problem: NoiseProblem, out: Array) -> None:
    """Compute the gradient of the last `log_data_at`: in β into `out`, and in z into the knots'
    `slopes`.
    """
    slopes = problem.by_knot.slopes
    add_by_knot(problem.rows, problem.rows.slopes, slopes)
    noises.solve_lower(problem.noise, slopes)
    _back_to_effects(problem, problem.rows.slopes, slopes, out)


@helper
def approximate_gradient(problem: NoiseProblem, effects: Array, whole: bool, out: Array) -> None:
    """Fill `out` with the gradient of β's approximate log-likelihood, with the noise integrated
    out.
    """
    designs.multiply(problem.rows.design, effects, problem.rows.fixed)
    fill_shift(problem, whole)
    _back_to_effects(problem, problem.rows.terms, problem.by_knot.shift, out)
