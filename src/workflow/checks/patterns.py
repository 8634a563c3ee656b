"""Look for patterns in the residuals: a cycle, a change, streaks, or a covariate's effect.

Each test gives the pattern's size and its p-value, which allows for the search.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import xlogy

from pymc_intensity._types import Array
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.space.region import refined
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.events.storage.record import product_points
from pymc_intensity.models.periods import chosen_periods
from pymc_intensity.workflow.checks.fine_steps import MOST_HARMONICS, FineSteps
from pymc_intensity.workflow.checks.residuals import Residuals

# With fewer events or cells than these, no pattern is looked for. Both are judgements.
FEWEST_EVENTS = 20
FEWEST_CELLS = 12
# The draws from which a mean is taken, and those from which a spread is. Few are needed.
DRAWS = 20
DRAWS_FOR_A_SPREAD = 200
# A category with more levels than this is not tested, since each level is a test of its own.
MOST_LEVELS = 50
# A count is cut off at so many standard deviations, so that it makes no pattern alone.
CLIPPING = 4.0
# Stretches start and end at the edges of so many equal parts of the cells, which bounds the search.
GRID = 64
# The fit is taken to leave at least this share of a contrast's variance. Draws cannot tell less.
LEAST_LEFT = 0.4
# The least amplitude of a cycle that matters, as a share of the rate. A judgement.
LEAST_AMPLITUDE = 0.1


class ResidualCycle(NamedTuple):
    """A cycle in the residuals, with its amplitude as a share of the rate."""

    period: str | float
    amplitude: float
    p_value: float


class ResidualStretch(NamedTuple):
    """The cells from `first` to before `stop` hold `ratio` times their share of the events."""

    first: int
    stop: int
    ratio: float
    p_value: float


class ResidualEffect(NamedTuple):
    """A covariate's effect in the residuals.

    `ratio` is the rate's over two standard deviations of a number, or in a level over outside it.
    """

    name: str
    ratio: float
    p_value: float


class _Contrasts:
    """Stretches of cells, each set against all the rest, and against as long a one before it.

    `cells` has each one's first cell, its stop, and the first of the one before, or −1.
    """

    def __init__(self, size: int) -> None:
        cuts = np.unique(np.linspace(0, size, min(GRID, size // 3) + 1).astype(int))
        first, stop = np.triu_indices(len(cuts), 1)
        short, before = stop - first <= 0.75 * (len(cuts) - 1), 2 * first - stop
        against_all = [cuts[first[short]], cuts[stop[short]], np.full(short.sum(), -1)]
        self.cells = np.hstack([against_all, cuts[np.array([first, stop, before])[:, before >= 0]]])

    def sums(self, values: Array) -> tuple[Array, Array]:
        """Sum along the last axis over each stretch, and over what it is set against."""
        running = np.insert(values.cumsum(axis=-1), 0, 0, axis=-1)
        first, stop, before = (running[..., indices] for indices in self.cells)
        other = np.where(self.cells[2] < 0, running[..., -1:] - (stop - first), first - before)
        return (stop - first).clip(1e-9), other.clip(1e-9)


@dataclass(frozen=True, eq=False)
class Patterns:
    """The tests for patterns in one series's residuals."""

    residuals: Residuals

    @property
    def can_show(self) -> bool:
        record = self.residuals.fit.events.record
        return record.n_events >= FEWEST_EVENTS and len(record.cells) >= FEWEST_CELLS

    @cached_property
    def _as_poisson(self) -> tuple[Array, Array]:
        """The cells' counts and held-out means, in units that give them Poisson's variance."""
        held_out = self.residuals.held_out
        counts, means = (
            x * held_out.mean / held_out.variance for x in (held_out.observed, held_out.mean)
        )
        means = means * counts.sum() / means.sum()
        squares = (counts - means) ** 2 / (means + 0.1)
        usual = np.median(squares) / stats.chi2.median(1)
        scale = max(1.0, np.minimum(squares, CLIPPING**2 * max(usual, 1)).mean())
        counts, means = counts / scale, means / scale
        reach = np.maximum(CLIPPING * np.sqrt(means), 2)
        counts = np.clip(counts, means - reach, means + reach)
        return counts, means * counts.sum() / means.sum()

    @cached_property
    def _steps(self) -> FineSteps:
        return FineSteps(self.residuals.fit.events)

    @cached_property
    def _step_means(self) -> Array:
        fit, steps = self.residuals.fit, self._steps
        if fit.events.record.is_counts:
            return self.residuals.held_out.mean
        masses = fit.integrals((steps.edges,), most=DRAWS, progress=None).mean(axis=0)
        return masses[steps.observed] / steps.widths * steps.exposure

    def _means_without_noise(self) -> Array:
        """Return the steps' means without the noise, which follows a slow cycle but cannot forecast
        it.
        """
        fit, points = self.residuals.fit, self._steps.times[:, None]
        if "noise" not in fit.curve.factors(fit.draws(1), points[:1]):
            return self._step_means
        factors = fit.curve.factors(fit.draws(DRAWS), points)
        logs = sum(factor.mean(axis=0) for name, factor in factors.items() if name != "noise")
        return np.exp(logs) * self._steps.exposure

    def cycle(self, level: float) -> ResidualCycle:
        """Return the clearest cycle. The calendar's come first, and others count only at
        `level`.
        """
        steps, means = self._steps, self._means_without_noise()
        spectrum, candidates = steps.spectrum(means), []
        periods = chosen_periods(steps.events, None)
        for period in periods:
            if harmonics := steps.harmonics(period.name, MOST_HARMONICS):
                # A smooth cycle shows in its first harmonics, and a narrow peak in all together.
                smooth, narrow = spectrum.p_value(harmonics[:3]), spectrum.p_value(harmonics)
                p_value = min(1.0, 4 * len(periods) * min(smooth, narrow))
                amplitude = steps.swing(means, spectrum, harmonics)
                candidates.append(ResidualCycle(period.name, amplitude, p_value))
        clear = [
            cycle
            for cycle in candidates
            if cycle.p_value < level and cycle.amplitude > LEAST_AMPLITUDE
        ]
        if clear:
            return max(clear, key=lambda cycle: cycle.amplitude)
        # Beside a day or a week that the fit has, a peak only shows that its shape varies.
        fit = self.residuals.fit
        fitted = fit.curve.profiles(fit.draws(1))
        fitted_periods = [
            period for period in periods if period.name in fitted and not period.months
        ]
        known = [fit.events.record.length / period.length for period in fitted_periods]
        if (frequency := spectrum.strongest(known, level / 2)) is not None:
            harmonics = steps.multiples(frequency, MOST_HARMONICS) or [frequency]
            amplitude = steps.swing(means, spectrum, harmonics)
            p_value = min(spectrum.searched_p_value(k * frequency) for k in (1, 2, 3, 4))
            return ResidualCycle(steps.cycle_at(frequency), amplitude, 2 * p_value)
        return min(
            candidates, key=lambda cycle: cycle.p_value, default=ResidualCycle(0.0, 0.0, 1.0)
        )

    def stretch(self) -> ResidualStretch:
        """Return the stretch whose rate differs most, by likelihood ratio, from the rest or a
        neighbour.

        A smooth curve through a jump is too low on one side of it, and too high on the other.
        """
        (counts, means), expected = self._as_poisson, self.residuals.expected
        some = expected[:: -(-len(expected) // DRAWS_FOR_A_SPREAD)]
        contrasts = _Contrasts(len(counts))
        (inside, outside), (expected_inside, expected_outside) = (
            contrasts.sums(counts),
            contrasts.sums(means),
        )
        level = (inside + outside) / (expected_inside + expected_outside)
        gains = xlogy(inside, inside / (level * expected_inside)) + xlogy(
            outside, outside / (level * expected_outside)
        )
        # What the fit has taken up of a contrast is gone from its variance (Louis, 1982).
        low, high = np.quantile(np.log(np.divide(*contrasts.sums(some))), [0.16, 0.84], axis=0)
        taken = ((high - low) / 2) ** 2 / (1 / expected_inside + 1 / expected_outside)
        of_a_cell = np.mean(expected.var(axis=0) / self.residuals.held_out.variance)
        gains /= np.clip((1 - taken) / max(1 - of_a_cell, LEAST_LEFT), LEAST_LEFT, 1)
        k = int(gains.argmax())
        p_value = min(1.0, len(gains) * stats.chi2.sf(2 * gains[k], 1))
        ratio = inside[k] / expected_inside[k] * expected_outside[k] / outside[k]
        first, stop, before = contrasts.cells[:, k]
        # Of two neighbours, name the one that the fit misses by more.
        missed_inside = abs(np.sqrt(inside[k]) - np.sqrt(expected_inside[k]))
        missed_outside = abs(np.sqrt(outside[k]) - np.sqrt(expected_outside[k]))
        if before >= 0 and missed_outside > missed_inside:
            first, stop, ratio = before, first, 1 / ratio
        return ResidualStretch(int(first), int(stop), float(ratio), float(p_value))

    def autocorrelation(self) -> tuple[float, float]:
        """Return the correlation of neighbouring cells or blocks of them, and its p-value.

        Only a positive one is tested for, since leaving one out makes it negative by itself.
        """
        tests = []
        for run in (1, 4, 16):
            counts, means = (self.residuals.pooled(x, run) for x in self._as_poisson)
            if len(counts) >= 2 * FEWEST_CELLS or run == 1:
                errors = (counts - means) / np.sqrt(means + 0.1)
                products, squares = errors[1:] * errors[:-1], errors @ errors + 1e-9
                variance = max(
                    products @ products, np.sum(means / (means + 0.1)) ** 2 / len(errors)
                )
                score = products.sum() / variance**0.5
                tests.append((min(1.0, 3 * stats.norm.sf(score)), products.sum() / squares))
        p_value, correlation = min(tests)
        return float(correlation), float(p_value)

    def effect(self) -> ResidualEffect | None:
        """Return the clearest effect by the score test of each of the events' numbers and
        levels.
        """
        events = self.residuals.fit.events
        if (table := events._covariates) is None:
            return None
        counts, means = self._as_poisson
        if events.ndim == 1 and not events.record.is_counts:
            scale = max(1.0, self.residuals.dispersion()[0])
            counts, means = self._steps.counts / scale, self._step_means / scale
            means = means * counts.sum() / means.sum()
        tests = []
        for name, column, is_flag in self._columns(table):
            centred = column - np.average(column, weights=means)
            spread = np.average(centred**2, weights=means) ** 0.5
            if spread > 1e-9 * np.abs(column).max():
                slope = centred @ (counts - means) / (means.sum() * spread**2)
                # The deviance of the tilted means stays honest where few events decide.
                tilted = means * np.exp(np.clip(slope * centred, -CLIPPING, CLIPPING))
                tilted *= counts.sum() / tilted.sum()
                deviance = 2 * np.sum(xlogy(counts, tilted / means))
                score = min(max(deviance, 0), slope**2 * means.sum() * spread**2)
                size = np.clip(slope * (1 if is_flag else 2 * spread), -CLIPPING, CLIPPING)
                tests.append((stats.chi2.sf(score, 1), name, np.exp(size)))
        if not tests:
            return None
        p_value, name, ratio = min(tests)
        return ResidualEffect(name, float(ratio), min(1.0, len(tests) * float(p_value)))

    def _columns(self, table: Covariates) -> Iterator[tuple[str, Array, bool]]:
        """Yield each covariate or level, on the steps in time or the cells of a map."""
        record = self.residuals.fit.events.record
        if record.ndim == 1:
            rows = table.rows_at(self._steps.times[:, None])
            owners, weights = np.arange(len(rows)), np.ones(len(rows))
        else:
            fine = refined(record.cells.edges, table.edges)
            weights = np.outer(*map(np.diff, fine)).ravel() * record.shares(fine)
            middles = product_points(tuple(map(midpoints, fine)))[weights > 0]
            rows, owners, weights = (
                table.rows_at(middles),
                record.cell_of(middles),
                weights[weights > 0],
            )
        size = len(rows) if record.ndim == 1 else len(record.cells)
        totals = np.maximum(np.bincount(owners, weights, size), 1e-300)
        for name, values in zip(table.names, np.nan_to_num(table.values[rows]).T, strict=True):
            levels = len(table.levels.get(name, ()))
            if levels > MOST_LEVELS:
                continue
            is_flag = bool(levels) or np.isin(values, (0, 1)).all()
            for column in (values == k for k in range(levels)) if levels else [values]:
                yield name, np.bincount(owners, weights * column, size) / totals, bool(is_flag)
