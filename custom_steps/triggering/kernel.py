"""The sampler of the triggering, given the background's shape. No move knows the events' parents.

| move | updates the hyperparameters' logarithms |
| --- | --- |
| `slice` | along one axis of their posterior's ellipsoid, by slice sampling |
| `walk` | together, by a random walk |
| `leap` | together, by an independent draw from a Student t that tuning fits |

Beside `leap`, `slice` runs in every eighth sweep and `walk` in every second. In early tuning
`slice` takes all axes, which finds the posterior from any start. There is no other state.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.distributions.densities import HELD_ROW, free_rows, log_prior
from pymc_intensity.custom_steps.kernel import Kernel, PoorApproximationError
from pymc_intensity.custom_steps.moves import joint_moves
from pymc_intensity.custom_steps.moves.joint_moves import JointProposal, TunedProposal
from pymc_intensity.custom_steps.moves.metropolis import ENABLED, count_untuned
from pymc_intensity.custom_steps.numerics import random, vector
from pymc_intensity.custom_steps.numerics.importance import ImportanceSample, stratified
from pymc_intensity.custom_steps.numerics.mode import find_mode
from pymc_intensity.custom_steps.triggering import density
from pymc_intensity.custom_steps.triggering.density import Excitation

SLICE, WALK, LEAP = range(3)
# In so many first tuning draws, `slice` takes all the axes in every sweep. A judgement.
SEARCHING_DRAWS = 60
# The first width of a slice's interval, in standard deviations of the tuning draws. A judgement.
SLICE_WIDTH = 3.0
# Stepping out makes the interval at most so many times as wide. A judgement.
MOST_WIDTHS = 8
# The points that each round adds to the quick fit's importance sample. A judgement.
POINTS_PER_ROUND = 128
# After so many rounds the quick fit is refused. A judgement.
MOST_ROUNDS = 12
# The effective sample size at which the rounds end. A judgement.
ENOUGH_EFFECTIVE_POINTS = 300


class TriggeringKernel(Kernel):
    """The kernel of the triggering's parameters.

    `hyper` is laid out as the problem's `slots` say. The `typical` values centre the proposals.
    """

    moves = paper_moves = ("slice", "walk", "leap")
    has_laplace, tuning, usual_sweeps = True, 250, 3
    work_limits = 50.0, 20_000.0

    def __init__(self, problem: Excitation, typical: Array) -> None:
        self.problem, self.typical = problem, typical
        nodes, terms = problem.line.fades.shape
        self.sweep_cost = 2 + nodes * (0.012 + 0.0008 * terms)

    def workspace(self) -> Excitation:
        """Return a copy of the problem with new scratch, for one chain or thread."""
        private = "base", "rates", "heights", "scratch", "triggered"
        return replace(
            self.problem, **{name: getattr(self.problem, name).copy() for name in private}
        )

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        self.working = self.workspace()
        self.tuner = TunedProposal(priors, self.typical)
        self.tuned = self.swept = 0

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        early, first, self.swept = (
            tune and self.tuned < SEARCHING_DRAWS,
            self.swept,
            self.swept + sweeps,
        )
        proposal = self.tuner.proposal
        sweep(rng, hyper, self.working, proposal, self.ledger, first, self.swept, tune, early)
        if tune:
            self.tuned += 1
            self.tuner.observe(hyper)

    def laplace(
        self, priors: Array, hyper: Array, number: int, rng: np.random.Generator, threads: int
    ) -> tuple[list[Array], Array]:
        """Draw by importance sampling around the mode, since there is nothing to integrate out."""
        free, problem, no_priors = (
            free_rows(priors),
            self.workspace(),
            np.tile(HELD_ROW, (len(hyper), 1)),
        )

        def completed(points: Array) -> Array:
            hypers = np.tile(hyper, (len(points), 1))
            hypers[:, free] = np.exp(points)
            return hypers

        def log_likelihoods(points: Array) -> Array:
            return np.array([log_joint(problem, no_priors, row) for row in completed(points)])

        mode = find_mode(priors[free], np.log(hyper[free]), log_likelihoods)
        sample, values = (
            ImportanceSample(priors[free], mode.point, mode.covariance, rng),
            np.zeros(0),
        )
        for _ in range(MOST_ROUNDS):
            values = np.append(values, log_likelihoods(sample.propose(POINTS_PER_ROUND)))
            sample.weigh(values)
            if sample.effective_size >= ENOUGH_EFFECTIVE_POINTS:
                chosen = rng.permutation(stratified(sample.weights, number, rng))
                return [], completed(sample.blurred(chosen))
        raise PoorApproximationError("the hyperparameters' posterior is too irregular")

    def log_density(self, state: list[Array], hyper: Array) -> float:
        return log_joint(self.working, self.priors, hyper)

    def probes(self, state: list[Array], hyper: Array) -> Array:
        return hyper.copy()


@compiled
def log_joint(problem: Excitation, priors: Array, hyper: Array) -> float:
    prior = 0.0
    for j in range(len(hyper)):
        prior += log_prior(priors[j], hyper[j])
    return prior + density.log_likelihood(problem, hyper) if prior > -math.inf else -math.inf


@compiled
def sweep(
    rng: Array,
    hyper: Array,
    problem: Excitation,
    proposal: JointProposal,
    ledger: Array,
    first: int,
    stop: int,
    tune: bool,
    searching: bool,
) -> None:
    """Make the sweeps numbered `first` to `stop`."""
    axes, alone = len(proposal.moved), not ledger[LEAP, ENABLED]
    if not axes:
        return
    value = density.log_likelihood(problem, hyper)
    for count in range(first, stop):
        if ledger[SLICE, ENABLED] and (searching or alone or count % 8 == 7):
            for k in range(axes if searching else 1):
                axis = k if searching else random.integer(rng, axes)
                value = _slice(rng, problem, proposal, hyper, value, axis)
                count_untuned(ledger[SLICE], True)
        for kind in (WALK, LEAP):
            move, leap = ledger[kind], kind == LEAP
            if move[ENABLED] and (leap or alone or count % 2 == 0):
                value, _ = joint_moves.update(
                    rng, density.log_likelihood, problem, hyper, value, proposal, leap, move, tune
                )


@helper
def _along(
    problem: Excitation, proposal: JointProposal, hyper: Array, axis: int, distance: float
) -> tuple[float, float]:
    """Return the log-likelihood at this distance along an axis, and that plus the change in the
    log-prior.
    """
    for j in range(len(proposal.logs)):
        proposal.new_logs[j] = proposal.logs[j] + distance * proposal.shape[j, axis]
    prior = joint_moves.fill_new_hyper(proposal, hyper)
    if not prior > -math.inf:
        return -math.inf, -math.inf
    value = density.log_likelihood(problem, proposal.new_hyper)
    return value, value + prior


@helper
def _slice(
    rng: Array, problem: Excitation, proposal: JointProposal, hyper: Array, value: float, axis: int
) -> float:
    """Make one slice sampling step along a column of the shape's factor, by stepping out and
    shrinkage (Neal, 2003).
    """
    joint_moves.fill_logs(proposal, hyper)
    level = value - random.exponential(rng)
    low = -SLICE_WIDTH * random.uniform(rng)
    high, left = low + SLICE_WIDTH, random.integer(rng, MOST_WIDTHS)
    right = MOST_WIDTHS - 1 - left
    while left > 0 and _along(problem, proposal, hyper, axis, low)[1] > level:
        low, left = low - SLICE_WIDTH, left - 1
    while right > 0 and _along(problem, proposal, hyper, axis, high)[1] > level:
        high, right = high + SLICE_WIDTH, right - 1
    for _ in range(100):  # by then the interval has shrunk to the present point
        distance = low + (high - low) * random.uniform(rng)
        proposed, height = _along(problem, proposal, hyper, axis, distance)
        if height > level:
            vector.copy(proposal.new_hyper, hyper)
            return proposed
        low, high = (distance, high) if distance < 0 else (low, distance)
    return value


@compiled
def allot(rng: Array, hyper: Array, problem: Excitation, stale: bool, out: Array) -> None:
    """Allot each event: 1 for the background, with probability μᵢ/(μᵢ + Tᵢ), and otherwise 0.

    T is that of the last call, unless it is `stale`.
    """
    if stale:
        density.fill_triggered(problem, hyper)
    for i in range(len(out)):
        background = problem.base[i]
        out[i] = random.uniform(rng) * (background + problem.triggered[i]) < background


@compiled
def fill_triggered(problem: Excitation, hyper: Array) -> None:
    density.fill_triggered(problem, hyper)
