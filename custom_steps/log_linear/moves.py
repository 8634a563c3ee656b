"""The moves of the additive model in time. Each works on the effects β and the residuals z."""

import math
from dataclasses import dataclass

from pymc_intensity._types import Array
from pymc_intensity.custom_steps import proposals, random, vector
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.densities import is_free, log_priors_of_logs
from pymc_intensity.custom_steps.log_linear import density
from pymc_intensity.custom_steps.log_linear import design as designs
from pymc_intensity.custom_steps.log_linear import guide as guides
from pymc_intensity.custom_steps.log_linear import slow as slows
from pymc_intensity.custom_steps.log_linear.density import BLOCKS, OVERDISPERSION, Regression
from pymc_intensity.custom_steps.log_linear.guide import Guide
from pymc_intensity.custom_steps.log_linear.slow import SlowEffects
from pymc_intensity.custom_steps.metropolis import ENABLED, SCALE, count_proposal, count_untuned

MOST_STEPS = 16


@dataclass(frozen=True, eq=False)
class AdditiveWork(Bundle):
    position: Array  # the effects' residuals, and then z
    momentum: Array
    effects: Array
    slopes: Array
    fixed: Array
    logs: Array  # of the hyperparameters that the shape has
    new_logs: Array
    new_hyper: Array
    offsets: Array


@dataclass(frozen=True, eq=False)
class AdditiveChain(Bundle):
    problem: Regression
    guide: Guide
    slow: SlowEffects
    priors: Array
    shape: Array  # of proposals for the noise's hyperparameters, φ and any trend's amplitude
    centre: Array  # the effects around which the guide is expanded
    z: Array
    work: AdditiveWork


@helper
def evaluate(chain: AdditiveChain, excess: float, effects: Array, z: Array) -> float:
    designs.multiply(chain.problem.design, effects, chain.problem.rows.fixed)
    return density.place(chain.problem, excess, z)


@helper
def update_noise(
    rng: Array,
    chain: AdditiveChain,
    effects: Array,
    hyper: Array,
    walk: Array,
    leap: Array,
    tune: bool,
) -> None:
    """The hyperparameters that the `shape` has, holding z and the slow effects' residuals."""
    problem, work, priors, slow, shape = (
        chain.problem,
        chain.work,
        chain.priors,
        chain.slow,
        chain.shape,
    )
    new, size, shaped = work.new_hyper, len(slow.columns), len(work.logs)
    residuals, own, proposal = slow.guide.residuals, effects[:size], work.effects[:size]
    current = slows.factorise(slow, problem, hyper, effects) + density.log_data(
        problem, hyper[OVERDISPERSION]
    )
    current += designs.log_kernel(slow.guide.precisions, own) + log_priors_of_logs(priors, hyper)
    guides.whiten(slow.guide, own, residuals)
    for attempt in range(4):
        leaping = attempt % 2 == 1
        move, correction = leap if leaping else walk, 0.0
        if not move[ENABLED]:
            continue
        for j in range(shaped):
            work.logs[j] = math.log(hyper[j]) if is_free(priors[j]) else 0.0
        if leaping:
            correction = proposals.leap(rng, shape, work.logs, work.new_logs, work.offsets)
        else:
            proposals.walk(rng, shape, move[SCALE], work.logs, work.new_logs)
        vector.copy(hyper, new)
        for j in range(shaped):
            new[j] = math.exp(work.new_logs[j]) if is_free(priors[j]) else hyper[j]
        proposed, accepted = slows.factorise(slow, problem, new, effects), False
        if math.isfinite(proposed):
            guides.colour(slow.guide, residuals, proposal)
            vector.copy(problem.rows.fixed, work.fixed)
            slows.shift_fixed(slow, problem, own, proposal)
            proposed += density.place(problem, new[OVERDISPERSION], chain.z)
            proposed += designs.log_kernel(slow.guide.precisions, proposal) + log_priors_of_logs(
                priors, new
            )
            accepted = random.accept(rng, proposed - current + correction)
            if not accepted:
                vector.copy(work.fixed, problem.rows.fixed)
        if accepted:
            current = proposed
            vector.copy(new, hyper)
            vector.copy(proposal, own)
        count_proposal(move, accepted, tune, 0.0 if leaping else 0.3)
    density.factorise(problem, hyper)
    designs.fill_precisions(problem.prior, hyper[BLOCKS:], chain.guide.precisions)


@helper
def update_blocks(
    rng: Array, chain: AdditiveChain, effects: Array, hyper: Array, move: Array
) -> None:
    guide, prior, proposal, excess = (
        chain.guide,
        chain.problem.prior,
        chain.work.effects,
        hyper[OVERDISPERSION],
    )
    current = evaluate(chain, excess, effects, chain.z) - guides.log_guess(guide, effects)
    for block in range(len(prior.bounds) - 1):
        own, priors = hyper[BLOCKS + 2 * block :], chain.priors[BLOCKS + 2 * block :]
        if not (is_free(priors[0]) or is_free(priors[1])):
            continue
        vector.copy(effects, proposal)
        if guides.propose_block(rng, guide, prior, block, own, priors, proposal):
            proposed = evaluate(chain, excess, proposal, chain.z) - guides.log_guess(
                guide, proposal
            )
            accepted = random.accept(rng, proposed - current)
            if accepted:
                current = proposed
                vector.copy(proposal, effects)
            else:
                guides.withdraw_block(guide, prior, block, own)
            count_untuned(move, accepted)


@helper
def hamiltonian(
    rng: Array, chain: AdditiveChain, effects: Array, excess: float, move: Array, tune: bool
) -> None:
    """β and z together. The Gaussian part of the flow is exact, so a few steps make a new draw."""
    guide, work, size = chain.guide, chain.work, len(effects)
    position, momentum, proposal = work.position, work.momentum, work.effects
    guides.factorise(guide, guide.linear, size, size, size)
    guides.whiten(guide, effects, position[:size])
    vector.copy(chain.z, position[size:])
    for k in range(len(momentum)):
        momentum[k] = random.normal(rng)
    move[SCALE] = min(move[SCALE], 2.0)
    steps, step = guides.trajectory(rng, move[SCALE], MOST_STEPS)
    ratio = vector.dot(momentum, momentum) / 2
    for done in range(steps + 1):
        guides.colour(guide, position, proposal)
        value = evaluate(chain, excess, proposal, position[size:])
        value += designs.log_kernel(guide.precisions, proposal)
        density.gradient(chain.problem, excess, work.slopes)
        guides.whiten_gradient(guide, proposal, work.slopes)
        length = step if 0 < done < steps else step / 2
        guides.kick(position[:size], momentum, work.slopes, length)
        guides.kick(position[size:], momentum[size:], chain.problem.by_knot.slopes, length)
        ratio += value if done == steps else -value if done == 0 else 0.0
        if done < steps:
            guides.rotate(position, momentum, step)
    accepted = random.accept(rng, ratio - vector.dot(momentum, momentum) / 2)
    if accepted:
        vector.copy(proposal, effects)
        vector.copy(position[size:], chain.z)
    count_proposal(move, accepted, tune, 0.7)
