"""The cycles in sentences: when the whole rate is highest and lowest, and by how much."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.describe import per_unit
from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining.claims import Claim, Statement, Totals
from pymc_intensity.workflow.explaining.clues import Clues
from pymc_intensity.workflow.explaining.kinds_of_day import KindsOfDay
from pymc_intensity.workflow.explaining.phases import Phases
from pymc_intensity.workflow.fit import Fit

TOPIC = "cycles"
NEAR_THE_TOP = 0.1  # as a share of the cycle's range: among such slots, the fit picks the peak
# No ratio is given to a rate with so few events, or so far below the peak.
FEWEST_EVENTS, LARGEST_RATIO, HARDLY_ANY = 10, 50, 0.03
MUCH_THE_SAME = 1.15  # a ratio of the days' totals
BY_CHANCE = 0.002  # of a peak so far above the trough, which were picked from many slots
WEEKDAYS, WEEKEND = [0, 1, 2, 3, 4], [5, 6]


@dataclass(frozen=True, eq=False)
class Rhythm:
    """One cycle's totals by slot. `fit` is None if its events are on another clock."""

    fit: Fit | None
    phases: Phases
    dispersion: float

    @cached_property
    def totals(self) -> Totals:
        phases = self.phases
        return Totals.of(self.fit, phases.pieces, phases.slots, phases.size, self.dispersion)

    @cached_property
    def observed(self) -> Array:
        """The slots that were watched long enough to be named."""
        exposure = self.totals.exposure
        return np.flatnonzero(exposure > np.median(exposure[exposure > 0]) / 4)

    def _extreme(self, sign: int) -> int:
        totals, slots = self.totals, self.observed
        rates = sign * totals.rates[slots]
        best = slots[rates.argmax()]
        error = math.sqrt(2 * totals.counts[best]) / totals.exposure[best]
        near = rates >= rates.max() - min(NEAR_THE_TOP * np.ptp(rates), error)
        return int(slots[near][np.argmax(sign * totals.fitted[slots][near])])

    @cached_property
    def peak(self) -> int:
        return self._extreme(1)

    @cached_property
    def trough(self) -> int:
        return self._extreme(-1)

    def repeats(self, was_found: bool) -> bool:
        """Whether the peak is above the trough period after period, and not just once.

        A cycle that no test `was_found` by needs stronger evidence.
        """
        phases, rates, pair = self.phases, [], [self.peak, self.trough]
        counts, exposure = self.totals.counts[pair], self.totals.exposure[pair]
        chance = exposure[0] / exposure.sum()
        if stats.binom.sf(counts[0] - 1, counts.sum(), chance) > BY_CHANCE:
            return False
        for slot in pair:
            counts, exposure = (
                np.bincount(phases.periods, values * (phases.slots == slot))
                for values in (phases.pieces.counts, phases.pieces.exposure)
            )
            rates.append(counts / np.where(exposure > 0, exposure, np.nan))
        steps = np.subtract(*np.sqrt(rates))
        steps = steps[np.isfinite(steps)]
        if len(steps) < 2 or not steps.any():
            return False
        score = steps.mean() / max(steps.std(ddof=1), 1e-300) * len(steps) ** 0.5
        if not was_found:
            return bool(phases.size**2 * stats.t.sf(score, len(steps) - 1) < 0.001)
        return bool(score > 3 or np.mean(steps[steps != 0] > 0) >= 0.75)

    def _has_a_ratio(self, high: list[int], low: list[int]) -> bool:
        totals = self.totals
        enough = totals.counts[low].sum() >= FEWEST_EVENTS
        return enough and totals.ratio(high, low).observed <= LARGEST_RATIO

    def _lull(self) -> list[Statement]:
        """Of the run of slots around the trough that have hardly any events, if there is one."""
        totals, slots = self.totals, self.observed
        mean = totals.counts.sum() / totals.exposure.sum()
        slots = np.roll(slots, -int(np.flatnonzero(slots == self.peak)[0]))
        busy = np.cumsum(totals.rates[slots] > HARDLY_ANY * mean)
        quiet = totals.rates[slots] <= HARDLY_ANY * mean
        if not quiet.any():
            return []
        run = slots[quiet & (busy == np.bincount(busy[quiet]).argmax())]
        if mean * totals.exposure[run].sum() < FEWEST_EVENTS:
            return []
        count, when = int(totals.counts[run].sum()), self.phases.name(run[0], run[-1])
        sentence = f"There are no events {when}."
        if count:
            sentence = f"Few events come {when}: {count:,} of {int(totals.counts.sum()):,}."
        return [Statement(TOPIC, sentence, [Claim.counted(count)])]

    def statements(self, subject: str, clock: str = "") -> list[Statement]:
        peak, trough = (self.phases.name(slot, slot) for slot in (self.peak, self.trough))
        opening = f"{subject} peaks {peak}{clock}, when the rate is"
        if self._has_a_ratio([self.peak], [self.trough]):
            ratio = self.totals.ratio(self.peak, self.trough)
            return [
                Statement(TOPIC, f"{opening} {ratio.text(' times')} its lowest, {trough}.", [ratio])
            ]
        ratio = self.totals.ratio(self.peak, slice(None))
        sentence = f"{opening} {ratio.text(' times')} its average."
        return [Statement(TOPIC, sentence, [ratio]), *self._lull()]

    def of_the_week(self) -> list[Statement]:
        """Days go by their totals. Where that is all there is to it, weekends against weekdays."""
        high, low, rates = [self.peak], [self.trough], self.totals.rates
        one_day_is_empty = rates[self.trough] == 0 and np.sum(rates == 0) == 1
        if len(self.observed) == 7 and not one_day_is_empty:
            within = np.ptp(rates[WEEKDAYS]), np.ptp(rates[WEEKEND])
            if max(within) < abs(rates[WEEKEND].mean() - rates[WEEKDAYS].mean()) / 2:
                high, low = (WEEKEND, WEEKDAYS) if self.peak in WEEKEND else (WEEKDAYS, WEEKEND)
        top, unit = self.totals.rate(high), f" {per_unit(self.phases.pieces.events.axis)}"
        opening = f"A weekly cycle peaks {self.phases.name(high[0], high[-1])}, at {top.text(unit)}"
        when_low = self.phases.name(low[0], low[-1])
        if not self._has_a_ratio(high, low):
            return [Statement(TOPIC, f"{opening}.", [top]), *self._lull()]
        ratio, bottom = self.totals.ratio(high, low), self.totals.rate(low)
        sentence = f"{opening}, which is {ratio.text(' times')} the {bottom.text()} {when_low}."
        return [Statement(TOPIC, sentence, [top, ratio, bottom])]

    def of_a_level_week(self) -> list[Statement]:
        """Where only the days' shapes differ."""
        slots, rates = self.observed, self.totals.rates[self.observed]
        if not rates.max() < MUCH_THE_SAME * rates.min():
            return []
        ratio = self.totals.ratio(int(slots[rates.argmax()]), int(slots[rates.argmin()]))
        sentence = (
            "The days of the week have much the same totals: the busiest has "
            f"{ratio.text(' times')} the events of the quietest."
        )
        return [Statement(TOPIC, sentence, [ratio])]


