"""The distribution of a count that has not been seen, when its mean is known only roughly."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import betainc, ndtr, ndtri

from pymc_intensity._types import Array

LEAST_OVERDISPERSION = 1e-6  # below it, a negative binomial's digits are lost
WIDEST = 9.0  # variance of a log-mean
GRID = np.linspace(-8, 8, 49)  # in standard deviations
AT_ONCE = 5000


@dataclass(frozen=True, eq=False)
class CountLaw:
    """Several counts, each negative binomial around a log-normal mean.

    The log-mean has the mean `centres` and the variance `doubts`. Around its mean, a count has
    1 + `overdispersion` times Poisson's variance.
    """

    centres: Array
    doubts: Array
    overdispersion: Array

    @classmethod
    def of(cls, centres: Array, doubts: Array, overdispersion: Array | float) -> Self:
        least = np.maximum(overdispersion, LEAST_OVERDISPERSION)
        return cls(centres, np.clip(doubts, 1e-12, WIDEST), np.broadcast_to(least, len(centres)))

    def __len__(self) -> int:
        return len(self.centres)

    def __getitem__(self, chosen: slice | Array) -> Self:
        return type(self)(self.centres[chosen], self.doubts[chosen], self.overdispersion[chosen])

    @cached_property
    def mean(self) -> Array:
        return np.exp(self.centres + self.doubts / 2)

    @cached_property
    def variance(self) -> Array:
        return self.mean * (1 + self.overdispersion + self.mean * np.expm1(self.doubts))

    def at_least(self, counts: Array) -> Array:
        return np.where(counts > 0, self._tail(np.maximum(counts, 1), True), 1.0)

    def at_most(self, counts: Array) -> Array:
        return self._tail(counts + 1, False)

    def _tail(self, counts: Array, upper: bool) -> Array:
        """The chance of at least these counts, or of fewer.

        The log-mean is cut both on its own scale and on that of the count, since either may be
        far narrower than the other.
        """
        if len(self) > AT_ONCE:
            parts = [slice(k, k + AT_ONCE) for k in range(0, len(self), AT_ONCE)]
            return np.concatenate([self[part]._tail(counts[part], upper) for part in parts])
        centres, spreads = self.centres[:, None], np.sqrt(self.doubts)[:, None]
        counts, phi = counts[:, None], self.overdispersion[:, None]
        near_count = np.log(counts - 0.5) + GRID * np.minimum(np.sqrt((1 + phi) / counts), 1)
        cuts = np.sort(np.hstack([0 * centres + GRID, (near_count - centres) / spreads]), axis=1)
        cuts = cuts.clip(-38, 38)
        low, high = cuts[:, :-1], cuts[:, 1:]
        masses = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
        # A cell's mass lies toward the centre of the normal.
        middles = (low + high) / 2
        middles *= 1 - np.minimum(high - low, 1) ** 2 / 12
        sizes = np.exp(np.clip(centres + spreads * middles.clip(low, high), -100, 100)) / phi
        if upper:
            return np.sum(masses * betainc(counts, sizes, phi / (1 + phi)), axis=1)
        return np.sum(masses * betainc(sizes, counts, 1 / (1 + phi)), axis=1)

    def quantile(self, level: float) -> Array:
        """The least count that is not exceeded with this probability."""
        spread = np.sqrt(self.doubts + np.log1p((1 + self.overdispersion) / self.mean))
        guess = np.exp(self.centres + ndtri(level) * spread)
        # The counts `low` fall short of the level and those `high` reach it, once both were tried.
        low, high = np.full(len(self), -1.0), np.full(len(self), np.inf)
        tried, step = np.floor(guess), np.ceil(0.05 * np.sqrt(self.variance))
        while (open_ := np.flatnonzero(high - low > np.maximum(1, 1e-3 * step))).size:
            reaches = self[open_].at_most(tried[open_]) >= level
            high[open_[reaches]], low[open_[~reaches]] = (
                tried[open_[reaches]],
                tried[open_[~reaches]],
            )
            halfway = np.floor((low + np.minimum(high, 1e300)) / 2)
            tried = np.where(np.isinf(high), low + step, halfway)
            tried = np.where(low < 0, np.maximum(high - step, np.maximum(halfway, 0)), tried)
            step = np.where(np.isinf(high) | (low < 0), 2 * step, step)
        return high

    def draw(self, rng: np.random.Generator, k: int, size: int) -> Array:
        """Of the count `k`."""
        means = np.exp(self.centres[k] + np.sqrt(self.doubts[k]) * rng.standard_normal(size))
        phi = self.overdispersion[k]
        return rng.poisson(np.minimum(rng.gamma(means / phi, phi), 1e18))
