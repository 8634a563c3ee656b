"""An additive model whose terms are not yet final, and its fit at the hyperparameters' mode.

The data may still call for shocks, jumps or changing cycles. `further_terms` finds those by fitting
the draft and looking at what the fit leaves over.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Prior, rows_and_medians
from pymc_intensity.custom_steps.log_linear.laplace.fitting import PointFit
from pymc_intensity.custom_steps.numerics.threads import available_cores
from pymc_intensity.events.storage.exposure import locate, midpoints
from pymc_intensity.events.storage.likelihood import summing_matrix
from pymc_intensity.models.builder import Builder
from pymc_intensity.models.log_linear.linearised import Linearised
from pymc_intensity.models.log_linear.structure import Structure
from pymc_intensity.models.log_linear.term import Term
from pymc_intensity.models.log_linear.terms.noise import Noise
from pymc_intensity.models.log_linear.variables import Variables


class Draft:
    """An additive model in the making: its `variables`, to which terms can still be added.

    It starts with the terms of the `structure`. `data` holds the counts and the exposure by site.
    """

    def __init__(
        self, builder: Builder, structure: Structure, level: float, priors: Mapping[str, Prior]
    ) -> None:
        self.structure, mesh = structure, structure.mesh
        self.sites, self.data = mesh.sites(structure.events), mesh.data(builder.seen)
        self.variables = Variables(builder, level, self.sites, priors)
        self.variables.add(structure.terms(self.sites, priors))

    def fit(self, start: "DraftFit | None" = None) -> "DraftFit | None":
        """Fit the present terms, starting from an earlier fit. Return None if that fails."""
        kernel_and_hyper = self.variables.kernel(self.data, start.point if start else None)
        if kernel_and_hyper is None:
            return None
        kernel, hyper = kernel_and_hyper
        point = kernel.approximator.point_fit(*rows_and_medians(hyper), available_cores())
        return None if point is None else DraftFit(self, point)

    @property
    def noise(self) -> Noise:
        assert self.structure.noise is not None
        return self.structure.noise

    def effects_where(self, condition: Callable[[Term], bool | Array]) -> Array:
        """Mark the effects whose term meets a `condition`, which may answer for each weight."""
        tables = self.variables.tables()
        return np.concatenate(
            [np.broadcast_to(condition(term), table.shape[1]) for term, table in tables.items()]
        )


@dataclass(frozen=True, eq=False)
class DraftFit:
    """A `draft` with its `point` fit, which is valid until the draft's terms change."""

    draft: Draft
    point: PointFit

    def hyperparameter(self, term: Term, role: str) -> float:
        """Return the fitted value of one of a term's hyperparameters, such as its "scale"."""
        return self.point.hyper[self.draft.variables.names[term][role]]

    def averaging(self, edges: Array) -> tuple[sparse.csr_array, Array]:
        """Return each site's share in each interval's fitted mean count, and those means."""
        sums = summing_matrix(
            self.point.expected_counts, self._interval_of_each_row(edges), len(edges) - 1
        )
        totals = sums.sum(axis=0)
        return sparse.diags_array(1 / np.maximum(totals, 1e-300)) @ sparse.csr_array(sums.T), totals

    def _interval_of_each_row(self, edges: Array) -> Array:
        return locate(edges, self.draft.sites.points[self.draft.data.sites, 0])

    def linearised(self, edges: Array, free: Array | None = None) -> Linearised:
        """Return the linear Gaussian model, near this fit, of the intervals between `edges`.

        The edges must cut no site. Effects that `free` does not mark are taken as known.
        """
        draft, point = self.draft, self.point
        shares, means = self.averaging(edges)
        design = draft.variables.design(draft.data.sites)
        free = np.ones(len(point.effects), bool) if free is None else free
        lookup, noise_time = shares @ design.lookup(), self.hyperparameter(draft.noise, "time")
        return Linearised(
            counts=np.bincount(self._interval_of_each_row(edges), draft.data.counts, len(means)),
            means=means,
            logs=shares @ point.log_means - lookup @ (design.table @ (point.effects * ~free)),
            columns=lookup @ design.table[:, free],
            precisions=point.precisions[free],
            scale=self.hyperparameter(draft.noise, "scale"),
            carried=np.exp(-np.diff(midpoints(edges)) / noise_time).clip(max=1 - 1e-9),
            overdispersion=point.hyper.get("overdispersion", 0.0),
        )
