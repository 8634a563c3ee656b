"""Priors of hyperparameters, in the form that kernels read.

A prior is a row of numbers: its family, three parameters, and the two ends of its support.
"""

import math

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import helper

HELD, UNIFORM, GAMMA, NORMAL, LOG_NORMAL, STUDENT_T, INVERSE_GAMMA = range(7)
WEIBULL, BETA, LOMAX, SCALED_SIGMOID = range(7, 11)
FAMILY, FIRST, SECOND, THIRD, LOWER, UPPER = range(6)
HELD_ROW = (HELD, 0.0, 0.0, 0.0, -math.inf, math.inf)
"""The row of a hyperparameter that a kernel must leave as it is."""


@helper
def is_free(prior: Array) -> bool:
    return prior[FAMILY] != HELD


def free_rows(priors: Array) -> Array:
    return priors[..., FAMILY] != HELD


@helper
def log_prior(prior: Array, x: float) -> float:
    """The log-density at x, up to a constant."""
    family, a, b, c = prior[FAMILY], prior[FIRST], prior[SECOND], prior[THIRD]
    if family == HELD:
        return 0.0
    if not prior[LOWER] < x < prior[UPPER]:
        return -math.inf
    if family == GAMMA:
        return (a - 1) * math.log(x) - b * x
    if family == NORMAL:
        return -0.5 * ((x - a) / b) ** 2
    if family == LOG_NORMAL:
        return -0.5 * ((math.log(x) - a) / b) ** 2 - math.log(x)
    if family == STUDENT_T:
        return -0.5 * (c + 1) * math.log1p(((x - a) / b) ** 2 / c)
    if family == INVERSE_GAMMA:
        return -(a + 1) * math.log(x) - b / x
    if family == WEIBULL:
        return (a - 1) * math.log(x) - (x / b) ** a
    if family == BETA:
        return (a - 1) * math.log(x) + (b - 1) * math.log1p(-x)
    if family == LOMAX:
        return -(a + 1) * math.log(b + x)
    if family == SCALED_SIGMOID:
        return -0.5 * math.log(x / (a - x)) ** 2 - math.log(x * (a - x))
    return 0.0


@helper
def log_prior_of_log(prior: Array, x: float) -> float:
    """The log-density of log x, which a multiplicative random walk needs."""
    return log_prior(prior, x) + math.log(x) if is_free(prior) else 0.0


@helper
def log_priors_of_logs(priors: Array, hyper: Array) -> float:
    total = 0.0
    for j in range(len(hyper)):
        total += log_prior_of_log(priors[j], hyper[j])
    return total
