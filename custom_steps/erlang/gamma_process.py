"""The weights of an Erlang mixture, ωⱼ ~ Gamma(c₀ θ/b, c₀), and their hyperparameters.

`hyper` is (c₀, b, θ), with a θ per axis. Weights are flat arrays of logs, since at the shapes that
occur a good share of them underflow.
"""

import math

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.distributions.densities import is_free, log_priors_of_logs
from pymc_intensity.custom_steps.moves.metropolis import (
    ENABLED,
    SCALE,
    accept_or_restore,
    count_proposal,
    propose_multiple,
)
from pymc_intensity.custom_steps.numerics import random, vector

PRECISION, SPACING, THETA = range(3)


@helper
def weight_shape(hyper: Array) -> float:
    shape = hyper[PRECISION] / hyper[SPACING]
    for k in range(THETA, len(hyper)):
        shape *= hyper[k]
    return shape


@helper
def weight_sums(log_weights: Array) -> tuple[int, float, float]:
    """Return the number of weights, Σ log ω and Σ ω: all that their prior depends on."""
    total = 0.0
    for value in log_weights:
        total += vector.exp(value)
    return len(log_weights), vector.total(log_weights), total


@helper
def log_process(hyper: Array, priors: Array, sums: tuple[int, float, float]) -> float:
    """Return the prior density of the logs of weights and hyperparameters."""
    a, c = weight_shape(hyper), hyper[PRECISION]
    weights = sums[0] * (a * math.log(c) - math.lgamma(a)) + a * sums[1] - c * sums[2]
    return weights + log_priors_of_logs(priors, hyper)


@helper
def draw_weights(
    rng: Array, hyper: Array, counts: Array, masses: Array, log_weights: Array
) -> None:
    """Draw ωⱼ ~ Gamma(Nⱼ + c₀ θ/b, Kⱼ + c₀), from Section 2.3."""
    a, c = weight_shape(hyper), hyper[PRECISION]
    for j in range(len(log_weights)):
        log_weights[j] = random.log_gamma(rng, a + counts[j])
    for j in range(len(log_weights)):
        log_weights[j] -= vector.log(c + masses[j])


@helper
def update_given_weights(
    rng: Array, hyper: Array, priors: Array, log_weights: Array, moves: Array, tune: bool
) -> None:
    """Make the paper's log-normal walks of c₀ and b, whose rows of the ledger are `moves`."""
    sums = weight_sums(log_weights)
    for k in (PRECISION, SPACING):
        if is_free(priors[k]) and moves[k, ENABLED]:
            before = log_process(hyper, priors, sums)
            old = propose_multiple(rng, hyper, k, moves[k, SCALE])
            after = log_process(hyper, priors, sums)
            accepted = accept_or_restore(rng, after - before, hyper, k, old)
            count_proposal(moves[k], accepted, tune, 0.44)


@helper
def log_marginal(hyper: Array, priors: Array, counts: Array, masses: Array) -> float:
    """Return the terms in c₀ and b given the allocations, with the weights integrated out.

    With a = c₀ θ/b, component j gives c₀^a Γ(a + Nⱼ) / (Γ(a) (c₀ + Kⱼ)^(a + Nⱼ)).
    """
    a, c = weight_shape(hyper), hyper[PRECISION]
    total, base = log_priors_of_logs(priors, hyper), math.lgamma(a)
    for j in range(len(counts)):
        total -= a * math.log1p(masses[j] / c)
        if counts[j]:
            total += math.lgamma(a + counts[j]) - base - counts[j] * math.log(c + masses[j])
    return total
