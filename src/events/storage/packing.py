"""This module converts events to and from plain arrays and JSON settings, as a fit saves them.

It also tells whether two sets of events are the same data.
"""

import hashlib
import json
from typing import Any

import numpy as np
import shapely

from pymc_intensity._types import Array
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.contents import Types
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.events import Events
from pymc_intensity.events.space.region import Region
from pymc_intensity.events.storage.exposure import Exposure
from pymc_intensity.events.storage.record import Record
from pymc_intensity.events.time.folding import Periods
from pymc_intensity.events.time.replicates import Replicates

LIKELIHOOD_DIMS = {
    "exposure_edges": ("exposure_edge",),
    "exposure": ("exposure_piece",),
    "event_offsets": ("event", "axis"),
    "event_marks": ("event",),
    "interval_edges": ("interval_edge",),
    "interval_counts": ("interval",),
    "window_polygon": ("polygon_byte",),
    "exposure_pixels_x": ("exposure_x_edge",),
    "exposure_pixels_y": ("exposure_y_edge",),
    "exposure_raster": ("exposure_x", "exposure_y"),
    "event_types": ("event",),
}
RASTER = ("exposure_raster", "exposure_pixels_x", "exposure_pixels_y")
PERIOD_DIMS = {
    "period_edges": ("period_edge",),
    "period_counts": ("period",),
    "unfolded_exposure_edges": ("unfolded_edge",),
    "unfolded_exposure": ("unfolded_piece",),
}
COVARIATE_DIMS = {
    "covariate_values": ("covariate_row", "covariate"),
    "covariate_edges": ("covariate_edge",),
    "covariate_edges_y": ("covariate_edge_y",),
}
REPLICATE_DIMS = {"event_replicates": ("event",), "replicate_windows": ("replicate", "window_end")}
DIMS = LIKELIHOOD_DIMS | PERIOD_DIMS | COVARIATE_DIMS | REPLICATE_DIMS
# The pattern of the events' places is stored like any other, with this before each name.
PLACES = "place_"
DIMS |= {PLACES + name: tuple(PLACES + dim for dim in dims) for name, dims in DIMS.items()}


def pack(events: Events) -> tuple[dict[str, Array], dict[str, Any]]:
    """Return the arrays, named as in `DIMS`, and the settings. Positions are offsets."""
    record = events.record
    arrays = {
        "exposure_edges": record.exposure.edges,
        "exposure": record.exposure.values,
        "event_offsets": record.points,
        "event_marks": events.marks,
        "interval_edges": record.breaks,
        "interval_counts": record.counts,
    }
    if (region := record.region) is not None:
        arrays["window_polygon"] = np.frombuffer(shapely.to_wkb(region.shape), np.uint8)
        arrays |= dict(zip(RASTER, (region.exposure, *region.pixels), strict=False))
    if (periods := events._periods) is not None:
        parts = periods.edges, periods.counts, periods.exposure.edges, periods.exposure.values
        arrays |= dict(zip(PERIOD_DIMS, parts, strict=True))
    if (replicates := events._replicates) is not None:
        arrays |= dict(zip(REPLICATE_DIMS, (replicates.owners, replicates.windows), strict=True))
    settings: dict[str, Any] = {
        "axis": events.axis.to_dict(),
        "tolerance": record.tolerance.tolist(),
        "resolution": record.step,
    }
    if events._unit_is_guessed:
        settings["unit_is_guessed"] = True
    if (table := events._covariates) is not None:
        arrays |= dict(zip(COVARIATE_DIMS, (table.values, *table.edges), strict=False))
        settings["covariates"] = {"names": table.names, "levels": table.levels}
    if events._types is not None:
        settings["types"], arrays["event_types"] = events._types
    if events._places is not None:
        of_places, settings["places"] = pack(events._places)
        arrays |= {PLACES + name: array for name, array in of_places.items()}
    return {name: array for name, array in arrays.items() if array is not None}, settings


