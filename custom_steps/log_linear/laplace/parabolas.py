"""Parabolas that stand for the log-likelihoods of counts, as functions of their log-rates η.

Each has its row's slope and curvature on average over the row's normal marginal, and not at its
mode (Opper and Archambeau, 2009). So Newton's method ends at the posterior's mean, which for small
counts lies well below the mode.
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

ROOT_3 = math.sqrt(3)
ANY_WEIGHT, NOT_NEGATIVE, CAUTIOUS = -1.0, 0.0, 1.0


@dataclass(frozen=True, eq=False)
class Marginals(Bundle):
    """Of each row's η. The rest is by (node of the three-point Gauss–Hermite rule, row)."""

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
def evaluate(own: Marginals, counts: Array, exposure: Array, overdispersion: float) -> None:
    means, variances = own.means, own.variances
    for node in range(3):
        logs, expected = own.logs[node], own.expected[node]
        values, slopes = own.values[node], own.slopes[node]
        for i in range(len(logs)):
            logs[i] = means[i] + (node - 1) * ROOT_3 * math.sqrt(variances[i])
            expected[i] = exposure[i] * vector.exp(logs[i])
        if overdispersion > 0:
            negative_binomial.fill_terms(counts, expected, overdispersion, values, slopes)
        else:
            for i in range(len(logs)):
                values[i], slopes[i] = counts[i] * logs[i] - expected[i], counts[i] - expected[i]


@helper
def fit(own: Marginals, temper: float, floor: float, slopes: Array, weights: Array) -> None:
    """After `evaluate`, each row's slope at its mean, and its weight, which is minus its curvature.

    A `CAUTIOUS` floor allows no parabola to be flat, as suits a start far from the mode.
    """
    below, middle, above, expected = own.slopes[0], own.slopes[1], own.slopes[2], own.expected[1]
    for i in range(len(slopes)):
        slopes[i] = (below[i] + 4 * middle[i] + above[i]) / 6
        weight = (below[i] - above[i]) / (2 * ROOT_3 * math.sqrt(own.variances[i]))
        least = floor * max(0.3 * temper * expected[i], slopes[i] / 2)
        weights[i] = weight if floor == ANY_WEIGHT else max(weight, least)


@helper
def evidence_beyond(own: Marginals, weights: Array, linear_term: Array, scratch: Array) -> float:
    """After `evaluate`, what the log-evidence has beyond that under these parabolas."""
    values, slopes = own.values, own.slopes
    for i in range(len(scratch)):
        mean, variance = own.means[i], own.variances[i]
        value = (values[0, i] + 4 * values[1, i] + values[2, i]) / 6
        squared_skew = (slopes[0, i] - 2 * slopes[1, i] + slopes[2, i]) ** 2 * variance / 9
        parabola = linear_term[i] * mean - weights[i] * (mean * mean + variance) / 2
        scratch[i] = value - parabola + min(squared_skew, 1.0) / 12
    return vector.total(scratch)
