"""The density of a Markov-modulated path, and the likelihood of the events under it.

A path is a run of *segments*, each with a start time, a form and a starting value. The *rank* of a
time is the number of events before it.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.markov import forms as shapes
from pymc_intensity.custom_steps.markov.forms import CONSTANT, EXPONENTIAL, LINE
from pymc_intensity.custom_steps.markov.line_logs import line_logs, moment_tree
from pymc_intensity.custom_steps.numerics import vector
from pymc_intensity.events.storage.record import Record

LEAVE, START, SLOPE = range(3)  # columns of `MarkovChain.values`; a growth is in that of a slope
GAMMA_SHAPE, GAMMA_RATE, GAMMA_CONSTANT = range(3)  # columns of `MarkovChain.choices`
TIME, FORM, FRESH = range(3)  # columns of PyMC's path
# In `MarkovChain.options`, a positive number is the size of a form's grid of starting values.
SHARED = 0  # all visits start at one value
FROM_GAMMA = -1  # each visit draws its start from a gamma distribution
RATE, INTEGRAL = range(2)  # columns of `MarkovChain.addresses`
# So many rates are multiplied under one logarithm. Their product stays within a float's range.
RATES_PER_LOGARITHM = 12


@dataclass(frozen=True, eq=False)
class MarkovData(Bundle):
    """The events: exact `times` with their running `sums`; or, if `counted`, edges with their
    ranks.
    """

    counted: int
    times: Array
    sums: Array
    tree: Array
    levels: Array
    exposure_edges: Array
    exposure: Array
    exposed: Array

    @classmethod
    def of(cls, record: Record, lines: bool) -> Self:
        """Return a record's data. `lines` says whether a form is a line, which needs the `tree`."""
        counted = record.breaks is not None
        if record.breaks is not None and record.counts is not None:
            times, sums = record.breaks, np.append(0.0, np.cumsum(record.counts))
        else:
            times = record.tallies[0][:, 0]
            sums = np.append(0, np.cumsum(times))
        tree, levels = moment_tree(times if lines and not counted else times[:0])
        edges, values = record.exposure.edges, record.exposure.values
        exposed = np.append(0, np.cumsum(np.diff(edges) * values))
        return cls(counted, times, sums, tree, levels, edges, values, exposed)


@dataclass(frozen=True, eq=False)
class MarkovChain(Bundle):
    """The forms, a row each, and the present path. `times` ends with the window's length."""

    kinds: Array
    options: Array
    choices: Array  # a grid of starting values, or a gamma's shape, rate and log constant
    addresses: Array
    log_initial: Array
    concentration: Array
    values: Array
    transitions: Array
    heat: Array  # the likelihood's power, which is 1 except while a start is sought
    size: Array
    times: Array
    forms: Array
    starts: Array


@helper
def count_up_to(ordered: Array, size: int, x: float) -> int:
    """Return how many of the first `size` entries are at most x."""
    low = 0
    while size > 0:
        half = size >> 1
        low, size = (low + half + 1, size - half - 1) if ordered[low + half] <= x else (low, half)
    return low


@helper
def interval_of(edges: Array, intervals: int, t: float) -> int:
    return max(count_up_to(edges, intervals, t) - 1, 0)


@helper
def rank(data: MarkovData, t: float) -> float:
    """Return the number of events up to t. The times must be exact."""
    return float(count_up_to(data.times, len(data.times), t)) if t > 0 else 0.0


@helper
def exposed(data: MarkovData, t: float) -> float:
    """Return ∫ e up to t."""
    piece = interval_of(data.exposure_edges, len(data.exposure), t)
    return data.exposed[piece] + data.exposure[piece] * (t - data.exposure_edges[piece])


@helper
def start_of(chain: MarkovChain, segment: int) -> float:
    form = chain.forms[segment]
    return chain.values[form, START] if chain.options[form] == SHARED else chain.starts[segment]


@helper
def _custom(chain: MarkovChain, form: int, which: int, start: float, elapsed: float) -> float:
    second, third, fourth = chain.values[form, START + 1 :]
    return shapes.call(chain.addresses[form, which], elapsed, start, second, third, fourth)


@helper
def _integral(chain: MarkovChain, form: int, start: float, elapsed: float) -> float:
    if chain.kinds[form] == LINE:
        return shapes.line_integral(elapsed, start, chain.values[form, SLOPE])
    if chain.kinds[form] == EXPONENTIAL:
        return shapes.exponential_integral(elapsed, start, chain.values[form, SLOPE])
    return _custom(chain, form, INTEGRAL, start, elapsed)


