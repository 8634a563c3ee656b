"""Say whether the events' places have shifted, and where a type stands out.

Both are patterns. So each is told only if the rows and the fit agree on it, with the figures of the
rows. A shift must also survive leaving out the part of the record that weighs most.
"""

import numpy as np
import pandas as pd
from scipy import stats

from pymc_intensity._types import Array
from pymc_intensity.events.storage.exposure import box_edges, locate, locate_box, midpoints
from pymc_intensity.events.storage.likelihood import summing_matrix
from pymc_intensity.events.storage.record import product_points
from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining.claims import Claim, Statement
from pymc_intensity.workflow.explaining.maps import place_in_words
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.scoring.types import compare_types
from pymc_intensity.workflow.summaries.places import mean_rates, site_weights
from pymc_intensity.workflow.summaries.types import shares_at, types_of

# The settings below are judgements.
# The sentences are about the boxes of a grid with so many along each side.
BOXES_A_SIDE = 5
# The rows must show a difference at this level, over all the boxes together.
LEVEL = 0.01
# The fit must agree on its direction with this probability.
AGREEMENT = 0.975
# Of two shares, the larger's odds must be at least so many times the other's.
LEAST_ODDS_RATIO = 1.5
# Each of the two stretches is cut into so many parts, of which each is left out in turn.
PARTS = 6
# With fewer events than this in either stretch, nothing is said of a shift.
FEWEST_EVENTS = 30
# A type's share in a box is averaged over so many draws.
DRAWS = 200


def _excess(first: Array, first_total: Array, second: Array, second_total: Array) -> Array:
    """Return by how many standard errors the first share exceeds the second, on the arcsine scale.

    It is 0 where the difference is too small to matter.
    """
    shares = (first + 0.375) / (first_total + 0.75), (second + 0.375) / (second_total + 0.75)
    odds = shares[0] / (1 - shares[0]) * (1 - shares[1]) / shares[1]
    difference = np.arcsin(shares[0] ** 0.5) - np.arcsin(shares[1] ** 0.5)
    error = np.sqrt(1 / (4 * first_total + 2) + 1 / (4 * second_total + 2))
    return np.where(odds >= LEAST_ODDS_RATIO, difference / error, 0.0)


def _stretches(fit: Fit) -> tuple[Array, Array]:
    """Return the ends of an early and a late stretch, of equally many years if possible."""
    axis, record = fit.events.axis, fit.events.record
    width = record.length / 2
    if axis.dated and (years := int(1.005 * width / axis.span("year", "year"))):
        start, end = axis.window
        offset = pd.DateOffset(years=years)
        first, last = axis.numbers("year", [start + offset, end - offset])
        ends = np.array([0, min(first, last), last, record.length])
    else:
        if axis.dated and width > 3 * (day := axis.span("day", "day")):
            width = round(width / day) * day
        ends = np.array([0, width, width, record.length])
    early, late = record.nearest_breaks(ends).reshape(2, 2)
    return early, late


