"""Events as plain arrays and JSON settings, the form in which a result carries them."""

import hashlib
import json
from typing import Any

import numpy as np

from pymc_intensity.events.axis import Axis
from pymc_intensity.events.checks import Array
from pymc_intensity.events.events import Events
from pymc_intensity.events.exposure import Exposure
from pymc_intensity.events.record import Record

DIMS = {
    "exposure_edges": ("exposure_edge",),
    "exposure": ("exposure_piece",),
    "event_offsets": ("event", "axis"),
    "event_marks": ("event",),
    "interval_edges": ("interval_edge",),
    "interval_counts": ("interval",),
}


def pack(events: Events) -> tuple[dict[str, Array], dict[str, Any]]:
    """The arrays, named as in `DIMS`, and the settings. Positions are offsets in `unit`s."""
    record = events.record
    arrays = {
        "exposure_edges": record.exposure.edges,
        "exposure": record.exposure.values,
        "event_offsets": record.points,
        "event_marks": events.marks,
        "interval_edges": record.breaks,
        "interval_counts": record.counts,
    }
    settings = {
        "axis": events.axis.to_dict(),
        "tolerance": record.tolerance.tolist(),
        "resolution": record.step,
    }
    return {name: array for name, array in arrays.items() if array is not None}, settings


def unpack(arrays: dict[str, Array], settings: dict[str, Any]) -> Events:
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
    )
    marks = arrays.get("event_marks")
    if marks is not None and marks.dtype.kind != "f":
        marks = marks.astype(str)
    return Events._assemble(axis, record, marks)


def fingerprint(events: Events) -> bytes:
    arrays, settings = pack(events)
    digest = hashlib.sha256(json.dumps(settings).encode())
    for array in arrays.values():
        digest.update(array.tobytes())
    return digest.digest()


def difference(first: Events, second: Events) -> str | None:
    """What keeps the likelihoods of two sets of events from being comparable, if anything."""
    if first.unit != second.unit:
        return f"unit ({first.unit} and {second.unit})"
    if first.window != second.window:
        return f"window ({first.axis.window_text}, and {second.axis.window_text})"
    if first.n_events != second.n_events:
        return f"events ({first.n_events:,} and {second.n_events:,} of them)"
    ours, theirs = pack(first)[0], pack(second)[0]
    for name in DIMS:
        a, b = (_in_order(arrays.get(name, np.zeros(0))) for arrays in (ours, theirs))
        if name != "event_marks" and not np.array_equal(a, b):
            return "exposure" if name.startswith("exposure") else "events"
    return None


def _in_order(array: Array) -> Array:
    return array[np.lexsort(array.T)] if array.ndim == 2 and array.shape[1] > 1 else array
