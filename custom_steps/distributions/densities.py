"""Priors of hyperparameters, in the form that kernels read.

A prior is a row of numbers: its family, three parameters, and the two ends of its support.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import helper

HELD, UNIFORM, GAMMA, NORMAL, LOG_NORMAL, STUDENT_T, INVERSE_GAMMA = range(7)
WEIBULL, BETA, LOMAX, SCALED_SIGMOID, LAPLACE = range(7, 12)
FAMILY, FIRST, SECOND, THIRD, LOWER, UPPER = range(6)
HELD_ROW = (HELD, 0.0, 0.0, 0.0, -math.inf, math.inf)
"""The row of a hyperparameter that a kernel must leave as it is."""


ABSENT = -1
"""The slot of a hyperparameter that a model does not have."""


def slot_of(name: str | None, names: Iterable[str]) -> int:
    """Return the index in `hyper` of the hyperparameter of this name, or `ABSENT`."""
    return next((k for k, candidate in enumerate(names) if candidate == name), ABSENT)


@helper
def value_in(hyper: Array, slot: int, otherwise: float) -> float:
    return otherwise if slot == ABSENT else hyper[slot]


@helper
def is_stale(known: Array, hyper: Array) -> bool:
    """Return whether `hyper` differs from the `known` values by more than a transform's
    rounding.
    """
    stale = False
    for j in range(len(hyper)):
        stale |= abs(known[j] / hyper[j] - 1) > 1e-14
    return stale


@helper
def is_free(prior: Array) -> bool:
    return prior[FAMILY] != HELD


def free_rows(priors: Array) -> Array:
    """Return, for each prior, whether its hyperparameter may move."""
    return priors[..., FAMILY] != HELD


@helper
def log_prior(prior: Array, x: float) -> float:
    """Return the log-density at x, up to a constant."""
    family, a, b, c = prior[FAMILY], prior[FIRST], prior[SECOND], prior[THIRD]
    if family == HELD:
        return 0.0
    if not prior[LOWER] < x < prior[UPPER]:
        return -math.inf
    if family == GAMMA:
        return (a - 1) * math.log(x) - b * x
    if family == NORMAL:
        return -0.5 * ((x - a) / b) ** 2
    if family == LAPLACE:
        return -abs(x - a) / b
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
    """Return the log-density of log x, which a multiplicative random walk needs."""
    return log_prior(prior, x) + math.log(x) if is_free(prior) else 0.0


@helper
def log_priors_of_logs(priors: Array, hyper: Array) -> float:
    total = 0.0
    for j in range(len(hyper)):
        total += log_prior_of_log(priors[j], hyper[j])
    return total


@dataclass(frozen=True)
class Bounds:
    """PyMC's default transform of a variable on (lower, upper), on plain floats."""

    lower: float
    upper: float

    def backward(self, free: float | Array) -> float:
        low, high, free = self.lower, self.upper, float(free)
        if math.isinf(low):
            return free if math.isinf(high) else high - math.exp(free)
        if math.isinf(high):
            return low + math.exp(free)
        return low + (high - low) * math.exp(min(free, 0)) / (1 + math.exp(-abs(free)))

    def forward(self, value: float) -> float:
        low, high = self.lower, self.upper
        if math.isinf(low):
            return value if math.isinf(high) else math.log(high - value)
        return math.log(value - low) - (0 if math.isinf(high) else math.log(high - value))

    def log_slope(self, free: float | Array) -> float:
        """Return the log of the absolute value of `backward`'s derivative."""
        low, high, free = self.lower, self.upper, float(free)
        if math.isinf(low) or math.isinf(high):
            return 0.0 if math.isinf(low) and math.isinf(high) else free
        return math.log(high - low) - abs(free) - 2 * math.log1p(math.exp(-abs(free)))
