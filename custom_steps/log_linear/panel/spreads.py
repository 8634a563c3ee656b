"""How far the series depart: each spread given its departures, and together with them."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.log_linear.panel.chain import PanelChain
from pymc_intensity.custom_steps.moves import metropolis
from pymc_intensity.custom_steps.numerics import vector

TRIES, SHORTEST_STEP = 8, 0.01


@dataclass(frozen=True, eq=False)
class SpreadSums(Bundle):
    """All by group of departures."""

    slots: Array
    numbers: Array
    squares: Array
    before: Array  # the spreads
    curvature: Array  # of the parabolas, in the factors by which the groups are scaled
    linear: Array

    @classmethod
    def of(cls, chain: PanelChain) -> Self:
        slots, numbers = chain.pooling.spread_slots, np.bincount(chain.pooling.groups)
        (squares, before, linear), curvature = (
            np.zeros((3, len(slots))),
            np.zeros((len(slots),) * 2),
        )
        return cls(slots, numbers * float(len(chain.residuals)), squares, before, curvature, linear)


@helper
def _log_prior_of_departures(own: SpreadSums, hyper: Array) -> float:
    total = 0.0
    for g in range(1, len(own.slots)):
        spread = hyper[own.slots[g]]
        total -= own.numbers[g] * math.log(spread) + own.squares[g] / (2 * spread**2)
    return total


@compiled
def move_alone(rng: Array, chain: PanelChain, own: SpreadSums) -> None:
    """Exactly. That of the levels is left to `exchanges`."""
    pooling, state = chain.pooling, chain.state
    vector.fill(own.squares, 0.0)
    for s in range(len(state.departures)):
        for k, g in enumerate(pooling.groups):
            own.squares[g] += (state.departures[s, k] / pooling.shares[k]) ** 2
    target, slots = _log_prior_of_departures, own.slots[1:]
    metropolis.wander(rng, target, own, state.hyper, chain.priors, slots, TRIES, SHORTEST_STEP)


@helper
def _parabolas_when_scaled(own: SpreadSums, hyper: Array) -> float:
    total = 0.0
    for g, slot in enumerate(own.slots):
        force = own.linear[g]
        for h, other in enumerate(own.slots):
            force -= own.curvature[g, h] * hyper[other] / own.before[h] / 2
        total += force * hyper[slot] / own.before[g]
    return total


@compiled
def move_with_departures(rng: Array, chain: PanelChain, own: SpreadSums) -> None:
    """Under the parabolas, with each noise integrated out. Call `series.colour_noise` after it."""
    state, groups, factors = chain.state, chain.pooling.groups, chain.series
    for g, slot in enumerate(own.slots):
        own.before[g], own.linear[g] = state.hyper[slot], 0.0
        vector.fill(own.curvature[g], 0.0)
    for s in range(len(state.departures)):
        departures = state.departures[s]
        for k, g in enumerate(groups):
            own.linear[g] += departures[k] * factors.linear[s, k]
            for i, h in enumerate(groups):
                own.curvature[g, h] += departures[k] * factors.curvature[s, k, i] * departures[i]
    target = _parabolas_when_scaled
    metropolis.wander(rng, target, own, state.hyper, chain.priors, own.slots, TRIES, SHORTEST_STEP)
    for s in range(len(state.departures)):
        state.regions[s] *= state.hyper[own.slots[0]] / own.before[0]
        for k, g in enumerate(groups):
            state.departures[s, k] *= state.hyper[own.slots[g]] / own.before[g]
