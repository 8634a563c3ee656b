"""This module updates the series's traits θₛ, and the centres c and spreads σ of their prior.

The traits are the logarithms of a series's noise scale, noise time and overdispersion, and each is
Normal(log c, σ²). With its departures and noise integrated out, a series's log-evidence is about a
parabola hₛ · θ − θᵀ Hₛ θ / 2. With the prior, that gives a normal *guide* of θₛ, whose precision is
Hₛ + diag(σ⁻²) = L Lᵀ. The quick fit draws from the guide. The exact sampler has three moves, all
with the shared parts held fixed:

- `update` proposes θₛ by an autoregressive step under the guide (Cotter et al., 2013). It holds the
  residuals of the series's departures and noise fixed, so that these move along.
- `move_centres_alone` is the centred move of c and σ, given the traits.
- `move_centres_with_traits` moves c and σ with the residuals of the traits held fixed too.

Holding residuals fixed is a partially non-centred parametrisation (Papaspiliopoulos, Roberts and
Sköld, 2007). The acceptance ratios use the exact likelihood, and include the Jacobians of the maps
from the residuals.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.log_linear.panel import bordered, series
from pymc_intensity.custom_steps.log_linear.panel import chain as chains
from pymc_intensity.custom_steps.log_linear.panel.chain import PanelChain, PanelState
from pymc_intensity.custom_steps.log_linear.panel.problem import fill_departure_precisions
from pymc_intensity.custom_steps.moves import joint_moves, metropolis, whitening
from pymc_intensity.custom_steps.moves.joint_moves import JointProposal
from pymc_intensity.custom_steps.numerics import random, vector

# The Metropolis steps that a walk makes for each centre and spread. A judgement.
TRIES_PER_HYPERPARAMETER = 6
# The shortest step in their logarithms. Many series determine them closely. A judgement.
SHORTEST_LOG_STEP = 0.01


@dataclass(frozen=True, eq=False)
class TraitGuide(Bundle):
    """The normal approximation of one series's traits at a time: its factor `root` and whitened
    `mean`.

    `slots` are those of the centres, followed by those of the spreads.
    """

    chain: PanelChain
    slots: Array
    root: Array
    mean: Array

    @classmethod
    def of(cls, chain: PanelChain) -> Self:
        slots = np.append(chain.pooling.centre_slots, chain.pooling.trait_spread_slots)
        size = len(slots) // 2
        return cls(chain, slots, np.zeros((size, size)), np.zeros(size))


@helper
def _factorise(guide: TraitGuide, s: int, hyper: Array) -> float:
    """Set the guide to series `s` at these hyperparameters, and return log |L|."""
    pooling, parabolas = guide.chain.pooling, guide.chain.parabolas
    for j in range(len(guide.mean)):
        precision = 1 / hyper[pooling.trait_spread_slots[j]] ** 2
        vector.copy(parabolas.trait_curvatures[s, j], guide.root[j])
        guide.root[j, j] += precision
        guide.mean[j] = parabolas.trait_slopes[s, j] + precision * math.log(
            hyper[pooling.centre_slots[j]]
        )
    return whitening.factorise(guide.root, guide.mean)


@helper
def log_prior(guide: TraitGuide, traits: Array, hyper: Array) -> float:
    """Return the log-prior of one series's traits, up to a constant."""
    pooling, total = guide.chain.pooling, 0.0
    for j in range(len(traits)):
        spread = hyper[pooling.trait_spread_slots[j]]
        deviation = traits[j] - math.log(hyper[pooling.centre_slots[j]])
        total -= (deviation / spread) ** 2 / 2 + math.log(spread)
    return total


@helper
def _log_evidence(guide: TraitGuide, hyper: Array) -> float:
    """Return the log-evidence of the centres and spreads, with the traits integrated out under the
    guide.
    """
    number = len(guide.chain.residuals)
    vector.fill(guide.mean, 0.0)
    total = number * log_prior(guide, guide.mean, hyper)
    for s in range(number):
        total -= _factorise(guide, s, hyper)
        total += vector.dot(guide.mean, guide.mean) / 2
    return total


