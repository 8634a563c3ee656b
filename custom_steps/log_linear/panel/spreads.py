"""This module updates the spreads: the standard deviations σ of each group of departures.

A departure is b ~ Normal(0, (share · σ)²). Two moves, both by Metropolis steps in log σ, are
interwoven (Yu and Meng, 2011):

- `move_alone` is the centred one. It holds the departures fixed, so its target is p(σ) p(b | σ),
  and it is exact. It mixes well where the data determine the departures.
- `move_with_departures` is the non-centred one. It holds b / σ fixed, and so scales a group's
  departures with its spread. Its target is p(σ) times the likelihood under the parabolas, with each
  series's noise integrated out, so the exact sampler must correct it. It mixes well where the data
  say little.

The shared parts and the traits are held fixed in both.
"""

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

# The Metropolis steps that a move makes for each spread. They cost little beside the sums. A
# judgement.
TRIES_PER_SPREAD = 8
# The shortest step in a spread's logarithm. Many series determine a spread closely. A judgement.
SHORTEST_LOG_STEP = 0.01


@dataclass(frozen=True, eq=False)
class SpreadSums(Bundle):
    """The sufficient statistics of the spreads' two moves, all by group of departures."""

    slots: Array
    numbers: Array  # of departures, over all the series
    squares: Array  # the sum of their squares, each over its share
    old_spreads: Array  # before the move
    curvature: Array  # of the parabolas, in the factors by which the groups are scaled
    linear: Array

    @classmethod
    def of(cls, chain: PanelChain) -> Self:
        slots, numbers = chain.pooling.spread_slots, np.bincount(chain.pooling.groups)
        (squares, old_spreads, linear), curvature = (
            np.zeros((3, len(slots))),
            np.zeros((len(slots),) * 2),
        )
        return cls(
            slots, numbers * float(len(chain.residuals)), squares, old_spreads, curvature, linear
        )


@helper
def _log_prior_of_departures(sums: SpreadSums, hyper: Array) -> float:
    """Return log p(b | σ), up to a constant, for all the groups but the levels."""
    total = 0.0
    for g in range(1, len(sums.slots)):
        spread = hyper[sums.slots[g]]
        total -= sums.numbers[g] * math.log(spread) + sums.squares[g] / (2 * spread**2)
    return total


@compiled
def move_alone(rng: Array, chain: PanelChain, sums: SpreadSums) -> None:
    """Move the spreads given the departures. The levels' spread is left to `exchanges`."""
    pooling, state = chain.pooling, chain.state
    vector.fill(sums.squares, 0.0)
    for s in range(len(state.departures)):
        for k, g in enumerate(pooling.groups):
            sums.squares[g] += (state.departures[s, k] / pooling.shares[k]) ** 2
    target, slots = _log_prior_of_departures, sums.slots[1:]
    metropolis.untuned_walk(
        rng, target, sums, state.hyper, chain.priors, slots, TRIES_PER_SPREAD, SHORTEST_LOG_STEP
    )


@helper
def _parabolas_when_scaled(sums: SpreadSums, hyper: Array) -> float:
    """Return the log-likelihood under the parabolas, if each group is scaled to its spread in
    `hyper`.
    """
    total = 0.0
    for g, slot in enumerate(sums.slots):
        slope = sums.linear[g]
        for h, other in enumerate(sums.slots):
            slope -= sums.curvature[g, h] * hyper[other] / sums.old_spreads[h] / 2
        total += slope * hyper[slot] / sums.old_spreads[g]
    return total


@compiled
def move_with_departures(rng: Array, chain: PanelChain, sums: SpreadSums) -> None:
    """Scale the spreads together with their departures and the regions' values, under the
    parabolas.

    Call `series.condition_on_shared` before this, and `series.colour_noise` after it.
    """
    state, groups, factors = chain.state, chain.pooling.groups, chain.series
    for g, slot in enumerate(sums.slots):
        sums.old_spreads[g], sums.linear[g] = state.hyper[slot], 0.0
        vector.fill(sums.curvature[g], 0.0)
    for s in range(len(state.departures)):
        departures = state.departures[s]
        for k, g in enumerate(groups):
            sums.linear[g] += departures[k] * factors.linear[s, k]
            for i, h in enumerate(groups):
                sums.curvature[g, h] += departures[k] * factors.curvature[s, k, i] * departures[i]
    target = _parabolas_when_scaled
    metropolis.untuned_walk(
        rng,
        target,
        sums,
        state.hyper,
        chain.priors,
        sums.slots,
        TRIES_PER_SPREAD,
        SHORTEST_LOG_STEP,
    )
    for s in range(len(state.departures)):
        state.regions[s] *= state.hyper[sums.slots[0]] / sums.old_spreads[0]
        for k, g in enumerate(groups):
            state.departures[s, k] *= state.hyper[sums.slots[g]] / sums.old_spreads[g]
