"""The moves of the sparse Gaussian process. Each takes and keeps the coefficients a.

A move returns the `log_target` at which it ends. The residuals
u = Rᵀ a − mean of the Gaussian approximation are nearly standard normal at any hyperparameters.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps import dense, proposals, random, vector
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.densities import log_priors_of_logs
from pymc_intensity.custom_steps.gaussian_process import density
from pymc_intensity.custom_steps.gaussian_process.density import (
    LOG_FACTOR,
    LOG_ROOT,
    Basis,
    GPProblem,
    GPWork,
    Guess,
)
from pymc_intensity.custom_steps.metropolis import (
    SCALE,
    count_proposal,
)

ELLIPSE, CENTRED, HAMILTONIAN, AMPLITUDE, WALK, LEAP = range(6)
TARGETS = np.array([0.0, 0.3, 0.8, 0.44, 0.3, 0.0])  # of each move's acceptance rate
MOST_LEAPFROGS = 30


@dataclass(frozen=True, eq=False)
class MoveWork(Bundle):
    # By inducing point:
    u: Array
    momentum: Array
    force: Array
    other: Array  # a second set of coefficients
    new_a: Array
    # By node, f at two points of an ellipse:
    here: Array
    there: Array
    # By hyperparameter:
    logs: Array
    new_logs: Array
    new_hyper: Array
    offsets: Array


@dataclass(frozen=True, eq=False)
class GPChain(Bundle):
    """All that one chain keeps between sweeps.

    One basis is the present one, and the other takes proposals. They swap roles on acceptance.
    """

    problem: GPProblem
    guess: Guess
    priors: Array
    shape: Array  # of the hyperparameters' proposals
    first: Basis
    second: Basis
    swapped: Array
    basis_hyper: Array  # for which the present basis was filled; zeros if it is outdated
    work: GPWork
    move_work: MoveWork


@helper
def bases(chain: GPChain) -> tuple[Basis, Basis]:
    """The present one and the spare."""
    return (chain.second, chain.first) if chain.swapped[0] else (chain.first, chain.second)


@helper
def to_residuals(basis: Basis, a: Array, u: Array) -> None:
    vector.copy(a, u)
    dense.times_upper(basis.factor, u)
    vector.add_multiple(-1.0, basis.mean, u)


@helper
def from_residuals(basis: Basis, u: Array, a: Array) -> None:
    vector.copy(u, a)
    vector.add_multiple(1.0, basis.mean, a)
    dense.solve_upper(basis.factor, a)


@helper
def ellipse(rng: Array, chain: GPChain, h: float, a: Array) -> float:
    """Murray, Adams and MacKay's elliptical slice sampler, on an ellipse from the prior."""
    problem, basis, work, own = chain.problem, bases(chain)[0], chain.work, chain.move_work
    other, here, there, f = own.other, own.here, own.there, work.f
    for j in range(len(a)):
        other[j] = random.normal(rng)
    dense.solve_upper(basis.root, other)
    dense.combine_rows(basis.cross, h, a, here)
    dense.combine_rows(basis.cross, h, other, there)
    near, far = h * vector.dot(a, basis.sums), h * vector.dot(other, basis.sums)
    vector.copy(here, f)
    level = near + density.log_integrals(problem, h, basis, work) - random.exponential(rng)
    angle = 2 * math.pi * random.uniform(rng)
    low, high = angle - 2 * math.pi, angle
    while high - low > 1e-12:
        cos, sin = math.cos(angle), math.sin(angle)
        for q in range(len(f)):
            f[q] = cos * here[q] + sin * there[q]
        if cos * near + sin * far + density.log_integrals(problem, h, basis, work) > level:
            for j in range(len(a)):
                a[j] = cos * a[j] + sin * other[j]
            break
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = low + (high - low) * random.uniform(rng)
    return density.log_target(problem, h, basis, a, work)


@helper
def hamiltonian(rng: Array, chain: GPChain, h: float, a: Array, move: Array, tune: bool) -> float:
    """About a quarter turn of (u, momentum), with kicks from what the approximation misses."""
    problem, basis, work, own = chain.problem, bases(chain)[0], chain.work, chain.move_work
    u, momentum, force, new = own.u, own.momentum, own.force, own.new_a
    move[SCALE] = min(move[SCALE], math.pi / 2)
    step = move[SCALE] * (0.75 + 0.5 * random.uniform(rng))
    steps = min(math.ceil(1.3 / move[SCALE]), MOST_LEAPFROGS)
    cos, sin = math.cos(step), math.sin(step)
    to_residuals(basis, a, u)
    for j in range(len(a)):
        momentum[j] = random.normal(rng)
    value = proposed = density.log_target(problem, h, basis, a, work)
    before = value - vector.dot(momentum, momentum) / 2
    for n in range(steps + 1):
        if n:
            for j in range(len(a)):
                u[j], momentum[j] = cos * u[j] + sin * momentum[j], cos * momentum[j] - sin * u[j]
            from_residuals(basis, u, new)
            proposed = density.log_target(problem, h, basis, new, work)
        density.gradient(problem, h, basis, work, force)
        dense.solve_lower(basis.factor, force)
        vector.add_multiple(1.0, u, force)
        vector.add_multiple(step if 0 < n < steps else step / 2, force, momentum)
    accepted = random.accept(rng, proposed - vector.dot(momentum, momentum) / 2 - before)
    count_proposal(move, accepted, tune, TARGETS[HAMILTONIAN])
    if accepted:
        vector.copy(new, a)
    return proposed if accepted else value


