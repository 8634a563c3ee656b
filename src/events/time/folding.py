"""This module folds events: it wraps time around a period, so that each time becomes a phase.

The folded exposure at a phase is the sum of the exposure at all times with that phase, so partial
periods, gaps and clock changes are accounted for exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_intensity._types import Array, Length, Time, Zone
from pymc_intensity.events.axis import Axis, make_axis
from pymc_intensity.events.checks import reject
from pymc_intensity.events.storage.exposure import Exposure, locate, merge_edges, midpoints
from pymc_intensity.events.storage.record import Record
from pymc_intensity.events.time import calendar, clock, rounding

# A folded record keeps the counts of at most this many of its last periods. A judgement.
MOST_PERIODS = 2000


@dataclass(frozen=True, eq=False)
class Periods:
    """Each period's count and the exposure on the unfolded axis, which folding would hide."""

    edges: Array
    counts: Array
    exposure: Exposure


class Folding:
    """The map from offsets on `axis` to phases on `self.axis`, which follow the wall clock."""

    notes: tuple[str, ...] = ()

    def __init__(self, axis: Axis, period: Length, origin: Time | None, zone: Zone | None) -> None:
        self.source, self.period = axis, axis.span("period", period)
        self.changes = np.array([0.0, axis.lengths[0]])
        if zone is not None and axis.zone is None:
            raise ValueError("tz needs times that have a time zone: use tz_localize on them first.")
        if not axis.dated:
            first = axis.lower[0] if origin is None else axis.numbers("origin", origin)[0]
            self.shifts = np.array([axis.lower[0] - first])
            self.axis = Axis((0.0,), (self.period,), axis.unit, source=axis, first=float(first))
            return
        name, months = axis.zone if zone is None else clock.zone_name(zone), clock.months_in(period)
        start, stop = (end.tz_convert(name) if name else end for end in axis.window)
        wall, changes = self._wall_origin(start, origin, months), pd.DatetimeIndex([start])
        if name:
            changes = changes.append(clock.clock_changes(start, stop))
        if months:
            self.period = float(
                calendar.month_lengths(wall, months).sum() * (clock.DAY / axis.tick)
            )
            changes = changes.union(calendar.month_starts(start, stop))
        self.axis = Axis((0.0,), (self.period,), axis.unit, wall, name, axis, months=months or 0)
        self.changes = np.append(axis.numbers("window", changes), axis.lengths[0])
        self.shifts = self.axis.numbers("window", changes) - self.changes[:-1]

    @cached_property
    def tolerance(self) -> float:
        return float(self.source.tolerance[0] + 1e-12 * self.period)

    @classmethod
    def like(cls, folded: Axis, axis: Axis) -> Self:
        """Return the folding that made `folded`, applied to another stretch of the same time."""
        origin = folded.origin if axis.dated else folded.first
        return cls(
            axis,
            f"{folded.months} months" if folded.months else folded.upper[0],
            origin,
            folded.zone,
        )

    def _wall_origin(
        self, start: pd.Timestamp, origin: Time | None, months: int | None
    ) -> pd.Timestamp:
        """Return the wall-clock time at which a period starts.

        This is the user's `origin`, or else a midnight: Monday's for weeks, and the 1st's for
        months or years.
        """
        if origin is not None:
            return clock.in_zone("origin", clock.datetimes("origin", origin), start.tz)[
                0
            ].tz_localize(None)
        if months:
            return calendar.period_start(start, months)
        midnight = start.tz_localize(None).normalize()
        days = round(self.period * self.source.tick / clock.DAY, 6)
        if days % 7 == 0 and days > 0:
            return midnight - midnight.weekday() * clock.DAY
        return midnight.replace(month=1, day=1) if 365 <= days <= 366 else midnight

    def unwrapped(self, offsets: Array, side: float = 1.0) -> Array:
        """Convert offsets to wall-clock positions. `side=-1` uses the clock just before each."""
        return offsets + self.shifts[locate(self.changes, offsets, side * self.tolerance)]

    def phases(self, wall: Array) -> Array:
        """Wrap wall-clock positions into the period, taking those at its very end as 0."""
        phases = wall % self.period
        return np.where(np.minimum(phases, self.period - phases) < self.tolerance, 0.0, phases)

    def exposure(self, exposure: Exposure) -> Exposure:
        """Return the folded exposure, which sums the exposure over all the periods."""
        edges = merge_edges(exposure.edges, self.changes, tolerance=self.tolerance)
        weights = exposure.at(midpoints(edges))
        starts, stops = self.unwrapped(edges[:-1]), self.unwrapped(edges[1:], side=-1)
        begin, end = self.phases(starts), self.phases(stops)
        laps = np.round((stops - end - starts + begin) / self.period)
        # A stretch covers phase x `laps` times, once more if it began before x in its first
        # period, and once less if it ended before x in its last.
        marks, change = np.append(begin, end), np.append(weights, -weights)
        folded = merge_edges(np.array([0, self.period]), marks, tolerance=self.tolerance)
        jumps = np.bincount(np.searchsorted(midpoints(folded), marks), change, len(folded))
        return Exposure.simplified(folded, weights @ laps + np.cumsum(jumps)[:-1])

    def integrals(self, over_phases: Callable[[Array], Array], edges: Array) -> Array:
        """Return ∫ λ between `edges` of the unfolded axis, by draw.

        `over_phases` gives those integrals between edges on the folded axis.
        """
        cuts = merge_edges(edges, self.changes, tolerance=self.tolerance)
        wall = np.array([self.unwrapped(cuts[:-1]), self.unwrapped(cuts[1:], side=-1)])
        phases = self.phases(wall)
        knots = np.union1d(phases, [0, self.period])
        running = np.pad(over_phases(knots).cumsum(axis=1), [(0, 0), (1, 0)])
        laps = np.diff(np.round((wall - phases) / self.period), axis=0)
        low, high = np.searchsorted(knots, phases)
        pieces = np.maximum(laps * running[:, -1:] + running[:, high] - running[:, low], 0)
        return np.add.reduceat(pieces, np.searchsorted(cuts, edges[:-1]), axis=1)

    def period_edges(self, most: int) -> Array:
        """Return the edges of the last `most` periods, whole or partial, on the unfolded axis."""
        ends = self.unwrapped(self.changes[:-1]), self.unwrapped(self.changes[1:], side=-1)
        wall = np.maximum.accumulate(np.column_stack(ends).ravel())
        last = np.ceil((wall[-1] - self.tolerance) / self.period)
        first = max(np.floor((wall[0] + self.tolerance) / self.period), last - most)
        starts = np.arange(first, last) * self.period
        return np.append(
            np.interp(starts, wall, np.repeat(self.changes, 2)[1:-1]), self.changes[-1]
        )

    def periods(self, record: Record) -> "Periods":
        edges = record.snap(self.period_edges(MOST_PERIODS))
        return Periods(edges, record.count_between(np.append(0, edges))[1:], record.exposure)

    def record(self, record: Record, find_rounding: bool) -> tuple[Record, Array | None]:
        """Return the folded record, and the order in which it lists the events."""
        tolerance, exposure = np.array([self.tolerance]), self.exposure(record.exposure)
        empty = Record(self.axis.lengths, tolerance, exposure, periodic=True)
        if record.points is None:
            return self._counts(record, empty), None
        times = record.points[:, 0]
        phases = self.phases(self.unwrapped(times))
        order = np.argsort(phases, kind="stable")
        step = rounding.find_step(phases[order], self.period) if find_rounding else record.step
        if (
            step
            and not rounding.off_lattice(np.append(phases, phases[:1] + self.period), step).any()
        ):
            folded = replace(empty, points=phases[order, None]).rounded_to(step)
            if folded.step:
                return folded, order
        # The window's end is closed, so an event there closes a period and opens none.
        phases[(phases == 0) & (times >= record.length - self.tolerance)] = self.period
        order = np.argsort(phases, kind="stable")
        return replace(empty, points=phases[order, None]), order

    def _counts(self, record: Record, empty: Record) -> Record:
        """Fold counts, whose intervals must repeat with the period unless that spans a year."""
        assert record.breaks is not None and record.counts is not None
        exposure = record.exposure_between(record.breaks)
        starts, stops = record.breaks[:-1][exposure > 0], record.breaks[1:][exposure > 0]
        counts, slack = record.counts[exposure > 0], 4 * self.tolerance
        begin = self.phases(self.unwrapped(starts))
        end = reach = begin + self.unwrapped(stops, side=-1) - self.unwrapped(starts)
        if self.axis.months:  # an interval that ends a month may stand for the days that it lacks
            after = self.axis.numbers("edges", self.source.labels(stops))
            skipped = after - self.unwrapped(stops, side=-1)
            reach = end + np.where(skipped > 0.5 * (clock.DAY / self.axis.tick), skipped, 0)
        ends = np.array([0, self.period])
        breaks = merge_edges(ends, np.append(begin, reach), tolerance=slack)
        index = locate(breaks, begin, slack)
        astray = (breaks[index + 1] < end - slack) | (breaks[index + 1] > reach + slack)
        width = float(np.median(stops - starts))
        if astray.any() and self.axis.months >= 12 and self.period > 11.5 * width:
            return self._nearest((starts + stops) / 2, counts, exposure[exposure > 0], width, empty)
        reject(
            "edges",
            astray,
            self.source.labels(starts),
            "the start of an interval that, once folded, overlaps another or the period's end",
            "Counts fold only where their intervals repeat with the period.",
        )
        counts = np.bincount(index, counts, len(breaks) - 1).astype(np.int64)
        return replace(empty, breaks=breaks, counts=counts)

    def _nearest(
        self, middles: Array, counts: Array, exposure: Array, width: float, empty: Record
    ) -> Record:
        """Move each count, with its exposure, to the nearest equal part of the period.

        Weeks do not repeat with the year, so each goes to one of 52 parts.
        """
        breaks = np.linspace(0, self.period, int(self.period / width) + 1)
        index, size = locate(breaks, self.phases(self.unwrapped(middles))), len(breaks) - 1
        self.notes = (
            f"The intervals do not repeat with the year, so each count and its exposure went to "
            f"the nearest of {size} equal parts of it, which is at most half an interval away.",
        )
        return replace(
            empty,
            exposure=Exposure.simplified(breaks, np.bincount(index, exposure, size) / breaks[1]),
            breaks=breaks,
            counts=np.bincount(index, counts, size).astype(np.int64),
        )


def laps_between(folded: Axis, start: Any, end: Any) -> Exposure:
    """Return how often the stretch from `start` to `end` passes each phase of a folded axis."""
    period = folded.upper[0]
    ends = 0.0 if start is None else start, period if end is None else end
    low, high = (folded.numbers(n, v).item() for n, v in zip(("start", "end"), ends, strict=True))
    if high < low:
        raise ValueError(
            f"end ({end}) lies before start ({start}). To wrap around, add a period to it."
        )
    if high == low:
        return Exposure(np.array([0, period]), np.zeros(1))
    if (folded.zone or folded.months) and all(
        clock.kind_of(v) == "datetimes" and ":" not in str(v)[:3] for v in ends
    ):
        stretch = make_axis(ends, folded.unit, folded.zone)  # may hold a clock change
        folding = Folding.like(folded, stretch)
    else:
        stretch = Axis((low,), (high,))
        folding = Folding(stretch, period, 0.0, None)
    return folding.exposure(Exposure(np.array([0, stretch.lengths[0]]), np.ones(1)))
