"""The additive model in the plane: a Matérn field on a grid, and its coordinates for sampling.

The field is u = Cx M Cyᵀ, where the C are cosine bases and the modes M are independent normals.
The effects and the modes together are the *coefficients* c. A Gaussian approximation whitens
them: c = centre + scale · x, except that the `held` ones, which the data tie together, are then
mixed by a dense matrix.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps import vector
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.log_linear import design as designs
from pymc_intensity.custom_steps.log_linear.design import Design, EffectsPrior

AMPLITUDE, RANGE, SMOOTHNESS, BLOCKS = range(4)  # in `hyper`; each block then has two


def cosines(size: int) -> Array:
    """The orthonormal basis of the cosine transform, by (pixel, wave)."""
    waves = np.cos(np.pi * np.outer(np.arange(size) + 0.5, np.arange(size)) / size)
    return waves / np.linalg.norm(waves, axis=0)


def bends(size: int, length: float) -> Array:
    """For each of those waves, the eigenvalue of minus the second difference, per length²."""
    return (2 * np.sin(np.pi * np.arange(size) / (2 * size)) * size / length) ** 2


@dataclass(frozen=True, eq=False)
class Lattice(Bundle):
    along: Array  # Cx
    across: Array  # Cy
    bends_x: Array
    bends_y: Array
    half: Array  # scratch, by pixel: transformed along one axis
    field: Array
    sums: Array  # the sites' slopes, summed


@dataclass(frozen=True, eq=False)
class Survey(Bundle):
    """The data, by site: a part of one pixel on which the covariates are constant."""

    design: Design
    prior: EffectsPrior
    counts: Array
    exposure: Array
    pixels: Array
    logs: Array  # scratch
    means: Array


@dataclass(frozen=True, eq=False)
class Whitening(Bundle):
    """The log-likelihood is about Σ (pull · y − curvature · y²/2), with c[held] = mixing y."""

    held: Array
    mixing: Array
    unmixing: Array
    squares: Array  # of `mixing`
    curvature: Array
    pull: Array
    part: Array  # scratch, by held coefficient
    mixed: Array


@dataclass(frozen=True, eq=False)
class Coefficients(Bundle):
    values: Array
    precisions: Array
    logs: Array
    centre: Array
    scale: Array
    slopes: Array


@dataclass(frozen=True, eq=False)
class Landscape(Bundle):
    lattice: Lattice
    survey: Survey
    whitening: Whitening
    coefficients: Coefficients


@helper
def fill_precisions(land: Landscape, hyper: Array) -> float:
    """The prior's. Returns its log-constant.

    A mode's variance is ∝ (1 + ρ²(bx + by)/8ν)^(−ν − 1), and their mean is the amplitude².
    """
    lattice, own, size = land.lattice, land.coefficients, len(land.survey.prior.log_ranks)
    precisions, logs, width = own.precisions[size:], own.logs[size:], len(lattice.bends_y)
    nu = hyper[SMOOTHNESS]
    reach = hyper[RANGE] ** 2 / (8 * nu)
    for i, bend in enumerate(lattice.bends_x):
        row = logs[i * width : (i + 1) * width]
        for j in range(width):
            row[j] = (nu + 1) * vector.log(1 + reach * (bend + lattice.bends_y[j]))
    for k in range(len(logs)):
        precisions[k] = vector.exp(-logs[k])
    factor = vector.total(precisions) / (len(logs) * hyper[AMPLITUDE] ** 2)
    shift = math.log(factor)
    for k in range(len(logs)):
        precisions[k], logs[k] = factor / precisions[k], logs[k] + shift
    return vector.total(logs) / 2 + designs.fill_precisions(
        land.survey.prior, hyper[BLOCKS:], own.precisions
    )


@compiled
def prepare(land: Landscape, hyper: Array) -> float:
    """The prior and the whitening for `hyper`. Returns their log-constant and log-Jacobian."""
    constant, own, white = fill_precisions(land, hyper), land.coefficients, land.whitening
    scale = own.scale
    vector.copy(own.precisions, scale)
    _mix(white, white.squares, scale, True)
    for k in range(len(scale)):
        variance = 1 / (scale[k] + white.curvature[k])
        own.centre[k], scale[k], own.slopes[k] = (
            variance * white.pull[k],
            math.sqrt(variance),
            vector.log(variance),
        )
    return constant + vector.total(own.slopes) / 2


@helper
def _mix(white: Whitening, matrix: Array, values: Array, transposed: bool) -> None:
    for j, k in enumerate(white.held):
        white.part[j], white.mixed[j] = values[k], 0.0
    for j in range(len(matrix)):
        if transposed:
            vector.add_multiple(white.part[j], matrix[j], white.mixed)
        else:
            white.mixed[j] = vector.dot(matrix[j], white.part)
    for j, k in enumerate(white.held):
        values[k] = white.mixed[j]


@compiled
def to_modes(lattice: Lattice, field: Array, out: Array) -> None:
    np.dot(lattice.along.T, field, lattice.half)
    np.dot(lattice.half, lattice.across, out.reshape(field.shape))


@compiled
def log_target(land: Landscape) -> float:
    """The log-likelihood and the prior's log-kernel at the coefficients' `values`."""
    lattice, survey, own = land.lattice, land.survey, land.coefficients
    logs, means, field = survey.logs, survey.means, lattice.field.reshape(-1)
    modes = own.values[len(survey.prior.log_ranks) :].reshape(lattice.field.shape)
    np.dot(lattice.along, modes, lattice.half)
    np.dot(lattice.half, lattice.across.T, lattice.field)
    designs.multiply(survey.design, own.values, logs)
    for i, pixel in enumerate(survey.pixels):
        logs[i] += field[pixel]
    for i in range(len(logs)):
        means[i] = survey.exposure[i] * vector.exp(logs[i])
    for k in range(len(own.values)):
        own.slopes[k] = -own.precisions[k] * own.values[k]
    return (
        vector.dot(survey.counts, logs)
        - vector.total(means)
        + vector.dot(own.slopes, own.values) / 2
    )


@compiled
def place(land: Landscape, x: Array) -> float:
    """`log_target` at these whitened coordinates."""
    own = land.coefficients
    for k in range(len(x)):
        own.values[k] = own.centre[k] + own.scale[k] * x[k]
    _mix(land.whitening, land.whitening.mixing, own.values, False)
    return log_target(land)


@compiled
def unplace(land: Landscape, x: Array) -> None:
    """The whitened coordinates of the coefficients' `values`."""
    own = land.coefficients
    vector.copy(own.values, x)
    _mix(land.whitening, land.whitening.unmixing, x, False)
    for k in range(len(x)):
        x[k] = (x[k] - own.centre[k]) / own.scale[k]


@compiled
def pull_back(land: Landscape, by_site: Array, out: Array) -> None:
    """From slopes in the sites' log-rates to those in the coefficients."""
    survey, sums, size = (
        land.survey,
        land.lattice.sums.reshape(-1),
        len(land.survey.prior.log_ranks),
    )
    vector.fill(sums, 0.0)
    for i, pixel in enumerate(survey.pixels):
        sums[pixel] += by_site[i]
    designs.multiply_transposed(survey.design, by_site, out[:size])
    to_modes(land.lattice, land.lattice.sums, out[size:])


@compiled
def gradient(land: Landscape, out: Array) -> None:
    """After `place`, its gradient."""
    survey, own = land.survey, land.coefficients
    for i in range(len(survey.logs)):
        survey.logs[i] = survey.counts[i] - survey.means[i]
    pull_back(land, survey.logs, out)
    vector.add_multiple(1.0, own.slopes, out)
    _mix(land.whitening, land.whitening.mixing, out, True)
    for k in range(len(out)):
        out[k] *= own.scale[k]
