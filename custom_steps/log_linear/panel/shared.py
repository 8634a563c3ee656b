"""The shared effects and noise, and their hyperparameters, given each series's own parts.

That is a regression with one noise, whose parabolas are the sums of the series's.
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

SHORTEST_STEP = 0.05


@helper
def _add_shared_logs(chain: PanelChain, sign: float) -> None:
    """With −1, the state's `logs` are left with the series's own parts."""
    state = chain.state
    chains.fill_shared_logs(chain, state.effects, state.shared_noise)
    for s in range(len(state.logs)):
        vector.add_multiple(sign, chain.shared_logs[design_of(chain.rows, s)], state.logs[s])


@helper
def _project(chain: PanelChain, out: Array) -> None:
    """Add Xᵀ and the plain sum of the `summed_slopes` to `out`, by effect and then by knot."""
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
    """Under the parabolas, whose linear terms are the guide's and the chain's `means`."""
    own, parabolas, pooling, guide = chain.shared, chain.parabolas, chain.pooling, chain.guide
    scale = time = 1.0
    if len(pooling.gaps):
        scale, time = hyper[pooling.noise_slots[0]], hyper[pooling.noise_slots[1]]
    for k in range(len(guide.linear)):
        vector.copy(parabolas.shared_cross[k, : len(own.gaps)], own.cross[0, k])
    weights, gram = parabolas.shared_weights, parabolas.shared_gram
    value = bordered.eliminate_noise(own, 0, scale, time, weights, gram, 1.0)
    vector.copy(guide.linear, own.linear[0])
    value += bordered.take_linear_terms(own, 0, chain.means)
    value -= bordered.factorise_effects(own, 0, guide.precisions, 0.0)
    return value + vector.dot(own.mean[0], own.mean[0]) / 2


@compiled
def set_apart(chain: PanelChain) -> None:
    """Take the shared parts out of the `logs`, and whiten them. `put_back` undoes it."""
    state, parabolas, guide, sums = (
        chain.state,
        chain.parabolas,
        chain.guide,
        chain.shared_residuals,
    )
    _add_shared_logs(chain, -1.0)
    _clear_slopes(chain)
    for s in range(len(state.logs)):
        logs, weights, linear_term = state.logs[s], parabolas.weights[s], parabolas.linear_term[s]
        slopes = chain.summed_slopes[design_of(chain.rows, s)]
        for t in range(len(logs)):
            slopes[t] += linear_term[t] - weights[t] * logs[t]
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
def put_back(chain: PanelChain) -> None:
    """From the present residuals."""
    state, residuals = chain.state, chain.shared_residuals
    bordered.colour_effects(chain.shared, 0, residuals, state.effects)
    bordered.colour_noise(chain.shared, 0, residuals, state.effects, state.shared_noise)
    _add_shared_logs(chain, 1.0)


@compiled
def move_noise_hyper(rng: Array, chain: PanelChain) -> None:
    """Under the parabolas, with the residuals held."""
    hyper, slots = chain.state.hyper, chain.pooling.noise_slots
    metropolis.wander(rng, _log_evidence, chain, hyper, chain.priors, slots, 2, SHORTEST_STEP)


@compiled
def move_smoothing(rng: Array, chain: PanelChain) -> None:
    """Under the parabolas, some blocks' hyperparameters with their effects. Call it last."""
    own, guide, state, prior = chain.shared, chain.guide, chain.state, chain.pooling.effects
    bordered.colour_effects(own, 0, chain.shared_residuals, state.effects)
    for k in range(len(guide.linear)):
        vector.copy(own.curvature[0, k], guide.curvature[k])
    vector.copy(own.linear[0], guide.linear)
    for _ in range(len(prior.amplitudes)):
        block = random.integer(rng, len(prior.amplitudes))
        guides.propose_block(rng, guide, prior, block, state.hyper, chain.priors, state.effects)
    bordered.factorise_effects(own, 0, guide.precisions, 0.0)
    bordered.whiten_effects(own, 0, state.effects, chain.shared_residuals)


@helper
def _target_of_residuals(chain: PanelChain, residuals: Array, gradient: Array) -> float:
    state, own, logs = chain.state, chain.shared, chain.trial_logs
    effects, noise = state.effects, state.shared_noise
    bordered.colour_effects(own, 0, residuals, effects)
    bordered.colour_noise(own, 0, residuals, effects, noise)
    chains.fill_shared_logs(chain, effects, noise)
    value = bordered.log_prior(own, 0, chain.guide.precisions, 0.0, effects, noise, gradient)
    _clear_slopes(chain)
    for s in range(len(state.logs)):
        d = design_of(chain.rows, s)
        vector.copy(state.logs[s], logs)
        vector.add_multiple(1.0, chain.shared_logs[d], logs)
        value += chains.log_likelihood(chain, s, logs, state.traits[s])
        vector.add_multiple(1.0, chain.slopes, chain.summed_slopes[d])
    _project(chain, gradient)
    bordered.whiten_gradient(own, 0, gradient)
    return value


@compiled
def update(rng: Array, chain: PanelChain, trajectory: Trajectory, move: Array, tune: bool) -> None:
    """Hamiltonian steps of the residuals."""
    residuals = chain.shared_residuals
    split_hamiltonian.update(rng, _target_of_residuals, chain, residuals, trajectory, move, tune)


@compiled
def fill_noise_variances(chain: PanelChain, out: Array) -> None:
    """Under the parabolas, given all else."""
    noises.fill_variances(bordered.noise_of(chain.shared, 0), out[: len(chain.shared.gaps)])
