"""Hamiltonian moves of the Erlang mixture's weights and θ, with the allocations summed out.

Given allocations, a weight that holds N events moves by a share of 1/√N, so Gibbs needs about N
sweeps to cross its range. In y = 2√(κω), where κ is c₀ plus the greatest exposure, the likelihood's
curvature is at most 1, so √N leapfrogs of size about 1 do the same. Near 0, y turns into log ω:
softplus(y) = 2√(κω). A last coordinate is log θ, in units of its conditional standard deviation.
"""

import math

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.distributions.densities import is_free
from pymc_intensity.custom_steps.erlang import density
from pymc_intensity.custom_steps.erlang.density import ErlangProblem
from pymc_intensity.custom_steps.erlang.gamma_process import PRECISION, THETA
from pymc_intensity.custom_steps.moves.metropolis import (
    SCALE,
    count_proposal,
)
from pymc_intensity.custom_steps.numerics import random, vector

LEAPFROGS, CURVATURE = range(2)  # of `ErlangProblem.trajectory`
# Below this y, log softplus(y) is y − eʸ/2 to ten places.
SERIES_BELOW = -12.0


@helper
def _to_coordinates(log_weights: Array, offset: float, y: Array) -> None:
    """Fill in the coordinates y of these weights."""
    for j in range(len(log_weights)):
        log_root = (log_weights[j] + offset) / 2
        root = math.exp(log_root)
        y[j] = (
            log_root + root / 2 if log_root < SERIES_BELOW else root + math.log(-math.expm1(-root))
        )


@helper
def _weights_at(
    y: Array, offset: float, log_weights: Array, slopes: Array, curvatures: Array
) -> None:
    """Fill in log ω at y, half its derivative in y, and the derivative of that one's logarithm."""
    for j in range(len(log_weights)):
        small = vector.exp(-abs(y[j]))
        root = max(y[j], 0.0) + vector.log(1 + small)
        rising = (1.0 if y[j] > 0 else small) / (1 + small)
        log_weights[j] = (
            2 * (y[j] - small / 2 if y[j] < SERIES_BELOW else vector.log(root)) - offset
        )
        slopes[j] = 1 - small / 2 if y[j] < SERIES_BELOW else rising / root
        curvatures[j] = 1 - rising - slopes[j]


@helper
def _energy(log_weights: Array, hyper: Array, problem: ErlangProblem) -> float:
    momentum, slopes = problem.leapfrog.momentum, problem.leapfrog.slopes
    energy = vector.dot(momentum, momentum) / 2 - density.log_target(log_weights, hyper, problem)
    for j in range(len(log_weights)):
        energy -= vector.log(slopes[j])
    return energy


@helper
def _learn_curvature(log_weights: Array, hyper: Array, problem: ErlangProblem) -> None:
    """Update a running mean of the target's second difference in log θ."""
    scale, curvature = hyper[THETA], problem.trajectory[CURVATURE]
    difference = 2 * density.log_target(log_weights, hyper, problem)
    for sign in (-1.0, 1.0):
        hyper[THETA] = scale * math.exp(sign / math.sqrt(curvature))
        difference -= density.log_target(log_weights, hyper, problem)
    hyper[THETA] = scale
    if math.isfinite(difference):
        problem.trajectory[CURVATURE] = max(
            curvature * (0.9 + 0.1 * min(max(difference, 0.0), 5.0)), 1.0
        )


@compiled
def update(
    rng: Array, log_weights: Array, hyper: Array, problem: ErlangProblem, move: Array, tune: bool
) -> None:
    size, old, free = len(log_weights), hyper[THETA], is_free(problem.priors[THETA])
    work, proposal = problem.leapfrog, problem.per_component.proposal
    y, momentum, force, slopes, curvatures = (
        work.y,
        work.momentum,
        work.force,
        work.slopes,
        work.curvatures,
    )
    if tune and free:
        _learn_curvature(log_weights, hyper, problem)
    unit = free / math.sqrt(problem.trajectory[CURVATURE])
    offset = math.log(4 * (hyper[PRECISION] + vector.largest(problem.exposure)))
    move[SCALE] = min(move[SCALE], 2.0)
    step = move[SCALE] * (0.8 + 0.4 * random.uniform(rng))
    steps = math.ceil(problem.trajectory[LEAPFROGS] * (0.5 + random.uniform(rng)))
    _to_coordinates(log_weights, offset, y)
    y[size], before = 0.0, 0.0
    for j in range(size + 1):
        momentum[j] = random.normal(rng)
    for n in range(steps + 1):
        _weights_at(y, offset, proposal, slopes, curvatures)
        hyper[THETA] = old * math.exp(unit * y[size])
        if not 0 < hyper[THETA] < math.inf:
            break
        if n == 0:
            before = _energy(proposal, hyper, problem)
        density.gradient(proposal, hyper, problem, force)
        for j in range(size):
            force[j] = 2 * slopes[j] * force[j] + curvatures[j]
        force[size] = unit * force[size] if free else 0.0
        vector.add_multiple(step if 0 < n < steps else step / 2, force, momentum)
        if n < steps:
            vector.add_multiple(step, momentum, y)
    accepted = 0 < hyper[THETA] < math.inf
    accepted = accepted and random.accept(rng, before - _energy(proposal, hyper, problem))
    if accepted:
        vector.copy(proposal, log_weights)
    else:
        hyper[THETA] = old
    count_proposal(move, accepted, tune, 0.75)
