"""What the sampler asks of a Gaussian approximation to the posterior of all the terms' weights.

Each kind of process has its own, since only its structure makes the algebra quick. The moves act on
the approximation's *residuals*, which are nearly standard normal at any hyperparameters. They are
exact however poor it is.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import generic
from pymc_intensity.custom_steps.log_linear.rows import SiteRows


class Approximation(ABC):
    """Fits the approximation, between sweeps, to running means of what the chain has seen.

    Its `chain` is a bundle that implements the helpers below, and has the `residuals`.
    """

    moves: ClassVar[tuple[str, ...]]
    """The names of the walk, the leap, the smoothing and the Hamiltonian move."""
    attempts: ClassVar[int]
    """How many walks and leaps a sweep makes."""
    strides: ClassVar[bool] = False
    """Whether the walk needs them, as `JointProposal` has them."""
    most_steps: ClassVar[int]
    """Of a Hamiltonian trajectory."""
    least_work: ClassVar[float]
    """In microseconds a draw. Short tuning can miss rare, long-lived states."""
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
        """Around the running means. While `climbing`, the counts are taken as quasi-Poisson."""

    @abstractmethod
    def is_due(self, tuned: int) -> bool:
        """Whether a refit is worth its cost after so many tuning draws."""

    @abstractmethod
    def follow_data(self) -> None:
        """The rows have other counts and exposure."""


@generic
def log_joint(chain: Bundle, hyper: Array, effects: Array, process: Array) -> float:
    """The log-likelihood and the terms' log-priors. The rows are left at this state."""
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
    """`log_joint` where these hyperparameters put the residuals, with the log-Jacobian."""
    raise NotImplementedError


@generic
def take_proposal(chain: Bundle) -> None:
    """The last `target_of_hyper` was accepted."""


@generic
def release_residuals(chain: Bundle, hyper: Array) -> None:
    """The hyperparameters stay at these values for the moves that follow."""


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
    """`log_joint` up to a constant, and its gradient."""
    raise NotImplementedError


@generic
def colour(chain: Bundle) -> None:
    """Bring the state up to date with the `residuals`."""
