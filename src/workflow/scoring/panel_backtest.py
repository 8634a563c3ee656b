"""One origin of a panel's backtest: the scores of its series, and those of their total."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_intensity._types import Array, Length
from pymc_intensity.custom_steps.distributions.negative_binomial import (
    draw_counts,
    log_probabilities,
)
from pymc_intensity.events import Panel
from pymc_intensity.models.recipe import ZOO
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.scoring.naive import NAIVE, seasonal_naive
from pymc_intensity.workflow.scoring.rules import from_drawn_counts, scored
from pymc_intensity.workflow.summaries.horizon import Horizon
from pymc_intensity.workflow.summaries.panel_forecast import PanelFuture

Prediction = tuple[Array, Array | None]
"""By draw, a series's expected counts and its overdispersion."""


def panel_trial(
    panel: Panel,
    edges: Array,
    models: Mapping[str, dict[str, Any]],
    season: Length | None,
    fitted: Callable[[pm.Model], Fit],
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each model, series and interval; and one for each model and interval.

    A series is scored where it was observed, if it had been before the origin too.
    """
    counts, exposure = (own[:, 1:-1] for own in panel._between(np.r_[0, edges, panel.axis.lengths]))
    past, series = panel._until(edges[0]), panel._aligned
    seen = (exposure > 0) & (past._between(np.array([0, edges[0]]))[1] > 0)
    places, some = np.flatnonzero(seen.any(axis=1)), seen.any(axis=0)
    rows, totals = [pd.DataFrame()], [pd.DataFrame()]

    def score(name: str, predict: Callable[[int], Prediction]) -> None:
        sums: Any = 0
        for s in places.tolist():
            means, overdispersion = predict(s)
            drawn, own = draw_counts(rng, means, overdispersion) * seen[s], counts[s, seen[s]]
            terms = log_probabilities(own, means[:, seen[s]], overdispersion)[0]
            rows.append(pd.DataFrame({"model": name, **scored(own, drawn[:, seen[s]], terms)}))
            sums = sums + drawn[:, some]
        whole = (counts * seen).sum(axis=0)[some]
        where = {"model": name, "start": edges[:-1][some], "end": edges[1:][some]}
        totals.append(pd.DataFrame(where | scored(whole, sums, from_drawn_counts(whole, sums))))

    if len(places):
        score(NAIVE, lambda s: seasonal_naive(series[s], edges, season))
        for name, settings in models.items():
            score(name, _predictor(fitted(ZOO[name](past, **settings)), panel, edges, rng))
    return pd.concat(rows), pd.concat(totals)


def _predictor(
    fit: Fit, panel: Panel, edges: Array, rng: np.random.Generator
) -> Callable[[int], Prediction]:
    horizon = Horizon(fit.events, panel.axis.labels(edges[-1:])[0], None)
    tables = [own._covariates and own._covariates.until(edges[-1]) for own in panel._aligned]
    future = PanelFuture(fit, horizon, tables, [own.record.exposure for own in panel._aligned], rng)
    means, dispersions = future.expected(edges), future.overdispersions
    return lambda s: (means[:, s], None if dispersions is None else dispersions[:, s])
