"""The moves of the Erlang mixture's c₀ and b that the weights hardly hold back.

The weights' shape a = c₀ θ/b says how unequal they are. Given hundreds of weights it is nearly
fixed, although the data say little about it: they see only the total of neighbours. So a is moved
together with the neighbours' shares of that total. At a fixed a, c₀ is then the weights' scale.
"""

import math

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.distributions.densities import is_free
from pymc_intensity.custom_steps.erlang import density
from pymc_intensity.custom_steps.erlang import gamma_process as process
from pymc_intensity.custom_steps.erlang.density import ErlangProblem
from pymc_intensity.custom_steps.erlang.gamma_process import PRECISION, SPACING
from pymc_intensity.custom_steps.moves.metropolis import (
    SCALE,
    accept_or_restore,
    count_proposal,
    propose_multiple,
)
from pymc_intensity.custom_steps.numerics import random, vector

# The width of a block of neighbours, in standard deviations of a component. On real files, widths
# from 1 to 2 mixed about equally well.
BLOCK_WIDTH = 1.5
# The proposals of each kind in one update. A judgement.
TRIES_PER_UPDATE = 3
# The acceptance rate toward which tuning steers the step. A judgement.
TARGET_ACCEPTANCE = 0.4


@helper
def _log_total(logs: Array) -> float:
    top, total = vector.largest(logs), 0.0
    for value in logs:
        total += vector.exp(value - top)
    return top + math.log(total)


@helper
def _stretch(
    rng: Array, log_weights: Array, shape: float, new_shape: float, floor: float, out: Array
) -> float:
    """Fill `out` with weights as unequal as the new shape makes them. Returns the log-Jacobian.

    Each block keeps its total, and the differences of its logs grow as the standard deviation of a
    gamma's log, which is about √(1 + a)/a. A total whose log is below `floor` is stretched too,
    since the data do not see it, and there a·log ω is nearly exponential whatever a is.
    """
    of_totals = shape / new_shape
    of_shares = of_totals * math.sqrt((1 + new_shape) / (1 + shape))
    # Component j has a standard deviation of √j bins, so the blocks are even in √j.
    log_jacobian, first, root = 0.0, 0, random.uniform(rng) * BLOCK_WIDTH / 2
    while first < len(out):
        stop = min(max(first + 1, int(root * root)), len(out))
        block, new_block = log_weights[first:stop], out[first:stop]
        total = _log_total(block)
        if total < floor:
            total = floor + of_totals * (total - floor)
            log_jacobian += math.log(of_totals)
        for j in range(len(block)):
            new_block[j] = of_shares * block[j]
        shift = total - _log_total(new_block)
        for j in range(len(block)):
            new_block[j] += shift
        log_jacobian += (len(block) - 1) * math.log(of_shares)
        first, root = stop, root + BLOCK_WIDTH / 2
    return log_jacobian


@helper
def _walk_at_one_shape(rng: Array, log_weights: Array, hyper: Array, priors: Array) -> None:
    """Multiply c₀ and b by one factor, given the weights. Then c₀ is nearly Gamma(J a, Σ ω)."""
    sums = process.weight_sums(log_weights)
    step = 2.4 / math.sqrt(1 + len(log_weights) * process.weight_shape(hyper))
    current = process.log_process(hyper, priors, sums)
    for _ in range(TRIES_PER_UPDATE):
        spacing, precision = hyper[SPACING], propose_multiple(rng, hyper, PRECISION, step)
        hyper[SPACING] *= hyper[PRECISION] / precision
        proposed = process.log_process(hyper, priors, sums)
        if random.accept(rng, proposed - current):
            current = proposed
        else:
            hyper[PRECISION], hyper[SPACING] = precision, spacing


@helper
def update(
    rng: Array, log_weights: Array, hyper: Array, problem: ErlangProblem, move: Array, tune: bool
) -> None:
    """Walk the shape through c₀, or through b if c₀ is fixed; and if both are free, the scale."""
    priors, proposal = problem.priors, problem.per_component.proposal
    moved = PRECISION if is_free(priors[PRECISION]) else SPACING
    if not is_free(priors[moved]):
        return
    floor = density.log_weight_of_one_event(problem)
    current = density.log_target(log_weights, hyper, problem)
    for _ in range(TRIES_PER_UPDATE):
        shape = process.weight_shape(hyper)
        old = propose_multiple(rng, hyper, moved, move[SCALE])
        new_shape = process.weight_shape(hyper)
        log_jacobian = _stretch(rng, log_weights, shape, new_shape, floor, proposal)
        proposed = density.log_target(proposal, hyper, problem)
        accepted = accept_or_restore(rng, proposed - current + log_jacobian, hyper, moved, old)
        if accepted:
            current = proposed
            vector.copy(proposal, log_weights)
        count_proposal(move, accepted, tune, TARGET_ACCEPTANCE)
    if moved == PRECISION and is_free(priors[SPACING]):
        _walk_at_one_shape(rng, log_weights, hyper, priors)
