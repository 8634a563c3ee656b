"""Moves that pass something between the shared parts and the series's own, and change no log-rate.

Where the data are rich, they fix the sum of the two, and a move of either alone gets nowhere. These
draw from the prior given that sum, so they are exact and need no likelihood. In turn with the
others, they make the interweaving of Yu and Meng (2011).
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

TRIES, SHORTEST_STEP = 3, 0.03


@dataclass(frozen=True, eq=False)
class Exchanges(Bundle):
    chain: PanelChain
    # By shared effect, the mean of its sums with the departures, and that mean's variance:
    sums: Array
    doubts: Array
    # By knot, what the sums of the two noises say of the shared one:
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
def _evidence_of_sums(own: Exchanges, hyper: Array) -> float:
    prior, precisions, total = own.chain.pooling.effects, own.chain.guide.precisions, 0.0
    fill_precisions(prior, hyper, precisions, len(prior.amplitudes))
    for c in range(len(prior.spreads), len(precisions)):
        variance = 1 / precisions[c] + own.doubts[c]
        total -= own.sums[c] ** 2 / variance + vector.log(variance)
    return total / 2


@helper
def _exchange_effects(rng: Array, own: Exchanges) -> None:
    """The effects and their amplitudes, with each β + bₛ held. The intercept is left as it is."""
    chain = own.chain
    state, pooling, series = chain.state, chain.pooling, len(chain.residuals)
    fill_departure_precisions(pooling, state.hyper, chain.precisions)
    vector.copy(state.effects, own.sums)
    for k in range(1, len(pooling.columns)):
        own.doubts[pooling.columns[k]] = 1 / (series * chain.precisions[k])
        for s in range(series):
            own.sums[pooling.columns[k]] += state.departures[s, k] / series
    slots = pooling.smoothing_slots
    metropolis.wander(rng, _evidence_of_sums, own, state.hyper, chain.priors, slots, TRIES, 0.2)
    for k in range(1, len(pooling.columns)):
        c = pooling.columns[k]
        variance = 1 / (chain.guide.precisions[c] + 1 / own.doubts[c])
        new = variance * own.sums[c] / own.doubts[c] + math.sqrt(variance) * random.normal(rng)
        for s in range(series):
            state.departures[s, k] -= new - state.effects[c]
        state.effects[c] = new


@helper
def _add_precision(carried: Array, precision: Array, band: Array) -> None:
    """That of an Ornstein–Uhlenbeck process."""
    for k in range(len(band)):
        band[k, 1] += precision[k]
    for k in range(1, len(band)):
        band[k, 0] -= carried[k] * precision[k]
        band[k - 1, 1] += carried[k] ** 2 * precision[k]


@helper
def _evidence_of_noise(own: Exchanges, hyper: Array) -> float:
    noise, slots, root = (
        bordered.noise_of(own.chain.shared, 0),
        own.chain.pooling.noise_slots,
        own.noise_root,
    )
    value = bordered.fill_noise_prior(own.chain.shared, 0, hyper[slots[0]], hyper[slots[1]])
    for k in range(len(root)):
        root[k, 0], root[k, 1] = own.noise_band[k, 0], own.noise_band[k, 1]
    _add_precision(noise.carried, noise.precision, root)
    value -= banded.cholesky(root)
    vector.copy(own.noise_linear, own.noise_mean)
    banded.solve_lower(root, own.noise_mean)
    return value + vector.dot(own.noise_mean, own.noise_mean) / 2


@helper
def _exchange_noise(rng: Array, own: Exchanges) -> None:
    """The shared noise, its scale and its time, with each v + uₛ held."""
    chain, band, new = own.chain, own.noise_band, own.noise_mean
    state = chain.state
    for k in range(len(band)):
        band[k, 0] = band[k, 1] = own.noise_linear[k] = 0.0
    for s in range(len(state.noise)):
        noise = bordered.noise_of(chain.series, s)
        _add_precision(noise.carried, noise.precision, band)
        vector.add_multiple(1.0, state.shared_noise, state.noise[s])
        noises.log_kernel(noise, state.noise[s], chain.slopes)
        vector.add_multiple(-1.0, chain.slopes, own.noise_linear)
    slots = chain.pooling.noise_slots
    metropolis.wander(
        rng, _evidence_of_noise, own, state.hyper, chain.priors, slots, TRIES, SHORTEST_STEP
    )
    for k in range(len(new)):
        new[k] += random.normal(rng)
    banded.solve_upper(own.noise_root, new)
    vector.copy(new, state.shared_noise)
    for s in range(len(state.noise)):
        vector.add_multiple(-1.0, new, state.noise[s])


@helper
def _whiten_by_region(own: Exchanges, precision: float, by_series: Array, out: Array) -> None:
    """L⁻¹ times the linear term that these values, as levels, would give the regions."""
    order = own.chain.pooling.order
    for i in range(len(order)):
        out[i] = precision * by_series[order[i]]
    banded.solve_lower(own.region_root, out[: len(order)])


@helper
def _evidence_of_levels(own: Exchanges, hyper: Array) -> float:
    """With any regions integrated out."""
    pooling, levels, root = own.chain.pooling, own.chain.state.departures[:, 0], own.region_root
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
    _whiten_by_region(own, precision, levels, own.region_mean)
    return value + vector.dot(own.region_mean, own.region_mean) / 2


@helper
def _exchange_static(rng: Array, own: Exchanges, c: int) -> None:
    """The effect of a column that is constant within each series, against their levels."""
    chain, column = own.chain, own.column
    state, precision, levels = chain.state, chain.precisions[0], chain.state.departures[:, 0]
    curvature = chain.guide.precisions[c]
    slope = -curvature * state.effects[c]
    for s in range(len(levels)):
        column[s] = chain.rows.designs[design_of(chain.rows, s), c, 0]
        curvature += precision * column[s] ** 2
        slope += precision * column[s] * levels[s]
    whitened = state.regions[: len(chain.pooling.order)]  # which are drawn anew
    _whiten_by_region(own, precision, column, whitened)
    mean = own.region_mean[: len(whitened)]
    curvature -= vector.dot(whitened, whitened)
    change = (slope - vector.dot(whitened, mean)) / curvature
    change += random.normal(rng) / math.sqrt(curvature)
    state.effects[c] += change
    for s in range(len(levels)):
        levels[s] -= change * column[s]
    vector.add_multiple(-change, whitened, mean)


@helper
def _exchange_levels(rng: Array, own: Exchanges) -> None:
    """The levels' spread, the effects of the static columns, and any regions and their share."""
    chain = own.chain
    state, pooling, prior = chain.state, chain.pooling, chain.pooling.effects
    slots = pooling.level_slots
    metropolis.wander(
        rng, _evidence_of_levels, own, state.hyper, chain.priors, slots, TRIES, SHORTEST_STEP
    )
    fill_precisions(prior, state.hyper, chain.guide.precisions, len(prior.amplitudes))
    fill_departure_precisions(pooling, state.hyper, chain.precisions)
    for c in pooling.static_columns:
        _exchange_static(rng, own, c)
    new = own.region_mean[: len(pooling.order)]
    for i in range(len(new)):
        new[i] += random.normal(rng)
    banded.solve_upper(own.region_root, new)
    for i in range(len(new)):
        state.regions[pooling.order[i]] = new[i]


@compiled
def update(rng: Array, own: Exchanges) -> None:
    """After `series.factorise`."""
    _exchange_effects(rng, own)
    if len(own.noise_mean):
        _exchange_noise(rng, own)
    _exchange_levels(rng, own)