@compiled
def move_centres_under_parabolas(rng: Array, guide: TraitGuide) -> None:
    """Move the centres and spreads with the traits integrated out. Only the quick fit uses this."""
    hyper, priors = guide.chain.state.hyper, guide.chain.priors
    metropolis.untuned_walk(
        rng,
        _log_evidence,
        guide,
        hyper,
        priors,
        guide.slots,
        TRIES_PER_HYPERPARAMETER // 2,
        SHORTEST_LOG_STEP,
    )


@compiled
def colour(guide: TraitGuide, residuals: Array) -> None:
    """Turn each series's residuals into traits, in place."""
    for s in range(len(residuals)):
        _factorise(guide, s, guide.chain.state.hyper)
        whitening.colour(guide.root, guide.mean, residuals[s])


@dataclass(frozen=True, eq=False)
class TraitMoves(Bundle):
    """The workspace of the exact moves of the traits.

    By series, `values` has the log-density of the residuals of its departures and noise, and
    `residuals` has those of its traits. `trial` and `trial_values` hold a proposal.
    """

    guide: TraitGuide
    trial: PanelState
    values: Array
    trial_values: Array
    residuals: Array
    gradient: Array

    @classmethod
    def of(cls, chain: PanelChain) -> Self:
        trial = PanelState.sized(chain.rows, chain.pooling, chain.state.hyper)
        values, gradient = np.zeros((2, len(trial.traits))), np.zeros(chain.residuals.shape[1])
        return cls(
            TraitGuide.of(chain), trial, values[0], values[1], np.zeros_like(trial.traits), gradient
        )


@helper
def _evaluate_trial(moves: TraitMoves, s: int) -> float:
    """Fill in the `trial` of series `s` from its trial traits, with its residuals held fixed.

    Returns the log-density of those residuals, with the Jacobian. It uses the spare factor.
    """
    chain, traits = moves.guide.chain, moves.trial.traits[s]
    weights, j = chain.parabolas.weights[s], len(chain.residuals)
    temper = chains.temper_at(chain, s, traits)
    value = series.eliminate_noise(chain, s, j, traits, weights, chain.parabolas.grams[s], temper)
    series.set_linear_terms_from_parabolas(
        chain, s, j, weights, chain.parabolas.linear_term[s], temper
    )
    value -= bordered.factorise_effects(chain.series, j, chain.precisions, chain.state.regions[s])
    value += series.log_density(
        chain, s, j, traits, chain.residuals[s], moves.trial, moves.gradient
    )
    moves.trial_values[s] = value
    return value


@helper
def _accept_trial(moves: TraitMoves, s: int) -> None:
    """Make the trial of series `s` its state."""
    state, trial = moves.guide.chain.state, moves.trial
    vector.copy(trial.traits[s], state.traits[s])
    vector.copy(trial.departures[s], state.departures[s])
    vector.copy(trial.noise[s], state.noise[s])
    vector.copy(trial.log_rates[s], state.log_rates[s])
    moves.values[s] = moves.trial_values[s]


@compiled
def fill_values(moves: TraitMoves) -> None:
    """Compute each series's `values` at the present state.

    Call this after `series.whiten`, and before `update` or `move_centres_with_traits`.
    """
    chain = moves.guide.chain
    for s in range(len(moves.values)):
        noise, traits = bordered.noise_of(chain.series, s), chain.state.traits[s]
        value = series.log_density(
            chain, s, s, traits, chain.residuals[s], moves.trial, moves.gradient
        )
        for k in range(len(noise.gaps)):
            noise.scratch[k] = vector.log(noise.precision[k] * noise.inverse_root[k] ** 2) / 2
        for k in range(len(chain.precisions)):
            value -= math.log(chain.series.root[s, k, k])
        moves.values[s] = value + vector.total(noise.scratch)


