"""Put a fit of one series into words, with the claims behind them and a plot."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_intensity._compat import Result
from pymc_intensity._types import Seed
from pymc_intensity.events import Events
from pymc_intensity.events.time.written_clock import WrittenClock
from pymc_intensity.models.curve import RunawayError
from pymc_intensity.workflow.checks.diagnostics import approximation
from pymc_intensity.workflow.explaining.claims import Statement, claims_table
from pymc_intensity.workflow.explaining.forecast import DefaultForecast
from pymc_intensity.workflow.explaining.narration import (
    NOT_IN_THE_PROSE,
    by_topic,
    in_brief,
    statements_of,
)
from pymc_intensity.workflow.explaining.notable_days import UNUSUAL, describe_episodes, stands_out
from pymc_intensity.workflow.explaining.screening import FEWEST_EVENTS, Features
from pymc_intensity.workflow.explaining.unfinished import INCOMPLETE, Unfinished
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots.curves import plot_intensity
from pymc_intensity.workflow.plots.overview import Marked, draw_overview
from pymc_intensity.workflow.summaries.whole_periods import WholePeriods
from pymc_intensity.workflow.surprises.episodes import Episode, TooLittleDataError, episodes_of
from pymc_intensity.workflow.verdict import Judgement, Verdict

# The most findings of the check that are kept as caveats. More would bury the answer.
MOST_CAVEATS = 3
# The most unusual stretches that the plot marks, beyond which it gets cluttered.
MOST_MARKS = 8
QUICK = "They come from a quick, approximate fit."
TWO_FITS = "The figures in time come from a fit of the times alone, and the map is a second fit."
BRACKETS = "Figures in brackets are 95% intervals."


class Answer:
    """The sentences about a fit, of one series or of a panel."""

    fit: Result
    findings: dict[str, str]
    claims: pd.DataFrame
    verdict: Judgement

    @property
    def sentences(self) -> list[str]:
        """The answer."""
        return [text for topic, text in self.findings.items() if topic not in NOT_IN_THE_PROSE]

    @property
    def _further_sentences(self) -> list[str]:
        """Those that the claims have and the answer leaves out, apart from the checks'."""
        answer, every = " ".join(self.sentences), self.claims["sentence"].unique()
        return [sentence for sentence in every if sentence not in answer]

    @property
    def _footnote(self) -> str:
        return f"{BRACKETS} {QUICK}" if approximation(self.fit) else BRACKETS

    @property
    def _text(self) -> str:
        return "\n".join(textwrap.fill(line, 100) for line in [*self.sentences, self._footnote])

    def _as_html(self, rest: str) -> str:
        text = "".join(f"<p>{html.escape(line)}</p>" for line in [*self.sentences, self._footnote])
        return f'<div class="tex2jax_ignore mathjax_ignore">{text}{rest}</div>'