def _of_the_day(whole: Rhythm, was_found: bool, clock: str) -> list[Statement]:
    days = KindsOfDay(whole.phases.pieces.events, whole.dispersion)
    if days.evidence(days.weekend):
        kinds = {
            subject: Rhythm(whole.fit, whole.phases.only(kept), whole.dispersion)
            for subject, kept in (("On weekdays", ~days.weekend), ("At weekends", days.weekend))
        }
        return [
            statement
            for subject, rhythm in kinds.items()
            if rhythm.repeats(was_found)
            for statement in rhythm.statements(f"{subject} the daily cycle", clock)
        ]
    return whole.statements("A daily cycle", clock) if whole.repeats(was_found) else []


def _periods(fit: Fit, clues: Clues) -> dict[str | float, bool]:
    """The fit's and those that were found, from the shortest on, with whether each was found."""
    axis, periods = fit.events.axis, {}
    for name, profile in fit.curve.profiles(fit.draws(1)).items():
        if profile.period:
            periods[name if name in words.ADJECTIVES and axis.dated else profile.period] = False
    for cycle in clues.cycles:
        length = axis.span("cycle", cycle)
        # Two periods are one if they drift apart by less than half a turn over the window.
        turns = {
            own: fit.events.record.length * abs(1 / axis.span("cycle", own) - 1 / length)
            for own in periods
        }
        periods[next((own for own in turns if turns[own] < 0.5), cycle)] = True
    return dict(sorted(periods.items(), key=lambda item: axis.span("cycle", item[0])))


def of_cycles(
    fit: Fit, clues: Clues, clock: str, as_written: Events | None = None
) -> dict[str | float, list[Statement]]:
    """By period. `as_written` has each event at the time that its own `clock` showed."""
    said: dict[str | float, list[Statement]] = {}
    for period, was_found in _periods(fit, clues).items() if fit.events.n_events else ():
        follows_the_clock = as_written is not None and period in ("day", "week")
        events = as_written if as_written is not None and follows_the_clock else fit.events
        rhythm = Rhythm(
            None if follows_the_clock else fit, Phases.of(events, period), clues.dispersion
        )
        if period == "day":
            said[period] = _of_the_day(rhythm, was_found, f" ({clock})")
        elif not rhythm.repeats(was_found):
            said[period] = rhythm.of_a_level_week() if period == "week" and was_found else []
        elif period == "week":
            said[period] = rhythm.of_the_week()
        else:
            origin = "" if isinstance(period, str) else ", counted from the window's start"
            said[period] = rhythm.statements(f"A {words.cycle(events.axis, period)}", origin)
    return {period: statements for period, statements in said.items() if statements}
