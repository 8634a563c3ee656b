"""Put the cycles into sentences: when a typical day, week or year is highest and lowest."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.describe import plural
from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining.claims import Claim, Statement
from pymc_intensity.workflow.explaining.cycle_slots import CycleSlots
from pymc_intensity.workflow.explaining.kinds_of_day import KindsOfDay
from pymc_intensity.workflow.explaining.screening import Features
from pymc_intensity.workflow.explaining.typical import (
    FEWEST_FOR_A_MEDIAN,
    eras_of,
    typical_ratio,
    weights_of,
)
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.surprises.episodes import known_exposure

TOPIC = "cycles"
# Slots beside the highest or the lowest join it if they lie within this share of the cycle's range.
NEARLY_EQUAL = 0.12
# A slot with less than this share of the mean rate has hardly any events, and no ratio is given.
HARDLY_ANY = 0.05
# With fewer events in the trough, a ratio to it would be erratic.
FEWEST_IN_A_TROUGH = 12
# The resamples of the bootstrap. Only a rough standard error is needed.
RESAMPLES = 30
# The next four thresholds are judgements.
# From this standard error on, as a share of the cycle's range, neighbouring slots are averaged.
ERRATIC = 0.06
# Another slot may pass the peak in one era by this share of the cycle's range.
RIVAL = 0.2
# The least ratio of the peak to the trough that is worth a sentence.
NOTABLE = 1.05
# Where the trough is nearly empty, the least ratio of the peak to the other busy slots.
CLEAR_PEAK = 1.25


@dataclass(frozen=True, eq=False)
class CycleProfile:
    """One cycle's counts by (period, slot). `fit` is None if its events are on another clock."""

    fit: Fit | None
    partition: CycleSlots

    def _by_slot(self, values: Array) -> Array:
        """Sum the pieces' values by (period, slot)."""
        partition, size = self.partition, self.partition.size
        kept = values * (partition.slots >= 0)
        places = size * partition.periods + partition.slots.clip(0)
        return np.bincount(places, kept, size * (partition.periods.max() + 1)).reshape(-1, size)

    @cached_property
    def counts(self) -> Array:
        return self._by_slot(self.partition.pieces.counts)

    @cached_property
    def exposure(self) -> Array:
        """The exposure by (period, slot), which is 0 where the window or a gap cuts a slot
        short.
        """
        pieces = self.partition.pieces
        watched = self._by_slot(np.diff(pieces.edges) * (pieces.exposure > 0))
        return self._by_slot(pieces.exposure) * (watched > np.median(watched[watched > 0]) / 2)

    def _profile_of(self, periods: Array | slice) -> Array:
        """Return each slot's typical rate, over that of its period, in these periods."""
        exposure = self.exposure[periods]
        is_observed = exposure > 0
        counts = self.counts[periods] * is_observed
        whole = (is_observed.sum(axis=1) == is_observed.sum(axis=1).max()) & counts.any(axis=1)
        if whole.sum() >= 3 and np.median(counts[is_observed]) >= FEWEST_FOR_A_MEDIAN:
            rates = np.ma.masked_where(~is_observed, counts / np.where(is_observed, exposure, 1))[
                whole
            ]
            return np.ma.median(rates / rates.mean(axis=1, keepdims=True), axis=0).filled(np.nan)
        weights = weights_of(counts.sum(axis=1))
        rates = weights @ counts / np.where(is_observed.any(axis=0), weights @ exposure, np.nan)
        return rates / max(np.nanmean(rates), 1e-300)

    @cached_property
    def profile(self) -> Array:
        """By slot, its typical rate over that of its period. NaN if it was never observed."""
        return self._profile_of(slice(None))

    @cached_property
    def errors(self) -> Array:
        """The profile's standard errors: a bootstrap's over periods, and at least Poisson's."""
        observed, rng = np.flatnonzero(self.exposure.any(axis=1)), np.random.default_rng(0)
        drawn = [self._profile_of(rng.choice(observed, len(observed))) for _ in range(RESAMPLES)]
        poisson = self.profile * len(self.profile) / self.counts.sum()
        return np.sqrt(np.maximum(np.ma.masked_invalid(drawn).var(axis=0).filled(0), poisson))

    def _margin(self, slot: int) -> float:
        """Return how far another slot may lie from this one, and still count as its equal."""
        least = NEARLY_EQUAL * (np.nanmax(self.profile) - np.nanmin(self.profile))
        return float(np.clip(4 * self.errors[slot], least, 2 * least))

    def _runs(self, sign: int, margin: float) -> list[Array]:
        """Return the runs of slots within `margin` of the highest or lowest, the extreme's
        first.
        """
        values = sign * self.profile
        is_erratic = np.median(self.errors) > ERRATIC * np.ptp(values)
        if is_erratic and len(values) >= 12 and self.profile.min() > HARDLY_ANY:
            values = ndimage.uniform_filter1d(values, 3, mode="wrap")
        order = np.roll(np.arange(len(values)), -int(np.nanargmin(values)))
        is_near = values[order] >= np.nanmax(values) - margin
        numbers = np.cumsum(~is_near)
        runs = [order[is_near & (numbers == number)] for number in np.unique(numbers[is_near])]
        return sorted(runs, key=lambda run: -values[run].max())

    def _emptiest(self) -> Array:
        """Return the longest run of slots with hardly any events."""
        return max(self._runs(-1, max(HARDLY_ANY - np.nanmin(self.profile), 0)), key=len)

    def _stays_highest(self, high: Array) -> bool:
        """Whether no other slot is far higher in any era of the record."""
        for periods in eras_of(np.flatnonzero(self.counts.any(axis=1))):
            profile = self._profile_of(periods)
            extent = np.nanmax(profile) - np.nanmin(profile)
            allowed = np.clip(4 * self.errors[high].max(), RIVAL * extent, 2.5 * RIVAL * extent)
            if np.nanmax(profile) - np.nanmax(np.append(profile[high], 0)) > allowed:
                return False
        return True

    def first_hour(self) -> int:
        """Return the hour at which a day starts: 0, or an empty hour if a shift spans midnight."""
        is_shift = min(self.profile[[0, -1]]) > 0.5 and np.nanmin(self.profile) <= HARDLY_ANY
        return int(np.median(self._emptiest())) if is_shift else 0

    def _ratio(self, high: Array, low: Array) -> Claim | None:
        """Return the typical ratio of the rate in the `high` slots to that in the `low` ones."""

        def by_side(table: Array) -> Array:
            return np.column_stack([table[:, side].sum(axis=1) for side in (high, low)])

        is_whole = (self.exposure[:, np.append(high, low)] > 0).all(axis=1, keepdims=True)
        counts, exposure = by_side(self.counts), by_side(self.exposure) * is_whole
        rates = self.profile[high].mean(), max(self.profile[low].mean(), 1e-300)
        if self.fit is not None:
            pieces = self.partition.pieces
            has_cycles = any(p.period for p in self.fit.curve.profiles(self.fit.draws(1)).values())
            fitted = (
                known_exposure(self.fit, pieces) if has_cycles else pieces.expected(self.fit)[0]
            )
            means, watched = (
                by_side(self._by_slot(x)).sum(axis=0) for x in (fitted, pieces.exposure)
            )
            rates = means / watched
        return typical_ratio(counts, exposure, rates[0] / rates[1])

    def statements(self, subject: str, clock: str = "") -> list[Statement]:
        """State when the cycle peaks, against its trough or its average, and when it is empty."""
        profile, name = self.profile, self.partition.name
        if not np.nanmax(profile) > np.nanmin(profile):
            return []
        margin = self._margin(int(np.nanargmax(profile)))
        while len(peaks := self._runs(1, margin)) > 2:  # which are one broad peak
            margin *= 1.3
        high = np.concatenate(peaks)
        low = self._runs(-1, self._margin(int(np.nanargmin(profile))))[0]
        when = " and ".join(name(run[0], run[-1]) for run in sorted(peaks, key=lambda run: run[0]))
        opening = f"{subject} peaks {when}{clock}, typically at"
        if np.nanmin(profile) > HARDLY_ANY and self.counts[:, low].sum() >= FEWEST_IN_A_TROUGH:
            ratio = self._ratio(high, low) if self._stays_highest(high) else None
            if ratio is None or ratio.estimate < NOTABLE:
                return []
            sentence = f"{opening} {ratio.text(' times')} the rate {name(low[0], low[-1])}."
            return [Statement(TOPIC, sentence, [ratio])]
        # Beside slots that are nearly empty, a peak must still stand above the other busy ones.
        of_peak, busy = [], np.setdiff1d(np.flatnonzero(profile > HARDLY_ANY), high)
        is_peak = len(busy) and profile[high].mean() > CLEAR_PEAK * profile[busy].mean()
        is_peak = is_peak and self._stays_highest(high)
        if is_peak and (ratio := self._ratio(high, np.flatnonzero(np.isfinite(profile)))):
            of_peak = [Statement(TOPIC, f"{opening} {ratio.text(' times')} its average.", [ratio])]
        low = self._emptiest()
        count, when = int(self.counts[:, low].sum()), name(low[0], low[-1])
        if self.counts.sum() * len(low) / len(profile) < 10 + 5 * count:
            return of_peak  # since chance or one storm may explain so few
        sentence = f"In all, only {plural(count, 'event')} came" if count else "There are no events"
        sentence = f"{sentence} {when}{'' if of_peak else clock}."
        return [*of_peak, Statement(TOPIC, sentence, [Claim.counted(count)])]


