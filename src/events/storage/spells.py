"""This module defines `Spells`, the form in which models read the recurrent events of subjects.

A *spell* is a stretch of time (start, stop] in which one subject was at risk, and in which its
covariates did not change. All the subjects' spells lie in a few flat arrays, so that time and
memory grow with their number and no faster.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.storage.exposure import Exposure, locate, merge_edges, midpoints
from pymc_intensity.events.storage.record import Record
from pymc_intensity.events.time import rounding

# The fields that a saved fit holds as arrays, beside the covariates and any breaks.
ARRAYS = ("names", "subjects", "starts", "stops", "amounts", "event_spells", "event_times")
# Ends of spells that lie within so many of the axis's tolerances are one and the same time. That is
# far above rounding error, and far below anything that is measured.
SAME_TIME = 1000


@dataclass(frozen=True, eq=False)
class Spells:
    """The spells of the subjects that have these `names`, in order of subject and then of time.

    `subjects` gives each spell's index in `names`, and `starts` and `stops` are offsets. `amounts`
    is the exposure during the spell, which is usually 1. Each event has one of the `event_times`
    and one of the `event_spells`, in order of time. `covariates` has a row for each spell.

    If the times were rounded, each event is only known to lie between the two `breaks` around its
    time less the `lag`. Every spell then starts and stops at one of the breaks.
    """

    axis: Axis
    names: Array
    subjects: Array
    starts: Array
    stops: Array
    amounts: Array
    event_spells: Array
    event_times: Array
    covariates: Covariates | None
    breaks: Array | None = None
    lag: float = 0.0

    def __len__(self) -> int:
        return len(self.subjects)

    def joined(self) -> Self:
        """Return these spells, with neighbours joined if nothing changes between them.

        A model then does not depend on how the user's rows happen to cut the time.
        """
        continues = np.diff(self.subjects) == 0
        continues &= np.abs(self.starts[1:] - self.stops[:-1]) <= self.slack
        continues &= np.diff(self.amounts) == 0
        if self.covariates is not None:
            continues &= (np.diff(self.covariates.values, axis=0) == 0).all(axis=1)
        is_first, order = np.append(True, ~continues), np.argsort(self.event_times, kind="stable")
        return replace(
            self._rows(is_first),
            stops=self.stops[np.append(~continues, True)],
            event_spells=(np.cumsum(is_first) - 1)[self.event_spells[order]],
            event_times=self.event_times[order],
        )

    def _rows(self, kept: Array) -> Self:
        """Return the spells that `kept` marks. The caller must renumber the events' spells."""
        table = self.covariates and by_row(self.covariates, self.covariates.values[kept])
        columns = {name: getattr(self, name)[kept] for name in ("starts", "stops", "amounts")}
        return replace(self, subjects=self.subjects[kept], covariates=table, **columns)

    def without(self, left_out: Array) -> Self:
        """Return these spells as if the subjects that `left_out` marks had never been at risk."""
        is_out = left_out[self.subjects]
        kept = ~is_out[self.event_spells]
        return replace(
            self,
            amounts=np.where(is_out, 0.0, self.amounts),
            event_spells=self.event_spells[kept],
            event_times=self.event_times[kept],
        )

    def has_events_of(self, other: "Spells") -> bool:
        """Say whether both have the same subjects, with the same numbers of events."""
        return np.array_equal(self.names, other.names) and np.array_equal(self.counts, other.counts)

    @property
    def slack(self) -> float:
        """The distance within which two ends of spells are one time."""
        return SAME_TIME * float(self.axis.tolerance[0])

    @cached_property
    def bounds(self) -> Array:
        """Subject s has the spells from `bounds[s]` up to `bounds[s + 1]`."""
        return self.subjects.searchsorted(np.arange(len(self.names) + 1))

    @cached_property
    def event_subjects(self) -> Array:
        return self.subjects[self.event_spells]

    @cached_property
    def counts(self) -> Array:
        """Each subject's number of events."""
        return np.bincount(self.event_subjects, minlength=len(self.names))

    @property
    def time_at_risk(self) -> Array:
        """The length of each subject's spells together."""
        return np.add.reduceat(self.stops - self.starts, self.bounds[:-1])

    @property
    def last_spells(self) -> Array:
        """The index of each subject's last spell."""
        return self.bounds[1:] - 1

    @property
    def step(self) -> float:
        """The step to which the times were rounded, or 0 if they are exact."""
        return 0.0 if self.breaks is None else float(np.median(np.diff(self.breaks)))

    def rounded_to(self, breaks: Array | None, lag: float = 0.0) -> Self:
        """Return these spells with rounded times, if all start and stop at the `breaks`."""
        if breaks is None:
            return self
        ends = np.append(self.starts, self.stops)
        apart = np.abs(_nearest(breaks, ends) - ends).max()
        is_aligned = apart <= rounding.SLACK * np.median(np.diff(breaks))
        return replace(self, breaks=breaks, lag=lag) if is_aligned else self

    @cached_property
    def edges(self) -> Array:
        """The edges of the *pieces*, on each of which the same spells are at risk.

        Each interval of rounded times that holds an event is a piece too.
        """
        cuts = np.append(self.starts, self.stops)
        if (breaks := self.breaks) is not None:
            intervals = locate(breaks, self._positions)
            cuts = np.concatenate(
                [_nearest(breaks, cuts), breaks[intervals], breaks[intervals + 1]]
            )
        return merge_edges(np.array([0, self.axis.lengths[0]]), cuts, tolerance=self.slack)

    @cached_property
    def pieces(self) -> tuple[Array, Array]:
        """Each spell's first piece, and the one after its last."""
        halfway = midpoints(self.edges)
        return halfway.searchsorted(self.starts), halfway.searchsorted(self.stops)

    def summed(self, values: Array) -> Array:
        """Return on each piece the sum of `values` over the spells that are at risk in it."""
        (first, stop), size = self.pieces, len(self.edges)
        changes = np.bincount(stop, values, size) - np.bincount(first, values, size)
        # The sum runs from the window's end, so that the few subjects there lose no digits.
        return np.where(self._is_covered, np.cumsum(changes[::-1])[-2::-1].clip(0), 0.0)

    @cached_property
    def _is_covered(self) -> Array:
        first, stop = (side[self.amounts > 0] for side in self.pieces)
        size = len(self.edges)
        return (
            np.cumsum(np.bincount(first, minlength=size) - np.bincount(stop, minlength=size))[:-1]
            > 0
        )

    @cached_property
    def _positions(self) -> Array:
        """A time for each event that lies within its spell, and within its interval if rounded."""
        starts, stops = self.starts[self.event_spells], self.stops[self.event_spells]
        return np.clip(self.event_times - self.lag, starts + self.lag, stops - self.slack / 2)

    @cached_property
    def record(self) -> Record:
        """All the events together, with the subjects at risk as the exposure on each piece."""
        axis, exposure = self.axis, Exposure(self.edges, self.summed(self.amounts))
        if (breaks := self.breaks) is None:
            return Record(axis.lengths, axis.tolerance, exposure, np.sort(self._positions)[:, None])
        counts = np.bincount(locate(breaks, self._positions), minlength=len(breaks) - 1)
        times = np.repeat(midpoints(breaks), counts)[:, None]
        return Record(axis.lengths, axis.tolerance, exposure, times, breaks, counts, self.step)

    @property
    def event_widths(self) -> Array:
        """The width of each event's piece, which for a rounded time is its interval."""
        return np.diff(self.edges)[self.event_pieces]

    @property
    def event_positions(self) -> Array:
        """Where the baseline rate is evaluated for each event, as (n, 1) offsets."""
        return self._positions[:, None]

    @cached_property
    def event_pieces(self) -> Array:
        return locate(self.edges, self._positions)

    def of_subject(self, s: int) -> tuple[Axis, Record, Covariates | None]:
        """Return one subject's data in the usual form, with a window up to its last stop."""
        rows = slice(self.bounds[s], self.bounds[s + 1])
        starts, stops = self.starts[rows], self.stops[rows]
        axis = replace(self.axis, upper=(self.axis.lower[0] + float(stops[-1]),))
        window = np.array([0, axis.lengths[0]])
        edges = merge_edges(window, np.append(starts, stops), tolerance=self.slack)
        spells = self.spells_at(s, midpoints(edges))
        is_at_risk = (self.starts[spells] < midpoints(edges)) & (
            midpoints(edges) < self.stops[spells]
        )
        exposure = Exposure.simplified(edges, self.amounts[spells] * is_at_risk)
        events = self._events_by_subject[s]
        times, its_spells = self.event_times[events], self.event_spells[events]
        # An event that ends a spell must not count for the gap or the covariates that follow it.
        ends = np.where(
            its_spells < rows.stop - 1, self.stops[its_spells] - self.slack / 2, window[1]
        )
        record = Record(axis.lengths, axis.tolerance, exposure, np.minimum(times, ends)[:, None])
        table = self.covariates
        return axis, record, table and replace(table, edges=(edges,), values=table.values[spells])

    def spells_at(self, s: int, times: Array) -> Array:
        """Return the spell of subject `s` whose covariates hold at each time.

        They hold through a gap, and before the first spell and after the last.
        """
        first, stop = self.bounds[s : s + 2]
        return first + self.starts[first + 1 : stop].searchsorted(times, "right")

    @cached_property
    def _events_by_subject(self) -> list[Array]:
        order = np.argsort(self.event_subjects, kind="stable")
        return np.split(order, np.cumsum(self.counts)[:-1])

    def pack(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """Return the arrays, and the rest as JSON can hold it."""
        arrays = {f"spell_{name}": getattr(self, name) for name in ARRAYS}
        settings: dict[str, Any] = {
            "axis": self.axis.to_dict(),
            "lag": self.lag,
            "covariates": None,
        }
        if self.breaks is not None:
            arrays["spell_breaks"] = self.breaks
        if (table := self.covariates) is not None:
            arrays["spell_covariates"] = table.values
            settings["covariates"] = {"names": table.names, "levels": table.levels}
        return arrays, settings

    @classmethod
    def unpack(cls, arrays: dict[str, Array], settings: dict[str, Any]) -> Self:
        """Rebuild the spells from the result of `pack`."""
        columns, table = {name: arrays[f"spell_{name}"] for name in ARRAYS}, None
        if columns["names"].dtype.kind != "i":
            columns["names"] = columns["names"].astype(str)
        if labels := settings["covariates"]:
            values = arrays["spell_covariates"]
            table = by_row(Covariates((), values, **labels), values)
        axis, breaks = Axis.from_dict(settings["axis"]), arrays.get("spell_breaks")
        return cls(axis, **columns, covariates=table, breaks=breaks, lag=settings["lag"])


def _nearest(breaks: Array, times: Array) -> Array:
    return breaks[midpoints(breaks).searchsorted(times)]


def by_row(table: Covariates, values: Array) -> Covariates:
    """Return the same covariates with these rows of `values`, where row k holds from k to k + 1."""
    return replace(table, edges=(np.arange(len(values) + 1.0),), values=values)
