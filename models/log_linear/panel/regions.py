"""The part of the series' levels that neighbours share, as in the BYM2 of Riebler et al. (2016).

Each connected group of regions has an intrinsic autoregression, scaled to a typical variance of 1.
In place of a sum of zero, the group's mean has a variance of about 1, as an island's value has. So
the prior is proper, and its precision stays sparse.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu, spsolve

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Tensor
from pymc_intensity.custom_steps.log_linear.panel.problem import Regions
from pymc_intensity.models.distributions import Distribution

MOST_FOR_SCALING = 500  # regions of a group, from whose variances its typical one is found


@dataclass(frozen=True, eq=False)
class Adjacency:
    """The precision has a weight for each pair's difference, and a `ridge` for each region."""

    pairs: Array
    weights: Array
    ridge: Array

    @classmethod
    def of(cls, pairs: Array, size: int) -> Self:
        differences = _differences(pairs, size)
        laplacian = sparse.csc_array(differences.T @ differences)
        groups = csgraph.connected_components(laplacian, directed=False)[1]
        sizes, variances = np.bincount(groups), np.ones(groups.max() + 1)
        for group in np.flatnonzero(sizes > 1):
            members = np.flatnonzero(groups == group)
            variances[group] = _typical_variance(laplacian[members][:, members])
        return cls(pairs, variances[groups[pairs[:, 0]]], 1 / sizes[groups])

    @property
    def precision(self) -> sparse.csr_array:
        differences = _differences(self.pairs, len(self.ridge))
        weighted = differences.T @ sparse.diags_array(self.weights) @ differences
        return sparse.csr_array(weighted + sparse.diags_array(self.ridge))

    @cached_property
    def _banded(self) -> tuple[Array, Array]:
        """In the order of Cuthill and McKee, which keeps the band narrow; and that order."""
        order = csgraph.reverse_cuthill_mckee(self.precision, symmetric_mode=True)
        lower = sparse.tril(self.precision[order][:, order], format="coo")
        band = np.zeros((len(order), np.max(lower.row - lower.col) + 1))
        band[lower.row, lower.col - lower.row - 1] = lower.data
        return band, order

    def block(self, share: str) -> Regions:
        return Regions(*self._banded, share)

    def prior(self, scale: Tensor) -> Tensor:
        log_root = np.log(linalg.cholesky_banded(self._banded[0].T)[-1]).sum()
        ends = self.pairs[:, 0], self.pairs[:, 1]
        return Autoregression.dist(scale, log_root, *ends, self.weights, self.ridge)


def _differences(pairs: Array, size: int) -> sparse.csr_array:
    """By (pair, region)."""
    entries = np.tile([1.0, -1.0], len(pairs)), (np.repeat(np.arange(len(pairs)), 2), pairs.ravel())
    return sparse.csr_array(entries, (len(pairs), size))


def _typical_variance(laplacian: sparse.csc_array) -> float:
    """The geometric mean of the regions' variances, if their sum is zero."""
    size = laplacian.shape[0]
    chosen = np.unique(np.linspace(0, size - 1, MOST_FOR_SCALING).round().astype(int))
    centred = ((np.arange(size)[:, None] == chosen) - 1 / size)[1:]
    solved = splu(sparse.csc_array(laplacian[1:, 1:])).solve(centred)
    return float(np.exp(np.log(np.sum(centred * solved, axis=0)).mean()))


class Autoregression(Distribution):
    """Normal, with an `Adjacency`'s precision over the squared scale. Its log-root comes second."""

    name = "conditional_autoregression"
    signature = "(),(),(m),(m),(m),(n)->(n)"

    def draw(self, rng: np.random.Generator, *parameters: Array) -> ArrayLike:
        scale, _, first, second, weights, ridge = parameters
        own = Adjacency(np.column_stack([first, second]), weights, ridge)
        forces = _differences(own.pairs, len(ridge)).T @ rng.normal(0, np.sqrt(weights))
        return scale * spsolve(own.precision, forces + rng.normal(0, np.sqrt(ridge)))

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        scale, log_root, first, second, weights, ridge = parameters
        squares = pt.sum(weights * (value[first] - value[second]) ** 2) + pt.sum(ridge * value**2)
        return log_root - (squares / scale**2 + value.shape[0] * pt.log(2 * np.pi * scale**2)) / 2

    def start(self, *parameters: Tensor) -> Tensor:
        return pt.zeros_like(parameters[-1])
