"""The record cut into the few stretches between which its rate differs most."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import ndimage
from scipy.special import softmax, xlogy

from pymc_intensity._types import Array
from pymc_intensity.workflow.explaining import shapes

MOST_STRETCHES, COARSE_BINS = 8, 60
# In log-likelihood, for each boundary: where another test found a change, and where none did.
EXPECTED_PENALTY, UNEXPECTED_PENALTY = shapes.EACH_JUMP + 1, 11.0
SLOW_PENALTY = 4.5  # where that change is too slow to give any one boundary more
LEAST_SHARE = 0.015  # of all that the stretches explain, which each boundary must add
BRIEF, WILD, FEW_SPIKES = 7, 4.0, 3  # in pieces; in standard deviations; a number
NOTABLE = 1.1  # a ratio of rates
CLEAR, NOT_AGAINST = 3.0, -2.0  # differences in log-likelihood
ABRUPT = 0.55  # the least share of a sudden change that shows close to it
VAGUEST = 0.15  # the most doubt of a sudden change's time, as a share of its two stretches


def _pooled(values: Array, number: int) -> Array:
    return np.add.reduceat(values, np.arange(0, len(values), -(-len(values) // number)))


@dataclass(frozen=True, eq=False)
class Series:
    """Counts in observed pieces of time. `seasonal` is their `exposure` times the cycles' factor.

    A partition is the list of its stretches' first pieces, and then the number of pieces.
    """

    counts: Array
    exposure: Array
    seasonal: Array

    @cached_property
    def dispersion(self) -> float:
        """From neighbours, and from neighbouring blocks, which also feel noise that lingers."""
        blocks = (_pooled(values, COARSE_BINS) for values in (self.counts, self.seasonal))
        return max(
            shapes.local_dispersion(self.counts, self.seasonal), shapes.local_dispersion(*blocks)
        )

    def without_usual_spikes(self) -> Self:
        """Where brief spikes or dips recur, as holidays do, none is a part of the story."""
        rates = ndimage.median_filter(self.counts / self.seasonal, BRIEF, mode="nearest")
        means = rates * self.seasonal
        scores = np.abs(np.sqrt(self.counts) - np.sqrt(means)) * 2 / self.dispersion**0.5
        spikes, number = ndimage.label((scores > WILD) & (means >= 5))
        if number <= FEW_SPIKES:
            return self
        heights = np.append(0, ndimage.maximum(scores, spikes, np.arange(1, number + 1)))
        is_usual = (spikes > 0) & (heights[spikes] < 2 * np.sort(heights)[-FEW_SPIKES - 1])
        return replace(self, counts=np.where(is_usual, means, self.counts))

    def _best_partitions(self) -> tuple[Array, list[list[int]]]:
        """For each number of stretches, the best partition and its gain over a constant rate."""
        size, most = len(self.counts), min(MOST_STRETCHES, len(self.counts))
        events, watched = (np.append(0, np.cumsum(x)) for x in (self.counts, self.seasonal))
        best, before = np.full((most + 1, size + 1), -np.inf), np.zeros((most + 1, size + 1), int)
        best[0, 0] = 0
        for end in range(1, size + 1):
            held = events[end] - events[:end]
            scores = best[:-1, :end] + xlogy(
                held, held / (watched[end] - watched[:end]).clip(1e-300)
            )
            best[1:, end], before[1:, end] = scores.max(axis=1), scores.argmax(axis=1)
        partitions = []
        for number in range(1, most + 1):
            bounds = [size]
            for k in range(number, 0, -1):
                bounds.insert(0, int(before[k, bounds[0]]))
            partitions.append(bounds)
        return best[1:, -1] - best[1, -1], partitions

    def partitions(self, is_uneven: bool) -> list[list[int]]:
        """Those that the counts support, from the finest down to a single stretch."""
        (gains, partitions), dispersion = self._best_partitions(), self.dispersion
        each = EXPECTED_PENALTY if is_uneven else UNEXPECTED_PENALTY
        boundaries = np.arange(len(gains))
        last = int(np.argmax(gains - boundaries * max(each * dispersion, LEAST_SHARE * gains[-1])))
        if is_uneven and last == 0 and len(gains) > 2:
            scores = gains[:3] / dispersion - SLOW_PENALTY * boundaries[:3]
            last = int(np.argmax(scores))
        return [self._merged(bounds, is_uneven) for bounds in partitions[last::-1]]

    def rates(self, bounds: list[int], exposure: Array) -> Array:
        return np.add.reduceat(self.counts, bounds[:-1]) / np.add.reduceat(exposure, bounds[:-1])

    def _merged(self, bounds: list[int], is_uneven: bool) -> list[int]:
        """Without boundaries at which the raw rate changes little, or only by its cycles."""
        bounds = list(bounds)
        while len(bounds) > 2:
            raw, adjusted = (
                np.diff(np.log(self.rates(bounds, exposure) + 1e-300))
                for exposure in (self.exposure, self.seasonal)
            )
            sizes = np.where(raw * adjusted > 0, np.minimum(np.abs(raw), np.abs(adjusted)), 0)
            is_the_known_change = is_uneven and len(bounds) == 3
            if sizes.min() > (0.02 if is_the_known_change else np.log(NOTABLE)):
                break
            del bounds[sizes.argmin() + 1]
        return bounds

    def odds_of_a_step(self, first: int, cut: int, stop: int) -> float:
        """The log-likelihood of a step at `cut`, less that of the best gradual change around it."""
        counts, seasonal = self.counts[first:stop], self.seasonal[first:stop]
        means, at = seasonal * counts.sum() / seasonal.sum(), np.arange(first, stop) + 0.5

        def fit(shape: Array) -> float:
            design = np.column_stack([np.ones(len(at)), shape])
            fitted = means * shapes.regression(design, counts, means)[0]
            return float(np.sum(xlogy(counts, fitted) - fitted))

        shortest = max(4, min(cut - first, stop - cut) / 2)
        ramps = [
            np.clip((at - cut) / width + shift, -0.5, 0.5)
            for width in np.geomspace(shortest, max(stop - first, shortest), 5)
            for shift in (-0.3, -0.15, 0, 0.15, 0.3)
        ]
        return (fit(np.sign(at - cut) / 2) - max(map(fit, ramps))) / self.dispersion

    def share_of_a_step(self, first: int, cut: int, stop: int) -> float:
        """How much of two stretches' difference the raw rate shows in their nearest thirds."""

        def change(start: int, end: int) -> float:
            before, after = (slice(start, cut), slice(cut, end))
            return float(
                np.diff([self.counts[k].sum() / self.exposure[k].sum() for k in (before, after)])[0]
            )

        near = change(cut - max(round((cut - first) / 3), 1), cut + max(round((stop - cut) / 3), 1))
        return near / change(first, stop)

    def doubt_of_a_step(self, first: int, stop: int) -> tuple[int, int]:
        """The earliest and the latest piece with which the new level may start, at 95%."""
        events, watched = (np.cumsum(x[first:stop]) for x in (self.counts, self.seasonal))
        sides = (events[:-1], watched[:-1]), (events[-1] - events[:-1], watched[-1] - watched[:-1])
        logs = sum(xlogy(held, held / seen.clip(1e-300)) for held, seen in sides)
        chances = softmax(logs / self.dispersion).cumsum()
        early, late = first + 1 + chances.searchsorted([0.025, 0.975])
        return int(early), int(late)


@dataclass(frozen=True)
class Stretch:
    """Of the pieces from `first` to before `stop`. It may begin with a `sudden` change."""

    first: int
    stop: int
    sudden: bool
    earliest: int
    latest: int


def stretches_of(series: Series, bounds: list[int], suspected: Array) -> list[Stretch]:
    """`suspected` are the pieces at which another test found jumps."""
    found = [Stretch(0, bounds[1], False, 0, 0)]
    for first, (cut, stop) in zip(bounds, pairwise(bounds[1:]), strict=False):
        early, late = series.doubt_of_a_step(first, stop)
        slack = len(series.counts) / 100 + 1
        is_suspected = ((suspected >= early - slack) & (suspected <= late + slack)).any()
        least_odds = NOT_AGAINST if is_suspected else CLEAR
        is_dated = late - early <= max(1, VAGUEST * (stop - first))
        is_abrupt = series.share_of_a_step(first, cut, stop) > ABRUPT
        sudden = is_dated and is_abrupt and series.odds_of_a_step(first, cut, stop) > least_odds
        found.append(Stretch(cut, stop, sudden, min(early, cut), max(late, cut)))
    return found
