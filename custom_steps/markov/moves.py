"""The Markov-modulated model's moves that keep the number of jumps.

`priors[k, j]` is the prior of `chain.values[k, j]`. Forms that are interchangeable are kept in
order: `twins[k]` is the form before k that it must not fall below, and the column that decides.
"""

import math
from dataclasses import dataclass

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.distributions.densities import (
    FAMILY,
    FIRST,
    GAMMA,
    SECOND,
    is_free,
    log_prior,
)
from pymc_intensity.custom_steps.markov import density
from pymc_intensity.custom_steps.markov import forms as shapes
from pymc_intensity.custom_steps.markov.density import LEAVE, SLOPE, START, MarkovChain, MarkovData
from pymc_intensity.custom_steps.markov.forms import CONSTANT, EXPONENTIAL, LINE
from pymc_intensity.custom_steps.markov.paths import Grid, fill_ranks
from pymc_intensity.custom_steps.moves import proposals
from pymc_intensity.custom_steps.moves.metropolis import (
    SCALE,
    count_proposal,
    count_untuned,
)
from pymc_intensity.custom_steps.numerics import random, vector

# How far `mirror` looks to either side of the tuning draws' mean, in their standard deviations. A
# judgement.
MIRROR_PROBE_DISTANCE = 0.5


@dataclass(frozen=True, eq=False)
class FormGuide(Bundle):
    """The priors and the proposals of the forms' parameters, with scratch to restore a rejected
    move.
    """

    priors: Array
    twins: Array
    spreads: Array  # of each value's prior
    shapes: Array  # of each form's random walk
    walks: Array  # a row of the ledger for each form
    old_values: Array
    offsets: Array
    old_times: Array


@helper
def _in_order(chain: MarkovChain, guide: FormGuide) -> bool:
    for k in range(len(chain.kinds)):
        twin, column = guide.twins[k, 0], guide.twins[k, 1]
        if twin >= 0 and chain.values[twin, column] > chain.values[k, column]:
            return False
    return True


@helper
def _swap(first: Array, second: Array) -> None:
    for j in range(len(first)):
        first[j], second[j] = second[j], first[j]


@helper
def put_in_order(chain: MarkovChain, guide: FormGuide) -> None:
    """Relabel the forms so that twins are in order.

    After a move that treats twins alike, this keeps the ordered posterior.
    """
    while not _in_order(chain, guide):
        for k in range(len(chain.kinds)):
            twin, column, table = guide.twins[k, 0], guide.twins[k, 1], chain.transitions
            if twin >= 0 and chain.values[twin, column] > chain.values[k, column]:
                _swap(chain.values[k], chain.values[twin])
                _swap(table[k], table[twin])
                for j in range(len(table)):
                    table[j, k], table[j, twin] = table[j, twin], table[j, k]
                for s in range(chain.size[0]):
                    form = chain.forms[s]
                    chain.forms[s] = twin if form == k else k if form == twin else form


@helper
def _draw_rate(rng: Array, prior: Array, value: float, count: float, time: float) -> float:
    """Draw from the prior times value^count exp(−value · time).

    The draw is direct for a gamma prior, and otherwise a few Metropolis steps.
    """
    if prior[FAMILY] == GAMMA:
        shape, rate = prior[FIRST] + count, prior[SECOND] + time
        return max(math.exp(random.log_gamma(rng, shape)) / rate, 1e-300)
    for _ in range(4 if is_free(prior) else 0):
        step = 2 * random.normal(rng) / math.sqrt(count + 1)
        new = value * math.exp(step)
        change = log_prior(prior, new) - log_prior(prior, value) - (new - value) * time
        value = new if random.accept(rng, change + (count + 1) * step) else value
    return value


@helper
def draw_conjugates(
    rng: Array, data: MarkovData, chain: MarkovChain, grid: Grid, guide: FormGuide
) -> None:
    """Draw the leaving rates, the transition probabilities and the constant levels, given the path.

    Under gamma priors, θₖ ~ Gamma(a + departures, b + time in k), a level ~ Gamma(a + events,
    b + exposure), and a row of transitions ~ Dirichlet(γ + jumps from k).
    """
    size, heat = chain.size[0], chain.heat[0]
    vector.copy(chain.times[: size + 1], grid.times)
    fill_ranks(rng, data, chain, grid, size)
    for k in range(len(chain.kinds)):
        values, row = chain.values[k], grid.entering[0]
        vector.fill(row, 0.0)
        time = events = exposure = 0.0
        for s in range(size):
            if chain.forms[s] == k:
                time += chain.times[s + 1] - chain.times[s]
                events += grid.ranks[s + 1] - grid.ranks[s]
                exposure += grid.exposed[s + 1] - grid.exposed[s]
                if s + 1 < size:
                    row[chain.forms[s + 1]] += 1
        values[LEAVE] = _draw_rate(
            rng, guide.priors[k, LEAVE], values[LEAVE], vector.total(row), time
        )
        if chain.kinds[k] == CONSTANT:
            prior = guide.priors[k, START]
            values[START] = _draw_rate(rng, prior, values[START], heat * events, heat * exposure)
        if vector.total(chain.concentration[k]) > 0:
            for j in range(len(row)):
                shape = chain.concentration[k, j]
                row[j] = (
                    max(math.exp(random.log_gamma(rng, shape + row[j])), 1e-300) if shape else 0
                )
            total = vector.total(row)
            for j in range(len(row)):
                chain.transitions[k, j] = row[j] / total
    put_in_order(chain, guide)


