"""This module arranges new counts and exposure as a kernel holds those of a record.

Counts come as a number for each of the record's `tallies`, and exposure as a value for each piece
of its exposure.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.storage.exposure import locate, merge_edges, midpoints
from pymc_intensity.events.storage.likelihood import Likelihood, summarised
from pymc_intensity.events.storage.record import Record


@dataclass(frozen=True, eq=False)
class BinLayout:
    """The data as totals per bin, for a curve that is constant between `edges`."""

    record: Record
    edges: Array

    @property
    def counts(self) -> Array:
        return self.record.count_between(self.edges).astype(float)

    @property
    def exposure(self) -> Array:
        return self.record.exposure_between(self.edges)

    def totals(self, counts: Array, exposure: Array) -> tuple[Array, Array]:
        """Return each bin's count and exposure, from counts by tally and exposure by piece."""
        (bins, pieces, widths), (starts, owners) = self._overlaps, self._runs
        size, tallies = len(self.edges) - 1, len(self.record.tallies[1])
        if len(counts) != tallies:
            raise ValueError(f"There are {len(counts)} counts for {tallies} tallies.")
        return (
            np.bincount(owners, np.add.reduceat(counts, starts), size).astype(float, copy=False),
            np.bincount(bins, widths * exposure[pieces], size),
        )

    def means(self, values: Array) -> Array:
        """Return each bin's mean of `values`, which has one for each piece of the exposure."""
        bins, pieces, widths = self._overlaps
        return np.bincount(bins, widths * values[pieces]) / np.bincount(bins, widths)

    @cached_property
    def _runs(self) -> tuple[Array, Array]:
        """The first tally of each run that shares a bin, and that bin."""
        bins = locate(self.edges, self.record.tallies[0][:, 0], self.record.tolerance[0])
        starts = np.flatnonzero(np.diff(bins, prepend=-1))
        return starts, bins[starts]

    @cached_property
    def _overlaps(self) -> tuple[Array, Array, Array]:
        """The bin, the exposure's piece and the width of each stretch in which both are
        constant.
        """
        exposure_edges = self.record.exposure.edges
        cuts = merge_edges(self.edges, exposure_edges, tolerance=self.record.tolerance[0])
        return (
            locate(self.edges, midpoints(cuts)),
            locate(exposure_edges, midpoints(cuts)),
            np.diff(cuts),
        )


class Observed(NamedTuple):
    """The parts of a `Likelihood` that change with the data, and the record's exposure."""

    points: Array
    point_counts: Array
    span_counts: Array
    piece_exposure: Array
    exposure: Array


@dataclass(frozen=True, eq=False)
class PointLayout:
    """The data as a `Likelihood`, for a curve that is evaluated at points and over pieces.

    If `groups` is given, the events between each two of its edges are summarised.
    """

    record: Record
    parts: Likelihood
    groups: Array | None = None

    @classmethod
    def of(cls, record: Record, groups: Array | None = None) -> Self:
        return cls(record, Likelihood.of(record, groups), groups)

    @property
    def observed(self) -> Observed:
        parts = self.parts
        counts = parts.point_counts, parts.span_counts
        return Observed(parts.points, *counts, parts.piece_exposure, self.record.exposure.values)

    def arranged(self, counts: Array, exposure: Array) -> Observed:
        """Return the likelihood's arrays for new counts and exposure.

        Spans and pieces stay as they are. A point that has no event left is dropped.
        """
        counts, exposure = np.asarray(counts, np.int64), np.array(exposure, float)
        pieces = exposure[self._sources] * (self.parts.piece_exposure > 0)
        new = self.observed._replace(piece_exposure=pieces, exposure=exposure)
        if len(new.span_counts):
            return new._replace(span_counts=counts.reshape(new.span_counts.shape))
        points, counts = self.record.tallies[0][counts > 0], counts[counts > 0]
        if self.groups is not None:
            points, counts = summarised(points, counts, self.groups, self.record.tolerance[0])
        return new._replace(points=points, point_counts=counts)

    @cached_property
    def _sources(self) -> Array:
        """For each piece of the likelihood, the piece of the exposure that it lies in."""
        along = locate(self.record.exposure.edges, midpoints(self.parts.edges[0]))
        return np.repeat(along, len(self.parts.piece_exposure) // len(along))
