"""This module implements the helpers of `approximation` for effects beside a noise in time.

It also serves a model with no process. The state is the effects β and the noise's residuals z,
which `noise_density` defines.
"""

import math
from dataclasses import dataclass

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import helper, implements
from pymc_intensity.custom_steps.log_linear import approximation, effects_prior
from pymc_intensity.custom_steps.log_linear import design as designs
from pymc_intensity.custom_steps.log_linear import guide as guides
from pymc_intensity.custom_steps.log_linear import noise as noises
from pymc_intensity.custom_steps.log_linear import noise_density as density
from pymc_intensity.custom_steps.log_linear import slow as slows
from pymc_intensity.custom_steps.log_linear.effects_prior import log_kernel, log_prior_correction
from pymc_intensity.custom_steps.log_linear.guide import Guide
from pymc_intensity.custom_steps.log_linear.noise_density import NoiseProblem
from pymc_intensity.custom_steps.log_linear.slow import SlowEffects
from pymc_intensity.custom_steps.moves import whitening
from pymc_intensity.custom_steps.moves.metropolis import count_untuned
from pymc_intensity.custom_steps.numerics import random, vector


@dataclass(frozen=True, eq=False)
class NoiseChain(Bundle):
    """One chain of the sampler of a series in time, with its guides and its scratch."""

    problem: NoiseProblem
    guide: Guide
    slow: SlowEffects
    centre: Array  # the effects around which the guide is expanded
    effects: Array
    residuals: Array  # the effects' under the guide, and then z
    new_effects: Array
    kept_fixed: Array  # X β for the present effects, while others are tried


@helper
def _evaluate(chain: NoiseChain, effects: Array, z: Array) -> float:
    """Return the target at these effects and residuals, without the effects' normal prior."""
    rows = chain.problem.rows
    designs.multiply(rows.design, effects, rows.fixed)
    return density.log_data_at(chain.problem, z) + log_prior_correction(rows.prior, effects)


@helper
def set_hyper(chain: NoiseChain, hyper: Array) -> float:
    """Set the priors and the noise's factor for `hyper`. Returns their log-constants, with z's
    Jacobian.
    """
    prior, precisions = chain.problem.rows.prior, chain.guide.precisions
    constant = effects_prior.fill_precisions(prior, hyper, precisions, len(prior.amplitudes))
    return constant + density.factorise(chain.problem, hyper)


@implements(approximation.log_joint, NoiseChain)
def log_joint(chain: NoiseChain, hyper: Array, effects: Array, process: Array) -> float:
    problem, rows = chain.problem, chain.problem.rows
    value = set_hyper(chain, hyper) + noises.log_root(problem.noise)
    designs.multiply(rows.design, effects, rows.fixed)
    vector.copy(process, problem.by_knot.u)
    value += density.log_data(problem) + log_prior_correction(rows.prior, effects)
    return value + log_kernel(chain.guide.precisions, effects)


@implements(approximation.load, NoiseChain)
def load(chain: NoiseChain, hyper: Array, effects: Array, process: Array) -> None:
    problem, z = chain.problem, chain.residuals[len(chain.effects) :]
    set_hyper(chain, hyper)
    vector.copy(effects, chain.effects)
    designs.multiply(problem.rows.design, effects, problem.rows.fixed)
    density.fill_shift(problem, True)
    vector.copy(process, z)
    noises.times_upper(problem.noise, z)
    vector.add_multiple(-1.0, problem.by_knot.shift, z)


@implements(approximation.store, NoiseChain)
def store(chain: NoiseChain, effects: Array, process: Array) -> None:
    _evaluate(chain, chain.effects, chain.residuals[len(chain.effects) :])
    vector.copy(chain.effects, effects)
    vector.copy(chain.problem.by_knot.u, process)


