"""This module updates the shared effects β, the shared noise v, and their hyperparameters.

Each series's departures, noise and traits are held fixed, and act as offsets oₛₜ. The target is

    log p(β, v | rest) = Σₛₜ ℓ(xₛₜ · β + vₜ + oₛₜ) + log p(β) + log p(v) + constant.

Under the parabolas, summed over the series and not tempered, this is one Gaussian regression with
one noise, which `bordered` factorises. There are three moves:

- `update` samples β and v exactly, by split Hamiltonian Monte Carlo (Shahbaba et al., 2014).
- `move_noise_hyper` moves the noise's scale and time, with β and v integrated out.
- `move_smoothing` moves a block's amplitude and smoothness, with its effects and v integrated out.

The last two hold the whitened residuals fixed, so that β and v move along, much as in the block
updates of Knorr-Held and Rue (2002). They are reversible only under the parabolas, and the exact
sampler corrects them. Each of the three must stand between `subtract_and_whiten` and
`colour_and_add`.
"""

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.log_linear import guide as guides
from pymc_intensity.custom_steps.log_linear import noise as noises
from pymc_intensity.custom_steps.log_linear.effects_prior import fill_precisions
from pymc_intensity.custom_steps.log_linear.panel import bordered
from pymc_intensity.custom_steps.log_linear.panel import chain as chains
from pymc_intensity.custom_steps.log_linear.panel.chain import PanelChain
from pymc_intensity.custom_steps.log_linear.panel.problem import design_of
from pymc_intensity.custom_steps.moves import metropolis, split_hamiltonian
from pymc_intensity.custom_steps.moves.split_hamiltonian import Trajectory
from pymc_intensity.custom_steps.numerics import random, vector

# The shortest step of the walk of the noise's scale and time, in the logarithm. A judgement.
SHORTEST_LOG_STEP = 0.05


@helper
def _add_shared_log_rates(chain: PanelChain, sign: float) -> None:
    """Add `sign` times X β + v to the state's log-rates. With −1, only the offsets are left."""
    state = chain.state
    chains.fill_shared_log_rates(chain, state.effects, state.shared_noise)
    for s in range(len(state.log_rates)):
        vector.add_multiple(
            sign, chain.shared_log_rates[design_of(chain.rows, s)], state.log_rates[s]
        )


@helper
def _project(chain: PanelChain, out: Array) -> None:
    """Add the gradient that the `summed_slopes` give to `out`: first by effect, and then by
    knot.
    """
    designs = chain.rows.designs
    for d in range(len(designs)):
        for k in range(designs.shape[1]):
            out[k] += vector.dot(designs[d, k], chain.summed_slopes[d])
        vector.add_multiple(1.0, chain.summed_slopes[d], out[designs.shape[1] :])


@helper
def _clear_slopes(chain: PanelChain) -> None:
    for d in range(len(chain.summed_slopes)):
        vector.fill(chain.summed_slopes[d], 0.0)


@helper
def _log_evidence(chain: PanelChain, hyper: Array) -> float:
    """Factorise at `hyper`, and return the log-evidence under the parabolas, with β and v
    integrated out.

    The linear terms must be in the guide's `linear` (by effect) and in the chain's `means` (by
    knot). The constant of the effects' prior is left out.
    """
    factors, parabolas, pooling, guide = chain.shared, chain.parabolas, chain.pooling, chain.guide
    scale = time = 1.0
    if len(pooling.gaps):
        scale, time = hyper[pooling.noise_slots[0]], hyper[pooling.noise_slots[1]]
    for k in range(len(guide.linear)):
        vector.copy(parabolas.shared_cross[k, : len(factors.gaps)], factors.cross[0, k])
    weights, gram = parabolas.shared_weights, parabolas.shared_gram
    value = bordered.eliminate_noise(factors, 0, scale, time, weights, gram, 1.0)
    vector.copy(guide.linear, factors.linear[0])
    value += bordered.set_linear_terms(factors, 0, chain.means)
    value -= bordered.factorise_effects(factors, 0, guide.precisions, 0.0)
    return value + vector.dot(factors.mean[0], factors.mean[0]) / 2


