"""Score forecasts from rolling origins against what then happened (Tashman, 2000).

This module chooses the origins and the intervals, and averages the scores that `origin` gives.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._types import Array, Attachment, Length
from pymc_intensity.events import Events, Panel, checks
from pymc_intensity.events.time import calendar, clock
from pymc_intensity.models.recipe import LOOKING_BACK
from pymc_intensity.workflow.fitting.refit import fitted_quietly
from pymc_intensity.workflow.progress import hidden, with_progress
from pymc_intensity.workflow.scoring.origin import Origin
from pymc_intensity.workflow.scoring.place_scores import (
    mean_place_scores,
    place_scores,
    scored_districts,
)
from pymc_intensity.workflow.scoring.zoo import chosen_models
from pymc_intensity.workflow.summaries.horizon import MAX_INTERVALS

# By default, times are scored in so many intervals of each horizon.
INTERVALS = 10
# More origins than this are taken for a mistake.
MOST_ORIGINS = 10_000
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
    regions: Any = None,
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
    regions : polygons in a list or by name
        For times with places, the districts that are scored; by default a grid of 16 by 16 boxes.
    **options
        For `sample`, such as `random_seed` and `method="laplace"`.

    Returns
    -------
    pandas.DataFrame
        Means over the intervals, by model, with the highest `log_score` first. `crps` and the
        deciles' `quantile_loss` are in events; `coverage` is that of the 95% intervals. Times also
        get the `forward_score` of an interval's events given all before them, which ranks the
        models if one is self-exciting. A panel's means are over its series too, and the columns
        that start with `total_` score the sum of the series. For times with places, those columns
        score the region's total. `place_gain` is then the mean, over the events, of the log of
        their district's forecast share over its share of the area or population.
        `place_coverage` is that of the districts' counts over a whole horizon.
    """
    whole = events.total if isinstance(events, Panel) else events
    if not isinstance(whole, Events) or whole.ndim > 1 or whole.axis.folded:
        raise ValueError("A backtest needs Events in time that are not folded.")
    chosen, cuts = chosen_models(models), _origins(whole, horizon, origins)
    show = bool(options.pop("progressbar", True))
    rng = np.random.default_rng(options.pop("random_seed", None))
    fitted = partial(fitted_quietly, rng=rng, options=options)
    of_total, of_series, of_places, districts = [], [], [], scored_districts(events, regions)
    with hidden(not show):
        for k in with_progress(range(origins), "Backtesting"):
            edges = _intervals(whole, cuts[k], cuts[k + 1], every)
            origin = Origin(events, edges, fitted, rng)
            by_series, total = origin.scores(chosen, season)
            if districts is not None:
                of_places += place_scores(whole, districts, edges, origin.maps, rng)
            of_series.append(by_series)
            of_total.append(total.assign(origin=k))
    trials = pd.concat(of_total, ignore_index=True)
    if trials.empty:
        raise ValueError(
            "Nothing was observed in the time that the backtest would forecast. Take more origins "
            "or a longer horizon."
        )
    table = _mean_scores(pd.concat(of_series))
    if isinstance(events, Panel):
        table = table.join(_mean_scores(trials).add_prefix("total_"))
    if of_places:
        table = table.join(mean_place_scores(of_places))
    ranking = "forward_score" if LOOKING_BACK & set(chosen) else "log_score"
    table = table.sort_values(ranking, ascending=False)
    table.attrs["trials"] = Trials(whole, trials)
    return table


def _mean_scores(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.groupby("model").mean().filter(SCORES)


def _origins(events: Events, horizon: Length, origins: int) -> Array:
    """Return the offsets of the origins, followed by the window's end."""
    axis, record = events.axis, events.record
    back = np.arange(checks.positive_integer("origins", origins, MOST_ORIGINS), -1, -1)
    length = axis.span("horizon", horizon)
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
    """Return the edges of the intervals in which one horizon is scored."""
    record = events.record
    if record.is_counts and every is None:
        edges = record.cells.edges[0]
        return edges[(edges >= start) & (edges <= end)]
    width = (end - start) / INTERVALS if every is None else events.axis.span("every", every)
    number, advice = (end - start) / width, "Take a longer every=."
    checks.within_limit("The number of intervals in a horizon", number, MAX_INTERVALS, advice)
    return record.snap(np.append(np.arange(start, end - width / 2, width), end))
