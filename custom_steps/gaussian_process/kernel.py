"""The sampler of the sparse Gaussian process: Kom Samo and Roberts, Section 4, and four more moves.

| move | updates |
| --- | --- |
| `ellipse` | the inducing values, by elliptical slice sampling |
| `centred` | the hyperparameters given the inducing values |
| `hamiltonian` | the inducing values, guided by a Gaussian approximation to their posterior |
| `amplitude` | h and the inducing values, holding the approximation's residuals fixed |
| `walk`, `leap` | likewise all hyperparameters: by a random walk, and by an independent draw |

Beside the others, `ellipse` and `centred` run in every 16th sweep and `walk` in every fourth, since
they gain least for their cost. The state is z, and `hyper` is the amplitude and the length scales.
"""

import math
from collections.abc import Sequence

import numpy as np

from pymc_intensity.custom_steps import dense, proposals, random, vector
from pymc_intensity.custom_steps.compiled import compiled
from pymc_intensity.custom_steps.densities import HELD, is_free, log_priors_of_logs
from pymc_intensity.custom_steps.gaussian_process import density
from pymc_intensity.custom_steps.gaussian_process import moves as gp_moves
from pymc_intensity.custom_steps.gaussian_process.density import Basis, Problem, Work
from pymc_intensity.custom_steps.kernel import ENABLED, SCALE, Kernel, note
from pymc_intensity.events.checks import Array

ELLIPSE, CENTRED, HAMILTONIAN, AMPLITUDE, WALK, LEAP = range(6)
PERIODS = np.array([16, 16, 1, 1, 4, 1])
CLIMBS = 12  # tuning draws that begin with a Newton step


class SparseGPKernel(Kernel):
    """`typical` hyperparameters centre the proposals until tuning knows better."""

    moves = ("ellipse", "centred", "hamiltonian", "amplitude", "walk", "leap")
    paper_moves = ("ellipse", "centred")
    usual_sweeps = 2

    def __init__(self, problem: Problem, typical: Array) -> None:
        self.problem, self.typical = problem, typical
        # Several length scales can have several modes, and tuning must have seen them all.
        self.tuning = 300 if len(problem.inducing) == 1 else 1000
        size, nodes, points = (
            x.shape[1] for x in (problem.inducing, problem.nodes, problem.points)
        )
        self.sweep_cost = 5 + size * (nodes * (0.008 + 4e-5 * size) + 0.002 * points + 0.02 * size)
        self.sweep_cost += problem.matched * 0.02 * nodes**2

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        problem = self.problem
        size, nodes, groups = problem.inducing.shape[1], len(problem.weights), problem.groups.max()
        square, residual = (size, size), (nodes * problem.matched,) * 2
        shapes = square, square, (size, nodes), size, residual, square, size, square, size, 3
        self.bases = [Basis(*map(np.zeros, shapes)) for _ in range(2)]
        per = len(problem.point_counts), (4, nodes), (size, groups + 1)
        self.work = Work(*map(np.zeros, (size, nodes, nodes, groups + 1, *per, (5, size), (5, 4))))
        self.spanned = np.zeros(len(priors))  # the hyperparameters of the first basis
        self.shape = proposals.Shape(np.log(self.typical), 0.5, priors[:, 0] != HELD)
        self.means, self.tuned = np.array([np.zeros(nodes), problem.weights]), 0
        self.swept = 0
        self._linearise()

    def _linearise(self) -> None:
        """Fit the approximation to the means of f and of each node's expected count."""
        groups, counts = self.problem.groups, self.problem.span_counts
        f, rates = self.means[0], np.maximum(self.means[1], 1e-100)
        masses = np.bincount(groups, rates)
        observed = np.bincount(groups, rates * f) - masses
        observed[: len(counts)] += counts
        self.guess = np.zeros((2, len(f)))
        self.guess[0], self.guess[1, : len(masses)] = rates / masses[groups] ** 0.5, observed
        self.guess[1, : len(masses)] /= masses**0.5
        self.spanned[:] = 0

    def _sweep(
        self, rng: Array, z: Array, hyper: Array, sweeps: int, tune: bool, climbing: bool
    ) -> float:
        tables = self.priors, self.shape.array, self.ledger, self.guess, self.spanned
        bundles = self.problem, self.bases[0], self.bases[1], self.work
        first, self.swept = self.swept, self.swept + sweeps
        value, swapped = sweep(rng, z, hyper, *bundles, *tables, first, self.swept, tune, climbing)
        if swapped:
            self.bases.reverse()
        return value

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        early = tune and self.tuned < CLIMBS
        self._sweep(rng, state[0], hyper, sweeps, tune, early)
        if tune:
            self.tuned += 1
            gain = 1 if early else 3 / (3 + self.tuned - CLIMBS)
            self.means += gain * (np.array([self.work.f, self.work.rates]) - self.means)
            self.shape.observe(np.log(hyper))
            if self.tuned < 50 or self.tuned % 10 == 0:
                self._linearise()

    def log_density(self, state: list[Array], hyper: Array) -> float:
        self.spanned[:] = 0
        value = self._sweep(np.ones(4, np.uint64), state[0].copy(), hyper, 0, False, False)
        return value + log_priors_of_logs(self.priors, hyper) - self.log_jacobian(hyper)

    def probes(self, state: list[Array], hyper: Array) -> Array:
        return super().probes([self.work.f], hyper)


