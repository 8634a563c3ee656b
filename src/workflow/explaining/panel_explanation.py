"""Explain a panel: what its series share, and which of them stand out."""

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
from pymc_intensity.events.panels.common_axis import covariate_names
from pymc_intensity.events.panels.limits import check_default_fit
from pymc_intensity.events.panels.totals import as_one_process
from pymc_intensity.models.periods import chosen_periods
from pymc_intensity.models.recipe import ZOO, decode
from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining.claims import Statement, claims_table
from pymc_intensity.workflow.explaining.covariates import describe_panel_covariates
from pymc_intensity.workflow.explaining.explanation import Answer, Explanation
from pymc_intensity.workflow.explaining.forecast import describe_panel_forecast
from pymc_intensity.workflow.explaining.narration import by_topic
from pymc_intensity.workflow.explaining.notable_days import (
    UNUSUAL,
    describe_episodes,
    describe_series_episodes,
)
from pymc_intensity.workflow.explaining.screening import features_of
from pymc_intensity.workflow.explaining.series_differences import Differences
from pymc_intensity.workflow.explaining.unfinished import Unfinished
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.refit import quietly
from pymc_intensity.workflow.fitting.sampling import sample
from pymc_intensity.workflow.plots.panels import plot_ranking
from pymc_intensity.workflow.surprises.episodes import LEVEL
from pymc_intensity.workflow.surprises.panel_unusual import (
    largest_spikes,
    series_episodes,
    total_episodes,
)
from pymc_intensity.workflow.verdict import PanelVerdict

POOLING_MODEL = "additive"
# The topics that rest on the total's own model. The panel's model speaks of them instead.
OF_THE_TOTAL_S_MODEL = ("forecast", "unexplained", "overdispersion", "triggering", "ties")
# The most findings of the check that are kept as caveats.
MOST_CAVEATS = 3
# So many series, by each of two rankings, are searched for unusual stretches. That bounds the wait.
MOST_SEARCHED = 10
# A series's share of the total is judged if the three intervals before the last had so many events.
FEWEST_FOR_A_SHARE = 60
# If the median series's share grows by this factor, only a few have fallen short. A judgement.
CLEAR_GAIN = 1.15
# The most series that are named as having opened, ended or had gaps.
MOST_NAMED = 3


