"""The sparse Gaussian process's log-density, and a Gaussian approximation to it.

All that depends on the length scales is kept in a `Basis`. The events enter it as one sum per
inducing point, so a move that keeps the basis costs nothing per event.
"""

import math
from dataclasses import dataclass

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.gaussian_process.basis import (
    correlate,
    fill_inducing_correlations,
    is_ascending,
    within_reach,
)
from pymc_intensity.custom_steps.moves import whitening
from pymc_intensity.custom_steps.numerics import dense, vector

LOG_ROOT, LOG_FACTOR, TRACE = range(3)
# If an inducing point reaches less than this share of the nodes on average, the curvature is summed
# over the nodes that two of them share. Otherwise the dense product is quicker.
BANDED_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class GPProblem(Bundle):
    """The data and the quadrature rule: ∫ λ e is Σ `weights` exp(f) at the `nodes`, for f = log λ −
    m*.

    Nodes of one counted interval share a number in `groups`, below len(span_counts); every other
    node has a number to itself. `matched` asks for Eq. (12). A length scale counts as at least its
    entry of `floors`.
    """

    family: int
    matched: bool
    floors: Array
    inducing: Array
    points: Array
    point_counts: Array
    nodes: Array
    weights: Array
    groups: Array
    span_counts: Array


@dataclass(frozen=True, eq=False)
class Basis(Bundle):
    """All that depends on the length scales, with the Gaussian approximation under them."""

    inner: Array  # K
    root: Array  # L
    cross: Array  # k(Z, nodes)
    bands: Array  # by row of `cross`, the start and the stop of the nodes outside which it is zero
    sums: Array  # Σᵢ k(Z, sᵢ) over the events
    residual: Array  # Eq. (4) at the nodes, for h = 1
    curvature: Array  # the data's approximate precision for h·a
    linear_term: Array  # and their linear term
    factor: Array  # R, where R Rᵀ is the approximate precision of a
    mean: Array  # Rᵀ times the approximate mean of a
    numbers: Array  # log |L|, log |R| and the residual's trace at the events


@dataclass(frozen=True, eq=False)
class GPWork(Bundle):
    """Scratch arrays. `log_target` leaves its point's `whitened`, `f`, `rates` and `masses`
    here.
    """

    whitened: Array
    f: Array
    rates: Array
    masses: Array
    log_masses: Array
    lengths: Array
    per_point: Array
    scaled: Array  # k(Z, nodes), gathered by group
    scaled_bands: Array  # as a basis's `bands`
    # By node:
    slopes: Array  # of the log-likelihood in f
    means: Array  # of the node's term under Eq. (12)
    excess: Array


@dataclass(frozen=True, eq=False)
class Guess(Bundle):
    """The data as one Gaussian observation for each group: Σ `mix` · f, with variance 1."""

    mix: Array  # by node
    observed: Array  # by group


@helper
def _band_of(bands: Array, j: int) -> tuple[int, int]:
    return int(bands[j, 0]), int(bands[j, 1])


@helper
def _move_band(row: Array, band: Array, first: int, stop: int) -> None:
    """Let a row's `band` run from `first` to `stop`, and clear what the old one leaves outside."""
    vector.fill(row[int(band[0]) : first], 0.0)
    vector.fill(row[stop : int(band[1])], 0.0)
    band[0], band[1] = first, stop


@helper
def fill_values(amplitude: float, basis: Basis, a: Array, out: Array) -> None:
    """Fill `out` with f at the nodes, for the coefficients a."""
    vector.fill(out, 0.0)
    for j in range(len(a)):
        first, stop = _band_of(basis.bands, j)
        vector.add_multiple(amplitude * a[j], basis.cross[j, first:], out[first:stop])


@helper
def fill_basis(problem: GPProblem, length_scales: Array, basis: Basis, work: GPWork) -> None:
    """Fill in the basis for these length scales, except for the Gaussian approximation."""
    family, inducing, lengths = problem.family, problem.inducing, work.lengths
    for axis in range(len(length_scales)):
        lengths[axis] = max(length_scales[axis], problem.floors[axis])
    fill_inducing_correlations(family, lengths, inducing, basis.inner)
    nodes, points = problem.nodes, problem.points
    nodes_are_sorted, points_are_sorted = is_ascending(nodes[0]), is_ascending(points[0])
    for j in range(len(basis.root)):
        vector.copy(basis.inner[j, : j + 1], basis.root[j])
        first, stop = within_reach(family, lengths[0], inducing[0, j], nodes[0], nodes_are_sorted)
        _move_band(basis.cross[j], basis.bands[j], first, stop)
        correlate(family, lengths, inducing, j, nodes, first, basis.cross[j, first:stop])
        first, stop = within_reach(family, lengths[0], inducing[0, j], points[0], points_are_sorted)
        correlate(family, lengths, inducing, j, points, first, work.per_point[: stop - first])
        basis.sums[j] = vector.dot(problem.point_counts[first:stop], work.per_point)
    basis.numbers[LOG_ROOT] = dense.cholesky(basis.root)
    if problem.matched:
        _fill_residual(problem, lengths, basis, work)


@helper
def _fill_residual(problem: GPProblem, lengths: Array, basis: Basis, work: GPWork) -> None:
    """Fill in the residual covariance of Eq. (4) at the nodes, and its trace at the events."""
    column, basis.numbers[TRACE] = work.whitened, 0.0
    for i in range(len(problem.point_counts)):
        correlate(problem.family, lengths, problem.points, i, problem.inducing, 0, column)
        dense.solve_lower(basis.root, column)
        basis.numbers[TRACE] += problem.point_counts[i] * (1 - vector.dot(column, column))
    for q in range(len(problem.weights)):
        for j in range(len(column)):
            column[j] = basis.cross[j, q]
        dense.solve_lower(basis.root, column)
        dense.solve_upper(basis.root, column)
        correlate(problem.family, lengths, problem.nodes, q, problem.nodes, 0, basis.residual[q])
        for j in range(len(column)):
            vector.add_multiple(-column[j], basis.cross[j], basis.residual[q])


