"""This module finds when each series of a panel opened, and whether it has ended.

The exposure shows this where it records gaps. Otherwise a heuristic of our own looks for runs of
zeros at either end that are far too long for the series's rate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.events import Events
from pymc_intensity.events.storage.exposure import merge_edges
from pymc_intensity.events.storage.record import Record

# In a list of events, or with missing='zero', a shop that is not open only shows zeros. A run of
# zeros counts as a closure if more than this many events were expected in it, which rules out
# chance.
FEWEST_MISSED_EVENTS = 30
# The run must also be this many times as long as any other within the series. A judgement.
LONGER_THAN_OTHER_SILENCES = 2
# Up to this many missing intervals at the end may only be late reports. A judgement.
LATE_INTERVALS = 2
# Exact times are counted in this many even intervals.
INTERVALS_FOR_TIMES = 500


@dataclass(frozen=True, eq=False)
class Presence:
    """When each series of a panel was present, as arrays by series.

    `starts` and `ends` are the offsets on the panel's axis at which a series was first and last
    present. A series `opened_late` or `has_ended` relative to the others. It `has_gaps` if it went
    unobserved in between, while others were observed. `is_silent` says, by (series, side), whether
    the time before its start and the time after its end were recorded as zeros.
    """

    starts: Array
    ends: Array
    opened_late: Array
    has_ended: Array
    has_gaps: Array
    is_silent: Array

    @classmethod
    def of(cls, series: Sequence[Events], total: Events) -> Self:
        """Find the presence of series that share one axis, given their total."""
        records, edges = [events.record for events in series], total.record.breaks
        if edges is None:
            even = np.linspace(0, total.record.length, INTERVALS_FOR_TIMES + 1)
            changes = np.concatenate([record.exposure.edges for record in records])
            edges = merge_edges(even, changes, tolerance=4 * total.record.tolerance[0])
        # Time in which no series was observed says nothing about any one of them.
        is_watched = total.record.exposure_between(edges) > 0
        total_counts = total.record.count_between(edges)
        rows = [_presence(record, edges, is_watched, total_counts) for record in records]
        return cls(*map(np.array, zip(*rows, strict=True)))

    def of_some(self, places: Sequence[int]) -> Self:
        """Return the presence of the series at these positions."""
        return type(self)(*(values[list(places)] for values in vars(self).values()))

    @property
    def is_ragged(self) -> bool:
        """Whether any series opened late, has ended or has gaps."""
        return bool((self.opened_late | self.has_ended | self.has_gaps).any())


def _presence(
    record: Record, edges: Array, is_watched: Array, total_counts: Array
) -> tuple[float, float, bool, bool, bool, tuple[bool, bool]]:
    """Return the fields of `Presence` for one series.

    `is_watched` marks the intervals in which any series was observed, and `total_counts` has the
    counts of all the series together.
    """
    widths = np.diff(edges) / np.median(np.diff(edges))  # in usual intervals
    is_observed, counts = record.exposure_between(edges) > 0, record.count_between(edges)
    if not is_observed.any():
        return record.length, record.length, True, False, False, (False, False)
    first, last = np.flatnonzero(is_observed)[[0, -1]]
    *gaps, absence = np.round(_pauses(is_observed, widths * is_watched))
    # One long gap may have been a refurbishment. A length that has recurred is the series's habit.
    usual_gap = sorted(gaps)[-2] if len(gaps) > 1 else 0.0
    has_ended = absence > max(usual_gap, LATE_INTERVALS)
    has_gaps = bool(any(gaps) or (absence and not has_ended))
    arrays = (
        counts,
        (total_counts - counts) * is_observed,
        widths * (is_observed & (total_counts > 0)),
    )
    starts_silent = _ends_in_silence(*(values[::-1] for values in arrays))
    ends_silent = _ends_in_silence(*arrays)
    first = np.flatnonzero(counts)[0] if starts_silent else first
    last = np.flatnonzero(counts)[-1] if ends_silent else last
    opened_late, silences = bool(is_watched[:first].any()), (starts_silent, ends_silent)
    return edges[first], edges[last + 1], opened_late, has_ended or ends_silent, has_gaps, silences


def _pauses(is_present: Array, widths: Array) -> list[float]:
    """Return the length of the pause after each marked interval, up to the next one or the end."""
    return np.add.reduceat(widths * ~is_present, np.flatnonzero(is_present)).tolist()


def _ends_in_silence(counts: Array, others: Array, widths: Array) -> bool:
    """Return whether the final run of zeros is far too long to be chance.

    The events expected in it are judged both from the time that passed and from the counts of the
    `others`.
    """
    if counts.sum() <= FEWEST_MISSED_EVENTS:
        return False
    *pauses, silence = _pauses(counts > 0, widths)
    first, last = np.flatnonzero(counts)[[0, -1]]
    # A series that had faded away is judged by its last stretch, as long as the silence.
    life, after = slice(first, last + 1), slice(last + 1, None)
    recent = slice(max(first, 2 * (last + 1) - len(counts)), last + 1)
    return bool(
        all(
            counts[past].sum() * measure[after].sum() > FEWEST_MISSED_EVENTS * measure[past].sum()
            for measure in (widths, others)
            for past in (life, recent)
        )
        and silence > LONGER_THAN_OTHER_SILENCES * max(pauses, default=0)
        and round(silence) > LATE_INTERVALS
    )
