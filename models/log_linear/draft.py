"""An additive model before its graph is made, when the data may still call for further terms."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Prior, rows_and_medians
from pymc_intensity.custom_steps.log_linear.laplace.fitting import PlugIn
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
    """Its `variables` have the `structure`'s terms, and are not yet finished.

    With noise, `fit` gives it a `plug_in`, and around that it can be `linearised`.
    """

    def __init__(
        self, builder: Builder, structure: Structure, level: float, priors: Mapping[str, Prior]
    ) -> None:
        self.structure, mesh = structure, structure.mesh
        self.sites, self.data = mesh.sites(structure.events), mesh.data(builder.seen)
        self.variables = Variables(builder, level, self.sites, priors)
        self.variables.add(structure.terms(self.sites, priors))
        self.plug_in: PlugIn | None = None

    def fit(self) -> bool:
        """Find the `plug_in` for the present terms, from the last. Returns whether there is one."""
        earlier, self.plug_in = self.plug_in, None
        if found := self.variables.kernel(self.data):
            kernel, hyper = found
            kernel.plug_in = earlier
            self.plug_in = kernel.fit_plug_in(*rows_and_medians(hyper), available_cores())
        return self.plug_in is not None

    @property
    def noise(self) -> Noise:
        assert self.structure.noise is not None
        return self.structure.noise

    def fitted(self, term: Term, role: str) -> float:
        """One of a term's hyperparameters."""
        assert self.plug_in is not None
        return self.plug_in.hyper[self.variables.names[term][role]]

    def effects_where(self, holds: Callable[[Term], bool | Array]) -> Array:
        """By effect, what `holds` says of its term, or of each of that term's weights."""
        tables = self.variables.tables().items()
        return np.concatenate([np.broadcast_to(holds(t), table.shape[1]) for t, table in tables])

    def averaging(self, edges: Array) -> tuple[sparse.csr_array, Array]:
        """By (interval, site), the site's share in the interval's fitted mean; and those means."""
        assert self.plug_in is not None
        sums = summing_matrix(self.plug_in.means, self._owners(edges), len(edges) - 1)
        totals = sums.sum(axis=0)
        return sparse.diags_array(1 / np.maximum(totals, 1e-300)) @ sparse.csr_array(sums.T), totals

    def _owners(self, edges: Array) -> Array:
        return locate(edges, self.sites.points[self.data.sites, 0])

    def linearised(self, edges: Array, free: Array | None = None) -> Linearised:
        """With the intervals between `edges` as its units. They cut no site.

        Any effects but those that `free` marks are taken as known.
        """
        assert self.plug_in is not None
        fitted, (shares, means) = self.plug_in, self.averaging(edges)
        design = self.variables.design(self.data.sites)
        free = np.ones(len(fitted.effects), bool) if free is None else free
        lookup, time = shares @ design.lookup(), self.fitted(self.noise, "time")
        return Linearised(
            counts=np.bincount(self._owners(edges), self.data.counts, len(means)),
            means=means,
            logs=shares @ fitted.logs - lookup @ (design.table @ (fitted.effects * ~free)),
            columns=lookup @ design.table[:, free],
            precisions=fitted.precisions[free],
            scale=self.fitted(self.noise, "scale"),
            carried=np.exp(-np.diff(midpoints(edges)) / time).clip(max=1 - 1e-9),
            overdispersion=fitted.hyper.get("overdispersion", 0.0),
        )
