"""Run quick pilot fits to binned counts, from which a model takes its default resolution.

    yₖ ~ Poisson(mₖ · exp(fₖ))
    f ~ a Gaussian random walk, or a Gaussian process

Here mₖ is bin k's expected count at a constant rate. A pilot's evidence, the marginal likelihood,
is approximated by Laplace's method (Rasmussen and Williams, 2006, Section 3.4). With the prior
covariance K, the mode f̂ and W = diag(m · exp(f̂)),

    log evidence ≈ log p(y | f̂) − f̂ᵀ K⁻¹ f̂ / 2 − log det(I + W K) / 2

All matrices are banded, so the cost is linear in the bins. The likelihood is that of the whole
process relative to a constant rate, which makes evidences on different bins comparable.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg.blas import dsbmv
from scipy.linalg.lapack import dpbtrf, dpbtrs, dpttrf, dpttrs

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.numerics import newton
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.events.storage.record import Record

# A model leaves its paper's rule only for this gain in log evidence, which is odds of 20 to 1.
CLEAR_GAIN = 3.0
# Newton's method stops at this gain in log density, which is far below the gains that decide.
TOLERANCE = 0.01
# Correlations beyond this many length scales are below 1e-13, and count as zero.
REACH_IN_LENGTH_SCALES = 8.0
# The finest pilot has four bins to each of the 512 cells that LOO usually has. More gained nothing
# on the narrowest peaks.
MOST_BINS = 2048
# So many isolated spikes count as features of the rate, and more as its noise. It is a judgement.
SPIKES_THAT_ARE_NO_NOISE = 4


@dataclass(frozen=True, eq=False)
class BinnedCounts:
    """Each bin's count and its mean at a constant rate, both divided by the dispersion."""

    edges: Array
    counts: Array
    means: Array

    @classmethod
    def of(cls, record: Record, edges: Array, dispersion: float = 1.0) -> Self:
        means = record.mean_rate * record.exposure_between(edges)
        return cls(edges, record.count_between(edges) / dispersion, means / dispersion)

    def log_likelihood(self, logs: Array) -> float:
        """Return the log-likelihood of rates that are exp(`logs`) times the constant one."""
        return float(self.counts @ logs - self.means @ np.exp(logs))


def random_walk_evidence(data: BinnedCounts) -> float:
    """Return the log evidence for a log-rate that is a Gaussian random walk over the bins.

    The variance of its steps is the best one on a grid. The walk's level has a flat prior, which
    is the same for any number of bins.
    """
    size = len(data.counts)
    neighbours = np.full(size, 2.0)
    neighbours[[0, -1]] = 1.0
    logs = np.zeros(size)

    def evidence(log_total_variance: float) -> float:
        nonlocal logs
        step_precision = size / np.exp(log_total_variance)
        off_diagonal = np.full(size - 1, -step_precision)

        def log_density(x: Array) -> float:
            steps = x[1:] - x[:-1]
            return data.log_likelihood(x) - step_precision * (steps @ steps) / 2

        def peak_near(x: Array) -> Array:
            weights, linear_term = newton.expansion(data.counts, data.means, x)
            pivots, multipliers, _ = dpttrf(weights + step_precision * neighbours, off_diagonal)
            return dpttrs(pivots, multipliers, linear_term)[0]

        logs = newton.climb(log_density, peak_near, logs, tolerance=TOLERANCE)
        pivots = dpttrf(data.means * np.exp(logs) + step_precision * neighbours, off_diagonal)[0]
        return log_density(logs) + ((size - 1) * np.log(step_precision) - np.log(pivots).sum()) / 2

    # From a walk that is all but flat to one that changes by several units from bin to bin.
    # The whole grid is tried, since a fast cycle gives the evidence a second peak.
    return _highest(evidence, np.arange(-1.0, np.log(20 * size), 1.5), patience=np.inf)


