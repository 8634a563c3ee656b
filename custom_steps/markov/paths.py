"""Two ways to redraw a Markov-modulated path within a window of time.

Both lay a grid of the present jumps and further random points, and choose anew which are jumps. The
window is chosen without a look at the path. The grid reaches back to the last jump before the
window and on to the first after it, and those two stay where they are.
"""

import math
from dataclasses import dataclass

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.markov import density
from pymc_intensity.custom_steps.markov.density import (
    FROM_GAMMA,
    GAMMA_CONSTANT,
    GAMMA_RATE,
    GAMMA_SHAPE,
    LEAVE,
    SHARED,
    START,
    MarkovChain,
    MarkovData,
    interval_of,
)
from pymc_intensity.custom_steps.markov.forms import LINE
from pymc_intensity.custom_steps.numerics import random, vector

# The most pieces of a grid on which all segments are weighed, at a cost that grows with their
# square. A judgement.
MOST_PIECES = 64
# With more events than this in a piece, `line_logs` is faster than visiting each.
FEW_EVENTS = 500


@dataclass(frozen=True, eq=False)
class Grid(Bundle):
    """The grid's points, of which the l-th begins a piece within the path's segment `owners[l]`.

    `knots` part the window into stretches that get equally many of `redraw_segments`' points.
    """

    knots: Array
    times: Array
    ranks: Array
    exposed: Array
    owners: Array
    log_rates: Array
    scores: Array
    weights: Array
    table: Array
    entering: Array
    new_times: Array
    new_forms: Array
    new_starts: Array


@helper
def time_at(knots: Array, level: float) -> float:
    """Return the time below which a share `level` of the points falls."""
    position = level * (len(knots) - 1)
    j = min(int(position), len(knots) - 2)
    return knots[-1] if level >= 1 else knots[j] + (position - j) * (knots[j + 1] - knots[j])


@helper
def fill_ranks(rng: Array, data: MarkovData, chain: MarkovChain, grid: Grid, pieces: int) -> None:
    """Fill in the rank and the exposure so far at each point of the grid.

    For counts, each interval's events are shared among its pieces, given the present path.
    """
    for point in range(pieces + 1):
        t = grid.times[point]
        grid.exposed[point] = density.exposed(data, t)
        if not data.counted:
            grid.ranks[point] = density.rank(data, t)
            continue
        j = density.count_up_to(data.times, len(data.times), t) - 1
        t0, r0 = data.times[j], data.sums[j]
        if point and grid.times[point - 1] > t0:
            t0, r0 = grid.times[point - 1], grid.ranks[point - 1]
        if t > t0 and data.sums[j + 1] > r0:
            before = density.path_mass(data, chain, t0, t)
            whole = before + density.path_mass(data, chain, t, data.times[j + 1])
            share = before / whole if 0 < whole < math.inf else 0.5
            r0 += random.binomial(rng, int(data.sums[j + 1] - r0), share)
        grid.ranks[point] = r0


@helper
def lay(rng: Array, chain: MarkovChain, grid: Grid, low: float, high: float, points: float) -> int:
    """Lay the grid for a window, and return its pieces; 0 if they are too many to hold.

    With `points` expected over all time they follow the knots. With 0 they are the virtual jumps
    of Proposition 2, at the rate Ω − θ = θ of the form that they fall in.
    """
    knots, stretches = grid.knots, len(grid.knots) - 1
    s = interval_of(chain.times, chain.size[0], low)
    grid.times[0], grid.owners[0], pieces = chain.times[s], s, 1
    t, j, wait = low, interval_of(knots, stretches, low), random.exponential(rng)
    while t < high:
        if pieces + 1 >= len(grid.times):
            return 0
        rate = points / stretches / (knots[j + 1] - knots[j])
        rate = rate if points else chain.values[chain.forms[s], LEAVE]
        until = min(high, chain.times[s + 1], knots[j + 1] if points else high)
        if wait < rate * (until - t):
            t, wait = min(t + wait / rate, until), random.exponential(rng)
        else:
            t, wait = until, wait - rate * (until - t)
        if t < until or (t == chain.times[s + 1] and t < high):
            s += t == until
            grid.times[pieces], grid.owners[pieces], grid.log_rates[pieces] = t, s, math.log(rate)
            pieces += 1
        j += t == knots[j + 1]
    grid.times[pieces] = chain.times[s + 1]
    return pieces


@helper
def _option(chain: MarkovChain, form: int, k: int) -> float:
    return chain.values[form, START] if chain.options[form] == SHARED else chain.choices[form, k]


@helper
def _ends(values: Array, piece: int) -> tuple[float, float]:
    return values[piece], values[piece + 1]


