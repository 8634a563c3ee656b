"""A covariate's smooth effect, which a formula asks for as s(x)."""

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

GRID, WAVES, LEAST_VALUES = 65, 12, 5


@dataclass(frozen=True, eq=False)
class Smooth(Effect):
    """What a covariate does beyond a straight line: a spline's waves, flat outside its range."""

    kind, function = "smooth", "s"
    expression: Expression
    low: float
    high: float

    @classmethod
    def from_formula(cls, call: Expression, sites: Sites) -> Self:
        if len(call) != 2:
            raise ValueError(f"s() takes one covariate and stands alone, unlike {text_of(call)}.")
        values = evaluate(call[1], sites)
        seen = values[sites.observed]
        if isinstance(values, pd.Categorical) or len(np.unique(seen)) < LEAST_VALUES:
            raise ValueError(f"{text_of(call)} needs at least {LEAST_VALUES} different numbers.")
        return cls(text_of(call), call[1], float(seen.min()), float(seen.max()))

    @property
    def lines(self) -> list[Expression]:
        return [self.expression]

    @property
    def hyperpriors(self) -> dict[str, Prior]:
        """The amplitude's peaks at zero, so that a bend that the data do not show shrinks away."""
        return {
            "amplitude": usual_prior(pm.HalfStudentT, 3, 0.3),
            "smoothness": usual_prior(pm.LogNormal, np.log(2.0), 0.4),
        }

    @cached_property
    def table(self) -> Array:
        differences = np.diff(np.eye(GRID), 2, axis=0)
        waves = np.linalg.eigh(differences.T @ differences)[1][:, 2 : 2 + WAVES]
        return waves * np.sign(waves[0]) / waves.std(axis=0)

    @property
    def ranks(self) -> Array:
        return np.arange(1.0, WAVES + 1)

    def entries(self, sites: Sites) -> Entries:
        values = column_values([[self.expression, None, None]], sites)
        return Entries.interpolating((values - self.low) / (self.high - self.low), GRID)

    def profile(self, weights: Mapping[Term, Array]) -> Profile:
        at, logs = np.linspace(self.low, self.high, GRID), self.rows(weights[self])
        for linear in (term for term in weights if isinstance(term, Linear)):
            for k in np.flatnonzero(np.array(linear.factors) == self.name):
                logs = logs + linear.rows(weights[linear])[:, k, None] * (at - linear.centres[k])
        return Profile(text_of(self.expression), at, np.exp(logs)[:, None], [])
