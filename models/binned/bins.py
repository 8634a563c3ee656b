"""Cut the window into bins, and tabulate the likelihood of a curve that is constant on them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.events import Events, checks
from pymc_intensity.events.storage.exposure import locate, merge_edges, midpoints
from pymc_intensity.events.storage.likelihood import cell_constants
from pymc_intensity.events.storage.record import Record

# More bins than this are refused, since their draws would take gigabytes.
MAX_BINS = 20_000


def default_number(record: Record) -> int:
    """Return the number of bins by Gugushvili's Eq. (14): a quarter of the events, up to 50.

    Beyond 1,000 events, that limit grows as the cube root of their number.
    """
    number = max(1, min(int(np.ceil(record.n_events / 4)), round(record.detail)))
    if record.counts is not None and 2 * number >= len(record.counts):
        return len(record.counts)  # rather than bins of one interval here and two there
    return number


def even_edges(record: Record, number: int) -> Array:
    """Return edges of bins that are as equal as intervals of counts or rounded times allow."""
    if record.breaks is not None and number >= len(record.breaks) - 1:
        return record.breaks
    return record.snap(np.linspace(0, record.length, number + 1))


def chosen_edges(events: Events, bins: Any) -> Array:
    """Return the edges, as offsets, for a user's number of bins or list of edges."""
    record, tolerance = events.record, events.record.tolerance[0]
    if np.ndim(bins) == 0:
        number = checks.positive_integer("bins", bins, MAX_BINS)
        edges = even_edges(record, number)
        if len(edges) - 1 != number:
            checks.warn(
                f"bins is {number}, but the intervals in which these events were recorded "
                f"allow only {len(edges) - 1}, which are used."
            )
        return edges
    edges = events.axis.offsets("bins", bins)[:, 0]
    checks.increasing_edges("bins", edges, list(bins))
    checks.positive_integer("The number of bins", len(edges) - 1, MAX_BINS)
    if edges[0] > tolerance or edges[-1] < record.length - tolerance:
        raise ValueError(f"bins must start and end with the window, {events.axis.window_text}.")
    edges[[0, -1]] = 0, record.length
    if record.breaks is None:
        return edges
    cutting = np.abs(record.nearest_breaks(edges) - edges) > 4 * tolerance
    if record.is_counts:
        advice = "Choose among the counts' own edges, or give the number of bins."
        checks.reject("bins", cutting, list(bins), "inside an interval of the counts", advice)
    elif cutting.any():
        checks.warn(
            f"The times are rounded to steps of {record.step:.6g}, so {cutting.sum()} of the edges "
            "in bins moved to the end of a step. Events(..., resolution=0) takes times as exact."
        )
    return record.snap(edges)


@dataclass(frozen=True, eq=False)
class BinTable:
    """The events and the exposure that each bin shares with each cell.

    With heights ψ, the cells' log-likelihoods are log(ψ) @ counts − ψ @ exposure + constant.
    """

    counts: sparse.coo_array
    exposure: sparse.coo_array
    constant: Array

    @classmethod
    def of(cls, record: Record, bins: Array) -> Self:
        cells, tolerance = record.cells, record.tolerance[0]
        edges = merge_edges(cells.edges[0], bins, tolerance=tolerance)
        middles = midpoints(edges)
        where = locate(bins, middles), record.cell_of(middles[:, None])

        def table(amounts: Array) -> sparse.coo_array:
            is_positive = amounts > 0
            entries = (
                amounts[is_positive].astype(float),
                (where[0][is_positive], where[1][is_positive]),
            )
            return sparse.coo_array(entries, shape=(len(bins) - 1, len(cells)))

        counts, exposure = record.count_between(edges), record.exposure_between(edges)
        return cls(table(counts), table(exposure), cell_constants(record))

    def terms(self, heights: Array) -> Array:
        """Return the log-likelihood by (draw, cell)."""
        with np.errstate(divide="ignore"):
            logs = np.log(heights)
        return logs @ self.counts.tocsr() - heights @ self.exposure.tocsr() + self.constant
