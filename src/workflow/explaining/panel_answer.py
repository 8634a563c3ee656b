"""`explain` for a panel: what its series share, and which of them stand out."""

import html
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_intensity._compat import Result
from pymc_intensity._types import Seed
from pymc_intensity.events import Events, Panel
from pymc_intensity.events.panels.common_axis import covariate_names, summed
from pymc_intensity.events.storage.exposure import Exposure
from pymc_intensity.models.log_linear.cycles import chosen_periods
from pymc_intensity.models.recipe import ZOO, decode
from pymc_intensity.workflow.explaining.account import Answer, Explanation
from pymc_intensity.workflow.explaining.claims import Statement, claims_table
from pymc_intensity.workflow.explaining.influences import of_panel_covariates
from pymc_intensity.workflow.explaining.narration import by_topic
from pymc_intensity.workflow.explaining.occasions import of_series_episodes
from pymc_intensity.workflow.explaining.outlook import of_panel_s_future
from pymc_intensity.workflow.explaining.standing_out import Differences
from pymc_intensity.workflow.explaining.unfinished import Unfinished
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.refit import quietly
from pymc_intensity.workflow.fitting.sampling import sample
from pymc_intensity.workflow.plots.panels import plot_ranking
from pymc_intensity.workflow.surprises.panel_unusual import series_episodes
from pymc_intensity.workflow.verdict import PanelVerdict

POOLING_MODEL = "additive"
OF_THE_TOTAL_S_MODEL = ("forecast", "unexplained", "overdispersion", "triggering", "ties")
MOST_CAVEATS, MOST_SEARCHED = 3, 10  # the latter for unusual stretches
MOSTLY = 0.5  # of the events


def total_of(panel: Panel) -> tuple[Events, str]:
    """The events that stand for all the series, and a sentence that says which they are.

    A series that joins or leaves would look like a change, so it is left out if the rest suffice.
    """
    series, edges = panel._aligned, panel.total.record.exposure.edges
    watched = panel.total.record.exposure_between(edges) > 0
    whole = [own for own in series if (own.record.exposure_between(edges) > 0)[watched].all()]
    if not whole or sum(own.n_events for own in whole) < MOSTLY * panel.n_events:
        return panel.total, (
            f"The {len(panel):,} series were observed at different times. First comes their mean, "
            "over those that were observed at each time."
        )
    total = panel._rounded(summed(whole))
    if not panel.axis.exposed:
        own = total.record.exposure
        total.record = replace(total.record, exposure=Exposure(own.edges, own.values / len(whole)))
    if len(whole) == len(panel):
        return total, f"First come all {len(panel):,} series together."
    return total, (
        f"First come the {len(whole):,} of the {len(panel):,} series that were observed "
        "throughout, together."
    )


@dataclass(frozen=True, eq=False, repr=False)
class PanelExplanation(Answer):
    """What `explain` returns for a panel. Print it, or call its `plot`.

    Attributes
    ----------
    fit : result
        Of the whole panel.
    findings : dict
        The `sentences` by topic: "total", and then those that `Explanation` has for the series
        together; "together", "levels", "growth", "rhythms", "covariates" and "unusual series";
        "forecast"; and "unexplained".
    claims : pandas.DataFrame
        As for one series, with the `series` that a figure is about, or None.
    series : pandas.DataFrame
        Each one's `events` and `observed` mean rate, and its pooled `rate` from `lower` to `upper`.
    verdict
        What `check` says of the fit.
    code : str
        The lines that give the same fit from `panel`.
    """

    fit: Result
    findings: dict[str, str]
    claims: pd.DataFrame
    series: pd.DataFrame
    verdict: PanelVerdict
    code: str
    _total: Explanation
    model = POOLING_MODEL

    @classmethod
    def _of(
        cls, idata: Result, total: Explanation, opening: str, code: str, seed: Seed, show: bool
    ) -> Self:
        fit, rng = Fit.read(idata), np.random.default_rng(seed)
        verdict, differences = PanelVerdict._of(fit, rng, show), Differences(fit)
        said = [Statement("total", opening)]
        said += [own for own in total._statements if own.topic not in OF_THE_TOTAL_S_MODEL]
        if len(differences.edges) == 2:
            said = [differences.of_all()]
        said += [*differences.of_movement(rng), *differences.of_levels()]
        said += [*differences.of_contrasts(), *of_panel_covariates(fit)]
        surprises = np.nan_to_num(np.abs(verdict._examination.scores)).max(axis=1)
        found = series_episodes(fit, np.argsort(-surprises)[:MOST_SEARCHED].tolist(), show=show)[0]
        said += [*of_series_episodes(fit, found), *of_panel_s_future(fit, rng)]
        caveats = [
            own for own in verdict._examination.findings if own.topic != "outlier" or not found
        ]
        said += [Statement("unexplained", own.sentence) for own in caveats[:MOST_CAVEATS]]
        claims = claims_table(said, fit.events.axis)
        names = [claim.series for own in said for claim in own.claims]
        claims.insert(2, "series", pd.Series(names, dtype=object))
        table, total = differences.table(), replace(total, _ahead=None)
        return cls(idata, by_topic(said), claims, table, verdict, code, total)

    @property
    def interrupted(self) -> bool:
        return self._total.interrupted

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the series in the order of their mean rates, and return the axes."""
        return plot_ranking(self.fit, ax=ax)

    def __repr__(self) -> str:
        return f"{self._text}\n\n{self.code}"

    def _repr_html_(self) -> str:
        return self._as_html(f"<pre>{html.escape(self.code)}</pre>")


def explain_panel(
    panel: Panel,
    explain: Callable[[Events], Explanation],
    neighbours: Any,
    keep_last: bool,
    exact: bool | None,
    options: dict[str, Any],
) -> PanelExplanation:
    """The cycles and the calendar are those that `explain` finds in the series' total."""
    events, opening = total_of(panel)
    total, source = explain(events), "panel"
    if total.interrupted:
        raise KeyboardInterrupt
    if unfinished := None if keep_last else Unfinished.of(events):
        start = unfinished.written_start(panel.axis)
        panel, source = panel.leave_out(start), f"panel.leave_out({start!r})"
    chosen = _options(panel, total)
    given = "".join(f", {name}={value!r}" for name, value in chosen.items())
    given += "" if neighbours is None else ", neighbours=neighbours"
    method, seed = "exact" if exact else "laplace", options["random_seed"]
    code = f"model = pmi.models.{POOLING_MODEL}({source}{given})\n"
    code += f"idata = pmi.sample(model, method={method!r}, random_seed={seed})"
    model = ZOO[POOLING_MODEL](panel, neighbours=neighbours, **chosen)
    with quietly():
        idata = sample(model, method=method, compute_convergence_checks=False, **options)
    return PanelExplanation._of(idata, total, opening, code, seed, options["progressbar"])


def _options(panel: Panel, total: Explanation) -> dict[str, Any]:
    """The usual cycles stay in, since the series' may cancel in their total."""
    usual = [period.name for period in chosen_periods(panel.total, None)]
    options: dict[str, Any] = {}
    if more := [cycle for cycle in total.cycles if cycle not in usual]:
        options["cycles"] = [*usual, *more]
    if calendar := decode((Fit.of(total.fit).recipe or {}).get("covariates")):
        names = [f"`{name}`" for name in covariate_names(panel._aligned[0])]
        options["covariates"] = " + ".join([*names, calendar])
    return options
