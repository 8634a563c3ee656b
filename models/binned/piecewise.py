"""The piecewise constant rate (Gugushvili et al., Eq. 2), as a `Curve` and as a PyMC likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Tensor
from pymc_intensity.events.describe import plural
from pymc_intensity.events.storage.exposure import locate, overlaps
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.binned.bins import BinTable
from pymc_intensity.models.builder import Builder, sum_by
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.curve_roles import Draws


@dataclass(frozen=True, eq=False)
class Piecewise(Curve):
    """A curve on which λ is `heights[k]` from `edges[k]` up to `edges[k + 1]`."""

    kind = "piecewise"
    latent: ClassVar[tuple[str, ...]] = ("heights",)
    no_forecast: ClassVar[str] = "Its bins end with the window."
    edges: Array
    tolerance: float

    @property
    def variables(self) -> tuple[str, ...]:
        return ("heights",)

    @property
    def jumps(self) -> Array:
        return self.edges

    def resolution_in_words(self, draws: Draws) -> str:
        return plural(len(self.edges) - 1, "bin")

    def log_intensity(self, draws: Draws, points: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(draws["heights"][:, locate(self.edges, points[:, 0], self.tolerance)])

    def evaluator(self, points: Array) -> Callable[[Draws], Array]:
        bins = locate(self.edges, points[:, 0], self.tolerance)

        def logs(draws: Draws) -> Array:
            with np.errstate(divide="ignore"):
                return np.log(draws["heights"]).take(bins, axis=1)

        return logs

    def integrals(self, draws: Draws, edges: tuple[Array, ...]) -> Array:
        return draws["heights"] @ overlaps(self.edges, edges[0])

    def cell_means(self, record: Record) -> Callable[[Draws], Array]:
        exposure = BinTable.of(record, self.edges).exposure
        bins, cells, matrix = (
            exposure.row.astype(np.intp),
            exposure.col.astype(np.intp),
            exposure.tocsr(),
        )

        def means(draws: Draws) -> Array:
            heights = draws["heights"]
            if len(heights) > 1:
                return heights @ matrix
            return np.bincount(cells, heights[0][bins] * exposure.data)[None]  # far quicker for one

        return means

    def cell_terms(self, record: Record) -> tuple[Callable[[Draws], Array], int]:
        # An interval's count cannot be shared out among the bins that it straddles.
        apart = np.abs(record.nearest_breaks(self.edges) - self.edges)
        if (apart > 4 * record.tolerance[0]).any():  # more than the rounding of both could explain
            return super().cell_terms(record)
        table = BinTable.of(record, self.edges)
        return lambda draws: table.terms(draws["heights"]), sum(table.counts.shape)


def observe_piecewise(builder: Builder, edges: Array, heights: Tensor) -> None:
    """Add the likelihood of a rate that has these `heights` between the `edges`.

    The builder also gets the log-rate as a graph, for a model that has this one as a part.
    """
    table, cells = BinTable.of(builder.seen, edges), len(builder.seen.cells)
    counts, exposure = table.counts, table.exposure
    expected = sum_by(heights[exposure.row] * exposure.data, exposure.col, cells)
    logs = sum_by(pt.log(heights)[counts.row] * counts.data, counts.col, cells) if counts.nnz else 0
    tolerance = builder.seen.tolerance[0]
    builder.part.log_rate = lambda at: pt.log(heights)[
        pt.constant(locate(edges, at[:, 0], tolerance))
    ]
    builder.observe_cells(expected, logs - expected + table.constant)
