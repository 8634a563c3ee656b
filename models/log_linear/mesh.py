"""The sites on which an additive rate is constant: steps of time, or pixels of the plane."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.events import Events, checks
from pymc_intensity.events.space.rasters import COARSEN
from pymc_intensity.events.space.region import refined
from pymc_intensity.events.storage.exposure import (
    box_edges,
    locate,
    locate_box,
    merge_edges,
    midpoints,
    overlaps,
)
from pymc_intensity.events.storage.record import Record, product_points
from pymc_intensity.models.binned.bins import BinTable
from pymc_intensity.models.curve_values import Outlook
from pymc_intensity.models.log_linear.cycles import even_steps
from pymc_intensity.models.log_linear.expressions import Sites
from pymc_intensity.models.periods import origin_of

# Where events are few and steps many, the likelihood's integral visits only some of the steps:
# at least so many, and at least so many for each event. Both are judgements.
LEAST_NODES = 8000
NODES_PER_EVENT = 3
# The most pixels of a map, each of which is a row of the design.
MOST_PIXELS = 1_500_000
# The pixels along each side of a map that has no field.
PLAIN_GRID = 128


@dataclass(frozen=True, eq=False)
class SiteData:
    """The `sites` that enter the likelihood, with their cells, counts and exposure.

    `tally_rows` says which of them holds each of the record's tallies, and `shares` turns the
    exposure on the record's pieces into theirs.
    """

    sites: Array
    cells: Array
    counts: Array
    exposure: Array
    tally_rows: Array
    shares: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Mesh(ABC):
    """A grid of sites, which are the boxes between each axis's `edges`, in C order."""

    edges: tuple[Array, ...]
    tolerance: Array

    @cached_property
    def middles(self) -> Array:
        return product_points(tuple(map(midpoints, self.edges)))

    def site_of(self, points: Array) -> Array:
        return locate_box(self.edges, points, self.tolerance)

    def overlaps(self, edges: tuple[Array, ...]) -> sparse.csr_array:
        """Return the size of what each site shares with each box between `edges`."""
        return sparse.csr_array(reduce(sparse.kron, map(overlaps, self.edges, edges)))

    def data(self, record: Record) -> SiteData:
        """Return the record's counts and exposure by site, for the sites that have either."""
        positions, tallies = record.tallies
        shares, tally_sites = self.shares(record), self.site_of(positions)
        exposure = shares @ record.exposure.values
        counts = np.bincount(tally_sites, tallies, len(exposure))
        used = np.flatnonzero((counts > 0) | (exposure > 0))
        cells, rows = record.cell_of(self.middles[used]), np.searchsorted(used, tally_sites)
        return SiteData(used, cells, counts[used], exposure[used], rows, shares[used])

    @property
    def thinned(self) -> bool:
        """Whether some sites stand for others in the likelihood."""
        return False

    @abstractmethod
    def sites(self, events: Events) -> Sites: ...

    @abstractmethod
    def following(self, events: Events) -> Self:
        """Return the mesh, cut wherever these events' covariates change and with no site left
        out.
        """

    @abstractmethod
    def shares(self, record: Record) -> sparse.csr_array:
        """Return the matrix by (site, piece of the exposure) that turns its values into totals."""

    @abstractmethod
    def table(self, record: Record, thinned: bool) -> BinTable:
        """Return the events and the exposure that each site shares with each cell."""

    def cuts_intervals(self, record: Record) -> bool:
        """Say whether some count's interval, or some rounded time's, straddles two sites."""
        apart = np.abs(record.nearest_breaks(self.edges[0]) - self.edges[0])
        return bool((apart > 4 * record.tolerance[0]).any())

    def pack(self) -> tuple[dict[str, Array], dict[str, Any]]:
        arrays = {f"edges_{k}": side for k, side in enumerate(self.edges)}
        return arrays | {"tolerance": self.tolerance}, {}

    @staticmethod
    def unpack(arrays: dict[str, Array], saved: dict[str, Any]) -> "Mesh":
        if "edges_1" in arrays:
            return Pixels((arrays["edges_0"], arrays["edges_1"]), arrays["tolerance"])
        return Steps((arrays["edges_0"],), arrays["tolerance"], arrays["rule"], **saved)


