"""Test what a fit assumes of its events' places or types, by simulating them anew from the fit.

Given the rate, the events are independent. So those that lie close in both place and time must be
no commoner than the map predicts (Knox, 1964), and nor must neighbours of one type (Dixon, 1994).
"""

from collections.abc import Iterator

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from pymc_intensity._types import Array
from pymc_intensity.events.storage.exposure import box_edges, locate, locate_box, midpoints
from pymc_intensity.events.storage.likelihood import summing_matrix
from pymc_intensity.events.storage.record import product_points
from pymc_intensity.models.special_curves import MovingMap, TypeShares
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.findings import LEAST_RATIO, Examination, Finding
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.places import site_weights
from pymc_intensity.workflow.summaries.types import shares_at, types_of

# The settings below are judgements.
# The simulations from which a statistic's mean and spread are taken.
SIMULATIONS = 60
# Two events are close if they share one of so many stretches of time, and a box of such a grid.
STRETCHES = 100
BOXES_A_SIDE = 32
# The most points whose nearest neighbours are looked at.
MOST_POINTS = 10_000


def map_findings(examination: Examination) -> Iterator[Finding]:
    """Yield the findings on any places or types, and add the test's figures to the examination."""
    fit, rng = examination.fit, examination.residuals.rng
    if fit.events.n_events < 2:
        return
    if isinstance(fit.curve, MovingMap):
        name, (observed, simulated) = "pairs close in place and time", _close_pairs(fit, rng)
        sentence = "Events lie close in both place and time {} times as often as the map predicts."
        detail = (
            "They may repeat or trigger each other, so a district's range of counts is too narrow."
        )
    elif isinstance(fit.curve, TypeShares):
        name, (observed, simulated) = "neighbours of another type", _unlike_neighbours(fit, rng)
        sentence = (
            "A point's nearest neighbour has another type {} times as often as the fit predicts."
        )
        detail = (
            "Each type has tight clusters of its own, so the bands of a contrast are too narrow."
        )
    else:
        return
    ratio = (observed + 0.5) / (simulated.mean() + 0.5)
    # The root steadies the variance of a count, which is at least about Poisson's.
    roots = np.sqrt(simulated + 0.375)
    deviations = (np.sqrt(observed + 0.375) - roots.mean()) / max(roots.std(ddof=1), 0.5)
    sign = 1 if isinstance(fit.curve, MovingMap) else -1
    p_value = float(stats.t.sf(sign * deviations, len(simulated) - 1))
    examination.figures[f"{name}, over those expected"] = ratio, p_value
    if p_value < examination.level and ratio**sign > LEAST_RATIO:
        yield Finding("places", sentence.format(words.number(ratio, 2)), detail)


def _close_pairs(fit: Fit, rng: np.random.Generator) -> tuple[float, Array]:
    """Count the pairs that share a stretch and a box, in the events and in each simulation."""
    curve, record, pattern = fit.moving_map(), fit.events.record, fit.events.in_space().record
    times = np.repeat(record.tallies[0][:, 0], record.tallies[1])
    stretches = np.unique(
        locate(record.exposure.even_edges(STRETCHES), times), return_inverse=True
    )[1]
    grid, middles = (
        box_edges(pattern.lengths, BOXES_A_SIDE),
        product_points(tuple(map(midpoints, curve.site_edges))),
    )
    boxes = locate_box(grid, middles, np.zeros(2))
    of_events = boxes[locate_box(curve.site_edges, pattern.tallies[0], pattern.tolerance)]
    counts = np.unique(stretches * BOXES_A_SIDE**2 + of_events, return_counts=True)[1]
    keys = stretches * len(curve.time_edges) + locate(curve.time_edges, times)
    _, firsts, sizes = np.unique(keys, return_index=True, return_counts=True)
    draws, to_boxes = (
        fit.draws(SIMULATIONS),
        summing_matrix(site_weights(fit), boxes, BOXES_A_SIDE**2),
    )
    amounts = np.tile(sizes, (len(next(iter(draws.values()))), 1))
    simulated = np.zeros(len(amounts))
    for size, rates in zip(
        np.bincount(stretches),
        curve.maps(draws, times[firsts], amounts, stretches[firsts]),
        strict=True,
    ):
        chances = rates @ to_boxes
        drawn = rng.multinomial(size, chances / chances.sum(axis=1, keepdims=True))
        simulated += np.sum(drawn * (drawn - 1), axis=1) / 2
    return np.sum(counts * (counts - 1)) / 2, simulated


def _unlike_neighbours(fit: Fit, rng: np.random.Generator) -> tuple[float, Array]:
    """Count the points whose nearest neighbour has another type, and do so in each simulation."""
    points, codes = fit.events.record.tallies[0], types_of(fit).codes
    order = rng.permutation(len(points))  # so that ties do not go by the order of the types
    points, codes = points[order], codes[order]
    chosen = np.arange(min(len(points), MOST_POINTS))
    first, second = KDTree(points).query(points[chosen], 2)[1].T
    used, pairs = np.unique([chosen, np.where(first == chosen, second, first)], return_inverse=True)
    ours, theirs = pairs.reshape(2, -1)
    running = shares_at(fit, points[used], SIMULATIONS).cumsum(axis=1)
    drawn = np.sum(running < rng.random((len(running), 1, len(used))), axis=1)
    return np.sum(codes[used][ours] != codes[used][theirs]), np.sum(
        drawn[:, ours] != drawn[:, theirs], axis=1
    )