@compiled
def subtract_and_whiten(chain: PanelChain) -> None:
    """Take the shared parts out of the state's log-rates, and whiten them into
    `shared_residuals`.
    """
    state, parabolas, guide, sums = (
        chain.state,
        chain.parabolas,
        chain.guide,
        chain.shared_residuals,
    )
    _add_shared_log_rates(chain, -1.0)
    _clear_slopes(chain)
    for s in range(len(state.log_rates)):
        log_rates, weights, linear_term = (
            state.log_rates[s],
            parabolas.weights[s],
            parabolas.linear_term[s],
        )
        slopes = chain.summed_slopes[design_of(chain.rows, s)]
        for t in range(len(log_rates)):
            slopes[t] += linear_term[t] - weights[t] * log_rates[t]
    vector.fill(sums, 0.0)
    _project(chain, sums)
    vector.copy(sums[: len(guide.linear)], guide.linear)
    vector.copy(sums[len(guide.linear) :], chain.means)
    prior = chain.pooling.effects
    fill_precisions(prior, state.hyper, guide.precisions, len(prior.amplitudes))
    _log_evidence(chain, state.hyper)
    bordered.whiten_effects(chain.shared, 0, state.effects, sums)
    bordered.whiten_noise(chain.shared, 0, state.effects, state.shared_noise, sums)


@compiled
def colour_and_add(chain: PanelChain) -> None:
    """Set the shared parts from the present residuals, and add them back to the log-rates."""
    state, residuals = chain.state, chain.shared_residuals
    bordered.colour_effects(chain.shared, 0, residuals, state.effects)
    bordered.colour_noise(chain.shared, 0, residuals, state.effects, state.shared_noise)
    _add_shared_log_rates(chain, 1.0)


@compiled
def move_noise_hyper(rng: Array, chain: PanelChain) -> None:
    """Move the shared noise's scale and time under the parabolas, with the residuals held fixed."""
    hyper, slots = chain.state.hyper, chain.pooling.noise_slots
    metropolis.untuned_walk(
        rng, _log_evidence, chain, hyper, chain.priors, slots, 2, SHORTEST_LOG_STEP
    )


@compiled
def move_smoothing(rng: Array, chain: PanelChain) -> None:
    """Move random blocks' hyperparameters, together with their effects, under the parabolas.

    It overwrites the linear term that `move_noise_hyper` needs, so call it last.
    """
    factors, guide, state, prior = chain.shared, chain.guide, chain.state, chain.pooling.effects
    bordered.colour_effects(factors, 0, chain.shared_residuals, state.effects)
    for k in range(len(guide.linear)):
        vector.copy(factors.curvature[0, k], guide.curvature[k])
    vector.copy(factors.linear[0], guide.linear)
    for _ in range(len(prior.amplitudes)):
        block = random.integer(rng, len(prior.amplitudes))
        guides.propose_block(rng, guide, prior, block, state.hyper, chain.priors, state.effects)
    bordered.factorise_effects(factors, 0, guide.precisions, 0.0)
    bordered.whiten_effects(factors, 0, state.effects, chain.shared_residuals)


@helper
def _target_of_residuals(chain: PanelChain, residuals: Array, gradient: Array) -> float:
    """Return the exact log-density of the shared parts at these residuals, and fill in its
    gradient.
    """
    state, factors, log_rates = chain.state, chain.shared, chain.trial_log_rates
    effects, noise = state.effects, state.shared_noise
    bordered.colour_effects(factors, 0, residuals, effects)
    bordered.colour_noise(factors, 0, residuals, effects, noise)
    chains.fill_shared_log_rates(chain, effects, noise)
    value = bordered.log_prior(factors, 0, chain.guide.precisions, 0.0, effects, noise, gradient)
    _clear_slopes(chain)
    for s in range(len(state.log_rates)):
        d = design_of(chain.rows, s)
        vector.copy(state.log_rates[s], log_rates)
        vector.add_multiple(1.0, chain.shared_log_rates[d], log_rates)
        value += chains.log_likelihood(chain, s, log_rates, state.traits[s])
        vector.add_multiple(1.0, chain.slopes, chain.summed_slopes[d])
    _project(chain, gradient)
    bordered.whiten_gradient(factors, 0, gradient)
    return value


@compiled
def update(rng: Array, chain: PanelChain, trajectory: Trajectory, move: Array, tune: bool) -> None:
    """Move the shared residuals along one Hamiltonian trajectory."""
    residuals = chain.shared_residuals
    split_hamiltonian.update(rng, _target_of_residuals, chain, residuals, trajectory, move, tune)


@compiled
def fill_noise_variances(chain: PanelChain, out: Array) -> None:
    """Fill `out` with the shared noise's variances under the parabolas, given all else."""
    noises.fill_variances(bordered.noise_of(chain.shared, 0), out[: len(chain.shared.gaps)])
