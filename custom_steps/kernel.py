"""What every compiled sampler offers to its PyMC step."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.densities import free_rows
from pymc_intensity.custom_steps.moves.metropolis import ENABLED, SCALE


class PoorApproximationError(ArithmeticError):
    """A Laplace approximation would mislead. The message is a clause that says why."""


class Kernel(ABC):
    """A Markov kernel on plain arrays. One object runs one chain at a time.

    The state is a list of arrays, on PyMC's transformed scale, and `hyper`, the hyperparameters on
    their own scale. `priors` has a row of `densities` for each of them.
    """

    moves: tuple[str, ...]
    paper_moves: tuple[str, ...]
    independent: ClassVar[bool] = False
    """Whether one sweep is an independent draw, so that a second would be wasted."""
    irreplaceable: bool = False
    """Whether the state is such that none of PyMC's samplers could update it."""
    has_laplace: bool = False
    """Whether it offers `laplace`."""
    work_limits: tuple[float, float] = 40.0, 30_000.0
    """The fewest and the most microseconds, by `sweep_cost`, that tuning gives to one draw."""
    tuning: int = 500
    """How many draws tuning needs by default."""
    most_brief_draws: int = 1000
    """The most draws in a chain of the brief run that stands in for a poor `laplace`."""
    usual_sweeps: int = 5
    """A guess at the sweeps that tuning will give to a draw."""
    sweep_cost: float
    """Roughly the microseconds of one sweep, from the problem's size and never from a clock."""

    priors: Array
    ledger: Array

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        """Forget all tuning, and begin a chain that makes these moves."""
        self.priors = priors
        self.ledger = np.zeros((len(self.moves), 5))
        self.ledger[:, ENABLED] = [name in moves for name in self.moves]
        self.ledger[:, SCALE] = 0.5

    def fault_in(self, state: list[Array]) -> str | None:
        """Return why a chain cannot start from this finite state, or None if it can."""
        return None

    @abstractmethod
    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        """Advance `state` and `hyper` in place."""

    def set_data(self, counts: Array, exposure: Array) -> None:
        """Replace the data between sweeps, once a chain has started. Tuning is kept.

        The layout stays that of the record on which the kernel was built. `counts` has a whole
        number for each of its `tallies`: each event, or each interval that held any. `exposure`
        has a value for each piece of its exposure, which is zero in the gaps and nowhere else.
        """
        raise NotImplementedError(f"{type(self).__name__} cannot take new data.")

    def laplace(
        self, priors: Array, hyper: Array, number: int, rng: np.random.Generator, threads: int
    ) -> tuple[list[Array], Array]:
        """Return approximate draws of the state, on its natural scale, and of the hyperparameters.

        `hyper` is where the search starts. It may raise a `PoorApproximationError`.
        """
        raise NotImplementedError

    def log_evidence(self, priors: Array, hyper: Array, threads: int) -> float:
        """Return the log marginal likelihood by Laplace's method.

        It leaves out a constant that only the data and their distribution decide.
        """
        raise NotImplementedError

    def tilt(self, state: list[Array], hyper: Array, logs: Array) -> float | None:
        """Multiply the rate, as nearly as it can be, by exp(`logs`) on each piece of the exposure.

        Tilting by −`logs` must undo it. Returns the log-Jacobian; None if there is no such map.
        """
        return None

    def rescale(self, state: list[Array], hyper: Array, log_factor: float) -> float:
        """Multiply the rate by exp(`log_factor`), as nearly as it can be. Return the log-Jacobian.

        Rescaling by −`log_factor` must undo it. By default nothing changes.
        """
        return 0.0

    @abstractmethod
    def log_density(self, state: list[Array], hyper: Array) -> float:
        """Return the target of `state` and `hyper`, up to a constant, by the functions that the
        moves use.
        """

    def log_jacobian(self, hyper: Array) -> float:
        """Return the log-Jacobian between the free hyperparameters and their logarithms."""
        return float(np.log(hyper[free_rows(self.priors)]).sum())

    def probes(self, state: list[Array], hyper: Array) -> Array:
        """Return a few numbers whose autocorrelation tells how many sweeps a draw needs."""
        values = state[0].ravel()
        return np.append(hyper, values[:: max(1, len(values) // 6)])