@implements(approximation.hold_residuals, NoiseChain)
def hold_residuals(chain: NoiseChain, hyper: Array) -> float:
    """Hold z and the residuals of the slow effects. The other effects stay as they are."""
    guide, slow_effects = chain.slow.guide, chain.effects[: len(chain.slow.columns)]
    value = _evaluate(chain, chain.effects, chain.residuals[len(chain.effects) :])
    vector.copy(chain.problem.rows.fixed, chain.kept_fixed)
    value += slows.factorise(chain.slow, chain.problem, hyper, chain.effects)
    vector.copy(slow_effects, guide.residuals)
    whitening.whiten(guide.root, guide.mean, guide.residuals)
    return value + log_kernel(guide.precisions, slow_effects)


@implements(approximation.target_of_hyper, NoiseChain)
def target_of_hyper(chain: NoiseChain, hyper: Array) -> float:
    problem, slow, guide = chain.problem, chain.slow, chain.slow.guide
    new = chain.new_effects[: len(slow.columns)]
    vector.copy(chain.kept_fixed, problem.rows.fixed)
    value = slows.factorise(slow, problem, hyper, chain.effects)
    if not math.isfinite(value):
        return -math.inf
    vector.copy(guide.residuals, new)
    whitening.colour(guide.root, guide.mean, new)
    slows.shift_fixed(slow, problem, chain.effects, new)
    value += density.log_data_at(
        problem, chain.residuals[len(chain.effects) :]
    ) + log_prior_correction(problem.rows.prior, new)
    return value + log_kernel(guide.precisions, new)


@implements(approximation.take_proposal, NoiseChain)
def take_proposal(chain: NoiseChain) -> None:
    vector.copy(chain.new_effects[: len(chain.slow.columns)], chain.effects)
    vector.copy(chain.problem.rows.fixed, chain.kept_fixed)


@implements(approximation.release_residuals, NoiseChain)
def release_residuals(chain: NoiseChain, hyper: Array) -> None:
    guide = chain.guide
    set_hyper(chain, hyper)
    density.approximate_gradient(chain.problem, chain.centre, True, guide.linear)
    for k in range(len(chain.centre)):
        guide.linear[k] += vector.dot(guide.curvature[k], chain.centre)


@implements(approximation.update_smoothing, NoiseChain)
def update_smoothing(
    chain: NoiseChain, rng: Array, hyper: Array, priors: Array, move: Array, tune: bool
) -> None:
    guide, prior, z = chain.guide, chain.problem.rows.prior, chain.residuals[len(chain.effects) :]
    effects, new = chain.effects, chain.new_effects
    current = _evaluate(chain, effects, z) - guides.approximate_log_likelihood(guide, effects)
    for block in range(len(prior.amplitudes)):
        vector.copy(effects, new)
        if guides.propose_block(rng, guide, prior, block, hyper, priors, new):
            proposed = _evaluate(chain, new, z) - guides.approximate_log_likelihood(guide, new)
            accepted = random.accept(rng, proposed - current)
            if accepted:
                current = proposed
                vector.copy(new, effects)
            else:
                guides.withdraw_block(guide, prior, block, hyper)
            count_untuned(move, accepted)


@implements(approximation.whiten, NoiseChain)
def whiten(chain: NoiseChain) -> None:
    guide, size = chain.guide, len(chain.effects)
    guides.factorise(guide, guide.linear, size, size, size)
    vector.copy(chain.effects, chain.residuals)
    whitening.whiten(guide.root, guide.mean, chain.residuals[:size])


@implements(approximation.target_of_residuals, NoiseChain)
def target_of_residuals(chain: NoiseChain, residuals: Array, gradient: Array) -> float:
    problem, guide, new, size = chain.problem, chain.guide, chain.new_effects, len(chain.effects)
    vector.copy(residuals[:size], new)
    whitening.colour(guide.root, guide.mean, new)
    value = _evaluate(chain, new, residuals[size:]) + log_kernel(guide.precisions, new)
    density.gradient(problem, gradient[:size])
    effects_prior.add_correction_slopes(problem.rows.prior, new, gradient)
    guides.whiten_gradient(guide, new, gradient[:size])
    vector.copy(problem.by_knot.slopes, gradient[size:])
    return value


@implements(approximation.colour, NoiseChain)
def colour(chain: NoiseChain) -> None:
    vector.copy(chain.residuals[: len(chain.effects)], chain.effects)
    whitening.colour(chain.guide.root, chain.guide.mean, chain.effects)
