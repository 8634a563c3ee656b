"""Counts with a mean μ and a variance (1 + φ)μ, where φ is the overdispersion.

Such a count is Poisson around a Gamma(μ/φ, scale φ) variable. Sums of them with one φ have the
same law, so days and weeks give the same model.
"""

import math
from typing import TypeVar

import numpy as np
from scipy.special import gammaln, xlogy

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.numerics import random, vector
from pymc_intensity.custom_steps.numerics.vector import inlined

Values = TypeVar("Values")
# Stirling's series is used from this argument on, where five terms give 13 digits.
STIRLING_FROM = 8.0


def successes_and_chance(means: Values, overdispersion: Values) -> tuple[Values, Values]:
    """Return n = μ/φ and p = 1/(1 + φ), as SciPy and PyMC take them, for arrays or for tensors."""
    return means / overdispersion, 1 / (1 + overdispersion)  # type: ignore[operator, return-value]


def draw_counts(rng: np.random.Generator, means: Array, overdispersion: Array | None) -> Array:
    """Draw counts for means by (draw, interval) and φ by draw, or Poisson counts if φ is None.

    Huge means are capped.
    """
    if overdispersion is not None:
        phi = np.maximum(overdispersion[:, None], 1e-12)
        means = rng.gamma(means / phi, phi)
    return rng.poisson(np.fmin(means, 1e18))


@helper
def log_likelihood(counts: Array, means: Array, expected: float, overdispersion: float) -> float:
    """Return Σ log Γ(y + μ/φ) − log Γ(μ/φ) − y log(1 + 1/φ) − (μ/φ) log(1 + φ), without the log y!.

    Counts of 0 enter through the last term alone, so they may be left out of `counts` and `means`
    if `expected` is the sum of all means.
    """
    total = 0.0
    for k, count in enumerate(counts):
        successes = means[k] / overdispersion
        total += math.lgamma(count + successes) - math.lgamma(successes)
    total -= vector.total(counts) * math.log1p(1 / overdispersion)
    return total - expected * math.log1p(overdispersion) / overdispersion


@inlined
def _rising(x: float) -> tuple[float, float]:
    """Return x (x + 1) … (x + 7), and its derivative."""
    u = x * (x + 7)
    low, high = u * (u + 6), (u + 10) * (u + 12)
    return low * high, (2 * x + 7) * ((2 * u + 6) * high + low * (2 * u + 22))


@inlined
def _stirling(inverse: float) -> tuple[float, float]:
    """Return what Stirling's series adds to log Γ(x), and to ψ(x) beyond log x, given 1/x."""
    y = inverse * inverse
    value = inverse * (1 / 12 - y * (1 / 360 - y * (1 / 1260 - y * (1 / 1680 - y * (1 / 1188)))))
    return value, -inverse / 2 - y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y * (1 / 240))))


@helper
def fill_terms(
    counts: Array, means: Array, overdispersion: float, terms: Array, slopes: Array
) -> None:
    """Fill in each count's term of `log_likelihood`, and its derivative in log μ. The loop
    vectorises.
    """
    per_mean, per_count = math.log1p(overdispersion), math.log1p(1 / overdispersion)
    scale = 1 / overdispersion
    for k in range(len(counts)):
        y, a = counts[k], min(max(means[k] * scale, 1e-200), 1e30)
        low, high = a + STIRLING_FROM, a + y + STIRLING_FROM
        (below, below_slope), (above, above_slope) = _rising(a), _rising(a + y)
        to_low, to_high, to_below, to_above = 1 / low, 1 / high, 1 / below, 1 / above
        (rest_low, slope_low), (rest_high, slope_high) = _stirling(to_low), _stirling(to_high)
        share = y * to_low
        ratio = 1 + share
        growth = vector.log(ratio) + (share - (ratio - 1)) * low * to_high  # log(1 + share)
        gammas = (low - 0.5) * growth + y * (vector.log(high) - 1) + rest_high - rest_low
        digammas = growth + slope_high - slope_low + below_slope * to_below - above_slope * to_above
        terms[k] = (
            gammas + vector.log(below * to_above) - y * per_count - means[k] * scale * per_mean
        )
        slopes[k] = a * (digammas - per_mean)


@compiled
def _by_draw(counts: Array, means: Array, overdispersion: Array) -> tuple[Array, Array]:
    terms, slopes = np.empty_like(means), np.empty_like(means)
    for s in range(len(means)):
        fill_terms(counts, means[s], max(overdispersion[s], 1e-12), terms[s], slopes[s])
    return terms, slopes


def log_probabilities(
    counts: Array, means: Array, overdispersion: Array | None
) -> tuple[Array, Array]:
    """Return the log-probabilities of what `draw_counts` draws, and their derivatives in log μ.

    This is many times faster than SciPy.
    """
    if overdispersion is None:
        terms, slopes = xlogy(counts, means) - means, counts - means
    else:
        terms, slopes = _by_draw(
            *(np.array(x, float, order="C") for x in (counts, means, overdispersion))
        )
    return terms - gammaln(counts + 1), slopes


@helper
def table_count(rng: Array, count: float, successes: float) -> int:
    """Draw L = Σ Bernoulli(n/(n + i)) over i < y: the tables that y guests of a Chinese restaurant
    take.

    With n = μ/φ, L is Poisson around μ log(1 + φ)/φ, and y given L is free of μ. Over a block of
    guests the chance hardly changes. So the rarer outcome takes one binomial draw at its lowest
    chance, and a few more by thinning. The cost grows with the root of y at most.
    """
    tables, first = int(count > 0), 1.0
    while first < count:
        room = successes + first
        if count - first < 6 or room < 6:
            tables += random.uniform(rng) * room < successes
            first += 1
            continue
        mostly = first < successes  # most guests take a table, so the extra ones are those who join
        reach = math.sqrt(3 * room) if mostly else min(room, room * math.sqrt(3 / successes))
        size = min(count - first, math.floor(reach))
        last, extra = room + size - 1, 0
        bound = (
            (size - 1) / last if mostly else successes * (size - 1) / (room * (last - successes))
        )
        stride = -1 / math.log1p(-bound)
        at = math.floor(min(random.exponential(rng) * stride, size))
        while at < size:
            share = at * last if mostly else (size - 1 - at) * room
            extra += random.uniform(rng) * (size - 1) * (room + at) < share
            at += 1 + math.floor(min(random.exponential(rng) * stride, size))
        chance = successes / (room if mostly else last)
        tables += random.binomial(rng, int(size) - extra, chance) + (0 if mostly else extra)
        first += size
    return tables


@compiled
def draw_tables(rng: Array, counts: Array, means: Array, overdispersion: float) -> Array:
    """Draw the table count of each count."""
    tables = np.empty(len(counts), np.int64)
    for k in range(len(counts)):
        successes = min(max(1e-200, means[k] / overdispersion), 1e12)
        tables[k] = table_count(rng, counts[k], successes)
    return tables


def table_exposure(overdispersion: float) -> float:
    """Return the factor for the exposure under which table counts are Poisson."""
    return math.log1p(overdispersion) / overdispersion
