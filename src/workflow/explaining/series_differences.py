"""Say how a panel's series differ from each other. Each claim names its series."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pymc_intensity._types import Array
from pymc_intensity.events.describe import per_unit
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining.claims import ENDS, Claim, Statement, Totals
from pymc_intensity.workflow.explaining.typical import weights_of
from pymc_intensity.workflow.fit import Fit

# The draws that the series' contrasts are taken from, which bounds the work.
MOST_DRAWS = 400
# The most series that are named in either direction.
MOST_NAMED = 2
# The fewest steps in which two halves or a cycle are compared. A judgement.
FEWEST_STEPS = 8
# The least ratio to the median series that is worth a sentence. A judgement.
NOTABLE = 1.2
# The chance that any series stands out by luck.
LEVEL = 0.05
# A series is compared if it was observed for this share of each side, and has so many events.
WELL_SEEN = 0.8
FEWEST_EVENTS = 5
# Above this mean correlation, the series partly move together.
TOGETHER = 0.1
# Above this one, they rise and fall together. Below it, some pairs may move against each other.
CLOSELY = 0.5
# The blocks of time that the correlation's bootstrap resamples, and how often it does.
BLOCKS = 20
RESAMPLES = 400


@dataclass(frozen=True, eq=False)
class Sides:
    """Two sets of steps, and words for the rate in the `first` over that in the `second`."""

    topic: str
    first: Array
    second: Array
    these: str
    those: str
    periods: Array  # by step, the number of its day, week or year


class Differences:
    """The ways in which a panel's series differ: in level, growth, cycles and movement."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.panel_rates, self.names, self.axis = (
            fit,
            fit.panel_rates,
            fit.panel_rates.names,
            fit.events.axis,
        )
        (self.counts, self.exposure), self.edges = fit.panel_rates.cells, fit.panel_rates.jumps
        self.draws, self.sides = fit.draws(MOST_DRAWS), list(self._contrasts())
        overdispersions = self.panel_rates.overdispersions(self.draws)
        self.dispersion = 1 + (
            np.zeros(len(self.names))
            if overdispersions is None
            else np.median(overdispersions, axis=0)
        )
        # Each series's sums over all steps, and then over each side of each contrast.
        masks = [mask for sides in self.sides for mask in (sides.first, sides.second)]
        self.sums = np.column_stack([np.ones(len(self.edges) - 1), *masks])
        self.expected = np.stack(
            [
                self.panel_rates.step_rates(self.draws, s) * exposure @ self.sums
                for s, exposure in enumerate(self.exposure)
            ]
        )

    def _contrasts(self) -> Iterator[Sides]:
        """Yield the later half against the earlier, and the two sides of each cycle."""
        axis, edges, middles = self.axis, self.edges, midpoints(self.edges)
        if len(middles) < FEWEST_STEPS:
            return
        cycles, widest = self.panel_rates.cycles, np.median(np.diff(edges))
        last = edges[-1] - edges[-1] / 2
        if "year" in cycles and edges[-1] >= 2 * (year := axis.span("year", "year")) - widest:
            last = edges[-1] - year * ((edges[-1] + widest) // (2 * year))  # so that seasons match
        start = int(np.abs(edges - last).argmin())
        stop, places = len(middles) - start, np.arange(len(middles))
        stop = min(stop, start)
        later = words.stretch(axis, edges[start], edges[-1])
        earlier = words.stretch(axis, 0, edges[stop])
        yield Sides("growth", places >= start, places < stop, later, earlier, 0 * places)
        if not axis.dated:
            return
        wall = axis.labels(middles).tz_localize(None)
        is_daytime, is_summer = wall.hour.isin(range(6, 18)), wall.month.isin(range(4, 10))
        kinds = {
            "day": (is_daytime, "from 06:00 to 18:00", "in the other hours"),
            "week": (wall.day_of_week > 4, "on Saturdays and Sundays", "on the other days"),
            "year": (is_summer, "from April to September", "in the other months"),
        }
        for name, (mask, these, those) in kinds.items():
            if name in cycles and mask.any() and not mask.all():
                periods = pd.factorize(wall.to_period(name[0].upper()))[0]
                yield Sides("rhythms", np.asarray(mask), ~np.asarray(mask), these, those, periods)

    def _totals(self, series: int | Array, weights: Array) -> Totals:
        """Return these series' joint totals, with a group for each column of the steps'
        `weights`.
        """
        chosen = np.atleast_1d(series)
        counts, exposure = (x[chosen].sum(axis=0) @ weights for x in (self.counts, self.exposure))
        return Totals(counts, exposure, self.dispersion[chosen].mean())

    def _ratio(self, series: int | Array, sides: Sides, is_capped: bool = False) -> Claim:
        """Return the ratio of the two sides. If it `is_capped`, no period outweighs a busy one."""
        totals = np.bincount(sides.periods, self.counts[np.atleast_1d(series)].sum(axis=0))
        weights = weights_of(totals)[sides.periods] if is_capped else 1.0
        return self._totals(series, (np.array([sides.first, sides.second]) * weights).T).ratio(0, 1)

    def table(self) -> pd.DataFrame:
        """Return a row for each series, from the highest mean rate to the lowest."""
        rates = self.fit.draws(names=("mean_rate",))["mean_rate"]
        counts, exposure = self.counts.sum(axis=1), self.exposure.sum(axis=1)
        columns = {"events": counts, "observed": counts / exposure}
        table = pd.DataFrame(columns, pd.Index(self.names, name="series"))
        table[["rate", "lower", "upper"]] = np.quantile(rates, [0.5, *ENDS], axis=0).T
        return table.sort_values("rate", ascending=False, kind="stable")

    def describe_all(self) -> Statement:
        """State the rate of all the series together."""
        claim = self._totals(np.arange(len(self.names)), self.sums).rate(0)
        sentence = f"Over all {len(self.names):,} series, the rate is {claim.text()} events"
        return Statement("level", f"{sentence} {per_unit(self.axis)}.", [claim])

    def describe_levels(self) -> list[Statement]:
        """State which series have the highest and lowest rates, and which have no events."""
        counts, exposure = self.counts.sum(axis=1), self.exposure.sum(axis=1)
        statements, active = [], np.flatnonzero(counts > 0)
        if len(active) > 1:
            means = exposure[active] * counts[active].sum() / exposure[active].sum()
            statistic = np.sum((counts[active] - means) ** 2 / means / self.dispersion[active])
            if stats.chi2.sf(statistic, len(active) - 1) < LEVEL:
                statements.append(self._extremes(active, counts[active] / exposure[active]))
            else:
                sentence = "The data do not show that the series' mean rates differ."
                statements += [Statement("levels", sentence)] if len(active) == len(counts) else []
        if empty := [str(self.names[s]) for s in np.flatnonzero(counts == 0)]:
            sentence = f"There are no events in {words.some(empty)}."
            statements.append(Statement("levels", sentence, [Claim.counted(0)]))
        return statements

    def _extremes(self, active: Array, raw: Array) -> Statement:
        """Name the series with the highest and lowest raw rates, as a reader would find those."""
        first, last = (int(active[k]) for k in (raw.argmax(), raw.argmin()))
        high, low = (self._named(self._totals(s, self.sums).rate(0), s) for s in (first, last))
        among = "" if len(active) == len(self.names) else "Among the series with any events, "
        length, unit = words.natural_unit(self.fit.events)
        most, least = (words.number(length * claim.estimate) for claim in (high, low))
        sentence = (
            f"{among}the mean rate is highest in {self.names[first]}, at {most} {unit}, and "
            f"lowest in {self.names[last]}, at {least}."
        )
        return Statement("levels", sentence[0].upper() + sentence[1:], [high, low])

    def _named(self, claim: Claim, s: int) -> Claim:
        return replace(claim, series=self.names[s])

    def describe_contrasts(self) -> list[Statement]:
        """State which series differ in their growth, or in each cycle."""
        statements = []
        for k, sides in enumerate(self.sides):
            statements += self._describe_contrast(sides, 1 + 2 * k)
        return statements

    def _describe_contrast(self, sides: Sides, k: int) -> list[Statement]:
        """Name the series that differ most from the median. `k` is the first side's column of
        sums.
        """
        pair = [k, k + 1]
        masks = self.sums[:, pair]
        is_well_seen = (self.exposure > 0) @ masks >= WELL_SEEN * masks.sum(axis=0)
        counts, exposure = self.counts @ masks, self.exposure @ masks
        chosen = np.flatnonzero(is_well_seen.all(axis=1) & (counts[:, 1] >= FEWEST_EVENTS))
        if sides.topic == "rhythms":  # A series of dates without times has nothing by day.
            chosen = chosen[counts[chosen, 0] > 0]
        if len(chosen) < 3:
            return []
        expected, time = self.expected[chosen][:, :, pair], exposure[chosen][:, None]
        logs = -np.diff(np.log(expected / time))[..., 0]
        logs -= np.median(logs, axis=0)
        middles, limit = logs.mean(axis=1), stats.norm.isf(LEVEL / 2 / len(chosen))
        margins = np.abs(middles) - limit * logs.std(axis=1)
        clear = np.flatnonzero((margins > 0) & (np.abs(middles) > np.log(NOTABLE)))
        # What one storm or wave has made is no difference between the series.
        capped = np.log([self._ratio(int(s), sides, True).estimate + 1e-9 for s in chosen])
        clear = clear[(capped - np.median(capped))[clear] / middles[clear] > 0.5]
        clear = clear[np.argsort(-margins[clear])]
        above, below = (chosen[clear[sign * middles[clear] > 0][:MOST_NAMED]] for sign in (1, -1))
        if not len(named := [*above, *below]) or not len(others := np.setdiff1d(chosen, named)):
            return []
        claims = [self._named(self._ratio(s, sides), s) for s in named]
        texts = [f"{words.number(claim.estimate, 2)} in {claim.series}" for claim in claims]
        usual = self._ratio(others, sides)
        group = "the others" if len(chosen) == len(self.names) else f"{len(others):,} others"
        sentence = (
            f"The rate {sides.these}, over that {sides.those}, is {words.listing(texts)}, against "
            f"{words.number(usual.estimate, 2)} in {group} together."
        )
        return [Statement(sides.topic, sentence, [*claims, usual])]

    def describe_movement(self, rng: np.random.Generator) -> list[Statement]:
        """State the mean correlation of two series' raw rates, with a block bootstrap's
        interval.
        """
        rates = self.counts / np.where(self.exposure > 0, self.exposure, np.nan)
        rates = rates[np.nanstd(rates, axis=1) > 0]
        if len(rates) < 2 or rates.shape[1] < 2 * BLOCKS or not self.fit.events.record.is_counts:
            return []
        scores = (rates - np.nanmean(rates, 1, keepdims=True)) / np.nanstd(rates, 1, keepdims=True)
        observed_series = np.isfinite(scores).sum(axis=0)
        products = np.nansum(scores, axis=0) ** 2 - np.nansum(scores**2, axis=0)
        squares = (observed_series - 1) * np.nansum(scores**2, axis=0)
        firsts = np.linspace(0, len(observed_series), BLOCKS, endpoint=False).astype(int)
        blocks = np.add.reduceat(np.array([products, squares]), firsts, axis=1)
        if not blocks[1].all():
            return []
        drawn: Any = blocks[:, rng.integers(BLOCKS, size=(RESAMPLES, BLOCKS))].sum(axis=-1)
        observed = float(products.sum() / squares.sum())
        claim = Claim.averaged(observed, np.quantile(drawn[0] / drawn[1], ENDS))
        opening, figures = "move largely on their own", f"{claim.estimate:.2f}"
        if claim.estimate > TOGETHER:
            is_clear = claim.lower > TOGETHER and claim.estimate > CLOSELY
            opening = "rise and fall together" if is_clear else "partly move together"
        sentence = f"The series {opening}: two of them have a correlation of {figures} on average."
        return [Statement("together", sentence, [claim])]
