"""This module holds `fit_all`, which fits every suitable model and compares them in one call."""

import html
import inspect
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._compat import Result, plain_table
from pymc_intensity.custom_steps.numerics.threads import available_cores
from pymc_intensity.events import Events, Panel, checks
from pymc_intensity.events.panels.panel import refuse_panel
from pymc_intensity.events.panels.patterns import with_types
from pymc_intensity.models.builder import UnsuitableDataError
from pymc_intensity.models.recipe import (
    BASELINES,
    FOR_SUBJECTS,
    LOOKING_BACK,
    VARIANTS,
    ZOO,
    Variant,
)
from pymc_intensity.workflow.checks.diagnostics import diagnostics
from pymc_intensity.workflow.checks.resolution import DRAWS, worst_miss
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.progress import hidden
from pymc_intensity.workflow.scoring import comparison
from pymc_intensity.workflow.scoring.attempts import Attempt, Task
from pymc_intensity.workflow.scoring.importance import Scored
from pymc_intensity.workflow.scoring.scores import REFITS

FORMATS = {"weight": "{:.2f}", "r_hat": "{:.3f}", "ess": "{:.0f}"}
FORMATS |= {"refitted": "{:.0f}", "unreliable": "{:.0f}", "score": "{}"}
FORMATS |= {"resolution": "{}", "too_coarse": "{}"}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `fit_all` returns.

    Attributes
    ----------
    fits : dict
        The results by model, best first.
    table : pandas.DataFrame
        `compare`'s figures, with each fit's largest R-hat, smallest ESS and seconds; its
        `resolution`, such as "48 bins"; and `too_coarse`, whether it fails to follow the data.
    failures, unsuitable : dict
        By model, what went wrong, and why it does not take these events.
    interrupted : bool
        Whether an interrupt cut the fitting or the refits short.
    """

    fits: dict[str, Result]
    table: pd.DataFrame
    failures: dict[str, str]
    unsuitable: dict[str, str]
    _scored: dict[str, Scored]
    interrupted: bool = False

    @property
    def best(self) -> Result:
        """The fit with the highest elpd."""
        return next(iter(self.fits.values()))

    @cached_property
    def stack(self) -> Result:
        """The fits' ensemble, as `stack` gives it."""
        return comparison.stacked(comparison.comparable(self.fits), self._scored, None, 0)

    def _shown(self) -> tuple[dict[str, Any], list[str]]:
        formats = {column: FORMATS.get(column, "{:.1f}").format for column in self.table.columns}
        return formats, [f"{name} failed: {reason}" for name, reason in self.failures.items()]

    def __repr__(self) -> str:
        formats, notes = self._shown()
        return "\n".join([self.table.to_string(formatters=formats), *notes])

    def _repr_html_(self) -> str:
        formats, notes = self._shown()
        return self.table.to_html(formatters=formats) + "".join(
            f"<p>{html.escape(n)}</p>" for n in notes
        )


def chosen_models(
    models: str | Iterable[str] | Mapping[str, Mapping[str, Any]] | None,
    variants: Mapping[str, Variant] | None = None,
) -> dict[str, dict[str, Any]]:
    """Return each model's options, by its name or by that of one of the `variants`."""
    preset: dict[str, dict[str, Any]] = {name: {} for name in ZOO}
    preset |= {name: variant.options for name, variant in (variants or {}).items()}
    usual = [name for name in ZOO if name not in LOOKING_BACK]
    names = [models] if isinstance(models, str) else list(usual if models is None else models)
    if unknown := [name for name in names if name not in preset]:
        raise ValueError(f"No model is named {unknown[0]!r}; choose from {', '.join(preset)}.")
    given = models if isinstance(models, Mapping) else {}
    return {name: {**preset[name], **given.get(name, {})} for name in names}


def _chosen_baselines(
    models: str | Iterable[str] | Mapping[str, Mapping[str, Any]] | None,
) -> dict[str, dict[str, Any]]:
    """Return each row's options for the subjects' model. Any others go to its baseline."""
    (build,) = FOR_SUBJECTS.values()
    names = [models] if isinstance(models, str) else list(BASELINES if models is None else models)
    known, chosen = inspect.signature(build).parameters, {}
    for name in names:
        given = dict(models[name]) if isinstance(models, Mapping) else {}
        if name not in BASELINES and "baseline" not in given:
            raise ValueError(
                f"No baseline is named {name!r}; choose from {', '.join(BASELINES)}. A row of any "
                "other name needs the option baseline."
            )
        chosen[name] = {"baseline": name} | {key: v for key, v in given.items() if key in known}
        if others := {key: value for key, value in given.items() if key not in known}:
            chosen[name]["baseline_options"] = (given.get("baseline_options") or {}) | others
    return chosen


