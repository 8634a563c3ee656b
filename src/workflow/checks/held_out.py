"""The distribution of each cell's count given all the other cells.

A fit with noise follows every count, so its own residuals say nothing. Here the curve first forgets
what a cell alone decided. Importance weights then remove what the cell told of the rest.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import stats
from scipy.special import gammaln, xlogy

from pymc_intensity._types import Array
from pymc_intensity.workflow.fit import Fit

FEWEST_DRAWS, MOST_DRAWS, MOST_NUMBERS = 40, 400, 1_500_000
LEAST_OVERDISPERSION = 1e-8  # below it, a negative binomial's digits are lost
WIDEST = 4.0  # variance of a log-mean, beyond which a cell is simply not known


def draws_for(cells: int) -> int:
    return int(np.clip(MOST_NUMBERS // cells, FEWEST_DRAWS, MOST_DRAWS))


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A mixture over draws. All but `observed` are by (draw, cell), or broadcast to that.

    In a draw, a count's log-mean is normal with `centres` and `doubts` as its mean and variance.
    Around that mean, the count has 1 + `overdispersion` times Poisson's variance.
    """

    observed: Array
    centres: Array
    doubts: Array
    overdispersion: Array
    weighted: bool
    """False where events trigger others: a cell's mean is then already given the events before."""

    @classmethod
    def of(cls, fit: Fit, expected: Array) -> Self:
        """From the cells' `expected` counts in as many draws as `draws_for` says."""
        record = fit.events.record
        draws = fit.draws(draws_for(len(record.cells)))
        shifts, doubts = fit.curve.forgetting(draws, record) or (0.0, np.zeros((1, 1)))
        overdispersion = fit.curve.overdispersion(draws)
        return cls(
            record.cells.counts,
            np.log(expected) + shifts,
            np.minimum(doubts, WIDEST),
            np.zeros((1, 1)) if overdispersion is None else overdispersion[:, None],
            not fit.curve.looks_back,
        )

    @cached_property
    def _means(self) -> Array:
        return np.exp(self.centres + self.doubts / 2)

    @cached_property
    def _overdispersion(self) -> Array:
        """That of the negative binomial which has a draw's mean and variance."""
        return np.maximum(
            self.overdispersion + self._means * np.expm1(self.doubts), LEAST_OVERDISPERSION
        )

    @cached_property
    def weights(self) -> Array:
        """1 over each count's probability, truncated as by Ionides (2008), summing to 1."""
        if not self.weighted:
            return np.full(self.centres.shape, 1 / len(self.centres))
        counts, means, overdispersion = self.observed, self._means, self._overdispersion
        if overdispersion.max() <= LEAST_OVERDISPERSION:
            logs = xlogy(counts, means) - means
        else:
            sizes = means / overdispersion
            logs = gammaln(counts + sizes) - gammaln(sizes) - sizes * np.log1p(overdispersion)
            logs -= counts * np.log1p(1 / overdispersion)
        weights = np.exp(logs.min(axis=0) - logs)
        weights = np.minimum(weights, weights.mean(axis=0) * len(weights) ** 0.5)
        return weights / weights.sum(axis=0)

    @cached_property
    def mean(self) -> Array:
        return np.sum(self.weights * self._means, axis=0)

    @cached_property
    def variance(self) -> Array:
        within = self._means * (1 + self._overdispersion)
        return np.sum(self.weights * (within + (self._means - self.mean) ** 2), axis=0)

    def tails(self, cells: Array) -> Array:
        """For these cells, the smaller of the chances of so low and of so high a count."""
        counts, means, overdispersion = (
            self.observed[cells],
            self._means[:, cells],
            self._overdispersion[:, cells],
        )
        law = stats.nbinom(means / overdispersion, 1 / (1 + overdispersion))
        above, below = law.sf(counts - 1), law.cdf(counts)
        if self.doubts.any():  # a log-normal mean has a longer upper tail than a gamma one
            spread = np.sqrt(self.doubts[:, cells] + (1 + self.overdispersion) / (counts + 0.5))
            rise = np.log(counts + 0.5) - self.centres[:, cells]
            above = np.maximum(above, stats.norm.sf(rise / spread))
        weights = self.weights[:, cells]
        return np.minimum(np.sum(weights * above, axis=0), np.sum(weights * below, axis=0))
