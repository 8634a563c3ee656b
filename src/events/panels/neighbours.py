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
from pymc_intensity.events.panels.by_series import Name, text_of
from pymc_intensity.events.panels.panel import place_of
from pymc_intensity.events.space.polygons import as_border

TOUCHING = 1e-7  # of the map's extent: the gap that rounding can leave between two borders
FORMS = "pairs of names, or polygons by name"


@dataclass(frozen=True, eq=False)
class Neighbours:
    """`pairs` has the places of two series in each row, once. `borders` has one for each series."""

    pairs: Array
    borders: list[shapely.Geometry] | None = None

    @classmethod
    def of(cls, given: Any, names: list[Name]) -> Self:
        if isinstance(given, str | os.PathLike):
            given = _read(Path(given).expanduser())
        elif isinstance(given, pd.DataFrame) and "geometry" in given:
            given = _shapes_by_name(
                given.reset_index().to_dict("records"), given["geometry"], names
            )
        if isinstance(given, Mapping) and given.get("type") == "FeatureCollection":
            rows = [feature.get("properties") or {} for feature in given["features"]]
            given = _shapes_by_name(rows, given["features"], names)
        if not isinstance(given, Mapping | pd.Series):
            return cls(_checked_pairs(given, names))
        entries = list(given.items())
        if all(isinstance(others, list | tuple | set) for _, others in entries):
            return cls(_checked_pairs([(a, b) for a, others in entries for b in others], names))
        places = _places([name for name, _ in entries], names)
        if missing := [name for s, name in enumerate(names) if s not in set(places.tolist())]:
            raise ValueError(f"neighbours has polygons, but none for the series {missing[0]!r}.")
        ordered = (entries[k] for k in np.argsort(places))
        borders = [as_border(f"The border of {name!r}", shape) for name, shape in ordered]
        return cls(_touching(borders), borders)


def _read(path: Path) -> Any:
    if path.suffix.lower() in (".json", ".geojson"):
        return json.loads(path.read_text("utf-8-sig"))
    return pd.read_csv(path, dtype=str, keep_default_na=False)


def _shapes_by_name(rows: list[Any], shapes: Any, names: list[Name]) -> dict[Any, Any]:
    """By the property that holds the most of the series' names."""
    table, known = (
        pd.DataFrame(rows).drop(columns="geometry", errors="ignore"),
        set(map(str, names)),
    )
    matches = {column: len(known & set(map(text_of, own))) for column, own in table.items()}
    if not any(matches.values()):
        raise ValueError(
            f"No property of the polygons in neighbours holds the series' names, such as "
            f"{names[0]!r}."
        )
    keys = table[max(matches, key=lambda column: matches[column])]
    if keys.duplicated().any():
        raise ValueError(
            f"neighbours has several polygons named {keys[keys.duplicated()].iloc[0]!r}."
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
