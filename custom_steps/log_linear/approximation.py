"""This module defines what the sampler asks of a Gaussian approximation to the weights' posterior.

Each kind of process has its own approximation, since only its structure makes the algebra quick.
The moves act on the approximation's *residuals*: the whitened weights, which are nearly standard
normal at any hyperparameters. The moves are exact however poor the approximation is.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import generic
from pymc_intensity.custom_steps.log_linear.rows import SiteRows


class Approximation(ABC):
    """A Gaussian approximation, which is refitted between sweeps to running means of the chain's
    draws.

    Its `chain` is a bundle that implements the helpers below, and has the `residuals`.
    """

    moves: ClassVar[tuple[str, ...]]
    """The names of the walk, the leap, the smoothing and the Hamiltonian move."""
    attempts: ClassVar[int]
    """How many walks and leaps a sweep makes."""
    strides: ClassVar[bool] = False
    """Whether the walk needs occasional long steps, as `JointProposal` describes them."""
    most_steps: ClassVar[int]
    """The most steps in a Hamiltonian trajectory."""
    least_work: ClassVar[float]
    """The least microseconds for a draw, since short tuning can miss rare, long-lived states."""
    usual_sweeps: ClassVar[int]
    tuning: ClassVar[int]

    rows: SiteRows
    chain: Any
    jointly: list[int]
    """The slots of the hyperparameters that the walk and the leap move."""
    sweep_cost: float

    @abstractmethod
    def observe(self, gain: float) -> None:
        """Move the running means by this share toward the state at which the rows were left."""

    @abstractmethod
    def refit(self, hyper: Array, climbing: bool) -> None:
        """Refit around the running means. While `climbing`, the counts are taken as
        quasi-Poisson.
        """

    @abstractmethod
    def is_due(self, tuned: int) -> bool:
        """Return whether a refit is worth its cost after so many tuning draws."""

    @abstractmethod
    def follow_data(self) -> None:
        """Adjust the approximation after the rows' counts and exposure have been replaced."""


@generic
def log_joint(chain: Bundle, hyper: Array, effects: Array, process: Array) -> float:
    """Return the log-likelihood plus the terms' log-priors, and leave the rows at this state."""
    raise NotImplementedError


@generic
def load(chain: Bundle, hyper: Array, effects: Array, process: Array) -> None:
    """Make this the chain's state."""


@generic
def store(chain: Bundle, effects: Array, process: Array) -> None:
    """Write the chain's state out, and leave the rows at it."""


@generic
def hold_residuals(chain: Bundle, hyper: Array) -> float:
    """Prepare for `target_of_hyper`, and return it for the present hyperparameters."""
    raise NotImplementedError


@generic
def target_of_hyper(chain: Bundle, hyper: Array) -> float:
    """Return `log_joint` plus the log-Jacobian, at the state that `hyper` makes of the held
    residuals.
    """
    raise NotImplementedError


@generic
def take_proposal(chain: Bundle) -> None:
    """Keep the state of the last `target_of_hyper`, whose proposal was accepted."""


@generic
def release_residuals(chain: Bundle, hyper: Array) -> None:
    """Prepare for the moves that follow, in which the jointly moved hyperparameters stay fixed."""


@generic
def update_smoothing(
    chain: Bundle, rng: Array, hyper: Array, priors: Array, move: Array, tune: bool
) -> None:
    """Move each block's amplitude and smoothness, and its effects with them."""


@generic
def whiten(chain: Bundle) -> None:
    """Bring all the `residuals` up to date with the state."""


@generic
def target_of_residuals(chain: Bundle, residuals: Array, gradient: Array) -> float:
    """Return `log_joint` at these residuals, up to a constant, and fill in its gradient."""
    raise NotImplementedError


@generic
def colour(chain: Bundle) -> None:
    """Bring the state up to date with the `residuals`."""
