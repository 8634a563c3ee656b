"""Score how well a fit predicts what it has not seen: cell by cell, fold by fold, or new events."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import brentq
from scipy.special import expit

from pymc_intensity import _compat
from pymc_intensity._compat import ELPDData, Result
from pymc_intensity._types import Array
from pymc_intensity.events import Events, Panel, checks
from pymc_intensity.events.checks import IntensityWarning
from pymc_intensity.events.panels.patterns import difference_in_watch, pooled, with_types
from pymc_intensity.events.storage import packing
from pymc_intensity.workflow.fit import Fit, by_chain_and_draw
from pymc_intensity.workflow.fitting import refit
from pymc_intensity.workflow.fitting.extension import cover_all_sets
from pymc_intensity.workflow.fitting.sets import has_several_sets
from pymc_intensity.workflow.progress import with_progress
from pymc_intensity.workflow.scoring.importance import (
    PARETO_K_ERROR,
    Scored,
    doubtful_k,
    efficiency_of,
    importance_sampled,
    log_mean,
    refuse_looking_back,
)
from pymc_intensity.workflow.scoring.panel_scores import score_panels
from pymc_intensity.workflow.scoring.schedule import scheduled

# The default budget of refits, which keeps LOO to a few seconds.
REFITS = 10
UNSETTLED = "its refits did not converge"


class LooWarning(IntensityWarning):
    """Importance sampling failed for some cells, so a LOO score may be too good."""


def cell_terms(fit: Fit) -> xr.DataArray:
    """Return the result's log-likelihood, by (chain, draw, cell)."""
    if has_several_sets(fit.result):  # which a file of format 3 lacks, if ArviZ has opened it
        cover_all_sets(fit)
    group = _compat.get_group(fit.result, "log_likelihood")
    if group is None or "events" not in group:
        raise ValueError("This result has no log-likelihood: pass it through extend(idata, model).")
    terms = by_chain_and_draw(group)["events"].transpose("chain", "draw", "cell")
    return terms.astype(float, copy=False)


def as_elpd(terms: xr.DataArray, pointwise: Array, pareto_k: Array) -> ELPDData:
    """Return pointwise scores as ArviZ's result of LOO, labelled like the `terms`."""
    template = terms.isel(chain=0, draw=0, drop=True)
    values = terms.values.reshape(-1, len(pointwise))
    parts = template.copy(data=pointwise), template.copy(data=pareto_k)
    return _compat.make_elpd(*parts, float(log_mean(values).sum()), len(values))


def bridged(with_cell: Array, without: Array) -> tuple[float, bool]:
    """Return a cell's log predictive density, from its terms under fits with and without it.

    This is Bennett's (1976) bridge estimate. The second value says whether it is sound, as it is if
    the two sets of draws overlap.
    """
    shift, low, high = np.log(len(with_cell) / len(without)), np.median(without), with_cell.max()

    def shares(value: float) -> tuple[float, float]:
        return expit(without - value + shift).sum(), expit(value - with_cell - shift).sum()

    low = max(min(low, with_cell.min()), high - 1e6)
    value = brentq(lambda v: np.subtract(*shares(v)), low - 50, max(high, without.max()) + 50)
    return value, shares(value)[0] > 2


def leave_one_out(fit: Fit, refits: int, seconds: float | None, label: str) -> Scored:
    """Compute LOO exactly if the curve can, and else by importance sampling with some refits."""
    if not all(checks.is_number(x) and x >= 0 for x in (refits, 0 if seconds is None else seconds)):
        raise ValueError("refits and seconds must be numbers of at least 0.")
    refuse_looking_back(fit)
    terms, record = cell_terms(fit), fit.events.record
    cells, values = terms["cell"].values, terms.values.reshape(-1, terms.sizes["cell"])
    scored = partial(Scored, parts="cells" if fit.spells is None else "subjects")
    if not fit.modified and (known := fit.curve.known_loo(record)):
        return scored(as_elpd(terms, *(part[cells] for part in known)), 0, "refit its members")
    pointwise, pareto_k = importance_sampled(fit, values, cells, efficiency_of(fit))
    limit = doubtful_k(len(values))
    worst = np.argsort(-pareto_k)[: np.sum(pareto_k > limit)]
    if hindrance := refit.obstacle(fit):
        return scored(
            as_elpd(terms, pointwise, pareto_k), 0, f"it cannot be refitted, since {hindrance}"
        )
    done, reason = 0, "raise refits=" + (" and seconds=" if seconds is not None else "")
    failed = int(np.sum(pareto_k > limit + PARETO_K_ERROR))
    for group in scheduled(fit, cells[worst], failed, refits, seconds, label):
        chosen = worst[group][np.argsort(cells[worst[group]])]
        left_out = np.isin(np.arange(fit.n_cells), cells[chosen])
        rest = refit.without(fit, left_out, int(chosen[0]), refit.TO_BRIDGE)
        done += len(chosen)
        if not rest.converged:
            reason = UNSETTLED
            continue
        for k, without in zip(chosen, rest.terms.T, strict=True):
            pointwise[k], sound = bridged(values[:, k], without)
            pareto_k[k] = np.nan if sound else pareto_k[k]
    return scored(as_elpd(terms, pointwise, pareto_k), done, reason)