def total_of(panel: Panel) -> tuple[Events, str]:
    """Return the sum of the series' rows, and sentences that say which series were open when."""
    presence, edges = panel._presence, panel.total.record.cells.edges[0]
    sentences = [f"Unless a series is named, the figures are for all {len(panel):,} together."]
    sizes = np.array([events.n_events for events in panel.values()])
    width, names = float(np.median(np.diff(edges))), np.array([str(name) for name in panel])
    for chosen, times, form in (
        (presence.opened_late, presence.starts, "{} before {}"),
        (presence.has_ended, presence.ends, "{} from {} on"),
    ):
        places = np.flatnonzero(chosen)[np.argsort(-sizes[chosen], kind="stable")]
        named = [form.format(names[s], words.moment(panel.axis, times[s], width)) for s in places]
        sentences += [f"Nothing is recorded for {words.some(named, MOST_NAMED)}."] if named else []
    if gappy := names[presence.has_gaps].tolist():
        sentences.append(f"There are gaps in {words.some(gappy, MOST_NAMED)}.")
    sentences += ["The total lacks them at those times."] if presence.is_ragged else []
    return as_one_process(panel.total), " ".join(sentences) if len(
        panel
    ) > 1 else "There is one series."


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
        """Summarise a panel's fit, given the explanation of its `total` and the `opening`
        sentences.
        """
        fit, rng = Fit.read(idata), np.random.default_rng(seed)
        verdict, differences = PanelVerdict._of(fit, rng, show), Differences(fit)
        statements = [Statement("total", opening)]
        statements += _statements_of_total(fit, total)
        if len(differences.edges) == 2:
            statements = [differences.describe_all()]
        statements += [*differences.describe_movement(rng), *differences.describe_levels()]
        statements += [*differences.describe_contrasts(), *describe_panel_covariates(fit)]
        surprises = np.nan_to_num(np.abs(verdict._examination.scores)).max(axis=1)
        # A series's own noise can take in a glaring outlier, which then surprises the fit little.
        rankings = np.argsort(-np.array([surprises, largest_spikes(fit)]), kind="stable")
        searched = np.unique(rankings[:, :MOST_SEARCHED]).tolist()
        episodes = series_episodes(fit, searched, show=show)[0]
        statements += [*describe_series_episodes(fit, episodes), *describe_panel_forecast(fit, rng)]
        caveats = [
            finding
            for finding in verdict._examination.findings
            if finding.topic != "outlier" or not episodes
        ]
        statements += [
            Statement("unexplained", finding.sentence) for finding in caveats[:MOST_CAVEATS]
        ]
        claims = claims_table(statements, fit.events.axis)
        names = [claim.series for statement in statements for claim in statement.claims]
        claims.insert(2, "series", pd.Series(names, dtype=object))
        table, total = differences.table(), replace(total, _ahead=None)
        return cls(idata, by_topic(statements), claims, table, verdict, code, total)

    @property
    def interrupted(self) -> bool:
        return self._total.interrupted

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the total over time, or with one count each the series ranked; return the axes."""
        has_time = len(Fit.read(self.fit).events.record.cells) > 1
        return self._total.plot(ax) if has_time else plot_ranking(self.fit, ax=ax)

    @property
    def periods(self) -> pd.DataFrame:
        """Those of the total, as for one series."""
        return self._total.periods

    def __repr__(self) -> str:
        return f"{self._text}\n\n{self.code}"

    def _repr_html_(self) -> str:
        return self._as_html(f"<pre>{html.escape(self.code)}</pre>")


def explain_panel(
    panel: Panel,
    explain: Callable[..., Explanation],
    neighbours: Any,
    keep_last: bool,
    exact: bool | None,
    options: dict[str, Any],
) -> PanelExplanation:
    """Fit and explain a panel, with the cycles and the calendar that `explain` finds in its
    total.
    """
    check_default_fit(panel)
    source = "panel"
    if panel._presence.is_silent.any():
        panel, source = panel.trim(), "panel.trim()"
    events, opening = total_of(panel)
    # A series that has closed lowers the last totals, and they are complete all the same.
    if panel._presence.is_ragged and not Unfinished.of(panel._weighted_total()):
        keep_last = True
    keep_last = keep_last or _few_fall_short(panel)
    total = explain(events, keep_last=keep_last)
    if (clock := events._written) is not None:
        panel, source = panel.tz_convert(clock.zone), f"{source}.tz_convert({clock.zone!r})"
        events = events.tz_convert(clock.zone)
    if total.interrupted:
        raise KeyboardInterrupt
    if unfinished := None if keep_last else Unfinished.of(events):
        start = unfinished.written_start(panel.axis)
        panel, source = panel.leave_out(start), f"{source}.leave_out({start!r})"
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


def _few_fall_short(panel: Panel) -> bool:
    """Whether most series gained a share of the total in the last interval, as others fell away."""
    edges = panel.total.record.cells.edges[0]
    cuts = np.array([0, *edges[-5:-1:3], edges[-1]])
    counts = np.array([events.record.count_between(cuts)[-2:] for events in panel._aligned])
    counts = counts[counts[:, 0] > FEWEST_FOR_A_SHARE]
    if len(edges) < 6 or len(counts) < 3 or not counts[:, 1].any():
        return False
    shares = counts / counts.sum(axis=0)
    return bool(np.median(shares[:, 1] / shares[:, 0]) > CLEAR_GAIN)


def _statements_of_total(fit: Fit, total: Explanation) -> list[Statement]:
    """Return what holds of the total. A series that comes or goes makes no change or surprise."""
    panel = fit.panel_rates.panel
    statements = [s for s in total._statements if s.topic not in OF_THE_TOTAL_S_MODEL]
    if not panel._presence.is_ragged:
        return statements
    if features_of(panel._weighted_total()).shape == "flat":
        statements = [
            statement for statement in statements if statement.topic not in ("changes", "trend")
        ]
    if all(statement.topic != UNUSUAL for statement in statements):
        return statements
    statements = [statement for statement in statements if statement.topic != UNUSUAL]
    return statements + describe_episodes(fit, total_episodes(fit, LEVEL), statements)


def _options(panel: Panel, total: Explanation) -> dict[str, Any]:
    """Return the model's options. The usual cycles stay in, since they may cancel in the total."""
    usual = [period.name for period in chosen_periods(panel.total, None)]
    options: dict[str, Any] = {}
    if more := [cycle for cycle in total.cycles if cycle not in usual]:
        options["cycles"] = [*usual, *more]
    if calendar := decode((Fit.of(total.fit).recipe or {}).get("covariates")):
        names = [f"`{name}`" for name in covariate_names(panel._aligned[0])]
        options["covariates"] = " + ".join([*names, calendar])
    return options
