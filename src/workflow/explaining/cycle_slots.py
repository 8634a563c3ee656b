"""Cut a cycle into the slots in which a reader would sum the rows: hours, weekdays or months."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.time import clock
from pymc_intensity.events.time.recurring import MONTHS, WEEKDAYS
from pymc_intensity.models.periods import finest_time
from pymc_intensity.workflow import words
from pymc_intensity.workflow.summaries.pieces import Pieces

# A period that no calendar has is cut into at most so many slots, as a year is.
SLOTS = 12


@dataclass(frozen=True, eq=False)
class CycleSlots:
    """Each piece's slot among `size`, or −1 to leave it out, and the number of its period.

    `name` gives the words for a run of slots, from the first to the last.
    """

    pieces: Pieces
    slots: Array
    periods: Array
    size: int
    name: Callable[[int, int], str]

    def only(self, kept: Array) -> Self:
        """Return the slots with only the `kept` pieces."""
        return replace(self, slots=np.where(kept, self.slots, -1))

    @classmethod
    def of(cls, events: Events, period: str | float, first_hour: int = 0) -> Self:
        """Cut the events by this period. The days of a week start at the `first_hour`."""
        if not isinstance(period, str) and words.is_a_year(events.axis, period):
            pieces = Pieces.of(events, 1 / 12)
            months = (12 * events.axis.labels(pieces.recorded[:-1]) + 0.01).astype(int)
            return cls(pieces, months % 12, months // 12 - months[0] // 12, 12, _months)
        if not isinstance(period, str):
            return cls._of_any_period(events, period)
        hours_late = first_hour * (period == "week")
        pieces = Pieces.of(events, "1h" if period == "day" or hours_late else "1D")
        wall = pieces.wall - pd.Timedelta(hours=hours_late)
        days = np.asarray((wall.normalize() - wall[0].normalize()) // clock.DAY)
        if period == "week":
            weeks = (days + wall[0].weekday()) // 7
            return cls(pieces, np.asarray(wall.day_of_week), weeks, 7, _weekdays)
        if period == "year":
            years = np.asarray(wall.year - wall[0].year)
            are_months = finest_time(events) * events.axis.tick < 45 * clock.DAY
            name = _months if are_months else _longer_than_months
            return cls(pieces, np.asarray(wall.month) - 1, years, 12, name)
        hours = max(round(finest_time(events) * events.axis.tick / pd.Timedelta(hours=1)), 1)

        def hours_of(first: int, last: int) -> str:
            return f"from {first:02}:00 until {(last + hours) % 24:02}:00"

        return cls(pieces, np.asarray(wall.hour), days, 24, hours_of)

    @classmethod
    def _of_any_period(cls, events: Events, period: float) -> Self:
        """Cut the events by a period that no calendar has, counted from the window's start."""
        record, finest = events.record, finest_time(events)
        size = int(np.clip(round(period / finest), 2, SLOTS)) if finest else SLOTS
        width = period / size
        if record.breaks is not None:
            pieces = Pieces(events, record.breaks)
        else:
            edges = np.arange(0, record.length - 1e-6 * width, width)
            pieces = Pieces(events, np.append(edges, record.length))
        periods, slots = np.divmod((pieces.recorded[:-1] / width + 1e-6).astype(int), size)

        def name(first: int, last: int) -> str:
            if first == last:
                return f"around {words.duration(events.axis, (first + 0.5) * width, 3)} into each"
            start, end = (words.duration(events.axis, k * width, 3) for k in (first, last + 1))
            return f"from {start} until {end} into each"

        return cls(pieces, slots, periods, size, name)


def _weekdays(first: int, last: int) -> str:
    if (first, last) in ((5, 6), (0, 4)):
        return "at weekends" if first else "on weekdays"
    if first == last:
        return f"on {WEEKDAYS[first]}s"
    return f"from {WEEKDAYS[first]} to {WEEKDAYS[last]}"


def _months(first: int, last: int) -> str:
    return f"in {MONTHS[first]}" if first == last else f"from {MONTHS[first]} to {MONTHS[last]}"


def _longer_than_months(first: int, last: int) -> str:
    return f"in the intervals that start {_months(first, last)}"
