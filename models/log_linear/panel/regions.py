"""Define the spatial part of the series' levels, as in the BYM2 of Riebler et al. (2016).

    log p(u) = −(Σ wᵢⱼ (uᵢ − uⱼ)² + Σ uᵢ² / nᵢ) / (2 scale²) + constant

The first sum is over pairs of neighbours, and nᵢ is the size of region i's connected group.

Each group has an intrinsic autoregression, which the weights w scale to a typical variance of 1. In
place of a sum of zero, the group's mean has a variance of about 1, as an island's value has. So the
prior is proper, and its precision stays sparse.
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

# A group's typical variance is estimated from at most so many regions, which bounds the work.
MOST_REGIONS_FOR_SCALING = 500


@dataclass(frozen=True, eq=False)
class Adjacency:
    """The regions' graph, as the precision matrix of their prior.

    The precision has a weight for each pair's difference, and a `ridge` on the diagonal.
    """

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
        """The precision as a band, and the Cuthill–McKee order that keeps it narrow."""
        order = csgraph.reverse_cuthill_mckee(self.precision, symmetric_mode=True)
        lower = sparse.tril(self.precision[order][:, order], format="coo")
        band = np.zeros((len(order), np.max(lower.row - lower.col) + 1))
        band[lower.row, lower.col - lower.row - 1] = lower.data
        return band, order

    def block(self, share: str) -> Regions:
        """Return the prior in the kernel's form. `share` names the regional share of variance."""
        return Regions(*self._banded, share)

    def prior(self, scale: Tensor) -> Tensor:
        """Return the distribution of the regions' values at this `scale`."""
        log_root = np.log(linalg.cholesky_banded(self._banded[0].T)[-1]).sum()
        ends = self.pairs[:, 0], self.pairs[:, 1]
        return Autoregression.dist(scale, log_root, *ends, self.weights, self.ridge)


def _differences(pairs: Array, size: int) -> sparse.csr_array:
    """Return the matrix by (pair, region) that takes the difference within each pair."""
    entries = np.tile([1.0, -1.0], len(pairs)), (np.repeat(np.arange(len(pairs)), 2), pairs.ravel())
    return sparse.csr_array(entries, (len(pairs), size))


def _typical_variance(laplacian: sparse.csc_array) -> float:
    """Return the geometric mean of the regions' variances, given that their values sum to zero."""
    size = laplacian.shape[0]
    chosen = np.unique(np.linspace(0, size - 1, MOST_REGIONS_FOR_SCALING).round().astype(int))
    centred = ((np.arange(size)[:, None] == chosen) - 1 / size)[1:]
    solved = splu(sparse.csc_array(laplacian[1:, 1:])).solve(centred)
    return float(np.exp(np.log(np.sum(centred * solved, axis=0)).mean()))


class Autoregression(Distribution):
    """A normal distribution whose precision is an `Adjacency`'s over the squared scale.

    The parameters are the scale, half the log-determinant of that precision, the two ends of the
    pairs, the weights and the ridge.
    """

    name = "conditional_autoregression"
    signature = "(),(),(m),(m),(m),(n)->(n)"

    def draw(self, rng: np.random.Generator, *parameters: Array) -> ArrayLike:
        scale, _, first, second, weights, ridge = parameters
        adjacency = Adjacency(np.column_stack([first, second]), weights, ridge)
        forces = _differences(adjacency.pairs, len(ridge)).T @ rng.normal(0, np.sqrt(weights))
        return scale * spsolve(adjacency.precision, forces + rng.normal(0, np.sqrt(ridge)))

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        scale, log_root, first, second, weights, ridge = parameters
        squares = pt.sum(weights * (value[first] - value[second]) ** 2) + pt.sum(ridge * value**2)
        return log_root - (squares / scale**2 + value.shape[0] * pt.log(2 * np.pi * scale**2)) / 2

    def start(self, *parameters: Tensor) -> Tensor:
        return pt.zeros_like(parameters[-1])
