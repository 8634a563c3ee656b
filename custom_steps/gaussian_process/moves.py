"""The moves of the sparse Gaussian process. Each updates the chain's coefficients a.

A move returns the `log_target` at which it ends. The residuals
u = Rᵀ a − mean of the Gaussian approximation are nearly standard normal at any hyperparameters.
"""

import math
from dataclasses import dataclass

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.distributions.densities import log_priors_of_logs
from pymc_intensity.custom_steps.gaussian_process import density
from pymc_intensity.custom_steps.gaussian_process.density import (
    LOG_FACTOR,
    LOG_ROOT,
    Basis,
    GPProblem,
    GPWork,
    Guess,
)
from pymc_intensity.custom_steps.moves import joint_moves, split_hamiltonian, whitening
from pymc_intensity.custom_steps.moves.joint_moves import JointProposal
from pymc_intensity.custom_steps.moves.metropolis import (
    SCALE,
    accept_or_restore,
    count_proposal,
    propose_multiple,
)
from pymc_intensity.custom_steps.moves.split_hamiltonian import Trajectory
from pymc_intensity.custom_steps.numerics import dense, random, vector

ELLIPSE, CENTRED, HAMILTONIAN, AMPLITUDE, WALK, LEAP = range(6)


@dataclass(frozen=True, eq=False)
class MoveWork(Bundle):
    """The scratch arrays of the moves."""

    # By inducing point:
    u: Array
    other: Array  # a second set of coefficients
    new_a: Array
    # By node, f at two points of an ellipse:
    here: Array
    there: Array


@dataclass(frozen=True, eq=False)
class GPChain(Bundle):
    """All that one chain keeps between sweeps.

    One basis is the present one, and the other takes proposals. They swap roles on acceptance.
    """

    problem: GPProblem
    guess: Guess
    a: Array
    first: Basis
    second: Basis
    swapped: Array
    basis_hyper: Array  # for which the present basis was filled; zeros if it is outdated
    work: GPWork
    move_work: MoveWork
    proposal: JointProposal
    trajectory: Trajectory


@helper
def bases(chain: GPChain) -> tuple[Basis, Basis]:
    """Return the present basis and the spare one."""
    return (chain.second, chain.first) if chain.swapped[0] else (chain.first, chain.second)


@helper
def to_residuals(basis: Basis, a: Array, u: Array) -> None:
    vector.copy(a, u)
    whitening.whiten(basis.factor, basis.mean, u)


@helper
def from_residuals(basis: Basis, u: Array, a: Array) -> None:
    vector.copy(u, a)
    whitening.colour(basis.factor, basis.mean, a)


@helper
def ellipse(rng: Array, chain: GPChain, h: float, a: Array) -> float:
    """Run Murray, Adams and MacKay's elliptical slice sampler, on an ellipse from the prior."""
    problem, basis, work, move_work = chain.problem, bases(chain)[0], chain.work, chain.move_work
    other, here, there, f = move_work.other, move_work.here, move_work.there, work.f
    for j in range(len(a)):
        other[j] = random.normal(rng)
    dense.solve_upper(basis.root, other)
    density.fill_values(h, basis, a, here)
    density.fill_values(h, basis, other, there)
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
def _target_of_residuals(chain: GPChain, u: Array, gradient: Array) -> float:
    basis, h, a = bases(chain)[0], chain.basis_hyper[0], chain.move_work.new_a
    from_residuals(basis, u, a)
    value = density.log_target(chain.problem, h, basis, a, chain.work)
    density.gradient(chain.problem, h, basis, chain.work, gradient)
    dense.solve_lower(basis.factor, gradient)
    return value


@helper
def hamiltonian(rng: Array, chain: GPChain, move: Array, tune: bool) -> float:
    move_work = chain.move_work
    to_residuals(bases(chain)[0], chain.a, move_work.u)
    value, moved = split_hamiltonian.update(
        rng, _target_of_residuals, chain, move_work.u, chain.trajectory, move, tune
    )
    if moved:
        vector.copy(move_work.new_a, chain.a)
    return value


@helper
def keep_values(h: float, basis: Basis, a: Array, new_h: float, new: Basis, out: Array) -> float:
    """Fill `out` with the coefficients that keep G = h K a under a `new` basis. Returns the
    log-Jacobian in z.
    """
    for j in range(len(a)):
        out[j] = a[j] * h / new_h
    dense.times_upper(basis.root, out)
    dense.times_lower(basis.root, out)
    dense.solve_lower(new.root, out)
    dense.solve_upper(new.root, out)
    return len(a) * math.log(h / new_h) + basis.numbers[LOG_ROOT] - new.numbers[LOG_ROOT]


