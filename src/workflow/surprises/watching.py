"""Make a monitor's rows, for one series or for a panel's total and each of its series.

A `Baseline` is fitted to the history and filtered forward, which gives each interval's law.
`Alarms` and `wave_p_values` then weigh the counts against those laws.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._types import Array
from pymc_intensity.events import Events, Panel, checks
from pymc_intensity.models.baselines.count_law import CountLaw
from pymc_intensity.models.baselines.counts import FEWEST_INTERVALS, Baseline
from pymc_intensity.models.periods import chosen_periods
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.fine_steps import baseline_of
from pymc_intensity.workflow.progress import with_progress
from pymc_intensity.workflow.summaries.pieces import Pieces
from pymc_intensity.workflow.surprises.alarms import Alarms
from pymc_intensity.workflow.surprises.intervals import counts_beside_laws
from pymc_intensity.workflow.surprises.panel_baselines import Pooled
from pymc_intensity.workflow.surprises.waves import wave_p_values
from pymc_intensity.workflow.surprises.within_intervals import Covariates, Cycles, integrated

# The baseline is fitted anew once the history has grown by this share. A judgement of cost.
GROWTH = 0.2
# A change that has lasted so many intervals, or days if those are longer, is the new normal. With
# weekly counts that is half a year, which outlasts most outbreaks.
LASTING = 26

Rows = tuple[pd.DataFrame, dict[Any, Events]]
"""A monitor's table, and by series the counts in all its intervals, for the plot."""


