"""This module finds which series are adjacent regions, from pairs of names or from polygons."""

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

# Two borders touch if the gap between them is below this share of the map's extent, since rounding
# can leave such a gap. The value is a judgement.
TOUCHING_SHARE_OF_EXTENT = 1e-7
JOIN_THEM = "Join the parts of a region into one polygon, as GeoPandas's dissolve does."
FORMS = "pairs of names, or polygons by name"


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The pairs of series that are adjacent, and the regions' borders if they are known.

    Each row of `pairs` has the positions of two series, and no pair is repeated. `borders` has a
    polygon for each series.
    """

    pairs: Array
    borders: list[shapely.Geometry] | None = None

    @classmethod
    def of(cls, neighbours: Any, names: list[Name]) -> Self:
        """Read neighbours from pairs of names, lists of neighbours by name, polygons or a file."""
        neighbours = labelled(neighbours, names)
        if not isinstance(neighbours, Mapping | pd.Series):
            return cls(_checked_pairs(neighbours, names))
        entries = list(neighbours.items())
        if all(isinstance(others, list | tuple | set) for _, others in entries):
            return cls(_checked_pairs([(a, b) for a, others in entries for b in others], names))
        places = _places([name for name, _ in entries], names)
        if (is_repeat := pd.Index(places).duplicated()).any():
            raise ValueError(
                f"neighbours has several polygons named {entries[is_repeat.argmax()][0]!r}. "
                f"{JOIN_THEM}"
            )
        if missing := [name for s, name in enumerate(names) if s not in set(places.tolist())]:
            raise ValueError(f"neighbours has polygons, but none for the series {missing[0]!r}.")
        ordered = (entries[k] for k in np.argsort(places))
        borders = [as_border(f"The border of {name!r}", shape) for name, shape in ordered]
        return cls(_touching(borders), borders)


def labelled(source: Any, names: list[Name], group: object = None) -> Any:
    """Read `source` if it is a path, and turn a collection of polygons into a dictionary by name.

    If several properties could hold the names, the one that is named like the `group` column is
    taken.
    """
    if isinstance(source, str | os.PathLike):
        source = _read(Path(source).expanduser(), names)
    if isinstance(source, pd.DataFrame) and "geometry" in source:
        table = pd.DataFrame(source.drop(columns="geometry"))
        if not are_row_numbers(source.index):
            table = table.reset_index(allow_duplicates=True)
        elif not any(_matches(column, names) == len(names) for _, column in table.items()):
            table = table.assign(index=source.index)
        return _shapes_by_name(table, source["geometry"], names, group or source.index.name)
    if isinstance(source, Mapping) and source.get("type") == "FeatureCollection":
        table = pd.DataFrame([feature.get("properties") or {} for feature in source["features"]])
        return _shapes_by_name(table, source["features"], names, group)
    return source


def _read(path: Path, names: list[Name]) -> Any:
    """Read a JSON or GeoJSON file, or a CSV file of pairs with or without a header."""
    if path.suffix.lower() in (".json", ".geojson"):
        return json.loads(path.read_text("utf-8-sig"))
    rows = pd.read_csv(path, dtype=str, keep_default_na=False, header=None)
    has_header = not rows.iloc[0].isin(list(map(str, names))).any()
    return rows[1:] if has_header else rows


def _matches(column: pd.Series, names: list[Name]) -> int:
    """Return how many of the series' names occur in the column."""
    return len(set(map(str, names)) & set(map(text_of, column)))


def _shapes_by_name(
    table: pd.DataFrame, shapes: Any, names: list[Name], preferred: object
) -> dict[Any, Any]:
    """Return the shapes keyed by the property that holds the most of the series' names.

    Raise if that choice is ambiguous, or if a name is repeated.
    """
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
    if (is_repeat := keys.map(text_of).duplicated()).any():
        raise ValueError(
            f"neighbours has several polygons named {keys[is_repeat].iloc[0]!r}. {JOIN_THEM}"
        )
    return dict(zip(keys, shapes, strict=True))


def _places(labels: list[Any], names: list[Name]) -> Array:
    """Return the position of each label among the series' names, or raise for an unknown one."""
    places = pd.Index(list(map(str, names))).get_indexer(list(map(text_of, labels)))
    if (places < 0).any():
        place_of("neighbours", labels[int((places < 0).argmax())], names)
    return places


def _checked_pairs(neighbours: Any, names: list[Name]) -> Array:
    """Convert pairs of names to sorted, distinct pairs of positions."""
    try:
        rows = list(
            neighbours.itertuples(index=False)
            if isinstance(neighbours, pd.DataFrame)
            else neighbours
        )
        are_pairs = all(not isinstance(row, str) and len(row) == 2 for row in rows)
    except TypeError:
        are_pairs = False
    if not are_pairs:
        raise ValueError(f"neighbours must be {FORMS}, such as [({names[0]!r}, {names[1]!r})].")
    pairs = _places([name for row in rows for name in row], names).reshape(-1, 2)
    if (is_self_pair := pairs[:, 0] == pairs[:, 1]).any():
        raise ValueError(f"neighbours pairs {rows[is_self_pair.argmax()][0]!r} with itself.")
    return np.unique(np.sort(pairs, axis=1), axis=0)


def _touching(borders: list[shapely.Geometry]) -> Array:
    """Return the pairs of borders that touch. One shared point is enough."""
    west, south, east, north = shapely.total_bounds(borders)
    reach = TOUCHING_SHARE_OF_EXTENT * max(east - west, north - south)
    pairs = shapely.STRtree(borders).query(borders, "dwithin", reach).T
    return np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)