def unpack(arrays: dict[str, Array], settings: dict[str, Any]) -> Events:
    """Rebuild events from the result of `pack`."""
    axis = Axis.from_dict(settings["axis"])
    record = Record(
        axis.lengths,
        np.array(settings["tolerance"]),
        Exposure(arrays["exposure_edges"], arrays["exposure"]),
        arrays.get("event_offsets"),
        arrays.get("interval_edges"),
        arrays.get("interval_counts"),
        settings["resolution"],
        axis.folded,
        region=_region(arrays) if "window_polygon" in arrays else None,
    )
    marks = arrays.get("event_marks")
    if marks is not None and marks.dtype.kind != "f":
        marks = marks.astype(str)
    events = Events._assemble(axis, record, marks)
    events._unit_is_guessed = "unit_is_guessed" in settings
    if "covariates" in settings:
        values, *sides = (arrays[name] for name in COVARIATE_DIMS if name in arrays)
        events._covariates = Covariates(tuple(sides), values, **settings["covariates"])
    if "replicate_windows" in arrays:
        events._replicates = Replicates(*(arrays[name] for name in REPLICATE_DIMS))
    if "period_edges" in arrays:
        edges, counts, *exposure = (arrays[name] for name in PERIOD_DIMS)
        events._periods = Periods(edges, counts, Exposure(*exposure))
    if "types" in settings:
        events._types = Types(settings["types"], arrays["event_types"])
    if "places" in settings:
        of_places = {n.removeprefix(PLACES): a for n, a in arrays.items() if n.startswith(PLACES)}
        events._places = unpack(of_places, settings["places"])
    return events


def _region(arrays: dict[str, Array]) -> Region:
    shape = shapely.from_wkb(arrays["window_polygon"].astype(np.uint8).tobytes())
    pixels = tuple(arrays[name] for name in RASTER[1:] if name in arrays)
    return Region(shape, pixels, arrays.get(RASTER[0]))


def fingerprint(events: Events) -> bytes:
    """Return a hash of everything that a model can read of the events."""
    arrays, settings = pack(events)
    digest = hashlib.sha256(json.dumps(settings).encode())
    for name in LIKELIHOOD_DIMS:
        digest.update(arrays[name].tobytes() if name in arrays else b"")
    for name in COVARIATE_DIMS:
        digest.update(arrays[name].tobytes() if name in arrays else b"")
    if events._places is not None:
        digest.update(fingerprint(events._places))
    return digest.digest()


def same_unit(first: Events, second: Events) -> bool:
    """Return whether two sets of events have the same unit.

    A unit that the reader guessed from a column's name also matches having no unit.
    """
    is_guessed = first._unit_is_guessed or second._unit_is_guessed
    return first.unit == second.unit or (is_guessed and None in (first.unit, second.unit))


def difference(first: Events, second: Events) -> str | None:
    """Describe what makes the likelihoods of two sets of events incomparable, or return None."""
    if not same_unit(first, second):
        return f"unit ({first.unit} and {second.unit})"
    if first.window != second.window:
        return f"window ({first.axis.window_text}, and {second.axis.window_text})"
    if not first.axis.in_phase_with(second.axis):
        return "periods' starts"
    if first.n_events != second.n_events:
        return f"events ({first.n_events:,} and {second.n_events:,} of them)"
    if (first._places is None, first._types is None) != (
        second._places is None,
        second._types is None,
    ):
        return "events, of which only one set has places or types"
    if first._places and second._places and difference(first._places, second._places):
        return "places, their region or its population"
    ours, theirs = pack(first)[0], pack(second)[0]
    for name in LIKELIHOOD_DIMS:
        a, b = (_in_order(arrays.get(name, np.zeros(0))) for arrays in (ours, theirs))
        if name != "event_marks" and not np.array_equal(a, b):
            return "exposure" if name.startswith("exposure") else "events"
    return None


def _in_order(array: Array) -> Array:
    """Sort the rows of an array of spatial points, and return other arrays unchanged."""
    return array[np.lexsort(array.T)] if array.ndim == 2 and array.shape[1] > 1 else array
