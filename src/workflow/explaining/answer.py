"""`explain`: one call for the user who does not know which model to ask for."""

import html
import sys
import textwrap
import time
import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_intensity._compat import Result
from pymc_intensity._types import Seed
from pymc_intensity.events import Events, IntensityWarning, checks
from pymc_intensity.events.time.written_clock import WrittenClock
from pymc_intensity.models.builder import FitWarning
from pymc_intensity.models.log_linear.regression import limit_categories
from pymc_intensity.models.recipe import ZOO
from pymc_intensity.workflow.checks.diagnostics import MIN_ESS, ConvergenceWarning
from pymc_intensity.workflow.explaining.choice import Choice, first_choice, remedy
from pymc_intensity.workflow.explaining.claims import Statement, claims_table
from pymc_intensity.workflow.explaining.clues import Clues, clues_in
from pymc_intensity.workflow.explaining.narration import by_topic, statements_of
from pymc_intensity.workflow.explaining.outlook import NextStretch
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.interrupts import interruption
from pymc_intensity.workflow.fitting.sampling import sample
from pymc_intensity.workflow.plots.curves import plot_intensity
from pymc_intensity.workflow.plots.overview import draw_overview
from pymc_intensity.workflow.verdict import Verdict, check

MOST_FITS, MOST_DRAWS, MOST_CAVEATS = 3, 2000, 3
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
    code : str
        The lines that give the same fit from `events`.
    """

    model: str
    cycles: list[str | float]
    tried: pd.DataFrame
    code: str

    def __repr__(self) -> str:
        text = "\n".join(textwrap.fill(line, 100) for line in [*self.sentences, BRACKETS])
        return f"{text}\n\n{self.tried.to_string(float_format='{:.1f}'.format)}\n\n{self.code}"

    def _repr_html_(self) -> str:
        text = "".join(f"<p>{html.escape(line)}</p>" for line in [*self.sentences, BRACKETS])
        return f'<div class="tex2jax_ignore mathjax_ignore">{text}{self._method()}</div>'

    def _method(self) -> str:
        table = self.tried.to_html(float_format="{:.1f}".format, index=False)
        return f'<div class="wide">{table}</div><pre>{html.escape(self.code)}</pre>'


def explain(
    events: Events, *, random_seed: Seed = None, progressbar: bool = True, cores: int | None = None
) -> Explanation:
    """Find what the events hold, fit the model that this calls for, and answer in plain words.

    It looks for cycles, effects of covariates, overdispersion, triggering, and slow or sudden
    changes. If the fit fails a check, it tries up to two remedies, and keeps the best. Each figure
    that it gives is set against the raw rows first.

    Parameters
    ----------
    events : Events
        Times, counts or points.
    random_seed : int or numpy.random.Generator
    progressbar : bool
    cores : int
        By default all.
    """
    if not isinstance(events, Events):
        raise TypeError(f"events must be Events, not {type(events).__name__}.")
    if not isinstance(random_seed, int):
        random_seed = int(np.random.default_rng(random_seed).integers(10**6))
    for name, levels in events._covariates.levels.items() if events._covariates else ():
        limit_categories(name, len(levels))
    written, source = events._written, "events"
    if written is not None:
        events, source = events.tz_convert(written.zone), f"events.tz_convert({written.zone!r})"
    tries: list[_Try] = []
    choice: Choice | None = first_choice(events, clues_in(events))
    while (
        choice and len(tries) < MOST_FITS and all(choice.call() != t.choice.call() for t in tries)
    ):
        if progressbar:
            print(f"Fitting {choice.model}: {choice.reason}", file=sys.stderr, flush=True)
        tries.append(_Try.of(events, choice, random_seed, progressbar, cores))
        choice = remedy(events, choice, tries[-1].verdict._found)
    best = min(tries, key=lambda t: (len(t.verdict.findings), t.verdict.widen_by))
    for warning in best.said:
        checks.warn(warning, FitWarning)
    options = best.choice.options.get("background_options", best.choice.options)
    rows = [
        (
            t.choice.model,
            t.choice.reason,
            ", ".join(t.verdict.findings) or "none",
            t.seconds,
            t is best,
        )
        for t in tries
    ]
    sampling = f"pmi.sample(model, {MOST_DRAWS}, ess={MIN_ESS}, random_seed={random_seed})"
    return Explanation._of(
        best.fit,
        best.choice.clues,
        best.verdict._without_advice(),  # since its advice is what has just been tried
        random_seed,
        written,
        model=best.choice.model,
        cycles=list(best.choice.clues.cycles) if "cycles" in options else [],
        tried=pd.DataFrame(rows, columns=["model", "why", "failed checks", "seconds", "kept"]),
        code=f"model = {best.choice.call(source)}\nfit = {sampling}",
    )


@dataclass(frozen=True, eq=False)
class _Try:
    """`said` are the warnings from building the model. The verdict holds those of the fit."""

    choice: Choice
    fit: Result
    verdict: Verdict
    seconds: float
    said: list[str]

    @classmethod
    def of(cls, events: Events, choice: Choice, seed: int, show: bool, cores: int | None) -> Self:
        began = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", IntensityWarning)
            model = ZOO[choice.model](events, **choice.options)
        with warnings.catch_warnings():
            for category in (FitWarning, ConvergenceWarning):
                warnings.simplefilter("ignore", category)
            fit = sample(
                model, MOST_DRAWS, ess=MIN_ESS, random_seed=seed, progressbar=show, cores=cores
            )
        if interruption(fit):
            raise KeyboardInterrupt
        said = [str(w.message) for w in caught if issubclass(w.category, IntensityWarning)]
        return cls(choice, fit, check(fit), time.perf_counter() - began, said)
