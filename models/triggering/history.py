"""Collect the events that can trigger others, and order them for computing their effect.

For an exponential with the decay rate s, the sum S(t) = Σᵢ wᵢ exp(−s (t − tᵢ)) over earlier events
follows a recursion: over a gap g it fades by exp(−s g), and at an event it gains wᵢ. A `Timeline`
merges the events with the times at which S is wanted, so that one pass gives all the values.
"""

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
    """The events that can trigger others, as sorted offsets from the window's start.

    The first `earlier` of them lie before the window and are not modelled. `magnitudes` are counted
    from M₀. `owners` are the events' replicates, and `windows` has each replicate's start and end.
    `units` is the exposure of one replicate at each event in the window.
    """

    times: Array
    magnitudes: Array
    owners: Array
    windows: Array
    units: Array
    earlier: int

    @classmethod
    def of(cls, events: Events, seen: Record, before: Array, threshold: float | None) -> Self:
        """Return the history of the `events` that were `seen`, and of those `before` them.

        `before` has a row of times and a row of magnitudes. Without a `threshold`, the marks are
        not magnitudes. Rounded times are taken at their steps' middles.
        """
        replicates, times = _replicates(events), seen.as_exact().tallies[0][:, 0]
        last_observed, size = seen.exposure.edges[1:][seen.exposure.values > 0][-1], len(times)
        magnitudes = (
            np.zeros(size) if threshold is None else magnitudes_of(events)[:size] - threshold
        )
        if before.size and len(replicates.windows) > 1:
            raise ValueError("history belongs to one series, and these events have replicates.")
        tolerance = seen.tolerance[0]
        watched = Replicates(replicates.owners, replicates.windows - [tolerance, -tolerance])
        return cls(
            times=np.append(before[0], times),
            magnitudes=np.append(before[1], magnitudes),
            owners=np.append(np.zeros(before.shape[1], int), replicates.owners[:size]),
            windows=np.minimum(replicates.windows, last_observed),
            units=seen.exposure.at(times, tolerance) / watched.watched(times)
            if events.axis.exposed
            else np.ones(size),
            earlier=before.shape[1],
        )

    @property
    def observed(self) -> Array:
        """The times of the events within the window."""
        return self.times[self.earlier :]

    @property
    def before(self) -> Array:
        """The times and the magnitudes of the events before the window, as two rows."""
        return np.array([self.times, self.magnitudes])[:, : self.earlier]

    def by_end(self) -> tuple[Self, Array]:
        """Return the history with replicates that end together merged, and each group's end.

        A merged group's triggered rate is the sum of its replicates'.
        """
        ends, groups = np.unique(self.windows[:, 1], return_inverse=True)
        return replace(self, owners=groups[self.owners]), ends

    def timeline(
        self, rates: Array, at_events: bool, points: Array = NOTHING, edges: Array = NOTHING
    ) -> Timeline:
        """Return a timeline for the triggered rate, and then for its integrals to `edges`.

        The rate is asked for at each event if `at_events`, and otherwise at `points`. An event gets
        its own replicate's rate. All other values are sums over the replicates being watched.
        `rates` are the decay rates whose fading is computed in advance.
        """
        n_rates = len(self.observed) if at_events else len(points)
        slots = np.maximum(np.arange(len(self.times)) - self.earlier, -1)
        (pooled, ends), is_single = self.by_end(), len(self.windows) == 1
        query_times = np.append(points, edges)
        groups, which = np.nonzero(
            (query_times <= ends[:, None]) | (np.arange(len(query_times)) >= len(points))
        )
        blank = np.zeros(len(which))
        # By column: the history, the time, whether it is an event, its magnitude, and its slot.
        parts = [
            (
                pooled.owners,
                self.times,
                1,
                self.magnitudes,
                slots if at_events and is_single else -1,
            ),
            (
                groups,
                np.minimum(query_times[which], ends[groups]),
                0,
                blank,
                which + n_rates - len(points),
            ),
        ]
        if at_events and not is_single:
            parts.append((self.owners + len(ends), self.times, 1, self.magnitudes, slots))
        table = np.hstack([np.array(np.broadcast_arrays(*part), float) for part in parts])
        owners, times, is_event, magnitudes, slots = table[:, np.lexsort(table[1::-1])]
        gaps = np.where(np.diff(owners, prepend=-1) > 0, np.inf, np.diff(times, prepend=0))
        fades = np.multiply.outer(-gaps, rates)
        np.exp(fades, out=fades)
        fades[fades < 1e-100] = 0  # subnormal numbers are very slow
        return Timeline(gaps, fades, is_event, magnitudes, slots.astype(np.int64), n_rates)


def _replicates(events: Events) -> Replicates:
    """Return the events' replicates, after checking that the data suit a self-exciting model.

    They do not if they hide events that could trigger others, or who could have triggered whom.
    """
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
    """Return the user's `history` as a row of sorted offsets and a row of marks.

    The marks are zeros unless the model is `marked`.
    """
    if history is None:
        return np.zeros((2, 0))
    if isinstance(history, Events):
        history = {"times": history.times, "marks": history.marks}
    columns = history if isinstance(history, Mapping) else {"times": history}
    if columns.get("times") is None or not set(columns) <= {"times", "marks"}:
        raise ValueError("history must be times, Events in time, or {'times': ..., 'marks': ...}.")
    axis, times = events.axis, prepared("history", columns["times"])[0]
    offsets = np.ravel(axis.numbers("history", times)) - axis.lower[0]
    checks.reject("history", offsets > axis.tolerance[0], times, "after the window's start")
    marks = np.zeros(len(offsets))
    if marked and len(offsets):
        if columns.get("marks") is None:
            raise ValueError("The events have magnitudes, so history needs them too, as its marks.")
        aligned = alignment.in_order_of("history's marks", columns["times"], columns["marks"])
        marks = checks.finite_numbers("history's marks", checked_marks(aligned, len(offsets)))
    return np.array([np.minimum(offsets, 0), marks])[:, np.argsort(offsets, kind="stable")]
