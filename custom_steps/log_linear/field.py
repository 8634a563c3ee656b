"""This module implements the helpers of `approximation` for effects beside a Matérn field on a
grid.

The field is u = Cx M Cyᵀ, where the C are cosine bases and the modes M are independent normals.
This is the spectral form of the field's stochastic differential equation (Lindgren, Rue and
Lindström, 2011). The effects and the modes together are the *weights* c. The state is their
residuals x, with c = centre + scale · x, except that the `coupled` weights, which the data tie
together, are then mixed by a dense matrix.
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
    """Return the orthonormal basis of the cosine transform, by (pixel, wave)."""
    waves = np.cos(np.pi * np.outer(np.arange(size) + 0.5, np.arange(size)) / size)
    return waves / np.linalg.norm(waves, axis=0)


def laplacian_eigenvalues(size: int, length: float) -> Array:
    """Return, for each cosine wave, the eigenvalue of minus the second difference, per length²."""
    return (2 * np.sin(np.pi * np.arange(size) / (2 * size)) * size / length) ** 2


@dataclass(frozen=True, eq=False)
class Lattice(Bundle):
    """The grid's cosine bases and their eigenvalues, with the field on it."""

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
    nugget: int


@dataclass(frozen=True, eq=False)
class Mixing(Bundle):
    """The quadratic log-likelihood of the weights, in coordinates y that make it diagonal.

    It is about Σ linear_term · y − curvature · y²/2, where c[coupled] = matrix y, and c = y for the
    other weights.
    """

    coupled: Array
    matrix: Array
    inverse: Array
    squares: Array  # of `matrix`
    curvature: Array
    linear_term: Array
    part: Array  # scratch, by held weight
    mixed: Array


@dataclass(frozen=True, eq=False)
class Weights(Bundle):
    """The weights' values and prior, and the centre and scale that whiten them, all by weight."""

    values: Array
    precisions: Array  # the prior's
    logs: Array  # of those
    centre: Array
    scale: Array
    slopes: Array


@dataclass(frozen=True, eq=False)
class FieldChain(Bundle):
    """One chain of a map's sampler, whose state is the `residuals`."""

    rows: SiteRows
    lattice: Lattice
    mixing: Mixing
    weights: Weights
    residuals: Array


@compiled
def fill_precisions(chain: FieldChain, hyper: Array) -> float:
    """Fill in the weights' prior precisions, and return the prior's log-constant.

    A mode's variance is ∝ (1 + ρ²(λx + λy)/8ν)^(−ν − 1), and their mean is the amplitude². Any
    nugget² is added to each.
    """
    lattice, weights, prior = chain.lattice, chain.weights, chain.rows.prior
    size, width = len(prior.log_ranks), len(lattice.eigenvalues_y)
    precisions, logs, nu = weights.precisions[size:], weights.logs[size:], hyper[lattice.smoothness]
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
    if lattice.nugget != ABSENT:
        for k in range(len(logs)):
            precisions[k] = 1 / (1 / precisions[k] + hyper[lattice.nugget] ** 2)
            logs[k] = vector.log(precisions[k])
    constant = effects_prior.fill_precisions(
        prior, hyper, weights.precisions, len(prior.amplitudes)
    )
    return constant + vector.total(logs) / 2


@helper
def _set_hyper(chain: FieldChain, hyper: Array) -> float:
    """Set the prior and the whitening for `hyper`, and return their log-constant and
    log-Jacobian.
    """
    constant, weights, mixing = fill_precisions(chain, hyper), chain.weights, chain.mixing
    centre, scale, log_variances = weights.centre, weights.scale, weights.slopes
    vector.copy(weights.precisions, scale)
    _mix(mixing, mixing.squares, scale, True)
    for k in range(len(scale)):
        variance = 1 / (scale[k] + mixing.curvature[k])
        centre[k], scale[k] = variance * mixing.linear_term[k], math.sqrt(variance)
        log_variances[k] = vector.log(variance)
    return constant + vector.total(log_variances) / 2


@helper
def _mix(mixing: Mixing, matrix: Array, values: Array, transposed: bool) -> None:
    """Multiply the coupled entries of `values` by the `matrix` or its transpose, in place."""
    for j, k in enumerate(mixing.coupled):
        mixing.part[j], mixing.mixed[j] = values[k], 0.0
    for j in range(len(matrix)):
        if transposed:
            vector.add_multiple(mixing.part[j], matrix[j], mixing.mixed)
        else:
            mixing.mixed[j] = vector.dot(matrix[j], mixing.part)
    for j, k in enumerate(mixing.coupled):
        values[k] = mixing.mixed[j]


