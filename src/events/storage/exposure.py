"""This module defines the exposure e(t), and helpers for partitions of an axis.

The exposure says how many times each instant was watched, or how much was at risk in it. The
expected number of events is ∫ λ(t) e(t) dt.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from pymc_intensity._types import Array


def locate(edges: Array, positions: Array, tolerance: float = 0.0) -> Array:
    """Return the interval [a, b) that holds each position. The last interval is closed.

    A position within `tolerance` below an edge is on it: 0.3 belongs with the edge 3 × 0.1.
    """
    return np.searchsorted(edges[1:-1] - tolerance, positions, side="right")


def locate_box(edges: tuple[Array, ...], points: Array, tolerance: Array) -> Array:
    """Return the box of the product of `edges` that holds each of (n, d) points, in C order."""
    index = [locate(side, points[:, k], tolerance[k]) for k, side in enumerate(edges)]
    return np.ravel_multi_index(tuple(index), [len(side) - 1 for side in edges])


def box_edges(lengths: Iterable[float], parts: int | Iterable[int]) -> tuple[Array, ...]:
    """Return the edges of equal parts along each axis. One number of `parts` serves all axes."""
    numbers = parts if isinstance(parts, Iterable) else itertools.repeat(parts)
    return tuple(np.linspace(0, x, n + 1) for x, n in zip(lengths, numbers, strict=False))


def midpoints(edges: Array) -> Array:
    return (edges[:-1] + edges[1:]) / 2


def merge_edges(first: Array, *others: Array, tolerance: float) -> Array:
    """Return the common refinement of partitions, over the range of the `first`.

    The edges of `first` stay exact, and other edges within `tolerance` of one are dropped.
    """
    for edges in others:
        edges = np.unique(edges[(edges > first[0]) & (edges < first[-1])])
        edges = edges[np.diff(edges, prepend=-np.inf) > tolerance]
        after = np.searchsorted(first, edges)
        apart = np.minimum(first[after] - edges, edges - first[after - 1]) > tolerance
        first = np.insert(first, after[apart], edges[apart])
    return first


@dataclass(frozen=True, eq=False)
class Exposure:
    """A piecewise constant function e(t), equal to `values[k]` on [edges[k], edges[k + 1])."""

    edges: Array
    values: Array

    @classmethod
    def simplified(cls, edges: Array, values: Array) -> Self:
        """Build the function with these edges and values, joining equal neighbours."""
        starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
        return cls(np.append(edges[starts], edges[-1]), values[starts].astype(float))

    @property
    def total(self) -> float:
        """The integral of the exposure over the whole window."""
        return float(np.diff(self.edges) @ self.values)

    @property
    def gaps(self) -> Array:
        """The unobserved stretches, with one (start, end) in each row."""
        return np.column_stack([self.edges[:-1], self.edges[1:]])[self.values == 0]

    def at(self, positions: Array, tolerance: float = 0.0) -> Array:
        return self.values[locate(self.edges, positions, tolerance)]

    def between(self, edges: Array, tolerance: float = 0.0) -> Array:
        """Return ∫ e(t) dt over each interval, and zero where that is only rounding error."""
        cumulative = np.append(0, np.cumsum(np.diff(self.edges) * self.values))
        amounts = np.diff(np.interp(edges, self.edges, cumulative))
        return np.where(amounts > tolerance * self.values.max(), amounts, 0.0)

    def without(self, gaps: Array, tolerance: float) -> Self:
        """Return this exposure set to zero on each (start, end) of `gaps`, which may overlap."""
        edges = merge_edges(self.edges, gaps.ravel(), tolerance=tolerance)
        middles = midpoints(edges)
        return self.simplified(edges, np.where(_covering(gaps, middles), 0.0, self.at(middles)))

    def times(self, other: "Exposure", tolerance: float) -> Self:
        """Return the product of this exposure and another."""
        edges = merge_edges(self.edges, other.edges, tolerance=tolerance)
        return self.simplified(edges, self.at(midpoints(edges)) * other.at(midpoints(edges)))

    def even_edges(self, intervals: int) -> Array:
        """Return the edges of intervals that hold equal lengths of observed time."""
        widths = np.diff(self.edges) * (self.values > 0)
        observed = np.append(0, np.cumsum(widths))
        targets = np.linspace(0, observed[-1], intervals + 1)[1:-1]
        piece = locate(observed, targets)
        inner = self.edges[piece] + targets - observed[piece]
        return np.concatenate([self.edges[:1], inner, self.edges[-1:]])


def _covering(spans: Array, positions: Array) -> Array:
    """Return how many of the (start, end) rows hold each position."""
    begun, ended = (np.searchsorted(np.sort(side), positions) for side in spans.T)
    return begun - ended


def watched(windows: Array, length: float, tolerance: float) -> Exposure:
    """Return the exposure of replicates that each have their own (start, end)."""
    edges = merge_edges(np.array([0, length]), windows.ravel(), tolerance=tolerance)
    return Exposure.simplified(edges, _covering(windows, midpoints(edges)))


def overlaps(first: Array, second: Array) -> sparse.csr_array:
    """Return the length that each interval of one partition shares with each of another."""
    edges = merge_edges(second, first, tolerance=0.0)
    middles = midpoints(edges)
    entries = np.diff(edges), (locate(first, middles), locate(second, middles))
    return sparse.csr_array(entries, shape=(len(first) - 1, len(second) - 1))
