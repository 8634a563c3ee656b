"""This module computes the binned Gaussian process's density, in the coordinates v of its `waves`.

Standard normals z weigh the waves: log λ = level + A C Bᵀ, where C holds uₖ gₖ zₖ. The uₖ are the
waves' usual spreads, and the gains gₖ follow the hyperparameters by Matérn's spectrum. For the
*coupled* waves, which the data determine, z = L⁻ᵀ (v + shift) with L Lᵀ = I + g H g; for the rest,
z = v/stretch.
"""

import math
from dataclasses import dataclass

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.moves.whitening import colour, factorise
from pymc_intensity.custom_steps.numerics import dense, vector


@dataclass(frozen=True, eq=False)
class Waves(Bundle):
    """The basis of waves, and the data's quadratic log-likelihood in it.

    Arrays by wave are in the order of v, and `order` has each wave's place in C, end to end. The
    place after C is the intercept's. `frequencies` are by (axis, wave), in usual length scales.
    """

    along: Array  # A, by (row of bins, row of C); in time a single 1
    across: Array  # B
    order: Array
    spreads: Array
    frequencies: Array
    usual_lengths: Array
    curvature: Array  # H
    linear_term: Array
    strengths: Array  # the square roots of H's diagonal, for all waves


@dataclass(frozen=True, eq=False)
class WaveWhitening(Bundle):
    """The map from v to z at one value of the hyperparameters."""

    gains: Array
    factor: Array  # L
    shift: Array
    stretch: Array
    log_volume: Array


@dataclass(frozen=True, eq=False)
class WaveWork(Bundle):
    """Scratch arrays, which hold the last point that was evaluated."""

    z: Array
    weights: Array  # C, and the intercept
    half: Array  # by (row of C, column of bins)
    logs: Array
    residuals: Array


@helper
def fill_whitening(waves: Waves, hyper: Array, out: WaveWhitening) -> None:
    """Fill in the whitening for `hyper`, which is h and the ℓ.

    The spectrum is ∝ h² Π ℓ (3 + Σ (ℓ ω)²)^(−(3 + d)/2).
    """
    axes, coupled, gains, factor = len(hyper) - 1, len(waves.linear_term), out.gains, out.factor
    base, volume = hyper[0], 0.0
    for j in range(axes):
        base *= math.sqrt(hyper[1 + j] / waves.usual_lengths[j])
    for k in range(len(gains)):
        usual = now = 3.0
        for j in range(axes):
            square = waves.frequencies[j, k] ** 2
            usual, now = usual + square, now + square * (hyper[1 + j] / waves.usual_lengths[j]) ** 2
        ratio = usual / now
        gains[k] = base * ratio * (math.sqrt(math.sqrt(ratio)) if axes == 2 else 1.0)
        if waves.order[k] == len(gains) - 1:
            gains[k] = 1.0
        out.stretch[k] = (
            math.sqrt(1 + (gains[k] * waves.strengths[k]) ** 2) if k >= coupled else 1.0
        )
        volume += math.log(out.stretch[k])
    for i in range(coupled):
        for j in range(i + 1):
            factor[i, j] = gains[i] * gains[j] * waves.curvature[i, j]
        factor[i, i] += 1
        out.shift[i] = gains[i] * waves.linear_term[i]
    out.log_volume[0] = volume + factorise(factor, out.shift)


@helper
def fill_logs(waves: Waves, whitening: WaveWhitening, v: Array, work: WaveWork) -> None:
    """Fill in z and the bins' log-rates, less the level, for these coordinates v."""
    z, weights, width, columns = work.z, work.weights, waves.across.shape[1], len(waves.across)
    for k in range(len(v)):
        z[k] = v[k] / whitening.stretch[k]
    colour(whitening.factor, whitening.shift, z[: len(waves.linear_term)])
    for k in range(len(v)):
        weights[waves.order[k]] = waves.spreads[k] * whitening.gains[k] * z[k]
    for i in range(len(work.half)):
        for j in range(columns):
            work.half[i, j] = vector.dot(waves.across[j], weights[i * width :])
    for a in range(len(waves.along)):
        row = work.logs[a * columns : (a + 1) * columns]
        dense.combine_rows(work.half, 1.0, waves.along[a], row)
        for j in range(columns):
            row[j] += weights[-1]


@helper
def log_target(
    waves: Waves, whitening: WaveWhitening, v: Array, counts: Array, exposure: Array, work: WaveWork
) -> float:
    """Return Σ y log λ − E λ − z·z/2, less the log-volume of z's map to v.

    It leaves y − E λ in the work's `residuals`.
    """
    fill_logs(waves, whitening, v, work)
    for j in range(len(counts)):
        work.residuals[j] = exposure[j] * vector.exp(min(work.logs[j], 700.0))
    value = vector.dot(counts, work.logs) - vector.total(work.residuals)
    for j in range(len(counts)):
        work.residuals[j] = counts[j] - work.residuals[j]
    return value - vector.dot(work.z, work.z) / 2 - whitening.log_volume[0]


@helper
def fill_gradient(waves: Waves, whitening: WaveWhitening, work: WaveWork, out: Array) -> None:
    """Fill `out` with the gradient in v of the last `log_target`."""
    width, columns, slopes = waves.across.shape[1], len(waves.across), work.weights
    for i in range(len(work.half)):
        vector.fill(work.half[i], 0.0)
        for a in range(len(waves.along)):
            vector.add_multiple(waves.along[a, i], work.residuals[a * columns :], work.half[i])
        dense.combine_rows(waves.across, 1.0, work.half[i], slopes[i * width : (i + 1) * width])
    slopes[-1] = vector.total(work.residuals)
    for k in range(len(out)):
        slope = waves.spreads[k] * whitening.gains[k] * slopes[waves.order[k]]
        out[k] = (slope - work.z[k]) / whitening.stretch[k]
    dense.solve_lower(whitening.factor, out[: len(waves.linear_term)])
