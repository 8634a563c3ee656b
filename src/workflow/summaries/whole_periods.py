"""Sum a record's counts by whole year, season, quarter, month, week or other round period."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.storage.exposure import Exposure
from pymc_intensity.events.time import calendar, clock
from pymc_intensity.events.time.binning import round_edges
from pymc_intensity.models.periods import finest_time
from pymc_intensity.workflow import words
from pymc_intensity.workflow.summaries.pieces import Pieces, round_step

# From the longest, with the fewest whole periods that each is taken for. Three years are compared
# more fairly than their quarters, and one year's months say more than its four quarters.
FEWEST_BY_STEP = {"10Y": 6, "5Y": 6, "year": 3, "quarter": 6, "month": 4, "7D": 4, "1D": 4}
FEWEST_BY_STEP |= dict.fromkeys(("6h", "1h", "10min", "1min", "10s"), 4)
# A record without dates is cut into at most so many periods, which keeps their table short.
MOST_UNDATED = 16
# A period is whole if it lacks at most this share of its time, as where a record starts at 00:07.
MOST_MISSING = 0.03
# The record's start or end is a period too from this share of one on. A shorter one's average would
# be too uncertain.
LEAST_OF_AN_END = 0.4
# A count is an outlier at so many times the median count of its period. A judgement.
OUTLIER_FACTOR = 4
# Years are taken as seasons if winter's rate is so many times summer's. A judgement.
WINTER_FACTOR = 2.0
# From so many events a month on, months are taken in place of quarters. A judgement.
ENOUGH_A_MONTH = 30


@dataclass(frozen=True, eq=False)
class WholePeriods:
    """The periods between `edges`. Each is compared with the one that lies `lag` periods before."""

    events: Events
    edges: Array
    lag: int = 1
    is_season: bool = False

    @classmethod
    def of(cls, events: Events, is_seasonal: bool = False, fewest_years: int = 3) -> Self:
        """Choose the longest round period of which the record holds enough.

        Years run from July to June if the events have seasons that peak around the New Year.
        """
        axis, length = events.axis, events.record.length
        if not axis.dated:
            step = round_step(axis, max(length / MOST_UNDATED, finest_time(events)))
            if words.are_years(axis) and float(step) < 5 and finest_time(events) < 1.1:
                step = 1.0 if length > 1.9 else 1 / 12
            elif events.record.is_counts and not words.are_years(axis):
                run = max(round(float(step) / finest_time(events)), 1)  # counted back from the end
                return cls(events, events.record.cells.edges[0][::-run][::-1])
            return cls(events, _whole(events, step))
        periods = cls(events, np.zeros(1))
        for step, fewest in FEWEST_BY_STEP.items():
            if axis.span("step", step) < 0.9 * finest_time(events):
                break
            months, month = clock.months_in(step) or 0, axis.span("step", "month")
            has_months = finest_time(events) < 1.1 * month
            if months == 3 and has_months and events.n_events * month / length > ENOUGH_A_MONTH:
                continue
            if months >= 12 and length > 0.9 * axis.span("step", step):
                are_seasons = is_seasonal and months == 12 and _peak_in_winter(events)
                periods = cls.years(events, months // 12, are_seasons)
            elif 0 < months < 12 and 5 < finest_time(events) / axis.span("day", "day") < 8:
                # Months would hold now four weeks and now five.
                assert events.record.breaks is not None
                edges = events.record.breaks[::-4][::-1]
                periods = cls(events, edges, lag=13 if len(edges) > 14 else 1)
                if len(periods) >= FEWEST_BY_STEP["month"]:
                    return periods
            elif axis.span("step", step) < length:
                periods = cls(events, _whole(events, step))
            if len(periods) >= (fewest_years if step == "year" else fewest):
                a_year = 12 // months if 0 < months < 12 else 1
                return replace(periods, lag=a_year if len(periods) > a_year else 1)
        return periods

    @classmethod
    def years(cls, events: Events, run: int = 1, are_seasons: bool = False) -> Self:
        """Return periods of `run` years, which start in a year that is a multiple of that."""
        axis = events.axis
        if not axis.dated:
            return cls(events, _whole(events, float(run)))
        first, last = (time.year // run * run for time in axis.window)
        month = 7 if are_seasons else 1
        firsts = pd.DatetimeIndex([f"{y}-{month:02}-01" for y in range(first, last + run + 1, run)])
        edges = axis.numbers("years", calendar.on_the_clock(firsts, axis.zone))
        return cls(events, _inside(events, edges), is_season=are_seasons)

    def __len__(self) -> int:
        return max(len(self.edges) - 1, 0)

    @property
    def are_years(self) -> bool:
        """Whether the periods are years, or longer."""
        is_dated = self.events.axis.dated or words.are_years(self.events.axis)
        return (
            is_dated
            and len(self) > 0
            and self.edges[1] - self.edges[0] > self.events.axis.span("year", "360D")
        )

    @property
    def are_longer_than_years(self) -> bool:
        return self.are_years and np.diff(self.edges)[0] > self.events.axis.span("year", "400D")

    def with_ends(self, longest_cycle: float) -> Self:
        """Return them with the record's start and end as periods too, where those are long
        enough.
        """
        if not len(self):
            return self
        axis, length = self.events.axis, self.events.record.length
        width = np.median(np.diff(self.edges))
        # A part of a day or of a week may differ from the whole by a cycle that was not found.
        usual = [axis.span("cycle", name) for name in ("day", "week")] if axis.dated else []
        cycle = max([longest_cycle, *(length for length in usual if length < 1.1 * width)])
        least = max(LEAST_OF_AN_END * width, 1.9 * cycle)
        before = [0.0] if self.edges[0] > least else []
        after = [length] if length - self.edges[-1] > least else []
        edges = np.concatenate([before, self.edges, after])
        return replace(self, edges=edges, is_season=self.is_season and not (before or after))

    @cached_property
    def cuts(self) -> Array:
        """The edges, moved so that an interval of counts belongs to the period in which it
        starts.
        """
        record = self.events.record
        edges = self.edges.clip(0, record.length)
        if record.breaks is None:
            return edges
        starts = record.lattice() if record.step else record.breaks[:-1]
        return record.breaks[starts.searchsorted(edges - 1e-3 * finest_time(self.events))]

    @cached_property
    def counts(self) -> Array:
        record = self.events.record
        # An exact time on the last edge belongs to the period that begins there.
        slack = record.tolerance[0] if record.breaks is None else 0
        ends = np.where(self.edges > record.length + slack, np.inf, self.cuts - slack)
        return record.count_between(np.concatenate([[0], ends, [np.inf]]))[1:-1]

    @cached_property
    def exposure(self) -> Array:
        return self.events.record.exposure_between(self.cuts)

    @cached_property
    def observed_share(self) -> Array:
        exposure = self.events.record.exposure
        watched = Exposure(exposure.edges, 1.0 * (exposure.values > 0)).between(self.cuts)
        return watched / np.maximum(np.diff(self.cuts), 1e-300)

    @property
    def rest_on_one(self) -> Array:
        """Whether one outlier, among many counts in each period, makes a large part of its sum."""
        cells = self.events.record.cells
        numbers = self.cuts.searchsorted(cells.lower[:, 0], "right")
        periods = pd.Series(cells.counts).groupby(numbers)
        is_outlier = (periods.max() > OUTLIER_FACTOR * periods.median()) & (
            periods.median() > ENOUGH_A_MONTH
        )
        decides = is_outlier & (periods.max() > periods.sum() / 3) & (periods.size() > 6)
        return decides.reindex(range(1, len(self) + 1), fill_value=False).to_numpy()

    @property
    def are_comparable(self) -> Array:
        """Whether each is complete, and so is the like period before it."""
        is_complete = pd.Series(self.observed_share > 1 - MOST_MISSING)
        return (is_complete & is_complete.shift(self.lag, fill_value=False)).to_numpy()

    @property
    def ratios(self) -> Array:
        """Each count over that of the like period before, or NaN."""
        counts = pd.Series(self.counts)
        return (counts / counts.where(counts > 0).shift(self.lag)).where(self.are_comparable).values

    def when(self, k: int, number: int = 1) -> str:
        """Name period `k` with its preposition, or a `number` of periods that end with it."""
        start, end = self.edges[[k + 1 - number, k + 1]]
        if self.is_season:
            first, last = self.events.axis.labels(np.array([start, end])).year
            return f"in the season {first}/{last % 100:02}"
        return words.stretch(self.events.axis, start, end)

    def table(self) -> pd.DataFrame:
        labels = self.events.axis.labels
        spans = {"start": labels(self.edges[:-1]), "end": labels(self.edges[1:])}
        rates = self.counts / np.where(self.exposure > 0, self.exposure, np.nan)
        return pd.DataFrame(spans | {"count": self.counts, "rate": rates, "ratio": self.ratios})


def _peak_in_winter(events: Events) -> bool:
    months = Pieces.of(events, "month")
    winter, summer = (months.wall.month.isin(some) for some in ([12, 1, 2], [6, 7, 8]))
    at_summer_s_rate = months.counts[summer].sum() * months.exposure[winter].sum()
    in_winter = months.counts[winter].sum() * months.exposure[summer].sum()
    return bool(in_winter > WINTER_FACTOR * at_summer_s_rate)


def _whole(events: Events, step: str | float) -> Array:
    """Return the edges of the whole round steps that lie in the window."""
    reach = 1.5 * events.axis.span("step", step)
    return _inside(
        events, round_edges(events.axis, step, -reach, events.record.length + reach)[1:-1]
    )


def _inside(events: Events, edges: Array) -> Array:
    slack = MOST_MISSING * np.median(np.diff(edges))
    return edges[(edges > -slack) & (edges < events.record.length + slack)]
