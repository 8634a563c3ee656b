"""Which cycles a model has, and the steps of time on which its terms are constant."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymc_intensity._types import Array, Length
from pymc_intensity.events import Events, checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.time import calendar, clock, rounding
from pymc_intensity.models.log_linear.expressions import (
    NAME,
    Expression,
    Sites,
    as_categories,
    evaluate,
    text_of,
)
from pymc_intensity.models.log_linear.formula import terms_of
from pymc_intensity.models.log_linear.terms.cycle import Cycle

MOST_STEPS, MOST_SLOTS, MOST_LEVELS = 2_000_000, 1008, 8
HARMONICS = {"day": 16, "week": 13, "year": 20}
OTHER_HARMONICS, LEAST_EVENTS = 12, 20
UNEVEN_SLOTS = 360  # for a period that is no whole number of intervals
LEAST_PERIODS = {"day": 2.0, "week": 2.0, "year": 1.5}


@dataclass(frozen=True)
class Period:
    """`length` is in the events' unit. One of `months` has room for each at its longest.

    It follows the wall clock if it is `civil`, as shifts do and tides do not.
    """

    name: str
    length: float
    months: int = 0
    by: Expression | None = None
    civil: bool = True


def finest_time(events: Events) -> float:
    """The length of the usual interval of the counts, or the step on which the times lie.

    Dates have no time of day, even if too few of them tie for them to be read as rounded.
    """
    record, axis = events.record, events.axis
    if record.is_counts:
        return float(np.median(np.diff(record.cells.edges[0])))
    if record.step or record.n_events < LEAST_EVENTS:
        return record.step
    times = record.tallies[0][:, 0]
    step = rounding.common_step(times, record.length)
    some = times[:: len(times) // 1000 + 1]
    if axis.dated and calendar.are_dates(axis.labels(some).tz_localize(None)):
        return max(step, axis.span("day", "day"))
    return step


def origin_of(axis: Axis) -> pd.Timestamp:
    """The wall-clock Monday from which periods of fixed length are counted."""
    midnight = axis.window[0].tz_localize(None).normalize()
    return midnight - midnight.weekday() * clock.DAY


def chosen_periods(events: Events, cycles: Length | Sequence[Length] | None) -> list[Period]:
    """From the shortest to the longest."""
    finest, record = finest_time(events), events.record
    if cycles is None:
        shown = events.axis.dated and record.n_events >= LEAST_EVENTS
        periods = [_period(events, name) for name in LEAST_PERIODS if shown]
        return [
            p
            for p in periods
            if 3 * finest <= p.length <= 1.01 * record.length / LEAST_PERIODS[p.name]
        ]
    periods = [
        _period(events, c)
        for c in (cycles if isinstance(cycles, list | tuple | np.ndarray) else [cycles])
    ]
    for period in periods:
        if period.length < 1.99 * finest:
            raise ValueError(
                f"The cycle {period.name!r} is shorter than two of the data's intervals."
            )
    plain = {f"{p.length:.12g}": replace(p, by=None) for p in periods[::-1]}
    return sorted([*plain.values(), *(p for p in periods if p.by)], key=lambda p: p.length)


def _period(events: Events, given: Length) -> Period:
    axis, by = events.axis, None
    if isinstance(given, str) and ":" in given and not given.replace(":", "").isdigit():
        given, _, category = (part.strip() for part in given.partition(":"))
        terms = terms_of(category, events._covariates.names if events._covariates else [])
        if [len(term) for term in terms] != [1]:
            raise ValueError(
                f"A cycle differs by one category, as in 'day:open', not {category!r}."
            )
        by = terms[0][0]
        given = float(given) if given.replace(".", "", 1).isdigit() else given
    length, months = axis.span("cycles", given), axis.dated and clock.months_in(given)
    if months:
        days = calendar.month_lengths(pd.Timestamp(2000, 1, 1), months).sum()
        length = float(days * (clock.DAY / axis.tick))
    if checks.is_number(given):
        return Period(f"cycle_{given:g}", length, 0, by, is_civil(axis, length))
    duration = clock.duration("cycles", given)
    names = [name for name, usual in clock.UNITS.items() if usual == duration]
    civil = bool(months) or not clock.DAY % duration or is_civil(axis, length)
    return Period(names[0] if names else f"cycle_{length:g}", length, months or 0, by, civil)


def is_civil(axis: Axis, length: float) -> bool:
    """Whether a period is whole days, or a half, a third or a quarter of one."""
    if not axis.dated:
        return False
    days = length * (axis.tick / clock.DAY)
    return any(math.isclose(days, whole) for whole in (round(days), 1 / 2, 1 / 3, 1 / 4))


def step_width(events: Events, periods: list[Period], by_day: bool) -> float:
    """For times: fine enough for the shortest cycle; 0 if nothing asks for even steps."""
    richness = int(events.n_events >= 2000) + int(events.n_events >= 20_000)
    day = events.axis.span("day", "day") if events.axis.dated else math.inf
    widths = [day] if by_day else []
    for period in periods:
        slots = (28, 84, 168) if period.name == "week" else (24, 48, 96)
        widths.append(day if period.months else period.length / slots[richness])
    return min(widths, default=0.0)


def even_steps(axis: Axis, width: float, start: float, origin: pd.Timestamp | None) -> Array:
    """Edges from `start` to the axis's end, in step with the cycles' `origin`."""
    end = axis.lengths[0]
    if (end - start) / width > MOST_STEPS:
        raise ValueError(
            f"These cycles would cut the time into more than {MOST_STEPS:,} steps. Leave out the "
            "shortest with cycles=, or take a shorter window."
        )
    if origin is None:
        return width * np.arange(math.floor(start / width), math.ceil(end / width) + 1)
    if abs(width * axis.tick / clock.DAY - 1) < 1e-9:
        first, last = axis.labels(np.array([start, end])).tz_localize(None)
        days = pd.date_range(first.normalize(), last + clock.DAY)
        return axis.numbers("window", calendar.on_the_clock(days, axis.zone))
    first = axis.numbers("window", calendar.on_the_clock(pd.DatetimeIndex([origin]), axis.zone))[0]
    return first + width * np.arange((start - first) // width, (end - first) // width + 2)


def kinds_of_day(formula: list[list[Expression]], sites: Sites) -> Expression | None:
    """What a daily cycle differs by, unasked: a covariate that marks days off, else the weekend."""
    days = sites.wall.normalize()
    if days[-1] - days[0] < 13 * clock.DAY:
        return None
    for term in formula:
        if len(term) == 1 and term[0][0] in (NAME, "C", "working_day", "weekend"):
            codes = pd.Series(as_categories(evaluate(term[0], sites)).codes)
            if codes.nunique() == 2:
                by_day = codes.groupby(days).mean().round()
                weekend = np.asarray(by_day.index.day_of_week > 4)
                if abs(np.mean((by_day == by_day.max()) == weekend) - 0.5) > 0.35:
                    return term[0]
    is_weekend = days.day_of_week[sites.observed] > 4
    return ["weekend"] if is_weekend.any() and not is_weekend.all() else None


def cycle_terms(periods: list[Period], width: float, sites: Sites) -> list[Cycle]:
    """A cycle leaves out the harmonics that a shorter one has."""
    terms: list[Cycle] = []
    for period in periods:
        steps = period.length / width
        if period.months and width < 27 * sites.axis.span("day", "day"):
            slots = round(period.length / sites.axis.span("day", "day"))
        else:
            whole = period.months or abs(steps - round(steps)) < 1e-3
            slots = min(round(steps), MOST_SLOTS) if whole else UNEVEN_SLOTS
        most = min(HARMONICS.get(period.name, OTHER_HARMONICS), int(min(steps + 0.1, slots) / 2))
        taken = [
            period.length / t.period * k
            for t in terms
            if t.name != period.name
            for k in t.harmonics
        ]
        harmonics = [k for k in range(1, most + 1) if not np.isclose(taken, k).any()]
        origin = None
        if sites.axis.dated:
            start = sites.axis.window[0]
            origin = (
                calendar.period_start(start, period.months)
                if period.months
                else origin_of(sites.axis)
            )
            if not period.civil:
                origin = calendar.on_the_clock(pd.DatetimeIndex([origin]), sites.axis.zone)[0]
        levels = []
        if period.by is not None:
            levels = list(
                as_categories(evaluate(period.by, sites)).remove_unused_categories().categories
            )
            if not 2 <= len(levels) <= MOST_LEVELS:
                raise ValueError(
                    f"A cycle can differ by 2 to {MOST_LEVELS} categories, and "
                    f"{text_of(period.by)} has {len(levels)}."
                )
        when = origin and origin.isoformat()
        terms.append(
            Cycle(
                period.name, period.length, period.months, when, slots, harmonics, period.by, levels
            )
        )
    return terms