def fit_all(
    events: Events | Panel,
    models: Iterable[str] | Mapping[str, Mapping[str, Any]] | None = None,
    *,
    refits: int = REFITS,
    seconds: float | None = None,
    announce: bool | None = None,
    **options: Any,
) -> Comparison:
    """Fit the models that take the events, and rank the fits.

    A model that fails is reported, and costs no other its fit. An interrupt ends the fitting, and
    the models that are done are compared.

    Parameters
    ----------
    events : Events, or a panel from `Panel.from_spells`
        For such a panel, each name is a baseline of `recurrent`, and the options are those of both.
    models : list of names, or dictionary from names to options
        By default all that LOO can rank: the zoo without `self_exciting`. `sparse_gp` then has a
        second row, `sparse_gp_adaptive`, where a quick fit finds `adaptive=True` clearly better.
    refits, seconds
        As for `loo`.
    announce : bool
        Whether to print each model's name as it starts. By default, with the progress bar.
    **options
        For `sample`, such as `random_seed`, `draws` and `progressbar`. With `ess=400` each fit
        stops once it has converged, and the models run side by side.
    """
    with hidden(not options.get("progressbar", True)):
        return fit_in_turn(events, models, refits, seconds, announce, options)


def fit_in_turn(
    events: Events | Panel,
    models: Iterable[str] | Mapping[str, Mapping[str, Any]] | None,
    refits: int,
    seconds: float | None,
    announce: bool | None,
    options: dict[str, Any],
    keep: Callable[[str, Result], None] = lambda name, idata: None,
) -> Comparison:
    """Do what `fit_all` does, and hand each fit to `keep` as it ends."""
    has_subjects = isinstance(events, Panel) and events._spells is not None
    if isinstance(events, Panel) and events.axis.ndim == 2:
        events = with_types(events, events.total)
    if not has_subjects:
        refuse_panel(events, "fit_all")
    if not isinstance(events, Events | Panel):
        raise TypeError(f"events must be Events, not {type(events).__name__}.")
    fits: dict[str, Result] = {}
    took, failures, unsuitable = {}, {}, {}
    options.setdefault("progressbar", "combined")
    chosen = _chosen_baselines(models) if has_subjects else chosen_models(models, VARIANTS)
    stopped = False
    if models is None and isinstance(events, Events) and events._places is events._types is None:
        chosen |= {
            name: variant.options
            for name, variant in VARIANTS.items()
            if variant.is_clearly_better(events)
        }
    known: dict[str, Scored] = {}
    try:
        with closing(_attempts(events, chosen, (refits, seconds), announce, options)) as attempts:
            for name, attempt in attempts:
                if isinstance(error := attempt.outcome, UnsuitableDataError):
                    unsuitable[name] = str(error)
                elif isinstance(error, Exception):
                    failures[name] = f"{type(error).__name__}: {error}"
                else:
                    fits[name], took[name] = attempt.outcome, attempt.seconds
                    known |= {name: attempt.scored} if attempt.scored else {}
                    keep(name, fits[name])
    except KeyboardInterrupt:
        if not fits:
            raise
        stopped = True
        failures |= {
            name: "interrupted" for name in chosen if name not in fits | failures | unsuitable
        }
    if not fits:
        reasons = " ".join(f"{name}: {why}" for name, why in (failures or unsuitable).items())
        raise ValueError(f"No model could be fitted. {reasons}")
    for name, reason in (failures | (unsuitable if models is not None else {})).items():
        checks.warn(f"{name} was not fitted: {reason}")
    fits = {name: fits[name] for name in chosen if name in fits}
    if not stopped:
        try:
            return compared(fits, refits, seconds, took, failures, unsuitable, known)
        except KeyboardInterrupt:
            checks.warn("Scoring was interrupted, so the fits are compared without refits.")
    return replace(compared(fits, 0, None, took, failures, unsuitable, known), interrupted=True)


def _attempts(
    events: Events | Panel,
    chosen: dict[str, dict[str, Any]],
    budget: tuple[int, float | None],
    announce: bool | None,
    options: dict[str, Any],
) -> Generator[tuple[str, Attempt], None, None]:
    """Yield the models' attempts. With a target of effective draws, they run side by side."""
    announce = bool(options["progressbar"] if announce is None else announce)
    workers = min(len(chosen), options.get("cores") or available_cores())
    if options.get("ess") is not None and isinstance(
        options.get("random_seed"), np.random.Generator
    ):
        options = options | {"random_seed": int(options["random_seed"].integers(2**63))}
    if options.get("ess") is None or workers < 2:
        return Task(events, options, announce).in_turn(chosen)
    forward = LOOKING_BACK & set(chosen)
    task = Task(events, options | {"progressbar": False}, announce, None if forward else budget)
    return task.side_by_side(chosen, workers)


def compared(
    fits: Mapping[str, Result],
    refits: int,
    seconds: float | None,
    took: Mapping[str, float],
    failures: dict[str, str],
    unsuitable: dict[str, str],
    known: Mapping[str, Scored] | None = None,
) -> Comparison:
    """Score and rank fits that are done. `took` has their seconds, and `known` any scores."""
    scored = comparison.score_all(comparison.comparable(fits), refits, seconds, known=known)
    table = plain_table(comparison.table_of(scored))
    for name, idata in fits.items():
        checked = diagnostics(idata)
        table.loc[name, ["r_hat", "ess"]] = checked["r_hat"].max(), checked["ess_bulk"].min()
    read = [Fit.of(fits[name]) for name in table.index]
    table["resolution"] = [fit.curve.resolution_in_words(fit.draws(DRAWS)) or "" for fit in read]
    table["too_coarse"] = [worst_miss(fit) is not None for fit in read]
    table = table.assign(seconds=pd.Series(took)) if took else table
    return Comparison(
        {name: fits[name] for name in table.index}, table, failures, unsuitable, scored
    )
