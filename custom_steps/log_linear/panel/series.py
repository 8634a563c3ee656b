"""This module updates each series's departures b and noise u, given everything else.

With the shared log-rates, the traits, the regions' values and the hyperparameters held fixed, the
series are independent, and each has the target

    log p(b, u | rest) = Σₜ ℓ(sharedₜ + xₜ · b + uₜ) + log p(b) + log p(u) + constant.

Nothing is integrated out. The parabolas give a Gaussian approximation of this target, which
`bordered` factorises. In its whitened coordinates, the *residuals*, the target is nearly standard
normal, and `update` samples it exactly by split Hamiltonian Monte Carlo (Shahbaba et al., 2014).

The other moves also use the factors, and the maps to the residuals (`whiten`) and back
(`colour_departures`, `colour_noise`). In the helpers, `s` is a series and `j` the factor that is
used for it: normally its own, but a spare one for a proposal.
"""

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

# The most steps in one Hamiltonian trajectory of a series. A judgement.
MOST_LEAPFROGS = 12


@helper
def fill_gram(design: Array, weights: Array, scratch: Array, out: Array) -> None:
    """Fill the lower half of `out` with Xᵀ W X. `scratch` has one row more than the design."""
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
    """Eliminate the noise of series `s` into factor `j`, and return log |Q| / 2 − log |R|."""
    factors, design = chain.series, chain.rows.departure_designs[design_of(chain.rows, s)]
    for k in range(len(design)):
        row, column = factors.cross[j, k], design[k]
        for t in range(len(row)):
            row[t] = temper * weights[t] * column[t]
    scale = time = 1.0
    if len(factors.gaps):
        scale, time = math.exp(traits[0]), math.exp(traits[1])
    return bordered.eliminate_noise(factors, j, scale, time, weights, gram, temper)


@helper
def set_linear_terms_from_slopes(chain: PanelChain, s: int, j: int) -> float:
    """Make the chain's `slopes` the linear terms of factor `j`, and return the noise's
    log-evidence.
    """
    design = chain.rows.departure_designs[design_of(chain.rows, s)]
    for k in range(len(design)):
        chain.series.linear[j, k] = vector.dot(design[k], chain.slopes)
    return bordered.set_linear_terms(chain.series, j, chain.slopes)


@helper
def set_linear_terms_from_parabolas(
    chain: PanelChain, s: int, j: int, weights: Array, linear_term: Array, temper: float
) -> float:
    """Set the linear terms of factor `j` from these parabolas, given the shared log-rates.

    Returns the noise's share of the log-evidence.
    """
    shared = chain.shared_log_rates[design_of(chain.rows, s)]
    for t in range(len(shared)):
        chain.slopes[t] = temper * (linear_term[t] - weights[t] * shared[t])
    return set_linear_terms_from_slopes(chain, s, j)


@compiled
def factorise(chain: PanelChain) -> None:
    """Eliminate each series's noise, at its present traits."""
    parabolas, traits = chain.parabolas, chain.state.traits
    for s in range(len(traits)):
        temper = chains.temper_at(chain, s, traits[s])
        eliminate_noise(chain, s, s, traits[s], parabolas.weights[s], parabolas.grams[s], temper)


@compiled
def condition_on_shared(chain: PanelChain) -> None:
    """Set each series's linear terms, given the present shared parts. Call `factorise` first."""
    parabolas, state = chain.parabolas, chain.state
    chains.fill_shared_log_rates(chain, state.effects, state.shared_noise)
    for s in range(len(state.traits)):
        temper = chains.temper_at(chain, s, state.traits[s])
        set_linear_terms_from_parabolas(
            chain, s, s, parabolas.weights[s], parabolas.linear_term[s], temper
        )


@compiled
def draw_residuals(rng: Array, chain: PanelChain) -> None:
    """Draw all the series's residuals as standard normals, which is exact only under the
    parabolas.
    """
    for s in range(len(chain.residuals)):
        residuals = chain.residuals[s]
        for k in range(len(residuals)):
            residuals[k] = random.normal(rng)