@compiled
def _to_modes(lattice: Lattice, field: Array, out: Array) -> None:
    """Fill `out` with the cosine transform of the field."""
    np.dot(lattice.along.T, field.reshape(lattice.field.shape), lattice.half)
    np.dot(lattice.half, lattice.across, out.reshape(lattice.field.shape))


@compiled
def _log_target(chain: FieldChain) -> float:
    """Return the log-likelihood plus the prior's log-kernel, at the weights' `values`."""
    lattice, rows, weights = chain.lattice, chain.rows, chain.weights
    modes = weights.values[len(rows.prior.log_ranks) :].reshape(lattice.field.shape)
    np.dot(lattice.along, modes, lattice.half)
    np.dot(lattice.half, lattice.across.T, lattice.field)
    designs.multiply(rows.design, weights.values, rows.fixed)
    value = log_likelihood(rows, lattice.field.reshape(-1))
    for k in range(len(weights.values)):
        weights.slopes[k] = -weights.precisions[k] * weights.values[k]
    value += effects_prior.log_prior_correction(rows.prior, weights.values)
    return value + vector.dot(weights.slopes, weights.values) / 2


@helper
def _log_target_at(chain: FieldChain, residuals: Array) -> float:
    """Set the weights from these residuals, and return `_log_target` there."""
    weights = chain.weights
    for k in range(len(residuals)):
        weights.values[k] = weights.centre[k] + weights.scale[k] * residuals[k]
    _mix(chain.mixing, chain.mixing.matrix, weights.values, False)
    return _log_target(chain)


@helper
def _read(chain: FieldChain, effects: Array, process: Array) -> None:
    """Set the weights from the effects and the field."""
    vector.copy(effects, chain.weights.values)
    _to_modes(chain.lattice, process, chain.weights.values[len(effects) :])


@compiled
def to_weights(chain: FieldChain, by_row: Array, out: Array) -> None:
    """Turn a gradient in the rows' log-rates into one in the weights."""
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
    weights, residuals = chain.weights, chain.residuals
    _read(chain, effects, process)
    _set_hyper(chain, hyper)
    vector.copy(weights.values, residuals)
    _mix(chain.mixing, chain.mixing.inverse, residuals, False)
    for k in range(len(residuals)):
        residuals[k] = (residuals[k] - weights.centre[k]) / weights.scale[k]


@implements(approximation.store, FieldChain)
def store(chain: FieldChain, effects: Array, process: Array) -> None:
    field = chain.lattice.field
    _log_target_at(chain, chain.residuals)
    vector.copy(chain.weights.values[: len(effects)], effects)
    for i in range(len(field)):
        vector.copy(field[i], process[i * field.shape[1] :])


@implements(approximation.hold_residuals, FieldChain)
@implements(approximation.target_of_hyper, FieldChain)
def target_of_hyper(chain: FieldChain, hyper: Array) -> float:
    return _set_hyper(chain, hyper) + _log_target_at(chain, chain.residuals)


@implements(approximation.release_residuals, FieldChain)
def release_residuals(chain: FieldChain, hyper: Array) -> None:
    _set_hyper(chain, hyper)


@implements(approximation.take_proposal, FieldChain)
@implements(approximation.whiten, FieldChain)
@implements(approximation.colour, FieldChain)
def nothing_to_do(chain: FieldChain) -> None:
    """Do nothing, since the residuals are themselves the state."""


@implements(approximation.update_smoothing, FieldChain)
def update_smoothing(
    chain: FieldChain, rng: Array, hyper: Array, priors: Array, move: Array, tune: bool
) -> None:
    """Move each amplitude and smoothness by a random walk, with the residuals held fixed."""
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
    _set_hyper(chain, hyper)


@implements(approximation.target_of_residuals, FieldChain)
def target_of_residuals(chain: FieldChain, residuals: Array, gradient: Array) -> float:
    value, weights = _log_target_at(chain, residuals), chain.weights
    to_weights(chain, chain.rows.slopes, gradient)
    vector.add_multiple(1.0, weights.slopes, gradient)
    effects_prior.add_correction_slopes(chain.rows.prior, weights.values, gradient)
    _mix(chain.mixing, chain.mixing.matrix, gradient, True)
    for k in range(len(gradient)):
        gradient[k] *= weights.scale[k]
    return value
