"""This module holds `check`, which says in plain words whether a fit can be believed."""

import html
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_intensity._compat import Result
from pymc_intensity._types import Array, Seed
from pymc_intensity.workflow.checks.diagnostics import approximation, diagnostics, had_chains
from pymc_intensity.workflow.checks.findings import (
    WORST_FIRST,
    Examination,
    Finding,
    sampling_findings,
)
from pymc_intensity.workflow.checks.panels import PanelExamination
from pymc_intensity.workflow.checks.places import map_findings
from pymc_intensity.workflow.checks.residuals import Residuals
from pymc_intensity.workflow.checks.subjects import SubjectExamination
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.sets import fits_by_set, has_several_sets
from pymc_intensity.workflow.plots.panels import draw_scores
from pymc_intensity.workflow.plots.residuals import plot_residuals

ALL_WELL = "Nothing speaks against this fit: it has converged, and the events vary as it predicts."
NO_MISFIT = "Nothing speaks against this fit: the events vary as it predicts."


class Judgement:
    """The findings and the figures of any check, as text."""

    findings: dict[str, str]
    figures: pd.DataFrame
    _approximation: str | None

    @property
    def ok(self) -> bool:
        """Whether there is no finding."""
        return not self.findings

    @property
    def sentences(self) -> list[str]:
        """The verdict."""
        if self._approximation:
            return [*(self.findings.values() or [NO_MISFIT]), self._approximation]
        return list(self.findings.values()) or [ALL_WELL]

    def __repr__(self) -> str:
        return "\n".join(
            [*self.sentences, "", self.figures.to_string(na_rep="", float_format="{:.4g}".format)]
        )

    def _repr_html_(self) -> str:
        text = "".join(f"<p>{html.escape(sentence)}</p>" for sentence in self.sentences)
        return text + self._table()

    def _table(self) -> str:
        return self.figures.to_html(na_rep="", float_format="{:.4g}".format)


@dataclass(frozen=True, eq=False, repr=False)
class Verdict(Judgement):
    """What `check` returns.

    Attributes
    ----------
    findings : dict
        What is wrong, the worst first, under "convergence", "cycle", "change", "covariate",
        "replicates", "spacing", "dispersion", "periods", "pairs", "places", "autocorrelation",
        "outlier" or "settings".
    figures : pandas.DataFrame
        Each statistic's `value` and, for a test, its `p_value`.
    widen_by : float
        Roughly the factor by which the bands are too narrow; 1 if nothing shows that they are.
    """

    findings: dict[str, str]
    figures: pd.DataFrame
    widen_by: float
    _residuals: Residuals
    _found: list[Finding]
    _approximation: str | None = None

    def _without_advice(self) -> Self:
        found = [replace(finding, advice="") for finding in self._found]
        return replace(
            self, findings={finding.topic: finding.text for finding in found}, _found=found
        )

    def _without(self, topic: str) -> Self:
        found = [finding for finding in self._found if finding.topic != topic]
        return replace(
            self, findings={finding.topic: finding.text for finding in found}, _found=found
        )

    def plot(self, ax: Sequence[Axes] | Array | None = None) -> Sequence[Axes] | Array:
        """Plot the counts against their predictions, and the residuals; return the axes.

        Exact times get the time-rescaling Q–Q plot, and points a map of residuals. In the plane a
        third axes has the pair correlation, unless `ax` holds only two.
        """
        return plot_residuals(self._residuals, ax)


@dataclass(frozen=True, eq=False, repr=False)
class PanelVerdict(Judgement):
    """What `check` returns for a panel.

    Attributes
    ----------
    findings : dict
        As for one series, each with the series that it concerns; and under "dependence", series
        that move together beyond what all of them share.
    series : pandas.DataFrame
        A row for each `finding` in one `series`, with its `topic`.
    figures : pandas.DataFrame
        Each statistic's `value` and, for a test, its `p_value`.
    """

    findings: dict[str, str]
    series: pd.DataFrame
    figures: pd.DataFrame
    _examination: PanelExamination
    _approximation: str | None

    @classmethod
    def _of(cls, fit: Fit, rng: np.random.Generator, show: bool = True) -> Self:
        examination = PanelExamination.of(fit, rng, show)
        findings = {finding.topic: finding.text for finding in examination.findings}
        figures = _figures(fit.result, examination.figures)
        return cls(findings, examination.by_series, figures, examination, approximation(fit.result))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot each count's residual by series and time, and return the axes."""
        return draw_scores(ax, self._examination.fit, self._examination.scores)


def _figures(idata: Result, tests: dict[str, tuple[float, float]]) -> pd.DataFrame:
    """Return the table of the tests' figures, after those of convergence."""
    rows = {}
    if had_chains(idata):
        table = diagnostics(idata)
        rows["largest R-hat"] = table["r_hat"].max(), np.nan
        rows["smallest ESS"] = table["ess_bulk"].min(), np.nan
    figures = pd.DataFrame.from_dict(rows | tests, "index", columns=["value", "p_value"])
    return figures.dropna(subset="value")


def check(idata: Result, *, random_seed: Seed = 0) -> Verdict | PanelVerdict:
    """Judge a fit: its convergence, and whether each count is as the others lead one to expect.

    A test speaks up below a p-value of 0.003, if what it finds is large enough to matter. Print
    the `Verdict`, or call its `plot`. A panel gets a `PanelVerdict`, in which that level holds for
    all its series together. Where a model observes several sets of events, the findings are of all
    of them, and the figures and the plot of the first.
    """
    fit, rng = Fit.read(idata), np.random.default_rng(random_seed)
    return PanelVerdict._of(fit, rng) if fit.is_panel else verdict_on(idata, rng)


def verdict_on(idata: Result, seed: Seed = 0) -> Verdict:
    """Return what `check` gives for a fit that is no panel's."""
    fit, rng = Fit.of(idata), np.random.default_rng(seed)
    examination = Examination(residuals := Residuals(fit, rng))
    all_findings = (SubjectExamination(fit, examination) if fit.spells else examination).findings()
    all_findings = sorted(
        [*all_findings, *map_findings(examination)], key=lambda f: WORST_FIRST.index(f.topic)
    )
    if has_several_sets(idata):
        all_findings = _with_the_other_sets(all_findings, fit, rng)
    totals = {
        "events observed": (residuals.observed.sum(), np.nan),
        "events expected": (residuals.expected.sum(axis=1).mean(), np.nan),
    }
    figures = _figures(fit.result, totals | examination.figures)
    widening = max([1.0, *(finding.widening for finding in all_findings)])
    findings = {finding.topic: finding.text for finding in all_findings}
    return Verdict(
        findings, figures, widening**0.5, residuals, all_findings, approximation(fit.result)
    )


def _with_the_other_sets(found: list[Finding], fit: Fit, rng: np.random.Generator) -> list[Finding]:
    """Examine the other sets too, and return one finding for each topic, which names its sets."""
    (first, _), *others = fits_by_set(fit).items()
    by_set = {first: found}
    for name, other in others:
        cautions = [finding for finding in sampling_findings(other) if finding.topic == "settings"]
        by_set[name] = [*cautions, *Examination(Residuals(other, rng)).misfits()]
    merged = [finding for finding in found if finding.topic == "convergence"]
    for topic in WORST_FIRST[1:]:
        named = {
            name: finding
            for name, findings in by_set.items()
            for finding in findings
            if finding.topic == topic
        }
        if named:
            text = " ".join(f"In {name!r}: {finding.text}" for name, finding in named.items())
            merged.append(Finding(topic, text, widening=max(f.widening for f in named.values())))
    return merged