@helper
def _log_form(
    data: MarkovData, chain: MarkovChain, guide: FormGuide, form: int, scored: int
) -> float:
    """Return the terms that hold a form's parameters; with `scored` −1, also those of the other
    forms.
    """
    total = 0.0 if _in_order(chain, guide) else -math.inf
    for j in range(START, chain.values.shape[1]):
        total += log_prior(guide.priors[form, j], chain.values[form, j])
    if total > -math.inf:
        length = chain.times[chain.size[0]]
        total += chain.heat[0] * density.log_likelihood(data, chain, 0.0, length, scored)
    return total


@helper
def _any_size(rng: Array, largest: float, smallest: float) -> float:
    """Draw a symmetric step whose size is log-uniform, for a target whose width is not known."""
    return largest * (smallest / largest) ** random.uniform(rng) * random.normal(rng)


@helper
def _events(data: MarkovData) -> float:
    return 1 + (data.sums[-1] if data.counted else len(data.times))


@helper
def update_form(
    rng: Array,
    data: MarkovData,
    chain: MarkovChain,
    guide: FormGuide,
    form: int,
    move: Array,
    singly: bool,
    tune: bool,
) -> None:
    """Make a random walk on a form's parameters: adaptive and joint, or `singly` at any size."""
    values, old, current = chain.values[form], guide.old_values, math.nan
    for j in range(START, len(values)):
        if not is_free(guide.priors[form, j]):
            continue
        if current != current:
            current = _log_form(data, chain, guide, form, form)
        vector.copy(values, old)
        if singly:
            spread = guide.spreads[form, j]
            values[j] += _any_size(rng, 3 * spread, spread / math.sqrt(_events(data)))
        else:
            proposals.walk(rng, guide.shapes[form], guide.walks[form, SCALE], old, values)
        proposed = _log_form(data, chain, guide, form, form)
        accepted = random.accept(rng, proposed - current)
        if accepted:
            current = proposed
        else:
            vector.copy(old, values)
        count_untuned(move, accepted)
        if not singly:
            count_proposal(guide.walks[form], accepted, tune, 0.3)
            break


@helper
def mirror(
    rng: Array, data: MarkovData, chain: MarkovChain, guide: FormGuide, form: int, move: Array
) -> None:
    """Reflect a form's parameters through their conditional's peak, along each axis of their shape.

    Where path and parameters hold each other, this over-relaxation travels further than a fresh
    draw. The peak is a parabola's, through three points that depend on the line alone and not on
    the place on it, so a second reflection would undo the first.
    """
    values, old, shape = chain.values[form], guide.old_values, guide.shapes[form]
    current, offsets = _log_form(data, chain, guide, form, form), guide.offsets
    for j in range(START, len(values)):
        if not shape[j, j]:
            continue
        vector.copy(values, old)
        proposals.whiten(shape, old, offsets)
        slope = curvature = 0.0
        for side in range(-1, 2):
            for i in range(j, len(values)):
                values[i] = old[i] + shape[i, j] * (side * MIRROR_PROBE_DISTANCE - offsets[j])
            height = _log_form(data, chain, guide, form, form)
            slope += side * height / 2
            curvature += height if side else -2 * height
        step, proposed = -2 * (MIRROR_PROBE_DISTANCE * slope / curvature + offsets[j]), -math.inf
        if curvature < 0 and abs(step) < math.inf:
            for i in range(j, len(values)):
                values[i] = old[i] + shape[i, j] * step
            proposed = _log_form(data, chain, guide, form, form)
        accepted = random.accept(rng, proposed - current)
        if accepted:
            current = proposed
        else:
            vector.copy(old, values)
        count_untuned(move, accepted)


@helper
def shift_jump(rng: Array, data: MarkovData, chain: MarkovChain, s: int) -> bool:
    """Move the s-th jump between its neighbours."""
    low, old, high = chain.times[s - 1], chain.times[s], chain.times[s + 1]
    smallest = min(high - low, chain.times[chain.size[0]] / _events(data))
    new = old + _any_size(rng, (high - low) / 2, smallest / 2)
    if not low < new < high:
        return False
    before, after = chain.forms[s - 1], chain.forms[s]
    t0, t1 = min(old, new), max(old, new) if chain.kinds[after] == CONSTANT else high
    change = -density.log_likelihood(data, chain, t0, t1, -1)
    chain.times[s] = new
    change = chain.heat[0] * (change + density.log_likelihood(data, chain, t0, t1, -1))
    change -= (chain.values[before, LEAVE] - chain.values[after, LEAVE]) * (new - old)
    accepted = random.accept(rng, change)
    chain.times[s] = new if accepted else old
    return accepted


@helper
def slide(
    rng: Array, data: MarkovData, chain: MarkovChain, guide: FormGuide, form: int, move: Array
) -> None:
    """Begin every visit to a form later, and start it further along its own curve."""
    kind, values, size = chain.kinds[form], chain.values[form], chain.size[0]
    if kind not in (LINE, EXPONENTIAL) or not is_free(guide.priors[form, START]):
        return
    reach, old = chain.times[size] / (2 * size), values[START]
    step = _any_size(rng, reach, reach / math.sqrt(_events(data)))
    change = -_log_form(data, chain, guide, form, -1) - density.log_path(chain)
    vector.copy(chain.times[:size], guide.old_times)
    for s in range(1, size):
        chain.times[s] += step if chain.forms[s] == form else 0.0
    for s in range(size):
        change = change if chain.times[s] < chain.times[s + 1] else -math.inf
    if kind == LINE:
        values[START] += values[SLOPE] * step
    else:
        values[START] = shapes.exponential_rate(step, old, values[SLOPE])
        change += values[SLOPE] * step
    if change > -math.inf:
        change += _log_form(data, chain, guide, form, -1) + density.log_path(chain)
    accepted = random.accept(rng, change)
    if not accepted:
        values[START] = old
        vector.copy(guide.old_times[:size], chain.times)
    count_untuned(move, accepted)
