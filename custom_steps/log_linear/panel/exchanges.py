"""This module moves variation between the shared parts and each series's parts, at fixed log-rates.

Rich data fix the sum of a shared part and a series's part, so a move of either alone gets nowhere.
Each move here holds such sums fixed. The likelihood then cancels, and only the prior matters:

- Effects: β + bₛ is held for each series. The amplitudes and smoothnesses move with those β
  integrated out, and then β is drawn.
- Noise: v + uₛ is held. The shared noise's scale and time move with v integrated out, and then v is
  drawn.
- Levels: their spread and the regions' share move with the regions' values r integrated out. The
  effect β of each column x that is constant in time is then drawn with xₛ β + levelₛ held, and r is
  drawn last.

The hyperparameters move by Metropolis steps and the rest by Gaussian conditionals, so the moves are
exact. They are Gibbs steps in the centred parametrisation. In turn with the other moves, which use
the non-centred one, they make the interweaving strategy of Yu and Meng (2011).
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.log_linear import noise as noises
from pymc_intensity.custom_steps.log_linear.effects_prior import fill_precisions
from pymc_intensity.custom_steps.log_linear.panel import bordered
from pymc_intensity.custom_steps.log_linear.panel.chain import PanelChain
from pymc_intensity.custom_steps.log_linear.panel.problem import (
    design_of,
    fill_departure_precisions,
    regional_share,
)
from pymc_intensity.custom_steps.moves import metropolis
from pymc_intensity.custom_steps.numerics import banded, random, vector

# The Metropolis steps that a walk makes for each hyperparameter that it moves. A judgement.
TRIES_PER_HYPERPARAMETER = 3
# The shortest step of the walks for the noise and the levels, in the logarithm. A judgement.
SHORTEST_LOG_STEP = 0.03


@dataclass(frozen=True, eq=False)
class Exchanges(Bundle):
    """A chain, with the scratch arrays of the exchanges and of the move in `regions`."""

    chain: PanelChain
    # By shared effect, the mean of its sums with the departures, and that mean's variance:
    mean_sums: Array
    sum_variances: Array
    # By knot, the precision and the linear term that the sums v + uₛ give v, and then the Cholesky
    # factor and the whitened mean of v's conditional:
    noise_band: Array
    noise_linear: Array
    noise_root: Array
    noise_mean: Array
    # By series, in the regions' order if there is one:
    region_root: Array
    region_mean: Array
    column: Array
    by_departure: Array

    @classmethod
    def of(cls, chain: PanelChain) -> Self:
        size, knots, series = (
            len(chain.state.effects),
            len(chain.pooling.gaps),
            len(chain.residuals),
        )
        shapes = size, size, (knots, 2), knots, (knots, 2), knots, chain.pooling.band.shape
        return cls(
            chain, *(np.zeros(shape) for shape in (*shapes, series, series, len(chain.precisions)))
        )


@helper
def _evidence_of_sums(workspace: Exchanges, hyper: Array) -> float:
    """Return the log-density of the mean sums β + b̄ given `hyper`, with β integrated out.

    An effect without departures has a sum of variance 0, and so contributes its plain prior.
    """
    prior, precisions, total = (
        workspace.chain.pooling.effects,
        workspace.chain.guide.precisions,
        0.0,
    )
    fill_precisions(prior, hyper, precisions, len(prior.amplitudes))
    for c in range(len(prior.spreads), len(precisions)):
        variance = 1 / precisions[c] + workspace.sum_variances[c]
        total -= workspace.mean_sums[c] ** 2 / variance + vector.log(variance)
    return total / 2


@helper
def _exchange_effects(rng: Array, workspace: Exchanges) -> None:
    """Move the amplitudes and smoothnesses, and draw the effects, with each β + bₛ held fixed.

    The intercept is left to `_exchange_levels`.
    """
    chain = workspace.chain
    state, pooling, series = chain.state, chain.pooling, len(chain.residuals)
    fill_departure_precisions(pooling, state.hyper, chain.precisions)
    vector.copy(state.effects, workspace.mean_sums)
    for k in range(1, len(pooling.columns)):
        workspace.sum_variances[pooling.columns[k]] = 1 / (series * chain.precisions[k])
        for s in range(series):
            workspace.mean_sums[pooling.columns[k]] += state.departures[s, k] / series
    slots = pooling.smoothing_slots
    metropolis.untuned_walk(
        rng,
        _evidence_of_sums,
        workspace,
        state.hyper,
        chain.priors,
        slots,
        TRIES_PER_HYPERPARAMETER,
        0.2,
    )
    for k in range(1, len(pooling.columns)):
        c = pooling.columns[k]
        variance = 1 / (chain.guide.precisions[c] + 1 / workspace.sum_variances[c])
        new_effect = variance * workspace.mean_sums[c] / workspace.sum_variances[c] + math.sqrt(
            variance
        ) * random.normal(rng)
        for s in range(series):
            state.departures[s, k] -= new_effect - state.effects[c]
        state.effects[c] = new_effect


@helper
def _add_precision(correlations: Array, precision: Array, band: Array) -> None:
    """Add the tridiagonal precision of an Ornstein–Uhlenbeck process to the `band`."""
    for k in range(len(band)):
        band[k, 1] += precision[k]
    for k in range(1, len(band)):
        band[k, 0] -= correlations[k] * precision[k]
        band[k - 1, 1] += correlations[k] ** 2 * precision[k]


@helper
def _evidence_of_noise(workspace: Exchanges, hyper: Array) -> float:
    """Return the log-density of the sums v + uₛ given `hyper`, with v integrated out.

    This leaves the factor of v's conditional in `noise_root` and `noise_mean`.
    """
    noise, slots, root = (
        bordered.noise_of(workspace.chain.shared, 0),
        workspace.chain.pooling.noise_slots,
        workspace.noise_root,
    )
    value = bordered.fill_noise_prior(workspace.chain.shared, 0, hyper[slots[0]], hyper[slots[1]])
    for k in range(len(root)):
        root[k, 0], root[k, 1] = workspace.noise_band[k, 0], workspace.noise_band[k, 1]
    _add_precision(noise.correlations, noise.precision, root)
    value -= banded.cholesky(root)
    vector.copy(workspace.noise_linear, workspace.noise_mean)
    banded.solve_lower(root, workspace.noise_mean)
    return value + vector.dot(workspace.noise_mean, workspace.noise_mean) / 2


@helper
def _exchange_noise(rng: Array, workspace: Exchanges) -> None:
    """Move the shared noise's scale and time, and draw that noise, with each v + uₛ held fixed."""
    chain, band, new_noise = workspace.chain, workspace.noise_band, workspace.noise_mean
    state = chain.state
    for k in range(len(band)):
        band[k, 0] = band[k, 1] = workspace.noise_linear[k] = 0.0
    for s in range(len(state.noise)):
        noise = bordered.noise_of(chain.series, s)
        _add_precision(noise.correlations, noise.precision, band)
        # Until the end of this function, each series's noise holds the sum v + uₛ.
        vector.add_multiple(1.0, state.shared_noise, state.noise[s])
        noises.log_kernel(noise, state.noise[s], chain.slopes)
        vector.add_multiple(-1.0, chain.slopes, workspace.noise_linear)
    slots = chain.pooling.noise_slots
    metropolis.untuned_walk(
        rng,
        _evidence_of_noise,
        workspace,
        state.hyper,
        chain.priors,
        slots,
        TRIES_PER_HYPERPARAMETER,
        SHORTEST_LOG_STEP,
    )
    for k in range(len(new_noise)):
        new_noise[k] += random.normal(rng)
    banded.solve_upper(workspace.noise_root, new_noise)
    vector.copy(new_noise, state.shared_noise)
    for s in range(len(state.noise)):
        vector.add_multiple(-1.0, new_noise, state.noise[s])


