"""A pattern of points in sentences, from the totals of equal boxes laid over its window."""

from dataclasses import replace

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.negative_binomial import draw_counts
from pymc_intensity.events.describe import per_unit
from pymc_intensity.events.storage.exposure import box_edges, midpoints
from pymc_intensity.events.storage.record import product_points
from pymc_intensity.workflow.explaining.claims import Statement, Totals, share
from pymc_intensity.workflow.explaining.clues import Clues
from pymc_intensity.workflow.fit import Fit

SIDES = {2: 10, 3: 4}  # boxes along each axis
FINER = {2: 4, 3: 2}  # the fit is integrated over so many parts of each
DRAWS, FEWEST_POINTS = 200, 5


def _totals(fit: Fit, edges: tuple[Array, ...]) -> Totals:
    record, side = fit.events.record, len(edges[0]) - 1
    cells = record.boxes(side * FINER[record.ndim])
    fine = replace(record, cell_edges=cells.edges)
    boxes = np.eye(side**record.ndim)[record.box_of(edges, (cells.lower + cells.upper) / 2)]
    means = fit.map(fit.curve.cell_means(fine), 4 * len(cells), most=DRAWS, progress=None)
    counts = np.bincount(record.box_of(edges, record.tallies[0]), minlength=boxes.shape[1])
    return Totals(counts, cells.exposure @ boxes, means @ boxes)


def _in_densest_tenth(counts: Array, sizes: Array) -> Array:
    """By row, the points in the densest boxes that make up a tenth of the window."""
    order = np.argsort(-counts / sizes, axis=-1, kind="stable")
    before = np.cumsum(sizes[order], axis=-1) - sizes[order]
    taken = np.clip((sizes.sum() / 10 - before) / sizes[order], 0, 1)
    return np.sum(taken * np.take_along_axis(counts, order, axis=-1), axis=-1)


def of_space(fit: Fit, clues: Clues) -> list[Statement]:
    record, axis = fit.events.record, fit.events.axis
    side = SIDES[record.ndim]
    edges = box_edges(record.lengths, side)
    totals = _totals(fit, edges)
    mean = totals.rate()
    if not mean.observed:
        return [Statement("level", "There are no events in the window.", [mean])]
    figure, covariates = mean.text(f" {per_unit(axis)}"), fit.events._covariates
    if clues.shape == "flat" and covariates is None:
        return [
            Statement("level", f"The rate shows no clear pattern, and averages {figure}.", [mean])
        ]
    said = [Statement("trend", f"The rate averages {figure}.", [mean])]
    # A sliver on the border, or a box with a few points by luck, is not the highest.
    usual = np.median(totals.exposure[totals.exposure > 0])
    named = np.flatnonzero((totals.exposure >= usual / 4) & (totals.counts >= FEWEST_POINTS))
    if len(named):
        top = int(named[totals.rates[named].argmax()])
        middle = axis.places(product_points(tuple(map(midpoints, edges)))[[top]])[0]
        place = ", ".join(
            f"{round(x, 3 - int(np.floor(np.log10(length)))):.12g}"
            for x, length in zip(middle, np.ptp(axis.window, axis=1), strict=True)
        )
        ratio, grid = totals.ratio(top, slice(None)), " by ".join([str(side)] * record.ndim)
        sentence = (
            f"On a grid of {grid} boxes, it is highest around ({place}), at "
            f"{ratio.text(' times')} that."
        )
        said.append(Statement("trend", sentence, [ratio]))
    sizes = np.ones(len(totals.counts)) if record.region is None else record.region.areas(edges)
    inside = sizes > 0
    assert totals.expected is not None
    replicated = draw_counts(np.random.default_rng(0), totals.expected[:, inside], None)
    shares = _in_densest_tenth(replicated, sizes[inside]) / replicated.sum(axis=1).clip(1)
    held = float(_in_densest_tenth(totals.counts[inside], sizes[inside]))
    densest = share(held, record.n_events, shares)
    sentence = f"The densest tenth of the window holds {densest.percent} of the points."
    return [*said, Statement("trend", sentence, [densest])]
