"""This module computes a panel's joint log-density, from the same functions that its moves use.

It is the sum of the log-priors of all the variables in `problem` and of the exact log-likelihood.
Nothing is integrated out, and constants are dropped. No move calls it: it lets the tests compare
the sampler's target with the PyMC model.
"""

import math

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.distributions.densities import log_priors_of_logs
from pymc_intensity.custom_steps.log_linear.effects_prior import fill_precisions
from pymc_intensity.custom_steps.log_linear.panel import bordered, traits
from pymc_intensity.custom_steps.log_linear.panel import chain as chains
from pymc_intensity.custom_steps.log_linear.panel.chain import PanelChain
from pymc_intensity.custom_steps.log_linear.panel.problem import (
    fill_departure_precisions,
    regional_share,
)
from pymc_intensity.custom_steps.numerics import banded, vector


@helper
def _log_prior_of_shared(chain: PanelChain) -> float:
    """Return the log-prior of the shared effects β and the shared noise v."""
    state, pooling, factors = chain.state, chain.pooling, chain.shared
    prior, precisions, slots = pooling.effects, chain.guide.precisions, pooling.noise_slots
    total = fill_precisions(prior, state.hyper, precisions, len(prior.amplitudes))
    if len(slots):
        total += bordered.fill_noise_prior(factors, 0, state.hyper[slots[0]], state.hyper[slots[1]])
    scratch = chain.shared_residuals
    return total + bordered.log_prior(
        factors, 0, precisions, 0.0, state.effects, state.shared_noise, scratch
    )


@helper
def _log_prior_of_series(chain: PanelChain, s: int) -> float:
    """Return the log-prior of the departures and the noise of series `s`."""
    state, factors, precisions, total = chain.state, chain.series, chain.precisions, 0.0
    for precision in precisions:
        total += math.log(precision) / 2
    if len(factors.gaps):
        scale, time = math.exp(state.traits[s, 0]), math.exp(state.traits[s, 1])
        total += bordered.fill_noise_prior(factors, s, scale, time)
    departures, noise, scratch = state.departures[s], state.noise[s], chain.residuals[s]
    return total + bordered.log_prior(
        factors, s, precisions, state.regions[s], departures, noise, scratch
    )


@helper
def _log_prior_of_regions(chain: PanelChain, ordered: Array) -> float:
    """Return the log-prior of the regions' values, or 0 without regions. `ordered` is scratch."""
    pooling, state = chain.pooling, chain.state
    if not len(pooling.order):
        return 0.0
    for i, s in enumerate(pooling.order):
        ordered[i] = state.regions[s]
    variance = state.hyper[pooling.level_slots[0]] ** 2 * regional_share(pooling, state.hyper)
    squares = banded.quadratic_form(pooling.band, ordered)
    return -(squares / variance + len(ordered) * math.log(variance)) / 2


@compiled
def log_joint(guide: traits.TraitGuide, by_series: Array) -> float:
    """Return the joint log-density at the chain's state, whose log-rates must be up to date.

    It is a density of the hyperparameters' logarithms. `by_series` is scratch.
    """
    chain = guide.chain
    state = chain.state
    total = log_priors_of_logs(chain.priors, state.hyper) + _log_prior_of_shared(chain)
    total += _log_prior_of_regions(chain, by_series)
    fill_departure_precisions(chain.pooling, state.hyper, chain.precisions)
    for s in range(len(by_series)):
        series_traits = state.traits[s]
        by_series[s] = _log_prior_of_series(chain, s) + traits.log_prior(
            guide, series_traits, state.hyper
        )
        by_series[s] += chains.log_likelihood(chain, s, state.log_rates[s], series_traits)
    return total + vector.total(by_series)