@dataclass(frozen=True, eq=False, repr=False)
class FitSummary(Answer):
    """A summary of any fit in words, as a report opens with it. `Explanation` has its fields."""

    fit: Result
    findings: dict[str, str]
    claims: pd.DataFrame
    verdict: Verdict
    periods: pd.DataFrame
    _statements: list[Statement]
    _ahead: DefaultForecast | None
    _marked: list[Marked]

    @property
    def sentences(self) -> list[str]:
        """The answer, in at most 200 words."""
        return list(by_topic(in_brief(self._statements)).values())

    @classmethod
    def _of(
        cls,
        idata: Result,
        features: Features,
        verdict: Verdict,
        seed: Seed = 0,
        written: WrittenClock | None = None,
        unfinished: Unfinished | None = None,
        of_the_file: Sequence[Statement] = (),
        rows: Events | None = None,
        **more: Any,
    ) -> Self:
        """Summarise a fit whose events have these features, and whose check gave this `verdict`.

        `written` is the clock of the file's times, `unfinished` an incomplete end that was left
        out, and `of_the_file` what else must be said of how the file was made. `rows` are the
        events as they were read, if the fit is to counts of them.
        """
        fit = Fit.of(idata)
        statements = statements_of(fit, fit.events if rows is None else rows, features, written)
        episodes, ahead = _episodes(fit), None
        statements += describe_episodes(
            fit, features.special.without_holidays(episodes), statements
        )
        marked = [
            Marked(episode.start, episode.end, episode.count, episode.law.mean[0], UNUSUAL)
            for episode in episodes
        ]
        marked = sorted(marked, key=lambda mark: -abs(mark.events - mark.expected))[:MOST_MARKS]
        if _is_told(verdict, episodes):
            verdict = verdict._without("outlier")
        statements += of_the_file
        if unfinished:
            statements.append(unfinished.statement(fit.events))
            counts = unfinished.count, unfinished.expected.estimate
            marked.append(Marked(unfinished.start, unfinished.end, *counts, INCOMPLETE))
        is_cut_short = any("lie far from" not in statement.sentence for statement in of_the_file)
        try:
            ahead = DefaultForecast.of(fit, np.random.default_rng(seed), is_cut_short)
            statements += [ahead.statement] if ahead else []
        except RunawayError as error:
            statements.append(Statement("forecast", f"There is no forecast. {error}"))
        sentences = {statement.sentence for statement in statements}
        caveats = [
            finding.sentence for finding in verdict._found if finding.sentence not in sentences
        ]
        statements += [Statement("unexplained", caveat) for caveat in caveats[:MOST_CAVEATS]]
        claims = claims_table(statements, fit.events.axis)
        periods = pd.DataFrame(columns=["start", "end", "count", "rate", "ratio"])
        if fit.events.ndim == 1 and not fit.events.axis.folded:
            periods = WholePeriods.of(fit.events, "year" in features.cycles).table()
        return cls(
            idata, by_topic(statements), claims, verdict, periods, statements, ahead, marked, **more
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the whole record with its fit and its forecast, or the map, and return the axes."""
        fit = Fit.of(self.fit)
        if fit.events.ndim > 1 or fit.events.axis.folded or not fit.events.n_events:
            return plot_intensity(self.fit, ax=ax)
        levels = [
            (*claim.span, claim.estimate)
            for statement in self._statements
            for claim in statement.claims
            if claim.span and statement.topic == "changes"
        ]
        future = self._ahead.future if self._ahead else None
        return draw_overview(ax, fit, future, levels, self._marked)


def _episodes(fit: Fit) -> list[Episode]:
    """Return the unusual stretches that are large enough to matter, if the record can show any."""
    events = fit.events
    if events.n_events < FEWEST_EVENTS or events.ndim > 1 or events.axis.folded:
        return []
    try:
        return [episode for episode in episodes_of(fit, finely=False) if stands_out(fit, episode)]
    except TooLittleDataError:
        return []


def _is_told(verdict: Verdict, episodes: list[Episode]) -> bool:
    """Whether the count that the check found least to be expected lies in one of the episodes."""
    if "outlier" not in verdict.findings or not episodes:
        return False
    cells, cell = verdict._residuals.fit.events.record.cells, verdict._residuals.worst_cell()[0]
    return any(
        episode.start < cells.upper[cell, 0] and cells.lower[cell, 0] < episode.end
        for episode in episodes
    )


@dataclass(frozen=True, eq=False, repr=False)
class Explanation(FitSummary):
    """What `explain` returns. Print it, or call its `plot`.

    Attributes
    ----------
    fit : result
        For times with places it is the map's, and `code` also has the fit of the times alone.
    model : str
        The name of the fit's model.
    cycles : list
        The periods that it uses: "day", "week", "year", or numbers in the events' unit.
    findings : dict
        All that was found, by topic: "total"; "peak"; "level", "trend" or "changes"; "cycles";
        "calendar"; "covariates"; "places"; "types"; "overdispersion", "triggering" or "ties";
        "unusual"; "incomplete"; "forecast"; and "unexplained". `sentences` has what matters most of
        it.
    periods : pandas.DataFrame
        A row for each whole year, season, quarter, month or week: its `start`, `end`, `count`
        and `rate`, and the `ratio` of its count to that of the like period before, if both are
        complete.
    claims : pandas.DataFrame
        A row for each figure in the sentences: its `topic` and `sentence`, the `start` and `end`
        of the time that it is about, its `estimate` from `lower` to `upper`, and the same figure
        as `observed` in the raw rows, or NaN if they have none. Rates are in the events' unit.
    verdict
        What `check` says of the fit.
    tried : pandas.DataFrame
        Each model that was fitted, why, and what its check found.
    compared : pandas.DataFrame
        Each doubt that quick fits settled: the log Bayes factor, the one needed, and the outcome.
    code : str
        The lines that give the same fit from `events`.
    interrupted : bool
        Whether the search was cut short.
    """

    model: str
    cycles: list[str | float]
    tried: pd.DataFrame
    compared: pd.DataFrame
    code: str
    interrupted: bool

    @property
    def _footnote(self) -> str:
        return f"{BRACKETS} {TWO_FITS}" if Fit.of(self.fit).has_places else super()._footnote

    def __repr__(self) -> str:
        tables = (table.to_string(float_format="{:.1f}".format) for table in self._tables)
        return "\n\n".join([self._text, *tables, self.code])

    def _repr_html_(self) -> str:
        return self._as_html(self._method())

    def _method(self) -> str:
        """Return the tables and the code that say how the answer was found, as HTML."""
        tables = (
            table.to_html(float_format="{:.1f}".format, index=False) for table in self._tables
        )
        shown = "".join(f'<div class="wide">{table}</div>' for table in tables)
        return f"{shown}<pre>{html.escape(self.code)}</pre>"

    @property
    def _tables(self) -> list[pd.DataFrame]:
        return [table for table in (self.compared, self.tried) if len(table)]
