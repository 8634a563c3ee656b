"""Erlang densities, through the Poisson probabilities that they are.

With components counted from j = 0 and x = t/θ, the density is Pois(j; x)/θ, and its integral
beyond t is the probability that Pois(x) is at most j.
"""

import math

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.numerics import vector

MAX_COMPONENTS = 1000
INVERSES = 1 / np.arange(1, MAX_COMPONENTS + 2)
LOG_FACTORIALS = np.array([math.lgamma(j + 1) for j in range(MAX_COMPONENTS + 1)])


@helper
def log_poisson(j: int, x: float) -> float:
    return (j * math.log(x) if j else 0.0) - x - LOG_FACTORIALS[j]


@helper
def poisson_mode(x: float, size: int) -> int:
    """Return the j below `size` at which Pois(j; x) is largest. Even for NaN it is a valid
    index.
    """
    return int(x) if 0 <= x < size - 1 else size - 1


@helper
def poisson_row(x: float, out: Array) -> None:
    """Fill `out` with Pois(j; x) for each j, by recursion outward from the largest."""
    mode = poisson_mode(x, len(out))
    value = peak = math.exp(log_poisson(mode, x))
    for j in range(mode, len(out)):
        out[j] = value
        value = value * (x * INVERSES[j]) if value > 1e-280 else 0.0
    value, inverse = peak, 1 / x
    for j in range(mode, 0, -1):
        out[j - 1] = value = value * (j * inverse) if value > 1e-280 else 0.0


@helper
def add_survival(x: float, factor: float, row: Array, out: Array) -> None:
    """Add `factor` times each component's integral beyond x. `row` is scratch."""
    poisson_row(x, row)
    survival = 0.0
    for j in range(len(out)):
        survival += row[j]
        out[j] += factor * survival


@helper
def add_sums(factors: Array, times: Array, scale: float, row: Array, out: Array) -> None:
    """Add Σ factor · Pois(j; t/θ) over the times. `factors` is overwritten; `row` is scratch."""
    rate = 1 / scale
    for p in range(len(times)):
        if times[p] * rate > 600:  # e^(−x) is out of range
            poisson_row(times[p] * rate, row)
            vector.add_multiple(factors[p], row, out)
            factors[p] = 0.0
    for p in range(len(times)):
        factors[p] *= vector.exp(-times[p] * rate)
    for j in range(len(out)):
        out[j] += vector.total(factors)
        step = rate * INVERSES[j]
        for p in range(len(times)):
            following = factors[p] * (times[p] * step)
            factors[p] = following if abs(following) > 1e-280 else 0.0


@helper
def exposed_masses(edges: Array, exposure: Array, scale: float, row: Array, out: Array) -> None:
    """Fill `out` with each component's ∫ density · exposure: the paper's K, for an exposure in
    steps.
    """
    for j in range(len(out)):
        out[j] = 0.0
    for k in range(len(edges)):
        jump = (exposure[k] if k < len(exposure) else 0.0) - (exposure[k - 1] if k else 0.0)
        add_survival(edges[k] / scale, jump, row, out)
    for j in range(len(out)):
        out[j] = max(out[j], 0.0)


@helper
def log_mixture(log_weights: Array, times: Array, scale: float, out: Array) -> None:
    """Fill `out` with log Σ ωⱼ Pois(j; t/θ) at each time.

    But for e^(−x) it is a polynomial with positive terms, so Horner's rule is exact, costs one
    multiplication and addition a term, and runs on several times at once.
    """
    top, rate = vector.largest(log_weights), 1 / scale
    for p in range(len(times)):
        out[p] = 0.0
    for j in range(len(log_weights) - 1, -1, -2):
        upper, step = vector.exp(log_weights[j] - top), rate * INVERSES[j]
        if j == 0:
            for p in range(len(times)):
                out[p] = vector.fma(out[p], times[p] * step, upper)
        else:  # two terms a pass, which halves the traffic to memory
            lower, next_step = vector.exp(log_weights[j - 1] - top), rate * INVERSES[j - 1]
            for p in range(len(times)):
                partial = vector.fma(out[p], times[p] * step, upper)
                out[p] = vector.fma(partial, times[p] * next_step, lower)
    for p in range(len(times)):
        out[p] = vector.log(out[p]) + top - times[p] * rate
    for p in range(len(times)):
        if not abs(out[p] - top) < 600:  # terms may have left a float's range
            out[p] = _log_sum(log_weights, times[p] * rate)


@helper
def _log_sum(log_weights: Array, x: float) -> float:
    top, total = -math.inf, 0.0
    for j in range(len(log_weights)):
        top = max(top, log_weights[j] + log_poisson(j, x))
    for j in range(len(log_weights)):
        total += math.exp(log_weights[j] + log_poisson(j, x) - top)
    return top + math.log(total) if top > -math.inf else top


@helper
def interval_masses(log_weights: Array, edges: Array, scale: float, row: Array, out: Array) -> None:
    """Fill `out` with ∫ λ between neighbouring edges; `out` has room for one more. `row` is
    scratch.

    The integral beyond t is itself a Poisson mixture, whose weights are the tail sums of ω.
    """
    top, tail = vector.largest(log_weights), 0.0
    for j in range(len(row) - 1, -1, -1):
        row[j] = tail = tail + vector.exp(log_weights[j] - top)
    for j in range(len(row)):
        row[j] = vector.log(row[j]) + top
    log_mixture(row, edges, scale, out)
    for k in range(len(edges)):
        out[k] = vector.exp(out[k])
    for k in range(len(edges) - 1):
        out[k] = max(out[k] - out[k + 1], 0.0)


@compiled
def evaluate(log_weights: Array, scales: Array, positions: Array, integrate: bool) -> Array:
    """Return, for each draw, log λ at the positions, or ∫ λ between them followed by a spare
    column.
    """
    out, row = np.empty((len(scales), len(positions))), np.empty(log_weights.shape[1])
    for s in range(len(scales)):
        if integrate:
            interval_masses(log_weights[s], positions, scales[s], row, out[s])
        else:
            log_mixture(log_weights[s], positions, scales[s], out[s])
            for p in range(len(positions)):
                out[s, p] -= math.log(scales[s])
    return out


@compiled
def poisson_rows(scales: Array, positions: Array, components: int) -> Array:
    """Return Pois(j; t/θ), with shape (draws, positions, components)."""
    out = np.empty((len(scales), len(positions), components))
    for s in range(len(scales)):
        for p in range(len(positions)):
            poisson_row(positions[p] / scales[s], out[s, p])
    return out
