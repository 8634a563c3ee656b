"""The spatial Erlang mixture with its weights integrated out.

A gamma process is made of atoms, and the events that share an atom form a cluster (Lo and Weng,
1989). With a = c₀ θ₁ θ₂/b, clusters of sizes nₖ in components jₖ have the density

    exp(−a Σⱼ log(1 + Kⱼ/c₀)) ∏ₖ a Γ(nₖ) (c₀ + K_jₖ)^(−nₖ) ∏ᵢ∈ₖ ga(sᵢ | jₖ, 1/θ).

Clusters are independent given their members, so their components can be summed out when θ moves.
θ is then held only by the clusters' spread, and not by where they lie.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle, zeros
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.distributions.densities import is_free, log_priors_of_logs
from pymc_intensity.custom_steps.erlang import basis
from pymc_intensity.custom_steps.erlang.gamma_process import PRECISION, SPACING, THETA, weight_shape
from pymc_intensity.custom_steps.moves.metropolis import (
    SCALE,
    accept_or_restore,
    count_proposal,
    propose_multiple,
)
from pymc_intensity.custom_steps.numerics import random, vector

WHOLE = np.arange(basis.MAX_COMPONENTS + 1.0)
FOUR_INVERSES = 1 / np.maximum(WHOLE * (WHOLE - 1) * (WHOLE - 2) * (WHOLE - 3), 1)


@dataclass(frozen=True, eq=False)
class PatternWork(Bundle):
    """The scratch arrays of a `Pattern`."""

    row: Array  # a number for each component of one axis
    shares: Array  # by (present or proposed θ, cluster, j), the components' weights
    # By event or cluster:
    before: Array  # the last event before it in the same component
    pulls: Array  # 1/(c₀ + K)
    offers: Array  # each cluster's weight for one event
    log_sums: Array  # Σ log s over its members
    # By component (j, j'):
    weights: Array  # ω
    counts: Array
    latest: Array  # the last event seated there
    log_rates: Array  # log(c₀ + K), transposed


@dataclass(frozen=True, eq=False)
class Pattern(Bundle):
    """The points, and all that a sweep knows of them. Clusters fill their arrays' first places."""

    points: Array  # by (axis, event)
    logs: Array
    edges: Array  # the window's two, per axis
    exposure: Array
    priors: Array
    allocations: Array  # by (axis, event), its component
    of_event: Array  # each event's cluster
    components: Array  # by (axis, cluster)
    number: Array  # of clusters
    sizes: Array
    rows: Array  # Pois(j; s/θ) by (axis, event, j)
    masses: Array  # each axis's factor of K
    work: PatternWork

    @classmethod
    def of(cls, points: Array, lengths: Array, replicates: float, priors: Array, size: int) -> Self:
        with np.errstate(divide="ignore"):
            logs = np.maximum(np.log(points.T), -1e9)  # finite, so that 0 · log 0 is 0
        n = len(points)
        squares = dict.fromkeys(["weights", "counts", "latest", "log_rates"], (size, size))
        return cls(
            points=points.T,
            logs=logs,
            edges=np.column_stack([np.zeros(2), lengths]),
            exposure=np.array([[replicates], [1.0]]),
            priors=priors,
            allocations=np.zeros((2, n), np.int64),
            of_event=np.zeros(n, np.int64),
            components=np.zeros((2, n + 1), np.int64),
            number=np.zeros(1, np.int64),
            sizes=np.zeros(n + 1),
            rows=np.zeros((2, n, size)),
            masses=np.zeros((2, size)),
            work=zeros(PatternWork, n + 1, row=size, shares=(2, n, size), **squares),
        )


@helper
def axis_masses(pattern: Pattern, hyper: Array, first: int, stop: int) -> None:
    """Fill `masses` for the axes from `first` to `stop`."""
    for axis in range(first, stop):
        edges, exposure, masses = pattern.edges[axis], pattern.exposure[axis], pattern.masses
        basis.exposed_masses(edges, exposure, hyper[THETA + axis], pattern.work.row, masses[axis])


