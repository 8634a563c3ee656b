"""A move of the Erlang mixture's θ that holds the gamma process H fixed, and cuts it anew."""

import math

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import helper, log_add
from pymc_intensity.custom_steps.distributions.densities import log_prior_of_log
from pymc_intensity.custom_steps.erlang import density
from pymc_intensity.custom_steps.erlang import gamma_process as process
from pymc_intensity.custom_steps.erlang.density import ErlangProblem
from pymc_intensity.custom_steps.erlang.gamma_process import PRECISION, THETA
from pymc_intensity.custom_steps.moves.metropolis import SCALE, count_proposal
from pymc_intensity.custom_steps.numerics import random, vector

# The steps in one update, as multiples of the tuned one. The long ones cross the flat
# tail of θ's posterior.
STRETCHES = (1.0, 4.0, 1.0, 4.0)


@helper
def _rebin(rng: Array, log_weights: Array, hyper: Array, ratio: float, out: Array) -> None:
    """Fill `out` with the increments of H on bins `ratio` times as wide, drawn given those on the
    present bins.

    Within a bin H is a Dirichlet process, so each new edge breaks off a beta share of what is
    left. Beyond the last bin, H is its prior.
    """
    size, shape = len(log_weights), process.weight_shape(hyper)
    old, position, rest = 0, 0.0, log_weights[0]
    for new in range(size):
        edge, mass = (new + 1) * ratio, -math.inf
        while old < size and old + 1 <= edge:
            mass, old = log_add(mass, rest), old + 1
            position, rest = float(old), log_weights[min(old, size - 1)]
        if edge > position:
            if old == size:
                part = random.log_gamma(rng, shape * (edge - position)) - math.log(hyper[PRECISION])
            else:
                shares = random.log_beta(rng, shape * (edge - position), shape * (old + 1 - edge))
                part, rest = rest + shares[0], rest + shares[1]
            mass, position = log_add(mass, part), edge
        out[new] = mass


@helper
def update(
    rng: Array, log_weights: Array, hyper: Array, problem: ErlangProblem, move: Array, tune: bool
) -> None:
    """Move θ with H held fixed. H's prior is free of θ, so only the likelihood and θ's prior
    decide.
    """
    proposal, prior = problem.per_component.proposal, problem.priors[THETA]
    current = density.log_likelihood(log_weights, hyper[THETA], problem)
    current += log_prior_of_log(prior, hyper[THETA])
    for stretch in STRETCHES:
        ratio = math.exp(min(stretch * move[SCALE], 3.0) * random.normal(rng))
        scale = hyper[THETA] * ratio
        _rebin(rng, log_weights, hyper, ratio, proposal)
        proposed = density.log_likelihood(proposal, scale, problem)
        proposed += log_prior_of_log(prior, scale)
        accepted = random.accept(rng, proposed - current)
        if accepted:
            hyper[THETA], current = scale, proposed
            vector.copy(proposal, log_weights)
        count_proposal(move, accepted, tune and stretch == 1, 0.35)
