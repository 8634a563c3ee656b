"""Choose a panel's common steps of time, and lay its series' covariates out on them.

Series s has the design xₛ(t) on step t. If all series have the same covariates, one design serves
them all. Otherwise the designs are stacked, so that site s · steps + t is step t of series s.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.events import Events, checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.panels.limits import ADVICE, CELLS, MOST_CELLS, USUAL_STEPS
from pymc_intensity.events.storage.exposure import merge_edges
from pymc_intensity.models.log_linear.cycles import even_steps
from pymc_intensity.models.log_linear.expressions import Sites
from pymc_intensity.models.log_linear.mesh import Steps
from pymc_intensity.models.periods import origin_of

# Event times without a cycle get daily steps if they span at most so many days. A judgement.
MOST_DAILY_STEPS = 400


def common_steps(total: Events, series: list[Events], width: float) -> Steps:
    """Return the steps on which the rates of all the `series` are constant.

    For counts they are the intervals. For times they are even, and cut wherever a covariate
    changes.
    """
    record, axis = total.record, total.axis
    origin = origin_of(axis) if axis.dated else None
    if record.is_counts:
        edges = record.cells.edges[0]
    else:
        day = axis.span("day", "day") if axis.dated else np.inf
        has_days = USUAL_STEPS / 4 <= record.length / day <= MOST_DAILY_STEPS
        width = width or (day if has_days else record.length / USUAL_STEPS)
        cuts = [events._covariates.edges[0] for events in series if events._covariates]
        cuts = [even_steps(axis, width, 0.0, origin), np.concatenate([np.zeros(0), *cuts])]
        window = np.array([0, record.length])
        edges = record.snap(merge_edges(window, *cuts, tolerance=4 * record.tolerance[0]))
    cells = len(series) * (len(edges) - 1)
    checks.within_limit(CELLS, cells, MOST_CELLS, ADVICE)
    rule = np.ones(len(edges) - 1)
    return Steps((edges,), record.tolerance, rule, width, origin and origin.isoformat())


@dataclass(frozen=True, eq=False)
class PanelSites(Sites):
    """The sites of a panel: its `steps`, repeated for each of the `frames` of covariates.

    There is one frame for each series, or a single one if all have the same covariates.
    """

    steps: Sites = field(kw_only=True)
    frames: list[pd.DataFrame] = field(kw_only=True)

    @classmethod
    def of(
        cls,
        axis: Axis,
        edges: Array,
        tables: list[Covariates | None],
        observed: Array | None = None,
    ) -> Self:
        """Return the sites between `edges`, given each series's table of covariates.

        `observed` says by (series, step) what was observed.
        """
        steps = Sites.between(axis, edges, None)
        if all(_are_same(tables[0], table) for table in tables[1:]):
            tables = tables[:1]
            if observed is not None:
                observed = np.atleast_2d(observed.any(axis=0))
        frames = [Sites.between(axis, edges, table).frame for table in tables]
        points = np.tile(steps.points, (len(frames), 1))
        is_observed = None if observed is None else observed.ravel()
        return cls(axis, points, None, None, is_observed, steps=steps, frames=frames)

    @cached_property
    def frame(self) -> pd.DataFrame:
        frame = pd.concat(self.frames, ignore_index=True)
        for name, column in self.frames[0].items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                frame[name] = pd.api.types.union_categoricals([part[name] for part in self.frames])
        return frame

    def varies_in_time(self, values: Array) -> bool:
        """Return whether these values, one for each site, change within any series."""
        by_design = np.reshape(values, (len(self.frames), -1))
        return bool((by_design != by_design[:, :1]).any())

    @cached_property
    def wall(self) -> pd.DatetimeIndex:
        return self.steps.wall[np.tile(np.arange(len(self.steps)), len(self.frames))]

    @cached_property
    def days_wide(self) -> Array:
        return np.tile(self.steps.days_wide, len(self.frames))

    @cached_property
    def days(self) -> pd.DatetimeIndex:
        return self.steps.days

    def day_shares(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.vstack([self.steps.day_shares()] * len(self.frames)))


def _are_same(first: Covariates | None, second: Covariates | None) -> bool:
    if first is None or second is None or first is second:
        return first is second
    return (
        (first.names, first.levels) == (second.names, second.levels)
        and np.array_equal(first.edges[0], second.edges[0])
        and np.array_equal(first.values, second.values, equal_nan=True)
    )