@compiled
def sweep(
    rng: Array,
    z: Array,
    hyper: Array,
    problem: Problem,
    basis: Basis,
    spare: Basis,
    work: Work,
    priors: Array,
    shape: Array,
    ledger: Array,
    guess: Array,
    spanned: Array,
    first: int,
    stop: int,
    tune: bool,
    climbing: bool,
) -> tuple[float, bool]:
    """Sweeps `first` to `stop`. Returns the last `log_target`, and whether the bases swapped."""
    size, swapped, stale, free = len(hyper), False, False, False
    logs, new_logs, new_hyper = work.logs[0, :size], work.logs[1, :size], work.logs[2, :size]
    for j in range(size):
        stale |= abs(spanned[j] / hyper[j] - 1) > 1e-14  # more than PyMC's transform rounds
        free |= is_free(priors[j])
    guided = vector.total(ledger[HAMILTONIAN:, ENABLED]) > 0
    if stale:
        density.span(problem, hyper[1:], basis, work)
        density.approximate(problem, guess, basis, work)
    density.factorise(hyper[0], basis)
    a, u, new_a = z, work.vectors[4], work.vectors[3]
    dense.solve_upper(basis.root, a)
    if climbing:
        gp_moves.climb(problem, hyper[0], basis, a, work)
    value = density.log_target(problem, hyper[0], basis, a, work)
    for count in range(first, stop):
        for kind in range(len(ledger)):
            move = ledger[kind]
            if not move[ENABLED] or (count % PERIODS[kind] and ledger[LEAP, ENABLED]):
                continue
            if kind == ELLIPSE:
                value = gp_moves.ellipse(rng, problem, hyper[0], basis, a, work)
                note(move, True, False, 0.0)
                continue
            if kind == HAMILTONIAN:
                value = gp_moves.hamiltonian(rng, problem, hyper[0], basis, a, work, move, tune)
                continue
            if not free or (kind == AMPLITUDE and not is_free(priors[0])):
                continue
            for j in range(size):
                logs[j] = new_logs[j] = math.log(hyper[j])
            ratio = -value - log_priors_of_logs(priors, hyper)
            if kind == AMPLITUDE:
                new_logs[0] += move[SCALE] * random.normal(rng)
            elif kind == LEAP:
                ratio += proposals.leap(rng, shape, logs, new_logs, work.logs[3])
            else:
                proposals.walk(rng, shape, move[SCALE], logs, new_logs)
            for j in range(size):
                new_hyper[j] = hyper[j] * math.exp(new_logs[j] - logs[j])
            new = basis if kind == AMPLITUDE else spare
            if kind != AMPLITUDE:
                density.span(problem, new_hyper[1:], new, work)
            if kind == CENTRED:
                ratio += gp_moves.keep_values(hyper[0], basis, a, new_hyper[0], new, new_a)
            else:
                gp_moves.to_residuals(basis, a, u)
                ratio -= gp_moves.log_volume(basis)
                if kind != AMPLITUDE:
                    density.approximate(problem, guess, new, work)
                density.factorise(new_hyper[0], new)
                gp_moves.from_residuals(new, u, new_a)
                ratio += gp_moves.log_volume(new)
            proposed = density.log_target(problem, new_hyper[0], new, new_a, work)
            accepted = random.accept(rng, ratio + proposed + log_priors_of_logs(priors, new_hyper))
            note(move, accepted, tune, 0.0 if kind == LEAP else 0.44 if kind == AMPLITUDE else 0.3)
            if accepted:
                value = proposed
                vector.copy(new_a, a)
                vector.copy(new_hyper, hyper)
                if kind != AMPLITUDE:
                    basis, spare, swapped = spare, basis, not swapped
                if kind == CENTRED and guided:
                    density.approximate(problem, guess, basis, work)
                    density.factorise(hyper[0], basis)
            elif kind == AMPLITUDE:
                density.factorise(hyper[0], basis)
    value = density.log_target(problem, hyper[0], basis, a, work)
    vector.copy(work.whitened, z)
    vector.copy(hyper, spanned)
    return value, swapped
