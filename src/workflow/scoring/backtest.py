"""Forecasts from rolling origins, scored against what then happened."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import gammaln

from pymc_intensity._types import Array, Attachment, Length
from pymc_intensity.custom_steps.distributions.negative_binomial import (
    draw_counts,
    log_probabilities,
)
from pymc_intensity.events import Events, Panel, checks
from pymc_intensity.events.time import calendar, clock
from pymc_intensity.models.builder import description_of
from pymc_intensity.models.recipe import LOOKING_BACK, ZOO
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.refit import fitted_quietly
from pymc_intensity.workflow.progress import hidden, with_progress
from pymc_intensity.workflow.scoring.importance import log_mean
from pymc_intensity.workflow.scoring.naive import NAIVE, seasonal_naive, totals
from pymc_intensity.workflow.scoring.panel_backtest import panel_trial
from pymc_intensity.workflow.scoring.rules import from_drawn_counts, scored
from pymc_intensity.workflow.scoring.zoo import chosen_models
from pymc_intensity.workflow.summaries.forecast import Future
from pymc_intensity.workflow.summaries.horizon import MAX_INTERVALS, expected_between

INTERVALS, MOST_ORIGINS = 10, 10_000
SCORES = ["log_score", "crps", "quantile_loss", "coverage", "forward_score"]


@dataclass(frozen=True, eq=False)
class Trials(Attachment):
    """What a backtest's table keeps for its plot: a row for each model, origin and interval."""

    events: Events
    rows: pd.DataFrame


