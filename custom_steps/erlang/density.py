"""The Erlang mixture's posterior in time, with the allocations summed out, and its gradient."""

import math
from dataclasses import dataclass

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.erlang import basis
from pymc_intensity.custom_steps.erlang import gamma_process as process
from pymc_intensity.custom_steps.erlang.gamma_process import PRECISION, THETA
from pymc_intensity.custom_steps.numerics import vector


@dataclass(frozen=True, eq=False)
class ComponentWork(Bundle):
    """Scratch arrays, by component."""

    row: Array
    masses: Array  # Kⱼ
    weights: Array  # ωⱼ over the largest
    shares: Array  # of one position's or one span's events
    proposal: Array  # of log ω


@dataclass(frozen=True, eq=False)
class PositionWork(Bundle):
    """Scratch arrays, by position."""

    values: Array
    pulls: Array  # the likelihood's derivatives
    left: Array  # of a uniform draw, as the components are passed
    term: Array
    chosen: Array


@dataclass(frozen=True, eq=False)
class LeapfrogWork(Bundle):
    """Scratch arrays of the Hamiltonian move, with an entry for each component and one for θ."""

    y: Array
    momentum: Array
    force: Array
    slopes: Array
    curvatures: Array
    row: Array
    at: Array
    beyond: Array


@dataclass(frozen=True, eq=False)
class ErlangProblem(Bundle):
    """The data and the scratch of the mixture in time.

    There are `counts` events at each of `positions`; or, if there are `spans`, in each span. In
    that case `positions` are the edges of pieces, each with its `piece_exposure` and span.
    """

    positions: Array
    counts: Array
    powers: Array  # the counts, as floats
    spans: Array
    piece_exposure: Array
    exposure_edges: Array
    exposure: Array
    priors: Array
    trajectory: Array  # what the Hamiltonian move keeps
    allocated: Array  # each component's events
    table: Array  # by (component, datum), for `exchange` and `balance`
    per_component: ComponentWork
    per_position: PositionWork
    leapfrog: LeapfrogWork


@helper
def log_weight_of_one_event(problem: ErlangProblem) -> float:
    """Return the log of a weight that gives at most one event."""
    return -math.log(vector.largest(problem.exposure))


@helper
def expected(log_weights: Array, scale: float, problem: ErlangProblem) -> float:
    """Return ∫ λ e = Σ ωⱼ Kⱼ."""
    row, masses = problem.per_component.row, problem.per_component.masses
    basis.exposed_masses(problem.exposure_edges, problem.exposure, scale, row, masses)
    for j in range(len(row)):
        row[j] = vector.exp(log_weights[j])
    return vector.dot(row, masses)


@helper
def log_likelihood(log_weights: Array, scale: float, problem: ErlangProblem) -> float:
    """Return Σ log λ(tᵢ) − ∫ λ e; for counts, Σ n log(a span's ∫ λ e) − ∫ λ e."""
    total, values = -expected(log_weights, scale, problem), problem.per_position.values
    if len(problem.spans) == 0:
        basis.log_mixture(log_weights, problem.positions, scale, values)
        log_scale = math.log(scale)
        for p in range(len(values)):
            values[p] = problem.counts[p] * (values[p] - log_scale)
        return total + vector.total(values)
    basis.interval_masses(log_weights, problem.positions, scale, problem.per_component.row, values)
    mass = 0.0
    for k, span in enumerate(problem.spans):
        if span >= 0:
            mass += problem.piece_exposure[k] * values[k]
            if k + 1 == len(problem.spans) or problem.spans[k + 1] != span:
                count = problem.counts[span]
                total, mass = total + (count * math.log(mass) if count else 0.0), 0.0
    return total


@helper
def log_target(log_weights: Array, hyper: Array, problem: ErlangProblem) -> float:
    """Return the log-density of the logs of the weights and the hyperparameters."""
    prior = process.log_process(hyper, problem.priors, process.weight_sums(log_weights))
    return prior + log_likelihood(log_weights, hyper[THETA], problem)


@compiled
def log_joint(log_weights: Array, hyper: Array, problem: ErlangProblem) -> float:
    return log_target(log_weights, hyper, problem)


@helper
def _edge_pulls(log_weights: Array, scale: float, problem: ErlangProblem, out: Array) -> None:
    """Fill `out` with the derivatives of Σ n log(a span's mass) in the integral of λ beyond each
    edge.
    """
    masses, spans, first, mass = problem.per_position.values, problem.spans, 0, 0.0
    basis.interval_masses(log_weights, problem.positions, scale, problem.per_component.row, masses)
    vector.fill(out, 0.0)
    for k, span in enumerate(spans):
        mass += problem.piece_exposure[k] * masses[k]
        if k + 1 == len(spans) or spans[k + 1] != span:
            for piece in range(first, k + 1 if span >= 0 and problem.counts[span] else first):
                pull = problem.piece_exposure[piece] * problem.counts[span] / mass
                out[piece] += pull
                out[piece + 1] -= pull
            first, mass = k + 1, 0.0


@helper
def gradient(log_weights: Array, hyper: Array, problem: ErlangProblem, out: Array) -> None:
    """Fill `out` with the gradient of `log_target`, in each log ω and last in log θ.

    The data enter through sums over positions of Pois(j; x), `at` events and `beyond` edges. In
    log θ, the derivative of a density is (j + 1)(Pois(j + 1) − Pois(j))/θ, and that of its integral
    beyond x is (j + 1) Pois(j + 1).
    """
    scale, pulls, row = hyper[THETA], problem.per_position.pulls, problem.leapfrog.row
    at, beyond, exposure = problem.leapfrog.at, problem.leapfrog.beyond, problem.exposure
    vector.fill(at, 0.0)
    vector.fill(beyond, 0.0)
    if len(problem.spans):
        _edge_pulls(log_weights, scale, problem, pulls)
    else:
        basis.log_mixture(log_weights, problem.positions, scale, pulls)
        for p in range(len(pulls)):
            pulls[p] = problem.counts[p] * vector.exp(-pulls[p])
    basis.add_sums(pulls, problem.positions, scale, row, beyond if len(problem.spans) else at)
    for k, edge in enumerate(problem.exposure_edges):
        fall = (exposure[k - 1] if k else 0.0) - (exposure[k] if k < len(exposure) else 0.0)
        basis.poisson_row(edge / scale, row)
        vector.add_multiple(fall, row, beyond)
    shape, size, running, stretch = process.weight_shape(hyper), len(log_weights), 0.0, 0.0
    for j in range(size):
        out[j] = vector.exp(log_weights[j])
    sums = size, vector.total(log_weights), vector.total(out[:size])
    for j in range(size):
        running += beyond[j]
        stretch += out[j] * (j + 1) * (at[j + 1] - at[j] + beyond[j + 1])
        out[j] = shape + out[j] * (at[j] + running - hyper[PRECISION])
    for step in (-1e-4, 1e-4):  # the priors, by a central difference
        hyper[THETA] = scale * math.exp(step)
        stretch += process.log_process(hyper, problem.priors, sums) / (2 * step)
    hyper[THETA], out[size] = scale, stretch
