"""The additive model in time as a linear Gaussian one, near its fit.

Each unit of time has a working response z = η + (y − μ)/μ with the weight w = μ/(1 + φ), and
z = X β + u + error. With β and the noise u integrated out, z has a precision P. Whether a further
term would help, and what a stretch's count should be given the rest, both follow from P in a time
that is linear in the units.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from pymc_intensity._types import Array


@dataclass(frozen=True, eq=False)
class Linearised:
    """By unit: the `counts`, their fitted `means` and log-rates, and their `columns` of X.

    `precisions` are the effects' prior's. The noise has this `scale`, and `carried` is its
    correlation from each unit to the next. A unit whose mean is zero was not observed.
    """

    counts: Array
    means: Array
    logs: Array
    columns: Array
    precisions: Array
    scale: float
    carried: Array
    overdispersion: float

    def __len__(self) -> int:
        return len(self.counts)

    def without(self, hidden: Array) -> Self:
        """Had these units not been observed."""
        return replace(self, counts=self.counts * ~hidden, means=self.means * ~hidden)

    @cached_property
    def weights(self) -> Array:
        return self.means / (1 + self.overdispersion)

    @cached_property
    def _responses(self) -> Array:
        """w z."""
        return self.weights * self.logs + (self.counts - self.means) / (1 + self.overdispersion)

    @cached_property
    def _band(self) -> tuple[Array, Array]:
        """The diagonals of the noise's precision given the effects, whose inverse is Σ."""
        fresh = 1 / (self.scale**2 * (1 - self.carried**2))
        diagonal = np.append(self.scale**-2, fresh) + np.append(self.carried**2 * fresh, 0)
        return diagonal + self.weights, -self.carried * fresh

    @cached_property
    def _factor(self) -> tuple[Array, Array]:
        return lapack.dpttrf(*self._band)[:2]

    @cached_property
    def _noise_variances(self) -> Array:
        """Σ's diagonal, from the pivots of a factorisation from each end."""
        diagonal, off = self._band
        backward = lapack.dpttrf(diagonal[::-1], off[::-1])[0][::-1]
        return 1 / (self._factor[0] + backward - diagonal)

    def _smoothed(self, values: Array) -> Array:
        """Σ `values`."""
        return lapack.dpttrs(*self._factor, values)[0]

    def _unabsorbed(self, columns: Array) -> Array:
        """What the noise would leave of them."""
        return columns - self._smoothed(self.weights[:, None] * columns)

    @cached_property
    def _left(self) -> Array:
        return self._unabsorbed(self.columns)

    @cached_property
    def root(self) -> Array:
        """R, for which the effects' posterior covariance is R Rᵀ."""
        precision = (self.columns.T * self.weights) @ self._left + np.diag(self.precisions)
        lower = linalg.cholesky((precision + precision.T) / 2, lower=True, check_finite=False)
        return lapack.dtrtri(lower, lower=True)[0].T

    @cached_property
    def directions(self) -> Array:
        """By unit, the log-rate's response to each of the whitened effects."""
        return self._left @ self.root

    @cached_property
    def effects(self) -> Array:
        """Their posterior mean."""
        return self.root @ (self._responses @ self.directions)

    @cached_property
    def centres(self) -> Array:
        """The posterior means of the log-rates."""
        return self._left @ self.effects + self._smoothed(self._responses)

    @cached_property
    def variances(self) -> Array:
        """Of the log-rates."""
        return self._noise_variances + np.einsum("ij,ij->i", self.directions, self.directions)

    @cached_property
    def scores(self) -> Array:
        """P z."""
        return self._responses - self.weights * self.centres

    def times_precision(self, columns: Array) -> Array:
        """P `columns`."""
        weights, directions = self.weights[:, None], self.directions
        explained = directions @ (directions.T @ (weights * columns))
        return weights * (self._unabsorbed(columns) - explained)

    def variance_of(self, first: int, shares: Array) -> float:
        """Of the sum of the log-rates from the unit `first` on, each times its share."""
        own, spread_out = slice(first, first + len(shares)), np.zeros(len(self))
        spread_out[own] = shares
        of_effects = shares @ self.directions[own]
        return float(shares @ self._smoothed(spread_out)[own] + of_effects @ of_effects)

    def last_state(self) -> tuple[Array, Array]:
        """The mean and the covariance of the effects followed by the last unit's noise."""
        of_noise = self.directions[-1] - self.columns[-1] @ self.root
        root = np.vstack([self.root, of_noise])
        covariance = root @ root.T
        covariance[-1, -1] += self._noise_variances[-1]
        noise = self.centres[-1] - self.columns[-1] @ self.effects
        return np.append(self.effects, noise), covariance

    def beside_noise(self, starts: Array, stops: Array) -> Array:
        """cᵀ P c for the indicators c of these stretches, if the effects were known.

        An entry of Σ is the later unit's variance times the links between the two units. So sums
        up to each edge between units give any stretch's figure in constant time.
        """
        own, before, after, log_links = self._running_sums
        across = np.exp(log_links[stops] - log_links[starts])
        outside = before[starts] * (after[starts] - across * after[stops])
        return own[stops] - own[starts] + 2 * outside

    @cached_property
    def _running_sums(self) -> tuple[Array, Array, Array, Array]:
        weights, variances, (pivots, lower) = self.weights, self._noise_variances, self._factor
        smoothed = self._smoothed(weights)
        before = pivots * (smoothed + np.append(lower * smoothed[1:], 0))
        own = np.cumsum(weights - weights * variances * (2 * before - weights))
        log_links = np.cumsum(np.log(np.maximum(-lower, 1e-300)))
        after = smoothed - variances * before
        padded = (np.append(0, values) for values in (own, before, after))
        return next(padded), next(padded), next(padded), np.concatenate([[0, 0], log_links])

    @property
    def log_evidence(self) -> float:
        """Up to a constant that does not depend on the effects' prior."""
        whitened = self._responses @ self.directions
        return float(
            whitened @ whitened / 2 + np.log(self.root.diagonal() * self.precisions**0.5).sum()
        )

    def log_bayes_factor(self, columns: Array, amplitudes: Array) -> float:
        """For adding these columns with independent weights, whose sd is any of `amplitudes`."""
        information, directions = np.linalg.eigh(columns.T @ self.times_precision(columns))
        scores, variances = self.scores @ columns @ directions, amplitudes[:, None] ** 2
        spread = 1 + variances * information.clip(0)
        logs = np.sum(variances * scores**2 / spread - np.log(spread), axis=1) / 2
        return float(np.logaddexp.reduce(logs) - np.log(len(logs)))
