"""Screen the events by quick tests for the features that a model must allow for.

Cycles are sought in the periodogram, the trend's shape by `trend_shape`, overdispersion by
Pearson's statistic, and triggering by the likelihood of a mixture with exponential kernels. Where a
test is in doubt, `bayes_factors` compares quick fits, and may overrule it.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import minimize_scalar

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.storage.exposure import locate
from pymc_intensity.events.time import clock, rounding
from pymc_intensity.models.baselines.excitation import Excitation
from pymc_intensity.models.covariate_rules import MOST_CATEGORIES
from pymc_intensity.models.periods import chosen_periods, finest_time
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.fine_steps import FineSteps
from pymc_intensity.workflow.explaining import trend_shape
from pymc_intensity.workflow.explaining.bayes_factors import QuickComparisons
from pymc_intensity.workflow.explaining.kinds_of_day import KindsOfDay
from pymc_intensity.workflow.explaining.special_days import SpecialDays
from pymc_intensity.workflow.summaries.pieces import Pieces, round_step

# Below this p-value a test is enough by itself, where no fits are compared.
LEVEL = 0.01
# Below this p-value a cycle is worth comparing fits for, and below the next it needs none.
WORTH_A_FIT = 0.2
BEYOND_DOUBT = 1e-10
# From so many counts on, comparing fits would cost a good part of the answer's time.
LONG_SERIES = 5000
ROUND_STEPS = ("1s", "1min", "1h", "1D", "month", "year")
# In a longer record no daily cycle is sought, since its model would be too large.
MOST_YEARS_BY_HOUR = 30
# The trend's shape is judged on at most so many bins, which keeps the search for jumps quick.
MOST_BINS = 200
# Fewer times than this are taken to have a constant rate. A judgement.
FEWEST_EVENTS = 20
# Triggering must gain so much log-likelihood, and explain this share of the events. Both are
# judgements; the first allows for the search among kernels.
TRIGGERING_GAIN = 5.0
LEAST_SHARE = 0.05


class Jump(NamedTuple):
    """A sudden change at this offset, by this factor once the cycles are allowed for."""

    time: float
    factor: float


@dataclass(eq=False)
class Features:
    """What the events seem to hold. `shape` is the trend's kind, with so many smooth `terms`.

    `kernel` is the likelier one, if events trigger others. `shared_times` says that they come in
    batches at one instant, as the lines of an order do. `day_differs_by` is what the daily cycle's
    shape depends on, the clearest first.
    """

    shape: str = "flat"
    terms: int = 0
    jumps: list[Jump] = field(default_factory=list)
    cycles: list[str | float] = field(default_factory=list)
    dispersion: float = 1.0
    kernel: str | None = None
    shared_times: bool = False
    day_differs_by: list[str] = field(default_factory=list)
    special: SpecialDays = field(default_factory=SpecialDays)

    def longest_cycle(self, events: Events) -> float:
        """Return the length of the longest cycle, or 0 if there is none."""
        return max((events.axis.span("cycle", cycle) for cycle in self.cycles), default=0.0)


class _Steps(FineSteps):
    """Fine steps whose `means` take up each part of the rate as it is found, with coarse `bins`."""

    def __init__(self, events: Events, special: SpecialDays) -> None:
        super().__init__(events)
        record = events.record
        self.flat = self.means = self.exposure * record.mean_rate * special.factors(self.times)
        number = min(MOST_BINS, max(record.n_events, 1))
        run = np.arange(len(self.times)) // -(-len(self.times) // number)
        even = (self.times * number / record.length).astype(int)
        self.bins = np.unique(run if record.is_counts else even, return_inverse=True)[1]

    def _phases(self, cycle: str | float) -> Array:
        """Return each step's slot of the cycle. There are as many slots as the events can fill."""
        axis, plenty = self.events.axis, int(np.clip(self.counts.sum() ** 0.5 / 2, 6, 48))
        slots = min(plenty, round(axis.span("cycle", cycle) / self.finest))
        if not isinstance(cycle, str):
            return (self.times / cycle % 1 * slots).astype(int)
        wall = axis.labels(self.times).tz_localize(None)
        shares = np.asarray((wall - wall.normalize()) / clock.DAY)
        if cycle == "week":
            shares, slots = (wall.day_of_week.to_numpy() + shares) / 7, 7 * max(slots // 6, 1)
        elif cycle == "year":
            shares = (wall.day_of_year.to_numpy() - 1 + shares) / 365.25 % 1
        return (shares * slots).astype(int)

    def _design(self) -> Array | None:
        """Return the covariates as standardised columns by step, or None if there are none."""
        if (table := self.events._covariates) is None:
            return None
        unwieldy = [name for name, levels in table.levels.items() if len(levels) > MOST_CATEGORIES]
        if len(unwieldy) == len(table.names):
            return None
        frame = pd.get_dummies(
            table.frame(True).drop(columns=unwieldy), drop_first=True, dtype=float
        )
        values = frame.to_numpy(float)[table.rows_at(self.times[:, None])]
        values = values[:, values.std(axis=0) > 0]
        return (values - values.mean(axis=0)) / values.std(axis=0)

    def take_up(self, cycles: list[str | float]) -> None:
        """Fit the cycles and the covariates in turn, beside a coarse trend that is not kept."""
        coarse = (8 * self.times / self.events.record.length).astype(int)
        groups, design = list(map(self._phases, cycles)), self._design()
        means, trend = self.flat.copy(), np.ones(len(self.flat))
        for _ in range(3 if groups or design is not None else 0):
            if design is not None:
                both = np.column_stack([design, np.eye(8)[coarse]])
                factors, weights = trend_shape.regression(both, self.counts, means * trend)
                of_covariates_alone = np.exp(design @ weights[: design.shape[1]])
                means, trend = means * of_covariates_alone, trend * factors / of_covariates_alone
            for group, part in [(coarse, trend), *((group, means) for group in groups)]:
                observed, expected = (np.bincount(group, v) for v in (self.counts, means * trend))
                part *= ((observed + 1) / (expected + 1))[group]
        self.means = means

    def coarse(self) -> tuple[Array, Array, Array]:
        """Return the bins' places from 0 to 1, their counts without spikes, and their means."""
        places = np.bincount(self.bins, self.times) / np.bincount(self.bins)
        counts, means = (np.bincount(self.bins, v) for v in (self.counts, self.means))
        return places / self.events.record.length, trend_shape.without_spikes(counts, means), means

    def dated(self, shape: trend_shape.TrendShape, k: int) -> Jump:
        """Return the trend's jump number `k`, at the likeliest round time within a bin of it."""
        axis, record, first = self.events.axis, self.events.record, shape.jumps[k]
        near = np.flatnonzero(np.abs(self.bins - first + 0.5) < 1)
        _, counts, means = self.coarse()
        sides = slice(max(first - 3, 0), first), slice(first, first + 3)
        before, after = ((counts[side].sum() + 0.5) / means[side].sum() for side in sides)
        if shape.kind == "steps":
            before, after = shape.rates[first - 1 : first + 1]
        gains = self.counts[near] * np.log(before / after) - self.means[near] * (before - after)
        time = self.starts[near[np.append(0, np.cumsum(gains)[:-1]).argmax()]]
        if not record.is_counts:
            step = round_step(axis, max(record.length / MOST_BINS / 4, self.finest), ROUND_STEPS)
            edges = Pieces.of(self.events, step).edges[1:-1]
            time = edges[np.abs(edges - time).argmin()]
        return Jump(float(time), float(after / before))

    def fitted(self, shape: trend_shape.TrendShape) -> Array:
        """Return the steps' means times the trend."""
        if shape.kind != "smooth":
            return self.means * shape.rates[self.bins]
        places = self.coarse()[0] * self.events.record.length
        return self.means * np.interp(self.times, places, shape.rates)


def features_of(events: Events, comparisons: QuickComparisons | None = None) -> Features:
    """Return the features of these events. With `comparisons`, doubts are settled by quick fits."""
    special = comparisons.special if comparisons else SpecialDays()
    if (events.n_events < FEWEST_EVENTS and not events.record.is_counts) or not events.n_events:
        return Features(special=special)
    if events.ndim > 1:
        return Features("smooth" if _is_uneven(events) else "flat")
    steps, features = _Steps(events, special), Features(special=special)
    if len(steps.counts) >= 12 and not events.axis.folded:
        features.cycles = _cycles(steps, comparisons)
    steps.take_up(features.cycles)
    coarse = steps.coarse()
    shape = trend_shape.best_shape(*coarse, trend_shape.local_dispersion(*coarse[1:]))
    used = shape.terms + 2 * len(shape.jumps)
    spread = trend_shape.dispersion_of(coarse[1], coarse[2] * shape.rates, used)
    shape = trend_shape.best_shape(*coarse, spread)
    excitation = Excitation.of(events)
    if (points := events.record.points) is not None and not events.axis.folded:
        features.shared_times = rounding.come_in_batches(points[:, 0])
    if excitation is not None and not features.shared_times:
        # A flexible background takes some of the bursts, and a stiffer one then gives them back.
        for _ in range(3):
            share = _triggered_share(steps, excitation, steps.fitted(shape))
            features.kernel = "exponential" if share else None
            if not share:
                break
            shape = trend_shape.best_shape(*coarse, max(spread, (1 - min(share, 0.97)) ** -2))
        if comparisons and features.kernel:
            features.kernel = comparisons.kernel(features.cycles)
            if features.kernel is None:
                shape = trend_shape.best_shape(*coarse, spread)
            elif shape.kind != "flat" and not comparisons.has_trend(
                features.kernel, features.cycles
            ):
                shape = trend_shape.flat(*coarse[1:])
    features.dispersion = spread
    if events.record.is_counts:
        used = shape.terms + 2 * len(shape.jumps) + 6 * len(features.cycles)
        features.dispersion = trend_shape.dispersion_of(steps.counts, steps.fitted(shape), used)
    if "day" in features.cycles:
        features.day_differs_by = KindsOfDay(events, features.dispersion).shaping()
    features.shape, features.terms = shape.kind, shape.terms
    features.jumps = [steps.dated(shape, k) for k in range(len(shape.jumps))]
    return features


def _cycles(steps: _Steps, comparisons: QuickComparisons | None) -> list[str | float]:
    """Return the calendar's cycles, each taken up before the next is sought, or else two others."""
    events, length = steps.events, steps.events.record.length
    cycles: list[str | float] = []

    def is_there(cycle: str | float, p_value: float) -> bool:
        if comparisons is None or (p_value < LEVEL and len(events.record.cells) > LONG_SERIES):
            return p_value < LEVEL
        return p_value < BEYOND_DOUBT or (
            p_value < WORTH_A_FIT and comparisons.has_cycle(cycle, cycles)
        )

    steps.take_up(cycles)
    spectrum = steps.spectrum(steps.means)
    for name in (period.name for period in chosen_periods(events, None)):
        if name == "day" and not _has_times_of_day(events):
            continue
        harmonics = steps.harmonics(name)
        if harmonics and is_there(name, spectrum.p_value(harmonics)):
            cycles.append(name)
            steps.take_up(cycles)
            spectrum = steps.spectrum(steps.means)
    follows_the_calendar = bool(cycles or (comparisons and comparisons.special.terms))
    for _ in range(1 if cycles else 2):
        known = [length / events.axis.span("cycle", cycle) for cycle in cycles]
        if (frequency := spectrum.strongest(known, LEVEL / 10 if cycles else LEVEL)) is None:
            break
        cycle = steps.cycle_at(frequency)
        cycle = 1.0 if not isinstance(cycle, str) and words.is_a_year(events.axis, cycle) else cycle
        if follows_the_calendar and not isinstance(cycle, str):
            break  # since it is nearly always a sideband of the calendar's
        span = events.axis.span
        is_within_a_day = events.axis.dated and span("cycle", cycle) < 1.1 * span("day", "day")
        if is_within_a_day and not _has_times_of_day(events):
            break
        if cycle in cycles or (comparisons and not comparisons.has_cycle(cycle, cycles)):
            break
        cycles.append(cycle)
        steps.take_up(cycles)
        spectrum = steps.spectrum(steps.means)
    return cycles


def _has_times_of_day(events: Events) -> bool:
    """Say whether a daily cycle should be sought.

    It should not if many times are dates that were stored at a fixed hour, or if the record is very
    long.
    """
    axis, record = events.axis, events.record
    if record.length > MOST_YEARS_BY_HOUR * axis.span("year", "year"):
        return False
    if record.points is None:
        return True
    some = np.unique(record.points[:: record.n_events // 1000 + 1, 0])
    shares = pd.Series(axis.labels(some).tz_localize(None).round("s").time).value_counts(
        normalize=True
    )
    # The two commonest times are taken together, since summer time may have moved that hour.
    return bool(shares[:2].sum() < np.clip(6 / len(shares), 0.25, 0.5))


def _triggered_share(steps: _Steps, excitation: Excitation, means: Array) -> float:
    """Return the share of events that the best exponential kernel explains; 0 if it gains
    little.
    """
    record, times = steps.events.record, excitation.times
    gap, step = excitation.mean_gap, finest_time(steps.events)
    edges = np.append(steps.starts, record.length)
    density = (means / steps.widths / means.sum())[locate(edges, times)]
    density *= excitation.units / record.exposure.at(times, record.tolerance[0]).clip(1e-300)
    longest = max(min(30 * gap, record.length / 100), step)
    decays = 1 / np.geomspace(max(1e-4 * gap, step), longest, 16)[:, None]
    gain, share = max(_best_mixture(row / density) for row in excitation.densities(decays))
    return share if gain > TRIGGERING_GAIN and share > LEAST_SHARE else 0.0


def _best_mixture(ratios: Array) -> tuple[float, float]:
    """Return the largest Σ log(1 − s + s · ratio), and the share s that gives it."""
    best = minimize_scalar(
        lambda s: -np.log1p(s * (ratios - 1)).sum(), bounds=(0, 0.999), options={"xatol": 1e-3}
    )
    return -float(best.fun), float(best.x)


def _is_uneven(events: Events) -> bool:
    """Say whether points are spread unevenly, by Pearson's test on blocks of four sizes."""
    cells, lengths = events.record.cells, events.record.lengths
    means = cells.exposure * events.n_events / cells.exposure.sum()
    for side in (2, 4, 8, 16):
        corners = (side * (cells.lower + cells.upper) / 2 / lengths).astype(int)
        block = np.unique(corners, axis=0, return_inverse=True)[1].ravel()
        seen, expected = np.bincount(block, cells.counts), np.bincount(block, means)
        statistic = np.sum((seen - expected) ** 2 / (expected + 0.1))
        if np.median(expected) > 0.4 and stats.chi2.sf(statistic, len(seen) - 1) < LEVEL:
            return True
    return False