@dataclass(frozen=True, eq=False)
class Watch:
    """Judges the `pieces` from the `first` on. `alarms` makes a fresh `Alarms` for each series."""

    pieces: Pieces
    first: int
    alarms: Callable[[], Alarms]

    def one_series(self, covariates: Covariates, cycles: Cycles) -> Rows:
        """Judge a single series."""
        adjusted = integrated(self.pieces, self.first, covariates, cycles)
        counted = self.pieces.as_counts(adjusted.exposure)
        options = adjusted.covariates, lambda _: adjusted.cycles
        table = self._table(counted, self.pieces.exposure, self.first, *options)
        return table.reset_index(drop=True), {None: counted}

    def only_series(self, panel: Panel, covariates: Covariates, cycles: Cycles) -> Rows:
        """Judge a panel of one, which has nothing to pool and whose total is that series."""
        (table, watched), (name,) = self.one_series(covariates, cycles), panel
        tables = _named(table, None), _named(table, name)
        return pd.concat(tables, ignore_index=True), watched | {name: watched[None]}

    def panel(self, panel: Panel, covariates: Covariates, cycles: Cycles) -> Rows:
        """Judge a panel's total and each series, from when that series has enough history."""
        pieces, first = self.pieces, self.first
        pooled = Pooled.of(panel, pieces, first, covariates, cycles, self._lasting)

        def unpooled_cycles(history: Events) -> Cycles:
            """Return further cycles, such as the year once the history is long enough to show
            it.
            """
            shown = chosen_periods(history, None) if cycles is None else []
            return [period.name for period in shown if period.name not in pooled.cycles]

        tables, unjudged = [self._total(pooled, unpooled_cycles)], []
        watched: dict[Any, Events] = {None: pieces.as_counts()}
        for s, name in enumerate(with_progress(list(panel), "Judging the series")):
            observed = np.flatnonzero(pooled.usual[s] > 0)
            history, rest = observed[:FEWEST_INTERVALS], observed[FEWEST_INTERVALS:]
            if (history >= first).any():
                unjudged.append(str(name))
            if len(later := rest[rest >= first]):
                counted = watched[name] = self._counted(pooled.counts[s], pooled.usual[s])
                table = self._table(counted, pooled.exposure[s], int(later[0]), [], unpooled_cycles)
                tables.append(_named(table, name))
        if unjudged:
            checks.warn(
                f"The first {FEWEST_INTERVALS} observed intervals of a series are its history, so "
                f"some after since were not judged in {words.some(unjudged)}."
            )
        return pd.concat([table for table in tables if len(table)], ignore_index=True), watched

    def _total(self, pooled: Pooled, cycles: Callable[[Events], Cycles]) -> pd.DataFrame:
        """Return the total's rows. A series that is too new is expected to have the count that it
        had.
        """
        is_new = np.isnan(pooled.levels)
        usual = np.nansum(pooled.usual * pooled.levels, axis=0)
        counted = self._counted((pooled.counts * ~is_new).sum(0), usual)
        # The total's own exposure is the share of it that was open.
        sizes = np.nan_to_num(pooled.levels) * pooled.mean_rates[:, None]
        table = self._table(counted, (sizes * pooled.exposure).sum(axis=0), self.first, [], cycles)
        # Where only new series were open, nothing is judged.
        is_open = pooled.exposure.any(axis=0) & (np.arange(len(usual)) >= self.first)
        unjudged = np.flatnonzero(is_open & ~(usual > 0))
        if len(unjudged):
            labels, edges = self.pieces.events.axis.labels, self.pieces.recorded
            rows: dict[str, Any] = {
                "start": labels(edges[unjudged]),
                "end": labels(edges[unjudged + 1]),
            }
            rows |= {"observed": 0, "expected": 0.0, "lower": 0, "upper": 0, "p_value": 1.0}
            rows |= dict.fromkeys(["alarm", "wave", "other_way"], False)
            parts = table, pd.DataFrame(rows, unjudged)
            table = pd.concat([part for part in parts if len(part)]).sort_index()
        for column in ("observed", "expected", "lower", "upper"):
            table[column] += (pooled.counts * is_new).sum(axis=0)[table.index]
        return _named(table, None)

    def _counted(self, counts: Array, usual: Array) -> Events:
        """Return these counts as events in the pieces, with the `usual` ones as their exposure."""
        events = self.pieces.as_counts(usual)
        return Events._assemble(events.axis, replace(events.record, counts=counts * (usual > 0)))

    def _table(
        self,
        counted: Events,
        exposure: Array,
        first: int,
        covariates: Covariates,
        cycles: Callable[[Events], Cycles],
    ) -> pd.DataFrame:
        """Return one series's rows, indexed by piece.

        The exposure of `counted` includes the known factors of the rate, and `exposure` does not.
        """
        tables, alarms, edges = list[pd.DataFrame](), self.alarms(), self.pieces.edges
        all_counts, usual = np.asarray(counted.counts), counted.record.exposure_between(edges)
        for baseline, places, law in self._laws(counted, first, covariates, cycles):
            counts, (starts, ends) = all_counts[places], self.pieces.recorded[[places, places + 1]]
            p_values, other_way = alarms.judge(law, counts)
            start, stop = places[0], places[-1] + 1
            plain_exposure = exposure[:stop] * (usual[:stop] > 0)
            # A cycle that was fitted in the midst of a wave would take that wave for the season.
            if not (tables and tables[-1]["wave"].iloc[-1]):
                before_the_wave = baseline
            factors = before_the_wave.known_factors(counted, edges[: stop + 1]) * usual[:stop]
            factors /= np.where(plain_exposure > 0, plain_exposure, 1)
            wave_p = wave_p_values(
                all_counts[:stop], plain_exposure, factors, start, self._blocks, alarms.signs
            )
            wave_p = wave_p[places - start]
            table = counts_beside_laws(counted.axis, starts, ends, counts, law).set_axis(places)
            table["p_value"] = np.minimum(p_values, wave_p)
            table["alarm"] = table["p_value"] <= alarms.false_alarms
            tables.append(table.assign(wave=wave_p <= alarms.false_alarms, other_way=other_way))
        return pd.concat(tables) if tables else pd.DataFrame()

    @property
    def _in_a_day(self) -> float:
        """The number of intervals in a day. Without dates, each interval counts as a day."""
        axis, edges = self.pieces.events.axis, self.pieces.edges[: self.first + 1]
        return float(axis.span("day", "day") / np.median(np.diff(edges))) if axis.dated else 1.0

    @property
    def _blocks(self) -> list[int]:
        """The numbers of intervals in a day and in a week, or one where they are longer."""
        return sorted({max(round(days * self._in_a_day), 1) for days in (1, 7)})

    @property
    def _lasting(self) -> int:
        """The number of intervals after which a change is taken as the new normal."""
        return min(round(LASTING * max(self._in_a_day, 1)), max(self.first // 4, LASTING))

    def _laws(
        self,
        counted: Events,
        first: int,
        covariates: Covariates,
        cycles: Callable[[Events], Cycles],
    ) -> Iterator[tuple[Baseline, Array, CountLaw]]:
        """Yield each fit of the baseline, the observed intervals that it judges, and their laws."""
        edges, lasting, warned = self.pieces.edges, self._lasting, set[str]()
        is_seen = counted.record.exposure_between(edges) > 0
        while is_seen[first:].any():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", checks.IntensityWarning)
                history = counted._until(edges[first])
                baseline = baseline_of(history, covariates, cycles(history), lasting - 1)
            for text in sorted({str(warning.message) for warning in caught} - warned):
                checks.warn(text)
                warned.add(text)
            stop, steps, outliers_in_a_row = first + max(int(GROWTH * first), 4), [], 0
            for step in baseline.given_earlier(counted, edges[first : stop + 1]):
                steps.append(step)
                outliers_in_a_row = outliers_in_a_row + 1 if step.is_outlier else 0
                if outliers_in_a_row >= lasting:
                    break
            places = np.flatnonzero(is_seen[first : first + len(steps)])
            if len(places):
                yield baseline, first + places, baseline.law_of(steps)[places]
            first += len(steps)


def _named(table: pd.DataFrame, name: object) -> pd.DataFrame:
    """Return the table with a first column that names its series."""
    named = table.copy()
    named.insert(0, "series", pd.Series([name] * len(table), table.index, object))
    return named
