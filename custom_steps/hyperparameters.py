"""A hyperparameter as a step sees it: its prior as a row, and its value in PyMC's point."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.densities import HELD_ROW
from pymc_intensity.custom_steps.distributions.quantiles import LEVELS, quantiles_of

Tensor: TypeAlias = TensorVariable
Prior: TypeAlias = float | TensorVariable
"""A number, which fixes a hyperparameter, or a PyMC `.dist()`."""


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
        return quantiles_of(self.row)

    def quantile(self, level: float) -> float:
        return float(np.interp(level, LEVELS, self.quantiles))


def rows_and_medians(hyper: Sequence[Hyperparameter]) -> tuple[Array, Array]:
    """Return the priors as kernels read them, and their medians as a start.

    A hyperparameter whose prior kernels cannot read is held fixed.
    """
    rows = np.array([parameter.row or HELD_ROW for parameter in hyper], float)
    return rows.reshape(-1, len(HELD_ROW)), np.array(
        [parameter.quantile(0.5) for parameter in hyper]
    )
