"""The statistics by which `check` holds a fit against its events."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from pymc_intensity.custom_steps.negative_binomial import count_distribution, draw_counts
from pymc_intensity.events.checks import Array
from pymc_intensity.events.exposure import merge_edges, midpoints
from pymc_intensity.events.likelihood import Likelihood
from pymc_intensity.workflow.checks.pairs import PairCorrelation
from pymc_intensity.workflow.fit import Fit

DRAWS, MOST_GAPS = 400, 3000


@dataclass(frozen=True, eq=False)
class Residuals:
    fit: Fit
    rng: np.random.Generator

    @cached_property
    def observed(self) -> Array:
        return self.fit.events.record.cells.counts

    @cached_property
    def expected(self) -> Array:
        """By (draw, cell)."""
        record = self.fit.events.record
        parts = Likelihood.of(record, record.cells.edges[0] if record.ndim == 1 else None)

        if record.region is not None:
            return np.maximum(
                self.fit.map(
                    self.fit.curve.cell_means(record), 4 * len(parts.piece_cells), most=DRAWS
                ),
                1e-12,
            )
        return np.maximum(parts.expected(self.fit.integrals(parts.edges, most=DRAWS)), 1e-12)

    @cached_property
    def excess(self) -> Array | None:
        return self.fit.curve.overdispersion(self.fit.draws(DRAWS))

    @cached_property
    def replicated(self) -> Array:
        return draw_counts(self.rng, self.expected, self.excess)

    @cached_property
    def pairs(self) -> PairCorrelation | None:
        return PairCorrelation.of(self.fit, self.rng)

    def pooled(self, values: Array, run: int) -> Array:
        """Sums over blocks of `run` cells along each axis, with the blocks in the last axis."""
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
        """Pearson's statistic over that of replicated counts, and the p-value of so large a one.

        Clusters show at their own scale, so three sizes of block are tried.
        """
        found = []
        for run in (1, 4, 16) if self.fit.events.ndim == 1 else (1, 2, 4):
            observed, expected, replicated = (
                self.pooled(v, run) for v in (self.observed, self.expected, self.replicated)
            )
            if run == 1 or len(observed) >= 20:
                ours, theirs = (
                    np.sum((counts - expected) ** 2 / (expected + 0.1), axis=1) + 1e-9
                    for counts in (observed, replicated)
                )
                found.append((float(np.mean(theirs >= ours)), -np.median(ours) / np.median(theirs)))
        p_value, ratio = min(found)
        return float(-ratio), p_value

    def roughness(self) -> tuple[float, float]:
        """The variance of neighbouring counts around any smooth curve, over Poisson's; and its p.

        A curve with a bin for each count swallows overdispersion, which no residual then shows.
        The median of fourth differences is blind to a few jumps, and to the curve itself.
        """
        cells = self.fit.events.record.cells
        explained = self.excess is not None or self.fit.curve.looks_back
        if self.fit.events.ndim > 1 or explained or len(cells) < 40:
            return np.nan, np.nan
        rates, exposure = (
            np.lib.stride_tricks.sliding_window_view(v, 5)
            for v in (cells.counts / cells.exposure, cells.exposure)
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
        """The cell whose count is least to be expected, and the chance of any being so."""
        law = count_distribution(self.expected, self.excess)
        tails = np.minimum(
            law.sf(self.observed - 1).mean(axis=0), law.cdf(self.observed).mean(axis=0)
        )
        surprise = np.abs(self.observed - self.expected.mean(axis=0))
        cell = int(np.lexsort([-surprise, tails])[0])
        return cell, min(1.0, 2 * len(tails) * float(tails[cell]))

    @cached_property
    def rescaled(self) -> Array | None:
        """By draw, the sorted 1 − exp(−∫ λ e) between events, which should be uniform.

        Kim and Kottas, Section 3.4. Only exact times have them; beyond 3,000, a sample is used.
        """
        record = self.fit.events.record
        if record.ndim > 1 or record.breaks is not None or record.n_events < 5:
            return None
        times = np.append(0, record.tallies[0][:, 0])
        ends = np.arange(1, len(times), -(-len(times) // MOST_GAPS))
        cuts = np.unique([times[ends - 1], times[ends]])
        edges = merge_edges(record.exposure.edges, cuts, tolerance=0.0)
        masses = self.fit.integrals((edges,), most=100) * record.exposure.at(midpoints(edges))
        running = np.pad(masses.cumsum(axis=1), [(0, 0), (1, 0)])
        low, high = (np.searchsorted(edges, times[k]) for k in (ends - 1, ends))
        return np.sort(-np.expm1(running[:, low] - running[:, high]), axis=1)

    def uniformity(self) -> tuple[float, float]:
        """Kolmogorov's distance of the rescaled gaps from uniform, and its p-value."""
        if self.rescaled is None:
            return np.nan, np.nan
        test = stats.kstest(self.rescaled.mean(axis=0), "uniform")
        return float(test.statistic), float(test.pvalue)