def backtest(
    events: Events | Panel,
    models: str | Iterable[str] | Mapping[str, Mapping[str, Any]] = "additive",
    *,
    horizon: Length,
    origins: int = 4,
    every: Length | None = None,
    season: Length | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit each model to the events before an origin, and score its forecast of those after it.

    The origins lie one `horizon` apart, and the last forecast ends with the window. The future's
    covariates and exposure are taken as known.

    Parameters
    ----------
    events : Events or Panel
        Times or counts.
    models : list of names, or dictionary from names to options
    horizon : number or duration
    origins : int
    every : number or duration
        For times, the intervals whose counts are scored; by default tenths of the horizon.
    season : number or duration
        Of the `seasonal_naive` forecast, which repeats the last one. By default a week for
        intervals of up to a day, a year for longer ones, and without dates one interval.
    **options
        For `sample`, such as `random_seed` and `method="laplace"`.

    Returns
    -------
    pandas.DataFrame
        Means over the intervals, by model, with the highest `log_score` first. `crps` and the
        deciles' `quantile_loss` are in events; `coverage` is that of the 95% intervals. Times also
        get the `forward_score` of an interval's events given all before them, which ranks the
        models if one is self-exciting. A panel's means are over its series too, and the columns
        that start with `total_` score the sum of the series.
    """
    whole = events.total if isinstance(events, Panel) else events
    if not isinstance(whole, Events) or whole.ndim > 1 or whole.axis.folded:
        raise ValueError("A backtest needs Events in time that are not folded.")
    chosen, cuts = chosen_models(models), _origins(whole, horizon, origins)
    show = bool(options.pop("progressbar", True))
    rng = np.random.default_rng(options.pop("random_seed", None))
    fitted = partial(fitted_quietly, rng=rng, options=options)
    of_whole, of_series = [], []
    with hidden(not show):
        for k in with_progress(range(origins), "Backtesting"):
            edges = _intervals(whole, cuts[k], cuts[k + 1], every)
            if isinstance(events, Panel):
                by_series, rows = panel_trial(events, edges, chosen, season, fitted, rng)
                of_series.append(by_series)
            else:
                rows = _trial(events, edges, chosen, season, fitted, rng)
            of_whole.append(rows.assign(origin=k))
    trials = pd.concat(of_whole, ignore_index=True)
    table = _mean_scores(trials)
    if isinstance(events, Panel):
        table = _mean_scores(pd.concat(of_series)).join(table.add_prefix("total_"))
    ranking = "forward_score" if LOOKING_BACK & set(chosen) else "log_score"
    table = table.sort_values(ranking, ascending=False)
    table.attrs["trials"] = Trials(whole, trials)
    return table


def _mean_scores(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.groupby("model").mean().filter(SCORES)


def _trial(
    events: Events,
    edges: Array,
    chosen: dict[str, dict[str, Any]],
    season: Length | None,
    fitted: Callable[[pm.Model], Fit],
    rng: np.random.Generator,
) -> pd.DataFrame:
    """For each model, a row for each observed interval between `edges`."""
    seen = events.record.exposure_between(edges) > 0
    counts = totals(events, edges[:-1], edges[1:])[0]
    where = {"start": edges[:-1][seen], "end": edges[1:][seen]}
    scores = {NAIVE: _naive(events, edges, season, counts, seen, rng)}
    for name, settings in chosen.items():
        fit, means = _forecast(name, settings, events, edges, fitted, rng)
        drawn = fit.curve.drawn_counts(fit.draws(), edges, means, rng)[0][:, seen]
        if name in LOOKING_BACK:  # its counts are no longer Poisson around any one mean
            terms = from_drawn_counts(counts[seen], drawn)
        else:
            overdispersion = fit.curve.overdispersion(fit.draws())
            terms = log_probabilities(counts[seen], means[:, seen], overdispersion)[0]
        scores[name] = scored(counts[seen], drawn, terms)
        if not events.record.is_counts:
            scores[name]["forward_score"] = _forward(fit, events, edges)[seen]
    return pd.concat(pd.DataFrame({"model": name, **where, **own}) for name, own in scores.items())


def _origins(events: Events, horizon: Length, origins: int) -> Array:
    """And the window's end."""
    axis, record = events.axis, events.record
    back, length = (
        np.arange(checks.positive_integer("origins", origins, MOST_ORIGINS), -1, -1),
        axis.span("horizon", horizon),
    )
    cuts = record.length - back * length
    if axis.dated and not checks.is_number(horizon) and cuts[0] > 0:
        step, end = clock.duration("horizon", horizon), axis.window[1].tz_localize(None)
        if (months := clock.months_in(horizon)) or not step % clock.DAY:
            wall = [
                end - (pd.DateOffset(months=months * int(k)) if months else k * step) for k in back
            ]
            cuts[:-1] = axis.numbers(
                "horizon", calendar.on_the_clock(pd.DatetimeIndex(wall), axis.zone)
            )[:-1]
    if cuts[0] < 0.99 * length or not record.exposure_between(np.array([0, cuts[0]])).any():
        raise ValueError(
            f"{origins} origins, {horizon} apart, leave less than one horizon to fit in the window "
            f"{axis.window_text}. Take fewer origins or a shorter horizon."
        )
    if len(cuts := record.snap(cuts)) <= origins:
        raise ValueError(f"The horizon, {horizon}, is shorter than the data's intervals.")
    return cuts


def _intervals(events: Events, start: float, end: float, every: Length | None) -> Array:
    record = events.record
    if record.is_counts and every is None:
        edges = record.cells.edges[0]
        return edges[(edges >= start) & (edges <= end)]
    width = (end - start) / INTERVALS if every is None else events.axis.span("every", every)
    number, advice = (end - start) / width, "Take a longer every=."
    checks.within_limit("The number of intervals in a horizon", number, MAX_INTERVALS, advice)
    return record.snap(np.append(np.arange(start, end - width / 2, width), end))


def _forecast(
    name: str,
    settings: dict[str, Any],
    events: Events,
    edges: Array,
    fitted: Callable[[pm.Model], Fit],
    rng: np.random.Generator,
) -> tuple[Fit, Array]:
    """A fit to the past that holds between `edges`, and by draw each interval's expected count.

    A model that has no future of its own takes that time as a gap.
    """
    model = ZOO[name](events._until(edges[0]), **settings)
    if not (ahead := description_of(model).curve.has_future):
        model = ZOO[name](_blinded(events._until(edges[-1]), edges[0]), **settings)
    fit, exposure = fitted(model), events.record.exposure
    if not ahead:
        return fit, expected_between(lambda cuts: fit.integrals((cuts,)), exposure, edges, 0.0)
    future = Future.as_it_came(fit, events, edges[-1], rng)
    return future.fit, future.expected(edges)


def _blinded(events: Events, start: float) -> Events:
    """With nothing seen from `start` on."""
    record = events.record.with_cells(np.array([0, start, events.record.length]))
    blind = record.without(record.cells.lower[:, 0] >= start)
    return Events._assemble(events.axis, blind, None, events._covariates)


def _forward(fit: Fit, events: Events, edges: Array) -> Array:
    """Each interval's log predictive density, with the draws weighed by the intervals before it."""
    known = events._until(edges[-1])
    record = known.record.as_exact().with_cells(np.append(0, edges))
    terms, width = fit.curve.given(known).unsummarised().cell_terms(record)
    cells, later = record.cells, record.cells.lower[:, 0] >= edges[0]
    running = log_mean(fit.map(lambda d: terms(d)[:, later], width, progress=None).cumsum(axis=1))
    scores = np.zeros(len(edges) - 1)
    scores[cells.observed[1:]] = np.diff(running, prepend=0)
    return scores


def _naive(
    events: Events,
    edges: Array,
    season: Length | None,
    counts: Array,
    seen: Array,
    rng: np.random.Generator,
) -> dict[str, Array]:
    means, overdispersion = seasonal_naive(events, edges, season)
    counts, means = counts[seen], means[:, seen]
    drawn, terms = (
        draw_counts(rng, means, overdispersion),
        log_probabilities(counts, means, overdispersion)[0],
    )
    scores = scored(counts, drawn, terms)
    if not events.record.is_counts:  # it spreads an interval's events evenly
        places = gammaln(counts + 1) - counts * np.log(events.record.exposure_between(edges)[seen])
        scores["forward_score"] = scores["log_score"] + places
    return scores
