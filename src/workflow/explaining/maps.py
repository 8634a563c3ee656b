"""Put a pattern of points into sentences, from the totals of equal boxes laid over its window."""

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.describe import per_unit
from pymc_intensity.events.space.districts import region_of
from pymc_intensity.events.storage.exposure import box_edges, midpoints
from pymc_intensity.events.storage.record import Record, product_points
from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining.claims import Claim, Statement, Totals
from pymc_intensity.workflow.explaining.screening import Features
from pymc_intensity.workflow.fit import Fit

# By the number of dimensions, the boxes along each axis. They make 100 or 64 in all.
SIDES = {2: 10, 3: 4}
# The box that is named as the highest must hold so many points, or luck would choose it.
FEWEST_POINTS = 5


def _totals(record: Record, edges: tuple[Array, ...]) -> Totals:
    side = len(edges[0]) - 1
    cells, size = record.boxes(side), side**record.ndim
    boxes = record.box_of(edges, (cells.lower + cells.upper) / 2)
    counts = np.bincount(record.box_of(edges, record.tallies[0]), minlength=size)
    return Totals(counts, np.bincount(boxes, cells.exposure, size))


def _in_densest_tenth(counts: Array, sizes: Array) -> float:
    """Return the number of points in the densest boxes that make up a tenth of the window."""
    order = np.argsort(-counts / sizes, kind="stable")
    before = np.cumsum(sizes[order]) - sizes[order]
    return float(np.clip((sizes.sum() / 10 - before) / sizes[order], 0, 1) @ counts[order])


def place_in_words(axis: Axis, edges: tuple[Array, ...], box: int) -> str:
    """Write the middle of a box between `edges`, to about a thousandth of the window."""
    middle = axis.places(product_points(tuple(map(midpoints, edges)))[[box]])[0]
    middle[0] -= 360 * (bool(axis.projection) and middle[0] > 180)
    pairs = zip(middle, np.ptp(axis.window, axis=1), strict=True)
    rounded = (round(x, 3 - int(np.floor(np.log10(length)))) for x, length in pairs)
    return f"({', '.join(f'{x:.12g}' for x in rounded)})"


def describe_where(pattern: Events) -> list[Statement]:
    """State in one sentence which box holds the most events, and how concentrated they are."""
    record, edges = pattern.record, box_edges(pattern.record.lengths, SIDES[2])
    counts = np.bincount(record.box_of(edges, record.tallies[0]), minlength=SIDES[2] ** 2)
    if counts.max() < FEWEST_POINTS:
        return []
    sizes, top = region_of(pattern).areas(edges), int(counts.argmax())
    busiest = Claim.counted(counts[top] / record.n_events)
    densest = Claim.counted(
        _in_densest_tenth(counts[sizes > 0], sizes[sizes > 0]) / record.n_events
    )
    sentence = (
        f"On a grid of {SIDES[2]} by {SIDES[2]} boxes, the one around "
        f"{place_in_words(pattern.axis, edges, top)} "
        f"has the most events ({busiest.estimate:.0%}), and the densest tenth of the region "
        f"holds {densest.estimate:.0%}."
    )
    return [Statement("places", sentence, [busiest, densest])]


def describe_map(fit: Fit, features: Features) -> list[Statement]:
    """State the mean rate, where it is highest, and how concentrated the points are."""
    record, axis = fit.events.record, fit.events.axis
    side = SIDES[record.ndim]
    edges = box_edges(record.lengths, side)
    totals = _totals(record, edges)
    mean = totals.rate()
    if not mean.observed:
        return [Statement("level", "There are no events in the window.", [mean])]
    figure, covariates = mean.text(f" {per_unit(axis)}"), fit.events._covariates
    if features.shape == "flat" and covariates is None:
        return [
            Statement("level", f"The rate shows no clear pattern, and averages {figure}.", [mean])
        ]
    statements = [Statement("trend", f"The rate averages {figure}.", [mean])]
    # A sliver on the border, or a box with a few points by luck, is not the highest.
    usual = np.median(totals.exposure[totals.exposure > 0])
    named = np.flatnonzero((totals.exposure >= usual / 4) & (totals.counts >= FEWEST_POINTS))
    if len(named):
        top = int(named[totals.rates[named].argmax()])
        place = place_in_words(axis, edges, top)
        ratio, grid = totals.ratio(top, slice(None)), " by ".join([str(side)] * record.ndim)
        sentence = (
            f"On a grid of {grid} boxes, it is highest around {place}, at "
            f"{words.number(ratio.estimate, 2)} times that."
        )
        statements.append(Statement("trend", sentence, [ratio]))
    sizes = np.ones(len(totals.counts)) if record.region is None else record.region.areas(edges)
    held = _in_densest_tenth(totals.counts[sizes > 0], sizes[sizes > 0])
    densest = Claim.counted(held / record.n_events)
    sentence = f"The densest tenth of the window holds {densest.estimate:.0%} of the points."
    return [*statements, Statement("trend", sentence, [densest])]
