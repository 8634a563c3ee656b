"""The sampler of the Erlang mixture in the plane: Kim and Kottas, Section 4.1, and further moves.

| move | updates |
| --- | --- |
| `precision`, `spacing` | c₀ and b given the weights |
| `scale` | each θ given the weights and the allocations |
| `weights` | the allocations, and then the weights |
| `clusters` | which events share an atom of the gamma process, without weights |
| `relocate` | each θ given the clusters' members alone, and then their components |
| `collapsed` | c₀ and b given the clusters |

The last three are in `clusters`. With any of them on, a draw leaves the weights once, makes
all its sweeps on the clusters, and returns to the weights at the end.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.distributions.densities import is_free
from pymc_intensity.custom_steps.erlang import clusters as clustering
from pymc_intensity.custom_steps.erlang import gamma_process as process
from pymc_intensity.custom_steps.erlang.clusters import Pattern
from pymc_intensity.custom_steps.erlang.gamma_process import THETA
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.moves.metropolis import (
    ENABLED,
    SCALE,
    accept_or_restore,
    count_proposal,
    count_untuned,
    propose_multiple,
)
from pymc_intensity.custom_steps.numerics import dense, random, vector

WALK, WEIGHTS, CLUSTERS, RELOCATE, COLLAPSED = range(2, 7)
# Several are made in a sweep, since c₀ and the number of clusters hold each other closely. A
# judgement.
RESEATINGS_PER_SWEEP = 4


class SpatialErlangKernel(Kernel):
    """The kernel of the Erlang mixture in the plane, with so many `components` along each axis."""

    moves = ("precision", "spacing", "scale", "weights", "clusters", "relocate", "collapsed")
    paper_moves = moves[:4]
    tuning = 300

    hidden: Callable[[Array], Array] | None = None
    """The chance that a point goes unseen. The moves need a whole box, so those are imputed."""

    def __init__(self, points: Array, lengths: Array, replicates: float, components: int) -> None:
        self.sites = self.points = points
        self.lengths, self.replicates = lengths, replicates
        self.components, events = components, len(points)
        self.sweep_cost = 5 + 0.05 * components**2 + events * (1 + 0.04 * events**0.5)

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        self.pattern = self._pattern(self.points)

    def set_data(self, counts: Array, exposure: Array) -> None:
        self.points = np.repeat(self.sites, np.asarray(counts, np.int64), axis=0)
        (self.replicates,) = exposure.astype(float)
        self.pattern = self._pattern(self.points)

    def _pattern(self, points: Array) -> Pattern:
        return Pattern.of(points, self.lengths, self.replicates, self.priors, self.components)

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        if self.hidden is not None:
            generator = np.random.default_rng(rng)
            counts = generator.poisson(self.replicates * np.exp(state[0]))
            sources = np.repeat(np.argwhere(counts), counts[counts > 0], axis=0)
            drawn = generator.gamma(sources + 1, hyper[THETA:])
            drawn = drawn[(drawn < self.lengths).all(axis=1)]
            unseen = drawn[generator.random(len(drawn)) < self.hidden(drawn)]
            self.pattern = self._pattern(np.vstack([self.points, unseen]))
        sweep(rng, state[0], hyper, self.pattern, self.ledger, sweeps, tune)

    def probes(self, state: list[Array], hyper: Array) -> Array:
        return hyper.copy()

    def log_density(self, state: list[Array], hyper: Array) -> float:
        return log_joint(state[0], hyper, self.pattern) - self.log_jacobian(hyper)


@compiled
def sweep(
    rng: Array,
    log_weights: Array,
    hyper: Array,
    pattern: Pattern,
    ledger: Array,
    sweeps: int,
    tune: bool,
) -> None:
    flat, clustered = log_weights.reshape(-1), vector.total(ledger[CLUSTERS:, ENABLED]) > 0
    for _ in range(1 if clustered else sweeps):
        _prepare(log_weights, hyper, pattern)
        _allocate(rng, pattern.work.weights, pattern)
        for axis in range(2):
            if ledger[WALK, ENABLED] and is_free(pattern.priors[THETA + axis]):
                _walk(rng, axis, flat, hyper, pattern, ledger[WALK], tune)
        process.update_given_weights(rng, hyper, pattern.priors, flat, ledger, tune)
        clustering.axis_masses(pattern, hyper, 0, 2)
        if clustered:
            _sweep_clusters(rng, hyper, pattern, ledger, sweeps, tune)
        if clustered or ledger[WEIGHTS, ENABLED]:
            _draw_weights(rng, hyper, pattern, log_weights)
            count_untuned(ledger[WEIGHTS], True)


@compiled
def log_joint(log_weights: Array, hyper: Array, pattern: Pattern) -> float:
    _prepare(log_weights, hyper, pattern)
    weights, rows = pattern.work.weights, pattern.rows
    total = process.log_process(hyper, pattern.priors, process.weight_sums(log_weights.reshape(-1)))
    for i in range(rows.shape[1]):
        rate = _bilinear(rows[0, i], weights, rows[1, i]) / (hyper[THETA] * hyper[THETA + 1])
        total += math.log(rate)
    return total - _bilinear(pattern.masses[0], weights, pattern.masses[1])


@helper
def _prepare(log_weights: Array, hyper: Array, pattern: Pattern) -> None:
    """Fill the rows and masses, and the weights."""
    clustering.fill_rows(pattern, hyper)
    clustering.axis_masses(pattern, hyper, 0, 2)
    weights = pattern.work.weights
    for m in range(len(weights)):
        for j in range(len(weights)):
            weights[m, j] = vector.exp(log_weights[m, j])


@helper
def _bilinear(along: Array, weights: Array, across: Array) -> float:
    total = 0.0
    for m in range(len(weights)):
        total += along[m] * vector.dot(weights[m], across)
    return total


@helper
def _allocate(rng: Array, weights: Array, pattern: Pattern) -> None:
    """Draw each event's component: on the second axis from its marginal, and then on the first."""
    shares, allocations = pattern.work.row, pattern.allocations
    for i in range(allocations.shape[1]):
        along, across = pattern.rows[0, i], pattern.rows[1, i]
        dense.combine_rows(weights, 1.0, along, shares)
        for j in range(len(shares)):
            shares[j] *= across[j]
        second = allocations[1, i] = random.pick(rng, shares, vector.total(shares))
        for m in range(len(shares)):
            shares[m] = along[m] * weights[m, second]
        allocations[0, i] = random.pick(rng, shares, vector.total(shares))


