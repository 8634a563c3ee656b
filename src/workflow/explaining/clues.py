"""What the events seem to hold, from quick tests, which a `Contest` of quick fits may overrule."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import minimize_scalar

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.triggering.density import excite_draws
from pymc_intensity.events import Events
from pymc_intensity.events.storage.exposure import locate
from pymc_intensity.events.time import clock, rounding
from pymc_intensity.models.builder import UnsuitableDataError
from pymc_intensity.models.log_linear.cycles import chosen_periods, finest_time
from pymc_intensity.models.log_linear.regression import MOST_CATEGORIES
from pymc_intensity.models.log_linear.terms.noise import can_show_noise
from pymc_intensity.models.triggering.history import History
from pymc_intensity.models.triggering.response import Response
from pymc_intensity.workflow.checks.baseline import Baseline
from pymc_intensity.workflow.checks.fine_steps import FineSteps
from pymc_intensity.workflow.explaining import shapes
from pymc_intensity.workflow.explaining.contest import Contest
from pymc_intensity.workflow.explaining.kinds_of_day import KindsOfDay
from pymc_intensity.workflow.explaining.special_days import SpecialDays

# P-values of a cycle: enough by itself; enough for a contest; so small that it needs none.
LEVEL, WORTH_A_FIT, BEYOND_DOUBT = 0.01, 0.2, 1e-10
LONG_SERIES = 5000  # counts, from which a contest would cost a good part of the answer's time
BRIEF = 3  # intervals: a shock that is no state of its own
MOST_BINS, FEWEST_EVENTS = 200, 20
TRIGGERING_GAIN, LEAST_SHARE, MOST_FOR_OMORI = 5.0, 0.05, 100_000


@dataclass(eq=False)
class Clues:
    """`shape` is an `Outline`'s kind, and `changes` are offsets. `cycles` are as for `additive`.

    `kernel` is the likelier one, if events trigger others. `shared_times` says that they come in
    batches at one instant, as the lines of an order do. `day_differs_by` is what the daily cycle's
    shape depends on, the clearest first. `shocks` are jumps or wild days that no smooth curve has.
    """

    shape: str = "flat"
    terms: int = 0
    changes: list[float] = field(default_factory=list)
    cycles: list[str | float] = field(default_factory=list)
    dispersion: float = 1.0
    kernel: str | None = None
    could_trigger: bool = False
    shared_times: bool = False
    day_differs_by: list[str] = field(default_factory=list)
    shocks: bool = False
    special: SpecialDays = field(default_factory=SpecialDays)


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
        totals = (np.bincount(self.bins, v) for v in (self.counts, self.means))
        return places / self.events.record.length, next(totals), next(totals)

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
    try:
        history = History.of(events, events.record, np.zeros((2, 0)), None)
    except UnsuitableDataError:
        history = None
    if (points := events.record.points) is not None and not events.axis.folded:
        clues.shared_times = rounding.come_in_batches(points[:, 0])
    if history is not None and not clues.shared_times:
        clues.could_trigger, share = True, 0.0
        # A flexible background takes some of the bursts, and a stiffer one then gives them back.
        for _ in range(3):
            clues.kernel, share = _triggering(steps, history, steps.fitted(outline))
            if clues.kernel is None:
                break
            outline = shapes.outline(*coarse, max(spread, (1 - min(share, 0.97)) ** -2))
        if contest and clues.kernel:
            clues.kernel = contest.kernel(
                clues.kernel, clues.cycles, events.n_events <= MOST_FOR_OMORI
            )
            if clues.kernel is None:
                clues.could_trigger, outline = False, shapes.outline(*coarse, spread)
            elif outline.kind != "flat" and not contest.has_trend(clues.kernel, clues.cycles):
                outline = shapes.flat(*coarse[1:])
    clues.dispersion = spread
    if events.record.is_counts:
        used = outline.terms + 2 * len(outline.jumps) + 6 * len(clues.cycles)
        clues.dispersion = shapes.dispersion_of(steps.counts, steps.fitted(outline), used)
    if "day" in clues.cycles:
        clues.day_differs_by = KindsOfDay(events, clues.dispersion).shaping()
    clues.shape, clues.terms = outline.kind, outline.terms
    if outline.kind == "steps" and not clues.kernel and shapes.odds_of_jumps(*coarse, spread) < 0.5:
        # A narrow peak takes too many cosines, and so passes for jumps.
        clues.shape, clues.terms = "smooth", 2 * len(outline.jumps)
    if clues.shape == "steps":
        clues.changes = steps.starts[steps.bins.searchsorted(outline.jumps)].tolist()
    if contest and events.record.is_counts and clues.dispersion > 1 and not events.axis.folded:
        _look_for_shocks(events, clues)
    return clues


def _look_for_shocks(events: Events, clues: Clues) -> None:
    """Where the choice would otherwise fall on a model that does not expect them."""
    is_settled = clues.shape != "steps" and (clues.cycles or clues.shape == "rough")
    if is_settled or clues.kernel or not can_show_noise(events.record):
        return
    if len(events.record.cells) > LONG_SERIES or clues.special.terms:
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the chosen model's are passed on
        try:
            found = Baseline(events, cycles=clues.cycles).spans
        except ValueError:
            return
    is_brief = [end - start < (BRIEF + 0.5) * finest_time(events) for start, end in found]
    clues.shocks = any(is_brief) if clues.shape == "steps" else bool(found)


def _cycles(steps: _Steps, contest: Contest | None) -> list[str | float]:
    """The calendar's first, each taken up before the next is sought; then any two others."""
    events, length = steps.events, steps.events.record.length
    found: list[str | float] = []

    def is_there(cycle: str | float, p_value: float) -> bool:
        if contest is None or (p_value < LEVEL and len(events.record.cells) > LONG_SERIES):
            return p_value < LEVEL
        return p_value < BEYOND_DOUBT or (p_value < WORTH_A_FIT and contest.has_cycle(cycle, found))

    steps.take_up(found)
    spectrum = steps.spectrum(steps.means)
    for name in (period.name for period in chosen_periods(events, None)):
        harmonics = steps.harmonics(name)
        if harmonics and is_there(name, spectrum.p_value(harmonics)):
            found.append(name)
            steps.take_up(found)
            spectrum = steps.spectrum(steps.means)
    for _ in range(1 if found else 2):
        known = [length / events.axis.span("cycle", cycle) for cycle in found]
        if (frequency := spectrum.strongest(known, LEVEL / 10 if found else LEVEL)) is None:
            break
        cycle = steps.cycle_at(frequency)
        if cycle in found or (contest and not contest.has_cycle(cycle, found)):
            break
        found.append(cycle)
        steps.take_up(found)
        spectrum = steps.spectrum(steps.means)
    return found


