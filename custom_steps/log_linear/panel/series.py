"""Each series's departures and noise, given all that the series share."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.log_linear.panel import bordered
from pymc_intensity.custom_steps.log_linear.panel import chain as chains
from pymc_intensity.custom_steps.log_linear.panel.chain import PanelChain, PanelState
from pymc_intensity.custom_steps.log_linear.panel.problem import (
    design_of,
    fill_departure_precisions,
)
from pymc_intensity.custom_steps.moves import split_hamiltonian
from pymc_intensity.custom_steps.moves.metropolis import SCALE
from pymc_intensity.custom_steps.moves.split_hamiltonian import Trajectory
from pymc_intensity.custom_steps.numerics import dense, random, vector

MOST_LEAPFROGS = 12


@helper
def fill_gram(design: Array, weights: Array, scratch: Array, out: Array) -> None:
    """The lower half of Xᵀ W X. `scratch` has one row more than the design."""
    roots = scratch[len(design)]
    for t in range(len(weights)):
        roots[t] = math.sqrt(weights[t])
    for k in range(len(design)):
        row, column = scratch[k], design[k]
        for t in range(len(weights)):
            row[t] = roots[t] * column[t]
    dense.gram(scratch[: len(design)], out)


@helper
def eliminate_noise(
    chain: PanelChain, s: int, j: int, traits: Array, weights: Array, gram: Array, temper: float
) -> float:
    """That of series `s`, into the factor `j`."""
    own, design = chain.series, chain.rows.own_designs[design_of(chain.rows, s)]
    for k in range(len(design)):
        row, column = own.cross[j, k], design[k]
        for t in range(len(row)):
            row[t] = temper * weights[t] * column[t]
    scale = time = 1.0
    if len(own.gaps):
        scale, time = math.exp(traits[0]), math.exp(traits[1])
    return bordered.eliminate_noise(own, j, scale, time, weights, gram, temper)


@helper
def take_slopes(chain: PanelChain, s: int, j: int) -> float:
    """The chain's `slopes` become the linear terms of the factor `j`."""
    design = chain.rows.own_designs[design_of(chain.rows, s)]
    for k in range(len(design)):
        chain.series.linear[j, k] = vector.dot(design[k], chain.slopes)
    return bordered.take_linear_terms(chain.series, j, chain.slopes)


@helper
def take_parabolas(
    chain: PanelChain, s: int, j: int, weights: Array, linear_term: Array, temper: float
) -> float:
    shared = chain.shared_logs[design_of(chain.rows, s)]
    for t in range(len(shared)):
        chain.slopes[t] = temper * (linear_term[t] - weights[t] * shared[t])
    return take_slopes(chain, s, j)


@compiled
def factorise(chain: PanelChain) -> None:
    """For the present traits."""
    parabolas, traits = chain.parabolas, chain.state.traits
    for s in range(len(traits)):
        temper = chains.temper_at(chain, s, traits[s])
        eliminate_noise(chain, s, s, traits[s], parabolas.weights[s], parabolas.grams[s], temper)


@compiled
def take_shared(chain: PanelChain) -> None:
    """After `factorise`, the linear terms beside what is now shared."""
    parabolas, state = chain.parabolas, chain.state
    chains.fill_shared_logs(chain, state.effects, state.shared_noise)
    for s in range(len(state.traits)):
        temper = chains.temper_at(chain, s, state.traits[s])
        take_parabolas(chain, s, s, parabolas.weights[s], parabolas.linear_term[s], temper)


@compiled
def draw_residuals(rng: Array, chain: PanelChain) -> None:
    for s in range(len(chain.residuals)):
        residuals = chain.residuals[s]
        for k in range(len(residuals)):
            residuals[k] = random.normal(rng)


@compiled
def colour_departures(chain: PanelChain) -> None:
    """From the residuals, of which `colour_noise` then makes the noise."""
    state = chain.state
    fill_departure_precisions(chain.pooling, state.hyper, chain.precisions)
    for s in range(len(state.traits)):
        bordered.factorise_effects(chain.series, s, chain.precisions, state.regions[s])
        bordered.colour_effects(chain.series, s, chain.residuals[s], state.departures[s])


