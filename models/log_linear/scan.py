"""Scan a record for shocks and jumps: stretches where the rate leaves what a model allows.

In the `Linearised` model, the working response z has the precision P. A candidate adds δ to the
log-rate on a stretch of units with the indicator b, and δ ~ Normal(0, σ²). With the score s = bᵀ P
z and the information I = bᵀ P b, its Bayes factor is

    log BF = s² / (2 I) · (1 − 1 / (1 + σ² I)) − log(1 + σ² I) / 2

Here s² / (2 I) is corrected for the skewness of counts. Running sums give s and I for every
stretch. The search is forward selection: it tries a geometric ladder of lengths, refines the ends
of the best stretch, conditions on it, and repeats. The ladder and the prior odds are our own
heuristics.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from pymc_intensity._types import Array
from pymc_intensity.models.log_linear.linearised import Linearised

# σ, the prior sd of the change in the log-rate. This and the values below are judgements.
SPREAD = 1.5
# The longest shock, as a share of the record.
LONGEST_SHARE = 0.25
# The ratio between successive lengths that are tried first.
LENGTH_RATIO = 1.5
# The prior odds of a stretch are exp(LOG_ODDS), about a third, over the number of observed units,
LOG_ODDS = -1.1
# and fall as this power of its length.
LENGTH_PENALTY_POWER = 1.5
# Odds are computed only for stretches whose score is so many standard deviations from zero.
LEAST_Z_SCORE = 2.5


class ShockOrJump(NamedTuple):
    """A change of the log-rate on the units from `start` to before `stop`.

    It is a jump if it stops with the record, and otherwise a shock.
    """

    start: int
    stop: int
    log_odds: float


class Scan:
    """A forward selection among all shocks and jumps, by their posterior odds.

    `starts`, `stops` and `information` describe the candidates that are tried first. `scores`,
    `weights` and `explained` are running sums over the units.
    """

    def __init__(self, model: Linearised) -> None:
        self.model, size = model, len(model)
        self.longest = max(int(LONGEST_SHARE * size), 1)
        self.scores, self.weights = _running_sums(model.scores), _running_sums(model.weights)
        # P is the precision with only the noise integrated out, less what the effects explain. For
        # a stretch, that is the squared difference of these rows at its ends.
        self.explained = _running_sums(model.weights[:, None] * model.directions)
        self.taken: list[Array] = []
        self.observed_before = _running_sums(model.weights > 0)
        rungs = np.arange(np.log(self.longest + 0.5) // np.log(LENGTH_RATIO) + 1)
        lengths = np.unique(np.round(LENGTH_RATIO**rungs).astype(int))
        self.starts = np.concatenate([*(np.arange(size + 1 - k) for k in lengths), np.arange(size)])
        self.stops = np.concatenate([*(np.arange(k, size + 1) for k in lengths), [size] * size])
        sums, squares = self.explained, _squares(self.explained)
        products = [np.einsum("ij,ij->i", sums[k:], sums[:-k]) for k in lengths]
        products.append(sums[:-1] @ sums[-1])
        explained = squares[self.starts] + squares[self.stops] - 2 * np.concatenate(products)
        self.information = model.beside_noise(self.starts, self.stops) - explained
        self.squares = squares

    def shocks_and_jumps(self, least_log_odds: float) -> Iterator[ShockOrJump]:
        """Yield the shocks and jumps above these log odds, each given those before it."""
        while len(promising := self._promising()):
            starts, stops = self.starts[promising], self.stops[promising]
            odds = self._log_odds(starts, stops, self.information[promising])
            best = odds.argmax()
            # Refining the ends seldom gains more than 3 in the log odds.
            if not odds[best] > least_log_odds - 3:
                return
            candidate = self._refined(int(starts[best]), int(stops[best]))
            if not candidate.log_odds > least_log_odds:
                return
            yield candidate
            self._take(candidate)

    def best_jump(self) -> ShockOrJump:
        """Return the jump with the highest odds, however low they are."""
        size = len(self.model)
        return self._best_among(np.arange(size), np.full(size, size), size)

    def _promising(self) -> Array:
        """Return the indices of the candidates whose score makes it worth computing their odds."""
        scores = self.scores[self.stops] - self.scores[self.starts]
        return np.flatnonzero(scores**2 > LEAST_Z_SCORE**2 * self.information)

    def _information(self, starts: Array, stops: Array, fixed: int) -> Array:
        """Return bᵀ P b for stretches that all start or stop at the edge `fixed`."""
        others = starts + stops - fixed
        products = (self.explained @ self.explained[fixed])[others]
        explained = self.squares[others] + self.squares[fixed] - 2 * products
        explained += sum((sums[stops] - sums[starts]) ** 2 for sums in self.taken)
        return self.model.beside_noise(starts, stops) - explained

    def _refined(self, start: int, stop: int) -> ShockOrJump:
        """Return the stretch after optimising its stop, then its start, then its stop again."""
        size = len(self.model)
        for moves_the_stop in (True, False, True):
            if moves_the_stop:
                stops = np.append(np.arange(start + 1, min(start + self.longest + 1, size)), size)
                starts, fixed = np.full(len(stops), start), start
            else:
                starts = np.arange(0 if stop == size else max(stop - self.longest, 0), stop)
                stops, fixed = np.full(len(starts), stop), stop
            start, stop, _ = best = self._best_among(starts, stops, fixed)
        return best

    def _best_among(self, starts: Array, stops: Array, fixed: int) -> ShockOrJump:
        odds = self._log_odds(starts, stops, self._information(starts, stops, fixed))
        return ShockOrJump(int(starts[odds.argmax()]), int(stops[odds.argmax()]), float(odds.max()))

    def _log_odds(self, starts: Array, stops: Array, information: Array) -> Array:
        """Return the stretches' posterior log odds, or −∞ where the data cannot show them."""
        size, n_observed = (
            len(self.model),
            self.observed_before[stops] - self.observed_before[starts],
        )
        weights = self.weights[stops] - self.weights[starts]
        is_identified = information > 1e-6 * weights + 1e-9
        information = np.where(is_identified, information, 1.0)
        scores = self.scores[stops] - self.scores[starts]
        # The part of the departure that the counts' own variation would have to explain is skewed.
        excess = scores / np.maximum(weights, information)
        deviance = scores**2 / information * _deviance_ratio(excess, self.model.overdispersion)
        variance_ratio = 1 + SPREAD**2 * information
        log_factor = deviance * (1 - 1 / variance_ratio) - np.log(variance_ratio) / 2
        lengths = np.where(stops == size, 1, np.maximum(n_observed, 1))
        odds = (
            log_factor
            + LOG_ODDS
            - np.log(self.observed_before[-1])
            - LENGTH_PENALTY_POWER * np.log(lengths)
        )
        # A stretch starts with an observed unit, and ends with one or with the record.
        is_tight = (self.observed_before[starts + 1] > self.observed_before[starts]) & (
            (self.observed_before[stops] > self.observed_before[stops - 1]) | (stops == size)
        )
        return np.where(is_identified & is_tight, odds, -np.inf)

    def _take(self, stretch: ShockOrJump) -> None:
        """Update the scores and the information as if the model had a term for this stretch."""
        start, stop = stretch.start, stretch.stop
        column = np.zeros((len(self.model), 1))
        column[start:stop] = 1
        sums = _running_sums(self.model.times_precision(column)[:, 0])
        for earlier in self.taken:
            sums -= earlier * (earlier[stop] - earlier[start])
        # Under a flat prior, so that nothing is left of a departure beyond the linear range.
        root = np.sqrt(sums[stop] - sums[start])
        sums /= root
        self.scores = self.scores - sums * (self.scores[stop] - self.scores[start]) / root
        self.information -= (sums[self.stops] - sums[self.starts]) ** 2
        self.taken.append(sums)


def _running_sums(values: Array) -> Array:
    """Return the cumulative sums of the units' values, starting with zero."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values, axis=0, out=sums[1:])
    return sums


def _squares(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)


def _deviance_ratio(excess: Array, overdispersion: float) -> Array:
    """Return half the deviance of a count over its squared standardised residual.

    The count is 1 + `excess` times its mean. For a normal variable the ratio would be 1/2.
    """

    def of_poisson(x: Array) -> Array:
        x = np.where(np.abs(x) < 1e-3, 1e-3, x)
        return (xlogy(1 + x, 1 + x) - x) / x**2

    excess, share = np.maximum(excess, -1.0), min(overdispersion / (1 + overdispersion), 0.99)
    skewed = (of_poisson(excess) - share * of_poisson(share * excess)) / (1 - share)
    return np.where(np.abs(excess) < 0.01, 0.5, skewed)
