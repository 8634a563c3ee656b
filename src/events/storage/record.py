"""This module defines `Record`, the form of the data that models and kernels read.

A record holds plain arrays, with positions as offsets from the window's start.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.space.region import Region
from pymc_intensity.events.storage.exposure import Exposure, box_edges, locate_box, midpoints
from pymc_intensity.events.time import rounding

# A result stores the intensity at this many positions along each axis, by dimension. The values are
# a judgement.
GRID_SIDE = {1: 200, 2: 24, 3: 8}


def product_points(sides: tuple[Array, ...]) -> Array:
    """Return all combinations of one position per axis as rows, the last axis changing fastest."""
    return np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1).reshape(-1, len(sides))


@dataclass(frozen=True, eq=False)
class Cells:
    """The parts of the window that LOO leaves out, one at a time.

    They are the boxes of the product of `edges` that `observed` marks, in C order.
    """

    edges: tuple[Array, ...]
    observed: Array
    counts: Array
    exposure: Array

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def lower(self) -> Array:
        return product_points(tuple(side[:-1] for side in self.edges))[self.observed]

    @property
    def upper(self) -> Array:
        return product_points(tuple(side[1:] for side in self.edges))[self.observed]


@dataclass(frozen=True, eq=False)
class Record:
    """Events and exposure on the box from 0 to `lengths`.

    Exact positions fill `points` alone, counts fill `breaks` and `counts` alone, and rounded
    times fill all three. The exposure varies along the first axis only, except that in space the
    cells that `holes` marks were not observed, and in the plane a `region` multiplies it.
    The cells follow from the data, unless their `cell_edges` are given.
    """

    lengths: Array
    tolerance: Array
    exposure: Exposure
    points: Array | None = None
    breaks: Array | None = None
    counts: Array | None = None
    step: float = 0.0
    periodic: bool = False
    holes: Array | None = None
    region: Region | None = None
    cell_edges: tuple[Array, ...] | None = None

    @property
    def ndim(self) -> int:
        return len(self.lengths)

    @property
    def length(self) -> float:
        return float(self.lengths[0])

    @property
    def is_counts(self) -> bool:
        return self.points is None

    @cached_property
    def n_events(self) -> int:
        return int(self.tallies[1].sum())

    @property
    def mean_rate(self) -> float:
        """The events per unit of exposure, counting none as one. It scales the default priors."""
        share = self.shares(tuple(np.array([0, length]) for length in self.lengths)).item()
        return max(self.n_events, 1) / (
            self.exposure.total * float(self.lengths[1:].prod()) * share
        )

    def shares(self, edges: tuple[Array, ...]) -> Array:
        """Return the mean of the `region`'s factor over each box of the product of `edges`."""
        volumes = reduce(np.multiply.outer, map(np.diff, edges)).ravel()
        return (
            np.ones(len(volumes)) if self.region is None else self.region.weights(edges) / volumes
        )

    def inside(self, points: Array) -> Array:
        return np.ones(len(points), bool) if self.region is None else self.region.holds(points)

    @property
    def detail(self) -> float:
        """The number of pieces of a curve that the events can resolve.

        It is 50 up to 1,000 events, and then grows as n^(1/3), after Gugushvili.
        """
        return 50 * max(1.0, self.n_events / 1000) ** (1 / 3)

    @cached_property
    def tallies(self) -> tuple[Array, Array]:
        """The events' positions, and how many events each stands for.

        An interval that holds events is represented by its middle.
        """
        if self.breaks is not None and self.counts is not None:
            return midpoints(self.breaks)[self.counts > 0, None], self.counts[self.counts > 0]
        assert self.points is not None
        return self.points, np.broadcast_to(np.int64(1), len(self.points))

    def quantiles(self, shares: Array) -> Array:
        """Return the first of the `tallies`' times by which each share of the events has
        occurred.
        """
        positions, counts = self.tallies
        return positions[np.cumsum(counts).searchsorted(shares * self.n_events), 0]

    def count_between(self, edges: Array) -> Array:
        """Count the events between `edges`, which must not cut an interval of `breaks`."""
        positions, counts = self.tallies
        cuts = np.searchsorted(positions[:, 0], edges[1:-1] - self.tolerance[0])
        cuts = np.concatenate([[0], cuts, [len(positions)]])
        return np.diff(cuts if self.counts is None else np.append(0, np.cumsum(counts))[cuts])

    def exposure_between(self, edges: Array) -> Array:
        return self.exposure.between(edges, float(self.tolerance[0]))

    def nearest_breaks(self, positions: Array) -> Array:
        """Return the nearest of `breaks` to each position; in a tie, the earlier."""
        if self.breaks is None:
            return positions
        halfway = midpoints(self.breaks) + 4 * self.tolerance[0]
        return self.breaks[np.searchsorted(halfway, positions)]

    def snap(self, edges: Array) -> Array:
        """Move `edges` to the nearest `breaks`, so that they cut no interval."""
        return np.unique(self.nearest_breaks(edges))

    def rounded_to(self, step: float, shifts: list[float] | None = None) -> Self:
        """Return these times as rounded to multiples of `step`, if the exposure allows it."""
        if not step or self.points is None or not len(self.points):
            return self
        times = self.points[:, 0]
        for shift in shifts or rounding.likely_shifts(times, step, self.length):
            breaks, counts = rounding.lattice_intervals(times, step, self.length, shift)
            if self.exposure_between(breaks)[counts > 0].all():
                return replace(self, breaks=breaks, counts=counts, step=step)
        return self

    def lattice(self) -> Array:
        """Return the recorded time that stands for each interval of rounded times."""
        assert self.points is not None and self.breaks is not None and self.counts is not None
        steps = np.arange(len(self.counts)) - np.argmax(self.counts > 0)
        times = self.points[0, 0] + steps * self.step
        if len(inner := self.breaks[1:-1]):  # whose spacing a clock change may have shifted
            drift = inner - self.step * np.arange(len(inner))
            drift = np.append(drift[0], drift)
            if self.counts[0]:  # the clocks may also have changed within the first interval
                half_steps = np.round(2 * (inner[0] - self.points[0, 0]) / self.step)
                drift[0] = self.points[0, 0] + half_steps * self.step / 2
            drift -= drift[np.argmax(steps == 0)]
            times += np.where(np.abs(drift) > rounding.SLACK * self.step, drift, 0)
        return np.clip(times, 0, self.length)

    def interval_starts(self, times: Array) -> Array:
        """Move times that stand for an interval of the rounding to its start, and keep others."""
        if not self.step or self.breaks is None:
            return times
        lattice, slack = self.lattice(), rounding.SLACK * self.step
        nearest = np.minimum(lattice.searchsorted(times - slack), len(lattice) - 1)
        moved = np.where(np.abs(lattice[nearest] - times) < slack, self.breaks[nearest], times)
        return np.maximum.accumulate(moved)

    def without(self, left_out: Array) -> Self:
        """Return this record as if the cells that `left_out` marks had not been observed."""
        cells, kept = self.cells, ~left_out[self.cell_of(self.tallies[0])]
        if self.ndim > 1:
            return replace(
                self, points=self.tallies[0][kept], holes=left_out, cell_edges=cells.edges
            )
        gaps = np.hstack([cells.lower, cells.upper])[left_out]
        exposure = self.exposure.without(gaps, float(self.tolerance[0]))
        rest = replace(self, exposure=exposure, cell_edges=None)
        if self.counts is None:
            return replace(rest, points=self.tallies[0][kept])
        counts = self.counts.copy()
        counts[counts > 0] *= kept
        points = None if self.points is None else self.points[np.repeat(kept, self.tallies[1])]
        return replace(rest, points=points, counts=counts)

    def until(self, end: float) -> Self:
        """Return the part before `end`, which must not cut an interval of `breaks`."""

        def cut(edges: Array) -> Array:
            return np.append(edges[edges < end - 4 * self.tolerance[0]], end)

        edges, number = (
            cut(self.exposure.edges),
            self.count_between(np.array([0, end, self.length]))[0],
        )
        exposure = Exposure(edges, self.exposure.values[: len(edges) - 1])
        points = None if self.points is None else self.points[:number]
        first = replace(
            self, lengths=np.array([end]), exposure=exposure, points=points, cell_edges=None
        )
        if self.breaks is None or self.counts is None:
            return first
        breaks = cut(self.breaks)
        return replace(first, breaks=breaks, counts=self.counts[: len(breaks) - 1])

    def with_data(self, counts: Array, exposure: Array) -> Self:
        """Return this record with new `counts` at the `tallies`, and a new `exposure` by piece."""
        counts, kept = np.asarray(counts, np.int64), self.tallies[0]
        new = replace(self, exposure=Exposure(self.exposure.edges, np.array(exposure, float)))
        if self.counts is not None:
            has_events = self.counts > 0
            kept = kept if self.points is None else self.lattice()[has_events, None]
            all_counts = np.zeros_like(self.counts)
            all_counts[has_events] = counts
            new = replace(new, counts=all_counts)
        return new if self.points is None else replace(new, points=np.repeat(kept, counts, axis=0))

    def as_exact(self) -> Self:
        """Return rounded times as exact ones at their intervals' middles, in the same cells."""
        exact = replace(self, breaks=None, counts=None, step=0.0, cell_edges=self.cells.edges)
        if self.breaks is not None:
            positions, counts = self.tallies
            exact = replace(exact, points=np.repeat(positions, counts, axis=0))
        return exact

    def with_cells(self, edges: Array) -> Self:
        """Return this record in time with the intervals between `edges` as its cells."""
        return replace(self, cell_edges=(edges,))

    def with_pieces(self, edges: Array) -> Self:
        """Return this record in time with its exposure averaged between `edges`."""
        return replace(
            self, exposure=Exposure(edges, self.exposure_between(edges) / np.diff(edges))
        )

    @cached_property
    def grid(self) -> tuple[Array, ...]:
        """The positions along each axis at which a result stores the intensity."""
        side = GRID_SIDE[self.ndim]
        return tuple(map(midpoints, box_edges(self.lengths, side)))

    @cached_property
    def cells(self) -> Cells:
        """The cells that LOO leaves out: intervals of counts, even stretches of time, or boxes."""
        if self.cell_edges is not None:
            edges, *others = self.cell_edges
            return self.boxes(len(edges) - 1) if others else self.cells_between(edges)
        if self.ndim > 1:
            return self.boxes({2: 32 if self.n_events < 10_000 else 64, 3: 12}[self.ndim])
        if self.is_counts and self.breaks is not None:
            edges = self.breaks
        else:
            number = 2 ** int(np.clip(np.ceil(np.log2(4 * self.detail)), 9, 12))
            edges = self.snap(self.exposure.even_edges(number))
        return self.cells_between(edges)

    def cells_between(self, edges: Array) -> Cells:
        exposure = self.exposure_between(edges)
        observed = exposure > 0
        return Cells((edges,), observed, self.count_between(edges)[observed], exposure[observed])

    def boxes(self, side: int) -> Cells:
        """Return the cells of a spatial grid with `side` boxes along each axis."""
        edges = box_edges(self.lengths, side)
        volumes = reduce(np.multiply.outer, map(np.diff, edges)).ravel()
        exposure = volumes * self.shares(edges) * self.exposure.values[0]
        observed = exposure > 0
        numbers = np.maximum(np.cumsum(observed) - 1, 0)[self.box_of(edges, self.tallies[0])]
        return Cells(
            edges, observed, np.bincount(numbers, minlength=observed.sum()), exposure[observed]
        )

    def box_of(self, edges: tuple[Array, ...], points: Array) -> Array:
        return locate_box(edges, points, self.tolerance)

    def cell_of(self, points: Array) -> Array:
        """Return each point's cell. A point in an unobserved box goes with a neighbouring cell."""
        number = np.maximum(np.cumsum(self.cells.observed) - 1, 0)
        return number[self.box_of(self.cells.edges, points)]
