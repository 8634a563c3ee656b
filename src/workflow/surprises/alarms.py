"""The evidence of a rise or a fall in the latest intervals, and the rule for raising an alarm.

This is a scan statistic over moving sums, with a Monte Carlo p-value (Dwass, 1957). With rₜ the
standardised residual of interval t, the statistic is a soft maximum, over the windows w, of

    (rₜ + … + rₜ₋w₊₁) / √w − handicap(w).
"""

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.models.baselines.count_law import CountLaw

# The numbers of latest intervals whose residuals are summed. They grow about geometrically.
WINDOWS = np.array([1, 2, 3, 5, 8, 13, 21, 34])
# By window, the standard deviations that its sum must show beyond the others. The values are a
# judgement, which favours sudden changes.
HANDICAPS = np.array([0.0, 0.0, 0.15, 0.3, 0.4, 0.5, 0.6, 0.7], np.float32)
# How sharp the soft maximum is. Unlike the plain one, it leaves few ties among low counts.
SHARPNESS = 3.0
# So many simulated paths should raise an alarm in each interval, which fixes the false-alarm rate
# to about a sixth of itself. The number of paths stays within the next two limits.
PATHS_AN_ALARM = 40
FEWEST_PATHS = 4000
MOST_PATHS = 400_000
# In standard deviations. A move that is not watched is marked only beyond this, as chance gives it
# in well under one interval of a thousand.
CLEAR_MOVE = 3.7
SIGNS = {"rise": (1,), "fall": (-1,), "both": (1, -1)}


class Alarms:
    """The running evidence of one series, beside that of paths simulated under its baseline.

    The paths are drawn from the intervals' own laws and judged in the same way as the real counts,
    so the p-values hold for low counts too. An alarm clears the evidence before it.
    """

    def __init__(self, false_alarms: float, direction: str, seed: int) -> None:
        self.false_alarms, self.signs = false_alarms, SIGNS[direction]
        self.rng = np.random.default_rng(seed)
        self.paths = int(np.clip(PATHS_AN_ALARM / false_alarms, FEWEST_PATHS, MOST_PATHS))
        # By (number of latest intervals, path), their residuals' sum. The real path is the first.
        self.sums = np.zeros((WINDOWS[-1], self.paths + 1), np.float32)

    def judge(self, law: CountLaw, counts: Array) -> tuple[Array, Array]:
        """Return the next intervals' p-values, and whether each is part of a move the other way."""
        p_values, other_way = np.empty(len(law)), np.zeros(len(law), bool)
        for k, count in enumerate(counts):
            drawn = np.append(count, law.draw(self.rng, k, self.paths))
            self.sums[1:] = self.sums[:-1].copy()
            self.sums[0] = 0
            self.sums += _residuals(drawn, law.mean[k], law.variance[k])
            scores = self.sums[WINDOWS - 1] / np.sqrt(WINDOWS, dtype=np.float32)[:, None]
            signed = np.vstack([sign * scores - HANDICAPS[:, None] for sign in self.signs])
            if len(self.signs) == 1:
                against = -self.signs[0] * scores[:, 0]
                other_way[k] = against[0] > 0 and (against - HANDICAPS).max() > CLEAR_MOVE
            largest = signed.max(axis=0)
            statistic = largest + np.log(np.exp(SHARPNESS * (signed - largest)).sum(0)) / SHARPNESS
            p_values[k] = np.mean(statistic >= statistic[0])
            allowed = int(self.false_alarms * len(statistic))
            self.sums[:, statistic > np.partition(statistic, -allowed - 1)[-allowed - 1]] = 0
        # Where the counts lie beyond all the paths, the interval's own tail gives a finer bound.
        tails = [law.at_least(counts) if sign > 0 else law.at_most(counts) for sign in self.signs]
        bound = np.min(tails, axis=0) * len(WINDOWS) * len(self.signs)
        is_beyond = p_values * (self.paths + 1) < 1.5
        return np.where(is_beyond, np.minimum(p_values, bound), p_values), other_way


def _residuals(counts: Array, mean: float, variance: float) -> Array:
    """Standardise the real count and the simulated ones after it, on a scale that lessens skew."""
    roots = (counts / mean + variance / mean**2 / 4) ** (2 / 3)
    spread = max(roots[1:].std(), 1e-3 * np.sqrt(variance) / mean)
    return (roots - roots[1:].mean()) / spread
