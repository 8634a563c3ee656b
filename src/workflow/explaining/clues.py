"""What the events seem to hold, from quick tests, which a `Contest` of quick fits may overrule."""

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
from pymc_intensity.workflow.explaining import shapes
from pymc_intensity.workflow.explaining.contest import Contest
from pymc_intensity.workflow.explaining.kinds_of_day import KindsOfDay
from pymc_intensity.workflow.explaining.special_days import SpecialDays
from pymc_intensity.workflow.summaries.pieces import Pieces, round_step

# P-values of a cycle: enough by itself; enough for a contest; so small that it needs none.
LEVEL, WORTH_A_FIT, BEYOND_DOUBT = 0.01, 0.2, 1e-10
LONG_SERIES = 5000  # counts, from which a contest would cost a good part of the answer's time
ROUND_STEPS = ("1s", "1min", "1h", "1D", "month", "year")
MOST_YEARS_BY_HOUR = 30  # beyond which no daily cycle is sought, since its model would be too large
MOST_BINS, FEWEST_EVENTS = 200, 20
TRIGGERING_GAIN, LEAST_SHARE = 5.0, 0.05


class Jump(NamedTuple):
    """A sudden change at this offset, by this factor once the cycles are allowed for."""

    time: float
    factor: float


@dataclass(eq=False)
class Clues:
    """`shape` is an `Outline`'s kind. `cycles` are as for `additive`.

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
        return max((events.axis.span("cycle", cycle) for cycle in self.cycles), default=0.0)


class _Steps(FineSteps):
    """With `means` that take up each part of the rate as it is found, and coarse `bins`."""

    def __init__(self, events: Events, special: SpecialDays) -> None:
        super().__init__(events)
        record = events.record
        self.flat = self.means = self.exposure * record.mean_rate * special.factors(self.times)
        number = min(MOST_BINS, max(record.n_events, 1))
        run = np.arange(len(self.times)) // -(-len(self.times) // number)
        even = (self.times * number / record.length).astype(int)
        self.bins = np.unique(run if record.is_counts else even, return_inverse=True)[1]

    def _phases(self, cycle: str | float) -> Array:
        """Each step's slot of the cycle: as many as the events can fill."""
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
        """The cycles and the covariates, fitted in turn beside a coarse trend that is not kept."""
        coarse = (8 * self.times / self.events.record.length).astype(int)
        groups, design = list(map(self._phases, cycles)), self._design()
        means, trend = self.flat.copy(), np.ones(len(self.flat))
        for _ in range(3 if groups or design is not None else 0):
            if design is not None:
                both = np.column_stack([design, np.eye(8)[coarse]])
                factors, weights = shapes.regression(both, self.counts, means * trend)
                own = np.exp(design @ weights[: design.shape[1]])
                means, trend = means * own, trend * factors / own
            for group, part in [(coarse, trend), *((group, means) for group in groups)]:
                seen, expected = (np.bincount(group, v) for v in (self.counts, means * trend))
                part *= ((seen + 1) / (expected + 1))[group]
        self.means = means

    def coarse(self) -> tuple[Array, Array, Array]:
        places = np.bincount(self.bins, self.times) / np.bincount(self.bins)
        counts, means = (np.bincount(self.bins, v) for v in (self.counts, self.means))
        return places / self.events.record.length, shapes.without_spikes(counts, means), means

    def dated(self, outline: shapes.Outline, k: int) -> Jump:
        """One of the outline's jumps, at the likeliest round time within a bin of it."""
        axis, record, first = self.events.axis, self.events.record, outline.jumps[k]
        near = np.flatnonzero(np.abs(self.bins - first + 0.5) < 1)
        _, counts, means = self.coarse()
        sides = slice(max(first - 3, 0), first), slice(first, first + 3)
        before, after = ((counts[side].sum() + 0.5) / means[side].sum() for side in sides)
        if outline.kind == "steps":
            before, after = outline.rates[first - 1 : first + 1]
        gains = self.counts[near] * np.log(before / after) - self.means[near] * (before - after)
        time = self.starts[near[np.append(0, np.cumsum(gains)[:-1]).argmax()]]
        if not record.is_counts:
            step = round_step(axis, max(record.length / MOST_BINS / 4, self.finest), ROUND_STEPS)
            edges = Pieces.of(self.events, step).edges[1:-1]
            time = edges[np.abs(edges - time).argmin()]
        return Jump(float(time), float(after / before))

    def fitted(self, outline: shapes.Outline) -> Array:
        if outline.kind != "smooth":
            return self.means * outline.rates[self.bins]
        places = self.coarse()[0] * self.events.record.length
        return self.means * np.interp(self.times, places, outline.rates)