@compiled
def update(rng: Array, moves: TraitMoves, move: Array) -> None:
    """Propose each series's traits, by rotating their residuals toward fresh ones by a random
    angle.
    """
    guide, state = moves.guide, moves.guide.chain.state
    for s in range(len(moves.values)):
        old, new, angle = (
            state.traits[s],
            moves.trial.traits[s],
            min(2.5 * random.uniform(rng), math.pi / 2),
        )
        _factorise(guide, s, state.hyper)
        vector.copy(old, new)
        whitening.whiten(guide.root, guide.mean, new)
        ratio = -vector.dot(new, new) / 2
        for j in range(len(new)):
            new[j] = math.cos(angle) * new[j] + math.sin(angle) * random.normal(rng)
        ratio += vector.dot(new, new) / 2
        whitening.colour(guide.root, guide.mean, new)
        ratio += log_prior(guide, new, state.hyper) - log_prior(guide, old, state.hyper)
        accepted = random.accept(rng, ratio + _evaluate_trial(moves, s) - moves.values[s])
        metropolis.count_untuned(move, accepted)
        if accepted:
            _accept_trial(moves, s)


@helper
def _log_prior_of_all(guide: TraitGuide, hyper: Array) -> float:
    """Return the log-prior of the traits of all the series."""
    traits, total = guide.chain.state.traits, 0.0
    for s in range(len(traits)):
        total += log_prior(guide, traits[s], hyper)
    return total


@compiled
def move_centres_alone(rng: Array, guide: TraitGuide) -> None:
    """Move the centres and spreads, given the traits."""
    hyper, priors = guide.chain.state.hyper, guide.chain.priors
    metropolis.untuned_walk(
        rng,
        _log_prior_of_all,
        guide,
        hyper,
        priors,
        guide.slots,
        TRIES_PER_HYPERPARAMETER,
        SHORTEST_LOG_STEP,
    )


@helper
def _set_departure_precisions(chain: PanelChain, hyper: Array) -> float:
    """Set the departures' precisions for `hyper`, and return the log-constant of all their
    priors.
    """
    fill_departure_precisions(chain.pooling, hyper, chain.precisions)
    total = 0.0
    for precision in chain.precisions:
        total += math.log(precision) / 2
    return len(chain.residuals) * total


@helper
def _target_of_hyper(moves: TraitMoves, hyper: Array) -> float:
    """Return the log-density of all the held residuals at `hyper`, and fill in each series's
    trial.
    """
    guide, total = moves.guide, _set_departure_precisions(moves.guide.chain, hyper)
    for s in range(len(moves.values)):
        traits = moves.trial.traits[s]
        total -= _factorise(guide, s, hyper)
        vector.copy(moves.residuals[s], traits)
        whitening.colour(guide.root, guide.mean, traits)
        total += log_prior(guide, traits, hyper) + _evaluate_trial(moves, s)
    return total


@compiled
def move_centres_with_traits(
    rng: Array, moves: TraitMoves, proposal: JointProposal, leap: bool, move: Array, tune: bool
) -> None:
    """Move the centres, the spreads and any slow departures' spread jointly.

    The residuals of the traits, the departures and the noise are held fixed, so all of those move
    along. A `leap` is an independence proposal, and otherwise the proposal is a random walk.
    """
    guide, state, value = moves.guide, moves.guide.chain.state, vector.total(moves.values)
    for s in range(len(moves.values)):
        value += log_prior(guide, state.traits[s], state.hyper) - _factorise(guide, s, state.hyper)
        vector.copy(state.traits[s], moves.residuals[s])
        whitening.whiten(guide.root, guide.mean, moves.residuals[s])
    hyper = state.hyper
    value += _set_departure_precisions(guide.chain, hyper)
    if joint_moves.update(rng, _target_of_hyper, moves, hyper, value, proposal, leap, move, tune)[
        1
    ]:
        for s in range(len(moves.values)):
            _accept_trial(moves, s)
