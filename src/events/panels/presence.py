"""When each series of a panel opened, and whether it has ended."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.events import Events
from pymc_intensity.events.storage.exposure import merge_edges
from pymc_intensity.events.storage.record import Record

# In a list of events, or with missing='zero', a shop that has closed is only silent. It has ended
# if it would have had so many events since, which leaves chance no room.
MISSED_EVENTS = 30
# The silence must also be this many times as long as any that it came back from,
LONGER_THAN_EARLIER_SILENCES = 2
# and have lasted for so many intervals, since a last report or two may only be late.
FEWEST_SILENT_INTERVALS = 3
# Exact times are counted in this many even intervals.
INTERVALS_FOR_TIMES = 500


@dataclass(frozen=True, eq=False)
class Presence:
    """By series, as offsets on the panel's axis: when it was first and last observed or heard of.

    A series `opened_late` or `has_ended` relative to the others. It `has_gaps` if it went
    unobserved in between, while others were observed.
    """

    starts: Array
    ends: Array
    opened_late: Array
    has_ended: Array
    has_gaps: Array

    @classmethod
    def of(cls, series: Sequence[Events], total: Events) -> Self:
        """From series on one axis, and their total."""
        records, edges = [events.record for events in series], total.record.breaks
        if edges is None:
            even = np.linspace(0, total.record.length, INTERVALS_FOR_TIMES + 1)
            changes = np.concatenate([record.exposure.edges for record in records])
            edges = merge_edges(even, changes, tolerance=4 * total.record.tolerance[0])
        # Time in which nobody was observed, or nobody had events, says nothing of one series.
        is_watched = total.record.exposure_between(edges) > 0
        is_active = total.record.count_between(edges) > 0
        rows = [_presence(record, edges, is_watched, is_active) for record in records]
        return cls(*map(np.array, zip(*rows, strict=True)))

    @property
    def is_ragged(self) -> bool:
        return bool((self.opened_late | self.has_ended | self.has_gaps).any())


def _presence(
    record: Record, edges: Array, is_watched: Array, is_active: Array
) -> tuple[float, float, bool, bool, bool]:
    widths = np.diff(edges)
    is_seen, counts = record.exposure_between(edges) > 0, record.count_between(edges)
    if not is_seen.any():
        return record.length, record.length, True, False, False
    first, last = np.flatnonzero(is_seen)[[0, -1]]
    *gaps, absence = _pauses(is_seen, widths * is_watched)
    # One long gap may have been a refurbishment. A length that has recurred is the series's habit.
    usual_gap = sorted(gaps)[-2] if len(gaps) > 1 else 0.0
    has_ended = absence > usual_gap * (1 + 1e-9)
    if counts.any() and _has_fallen_silent(counts, widths * (is_seen & is_active)):
        last, has_ended = np.flatnonzero(counts)[-1], True
    has_gaps = bool(any(gaps) or (absence and not has_ended))
    return edges[first], edges[last + 1], bool(is_watched[:first].any()), has_ended, has_gaps


def _pauses(is_present: Array, widths: Array) -> list[float]:
    """The length of the time after each interval that is marked, until the next or the end."""
    return np.add.reduceat(widths * ~is_present, np.flatnonzero(is_present)).tolist()


def _has_fallen_silent(counts: Array, widths: Array) -> bool:
    *earlier, silence = _pauses(counts > 0, widths)
    first, last = np.flatnonzero(counts)[[0, -1]]
    life = widths[first : last + 1].sum()
    return bool(
        counts.sum() * silence > MISSED_EVENTS * life
        and counts.sum() > MISSED_EVENTS
        and silence > LONGER_THAN_EARLIER_SILENCES * max(earlier, default=0)
        and np.count_nonzero(widths[last + 1 :]) >= FEWEST_SILENT_INTERVALS
    )