@helper
def log_volume(basis: Basis) -> float:
    """Return log |dz/du|."""
    return basis.numbers[LOG_ROOT] - basis.numbers[LOG_FACTOR]


@helper
def _holding_values(chain: GPChain, hyper: Array) -> float:
    """Return the target with the spare basis at `hyper`, where the inducing values G are as they
    were.
    """
    (basis, spare), new_a = bases(chain), chain.move_work.new_a
    density.fill_basis(chain.problem, hyper[1:], spare, chain.work)
    jacobian = keep_values(chain.basis_hyper[0], basis, chain.a, hyper[0], spare, new_a)
    return density.log_target(chain.problem, hyper[0], spare, new_a, chain.work) + jacobian


@helper
def _at_residuals(chain: GPChain, h: float, basis: Basis) -> float:
    """Return the target in u, under this amplitude and basis."""
    move_work = chain.move_work
    density.factorise(h, basis)
    from_residuals(basis, move_work.u, move_work.new_a)
    return density.log_target(chain.problem, h, basis, move_work.new_a, chain.work) + log_volume(
        basis
    )


@helper
def _holding_residuals(chain: GPChain, hyper: Array) -> float:
    """Return the target with the spare basis at `hyper`, where the residuals u are as they were."""
    spare = bases(chain)[1]
    density.fill_basis(chain.problem, hyper[1:], spare, chain.work)
    density.approximate(chain.problem, chain.guess, spare, chain.work)
    return _at_residuals(chain, hyper[0], spare)


@helper
def _take_spare(chain: GPChain, hyper: Array) -> None:
    """Accept a proposal, and make its basis the present one."""
    vector.copy(chain.move_work.new_a, chain.a)
    vector.copy(hyper, chain.basis_hyper)
    chain.swapped[0] = 1 - chain.swapped[0]


@helper
def centred(
    rng: Array, chain: GPChain, hyper: Array, value: float, move: Array, tune: bool, guided: bool
) -> float:
    """Move the hyperparameters given G. If other moves are `guided`, their approximation
    follows.
    """
    _, moved = joint_moves.update(
        rng, _holding_values, chain, hyper, value, chain.proposal, False, move, tune
    )
    if not moved:
        return value
    _take_spare(chain, hyper)
    basis = bases(chain)[0]
    if guided:
        density.approximate(chain.problem, chain.guess, basis, chain.work)
        density.factorise(hyper[0], basis)
    return density.log_target(chain.problem, hyper[0], basis, chain.a, chain.work)


@helper
def non_centred(
    rng: Array, chain: GPChain, hyper: Array, value: float, leap: bool, move: Array, tune: bool
) -> float:
    """Move the hyperparameters given the residuals u."""
    basis = bases(chain)[0]
    to_residuals(basis, chain.a, chain.move_work.u)
    in_u = value + log_volume(basis)
    in_u, moved = joint_moves.update(
        rng, _holding_residuals, chain, hyper, in_u, chain.proposal, leap, move, tune
    )
    if not moved:
        return value
    _take_spare(chain, hyper)
    return in_u - log_volume(bases(chain)[0])


@helper
def _copy_factor(source: Basis, target: Basis) -> None:
    """Copy all that `density.factorise` fills in."""
    for i in range(len(source.factor)):
        vector.copy(source.factor[i, : i + 1], target.factor[i])
    vector.copy(source.mean, target.mean)
    target.numbers[LOG_FACTOR] = source.numbers[LOG_FACTOR]


@helper
def amplitude(
    rng: Array, chain: GPChain, hyper: Array, value: float, move: Array, tune: bool
) -> float:
    """Move h given the residuals u, which needs no new basis."""
    (basis, spare), priors = bases(chain), chain.proposal.priors
    to_residuals(basis, chain.a, chain.move_work.u)
    before = value + log_volume(basis) + log_priors_of_logs(priors, hyper)
    old = propose_multiple(rng, hyper, 0, move[SCALE])
    _copy_factor(basis, spare)
    in_u = _at_residuals(chain, hyper[0], basis)
    ratio = in_u + log_priors_of_logs(priors, hyper) - before
    moved = accept_or_restore(rng, ratio, hyper, 0, old)
    count_proposal(move, moved, tune, 0.44)
    if not moved:
        _copy_factor(spare, basis)
        return value
    vector.copy(chain.move_work.new_a, chain.a)
    chain.basis_hyper[0] = hyper[0]
    return in_u - log_volume(basis)
