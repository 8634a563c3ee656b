"""Which replicate each event belongs to, and when each replicate was watched."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array, Positions
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.inputs import prepared


@dataclass(frozen=True, eq=False)
class Replicates:
    """`owners` is in the order of the sorted times, and numbers the (start, end) `windows`."""

    owners: Array
    windows: Array

    @classmethod
    def of(cls, axis: Axis, times: Positions, owners: Array, windows: Array | int) -> Self | None:
        """From the user's `times`, in any order. A number of `windows` are each the whole one."""
        if axis.ndim > 1:
            return None
        if not isinstance(windows, np.ndarray):
            windows = np.tile([0.0, axis.lengths[0]], (windows, 1))
        offsets = axis.offsets("times", prepared("times", times)[0])[:, 0]
        return cls(owners[np.argsort(offsets, kind="stable")], windows)

    def watched(self, times: Array) -> Array:
        """How many windows hold each time, ends included; at least 1."""
        starts, ends = np.sort(self.windows, axis=0).T
        return np.maximum(starts.searchsorted(times, "right") - ends.searchsorted(times), 1)

    def until(self, end: float, events: int) -> Self:
        return type(self)(self.owners[:events], np.minimum(self.windows, end))