@helper
def _whiten_by_region(workspace: Exchanges, precision: float, by_series: Array, out: Array) -> None:
    """Fill `out` with L⁻¹ times the linear term that these values, as levels, would give the
    regions.
    """
    order = workspace.chain.pooling.order
    for i in range(len(order)):
        out[i] = precision * by_series[order[i]]
    banded.solve_lower(workspace.region_root, out[: len(order)])


@helper
def _evidence_of_levels(workspace: Exchanges, hyper: Array) -> float:
    """Return the log-density of the levels given `hyper`, with any regions' values integrated out.

    This leaves the factor of those values' conditional in `region_root` and `region_mean`.
    """
    pooling, levels, root = (
        workspace.chain.pooling,
        workspace.chain.state.departures[:, 0],
        workspace.region_root,
    )
    variance, share = hyper[pooling.level_slots[0]] ** 2, regional_share(pooling, hyper)
    precision = 1 / (variance * (1 - share))
    value = len(levels) * math.log(precision) / 2
    for level in levels:
        value -= precision * level**2 / 2
    if not len(root):
        return value
    for i in range(len(root)):
        for k in range(root.shape[1]):
            root[i, k] = pooling.band[i, k] / (variance * share)
        root[i, -1] += precision
    value -= len(levels) * math.log(variance * share) / 2 + banded.cholesky(root)
    _whiten_by_region(workspace, precision, levels, workspace.region_mean)
    return value + vector.dot(workspace.region_mean, workspace.region_mean) / 2


