"""The sampler of the Erlang mixture in the plane: Kim and Kottas, Section 4.1, and further moves.

| move | updates |
| --- | --- |
| `precision`, `spacing` | c₀ and b given the weights |
| `scale` | each θ given the weights and the allocations |
| `weights` | the allocations, and then the weights |
| `clusters` | which events share an atom of the gamma process, without weights |
| `relocate` | each θ given the clusters' members alone, and then their components |
| `collapsed` | c₀ and b given the clusters |

The last three are in `erlang_clusters`. With any of them on, a draw leaves the weights once, makes
all its sweeps on the clusters, and returns to the weights at the end.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_intensity.custom_steps import erlang_clusters as clustering
from pymc_intensity.custom_steps import gamma_process as process
from pymc_intensity.custom_steps import random, vector
from pymc_intensity.custom_steps.compiled import allocating, compiled, helper
from pymc_intensity.custom_steps.densities import is_free
from pymc_intensity.custom_steps.erlang_clusters import Clusters, Pattern
from pymc_intensity.custom_steps.gamma_process import THETA
from pymc_intensity.custom_steps.kernel import ENABLED, SCALE, Kernel, note
from pymc_intensity.events.checks import Array

WALK, WEIGHTS, CLUSTERS, RELOCATE, COLLAPSED = range(2, 7)


class SpatialErlangKernel(Kernel):
    moves = ("precision", "spacing", "scale", "weights", "clusters", "relocate", "collapsed")
    paper_moves = moves[:4]

    hidden: Callable[[Array], Array] | None = None
    """Which points would have gone unseen. The moves need a whole box, so those are imputed."""

    def __init__(self, points: Array, lengths: Array, replicates: float, components: int) -> None:
        self.points, self.lengths, self.replicates = points, lengths, replicates
        self.pattern, events = self._pattern(points), len(points)
        self.sweep_cost = 5 + 0.04 * components**2 + events * (0.5 + 0.01 * events**0.5)

    def _pattern(self, points: Array) -> Pattern:
        points = np.ascontiguousarray(points.T)
        with np.errstate(divide="ignore"):
            logs = np.maximum(np.log(points), -1e9)  # finite, so that 0 · log 0 is 0
        edges = np.column_stack([np.zeros(2), self.lengths])
        return Pattern(points, logs, edges, np.array([[self.replicates], [1.0]]))

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        if self.hidden is not None:
            generator = np.random.default_rng(rng)
            counts = generator.poisson(self.replicates * np.exp(state[0]))
            sources = np.repeat(np.argwhere(counts), counts[counts > 0], axis=0)
            drawn = generator.gamma(sources + 1, hyper[THETA:])
            drawn = drawn[(drawn < self.lengths).all(axis=1)]
            self.pattern = self._pattern(np.vstack([self.points, drawn[self.hidden(drawn)]]))
        sweep(rng, state[0], hyper, self.priors, self.pattern, self.ledger, sweeps, tune)

    def probes(self, state: list[Array], hyper: Array) -> Array:
        return hyper.copy()

    def log_density(self, state: list[Array], hyper: Array) -> float:
        return log_joint(state[0], hyper, self.priors, self.pattern) - self.log_jacobian(hyper)


@compiled
def sweep(
    rng: Array,
    log_weights: Array,
    hyper: Array,
    priors: Array,
    pattern: Pattern,
    ledger: Array,
    sweeps: int,
    tune: bool,
) -> None:
    size, events = len(log_weights), pattern.points.shape[1]
    flat, allocations = log_weights.reshape(-1), np.empty((2, events), np.int64)
    rows, masses, weights = np.empty((2, events, size)), np.empty((3, size)), np.empty((size, size))
    clustered = (
        ledger[CLUSTERS, ENABLED] + ledger[RELOCATE, ENABLED] + ledger[COLLAPSED, ENABLED] > 0
    )
    for _ in range(1 if clustered else sweeps):
        for m in range(size):
            for j in range(size):
                weights[m, j] = vector.exp(log_weights[m, j])
        clustering.fill_rows(pattern, hyper, rows)
        _allocate(rng, weights, rows, allocations, masses[2])
        for axis in range(2):
            if ledger[WALK, ENABLED] and is_free(priors[THETA + axis]):
                _walk(
                    rng,
                    axis,
                    flat,
                    weights,
                    hyper,
                    priors,
                    pattern,
                    allocations,
                    masses,
                    ledger[WALK],
                    tune,
                )
        process.update_given_weights(rng, hyper, priors, flat, ledger, tune)
        clustering.axis_masses(pattern, hyper, masses)
        if clustered:
            _sweep_clusters(
                rng, hyper, priors, pattern, allocations, rows, masses, ledger, sweeps, tune
            )
        if clustered or ledger[WEIGHTS, ENABLED]:
            _draw_weights(rng, hyper, allocations, masses, flat)
            note(ledger[WEIGHTS], True, False, 0.0)


@compiled
def log_joint(log_weights: Array, hyper: Array, priors: Array, pattern: Pattern) -> float:
    size, events = len(log_weights), pattern.points.shape[1]
    rows, masses = np.empty((2, events, size)), np.empty((3, size))
    clustering.fill_rows(pattern, hyper, rows)
    clustering.axis_masses(pattern, hyper, masses)
    weights = np.exp(log_weights)
    total = process.log_process(hyper, priors, process.weight_sums(log_weights.reshape(-1)))
    for i in range(events):
        rate = _bilinear(rows[0, i], weights, rows[1, i]) / (hyper[THETA] * hyper[THETA + 1])
        total += math.log(rate)
    return total - _bilinear(masses[0], weights, masses[1])


@helper
def _bilinear(along: Array, weights: Array, across: Array) -> float:
    total = 0.0
    for m in range(len(weights)):
        total += along[m] * vector.dot(weights[m], across)
    return total


@helper
def _allocate(rng: Array, weights: Array, rows: Array, allocations: Array, shares: Array) -> None:
    """Each event's component: on the second axis from its marginal, then on the first."""
    for i in range(rows.shape[1]):
        along, across = rows[0, i], rows[1, i]
        shares[:] = 0.0
        for m in range(len(along)):
            vector.add_multiple(along[m], weights[m], shares)
        for j in range(len(shares)):
            shares[j] *= across[j]
        second = allocations[1, i] = random.pick(rng, shares, vector.total(shares))
        for m in range(len(shares)):
            shares[m] = along[m] * weights[m, second]
        allocations[0, i] = random.pick(rng, shares, vector.total(shares))


