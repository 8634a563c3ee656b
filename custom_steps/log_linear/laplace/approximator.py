"""The Laplace approximations of one additive model, for each use that is made of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.densities import (
    free_rows,
)
from pymc_intensity.custom_steps.kernel import PoorApproximationError
from pymc_intensity.custom_steps.log_linear.blocks import Block
from pymc_intensity.custom_steps.log_linear.effects_prior import EffectsPrior
from pymc_intensity.custom_steps.log_linear.laplace.fitting import (
    GaussianDraws,
    PointFit,
    posterior_draws,
    starting_draws,
)
from pymc_intensity.custom_steps.log_linear.laplace.posterior import NestedLaplace
from pymc_intensity.custom_steps.log_linear.laplace.regression import OtherCause, Regression
from pymc_intensity.custom_steps.log_linear.rows import Observations


@dataclass(eq=False)
class Approximator:
    """An additive model's data and prior, which it approximates under any priors of `hyper`.

    Every search starts at `start`, an earlier point fit, if there is one. A map has no Laplace
    approximation, and raises a `PoorApproximationError`.
    """

    data: Observations
    prior: EffectsPrior
    blocks: Sequence[Block]
    names: list[str]
    is_map: bool
    start: PointFit | None = None
    _starting_draws: dict[bytes, GaussianDraws | None] = field(default_factory=dict)

    def point_fit(self, priors: Array, hyper: Array, threads: int) -> PointFit | None:
        """Return the fit at the mode of the hyperparameters, or None if it cannot be found."""
        regression, hyper = self._regression(priors, hyper)
        try:
            return PointFit.of(regression, priors, hyper, threads)
        except PoorApproximationError:
            return None

    def posterior_draws(
        self,
        priors: Array,
        hyper: Array,
        number: int,
        rng: np.random.Generator,
        threads: int,
        other_cause: OtherCause | None,
    ) -> GaussianDraws:
        """Draw from the approximate posterior.

        The hyperparameters of any `other_cause` follow the model's.
        """
        regression, hyper = self._regression(priors, hyper, other_cause)
        mode = None
        if self.start and np.array_equal(self.start.priors, priors, equal_nan=True):
            mode = self.start.mode
        return posterior_draws(regression, priors, hyper, number, rng, threads, mode)

    def log_evidence(
        self, priors: Array, hyper: Array, threads: int, other_cause: OtherCause | None
    ) -> float:
        """Return the approximate log marginal likelihood, up to a constant."""
        regression, hyper = self._regression(priors, hyper, other_cause)
        nested = NestedLaplace(regression, priors, hyper, np.random.default_rng(0), threads)
        nested.find_mode()
        return nested.log_evidence()

    def starting_draws(self, priors: Array, hyper: Array) -> GaussianDraws | None:
        """Return rough draws from which the exact sampler can start, or None if there are none.

        They are remembered, since every chain asks for the same ones.
        """
        if self.is_map:
            return None
        key = priors.tobytes() + hyper.tobytes()
        if key not in self._starting_draws:
            regression, hyper = self._regression(priors, hyper)
            self._starting_draws[key] = starting_draws(regression, priors, hyper)
        return self._starting_draws[key]

    def _regression(
        self, priors: Array, hyper: Array, other_cause: OtherCause | None = None
    ) -> tuple[Regression, Array]:
        """Return the regression to approximate, and the hyperparameters to start its search at."""
        if self.is_map:
            raise PoorApproximationError("a map's pixels hold few events each")
        regression = Regression(self.data, self.prior, self.blocks, self.names, other_cause)
        if self.start is None:
            return regression, hyper
        regression.means, regression.variances = self.start.log_means, self.start.variances
        fitted = [self.start.hyper.get(name, x) for name, x in zip(self.names, hyper, strict=True)]
        return regression, np.where(free_rows(priors), fitted, hyper)