@helper
def _piece_score(
    data: MarkovData,
    chain: MarkovChain,
    grid: Grid,
    form: int,
    start: float,
    first: int,
    piece: int,
) -> float:
    span, ranks = _ends(grid.times, piece), _ends(grid.ranks, piece)
    return chain.heat[0] * density.score(data, chain, form, start, grid.times[first], span, ranks)


@helper
def _gamma_after(
    chain: MarkovChain, grid: Grid, form: int, first: int, stop: int
) -> tuple[float, float]:
    """Return the shape and the rate of a level's gamma posterior, given the events from `first` to
    `stop`.
    """
    shape = chain.choices[form, GAMMA_SHAPE] + chain.heat[0] * (
        grid.ranks[stop] - grid.ranks[first]
    )
    exposed = grid.exposed[stop] - grid.exposed[first]
    return shape, chain.choices[form, GAMMA_RATE] + chain.heat[0] * exposed


@helper
def _extend(
    data: MarkovData, chain: MarkovChain, grid: Grid, form: int, first: int, piece: int
) -> float:
    """Return the log-likelihood of a segment from point `first` through `piece`, over its starting
    values.

    It builds on the call for the piece before, through `grid.scores`.
    """
    if chain.options[form] == FROM_GAMMA:
        shape, rate = _gamma_after(chain, grid, form, first, piece + 1)
        return chain.choices[form, GAMMA_CONSTANT] + math.lgamma(shape) - shape * math.log(rate)
    scores = grid.scores[: max(chain.options[form], 1)]
    if piece == first:
        vector.fill(scores, 0.0)
    span, ranks = _ends(grid.times, piece), _ends(grid.ranks, piece)
    has_few_events = not data.counted and ranks[1] - ranks[0] < FEW_EVENTS
    if has_few_events and len(scores) > 1 and chain.kinds[form] == LINE:
        origin = grid.times[first]
        density.add_line_scores(data, chain, form, origin, span, ranks, scores, grid.weights)
    else:
        for k in range(len(scores)):
            if scores[k] > -math.inf:
                start = _option(chain, form, k)
                scores[k] += _piece_score(data, chain, grid, form, start, first, piece)
    if len(scores) == 1:
        return scores[0]
    return _log_sum(scores, grid.weights) - math.log(len(scores))


@helper
def _log_sum(logs: Array, work: Array) -> float:
    top = vector.largest(logs)
    for k in range(len(logs)):
        work[k] = vector.exp(logs[k] - top)
    return top if top == -math.inf else top + math.log(vector.total(work[: len(logs)]))


@helper
def _draw_start(
    rng: Array, data: MarkovData, chain: MarkovChain, grid: Grid, form: int, first: int, stop: int
) -> float:
    if chain.options[form] == FROM_GAMMA:
        shape, rate = _gamma_after(chain, grid, form, first, stop)
        return max(math.exp(random.log_gamma(rng, shape)) / rate, 1e-300)
    if chain.options[form] == SHARED:
        return chain.values[form, START]
    for piece in range(first, stop):
        _extend(data, chain, grid, form, first, piece)
    return chain.choices[form, random.categorical(rng, grid.scores[: chain.options[form]])]


@helper
def _log_entry(chain: MarkovChain, before: int, form: int) -> float:
    return math.log(chain.transitions[before, form]) if before >= 0 else chain.log_initial[form]


@helper
def _log_exit(chain: MarkovChain, form: int, after: int) -> float:
    if after < 0:
        return 0.0
    return math.log(chain.values[form, LEAVE] * chain.transitions[form, after])


@helper
def _neighbours(chain: MarkovChain, grid: Grid, pieces: int) -> tuple[int, int]:
    """Return the forms before and after the grid; −1 at the window's ends."""
    first, stop = grid.owners[0], grid.owners[pieces - 1] + 1
    after = chain.forms[stop] if stop < chain.size[0] else -1
    return chain.forms[first - 1] if first else -1, after


@helper
def _splice(chain: MarkovChain, grid: Grid, pieces: int, low: int, high: int) -> bool:
    """Put the new segments from `low` to `high` in place of the grid's, if the path has room."""
    first, stop, size = grid.owners[0], grid.owners[pieces - 1] + 1, chain.size[0]
    change = (high - low) - (stop - first)
    if size + change >= len(chain.times):
        return False
    for k in range(size + 1 - stop if change else 0):
        s = size - k if change > 0 else stop + k
        chain.times[s + change], chain.forms[s + change] = chain.times[s], chain.forms[s]
        chain.starts[s + change] = chain.starts[s]
    for k in range(low, high):
        s = first + k - low
        chain.times[s], chain.forms[s] = grid.new_times[k], grid.new_forms[k]
        chain.starts[s] = grid.new_starts[k]
    chain.size[0] = size + change
    return True


