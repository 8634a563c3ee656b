"""One wave of an epidemic: Gonçalves et al., Eqs. (19) to (21), and its integral in closed form.

`hyper` holds the parameters in the order of `NAMES`. F is the normal distribution function if
`freedom` is 0, and else Student's. Each half of the wave is level + height · F(offset + rate · t).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.numerics import vector

NAMES = (
    *("height", "baseline", "growth_slope", "growth_offset"),
    *("floor", "decay_slope", "decay_offset", "change_time", "overdispersion"),
)
HEIGHT, BASELINE, GROWTH_SLOPE, GROWTH_OFFSET, FLOOR, DECAY_SLOPE, DECAY_OFFSET = range(7)
CHANGE, OVERDISPERSION = range(7, 9)
# Over a shorter relative step in F's argument, the midpoint rule replaces a difference of areas. A
# judgement.
SHORTEST_RELATIVE_STEP = 1e-5


class Half(NamedTuple):
    """The growth or the decay: level + height · F(offset + rate · t)."""

    level: float
    height: float
    offset: float
    rate: float


@helper
def top_density(freedom: int) -> float:
    """Return F′(0), the peak of the density."""
    if not freedom:
        return 1 / math.sqrt(2 * math.pi)
    ratio = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)
    return math.exp(ratio) / math.sqrt(freedom * math.pi)


@helper
def distribution(x: float, freedom: int) -> float:
    """Return F(x)."""
    if not freedom:
        return math.erfc(-x / math.sqrt(2)) / 2
    # A finite series for whole degrees of freedom: Abramowitz and Stegun, 26.7.3 and 26.7.4.
    squared_cosine, odd = freedom / (freedom + x * x), freedom % 2
    term, series = 1.0, 0.0
    for k in range(2 + odd, freedom + 1, 2):
        series, term = series + term, term * squared_cosine * (k - 1) / k
    if odd:
        ratio = x / math.sqrt(freedom)
        return 0.5 + (math.atan(ratio) + ratio * squared_cosine * series) / math.pi
    return 0.5 + x / math.sqrt(freedom + x * x) * series / 2


@helper
def _area(x: float, freedom: int, top: float) -> float:
    """Return ∫ F up to x."""
    if freedom:
        rest = freedom / (freedom - 1) * (1 + x * x / freedom) ** ((1 - freedom) / 2)
    else:
        rest = math.exp(-x * x / 2)
    return x * distribution(x, freedom) + top * rest


@helper
def _add_masses(
    half: Half, start: float, end: float, freedom: int, edges: Array, out: Array
) -> None:
    """Add the integrals between the `edges` of a half that runs from `start` to `end`."""
    level, height, offset, rate = half
    top, t0 = top_density(freedom), min(max(edges[0], start), end) - start
    before = _area(offset + rate * t0, freedom, top)
    for i in range(len(edges) - 1):
        t1 = min(max(edges[i + 1], start), end) - start
        if t1 > t0:
            x, step = offset + rate * t1, rate * (t1 - t0)
            after = _area(x, freedom, top)
            # Over too short a step the two areas cancel, and would hide any height.
            flat = abs(step) < SHORTEST_RELATIVE_STEP * max(1.0, abs(x))
            mean = distribution(x - step / 2, freedom) if flat else (after - before) / step
            out[i] += (t1 - t0) * (level + height * mean)
            t0, before = t1, after


@helper
def halves(hyper: Array, freedom: int, top: float) -> tuple[Half, Half]:
    """Return the growth and the decay, whose time counts from the change.

    If the floor lies higher than the rate at the change, the decay rises to it.
    """
    rise = hyper[GROWTH_SLOPE] / (hyper[HEIGHT] * top)
    reached = hyper[HEIGHT] * distribution(hyper[GROWTH_OFFSET] + rise * hyper[CHANGE], freedom)
    drop = (hyper[BASELINE] + reached - hyper[FLOOR]) / distribution(hyper[DECAY_OFFSET], freedom)
    fall = hyper[DECAY_SLOPE] / (abs(drop) * top + 1e-100)
    growth = Half(hyper[BASELINE], hyper[HEIGHT], hyper[GROWTH_OFFSET], rise)
    return growth, Half(hyper[FLOOR], drop, hyper[DECAY_OFFSET], -fall)


@helper
def fill_rates(hyper: Array, freedom: int, times: Array, out: Array) -> None:
    growth, decay = halves(hyper, freedom, top_density(freedom))
    for i, t in enumerate(times):
        late = t > hyper[CHANGE]
        level, height, offset, rate = decay if late else growth
        x = offset + rate * (t - hyper[CHANGE] if late else t)
        out[i] = max(level + height * distribution(x, freedom), 1e-300)


@helper
def fill_masses(hyper: Array, freedom: int, edges: Array, out: Array) -> None:
    """Fill `out` with the rate's integrals between increasing `edges`."""
    growth, decay = halves(hyper, freedom, top_density(freedom))
    vector.fill(out[: len(edges) - 1], 0.0)
    _add_masses(growth, 0.0, hyper[CHANGE], freedom, edges, out)
    _add_masses(decay, hyper[CHANGE], math.inf, freedom, edges, out)
    for i in range(len(edges) - 1):
        out[i] = max(out[i], 1e-300)


@compiled
def evaluate(hyper: Array, freedom: int, positions: Array, integrate: bool) -> Array:
    """Return, for each row of `hyper`, the rate at the positions or its integrals between them."""
    out = np.empty((len(hyper), len(positions) - integrate))
    for s in range(len(hyper)):
        if integrate:
            fill_masses(hyper[s], freedom, positions, out[s])
        else:
            fill_rates(hyper[s], freedom, positions, out[s])
    return out
