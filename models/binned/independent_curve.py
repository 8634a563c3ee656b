"""The curve of `independent_gamma`, whose LOO has a closed form."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from pymc_intensity._types import Array
from pymc_intensity.events.describe import plural
from pymc_intensity.events.storage.exposure import merge_edges
from pymc_intensity.events.storage.likelihood import cell_constants
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.binned import partitions
from pymc_intensity.models.binned.piecewise import Piecewise
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.curve_roles import Draws


@dataclass(frozen=True, eq=False)
class IndependentBins(Curve):
    """A piecewise constant curve on one of several partitions of the window.

    Each partition is a padded row of `edges`, with its number of bins in `numbers`. `random` says
    that the draws choose among them, and `exact` that the prior's shape and rate are fixed.
    `search` holds those two if the bins were chosen by empirical Bayes.
    """

    kind = "independent_bins"
    latent = ("heights",)
    edges: Array
    numbers: Array
    log_prior: Array
    shape: Array
    rate: Array
    tolerance: float
    random: bool
    exact: bool
    search: dict[str, Any] | None

    @property
    def variables(self) -> tuple[str, ...]:
        return ("heights", "bins") if self.random else ("heights",)

    @property
    def jumps(self) -> Array | None:
        if len(self.numbers) > 100:
            return None
        return merge_edges(*map(np.unique, self.edges), tolerance=self.tolerance)

    def resolution_in_words(self, draws: Draws) -> str:
        return plural(int(np.median(draws["bins"] if self.random else self.numbers)), "bin")

    def _partitions(self, draws: Draws) -> Iterator[tuple[int, Any]]:
        """Yield each partition's row, and the draws that use it."""
        if not self.random:
            yield 0, slice(None)
            return
        rows = np.searchsorted(self.numbers, draws["bins"])
        for row in np.unique(rows):
            yield row, rows == row

    def _by_partition(
        self, draws: Draws, size: int, values: Callable[[Piecewise, Draws], Array]
    ) -> Array:
        """Compute `size` values for each draw, by calling `values` with the draw's partition."""
        out = np.empty((len(draws["heights"]), size))
        for row, chosen in self._partitions(draws):
            curve = Piecewise(np.unique(self.edges[row]), self.tolerance)
            out[chosen] = values(
                curve, {"heights": draws["heights"][chosen, : len(curve.edges) - 1]}
            )
        return out

    def log_intensity(self, draws: Draws, points: Array) -> Array:
        return self._by_partition(draws, len(points), lambda c, d: c.log_intensity(d, points))

    def integrals(self, draws: Draws, edges: tuple[Array, ...]) -> Array:
        return self._by_partition(draws, len(edges[0]) - 1, lambda c, d: c.integrals(d, edges))

    def cell_terms(self, record: Record) -> tuple[Callable[[Draws], Array], int]:
        cells = len(record.cells)

        def terms(draws: Draws) -> Array:
            return self._by_partition(draws, cells, lambda c, d: c.cell_terms(record)[0](d))

        return terms, cells + len(self.shape)

    def cell_means(self, record: Record) -> Callable[[Draws], Array]:
        cached: dict[bytes, Callable[[Draws], Array]] = {}

        def of_partition(curve: Piecewise, draws: Draws) -> Array:
            if (key := curve.edges.tobytes()) not in cached:
                cached[key] = curve.cell_means(record)
            return cached[key](draws)

        return lambda draws: self._by_partition(draws, len(record.cells), of_partition)

    def exact_loo(self, record: Record) -> Array | None:
        """Return each cell's exact LOO log-density, or None if the prior has free parameters.

        It is the marginal likelihood of all cells over that of all the others.
        """
        if not self.exact:
            return None
        if self.search is None:
            edges = list(map(np.unique, self.edges))
            priors = [(self.shape[: len(e) - 1], self.rate[: len(e) - 1]) for e in edges]
            parts = [
                partitions.partition(record, e, *p) for e, p in zip(edges, priors, strict=True)
            ]
        else:
            parts = partitions.searched(record, **self.search)
        whole = np.array([part.log_evidence for part in parts])
        without = np.array([partitions.evidence_without_cells(record, part) for part in parts])
        if self.search is None:
            predictive = logsumexp(whole + self.log_prior) - logsumexp(
                without.T + self.log_prior, axis=1
            )
        else:  # the number of bins is chosen anew, since the left-out cell must have no say in it
            predictive = whole[without.argmax(axis=0)] - without.max(axis=0)
        return predictive + cell_constants(record)