@helper
def redraw_segments(
    rng: Array, data: MarkovData, chain: MarkovChain, grid: Grid, pieces: int
) -> bool:
    """Make An exact draw, by filtering forward over whole segments: the rate restarts at each jump.

    The grid is the jumps and an independent Poisson process, so a point that becomes a jump gives
    up that process's rate. `table[b, a K + k]` weighs a segment of form k from point a to b.
    """
    forms, table, arrived = len(chain.kinds), grid.table, grid.entering[0]
    before, after = _neighbours(chain, grid, pieces)
    for a in range(pieces):
        top = vector.largest(table[a, : a * forms])
        for k in range(forms):
            arrived[k] = 0.0
            for earlier in range(a):
                arrived[k] += vector.exp(table[a, earlier * forms + k] - top)
        for k in range(forms):
            entry = 0.0
            for j in range(forms):
                entry += arrived[j] * chain.values[j, LEAVE] * chain.transitions[j, k]
            entry = top + math.log(entry) - grid.log_rates[a] if a else _log_entry(chain, before, k)
            alive = entry > -math.inf
            for b in range(a + 1, pieces + 1):
                value = _extend(data, chain, grid, k, a, b - 1) if alive else -math.inf
                alive = value > -math.inf
                stay = chain.values[k, LEAVE] * (grid.times[b] - grid.times[a])
                table[b, a * forms + k] = entry + value - stay if alive else -math.inf
    b = new = pieces
    while b > 0:
        weights = table[b, : b * forms]
        for k in range(forms):
            leaving = _log_exit(chain, k, after)
            for a in range(b):
                weights[a * forms + k] += leaving
        if vector.largest(weights) == -math.inf:
            return False
        a, after = divmod(random.categorical(rng, weights), forms)
        new -= 1
        grid.new_times[new], grid.new_forms[new] = grid.times[a], after
        grid.new_starts[new], b = _draw_start(rng, data, chain, grid, after, a, b), a
    return _splice(chain, grid, pieces, new, pieces)


@helper
def redraw_block(
    rng: Array,
    data: MarkovData,
    chain: MarkovChain,
    grid: Grid,
    pieces: int,
    low: float,
    high: float,
) -> bool:
    """Algorithm 1: choose each point's fate in turn, in proportion to its piece's density.

    The ratio of Eq. (17) is the product of those choices' normalisers, new over old.
    A piece also carries the grid's own density, Ω exp(−Ω d), which the paper leaves out.
    """
    forms, weights = len(chain.kinds), grid.table[0, : len(chain.kinds) + 1]
    before, after = _neighbours(chain, grid, pieces)
    log_ratio, new = 0.0, 0
    for piece in range(pieces):
        for k in range(forms):
            grid.entering[piece, k] = _extend(data, chain, grid, k, piece, piece)
    for proposing in range(2):
        form, start, first = before, 0.0, 0
        for piece in range(pieces):
            t0, t1 = grid.times[piece], grid.times[piece + 1]
            waited = t1 - t0 + min(t1, high) - max(t0, low)  # virtual jumps stay in the window
            for k in range(forms + 1):  # a jump to form k, or none
                if k < forms:
                    piece_form, value = k, _log_entry(chain, form, k) + grid.entering[piece, k]
                elif piece:
                    piece_form, value = (
                        form,
                        _piece_score(data, chain, grid, form, start, first, piece),
                    )
                else:
                    piece_form, value = 0, -math.inf
                leave = chain.values[piece_form, LEAVE]
                ending = (
                    math.log(leave) if piece + 1 < pieces else _log_exit(chain, piece_form, after)
                )
                weights[k] = value + ending - leave * waited
            normaliser = _log_sum(weights, grid.weights)
            if normaliser == -math.inf and proposing:
                return False
            log_ratio += normaliser if proposing else -normaliser
            s = grid.owners[piece]
            if not proposing:
                if piece == 0 or s != grid.owners[piece - 1]:
                    form, start, first = chain.forms[s], density.start_of(chain, s), piece
                continue
            chosen = random.categorical(rng, weights)
            if chosen < forms:
                form, first = chosen, piece
                start = _draw_start(rng, data, chain, grid, form, piece, piece + 1)
                grid.new_times[new], grid.new_forms[new], grid.new_starts[new] = t0, form, start
                new += 1
    return random.accept(rng, log_ratio) and _splice(chain, grid, pieces, 0, new)