@helper
def approximate(problem: GPProblem, guess: Guess, basis: Basis, work: GPWork) -> None:
    """Fill the basis's `curvature` and `linear_term`."""
    scaled, bands, reached = work.scaled, work.scaled_bands, 0
    for j in range(len(scaled)):
        first, stop = _band_of(basis.bands, j)
        cross, mix = basis.cross[j, first:stop], guess.mix[first:stop]
        groups = problem.groups[first:stop]
        if len(problem.span_counts):  # otherwise each node is its own group
            first, stop = scaled.shape[1], 0
            for group in groups:
                first, stop = min(first, group), max(stop, group + 1)
        _move_band(scaled[j], bands[j], first, stop)
        row = scaled[j, first:stop]
        if len(problem.span_counts):
            vector.fill(row, 0.0)
            for q in range(len(cross)):
                row[groups[q] - first] += mix[q] * cross[q]
        else:
            for q in range(len(cross)):
                row[q] = mix[q] * cross[q]
        basis.linear_term[j] = basis.sums[j] + vector.dot(row, guess.observed[first:])
        reached += len(row)
    if reached > BANDED_SHARE * scaled.size:
        dense.gram(scaled, basis.curvature)
        return
    for i in range(len(scaled)):
        for j in range(i + 1):
            first, stop = int(max(bands[i, 0], bands[j, 0])), int(min(bands[i, 1], bands[j, 1]))
            shared = vector.dot(scaled[i, first:stop], scaled[j, first:]) if first < stop else 0.0
            basis.curvature[i, j] = shared


@helper
def factorise(amplitude: float, basis: Basis) -> None:
    """Factorise R Rᵀ = K + h² · curvature, and set the mean to R⁻¹ h · linear_term."""
    for i in range(len(basis.factor)):
        vector.copy(basis.inner[i, : i + 1], basis.factor[i])
        vector.add_multiple(amplitude**2, basis.curvature[i], basis.factor[i, : i + 1])
        basis.factor[i, i] *= 1 + 1e-12  # stays positive however many the events
        basis.mean[i] = amplitude * basis.linear_term[i]
    basis.numbers[LOG_FACTOR] = whitening.factorise(basis.factor, basis.mean)


@helper
def log_integrals(problem: GPProblem, amplitude: float, basis: Basis, work: GPWork) -> float:
    """Return the terms of the log-likelihood that come from `work.f`."""
    f, rates, weights = work.f, work.rates, problem.weights
    for q in range(len(f)):
        rates[q] = weights[q] * vector.exp(f[q])
    if problem.matched:
        return _log_moment_matched(amplitude**2, basis, work)
    total, masses = -vector.total(rates), work.masses
    if len(problem.span_counts):
        vector.fill(masses, 0.0)
        for q in range(len(f)):
            masses[problem.groups[q]] += rates[q]
        for g in range(len(problem.span_counts)):
            work.log_masses[g] = vector.log(masses[g])
        total += vector.dot(problem.span_counts, work.log_masses)
    return total


@helper
def _log_moment_matched(variance: float, basis: Basis, work: GPWork) -> float:
    """Return ½ Tr Σ − α log(1 + β) of Eq. (12), from the moments of Eqs. (6) and (7)."""
    means, excess, spread = work.means, work.excess, 0.0
    for q in range(len(means)):
        means[q] = work.rates[q] * math.exp(variance * basis.residual[q, q] / 2)
    for q in range(len(means)):
        row = basis.residual[q]
        for r in range(len(means)):
            excess[r] = vector.exp(variance * row[r]) - 1
        spread += means[q] * vector.dot(means, excess)
    mean = vector.total(means)
    scale = 1e-12 if spread < 1e-12 * mean else spread / mean
    return variance * basis.numbers[TRACE] / 2 - mean * math.log1p(scale) / scale


@helper
def log_target(problem: GPProblem, amplitude: float, basis: Basis, a: Array, work: GPWork) -> float:
    """Return the log-likelihood of the coefficients a, plus the log prior of their z."""
    vector.copy(a, work.whitened)
    dense.times_upper(basis.root, work.whitened)
    fill_values(amplitude, basis, a, work.f)
    value = amplitude * vector.dot(a, basis.sums) - vector.dot(work.whitened, work.whitened) / 2
    return value + log_integrals(problem, amplitude, basis, work)


@helper
def gradient(problem: GPProblem, amplitude: float, basis: Basis, work: GPWork, out: Array) -> None:
    """Fill `out` with the last `log_target`'s gradient in a. Under Eq. (12) it is still the Poisson
    one.
    """
    slopes = work.slopes
    for q in range(len(slopes)):
        g = problem.groups[q]
        observed = problem.span_counts[g] / work.masses[g] if g < len(problem.span_counts) else 0.0
        slopes[q] = work.rates[q] * (observed - 1)
    vector.copy(work.whitened, out)
    dense.times_lower(basis.root, out)
    for j in range(len(out)):
        first, stop = _band_of(basis.bands, j)
        pull = vector.dot(slopes[first:stop], basis.cross[j, first:])
        out[j] = amplitude * (basis.sums[j] + pull) - out[j]
