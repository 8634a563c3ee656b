"""This module records which replicate each event belongs to, and when each was watched."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array, Positions
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.inputs import prepared


@dataclass(frozen=True, eq=False)
class Replicates:
    """The replicate of each event, and the (start, end) window of each replicate.

    `owners` follows the order of the sorted times, and indexes `windows`.
    """

    owners: Array
    windows: Array

    @classmethod
    def of(cls, axis: Axis, times: Positions, owners: Array, windows: Array | int) -> Self | None:
        """Build from the user's `times`, in any order, or return None for spatial points.

        If `windows` is a number, that many replicates each have the whole window.
        """
        if axis.ndim > 1:
            return None
        if not isinstance(windows, np.ndarray):
            windows = np.tile([0.0, axis.lengths[0]], (windows, 1))
        offsets = axis.offsets("times", prepared("times", times)[0])[:, 0]
        return cls(owners[np.argsort(offsets, kind="stable")], windows)

    def watched(self, times: Array) -> Array:
        """Return how many windows hold each time, ends included, and at least 1."""
        starts, ends = np.sort(self.windows, axis=0).T
        return np.maximum(starts.searchsorted(times, "right") - ends.searchsorted(times), 1)

    def until(self, end: float, events: int) -> Self:
        """Return the replicates up to the offset `end`, by which this many `events` had
        occurred.
        """
        return type(self)(self.owners[:events], np.minimum(self.windows, end))
