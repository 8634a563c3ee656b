"""The distribution of a count that has not been seen, when its mean is known only roughly.

    log μ ~ Normal(log_mean, log_variance)
    count ~ NegativeBinomial(mean μ, variance (1 + φ) μ)

This is the Poisson log-normal law (Bulmer, 1974) with overdispersion. Its tails have no closed
form, and are integrated over log μ by the midpoint rule.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import betainc, gammaln, ndtr, ndtri, xlogy

from pymc_intensity._types import Array

# Below this overdispersion, a negative binomial's digits are lost.
LEAST_OVERDISPERSION = 1e-6
# At this variance of a log-mean, a count is simply not known, and more would only risk overflow.
MOST_LOG_VARIANCE = 9.0
# The cuts of the quadrature, in standard deviations.
GRID = np.linspace(-8, 8, 49)
# The tails of so many counts are computed together, which bounds the memory.
AT_ONCE = 5000


@dataclass(frozen=True, eq=False)
class CountLaw:
    """The laws of several counts, each negative binomial around a log-normal mean.

    The three arrays have one shape. The tails, quantiles and draws need it to be one-dimensional.
    """

    log_means: Array
    log_variances: Array
    overdispersion: Array

    @classmethod
    def of(cls, log_means: Array, log_variances: Array, overdispersion: Array | float) -> Self:
        """Return the laws with their parameters broadcast, and kept within the safe limits."""
        variances = np.clip(log_variances, 1e-12, MOST_LOG_VARIANCE)
        least = np.maximum(overdispersion, LEAST_OVERDISPERSION)
        return cls(
            log_means,
            np.broadcast_to(variances, log_means.shape),
            np.broadcast_to(least, log_means.shape),
        )

    def __len__(self) -> int:
        return len(self.log_means)

    def __getitem__(self, chosen: slice | Array | tuple[slice, int]) -> Self:
        return type(self)(
            self.log_means[chosen], self.log_variances[chosen], self.overdispersion[chosen]
        )

    @cached_property
    def mean(self) -> Array:
        return np.exp(self.log_means + self.log_variances / 2)

    @cached_property
    def variance(self) -> Array:
        return self.mean * (1 + self.overdispersion + self.mean * np.expm1(self.log_variances))

    def rough_log_probabilities(self, counts: Array) -> Array:
        """Return the log-probabilities under negative binomials of the same means and variances.

        The term −log(count!) is left out.
        """
        overdispersion = self.variance / self.mean - 1
        if overdispersion.max() <= 2 * LEAST_OVERDISPERSION:
            return xlogy(counts, self.mean) - self.mean
        sizes = self.mean / overdispersion
        logs = gammaln(counts + sizes) - gammaln(sizes) - sizes * np.log1p(overdispersion)
        return logs - counts * np.log1p(1 / overdispersion)

    def at_least(self, counts: Array) -> Array:
        """Return the chance of each count or a higher one."""
        return np.where(counts > 0, self._tail(np.maximum(counts, 1), True), 1.0)

    def at_most(self, counts: Array) -> Array:
        """Return the chance of each count or a lower one."""
        return self._tail(counts + 1, False)

    def _tail(self, counts: Array, upper: bool) -> Array:
        """Return the chance of at least these counts if `upper`, and otherwise of fewer.

        The log-mean is cut both on its own scale and on that of the count, since either may be
        far narrower than the other.
        """
        if len(self) > AT_ONCE:
            parts = [slice(k, k + AT_ONCE) for k in range(0, len(self), AT_ONCE)]
            return np.concatenate([self[part]._tail(counts[part], upper) for part in parts])
        log_means, spreads = self.log_means[:, None], np.sqrt(self.log_variances)[:, None]
        counts, phi = counts[:, None], self.overdispersion[:, None]
        near_count = np.log(counts - 0.5) + GRID * np.minimum(np.sqrt((1 + phi) / counts), 1)
        cuts = np.sort(
            np.hstack([0 * log_means + GRID, (near_count - log_means) / spreads]), axis=1
        )
        cuts = cuts.clip(-38, 38)
        low, high = cuts[:, :-1], cuts[:, 1:]
        masses = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
        # A cell's mass lies toward the centre of the normal.
        middles = (low + high) / 2
        middles *= 1 - np.minimum(high - low, 1) ** 2 / 12
        sizes = np.exp(np.clip(log_means + spreads * middles.clip(low, high), -100, 100)) / phi
        if upper:
            return np.sum(masses * betainc(counts, sizes, phi / (1 + phi)), axis=1)
        return np.sum(masses * betainc(sizes, counts, 1 / (1 + phi)), axis=1)

    def quantile(self, level: float) -> Array:
        """Return each law's quantile: the least count that is not exceeded with this probability.

        It is found by bisection.
        """
        spread = np.sqrt(self.log_variances + np.log1p((1 + self.overdispersion) / self.mean))
        guess = np.exp(self.log_means + ndtri(level) * spread)
        # The counts `low` fall short of the level and those `high` reach it, once both were tried.
        low, high = np.full(len(self), -1.0), np.full(len(self), np.inf)
        tried, step = np.floor(guess), np.ceil(0.05 * np.sqrt(self.variance))
        while (unsettled := np.flatnonzero(high - low > np.maximum(1, 1e-3 * step))).size:
            reaches = self[unsettled].at_most(tried[unsettled]) >= level
            enough, too_few = unsettled[reaches], unsettled[~reaches]
            high[enough], low[too_few] = tried[enough], tried[too_few]
            halfway = np.floor((low + np.minimum(high, 1e300)) / 2)
            tried = np.where(np.isinf(high), low + step, halfway)
            tried = np.where(low < 0, np.maximum(high - step, np.maximum(halfway, 0)), tried)
            step = np.where(np.isinf(high) | (low < 0), 2 * step, step)
        return high

    def draw(self, rng: np.random.Generator, k: int, size: int) -> Array:
        """Draw `size` values of the count at index `k`."""
        means = np.exp(
            self.log_means[k] + np.sqrt(self.log_variances[k]) * rng.standard_normal(size)
        )
        phi = self.overdispersion[k]
        return rng.poisson(np.minimum(rng.gamma(means / phi, phi), 1e18))
