"""This module fits the parabolas that stand for the log-likelihoods ℓ(η) of counts.

Given a normal marginal η ~ Normal(m, v) of a row's log-rate, its parabola has

    the slope E[ℓ′(η)] at m,    and the weight −E[ℓ″(η)] = −E[(η − m) ℓ′(η)] / v.

These averages, by the three-point Gauss–Hermite rule, take the place of the derivatives at the
mode. They are the conditions of the variational Gaussian approximation (Opper and Archambeau,
2009). So Newton's method ends at the posterior's mean, which for small counts lies well below the
mode.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.distributions import negative_binomial
from pymc_intensity.custom_steps.numerics import vector

# The outer Gauss–Hermite nodes lie so many standard deviations from the mean.
ROOT_3 = math.sqrt(3)
# The three values of `floor` in `fit` follow. This one lets a parabola be convex.
ANY_WEIGHT = -1.0
# This one lets it be flat, but not convex.
NOT_NEGATIVE = 0.0
# This one keeps it curved, so that a Newton step from far away stays short.
CAUTIOUS = 1.0


@dataclass(frozen=True, eq=False)
class Marginals(Bundle):
    """The normal marginal of each row's log-rate η, and the log-likelihood at its quadrature nodes.

    `means` and `variances` are by row. The rest is by (node of the three-point Gauss–Hermite rule,
    row).
    """

    means: Array
    variances: Array
    logs: Array
    expected: Array
    values: Array  # of the log-likelihood
    slopes: Array

    @classmethod
    def sized(cls, rows: int) -> Self:
        return cls(*np.zeros((2, rows)), *np.zeros((4, 3, rows)))


@helper
def evaluate(marginals: Marginals, counts: Array, exposure: Array, overdispersion: float) -> None:
    """Fill in the log-rate, the expected count, and the log-likelihood and its slope at each
    node.
    """
    means, variances = marginals.means, marginals.variances
    for node in range(3):
        logs, expected = marginals.logs[node], marginals.expected[node]
        values, slopes = marginals.values[node], marginals.slopes[node]
        for i in range(len(logs)):
            logs[i] = means[i] + (node - 1) * ROOT_3 * math.sqrt(variances[i])
            expected[i] = exposure[i] * vector.exp(logs[i])
        if overdispersion > 0:
            negative_binomial.fill_terms(counts, expected, overdispersion, values, slopes)
        else:
            for i in range(len(logs)):
                values[i], slopes[i] = counts[i] * logs[i] - expected[i], counts[i] - expected[i]


@helper
def fit(marginals: Marginals, temper: float, floor: float, slopes: Array, weights: Array) -> None:
    """Fill in each parabola's slope at the row's mean, and its weight, which is minus its
    curvature.

    Call `evaluate` first. A `CAUTIOUS` floor allows no parabola to be flat, as suits a start far
    from the mode.
    """
    below, middle, above, expected = (
        marginals.slopes[0],
        marginals.slopes[1],
        marginals.slopes[2],
        marginals.expected[1],
    )
    for i in range(len(slopes)):
        slopes[i] = (below[i] + 4 * middle[i] + above[i]) / 6
        weight = (below[i] - above[i]) / (2 * ROOT_3 * math.sqrt(marginals.variances[i]))
        least = floor * max(0.3 * temper * expected[i], slopes[i] / 2)
        weights[i] = weight if floor == ANY_WEIGHT else max(weight, least)


@helper
def evidence_correction(
    marginals: Marginals, weights: Array, linear_term: Array, scratch: Array
) -> float:
    """Return what must be added to the log-evidence under these parabolas. Call `evaluate` first.

    It is the mean of each log-likelihood minus its parabola, plus a bounded term for its skewness.
    """
    values, slopes = marginals.values, marginals.slopes
    for i in range(len(scratch)):
        mean, variance = marginals.means[i], marginals.variances[i]
        value = (values[0, i] + 4 * values[1, i] + values[2, i]) / 6
        squared_skew = (slopes[0, i] - 2 * slopes[1, i] + slopes[2, i]) ** 2 * variance / 9
        parabola = linear_term[i] * mean - weights[i] * (mean * mean + variance) / 2
        scratch[i] = value - parabola + min(squared_skew, 1.0) / 12
    return vector.total(scratch)
