"""This module computes the quantiles and log-densities of a prior that is given as a row of
`densities`.
"""

import math
from functools import lru_cache

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled
from pymc_intensity.custom_steps.distributions.densities import (
    FIRST,
    LOWER,
    SECOND,
    UPPER,
    log_prior,
)

LEVELS = (np.arange(200) + 0.5) / 200


@compiled
def log_prior_at(prior: Array, values: Array, out: Array) -> None:
    for k in range(len(values)):
        out[k] = log_prior(prior, values[k])


def _within(lower: float, upper: float, free: Array) -> Array:
    """Apply `Bounds.backward` to an array."""
    if math.isinf(lower):
        return free if math.isinf(upper) else upper - np.exp(free)
    if math.isinf(upper):
        return lower + np.exp(free)
    return lower + (upper - lower) * np.exp(np.minimum(free, 0)) / (1 + np.exp(-np.abs(free)))


@lru_cache(maxsize=256)
def quantiles_of(row: tuple[float, ...]) -> Array:
    """Return the prior's quantiles at the `LEVELS`, by quadrature."""
    lower, upper, centre, spread = row[LOWER], row[UPPER], 0.0, 0.17
    if math.isinf(lower) and math.isinf(upper):
        centre, spread = row[FIRST], 1e-2 * row[SECOND]
    free, log_density = centre + spread * np.sinh(np.linspace(-9, 9, 1001)), np.empty(1000)
    for _ in range(3):  # each pass closes in on where the mass lies
        with np.errstate(all="ignore"):
            values = _within(lower, upper, free)
            middles = _within(lower, upper, (free[1:] + free[:-1]) / 2)
            log_prior_at(np.array(row, float), middles, log_density)
            log_mass = log_density + np.log(np.abs(np.diff(values)))
        cumulative = np.append(0, np.cumsum(np.exp(log_mass - log_mass.max())))
        cumulative /= cumulative[-1]
        quantiles = np.sort(np.interp(LEVELS, cumulative, values))
        low, high = np.searchsorted(cumulative, [1e-6, 1 - 1e-6])
        free = np.linspace(free[max(low - 2, 0)], free[min(high + 1, 1000)], 1001)
    quantiles.flags.writeable = False
    return quantiles


def log_priors_of_points(priors: Array, points: Array) -> Array:
    """Return the log-density of each row of `points`, which holds the hyperparameters'
    logarithms.
    """
    total, log_densities = points.sum(axis=1), np.empty(len(points))
    for row, logs in zip(priors, points.T, strict=True):
        log_prior_at(row, np.exp(logs), log_densities)
        total += log_densities
    return total


def log_constant(row: tuple[float, ...]) -> float:
    """Return the constant that `log_prior` leaves out, from the spacing of the middle quantiles."""
    below, middle, above = quantiles_of(row)[95:106:5]
    return math.log((LEVELS[105] - LEVELS[95]) / (above - below)) - log_prior(np.array(row), middle)
