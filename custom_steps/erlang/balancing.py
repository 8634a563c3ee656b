"""A move of the Erlang mixture's θ that keeps the curve as it is.

On bins of another width, the same gamma process H gives a slightly different curve, which many
events rule out. So time is cut into blocks as wide as a component, and H is scaled within each so
as to make up for that. The blocks' masses keep their residuals under the log-likelihood's parabola
around a reference curve, which tuning sets. The move is exact whatever that curve is.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper, log_add
from pymc_intensity.custom_steps.distributions.densities import log_prior_of_log
from pymc_intensity.custom_steps.erlang import exchange
from pymc_intensity.custom_steps.erlang import gamma_process as process
from pymc_intensity.custom_steps.erlang.density import ErlangProblem
from pymc_intensity.custom_steps.erlang.gamma_process import PRECISION, THETA
from pymc_intensity.custom_steps.moves import whitening
from pymc_intensity.custom_steps.moves.metropolis import SCALE, count_proposal
from pymc_intensity.custom_steps.numerics import dense, random, vector

# The standard deviation of a step of log θ, for each unit of the move's tuned scale.
STEP_PER_SCALE = 0.2
# The width of a block, in standard deviations of a component. A judgement.
BLOCK_WIDTH = 0.9
# The proposals of θ in one update. A judgement.
TRIES_PER_UPDATE = 3
# The acceptance rate toward which tuning steers the step. A judgement.
TARGET_ACCEPTANCE = 0.12
# A proposal is refused if a block's mass is below this, near the end of a float's range.
SMALLEST_BLOCK_MASS = 1e-250


@dataclass(frozen=True, eq=False)
class Reference(Bundle):
    """The curve around which the log-likelihood is expanded. Block b ends at `ends[b]` times
    its θ.
    """

    ends: Array
    scale: Array  # its one entry is θ
    log_weights: Array
    usual_masses: Array  # by block; where the data say nothing, its mass is taken to vary so much

    @classmethod
    def flat(cls, components: int, length: float, rate: float) -> Self:
        roots = np.arange(1, math.sqrt(components + 1) + BLOCK_WIDTH, BLOCK_WIDTH / 2)
        edges = np.unique(np.minimum(np.round(roots**2) - 1, components))
        scale = length / components
        log_weights = np.full(components, math.log(rate * scale))
        return cls(edges[1:], np.array([scale]), log_weights, np.diff(edges) * rate * scale)


@dataclass(frozen=True, eq=False)
class CommonCells(Bundle):
    """Stretches of time, each within one `old` bin, one `new` bin and one `block`."""

    old: Array
    new: Array
    block: Array
    logs: Array  # of its mass


@dataclass(frozen=True, eq=False)
class Blocks(Bundle):
    """The workspace of the move. Its arrays are by block, unless a remark says otherwise."""

    reference: Reference
    cells: CommonCells
    shapes: Array  # of its mass's gamma prior
    masses: Array
    mean: Array  # whitened
    residuals: Array
    root: Array  # of the masses' precision
    rows: Array  # by (block, datum): what a unit of its mass adds to the rate, times the stiffness
    stiffness: Array  # by datum: the root of the parabola's curvature
    rest: Array  # by datum

    @classmethod
    def sized(cls, reference: Reference, data: int) -> Self:
        size = len(reference.ends)
        most = 2 * len(reference.log_weights) + size
        old, new, block = np.zeros((3, most), np.int64)
        matrices = np.zeros((size, size)), np.zeros((size, data))
        arrays = [*np.zeros((4, size)), *matrices, *np.zeros((2, data))]
        return cls(reference, CommonCells(old, new, block, np.zeros(most)), *arrays)


@helper
def _per_datum(problem: ErlangProblem, scale: float) -> float:
    """Return the factor that turns an entry of the table into a density."""
    return 1.0 if len(problem.spans) else 1 / scale


@helper
def _refine(rng: Array, log_weights: Array, hyper: Array, scale: float, blocks: Blocks) -> int:
    """Draw H on the cells that the bins of θ, those of `scale` and the blocks cut, and return their
    number.

    Within a present bin H is a Dirichlet process, and beyond the last it is its prior. A cell that
    either mixture does not reach is in no block.
    """
    cells, ends, size = blocks.cells, blocks.reference.ends, len(log_weights)
    per_time = process.weight_shape(hyper) / hyper[THETA]
    old = new = block = number = first = 0
    position, whole = 0.0, -math.inf
    vector.fill(blocks.shapes, 0.0)
    while old < size or new < size:
        old_edge = (old + 1) * hyper[THETA] if old < size else math.inf
        new_edge = (new + 1) * scale if new < size else math.inf
        block_edge = ends[block] * blocks.reference.scale[0] if block < len(ends) else math.inf
        edge = min(old_edge, new_edge, block_edge)
        if edge > position:
            shape = per_time * (edge - position)
            cells.old[number], cells.new[number] = old, new
            cells.block[number], cells.logs[number] = -1, random.log_gamma(rng, shape)
            if old < size and new < size and block < len(ends):
                cells.block[number] = block
                blocks.shapes[block] += shape
            if old < size:
                whole = log_add(whole, cells.logs[number])
            else:
                cells.logs[number] -= math.log(hyper[PRECISION])
            number, position = number + 1, edge
        if edge == old_edge:
            for k in range(first, number):
                cells.logs[k] += log_weights[old] - whole
            old, first, whole = old + 1, number, -math.inf
        new, block = new + (edge == new_edge), block + (edge == block_edge)
    return number


@helper
def _factorise(
    blocks: Blocks, bins: Array, problem: ErlangProblem, scale: float, size: int
) -> float:
    """Factorise the Gaussian of the first `size` masses, for the cells' `bins` at this θ. Returns
    log |L|.
    """
    cells, rest, masses = blocks.cells, blocks.rest, problem.per_component.masses
    factor = _per_datum(problem, scale)
    vector.fill(rest, 0.0)
    for b in range(size):
        vector.fill(blocks.rows[b], 0.0)
        blocks.mean[b] = 0.0
    for k, j in enumerate(bins):
        if j < len(masses):
            b, mass = cells.block[k], vector.exp(cells.logs[k])
            if b < 0:
                vector.add_multiple(mass, problem.table[j], rest)
            elif mass > 1e-12 * blocks.masses[b]:
                vector.add_multiple(mass / blocks.masses[b], problem.table[j], blocks.rows[b])
                blocks.mean[b] -= mass / blocks.masses[b] * masses[j]
    for p in range(len(rest)):
        rest[p] = 2 * math.sqrt(problem.powers[p]) - factor * blocks.stiffness[p] * rest[p]
    for b in range(size):
        row = blocks.rows[b]
        for p in range(len(row)):
            row[p] *= factor * blocks.stiffness[p]
        blocks.mean[b] += vector.dot(row, rest)
    dense.gram(blocks.rows[:size], blocks.root)
    for b in range(size):
        blocks.root[b, b] += 1 / blocks.reference.usual_masses[b] ** 2
    return whitening.factorise(blocks.root[:size], blocks.mean[:size])


@helper
def _log_likelihood(
    log_weights: Array, scale: float, blocks: Blocks, problem: ErlangProblem
) -> float:
    """Return the log-likelihood from the present table, which must be that of this θ."""
    value = exchange.log_likelihood(log_weights, problem, blocks.rest)
    return value + vector.total(problem.powers) * math.log(_per_datum(problem, scale))


@helper
def _fill_masses(blocks: Blocks, number: int) -> int:
    """Sum so many cells into the blocks' masses. Returns how many blocks they reach, or 0 if one is
    too light.
    """
    cells, size = blocks.cells, 0
    vector.fill(blocks.masses, 0.0)
    for k in range(number):
        if cells.block[k] >= 0:
            blocks.masses[cells.block[k]] += vector.exp(cells.logs[k])
            size = cells.block[k] + 1
    for b in range(size):
        if not blocks.masses[b] > SMALLEST_BLOCK_MASS:
            return 0
    return size


@helper
def _rescale(blocks: Blocks, new_masses: Array, number: int, precision: float, out: Array) -> float:
    """Fill `out` with the logs of the new bins' weights, if the blocks had these masses.

    Returns the change in the log-prior of the masses, which the cells' shares do not depend on.
    """
    cells, change = blocks.cells, 0.0
    for b in range(len(new_masses)):
        if not new_masses[b] > SMALLEST_BLOCK_MASS:
            return -math.inf
        change -= precision * (new_masses[b] - blocks.masses[b])
        new_masses[b] = math.log(new_masses[b] / blocks.masses[b])
        change += (blocks.shapes[b] - 1) * new_masses[b]
    vector.fill(out, -math.inf)
    for k in range(number):
        if cells.block[k] >= 0:
            cells.logs[k] += new_masses[cells.block[k]]
        if cells.new[k] < len(out):
            out[cells.new[k]] = log_add(out[cells.new[k]], cells.logs[k])
    return change


@helper
def _propose(
    rng: Array,
    log_weights: Array,
    hyper: Array,
    scale: float,
    blocks: Blocks,
    problem: ErlangProblem,
) -> float:
    """Propose weights for this θ, into the work's `proposal`. Returns the log-ratio without θ's
    prior.
    """
    number = _refine(rng, log_weights, hyper, scale, blocks)
    size = _fill_masses(blocks, number)
    if size == 0 or not exchange.tabulate(hyper[THETA], problem):
        return -math.inf
    residuals, root, mean = blocks.residuals[:size], blocks.root[:size], blocks.mean[:size]
    before = _log_likelihood(log_weights, hyper[THETA], blocks, problem)
    before -= _factorise(blocks, blocks.cells.old[:number], problem, hyper[THETA], size)
    vector.copy(blocks.masses[:size], residuals)
    whitening.whiten(root, mean, residuals)
    if not exchange.tabulate(scale, problem):
        return -math.inf
    after = -_factorise(blocks, blocks.cells.new[:number], problem, scale, size)
    whitening.colour(root, mean, residuals)
    proposal = problem.per_component.proposal
    after += _rescale(blocks, residuals, number, hyper[PRECISION], proposal)
    if not after > -math.inf:
        return -math.inf
    return after + _log_likelihood(proposal, scale, blocks, problem) - before


@helper
def _follow(reference: Reference, log_weights: Array, scale: float) -> None:
    """Make the present curve the reference, and update the blocks' usual masses."""
    reference.scale[0], first = scale, 0
    vector.copy(log_weights, reference.log_weights)
    for b, end in enumerate(reference.ends):
        mass = 0.0
        for j in range(first, int(end)):
            mass += vector.exp(log_weights[j])
        reference.usual_masses[b] += 0.05 * (mass + 1e-100 - reference.usual_masses[b])
        first = int(end)


