"""The map between a stack's weights and residuals that are nearly standard normal.

The log-likelihood's curvature is taken as a product of one matrix in space and one among the
layers. A `basis` makes the first diagonal, along with the prior. Each of its directions is then a
small Gaussian problem of its own, whose precision among the layers is

    prior + curvature · diag(shares) − unseen · shares sharesᵀ

The prior is tridiagonal, so a Cholesky factor L of the first two terms takes a time that is linear
in the layers. The last term says that the data tell little about what all layers have in common,
and it is allowed for by stretching along one direction. The map only guides the sampler, which is
exact however rough the map is.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled
from pymc_intensity.custom_steps.log_linear.places.layers import Grid, Prior
from pymc_intensity.custom_steps.numerics import vector


@dataclass(frozen=True, eq=False)
class Expansion(Bundle):
    """The quadratic expansion of the log-likelihood, in the coordinates of the `basis`.

    The basis mixes the first weights of each layer, and leaves the others as they are. The lasting
    field makes way for the layers' mean: it loses `shear` times that mean's excess over `origin`.
    """

    basis: Array  # by (weight, direction)
    inverse: Array
    squares: Array  # of the basis
    curvature: Array  # by direction
    unseen: Array
    shares: Array  # by layer, of the events
    linear_term: Array  # by (layer, direction)
    shear: Array  # by wave
    origin: Array
    part: Array  # scratch, by (layer, mixed weight)
    mixed: Array


@dataclass(frozen=True, eq=False)
class Factor(Bundle):
    """The factored precision for the present hyperparameters, by (layer, direction)."""

    reciprocals: Array  # of L's diagonal
    below: Array  # L's entry left of the diagonal
    axis: Array  # L⁻¹ shares
    centre: Array  # in the residuals' coordinates
    coordinates: Array  # of the weights, in the basis
    scratch: Array
    # By direction:
    stretch: Array
    squeeze: Array  # which undoes the stretch
    of_effects: Array  # the prior's precision
    of_waves: Array
    sums: Array  # scratch


@dataclass(frozen=True, eq=False)
class Stack(Bundle):
    """A stack of layers in one chain. Its residuals begin at `offset` among all the stacks'."""

    prior: Prior
    grid: Grid
    expansion: Expansion
    factor: Factor
    weights: Array  # by (layer, weight)
    slopes: Array
    value: Array  # one number, its part of the target
    offset: int


@compiled
def _mix(expansion: Expansion, matrix: Array, values: Array, transposed: bool) -> None:
    """Multiply the first entries of each layer by the `matrix` or its transpose, in place."""
    if len(matrix) == 0:
        return
    for j in range(len(values)):
        vector.copy(values[j, : len(matrix)], expansion.part[j])
    if len(values) == 1 and transposed:
        np.dot(expansion.part[0], matrix, expansion.mixed[0])
    elif len(values) == 1:
        np.dot(matrix, expansion.part[0], expansion.mixed[0])
    elif transposed:
        np.dot(expansion.part, matrix, expansion.mixed)
    else:
        np.dot(expansion.part, matrix.T, expansion.mixed)
    for j in range(len(values)):
        vector.copy(expansion.mixed[j], values[j])


@compiled
def _stretch(factor: Factor, amounts: Array, values: Array) -> None:
    """Multiply `values` by I + amount · axis axisᵀ in each direction, in place."""
    sums = factor.sums
    vector.fill(sums, 0.0)
    for j in range(len(values)):
        axis, row = factor.axis[j], values[j]
        for i in range(len(sums)):
            sums[i] += amounts[i] * axis[i] * row[i]
    for j in range(len(values)):
        axis, row = factor.axis[j], values[j]
        for i in range(len(sums)):
            row[i] += axis[i] * sums[i]


@compiled
def _solve_lower(factor: Factor, values: Array) -> None:
    """Multiply `values` by L⁻¹, in place."""
    for j in range(len(values)):
        row, reciprocals, below = values[j], factor.reciprocals[j], factor.below[j]
        if j:
            previous = values[j - 1]
            for i in range(len(row)):
                row[i] -= below[i] * previous[i]
        for i in range(len(row)):
            row[i] *= reciprocals[i]


