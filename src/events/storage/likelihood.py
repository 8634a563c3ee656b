"""This module lays out the Poisson process's log-likelihood, which all the models share.

    exact times: Σ log λ(tᵢ) − ∫ λ(t) e(t) dt
    counts nₖ:   Σ nₖ log ∫ₖ λ(t) e(t) dt − ∫ λ(t) e(t) dt + constant

Here λ is the rate, e the exposure, and ∫ₖ the integral over interval k (Daley and Vere-Jones,
2003). The sums are kept cell by cell, as LOO needs them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.special import gammaln, xlogy

from pymc_intensity._types import Array
from pymc_intensity.events.storage.exposure import locate, merge_edges, midpoints
from pymc_intensity.events.storage.record import Record, product_points


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The places where a curve is evaluated, and how its values add up to each cell's term.

    The curve is needed at `points`, and integrated over the *pieces*: the boxes of the product of
    `edges`, on each of which the exposure is constant. A *span* is an interval known to hold
    `span_counts` events; it contributes that many logarithms of its own ∫ λ e.
    """

    points: Array
    point_counts: Array
    point_cells: Array
    edges: tuple[Array, ...]
    piece_exposure: Array
    piece_cells: Array
    piece_spans: Array  # −1 for a piece in no span
    span_counts: Array
    span_cells: Array
    constant: Array

    @classmethod
    def of(cls, record: Record, groups: Array | None = None) -> Self:
        """Lay out the likelihood of a record.

        If `groups` is given, the events between each two of its edges are `summarised`. Counts and
        rounded times then stand at their intervals' middles.
        """
        cells, (positions, counts) = record.cells, record.tallies
        edges, none = cells.edges, np.zeros(0, dtype=np.int64)
        if record.ndim == 1:
            cuts = [record.exposure.edges]
            cuts += [] if record.breaks is None or groups is not None else [record.breaks]
            edges = (merge_edges(edges[0], *cuts, tolerance=record.tolerance[0]),)
        elif record.region is not None:  # a piece on the border counts by its covered share
            edges = tuple(np.linspace(0, side[-1], 2 * len(side) - 1) for side in edges)
        middles = product_points(tuple(map(midpoints, edges)))
        owners = record.cell_of(middles)
        observed_shares = record.shares(edges) * (
            1 if record.holes is None else ~record.holes[owners]
        )
        pieces = edges, observed_shares * record.exposure.at(middles[:, 0]), owners
        if record.breaks is None or record.counts is None or groups is not None:
            if groups is None:
                points, counts = _distinct(positions)
            else:
                points, counts = summarised(positions, counts, groups, record.tolerance[0])
            events, spans = (points, counts, record.cell_of(points)), np.full(len(middles), -1)
            return cls(*events, *pieces, spans, none, none, cell_constants(record))
        has_events = record.counts > 0
        spans = np.where(has_events, np.cumsum(has_events) - 1, -1)[
            locate(record.breaks, middles[:, 0])
        ]
        span_cells = record.cell_of(positions)
        # Counts get the Poisson probability. Rounded times get the log of λ's mean on their
        # interval, which tends to the term of exact times as the rounding gets finer.
        exposure = record.exposure_between(record.breaks)[has_events]
        scale = gammaln(counts + 1) if record.is_counts else xlogy(counts, exposure)
        constant = -np.bincount(span_cells, scale, len(cells))
        return cls(np.zeros((0, 1)), none, none, *pieces, spans, counts, span_cells, constant)

    def exposure_at(self, points: Array) -> Array:
        index = tuple(locate(side, points[:, k]) for k, side in enumerate(self.edges))
        return self.piece_exposure.reshape([len(side) - 1 for side in self.edges])[index]

    def expected(self, integrals: Array) -> Array:
        """Return each cell's ∫ λ e, from integrals of λ by (draw, piece)."""
        return integrals @ self._sums[1]

    def terms(self, log_intensity: Array, integrals: Array) -> Array:
        """Return each cell's log-likelihood, by draw.

        `log_intensity` is by (draw, point), and the `integrals` of λ are by (draw, piece).
        """
        points, _, pieces, spans = self._sums
        terms = self.constant - self.expected(integrals)
        if len(self.points):
            terms += log_intensity @ points
        if len(self.span_counts):
            with np.errstate(divide="ignore"):
                terms += np.log(integrals @ pieces) @ spans
        return terms

    @cached_property
    def _sums(self) -> tuple[sparse.csr_array, ...]:
        """The matrices that sum points to cells, pieces to cells and to spans, and spans to
        cells.
        """
        cells, spans = len(self.constant), len(self.span_counts)
        return (
            summing_matrix(self.point_counts, self.point_cells, cells),
            summing_matrix(self.piece_exposure, self.piece_cells, cells),
            summing_matrix(self.piece_exposure, self.piece_spans, spans),
            summing_matrix(self.span_counts, self.span_cells, cells),
        )


def cell_constants(record: Record) -> Array:
    """Return the constants that turn n log λ − λ E into each cell's Poisson log-probability.

    They are 0 for event times.
    """
    cells = record.cells
    return record.is_counts * (cells.counts * np.log(cells.exposure) - gammaln(cells.counts + 1))


def summing_matrix(weights: Array, groups: Array, size: int) -> sparse.csr_array:
    """Return M such that `values @ M` sums weighted values by group, skipping group −1."""
    rows = np.flatnonzero((groups >= 0) & (weights != 0))
    entries = weights[rows].astype(float), (rows, groups[rows])
    return sparse.csr_array(entries, shape=(len(groups), size))


def summarised(
    positions: Array, weights: Array, edges: Array, tolerance: float
) -> tuple[Array, Array]:
    """Replace the times in each interval by two points, and return those with their counts.

    The counts are whole, and the points keep the times' mean and variance.

    A sum of f(tᵢ) over the interval is then exact for a quadratic f, whatever the number of events.
    """
    times = positions[:, 0]
    starts = np.unique(np.searchsorted(times, edges[:-1] - tolerance))
    starts = starts[starts < len(times)]
    if not len(starts):
        return positions, weights
    lengths, sizes = np.diff(starts, append=len(times)), np.add.reduceat(weights, starts)
    mean = np.add.reduceat(times * weights, starts) / sizes
    deviations = times - np.repeat(mean, lengths)
    spread = np.sqrt(np.add.reduceat(weights * deviations**2, starts) / sizes)
    early = np.add.reduceat(weights * (deviations < 0), starts)
    counts = np.column_stack([early, sizes - early])
    ratio = np.sqrt(np.maximum(counts[:, ::-1], 0) / np.maximum(counts, 1))
    points = mean[:, None] + spread[:, None] * ratio * [-1, 1]
    points = np.clip(points, times[starts, None], times[starts + lengths - 1, None])
    return points[counts > 0][:, None], counts[counts > 0]


def _distinct(points: Array) -> tuple[Array, Array]:
    """Return the distinct points, and how often each occurs."""
    if points.shape[1] > 1:
        return np.unique(points, axis=0, return_counts=True)
    starts = np.flatnonzero(np.diff(points[:, 0], prepend=-np.inf))  # times are sorted
    return points[starts], np.diff(starts, append=len(points))