@helper
def mass(
    data: MarkovData,
    chain: MarkovChain,
    form: int,
    start: float,
    origin: float,
    t0: float,
    t1: float,
) -> float:
    """Return ∫ λ e from t0 to t1, for a segment that began at `origin`."""
    if chain.kinds[form] == CONSTANT:
        return start * (exposed(data, t1) - exposed(data, t0))
    piece = interval_of(data.exposure_edges, len(data.exposure), t0)
    total, before = 0.0, _integral(chain, form, start, t0 - origin)
    while t0 < t1 and piece < len(data.exposure):
        t0 = min(t1, data.exposure_edges[piece + 1])
        after = _integral(chain, form, start, t0 - origin)
        total += data.exposure[piece] * (after - before)
        before, piece = after, piece + 1
    return max(total, 0.0) if total == total else math.inf


@helper
def score(
    data: MarkovData,
    chain: MarkovChain,
    form: int,
    start: float,
    origin: float,
    span: tuple[float, float],
    ranks: tuple[float, float],
) -> float:
    """Return the log-likelihood of a `span` of time within one segment, given the `ranks` of its
    ends.
    """
    (t0, t1), (r0, r1), kind = span, ranks, chain.kinds[form]
    total = -mass(data, chain, form, start, origin, t0, t1)
    if r1 == r0:
        return total
    if kind == CONSTANT:
        return total + (r1 - r0) * math.log(start)
    if data.counted:
        j = interval_of(data.times, len(data.times) - 1, t0)
        while t0 < t1:
            t, r = (t1, r1) if t1 <= data.times[j + 1] else (data.times[j + 1], data.sums[j + 1])
            if r > r0:
                mean = mass(data, chain, form, start, origin, t0, t)
                total += (r - r0) * math.log(mean / (exposed(data, t) - exposed(data, t0)))
            t0, r0, j = t, r, j + 1
        return total if total == total else -math.inf
    first, stop, rise = int(r0), int(r1), chain.values[form, SLOPE]
    if kind == LINE:
        tree = data.times, data.tree, data.levels
        return total + line_logs(*tree, first, stop, start, rise, origin)
    if kind == EXPONENTIAL:
        elapsed = data.sums[stop] - data.sums[first] - (r1 - r0) * origin
        return total + (r1 - r0) * math.log(start) + rise * elapsed
    for t in data.times[first:stop]:
        total += math.log(max(_custom(chain, form, RATE, start, t - origin), 0.0))
    return total if total == total else -math.inf


@helper
def add_line_scores(
    data: MarkovData,
    chain: MarkovChain,
    form: int,
    origin: float,
    span: tuple[float, float],
    ranks: tuple[float, float],
    scores: Array,
    products: Array,
) -> None:
    """Add the heated `score` of a line under each starting value of its grid, for exact times."""
    starts, slope, heat = chain.choices[form], chain.values[form, SLOPE], chain.heat[0]
    t0, t1 = span
    piece = interval_of(data.exposure_edges, len(data.exposure), t0)
    while t0 < t1 and piece < len(data.exposure):
        t, weight = min(t1, data.exposure_edges[piece + 1]), heat * data.exposure[piece]
        for k in range(len(scores)):
            after = shapes.line_integral(t - origin, starts[k], slope)
            scores[k] -= weight * (after - shapes.line_integral(t0 - origin, starts[k], slope))
        t0, piece = t, piece + 1
    for first in range(int(ranks[0]), int(ranks[1]), RATES_PER_LOGARITHM):
        vector.fill(products[: len(scores)], 1.0)
        for i in range(first, min(first + RATES_PER_LOGARITHM, int(ranks[1]))):
            rise = slope * (data.times[i] - origin)
            for k in range(len(scores)):
                rate = starts[k] + rise
                products[k] *= rate if rate > 0 else 0.0
        for k in range(len(scores)):
            scores[k] += heat * vector.log(products[k])


@helper
def path_mass(data: MarkovData, chain: MarkovChain, t0: float, t1: float) -> float:
    total, s = 0.0, interval_of(chain.times, chain.size[0], t0)
    while t0 < t1 and s < chain.size[0]:
        t = min(t1, chain.times[s + 1])
        total += mass(data, chain, chain.forms[s], start_of(chain, s), chain.times[s], t0, t)
        t0, s = t, s + 1
    return total


