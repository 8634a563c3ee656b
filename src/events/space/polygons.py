"""This module reads the user's windows in the plane: polygons in any form, and boxes in degrees."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely import affinity
from shapely.errors import ShapelyError
from shapely.geometry import shape as from_geojson

from pymc_intensity._types import Array
from pymc_intensity.events import checks
from pymc_intensity.events.axis import Axis, make_axis
from pymc_intensity.events.space.projection import Projection, named_as_degrees, unwrapped

# A polygon with more vertices than this is refused. The value is a judgement.
MOST_VERTICES = 100_000


def is_polygon(window: object) -> bool:
    return isinstance(window, Mapping | str | os.PathLike) or hasattr(window, "__geo_interface__")


def as_polygon(
    name: str, source: Any, degrees: bool, longitudes: Array | None = None
) -> shapely.Geometry:
    """Return one valid polygon, perhaps in several pieces, with all features joined.

    In degrees, the `longitudes` of what it should hold tell whether it crosses the date line.
    """
    if isinstance(source, str | os.PathLike):
        try:
            source = json.loads(Path(source).expanduser().read_text("utf-8-sig"))
        except (ValueError, FileNotFoundError) as error:
            raise ValueError(
                f"{name} must be pairs of ends, a polygon or a GeoJSON file: {error}."
            ) from None
    parts = _geometries(name, getattr(source, "__geo_interface__", source))
    checks.within_limit(
        f"The number of vertices of {name}",
        int(np.sum(shapely.get_num_coordinates(parts))) if parts else 0,
        MOST_VERTICES,
        "Thin them with shapely.simplify.",
    )
    if degrees and parts:
        parts = _across_the_date_line(parts, np.zeros(0) if longitudes is None else longitudes)
    for part in parts:
        if part.geom_type not in ("Polygon", "MultiPolygon") or part.is_empty:
            raise ValueError(
                f"{name} must be made of polygons with an area, not of {part.wkt[:40]}."
            )
        for piece in shapely.get_parts(part) if degrees else [part]:  # which may meet at 180°
            if not piece.is_valid:
                raise ValueError(
                    f"{name} is not a valid polygon: {shapely.is_valid_reason(piece)}. "
                    "shapely.make_valid may mend it."
                )
    if not len(parts):
        raise ValueError(f"{name} holds no polygon.")
    pieces = shapely.get_parts(parts)
    return parts[0] if len(parts) == 1 and parts[0].is_valid else shapely.union_all(pieces)


def as_border(name: str, source: Any) -> shapely.Geometry:
    """Return a region's polygon without checking that it is valid.

    Finding its neighbours and drawing it do not need a valid one.
    """
    parts = shapely.get_parts(_geometries(name, getattr(source, "__geo_interface__", source)))
    if not len(parts) or any(part.geom_type != "Polygon" or part.is_empty for part in parts):
        raise ValueError(f"{name} must be made of polygons.")
    return shapely.MultiPolygon(list(parts))


def _across_the_date_line(parts: list[shapely.Geometry], longitudes: Array) -> list[Any]:
    """Count the longitudes on past 180 if the polygon lies around the date line.

    GeoJSON cuts such a polygon in two, and takes a side from −170 to 170 the long way round. So an
    uncut side goes the short way only if most of the `longitudes` lie there.
    """
    corners = shapely.get_coordinates(parts)
    onward = unwrapped(corners[:, 0])
    if np.array_equal(onward, corners[:, 0]):
        return parts
    west, _, east, _ = shapely.bounds(shapely.get_parts(parts)).T
    if (east - west > 180).any():
        between = (longitudes - onward.min()) % 360 <= np.ptp(onward) + 1e-9
        if not 2 * between.sum() > len(between):
            return parts
    return list(shapely.set_coordinates(np.array(parts), np.column_stack([onward, corners[:, 1]])))


def _geometries(name: str, geojson: Any) -> list[shapely.Geometry]:
    """Return the two-dimensional geometries in a GeoJSON object of any type."""
    try:
        if geojson["type"] == "Feature":
            return _geometries(name, geojson["geometry"])
        if geojson["type"] in ("FeatureCollection", "GeometryCollection"):
            members = geojson[
                "features" if geojson["type"] == "FeatureCollection" else "geometries"
            ]
            return [part for member in members for part in _geometries(name, member)]
        return [shapely.force_2d(from_geojson(geojson))]
    except (KeyError, TypeError, AttributeError, IndexError, ShapelyError) as error:
        raise ValueError(f"{name} is not GeoJSON that describes a polygon ({error!r}).") from None


def in_offsets(name: str, polygon: shapely.Geometry, axis: Axis) -> shapely.Geometry:
    """Convert a polygon from the user's coordinates to offsets.

    Longitudes are not wrapped, since wrapping single corners would tear the polygon.
    """
    if not axis.projection:
        return shapely.transform(polygon, lambda corners: axis.numbers(name, corners) - axis.lower)
    axis.numbers(name, shapely.get_coordinates(polygon))  # for its checks
    return shapely.transform(
        shapely.segmentize(polygon, 0.25),  # a straight side in degrees is bent on the map
        lambda corners: np.column_stack([axis.along(k, corners[:, k]) for k in range(2)]),
    )


def region_in_offsets(region: Any, axis: Axis) -> shapely.Geometry:
    """Convert a region, which may reach beyond the window, to offsets.

    In degrees it is repeated one turn of the globe to the east and to the west.
    """
    if not axis.projection:
        return in_offsets("region", as_polygon("region", region, False), axis)
    west, east = axis.window[0]
    date_line = np.array([180.0] if west < 180 < east else [])
    shape = in_offsets("region", as_polygon("region", region, True, date_line), axis)
    turn = np.diff(axis.along(0, np.array([0.0, 360.0])))[0]
    return shapely.union_all([affinity.translate(shape, k * turn) for k in (-1, 0, 1)])


def spatial_window(
    window: Any, unit: str | None, degrees: bool, points: Any = ()
) -> tuple[Axis, shapely.Geometry | None]:
    """Return the axis of a window's bounding box, and its polygon in offsets if it has one."""
    polygon = None
    if is_polygon(window):
        places = checks.finite_numbers("times", points) if degrees else np.zeros(0)
        polygon = as_polygon("window", window, degrees, places[:, 0] if places.ndim == 2 else None)
    if polygon is not None:
        window = np.reshape(polygon.bounds, (2, 2)).T
    if not degrees:
        axis = make_axis(window, unit)
    elif np.shape(window) != (2, 2) or unit not in (None, "km"):
        raise ValueError(
            "In degrees, window is [(west, east), (south, north)] or a polygon, and the unit is km."
        )
    else:
        (west, east), (south, north) = box = checks.finite_numbers("window", window)
        east += 360 * (east < west)  # across the date line
        make_axis([(west, east), box[1]], None)  # for its checks
        projection = Projection.around(west, east, south, north)
        lower, upper = projection.forward(
            "window", np.array([[west, south], [east, north]])
        ).tolist()
        axis = Axis(tuple(lower), tuple(upper), "km", projection=projection)
    return axis, polygon and in_offsets("window", polygon, axis)


def warn_of_degrees(
    names: list[object], points: Array, advice: str, geographic: bool = False
) -> None:
    """Warn if coordinates look like degrees by their values, and by their names or their source."""
    if points.shape[1:] != (2,) or not len(points):
        return
    for order in (slice(None), slice(None, None, -1)):
        named = named_as_degrees(names[order])
        if (named or geographic) and (np.abs(points[:, order]) <= [360, 90]).all():
            checks.warn(
                "x and y look like degrees, in which areas are distorted and rates are per square "
                f"degree. For rates per km², {advice}."
            )
            return
