"""The Metropolis moves of several positive hyperparameters together, in their logarithms.

One is a random walk. The other, which kernels name `leap`, has an independence proposal: a Student
t that tuning fits to the posterior. The first finds that posterior, and the second crosses it.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.distributions.densities import free_rows, log_priors_of_logs
from pymc_intensity.custom_steps.moves import proposals
from pymc_intensity.custom_steps.moves.metropolis import SCALE, count_proposal
from pymc_intensity.custom_steps.numerics import random, vector

Problem = TypeVar("Problem")
# The acceptance rate toward which tuning steers the walk. A judgement.
WALK_ACCEPTANCE = 0.3
# With `strides`, this share of the walk's steps are long ones of a single logarithm. A judgement.
STRIDE_SHARE = 0.3
# The standard deviation of such a step. A judgement.
STRIDE_LOG_STEP = 2.0
# If there are several modes, this share of the leaps draws from their mixture. A judgement.
SHARE_OF_LEAPS_AMONG_MODES = 0.5


@dataclass(frozen=True, eq=False)
class JointProposal(Bundle):
    """The proposals of the walk and the leap, with their scratch.

    `priors` and `new_hyper` are by hyperparameter, and the rest by those that are `moved`. With
    `strides`, some steps of the walk are long ones of a single logarithm. They bring the chain back
    from a long tail, as of a scale near zero, which neither move would else soon leave. If there
    are `modes`, some leaps draw from the mixture of those shapes.
    """

    priors: Array
    new_hyper: Array
    moved: Array
    shape: Array
    logs: Array
    new_logs: Array
    work: Array
    strides: int
    modes: Array
    log_mode_shares: Array


class TunedProposal:
    """A `proposal` that tuning shapes, for the free hyperparameters `among` some; by default among
    all.
    """

    def __init__(
        self,
        priors: Array,
        typical: Array,
        among: Iterable[int] | None = None,
        strides: bool = False,
    ) -> None:
        among = range(len(priors)) if among is None else among
        moved = np.array([k for k in among if free_rows(priors[k])], np.int64)
        self.shape = proposals.Shape(np.log(typical[moved]), 0.5, np.ones(len(moved), bool))
        logs, new_logs, work = np.zeros((3, len(moved)))
        self.proposal = JointProposal(
            priors,
            np.zeros(len(priors)),
            moved,
            self.shape.array,
            logs,
            new_logs,
            work,
            int(strides),
            np.zeros((0, *self.shape.array.shape)),
            np.zeros(0),
        )

    def start_from(self, hypers: Array) -> None:
        """Take the shape of these approximate draws, which tuning's own then join."""
        self.shape.start_from(np.log(hypers[:, self.proposal.moved]))

    def leap_among(self, modes: Iterable[Array]) -> None:
        """Let leaps jump among these `modes`. Each is given by approximate draws, and is proposed
        equally often.
        """
        moved = self.proposal.moved
        free = np.ones(len(moved), bool)
        logs = [np.log(hypers[:, moved]) for hypers in modes]
        shapes = [proposals.as_shape(draws.mean(axis=0), np.cov(draws.T), free) for draws in logs]
        self.proposal = replace(
            self.proposal, modes=np.array(shapes), log_mode_shares=np.zeros(len(shapes))
        )

    def observe(self, hyper: Array) -> None:
        self.shape.observe(np.log(hyper[self.proposal.moved]))


@helper
def fill_logs(proposal: JointProposal, hyper: Array) -> None:
    for j, k in enumerate(proposal.moved):
        proposal.logs[j] = math.log(hyper[k])


@helper
def fill_new_hyper(proposal: JointProposal, hyper: Array) -> float:
    """Fill in `new_hyper` from the `new_logs`, and return the change in the log-prior."""
    new, priors = proposal.new_hyper, proposal.priors
    vector.copy(hyper, new)
    for j, k in enumerate(proposal.moved):
        new[k] = math.exp(proposal.new_logs[j])
    return log_priors_of_logs(priors, new) - log_priors_of_logs(priors, hyper)


@helper
def update(
    rng: Array,
    log_target: Callable[[Problem, Array], float],
    problem: Problem,
    hyper: Array,
    value: float,
    proposal: JointProposal,
    independent: bool,
    move: Array,
    tune: bool,
) -> tuple[float, bool]:
    """Move `hyper` in place, from where `log_target` has this `value`.

    `log_target(problem, hyper)` is a helper that leaves out the hyperparameters' own priors.
    Returns its value at the end, and whether they moved.
    """
    logs, new_logs, ratio = proposal.logs, proposal.new_logs, 0.0
    fill_logs(proposal, hyper)
    stride = proposal.strides > 0 and not independent and random.uniform(rng) < STRIDE_SHARE
    if stride:
        vector.copy(logs, new_logs)
        new_logs[random.integer(rng, len(logs))] += STRIDE_LOG_STEP * random.normal(rng)
    elif (
        independent and len(proposal.modes) > 0 and random.uniform(rng) < SHARE_OF_LEAPS_AMONG_MODES
    ):
        ratio = proposals.independent_among(
            rng, proposal.modes, proposal.log_mode_shares, logs, new_logs, proposal.work
        )
    elif independent:
        ratio = proposals.independent(rng, proposal.shape, logs, new_logs, proposal.work)
    else:
        proposals.walk(rng, proposal.shape, move[SCALE], logs, new_logs)
    ratio += fill_new_hyper(proposal, hyper)
    proposed = log_target(problem, proposal.new_hyper) if ratio > -math.inf else -math.inf
    accepted = random.accept(rng, ratio + proposed - value)
    count_proposal(move, accepted, tune, 0.0 if independent or stride else WALK_ACCEPTANCE)
    if not accepted:
        return value, False
    vector.copy(proposal.new_hyper, hyper)
    return proposed, True
