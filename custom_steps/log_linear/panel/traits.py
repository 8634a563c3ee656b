"""The series's traits, and the centres and spreads around which they lie.

Each series's log-evidence is about a parabola in its traits. With their prior, that gives a normal
distribution, from which the quick fit draws, and in whose residuals the exact moves are made.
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

TRIES, SHORTEST_STEP = 6, 0.01


@dataclass(frozen=True, eq=False)
class TraitGuide(Bundle):
    """`root` and `mean` are those of one series's normal at a time."""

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
def _factorise(own: TraitGuide, s: int, hyper: Array) -> float:
    """Returns log |L|."""
    pooling, parabolas = own.chain.pooling, own.chain.parabolas
    for j in range(len(own.mean)):
        precision = 1 / hyper[pooling.trait_spread_slots[j]] ** 2
        vector.copy(parabolas.trait_curvatures[s, j], own.root[j])
        own.root[j, j] += precision
        own.mean[j] = parabolas.trait_slopes[s, j] + precision * math.log(
            hyper[pooling.centre_slots[j]]
        )
    return whitening.factorise(own.root, own.mean)


@helper
def log_prior(own: TraitGuide, traits: Array, hyper: Array) -> float:
    pooling, total = own.chain.pooling, 0.0
    for j in range(len(traits)):
        spread = hyper[pooling.trait_spread_slots[j]]
        away = traits[j] - math.log(hyper[pooling.centre_slots[j]])
        total -= (away / spread) ** 2 / 2 + math.log(spread)
    return total


@helper
def _log_evidence(own: TraitGuide, hyper: Array) -> float:
    """With the traits integrated out under their parabolas."""
    number = len(own.chain.residuals)
    vector.fill(own.mean, 0.0)
    total = number * log_prior(own, own.mean, hyper)
    for s in range(number):
        total -= _factorise(own, s, hyper)
        total += vector.dot(own.mean, own.mean) / 2
    return total


@compiled
def move_centres_under_parabolas(rng: Array, own: TraitGuide) -> None:
    """And the spreads, with the traits integrated out."""
    hyper, priors = own.chain.state.hyper, own.chain.priors
    metropolis.wander(rng, _log_evidence, own, hyper, priors, own.slots, TRIES // 2, SHORTEST_STEP)


@compiled
def colour(own: TraitGuide, residuals: Array) -> None:
    """By series, the residuals become traits."""
    for s in range(len(residuals)):
        _factorise(own, s, own.chain.state.hyper)
        whitening.colour(own.root, own.mean, residuals[s])


@dataclass(frozen=True, eq=False)
class TraitMoves(Bundle):
    """By series, the log-density of its residuals in `values`, and those of its traits."""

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
def _try(own: TraitMoves, s: int) -> float:
    """The `trial` of one series under its trial traits, with its residuals held."""
    chain, traits = own.guide.chain, own.trial.traits[s]
    weights, j = chain.parabolas.weights[s], len(chain.residuals)
    temper = chains.temper_at(chain, s, traits)
    value = series.eliminate_noise(chain, s, j, traits, weights, chain.parabolas.grams[s], temper)
    series.take_parabolas(chain, s, j, weights, chain.parabolas.linear_term[s], temper)
    value -= bordered.factorise_effects(chain.series, j, chain.precisions, chain.state.regions[s])
    value += series.log_density(chain, s, j, traits, chain.residuals[s], own.trial, own.gradient)
    own.trial_values[s] = value
    return value


@helper
def _take(own: TraitMoves, s: int) -> None:
    state, trial = own.guide.chain.state, own.trial
    vector.copy(trial.traits[s], state.traits[s])
    vector.copy(trial.departures[s], state.departures[s])
    vector.copy(trial.noise[s], state.noise[s])
    vector.copy(trial.logs[s], state.logs[s])
    own.values[s] = own.trial_values[s]


@compiled
def fill_values(own: TraitMoves) -> None:
    """After `series.whiten`, and before the moves below."""
    chain = own.guide.chain
    for s in range(len(own.values)):
        noise, traits = bordered.noise_of(chain.series, s), chain.state.traits[s]
        value = series.log_density(chain, s, s, traits, chain.residuals[s], own.trial, own.gradient)
        for k in range(len(noise.gaps)):
            noise.scratch[k] = vector.log(noise.precision[k] * noise.inverse_root[k] ** 2) / 2
        for k in range(len(chain.precisions)):
            value -= math.log(chain.series.root[s, k, k])
        own.values[s] = value + vector.total(noise.scratch)


@compiled
def update(rng: Array, own: TraitMoves, move: Array) -> None:
    """Each series's traits, by turning their residuals toward fresh ones by a random angle."""
    guide, state = own.guide, own.guide.chain.state
    for s in range(len(own.values)):
        old, new, angle = (
            state.traits[s],
            own.trial.traits[s],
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
        accepted = random.accept(rng, ratio + _try(own, s) - own.values[s])
        metropolis.count_untuned(move, accepted)
        if accepted:
            _take(own, s)


@helper
def _log_prior_of_all(own: TraitGuide, hyper: Array) -> float:
    traits, total = own.chain.state.traits, 0.0
    for s in range(len(traits)):
        total += log_prior(own, traits[s], hyper)
    return total


@compiled
def move_centres_alone(rng: Array, own: TraitGuide) -> None:
    """And the spreads, given the traits."""
    hyper, priors = own.chain.state.hyper, own.chain.priors
    metropolis.wander(rng, _log_prior_of_all, own, hyper, priors, own.slots, TRIES, SHORTEST_STEP)


@helper
def _take_spreads(chain: PanelChain, hyper: Array) -> float:
    """Returns the log-constant of all the departures' prior."""
    fill_departure_precisions(chain.pooling, hyper, chain.precisions)
    total = 0.0
    for precision in chain.precisions:
        total += math.log(precision) / 2
    return len(chain.residuals) * total


@helper
def _target_of_hyper(own: TraitMoves, hyper: Array) -> float:
    guide, total = own.guide, _take_spreads(own.guide.chain, hyper)
    for s in range(len(own.values)):
        traits = own.trial.traits[s]
        total -= _factorise(guide, s, hyper)
        vector.copy(own.residuals[s], traits)
        whitening.colour(guide.root, guide.mean, traits)
        total += log_prior(guide, traits, hyper) + _try(own, s)
    return total


@compiled
def move_centres_with_traits(
    rng: Array, own: TraitMoves, proposal: JointProposal, leap: bool, move: Array, tune: bool
) -> None:
    """And their spreads, and any slow one. The residuals of the traits and the series are held."""
    guide, state, value = own.guide, own.guide.chain.state, vector.total(own.values)
    for s in range(len(own.values)):
        value += log_prior(guide, state.traits[s], state.hyper) - _factorise(guide, s, state.hyper)
        vector.copy(state.traits[s], own.residuals[s])
        whitening.whiten(guide.root, guide.mean, own.residuals[s])
    hyper = state.hyper
    value += _take_spreads(guide.chain, hyper)
    if joint_moves.update(rng, _target_of_hyper, own, hyper, value, proposal, leap, move, tune)[1]:
        for s in range(len(own.values)):
            _take(own, s)
