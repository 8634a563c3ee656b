"""Measure how much the totals of a folded fit's periods vary, beyond what one curve allows.

The test is Pearson's, with a Monte Carlo p-value. For forecasts, each period gets a gamma factor,
whose variance has a posterior on a grid.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import stats
from scipy.special import softmax

from pymc_intensity._types import Array
from pymc_intensity.events.storage.exposure import merge_edges, midpoints
from pymc_intensity.events.time.folding import Folding
from pymc_intensity.workflow.fit import Fit

# The significance level of the test, which is about that of the other checks.
LEVEL = 0.005
# The test's simulations. About ten of them lie beyond that level.
REPLICATIONS = 2000
# The grid of the factors' variance, from next to none to far more than any record shows.
VARIANCES = np.geomspace(1e-7, 10, 321)


@dataclass(frozen=True, eq=False)
class PeriodTotals:
    """Each period's `observed` total, and the `expected` one, scaled to the same sum."""

    observed: Array
    expected: Array

    @classmethod
    def of(cls, fit: Fit) -> Self | None:
        """Return them if the events are folded and several of their periods are known, or else
        None.
        """
        periods, axis = fit.events._periods, fit.events.axis
        if periods is None or axis.source is None or not periods.counts.any():
            return None
        folding = Folding.like(axis, axis.source)
        cuts = merge_edges(periods.edges, periods.exposure.edges, tolerance=folding.tolerance)
        masses = folding.integrals(
            lambda knots: fit.integrals((knots,), most=100).mean(axis=0, keepdims=True), cuts
        )[0] * periods.exposure.at(midpoints(cuts))
        expected = np.add.reduceat(masses, np.searchsorted(cuts, periods.edges[:-1]))
        seen = expected > 1e-9 * expected.max()
        observed = periods.counts[seen]
        return (
            cls(observed, expected[seen] * observed.sum() / expected[seen].sum())
            if seen.sum() > 1
            else None
        )

    def dispersion(self) -> tuple[float, float]:
        """Return Pearson's statistic over its mean if the total is shared at random, and its
        p-value.
        """
        total = self.observed.sum()
        shared = np.random.default_rng(0).multinomial(
            total, self.expected / self.expected.sum(), REPLICATIONS
        )
        ours, theirs = (
            np.sum((counts - self.expected) ** 2 / (self.expected + 0.1), axis=-1)
            for counts in (self.observed, shared)
        )
        return float(ours / theirs.mean()), float(np.mean(theirs >= ours * (1 - 1e-12)))

    @property
    def vary(self) -> bool:
        return self.dispersion()[1] < LEVEL

    def factors(self, rng: np.random.Generator, draws: int, periods: int) -> Array:
        """Draw factors for the rate in future periods, by (draw, period).

        Each period has a gamma factor with mean 1. Their variance v has a prior that is flat in
        √v, and the mean level has the further uncertainty that so few factors leave.
        """
        v, mean = VARIANCES[:, None], self.expected
        logs = stats.nbinom.logpmf(self.observed, 1 / v, 1 / (1 + v * mean)).sum(axis=1)
        information = np.sum(mean / (1 + v * mean), axis=1)  # on the level, which was estimated
        chosen = rng.choice(len(v), draws, p=softmax(logs + np.log(VARIANCES / information) / 2))
        level_variance = np.maximum(1 / information[chosen, None] - 1 / mean.sum(), 1e-12)
        return rng.gamma(1 / level_variance, level_variance) * rng.gamma(
            1 / v[chosen], v[chosen], (draws, periods)
        )
