"""A stack of Gaussian fields on one grid, as compiled code reads it: its prior and its values.

A *layer* is the field of one period, season or type. Its weights are those of any covariates'
effects, followed by those of the `Waves`. If the layers are periods, each wave's weight follows an
Ornstein–Uhlenbeck process through them. Otherwise the layers are independent.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.distributions.densities import ABSENT
from pymc_intensity.custom_steps.log_linear import effects_prior
from pymc_intensity.custom_steps.log_linear.effects_prior import EffectsPrior
from pymc_intensity.custom_steps.numerics import vector


@dataclass(frozen=True, eq=False)
class Prior(Bundle):
    """The layers' prior. `set_prior` fills in the last three arrays.

    The weight k of a wave in layer j is normal around carried[j] times that in the layer before,
    with the precision scales[j] · precisions[k]. An effect has the precision precisions[k].
    """

    effects: EffectsPrior
    n_effects: int
    eigenvalues: Array
    gaps: Array  # by layer, the time since the one before
    # The slots of the hyperparameters:
    amplitudes: Array  # by layer
    range: int
    smoothness: int
    time: int
    precisions: Array
    scales: Array
    carried: Array  # with a last entry of 0


@dataclass(frozen=True, eq=False)
class Grid(Bundle):
    """The waves' factors and positions, and the fields that they make, by (layer, pixel).

    `centring` times the weights is taken off each field. It changes no probability, and only keeps
    the field from trading with the overall level.
    """

    along: Array
    across: Array
    positions: Array
    table: Array  # scratch, by (layer and order along x, order along y)
    half: Array  # scratch, transformed along y
    centring: Array  # by (layer, weight)
    fields: Array
    slopes: Array  # of the log-likelihood in the fields


@compiled
def set_prior(prior: Prior, hyper: Array) -> float:
    """Fill in the prior for these hyperparameters, and return the log of its constant."""
    of_effects, layers = prior.effects, len(prior.scales)
    constant = layers * effects_prior.fill_precisions(
        of_effects, hyper, prior.precisions, len(of_effects.amplitudes)
    )
    precisions = prior.precisions[prior.n_effects :]
    if len(precisions) == 0:
        return constant
    smoothness = hyper[prior.smoothness]
    reach = hyper[prior.range] ** 2 / (8 * smoothness)
    for k in range(len(precisions)):
        precisions[k] = (smoothness + 1) * vector.log(1 + reach * prior.eigenvalues[k])
    log_determinant = vector.total(precisions)
    for k in range(len(precisions)):
        precisions[k] = vector.exp(-precisions[k])
    total = vector.total(precisions)
    for k in range(len(precisions)):
        precisions[k] = total / precisions[k]
    for j in range(layers):
        decay = math.inf if prior.time == ABSENT else prior.gaps[j] / hyper[prior.time]
        prior.carried[j] = math.exp(-decay)
        prior.scales[j] = -1 / (hyper[prior.amplitudes[j]] ** 2 * math.expm1(-2 * decay))
        constant += (log_determinant + len(precisions) * math.log(total * prior.scales[j])) / 2
    return constant


@compiled
def log_prior_kernel(prior: Prior, weights: Array, forces: Array) -> float:
    """Return the weights' log-prior without its constant.

    `forces` is filled with the gradient in each layer's innovation, which `add_prior_slopes` reads.
    """
    first, precisions, total = prior.n_effects, prior.precisions, 0.0
    for j in range(len(weights)):
        current, previous = weights[j], weights[max(j - 1, 0)]
        carried, scale, force = prior.carried[j], prior.scales[j], forces[j]
        for k in range(len(current)):
            force[k] = scale * precisions[k] * (carried * previous[k] - current[k])
        for k in range(first):
            force[k] = -precisions[k] * current[k]
        total += vector.dot(force, current) - carried * vector.dot(force, previous)
    return total / 2


@helper
def add_prior_slopes(prior: Prior, forces: Array, slopes: Array) -> None:
    for j in range(len(slopes)):
        vector.add_multiple(1.0, forces[j], slopes[j])
        vector.add_multiple(-prior.carried[j], forces[j], slopes[max(j - 1, 0)])


@compiled
def fill_fields(grid: Grid, weights: Array) -> None:
    """Fill in each layer's centred field, from its weights."""
    layers, waves = len(weights), len(grid.positions)
    first, orders = weights.shape[1] - waves, grid.along.shape[1]
    if weights.shape[1] == 0:
        return
    table = grid.table.reshape(layers, -1)
    for j in range(layers):
        vector.fill(table[j], 0.0)
        for k in range(waves):
            table[j, grid.positions[k]] = weights[j, first + k]
        table[j, 0] = -vector.dot(grid.centring[j], weights[j])
    np.dot(grid.table, grid.across.T, grid.half)
    for j in range(layers):
        field = grid.fields[j].reshape(len(grid.along), len(grid.across))
        np.dot(grid.along, grid.half[j * orders : (j + 1) * orders], field)


@compiled
def add_slopes(grid: Grid, slopes: Array) -> None:
    """Turn the gradient in the fields into one in the weights, and add it to the `slopes`."""
    layers, waves = len(slopes), len(grid.positions)
    first, orders = slopes.shape[1] - waves, grid.along.shape[1]
    if slopes.shape[1] == 0:
        return
    for j in range(layers):
        field = grid.slopes[j].reshape(len(grid.along), len(grid.across))
        np.dot(grid.along.T, field, grid.half[j * orders : (j + 1) * orders])
    np.dot(grid.half, grid.across, grid.table)
    table = grid.table.reshape(layers, -1)
    for j in range(layers):
        for k in range(waves):
            slopes[j, first + k] += table[j, grid.positions[k]]
        vector.add_multiple(-table[j, 0], grid.centring[j], slopes[j])


@helper
def clear(values: Array) -> None:
    for j in range(len(values)):
        vector.fill(values[j], 0.0)
