"""Moves of the Erlang mixture at a fixed θ, on a table of each component's share in each datum.

Neighbouring components are nearly alike, so the data hardly say how they divide their weight. Yet
that division is most of what informs c₀, and given allocations it changes by a few events a sweep.
With the table, the likelihood of a new division costs one logarithm a datum.
"""

import math

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import helper, log_add
from pymc_intensity.custom_steps.distributions.densities import is_free
from pymc_intensity.custom_steps.erlang import basis
from pymc_intensity.custom_steps.erlang import gamma_process as process
from pymc_intensity.custom_steps.erlang.density import ErlangProblem
from pymc_intensity.custom_steps.erlang.gamma_process import PRECISION, SPACING, THETA
from pymc_intensity.custom_steps.moves.metropolis import (
    ENABLED,
    SCALE,
    accept_or_restore,
    count_proposal,
    count_untuned,
    propose_multiple,
)
from pymc_intensity.custom_steps.numerics import dense, random, vector

# The most passes over the pairs of neighbours in one round. Small shapes need more. A judgement.
MOST_PASSES = 8.0


@helper
def tabulate(scale: float, problem: ErlangProblem) -> bool:
    """Tabulate Pois(j; t/θ) at each time; or for counts, each component's exposed mass in each
    span.

    It fills the work's `masses` too. Returns False, and does nothing, if e^(−t/θ) is out of range.
    """
    if problem.exposure_edges[-1] > 600 * scale:
        return False
    work = problem.per_component
    basis.exposed_masses(problem.exposure_edges, problem.exposure, scale, work.row, work.masses)
    times, table, rate = problem.positions, problem.table, 1 / scale
    term, beyond = problem.per_position.term, problem.per_position.left
    for p in range(len(times)):
        term[p], beyond[p] = vector.exp(-times[p] * rate), 0.0
    for j in range(len(table)):
        row, step = table[j], rate * basis.INVERSES[j]
        if len(problem.spans):
            vector.add_multiple(1.0, term, beyond)
            vector.fill(row, 0.0)
            for k, span in enumerate(problem.spans):
                if span >= 0:
                    row[span] += problem.piece_exposure[k] * max(beyond[k] - beyond[k + 1], 0.0)
        else:
            vector.copy(term, row)
        for p in range(len(times)):
            following = term[p] * (times[p] * step)
            term[p] = following if following > 1e-280 else 0.0
    return True


@helper
def _floor(problem: ErlangProblem) -> float:
    """Return the log of a weight that gives at most one event."""
    return -math.log(vector.largest(problem.exposure))


@helper
def log_sum(rates: Array, problem: ErlangProblem) -> float:
    """Return Σ n log(rate) over the data."""
    logs = problem.per_position.term
    for p in range(len(problem.counts)):
        logs[p] = vector.log(max(rates[p], 1e-300))
    return vector.dot(problem.powers, logs)


@helper
def mix(log_weights: Array, problem: ErlangProblem, rates: Array) -> None:
    """Fill in the work's `weights`, and put the mixture at each datum in `rates`."""
    weights = problem.per_component.weights
    for j in range(len(weights)):
        weights[j] = vector.exp(log_weights[j])
    dense.combine_rows(problem.table, 1.0, weights, rates)


@helper
def log_likelihood(log_weights: Array, problem: ErlangProblem, rates: Array) -> float:
    """Return the log-likelihood from the table, up to terms in θ alone."""
    mix(log_weights, problem, rates)
    work = problem.per_component
    return log_sum(rates, problem) - vector.dot(work.weights, work.masses)


@helper
def _divide_pairs(
    rng: Array, log_weights: Array, shape: float, problem: ErlangProblem, move: Array
) -> None:
    """Propose that two neighbours keep their sum and divide it anew, by a draw from its prior,
    Beta(a, a).
    """
    size, masses = len(problem.counts), problem.per_component.masses
    rates, offered = problem.per_position.values[:size], problem.per_position.pulls[:size]
    mix(log_weights, problem, rates)
    current = log_sum(rates, problem)
    last, floor = len(log_weights) - 1, _floor(problem)
    # At a small shape most pairs are too light to matter, and most offers leave a pair as it is.
    for turn in range(last * math.ceil(min(0.15 / shape, MOST_PASSES))):
        j = turn % last
        k = min(j + 1 + random.integer(rng, 2), last)
        if max(log_weights[j], log_weights[k]) < floor - 1:  # spares the next logarithm
            continue
        total = log_add(log_weights[j], log_weights[k])
        if total < floor:
            continue
        first, second = random.log_gamma(rng, shape), random.log_gamma(rng, shape)
        shift = total - log_add(first, second)
        gain, first_row, second_row = (
            math.exp(first + shift) - math.exp(log_weights[j]),
            problem.table[j],
            problem.table[k],
        )
        for p in range(size):
            offered[p] = vector.fma(gain, first_row[p] - second_row[p], rates[p])
        proposed = log_sum(offered, problem)
        accepted = random.accept(rng, proposed - current - gain * (masses[j] - masses[k]))
        if accepted:
            log_weights[j], log_weights[k], current = first + shift, second + shift, proposed
            rates, offered = offered, rates
        count_untuned(move, accepted)


@helper
def _walk_with_small(
    rng: Array, log_weights: Array, hyper: Array, problem: ErlangProblem, move: Array, tune: bool
) -> None:
    """Move c₀ and b by a random walk, together with the weights that are too small for one event.

    Below that floor, a·log ω is nearly exponential whatever a is, so it is held fixed.
    """
    priors, proposal = problem.priors, problem.per_component.proposal
    rates, floor = problem.per_position.values[: len(problem.counts)], _floor(problem)
    current = log_likelihood(log_weights, problem, rates)
    current += process.log_process(hyper, priors, process.weight_sums(log_weights))
    for k in (PRECISION, SPACING):
        if is_free(priors[k]):
            shape = process.weight_shape(hyper)
            old = propose_multiple(rng, hyper, k, (0.4 if k == SPACING else 1.0) * move[SCALE])
            stretch, small = shape / process.weight_shape(hyper), 0
            for j, value in enumerate(log_weights):
                proposal[j] = floor + stretch * (value - floor) if value < floor else value
                small += value < floor
            proposed = log_likelihood(proposal, problem, rates)
            proposed += process.log_process(hyper, priors, process.weight_sums(proposal))
            accepted = accept_or_restore(
                rng, proposed - current + small * math.log(stretch), hyper, k, old
            )
            if accepted:
                current = proposed
                vector.copy(proposal, log_weights)
            count_proposal(move, accepted, tune, 0.4)


@helper
def update(
    rng: Array, log_weights: Array, hyper: Array, problem: ErlangProblem, moves: Array, tune: bool
) -> None:
    """Make the moves `exchange` and `sparsity`, whose rows of the ledger are `moves`."""
    if not tabulate(hyper[THETA], problem):
        return
    for _ in range(problem.exchanges):
        if moves[0, ENABLED]:
            _divide_pairs(rng, log_weights, process.weight_shape(hyper), problem, moves[0])
        if moves[1, ENABLED]:
            _walk_with_small(rng, log_weights, hyper, problem, moves[1], tune)
