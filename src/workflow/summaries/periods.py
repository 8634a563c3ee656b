"""How much the totals of a folded fit's periods vary, beyond what one curve for all allows."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import stats
from scipy.special import softmax

from pymc_intensity._types import Array
from pymc_intensity.events.storage.exposure import merge_edges, midpoints
from pymc_intensity.events.time.folding import Folding
from pymc_intensity.workflow.fit import Fit

LEVEL = 0.005  # of the test
REPLICATIONS = 2000
VARIANCES = np.geomspace(1e-7, 10, 321)


@dataclass(frozen=True, eq=False)
class PeriodTotals:
    """`expected` is scaled to the same sum as `observed`."""

    observed: Array
    expected: Array

    @classmethod
    def of(cls, fit: Fit) -> Self | None:
        """None unless the events are folded, and several of their periods are known."""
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
        """Pearson's statistic over its mean when the total is shared out at random, and its p."""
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
        """By (draw, period), factors for the rate in future periods.

        Each period has a gamma factor with mean 1. Their variance v has a prior that is flat in
        √v, and the mean level has the further uncertainty that so few factors leave.
        """
        v, mean = VARIANCES[:, None], self.expected
        logs = stats.nbinom.logpmf(self.observed, 1 / v, 1 / (1 + v * mean)).sum(axis=1)
        information = np.sum(mean / (1 + v * mean), axis=1)  # on the level, which was estimated
        chosen = rng.choice(len(v), draws, p=softmax(logs + np.log(VARIANCES / information) / 2))
        doubt = np.maximum(1 / information[chosen, None] - 1 / mean.sum(), 1e-12)
        return rng.gamma(1 / doubt, doubt) * rng.gamma(1 / v[chosen], v[chosen], (draws, periods))
