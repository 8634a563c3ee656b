"""Counts with a mean μ and a variance (1 + φ)μ, where φ is the overdispersion.

Such a count is Poisson around a Gamma(μ/φ, scale φ) variable. Sums of them with one φ have the
same law, so days and weeks give the same model.
"""

import math
from typing import TypeVar

import numpy as np
from scipy import stats

from pymc_intensity.custom_steps import vector
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.events.checks import Array

Values = TypeVar("Values")


def successes_and_chance(means: Values, overdispersion: Values) -> tuple[Values, Values]:
    """n = μ/φ and p = 1/(1 + φ), as SciPy and PyMC take them, for arrays or for tensors."""
    return means / overdispersion, 1 / (1 + overdispersion)  # type: ignore[operator, return-value]


def count_distribution(means: Array, overdispersion: Array | None) -> stats.rv_discrete:
    """SciPy's distribution, for means by (draw, interval) and φ by draw; Poisson's for None."""
    if overdispersion is None:
        return stats.poisson(means)
    # Below this floor, p would be too near 1 for its digits.
    return stats.nbinom(*successes_and_chance(means, np.maximum(overdispersion[:, None], 1e-8)))


def draw_counts(rng: np.random.Generator, means: Array, overdispersion: Array | None) -> Array:
    """From `count_distribution`. A diffuse prior's means beyond an integer's range saturate."""
    if overdispersion is not None:
        excess = np.maximum(overdispersion[:, None], 1e-12)
        means = rng.gamma(means / excess, excess)
    return rng.poisson(np.fmin(means, 1e18))


@helper
def log_likelihood(counts: Array, means: Array, expected: float, overdispersion: float) -> float:
    """Σ log Γ(y + μ/φ) − log Γ(μ/φ) − y log(1 + 1/φ) − (μ/φ) log(1 + φ), without the log y!.

    Counts of 0 enter through the last term alone, so they may be left out of `counts` and `means`
    if `expected` is the sum of all means.
    """
    total = 0.0
    for k, count in enumerate(counts):
        successes = means[k] / overdispersion
        total += math.lgamma(count + successes) - math.lgamma(successes)
    total -= vector.total(counts) * math.log1p(1 / overdispersion)
    return total - expected * math.log1p(overdispersion) / overdispersion
