"""The terms of the log-rate. Each is a table of basis functions, and a way to look sites up in it.

Their fields are what JSON can hold, so that a saved fit can evaluate them in the future.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd
from scipy.linalg import helmert

from pymc_intensity._types import Array
from pymc_intensity.events.time import calendar, clock
from pymc_intensity.models.log_linear.expressions import (
    Expression,
    Sites,
    as_categories,
    evaluate,
    text_of,
)

Entries: TypeAlias = list[tuple[Array, Array]]
"""For each entry, the row of the table that each site takes, and its weight."""

TERMS: dict[str, type["Term"]] = {}
SMOOTH_GRID, SMOOTH_WAVES = 65, 12
DAMPING = 1.0  # windows over which the drift fades


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """`name` is that of the factor of the rate to which it belongs."""

    kind: ClassVar[str]
    name: str

    def __init_subclass__(cls) -> None:
        TERMS[cls.kind] = cls

    @property
    @abstractmethod
    def table(self) -> Array:
        """By (row, effect)."""

    @abstractmethod
    def entries(self, sites: Sites) -> Entries: ...

    @property
    def ranks(self) -> Array:
        """Of each effect, for a prior variance that falls with it."""
        return np.ones(self.table.shape[1])

    def saved(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            **{name: getattr(self, name) for name in self.__dataclass_fields__},
        }


def restored(saved: dict[str, Any]) -> Term:
    return TERMS[saved["kind"]](**{name: value for name, value in saved.items() if name != "kind"})


def _interpolating(shares: Array, rows: int) -> Entries:
    """Linearly between rows that stand evenly from 0 to 1. Beyond those, the last holds."""
    at = np.clip(shares, 0, 1) * (rows - 1)
    below = np.minimum(at.astype(int), rows - 2)
    return [(below, below + 1 - at), (below + 1, at - below)]


def codes_of(expression: Expression, levels: list[str], sites: Sites) -> Array:
    values = as_categories(evaluate(expression, sites))
    codes = pd.Index(levels).get_indexer(values.categories)[values.codes]
    if (codes < 0).any():
        raise ValueError(
            f"{text_of(expression)} has the category {values[(codes < 0).argmax()]!r}, which the "
            f"fit has not seen; it knows {', '.join(map(repr, levels))}."
        )
    return codes


@dataclass(frozen=True, eq=False)
class Intercept(Term):
    kind = "intercept"

    @property
    def table(self) -> Array:
        return np.ones((1, 1))

    def entries(self, sites: Sites) -> Entries:
        return [(np.zeros(len(sites), int), np.ones(len(sites)))]


@dataclass(frozen=True, eq=False)
class Drift(Term):
    """A straight line through the window, which levels off beyond it."""

    kind = "drift"
    length: float

    @property
    def table(self) -> Array:
        return np.ones((1, 1))

    def entries(self, sites: Sites) -> Entries:
        at = sites.points[:, 0] / self.length
        at = np.minimum(at, 1) - DAMPING * np.expm1(-np.maximum(at - 1, 0) / DAMPING)
        return [(np.zeros(len(sites), int), at - 0.5)]


@dataclass(frozen=True, eq=False)
class Level(Term):
    """A random walk that is straight between even knots. The effects are its steps."""

    kind = "level"
    length: float
    steps: int

    @cached_property
    def table(self) -> Array:
        risen = np.tri(self.steps + 1, self.steps, -1)
        return risen - risen.mean(axis=0)

    def entries(self, sites: Sites) -> Entries:
        return _interpolating(sites.points[:, 0] / self.length, self.steps + 1)


@dataclass(frozen=True, eq=False)
class Linear(Term):
    """Columns of a regression, each a product of expressions and of categories' indicators.

    A factor is an expression with its levels and one of them, or with None twice. The effects
    belong to orthogonal combinations: `mixing` turns them into the columns' own coefficients.
    `owners` names the factor of the rate that each column is part of.
    """

    kind = "linear"
    columns: list[list[Any]]
    labels: list[str]
    owners: list[str]
    centres: list[float]
    mixing: list[list[float]]

    @cached_property
    def table(self) -> Array:
        return np.array(self.mixing)

    def entries(self, sites: Sites) -> Entries:
        return [
            (np.full(len(sites), k), column_values(column, sites) - self.centres[k])
            for k, column in enumerate(self.columns)
        ]


def column_values(column: list[Any], sites: Sites) -> Array:
    product = np.ones(len(sites))
    for expression, levels, level in column:
        if levels is not None:
            product *= codes_of(expression, levels, sites) == levels.index(level)
        elif isinstance(values := evaluate(expression, sites), pd.Categorical):
            raise ValueError(f"{text_of(expression)} held numbers in the fit, and now holds text.")
        else:
            product *= values
    return product


@dataclass(frozen=True, eq=False)
class Smooth(Term):
    """What a covariate does beyond a straight line: a spline's waves, flat outside its range."""

    kind = "smooth"
    expression: Expression
    low: float
    high: float

    @cached_property
    def table(self) -> Array:
        bends = np.diff(np.eye(SMOOTH_GRID), 2, axis=0)
        waves = np.linalg.eigh(bends.T @ bends)[1][:, 2 : 2 + SMOOTH_WAVES]
        return waves * np.sign(waves[0]) / waves.std(axis=0)

    @property
    def ranks(self) -> Array:
        return np.arange(1.0, SMOOTH_WAVES + 1)

    def entries(self, sites: Sites) -> Entries:
        values = column_values([[self.expression, None, None]], sites)
        return _interpolating((values - self.low) / (self.high - self.low), SMOOTH_GRID)


