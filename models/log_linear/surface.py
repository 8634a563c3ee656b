"""The curve of the additive model in the plane."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.space.region import refined
from pymc_intensity.events.storage.exposure import locate, midpoints
from pymc_intensity.events.storage.likelihood import summing_matrix
from pymc_intensity.events.storage.record import Record, product_points
from pymc_intensity.models.binned.bins import overlaps
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.log_linear.curve import LogLinear, in_chunks
from pymc_intensity.models.log_linear.expressions import Sites


def box_of(edges: tuple[Array, ...], points: Array, tolerance: Array) -> Array:
    along, across = (locate(side, points[:, k], tolerance[k]) for k, side in enumerate(edges))
    return along * (len(edges[1]) - 1) + across


def pixels_of(edges: tuple[Array, ...], bins: list[int]) -> Array:
    """For each box between `edges`, the pixel of the field's even grid that holds it."""
    grid = tuple(np.linspace(0, side[-1], n + 1) for side, n in zip(edges, bins, strict=True))
    return box_of(grid, product_points(tuple(map(midpoints, edges))), np.zeros(2))


def site_exposure(record: Record, edges: tuple[Array, ...]) -> tuple[Array, Array]:
    """Each box's exposure, and its cell. The edges include the cells'."""
    cells = record.cell_of(product_points(tuple(map(midpoints, edges))))
    exposure = (
        np.outer(*map(np.diff, edges)).ravel() * record.shares(edges) * record.exposure.values[0]
    )
    return exposure * (1 if record.holes is None else ~record.holes[cells]), cells


def sites_between(events: Events, edges: tuple[Array, ...]) -> Sites:
    record = events.record
    observed = site_exposure(record, edges)[0] > 0
    observed[box_of(edges, record.tallies[0], record.tolerance)] = True
    points = product_points(tuple(map(midpoints, edges)))
    return Sites(events.axis, points, events._covariates, observed=observed)


@dataclass(frozen=True, eq=False)
class Surface(LogLinear):
    """Constant on the sites between these edges. The `field` has `bins`, if there is one."""

    kind = "additive_surface"
    latent = ("effects", "field")
    edges_x: Array
    edges_y: Array
    tolerance: Array
    bins: list[int]

    @property
    def variables(self) -> tuple[str, ...]:
        return ("effects", "field") if self.bins else ("effects",)

    @property
    def tiles(self) -> tuple[Array, ...]:
        return self.edges_x, self.edges_y

    def given(self, events: Events) -> Self:
        if (table := events._covariates) is None:
            return self
        edges = refined(self.tiles, table.edges)
        moved = self._at(sites_between(events, edges))
        return replace(moved, edges_x=edges[0], edges_y=edges[1])

    @cached_property
    def _pixels(self) -> Array:
        return pixels_of(self.tiles, self.bins)

    def _field(self, draws: Draws, sites: Array) -> Array | float:
        return (
            draws["field"].reshape(len(draws["field"]), -1)[:, self._pixels[sites]]
            if self.bins
            else 0.0
        )

    def _logs(self, sites: Array) -> Callable[[Draws], Array]:
        lookup = self.effects.lookup(sites)
        return lambda d: (
            self._field(d, sites) + self.effects.logs(d["effects"], lookup) + self.level
        )

    def _summing(self, weights: sparse.csr_array) -> Callable[[Draws], Array]:
        sites = np.flatnonzero(np.diff(weights.indptr))
        logs, weights = self._logs(sites), weights[sites]
        return lambda draws: np.vstack(
            [np.exp(logs(d)) @ weights for d in in_chunks(draws, len(sites))]
        )

    def log_intensity(self, draws: Draws, points: Array) -> Array:
        return self._logs(box_of(self.tiles, points, self.tolerance))(draws)

    def integrator(self, edges: tuple[Array, ...]) -> Callable[[Draws], Array]:
        return self._summing(sparse.csr_array(sparse.kron(*map(overlaps, self.tiles, edges))))

    def integrals(self, draws: Draws, edges: tuple[Array, ...]) -> Array:
        return self.integrator(edges)(draws)

    def cell_means(self, record: Record) -> Callable[[Draws], Array]:
        fine = refined(self.tiles, record.cells.edges)
        exposure, cells = site_exposure(record, fine)
        sites = box_of(self.tiles, product_points(tuple(map(midpoints, fine))), np.zeros(2))
        entries = exposure[exposure > 0], (sites[exposure > 0], cells[exposure > 0])
        return self._summing(sparse.csr_array(entries, (self.index.shape[1], len(record.cells))))

    def cell_terms(self, record: Record) -> tuple[Callable[[Draws], Array], int]:
        points, means = record.tallies[0], self.cell_means(record)
        both = np.column_stack([box_of(self.tiles, points, self.tolerance), record.cell_of(points)])
        pairs, counts = np.unique(both, axis=0, return_counts=True)
        logs, sums = self._logs(pairs[:, 0]), summing_matrix(counts, pairs[:, 1], len(record.cells))
        return lambda draws: logs(draws) @ sums - means(draws), len(pairs) + len(record.cells)

    def factors(self, draws: Draws, points: Array) -> dict[str, Array]:
        sites = box_of(self.tiles, points, self.tolerance)
        found = self.factors_at(draws, sites)
        return found | {"trend": found["trend"] + self._field(draws, sites)}
