"""Decide whether a rate is flat, moves smoothly or jumps, by penalised likelihood on coarse bins.

The smooth candidates are Poisson regressions on a line and cosines. Those that jump are the best
piecewise constant rates, found by dynamic programming (Auger and Lawrence, 1989). Each pays a
penalty for its terms or jumps, and plateaus must also be flat and their jumps sudden.

This is the one place that decides it, both for the choice of a model and for the sentences.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.special import xlogy

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.numerics import newton

# The penalties, in log-likelihood, of being smooth at all, of each smooth term and of each jump. By
# χ² tails, flat data then get each shape about once in a hundred times.
FIRST_TERM = 2.5
EACH_TERM = 1.6
EACH_JUMP = 6.5
# The remaining values are judgements.
# Plateaus may score so much less than a smooth curve, since they must also pass `_are_plateaus`.
HEAD_START = 2.0
# The most cosines of a smooth curve.
MOST_TERMS = 30
# Five plateaus are as many as an answer can tell.
MOST_JUMPS = 4
# A stretch of fewer bins than this is a spike, and no plateau.
SHORTEST_PLATEAU = 3
# A stretch of a smaller share of the record is told as unusual.
SHORTEST_SHARE = 0.04
# Each of several jumps needs this factor. Smaller ones are how a staircase follows a slope.
LEAST_OF_SEVERAL_JUMPS = 1.3
# With so large a gain in log-likelihood, any smooth curve would win on small details.
OVERWHELMING = 150.0
# Plateaus are then taken if they have this share of the best gain.
MOSTLY = 0.88
# This share of a jump must show close to it.
SUDDEN_SHARE = 0.75
# A plateau's thirds differ by at most this share of the smaller jump beside it, and by this factor.
MOST_DRIFT = 0.4
MOST_DRIFT_FACTOR = 1.2
# A cliff within a curve changes the rate by this factor, for at least so many bins.
CLIFF_FACTOR = 1.8
CLIFF_REACH = 8
# A spike or a cliff stands out by so many standard deviations.
STRIKING_DEVIATIONS = 5.0


@dataclass(frozen=True, eq=False)
class TrendShape:
    """A trend of the `kind` "flat", "smooth" or "steps", with its rate in each bin.

    `jumps` are the first bins of new levels. A smooth trend may have one, where it has a cliff.
    """

    kind: str
    rates: Array
    terms: int = 0
    jumps: tuple[int, ...] = ()


def regression(design: Array, counts: Array, means: Array) -> tuple[Array, Array]:
    """Return a Poisson regression's factors on `means`, and its weights, under a slight ridge."""
    weights = newton.regression(counts, means, design, 0.1 * np.eye(design.shape[1]))
    return np.exp(design @ weights), weights


def _log_likelihood(counts: Array, means: Array) -> float:
    return float(np.sum(xlogy(counts, means) - means))


def _partitions(counts: Array, exposure: Array, most: int) -> list[tuple[int, ...]]:
    """Return, for 1 to `most` jumps, the first bins of the best constant levels."""
    events, watched = (np.append(0, np.cumsum(values)) for values in (counts, exposure))
    best, before = np.full((most + 2, len(events)), -np.inf), np.zeros((most + 2, len(events)), int)
    best[0, 0] = 0
    for end in range(1, len(events)):
        inside = events[end] - events[:end]
        scores = best[:-1, :end] + xlogy(inside, inside / (watched[end] - watched[:end]))
        best[1:, end], before[1:, end] = scores.max(axis=1), scores.argmax(axis=1)
    partitions = []
    for number in range(1, most + 1):
        bounds = [len(counts)]
        for level in range(number + 1, 1, -1):
            bounds.insert(0, int(before[level, bounds[0]]))
        partitions.append(tuple(bounds[:-1]))
    return partitions


