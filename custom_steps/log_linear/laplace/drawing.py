"""Draws, given the effects' Gaussian log-likelihood at each of some nodes.

A node holds values of the hyperparameters on which that likelihood depends. The blocks' amplitudes
and smoothnesses change only the effects' prior, and so a cheap Markov chain can sample them.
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
from pymc_intensity.custom_steps.moves import whitening
from pymc_intensity.custom_steps.numerics import random, vector


@dataclass(frozen=True, eq=False)
class NodeTable(Bundle):
    """By node, a guide's curvature and linear term."""

    prior: EffectsPrior
    curvatures: Array
    slopes: Array


@compiled
def take_hyper(guide: Guide, prior: EffectsPrior, hyper: Array) -> float:
    return fill_precisions(prior, hyper, guide.precisions, len(prior.amplitudes))


@helper
def _take_node(guide: Guide, nodes: NodeTable, node: int) -> float:
    """Returns the log-evidence, without the constants of the node and of the prior."""
    size = len(guide.linear)
    for k in range(size):
        vector.copy(nodes.curvatures[node, k], guide.curvature[k])
    vector.copy(nodes.slopes[node], guide.linear)
    return guides.factorise(guide, guide.linear, size, size, size)


@compiled
def fill_evidence(guide: Guide, nodes: NodeTable, hypers: Array, out: Array) -> None:
    """By (row of `hypers`, node), but for the node's constant."""
    for j in range(len(hypers)):
        constant = take_hyper(guide, nodes.prior, hypers[j])
        for node in range(len(nodes.slopes)):
            out[j, node] = constant + _take_node(guide, nodes, node)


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
    """For each step, fill in the blocks' `hypers` and several draws of the `effects`.

    `visits` holds the proposed nodes, and then those that were taken. They were proposed as if
    their log-evidence were these `offsets`.
    """
    prior, node = nodes.prior, visits[0]
    take_hyper(guide, prior, hyper)
    _take_node(guide, nodes, node)
    _draw_effects(rng, guide, effects[0, 0])
    for step in range(len(visits)):
        vector.copy(effects[max(step - 1, 0), 0], effects[step, 0])
        for block in range(len(prior.amplitudes)):
            guides.propose_block(rng, guide, prior, block, hyper, priors, effects[step, 0])
        current, proposed = _take_node(guide, nodes, node) - offsets[node], visits[step]
        if proposed != node:
            if random.accept(rng, _take_node(guide, nodes, proposed) - offsets[proposed] - current):
                node = proposed
            else:
                _take_node(guide, nodes, node)
        visits[step] = node
        vector.copy(hyper, hypers[step])
        for draw in range(effects.shape[1]):
            _draw_effects(rng, guide, effects[step, draw])


@compiled
def draw_noise(
    rng: Array, problem: NoiseProblem, hypers: Array, effects: Array, draws: Array, out: Array
) -> None:
    """Under the problem's parabolas, these `draws` of the noise, given the rest of each."""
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
