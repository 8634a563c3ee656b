"""The rate that earlier events trigger, and the likelihood with the parents summed out.

An event of weight w = exp(α (M − M₀)) adds w Σₖ aₖ exp(−sₖ t) to the rate at a lag t. So the
triggered rate is Σₖ aₖ Sₖ, where Sₖ fades by exp(−sₖ Δ) over a gap Δ and gains each event's weight,
and its integral is Σₖ (aₖ/sₖ) (Σ w − Sₖ). One pass over the events gives both.

The exponential kernel is one such term. Omori's is the trapezoid rule, in u = log s, for

    (1 + t/c)⁻ᵖ = ∫ (s c)ᵖ exp(−s c) exp(−s t) du / Γ(p).

Its rates sₖ depend on no parameter, so their fading over each gap is computed once.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.distributions.densities import ABSENT, value_in
from pymc_intensity.custom_steps.numerics import vector

# The spacing of the trapezoid rule's nodes in u. A judgement.
SPACING = 0.5
# The ratio s₀/s₁. These two terms stand for all slower ones, with their sum and their mean rate.
SLOWEST_RATE_RATIO = 0.01
# A term is left out where s c is beyond this, since exp(−s c) then vanishes.
NEGLIGIBLE_EXPONENT = 60.0


@dataclass(frozen=True, eq=False)
class Timeline(Bundle):
    """Events and the instants at which an answer is wanted, in order, one history after another.

    A history begins after an infinite gap. `fades` is by (node, term), with no terms for the
    exponential kernel. A node adds its answer to the output's entry `slots`, unless that is −1:
    the triggered rate for the first `n_rates` entries, and its integral so far for the rest.
    """

    gaps: Array
    fades: Array
    is_event: Array
    magnitudes: Array
    slots: Array
    n_rates: int


@dataclass(frozen=True, eq=False)
class TriggeringSlots(Bundle):
    """Where `hyper` holds each of the model's hyperparameters, or `ABSENT`."""

    background: int
    branching: int
    productivity: int
    decay: int
    offset: int
    power: int
    magnitude_weight: int


@dataclass(frozen=True, eq=False)
class Excitation(Bundle):
    """The data and the scratch of the likelihood.

    The timeline gives the rate at each event, and then the integral at both ends. The background at
    event i is `base[i]` and its integral `exposure[0]`, both times any constant `background`.
    `levels` are the distinct magnitudes, with their `shares`; `spans` are the terms' integrals over
    the window's length.
    """

    line: Timeline
    base: Array
    exposure: Array
    rates: Array
    spans: Array
    levels: Array
    shares: Array
    slots: TriggeringSlots
    heights: Array
    scratch: Array  # three rows, with room for the nodes, the terms or the levels
    triggered: Array


@helper
def excite(
    line: Timeline, heights: Array, rates: Array, slope: float, scratch: Array, out: Array
) -> None:
    """Fill `out` with the rates and integrals that the timeline asks for.

    Events at one instant do not excite each other.
    """
    weights, nodes = scratch[0], len(line.gaps)
    if slope == 0:
        vector.copy(line.is_event, weights)
    else:
        for i in range(nodes):
            weights[i] = line.is_event[i] * vector.exp(slope * line.magnitudes[i])
    vector.fill(out, 0.0)
    if line.fades.shape[1]:
        _many_terms(line, heights, rates, scratch, out)
        return
    fades, height, rate = scratch[1], heights[0], rates[0]
    for i in range(nodes):
        fades[i] = vector.exp(-min(rate * line.gaps[i], 500.0))
    state = waiting = total = 0.0
    area = height / rate
    for i in range(nodes):
        if line.gaps[i] == math.inf:
            state = waiting = total = 0.0
        elif line.gaps[i] > 0:
            state, total, waiting = fades[i] * (state + waiting), total + waiting, 0.0
            state = state if state > 1e-90 else 0.0
        waiting += weights[i]
        slot = line.slots[i]
        if slot >= line.n_rates:
            out[slot] += area * (total - state)
        elif slot >= 0:
            out[slot] += height * state


