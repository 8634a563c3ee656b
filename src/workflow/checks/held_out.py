"""The distribution of each cell's count given all the other cells.

A fit with noise follows every count, so its own residuals say nothing. Here the curve first forgets
what a cell alone decided, which leaves a `CountLaw` for each draw. Importance weights then remove
what the cell told of the rest. This is integrated importance sampling (Li et al., 2016).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.models.baselines.count_law import CountLaw
from pymc_intensity.workflow.fit import Fit

# Draws times cells are kept below this, which bounds the time of a check.
MOST_NUMBERS = 1_500_000
# The number of draws stays within these limits all the same. Both are judgements.
FEWEST_DRAWS = 40
MOST_DRAWS = 400
# The search for the least expected count narrows in two stages, since exact tails are costly. So
# many cells pass a test of their residuals, and so many of those a test of a simpler law.
SUSPECTS = 200
FINALISTS = 3


def draws_for(cells: int) -> int:
    """Return how many draws a record with so many cells is checked with."""
    return int(np.clip(MOST_NUMBERS // cells, FEWEST_DRAWS, MOST_DRAWS))


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The law of each cell's `observed` count, as a mixture of `laws` by (draw, cell)."""

    observed: Array
    laws: CountLaw
    weighted: bool
    """False where events trigger others: a cell's mean is then already given the events before."""

    @classmethod
    def of(cls, fit: Fit, expected: Array) -> Self:
        """Build it from the cells' `expected` counts, in as many draws as `draws_for` says."""
        record = fit.events.record
        draws = fit.draws(draws_for(len(record.cells)))
        shifts, variances = fit.curve.forgetting(draws, record) or (0.0, np.zeros((1, 1)))
        overdispersion = fit.curve.overdispersion(draws)
        by_draw = 0.0 if overdispersion is None else overdispersion[:, None]
        laws = CountLaw.of(np.log(expected) + shifts, variances, by_draw)
        return cls(record.cells.counts, laws, not fit.curve.looks_back)

    @cached_property
    def weights(self) -> Array:
        """The draws' weights: 1 over each count's probability, truncated as by Ionides (2008)."""
        if not self.weighted:
            return np.full(self.laws.mean.shape, 1 / len(self.laws))
        logs = self.laws.rough_log_probabilities(self.observed)
        weights = np.exp(logs.min(axis=0) - logs)
        weights = np.minimum(weights, weights.mean(axis=0) * len(weights) ** 0.5)
        return weights / weights.sum(axis=0)

    @cached_property
    def mean(self) -> Array:
        return np.sum(self.weights * self.laws.mean, axis=0)

    @cached_property
    def variance(self) -> Array:
        between_draws = (self.laws.mean - self.mean) ** 2
        return np.sum(self.weights * (self.laws.variance + between_draws), axis=0)

    def least_expected(self) -> tuple[int, float]:
        """Return the cell whose count lies farthest out in its law, and the chance of that tail."""
        residuals = np.sqrt(self.observed) - np.sqrt(self.mean)
        suspects = np.argsort(-np.abs(residuals) * np.sqrt(self.mean / self.variance))[:SUSPECTS]
        simpler, counts = self._as_one_law(suspects), self.observed[suspects]
        rough_tails = np.minimum(simpler.at_least(counts), simpler.at_most(counts))
        finalists = suspects[np.argsort(rough_tails, kind="stable")[:FINALISTS]]
        tails = [self.tail(cell) for cell in finalists]
        return int(finalists[np.argmin(tails)]), min(tails)

    def tail(self, cell: int) -> float:
        """Return the chance of a count as far from this cell's mean, on the side that it lies."""
        laws, count = self.laws[:, cell], self.observed[cell]
        tail = laws.at_least if count > self.mean[cell] else laws.at_most
        return float(self.weights[:, cell] @ tail(np.full(len(laws), count)))

    def _as_one_law(self, cells: Array) -> CountLaw:
        """Return for each of these cells one law with the mixture's mean and variance."""
        mean, weights = self.mean[cells], self.weights[:, cells]
        overdispersion = np.sum(weights * self.laws.overdispersion[:, cells], axis=0)
        of_the_mean = np.maximum(self.variance[cells] / mean - 1 - overdispersion, 0) / mean
        log_variances = np.log1p(of_the_mean)
        return CountLaw.of(np.log(mean) - log_variances / 2, log_variances, overdispersion)
