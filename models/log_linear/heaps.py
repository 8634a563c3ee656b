"""Recognise heaps of events at single places, such as addresses or centroids, from their counts.

A smooth field cannot follow a heap without turning rough everywhere. Both tests are our own
heuristics, and only decide whether the model gets a term whose size it then learns.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from pymc_intensity._types import Array
from pymc_intensity.events.storage.exposure import box_edges
from pymc_intensity.events.storage.record import Record

# The settings below are judgements.
# Heaps are sought on a grid of so many pixels along each side.
FINE_GRID = 256
# Points are heaped if so many times as many have company in their pixel as in the next one.
LEAST_RATIO = 2.0
# Either test must find its excess by at least so many standard errors.
LEAST_DEVIATIONS = 4.0
# Heaps are renewed if the halves in which two of one heap's events fall have this correlation.
LEAST_CORRELATION = 0.05
# A pixel's neighbourhood has a Gaussian weight, whose spread is this share of the map's side.
NEIGHBOURHOOD_SHARE = 1 / 16


def are_heaped(record: Record) -> bool:
    """Say whether far more points share a tiny pixel than the pixels next to theirs explain."""
    counts = np.histogramdd(record.tallies[0], box_edges(record.lengths, FINE_GRID))[0]
    padded = np.pad(counts, 1)
    beside = padded[2:, 1:-1], padded[:-2, 1:-1], padded[1:-1, 2:], padded[1:-1, :-2]
    # For a smooth rate, a point is as likely to find another in its own pixel as in the next one.
    in_company = np.sum(counts[counts > 1])
    expected = np.mean([np.sum(counts[others > 0]) for others in beside])
    excess = (in_company - expected) / np.sqrt(2 * (in_company + expected) + 1)
    return bool(in_company > LEAST_RATIO * expected and excess > LEAST_DEVIATIONS)


def are_renewed(pixels: Array, is_late: Array, bins: Sequence[int]) -> bool:
    """Say whether a pixel's events keep to one half of the record more than its neighbours' do."""
    size, widths = bins[0] * bins[1], NEIGHBOURHOOD_SHARE * np.array(bins)
    counts, late = (
        np.bincount(pixels, amounts, size) for amounts in (np.ones(len(pixels)), is_late)
    )
    shared = counts > 1
    around, late_around = (
        ndimage.gaussian_filter(x.reshape(bins), widths).ravel()[shared] for x in (counts, late)
    )
    counts, late, chances = counts[shared], late[shared], np.clip(late_around / around, 0.05, 0.95)
    # Each binomial's squared residual exceeds 1 by the correlation, times its other events.
    excess = np.sum((late - counts * chances) ** 2 / (counts * chances * (1 - chances)) - 1)
    error = np.sqrt(2 * np.sum(1 - 1 / counts))
    return bool(excess > max(LEAST_DEVIATIONS * error, LEAST_CORRELATION * np.sum(counts - 1)))
