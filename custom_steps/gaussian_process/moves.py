"""The moves of the sparse Gaussian process. Each takes and keeps the coefficients a.

`value` is the current `log_target`, and a move returns the new one. The residuals
u = Rᵀ a − mean of the Gaussian approximation are nearly standard normal at any hyperparameters.
"""

import math

from pymc_intensity.custom_steps import dense, random, vector
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.gaussian_process import density
from pymc_intensity.custom_steps.gaussian_process.density import (
    LOG_FACTOR,
    LOG_ROOT,
    Basis,
    Problem,
    Work,
)
from pymc_intensity.custom_steps.kernel import SCALE, note
from pymc_intensity.events.checks import Array

MOST_LEAPFROGS = 30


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
def ellipse(rng: Array, problem: Problem, h: float, basis: Basis, a: Array, work: Work) -> float:
    """Murray, Adams and MacKay's elliptical slice sampler, on an ellipse from the prior."""
    other, here, there, f = work.vectors[0], work.per_node[2], work.per_node[3], work.f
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
def hamiltonian(
    rng: Array,
    problem: Problem,
    h: float,
    basis: Basis,
    a: Array,
    work: Work,
    move: Array,
    tune: bool,
) -> float:
    """About a quarter turn of (u, momentum), with kicks from what the approximation misses."""
    u, momentum, force, new = work.vectors[0], work.vectors[1], work.vectors[2], work.vectors[3]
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
    note(move, accepted, tune, 0.8)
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
def climb(problem: Problem, h: float, basis: Basis, a: Array, work: Work) -> None:
    """A damped Newton step. It is no Markov move, and serves only to start tuning near the mode."""
    best, trial = work.vectors[0], work.vectors[1]
    vector.copy(basis.mean, best)
    dense.solve_upper(basis.factor, best)
    value = density.log_target(problem, h, basis, a, work)
    for halvings in range(20):
        for j in range(len(a)):
            trial[j] = a[j] + (best[j] - a[j]) * 0.5**halvings
        if density.log_target(problem, h, basis, trial, work) > value:
            vector.copy(trial, a)
            break
