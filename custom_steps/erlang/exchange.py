"""A move of the Erlang mixture at a fixed θ, on a table of each component's share in each datum.

Neighbouring components are nearly alike, so the data hardly say how they divide their weight. Yet
that division is most of what informs c₀, and given allocations it changes by a few events a sweep.
With the table, the likelihood of a new division costs one logarithm a datum.
"""

import math

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled, helper, log_add
from pymc_intensity.custom_steps.erlang import basis
from pymc_intensity.custom_steps.erlang import gamma_process as process
from pymc_intensity.custom_steps.erlang.density import ErlangProblem, log_weight_of_one_event
from pymc_intensity.custom_steps.erlang.gamma_process import THETA
from pymc_intensity.custom_steps.moves.metropolis import count_untuned
from pymc_intensity.custom_steps.numerics import dense, random, vector

# Below this shape most pairs are too light to matter, so an update passes over them twice. A
# judgement.
SPARSE_SHAPE = 0.1
# An offer that would move less weight than gives so many events is not worth its cost. A judgement.
LEAST_EVENTS_MOVED = 0.5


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


@compiled
def update(
    rng: Array, log_weights: Array, hyper: Array, problem: ErlangProblem, move: Array
) -> None:
    """Propose that two neighbours keep their sum and divide it anew, by a draw from its prior,
    Beta(a, a).
    """
    if not tabulate(hyper[THETA], problem):
        return
    size, masses = len(problem.counts), problem.per_component.masses
    rates, offered = problem.per_position.values[:size], problem.per_position.pulls[:size]
    mix(log_weights, problem, rates)
    current, shape = log_sum(rates, problem), process.weight_shape(hyper)
    last, floor = len(log_weights) - 1, log_weight_of_one_event(problem)
    least_gain = LEAST_EVENTS_MOVED * math.exp(floor)
    for turn in range(last * (2 if shape < SPARSE_SHAPE else 1)):
        # The distance is log-uniform, up to about the component's standard deviation.
        j = turn % last
        k = j + int((2 + math.sqrt(j)) ** random.uniform(rng))
        if k > last or max(log_weights[j], log_weights[k]) < floor - 1:
            continue
        total = log_add(log_weights[j], log_weights[k])
        first, second = random.log_beta(rng, shape, shape)
        gain = math.exp(total + first) - math.exp(log_weights[j])
        # Both conditions hold for the reverse offer too, so the move stays exact.
        if total < floor or abs(gain) < least_gain:
            continue
        first_row, second_row = problem.table[j], problem.table[k]
        for p in range(size):
            offered[p] = vector.fma(gain, first_row[p] - second_row[p], rates[p])
        proposed = log_sum(offered, problem)
        accepted = random.accept(rng, proposed - current - gain * (masses[j] - masses[k]))
        if accepted:
            log_weights[j], log_weights[k], current = total + first, total + second, proposed
            rates, offered = offered, rates
        count_untuned(move, accepted)
