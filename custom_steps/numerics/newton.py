"""Newton's method, and the Poisson regressions that it solves."""

from collections.abc import Callable

import numpy as np

from pymc_intensity._types import Array

# The most times that a step is halved, which leaves a billionth of it.
MOST_HALVINGS = 30


def climb(
    log_density: Callable[[Array], float],
    peak_near: Callable[[Array], Array],
    start: Array,
    steps: int = 50,
    tolerance: float = 1e-7,
) -> Array:
    """Return the mode, by steps toward the peak of the quadratic expansion at each point.

    A step is halved until it gains, and the search ends when one gains less than `tolerance`.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        x, value = start, log_density(start)
        for _ in range(steps):
            step = peak_near(x) - x
            for _ in range(MOST_HALVINGS):
                if (reached := log_density(x + step)) > value - tolerance:
                    break
                step = step / 2
            else:
                break
            x, value, gain = x + step, reached, reached - value
            if gain < tolerance:
                break
    return x


def expansion(counts: Array, exposure: Array, logs: Array) -> tuple[Array, Array]:
    """Return w and b such that, near these log-rates, y η − e exp(η) is about b η − w η²/2."""
    means = exposure * np.exp(logs)
    return means, counts + means * (logs - 1)


def regression(counts: Array, exposure: Array, design: Array, precision: Array) -> Array:
    """Return the likeliest β of the log-rates `design` @ β, under a normal prior around zero."""

    def solve(weights: Array, linear_term: Array) -> Array:
        return np.linalg.solve((design.T * weights) @ design + precision, linear_term @ design)

    return _mode(counts, exposure, design, precision, solve, None)


def smoothing(counts: Array, exposure: Array, covariance: Array, guess: Array) -> Array:
    """Return the a for which the log-rates `covariance` @ a are likeliest, under that prior
    covariance.

    No inverse of the covariance is needed, and so it may be singular.
    """

    def solve(weights: Array, linear_term: Array) -> Array:
        return np.linalg.solve(np.eye(len(counts)) + weights[:, None] * covariance, linear_term)

    start = solve(*expansion(counts, exposure, guess))
    return _mode(counts, exposure, covariance, covariance, solve, start)


def _mode(
    counts: Array,
    exposure: Array,
    design: Array,
    precision: Array,
    solve: Callable[[Array, Array], Array],
    start: Array | None,
) -> Array:
    def log_density(x: Array) -> float:
        logs = design @ x
        return float(counts @ logs - exposure @ np.exp(logs) - x @ precision @ x / 2)

    origin = np.zeros(len(precision))
    with np.errstate(over="ignore", invalid="ignore"):
        if start is None or not log_density(start) > log_density(origin):
            start = origin
    return climb(log_density, lambda x: solve(*expansion(counts, exposure, design @ x)), start)
