"""Metropolis proposals for a few parameters together, shaped like their tuning draws.

A shape is an array: the rows of a Cholesky factor, then a row for the centre. A parameter that is
held has a zero on the diagonal.
"""

import math

import numpy as np
from scipy.special import softmax

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import helper, log_add
from pymc_intensity.custom_steps.numerics import random

# An independence proposal is a Student t with so many, so that its tails are heavy. A judgement.
DEGREES_OF_FREEDOM = 5.0
# It is this many times as wide as the tuning draws. A judgement.
WIDENING = 1.1


class Shape:
    """A proposal's shape, whose `array` is refitted now and then to the later half of the draws so
    far.
    """

    def __init__(self, centre: Array, spread: Array | float, free: Array) -> None:
        self.free = np.flatnonzero(free)
        self.array = np.vstack([np.diag(spread * free.astype(float)), centre])
        self.observed: list[Array] = []

    def observe(self, values: Array) -> None:
        self.observed.append(values[self.free])
        if len(self.observed) % 25 == 0:
            self._refit()

    def start_from(self, draws: Array) -> None:
        self.observed = list(draws[:, self.free]) * 2
        self._refit()

    def _refit(self) -> None:
        if not len(self.free):
            return
        draws, block = (
            np.array(self.observed[len(self.observed) // 2 :]),
            np.ix_(self.free, self.free),
        )
        # Some of the old shape stays, so that a chain that stood still cannot flatten it.
        old, kept = self.array[block], 2 / (2 + len(draws))
        covariance = (1 - kept) * np.atleast_2d(np.cov(draws.T)) + kept * old @ old.T
        self.array[block] = np.linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance)))
        self.array[-1, self.free] = draws.mean(axis=0)


@helper
def walk(rng: Array, shape: Array, scale: float, x: Array, out: Array) -> None:
    """Fill `out` with a symmetric random step from x."""
    for i in range(len(x)):
        out[i] = x[i]
    for j in range(len(x)):
        if shape[j, j]:
            step = scale * random.normal(rng)
            for i in range(j, len(x)):
                out[i] += shape[i, j] * step


@helper
def whiten(shape: Array, x: Array, out: Array) -> None:
    """Fill `out` with x's offsets from the centre, along the factor's columns."""
    for i in range(len(x)):
        rest = x[i] - shape[-1, i]
        for j in range(i):
            rest -= shape[i, j] * out[j]
        out[i] = rest / shape[i, i] if shape[i, i] else 0.0


@helper
def _log_student(shape: Array, x: Array, work: Array) -> float:
    whiten(shape, x, work)
    squares, size = 0.0, 0
    for i in range(len(x)):
        squares, size = squares + work[i] ** 2, size + (shape[i, i] != 0)
    return (
        -(DEGREES_OF_FREEDOM + size) / 2 * math.log1p(squares / (DEGREES_OF_FREEDOM * WIDENING**2))
    )


@helper
def independent(rng: Array, shape: Array, x: Array, out: Array, work: Array) -> float:
    """Fill `out` with a draw that does not depend on x, and return the proposal's share of the
    log-ratio.
    """
    for i in range(len(x)):
        work[i] = shape[-1, i] if shape[i, i] else x[i]
    scale = (
        WIDENING
        * math.sqrt(DEGREES_OF_FREEDOM / 2)
        * math.exp(-random.log_gamma(rng, DEGREES_OF_FREEDOM / 2) / 2)
    )
    walk(rng, shape, scale, work[: len(x)], out)
    return _log_student(shape, x, work) - _log_student(shape, out, work)


@helper
def _log_mixture(shapes: Array, log_weights: Array, x: Array, work: Array) -> float:
    total = -math.inf
    for c in range(len(shapes)):
        value = log_weights[c] + _log_student(shapes[c], x, work)
        for i in range(len(x)):
            value -= math.log(shapes[c, i, i]) if shapes[c, i, i] else 0.0
        total = log_add(total, value)
    return total


@helper
def independent_among(
    rng: Array, shapes: Array, log_weights: Array, x: Array, out: Array, work: Array
) -> float:
    """Draw as `independent` does, but from a mixture of shapes."""
    independent(rng, shapes[random.categorical(rng, log_weights)], x, out, work)
    return _log_mixture(shapes, log_weights, x, work) - _log_mixture(shapes, log_weights, out, work)


def as_shape(centre: Array, covariance: Array, free: Array) -> Array:
    """Return a shape from the moments of the `free` parameters alone."""
    shape = np.zeros((len(free) + 1, len(free)))
    shape[np.ix_(np.append(free, False), free)] = np.linalg.cholesky(covariance)
    shape[-1, free] = centre
    return shape


def fit_mixture(draws: Array, free: Array, most: int) -> tuple[Array, Array]:
    """Return the shapes and log-weights of a Gaussian mixture, fitted by EM. The last spans all the
    draws.
    """
    draws = draws[:, free]
    size, number = draws.shape[1], int(np.clip(len(draws) // 120, 1, most))
    whole = np.atleast_2d(np.cov(draws.T)) + 1e-12 * np.diag(1e-3 + draws.mean(axis=0) ** 2)
    centres = draws[np.linspace(0, len(draws) - 1, number).astype(int)]
    covariances, weights = np.array([whole] * number), np.ones(number)
    for _ in range(12):
        roots, apart = np.linalg.cholesky(covariances), draws - centres[:, None]
        logs = -np.sum((apart @ np.linalg.inv(roots).mT) ** 2, axis=2) / 2
        logs += (np.log(weights) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(1))[:, None]
        shares = softmax(logs, axis=0) + 1e-12
        weights = shares.sum(axis=1)
        centres = shares @ draws / weights[:, None]
        apart = draws - centres[:, None]
        scatter = (apart * shares[..., None]).mT @ apart
        # A part with few draws borrows its shape from all. A narrow mode with many must not.
        borrowed = (size / 2 * (2 * size / (2 * size + weights)) ** 3)[:, None, None]
        covariances = (scatter + borrowed * whole) / (weights[:, None, None] + borrowed)
    moments = [*zip(centres, covariances, strict=True), (draws.mean(axis=0), 1.5 * whole)]
    weights = np.append(0.9 * weights / weights.sum(), 0.1)
    return np.array([as_shape(*pair, free) for pair in moments]), np.log(weights)
