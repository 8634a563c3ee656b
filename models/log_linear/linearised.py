"""Approximate the additive model in time by a linear Gaussian one, near its fit.

As in iteratively reweighted least squares, each interval (a *unit*) has a working response z = η +
(y − μ)/μ with the weight w = μ/(1 + φ), and

    z = X β + u + error

With the effects β and the AR(1) noise u integrated out, z has a precision matrix P. Whether a
further term would help, and what a stretch's count should be given the rest, both follow from P.
Since u's precision is tridiagonal, the work is linear in the number of units.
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
    """The linear Gaussian model of the units' `counts`.

    `means` and `logs` are their fitted means and log-rates, and `columns` is X. A unit whose mean
    is zero was not observed. `precisions` are those of the effects' prior. The noise has this
    `scale`, and `carried` is its correlation from each unit to the next.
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
        """Return the model as if the `hidden` units had not been observed."""
        return replace(self, counts=self.counts * ~hidden, means=self.means * ~hidden)

    @cached_property
    def weights(self) -> Array:
        return self.means / (1 + self.overdispersion)

    @cached_property
    def _responses(self) -> Array:
        """The working responses times their weights, w z."""
        return self.weights * self.logs + (self.counts - self.means) / (1 + self.overdispersion)

    @cached_property
    def _band(self) -> tuple[Array, Array]:
        """The diagonals of the noise's precision given the effects, whose inverse is Σ."""
        fresh = 1 / (self.scale**2 * (1 - self.carried**2))
        diagonal = np.append(self.scale**-2, fresh) + np.append(self.carried**2 * fresh, 0)
        return diagonal + self.weights, -self.carried * fresh

    @cached_property
    def _factor(self) -> tuple[Array, Array]:
        """The L D Lᵀ factorisation of `_band`, as D's diagonal and L's subdiagonal."""
        return lapack.dpttrf(*self._band)[:2]

    @cached_property
    def _noise_variances(self) -> Array:
        """Σ's diagonal, from the pivots of a factorisation from each end."""
        diagonal, off = self._band
        backward = lapack.dpttrf(diagonal[::-1], off[::-1])[0][::-1]
        return 1 / (self._factor[0] + backward - diagonal)

    def _smoothed(self, values: Array) -> Array:
        """Return Σ times `values`."""
        return lapack.dpttrs(*self._factor, values)[0]

    def _unabsorbed(self, columns: Array) -> Array:
        """Return what is left of the `columns` once the noise has absorbed what it can."""
        return columns - self._smoothed(self.weights[:, None] * columns)

    @cached_property
    def _unabsorbed_columns(self) -> Array:
        return self._unabsorbed(self.columns)

    @cached_property
    def root(self) -> Array:
        """The matrix R for which the effects' posterior covariance is R Rᵀ."""
        precision = (self.columns.T * self.weights) @ self._unabsorbed_columns + np.diag(
            self.precisions
        )
        lower = linalg.cholesky((precision + precision.T) / 2, lower=True, check_finite=False)
        return lapack.dtrtri(lower, lower=True)[0].T

    @cached_property
    def directions(self) -> Array:
        """By unit, the log-rate's response to each of the whitened effects."""
        return self._unabsorbed_columns @ self.root

    @cached_property
    def effects(self) -> Array:
        """The effects' posterior mean."""
        return self.root @ (self._responses @ self.directions)

    @cached_property
    def centres(self) -> Array:
        """The posterior means of the log-rates."""
        return self._unabsorbed_columns @ self.effects + self._smoothed(self._responses)

    @cached_property
    def variances(self) -> Array:
        """The posterior variances of the log-rates."""
        return self._noise_variances + np.einsum("ij,ij->i", self.directions, self.directions)

    @cached_property
    def scores(self) -> Array:
        """P z. A new column's score statistic is its product with this."""
        return self._responses - self.weights * self.centres

    def times_precision(self, columns: Array) -> Array:
        """Return P times `columns`."""
        weights, directions = self.weights[:, None], self.directions
        explained = directions @ (directions.T @ (weights * columns))
        return weights * (self._unabsorbed(columns) - explained)

    def variance_of(self, first: int, shares: Array) -> float:
        """Return the variance of a sum of log-rates from the unit `first` on, each times its
        share.
        """
        stretch, spread_out = slice(first, first + len(shares)), np.zeros(len(self))
        spread_out[stretch] = shares
        of_effects = shares @ self.directions[stretch]
        return float(shares @ self._smoothed(spread_out)[stretch] + of_effects @ of_effects)

    def last_state(self) -> tuple[Array, Array]:
        """Return the mean and the covariance of the effects followed by the last unit's noise."""
        of_noise = self.directions[-1] - self.columns[-1] @ self.root
        root = np.vstack([self.root, of_noise])
        covariance = root @ root.T
        covariance[-1, -1] += self._noise_variances[-1]
        noise = self.centres[-1] - self.columns[-1] @ self.effects
        return np.append(self.effects, noise), covariance

    def beside_noise(self, starts: Array, stops: Array) -> Array:
        """Return cᵀ P c for the indicators c of these stretches, as if the effects were known.

        An entry of Σ is the later unit's variance times the links between the two units. So sums
        up to each edge between units give any stretch's figure in constant time.
        """
        cumulative, before, after, log_links = self._running_sums
        across = np.exp(log_links[stops] - log_links[starts])
        outside = before[starts] * (after[starts] - across * after[stops])
        return cumulative[stops] - cumulative[starts] + 2 * outside

    @cached_property
    def _running_sums(self) -> tuple[Array, Array, Array, Array]:
        """The four sums, up to each edge between units, from which `beside_noise` works."""
        weights, variances, (pivots, lower) = self.weights, self._noise_variances, self._factor
        smoothed = self._smoothed(weights)
        before = pivots * (smoothed + np.append(lower * smoothed[1:], 0))
        cumulative = np.cumsum(weights - weights * variances * (2 * before - weights))
        log_links = np.cumsum(np.log(np.maximum(-lower, 1e-300)))
        after = smoothed - variances * before
        padded = (np.append(0, values) for values in (cumulative, before, after))
        return next(padded), next(padded), next(padded), np.concatenate([[0, 0], log_links])

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood, up to a constant that is the same for any prior of β."""
        whitened = self._responses @ self.directions
        return float(
            whitened @ whitened / 2 + np.log(self.root.diagonal() * self.precisions**0.5).sum()
        )

    def log_bayes_factor(self, columns: Array, amplitudes: Array) -> float:
        """Return the log Bayes factor for adding these columns with independent normal weights.

        Their standard deviation is any of the `amplitudes`, with equal probability.
        """
        information, directions = np.linalg.eigh(columns.T @ self.times_precision(columns))
        scores, variances = self.scores @ columns @ directions, amplitudes[:, None] ** 2
        spread = 1 + variances * information.clip(0)
        logs = np.sum(variances * scores**2 / spread - np.log(spread), axis=1) / 2
        return float(np.logaddexp.reduce(logs) - np.log(len(logs)))
