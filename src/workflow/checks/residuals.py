"""Compute the statistics by which `check` holds a fit against its events.

They are Pearson's dispersion of the held-out counts, the roughness of neighbouring counts, the
least expected count, and the uniformity of the gaps after time rescaling (Ogata, 1988).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.negative_binomial import draw_counts
from pymc_intensity.events.storage.exposure import merge_edges, midpoints
from pymc_intensity.events.storage.likelihood import Likelihood
from pymc_intensity.models.periods import finest_time
from pymc_intensity.workflow.checks.held_out import HeldOut, draws_for
from pymc_intensity.workflow.checks.pairs import PairCorrelation
from pymc_intensity.workflow.fit import Fit

# At most so many gaps are tested, since each needs an integral in every draw.
MOST_GAPS = 3000
# The significance level of each test. With about ten tests, a right model seldom gets a finding.
LEVEL = 0.003
# Gaps are counted as short below each of these quantiles of independent events' gaps.
SHORT_GAPS = np.array([0.01, 0.03, 0.1, 0.3])


@dataclass(frozen=True, eq=False)
class Residuals:
    """A fit of one series beside its events, with the tests that need no search."""

    fit: Fit
    rng: np.random.Generator

    @cached_property
    def observed(self) -> Array:
        return self.fit.events.record.cells.counts

    @cached_property
    def draws(self) -> int:
        """The number of draws that the tests use."""
        return draws_for(len(self.observed))

    @cached_property
    def expected(self) -> Array:
        """The cells' expected counts, by (draw, cell)."""
        record = self.fit.events.record
        parts = Likelihood.of(record, record.cells.edges[0] if record.ndim == 1 else None)
        if record.region is None:
            means = parts.expected(self.fit.integrals(parts.edges, most=self.draws))
        else:
            width = 4 * len(parts.piece_cells)
            means = self.fit.map(self.fit.curve.cell_means(record), width, most=self.draws)
        return np.maximum(means, 1e-12)

    @cached_property
    def held_out(self) -> HeldOut:
        return HeldOut.of(self.fit, self.expected)

    @cached_property
    def overdispersion(self) -> Array | None:
        return self.fit.curve.overdispersion(self.fit.draws(self.draws))

    @cached_property
    def replicated(self) -> Array:
        """Counts that are drawn from the fit, by (draw, cell)."""
        return draw_counts(self.rng, self.expected, self.overdispersion)

    @cached_property
    def pairs(self) -> PairCorrelation | None:
        return PairCorrelation.of(self.fit, self.rng)

    def pooled(self, values: Array, run: int) -> Array:
        """Sum over blocks of `run` cells along each axis, with the blocks in the last axis."""
        record = self.fit.events.record
        sides = [len(side) - 1 for side in record.cells.edges] if record.ndim > 1 else [-1]
        if record.region is not None:
            whole = np.zeros((*values.shape[:-1], len(record.cells.observed)))
            whole[..., record.cells.observed] = values
            values = whole
        values = values.reshape(*values.shape[:-1], *sides)
        for axis in range(-len(sides), 0):
            values = np.add.reduceat(values, np.arange(0, values.shape[axis], run), axis=axis)
        return values.reshape(*values.shape[: -len(sides)], -1)

    def dispersion(self) -> tuple[float, float]:
        """Return Pearson's statistic of the held-out counts over its mean, and its p-value.

        Clusters show at their own scale, so three sizes of block are tried.
        """
        held_out, tests = self.held_out, []
        for run in (1, 4, 16) if self.fit.events.ndim == 1 else (1, 2, 4):
            sums = np.array(
                [self.pooled(v, run) for v in (held_out.observed, held_out.mean, held_out.variance)]
            )
            counts, means, variances = sums[:, sums[1] > 0]
            if run == 1 or len(counts) >= 20:
                ratio, p_value = pearson_test(counts, means, variances)
                tests.append((min(1.0, 3 * p_value), ratio))
        clear = [ratio for p_value, ratio in tests if p_value < LEVEL]
        return max(clear, default=min(tests)[1]), min(tests)[0]

    def roughness(self) -> tuple[float, float]:
        """Return the counts' variance around any smooth curve, over Poisson's, and its p-value.

        A curve with a bin for each count swallows overdispersion, which no residual then shows.
        The median of fourth differences is blind to a few jumps, and to the curve itself.
        """
        cells = self.fit.events.record.cells
        explained = self.overdispersion is not None or self.fit.curve.looks_back
        if self.fit.events.ndim > 1 or explained or len(cells) < 40:
            return np.nan, np.nan
        exposure = cells.exposure
        if factors := self.fit.curve.factors(self.fit.draws(1), cells.lower[:1]):
            if "noise" in factors:
                return np.nan, np.nan
            exposure = self.expected.mean(axis=0)  # which holds the cycles and the covariates
        rates, exposure = (
            np.lib.stride_tricks.sliding_window_view(v, 5)
            for v in (cells.counts / exposure, exposure)
        )
        weights, level = np.array([1, -4, 6, -4, 1]), rates.mean(axis=1)
        usable = level * exposure.min(axis=1) >= 5
        if usable.sum() < 36:
            return np.nan, np.nan
        squares = (rates @ weights)[usable] ** 2 / (level * (1 / exposure @ weights**2))[usable]
        ratio = float(np.median(squares) / stats.chi2.median(1))
        # The median of N such overlapping squares has a relative error of about 3.3/√N.
        return ratio, float(stats.norm.sf(np.log(max(ratio, 1e-9)) * usable.sum() ** 0.5 / 3.3))

    def worst_cell(self) -> tuple[int, float]:
        """Return the cell whose count is least to be expected, and the chance of any being so."""
        cell, tail = self.held_out.least_expected()
        return cell, min(1.0, 2 * len(self.observed) * tail)

    @cached_property
    def rescaled(self) -> Array | None:
        """By draw, the sorted 1 − exp(−∫ λ e) between events, which should be uniform.

        Kim and Kottas, Section 3.4. Only exact times have them; beyond 3,000, a sample is used.
        """
        record = self.fit.events.record
        if record.ndim > 1 or record.breaks is not None or record.n_events < 5:
            return None
        times, step = record.tallies[0][:, 0], finest_time(self.fit.events)
        # Times on a coarse lattice, such as dates, have no short gaps until they are spread out.
        if step * record.n_events > 0.001 * record.length:
            times = np.sort(times + step * self.rng.random(len(times))).clip(0, record.length)
        times = np.append(0, times)
        ends = np.arange(1, len(times), -(-len(times) // MOST_GAPS))
        cuts = np.unique([times[ends - 1], times[ends]])
        edges = merge_edges(record.exposure.edges, cuts, tolerance=0.0)
        masses = self.fit.integrals((edges,), most=100) * record.exposure.at(midpoints(edges))
        running = np.pad(masses.cumsum(axis=1), [(0, 0), (1, 0)])
        low, high = (np.searchsorted(edges, times[k]) for k in (ends - 1, ends))
        return np.sort(-np.expm1(running[:, low] - running[:, high]), axis=1)

    def uniformity(self) -> tuple[float, float]:
        """Return Kolmogorov's distance of the rescaled gaps from uniform, and its p-value."""
        if self.rescaled is None:
            return np.nan, np.nan
        test = stats.kstest(self.rescaled.mean(axis=0), "uniform")
        return float(test.statistic), float(test.pvalue)

    def short_gaps(self) -> tuple[float, float, float]:
        """Return the share of the gaps that are short, the share that should be, and the
        p-value.
        """
        if self.rescaled is None:
            return np.nan, np.nan, np.nan
        size = self.rescaled.shape[1]
        short = (self.rescaled.mean(axis=0)[:, None] < SHORT_GAPS).sum(axis=0)
        law = stats.binom(size, SHORT_GAPS)
        tails = np.minimum(law.cdf(short), law.sf(short - 1))
        clear = 2 * len(SHORT_GAPS) * tails < LEVEL
        k = np.argmax(clear * np.abs(short / size - SHORT_GAPS)) if clear.any() else tails.argmin()
        return short[k] / size, SHORT_GAPS[k], min(1.0, 2 * len(SHORT_GAPS) * tails[k])


def pearson_test(counts: Array, means: Array, variances: Array) -> tuple[float, float]:
    """Return Pearson's statistic over its mean, and its p-value.

    The p-value is from a gamma law with the statistic's first three cumulants.
    Those are exact for Poisson counts, and nearly so for negative binomial ones.
    """
    weights, skew = 1 / (variances + 0.1), 2 * variances / means - 1
    statistic, mean = weights @ (counts - means) ** 2, weights @ variances
    second = weights**2 @ (2 * variances**2 + variances * (3 * skew**2 - 1) / 2)
    third = weights**3 @ (8 * variances**3 + 22 * (variances * skew) ** 2 + variances * skew**4)
    shape, scale = 4 * second**3 / third**2, third / (2 * second)
    return float(statistic / mean), float(stats.gamma.sf((statistic - mean) / scale + shape, shape))
