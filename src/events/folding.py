"""Wrapping a record around a period, with the exposure that each phase really had."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_intensity._types import Length, Time, Zone
from pymc_intensity.events import clock, rounding
from pymc_intensity.events.axis import Axis, make_axis
from pymc_intensity.events.checks import Array, reject
from pymc_intensity.events.exposure import Exposure, locate, merge_edges, midpoints
from pymc_intensity.events.record import Record


class Folding:
    """The map from offsets on `axis` to phases on `self.axis`, which follow the wall clock."""

    def __init__(self, axis: Axis, period: Length, origin: Time | None, zone: Zone | None) -> None:
        self.source, self.period = axis, axis.span("period", period)
        self.tolerance = float(axis.tolerance[0] + 1e-12 * self.period)
        self.axis = Axis((0.0,), (self.period,), axis.unit, source=axis)
        self.changes = np.array([0.0, axis.lengths[0]])
        if zone is not None and axis.zone is None:
            raise ValueError("tz needs times that have a time zone: use tz_localize on them first.")
        if not axis.dated:
            first = axis.lower[0] if origin is None else axis.numbers("origin", origin)[0]
            self.shifts = np.array([axis.lower[0] - first])
            self.axis = replace(self.axis, first=float(first))
            return
        start, stop = (end.tz_convert(zone) if zone else end for end in axis.window)
        if start.tz is not None:
            self.changes = np.insert(
                self.changes, 1, axis.numbers("window", clock.clock_changes(start, stop))
            )
        name = start.tz and clock.zone_name(start.tz)
        self.axis = replace(self.axis, origin=self._wall_origin(start, origin), zone=name)
        self.shifts = (
            self.axis.numbers("window", axis.labels(self.changes[:-1])) - self.changes[:-1]
        )

    @classmethod
    def like(cls, folded: Axis, axis: Axis) -> Self:
        """The folding that made `folded`, for another stretch of the same time."""
        origin = folded.origin if axis.dated else folded.first
        return cls(axis, folded.upper[0], origin, folded.zone)

    def _wall_origin(self, start: pd.Timestamp, origin: Time | None) -> pd.Timestamp:
        """The user's choice, else midnight: of Monday for weeks, of 1 January for a year."""
        if origin is not None:
            return clock.in_zone("origin", clock.datetimes("origin", origin), start.tz)[
                0
            ].tz_localize(None)
        midnight = start.tz_localize(None).normalize()
        days = round(self.period * self.source.tick / clock.DAY, 6)
        if days % 7 == 0 and days > 0:
            return midnight - midnight.weekday() * clock.DAY
        return midnight.replace(month=1, day=1) if 365 <= days <= 366 else midnight

    def unwrapped(self, offsets: Array, side: float = 1.0) -> Array:
        """Wall-clock positions; with `side=-1`, by the clock of the moment before."""
        return offsets + self.shifts[locate(self.changes, offsets, side * self.tolerance)]

    def phases(self, wall: Array) -> Array:
        phases = wall % self.period
        return np.where(np.minimum(phases, self.period - phases) < self.tolerance, 0.0, phases)

    def exposure(self, exposure: Exposure) -> Exposure:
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

    def record(self, record: Record, find_rounding: bool) -> tuple[Record, Array | None]:
        """The folded record, and the order in which it lists the events."""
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
        assert record.breaks is not None and record.counts is not None
        seen = record.exposure_between(record.breaks) > 0
        starts, stops = record.breaks[:-1][seen], record.breaks[1:][seen]
        begin = self.phases(self.unwrapped(starts))
        end = begin + self.unwrapped(stops, side=-1) - self.unwrapped(starts)
        ends = np.array([0, self.period])
        breaks = merge_edges(ends, np.append(begin, end), tolerance=4 * self.tolerance)
        index = locate(breaks, begin, 4 * self.tolerance)
        reject(
            "edges",
            np.abs(breaks[index + 1] - end) > 4 * self.tolerance,
            self.source.labels(starts),
            "the start of an interval that, once folded, overlaps another or the period's end",
            "Counts fold only where their intervals repeat with the period.",
        )
        counts = np.bincount(index, record.counts[seen], len(breaks) - 1).astype(np.int64)
        return replace(empty, breaks=breaks, counts=counts)


def laps_between(folded: Axis, start: Any, end: Any) -> Exposure:
    """How often the stretch from `start` to `end` passes each phase of a folded axis."""
    period = folded.upper[0]
    ends = 0.0 if start is None else start, period if end is None else end
    low, high = (folded.numbers(n, v).item() for n, v in zip(("start", "end"), ends, strict=True))
    if high < low:
        raise ValueError(
            f"end ({end}) lies before start ({start}). To wrap around, add a period to it."
        )
    if high == low:
        return Exposure(np.array([0, period]), np.zeros(1))
    if folded.zone and all(clock.kind_of(v) == "datetimes" and ":" not in str(v)[:3] for v in ends):
        stretch = make_axis(ends, folded.unit, folded.zone)  # may hold a clock change
        folding = Folding(stretch, period, folded.origin, None)
    else:
        stretch = Axis((low,), (high,))
        folding = Folding(stretch, period, 0.0, None)
    return folding.exposure(Exposure(np.array([0, stretch.lengths[0]]), np.ones(1)))
