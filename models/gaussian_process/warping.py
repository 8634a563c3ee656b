"""Find a length scale that varies along the window, from a quick fit to binned counts.

The process is stationary in a warped time u(t) = ∫ dt/l(t). log l is piecewise linear, with a
double-exponential prior on its changes. It and the amplitude maximise Laplace's
approximation to their posterior. The window has length 1 throughout.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.numerics import newton
from pymc_intensity.events.storage.exposure import merge_edges, midpoints
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.pilots import BinnedCounts

# These settings are judgements. log l is linear between so many knots.
KNOTS = 12
# The pilot's bins lie between the edges of so many equal bins, and of so many equally full ones.
EVEN_BINS = 100
FULL_BINS = 40
# The prior of the mean of log l is normal, around the log of this length and with this spread.
USUAL_LENGTH = 0.8
LEVEL_SPREAD = 1.5
# The prior mean of the absolute change in log l from one knot to the next.
USUAL_CHANGE = 0.7
# The bounds of l, in windows.
SHORTEST = 1 / 150
LONGEST = 7.0
# The prior variance of a constant that is added to the log-rate.
MEAN_VARIANCE = 0.3


@dataclass(frozen=True, eq=False)
class Warp:
    """A warping of time, in which `warped` is u at the `edges`, in length scales.

    `evidence` is the log of the marginal likelihood times the prior, at their peak.
    """

    edges: Array
    warped: Array
    evidence: float

    @classmethod
    def of(cls, record: Record, dispersion: float) -> Self:
        return cls.fitted(*_binned(record, dispersion))

    @classmethod
    def fitted(cls, edges: Array, counts: Array, means: Array) -> Self:
        """Fit a warp to binned counts. `means` are their expected values at a constant rate."""
        pilot = _Pilot(edges, counts, means)
        starts = [np.append(-0.5, np.full(KNOTS, -np.log(x))) for x in (0.03, 0.08, 0.2, 0.6)]
        flat = np.zeros(len(pilot.counts))
        evidence, logs, p = max(((*pilot.peak(p, flat), p) for p in starts), key=lambda t: t[0])
        bounds = [(-4, 2.5)] + [(-np.log(LONGEST), -np.log(SHORTEST))] * KNOTS
        for _ in range(2):
            optimum = minimize(
                pilot.loss, p, (logs,), "L-BFGS-B", True, bounds=bounds, options={"maxiter": 20}
            )
            p = optimum.x.round(3)  # so that rounding in another unit of time changes nothing
            evidence, logs = pilot.peak(p, logs)
        return cls(edges, np.append(0, np.cumsum(pilot.steps(p))), evidence)


def gain_from_warping(record: Record, dispersion: float) -> float:
    """Return how much higher the log evidence is with a warp than with the best length scale."""
    edges, counts, means = _binned(record, dispersion)
    pilot = _Pilot(edges, counts, means)
    flat = np.zeros(len(pilot.counts))
    stationary = max(
        pilot.peak(np.append(log_amplitude, np.full(KNOTS, -np.log(length))), flat)[0]
        for length in np.geomspace(SHORTEST, 1, 14)
        for log_amplitude in (-1.5, -0.75, 0.0, 0.75)
    )
    return Warp.fitted(edges, counts, means).evidence - stationary


def _binned(record: Record, dispersion: float) -> tuple[Array, Array, Array]:
    """Return the edges, counts and means of bins that are finer where events crowd."""
    even = np.linspace(0, record.length, EVEN_BINS + 1)
    full = record.quantiles(np.arange(1, FULL_BINS) / FULL_BINS) if record.n_events else even
    edges = record.snap(merge_edges(even, full, tolerance=1e-3 * record.length))
    data = BinnedCounts.of(record, edges, dispersion)
    return edges / record.length, data.counts, data.means


class _Pilot:
    """The quick fit. Its parameters `p` are the log of the amplitude, and −log l at each knot."""

    def __init__(self, edges: Array, counts: Array, means: Array) -> None:
        self.widths, self.is_observed = np.diff(edges), means > 0
        self.counts, self.means = counts[self.is_observed], means[self.is_observed]
        # The knots lie halfway between an even spacing and the events' quantiles.
        shares = np.append(0, np.cumsum(counts + self.widths)) / (counts.sum() + 1)
        knots, places = np.linspace(0, 1, KNOTS), midpoints((edges + shares) / 2)
        self.hats = np.array([np.interp(places, knots, row) for row in np.eye(KNOTS)]).T

    def steps(self, p: Array) -> Array:
        """Return each bin's width in warped time."""
        return self.widths * np.exp(self.hats @ p[1:])

    def _covariance(self, p: Array) -> tuple[Array, Array]:
        """Return the bins' squared exponential covariance, and their differences in u."""
        steps = self.steps(p)
        u = (np.cumsum(steps) - steps / 2)[self.is_observed]
        apart = u[:, None] - u
        return np.exp(2 * p[0] - np.minimum(apart**2 / 2, 60)), apart

    def _penalty(self, p: Array) -> tuple[float, Array]:
        """Return minus the log-prior, and its gradient. The amplitude is standard exponential."""
        level, changes = (p[1:].mean() + np.log(USUAL_LENGTH)) / LEVEL_SPREAD, np.diff(p[1:])
        sizes = np.sqrt(changes**2 + 0.02)  # with the corner at 0 rounded, for the gradient
        value = level**2 / 2 + (sizes - 0.02**0.5).sum() / USUAL_CHANGE + np.exp(p[0]) - p[0]
        pulls = level / LEVEL_SPREAD / KNOTS - np.diff(np.pad(changes / sizes, 1)) / USUAL_CHANGE
        return value, np.append(np.exp(p[0]) - 1, pulls)

    def _as_gaussian(self, logs: Array) -> tuple[Array, Array]:
        """Return the observations and variances that stand for the counts near these log-rates."""
        expected = np.maximum(self.means * np.exp(logs), 1e-8)
        return logs + self.counts / expected - 1, 1 / expected

    def peak(self, p: Array, logs: Array) -> tuple[float, Array]:
        """Return the log evidence and the likeliest log-rates, by Newton's method from `logs`."""
        prior = self._covariance(p)[0] + MEAN_VARIANCE
        weights = newton.smoothing(self.counts, self.means, prior, logs)
        logs = prior @ weights
        variances = self._as_gaussian(logs)[1]
        root = cho_factor(prior + np.diag(variances), check_finite=False)
        volume = np.log(np.diag(root[0]) / variances**0.5).sum()
        fit = self.counts @ logs - self.means @ np.exp(logs) - weights @ logs / 2
        return float(fit - volume - self._penalty(p)[0]), logs

    def loss(self, p: Array, logs: Array) -> tuple[float, Array]:
        """Return minus the log evidence of the Gaussian stand-in at `logs`, and its gradient."""
        (covariance, apart), (observed, variances) = self._covariance(p), self._as_gaussian(logs)
        root = cho_factor(covariance + MEAN_VARIANCE + np.diag(variances), check_finite=False)
        inverse = cho_solve(root, np.eye(len(logs)), check_finite=False)
        weights, by_u = inverse @ observed, np.zeros(len(self.is_observed))
        pulls = (np.outer(weights, weights) - inverse) * covariance
        by_u[self.is_observed] = -np.sum(pulls * apart, axis=1)
        by_step = np.cumsum(by_u[::-1])[::-1] - by_u / 2
        penalty, slopes = self._penalty(p)
        value = observed @ weights / 2 + np.log(np.diag(root[0])).sum() + penalty
        return value, slopes - np.append(pulls.sum(), (by_step * self.steps(p)) @ self.hats)
