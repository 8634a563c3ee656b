"""A panel's checks: each series against its own predictions, and the series against each other."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.numerics.threads import one_blas_thread
from pymc_intensity.events.panels.common_axis import lead_of
from pymc_intensity.events.storage.exposure import locate
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.count_law import LEAST_OVERDISPERSION
from pymc_intensity.workflow.checks.findings import WORST_FIRST, Examination, Finding, of_sampling
from pymc_intensity.workflow.checks.residuals import LEVEL, Residuals
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.progress import with_progress

MOST_PAIRED, FEWEST_STEPS, TOGETHER = 2000, 20, 0.2  # series; of a pair; a correlation
TOPICS = (*WORST_FIRST, "dependence")


@dataclass(frozen=True, eq=False)
class PanelExamination:
    """`scores` are by (series, step): standard normal if all is well, and NaN in the gaps.

    `by_series` has a row for each finding in one series.
    """

    fit: Fit
    scores: Array
    by_series: pd.DataFrame
    findings: list[Finding]
    figures: dict[str, tuple[float, float]]

    @classmethod
    def of(cls, fit: Fit, rng: np.random.Generator, show: bool = True) -> Self:
        assert fit.many is not None
        names, rows = fit.many.names, []
        scores = np.full(fit.many.observed.shape, np.nan)
        with one_blas_thread():
            for s in with_progress(range(len(names)), "Checking the series", show):
                residuals = Residuals(fit.of_series(s), rng)
                _fill_scores(residuals, fit, scores[s])
                found = Examination(residuals, LEVEL / len(names)).misfits()
                rows += [(names[s], own.topic, own.sentence) for own in found]
        table = pd.DataFrame(rows, columns=["series", "topic", "finding"])
        findings = [
            *of_sampling(fit),
            *(_summary(own, len(names)) for _, own in table.groupby("topic")),
        ]
        figures = {"series with a finding": (float(table["series"].nunique()), np.nan)}
        figures["standard deviation of the scores"] = float(np.nanstd(scores)), np.nan
        if pair := _closest_pair(scores):
            first, second, correlation, p_value = pair
            figures["largest correlation of two series' scores"] = correlation, p_value
            if p_value < LEVEL and correlation > TOGETHER:
                findings.append(_dependence(names[first], names[second], correlation))
        findings.sort(key=lambda finding: TOPICS.index(finding.topic))
        return cls(fit, scores, table, findings, figures)


def _fill_scores(residuals: Residuals, panel: Fit, out: Array) -> None:
    """Randomised quantile residuals (Dunn and Smyth, 1996), given the series's other counts."""
    assert panel.many is not None
    events, held = residuals.fit.events, residuals.held_out
    cells = events.record.cells
    middles = (cells.lower + cells.upper)[:, 0] / 2 + lead_of(events.axis, panel.events.axis)
    steps = locate(panel.many.jumps, middles)
    seen = np.unique(steps)
    counts, means, variances = (
        np.bincount(steps, x)[seen] for x in (held.observed, held.mean, held.variance)
    )
    beyond = np.maximum(variances / means - 1, LEAST_OVERDISPERSION)
    law = stats.nbinom(means / beyond, 1 / (1 + beyond))
    levels = law.cdf(counts) - residuals.rng.random(len(seen)) * law.pmf(counts)
    out[seen] = stats.norm.ppf(levels.clip(1e-6, 1 - 1e-6))


def _summary(rows: pd.DataFrame, number: int) -> Finding:
    """Of the series that have findings on one topic."""
    name, topic, sentence = rows.iloc[0]
    sentence = f"In {name}, {sentence[0].lower()}{sentence[1:]}"
    if others := list(map(str, rows["series"].iloc[1:])):
        sentence += (
            f" The like holds for {len(others):,} more of the {number:,}: {words.some(others)}."
        )
    return Finding(topic, sentence)


def _closest_pair(scores: Array) -> tuple[int, int, float, float] | None:
    """Their places and correlation, and the chance that any pair would be so close."""
    chosen = np.flatnonzero(np.isfinite(scores).sum(axis=1) >= FEWEST_STEPS)[:MOST_PAIRED]
    if len(chosen) < 2:
        return None
    seen, own = np.isfinite(scores[chosen]) * 1.0, scores[chosen]
    own = np.nan_to_num(
        (own - np.nanmean(own, 1, keepdims=True)) / np.nanstd(own, 1, keepdims=True)
    )
    common, squares = seen @ seen.T, own**2 @ seen.T
    correlations = own @ own.T / np.sqrt(squares * squares.T).clip(1e-300)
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