@helper
def _log_given_weights(axis: int, log_weights: Array, hyper: Array, pattern: Pattern) -> float:
    """Return the terms in one axis's θ: −Σ ωⱼ Kⱼ − Σ jᵢ log θ − Σ sᵢ/θ, and the priors."""
    scale, shapes = hyper[THETA + axis], 0.0
    for j in pattern.allocations[axis]:
        shapes += j + 1
    clustering.axis_masses(pattern, hyper, 0, 2)
    total = process.log_process(hyper, pattern.priors, process.weight_sums(log_weights))
    total -= shapes * math.log(scale)
    total -= _bilinear(pattern.masses[0], pattern.work.weights, pattern.masses[1])
    return total - vector.total(pattern.points[axis]) / scale


@helper
def _walk(
    rng: Array,
    axis: int,
    log_weights: Array,
    hyper: Array,
    pattern: Pattern,
    move: Array,
    tune: bool,
) -> None:
    before = _log_given_weights(axis, log_weights, hyper, pattern)
    old = propose_multiple(rng, hyper, THETA + axis, move[SCALE])
    after = _log_given_weights(axis, log_weights, hyper, pattern)
    accepted = accept_or_restore(rng, after - before, hyper, THETA + axis, old)
    count_proposal(move, accepted, tune, 0.44)


@helper
def _draw_weights(rng: Array, hyper: Array, pattern: Pattern, log_weights: Array) -> None:
    counts, products = pattern.work.counts, pattern.work.row
    for m in range(len(counts)):
        vector.fill(counts[m], 0.0)
    for i in range(len(pattern.of_event)):
        counts[pattern.allocations[0, i], pattern.allocations[1, i]] += 1
    for m in range(len(counts)):
        for j in range(len(products)):
            products[j] = pattern.masses[0, m] * pattern.masses[1, j]
        process.draw_weights(rng, hyper, counts[m], products, log_weights[m])


@helper
def _sweep_clusters(
    rng: Array, hyper: Array, pattern: Pattern, ledger: Array, sweeps: int, tune: bool
) -> None:
    clustering.seat(rng, pattern, process.weight_shape(hyper))
    for _ in range(sweeps):
        clustering.fill_rows(pattern, hyper)
        for _ in range(RESEATINGS_PER_SWEEP):
            if ledger[CLUSTERS, ENABLED]:
                clustering.reseat(rng, pattern, hyper)
                count_untuned(ledger[CLUSTERS], True)
            if ledger[COLLAPSED, ENABLED]:
                clustering.update_process(rng, pattern, hyper, ledger[COLLAPSED], tune)
        for axis in range(2 if ledger[RELOCATE, ENABLED] else 0):
            clustering.update_axis(rng, axis, pattern, hyper, ledger[RELOCATE], tune)
    for i, k in enumerate(pattern.of_event):
        for axis in range(2):
            pattern.allocations[axis, i] = pattern.components[axis, k]