@helper
def fill_rows(pattern: Pattern, hyper: Array) -> None:
    rows = pattern.rows
    for axis in range(2):
        log_scale = math.log(hyper[THETA + axis])
        for i in range(rows.shape[1]):
            x, row = pattern.points[axis, i] / hyper[THETA + axis], rows[axis, i]
            if x > 600:
                basis.poisson_row(x, row)
                continue
            # Four interleaved recursions, since a single one waits on each multiplication.
            row[0] = math.exp(-x)
            for j in range(1, min(4, len(row))):
                row[j] = row[j - 1] * x * basis.INVERSES[j - 1]
            power = math.exp(4 * (pattern.logs[axis, i] - log_scale))
            for j in range(4, len(row)):
                row[j] = row[j - 4] * (power * FOUR_INVERSES[j]) if row[j - 4] > 1e-270 else 0.0


@helper
def seat(rng: Array, pattern: Pattern, shape: float) -> None:
    """Split each component's events into clusters, by the Chinese restaurant process."""
    latest, seated, before = pattern.work.latest, pattern.work.counts, pattern.work.before
    for m in range(len(seated)):
        vector.fill(seated[m], 0.0)
    number = 0
    for i in range(len(pattern.of_event)):
        m, j = pattern.allocations[0, i], pattern.allocations[1, i]
        back = random.uniform(rng) * (seated[m, j] + shape)
        if back < seated[m, j]:
            other = int(latest[m, j])
            for _ in range(int(back)):
                other = int(before[other])
            k = pattern.of_event[other]
        else:
            k, number = number, number + 1
            pattern.sizes[k], pattern.components[0, k], pattern.components[1, k] = 0, m, j
        pattern.of_event[i], before[i], latest[m, j] = k, latest[m, j], i
        pattern.sizes[k] += 1
        seated[m, j] += 1
    pattern.number[0] = number


@helper
def _poisson(rng: Array, row: Array, x: float) -> int:
    """Draw a Poisson draw from its probabilities, outward from the mode; −1 if it lies beyond
    them.
    """
    mode, remaining = basis.poisson_mode(x, len(row)), random.uniform(rng)
    for distance in range(len(row)):
        for j in (mode + distance, mode - distance - 1):
            if 0 <= j < len(row):
                remaining -= row[j]
                if remaining < 0:
                    return j
    return -1


@helper
def reseat(rng: Array, pattern: Pattern, hyper: Array) -> None:
    """Draw each event's cluster given all others: Neal's (2000) Algorithm 8.

    The one vacant cluster's component is drawn from the event's own Erlang densities, which then
    cancel from its weight.
    """
    a, c = weight_shape(hyper), hyper[PRECISION]
    of_event, sizes, rows, masses = pattern.of_event, pattern.sizes, pattern.rows, pattern.masses
    first, second = pattern.components[0], pattern.components[1]
    pull, weights, number = pattern.work.pulls, pattern.work.offers, pattern.number[0]
    for k in range(number):
        pull[k] = 1 / (c + masses[0, first[k]] * masses[1, second[k]])
    for i in range(len(of_event)):
        along, across, vacant = rows[0, i], rows[1, i], of_event[i]
        sizes[vacant] -= 1
        if sizes[vacant]:
            vacant = number
            first[vacant] = _poisson(rng, along, pattern.points[0, i] / hyper[THETA])
            second[vacant] = _poisson(rng, across, pattern.points[1, i] / hyper[THETA + 1])
            inside = first[vacant] >= 0 and second[vacant] >= 0
            pull[vacant] = inside / (c + masses[0, first[vacant]] * masses[1, second[vacant]])
            sizes[vacant] = 0
        for k in range(number):
            density = along[np.uint64(first[k])] * across[np.uint64(second[k])]
            weights[k] = sizes[k] * pull[k] * density
        weights[vacant] = a * pull[vacant]
        offered = weights[: max(number, vacant + 1)]
        total = vector.total(offered)
        chosen = random.pick(rng, offered, total) if total > 0 else of_event[i]
        of_event[i], number = chosen, max(number, chosen + 1)
        sizes[chosen] += 1
        if vacant < number and sizes[vacant] == 0:  # the last cluster takes the emptied place
            number -= 1
            sizes[vacant], pull[vacant] = sizes[number], pull[number]
            first[vacant], second[vacant] = first[number], second[number]
            for other in range(len(of_event)):
                of_event[other] = vacant if of_event[other] == number else of_event[other]
    pattern.number[0] = number


@helper
def _log_rates(c: float, along: Array, across: Array, out: Array) -> float:
    """Fill `out[j', j]` with log(c₀ + K), and return Σ log(1 + K/c₀)."""
    total, log_c = 0.0, math.log(c)
    for m in range(len(across)):
        row = out[m]
        for j in range(len(along)):
            row[j] = vector.log(vector.fma(along[j], across[m], c))
        total += vector.total(row) - len(row) * log_c
    return total


