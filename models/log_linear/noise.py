"""The additive model's noise: its prior, its future, and its integral for LOO."""

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy.special import logsumexp, roots_hermitenorm

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Tensor
from pymc_intensity.custom_steps.negative_binomial import log_probabilities
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.models.distributions import Distribution

NODES, WEIGHTS = roots_hermitenorm(7)


class OrnsteinUhlenbeck(Distribution):
    """At times with these gaps between them; the correlation over a gap is exp(−gap/time)."""

    name = "ornstein_uhlenbeck"
    signature = "(),(),(n)->(n)"

    def draw(self, rng: np.random.Generator, *parameters: Array) -> ArrayLike:
        scale, time, gaps = parameters
        return onward(rng, scale * rng.normal(size=1), scale[None], time[None], gaps)[0]

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        scale, time, gaps = parameters
        carried = pt.exp(-gaps[1:] / time) * value[:-1]
        variance = scale**2 * pt.concatenate([[1.0], -pt.expm1(-2 * gaps[1:] / time)])
        fresh = value - pt.concatenate([[0.0], carried])
        return -pt.sum(fresh**2 / variance + pt.log(2 * np.pi * variance)) / 2

    def start(self, *parameters: Tensor) -> Tensor:
        return pt.zeros_like(parameters[2])


def gaps_of(edges: Array) -> Array:
    return np.diff(midpoints(edges), prepend=-np.inf)


def onward(rng: np.random.Generator, last: Array, scale: Array, time: Array, gaps: Array) -> Array:
    """By (draw, gap), the values that follow each draw's `last`."""
    values = np.empty((len(gaps), len(last)))
    for k, gap in enumerate(gaps):
        fresh = scale * np.sqrt(-np.expm1(-2 * gap / time)) * rng.normal(size=len(last))
        last = values[k] = np.exp(-gap / time) * last + fresh
    return values.T


def given_neighbours(
    noise: Array, scale: Array, time: Array, gaps: Array, knots: Array
) -> tuple[Array, Array]:
    """By (draw, knot), the mean and the precision of the noise there, given all the rest."""
    gaps, padded = np.append(gaps, np.inf), np.pad(noise, [(0, 0), (1, 1)])
    before, after = (np.exp(-gaps[k] / time[:, None]) for k in (knots, knots + 1))
    first, second = (1 / (scale[:, None] ** 2 * (1 - r**2)) for r in (before, after))
    precision = first + after**2 * second
    return (
        before * first * padded[:, knots] + after * second * padded[:, knots + 2]
    ) / precision, precision


def integrated_terms(
    counts: Array, means: Array, noise: Array, centre: Array, precision: Array, excess: Array | None
) -> Array:
    """The log-probabilities of counts with the `means`, if their `noise` were drawn anew.

    It has this `centre` and `precision`. The rule is Gauss–Hermite, around the integrand's peak.
    """
    temper, peak = 1.0 if excess is None else 1 / (1 + excess[:, None]), noise
    for _ in range(3):
        there = means * np.exp(peak - noise)
        curvature = precision + temper * there
        slope = log_probabilities(counts, there, excess)[1] - precision * (peak - centre)
        peak = peak + np.clip(slope / curvature, -1, 1)
    logs = []
    for node, weight in zip(NODES, WEIGHTS, strict=True):
        at = peak + node / np.sqrt(curvature)
        terms = log_probabilities(counts, means * np.exp(at - noise), excess)[0]
        logs.append(terms - precision * (at - centre) ** 2 / 2 + node**2 / 2 + np.log(weight))
    return logsumexp(logs, axis=0) + np.log(precision / curvature / (2 * np.pi)) / 2