@dataclass(frozen=True, eq=False)
class Steps(Mesh):
    """A mesh in time.

    `rule` multiplies each step's exposure in the likelihood. It is 1 unless some steps stand for
    others. Even steps of this `width`, which count from `origin` if there are dates, go on in the
    future.
    """

    rule: Array
    width: float
    origin: str | None

    @classmethod
    def of(cls, events: Events, width: float, knots: Array, may_thin: bool) -> Self:
        """Return the intervals of counts, or for times even steps, cut where anything else
        changes.
        """
        record, axis, table = events.record, events.axis, events._covariates
        origin = origin_of(axis) if axis.dated else None
        if record.is_counts and record.breaks is not None:
            groups = edges = record.breaks
        else:
            cuts = [record.exposure.edges, knots, *(table.edges if table else ())]
            tolerance = 4 * float(record.tolerance[0])
            groups = record.snap(merge_edges(record.cells.edges[0], *cuts, tolerance=tolerance))
            even = even_steps(axis, width, 0.0, origin) if width else np.zeros(0)
            edges = record.snap(merge_edges(groups, even, tolerance=tolerance))
        stride = len(edges) // max(LEAST_NODES, NODES_PER_EVENT * record.n_events, 2 * len(groups))
        rule = np.ones(len(edges) - 1)
        if may_thin and stride >= 4:
            rule = _thinned(edges, groups, width, stride)
        return cls((edges,), record.tolerance, rule, width, origin and origin.isoformat())

    @property
    def thinned(self) -> bool:
        return bool((self.rule == 0).any())

    def sites(self, events: Events) -> Sites:
        observed = events.record.exposure_between(self.edges[0]) > 0
        return Sites.between(events.axis, self.edges[0], events._covariates, observed)

    def following(self, events: Events) -> Self:
        assert events._covariates is not None
        changes = events.record.snap(events._covariates.edges[0])
        edges = merge_edges(self.edges[0], changes, tolerance=4 * self.tolerance[0])
        return replace(self, edges=(edges,), rule=np.ones(len(edges) - 1))

    def shares(self, record: Record) -> sparse.csr_array:
        # A step in a gap must get nothing from the sliver that rounding leaves it of a neighbour.
        weights = self.rule * (record.exposure_between(self.edges[0]) > 0)
        lengths = overlaps(self.edges[0], record.exposure.edges)
        return sparse.csr_array(sparse.diags_array(weights) @ lengths)

    def table(self, record: Record, thinned: bool) -> BinTable:
        table = BinTable.of(record, self.edges[0])
        if not thinned:
            return table
        return replace(table, exposure=(sparse.diags_array(self.rule) @ table.exposure).tocoo())

    def ahead(self, outlook: Outlook, others: list[Array]) -> Array:
        """Return the edges of the future's steps, which include these `others`."""
        if self.width:
            origin = self.origin and pd.Timestamp(self.origin)
            others = [even_steps(outlook.axis, self.width, outlook.start, origin), *others]
        edges = outlook.edges
        for cuts in others:
            if len(cuts) > 1:
                edges = merge_edges(edges, cuts, tolerance=1e-6 * np.median(np.diff(cuts)))
        return edges

    def pack(self) -> tuple[dict[str, Array], dict[str, Any]]:
        return super().pack()[0] | {"rule": self.rule}, {"width": self.width, "origin": self.origin}


def _thinned(edges: Array, groups: Array, width: float, stride: int) -> Array:
    """Return a rule in which every few steps stand for the rest, in each of the `groups`.

    The stride shares no factor with the hours of a week, so that all phases are visited alike.
    """
    while math.gcd(stride, 42) > 1:
        stride += 1
    middles, widths = midpoints(edges), np.diff(edges)
    group, kept = locate(groups, middles), (middles // width) % stride == 0
    kept |= np.bincount(group, kept)[group] == 0
    return kept * (np.bincount(group, widths) / np.bincount(group, widths * kept))[group]


@dataclass(frozen=True, eq=False)
class Pixels(Mesh):
    """A mesh in the plane."""

    @classmethod
    def of(cls, events: Events, bins: list[int], with_covariates: bool) -> Self:
        """Return the field's `bins`, cut by the cells and by any rasters."""
        record, table = events.record, events._covariates
        numbers = bins or [PLAIN_GRID] * 2  # on which x and y are taken as constant
        even = box_edges(record.lengths, numbers)
        edges = refined(record.cells.edges, even)
        if table and with_covariates:
            edges = refined(edges, table.edges)
        if record.region and record.region.pixels:
            edges = refined(edges, record.region.pixels)
        pixels = (len(edges[0]) - 1) * (len(edges[1]) - 1)
        checks.within_limit("The number of pixels", pixels, MOST_PIXELS, COARSEN)
        return cls(edges, record.tolerance)

    def sites(self, events: Events) -> Sites:
        observed = self._areas(events.record) > 0
        observed[self.site_of(events.record.tallies[0])] = True
        return Sites(events.axis, self.middles, events._covariates, observed=observed)

    def following(self, events: Events) -> Self:
        assert events._covariates is not None
        return replace(self, edges=refined(self.edges, events._covariates.edges))

    def _areas(self, record: Record) -> Array:
        """Return each pixel's observed area, weighted by any exposure that varies."""
        areas = np.outer(*map(np.diff, self.edges)).ravel() * record.shares(self.edges)
        if record.holes is not None:
            areas[record.holes[record.cell_of(self.middles)]] = 0
        return areas

    def shares(self, record: Record) -> sparse.csr_array:
        return sparse.csr_array(self._areas(record)[:, None])

    def table(self, record: Record, thinned: bool) -> BinTable:
        fine, points = (
            replace(self, edges=refined(self.edges, record.cells.edges)),
            record.tallies[0],
        )
        exposure, shape = fine._areas(record) * record.exposure.values[0], len(record.cells)

        def table(amounts: Array, at: Array) -> sparse.coo_array:
            entries = amounts, (self.site_of(at), record.cell_of(at))
            return sparse.csr_array(entries, (len(self.middles), shape)).tocoo()

        exposure_table = table(exposure[exposure > 0], fine.middles[exposure > 0])
        return BinTable(table(np.ones(len(points)), points), exposure_table, np.zeros(shape))
