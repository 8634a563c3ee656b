"""This module reads the districts into which a user cuts a region, and lays them over a grid."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import shapely
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.events import checks
from pymc_intensity.events.events import Events
from pymc_intensity.events.space.polygons import as_polygon, region_in_offsets
from pymc_intensity.events.space.region import Region
from pymc_intensity.events.storage.exposure import box_edges

# More districts than this are taken for a mistake.
MOST_DISTRICTS = 20_000
# Districts overlap if more than this share of their area is covered twice. Less is rounding.
LEAST_OVERLAP = 1e-6


def region_of(pattern: Events) -> Region:
    """Return a pattern's window as a `Region`, even if it is a plain box."""
    return pattern.record.region or Region(shapely.box(0, 0, *pattern.record.lengths))


def _by_name(regions: Any) -> dict[Any, Any]:
    """Return the user's polygons by name. Those of a list are numbered from 0."""
    if isinstance(regions, str | os.PathLike):
        try:
            regions = json.loads(Path(regions).expanduser().read_text("utf-8-sig"))
        except (ValueError, FileNotFoundError) as error:
            raise ValueError(f"regions must be polygons or a GeoJSON file: {error}.") from None
    if hasattr(regions, "geometry"):  # GeoPandas's, which go by their index
        regions = regions.geometry
    if isinstance(regions, Mapping) and regions.get("type") == "FeatureCollection":
        features = regions["features"]
        labels = [
            {str(k).lower(): v for k, v in (f.get("properties") or {}).items()} for f in features
        ]
        # Such as NAME_1, where NAME_0 is the country's.
        keys = [key for key in labels[0] if "name" in key] if labels else []
        key = next((k for k in keys if len({str(x.get(k)) for x in labels}) == len(labels)), "name")
        names = [
            label.get("name", label.get(key, f.get("id", k)))
            for k, (label, f) in enumerate(zip(labels, features, strict=True))
        ]
        pairs = list(zip(names, features, strict=True))
    elif hasattr(regions, "items") and not isinstance(regions.get("type"), str):
        pairs = list(regions.items())
    elif isinstance(regions, Sequence | np.ndarray):
        pairs = list(enumerate(regions))
    else:
        raise ValueError("regions must be a list of polygons, or a dictionary of them by name.")
    if not pairs or len(dict(pairs)) < len(pairs):
        raise ValueError("regions must hold at least one polygon, and each name only once.")
    checks.within_limit("The number of regions", len(pairs), MOST_DISTRICTS)
    return dict(pairs)


def _as_polygon(given: Any, pattern: Events) -> Any:
    """Return a district as a polygon, if it is [(west, east), (south, north)].

    In degrees, refuse one whose side could go either way round the globe.
    """
    if isinstance(given, Sequence | np.ndarray) and np.shape(given) == (2, 2):
        (west, east), (south, north) = checks.finite_numbers("region", given)
        crosses = bool(pattern.axis.projection) and east < west
        return shapely.box(west, south, east + 360 * crosses, north)
    west, east = pattern.axis.window[0]
    if pattern.axis.projection and west < 180 < east:
        short, long = (
            as_polygon("region", given, True, at) for at in (np.array([180.0]), np.zeros(0))
        )
        if not short.equals(long):
            raise ValueError(
                "a side spans over 180 degrees, and could go either way round the globe. Cut the "
                "polygon at 180 or at 0 degrees, or count its longitudes on past 180."
            )
    return given


@dataclass(frozen=True, eq=False)
class Districts:
    """Polygons with these `names`, in offsets, and cut to the `region`."""

    region: Region
    names: list[Any]
    shapes: Array

    @classmethod
    def of(cls, pattern: Events, regions: Any) -> Self:
        """Read the user's polygons, which are in the coordinates of the `pattern`."""
        region, named, shapes = region_of(pattern), _by_name(regions), []
        for name, polygon in named.items():
            try:
                polygon = _as_polygon(polygon, pattern)
                shapes.append(region_in_offsets(polygon, pattern.axis).intersection(region.shape))
            except ValueError as error:
                raise ValueError(f"In regions, {name!r}: {error}") from None
            if not shapes[-1].area:
                raise ValueError(
                    f"The region {name!r} lies outside that of the events, "
                    f"{pattern.axis.window_text}."
                )
        return cls(region, list(named), np.array(shapes, object))

    @classmethod
    def boxes(cls, pattern: Events, side: int) -> Self:
        """Return the boxes of a grid with so many along each side, as far as they were observed."""
        region, (x, y) = region_of(pattern), box_edges(pattern.record.lengths, side)
        boxes = shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:]).ravel()
        shapes = shapely.intersection(boxes[region.weights((x, y)) > 0], region.shape)
        return cls(region, list(range(len(shapes))), shapes)

    @property
    def overlap(self) -> bool:
        areas = shapely.area(self.shapes).sum()
        return bool(areas - shapely.union_all(self.shapes).area > LEAST_OVERLAP * areas)

    def pieces(self) -> tuple["Districts", sparse.csr_array]:
        """Cut the districts into pieces that do not overlap. Also return which make up which."""
        if not self.overlap:
            return self, sparse.eye_array(len(self.names), dtype=np.int64, format="csr")
        polygons = shapely.get_parts(shapely.get_parts(self.shapes))
        borders = shapely.union_all(shapely.boundary(polygons[shapely.area(polygons) > 0]))
        pieces = shapely.get_parts(shapely.polygonize(shapely.get_parts(borders)))
        places, owners = shapely.STRtree(self.shapes).query(
            shapely.point_on_surface(pieces), "intersects"
        )
        used, places = np.unique(places, return_inverse=True)
        members = sparse.csr_array(
            (np.ones(len(places), np.int64), (places, owners)), (len(used), len(self.names))
        )
        return Districts(self.region, list(range(len(used))), pieces[used]), members

    def weights(self, edges: tuple[Array, ...]) -> sparse.csr_array:
        """Return the area, times any population, that each box shares with each district."""
        boxes, owners, amounts = [], [], []
        for k, shape in enumerate(self.shapes):
            ends = np.reshape(shape.bounds, (2, 2)).T
            in_x, in_y = (
                np.arange(
                    max(side.searchsorted(low, "right") - 1, 0),
                    min(side.searchsorted(high), len(side) - 1) + 1,
                )
                for side, (low, high) in zip(edges, ends, strict=True)
            )
            amounts.append(
                replace(self.region, shape=shape).weights((edges[0][in_x], edges[1][in_y]))
            )
            boxes.append((in_x[:-1, None] * (len(edges[1]) - 1) + in_y[:-1]).ravel())
            owners.append(np.full(len(boxes[-1]), k))
        entries = np.concatenate(amounts), (np.concatenate(boxes), np.concatenate(owners))
        return sparse.csr_array(
            entries, ((len(edges[0]) - 1) * (len(edges[1]) - 1), len(self.names))
        )

    def counts(self, points: Array) -> Array:
        """Count the points in districts that do not overlap. One on a border counts once."""
        places, owners = shapely.STRtree(self.shapes).query(shapely.points(points), "intersects")
        return np.bincount(
            owners[np.unique(places, return_index=True)[1]], minlength=len(self.names)
        )
