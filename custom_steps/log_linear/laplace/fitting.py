"""This module puts the nested Laplace approximation of `posterior` to three uses.

`posterior_draws` stands in for the posterior, and so refuses where it could not be trusted.
`starting_draws` only starts the exact sampler, and needs less care. `PointFit` holds the
hyperparameters at their mode and integrates out only the effects and the noise, as in empirical
Bayes.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.densities import FAMILY, LOWER, NORMAL, UPPER
from pymc_intensity.custom_steps.kernel import PoorApproximationError
from pymc_intensity.custom_steps.log_linear.laplace.posterior import DRAWS_PER_STEP, NestedLaplace
from pymc_intensity.custom_steps.log_linear.laplace.regression import Regression
from pymc_intensity.custom_steps.log_linear.plausibility import (
    check_expected_events,
    expected_events,
)
from pymc_intensity.custom_steps.numerics.mode import Mode

# Where few events bear on a log-rate, its posterior is wide and has a long lower tail, which no
# normal fits. A log-rate counts as wide above this variance. A judgement.
WIDE_VARIANCE = 0.5
# The approximation is refused if a larger share of the rows is wide. A judgement.
MOST_SHARE_OF_WIDE_ROWS = 0.05
# It is also refused if, at the hyperparameters' mode, the counts' log-likelihoods bend upward by
# more than this, as `Node.convexity` measures it. A judgement.
MOST_CONVEXITY = 0.1
# The draws of the whole state that the exact sampler is given. A judgement.
STARTING_DRAWS = 16
# The further draws of the hyperparameters alone, which shape its proposal. A judgement.
DRAWS_FOR_PROPOSAL = 300


@dataclass(frozen=True, eq=False)
class GaussianDraws:
    """Draws of the approximation, along each array's first axis.

    The effects include one for each coefficient to which the user gave a prior.
    """

    hyper: Array
    effects: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class PointFit:
    """The fit at the mode of the hyperparameters.

    `effects` are their posterior means, and `precisions` their prior's. By row, `log_means` and
    `variances` describe the log-rate, and `expected_counts` are the counts' means. `priors` are the
    hyperparameters' under which it was made, and `mode` lets a later search start from this one.
    """

    hyper: dict[str, float]
    effects: Array
    precisions: Array
    log_means: Array
    variances: Array
    expected_counts: Array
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
    """Draw from the approximate posterior, or raise a `PoorApproximationError` if it cannot be
    trusted.
    """
    for row in regression.prior.given:
        if row[FAMILY] != NORMAL or np.isfinite(row[[LOWER, UPPER]]).any():
            raise PoorApproximationError("a coefficient's prior is not normal")
    if regression.other_cause and regression.noise:  # the other cause is triggering
        raise PoorApproximationError("noise and triggering can stand in for each other")
    nested = NestedLaplace(regression, priors, hyper, rng, threads)
    nested.find_mode(mode)
    _refuse_wide_rows(regression.variances)
    if nested.nodes[0].convexity > MOST_CONVEXITY:
        raise PoorApproximationError("the likelihood levels off")
    nested.integrate(number)
    hypers, effects, noise = nested.draw(number)
    # The amplitudes can wander far from the mode, so the draws must pass the same test. One draw
    # serves for all those that share their hyperparameters.
    distances = nested.log_rates(effects[::DRAWS_PER_STEP], noise[::DRAWS_PER_STEP])
    distances -= regression.means
    _refuse_wide_rows(np.square(distances, out=distances).mean(axis=0))
    return GaussianDraws(hypers, effects, noise)


def _refuse_wide_rows(variances: Array) -> None:
    """Raise a `PoorApproximationError` if too many of these log-rates' variances are wide."""
    if np.mean(variances > WIDE_VARIANCE) > MOST_SHARE_OF_WIDE_ROWS:
        raise PoorApproximationError("the events are too sparse")


def starting_draws(regression: Regression, priors: Array, hyper: Array) -> GaussianDraws | None:
    """Return rough draws from which the exact sampler can start, or None if the approximation
    fails.

    There are many more draws of the hyperparameters than of the effects and the noise.
    """
    nested = NestedLaplace(regression, priors, hyper, np.random.default_rng(0))
    try:
        nested.find_mode()
        nested.integrate()
        hypers, effects, noise = nested.draw(STARTING_DRAWS, draws_per_step=1)
        data, log_rates = regression.data, nested.log_rates(effects, noise)
        expected = [expected_events(logs + data.offsets, data.exposure) for logs in log_rates]
        check_expected_events(np.array(expected), data.counts)
    except PoorApproximationError:
        return None
    further_hypers = nested.draw_hyper(DRAWS_FOR_PROPOSAL)
    return GaussianDraws(np.vstack([hypers, further_hypers]), effects, noise)
