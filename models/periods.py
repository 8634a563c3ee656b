"""Choose the periods of the cycles that events can show, for any model or check."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._types import Length
from pymc_intensity.events import Events, checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.time import calendar, clock, rounding

# With fewer events than this, neither a cycle nor a lattice of the times is assumed. A judgement.
LEAST_EVENTS = 20
# How many of its periods a record must span for a cycle to be fitted by default. Less is asked of
# the year, since records of two years are rare and one and a half already repeat some seasons.
LEAST_PERIODS = {"day": 2.0, "week": 2.0, "year": 1.5}


@dataclass(frozen=True)
class Period:
    """The period of a cycle, which may differ `by` a category.

    `length` is in the events' unit. A period of `months` has room for each at its longest.
    It follows the wall clock if it is `civil`, as shifts do and tides do not.
    """

    name: str
    length: float
    months: int = 0
    by: Any = None
    civil: bool = True


def finest_time(events: Events) -> float:
    """Return the length of the counts' median interval, or the step on which the times lie.

    Dates have no time of day, even if too few of them tie for them to be read as rounded.
    """
    record, axis = events.record, events.axis
    if record.is_counts:
        return float(np.median(np.diff(record.cells.edges[0])))
    if record.step or record.n_events < LEAST_EVENTS:
        return record.step
    times = record.tallies[0][:, 0]
    step = rounding.common_step(times, record.length)
    sample = times[:: len(times) // 1000 + 1]
    if axis.dated and calendar.are_dates(axis.labels(sample).tz_localize(None)):
        return max(step, axis.span("day", "day"))
    return step


def origin_of(axis: Axis) -> pd.Timestamp:
    """Return the wall-clock Monday from which periods of fixed length are counted."""
    midnight = axis.window[0].tz_localize(None).normalize()
    return midnight - midnight.weekday() * clock.DAY


def chosen_periods(
    events: Events,
    cycles: Length | Sequence[Length] | None,
    read_category: Callable[[str], Any] = str,
) -> list[Period]:
    """Return the periods of these `cycles`, from the shortest to the longest.

    By default they are those of the day, the week and the year that the events can show.
    `read_category` turns the text after the colon of "day:open" into a period's `by`.
    """
    finest, record = finest_time(events), events.record
    if cycles is None:
        can_show_cycles = events.axis.dated and record.n_events >= LEAST_EVENTS
        periods = [
            _period(events, name, read_category) for name in LEAST_PERIODS if can_show_cycles
        ]
        return [
            p
            for p in periods
            if 3 * finest <= p.length <= 1.01 * record.length / LEAST_PERIODS[p.name]
        ]
    periods = [
        _period(events, c, read_category)
        for c in (cycles if isinstance(cycles, list | tuple | np.ndarray) else [cycles])
    ]
    for period in periods:
        if period.length < 1.99 * finest:
            raise ValueError(
                f"The cycle {period.name!r} is shorter than two of the data's intervals."
            )
    plain = {f"{p.length:.12g}": replace(p, by=None) for p in periods[::-1]}
    return sorted([*plain.values(), *(p for p in periods if p.by)], key=lambda p: p.length)


def _period(events: Events, cycle: Length, read_category: Callable[[str], Any]) -> Period:
    """Return the period of one cycle as the user wrote it, such as 24, "week" or "day:open"."""
    axis, by = events.axis, None
    if isinstance(cycle, str) and ":" in cycle and not cycle.replace(":", "").isdigit():
        cycle, _, category = (part.strip() for part in cycle.partition(":"))
        by = read_category(category)
        cycle = float(cycle) if cycle.replace(".", "", 1).isdigit() else cycle
    length, months = axis.span("cycles", cycle), axis.dated and clock.months_in(cycle)
    if months:
        days = calendar.month_lengths(pd.Timestamp(2000, 1, 1), months).sum()
        length = float(days * (clock.DAY / axis.tick))
    if checks.is_number(cycle):
        return Period(f"cycle_{cycle:g}", length, 0, by, is_civil(axis, length))
    duration = clock.duration("cycles", cycle)
    names = [name for name, usual in clock.UNITS.items() if usual == duration]
    civil = bool(months) or not clock.DAY % duration or is_civil(axis, length)
    return Period(names[0] if names else f"cycle_{length:g}", length, months or 0, by, civil)


def is_civil(axis: Axis, length: float) -> bool:
    """Return whether a period is whole days, or a half, a third or a quarter of one."""
    if not axis.dated:
        return False
    days = length * (axis.tick / clock.DAY)
    return any(math.isclose(days, whole) for whole in (round(days), 1 / 2, 1 / 3, 1 / 4))