@helper
def _log_times(
    data: MarkovData,
    chain: MarkovChain,
    span: tuple[float, float],
    ranks: tuple[float, float],
    form: int,
) -> float:
    """Return the log-likelihood of exact times in a `span`, for the segments of `form`; for −1, for
    all.
    """
    (t0, t1), (low, high) = span, ranks
    total, s, r0 = 0.0, interval_of(chain.times, chain.size[0], t0), low
    while t0 < t1 and s < chain.size[0]:
        t, r, segment_form = min(t1, chain.times[s + 1]), math.nan, chain.forms[s]
        if form < 0 or segment_form == form:
            r0 = r0 if r0 == r0 else min(max(rank(data, t0), low), high)
            r = high if t == t1 else min(max(rank(data, t), r0), high)
            total += score(
                data, chain, segment_form, start_of(chain, s), chain.times[s], (t0, t), (r0, r)
            )
        t0, r0, s = t, r, s + 1
    return total


@helper
def log_likelihood(data: MarkovData, chain: MarkovChain, t0: float, t1: float, form: int) -> float:
    """Return at least those terms of the log-likelihood that hold λ from t0 to t1 in `form`.

    A `form` of −1 stands for any form.
    """
    if not data.counted:
        return _log_times(data, chain, (t0, t1), (rank(data, t0), rank(data, t1)), form)
    total, j = 0.0, interval_of(data.times, len(data.times) - 1, t0)
    while data.times[j] < t1:
        expected, count = path_mass(data, chain, data.times[j], data.times[j + 1]), data.sums[j + 1]
        count -= data.sums[j]
        total, j = total + (count * math.log(expected) if count else 0.0) - expected, j + 1
    return total if total == total else -math.inf


@helper
def log_path(chain: MarkovChain) -> float:
    """Return the path's own log-density: π₀, then exp(−θₖ d) for each stay and θₖ θₖⱼ for each
    jump.

    The last stay is cut short by the window, and is no departure.
    """
    total = chain.log_initial[chain.forms[0]]
    for s in range(chain.size[0]):
        form, start = chain.forms[s], chain.starts[s]
        leave, choice = chain.values[form, LEAVE], chain.choices[form]
        total -= leave * (chain.times[s + 1] - chain.times[s])
        if s + 1 < chain.size[0]:
            total += math.log(leave * chain.transitions[form, chain.forms[s + 1]])
        if chain.options[form] == FROM_GAMMA:
            total += choice[GAMMA_SHAPE] * math.log(choice[GAMMA_RATE] * start) - math.lgamma(
                choice[GAMMA_SHAPE]
            )
            total -= math.log(start) + choice[GAMMA_RATE] * start
        elif chain.options[form] != SHARED:
            total -= math.log(chain.options[form])
    return total


@helper
def load(chain: MarkovChain, path: Array, length: float) -> None:
    """Read the path from PyMC's rows of (time, form, fresh starting value). Unused rows have form
    −1.
    """
    size = 0
    while size < len(path) and path[size, FORM] >= 0:
        chain.times[size], chain.forms[size] = path[size, TIME], int(path[size, FORM])
        chain.starts[size] = path[size, FRESH]
        size += 1
    chain.size[0], chain.times[size] = size, length


@helper
def store(chain: MarkovChain, path: Array) -> None:
    """Write the path into PyMC's rows, as `load` reads them."""
    for s in range(len(path)):
        if s < chain.size[0]:
            fresh = chain.starts[s] if chain.options[chain.forms[s]] != SHARED else 0.0
            path[s, TIME], path[s, FORM], path[s, FRESH] = chain.times[s], chain.forms[s], fresh
        else:
            path[s, TIME], path[s, FORM], path[s, FRESH] = chain.times[chain.size[0]], -1.0, 0.0


@compiled
def log_joint(data: MarkovData, chain: MarkovChain, path: Array) -> float:
    load(chain, path, data.exposure_edges[-1])
    return log_path(chain) + log_likelihood(data, chain, 0.0, data.exposure_edges[-1], -1)


@compiled
def cell_terms(
    data: MarkovData,
    chain: MarkovChain,
    paths: Array,
    values: Array,
    edges: Array,
    ranks: Array,
    out: Array,
) -> None:
    """Fill `out` with each draw's log-likelihood of exact times between `edges`, which have these
    `ranks`.
    """
    for draw in range(len(paths)):
        load(chain, paths[draw], edges[-1])
        for form in range(len(chain.values)):
            for j in range(chain.values.shape[1]):
                chain.values[form, j] = values[draw, form, j]
        for c in range(len(edges) - 1):
            span, between = (edges[c], edges[c + 1]), (ranks[c], ranks[c + 1])
            out[draw, c] = _log_times(data, chain, span, between, -1)