@helper
def _log_axis(axis: int, pattern: Pattern, hyper: Array, shares: Array) -> float:
    """Return the terms in one axis's θ, with the clusters' components on that axis summed out.

    `shares[k]` receives cluster k's weights of those components.
    """
    masses, log_sums, log_rates = pattern.masses, pattern.work.log_sums, pattern.work.log_rates
    scale, a = hyper[THETA + axis], weight_shape(hyper)
    log_scale, number = math.log(scale), pattern.number[0]
    axis_masses(pattern, hyper, axis, axis + 1)
    area = _log_rates(hyper[PRECISION], masses[axis], masses[1 - axis], log_rates)
    total = number * math.log(a) - a * area
    for k in range(number):
        size, row, rates = pattern.sizes[k], shares[k], log_rates[pattern.components[1 - axis, k]]
        slope = log_sums[k] - size * log_scale
        for j in range(len(row)):
            row[j] = WHOLE[j] * slope - size * (basis.LOG_FACTORIALS[j] + rates[j])
        top = vector.largest(row)
        for j in range(len(row)):
            row[j] = vector.exp(row[j] - top)
        total += top + math.log(vector.total(row))
    points = pattern.points[axis]
    total -= len(points) * log_scale + vector.total(points) / scale
    return total + log_priors_of_logs(pattern.priors, hyper)


@helper
def update_axis(
    rng: Array, axis: int, pattern: Pattern, hyper: Array, move: Array, tune: bool
) -> None:
    """Walk one axis's θ, and then draw every cluster's component on that axis."""
    log_sums, shares = pattern.work.log_sums, pattern.work.shares
    vector.fill(log_sums[: pattern.number[0]], 0.0)
    for i, k in enumerate(pattern.of_event):
        log_sums[k] += pattern.logs[axis, i]
    now, current = 0, _log_axis(axis, pattern, hyper, shares[0])
    for _ in range(2 if is_free(pattern.priors[THETA + axis]) else 0):
        old = propose_multiple(rng, hyper, THETA + axis, move[SCALE])
        proposed = _log_axis(axis, pattern, hyper, shares[1 - now])
        accepted = accept_or_restore(rng, proposed - current, hyper, THETA + axis, old)
        if accepted:
            now, current = 1 - now, proposed
        count_proposal(move, accepted, tune, 0.4)
    for k in range(pattern.number[0]):
        row = shares[now, k]
        pattern.components[axis, k] = random.pick(rng, row, vector.total(row))
    axis_masses(pattern, hyper, axis, axis + 1)


@helper
def _rate_sums(c: float, pattern: Pattern) -> tuple[float, float]:
    """Return Σⱼ log(1 + Kⱼ/c₀) over the components, and Σₖ nₖ log(c₀ + K) over the clusters."""
    log_rates, sizes = pattern.work.log_rates, 0.0
    area = _log_rates(c, pattern.masses[0], pattern.masses[1], log_rates)
    for k in range(pattern.number[0]):
        sizes += pattern.sizes[k] * log_rates[pattern.components[1, k], pattern.components[0, k]]
    return area, sizes


@helper
def _log_process(pattern: Pattern, hyper: Array, sums: tuple[float, float]) -> float:
    """Return the terms of the module's density that hold c₀ and b, from the `_rate_sums`."""
    a, (area, sizes) = weight_shape(hyper), sums
    clusters = pattern.number[0] * math.log(a) - a * area - sizes
    return clusters + log_priors_of_logs(pattern.priors, hyper)


@helper
def update_process(rng: Array, pattern: Pattern, hyper: Array, move: Array, tune: bool) -> None:
    """Walk c₀ and b given the clusters."""
    sums = _rate_sums(hyper[PRECISION], pattern)
    current = _log_process(pattern, hyper, sums)
    for k in (SPACING, PRECISION, SPACING, PRECISION):
        if is_free(pattern.priors[k]):
            old = propose_multiple(rng, hyper, k, (0.5 if k == SPACING else 1.0) * move[SCALE])
            new_sums = _rate_sums(hyper[k], pattern) if k == PRECISION else sums
            proposed = _log_process(pattern, hyper, new_sums)
            accepted = accept_or_restore(rng, proposed - current, hyper, k, old)
            if accepted:
                current, sums = proposed, new_sums
            count_proposal(move, accepted, tune, 0.4)
