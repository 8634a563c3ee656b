"""The compiled Hamiltonian step of the stacks' weights and of their hyperparameters.

The weights are held as their residuals under `whitening`. So the fields follow the hyperparameters
wherever the data say little, and stay wherever they say much (Papaspiliopoulos, Roberts and Sköld,
2007). The gradient in the hyperparameters is a finite difference. That needs no further pass over
the data, and the step is exact whatever its error.
"""

import math
from dataclasses import dataclass
from typing import TypeAlias

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.distributions.densities import ABSENT, log_prior_of_log
from pymc_intensity.custom_steps.log_linear.places import layers, likelihood, whitening
from pymc_intensity.custom_steps.log_linear.places.likelihood import Stacks
from pymc_intensity.custom_steps.log_linear.places.whitening import Stack
from pymc_intensity.custom_steps.moves import split_hamiltonian
from pymc_intensity.custom_steps.moves.split_hamiltonian import Trajectory
from pymc_intensity.custom_steps.numerics import vector

# The width of the finite difference, in a hyperparameter's logarithm.
DIFFERENCE_WIDTH = 1e-6


@dataclass(frozen=True, eq=False)
class Scales(Bundle):
    """The free hyperparameters, whose logarithms are `centre` + `root` times the position's end."""

    slots: Array
    stacks: Array  # whose prior each one bears on, or `ABSENT` if it is the likelihood's
    centre: Array
    root: Array  # lower triangular


Problem: TypeAlias = tuple[Bundle, Stacks, Scales, Array, Array]
"""The rows of the likelihood, the stacks, the scales, the hyperparameters, and their priors."""


@compiled
def _shear(stacks: Stacks, sign: float) -> None:
    """Add to the lasting field, or take from it, its share of the other stacks' means."""
    lasting = stacks[0].weights[0, stacks[0].prior.n_effects :]
    for k in range(1, len(stacks)):
        expansion, weights = stacks[k].expansion, stacks[k].weights
        shear, origin = expansion.shear, expansion.origin
        for j in range(len(weights)):
            amount, row = sign * expansion.shares[j], weights[j]
            for i in range(len(row)):
                lasting[i] += amount * shear[i] * (row[i] - origin[i])


@compiled
def _pull_back(stacks: Stacks, gradient: Array) -> None:
    """Turn the stacks' slopes in their weights into the gradient in their residuals."""
    lasting = stacks[0].slopes[0, stacks[0].prior.n_effects :]
    for k in range(1, len(stacks)):
        shear, slopes = stacks[k].expansion.shear, stacks[k].slopes
        for j in range(len(slopes)):
            share, row = stacks[k].expansion.shares[j], slopes[j]
            for i in range(len(row)):
                row[i] -= share * shear[i] * lasting[i]
    for stack in stacks:
        whitening.pull_back(stack.expansion, stack.factor, stack.slopes, gradient[stack.offset :])


@helper
def _set_hyper(stack: Stack, hyper: Array) -> float:
    """Set a stack's prior and whitening, and return their log-constant and log-Jacobian."""
    constant = layers.set_prior(stack.prior, hyper)
    return constant + whitening.factorise(stack.prior, stack.expansion, stack.factor)


@compiled
def _near(stack: Stack, hyper: Array, position: Array) -> float:
    """Return a stack's part of the target at hyperparameters near those of the last gradient.

    The change that they make to the weights enters to first order.
    """
    value, factor = _set_hyper(stack, hyper), stack.factor
    value += layers.log_prior_kernel(stack.prior, stack.weights, factor.scratch)
    whitening.fill_coordinates(factor, position[stack.offset :], factor.scratch)
    for j in range(len(factor.scratch)):
        vector.add_multiple(-1.0, factor.coordinates[j], factor.scratch[j])
        value += vector.dot(stack.slopes[j], factor.scratch[j])
    return value


@compiled
def load(problem: Problem, position: Array) -> None:
    """Fill in the fields, and the `position` that the weights and the hyperparameters have."""
    _, stacks, scales, hyper, _ = problem
    for stack in stacks:
        _set_hyper(stack, hyper)
        layers.fill_fields(stack.grid, stack.weights)
    _shear(stacks, 1.0)
    for stack in stacks:
        whitening.whiten(stack.expansion, stack.factor, stack.weights, position[stack.offset :])
    _shear(stacks, -1.0)
    standard = position[len(position) - len(scales.slots) :]
    for f in range(len(standard)):
        rest = math.log(hyper[scales.slots[f]]) - scales.centre[f]
        standard[f] = (rest - vector.dot(scales.root[f, :f], standard)) / scales.root[f, f]


@compiled
def log_target(problem: Problem, position: Array, gradient: Array) -> float:
    """Set the hyperparameters and the weights from the position, and return the target there."""
    rows, stacks, scales, hyper, priors = problem
    first, value = len(position) - len(scales.slots), 0.0
    for f, slot in enumerate(scales.slots):
        hyper[slot] = math.exp(scales.centre[f] + vector.dot(scales.root[f], position[first:]))
        value += log_prior_of_log(priors[slot], hyper[slot])
    for stack in stacks:
        stack.value[0] = _set_hyper(stack, hyper)
        whitening.colour(stack.expansion, stack.factor, position[stack.offset :], stack.weights)
    _shear(stacks, -1.0)
    for stack in stacks:
        layers.fill_fields(stack.grid, stack.weights)
    of_fields, of_hyper = likelihood.log_likelihood(rows, stacks, hyper)
    value += of_fields + of_hyper
    for stack in stacks:
        stack.value[0] += layers.log_prior_kernel(stack.prior, stack.weights, stack.factor.scratch)
        layers.add_prior_slopes(stack.prior, stack.factor.scratch, stack.slopes)
        value += stack.value[0]
    _pull_back(stacks, gradient)
    vector.fill(gradient[first:], 0.0)
    for f, slot in enumerate(scales.slots):
        present, k = hyper[slot], scales.stacks[f]
        hyper[slot] = present * math.exp(DIFFERENCE_WIDTH)
        if k == ABSENT:
            rise = likelihood.log_of_hyper(rows, hyper) - of_hyper
        else:
            rise = _near(stacks[k], hyper, position) - stacks[k].value[0]
        rise += log_prior_of_log(priors[slot], hyper[slot]) - log_prior_of_log(
            priors[slot], present
        )
        hyper[slot] = present
        if math.isfinite(rise):  # beyond a prior's support, the end of the trajectory is rejected
            vector.add_multiple(rise / DIFFERENCE_WIDTH, scales.root[f], gradient[first:])
    return value if value < math.inf else -math.inf


@helper
def _log_target(problem: Problem, position: Array, gradient: Array) -> float:
    """Call `log_target`, since only a helper can be passed to another in cached code."""
    return log_target(problem, position, gradient)


@compiled
def sweep(
    rng: Array,
    problem: Problem,
    position: Array,
    trajectory: Trajectory,
    move: Array,
    tune: bool,
) -> None:
    """Advance the stacks' weights, the hyperparameters and any hotspots, in place."""
    rows, stacks, _, hyper, _ = problem
    load(problem, position)
    likelihood.enter(rows, rng, stacks)
    if not split_hamiltonian.update(rng, _log_target, problem, position, trajectory, move, tune)[1]:
        log_target(problem, position, trajectory.gradient)
    likelihood.leave(rows, rng, hyper)