class _Sums:
    """The rate of any run of bins, with the standard error of its logarithm."""

    def __init__(self, counts: Array, exposure: Array, dispersion: float) -> None:
        self.events, self.watched = (np.append(0, np.cumsum(x)) for x in (counts, exposure))
        self.dispersion = dispersion

    def rate(self, starts: Array, stops: Array) -> Array:
        events = self.events[stops] - self.events[starts] + 0.5
        return events / (self.watched[stops] - self.watched[starts])

    def error(self, starts: Array, stops: Array) -> Array:
        return np.sqrt(self.dispersion / (self.events[stops] - self.events[starts] + 1))

    def are_sudden(self, bounds: Array, parts: int, allowance: float) -> bool:
        """Say whether most of each jump shows between the nearest of so many `parts` of its
        plateaus.

        `allowance` is the number of standard errors that count in the jump's favour.
        """
        starts, jumps, stops = bounds[:-2], bounds[1:-1], bounds[2:]
        first, last = jumps - (jumps - starts) // parts - 1, jumps + (stops - jumps) // parts + 1
        before, after = self.rate(first, jumps), self.rate(jumps, last)
        error = np.hypot(before * self.error(first, jumps), after * self.error(jumps, last))
        size = self.rate(jumps, stops) - self.rate(starts, jumps)
        return all(
            np.sign(size) * (after - before) + allowance * error > SUDDEN_SHARE * np.abs(size)
        )


def _are_plateaus(sums: _Sums, bounds: Array) -> bool:
    """Whether the levels between the `bounds` are flat, and the jumps sudden."""
    starts, stops = bounds[:-1], bounds[1:]
    if (stops - starts).min() < max(SHORTEST_PLATEAU, SHORTEST_SHARE * stops[-1]):
        return False
    sizes = np.abs(np.diff(np.log(sums.rate(starts, stops))))
    if len(sizes) > 1 and sizes.min() < np.log(LEAST_OF_SEVERAL_JUMPS):
        return False
    thirds = starts + np.outer(np.arange(4), stops - starts) // 3
    logs, errors = np.log(sums.rate(thirds[:-1], thirds[1:])), sums.error(thirds[:-1], thirds[1:])
    drifts = (logs - 1.5 * errors).max(axis=0) - (logs + 1.5 * errors).min(axis=0)
    beside = np.minimum(np.append(np.inf, sizes), np.append(sizes, np.inf))
    are_flat = (drifts < np.minimum(MOST_DRIFT * beside, np.log(MOST_DRIFT_FACTOR))).all()
    # One jump gets the benefit of the doubt. Several are more often a curve that was cut up.
    allowance = 1 if len(sizes) == 1 else -1
    return (
        bool(are_flat)
        and sums.are_sudden(bounds, 5, allowance)
        and sums.are_sudden(bounds, 20, 1.5)
    )


def _cliff(sums: _Sums, size: int) -> tuple[int, ...]:
    """Return the first bin after a curve's sharpest change, if that is large, sudden and
    lasting.
    """
    jumps = np.arange(CLIFF_REACH, size - CLIFF_REACH + 1)
    changes = []
    for reach in (1, SHORTEST_PLATEAU, CLIFF_REACH):
        changes.append(np.log(sums.rate(jumps, jumps + reach) / sums.rate(jumps - reach, jumps)))
    nearest, near, far = np.array(changes) * np.sign(changes[-1])
    before, after = jumps - SHORTEST_PLATEAU, jumps + SHORTEST_PLATEAU
    error = np.hypot(sums.error(before, jumps), sums.error(jumps, after))
    is_large = np.minimum(near, far) > np.maximum(np.log(CLIFF_FACTOR), STRIKING_DEVIATIONS * error)
    is_cliff = is_large & (nearest > far / 2) & (near > SUDDEN_SHARE * far)
    return (int(jumps[np.argmax((nearest + near) * is_cliff)]),) if is_cliff.any() else ()


def without_spikes(counts: Array, exposure: Array) -> Array:
    """Return the counts with a bin or two that lie far from their neighbours put at their rate."""
    usual = ndimage.median_filter(counts / exposure, 2 * SHORTEST_PLATEAU - 1, mode="mirror")
    means, spread = exposure * usual, np.sqrt(local_dispersion(counts, exposure))
    scores = 2 * np.abs(np.sqrt(counts) - np.sqrt(means)) / spread
    return np.where((scores > STRIKING_DEVIATIONS) & (len(counts) > 20), means, counts)


