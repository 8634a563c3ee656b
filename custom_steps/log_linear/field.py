"""The `approximation`'s helpers for effects beside a Matérn field on a grid.

The field is u = Cx M Cyᵀ, where the C are cosine bases and the modes M are independent normals.
The effects and the modes together are the *weights* c. The state is their residuals x:
c = centre + scale · x, except that the `held` ones, which the data tie together, are then mixed
by a dense matrix.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper, implements
from pymc_intensity.custom_steps.distributions.densities import ABSENT, is_free, log_priors_of_logs
from pymc_intensity.custom_steps.log_linear import approximation, effects_prior
from pymc_intensity.custom_steps.log_linear import design as designs
from pymc_intensity.custom_steps.log_linear.rows import SiteRows, add_by_knot, log_likelihood
from pymc_intensity.custom_steps.moves.metropolis import (
    SCALE,
    accept_or_restore,
    count_proposal,
    propose_multiple,
)
from pymc_intensity.custom_steps.numerics import vector


def cosines(size: int) -> Array:
    """The orthonormal basis of the cosine transform, by (pixel, wave)."""
    waves = np.cos(np.pi * np.outer(np.arange(size) + 0.5, np.arange(size)) / size)
    return waves / np.linalg.norm(waves, axis=0)


def laplacian_eigenvalues(size: int, length: float) -> Array:
    """For each of those waves, the eigenvalue of minus the second difference, per length²."""
    return (2 * np.sin(np.pi * np.arange(size) / (2 * size)) * size / length) ** 2


@dataclass(frozen=True, eq=False)
class Lattice(Bundle):
    along: Array  # Cx
    across: Array  # Cy
    eigenvalues_x: Array
    eigenvalues_y: Array
    half: Array  # scratch, by pixel: transformed along one axis
    field: Array
    sums: Array  # the rows' slopes, summed
    # The slots of the hyperparameters:
    amplitude: int
    range: int
    smoothness: int


@dataclass(frozen=True, eq=False)
class Mixing(Bundle):
    """The log-likelihood is about Σ linear_term · y − curvature · y²/2, for c[held] = matrix y."""

    held: Array
    matrix: Array
    inverse: Array
    squares: Array  # of `matrix`
    curvature: Array
    linear_term: Array
    part: Array  # scratch, by held weight
    mixed: Array


@dataclass(frozen=True, eq=False)
class Weights(Bundle):
    values: Array
    precisions: Array  # the prior's
    logs: Array  # of those
    centre: Array
    scale: Array
    slopes: Array


@dataclass(frozen=True, eq=False)
class FieldChain(Bundle):
    rows: SiteRows
    lattice: Lattice
    mixing: Mixing
    weights: Weights
    residuals: Array


@compiled
def fill_precisions(chain: FieldChain, hyper: Array) -> float:
    """The prior's. Returns its log-constant.

    A mode's variance is ∝ (1 + ρ²(λx + λy)/8ν)^(−ν − 1), and their mean is the amplitude².
    """
    lattice, own, prior = chain.lattice, chain.weights, chain.rows.prior
    size, width = len(prior.log_ranks), len(lattice.eigenvalues_y)
    precisions, logs, nu = own.precisions[size:], own.logs[size:], hyper[lattice.smoothness]
    reach = hyper[lattice.range] ** 2 / (8 * nu)
    for i, eigenvalue in enumerate(lattice.eigenvalues_x):
        row = logs[i * width : (i + 1) * width]
        for j in range(width):
            row[j] = (nu + 1) * vector.log(1 + reach * (eigenvalue + lattice.eigenvalues_y[j]))
    for k in range(len(logs)):
        precisions[k] = vector.exp(-logs[k])
    factor = vector.total(precisions) / (len(logs) * hyper[lattice.amplitude] ** 2)
    shift = math.log(factor)
    for k in range(len(logs)):
        precisions[k], logs[k] = factor / precisions[k], logs[k] + shift
    constant = effects_prior.fill_precisions(prior, hyper, own.precisions, len(prior.amplitudes))
    return constant + vector.total(logs) / 2


@helper
def _take_up(chain: FieldChain, hyper: Array) -> float:
    """The prior and the whitening for `hyper`. Returns their log-constant and log-Jacobian."""
    constant, own, mixing = fill_precisions(chain, hyper), chain.weights, chain.mixing
    centre, scale, log_variances = own.centre, own.scale, own.slopes
    vector.copy(own.precisions, scale)
    _mix(mixing, mixing.squares, scale, True)
    for k in range(len(scale)):
        variance = 1 / (scale[k] + mixing.curvature[k])
        centre[k], scale[k] = variance * mixing.linear_term[k], math.sqrt(variance)
        log_variances[k] = vector.log(variance)
    return constant + vector.total(log_variances) / 2


@helper
def _mix(mixing: Mixing, matrix: Array, values: Array, transposed: bool) -> None:
    for j, k in enumerate(mixing.held):
        mixing.part[j], mixing.mixed[j] = values[k], 0.0
    for j in range(len(matrix)):
        if transposed:
            vector.add_multiple(mixing.part[j], matrix[j], mixing.mixed)
        else:
            mixing.mixed[j] = vector.dot(matrix[j], mixing.part)
    for j, k in enumerate(mixing.held):
        values[k] = mixing.mixed[j]


@compiled
def _to_modes(lattice: Lattice, field: Array, out: Array) -> None:
    np.dot(lattice.along.T, field.reshape(lattice.field.shape), lattice.half)
    np.dot(lattice.half, lattice.across, out.reshape(lattice.field.shape))


@compiled
def _log_target(chain: FieldChain) -> float:
    """The log-likelihood and the prior's log-kernel at the weights' `values`."""
    lattice, rows, own = chain.lattice, chain.rows, chain.weights
    modes = own.values[len(rows.prior.log_ranks) :].reshape(lattice.field.shape)
    np.dot(lattice.along, modes, lattice.half)
    np.dot(lattice.half, lattice.across.T, lattice.field)
    designs.multiply(rows.design, own.values, rows.fixed)
    value = log_likelihood(rows, lattice.field.reshape(-1))
    for k in range(len(own.values)):
        own.slopes[k] = -own.precisions[k] * own.values[k]
    value += effects_prior.log_departure(rows.prior, own.values)
    return value + vector.dot(own.slopes, own.values) / 2


@helper
def _place(chain: FieldChain, residuals: Array) -> float:
    """`_log_target` at these residuals."""
    own = chain.weights
    for k in range(len(residuals)):
        own.values[k] = own.centre[k] + own.scale[k] * residuals[k]
    _mix(chain.mixing, chain.mixing.matrix, own.values, False)
    return _log_target(chain)


@helper
def _read(chain: FieldChain, effects: Array, process: Array) -> None:
    vector.copy(effects, chain.weights.values)
    _to_modes(chain.lattice, process, chain.weights.values[len(effects) :])


@compiled
def to_weights(chain: FieldChain, by_row: Array, out: Array) -> None:
    """From slopes in the rows' log-rates to those in the weights."""
    sums, size = chain.lattice.sums.reshape(-1), len(chain.rows.prior.log_ranks)
    vector.fill(sums, 0.0)
    add_by_knot(chain.rows, by_row, sums)
    designs.multiply_transposed(chain.rows.design, by_row, out[:size])
    _to_modes(chain.lattice, sums, out[size:])


