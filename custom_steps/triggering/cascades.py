"""Whole cascades, drawn in the order of time.

The triggered rate only falls between events, so Ogata's thinning draws its events. The state is
that of `density`: Sₖ for each exponential term.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.numerics import random, vector

# The columns of `Cascade.laws`. An event's magnitude is M₀ + LOWEST + STEP · ⌊E/(β STEP)⌋ for a
# standard exponential E, and from STERILE above M₀ on it triggers nothing.
SLOPE, BETA, STEP, STERILE, CAP, LOWEST = range(6)
RATE, INTEGRAL, COUNT = range(3)


@dataclass(frozen=True, eq=False)
class Cascade(Bundle):
    """The parameters of many cascades, by draw: the terms, their first `states`, the `laws` and the
    seeds.

    The background expects `masses` between `edges`, and is even between them.
    """

    heights: Array
    rates: Array
    states: Array
    laws: Array
    seeds: Array
    masses: Array
    edges: Array


@compiled
def run(cascade: Cascade, queries: Array, events: Array) -> tuple[Array, Array, Array]:
    """Return the triggered rate, its integral and the count at sorted `queries`, by (draw, 3,
    query).

    Also each draw's number of events, and the time at which it reached its cap, or ∞. From then
    on it has no events. The last draw's times and magnitudes fill as much of `events` as fits.
    """
    draws, terms = cascade.heights.shape
    out, work = np.empty((draws, 3, len(queries))), np.empty((3, terms))
    numbers, capped, rng = np.empty(draws, np.int64), np.empty(draws), np.empty(4, np.uint64)
    for d in range(draws):
        for k in range(4):
            rng[k] = cascade.seeds[d, k]
        numbers[d], capped[d] = _simulate_one(rng, cascade, d, queries, work, out[d], events)
    return out, numbers, capped


@helper
def _fade(state: Array, rates: Array, gap: float, out: Array) -> None:
    for k in range(len(state)):
        value = state[k] * vector.exp(-rates[k] * gap)
        out[k] = value if value > 1e-90 else 0.0


@helper
def _next_immigrant(
    rng: Array, edges: Array, masses: Array, box: int, used: float
) -> tuple[float, int, float]:
    """Draw the background's next event. Returns its time, its box, and the box's mass that is then
    used up.
    """
    used += random.exponential(rng)
    while box < len(masses) and not used < masses[box]:
        box, used = box + 1, used - masses[box]
    if box == len(masses):
        return math.inf, box, used
    return edges[box] + (edges[box + 1] - edges[box]) * used / masses[box], box, used


@helper
def _simulate_one(
    rng: Array, cascade: Cascade, d: int, queries: Array, work: Array, out: Array, events: Array
) -> tuple[int, float]:
    """Simulate the cascade of draw `d`, and return its number of events and the time of reaching
    its cap.
    """
    heights, rates, law, edges = (
        cascade.heights[d],
        cascade.rates[d],
        cascade.laws[d],
        cascade.edges,
    )
    state, later, areas = work[0], work[1], work[2]
    for k in range(len(state)):
        state[k], areas[k] = cascade.states[d, k], heights[k] / rates[k]
    now, area, whole = edges[0], vector.total(areas), vector.dot(areas, state)
    immigrant, box, used = _next_immigrant(rng, edges, cascade.masses[d], 0, 0.0)
    count, query, capped = 0, 0, math.inf
    while True:
        bound = vector.dot(heights, state)
        then = min(immigrant, now + random.exponential(rng) / bound)
        if count >= law[CAP] or not bound < math.inf:
            then, capped = math.inf, now
        then = then if then < edges[-1] else math.inf
        while query < len(queries) and queries[query] <= then:
            _fade(state, rates, max(queries[query] - now, 0.0), later)
            out[RATE, query], out[COUNT, query] = vector.dot(heights, later), count
            out[INTEGRAL, query] = whole - vector.dot(areas, later)
            query += 1
        if then == math.inf:
            return count, capped
        _fade(state, rates, then - now, state)
        now = then
        if then == immigrant:
            immigrant, box, used = _next_immigrant(rng, edges, cascade.masses[d], box, used)
        elif random.uniform(rng) * bound > vector.dot(heights, state):
            continue
        steps = np.floor(random.exponential(rng) / (law[BETA] * law[STEP]))
        magnitude = law[LOWEST] + law[STEP] * steps
        weight = math.exp(min(law[SLOPE] * magnitude, 100.0)) * (magnitude < law[STERILE])
        for k in range(len(state)):
            state[k] += weight
        if count < events.shape[1]:
            events[0, count], events[1, count] = now, magnitude
        whole, count = whole + area * weight, count + 1