@helper
def _many_terms(line: Timeline, heights: Array, rates: Array, scratch: Array, out: Array) -> None:
    """Do the work of `excite` for a kernel that is a sum of several exponentials."""
    size = len(heights)
    while size > vector.LANES and heights[size - vector.LANES] == 0:
        size -= vector.LANES
    weights, state, areas = scratch[0], scratch[1, :size], scratch[2, :size]
    for k in range(size):
        state[k], areas[k] = 0.0, heights[k] / rates[k]
    area, waiting, total = vector.total(areas), 0.0, 0.0
    for i in range(len(line.gaps)):
        if line.gaps[i] > 0:
            total = total + waiting if line.gaps[i] < math.inf else 0.0
            fades = line.fades[i]
            for k in range(size):
                state[k] = fades[k] * (state[k] + waiting)
            waiting = 0.0
        waiting += weights[i]
        slot = line.slots[i]
        if slot >= line.n_rates:
            out[slot] += area * total - vector.dot(state, areas)
        elif slot >= 0:
            out[slot] += vector.dot(state, heights)


@compiled
def excite_draws(line: Timeline, heights: Array, rates: Array, slopes: Array, size: int) -> Array:
    """Run `excite` for each row of `heights`, `rates` and `slopes`, with `size` answers."""
    out = np.empty((len(slopes), size))
    scratch = np.empty((3, max(len(line.gaps), heights.shape[1])))
    for d in range(len(slopes)):
        excite(line, heights[d], rates[d], slopes[d], scratch, out[d])
    return out


@helper
def _fill_omori(rates: Array, offset: float, power: float, heights: Array) -> None:
    """Fill `heights` with the aₖ of (1 + t/c)⁻ᵖ."""
    constant = math.log(SPACING) - math.lgamma(power)
    for k in range(len(rates)):
        x = rates[k] * offset
        heights[k] = vector.exp(constant + power * vector.log(x) - x) * (x < NEGLIGIBLE_EXPONENT)
    mass, moment = 1 / math.expm1(power * SPACING), 1 / math.expm1((power + 1) * SPACING)
    faster = (moment - SLOWEST_RATE_RATIO * mass) / (1 - SLOWEST_RATE_RATIO)
    later = math.exp(min((rates[1] - rates[0]) * offset, NEGLIGIBLE_EXPONENT))
    heights[0], heights[1] = heights[1] * (mass - faster) * later, heights[1] * (1 + faster)


@helper
def fill_triggered(problem: Excitation, hyper: Array) -> None:
    """Fill in the triggered rate at each event, and its integral at both ends, for `hyper`."""
    heights, rates, levels, weights = (
        problem.heights,
        problem.rates,
        problem.levels,
        problem.scratch[0],
    )
    slots = problem.slots
    slope = value_in(hyper, slots.magnitude_weight, 0.0)
    for j in range(len(levels)):
        weights[j] = vector.exp(slope * levels[j])
    weight = vector.dot(problem.shares, weights)
    if slots.decay != ABSENT:
        rates[0] = hyper[slots.decay]
        heights[0] = hyper[slots.branching] * rates[0] / weight
    else:
        offset, power = hyper[slots.offset], hyper[slots.power]
        _fill_omori(rates, offset, power, heights)
        if slots.productivity != ABSENT:
            factor = hyper[slots.productivity] / offset**power
        else:
            factor = hyper[slots.branching] / (weight * vector.dot(heights, problem.spans))
        for k in range(len(heights)):
            heights[k] *= factor
    excite(problem.line, heights, rates, slope, problem.scratch, problem.triggered)


@helper
def log_likelihood(problem: Excitation, hyper: Array) -> float:
    """Return Σ log(μᵢ + Tᵢ) − ∫ μ − ∫ T."""
    fill_triggered(problem, hyper)
    base, triggered = problem.base, problem.triggered
    level, logs = value_in(hyper, problem.slots.background, 1.0), problem.scratch[0, : len(base)]
    for i in range(len(base)):
        logs[i] = vector.log(level * base[i] + triggered[i])
    value = vector.total(logs) - level * problem.exposure[0] - (triggered[-1] - triggered[-2])
    return value if value < math.inf else -math.inf