def gaussian_process_evidence(data: BinnedCounts, length_scale: float) -> float:
    """Return the log evidence for a log-rate with a squared exponential covariance.

    The amplitude is the best one on a grid.
    """
    middles, size = midpoints(data.edges), len(data.counts)
    ends = middles.searchsorted(middles + REACH_IN_LENGTH_SCALES * length_scale)
    width = int(np.max(ends - np.arange(size)))
    # LAPACK's lower band: entry (d, j) belongs to the bins j + d and j.
    later = np.minimum(np.arange(width)[:, None] + np.arange(size), size - 1)
    correlations = np.exp(-(((middles[later] - middles) / length_scale) ** 2) / 2)
    logs = np.zeros(size)

    def evidence(log_amplitude: float) -> float:
        nonlocal logs
        covariance = np.asfortranarray(np.exp(2 * log_amplitude) * correlations)

        def times_covariance(x: Array) -> Array:
            return dsbmv(width - 1, 1.0, covariance, x, lower=1)

        def factor(weights: Array) -> Array:
            """Return the banded Cholesky factor of I + √W K √W."""
            roots = np.sqrt(weights)
            band = covariance * roots * roots[later]
            band[0] += 1
            return dpbtrf(band, lower=1)[0]

        def coefficients_near(x: Array) -> Array:
            """Return K⁻¹ f after one Newton step from the log-rates `x`."""
            weights, linear_term = newton.expansion(data.counts, data.means, x)
            roots = np.sqrt(weights)
            solved = dpbtrs(factor(weights), roots * times_covariance(linear_term), lower=1)[0]
            return linear_term - roots * solved

        def log_density(coefficients: Array) -> float:
            x = times_covariance(coefficients)
            return data.log_likelihood(x) - coefficients @ x / 2

        start = coefficients_near(logs)
        with np.errstate(over="ignore", invalid="ignore"):
            if not log_density(start) > log_density(np.zeros(size)):
                start = np.zeros(size)
        coefficients = newton.climb(
            log_density,
            lambda at: coefficients_near(times_covariance(at)),
            start,
            tolerance=TOLERANCE,
        )
        logs = times_covariance(coefficients)
        return log_density(coefficients) - np.log(factor(data.means * np.exp(logs))[0]).sum()

    amplitudes = np.log(0.1) + 0.5 * np.arange(9)  # from 0.1 to 5.5
    return _highest(evidence, amplitudes, patience=CLEAR_GAIN)


def _highest(function: Callable[[float], float], grid: Array, patience: float) -> float:
    """Return the function's maximum on an even grid, refined by a parabola through the best points.

    The search goes up the grid, and ends once the function is `patience` below its best value.
    """
    values: list[float] = []
    for point in grid:
        values.append(function(point))
        if values[-1] < max(values) - patience:
            break
    best = int(np.argmax(values))
    if best in (0, len(values) - 1):
        return values[best]
    before, peak, after = values[best - 1 : best + 2]
    return peak + (after - before) ** 2 / (8 * (2 * peak - before - after) + 1e-12)


def first_good_enough(scores: Sequence[float] | Array) -> int:
    """Return the index of the first score that the highest one does not clearly beat."""
    return int(np.argmax(np.asarray(scores) >= np.max(scores) - CLEAR_GAIN))


def short_range_noise(record: Record) -> float:
    """Return the variance of short stretches' counts around any smooth curve, over Poisson's.

    Times that are heaped on round values show only in stretches that are shorter than the cells.
    """
    fine_edges = record.snap(np.linspace(0, record.length, MOST_BINS + 1))
    return max(_noise(record, record.cells.edges[0]), _noise(record, fine_edges))


def _noise(record: Record, edges: Array) -> float:
    """Return the mean of the squared, standardised second differences of the bins' rates.

    Unlike their median it holds for sparse counts too. The largest are capped, since a few spikes
    are features of the rate.
    """
    exposure = record.exposure_between(edges)
    counts, exposure = record.count_between(edges)[exposure > 0], exposure[exposure > 0]
    if len(counts) < 3 or not counts.any():
        return 1.0
    variances = np.convolve(counts / exposure**2, [1, 4, 1], "valid")
    squares = np.sort(np.diff(counts / exposure, 2)[variances > 0] ** 2 / variances[variances > 0])
    capped = min(3 * SPIKES_THAT_ARE_NO_NOISE, len(squares) // 5)  # each is in three differences
    return float(np.minimum(squares, squares[-1 - capped]).mean())
