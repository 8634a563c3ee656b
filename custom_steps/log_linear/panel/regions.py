"""The regions' values together with the series's own parts.

Where neighbours explain nearly all of the levels, each of the two holds the other in place, and a
region that has few events would hardly move.
"""

import math

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled
from pymc_intensity.custom_steps.log_linear.panel import bordered
from pymc_intensity.custom_steps.log_linear.panel.exchanges import Exchanges
from pymc_intensity.custom_steps.log_linear.panel.problem import (
    fill_departure_precisions,
    regional_share,
)
from pymc_intensity.custom_steps.numerics import banded, dense, random, vector


@compiled
def move(rng: Array, own: Exchanges, angle: float) -> None:
    """Under the parabolas, with the own parts integrated out. A right `angle` gives a fresh draw.

    Call it after `series.take_shared`, and colour the series after it.
    """
    chain, root, mean, fresh = own.chain, own.region_root, own.region_mean, own.column
    state, pooling, factors = chain.state, chain.pooling, chain.series
    fill_departure_precisions(pooling, state.hyper, chain.precisions)
    variance = state.hyper[pooling.level_slots[0]] ** 2 * regional_share(pooling, state.hyper)
    tie, pull = chain.precisions[0], own.by_departure
    for i, s in enumerate(pooling.order):
        bordered.factorise_effects(factors, s, chain.precisions, 0.0)
        vector.fill(pull, 0.0)
        pull[0] = tie
        dense.solve_lower(factors.root[s], pull)
        for k in range(root.shape[1]):
            root[i, k] = pooling.band[i, k] / variance
        root[i, -1] += max(tie - vector.dot(pull, pull), 0.0)
        mean[i], fresh[i] = vector.dot(pull, factors.mean[s]), random.normal(rng)
    banded.cholesky(root)
    banded.solve_lower(root, mean)
    banded.solve_upper(root, mean)
    banded.solve_upper(root, fresh)
    for i, s in enumerate(pooling.order):
        kept = math.cos(angle) * (state.regions[s] - mean[i])
        state.regions[s] = mean[i] + kept + math.sin(angle) * fresh[i]