@compiled
def colour_departures(chain: PanelChain) -> None:
    """Set the departures from the residuals, at the present spreads. `colour_noise` must follow."""
    state = chain.state
    fill_departure_precisions(chain.pooling, state.hyper, chain.precisions)
    for s in range(len(state.traits)):
        bordered.factorise_effects(chain.series, s, chain.precisions, state.regions[s])
        bordered.colour_effects(chain.series, s, chain.residuals[s], state.departures[s])


@compiled
def whiten_noise(chain: PanelChain) -> None:
    """Set the residuals of each series's noise, given its departures."""
    state = chain.state
    for s in range(len(state.traits)):
        bordered.whiten_noise(
            chain.series, s, state.departures[s], state.noise[s], chain.residuals[s]
        )


@compiled
def colour_noise(chain: PanelChain) -> None:
    """Set each series's noise from its residuals and its departures, and update its log-rates."""
    state = chain.state
    for s in range(len(state.traits)):
        departures, noise = state.departures[s], state.noise[s]
        bordered.colour_noise(chain.series, s, chain.residuals[s], departures, noise)
        chains.fill_series_log_rates(chain, s, departures, noise, state.log_rates[s])


@dataclass(frozen=True, eq=False)
class SeriesMoves(Bundle):
    """The workspace of the series's Hamiltonian steps. `current[0]` is the series that is being
    moved.
    """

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
    """Return the log-density of the departures and the noise that factor `j` makes of these
    residuals.

    They and their log-rates are written `into` a state. The prior's constant is left out.
    `gradient` gets only the prior's gradient, and the likelihood's is left in the chain's `slopes`.
    """
    departures, noise, log_rates, factors = (
        into.departures[s],
        into.noise[s],
        into.log_rates[s],
        chain.series,
    )
    bordered.colour_effects(factors, j, residuals, departures)
    bordered.colour_noise(factors, j, residuals, departures, noise)
    chains.fill_series_log_rates(chain, s, departures, noise, log_rates)
    centre = chain.state.regions[s]
    value = bordered.log_prior(factors, j, chain.precisions, centre, departures, noise, gradient)
    return value + chains.log_likelihood(chain, s, log_rates, traits)


@helper
def _target_of_residuals(moves: SeriesMoves, residuals: Array, gradient: Array) -> float:
    """Return the current series's log-density, and fill in its gradient in the residuals."""
    chain, s = moves.chain, moves.current[0]
    value = log_density(chain, s, s, chain.state.traits[s], residuals, chain.state, gradient)
    design = chain.rows.departure_designs[design_of(chain.rows, s)]
    for k in range(len(design)):
        gradient[k] += vector.dot(design[k], chain.slopes)
    vector.add_multiple(1.0, chain.slopes, gradient[len(design) :])
    bordered.whiten_gradient(chain.series, s, gradient)
    return value


@compiled
def whiten(chain: PanelChain) -> None:
    """Set all the series's residuals from the present state. Call `condition_on_shared` first."""
    state, factors = chain.state, chain.series
    fill_departure_precisions(chain.pooling, state.hyper, chain.precisions)
    for s in range(len(state.traits)):
        bordered.factorise_effects(factors, s, chain.precisions, state.regions[s])
        bordered.whiten_effects(factors, s, state.departures[s], chain.residuals[s])
        bordered.whiten_noise(factors, s, state.departures[s], state.noise[s], chain.residuals[s])


@compiled
def update(rng: Array, moves: SeriesMoves, tune: bool) -> None:
    """Move each series along one Hamiltonian trajectory. Call `whiten` first."""
    chain = moves.chain
    for s in range(len(chain.residuals)):
        moves.current[0], residuals = s, chain.residuals[s]
        moved = split_hamiltonian.update(
            rng, _target_of_residuals, moves, residuals, moves.trajectory, moves.ledger[s], tune
        )[1]
        # The trajectory wrote its points into the state, so a rejection must restore it.
        if not moved:
            log_density(chain, s, s, chain.state.traits[s], residuals, chain.state, moves.gradient)
