"""Windows in the plane as users give them: polygons of any kind, and boxes in degrees."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.errors import ShapelyError
from shapely.geometry import shape as from_geojson

from pymc_intensity.events import checks
from pymc_intensity.events.axis import Axis, make_axis
from pymc_intensity.events.checks import Array
from pymc_intensity.events.projection import Projection, unwrapped

DEGREE_NAMES = (
    r"(?i).*(?<![a-z])(lon|lng|long|longitude)\b.*",
    r"(?i).*(?<![a-z])(lat|latitude)\b.*",
)


def is_polygon(window: object) -> bool:
    return isinstance(window, Mapping | str | os.PathLike) or hasattr(window, "__geo_interface__")


def as_polygon(name: str, given: Any, degrees: bool) -> shapely.Geometry:
    """One valid polygon, perhaps in several pieces. Features are joined."""
    if isinstance(given, str | os.PathLike):
        try:
            given = json.loads(Path(given).expanduser().read_text("utf-8-sig"))
        except (ValueError, FileNotFoundError) as error:
            raise ValueError(
                f"{name} must be pairs of ends, a polygon or a GeoJSON file: {error}."
            ) from None
    parts = _geometries(name, getattr(given, "__geo_interface__", given))
    if degrees and parts:
        every = shapely.get_coordinates(parts)
        parts = shapely.set_coordinates(
            np.array(parts), np.column_stack([unwrapped(every[:, 0]), every[:, 1]])
        )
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


def _geometries(name: str, given: Any) -> list[shapely.Geometry]:
    try:
        if given["type"] == "Feature":
            return _geometries(name, given["geometry"])
        if given["type"] in ("FeatureCollection", "GeometryCollection"):
            members = given["features" if given["type"] == "FeatureCollection" else "geometries"]
            return [part for member in members for part in _geometries(name, member)]
        return [shapely.force_2d(from_geojson(given))]
    except (KeyError, TypeError, AttributeError, IndexError, ShapelyError) as error:
        raise ValueError(f"{name} is not GeoJSON that describes a polygon ({error!r}).") from None


def in_offsets(name: str, polygon: shapely.Geometry, axis: Axis) -> shapely.Geometry:
    if axis.projection:  # a straight side in degrees is bent on the map
        polygon = shapely.segmentize(polygon, 0.25)
    return shapely.transform(polygon, lambda corners: axis.numbers(name, corners) - axis.lower)


def spatial_window(
    window: Any, unit: str | None, degrees: bool
) -> tuple[Axis, shapely.Geometry | None]:
    """The axis of the bounding box, and any polygon in its offsets."""
    polygon = as_polygon("window", window, degrees) if is_polygon(window) else None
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
    """If the coordinates' names, or their source, say so, and their values agree."""
    if points.shape[1:] != (2,) or not len(points):
        return
    for order in (slice(None), slice(None, None, -1)):
        named = len(names) == 2 and all(
            map(re.fullmatch, DEGREE_NAMES, (str(n).replace("_", " ") for n in names[order]))
        )
        if (named or geographic) and (np.abs(points[:, order]) <= [360, 90]).all():
            checks.warn(
                "x and y look like degrees, in which areas are distorted and rates are per square "
                f"degree. For rates per km², {advice}."
            )
            return
