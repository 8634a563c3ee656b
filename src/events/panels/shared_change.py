"""Whether a change over some stretch belongs to one series of a panel, or to most of them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array

# A stretch is set against this many intervals on either side, or as many as it has itself.
FEWEST_AROUND = 14
# Series with more expected events than this have about equal votes, since their own noise of some
# 20% then outweighs Poisson's.
EVENTS_FOR_A_FULL_VOTE = 25.0


@dataclass(frozen=True, eq=False)
class Changes:
    """By series, the `observed` count of a stretch, and that `expected` from the time around it."""

    observed: Array
    expected: Array

    @classmethod
    def of(cls, counts: Array, usual: Array, first: int, stop: int) -> Self:
        """For the intervals from `first` up to `stop`, from arrays by (series, interval).

        The `usual` counts need be right only up to a factor for each series.
        """
        reach = max(stop - first, FEWEST_AROUND)
        around = np.r_[max(first - reach, 0) : first, stop : min(stop + reach, counts.shape[1])]
        usual_around = usual[:, around].sum(axis=1)
        levels = (counts[:, around].sum(axis=1) + 0.5) / np.where(
            usual_around, usual_around, np.inf
        )
        expected = levels * usual[:, first:stop].sum(axis=1)
        return cls(counts[:, first:stop].sum(axis=1) * (expected > 0), expected)

    def of_series(self, s: int) -> float:
        """The log of the factor by which one series changed."""
        return _log_ratio(self.observed[s], self.expected[s])

    def of_total(self) -> float:
        return _log_ratio(self.observed.sum(), self.expected.sum())

    def of_the_others(self, s: int, sign: float) -> float:
        """The same for a typical one of the others, in which a large series has no more say.

        Among several, the one that moved most against the direction of `sign` is left out too, so
        that one series's spike is not taken for a rise of all.
        """
        votes = 1 / (1 + self.expected / EVENTS_FOR_A_FULL_VOTE) * (self.expected > 0)
        votes[s] = 0
        if sign and np.count_nonzero(votes) > 2:
            votes[np.argmin(sign * votes * (self.observed - self.expected))] = 0
        return _log_ratio(votes @ self.observed, votes @ self.expected) if votes.any() else np.nan

    def leader(self, sign: float) -> int:
        """The series that adds most to the total's change in this direction."""
        return int(np.argmax(sign * (self.observed - self.expected)))


def _log_ratio(observed: float | Array, expected: float | Array) -> float:
    return float(np.log((observed + 0.5) / (expected + 0.5)))