def by_folds(fit: Fit, folds: int, label: str) -> Scored:
    """Score the cells by K-fold cross-validation."""
    refuse_looking_back(fit)
    terms, size = cell_terms(fit), fit.n_cells
    if not 2 <= checks.positive_integer("folds", folds) <= size:
        raise ValueError(f"folds must be from 2 to the number of cells, {size}.")
    if hindrance := refit.obstacle(fit):
        raise ValueError(f"{label} cannot be refitted, since {hindrance}.")
    # Each run of `folds` cells gives one to every fold, in an order that no cycle of the data has.
    runs = np.tile(np.arange(folds), (-(-size // folds), 1))
    fold, pointwise = np.random.default_rng(0).permuted(runs, axis=1).ravel()[:size], np.empty(size)
    pareto_k = np.empty(size)
    for k in with_progress(range(folds), f"Refitting {label}"):
        rest = refit.without(fit, fold == k, k, refit.FOR_A_FOLD)
        pointwise[fold == k] = log_mean(rest.terms)
        pareto_k[fold == k] = np.nan if rest.converged else np.inf
    cells = terms["cell"].values
    return Scored(as_elpd(terms, pointwise[cells], pareto_k[cells]), len(cells), UNSETTLED)


def warn_if_unreliable(scores: dict[Any, Scored]) -> None:
    """Warn of the fits that have parts whose scores cannot be trusted."""
    faults = [
        f"{score.unreliable} of {score.elpd.n_data_points} {score.parts} of {name} "
        f"({score.hindrance})"
        for name, score in scores.items()
        if score.unreliable
    ]
    cause = "one part of the window alone decides the curve around it"
    if any(score.parts == "subjects" for score in scores.values()):
        cause = "one subject weighs much in the baseline or in a coefficient"
    if faults:
        checks.warn(
            f"Pareto k is too high for {' and '.join(faults)}, so the score may flatter "
            f"the fit. This happens where {cause}.",
            LooWarning,
        )


def loo(idata: Result, *, refits: int = REFITS, seconds: float | None = None) -> ELPDData:
    """Estimate the log predictive density when one cell of the window is left out at a time.

    It is exact where the model has a closed form, and else Pareto-smoothed importance sampling.
    Cells for which that fails, or nearly does, are refitted, the worst first. Where they outnumber
    the refits, cells that lie far apart share one. A refitted cell has no
    Pareto k, but NaN; if its refit does not converge, it keeps its estimate and its k.
    For recurrent events, a cell is a whole subject, with its frailty integrated out. A panel's cell
    is one interval of one series, and is never refitted. Where a model observes
    several sets of events, the cells are those of all of them.

    Parameters
    ----------
    idata : result of `sample`
    refits : int
        The budget. A model whose refits are costly gets fewer, by their work and not by a clock,
        so that every machine makes the same ones.
    seconds : float
        A limit by the clock in place of that by work: no refit starts that would end later.

    Returns
    -------
    ArviZ's `ELPDData`, with pointwise values. A `LooWarning` counts the cells left unreliable.
    """
    fit = Fit.read(idata)
    if fit.is_panel:
        scored = score_panels({fit.name: idata})[fit.name]
    else:
        scored = leave_one_out(fit, refits, seconds, fit.name)
    warn_if_unreliable({fit.name: scored})
    return scored.elpd


def kfold(idata: Result, folds: int = 10) -> ELPDData:
    """Score a fit like `loo`, but by one refit for each of `folds` sets of scattered cells.

    Pareto k is NaN, or infinite for the cells of a refit that did not converge.
    """
    fit = Fit.of(idata)
    scored = by_folds(fit, folds, fit.name)
    warn_if_unreliable({fit.name: scored})
    return scored.elpd


def _comparable_events(fit: Fit, events: Events | Panel) -> Events:
    """Return the events in the fit's form, after checking that its map applies to them."""
    types, ours = fit.events._types, fit.events._places
    if types is not None and isinstance(events, Panel):
        if set(events) != set(types.names):
            raise ValueError(f"The panel must have the fit's types, which are {types.names}.")
        patterns = {name: events[name] for name in types.names}
        events = with_types(patterns, pooled(patterns))
    if not isinstance(events, Events):
        raise TypeError(f"events must be Events, not {type(events).__name__}.")
    if ours is None or events._places is None:
        return events
    if (what := difference_in_watch(ours, events._places)) not in (None, "covariates"):
        raise ValueError(
            f"The places of these events and the fit's have different {what}. Give them the same "
            "region, and any same population."
        )
    return events


def score(idata: Result, events: Events | Panel) -> pd.Series:
    """Score how well a fit predicts other `events`, from the same window and with any exposure.

    Times with places must also have the fit's region and population. A fit of types takes a panel.

    Returns
    -------
    pandas.Series
        `elpd`, the sum of the cells' log predictive densities; its standard error `se`; and
        `joint`, the log predictive density of all the events at once.
    """
    fit = Fit.of(idata)
    fit.refuse_subjects("score")
    events = _comparable_events(fit, events)
    if events.window != fit.events.window or not packing.same_unit(events, fit.events):
        raise ValueError(
            f"The events' window and unit ({events.axis.window_text}, {events.unit}) must be the "
            f"fit's ({fit.events.axis.window_text}, {fit.events.unit})."
        )
    if not fit.events.axis.in_phase_with(events.axis):
        raise ValueError(
            "The events' periods and the fit's start at different phases: fold with one origin."
        )
    if not events.record.is_counts and fit.curve.overdispersion(fit.draws(10)) is not None:
        checks.warn(
            "The fit's overdispersion describes counts, so these times are scored without it."
        )
    terms = fit.map(*fit.curve.given(events).unsummarised().cell_terms(events.record))
    pointwise = log_mean(terms)
    error = np.sqrt(len(pointwise) * pointwise.var())
    return pd.Series({"elpd": pointwise.sum(), "se": error, "joint": log_mean(terms.sum(axis=1))})
