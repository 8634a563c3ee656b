"""Test the pair correlation of points in the plane against patterns drawn from their fit.

This is a simulation envelope for the pair correlation function g(r) (Baddeley, Rubak and Turner,
2015), estimated by the share of all pairs in each of a few rings.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from pymc_intensity._types import Array
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.predictive import drawn_events

# The number of simulated patterns. It is enough for a mean and a standard deviation in each ring.
PATTERNS = 59
# The rings' radii grow geometrically, so ten span clusters of very different sizes.
RINGS = 10
# Larger patterns are thinned to about this many points, which bounds the count of pairs.
MOST_POINTS = 3000
# Fewer points than this have too few close pairs to test. A judgement.
LEAST_POINTS = 20


@dataclass(frozen=True, eq=False)
class PairCorrelation:
    """The pairs at each distance over those that the fit predicts, which is 1 if it is right.

    The predicted patterns share the window and the rate, so they correct for both.
    """

    radii: Array
    observed: Array
    predicted: Array  # by (pattern, ring)

    @classmethod
    def of(cls, fit: Fit, rng: np.random.Generator) -> Self | None:
        """Estimate it; None unless the events are enough points in the plane."""
        record = fit.events.record
        if record.ndim != 2 or record.n_events < LEAST_POINTS:
            return None

        def thinned(points: Array) -> Array:
            return points[rng.random(len(points)) * record.n_events < MOST_POINTS]

        points = thinned(record.tallies[0])
        patterns = [
            thinned(events.record.tallies[0]) for events in drawn_events(fit, PATTERNS, rng)
        ]
        # The first ring reaches as far as a predicted point's nearest neighbour often is.
        typical = max(patterns, key=len)
        nearest = np.quantile(KDTree(typical).query(typical, 2)[0][:, 1], 0.3)
        radii = np.geomspace(nearest, max(record.lengths.min() / 4, 4 * nearest), RINGS)
        shares = np.array([_shares(pattern, radii) for pattern in (points, *patterns)])
        usual = np.maximum(shares[1:].mean(axis=0), 1e-300)
        return cls(radii, shares[0] / usual, shares[1:] / usual)

    def departure(self) -> tuple[float, float, float]:
        """Return the ratio that lies farthest from the predicted ones, its distance and its
        p-value.
        """
        observed, predicted = np.sqrt(self.observed), np.sqrt(self.predicted)
        scores = np.abs(observed - predicted.mean(axis=0)) / (predicted.std(axis=0, ddof=1) + 1e-12)
        ring = scores.argmax()
        p_value = min(1.0, 2 * RINGS * stats.t.sf(scores[ring], PATTERNS - 1))
        return float(self.observed[ring]), float(self.radii[ring]), float(p_value)


def _shares(points: Array, radii: Array) -> Array:
    """Return the share of all pairs whose distance lies in each ring."""
    tree = KDTree(points)
    within = tree.count_neighbors(tree, radii) - len(points)
    return np.diff(within, prepend=0) / max(len(points) * (len(points) - 1), 1)