@compiled
def update(
    rng: Array,
    log_weights: Array,
    hyper: Array,
    blocks: Blocks,
    problem: ErlangProblem,
    move: Array,
    tune: bool,
) -> None:
    """Propose θ a few times, each with the weights that keep the curve as it is."""
    reference, rates, prior = blocks.reference, blocks.rest, problem.priors[THETA]
    if tune:
        _follow(reference, log_weights, hyper[THETA])
    if not exchange.tabulate(reference.scale[0], problem):
        return
    exchange.mix(reference.log_weights, problem, rates)
    factor = _per_datum(problem, reference.scale[0])
    for p in range(len(rates)):
        blocks.stiffness[p] = math.sqrt(problem.powers[p]) / (factor * rates[p] + 1e-100)
    for _ in range(TRIES_PER_UPDATE):
        move[SCALE] = min(move[SCALE], 3.0)
        scale = hyper[THETA] * math.exp(STEP_PER_SCALE * move[SCALE] * random.normal(rng))
        ratio = log_prior_of_log(prior, scale) - log_prior_of_log(prior, hyper[THETA])
        ratio += _propose(rng, log_weights, hyper, scale, blocks, problem)
        accepted = random.accept(rng, ratio)
        if accepted:
            hyper[THETA] = scale
            vector.copy(problem.per_component.proposal, log_weights)
        count_proposal(move, accepted, tune, TARGET_ACCEPTANCE)
