"""Find the days of the calendar that stand out: a country's holidays, or some days of the month.

Each day gets a normal score against the days around it. A set of days is judged by Chernoff's bound
on the sum of its scores, under the scores' own distribution, and the clearest country is chosen.
"""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from scipy import ndimage, stats

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.storage.exposure import locate, midpoints
from pymc_intensity.events.time import holidays
from pymc_intensity.models.periods import finest_time
from pymc_intensity.workflow.summaries.pieces import Pieces
from pymc_intensity.workflow.surprises.episodes import Episode

Place: TypeAlias = tuple[str, ...]

COUNTRIES = re.findall(
    "[A-Z]+",
    "US GB CA AU NZ IE DE AT CH FR BE NL LU ES PT IT GR DK SE NO FI PL CZ SK HU RO BG HR RU "
    "UA TR IL SA AE EG ZA NG KE IN PK CN HK TW JP KR SG MY TH VN PH ID MX BR AR CL CO PE",
)
# With fewer days, too few holidays have been seen. With more, the search would be slow.
FEWEST_DAYS = 120
MOST_DAYS = 40_000
# Countries are compared on so many of the last years, since their calendars load slowly.
RECENT_YEARS = 5
# The usual level is taken over so many days: four weeks around the day itself.
AROUND = 29
# One day counts for at most so many standard deviations, so that it decides nothing alone.
MOST_A_DAY = 4.0
# The standard deviations that a set of days must show. They allow for the many sets that are tried.
CLEAR = 4.5
# The standard deviations that a country's days must show, apart from those that many share.
DISTINCT = 3.0
# The exponents over which Chernoff's bound is optimised.
TILTS = np.linspace(-4, 4, 161)
# A holiday is shared if this share of the countries have it.
SHARED = 1 / 3
# The least effect of a day of the month that matters, on the log scale. A judgement.
NOTABLE = np.log(1.05)
# This share of the days must have events. In a sparser record, one batch would name a country.
LEAST_SHARE_OF_DAYS = 0.3
# It stands for the last day, in place of a day of the month.
LAST = 0