def _triggering(steps: _Steps, history: History, means: Array) -> tuple[str | None, float]:
    """The best kernel of a grid on this background, if it gains enough, and its share."""
    record, times = steps.events.record, history.observed
    gap, ends = np.diff(history.windows).sum() / len(times), np.array([0, record.length])
    at = locate(np.append(steps.starts, record.length), times)
    own = (
        (means / steps.widths)[at]
        / means.sum()
        * history.units
        / record.exposure.at(times, record.tolerance[0]).clip(1e-300)
    )
    step = finest_time(steps.events)
    delays = np.geomspace(max(1e-4 * gap, step), max(min(30 * gap, record.length / 100), step), 16)
    delays = delays[:, None]
    response = Response(True, record.length, record.length, delays[0, 0], np.zeros(0))
    tails = np.vstack([response.unit_heights(delays[:12], power) for power in (1.15, 1.5)])
    grids = {
        "exponential": (np.zeros(0), 1 / delays, 1 / delays),
        "omori": (response.rates, tails, response.rates + 0 * tails),
    }
    best = {}
    for kernel, (fixed, heights, rates) in grids.items():
        line = history.timeline(fixed, True, edges=ends)
        answers = excite_draws(line, heights, rates, np.zeros(len(heights)), len(times) + 2)
        best[kernel] = max(_mixed(row[:-2] / (row[-1] + 1e-300) / own) for row in answers)
        if len(best) == 1 and (best[kernel][0] < TRIGGERING_GAIN or best[kernel][1] < LEAST_SHARE):
            return None, 0.0
        if len(times) > MOST_FOR_OMORI:
            break
    kernel = max(best, key=lambda name: best[name][0] - 3 * (name == "omori"))
    return kernel, best[kernel][1]


def _mixed(ratios: Array) -> tuple[float, float]:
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
