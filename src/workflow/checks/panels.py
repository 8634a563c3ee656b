"""Check a panel's fit: each series against its own predictions, and the series against each
other.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.numerics.threads import one_blas_thread
from pymc_intensity.events.panels.common_axis import lead_of
from pymc_intensity.events.storage.exposure import locate
from pymc_intensity.models.baselines.count_law import LEAST_OVERDISPERSION
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.findings import (
    WORST_FIRST,
    Examination,
    Finding,
    sampling_findings,
)
from pymc_intensity.workflow.checks.residuals import LEVEL, Residuals
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.progress import with_progress

# The most series among which all pairs are tested, since the work grows with their square.
MOST_PAIRED = 2000
# The fewest steps that two series must share for their correlation to be tested. A judgement.
FEWEST_STEPS = 20
# A smaller correlation hardly changes the interval of a sum. A judgement.
LEAST_CORRELATION = 0.2
TOPICS = (*WORST_FIRST, "dependence")


@dataclass(frozen=True, eq=False)
class PanelExamination:
    """The results of a panel's tests. `by_series` has a row for each finding in one series.

    `scores` are by (series, step). They are standard normal if all is well, and NaN in the gaps.
    """

    fit: Fit
    scores: Array
    by_series: pd.DataFrame
    findings: list[Finding]
    figures: dict[str, tuple[float, float]]

    @classmethod
    def of(cls, fit: Fit, rng: np.random.Generator, show: bool = True) -> Self:
        names, rows = fit.panel_rates.names, []
        scores = np.full(fit.panel_rates.observed.shape, np.nan)
        with one_blas_thread():
            for s in with_progress(range(len(names)), "Checking the series", show):
                residuals = Residuals(fit.of_series(s), rng)
                _fill_scores(residuals, fit, scores[s])
                found = Examination(residuals, LEVEL / len(names)).misfits()
                rows += [(names[s], finding.topic, finding.sentence) for finding in found]
        table = pd.DataFrame(rows, columns=["series", "topic", "finding"])
        findings = [
            *sampling_findings(fit),
            *(_summary(on_topic, len(names)) for _, on_topic in table.groupby("topic")),
        ]
        figures = {"series with a finding": (float(table["series"].nunique()), np.nan)}
        figures["standard deviation of the scores"] = float(np.nanstd(scores)), np.nan
        if pair := _closest_pair(scores):
            first, second, correlation, p_value = pair
            figures["largest correlation of two series' scores"] = correlation, p_value
            if p_value < LEVEL and correlation > LEAST_CORRELATION:
                findings.append(_dependence(names[first], names[second], correlation))
        findings.sort(key=lambda finding: TOPICS.index(finding.topic))
        return cls(fit, scores, table, findings, figures)


def _fill_scores(residuals: Residuals, panel: Fit, out: Array) -> None:
    """Write a series's randomised quantile residuals (Dunn and Smyth, 1996) into `out`."""
    events, held_out = residuals.fit.events, residuals.held_out
    cells = events.record.cells
    middles = (cells.lower + cells.upper)[:, 0] / 2 + lead_of(events.axis, panel.events.axis)
    steps = locate(panel.panel_rates.jumps, middles)
    observed_steps = np.unique(steps)
    counts, means, variances = (
        np.bincount(steps, x)[observed_steps]
        for x in (held_out.observed, held_out.mean, held_out.variance)
    )
    overdispersion = np.maximum(variances / means - 1, LEAST_OVERDISPERSION)
    law = stats.nbinom(means / overdispersion, 1 / (1 + overdispersion))
    levels = law.cdf(counts) - residuals.rng.random(len(observed_steps)) * law.pmf(counts)
    out[observed_steps] = stats.norm.ppf(levels.clip(1e-6, 1 - 1e-6))


def _summary(rows: pd.DataFrame, number: int) -> Finding:
    """Sum up the `rows` of the series that have findings on one topic, out of `number` series."""
    name, topic, sentence = rows.iloc[0]
    sentence = f"In {name}, {sentence[0].lower()}{sentence[1:]}"
    if others := list(map(str, rows["series"].iloc[1:])):
        sentence += (
            f" The like holds for {len(others):,} more of the {number:,}: {words.some(others)}."
        )
    return Finding(topic, sentence)


def _closest_pair(scores: Array) -> tuple[int, int, float, float] | None:
    """Return the two most correlated series, their correlation, and its p-value among all pairs."""
    chosen = np.flatnonzero(np.isfinite(scores).sum(axis=1) >= FEWEST_STEPS)[:MOST_PAIRED]
    if len(chosen) < 2:
        return None
    is_observed, standardised = np.isfinite(scores[chosen]) * 1.0, scores[chosen]
    standardised = np.nan_to_num(
        (standardised - np.nanmean(standardised, 1, keepdims=True))
        / np.nanstd(standardised, 1, keepdims=True)
    )
    common, squares = is_observed @ is_observed.T, standardised**2 @ is_observed.T
    correlations = standardised @ standardised.T / np.sqrt(squares * squares.T).clip(1e-300)
    z = np.triu(np.arctanh(correlations.clip(-0.999, 0.999)) * np.sqrt((common - 3).clip(0)), 1)
    first, second = np.unravel_index(np.argmax(z * (common >= FEWEST_STEPS)), z.shape)
    if first == second:
        return None
    p_value = min(stats.norm.sf(z[first, second]) * len(z) * (len(z) - 1) / 2, 1.0)
    return int(chosen[first]), int(chosen[second]), float(correlations[first, second]), p_value


def _dependence(first: Any, second: Any, correlation: float) -> Finding:
    return Finding(
        "dependence",
        f"Some series move together beyond what all of them share: the residuals of {first} and "
        f"{second} have a correlation of {correlation:.2f}.",
        "The intervals for a sum of such series are too narrow.",
    )
