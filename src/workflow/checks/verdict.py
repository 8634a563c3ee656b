"""`check`: whether a fit can be believed, in plain words."""

import html
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_intensity._compat import Result
from pymc_intensity._types import Seed
from pymc_intensity.events.checks import Array
from pymc_intensity.workflow.checks.diagnostics import convergence_faults, diagnostics
from pymc_intensity.workflow.checks.periods import LEVEL, PeriodTotals
from pymc_intensity.workflow.checks.residuals import Residuals
from pymc_intensity.workflow.fit import Fit

NOTABLE = 1.2  # the least dispersion worth a word
ALL_WELL = "Nothing speaks against this fit: it has converged, and the events vary as it predicts."


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """What `check` returns.

    Attributes
    ----------
    findings : dict
        A sentence for each thing that is wrong, under "convergence", "settings", "dispersion",
        "periods", "spacing", "pairs" or "outlier".
    figures : pandas.DataFrame
        Each statistic's `value` and, for a test, its `p_value`.
    widen_by : float
        Roughly the factor by which the bands are too narrow; 1 if nothing shows that they are.
    """

    findings: dict[str, str]
    figures: pd.DataFrame
    widen_by: float
    _residuals: Residuals

    @property
    def ok(self) -> bool:
        """Whether there is no finding."""
        return not self.findings

    @property
    def sentences(self) -> list[str]:
        """The verdict."""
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

    def plot(self, ax: Sequence[Axes] | Array | None = None) -> Sequence[Axes] | Array:
        """Plot the counts against their predictions, and the residuals; return the axes.

        Exact times get the time-rescaling Q–Q plot, and points a map of residuals. In the plane a
        third axes has the pair correlation, unless `ax` holds only two.
        """
        # Imported here, so that judging a fit depends on no plot.
        from pymc_intensity.workflow.plots.residuals import plot_residuals

        return plot_residuals(self._residuals, ax)


def _place(fit: Fit, cell: int) -> str:
    axis, cells = fit.events.axis, fit.events.record.cells
    middle = (cells.lower[cell] + cells.upper[cell]) / 2
    if axis.dated:
        return str(axis.labels(cells.lower[cell])[0].round("s"))
    return ", ".join(f"{x:.6g}" for x in (axis.places(middle[None])[0]))


def _against_dispersion(fit: Fit) -> str:
    events = fit.events
    if events.record.is_counts and fit.curve.overdispersion(fit.draws(10)) is None:
        return " Pass overdispersed=True."
    if fit.name == "additive" or fit.curve.looks_back or events.ndim == 3 or events.axis.folded:
        return ""
    return " For cycles and finer detail, use the model additive."


def _against_clusters(fit: Fit) -> str:
    if not fit.curve.looks_back:
        return " If they trigger each other, use the model self_exciting."
    return " Try the other kernel=, or a background= that varies."


def check(idata: Result, *, random_seed: Seed = 0) -> Verdict:
    """Judge a fit: its convergence, and whether the events vary as it predicts.

    Each test speaks up below a p-value of 0.005. Print the result, or call its `plot`.
    """
    fit = Fit.of(idata)
    residuals, table = Residuals(fit, np.random.default_rng(random_seed)), diagnostics(idata)
    findings, (cell, p_outlier) = {}, residuals.worst_cell()
    tests = {
        "dispersion around the fit": residuals.dispersion(),
        "dispersion among neighbours": residuals.roughness(),
        "Kolmogorov distance of rescaled gaps": residuals.uniformity(),
        "least expected count in a cell": (residuals.observed[cell], p_outlier),
    }
    if faults := convergence_faults(idata):
        findings["convergence"] = f"The chains have not converged: {'; '.join(faults)}."
    if cautions := fit.curve.cautions(fit.draws(), fit.events.record):
        findings["settings"] = " ".join(cautions)
    *dispersions, (distance, p_spacing), _ = tests.values()
    ratio = max([1.0] + [value for value, p in dispersions if p < LEVEL and value > NOTABLE])
    if ratio > 1:
        findings["dispersion"] = (
            f"The counts vary about {ratio:.1f} times as much as the model allows: the events are "
            "clustered or overdispersed, or the rate has detail that the curve lacks. The bands "
            f"are too narrow, by a factor of roughly {ratio**0.5:.1f}, or the curve follows noise."
        ) + _against_dispersion(fit)
    if (totals := PeriodTotals.of(fit)) is not None:
        between, p_periods = tests["dispersion among periods"] = totals.dispersion()
        if p_periods < LEVEL and between > NOTABLE:
            findings["periods"] = (
                f"The periods' totals vary about {between:.1f} times as much as one rate for all "
                "of them allows. The curve is their mean, and the band of its overall level is too "
                f"narrow by a factor of roughly {between**0.5:.1f}. Forecasts allow for it."
            )
            ratio = max(ratio, between)
    if p_spacing < LEVEL and distance > 0.03:
        assert residuals.rescaled is not None
        short = np.mean(residuals.rescaled < 0.1)
        findings["spacing"] = (
            f"The events are not spaced as independent ones would be: {short:.0%} of the gaps "
            "between them are very short, where 10% should be. "
        ) + (
            "They come in clusters, so the bands are too narrow." + _against_clusters(fit)
            if short > 0.1
            else "They are more regular, so the bands may be too wide."
        )
    if residuals.pairs is not None:
        pairs, radius, p_pairs = residuals.pairs.departure()
        tests["pair correlation, at its most unusual"] = pairs, p_pairs
        if p_pairs < LEVEL and not 1 / NOTABLE < pairs < NOTABLE:
            reach = f"{radius:.3g} {fit.events.unit or ''}".rstrip()
            findings["pairs"] = (
                f"At distances of about {reach}, there are {pairs:.2g} times as many pairs of "
                "points as the fit predicts: they "
            ) + ("cluster more tightly than the map shows." if pairs > 1 else "keep apart.")
            findings["pairs"] += _against_dispersion(fit) * (pairs > 1)
    if p_outlier < LEVEL:
        findings["outlier"] = (
            f"The curve misses what happened at {_place(fit, cell)}: that cell holds "
            f"{residuals.observed[cell]:,} events where {residuals.expected[:, cell].mean():,.1f} "
            "are expected."
        )
    rows = {
        "largest R-hat": (table["r_hat"].max(), np.nan),
        "smallest ESS": (table["ess_bulk"].min(), np.nan),
    }
    rows["events observed"] = residuals.observed.sum(), np.nan
    rows["events expected"] = residuals.expected.sum(axis=1).mean(), np.nan
    figures = pd.DataFrame.from_dict(rows | tests, "index", columns=["value", "p_value"])
    return Verdict(findings, figures.dropna(subset="value"), ratio**0.5, residuals)
