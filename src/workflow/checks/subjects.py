"""Test what a fit of recurrent events assumes of its subjects.

The subjects must not differ more than the model allows, a covariate's rate ratio must be the same
at all times, and one subject's events must not come in bursts. The baseline itself is checked as
any curve is, on the pooled events, given the frailties.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from pymc_intensity._types import Array
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.findings import (
    LEAST_RATIO,
    LEAST_SHARE_OF_GAPS,
    WORST_FIRST,
    Examination,
    Finding,
    sampling_findings,
)
from pymc_intensity.workflow.checks.patterns import MOST_LEVELS
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.subjects import expected_counts

# The draws over which the baseline and the effects are averaged. Only their means are needed.
DRAWS = 100
# A gap is short if an independent event would leave a shorter one with this probability.
SHORT = 0.1
# The baseline is taken as even within each of so many parts of the window, to rescale the gaps.
PARTS = 2000
# With fewer events than this, a covariate's score is not yet normal. A judgement.
FEWEST_EVENTS = 20
FOR_THE_BASELINE = "Try another baseline=, such as 'markov_modulated', or a finer one."


@dataclass(eq=False)
class SubjectExamination:
    """The tests of the subjects of a `fit`, beside the `pooled` examination of their events."""

    fit: Fit
    pooled: Examination

    def __post_init__(self) -> None:
        self.subjects = self.fit.subject_rates("check")
        self.spells, self.figures = self.subjects.spells, self.pooled.figures
        self.expected, self.level = expected_counts(self.fit), self.pooled.level

    def findings(self) -> list[Finding]:
        """Return all the findings, the worst first."""
        of_baseline = [
            replace(
                finding, advice=FOR_THE_BASELINE if finding.topic in ("change", "cycle") else ""
            )
            for finding in self.pooled.misfits()
        ]
        of_subjects = [*self._heterogeneity(), *self._proportionality(), *self._bursts()]
        by_topic = {f.topic: f for f in (*sampling_findings(self.fit), *of_baseline, *of_subjects)}
        return [by_topic[topic] for topic in WORST_FIRST if topic in by_topic]

    def _heterogeneity(self) -> Iterator[Finding]:
        """Run the score test of Dean and Lawless (1989) for a frailty that the model lacks."""
        if self.subjects.has_frailty:
            return
        counts, expected = self.spells.counts, self.expected
        score, squares = np.sum((counts - expected) ** 2 - counts), np.sum(expected**2)
        # A gamma distribution with the score's first three moments allows for its long right tail.
        skewness = np.sum(8 * expected**3 + 4 * expected**2) / (2 * squares) ** 1.5
        p_value = float(stats.pearson3.sf(score / np.sqrt(2 * squares), skewness))
        ratio = 1 + score / expected.sum()
        self.figures["dispersion among subjects"] = ratio, p_value
        if p_value < self.level and ratio > LEAST_RATIO:
            yield Finding(
                "replicates",
                f"The subjects' totals vary about {words.number(ratio, 2)} times as much as their "
                "covariates explain.",
                f"The intervals are too narrow by a factor of roughly {ratio**0.5:.1f}.",
                "Pass frailty=True.",
                widening=ratio,
            )

    def _columns(self) -> Iterator[tuple[str, Array]]:
        """Yield each covariate in the model by spell, with a category as its levels' indicators."""
        table = self.spells.covariates
        for name, values in zip(table.names, table.values.T, strict=True) if table else ():
            levels = table.levels.get(name, []) if table else []
            if not self.fit.uses(name) or len(levels) > MOST_LEVELS:
                continue
            if not levels:
                yield name, values
            for k, level in list(enumerate(levels))[len(levels) == 2 :]:
                yield f"{name}[{level}]", 1.0 * (values == k)

    def _proportionality(self) -> Iterator[Finding]:
        """Regress each covariate's Schoenfeld residuals on the rank of time.

        This is the test of Grambsch and Therneau (1994), with the frailties at their means.
        """
        spells, draws, tests = self.spells, self.fit.draws(DRAWS), []
        if len(spells.event_times) < FEWEST_EVENTS:
            return
        variance = self.subjects.frailty_variance(draws).mean()
        frailties = (1 + variance * spells.counts) / (1 + variance * self.expected)
        weights = np.exp(self.subjects.log_risks(draws, np.arange(len(spells))).mean(axis=0))
        weights *= spells.amounts * frailties[spells.subjects]
        at_risk = spells.summed(weights)[spells.event_pieces]
        ranks = stats.rankdata(spells.event_times) / len(spells.event_times)
        for name, values in self._columns():
            span = np.ptp(values) if len(np.unique(values)) == 2 else 2 * values.std()
            values = (values - values.min()) / (span or 1.0)
            mean, square = (
                spells.summed(weights * values**k)[spells.event_pieces] / at_risk for k in (1, 2)
            )
            variances = np.maximum(square - mean**2, 0)
            if variances.sum() < 1:  # nearly all the subjects at risk share its value
                continue
            times = ranks - np.average(ranks, weights=variances)
            score, information = times @ (values[spells.event_spells] - mean), variances @ times**2
            if information > 0:
                # The middles of the earlier and the later half of the events are half a unit apart.
                tests.append((abs(score) / information**0.5, name, np.exp(score / information / 2)))
        if not tests:
            return
        deviations, name, ratio = max(tests)
        p_value = min(2 * len(tests) * float(stats.norm.sf(deviations)), 1.0)
        self.figures["a rate ratio in the later half, over the earlier"] = ratio, p_value
        if p_value < self.level and max(ratio, 1 / ratio) > LEAST_RATIO:
            yield Finding(
                "covariate",
                f"The rate ratio of {name} {'rises' if ratio > 1 else 'falls'} with time, and the "
                "model takes it as constant.",
                "The one that is reported is an average over the study.",
                "Cut the spells at some time, and let the covariate interact with the period.",
            )

    def _rescaled_events(self) -> Array:
        """Return for each event the share of its subject's expected count that precedes it."""
        spells, draws, rng = self.spells, self.fit.draws(DRAWS), self.pooled.residuals.rng
        edges = np.linspace(0, spells.edges[-1], PARTS + 1)
        masses = replace(self.fit, curve=self.subjects.baseline).integrals(
            (edges,), most=DRAWS, progress=None
        )
        running = np.append(0, masses.mean(axis=0).cumsum())
        times = spells.event_positions[:, 0]
        if spells.step:  # a rounded time is spread over its interval, which parts the ties
            times = spells.edges[spells.event_pieces] + spells.event_widths * rng.random(len(times))
        starts, stops, at_events = (
            np.interp(x, edges, running) for x in (spells.starts, spells.stops, times)
        )
        risks = spells.amounts * np.exp(
            self.subjects.log_risks(draws, np.arange(len(spells))).mean(axis=0)
        )
        means = risks * (stops - starts)
        earlier = pd.Series(means).groupby(spells.subjects).cumsum().to_numpy() - means
        before = (earlier - risks * starts)[spells.event_spells] + risks[
            spells.event_spells
        ] * at_events
        return before / np.add.reduceat(means, spells.bounds[:-1])[spells.event_subjects]

    def _bursts(self) -> Iterator[Finding]:
        """Count the short gaps between one subject's events.

        Given a subject's n events, their rescaled times are uniform whatever its frailty, and so
        each gap between them is Beta(1, n).
        """
        spells, shares = self.spells, self._rescaled_events()
        order = np.lexsort((shares, spells.event_subjects))
        owners = spells.event_subjects[order]
        is_gap = np.diff(owners) == 0
        if not (number := int(is_gap.sum())):
            return
        gaps, counts = np.diff(shares[order])[is_gap].clip(0, 1), spells.counts[owners[1:][is_gap]]
        short = int(np.sum(1 - (1 - gaps) ** counts < SHORT))
        share, p_value = short / number, float(stats.binomtest(short, number, SHORT).pvalue)
        self.figures["short gaps within subjects, over those expected"] = share / SHORT, p_value
        if p_value >= self.level or abs(share - SHORT) < LEAST_SHARE_OF_GAPS:
            return
        figures = f"{share:.0%} of the gaps between them are short, where {SHORT:.0%} should be."
        if share < SHORT:
            sentence = f"A subject's events are more regular than the model allows: {figures}"
            yield Finding("spacing", sentence, "A subject may not be at risk just after an event.")
        else:
            yield Finding(
                "spacing",
                f"A subject's events come in bursts: {figures}",
                "Rate ratios still describe the mean count, but a forecast for a subject ignores "
                "how recent its last event is.",
                clustered=True,
            )