@helper
def _walk(
    rng: Array,
    axis: int,
    log_weights: Array,
    weights: Array,
    hyper: Array,
    priors: Array,
    pattern: Pattern,
    allocations: Array,
    masses: Array,
    move: Array,
    tune: bool,
) -> None:
    sums, shapes = process.weight_sums(log_weights), 0.0
    for j in allocations[axis]:
        shapes += j + 1
    old, log_ratio = hyper[THETA + axis], 0.0
    for sign in (-1, 1):
        if sign > 0:
            hyper[THETA + axis] *= math.exp(move[SCALE] * random.normal(rng))
        scale = hyper[THETA + axis]
        clustering.axis_masses(pattern, hyper, masses)
        total = process.log_process(hyper, priors, sums) - shapes * math.log(scale)
        total -= _bilinear(masses[0], weights, masses[1])
        log_ratio += sign * (total - vector.total(pattern.points[axis]) / scale)
    accepted = random.accept(rng, log_ratio)
    hyper[THETA + axis] = hyper[THETA + axis] if accepted else old
    note(move, accepted, tune, 0.44)


@allocating
def _draw_weights(
    rng: Array, hyper: Array, allocations: Array, masses: Array, log_weights: Array
) -> None:
    size = masses.shape[1]
    counts, products = np.zeros(size * size), np.empty(size * size)
    for i in range(allocations.shape[1]):
        counts[allocations[0, i] * size + allocations[1, i]] += 1
    for m in range(size):
        for j in range(size):
            products[m * size + j] = masses[0, m] * masses[1, j]
    process.draw_weights(rng, hyper, counts, products, log_weights)


@allocating
def _sweep_clusters(
    rng: Array,
    hyper: Array,
    priors: Array,
    pattern: Pattern,
    allocations: Array,
    rows: Array,
    masses: Array,
    ledger: Array,
    sweeps: int,
    tune: bool,
) -> None:
    events, size = rows.shape[1], rows.shape[2]
    clusters = Clusters(
        np.empty(events, np.int64),
        np.empty(events + 1),
        np.empty((2, events + 1), np.int64),
        np.empty(1, np.int64),
    )
    work, log_rates, shares = (
        np.empty((2, events + 1)),
        np.empty((size, size)),
        np.empty((2, events, size)),
    )
    clustering.seat(rng, allocations, process.weight_shape(hyper), size, clusters)
    for _ in range(sweeps):
        if ledger[CLUSTERS, ENABLED]:
            clustering.fill_rows(pattern, hyper, rows)
            clustering.reseat(rng, pattern, hyper, rows, masses, clusters, work)
            note(ledger[CLUSTERS], True, False, 0.0)
        for axis in range(2 if ledger[RELOCATE, ENABLED] else 0):
            clustering.update_axis(
                rng,
                axis,
                pattern,
                hyper,
                priors,
                masses,
                clusters,
                work[0],
                log_rates,
                shares,
                ledger[RELOCATE],
                tune,
            )
        if ledger[COLLAPSED, ENABLED]:
            clustering.update_process(
                rng, hyper, priors, masses, clusters, log_rates, ledger[COLLAPSED], tune
            )
    for i, k in enumerate(clusters.of_event):
        allocations[0, i], allocations[1, i] = clusters.components[0, k], clusters.components[1, k]
