"""A window in the plane that is no plain box: a polygon, an exposure that varies, or both."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import shapely

from pymc_intensity.events.checks import Array
from pymc_intensity.events.exposure import merge_edges, midpoints


def summed(values: Array, fine: tuple[Array, ...], coarse: tuple[Array, ...]) -> Array:
    """From (..., boxes) between `fine` edges to their sums between `coarse` ones, among those."""
    values = values.reshape(*values.shape[:-1], *(len(side) - 1 for side in fine))
    for k, (own, other) in enumerate(zip(fine, coarse, strict=True)):
        values = np.add.reduceat(values, np.searchsorted(own, other[:-1]), axis=k - len(fine))
    return values.reshape(*values.shape[: -len(fine)], -1)


def refined(edges: tuple[Array, ...], others: tuple[Array, ...]) -> tuple[Array, ...]:
    pairs = zip(edges, others, strict=True)
    return tuple(merge_edges(own, other, tolerance=1e-9 * np.ptp(other)) for own, other in pairs)


@dataclass(frozen=True, eq=False)
class Region:
    """In offsets. The `exposure`, if there is one, is constant on the boxes between `pixels`."""

    shape: shapely.Geometry
    pixels: tuple[Array, ...] = ()
    exposure: Array | None = None
    _known: dict[bytes, Array] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def is_box(self) -> bool:
        return bool(self.shape.area >= (1 - 1e-12) * self.shape.envelope.area)

    def holds(self, points: Array, tolerance: float = 0.0) -> Array:
        shapely.prepare(self.shape)
        inside = shapely.intersects_xy(self.shape, *points.T)
        if tolerance and not inside.all():
            inside[~inside] = shapely.dwithin(
                self.shape, shapely.points(points[~inside]), tolerance
            )
        return inside

    def areas(self, edges: tuple[Array, ...]) -> Array:
        """Of the polygon within each box of the product of `edges`, in C order."""
        key = b"|".join(side.tobytes() for side in edges)
        if key not in self._known:
            (x, y), (west, south, east, north) = edges, self.shape.bounds
            areas = np.outer(
                np.diff(np.clip(x, west, east)), np.diff(np.clip(y, south, north))
            ).ravel()
            if not self.is_box:
                shapely.prepare(self.shape)
                boxes = shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:]).ravel()
                areas *= shapely.intersects(self.shape, boxes)
                cut = (areas > 0) & ~shapely.contains_properly(self.shape, boxes)
                inner = shapely.area(shapely.intersection(boxes[cut], self.shape))
                areas[cut] = np.where(inner > 1e-9 * areas[cut], inner, 0)
            self._known[key] = areas
        return self._known[key]

    def exposure_at(self, sides: tuple[Array, ...]) -> Array:
        """At all combinations of one position per axis."""
        if self.exposure is None:
            return np.ones(len(sides[0]) * len(sides[1]))
        index = (
            np.searchsorted(own[1:-1], at, "right")
            for own, at in zip(self.pixels, sides, strict=True)
        )
        return self.exposure[np.ix_(*index)].ravel()

    def weights(self, edges: tuple[Array, ...]) -> Array:
        """The exposure's integral over the polygon within each box."""
        if self.exposure is None:
            return self.areas(edges)
        fine = refined(edges, self.pixels)
        return summed(self.areas(fine) * self.exposure_at(tuple(map(midpoints, fine))), fine, edges)