@dataclass(frozen=True, eq=False)
class Days:
    """The record's days, each beside what the days around it and its weekday lead one to expect."""

    pieces: Pieces

    @cached_property
    def dates(self) -> pd.DatetimeIndex:
        axis = self.pieces.events.axis
        return axis.labels(midpoints(self.pieces.edges)).tz_localize(None).normalize()

    @cached_property
    def means(self) -> Array:
        """Each day's usual count, by medians where counts are large, so that no outlier bends
        it.
        """
        counts, exposure, weekday = self.pieces.counts, self.pieces.exposure, self.dates.day_of_week
        observed, means = exposure > 0, np.zeros(len(counts))
        by_weekday = (np.bincount(weekday, counts, 7) + 0.5) / (
            np.bincount(weekday, exposure, 7) + 1e-300
        )
        counts, exposure = counts[observed], (exposure * by_weekday[weekday])[observed]
        counts_nearby = ndimage.uniform_filter1d(1.0 * counts, AROUND)
        exposure_nearby = ndimage.uniform_filter1d(exposure, AROUND)
        plain = exposure * np.maximum(counts_nearby, 0.01) / exposure_nearby
        robust = exposure * ndimage.median_filter(counts / exposure, AROUND // 2 + 1)
        means[observed] = np.where(robust > 20, robust, plain)
        return means

    @cached_property
    def scores(self) -> Array:
        """Each day's departure in standard deviations, which is zero for a day that tells
        nothing.
        """
        counts, means = self.pieces.counts, np.maximum(self.means, 1e-9)
        is_telling = means > 0.2
        roots = np.where(means > 5, 2 * (counts**0.5 - means**0.5), (counts - means) / means**0.5)
        if not is_telling.any():
            return np.zeros(len(counts))
        spread = max(np.quantile(np.abs(roots[is_telling]), 0.8) / stats.norm.ppf(0.9), 1)
        return np.clip(roots / spread, -MOST_A_DAY, MOST_A_DAY) * is_telling

    @cached_property
    def _cumulants(self) -> Array:
        """The scores' own cumulant generating function, at the `TILTS`."""
        scores = self.scores[self.scores != 0]
        return np.log(np.exp(TILTS[:, None] * scores).mean(axis=1)) if len(scores) else 0 * TILTS

    def evidence(self, chosen: Array) -> float:
        """Return the evidence that these days depart in one direction, as a normal score.

        It is Chernoff's bound for as many days drawn from the record. Where rain makes many days
        low, a few more among the chosen then count for little.
        """
        scores = self.scores[chosen & (self.scores != 0)]
        bounds = TILTS * scores.sum() - len(scores) * self._cumulants
        return float(np.sign(TILTS[bounds.argmax()]) * np.sqrt(2 * max(bounds.max(), 0)))

    def ratio(self, chosen: Array) -> float:
        """Return these days' count over their usual count."""
        return float((self.pieces.counts[chosen].sum() + 0.5) / (self.means[chosen].sum() + 0.5))

    def holiday_names(self, place: Place, since: int = 0) -> Array:
        """Return each day's holiday in this place, or "" for none, from the day `since` on."""
        every = pd.date_range(self.dates[since], self.dates[-1])
        names = np.full(len(self.dates), "", object)
        names[since:] = holidays.names_on(place, every)[(self.dates[since:] - every[0]).days]
        return names

    def of_the_month(self, day: int) -> Array:
        """Mark the days that are this day of their month."""
        return np.asarray(self.dates.is_month_end if day == LAST else self.dates.day == day)


@dataclass(frozen=True, eq=False)
class SpecialDays:
    """The holidays of a `place`, which `was_named` or was found, and some days `of_month`."""

    days: Days | None = None
    place: Place | None = None
    was_named: bool = False
    of_month: list[int] = field(default_factory=list)

    @classmethod
    def of(cls, events: Events, wanted: str | Sequence[str] | bool | None) -> Self:
        """Find them. `wanted` is the option `holidays` of `explain`."""
        axis, place = events.axis, _named_place(wanted)
        is_dated = events.ndim == 1 and axis.dated and not axis.folded
        if place and not is_dated:
            raise ValueError("holidays= needs events with dates that are not folded.")
        if not is_dated:
            return cls()
        day = axis.span("day", "day")
        if finest_time(events) > 1.1 * day or events.record.length > MOST_DAYS * day:
            return cls(None, place, True)
        days = Days(Pieces.of(events, "1D"))
        if np.count_nonzero(days.pieces.exposure) < FEWEST_DAYS or not events.n_events:
            return cls(days, place, True)
        country, ordinary = place, np.ones(len(days.dates), bool)
        if wanted is None or wanted is True:
            for day in _days_of_the_month(days, ordinary):
                ordinary = ordinary & ~days.of_the_month(day)
            country = _best_country(days, ordinary)
        is_holiday = (
            days.holiday_names(country) != "" if country else np.zeros(len(days.dates), bool)
        )
        return cls(days, country, place is not None, _days_of_the_month(days, ~is_holiday))

    @property
    def terms(self) -> list[str]:
        """The terms of a formula that stand for these days."""
        terms = [f"holidays({', '.join(map(repr, self.place))})"] if self.place else []
        terms += ["day_of_month()"] if set(self.of_month) - {LAST} else []
        return terms + (["month_end()"] if LAST in self.of_month else [])

    def formula(self, events: Events) -> dict[str, str]:
        """Return the option of `additive` that adds them to the events' covariates, if there are
        any.
        """
        if not self.terms:
            return {}
        names = events._covariates.names if events._covariates else []
        quoted = [name if name.isidentifier() and name.isascii() else f"`{name}`" for name in names]
        return {"covariates": " + ".join([*quoted, *self.terms])}

    def without_holidays(self, episodes: list[Episode]) -> list[Episode]:
        """Return the episodes that are no holidays, since those have a sentence of their own."""
        if self.days is None or self.place is None:
            return episodes
        edges = self.days.pieces.edges
        middles = midpoints(edges)[self.days.holiday_names(self.place) != ""]
        brief = [
            episode
            for episode in episodes
            if episode.end - episode.start < 3.5 * np.median(np.diff(edges))
        ]
        on_holidays = [
            episode
            for episode in brief
            if np.any((episode.start < middles) & (middles < episode.end))
        ]
        return [episode for episode in episodes if episode not in on_holidays]

    def factors(self, times: Array) -> Array | float:
        """Return roughly what these days multiply the rate by, at each of the times."""
        if (days := self.days) is None or not self.terms:
            return 1.0
        factors, names = np.ones(len(days.dates)), np.full(len(days.dates), "", object)
        if self.place:
            names = days.holiday_names(self.place)
        groups = [days.of_the_month(day) & (names == "") for day in self.of_month]
        for chosen in (*groups, *(names == name for name in set(names) - {""})):
            factors[chosen] = days.ratio(chosen)
        return factors[locate(days.pieces.edges, times)]


def _named_place(wanted: str | Sequence[str] | bool | None) -> Place | None:
    """Return the codes of the country and any region that the user named, or None."""
    if wanted is None or isinstance(wanted, bool):
        return None
    codes = wanted.upper().split("-", 1) if isinstance(wanted, str) else wanted
    if not isinstance(codes, list | tuple) or holidays.calendar_of(tuple(codes)) is None:
        raise ValueError(
            "holidays must be a country's ISO code and perhaps a region's, such as 'US' or "
            f"'DE-BY', or False for none; not {wanted!r}."
        )
    return tuple(codes)


def _best_country(days: Days, ordinary: Array) -> Place | None:
    """Return the country whose holidays clearly stand out among the `ordinary` days, if any.

    The days must first give some sign of holidays, since the calendars load slowly.
    """
    dates, scores = days.dates, days.scores * ordinary
    usual = np.isin(100 * dates.month + dates.day, [101, 1225]) & ordinary
    outliers, scored = np.sum(np.abs(scores) > 3), np.count_nonzero(scores)
    if np.mean(days.pieces.counts > 0) < LEAST_SHARE_OF_DAYS:
        return None
    if abs(days.evidence(usual)) < 2.5 and stats.binom.sf(outliers - 1, scored, 0.004) > 0.01:
        return None
    since = int(dates.searchsorted(dates[-1] - pd.DateOffset(years=RECENT_YEARS)))
    # A holiday at a weekend often shows no effect, and then it would only dilute the evidence.
    is_weekday = np.asarray(dates.day_of_week < 5) & ordinary
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of years that some country's calendar lacks
        marks = {
            code: (days.holiday_names((code,), since) != "") & is_weekday for code in COUNTRIES
        }
    is_at_new_year = (100 * dates.month + dates.day > 1222) | (dates.day_of_year < 4)
    shared = (np.mean(list(marks.values()), axis=0) > SHARED) | is_at_new_year
    best = max(marks, key=lambda code: abs(days.evidence(marks[code])))
    whole, distinct = days.evidence(marks[best]), days.evidence(marks[best] & ~shared)
    telling = days.scores[marks[best] & ~shared & (days.scores != 0)]
    if (
        abs(whole) < CLEAR
        or np.sign(whole) * distinct < DISTINCT
        or np.median(telling) * whole < CLEAR
    ):
        return None
    return None if _are_marked(days, marks[best], is_weekday) else (best,)


def _are_marked(days: Days, chosen: Array, usual: Array) -> bool:
    """Whether one of the events' covariates already tells most of these days from the `usual`."""
    if (table := days.pieces.events._covariates) is None:
        return False
    rows = table.values[table.rows_at(midpoints(days.pieces.edges)[:, None])]
    for column in rows.T:
        values, numbers = np.unique(column[usual & np.isfinite(column)], return_counts=True)
        if len(values) <= 3 and np.mean(column[chosen] != values[numbers.argmax()]) > 0.7:
            return bool(numbers.max() > 0.8 * numbers.sum())
    return False


def _days_of_the_month(days: Days, ordinary: Array) -> list[int]:
    """Return the days of the month that stand out, each judged without the clearer ones."""
    special, remaining = list[int](), ordinary.copy()
    while True:
        marks = {day: days.of_the_month(day) & remaining for day in range(32)}
        best = max(marks, key=lambda day: abs(days.evidence(marks[day])))
        is_notable = abs(np.log(days.ratio(marks[best]))) > NOTABLE
        if not (is_notable and abs(days.evidence(marks[best])) > CLEAR):
            return special
        special.append(best)
        remaining &= ~marks[best]
