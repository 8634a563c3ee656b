"""Forecasts from rolling origins, scored against what then happened."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pymc_intensity._types import Length
from pymc_intensity.custom_steps.negative_binomial import draw_counts, log_probabilities
from pymc_intensity.events import Events, calendar, checks, clock
from pymc_intensity.events.checks import Array
from pymc_intensity.events.exposure import Exposure
from pymc_intensity.models.recipe import ZOO
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.interrupts import interruption
from pymc_intensity.workflow.fitting.refit import quietly
from pymc_intensity.workflow.fitting.sampling import sample
from pymc_intensity.workflow.progress import with_progress
from pymc_intensity.workflow.scoring.naive import NAIVE, seasonal_naive, totals
from pymc_intensity.workflow.scoring.zoo import chosen_models
from pymc_intensity.workflow.summaries.forecast import Future

LEVELS, TAIL, INTERVALS = np.arange(1, 10) / 10, 0.025, 10
SCORES = ["log_score", "crps", "quantile_loss", "coverage"]


@dataclass(frozen=True, eq=False)
class Trials:
    """What a backtest's table keeps for its plot: a row for each model, origin and interval."""

    events: Events
    rows: pd.DataFrame

    def __deepcopy__(self, memo: object) -> Self:
        return self  # pandas copies a table's attributes at every step


def backtest(
    events: Events,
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
    events : Events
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
        For `sample`, such as `random_seed`.

    Returns
    -------
    pandas.DataFrame
        Means over the intervals, by model, with the highest `log_score` first. `crps` and the
        deciles' `quantile_loss` are in events; `coverage` is that of the 95% intervals.
    """
    if not isinstance(events, Events) or events.ndim > 1 or events.axis.folded:
        raise ValueError("A backtest needs Events in time that are not folded.")
    chosen, cuts = chosen_models(models), _origins(events, horizon, origins)
    show, rows = options.pop("progressbar", True), []
    rng = np.random.default_rng(options.pop("random_seed", None))
    for k in with_progress(range(origins), "Backtesting", bool(show)):
        edges, past = _intervals(events, cuts[k], cuts[k + 1], every), events._until(cuts[k])
        seen = events.record.exposure_between(edges) > 0
        counts = totals(events, edges[:-1], edges[1:])[0]
        where = {"origin": k, "start": edges[:-1][seen], "end": edges[1:][seen]}
        forecasts: dict[str, tuple[Array, Array | None]] = {}
        forecasts[NAIVE] = seasonal_naive(events, edges, season)
        for name, settings in chosen.items():
            forecasts[name] = _forecast(name, settings, past, events, edges, rng, options)
        for name, (means, excess) in forecasts.items():
            scores = scored(counts[seen], means[:, seen], excess, rng)
            rows.append(pd.DataFrame({"model": name, **where, **scores}))
    trials = pd.concat(rows, ignore_index=True)
    table = trials.groupby("model")[SCORES].mean().sort_values("log_score", ascending=False)
    table.attrs["trials"] = Trials(events, trials)
    return table


def _origins(events: Events, horizon: Length, origins: int) -> Array:
    """And the window's end."""
    axis, record = events.axis, events.record
    back, length = (
        np.arange(checks.positive_integer("origins", origins), -1, -1),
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
    return record.snap(np.append(np.arange(start, end - width / 2, width), end))


def _forecast(
    name: str,
    settings: dict[str, Any],
    past: Events,
    events: Events,
    edges: Array,
    rng: np.random.Generator,
    options: dict[str, Any],
) -> tuple[Array, Array | None]:
    """By draw, each interval's expected count, and the overdispersion."""
    with quietly():
        idata = sample(ZOO[name](past, **settings), random_seed=rng, progressbar=False, **options)
    if interruption(idata):
        raise KeyboardInterrupt
    until, table = events.axis.labels(edges[-1:])[0], events._covariates
    future = Future(Fit.of(idata), until, rng, None, table and table.until(edges[-1]))
    exposure: Exposure = events.record.exposure
    return future.expected(edges, exposure), future.fit.curve.overdispersion(future.fit.draws())


def scored(
    counts: Array, means: Array, excess: Array | None, rng: np.random.Generator
) -> dict[str, Array]:
    """For counts that are forecast as Poisson, or negative binomial, around each draw's means."""
    drawn, size = np.sort(draw_counts(rng, means, excess), axis=0).astype(float), len(means)
    deciles, (low, high) = (np.quantile(drawn, q, axis=0) for q in (LEVELS, [TAIL, 1 - TAIL]))
    spread = (2 * np.arange(size) + 1 - size) @ drawn / size**2  # half the mean distance of two
    errors = counts - deciles
    return {
        "count": counts,
        "median": deciles[len(LEVELS) // 2],
        "lower": low,
        "upper": high,
        "log_score": logsumexp(log_probabilities(counts, means, excess)[0], axis=0) - np.log(size),
        "crps": np.abs(drawn - counts).mean(axis=0) - spread,
        "quantile_loss": 2 * np.mean(errors * (LEVELS[:, None] - (errors < 0)), axis=0),
        "coverage": (low <= counts) & (counts <= high),
    }
