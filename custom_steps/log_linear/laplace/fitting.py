"""The uses of the approximation: as the posterior, the exact sampler's start, and a point fit."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.densities import FAMILY, LOWER, NORMAL, UPPER
from pymc_intensity.custom_steps.kernel import PoorApproximationError
from pymc_intensity.custom_steps.log_linear.laplace.posterior import NestedLaplace
from pymc_intensity.custom_steps.log_linear.laplace.regression import Regression
from pymc_intensity.custom_steps.numerics.mode import Mode

# Where few events bear on a log-rate, its posterior is wide and has a long lower tail.
WIDEST, SHARE_TOO_WIDE = 0.5, 0.05  # a variance, and a share of the rows
MOST_CONVEX = 0.1
STARTS, FOR_PROPOSALS = 16, 300


@dataclass(frozen=True, eq=False)
class GaussianDraws:
    """All by draw. The effects include one for each given prior."""

    hyper: Array
    effects: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class PlugIn:
    """The fit at the hyperparameters' mode, with the `effects` and their prior `precisions`.

    By row, it has the mean and the variance of the log-rate, and the mean of the count.
    """

    hyper: dict[str, float]
    effects: Array
    precisions: Array
    logs: Array
    variances: Array
    means: Array
    priors: Array
    mode: Mode | None

    @classmethod
    def of(cls, regression: Regression, priors: Array, hyper: Array, threads: int) -> Self:
        nested = NestedLaplace(regression, priors, hyper, np.random.default_rng(0), threads)
        nested.find_mode()
        data, logs, variances = regression.data, regression.means, regression.variances
        (node,), precisions = nested.nodes, nested.workspaces[0].guide.precisions.copy()
        return cls(
            dict(zip(regression.names, nested.hyper.tolist(), strict=True)),
            np.linalg.solve(node.curvature + np.diag(precisions), node.slope),
            precisions,
            logs,
            variances,
            data.exposure * np.exp(data.offsets + logs + variances / 2),
            priors,
            nested.mode,
        )


def posterior_draws(
    regression: Regression,
    priors: Array,
    hyper: Array,
    number: int,
    rng: np.random.Generator,
    threads: int,
    mode: Mode | None = None,
) -> GaussianDraws:
    """Raises a `PoorApproximationError` where they could not be trusted."""
    for row in regression.prior.given:
        if row[FAMILY] != NORMAL or np.isfinite(row[[LOWER, UPPER]]).any():
            raise PoorApproximationError("a coefficient's prior is not normal")
    if regression.rival and regression.noise:
        raise PoorApproximationError("noise and triggering can stand in for each other")
    nested = NestedLaplace(regression, priors, hyper, rng, threads)
    nested.find_mode(mode)
    if np.mean(regression.variances > WIDEST) > SHARE_TOO_WIDE:
        raise PoorApproximationError("the events are too sparse")
    if nested.nodes[0].convexity > MOST_CONVEX:
        raise PoorApproximationError("the likelihood levels off")
    nested.integrate(number)
    return GaussianDraws(*nested.draw(number))


def starting_draws(regression: Regression, priors: Array, hyper: Array) -> GaussianDraws | None:
    """With many more draws of the hyperparameters than of the rest. None after a failure."""
    nested = NestedLaplace(regression, priors, hyper, np.random.default_rng(0))
    try:
        nested.find_mode()
        nested.integrate()
    except PoorApproximationError:
        return None
    own, effects, noise = nested.draw(STARTS, held_for=1)
    more = nested.draw_hyper(FOR_PROPOSALS)
    return GaussianDraws(np.vstack([own, more]), effects, noise)
