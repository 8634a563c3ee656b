"""The posterior mode of a few hyperparameters' logarithms, by finite differences."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.quantiles import log_constant, log_priors_of_points

# The most Newton steps of a search. A judgement.
MOST_NEWTON_STEPS = 30
# The most times that a step is halved, before the search ends where it is. A judgement.
MOST_HALVINGS = 6
# The longest step along any principal axis. A judgement.
LONGEST_LOG_STEP = 2.0
# No direction counts as flatter than this, which is about the curvature of the widest default
# prior.
LEAST_CURVATURE = 0.15
# The search ends once a further step would gain less log-density than this. A judgement.
CONVERGED_BELOW_GAIN = 0.7


class Mode(NamedTuple):
    """A posterior mode, with the covariance that its curvature implies.

    By Laplace's method, the log-evidence is the log-likelihood there plus `log_occam`.
    """

    point: Array
    covariance: Array
    log_occam: float


def find_mode(
    priors: Array,
    start: Array,
    log_likelihoods: Callable[[Array], Array],
    arrive: Callable[[Array, float], None] = lambda point, gain: None,
) -> Mode:
    """Return the posterior mode, by Newton's method with finite differences.

    `log_likelihoods` takes many points at once. `arrive` is called with each point that is reached,
    and with what the step to it promised to gain.
    """

    def log_density(points: Array) -> Array:
        return log_likelihoods(points) + log_priors_of_points(priors, points)

    point, widths = start, np.full(len(start), 0.1)
    for done in range(MOST_NEWTON_STEPS):
        values = log_density(point + stencil(widths))
        slopes, precision = derivatives(values, widths)
        curvatures, directions = np.linalg.eigh(precision)
        curvatures, along = np.maximum(np.abs(curvatures), LEAST_CURVATURE), slopes @ directions
        lengths = np.clip(along / curvatures, -LONGEST_LOG_STEP, LONGEST_LOG_STEP)
        step, gain = directions @ lengths, float(along @ lengths) / 2
        covariance = (directions / curvatures) @ directions.T
        widths = np.clip(0.3 * np.sqrt(covariance.diagonal()), 0.002, 0.1)
        if done and gain < CONVERGED_BELOW_GAIN:
            break
        for _ in range(MOST_HALVINGS):
            if log_density((point + step)[None])[0] > values[0] - 0.3:
                break
            step = step / 2
        else:
            break
        point = point + step
        arrive(point, gain)
    volume = np.log(2 * np.pi / curvatures).sum() / 2
    constants = sum(log_constant(tuple(row)) for row in priors)
    log_prior = log_priors_of_points(priors, point[None])[0] + constants
    return Mode(point, covariance, log_prior + volume + gain)


def stencil(widths: Array) -> Array:
    """Return the offsets at which `derivatives` needs a function's values."""
    axes = np.diag(widths)
    corners = [first + second for first, second in combinations(axes, 2)]
    return np.vstack([np.zeros(len(widths)), axes, -axes, *corners])


def derivatives(values: Array, widths: Array) -> tuple[Array, Array]:
    """Return the gradient and minus the Hessian, from values on a `stencil` along the last axis.

    A point beyond a prior's support counts as a small drop.
    """
    size = len(widths)
    with np.errstate(invalid="ignore"):
        rises = np.nan_to_num(values[..., 1:] - values[..., :1], nan=-1.0, neginf=-1.0, posinf=1.0)
    above, below = rises[..., :size], rises[..., size : 2 * size]
    precision = -(above + below)[..., None] * np.eye(size)
    for corner, (i, j) in enumerate(combinations(range(size), 2), 2 * size):
        mixed = above[..., i] + above[..., j] - rises[..., corner]
        precision[..., i, j] = precision[..., j, i] = mixed
    return (above - below) / (2 * widths), precision / np.outer(widths, widths)