def clues_in(events: Events, contest: Contest | None = None) -> Clues:
    special = contest.special if contest else SpecialDays()
    if (events.n_events < FEWEST_EVENTS and not events.record.is_counts) or not events.n_events:
        return Clues(special=special)
    if events.ndim > 1:
        return Clues("smooth" if _is_uneven(events) else "flat")
    steps, clues = _Steps(events, special), Clues(special=special)
    if len(steps.counts) >= 12 and not events.axis.folded:
        clues.cycles = _cycles(steps, contest)
    steps.take_up(clues.cycles)
    coarse = steps.coarse()
    outline = shapes.outline(*coarse, shapes.local_dispersion(*coarse[1:]))
    used = outline.terms + 2 * len(outline.jumps)
    spread = shapes.dispersion_of(coarse[1], coarse[2] * outline.rates, used)
    outline = shapes.outline(*coarse, spread)
    excitation = Excitation.of(events)
    if (points := events.record.points) is not None and not events.axis.folded:
        clues.shared_times = rounding.come_in_batches(points[:, 0])
    if excitation is not None and not clues.shared_times:
        # A flexible background takes some of the bursts, and a stiffer one then gives them back.
        for _ in range(3):
            share = _triggered_share(steps, excitation, steps.fitted(outline))
            clues.kernel = "exponential" if share else None
            if not share:
                break
            outline = shapes.outline(*coarse, max(spread, (1 - min(share, 0.97)) ** -2))
        if contest and clues.kernel:
            clues.kernel = contest.kernel(clues.cycles)
            if clues.kernel is None:
                outline = shapes.outline(*coarse, spread)
            elif outline.kind != "flat" and not contest.has_trend(clues.kernel, clues.cycles):
                outline = shapes.flat(*coarse[1:])
    clues.dispersion = spread
    if events.record.is_counts:
        used = outline.terms + 2 * len(outline.jumps) + 6 * len(clues.cycles)
        clues.dispersion = shapes.dispersion_of(steps.counts, steps.fitted(outline), used)
    if "day" in clues.cycles:
        clues.day_differs_by = KindsOfDay(events, clues.dispersion).shaping()
    clues.shape, clues.terms = outline.kind, outline.terms
    clues.jumps = [steps.dated(outline, k) for k in range(len(outline.jumps))]
    return clues


def _cycles(steps: _Steps, contest: Contest | None) -> list[str | float]:
    """The calendar's first, each taken up before the next is sought; or else any two others."""
    events, length = steps.events, steps.events.record.length
    found: list[str | float] = []

    def is_there(cycle: str | float, p_value: float) -> bool:
        if contest is None or (p_value < LEVEL and len(events.record.cells) > LONG_SERIES):
            return p_value < LEVEL
        return p_value < BEYOND_DOUBT or (p_value < WORTH_A_FIT and contest.has_cycle(cycle, found))

    steps.take_up(found)
    spectrum = steps.spectrum(steps.means)
    for name in (period.name for period in chosen_periods(events, None)):
        if name == "day" and not _has_times_of_day(events):
            continue
        harmonics = steps.harmonics(name)
        if harmonics and is_there(name, spectrum.p_value(harmonics)):
            found.append(name)
            steps.take_up(found)
            spectrum = steps.spectrum(steps.means)
    follows_the_calendar = bool(found or (contest and contest.special.terms))
    for _ in range(1 if found else 2):
        known = [length / events.axis.span("cycle", cycle) for cycle in found]
        if (frequency := spectrum.strongest(known, LEVEL / 10 if found else LEVEL)) is None:
            break
        cycle = steps.cycle_at(frequency)
        cycle = 1.0 if not isinstance(cycle, str) and words.is_a_year(events.axis, cycle) else cycle
        if follows_the_calendar and not isinstance(cycle, str):
            break  # since it is nearly always a sideband of the calendar's
        span = events.axis.span
        is_within_a_day = events.axis.dated and span("cycle", cycle) < 1.1 * span("day", "day")
        if is_within_a_day and not _has_times_of_day(events):
            break
        if cycle in found or (contest and not contest.has_cycle(cycle, found)):
            break
        found.append(cycle)
        steps.take_up(found)
        spectrum = steps.spectrum(steps.means)
    return found


def _has_times_of_day(events: Events) -> bool:
    """Not if many are dates that were stored at a fixed hour, or if the record is very long."""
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
    """The share that the best of some exponential kernels explains; 0 if it gains too little."""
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
    """The largest Σ log(1 − s + s · ratio), and its s."""
    best = minimize_scalar(
        lambda s: -np.log1p(s * (ratios - 1)).sum(), bounds=(0, 0.999), options={"xatol": 1e-3}
    )
    return -float(best.fun), float(best.x)


def _is_uneven(events: Events) -> bool:
    """Pearson's test on blocks of four sizes."""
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
