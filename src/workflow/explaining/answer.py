"""`explain`: one call for the user who does not know which model to ask for."""

import html
import textwrap
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_intensity._compat import Result
from pymc_intensity._types import Seed
from pymc_intensity.events import Events, checks
from pymc_intensity.events.time.written_clock import WrittenClock
from pymc_intensity.models.builder import FitWarning
from pymc_intensity.models.log_linear.regression import limit_categories
from pymc_intensity.workflow.checks.diagnostics import ConvergenceWarning, approximation
from pymc_intensity.workflow.explaining.claims import Statement, claims_table
from pymc_intensity.workflow.explaining.clues import Clues
from pymc_intensity.workflow.explaining.narration import by_topic, statements_of
from pymc_intensity.workflow.explaining.outlook import NextStretch
from pymc_intensity.workflow.explaining.search import Search
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots.curves import plot_intensity
from pymc_intensity.workflow.plots.overview import draw_overview
from pymc_intensity.workflow.verdict import Verdict

MOST_CAVEATS = 3
INTERRUPTED = "The search was interrupted, so this is only the best answer so far."
QUICK = "They come from a quick, approximate fit."
NOTHING_LEFT = "The checks find nothing that this leaves unexplained."
BRACKETS = "Figures in brackets are 95% intervals."


@dataclass(frozen=True, eq=False, repr=False)
class Account:
    """Any fit in words, as a report opens with it. `Explanation` describes the fields."""

    fit: Result
    findings: dict[str, str]
    claims: pd.DataFrame
    verdict: Verdict
    _statements: list[Statement]
    _ahead: NextStretch | None

    @classmethod
    def _of(
        cls,
        idata: Result,
        clues: Clues,
        verdict: Verdict,
        seed: Seed = 0,
        written: WrittenClock | None = None,
        **more: Any,
    ) -> Self:
        fit = Fit.of(idata)
        said, ahead = statements_of(fit, clues, written), None
        try:
            ahead = NextStretch.of(fit, np.random.default_rng(seed))
            said += [ahead.statement] if ahead else []
        except ValueError as error:
            said.append(Statement("forecast", f"There is no forecast. {error}"))
        told = {statement.sentence for statement in said}
        caveats = [finding.sentence for finding in verdict._found if finding.sentence not in told]
        said += [Statement("unexplained", caveat) for caveat in caveats[:MOST_CAVEATS]]
        return cls(
            idata, by_topic(said), claims_table(said, fit.events.axis), verdict, said, ahead, **more
        )

    @property
    def sentences(self) -> list[str]:
        """The answer."""
        return [*self.findings.values(), *([NOTHING_LEFT] if self.verdict.ok else [])]

    @property
    def _footnote(self) -> str:
        return f"{BRACKETS} {QUICK}" if approximation(self.fit) else BRACKETS

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the whole record with its fit and its forecast, or the map, and return the axes."""
        fit = Fit.of(self.fit)
        if fit.events.ndim > 1 or fit.events.axis.folded or not fit.events.n_events:
            return plot_intensity(self.fit, ax=ax)
        levels = [
            (*claim.span, claim.estimate)
            for statement in self._statements
            for claim in statement.claims
            if claim.span and statement.topic in ("trend", "changes")
        ]
        return draw_overview(ax, fit, self._ahead.future if self._ahead else None, levels)


@dataclass(frozen=True, eq=False, repr=False)
class Explanation(Account):
    """What `explain` returns. Print it, or call its `plot`.

    Attributes
    ----------
    fit : result
    model : str
        The name of the fit's model.
    cycles : list
        The periods that it uses: "day", "week", "year", or numbers in the events' unit.
    findings : dict
        The `sentences` by topic: "level", "trend" or "changes"; "cycles"; "covariates";
        "overdispersion", "triggering" or "ties"; "forecast"; and "unexplained".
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

    def __repr__(self) -> str:
        text = "\n".join(textwrap.fill(line, 100) for line in [*self.sentences, self._footnote])
        tables = (own.to_string(float_format="{:.1f}".format) for own in self._tables)
        return "\n\n".join([text, *tables, self.code])

    def _repr_html_(self) -> str:
        text = "".join(f"<p>{html.escape(line)}</p>" for line in [*self.sentences, self._footnote])
        return f'<div class="tex2jax_ignore mathjax_ignore">{text}{self._method()}</div>'

    def _method(self) -> str:
        tables = (own.to_html(float_format="{:.1f}".format, index=False) for own in self._tables)
        shown = "".join(f'<div class="wide">{table}</div>' for table in tables)
        return f"{shown}<pre>{html.escape(self.code)}</pre>"

    @property
    def _tables(self) -> list[pd.DataFrame]:
        return [table for table in (self.compared, self.tried) if len(table)]


def explain(
    events: Events,
    *,
    exact: bool | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    cores: int | None = None,
) -> Explanation:
    """Find what the events hold, fit the model that this calls for, and answer in plain words.

    It looks for cycles, effects of covariates, overdispersion, triggering, and slow or sudden
    changes, and settles doubts by comparing quick fits. If the fit fails a check, it tries up to
    two remedies, and keeps the best. Each figure that it gives is set against the raw rows first.

    Parameters
    ----------
    events : Events
        Times, counts or points.
    exact : bool
        Whether the chosen model is sampled exactly. By default it is if that is cheap, or if its
        approximation is poor. A model that has none is always sampled exactly.
    random_seed : int or numpy.random.Generator
    progressbar : bool
    cores : int
        By default all.

    Returns
    -------
    Explanation
        After an interrupt, the best so far, with a warning; if no fit had ended, the
        `KeyboardInterrupt` is raised.
    """
    if not isinstance(events, Events):
        raise TypeError(f"events must be Events, not {type(events).__name__}.")
    if exact not in (None, True, False):
        raise ValueError(f"exact must be True, False or None, not {exact!r}.")
    if not isinstance(random_seed, int):
        random_seed = int(np.random.default_rng(random_seed).integers(10**6))
    for name, levels in events._covariates.levels.items() if events._covariates else ():
        limit_categories(name, len(levels))
    written, source = events._written, "events"
    if written is not None:
        events, source = events.tz_convert(written.zone), f"events.tz_convert({written.zone!r})"
    search = Search(events, exact, random_seed, progressbar, cores)
    search.run()
    best = search.best
    for warning in best.said:
        checks.warn(warning, FitWarning)
    if search.interrupted:
        checks.warn(INTERRUPTED, ConvergenceWarning)
    options = best.choice.options.get("background_options", best.choice.options)
    return Explanation._of(
        best.fit,
        best.choice.clues,
        best.verdict._without_advice(),  # since its advice is what has just been tried
        random_seed,
        written,
        model=best.choice.model,
        cycles=list(best.choice.clues.cycles) if "cycles" in options else [],
        tried=search.table,
        compared=search.contest.table,
        code=best.code(source, random_seed),
        interrupted=search.interrupted,
    )
