"""The events that can trigger others, and the timelines on which their effect is computed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.triggering.density import Timeline
from pymc_intensity.events import Events, alignment, checks
from pymc_intensity.events.inputs import checked_marks, prepared
from pymc_intensity.events.storage.record import Record
from pymc_intensity.events.time.replicates import Replicates
from pymc_intensity.models.builder import UnsuitableDataError

NOTHING = np.zeros(0)


@dataclass(frozen=True, eq=False)
class History:
    """Sorted offsets, of which the first `earlier` lie before the window and are not modelled.

    `magnitudes` are counted from M₀. `units` is the exposure of one replicate at each later event.
    """

    times: Array
    magnitudes: Array
    owners: Array
    windows: Array
    units: Array
    earlier: int

    @classmethod
    def of(cls, events: Events, seen: Record, before: Array, threshold: float | None) -> Self:
        """Of the `events` that were `seen`, and the (times, magnitudes) `before` them.

        Without a `threshold`, the marks are not magnitudes. Rounded times are their steps' middles.
        """
        replicates, times = _replicates(events), seen.as_exact().tallies[0][:, 0]
        observed, size = seen.exposure.edges[1:][seen.exposure.values > 0][-1], len(times)
        own = np.zeros(size) if threshold is None else magnitudes_of(events)[:size] - threshold
        if before.size and len(replicates.windows) > 1:
            raise ValueError("history belongs to one series, and these events have replicates.")
        tolerance = seen.tolerance[0]
        watched = Replicates(replicates.owners, replicates.windows - [tolerance, -tolerance])
        return cls(
            times=np.append(before[0], times),
            magnitudes=np.append(before[1], own),
            owners=np.append(np.zeros(before.shape[1], int), replicates.owners[:size]),
            windows=np.minimum(replicates.windows, observed),
            units=seen.exposure.at(times, tolerance) / watched.watched(times)
            if events.axis.exposed
            else np.ones(size),
            earlier=before.shape[1],
        )

    @property
    def observed(self) -> Array:
        return self.times[self.earlier :]

    @property
    def before(self) -> Array:
        return np.array([self.times, self.magnitudes])[:, : self.earlier]

    def by_end(self) -> tuple[Self, Array]:
        """Replicates that end together as one history, whose triggered rate is their sum."""
        ends, groups = np.unique(self.windows[:, 1], return_inverse=True)
        return replace(self, owners=groups[self.owners]), ends

    def timeline(
        self, rates: Array, at_events: bool, points: Array = NOTHING, edges: Array = NOTHING
    ) -> Timeline:
        """For the triggered rate at each event, or else at `points`; then its integral to `edges`.

        An event gets its own replicate's rate. The others are sums over those being watched.
        """
        n_rates = len(self.observed) if at_events else len(points)
        slots = np.maximum(np.arange(len(self.times)) - self.earlier, -1)
        (pooled, ends), alone = self.by_end(), len(self.windows) == 1
        asked = np.append(points, edges)
        groups, which = np.nonzero(
            (asked <= ends[:, None]) | (np.arange(len(asked)) >= len(points))
        )
        blank = np.zeros(len(which))
        # By column: the history, the time, whether it is an event, its magnitude, and its slot.
        parts = [
            (pooled.owners, self.times, 1, self.magnitudes, slots if at_events and alone else -1),
            (
                groups,
                np.minimum(asked[which], ends[groups]),
                0,
                blank,
                which + n_rates - len(points),
            ),
        ]
        if at_events and not alone:
            parts.append((self.owners + len(ends), self.times, 1, self.magnitudes, slots))
        table = np.hstack([np.array(np.broadcast_arrays(*part), float) for part in parts])
        owners, times, is_event, magnitudes, slots = table[:, np.lexsort(table[1::-1])]
        gaps = np.where(np.diff(owners, prepend=-1) > 0, np.inf, np.diff(times, prepend=0))
        fades = np.multiply.outer(-gaps, rates)
        np.exp(fades, out=fades)
        fades[fades < 1e-100] = 0  # subnormal numbers are very slow
        return Timeline(gaps, fades, is_event, magnitudes, slots.astype(np.int64), n_rates)


def _replicates(events: Events) -> Replicates:
    """Refuses what hides events that could trigger others, or who could have triggered whom."""
    record, gaps = events.record, events.record.exposure.gaps
    if record.is_counts or record.periodic:
        lost = "Counts per interval lack" if record.is_counts else "Folding loses"
        remedy = (
            "Use additive, whose noise allows for bursts."
            if record.is_counts
            else "Give it the events unfolded, with background='additive' for the cycles."
        )
        raise UnsuitableDataError(f"{lost} the order of events that self_exciting needs. {remedy}")
    replicates = events._replicates or Replicates(
        np.zeros(record.n_events, int), np.array([[0, record.length]])
    )
    starts, ends = replicates.windows.T + 4 * record.tolerance[0] * np.array([[1], [-1]])
    if ((gaps[:, :1] < ends) & (gaps[:, 1:] > starts)).any():
        raise UnsuitableDataError(
            "self_exciting cannot take gaps: the unseen events in them would have triggered seen "
            "ones. Fit the stretch after the last gap, or give the stretches as replicates."
        )
    pooled = events._pooled if events.axis.exposed else record.exposure.values.max() > 1
    if pooled and not events._replicates:
        raise UnsuitableDataError(
            "Each replicate has its own history, so self_exciting must know whose each event is. "
            "Use Events.from_replicates, or the reader's replicate=."
        )
    return replicates


def magnitudes_of(events: Events) -> Array:
    if events._marks is None or events._marks.dtype.kind != "f":
        raise ValueError("Weighing by magnitude needs numbers as the marks: Events(..., marks=).")
    return events._marks


def earlier_events(events: Events, history: Any, marked: bool) -> Array:
    """The user's `history` as sorted offsets, over their marks if these are used and else zeros."""
    if history is None:
        return np.zeros((2, 0))
    if isinstance(history, Events):
        history = {"times": history.times, "marks": history.marks}
    given = history if isinstance(history, Mapping) else {"times": history}
    if given.get("times") is None or not set(given) <= {"times", "marks"}:
        raise ValueError("history must be times, Events in time, or {'times': ..., 'marks': ...}.")
    axis, times = events.axis, prepared("history", given["times"])[0]
    offsets = np.ravel(axis.numbers("history", times)) - axis.lower[0]
    checks.reject("history", offsets > axis.tolerance[0], times, "after the window's start")
    marks = np.zeros(len(offsets))
    if marked and len(offsets):
        if given.get("marks") is None:
            raise ValueError("The events have magnitudes, so history needs them too, as its marks.")
        aligned = alignment.in_order_of("history's marks", given["times"], given["marks"])
        marks = checks.finite_numbers("history's marks", checked_marks(aligned, len(offsets)))
    return np.array([np.minimum(offsets, 0), marks])[:, np.argsort(offsets, kind="stable")]
