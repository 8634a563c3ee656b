"""Define the terms of a regression, whose columns are products of expressions and indicators.

A column is a list of its factors. A number is [expression, None, None], and the indicator of one
level of a category is [expression, levels, level].
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter
from pymc_intensity.custom_steps.log_linear.blocks import GivenPrior
from pymc_intensity.models.log_linear.expressions import Sites, codes_of, evaluate, text_of
from pymc_intensity.models.log_linear.term import Effect, Entries, Term

Column: TypeAlias = list[Any]
# The interquartile range of a standard normal.
NORMAL_INTERQUARTILE_RANGE = 1.349


def column_values(column: Column, sites: Sites) -> Array:
    """Return the column's value at each site."""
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
class Linear(Effect):
    """The columns of a regression that have the default prior.

    The weights belong to orthogonal combinations of the centred columns, and `mixing` turns them
    into the coefficients. `factors` names the factor of the rate that each column is part of.
    """

    kind = "linear"
    columns: list[Column]
    labels: list[str]
    factors: list[str]
    centres: list[float]
    mixing: list[list[float]]

    @cached_property
    def table(self) -> Array:
        return np.array(self.mixing)

    def entries(self, sites: Sites) -> Entries:
        values = np.array([column_values(column, sites) for column in self.columns])
        index = np.repeat(np.arange(len(values), dtype=np.int32)[:, None], len(sites), axis=1)
        return Entries(index, values - np.array(self.centres)[:, None])

    @property
    def coefficient_labels(self) -> list[str]:
        pairs = zip(self.labels, self.factors, strict=True)
        return [label for label, factor in pairs if factor == self.name]

    def owners(self, entries: Entries) -> list[str]:
        return self.factors


@dataclass(frozen=True, eq=False)
class Coefficient(Term):
    """One column whose coefficient has a prior or a value from the user, in the column's own unit.

    That is its one weight, and a variable of the model. `place` is its rank among all coefficients.
    """

    kind = "coefficient"
    column: Column
    label: str
    centre: float
    place: int
    key: str
    """The key in `priors` under which the user gave its prior."""
    short_name: str

    @property
    def stem(self) -> str:
        return self.short_name

    @property
    def variable(self) -> str:
        return f"{self.stem}_coefficient"

    @property
    def coefficient_labels(self) -> list[str]:
        return [self.label]

    def block(self, prior: Hyperparameter) -> GivenPrior | None:
        """Return the normal that approximates the `prior`, or None if the kernel cannot read it."""
        spread = (prior.quantile(0.75) - prior.quantile(0.25)) / NORMAL_INTERQUARTILE_RANGE
        return GivenPrior(prior.row, prior.quantile(0.5), spread) if prior.row else None

    def entries(self, sites: Sites) -> Entries:
        return Entries.one(0, column_values(self.column, sites) - self.centre)