@dataclass(frozen=True, eq=False)
class Cycle(Term):
    """Waves of these `harmonics`, each constant on the period's `slots`.

    With dates, the period follows the wall clock from `origin`, and one of `months` the calendar.
    From an `origin` that has a UTC offset, it follows elapsed time.
    With `by`, the term is how the cycle in each of its `levels` departs from their mean.
    """

    kind = "cycle"
    period: float
    months: int
    origin: str | None
    slots: int
    harmonics: list[int]
    by: Expression | None
    levels: list[str]

    @cached_property
    def _waves(self) -> tuple[Array, Array]:
        harmonics = np.repeat(self.harmonics, 2)
        angles = 2 * np.pi * (np.arange(self.slots)[:, None] + 0.5) / self.slots * harmonics
        waves = np.cos(angles - np.pi / 2 * (np.arange(len(harmonics)) % 2))
        kept = waves.std(axis=0) > 1e-6  # of the fastest wave that the slots hold, one half is zero
        return waves[:, kept] / waves[:, kept].std(axis=0), harmonics[kept]

    @cached_property
    def _contrasts(self) -> Array:
        return (
            np.ones((1, 1))
            if self.by is None
            else helmert(len(self.levels)).T * len(self.levels) ** 0.5
        )

    @cached_property
    def table(self) -> Array:
        return np.kron(self._contrasts, self._waves[0])

    @property
    def ranks(self) -> Array:
        return np.tile(self._waves[1], self._contrasts.shape[1]).astype(float)

    def phases(self, sites: Sites) -> Array:
        if self.origin is None:
            return sites.points[:, 0] / self.period
        origin, tick = pd.Timestamp(self.origin), sites.axis.tick
        if origin.tz is not None:
            return (sites.points[:, 0] - sites.axis.numbers("origin", origin)) / self.period
        if self.months:
            return calendar.laid_out(sites.wall, origin, self.months, tick) / self.period
        return np.asarray((sites.wall - origin) / clock.DAY) * (clock.DAY / tick) / self.period

    def entries(self, sites: Sites) -> Entries:
        slots = np.floor(self.phases(sites) * self.slots + 1e-6).astype(int) % self.slots
        groups = 0 if self.by is None else codes_of(self.by, self.levels, sites)
        return [(groups * self.slots + slots, np.ones(len(sites)))]
