"""This module describes a window in the plane that has a polygon, a varying exposure, or both.

Its main job is to integrate the exposure over the part of each box of a grid that the polygon
covers.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import shapely

from pymc_intensity._types import Array
from pymc_intensity.events.storage.exposure import merge_edges, midpoints


def summed(values: Array, fine: tuple[Array, ...], coarse: tuple[Array, ...]) -> Array:
    """Add up values by (..., box) from a `fine` grid to a `coarse` one, whose edges it includes."""
    values = values.reshape(*values.shape[:-1], *(len(side) - 1 for side in fine))
    for k, (fine_side, coarse_side) in enumerate(zip(fine, coarse, strict=True)):
        values = np.add.reduceat(
            values, np.searchsorted(fine_side, coarse_side[:-1]), axis=k - len(fine)
        )
    return values.reshape(*values.shape[: -len(fine)], -1)


def refined(edges: tuple[Array, ...], others: tuple[Array, ...]) -> tuple[Array, ...]:
    """Return the common refinement of two grids."""
    pairs = zip(edges, others, strict=True)
    return tuple(
        merge_edges(side, other_side, tolerance=1e-9 * np.ptp(other_side))
        for side, other_side in pairs
    )


def _sides(shape: shapely.Geometry) -> tuple[Array, Array]:
    """Return the starts and ends of a polygon's sides, each with the inside to its left."""
    starts, ends = [np.zeros((0, 2))], [np.zeros((0, 2))]
    for piece in shapely.get_parts(shapely.get_parts(shape)):
        for k, ring in enumerate(shapely.get_rings(piece)):  # the first is the outer one
            corners = shapely.get_coordinates(ring)[:: 1 if ring.is_ccw == (k == 0) else -1]
            starts.append(corners[:-1])
            ends.append(corners[1:])
    return np.vstack(starts), np.vstack(ends)


def _covered_areas(shape: shapely.Geometry, x: Array, y: Array) -> Array:
    """Return the polygon's area in each box of a grid, by Green's theorem.

    The sides are cut at the grid's lines. A piece adds the area between itself and its box's west
    side to that box, and its rise times their width to the boxes west of it.
    """
    starts, ends = _sides(shape)
    all_sides = np.arange(len(starts))
    sides, shares = [all_sides, all_sides], [np.zeros(len(all_sides)), np.ones(len(all_sides))]
    for k, lines in enumerate((x, y)):
        low, high = np.sort([starts[:, k], ends[:, k]], axis=0)
        first: Array = np.searchsorted(lines, np.asarray(low), "right")
        crossings = np.maximum(lines.searchsorted(high) - first, 0)
        side = np.repeat(all_sides, crossings)
        line = first[side] + np.arange(len(side)) - (crossings.cumsum() - crossings)[side]
        sides.append(side)
        shares.append((lines[line] - starts[side, k]) / (ends - starts)[side, k])
    side, share = np.concatenate(sides), np.concatenate(shares)
    order = np.lexsort([share, side])
    side, share = side[order], share[order]
    cuts = starts[side] + share[:, None] * (ends - starts)[side]
    joined = np.diff(side) == 0
    middles, rises = midpoints(cuts)[joined], np.diff(cuts[:, 1])[joined]
    column, row = x.searchsorted(middles[:, 0]) - 1, y.searchsorted(middles[:, 1]) - 1
    kept = (column >= 0) & (row >= 0) & (row < len(y) - 1)
    column, box = column[kept], (column * (len(y) - 1) + row)[kept]
    area_in_box, rise_in_box = (
        np.bincount(box, weights, len(x) * (len(y) - 1)).reshape(len(x), -1)
        for weights in (rises[kept] * (middles[kept, 0] - x[column]), rises[kept])
    )
    return area_in_box[:-1] + np.diff(x)[:, None] * rise_in_box[::-1].cumsum(axis=0)[::-1][1:]


@dataclass(frozen=True, eq=False)
class Region:
    """A window's polygon, in offsets, and perhaps an exposure that varies over it.

    The `exposure` is constant on the boxes between the edges in `pixels`.
    """

    shape: shapely.Geometry
    pixels: tuple[Array, ...] = ()
    exposure: Array | None = None
    _known: dict[bytes, Array] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def is_box(self) -> bool:
        return bool(self.shape.area >= (1 - 1e-12) * self.shape.envelope.area)

    def holds(self, points: Array, tolerance: float = 0.0) -> Array:
        """Return which points lie in the polygon, or within `tolerance` of it."""
        shapely.prepare(self.shape)
        inside = shapely.intersects_xy(self.shape, *points.T)
        if tolerance and not inside.all():
            inside[~inside] = shapely.dwithin(
                self.shape, shapely.points(points[~inside]), tolerance
            )
        return inside

    def areas(self, edges: tuple[Array, ...]) -> Array:
        """Return the polygon's area within each box of the product of `edges`, in C order."""
        key = b"|".join(side.tobytes() for side in edges)
        if key not in self._known:
            (x, y), (west, south, east, north) = edges, self.shape.bounds
            areas = np.outer(
                np.diff(np.clip(x, west, east)), np.diff(np.clip(y, south, north))
            ).ravel()
            if not self.is_box:
                covered = _covered_areas(self.shape, x, y).ravel()
                error = 1e-9 * areas + 1e-13 * (north - south) * np.repeat(np.diff(x), len(y) - 1)
                areas = np.where(covered > areas - error, areas, covered) * (covered > error)
            self._known[key] = areas
        return self._known[key]

    def exposure_at(self, sides: tuple[Array, ...]) -> Array:
        """Return the exposure at all combinations of one position per axis."""
        if self.exposure is None:
            return np.ones(len(sides[0]) * len(sides[1]))
        index = (
            np.searchsorted(pixel_edges[1:-1], at, "right")
            for pixel_edges, at in zip(self.pixels, sides, strict=True)
        )
        return self.exposure[np.ix_(*index)].ravel()

    def weights(self, edges: tuple[Array, ...]) -> Array:
        """Return the exposure's integral over the polygon within each box."""
        if self.exposure is None:
            return self.areas(edges)
        fine = refined(edges, self.pixels)
        return summed(self.areas(fine) * self.exposure_at(tuple(map(midpoints, fine))), fine, edges)