def describe_shift(fit: Fit) -> list[Statement]:
    """Name the box whose share of the events changed most clearly, or say that none did."""
    record, pattern, stretches = fit.events.record, fit.events.in_space(), _stretches(fit)
    grid, times = (
        box_edges(pattern.record.lengths, BOXES_A_SIDE),
        np.repeat(*(x.ravel() for x in record.tallies)),
    )
    boxes, counts = (
        pattern.record.box_of(grid, pattern.record.tallies[0]),
        np.zeros((2, PARTS, BOXES_A_SIDE**2)),
    )
    for k, (start, end) in enumerate(stretches):
        chosen = (times >= start) & ((times < end) | (end == record.length))
        np.add.at(
            counts[k], (locate(np.linspace(start, end, PARTS + 1), times[chosen]), boxes[chosen]), 1
        )
    totals = counts.sum(axis=1)
    if totals.sum(axis=1).min() < FEWEST_EVENTS:
        return []

    def changes(early: Array, late: Array) -> Array:
        sums = early.sum(axis=-1, keepdims=True), late.sum(axis=-1, keepdims=True)
        return _excess(late, sums[1], early, sums[0]) - _excess(early, sums[0], late, sums[1])

    deviations, limit = changes(*totals), stats.norm.isf(LEVEL / 2 / BOXES_A_SIDE**2)
    sites = locate_box(
        grid, product_points(tuple(map(midpoints, fit.moving_map().site_edges))), np.zeros(2)
    )
    to_boxes = summing_matrix(site_weights(fit), sites, BOXES_A_SIDE**2)
    early, late = (
        mean_rates(fit, start, end, lambda rates: rates @ to_boxes) for start, end in stretches
    )
    rises = late / late.sum(axis=1, keepdims=True) - early / early.sum(axis=1, keepdims=True)
    if np.abs(deviations).max() < limit:
        is_steady = not (
            (np.abs(np.mean(rises > 0, axis=0) - 0.5) > AGREEMENT - 0.5) & (deviations != 0)
        ).any()
        return [Statement("places", "Where the events fall shows no clear shift.")] * is_steady
    signs = np.sign(deviations)
    without_a_part = np.vstack(
        [changes(totals[0] - counts[0], totals[1]), changes(totals[0], totals[1] - counts[1])]
    )
    is_clear = (np.abs(deviations) >= limit) & (
        (signs * without_a_part).min(axis=0) > stats.norm.isf(LEVEL)
    )
    is_clear &= np.mean(signs * rises > 0, axis=0) >= AGREEMENT
    if not is_clear.any():
        return []
    box = int(np.argmax(np.abs(deviations) * is_clear))
    claims = [
        Claim.counted(of[box] / of.sum(), (ends[0], ends[1]))
        for of, ends in zip(totals, stretches, strict=True)
    ]
    before, after = (
        f"{words.number(100 * c.estimate, 2)}% {words.stretch(fit.events.axis, *ends)}"
        for c, ends in zip(claims, stretches, strict=True)
    )
    sentence = (
        f"The events have shifted: of {BOXES_A_SIDE} by {BOXES_A_SIDE} larger boxes, the one "
        f"around {place_in_words(pattern.axis, grid, box)} had {before}, and {after}."
    )
    return [Statement("places", sentence, claims)]


def describe_types(fit: Fit) -> list[Statement]:
    """Name the type and the box in which it most clearly exceeds its share, if there is one."""
    record, (names, codes) = fit.events.record, types_of(fit)
    if record.n_events < FEWEST_EVENTS:
        return []
    grid, points = box_edges(record.lengths, BOXES_A_SIDE), record.tallies[0]
    boxes, counts = record.box_of(grid, points), np.zeros((len(names), BOXES_A_SIDE**2))
    np.add.at(counts, (codes, boxes), 1)
    of_boxes, elsewhere = counts.sum(axis=0), counts.sum(axis=1, keepdims=True) - counts
    deviations = _excess(counts, of_boxes, elsewhere, record.n_events - of_boxes) * (counts > 0)
    rows_show_it = deviations.max() >= stats.norm.isf(LEVEL / deviations.size)
    if rows_show_it != compare_types(fit.result)["differ"]:
        sentence = "The place helps to predict the type, but no type clearly stands out in one box."
        return [] if rows_show_it else [Statement("types", sentence)]
    if not rows_show_it:
        return [
            Statement(
                "types",
                "No type clearly stands out anywhere: the place does not help to predict it.",
            )
        ]
    k, box = np.unravel_index(deviations.argmax(), deviations.shape)
    inside, outside = (
        points[chosen][:: chosen.sum() // 2000 + 1] for chosen in (boxes == box, boxes != box)
    )
    there, others = (shares_at(fit, part, DRAWS)[:, k].mean(axis=1) for part in (inside, outside))
    if np.mean(there > others) < AGREEMENT:
        return []
    claims = [
        Claim.counted(counts[k, box] / of_boxes[box]),
        Claim.counted(elsewhere[k, box] / (record.n_events - of_boxes[box])),
    ]
    in_box, in_the_rest = (words.number(100 * claim.estimate, 2) for claim in claims)
    sentence = (
        f"The type {names[k]} stands out around {place_in_words(fit.events.axis, grid, int(box))}, "
        f"in one of {BOXES_A_SIDE} by {BOXES_A_SIDE} larger boxes: it makes up {in_box}% of the "
        f"points there, and {in_the_rest}% elsewhere."
    )
    return [Statement("types", sentence, claims)]
