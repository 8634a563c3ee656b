"""This module moves the regions' values r together with each series's departures and noise.

Where neighbours explain nearly all of the levels, r and the levels hold each other in place, and a
region with few events would hardly move under Gibbs steps. So this is a blocked move (Knorr-Held
and Rue, 2002). The shared parts, the traits and the hyperparameters are held fixed, and the
departures and the noise are integrated out under the parabolas. That leaves r ~ Normal(m, P⁻¹) with
a banded P, for which

    r′ = m + cos θ · (r − m) + sin θ · z,    z ~ Normal(0, P⁻¹)

is reversible at any angle θ: it is the autoregressive, or preconditioned Crank–Nicolson, proposal
(Cotter et al., 2013). The exact sampler must still correct it for the parabolas' error.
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
def move(rng: Array, workspace: Exchanges, angle: float) -> None:
    """Move the regions' values under the parabolas. A right `angle` gives an independent draw.

    Call `series.condition_on_shared` before this, and colour the series's residuals after it.
    """
    chain, root, mean, fresh = (
        workspace.chain,
        workspace.region_root,
        workspace.region_mean,
        workspace.column,
    )
    state, pooling, factors = chain.state, chain.pooling, chain.series
    fill_departure_precisions(pooling, state.hyper, chain.precisions)
    variance = state.hyper[pooling.level_slots[0]] ** 2 * regional_share(pooling, state.hyper)
    level_precision, coupling = chain.precisions[0], workspace.by_departure
    for i, s in enumerate(pooling.order):
        bordered.factorise_effects(factors, s, chain.precisions, 0.0)
        vector.fill(coupling, 0.0)
        coupling[0] = level_precision
        dense.solve_lower(factors.root[s], coupling)
        for k in range(root.shape[1]):
            root[i, k] = pooling.band[i, k] / variance
        root[i, -1] += max(level_precision - vector.dot(coupling, coupling), 0.0)
        mean[i], fresh[i] = vector.dot(coupling, factors.mean[s]), random.normal(rng)
    banded.cholesky(root)
    banded.solve_lower(root, mean)
    banded.solve_upper(root, mean)
    banded.solve_upper(root, fresh)
    for i, s in enumerate(pooling.order):
        retained = math.cos(angle) * (state.regions[s] - mean[i])
        state.regions[s] = mean[i] + retained + math.sin(angle) * fresh[i]
