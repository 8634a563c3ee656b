"""The values that a curve's hooks take and return: a future stretch, regimes, and profiles."""

from dataclasses import dataclass

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.storage.exposure import Exposure


@dataclass(frozen=True, eq=False)
class Regimes:
    """The regimes of each draw.

    `times` says when each segment starts, and `forms` which of `names` it has. Both are by (draw,
    segment), with ∞ and −1 for a segment that a draw does not have.
    """

    names: list[str]
    times: Array
    forms: Array

    def segments(self, at: Array) -> Array:
        """Return the segment that holds each time, by (draw, time)."""
        return np.array([row.searchsorted(at, "right") - 1 for row in self.times])


@dataclass(frozen=True, eq=False)
class Outlook:
    """The time to be forecast, from the window's end at `start` to the end of a longer `axis`.

    `edges` cut it into the data's usual intervals, and wherever the future `covariates` change.
    """

    axis: Axis
    start: float
    edges: Array
    covariates: Covariates | None = None
    exposure: Exposure | None = None
    pooled: bool = False
    """Whether it is the future of all replicates together, and not that of one."""

    @property
    def end(self) -> float:
        return float(self.axis.lengths[0])


@dataclass(frozen=True, eq=False)
class Profile:
    """A factor of the rate along an axis of its own, with `values` by (draw, group, position).

    A cycle has its `period`, and its positions are phases from 0 to that, in the events' unit.
    """

    along: str
    positions: Array
    values: Array
    groups: list[str]
    period: float = 0.0
    months: int = 0
