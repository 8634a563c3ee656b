"""Choose an additive model's cycles, and the steps of time on which its terms are constant.

A cycle is a Fourier series in the phase. It is tabulated at a number of slots around its period.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_intensity._types import Array, Length
from pymc_intensity.events import Events
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.time import calendar, clock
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
from pymc_intensity.models.periods import Period, chosen_periods, origin_of

# A window is cut into at most so many steps, each of which is a row of the design.
MOST_STEPS = 2_000_000
# The most slots of a cycle's table, which is a week in steps of ten minutes.
MOST_SLOTS = 1008
# A cycle can differ by at most so many categories, since each has waves of its own.
MOST_LEVELS = 8
# The most harmonics of each cycle. They are judgements, and the prior shrinks those not needed.
HARMONICS = {"day": 16, "week": 13, "year": 20}
OTHER_HARMONICS = 12
# The slots for a period that is no whole number of intervals, which makes one for each degree.
UNEVEN_SLOTS = 360


def periods_of(events: Events, cycles: Length | Sequence[Length] | None) -> list[Period]:
    """Return the `chosen_periods`, with the category that any differs by as an expression."""

    def read_category(text: str) -> Expression:
        terms = terms_of(text, events._covariates.names if events._covariates else [])
        if [len(term) for term in terms] != [1]:
            raise ValueError(f"A cycle differs by one category, as in 'day:open', not {text!r}.")
        return terms[0][0]

    return chosen_periods(events, cycles, read_category)


def step_width(events: Events, periods: list[Period], by_day: bool) -> float:
    """Return a step for exact times that is fine enough for the shortest cycle.

    More events get finer steps. The answer is 0 if nothing calls for even steps.
    """
    richness = int(events.n_events >= 2000) + int(events.n_events >= 20_000)
    day = events.axis.span("day", "day") if events.axis.dated else math.inf
    widths = [day] if by_day else []
    for period in periods:
        slots = (28, 84, 168) if period.name == "week" else (24, 48, 96)
        widths.append(day if period.months else period.length / slots[richness])
    return min(widths, default=0.0)


def even_steps(axis: Axis, width: float, start: float, origin: pd.Timestamp | None) -> Array:
    """Return even edges from `start` to the axis's end, aligned with the cycles' `origin`."""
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
    """Return what a daily cycle differs by, where the user has not said.

    That is a covariate that marks days off, or else the weekend. Under two weeks, it is nothing.
    """
    days = sites.wall.normalize()
    if days[-1] - days[0] < 13 * clock.DAY:
        return None
    for term in formula:
        if len(term) == 1 and term[0][0] in (NAME, "C", "working_day", "weekend"):
            codes = pd.Series(as_categories(evaluate(term[0], sites)).codes)
            if codes.nunique() == 2:
                by_day = codes.groupby(days).mean().round()
                weekend = np.asarray(by_day.index.day_of_week > 4)
                agreement = np.mean((by_day == by_day.max()) == weekend)
                if abs(agreement - 0.5) > 0.35:  # it mostly marks the weekend, or the other days
                    return term[0]
    is_weekend = days.day_of_week[sites.observed] > 4
    return ["weekend"] if is_weekend.any() and not is_weekend.all() else None


def cycle_terms(periods: list[Period], width: float, sites: Sites) -> list[Cycle]:
    """Return a term for each period. Each leaves out the harmonics that a shorter cycle has."""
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