@helper
def _exchange_static(rng: Array, workspace: Exchanges, c: int) -> None:
    """Draw the effect of column `c`, which is constant within each series, and offset it in the
    levels.

    The regions' values are integrated out, and `region_mean` follows the new levels.
    """
    chain, column = workspace.chain, workspace.column
    state, precision, levels = chain.state, chain.precisions[0], chain.state.departures[:, 0]
    curvature = chain.guide.precisions[c]
    slope = -curvature * state.effects[c]
    for s in range(len(levels)):
        column[s] = chain.rows.designs[design_of(chain.rows, s), c, 0]
        curvature += precision * column[s] ** 2
        slope += precision * column[s] * levels[s]
    # The regions' values serve as scratch, since the caller draws them anew.
    whitened = state.regions[: len(chain.pooling.order)]
    _whiten_by_region(workspace, precision, column, whitened)
    mean = workspace.region_mean[: len(whitened)]
    curvature -= vector.dot(whitened, whitened)
    change = (slope - vector.dot(whitened, mean)) / curvature
    change += random.normal(rng) / math.sqrt(curvature)
    state.effects[c] += change
    for s in range(len(levels)):
        levels[s] -= change * column[s]
    vector.add_multiple(-change, whitened, mean)


@helper
def _exchange_levels(rng: Array, workspace: Exchanges) -> None:
    """Move the levels' spread and the regions' share, then draw the static effects and the
    regions.
    """
    chain = workspace.chain
    state, pooling, prior = chain.state, chain.pooling, chain.pooling.effects
    slots = pooling.level_slots
    metropolis.untuned_walk(
        rng,
        _evidence_of_levels,
        workspace,
        state.hyper,
        chain.priors,
        slots,
        TRIES_PER_HYPERPARAMETER,
        SHORTEST_LOG_STEP,
    )
    fill_precisions(prior, state.hyper, chain.guide.precisions, len(prior.amplitudes))
    fill_departure_precisions(pooling, state.hyper, chain.precisions)
    for c in pooling.static_columns:
        _exchange_static(rng, workspace, c)
    new_regions = workspace.region_mean[: len(pooling.order)]
    for i in range(len(new_regions)):
        new_regions[i] += random.normal(rng)
    banded.solve_upper(workspace.region_root, new_regions)
    for i in range(len(new_regions)):
        state.regions[pooling.order[i]] = new_regions[i]


@compiled
def update(rng: Array, workspace: Exchanges) -> None:
    """Make all the exchanges. Call `series.factorise` first, which sets each noise's prior."""
    _exchange_effects(rng, workspace)
    if len(workspace.noise_mean):
        _exchange_noise(rng, workspace)
    _exchange_levels(rng, workspace)