@compiled
def factorise(prior: Prior, expansion: Expansion, factor: Factor) -> float:
    """Fill in the factor for the prior as it is set, and return the map's log-Jacobian."""
    of_effects, of_waves, sums = factor.of_effects, factor.of_waves, factor.sums
    size, mixed, log_jacobian = len(sums), len(expansion.basis), 0.0
    for i in range(size):
        of_effects[i], of_waves[i] = 0.0, 0.0 if i < mixed else prior.precisions[i]
    for k in range(mixed):  # every effect is among the mixed weights
        target = of_effects if k < prior.n_effects else of_waves
        vector.add_multiple(prior.precisions[k], expansion.squares[k], target[:mixed])
    layers, curvature = len(prior.scales), expansion.curvature
    for j in range(layers):
        following = prior.carried[j + 1] ** 2 * prior.scales[min(j + 1, layers - 1)]
        on_diagonal, beside = prior.scales[j] + following, -prior.carried[j] * prior.scales[j]
        reciprocals, previous = factor.reciprocals[j], factor.reciprocals[max(j - 1, 0)]
        below, share = factor.below[j], expansion.shares[j]
        for i in range(size):
            below[i] = beside * of_waves[i] * previous[i] if j else 0.0
        for i in range(size):
            pivot = of_effects[i] + on_diagonal * of_waves[i] + share * curvature[i] - below[i] ** 2
            reciprocals[i] = 1 / math.sqrt(pivot)
        for i in range(size):
            sums[i] = vector.log(reciprocals[i])
        log_jacobian += vector.total(sums)
        vector.fill(factor.axis[j], share)
        vector.copy(expansion.linear_term[j], factor.centre[j])
    _solve_lower(factor, factor.axis)
    vector.fill(sums, 0.0)
    for j in range(layers):
        axis = factor.axis[j]
        for i in range(size):
            sums[i] += axis[i] ** 2
    for i in range(size):
        root = math.sqrt(max(1 - expansion.unseen[i] * sums[i], 1e-12))
        factor.stretch[i], factor.squeeze[i] = (1 / root - 1) / sums[i], (root - 1) / sums[i]
        sums[i] = vector.log(root)
    log_jacobian -= vector.total(sums)
    _solve_lower(factor, factor.centre)
    _stretch(factor, factor.stretch, factor.centre)
    return log_jacobian


@compiled
def fill_coordinates(factor: Factor, residuals: Array, values: Array) -> None:
    """Fill `values` with the coordinates in the basis that the first flat `residuals` stand for."""
    layers, size = values.shape
    for j in range(layers):
        vector.copy(factor.centre[j], values[j])
        vector.add_multiple(1.0, residuals[j * size :], values[j])
    _stretch(factor, factor.stretch, values)
    for j in range(layers - 1, -1, -1):
        row, reciprocals = values[j], factor.reciprocals[j]
        if j + 1 < layers:
            below, following = factor.below[j + 1], values[j + 1]
            for i in range(size):
                row[i] -= below[i] * following[i]
        for i in range(size):
            row[i] *= reciprocals[i]


@compiled
def colour(expansion: Expansion, factor: Factor, residuals: Array, weights: Array) -> None:
    """Fill in the factor's `coordinates` and the `weights`, from the first flat `residuals`."""
    fill_coordinates(factor, residuals, factor.coordinates)
    for j in range(len(weights)):
        vector.copy(factor.coordinates[j], weights[j])
    _mix(expansion, expansion.basis, weights, False)


@compiled
def whiten(expansion: Expansion, factor: Factor, weights: Array, residuals: Array) -> None:
    """Undo `colour`."""
    (layers, size), values = weights.shape, factor.scratch
    for j in range(layers):
        vector.copy(weights[j], values[j])
    _mix(expansion, expansion.inverse, values, False)
    for j in range(layers):
        for i in range(size):
            following = factor.below[j + 1, i] * values[j + 1, i] if j + 1 < layers else 0.0
            values[j, i] = values[j, i] / factor.reciprocals[j, i] + following
    _stretch(factor, factor.squeeze, values)
    for j in range(layers):
        vector.add_multiple(-1.0, factor.centre[j], values[j])
        vector.copy(values[j], residuals[j * size :])


@compiled
def pull_back(expansion: Expansion, factor: Factor, slopes: Array, gradient: Array) -> None:
    """Turn the `slopes` in the weights into those in the coordinates, in place.

    The start of the flat `gradient` is filled with those in the residuals.
    """
    _mix(expansion, expansion.basis, slopes, True)
    values = factor.scratch
    for j in range(len(slopes)):
        vector.copy(slopes[j], values[j])
    _solve_lower(factor, values)
    _stretch(factor, factor.stretch, values)
    for j in range(len(slopes)):
        vector.copy(values[j], gradient[j * slopes.shape[1] :])
