"""The stretches of a record in which the rate most departs from what a model allows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from pymc_intensity._types import Array
from pymc_intensity.models.log_linear.linearised import Linearised

SPREAD = 1.5  # the prior sd of a departure of the log-rate
LONGEST, LADDER = 0.25, 1.5  # a share of the record; the ratio of the lengths that are tried first
# The prior odds of a stretch: a third over the number of units, and its length to this power.
LOG_ODDS, DECAY = -1.1, 1.5
HOPEFUL = 2.5  # standard deviations


class Departure(NamedTuple):
    """Of the units from `start` to before `stop`. One that stops with the record is a jump."""

    start: int
    stop: int
    log_odds: float


class Scan:
    """Forward selection among all stretches and all jumps, by their posterior odds."""

    def __init__(self, model: Linearised) -> None:
        self.model, size = model, len(model)
        self.longest = max(int(LONGEST * size), 1)
        self.scores, self.weights = _running(model.scores), _running(model.weights)
        # P is that beside the noise alone, less the outer products of these columns' differences.
        self.explained = _running(model.weights[:, None] * model.directions)
        self.taken: list[Array] = []
        self.seen = _running(model.weights > 0)
        rungs = np.arange(np.log(self.longest + 0.5) // np.log(LADDER) + 1)
        lengths = np.unique(np.round(LADDER**rungs).astype(int))
        self.starts = np.concatenate([*(np.arange(size + 1 - k) for k in lengths), np.arange(size)])
        self.stops = np.concatenate([*(np.arange(k, size + 1) for k in lengths), [size] * size])
        sums, squares = self.explained, _squares(self.explained)
        products = [np.einsum("ij,ij->i", sums[k:], sums[:-k]) for k in lengths]
        products.append(sums[:-1] @ sums[-1])
        explained = squares[self.starts] + squares[self.stops] - 2 * np.concatenate(products)
        self.information = model.beside_noise(self.starts, self.stops) - explained
        self.squares = squares

    def departures(self, least_log_odds: float) -> Iterator[Departure]:
        """The clearest first, and each given those before it."""
        while len(hopeful := self._hopeful()):
            starts, stops = self.starts[hopeful], self.stops[hopeful]
            odds = self._log_odds(starts, stops, self.information[hopeful])
            best = odds.argmax()
            if not odds[best] > least_log_odds - 3:  # which its exact ends will seldom make up for
                return
            found = self._refined(int(starts[best]), int(stops[best]))
            if not found.log_odds > least_log_odds:
                return
            yield found
            self._take(found)

    def best_jump(self) -> Departure:
        size = len(self.model)
        return self._best_among(np.arange(size), np.full(size, size), size)

    def _hopeful(self) -> Array:
        """The stretches of the ladder that are worth the cost of their odds."""
        scores = self.scores[self.stops] - self.scores[self.starts]
        return np.flatnonzero(scores**2 > HOPEFUL**2 * self.information)

    def _information(self, starts: Array, stops: Array, fixed: int) -> Array:
        """For stretches that all have the edge `fixed`."""
        others = starts + stops - fixed
        products = (self.explained @ self.explained[fixed])[others]
        explained = self.squares[others] + self.squares[fixed] - 2 * products
        explained += sum((sums[stops] - sums[starts]) ** 2 for sums in self.taken)
        return self.model.beside_noise(starts, stops) - explained

    def _refined(self, start: int, stop: int) -> Departure:
        """The best end for this start, the best start for that, and the best end again."""
        size = len(self.model)
        for moves_the_stop in (True, False, True):
            if moves_the_stop:
                stops = np.append(np.arange(start + 1, min(start + self.longest + 1, size)), size)
                starts, fixed = np.full(len(stops), start), start
            else:
                starts = np.arange(0 if stop == size else max(stop - self.longest, 0), stop)
                stops, fixed = np.full(len(starts), stop), stop
            start, stop, _ = found = self._best_among(starts, stops, fixed)
        return found

    def _best_among(self, starts: Array, stops: Array, fixed: int) -> Departure:
        odds = self._log_odds(starts, stops, self._information(starts, stops, fixed))
        return Departure(int(starts[odds.argmax()]), int(stops[odds.argmax()]), float(odds.max()))

    def _log_odds(self, starts: Array, stops: Array, information: Array) -> Array:
        size, watched = len(self.model), self.seen[stops] - self.seen[starts]
        weights = self.weights[stops] - self.weights[starts]
        is_known = information > 1e-6 * weights + 1e-9
        information = np.where(is_known, information, 1.0)
        scores = self.scores[stops] - self.scores[starts]
        # The part of the departure that the counts' own variation would have to explain is skewed.
        excess = scores / np.maximum(weights, information)
        deviance = scores**2 / information * _skewing(excess, self.model.overdispersion)
        spread = 1 + SPREAD**2 * information
        log_factor = deviance * (1 - 1 / spread) - np.log(spread) / 2
        lengths = np.where(stops == size, 1, np.maximum(watched, 1))
        odds = log_factor + LOG_ODDS - np.log(self.seen[-1]) - DECAY * np.log(lengths)
        # A stretch starts with an observed unit, and ends with one or with the record.
        is_tight = (self.seen[starts + 1] > self.seen[starts]) & (
            (self.seen[stops] > self.seen[stops - 1]) | (stops == size)
        )
        return np.where(is_known & is_tight, odds, -np.inf)

    def _take(self, found: Departure) -> None:
        """As if the model had gained a term for it."""
        start, stop = found.start, found.stop
        column = np.zeros((len(self.model), 1))
        column[start:stop] = 1
        sums = _running(self.model.times_precision(column)[:, 0])
        for earlier in self.taken:
            sums -= earlier * (earlier[stop] - earlier[start])
        # Under a flat prior, so that nothing is left of a departure beyond the linear range.
        root = np.sqrt(sums[stop] - sums[start])
        sums /= root
        self.scores = self.scores - sums * (self.scores[stop] - self.scores[start]) / root
        self.information -= (sums[self.stops] - sums[self.starts]) ** 2
        self.taken.append(sums)


def _running(values: Array) -> Array:
    """The sums up to each edge between the units."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values, axis=0, out=sums[1:])
    return sums


def _squares(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)


def _skewing(excess: Array, overdispersion: float) -> Array:
    """Half the deviance of a count 1 + `excess` times its mean, over its squared residual."""

    def of_poisson(x: Array) -> Array:
        x = np.where(np.abs(x) < 1e-3, 1e-3, x)
        return (xlogy(1 + x, 1 + x) - x) / x**2

    excess, share = np.maximum(excess, -1.0), min(overdispersion / (1 + overdispersion), 0.99)
    skewed = (of_poisson(excess) - share * of_poisson(share * excess)) / (1 - share)
    return np.where(np.abs(excess) < 0.01, 0.5, skewed)
