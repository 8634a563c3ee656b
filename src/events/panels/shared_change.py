"""This module tells whether a change over a stretch belongs to one series of a panel or to most.

It is a heuristic of our own, which compares each series's count in the stretch with the count that
its level in the surrounding intervals would predict.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array

# A stretch is compared with at least this many intervals on either side, and with as many as it has
# itself if that is more. The value is a judgement.
FEWEST_SURROUNDING_INTERVALS = 14
# Series with more expected events than this have about equal votes, since their own noise of some
# 20% then outweighs Poisson's.
EVENTS_FOR_A_FULL_VOTE = 25.0


@dataclass(frozen=True, eq=False)
class Changes:
    """Each series's `observed` count in a stretch, and the count `expected` from the time around
    it.
    """

    observed: Array
    expected: Array

    @classmethod
    def of(cls, counts: Array, usual: Array, first: int, stop: int) -> Self:
        """Compare the intervals from `first` up to `stop` with those around them.

        `counts` and `usual` are arrays by (series, interval).

        The `usual` counts need be right only up to a factor for each series.
        """
        reach = max(stop - first, FEWEST_SURROUNDING_INTERVALS)
        around = np.r_[max(first - reach, 0) : first, stop : min(stop + reach, counts.shape[1])]
        usual_around = usual[:, around].sum(axis=1)
        levels = (counts[:, around].sum(axis=1) + 0.5) / np.where(
            usual_around, usual_around, np.inf
        )
        expected = levels * usual[:, first:stop].sum(axis=1)
        return cls(counts[:, first:stop].sum(axis=1) * (expected > 0), expected)

    def of_series(self, s: int) -> float:
        """Return the log of the factor by which series `s` changed."""
        return _log_ratio(self.observed[s], self.expected[s])

    def of_total(self) -> float:
        """Return the log of the factor by which the total changed."""
        return _log_ratio(self.observed.sum(), self.expected.sum())

    def of_the_others(self, s: int, sign: float) -> float:
        """Return the log of the factor by which a typical series other than `s` changed.

        The series are weighted so that a large one does not dominate. If there are more than two,
        the one that moved most against the direction of `sign` is left out too, so that one
        series's spike is not taken for a rise of all.
        """
        votes = 1 / (1 + self.expected / EVENTS_FOR_A_FULL_VOTE) * (self.expected > 0)
        votes[s] = 0
        if sign and np.count_nonzero(votes) > 2:
            votes[np.argmin(sign * votes * (self.observed - self.expected))] = 0
        return _log_ratio(votes @ self.observed, votes @ self.expected) if votes.any() else np.nan

    def leader(self, sign: float) -> int:
        """Return the series that adds most to the total's change in the direction of `sign`."""
        return int(np.argmax(sign * (self.observed - self.expected)))


def _log_ratio(observed: float | Array, expected: float | Array) -> float:
    return float(np.log((observed + 0.5) / (expected + 0.5)))