@implements(approximation.log_joint, FieldChain)
def log_joint(chain: FieldChain, hyper: Array, effects: Array, process: Array) -> float:
    _read(chain, effects, process)
    return fill_precisions(chain, hyper) + _log_target(chain)


@implements(approximation.load, FieldChain)
def load(chain: FieldChain, hyper: Array, effects: Array, process: Array) -> None:
    own, residuals = chain.weights, chain.residuals
    _read(chain, effects, process)
    _take_up(chain, hyper)
    vector.copy(own.values, residuals)
    _mix(chain.mixing, chain.mixing.inverse, residuals, False)
    for k in range(len(residuals)):
        residuals[k] = (residuals[k] - own.centre[k]) / own.scale[k]


@implements(approximation.store, FieldChain)
def store(chain: FieldChain, effects: Array, process: Array) -> None:
    field = chain.lattice.field
    _place(chain, chain.residuals)
    vector.copy(chain.weights.values[: len(effects)], effects)
    for i in range(len(field)):
        vector.copy(field[i], process[i * field.shape[1] :])


@implements(approximation.hold_residuals, FieldChain)
@implements(approximation.target_of_hyper, FieldChain)
def target_of_hyper(chain: FieldChain, hyper: Array) -> float:
    return _take_up(chain, hyper) + _place(chain, chain.residuals)


@implements(approximation.release_residuals, FieldChain)
def release_residuals(chain: FieldChain, hyper: Array) -> None:
    _take_up(chain, hyper)


@implements(approximation.take_proposal, FieldChain)
@implements(approximation.whiten, FieldChain)
@implements(approximation.colour, FieldChain)
def nothing_to_do(chain: FieldChain) -> None:
    """The residuals are the state."""


@implements(approximation.update_smoothing, FieldChain)
def update_smoothing(
    chain: FieldChain, rng: Array, hyper: Array, priors: Array, move: Array, tune: bool
) -> None:
    """By a random walk of each, holding the residuals."""
    prior = chain.rows.prior
    if not len(prior.amplitudes):
        return
    current = target_of_hyper(chain, hyper) + log_priors_of_logs(priors, hyper)
    for block in range(len(prior.amplitudes)):
        for slot in (prior.amplitudes[block], prior.smoothnesses[block]):
            if slot != ABSENT and is_free(priors[slot]):
                old = propose_multiple(rng, hyper, slot, move[SCALE])
                proposed = target_of_hyper(chain, hyper) + log_priors_of_logs(priors, hyper)
                accepted = accept_or_restore(rng, proposed - current, hyper, slot, old)
                current = proposed if accepted else current
                count_proposal(move, accepted, tune, 0.3)
    _take_up(chain, hyper)


@implements(approximation.target_of_residuals, FieldChain)
def target_of_residuals(chain: FieldChain, residuals: Array, gradient: Array) -> float:
    value, own = _place(chain, residuals), chain.weights
    to_weights(chain, chain.rows.slopes, gradient)
    vector.add_multiple(1.0, own.slopes, gradient)
    effects_prior.add_departure_slopes(chain.rows.prior, own.values, gradient)
    _mix(chain.mixing, chain.mixing.matrix, gradient, True)
    for k in range(len(gradient)):
        gradient[k] *= own.scale[k]
    return value
