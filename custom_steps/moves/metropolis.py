"""The Metropolis step of a positive hyperparameter, and the ledger in which moves are counted."""

import math
from collections.abc import Callable
from typing import TypeVar

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.distributions.densities import is_free, log_prior_of_log
from pymc_intensity.custom_steps.numerics import random

# The columns of `Kernel.ledger`, which has one row a move.
ENABLED, SCALE, ACCEPTED, TRIED, ADAPTED = range(5)
Problem = TypeVar("Problem")
# The longest step of `untuned_walk`, as a standard deviation of the logarithm. A judgement.
LONGEST_LOG_STEP = 2.0


@helper
def count_proposal(move: Array, accepted: bool, tune: bool, target: float) -> None:
    """Count a proposal in the move's row of the ledger.

    During tuning, this also steers the move's scale toward the `target` acceptance rate, if that is
    above 0.
    """
    move[TRIED] += 1
    move[ACCEPTED] += accepted
    if tune and target > 0:
        move[ADAPTED] += 1
        gain = max(0.01, 2 / (10 + move[ADAPTED]) ** 0.6)
        move[SCALE] = min(max(move[SCALE] * (1 + gain * (accepted - target)), 1e-8), 50.0)


@helper
def count_untuned(move: Array, accepted: bool) -> None:
    """Count a move that has no scale to tune, such as a draw from a conditional."""
    count_proposal(move, accepted, False, 0.0)


@helper
def propose_multiple(rng: Array, hyper: Array, j: int, step: float) -> float:
    """Multiply `hyper[j]` by exp(step · z) for a standard normal z, and return its old value.

    The proposal is symmetric in the logarithm, so the target must be a density of that.
    """
    old = hyper[j]
    hyper[j] *= math.exp(step * random.normal(rng))
    return old


@helper
def accept_or_restore(rng: Array, log_ratio: float, hyper: Array, j: int, old: float) -> bool:
    """Keep the proposal in `hyper[j]` with probability min(1, exp(log_ratio))."""
    accepted = random.accept(rng, log_ratio)
    if not accepted:
        hyper[j] = old
    return accepted


@helper
def untuned_walk(
    rng: Array,
    log_target: Callable[[Problem, Array], float],
    problem: Problem,
    hyper: Array,
    priors: Array,
    slots: Array,
    tries: int,
    shortest: float,
) -> None:
    """Make a reversible random walk of the hyperparameters in `slots`, for a target that costs
    little.

    It takes `tries` steps for each slot. Each step moves one logarithm, picked at random, on a
    scale that is log-uniform between `shortest` and `LONGEST_LOG_STEP`, so nothing is tuned. The
    target leaves out the priors, and is last evaluated where the walk ends.
    """
    value, accepted = log_target(problem, hyper), True
    for _ in range(tries * len(slots)):
        slot = slots[random.integer(rng, len(slots))]
        if not is_free(priors[slot]):
            continue
        step = shortest * (LONGEST_LOG_STEP / shortest) ** random.uniform(rng)
        old = propose_multiple(rng, hyper, slot, step)
        ratio = log_prior_of_log(priors[slot], hyper[slot]) - log_prior_of_log(priors[slot], old)
        proposed = log_target(problem, hyper) if ratio > -math.inf else -math.inf
        accepted = accept_or_restore(rng, ratio + proposed - value, hyper, slot, old)
        if accepted:
            value = proposed
    if not accepted:
        log_target(problem, hyper)


@compiled
def uniforms(rng: Array) -> tuple[float, float, float]:
    """Draw three uniform numbers from a kernel's generator, for a move that is made in Python."""
    return random.uniform(rng), random.uniform(rng), random.uniform(rng)
