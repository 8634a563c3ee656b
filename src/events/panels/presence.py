"""When each series of a panel opened, and whether it has ended."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.events import Events
from pymc_intensity.events.storage.exposure import merge_edges
from pymc_intensity.events.storage.record import Record

# In a list of events, or with missing='zero', a shop that is not open is only silent. It was not
# open if it would have had so many events, which leaves chance no room.
MISSED_EVENTS = 30
# The silence must also be this many times as long as any in the midst of its record.
LONGER_THAN_OTHER_SILENCES = 2
# So many last reports may only be late.
LATE_INTERVALS = 2
# Exact times are counted in this many even intervals.
INTERVALS_FOR_TIMES = 500


@dataclass(frozen=True, eq=False)
class Presence:
    """By series, as offsets on the panel's axis: when it was first and last observed or heard of.

    A series `opened_late` or `has_ended` relative to the others. It `has_gaps` if it went
    unobserved in between, while others were observed. `is_silent` says, by (series, side), whether
    the time before its start and that after its end were recorded as zeros.
    """

    starts: Array
    ends: Array
    opened_late: Array
    has_ended: Array
    has_gaps: Array
    is_silent: Array

    @classmethod
    def of(cls, series: Sequence[Events], total: Events) -> Self:
        """From series on one axis, and their total."""
        records, edges = [events.record for events in series], total.record.breaks
        if edges is None:
            even = np.linspace(0, total.record.length, INTERVALS_FOR_TIMES + 1)
            changes = np.concatenate([record.exposure.edges for record in records])
            edges = merge_edges(even, changes, tolerance=4 * total.record.tolerance[0])
        # Time in which nobody was observed says nothing of one series.
        is_watched = total.record.exposure_between(edges) > 0
        every = total.record.count_between(edges)
        rows = [_presence(record, edges, is_watched, every) for record in records]
        return cls(*map(np.array, zip(*rows, strict=True)))

    def of_some(self, places: Sequence[int]) -> Self:
        return type(self)(*(values[list(places)] for values in vars(self).values()))

    @property
    def is_ragged(self) -> bool:
        return bool((self.opened_late | self.has_ended | self.has_gaps).any())


def _presence(
    record: Record, edges: Array, is_watched: Array, every: Array
) -> tuple[float, float, bool, bool, bool, tuple[bool, bool]]:
    """`every` has the counts of all the series together."""
    widths = np.diff(edges) / np.median(np.diff(edges))  # in usual intervals
    is_seen, counts = record.exposure_between(edges) > 0, record.count_between(edges)
    if not is_seen.any():
        return record.length, record.length, True, False, False, (False, False)
    first, last = np.flatnonzero(is_seen)[[0, -1]]
    *gaps, absence = np.round(_pauses(is_seen, widths * is_watched))
    # One long gap may have been a refurbishment. A length that has recurred is the series's habit.
    usual_gap = sorted(gaps)[-2] if len(gaps) > 1 else 0.0
    has_ended = absence > max(usual_gap, LATE_INTERVALS)
    has_gaps = bool(any(gaps) or (absence and not has_ended))
    arrays = counts, (every - counts) * is_seen, widths * (is_seen & (every > 0))
    starts_silent = _ends_in_silence(*(values[::-1] for values in arrays))
    ends_silent = _ends_in_silence(*arrays)
    first = np.flatnonzero(counts)[0] if starts_silent else first
    last = np.flatnonzero(counts)[-1] if ends_silent else last
    opened_late, silences = bool(is_watched[:first].any()), (starts_silent, ends_silent)
    return edges[first], edges[last + 1], opened_late, has_ended or ends_silent, has_gaps, silences


def _pauses(is_present: Array, widths: Array) -> list[float]:
    """The length of the time after each interval that is marked, until the next or the end."""
    return np.add.reduceat(widths * ~is_present, np.flatnonzero(is_present)).tolist()


def _ends_in_silence(counts: Array, others: Array, widths: Array) -> bool:
    """Whether the last run of zeros is far too long, both by the clock and beside the `others`."""
    if counts.sum() <= MISSED_EVENTS:
        return False
    *pauses, silence = _pauses(counts > 0, widths)
    first, last = np.flatnonzero(counts)[[0, -1]]
    # A series that had faded away is judged by its last stretch, as long as the silence.
    life, after = slice(first, last + 1), slice(last + 1, None)
    recent = slice(max(first, 2 * (last + 1) - len(counts)), last + 1)
    return bool(
        all(
            counts[past].sum() * measure[after].sum() > MISSED_EVENTS * measure[past].sum()
            for measure in (widths, others)
            for past in (life, recent)
        )
        and silence > LONGER_THAN_OTHER_SILENCES * max(pauses, default=0)
        and round(silence) > LATE_INTERVALS
    )
