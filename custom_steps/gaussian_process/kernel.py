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

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import zeros
from pymc_intensity.custom_steps.compiled import compiled
from pymc_intensity.custom_steps.distributions.densities import (
    is_free,
    is_stale,
    log_priors_of_logs,
)
from pymc_intensity.custom_steps.gaussian_process import density
from pymc_intensity.custom_steps.gaussian_process import moves as gp_moves
from pymc_intensity.custom_steps.gaussian_process.density import Basis, GPProblem, GPWork, Guess
from pymc_intensity.custom_steps.gaussian_process.moves import (
    AMPLITUDE,
    CENTRED,
    ELLIPSE,
    HAMILTONIAN,
    LEAP,
    GPChain,
    MoveWork,
    bases,
)
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.moves.joint_moves import TunedProposal
from pymc_intensity.custom_steps.moves.metropolis import ENABLED, count_untuned
from pymc_intensity.custom_steps.moves.split_hamiltonian import Trajectory
from pymc_intensity.custom_steps.numerics import dense, newton, vector
from pymc_intensity.events.storage.layout import PointLayout

# By move, it runs once in so many sweeps while `leap` is enabled. A judgement.
SWEEPS_PER_MOVE = np.array([16, 16, 1, 1, 4, 1])
# The most steps in one Hamiltonian trajectory. A judgement.
MOST_LEAPFROGS = 30
# The first tuning draws begin with a Newton step each. A judgement.
CLIMBING_DRAWS = 12


@dataclass(frozen=True, eq=False)
class GPLayout:
    """A `problem` as it was built, and how to give it other data.

    `node_pieces` is the piece of the record's exposure in which each node lies.
    """

    problem: GPProblem
    points: PointLayout
    node_pieces: Array
    embed: Callable[[Array], Array]

    def with_data(self, counts: Array, exposure: Array) -> GPProblem:
        new, built = self.points.arranged(counts, exposure), self.points.record.exposure.values
        return replace(
            self.problem,
            points=self.embed(new.points),
            point_counts=new.point_counts.astype(float),
            weights=self.problem.weights * exposure[self.node_pieces] / built[self.node_pieces],
            span_counts=new.span_counts.astype(float),
        )


