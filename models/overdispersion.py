"""Let the counts around any curve be negative binomial, with (1 + φ) times Poisson's variance."""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from pymc_intensity._types import Array
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.composite import Product
from pymc_intensity.models.curve import value_of
from pymc_intensity.models.curve_roles import Draws

NAME = "overdispersion"


@dataclass(frozen=True, eq=False)
class Overdispersed(Product):
    """A curve with the rate of its one member, and overdispersed counts.

    It wraps that member because the member's closed forms for LOO hold for Poisson counts alone.
    """

    kind = "overdispersed"
    fixed: dict[str, float] = field(default_factory=dict)

    @property
    def variables(self) -> tuple[str, ...]:
        return super().variables if NAME in self.fixed else (*super().variables, NAME)

    @property
    def overdispersed(self) -> bool:
        return True

    def overdispersion(self, draws: Draws) -> Array:
        return value_of(NAME, draws, self.fixed)


def rough_dispersion(record: Record) -> float:
    """Return a rough estimate of 1 + φ, at least 1, from second differences of the counts."""
    cells = record.cells
    rates, rate_variances = cells.counts / cells.exposure, cells.counts / cells.exposure**2
    variances = np.convolve(rate_variances, [1, 4, 1], "valid") if len(cells) > 8 else np.zeros(0)
    if not variances.any():
        return 1.0
    squares = np.diff(rates, 2)[variances > 0] ** 2 / variances[variances > 0]
    return max(1.0, float(np.median(squares) / stats.chi2.median(1)))
