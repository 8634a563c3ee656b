"""Add the map that all the types of a panel of patterns share.

    λ(s) = mean rate · hotspot(s) · exp(rasters(s) + field(s)) / (the mean of that factor)

So the rest of the model is a constant, which is the mean rate.
"""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Prior
from pymc_intensity.models.builder import Builder, sum_by
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.log_linear.formula import Terms
from pymc_intensity.models.log_linear.places.place_map import PlaceMap
from pymc_intensity.models.log_linear.places.spans import Spans
from pymc_intensity.models.log_linear.places.type_curves import SharedMapCurve

# This map has no time, so all its events lie in one span.
ONE_SPAN = Spans(np.array([0.0, 1.0]), np.array([0.0, 1.0]), np.zeros((3, 1), np.int32))


class SharedMap(PlaceMap):
    """The part of the model that says where the points fall, whatever their types."""

    def __init__(
        self, builder: Builder, formula: Terms, priors: Mapping[str, Prior], bins: list[int]
    ) -> None:
        super().__init__(builder, builder.events, priors)
        seen, self.settings = builder.seen, {"trend": "field", "bins": bins}
        self._lay_out(seen, bins, formula, ONE_SPAN, [])
        points, shares, size = seen.tallies[0], self.shares, len(seen.cells)
        log_densities = self._add_variables(np.zeros(len(points)), points)
        self.terms = sum_by(
            log_densities + np.log(shares.weights.sum()), seen.cell_of(points), size
        )
        cells = seen.cell_of(shares.middles)[self.sites]
        weights: Array = shares.weights[self.sites]
        masses = sum_by(weights * pt.exp(self.site_logs[0]), cells, size)
        even = np.bincount(cells, weights, size) / weights.sum()
        self.cell_factors = masses / masses.sum() / np.where(even > 0, even, 1.0)

    def curve(self, rest: Curve) -> Curve:
        return SharedMapCurve([rest], shares=self.shares)