class SparseGPKernel(Kernel):
    """The kernel of the sparse Gaussian process.

    The `typical` hyperparameters centre the proposals until tuning knows better.
    """

    moves = ("ellipse", "centred", "hamiltonian", "amplitude", "walk", "leap")
    paper_moves = ("ellipse", "centred")
    usual_sweeps = 2

    def __init__(self, layout: GPLayout, typical: Array) -> None:
        self.layout, self.typical = layout, typical
        self.problem = problem = layout.problem
        # Several length scales can have several modes, and tuning must have seen them all.
        self.tuning = 300 if len(problem.inducing) == 1 else 1000
        size, nodes, points = (
            x.shape[1] for x in (problem.inducing, problem.nodes, problem.points)
        )
        self.sweep_cost = 5 + size * (nodes * (0.008 + 4e-5 * size) + 0.002 * points + 0.02 * size)
        self.sweep_cost += problem.matched * 0.02 * nodes**2

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        problem, hypers = self.problem, len(priors)
        size, nodes = problem.inducing.shape[1], len(problem.weights)
        groups = int(problem.groups.max()) + 1
        matrices = dict.fromkeys(["inner", "root", "curvature", "factor"], (size, size))
        matrices |= {
            "cross": (size, nodes),
            "bands": (size, 2),
            "residual": (nodes * problem.matched,) * 2,
        }
        # Long steps leave a minor mode of several length scales, in which tuning could else end.
        self.tuner = TunedProposal(priors, self.typical, strides=hypers > 2)
        self.chain = GPChain(
            problem=problem,
            guess=zeros(Guess, nodes),
            a=np.zeros(size),
            first=zeros(Basis, size, numbers=3, **matrices),
            second=zeros(Basis, size, numbers=3, **matrices),
            swapped=np.zeros(1, np.int64),
            basis_hyper=np.zeros(hypers),
            work=zeros(
                GPWork,
                nodes,
                whitened=size,
                masses=groups,
                lengths=hypers - 1,
                per_point=len(problem.point_counts),
                scaled=(size, groups),
                scaled_bands=(size, 2),
            ),
            move_work=zeros(MoveWork, size, here=nodes, there=nodes),
            proposal=self.tuner.proposal,
            trajectory=Trajectory.sized(size, MOST_LEAPFROGS),
        )
        self.mean_f, self.mean_rates = np.zeros(nodes), problem.weights.copy()
        self.tuned = self.swept = 0
        self._linearise()

    def set_data(self, counts: Array, exposure: Array) -> None:
        old, self.problem = self.problem, self.layout.with_data(counts, exposure)
        self.mean_rates *= self.problem.weights / old.weights
        work = replace(self.chain.work, per_point=np.zeros(len(self.problem.point_counts)))
        self.chain = replace(self.chain, problem=self.problem, work=work)
        self._linearise()

    def _linearise(self) -> None:
        """Fit the approximation to the means of f and of each node's expected count."""
        groups, counts, guess = self.problem.groups, self.problem.span_counts, self.chain.guess
        rates = np.maximum(self.mean_rates, 1e-100)
        masses = np.bincount(groups, rates)
        observed = np.bincount(groups, rates * self.mean_f) - masses
        observed[: len(counts)] += counts
        guess.mix[:] = rates / masses[groups] ** 0.5
        guess.observed[: len(masses)] = observed / masses**0.5
        self.chain.basis_hyper[:] = 0

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        early, first, self.swept = (
            tune and self.tuned < CLIMBING_DRAWS,
            self.swept,
            self.swept + sweeps,
        )
        if early:
            self._climb(state[0], hyper)
        sweep(rng, state[0], hyper, self.chain, self.ledger, first, self.swept, tune)
        if tune:
            self.tuned += 1
            gain = 1 if early else 3 / (3 + self.tuned - CLIMBING_DRAWS)
            self.mean_f += gain * (self.chain.work.f - self.mean_f)
            self.mean_rates += gain * (self.chain.work.rates - self.mean_rates)
            self.tuner.observe(hyper)
            if self.tuned < 50 or self.tuned % 10 == 0:
                self._linearise()

    def _climb(self, z: Array, hyper: Array) -> None:
        """Take a Newton step. It is no Markov move, and serves only to start tuning near the
        mode.
        """

        def peak_near(_: Array) -> Array:
            basis = bases(self.chain)[0]
            a = solve_triangular(basis.factor, basis.mean, 1, lower=True, check_finite=False)
            return a @ np.tril(basis.root)

        z[:] = newton.climb(lambda at: self.log_density([at], hyper), peak_near, z, steps=1)

    def log_density(self, state: list[Array], hyper: Array) -> float:
        unused, z = np.ones(4, np.uint64), state[0].copy()
        value = sweep(unused, z, hyper, self.chain, self.ledger, 0, 0, False)
        return value + log_priors_of_logs(self.priors, hyper) - self.log_jacobian(hyper)

    def tilt(self, state: list[Array], hyper: Array, logs: Array) -> float:
        """Tilt the rate by a ridge regression at the nodes, so that rough `logs` cost the prior
        little.
        """
        self.log_density(state, hyper)  # which brings the basis up to date
        basis, weights = bases(self.chain)[0], self.layout.problem.weights
        features = hyper[0] * solve_triangular(basis.root, basis.cross, lower=True)
        weighted = features * weights
        precision = weighted @ features.T + np.eye(len(features))
        state[0] += np.linalg.solve(precision, weighted @ logs[self.layout.node_pieces])
        return 0.0

    def rescale(self, state: list[Array], hyper: Array, log_factor: float) -> float:
        return self.tilt(state, hyper, np.full(self.layout.node_pieces.max() + 1, log_factor))

    def probes(self, state: list[Array], hyper: Array) -> Array:
        return super().probes([self.chain.work.f], hyper)


@compiled
def sweep(
    rng: Array,
    z: Array,
    hyper: Array,
    chain: GPChain,
    ledger: Array,
    first: int,
    stop: int,
    tune: bool,
) -> float:
    """Make the sweeps numbered `first` to `stop`, and return the last `log_target`."""
    problem, work, basis, a = chain.problem, chain.work, bases(chain)[0], chain.a
    free, guided = len(chain.proposal.moved) > 0, vector.total(ledger[HAMILTONIAN:, ENABLED]) > 0
    is_outdated = is_stale(chain.basis_hyper, hyper)
    if is_outdated:
        density.fill_basis(problem, hyper[1:], basis, work)
        density.approximate(problem, chain.guess, basis, work)
    vector.copy(hyper, chain.basis_hyper)
    if is_outdated or not guided:  # only guided moves keep the factor up to date
        density.factorise(hyper[0], basis)
    vector.copy(z, a)
    dense.solve_upper(basis.root, a)
    value = density.log_target(problem, hyper[0], basis, a, work)
    for count in range(first, stop):
        for kind in range(len(ledger)):
            move = ledger[kind]
            if not move[ENABLED] or (count % SWEEPS_PER_MOVE[kind] and ledger[LEAP, ENABLED]):
                continue
            if kind == ELLIPSE:
                value = gp_moves.ellipse(rng, chain, hyper[0], a)
                count_untuned(move, True)
            elif kind == HAMILTONIAN:
                value = gp_moves.hamiltonian(rng, chain, move, tune)
            elif kind == AMPLITUDE:
                if is_free(chain.proposal.priors[0]):
                    value = gp_moves.amplitude(rng, chain, hyper, value, move, tune)
            elif free and kind == CENTRED:
                value = gp_moves.centred(rng, chain, hyper, value, move, tune, guided)
            elif free:
                value = gp_moves.non_centred(rng, chain, hyper, value, kind == LEAP, move, tune)
    value = density.log_target(problem, hyper[0], bases(chain)[0], a, work)
    vector.copy(work.whitened, z)
    return value