@compiled
def whiten_noise(chain: PanelChain) -> None:
    state = chain.state
    for s in range(len(state.traits)):
        bordered.whiten_noise(
            chain.series, s, state.departures[s], state.noise[s], chain.residuals[s]
        )


@compiled
def colour_noise(chain: PanelChain) -> None:
    state = chain.state
    for s in range(len(state.traits)):
        departures, noise = state.departures[s], state.noise[s]
        bordered.colour_noise(chain.series, s, chain.residuals[s], departures, noise)
        chains.fill_series_logs(chain, s, departures, noise, state.logs[s])


@dataclass(frozen=True, eq=False)
class SeriesMoves(Bundle):
    """What the exact moves of single series need. `current` holds the one that is being moved."""

    chain: PanelChain
    trajectory: Trajectory
    ledger: Array  # a row for each series, since each has a step of its own
    current: Array
    gradient: Array

    @classmethod
    def of(cls, chain: PanelChain) -> Self:
        size, ledger = chain.residuals.shape[1], np.zeros((len(chain.residuals), 5))
        ledger[:, SCALE] = 0.5
        trajectory = Trajectory.sized(size, MOST_LEAPFROGS, jitter=0.3)
        return cls(chain, trajectory, ledger, np.zeros(1, np.int64), np.zeros(size))


@helper
def log_density(
    chain: PanelChain,
    s: int,
    j: int,
    traits: Array,
    residuals: Array,
    into: PanelState,
    gradient: Array,
) -> float:
    """Of the departures and the noise that the factor `j` makes of these residuals.

    They go `into` a state. The prior's constant is left out, and only its own gradient is filled.
    """
    departures, noise, logs, own = into.departures[s], into.noise[s], into.logs[s], chain.series
    bordered.colour_effects(own, j, residuals, departures)
    bordered.colour_noise(own, j, residuals, departures, noise)
    chains.fill_series_logs(chain, s, departures, noise, logs)
    centre = chain.state.regions[s]
    value = bordered.log_prior(own, j, chain.precisions, centre, departures, noise, gradient)
    return value + chains.log_likelihood(chain, s, logs, traits)


@helper
def _target_of_residuals(moves: SeriesMoves, residuals: Array, gradient: Array) -> float:
    chain, s = moves.chain, moves.current[0]
    value = log_density(chain, s, s, chain.state.traits[s], residuals, chain.state, gradient)
    design = chain.rows.own_designs[design_of(chain.rows, s)]
    for k in range(len(design)):
        gradient[k] += vector.dot(design[k], chain.slopes)
    vector.add_multiple(1.0, chain.slopes, gradient[len(design) :])
    bordered.whiten_gradient(chain.series, s, gradient)
    return value


@compiled
def whiten(chain: PanelChain) -> None:
    """After `take_shared`, all the residuals of the present state."""
    state, own = chain.state, chain.series
    fill_departure_precisions(chain.pooling, state.hyper, chain.precisions)
    for s in range(len(state.traits)):
        bordered.factorise_effects(own, s, chain.precisions, state.regions[s])
        bordered.whiten_effects(own, s, state.departures[s], chain.residuals[s])
        bordered.whiten_noise(own, s, state.departures[s], state.noise[s], chain.residuals[s])


@compiled
def update(rng: Array, moves: SeriesMoves, tune: bool) -> None:
    """After `whiten`, Hamiltonian steps for each series."""
    chain = moves.chain
    for s in range(len(chain.residuals)):
        moves.current[0], residuals = s, chain.residuals[s]
        moved = split_hamiltonian.update(
            rng, _target_of_residuals, moves, residuals, moves.trajectory, moves.ledger[s], tune
        )[1]
        if not moved:
            log_density(chain, s, s, chain.state.traits[s], residuals, chain.state, moves.gradient)
