"""This module gives events in time their places, which are held as a pattern of points beside them.

The pattern's points are in the order of the times. It has the region, and any rasters.
"""

import copy
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from pymc_intensity._types import Array
from pymc_intensity.events import alignment, checks, inputs
from pymc_intensity.events.contents import Contents
from pymc_intensity.events.space.projection import longitude_first
from pymc_intensity.events.space.rasters import is_raster

Pattern = TypeVar("Pattern", bound=Contents)


def in_time_and_space(name: str, given: Any) -> tuple[Any, Any]:
    """Split an exposure or covariates into what goes by time and what is a raster.

    Both come as a pair, or as a dictionary that mixes Series and rasters.
    """
    if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
        rasters = {key: value for key, value in given.items() if isinstance(value, xr.DataArray)}
        return {key: v for key, v in given.items() if key not in rasters} or None, rasters or None
    if isinstance(given, list | tuple) and any(map(is_raster, given)):
        if sorted(map(is_raster, given)) != [False, True]:
            raise ValueError(f"A list for {name} must hold one part by time, and one of rasters.")
        by_time, rasters = sorted(given, key=is_raster)
        return by_time, rasters
    return (None, given) if is_raster(given) else (given, None)


def pattern_of(
    kind: Callable[..., Pattern], times: Any, places: Any, region: Any, **options: Any
) -> Pattern:
    """Check the places of these `times`, and return them as a pattern in the order given."""
    places = alignment.in_order_of("places", times, places)
    if np.size(places) == 0:
        places = np.zeros((0, 2))
    if np.ndim(places) != 2 or np.shape(places)[1] != 2:
        raise ValueError(
            f"places has shape {np.shape(places)}, and needs a row of x and y for each event."
        )
    if len(places) != len(times):
        raise ValueError(
            f"There are {len(times):,} times and {len(places):,} places: give one of each for "
            "every event."
        )
    degrees = bool(options["degrees"])
    try:
        extent = region
        if region is None:
            extent = inputs.data_range(longitude_first(places) if degrees else places, degrees)
        pattern = kind(places, extent, **options)
        if pattern.ndim != 2:
            raise ValueError("window must be a polygon, or [(west, east), (south, north)].")
    except ValueError as error:  # whose message has the names that a pattern's arguments have
        message = re.sub(f"^(times|points{'|window' * (region is None)})\\b", "places", str(error))
        raise ValueError(re.sub(r"\bwindow\b", "region", message)) from None
    if region is None:
        checks.warn(
            f"No region was given, so it is the places' range, {pattern.axis.window_text}. Pass "
            "region= to keep the map from expecting events where none could be seen."
        )
    return pattern


def some_points(pattern: Pattern, chosen: Array | slice) -> Pattern:
    """Return the pattern with only the `chosen` of its points, in that order."""
    assert pattern.record.points is not None
    part = copy.copy(pattern)
    part.record = replace(pattern.record, points=pattern.record.points[chosen])
    part._marks, part._types = None if pattern._marks is None else pattern._marks[chosen], None
    return part


def refuse_shared_names(events: Contents) -> None:
    """Raise if a covariate in time has the name of a raster."""
    tables = events._covariates, events._places and events._places._covariates
    if tables[0] and tables[1] and (shared := set(tables[0].names) & set(tables[1].names)):
        raise ValueError(
            f"covariates has {min(shared)!r} both by time and as a raster: rename one."
        )


def refuse_places(events: object, taker: str) -> None:
    """Raise if the events have places and times, since the `taker` would ignore the places."""
    if getattr(events, "_places", None) is not None:
        raise ValueError(places_in_words(taker))


def places_in_words(taker: str) -> str:
    return (
        f"{taker} cannot take events that have both times and places; the model additive can. For "
        "the times or the places alone, pass events.in_time() or events.in_space()."
    )
