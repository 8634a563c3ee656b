"""This module holds `explain`, the one call for a user who does not know which model to ask for."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_intensity._types import Seed
from pymc_intensity.events import Events, Panel, checks
from pymc_intensity.models.builder import FitWarning
from pymc_intensity.models.covariate_rules import limit_categories
from pymc_intensity.workflow.checks.diagnostics import ConvergenceWarning
from pymc_intensity.workflow.explaining.claims import Statement
from pymc_intensity.workflow.explaining.explanation import Explanation
from pymc_intensity.workflow.explaining.model_search import Search
from pymc_intensity.workflow.explaining.panel_explanation import PanelExplanation, explain_panel
from pymc_intensity.workflow.explaining.special_days import SpecialDays
from pymc_intensity.workflow.explaining.unfinished import Unfinished, without_loose_ends
from pymc_intensity.workflow.explaining.with_maps import explain_types, with_places
from pymc_intensity.workflow.progress import hidden

INTERRUPTED = "The search was interrupted, so this is only the best answer so far."


def explain(
    events: Events | Panel,
    *,
    holidays: str | Sequence[str] | bool | None = None,
    keep_last: bool = False,
    exact: bool | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    cores: int | None = None,
    neighbours: Any = None,
) -> Explanation | PanelExplanation:
    """Find what the events hold, fit the model that this calls for, and answer in plain words.

    It looks for cycles, holidays, effects of covariates, overdispersion, triggering, unusual days,
    and slow or sudden changes, and settles doubts by comparing quick fits. If the fit fails a
    check, it tries one remedy, and keeps the better fit. It opens with facts from the rows,
    and tells a pattern only where the rows and the fit agree on it.

    Parameters
    ----------
    events : Events or Panel
        Times, counts or points. For a panel, it says what the series share and which stand out.
        For times with places, and for a panel of patterns, it adds where the events are.
    holidays : a country's code, or False
        Such as "US", or with a region "DE-BY". By default the calendars of 57 countries are tried.
    keep_last : bool
        Whether the last counts are kept even if they look incomplete or late.
    exact : bool
        Whether the chosen model is sampled exactly. By default it is if that is cheap, or if its
        approximation is poor. A model that has none is always sampled exactly.
    random_seed : int or numpy.random.Generator
    progressbar : bool
    cores : int
        By default all.
    neighbours
        Of a panel's series, as for `models.additive`.

    Returns
    -------
    Explanation or PanelExplanation
        After an interrupt, the best so far, with a warning; if no fit had ended, the
        `KeyboardInterrupt` is raised.
    """
    if not isinstance(events, Events | Panel):
        raise TypeError(f"events must be Events, not {type(events).__name__}.")
    if exact not in (None, True, False):
        raise ValueError(f"exact must be True, False or None, not {exact!r}.")
    if not isinstance(random_seed, int):
        random_seed = int(np.random.default_rng(random_seed).integers(10**6))
    if keep_last not in (True, False):
        raise ValueError(f"keep_last must be True or False, not {keep_last!r}.")
    if isinstance(events, Panel) and events._spells is not None:
        raise ValueError(
            "explain does not take subjects' spells. Fit them with models.recurrent, and pass the "
            "result to coefficient_table or report."
        )
    options: dict[str, Any] = {"random_seed": random_seed, "cores": cores}
    options["progressbar"] = progressbar
    with hidden(not progressbar):
        if isinstance(events, Panel) and events.axis.ndim == 1:
            of_total = partial(explain_series, holidays=holidays, **options)
            return explain_panel(events, of_total, neighbours, keep_last, exact, options)
        if neighbours is not None:
            raise ValueError("neighbours= is for a panel in time, and these events are none.")
        if isinstance(events, Panel):
            return explain_types(events, exact, options)
        return explain_series(events, holidays, keep_last, exact, trims_ends=True, **options)


def explain_series(
    events: Events,
    holidays: str | Sequence[str] | bool | None = None,
    keep_last: bool = False,
    exact: bool | None = False,
    random_seed: int = 0,
    progressbar: bool = False,
    cores: int | None = None,
    trims_ends: bool = False,
) -> Explanation:
    """Explain one series. With `trims_ends`, stray and late-reported times are cut off first."""
    for name, levels in events._covariates.levels.items() if events._covariates else ():
        limit_categories(name, len(levels))
    written, source = events._written, "events"
    if written is not None:
        events, source = events.tz_convert(written.zone), f"events.tz_convert({written.zone!r})"
    of_the_file: list[Statement] = []
    if trims_ends and (written is None or written.leads is None):
        events, call, of_the_file = without_loose_ends(events, keep_last)
        source += call
    if unfinished := None if keep_last else Unfinished.of(events):
        start = unfinished.written_start(events.axis)
        events, source = events.leave_out(start), f"{source}.leave_out({start!r})"
    located, events = events, events.in_time() if events._places is not None else events
    special = SpecialDays.of(events, holidays)
    search = Search(events, exact, random_seed, progressbar, cores, special)
    search.run()
    best = search.best
    for warning in best.build_warnings:
        checks.warn(warning, FitWarning)
    if search.interrupted:
        checks.warn(INTERRUPTED, ConvergenceWarning)
    options = best.choice.options.get("background_options", best.choice.options)
    explanation = Explanation._of(
        best.fit,
        best.choice.features,
        best.verdict._without_advice(),  # since its advice is what has just been tried
        random_seed,
        written,
        unfinished,
        of_the_file,
        events,
        model=best.choice.model,
        cycles=[
            cycle for cycle in best.choice.features.cycles if cycle in options.get("cycles", ())
        ],
        tried=search.table,
        compared=search.comparisons.table,
        code=best.code(source + ".in_time()" * (located._places is not None), random_seed),
        interrupted=search.interrupted,
    )
    if located._places is None or search.interrupted:
        return explanation
    sampling = {"random_seed": random_seed, "cores": cores, "progressbar": progressbar}
    return with_places(explanation, located, source, exact, sampling)
