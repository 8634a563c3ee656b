"""Which series are adjacent regions: from pairs of names, or from the regions' polygons."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import shapely

from pymc_intensity._types import Array
from pymc_intensity.events.alignment import are_row_numbers
from pymc_intensity.events.panels.by_series import Name, text_of
from pymc_intensity.events.panels.panel import place_of
from pymc_intensity.events.space.polygons import as_border

TOUCHING = 1e-7  # of the map's extent: the gap that rounding can leave between two borders
JOIN_THEM = "Join the parts of a region into one polygon, as GeoPandas's dissolve does."
FORMS = "pairs of names, or polygons by name"


@dataclass(frozen=True, eq=False)
class Neighbours:
    """`pairs` has the places of two series in each row, once. `borders` has one for each series."""

    pairs: Array
    borders: list[shapely.Geometry] | None = None

    @classmethod
    def of(cls, given: Any, names: list[Name]) -> Self:
        given = labelled(given, names)
        if not isinstance(given, Mapping | pd.Series):
            return cls(_checked_pairs(given, names))
        entries = list(given.items())
        if all(isinstance(others, list | tuple | set) for _, others in entries):
            return cls(_checked_pairs([(a, b) for a, others in entries for b in others], names))
        places = _places([name for name, _ in entries], names)
        if (again := pd.Index(places).duplicated()).any():
            raise ValueError(
                f"neighbours has several polygons named {entries[again.argmax()][0]!r}. {JOIN_THEM}"
            )
        if missing := [name for s, name in enumerate(names) if s not in set(places.tolist())]:
            raise ValueError(f"neighbours has polygons, but none for the series {missing[0]!r}.")
        ordered = (entries[k] for k in np.argsort(places))
        borders = [as_border(f"The border of {name!r}", shape) for name, shape in ordered]
        return cls(_touching(borders), borders)


def labelled(given: Any, names: list[Name], group: object = None) -> Any:
    """The contents of a file, and a collection of polygons as a dictionary by name.

    Among properties that could each hold the names, that of the `group`'s column is taken.
    """
    if isinstance(given, str | os.PathLike):
        given = _read(Path(given).expanduser(), names)
    if isinstance(given, pd.DataFrame) and "geometry" in given:
        table = pd.DataFrame(given.drop(columns="geometry"))
        if not are_row_numbers(given.index):
            table = table.reset_index(allow_duplicates=True)
        elif not any(_matches(column, names) == len(names) for _, column in table.items()):
            table = table.assign(index=given.index)
        return _shapes_by_name(table, given["geometry"], names, group or given.index.name)
    if isinstance(given, Mapping) and given.get("type") == "FeatureCollection":
        table = pd.DataFrame([feature.get("properties") or {} for feature in given["features"]])
        return _shapes_by_name(table, given["features"], names, group)
    return given


def _read(path: Path, names: list[Name]) -> Any:
    if path.suffix.lower() in (".json", ".geojson"):
        return json.loads(path.read_text("utf-8-sig"))
    rows = pd.read_csv(path, dtype=str, keep_default_na=False, header=None)
    has_header = not rows.iloc[0].isin(list(map(str, names))).any()
    return rows[1:] if has_header else rows


def _matches(column: pd.Series, names: list[Name]) -> int:
    return len(set(map(str, names)) & set(map(text_of, column)))


def _shapes_by_name(
    table: pd.DataFrame, shapes: Any, names: list[Name], preferred: object
) -> dict[Any, Any]:
    """By the property that holds the most of the series' names, if that is not in doubt."""
    most = max((_matches(column, names) for _, column in table.items()), default=0)
    if not most:
        raise ValueError(
            f"No property of the polygons in neighbours holds the series' names, such as "
            f"{names[0]!r}."
        )
    candidates = [column for _, column in table.items() if _matches(column, names) == most]
    named = [keys for keys in candidates if str(keys.name).lower() == str(preferred).lower()]
    keys, *others = named or candidates
    for other in others:
        if list(map(text_of, keys)) != list(map(text_of, other)):
            raise ValueError(
                f"The polygons in neighbours have the series' names both in {keys.name!r} and in "
                f"{other.name!r}, in different orders. Remove the property that is not meant, "
                "make the right one a GeoDataFrame's index, or give a dictionary by name."
            )
    if (again := keys.map(text_of).duplicated()).any():
        raise ValueError(
            f"neighbours has several polygons named {keys[again].iloc[0]!r}. {JOIN_THEM}"
        )
    return dict(zip(keys, shapes, strict=True))


def _places(given: list[Any], names: list[Name]) -> Array:
    places = pd.Index(list(map(str, names))).get_indexer(list(map(text_of, given)))
    if (places < 0).any():
        place_of("neighbours", given[int((places < 0).argmax())], names)
    return places


def _checked_pairs(given: Any, names: list[Name]) -> Array:
    try:
        rows = list(given.itertuples(index=False) if isinstance(given, pd.DataFrame) else given)
        are_pairs = all(not isinstance(row, str) and len(row) == 2 for row in rows)
    except TypeError:
        are_pairs = False
    if not are_pairs:
        raise ValueError(f"neighbours must be {FORMS}, such as [({names[0]!r}, {names[1]!r})].")
    pairs = _places([name for row in rows for name in row], names).reshape(-1, 2)
    if (is_own := pairs[:, 0] == pairs[:, 1]).any():
        raise ValueError(f"neighbours pairs {rows[is_own.argmax()][0]!r} with itself.")
    return np.unique(np.sort(pairs, axis=1), axis=0)


def _touching(borders: list[shapely.Geometry]) -> Array:
    """A shared point is enough."""
    west, south, east, north = shapely.total_bounds(borders)
    reach = TOUCHING * max(east - west, north - south)
    pairs = shapely.STRtree(borders).query(borders, "dwithin", reach).T
    return np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)
