"""How a panel's series differ from each other, in sentences. Each claim names its series."""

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

MOST_DRAWS, MOST_NAMED, FEWEST_STEPS = 400, 2, 8  # the second in either direction
NOTABLE, LEVEL = 1.2, 0.05  # a ratio; the chance that any series stands out by luck
WELL_SEEN, FEWEST_EVENTS = 0.8, 5  # of either side of a contrast
CLOSELY = 0.5  # a mean correlation. Below it, some pairs may move against each other
TOGETHER, BLOCKS, RESAMPLES = 0.1, 20, 400  # a correlation, and its bootstrap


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
    def __init__(self, fit: Fit) -> None:
        self.fit, self.many, self.names, self.axis = fit, fit.many, fit.many.names, fit.events.axis
        (self.counts, self.exposure), self.edges = fit.many.cells, fit.many.jumps
        self.draws, self.sides = fit.draws(MOST_DRAWS), list(self._contrasts())
        own = self.many.overdispersions(self.draws)
        self.dispersion = 1 + (np.zeros(len(self.names)) if own is None else np.median(own, axis=0))
        # Each series's sums over all steps, and then over each side of each contrast.
        masks = [mask for own in self.sides for mask in (own.first, own.second)]
        self.sums = np.column_stack([np.ones(len(self.edges) - 1), *masks])
        self.expected = np.stack(
            [
                self.many.step_rates(self.draws, s) * own @ self.sums
                for s, own in enumerate(self.exposure)
            ]
        )

    def _contrasts(self) -> Iterator[Sides]:
        axis, edges, middles = self.axis, self.edges, midpoints(self.edges)
        if len(middles) < FEWEST_STEPS:
            return
        cycles, widest = self.many.cycles, np.median(np.diff(edges))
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
        """Of these series together, with a group for each column of the steps' `weights`."""
        chosen = np.atleast_1d(series)
        counts, exposure = (x[chosen].sum(axis=0) @ weights for x in (self.counts, self.exposure))
        return Totals(counts, exposure, self.dispersion[chosen].mean())

    def _ratio(self, series: int | Array, sides: Sides, is_capped: bool = False) -> Claim:
        """If it `is_capped`, no period of a cycle weighs more than an ordinary busy one does."""
        totals = np.bincount(sides.periods, self.counts[np.atleast_1d(series)].sum(axis=0))
        weights = weights_of(totals)[sides.periods] if is_capped else 1.0
        return self._totals(series, (np.array([sides.first, sides.second]) * weights).T).ratio(0, 1)

    def table(self) -> pd.DataFrame:
        """The series, from the highest mean rate to the lowest."""
        rates = self.fit.draws(names=("mean_rate",))["mean_rate"]
        counts, exposure = self.counts.sum(axis=1), self.exposure.sum(axis=1)
        columns = {"events": counts, "observed": counts / exposure}
        table = pd.DataFrame(columns, pd.Index(self.names, name="series"))
        table[["rate", "lower", "upper"]] = np.quantile(rates, [0.5, *ENDS], axis=0).T
        return table.sort_values("rate", ascending=False, kind="stable")

    def of_all(self) -> Statement:
        claim = self._totals(np.arange(len(self.names)), self.sums).rate(0)
        sentence = f"Over all {len(self.names):,} series, the rate is {claim.text()} events"
        return Statement("level", f"{sentence} {per_unit(self.axis)}.", [claim])

    def of_levels(self) -> list[Statement]:
        counts, exposure = self.counts.sum(axis=1), self.exposure.sum(axis=1)
        said, active = [], np.flatnonzero(counts > 0)
        if len(active) > 1:
            means = exposure[active] * counts[active].sum() / exposure[active].sum()
            statistic = np.sum((counts[active] - means) ** 2 / means / self.dispersion[active])
            if stats.chi2.sf(statistic, len(active) - 1) < LEVEL:
                said.append(self._extremes(active, counts[active] / exposure[active]))
            else:
                sentence = "The data do not show that the series' mean rates differ."
                said += [Statement("levels", sentence)] if len(active) == len(counts) else []
        if empty := [str(self.names[s]) for s in np.flatnonzero(counts == 0)]:
            sentence = f"There are no events in {words.some(empty)}."
            said.append(Statement("levels", sentence, [Claim.counted(0)]))
        return said

    def _extremes(self, active: Array, raw: Array) -> Statement:
        """The raw rates' order, since a reader would find those. Chance may have set it."""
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

    def of_contrasts(self) -> list[Statement]:
        return [
            said for k, own in enumerate(self.sides) for said in self._of_contrast(own, 1 + 2 * k)
        ]

    def _of_contrast(self, sides: Sides, k: int) -> list[Statement]:
        """The series that differ most clearly from the median, among those that saw both sides."""
        pair = [k, k + 1]
        masks = self.sums[:, pair]
        seen = (self.exposure > 0) @ masks >= WELL_SEEN * masks.sum(axis=0)
        counts, exposure = self.counts @ masks, self.exposure @ masks
        chosen = np.flatnonzero(seen.all(axis=1) & (counts[:, 1] >= FEWEST_EVENTS))
        if sides.topic == "rhythms":  # A series of dates without times has nothing by day.
            chosen = chosen[counts[chosen, 0] > 0]
        if len(chosen) < 3:
            return []
        own, time = self.expected[chosen][:, :, pair], exposure[chosen][:, None]
        logs = -np.diff(np.log(own / time))[..., 0]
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

    def of_movement(self, rng: np.random.Generator) -> list[Statement]:
        """The mean correlation of two series' raw rates, with a block bootstrap's interval."""
        rates = self.counts / np.where(self.exposure > 0, self.exposure, np.nan)
        rates = rates[np.nanstd(rates, axis=1) > 0]
        if len(rates) < 2 or rates.shape[1] < 2 * BLOCKS or not self.fit.events.record.is_counts:
            return []
        scores = (rates - np.nanmean(rates, 1, keepdims=True)) / np.nanstd(rates, 1, keepdims=True)
        seen = np.isfinite(scores).sum(axis=0)
        products = np.nansum(scores, axis=0) ** 2 - np.nansum(scores**2, axis=0)
        squares = (seen - 1) * np.nansum(scores**2, axis=0)
        firsts = np.linspace(0, len(seen), BLOCKS, endpoint=False).astype(int)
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
