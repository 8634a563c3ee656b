"""Write the rate that one event adds as a sum of exponentials, Σₖ aₖ exp(−sₖ t).

The exponential kernel has one term. For Omori's law we use the identity

    (1 + t/c)⁻ᵖ = ∫ (c s)ᵖ exp(−c s) exp(−s t) d(log s) / Γ(p)

and the trapezoidal rule on an even grid of log s. The rates below the grid are lumped into the
first two terms, which keep their mass and their mean.

Methods with an argument `xp` work on draws if it is NumPy, and make a graph if it is PyTensor.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.numerics.vector import LANES
from pymc_intensity.custom_steps.triggering.density import (
    NEGLIGIBLE_EXPONENT,
    SLOWEST_RATE_RATIO,
    SPACING,
)

# The grid's slowest rate times the longest lag, so that it hardly fades within the record.
SLOWEST_RATE_TIMES_REACH = 0.01
# The grid's fastest rate times the least offset c is at least this, where exp(−c s) is negligible.
FASTEST_RATE_TIMES_OFFSET = 30.0


@dataclass(frozen=True, eq=False)
class Response:
    """The triggering kernel: Omori's law if `omori`, and otherwise one exponential.

    The approximation of Omori's law holds for lags up to `reach`, and for offsets from
    `least_offset` on. Its branching ratio counts the children within `length`. That ratio is a mean
    over `magnitudes`.
    """

    omori: bool
    length: float
    reach: float
    least_offset: float
    magnitudes: Array

    @cached_property
    def rates(self) -> Array:
        """The fixed decay rates sₖ of Omori's law, which is empty for the exponential kernel.

        Their number fills whole blocks of the processor's vector unit.
        """
        slowest = SLOWEST_RATE_TIMES_REACH / self.reach
        number = 2 + np.log(FASTEST_RATE_TIMES_OFFSET / self.least_offset / slowest) / SPACING
        steps = np.arange(int(np.ceil(number / LANES)) * LANES - 1)
        return (
            slowest
            * np.append(SLOWEST_RATE_RATIO, np.exp(SPACING * steps))[: None if self.omori else 0]
        )

    @property
    def spans(self) -> Array:
        """The integral of each exp(−sₖ t) from 0 to `length`."""
        return -np.expm1(-self.rates * self.length) / self.rates

    @cached_property
    def levels(self) -> tuple[Array, Array]:
        """The distinct magnitudes, and their shares."""
        levels, counts = np.unique(self.magnitudes, return_counts=True)
        return (levels, counts / counts.sum()) if len(levels) else (np.zeros(1), np.ones(1))

    def mean_weight(self, slope: Any, xp: Any = np) -> Any:
        """Return the mean of exp(α (M − M₀)) over the magnitudes, for α = `slope`."""
        levels, shares = self.levels
        if xp is np and len(slope) > 1 and len(slope) * len(levels) > 10**6:
            return np.vstack([self.mean_weight(half) for half in np.array_split(slope, 2)])
        return (xp.exp(slope * levels) * shares).sum(axis=-1, keepdims=True)

    def unit_heights(self, offset: Any, power: Any, xp: Any = np) -> Any:
        """Return the heights aₖ for which the sum of exponentials is (1 + t/c)⁻ᵖ."""
        x, term = offset * self.rates, np.arange(len(self.rates))
        logs = power * xp.log(offset * np.maximum(self.rates, self.rates[1])) - x
        log_gamma = special.gammaln(power) if xp is np else pt.gammaln(power)
        heights = SPACING * xp.exp(logs - log_gamma) * (x < NEGLIGIBLE_EXPONENT)
        mass, moment = 1 / xp.expm1(power * SPACING), 1 / xp.expm1((power + 1) * SPACING)
        faster = (moment - SLOWEST_RATE_RATIO * mass) / (1 - SLOWEST_RATE_RATIO)
        return heights * ((term > 0) + faster * (term == 1) + (mass - faster) * (term == 0))

    def terms(self, values: Mapping[str, Any], xp: Any = np) -> tuple[Any, Any]:
        """Return the heights aₖ and the decay rates sₖ for an event of magnitude M₀.

        The hyperparameters in `values` must end in an axis of length 1.
        """
        weight = self.mean_weight(values["magnitude_weight"], xp)
        if not self.omori:
            return values["branching"] * values["decay"] / weight, values["decay"]
        heights = self.unit_heights(values["offset"], values["power"], xp)
        if "productivity" in values:
            scaled = heights * values["productivity"]
            return scaled / values["offset"] ** values["power"], self.rates
        whole = weight * (heights * self.spans).sum(axis=-1, keepdims=True)
        return heights * values["branching"] / whole, self.rates

    def branching_per_productivity(self, values: Mapping[str, Array]) -> Array:
        """Return the branching ratio that Omori's law has if K is 1, by (draw, 1)."""
        heights = self.unit_heights(values["offset"], values["power"])
        whole = self.mean_weight(values["magnitude_weight"]) * (heights @ self.spans)[:, None]
        return whole / values["offset"] ** values["power"]
