"""Define a covariate's smooth effect, which a formula asks for as s(x).

Its basis is the slowest eigenvectors of the second-difference penalty on a grid, without the
constant and the straight line. The regression fits that line.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Prior
from pymc_intensity.models.curve_values import Profile
from pymc_intensity.models.log_linear.expressions import Expression, Sites, evaluate, text_of
from pymc_intensity.models.log_linear.term import Effect, Entries, Term
from pymc_intensity.models.log_linear.terms.linear import Linear, column_values
from pymc_intensity.models.priors import usual_prior

# The effect is linear between so many even points. This and the values below are judgements.
GRID_POINTS = 65
# The number of its basis functions.
WAVES = 12
# The fewest distinct values that a covariate needs for a smooth effect.
LEAST_DISTINCT_VALUES = 5


@dataclass(frozen=True, eq=False)
class Smooth(Effect):
    """The nonlinear part of a covariate's effect, which is flat outside `low` to `high`."""

    kind, function = "smooth", "s"
    expression: Expression
    low: float
    high: float

    @classmethod
    def from_formula(cls, call: Expression, sites: Sites) -> Self:
        if len(call) != 2:
            raise ValueError(f"s() takes one covariate and stands alone, unlike {text_of(call)}.")
        values = evaluate(call[1], sites)
        observed = values[sites.observed]
        if isinstance(values, pd.Categorical) or len(np.unique(observed)) < LEAST_DISTINCT_VALUES:
            raise ValueError(
                f"{text_of(call)} needs at least {LEAST_DISTINCT_VALUES} different numbers."
            )
        return cls(text_of(call), call[1], float(observed.min()), float(observed.max()))

    @property
    def lines(self) -> list[Expression]:
        return [self.expression]

    @property
    def hyperpriors(self) -> dict[str, Prior]:
        """The default priors, which shrink away a bend that the data do not show."""
        return {
            "amplitude": usual_prior(pm.HalfStudentT, 3, 0.3),
            "smoothness": usual_prior(pm.LogNormal, np.log(2.0), 0.4),
        }

    @cached_property
    def table(self) -> Array:
        differences = np.diff(np.eye(GRID_POINTS), 2, axis=0)
        waves = np.linalg.eigh(differences.T @ differences)[1][:, 2 : 2 + WAVES]
        return waves * np.sign(waves[0]) / waves.std(axis=0)

    @property
    def ranks(self) -> Array:
        return np.arange(1.0, WAVES + 1)

    def entries(self, sites: Sites) -> Entries:
        values = column_values([[self.expression, None, None]], sites)
        return Entries.interpolating((values - self.low) / (self.high - self.low), GRID_POINTS)

    def profile(self, weights: Mapping[Term, Array]) -> Profile:
        at, logs = np.linspace(self.low, self.high, GRID_POINTS), self.rows(weights[self])
        for linear in (term for term in weights if isinstance(term, Linear)):
            for k in np.flatnonzero(np.array(linear.factors) == self.name):
                logs = logs + linear.rows(weights[linear])[:, k, None] * (at - linear.centres[k])
        return Profile(text_of(self.expression), at, np.exp(logs)[:, None], [])
