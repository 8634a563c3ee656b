"""Choose the covariates and the exposure that a forecast assumes when nobody has given any.

A number is held at its mean, or at its recent mean if it drifts. A category keeps its last value if
that has lasted, and otherwise takes its values as often as before. These are rules of our own.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.fine_steps import FineSteps

# The most steps in which a future covariate can change, which bounds the work.
MOST_STEPS = 2000
# A number drifts if its autocorrelation over half the horizon is above this. A judgement.
PERSISTENT = 0.5
# A value that never came before must have held for so many rows to count as lasting.
FEWEST_ROWS = 3


@dataclass(frozen=True, eq=False)
class Assumptions:
    """Future covariates and exposure, with `clauses` that say them.

    The clauses go by the covariate's name, and under None for the exposure.
    """

    covariates: Covariates | None
    exposure: float | None
    clauses: dict[str | None, str]

    @classmethod
    def of(cls, events: Events, horizon: float) -> Self:
        """Choose them for a `horizon` beyond the events' window."""
        steps, table = FineSteps(events), events._covariates
        clauses: dict[str | None, str] = {}
        recent = steps.times >= steps.times[-1] - horizon
        covariates = exposure = None
        if table is not None:
            edges = _future_edges(events, table, horizon)
            past, columns = table.values[table.rows_at(steps.times[:, None])], []
            for name, values in zip(table.names, past.T, strict=True):
                history = _History(steps, values, horizon)
                if name in table.levels or len(np.unique(values)) <= 2:
                    column = history.of_a_category(
                        midpoints(edges), np.median(np.diff(table.edges[0]))
                    )
                    clauses[name] = _shares(name, column, np.diff(edges), table.levels.get(name))
                else:
                    level, reason = history.of_a_number(recent)
                    column = np.full(len(edges) - 1, level)
                    clauses[name] = f"{name} at {words.number(level, 12)}, its {reason}"
                columns.append(column)
            covariates = Covariates((edges,), np.column_stack(columns), table.names, table.levels)
        if events.axis.exposed:
            exposure = float(f"{steps.exposure[recent].sum() / steps.widths[recent].sum():.4g}")
            clauses[None] = f"the exposure at {words.number(exposure, 4)}, its recent mean"
        return cls(covariates, exposure, clauses)


def _future_edges(events: Events, table: Covariates, horizon: float) -> Array:
    """Return steps as long as the covariates' rows, but at most a day, so that weekends can
    differ.
    """
    width = float(np.median(np.diff(table.edges[0])))
    if events.axis.dated and not events.record.is_counts:
        width = min(width, events.axis.span("day", "day"))
    number = int(np.clip(round(horizon / width), 1, MOST_STEPS))
    return events.record.length + np.linspace(0, horizon, number + 1)


@dataclass(frozen=True, eq=False)
class _History:
    """One covariate's `values` on the observed steps."""

    steps: FineSteps
    values: Array
    horizon: float

    def of_a_number(self, recent: Array) -> tuple[float, str]:
        """Return its recent mean if it drifts, as a price does, or else its mean; and which it
        is.
        """
        steps, centred = self.steps, self.values - self.values.mean()
        later = np.interp(steps.times + self.horizon / 2, steps.times, centred)
        drifts = centred @ later > PERSISTENT * (centred @ centred)
        chosen = recent if drifts else slice(None)
        mean = np.average(self.values[chosen], weights=steps.widths[chosen])
        digits = 1 - int(np.floor(np.log10(self.values.std())))
        return round(float(mean), digits) + 0.0, "recent mean" if drifts else "mean"

    def _is_here_to_stay(self, row: float) -> bool:
        """Say whether its last value looks permanent, like a new law and unlike a promotion.

        It must have lasted for some time, and twice as long as any earlier spell of that value.
        """
        starts = np.flatnonzero(np.diff(self.values, prepend=np.nan))
        lengths = np.add.reduceat(self.steps.widths, starts)
        earlier = lengths[:-1][self.values[starts[:-1]] == self.values[-1]]
        if len(earlier):
            return bool(lengths[-1] >= max(self.horizon, 2 * earlier.max()))
        return bool(lengths[-1] >= min(max(FEWEST_ROWS * row, self.horizon / 4), self.horizon))

    def of_a_category(self, times: Array, row: float) -> Array:
        """Return its values at future times, each as often as it came before on that weekday."""
        if self._is_here_to_stay(row):
            return np.full(len(times), self.values[-1])
        axis, steps = self.steps.events.axis, self.steps
        levels, codes = np.unique(self.values, return_inverse=True)
        past, future = np.zeros(len(codes), int), np.zeros(len(times), int)
        if axis.dated and self.horizon / len(times) < 1.5 * axis.span("day", "day"):
            past, future = (np.asarray(axis.labels(t).day_of_week) for t in (steps.times, times))
        shares = np.zeros((7, len(levels)))
        np.add.at(shares, (past, codes), steps.widths)
        shares[~shares.any(axis=1)] = shares.sum(axis=0)
        shares /= shares.sum(axis=1, keepdims=True)
        chosen, owed = np.empty(len(times), int), np.zeros(len(levels))
        for k, day in enumerate(future):
            owed += shares[day]
            chosen[k] = np.argmax(np.where(shares[day] > 0, owed, -np.inf))
            owed[chosen[k]] -= 1
        return levels[chosen]


def _shares(name: str, column: Array, widths: Array, levels: list[str] | None) -> str:
    """Return a clause on how often a category is assumed to take its values."""
    values = np.unique(column)
    labels = [levels[int(value)] if levels else f"{value:g}" for value in values]
    if len(values) == 1:
        return f"{name} at {labels[0]} throughout"
    if len(values) > 2:
        return f"each {name} as often as usual"
    part = widths[column == values[1]].sum() / widths.sum()
    return f"{name} at {labels[1]} for {part:.0%} of the time, as usual"