def flat(counts: Array, exposure: Array) -> TrendShape:
    return TrendShape("flat", np.full(len(counts), max(counts.sum(), 0.5) / exposure.sum()))


def best_shape(places: Array, counts: Array, exposure: Array, dispersion: float) -> TrendShape:
    """Choose the shape of bins at `places` from 0 to 1, with `dispersion` times Poisson's
    variance.
    """
    candidates = [(0.0, flat(counts, exposure))]
    level = candidates[0][1].rates[0]

    def gain(rates: Array) -> float:
        return (
            _log_likelihood(counts, rates * exposure) - _log_likelihood(counts, level * exposure)
        ) / dispersion

    waves = np.cos(np.pi * np.outer(places, np.arange(MOST_TERMS + 1)))
    waves[:, 1] = 2 * places - 1
    for terms in range(1, min(MOST_TERMS, len(counts) // 3) + 1):
        rates = level * regression(waves[:, : terms + 1], counts, level * exposure)[0]
        penalty = FIRST_TERM + EACH_TERM * terms
        candidates.append((gain(rates) - penalty, TrendShape("smooth", rates, terms)))
    score, smooth = max(candidates, key=lambda pair: pair[0])
    partitions = _partitions(counts, exposure, min(2 * MOST_JUMPS, len(counts) - 1))
    parts = (np.searchsorted(jumps, np.arange(len(counts)), "right") for jumps in partitions)
    gains = [gain((np.bincount(p, counts) / np.bincount(p, exposure))[p]) for p in parts]
    scores = np.array(gains) - EACH_JUMP * np.arange(1, len(gains) + 1)
    sums = _Sums(counts, exposure, min(dispersion, local_dispersion(counts, exposure)))
    for jumps, gained, steps_score in zip(partitions[:MOST_JUMPS], gains, scores, strict=False):
        # The fewest jumps that are the best, or that leave little of all the variation there is.
        is_best = steps_score == scores.max() and steps_score > max(score - HEAD_START, 0)
        tells_it = steps_score > MOSTLY * max(score, scores.max()) and gained > OVERWHELMING
        bounds = np.array([0, *jumps, len(counts)])
        if (is_best or tells_it) and _are_plateaus(sums, bounds):
            rates = np.repeat(sums.rate(bounds[:-1], bounds[1:]), np.diff(bounds))
            return TrendShape("steps", rates, 0, jumps)
    if smooth.kind == "flat" and scores.max(initial=0) > 0:
        smooth = candidates[-1][1]
    return smooth if smooth.kind == "flat" else replace(smooth, jumps=_cliff(sums, len(counts)))


def dispersion_of(counts: Array, means: Array, used: int = 0) -> float:
    """Return Pearson's statistic per degree of freedom, or 1 unless it is clearly more."""
    freedom, means = len(counts) - 1 - used, np.maximum(means, 1e-9)
    if freedom < 5:
        return 1.0
    weights = means / (means + 0.5)  # a count where next to none is expected must not decide
    ratio = weights @ ((counts - means) ** 2 / means) / weights.sum() * len(counts) / freedom
    error = np.sqrt(weights**2 @ (2 + 1 / means)) / weights.sum()
    return float(ratio) if ratio > max(1.2, 1 + 3.3 * error) else 1.0


def local_dispersion(counts: Array, exposure: Array) -> float:
    """Estimate the dispersion from neighbours' differences, without the largest, which are
    jumps.
    """
    variances = (counts[1:] + counts[:-1]) / (exposure[1:] * exposure[:-1])
    squares = np.sort(np.diff(counts / exposure)[variances > 0] ** 2 / variances[variances > 0])
    if len(squares) < 10:
        return 1.0
    ratio = squares[: int(0.97 * len(squares))].mean() / 0.83  # what the trimming leaves of χ²
    return float(ratio) if ratio > 1 + 3 * (3 / len(squares)) ** 0.5 else 1.0