@helper
def keep_values(h: float, basis: Basis, a: Array, new_h: float, new: Basis, out: Array) -> float:
    """The coefficients that keep G = h K a under a `new` basis, and the log-Jacobian in z."""
    for j in range(len(a)):
        out[j] = a[j] * h / new_h
    dense.times_upper(basis.root, out)
    dense.times_lower(basis.root, out)
    dense.solve_lower(new.root, out)
    dense.solve_upper(new.root, out)
    return len(a) * math.log(h / new_h) + basis.numbers[LOG_ROOT] - new.numbers[LOG_ROOT]


@helper
def log_volume(basis: Basis) -> float:
    """log |dz/du|."""
    return basis.numbers[LOG_ROOT] - basis.numbers[LOG_FACTOR]


@helper
def _propose_hyper(rng: Array, chain: GPChain, kind: int, hyper: Array, scale: float) -> float:
    """Fill `new_hyper`, and return the proposal's share of the log-ratio."""
    own, ratio = chain.move_work, 0.0
    logs, new_logs = own.logs, own.new_logs
    for j in range(len(hyper)):
        logs[j] = new_logs[j] = math.log(hyper[j])
    if kind == AMPLITUDE:
        new_logs[0] += scale * random.normal(rng)
    elif kind == LEAP:
        ratio = proposals.leap(rng, chain.shape, logs, new_logs, own.offsets)
    else:
        proposals.walk(rng, chain.shape, scale, logs, new_logs)
    for j in range(len(hyper)):
        own.new_hyper[j] = hyper[j] * math.exp(new_logs[j] - logs[j])
    return ratio


@helper
def update_hyper(
    rng: Array, chain: GPChain, kind: int, hyper: Array, a: Array, value: float, scale: float
) -> tuple[float, bool]:
    """Move the hyperparameters from `log_target` `value`, holding G fixed if `CENTRED`, or else u.

    Also returns whether they moved. If `CENTRED` did, the Gaussian approximation is outdated.
    """
    problem, work, own, (basis, spare) = chain.problem, chain.work, chain.move_work, bases(chain)
    new_hyper, new_a, new = own.new_hyper, own.new_a, basis if kind == AMPLITUDE else spare
    ratio = -value - log_priors_of_logs(chain.priors, hyper)
    ratio += _propose_hyper(rng, chain, kind, hyper, scale)
    if kind != AMPLITUDE:
        density.fill_basis(problem, new_hyper[1:], new, work)
    if kind == CENTRED:
        ratio += keep_values(hyper[0], basis, a, new_hyper[0], new, new_a)
    else:
        to_residuals(basis, a, own.u)
        ratio -= log_volume(basis)
        if kind != AMPLITUDE:
            density.approximate(problem, chain.guess, new, work)
        density.factorise(new_hyper[0], new)
        from_residuals(new, own.u, new_a)
        ratio += log_volume(new)
    proposed = density.log_target(problem, new_hyper[0], new, new_a, work)
    if not random.accept(rng, ratio + proposed + log_priors_of_logs(chain.priors, new_hyper)):
        if kind == AMPLITUDE:
            density.factorise(hyper[0], basis)
        return value, False
    vector.copy(new_a, a)
    vector.copy(new_hyper, hyper)
    chain.swapped[0] ^= kind != AMPLITUDE
    return proposed, True


@helper
def climb(chain: GPChain, h: float, a: Array) -> None:
    """A damped Newton step. It is no Markov move, and serves only to start tuning near the mode."""
    problem, basis, work = chain.problem, bases(chain)[0], chain.work
    best, trial = chain.move_work.other, chain.move_work.new_a
    vector.copy(basis.mean, best)
    dense.solve_upper(basis.factor, best)
    value = density.log_target(problem, h, basis, a, work)
    for halvings in range(20):
        for j in range(len(a)):
            trial[j] = a[j] + (best[j] - a[j]) * 0.5**halvings
        if density.log_target(problem, h, basis, trial, work) > value:
            vector.copy(trial, a)
            break
