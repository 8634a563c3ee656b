"""This module draws from the nested Laplace approximation, given its nodes.

A *node* k holds values of the hyperparameters on which the effects' likelihood depends. With the
noise integrated out, that log-likelihood is cₖ + hₖ · β − βᵀ Gₖ β / 2. The blocks' amplitudes and
smoothnesses λ change only the prior of the effects β, and so a cheap Markov chain can sample

    p(k, λ, β) ∝ aₖ p(λ) Normal(β | 0, D(λ)⁻¹) exp(cₖ + hₖ · β − βᵀ Gₖ β / 2),

where aₖ is the node's prior density over the density with which it was proposed. It is
Metropolis-within-Gibbs: λ moves block by block, with that block's effects integrated out; k moves
by an independence proposal (Tierney, 1994), with all of β integrated out; and β is drawn from its
Gaussian conditional. `draw_noise` then adds the noise, given the rest.
"""

from dataclasses import dataclass

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.log_linear import design as designs
from pymc_intensity.custom_steps.log_linear import guide as guides
from pymc_intensity.custom_steps.log_linear import noise as noises
from pymc_intensity.custom_steps.log_linear import noise_density as density
from pymc_intensity.custom_steps.log_linear.effects_prior import EffectsPrior, fill_precisions
from pymc_intensity.custom_steps.log_linear.guide import Guide
from pymc_intensity.custom_steps.log_linear.noise_density import NoiseProblem
from pymc_intensity.custom_steps.log_linear.rows import SiteRows, gather_by_row
from pymc_intensity.custom_steps.moves import whitening
from pymc_intensity.custom_steps.numerics import random, vector


@dataclass(frozen=True, eq=False)
class NodeTable(Bundle):
    """The effects' prior, and by node the curvature G and the slope h of their log-likelihood."""

    prior: EffectsPrior
    curvatures: Array
    slopes: Array


@compiled
def set_prior(guide: Guide, prior: EffectsPrior, hyper: Array) -> float:
    """Set the guide's prior precisions for `hyper`, and return the prior's log-constant."""
    return fill_precisions(prior, hyper, guide.precisions, len(prior.amplitudes))


@helper
def _factorise_at_node(guide: Guide, nodes: NodeTable, node: int) -> float:
    """Factorise the guide at a node. Returns the log-evidence without the node's and the prior's
    constants.
    """
    size = len(guide.linear)
    for k in range(size):
        vector.copy(nodes.curvatures[node, k], guide.curvature[k])
    vector.copy(nodes.slopes[node], guide.linear)
    return guides.factorise(guide, guide.linear, size, size, size)


@compiled
def fill_evidence(guide: Guide, nodes: NodeTable, hypers: Array, out: Array) -> None:
    """Fill `out`, by (row of `hypers`, node), with the log-evidence without the node's constant."""
    for j in range(len(hypers)):
        constant = set_prior(guide, nodes.prior, hypers[j])
        for node in range(len(nodes.slopes)):
            out[j, node] = constant + _factorise_at_node(guide, nodes, node)


@helper
def _draw_effects(rng: Array, guide: Guide, out: Array) -> None:
    for k in range(len(out)):
        out[k] = random.normal(rng)
    whitening.colour(guide.root, guide.mean, out)


@compiled
def walk(
    rng: Array,
    guide: Guide,
    nodes: NodeTable,
    priors: Array,
    hyper: Array,
    offsets: Array,
    visits: Array,
    hypers: Array,
    effects: Array,
) -> None:
    """Run the chain, and fill in the blocks' `hypers` and several draws of the `effects` for each
    step.

    On entry `visits` holds the node that is proposed at each step, and on return the node that the
    chain was at. The nodes were proposed as if their log-evidence were these `offsets`.
    """
    prior, node = nodes.prior, visits[0]
    set_prior(guide, prior, hyper)
    _factorise_at_node(guide, nodes, node)
    _draw_effects(rng, guide, effects[0, 0])
    for step in range(len(visits)):
        vector.copy(effects[max(step - 1, 0), 0], effects[step, 0])
        for block in range(len(prior.amplitudes)):
            guides.propose_block(rng, guide, prior, block, hyper, priors, effects[step, 0])
        current, proposed = _factorise_at_node(guide, nodes, node) - offsets[node], visits[step]
        if proposed != node:
            if random.accept(
                rng, _factorise_at_node(guide, nodes, proposed) - offsets[proposed] - current
            ):
                node = proposed
            else:
                _factorise_at_node(guide, nodes, node)
        visits[step] = node
        vector.copy(hyper, hypers[step])
        for draw in range(effects.shape[1]):
            _draw_effects(rng, guide, effects[step, draw])


@compiled
def draw_noise(
    rng: Array, problem: NoiseProblem, hypers: Array, effects: Array, draws: Array, out: Array
) -> None:
    """Fill these `draws` of `out` with the noise, given each draw's hyperparameters and effects.

    The noise is Gaussian under the problem's parabolas.
    """
    rows, shift = problem.rows, problem.by_knot.shift
    density.sum_weights(problem)
    scale = time = 0.0
    for draw in draws:
        hyper, noise = hypers[draw], out[draw]
        if hyper[problem.scale] != scale or hyper[problem.time] != time:
            scale, time = hyper[problem.scale], hyper[problem.time]
            density.factorise(problem, hyper)
        designs.multiply(rows.design, effects[draw], rows.fixed)
        density.fill_shift(problem, True)
        for k in range(len(noise)):
            noise[k] = shift[k] + random.normal(rng)
        noises.solve_upper(problem.noise, noise)


@compiled
def fill_log_rates(rows: SiteRows, effects: Array, noise: Array, out: Array) -> None:
    """Fill `out`, by (draw, row), with the log-rates under these effects and this noise."""
    for draw in range(len(out)):
        designs.multiply(rows.design, effects[draw], rows.fixed)
        gather_by_row(rows, noise[draw], out[draw])
        vector.add_multiple(1.0, rows.fixed, out[draw])
