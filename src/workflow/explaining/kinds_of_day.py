"""Test whether the day has another shape at weekends, or by a covariate, in the raw counts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.workflow.explaining.cycle_slots import CycleSlots

WEEKEND = "weekend()"
# Each kind of day needs so many events for its shape to be compared. A judgement.
FEWEST_EVENTS = 100
# The significance level. It is strict, since a second daily cycle doubles the model's terms.
LEVEL = 0.001
# Shapes differ notably if this share of a day's events would have to move to another hour.
ANOTHER_SHAPE = 0.1
# A covariate marks whole days if it keeps one value through this share of them.
WHOLE_DAYS = 0.9


@dataclass(frozen=True, eq=False)
class KindsOfDay:
    """Events by the hour, whose variance is `dispersion` times Poisson's."""

    events: Events
    dispersion: float

    @cached_property
    def hours(self) -> CycleSlots:
        return CycleSlots.of(self.events, "day")

    @property
    def weekend(self) -> Array:
        return np.asarray(self.hours.pieces.wall.day_of_week > 4)

    def _flags(self) -> dict[str, Array]:
        """Return by hour the covariates that have two values and mark whole days."""
        table, hours, flags = self.events._covariates, self.hours, {}
        if table is None:
            return {}
        observed = hours.pieces.exposure > 0
        values = table.values[table.rows_at(midpoints(hours.pieces.edges)[:, None])]
        for name, column in zip(table.names, values.T, strict=True):
            by_day = pd.Series(column[observed]).groupby(hours.periods[observed]).nunique()
            if len(np.unique(column[observed])) == 2 and np.mean(by_day == 1) > WHOLE_DAYS:
                flags[name] = column == column[observed].max()
        return flags

    def evidence(self, marked: Array) -> float:
        """Return Pearson's statistic against one shape for both kinds; 0 unless they clearly
        differ.
        """
        pieces, slots = self.hours.pieces, self.hours.slots + 24 * marked
        counts, exposure = (
            np.bincount(slots, values, 48).reshape(2, 24)
            for values in (pieces.counts, pieces.exposure)
        )
        both = (exposure > 0).all(axis=0)
        counts, exposure = counts[:, both], exposure[:, both]
        if counts.sum(axis=1).min() < FEWEST_EVENTS:
            return 0.0
        levels = (counts / exposure).sum(axis=1, keepdims=True)
        means = exposure * levels * counts.sum(axis=0) / (exposure * levels).sum(axis=0)
        statistic = float(np.sum((counts - means) ** 2 / (means + 0.1)) / self.dispersion)
        distance = np.abs(np.subtract(*(counts / exposure / levels))).sum() / 2
        is_clear = distance > ANOTHER_SHAPE and stats.chi2.sf(statistic, both.sum() - 1) < LEVEL
        return statistic if is_clear else 0.0

    def shaping(self) -> list[str]:
        """Return what the day's shape differs by, among covariates and `WEEKEND`, clearest
        first.
        """
        statistics = {name: self.evidence(marked) for name, marked in self._flags().items()}
        statistics[WEEKEND] = self.evidence(self.weekend)
        return sorted(
            (name for name in statistics if statistics[name]), key=lambda name: -statistics[name]
        )
