"""A hyperparameter as a step sees it: its prior as a row, and its value in PyMC's point."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable

from pymc_intensity._types import Array
from pymc_intensity.custom_steps import densities as d
from pymc_intensity.custom_steps.densities import Bounds

Tensor: TypeAlias = TensorVariable
Prior: TypeAlias = float | TensorVariable
"""A number, which fixes a hyperparameter, or a PyMC `.dist()`."""

INF = math.inf
LEVELS = (np.arange(200) + 0.5) / 200


class ImproperPriorError(ValueError):
    """A prior has no quantiles."""


@dataclass(frozen=True)
class Hyperparameter:
    """Either a fixed `value`, or a model's `variable`, with a `row` if kernels know its prior."""

    value: float | None = None
    variable: Tensor | None = None
    row: tuple[float, ...] | None = None

    @property
    def tensor(self) -> Tensor:
        return np.float64(self.value) if self.variable is None else self.variable

    @cached_property
    def quantiles(self) -> Array:
        """The prior's quantiles at `LEVELS`: by quadrature from a row, and else from draws."""
        if self.variable is None:
            return np.full(len(LEVELS), self.value)
        if self.row is None:
            many = change_dist_size(self.variable, 20_000)
            try:
                draws = pm.draw(many, random_seed=0, mode="FAST_COMPILE")
            except NotImplementedError:
                raise ImproperPriorError(
                    f"{self.variable.name} needs a proper prior, from which one can draw: a flat "
                    "one can leave the posterior improper. Try a wide pm.LogNormal.dist."
                ) from None
            return np.quantile(draws, LEVELS)
        row, bounds = np.array(self.row), Bounds(self.row[d.LOWER], self.row[d.UPPER])
        centre, spread = 0.0, 0.17
        if bounds.lower == -INF and bounds.upper == INF:
            centre, spread = row[d.FIRST], 1e-2 * row[d.SECOND]
        free = centre + spread * np.sinh(np.linspace(-9, 9, 1001))
        for _ in range(3):  # each pass closes in on where the mass lies
            values = np.array([bounds.backward(z) for z in free])
            with np.errstate(all="ignore"):
                middles = [np.float64(bounds.backward(z)) for z in (free[1:] + free[:-1]) / 2]
                log_density = np.array([d.log_prior(row, x) for x in middles])
                log_mass = log_density + np.log(np.abs(np.diff(values)))
            cumulative = np.append(0, np.cumsum(np.exp(log_mass - log_mass.max())))
            cumulative /= cumulative[-1]
            quantiles = np.interp(LEVELS, cumulative, values)
            low, high = np.searchsorted(cumulative, [1e-6, 1 - 1e-6])
            free = np.linspace(free[max(low - 2, 0)], free[min(high + 1, 1000)], 1001)
        return np.sort(quantiles)

    def quantile(self, level: float) -> float:
        return float(np.interp(level, LEVELS, self.quantiles))