def with_times(events: Events, times: Array) -> Events:
    """Return events at these other sorted times, in the same window."""
    record = replace(events.record, points=times[:, None], breaks=None, counts=None, step=0.0)
    return Events._assemble(events.axis, record)


def describe_cycles(
    fit: Fit, rows: Events, features: Features, clock: str, as_written: Events | None
) -> list[Statement]:
    """State each cycle, from the shortest on.

    `as_written` has each event at the time that its own `clock` showed, if the file had many zones.
    """
    statements, axis, first_hour = list[Statement](), fit.events.axis, 0
    for period in sorted(set(features.cycles), key=lambda cycle: axis.span("cycle", cycle)):
        events = as_written if as_written is not None and period in ("day", "week") else rows
        if features.shared_times and period not in ("day", "week"):
            events = with_times(events, np.unique(events.record.tallies[0]))  # a batch counts once
        is_fitted = events is rows and rows.record.is_counts == fit.events.record.is_counts
        known = fit if is_fitted else None
        partition = CycleSlots.of(events, period, first_hour)
        if period != "day":
            is_named = isinstance(period, str) or words.is_a_year(axis, period)
            origin = "" if is_named else ", counted from the window's start"
            if period == "week" and first_hour:
                origin = f" (with days that start at {first_hour:02}:00)"
            statements += CycleProfile(known, partition).statements(
                f"A {words.cycle(axis, period)}", origin
            )
            continue
        first_hour = CycleProfile(known, partition).first_hour()
        if (days := KindsOfDay(events, features.dispersion)).evidence(
            days.weekend
        ) and not first_hour:
            for subject, kept in (("On weekdays", ~days.weekend), ("At weekends", days.weekend)):
                profile = CycleProfile(known, partition.only(kept))
                statements += profile.statements(f"{subject} the daily cycle", f" ({clock})")[:1]
        else:
            statements += CycleProfile(known, partition).statements("A daily cycle", f" ({clock})")
    return statements
