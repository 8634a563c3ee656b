"""This module moves the effects that compete with the noise: the intercept, the covariates' and the
trend's.

A long-lived noise and a wandering trend explain the same thing. So when the noise's hyperparameters
move, these *slow* effects move with them. For each proposal, their Gaussian approximation is made
anew, with the noise integrated out and the other effects held fixed, and their residuals under it
are kept.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.log_linear import design as designs
from pymc_intensity.custom_steps.log_linear import effects_prior
from pymc_intensity.custom_steps.log_linear import guide as guides
from pymc_intensity.custom_steps.log_linear import noise as noises
from pymc_intensity.custom_steps.log_linear import noise_density as density
from pymc_intensity.custom_steps.log_linear.guide import Guide
from pymc_intensity.custom_steps.log_linear.noise_density import NoiseProblem
from pymc_intensity.custom_steps.log_linear.rows import add_by_knot
from pymc_intensity.custom_steps.numerics import dense, vector


@dataclass(frozen=True, eq=False)
class SlowEffects(Bundle):
    """The guide of the slow effects. They come first: those with a fixed prior, and so many
    `blocks`.
    """

    guide: Guide
    blocks: int
    columns: Array  # of X, by (effect, row)
    gram: Array  # Xᵀ W X
    by_knot: Array  # Aᵀ W X
    solved: Array  # R⁻¹ of that

    @classmethod
    def sized(cls, size: int, blocks: int, rows: int, knots: int) -> Self:
        return cls(
            Guide.sized(size),
            blocks,
            np.zeros((size, rows)),
            np.zeros((size, size)),
            *np.zeros((2, size, knots)),
        )


@helper
def weigh(slow: SlowEffects, problem: NoiseProblem, unit: Array) -> None:
    """Compute the columns and their products for the present weights. `unit` is scratch, by
    effect.
    """
    weighted = problem.rows.terms
    for k, column in enumerate(slow.columns):
        vector.fill(unit, 0.0)
        unit[k] = 1.0
        designs.multiply(problem.rows.design, unit, column)
        for i in range(len(column)):
            weighted[i] = problem.weights[i] * column[i]
        vector.fill(slow.by_knot[k], 0.0)
        add_by_knot(problem.rows, weighted, slow.by_knot[k])
        for j in range(k + 1):
            slow.gram[k, j] = vector.dot(weighted, slow.columns[j])


@helper
def factorise(slow: SlowEffects, problem: NoiseProblem, hyper: Array, effects: Array) -> float:
    """Factorise the noise's and the slow effects' approximations, given the other `effects`.

    The rows' `fixed` must be that of the `effects`. Returns the log-constants of both priors, with
    the log-Jacobians of both sets of residuals.
    """
    guide, size, constant = slow.guide, len(slow.columns), density.factorise(problem, hyper)
    temper = density.tempering(problem)
    density.fill_shift(problem, True)
    for k, row in enumerate(slow.solved):
        for i in range(len(row)):
            row[i] = temper * slow.by_knot[k, i]
        noises.solve_lower(problem.noise, row)
    dense.gram(slow.solved, guide.curvature)
    for k in range(size):
        for j in range(k + 1):
            guide.curvature[k, j] = guide.curvature[j, k] = (
                temper * slow.gram[k, j] - guide.curvature[k, j]
            )
    for k in range(size):
        slope = vector.dot(slow.columns[k], problem.rows.terms) - vector.dot(
            slow.solved[k], problem.by_knot.shift
        )
        guide.linear[k] = slope + vector.dot(guide.curvature[k], effects)
    prior = problem.rows.prior
    constant += effects_prior.fill_precisions(prior, hyper, guide.precisions, slow.blocks)
    return (
        constant
        + guides.factorise(guide, guide.linear, size, size, size)
        - vector.dot(guide.mean, guide.mean) / 2
    )


@helper
def shift_fixed(slow: SlowEffects, problem: NoiseProblem, old: Array, new: Array) -> None:
    """Update the rows' X β for a change of the slow effects from `old` to `new`."""
    for k, column in enumerate(slow.columns):
        vector.add_multiple(new[k] - old[k], column, problem.rows.fixed)
