"""This module stores a panel as plain arrays and JSON settings, and unpacks series on demand."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.events import Events
from pymc_intensity.events.panels.panel import Panel
from pymc_intensity.events.storage import packing


@dataclass(frozen=True, eq=False)
class PackedPanel:
    """A panel in the form in which a fit saves it.

    Each of the `arrays` joins the arrays of all series end to end, and the `settings` say where
    each series's part lies.
    """

    arrays: dict[str, Array]
    settings: dict[str, Any]

    @classmethod
    def of(cls, panel: Panel) -> Self:
        parts, sizes, series = dict[str, list[Array]](), dict[str, int](), []
        for events in panel.values():
            (arrays, settings), places = packing.pack(events), {}
            for name, array in arrays.items():
                key = f"{name}_{array.dtype.kind}"  # since marks are numbers or text
                places[name] = key, sizes.get(key, 0), array.shape
                parts.setdefault(key, []).append(array.ravel())
                sizes[key] = sizes.get(key, 0) + array.size
            series.append({"settings": settings, "places": places})
        joined = {key: np.concatenate(pieces) for key, pieces in parts.items()}
        if panel._breaks is not None:
            joined["breaks"] = panel._breaks
        shared = {"names": list(panel), "axis": panel.axis.to_dict(), "resolution": panel._step}
        packed = cls(joined, shared | {"series": series})
        vars(packed)["panel"] = panel
        return packed

    @property
    def names(self) -> list[Any]:
        return self.settings["names"]

    @cached_property
    def axis(self) -> Axis:
        return Axis.from_dict(self.settings["axis"])

    def events(self, s: int) -> Events:
        """Unpack the series at position `s`."""
        saved = self.settings["series"][s]
        arrays = {
            name: self.arrays[key][first : first + int(np.prod(shape))].reshape(shape)
            for name, (key, first, shape) in saved["places"].items()
        }
        return packing.unpack(arrays, saved["settings"])

    @cached_property
    def panel(self) -> Panel:
        series = {name: self.events(s) for s, name in enumerate(self.names)}
        # A fit of version 0.3.0 has only each series's own resolution.
        step = self.settings.get("resolution", max(e.resolution for e in series.values()))
        return Panel._assemble(series, self.axis, self.arrays.get("breaks"), step)
