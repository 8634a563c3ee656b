"""Score the forecasts from one origin of a backtest. A single series is a batch of one."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import gammaln

from pymc_intensity._types import Array, Length
from pymc_intensity.custom_steps.distributions.negative_binomial import (
    draw_counts,
    log_probabilities,
)
from pymc_intensity.events import Events, Panel
from pymc_intensity.models.builder import description_of
from pymc_intensity.models.recipe import LOOKING_BACK, ZOO
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.scoring.importance import log_mean
from pymc_intensity.workflow.scoring.naive import NAIVE, seasonal_naive, totals
from pymc_intensity.workflow.scoring.rules import from_drawn_counts, scored
from pymc_intensity.workflow.summaries.forecast import Future
from pymc_intensity.workflow.summaries.horizon import Horizon, expected_between
from pymc_intensity.workflow.summaries.panel_forecast import PanelFuture


class Prediction(NamedTuple):
    """One series's forecast: counts that were `drawn` around `means`, both by (draw, interval).

    A cascade has no `means`, since its counts are not Poisson around any. A model of times gives
    `forward`, each interval's log predictive density given all the events before it.
    """

    drawn: Array
    means: Array | None
    overdispersion: Array | None
    forward: Array | None = None


Predictor = Callable[[int], Prediction]
"""From a series's index to its forecast."""


class Origin:
    """The intervals between `edges`, which are forecast from the data before the first edge.

    `counts` and `is_scored` are by (series, interval). `fitted` fits a model. Scoring leaves in
    `maps` the forecast of each model that has places.
    """

    def __init__(
        self,
        data: Events | Panel,
        edges: Array,
        fitted: Callable[[pm.Model], Fit],
        rng: np.random.Generator,
    ) -> None:
        self.data, self.edges, self.fitted, self.rng = data, edges, fitted, rng
        self.maps: dict[str, Future] = {}
        if isinstance(data, Panel):
            counts, exposure = data._between(np.r_[0, edges, data.axis.lengths])
            self.series, self.counts = list(data._aligned), counts[:, 1:-1]
            has_history = exposure[:, :1] > 0
            self.is_scored = (exposure[:, 1:-1] > 0) & has_history
        else:
            self.series, self.counts = [data], totals(data, edges[:-1], edges[1:])[0][None]
            self.is_scored = data.record.exposure_between(edges)[None] > 0
        self.scores_times = isinstance(data, Events) and not data.record.is_counts

    def scores(
        self, models: Mapping[str, dict[str, Any]], season: Length | None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return a row for each model, series and interval, and the same for the series' total."""
        if not self.is_scored.any():
            return pd.DataFrame(), pd.DataFrame()
        tables = [self._score(NAIVE, lambda s: self._naive(s, season))]
        tables += [self._score(name, self._predictor(name, models[name])) for name in models]
        by_series, of_total = zip(*tables, strict=True)
        return pd.concat(by_series), pd.concat(of_total)

    def _score(self, name: str, predict: Predictor) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return one model's rows for the series, and its rows for their total."""
        in_any = self.is_scored.sum(axis=0) > 0
        rows, drawn_totals = [], np.zeros((1, 1), int)
        for s in np.flatnonzero(self.is_scored.any(axis=1)).tolist():
            prediction = predict(s)
            rows.append(self._rows(name, s, prediction))
            drawn_totals = drawn_totals + (prediction.drawn * self.is_scored[s])[:, in_any]
        by_series = pd.concat(rows)
        if isinstance(self.data, Events):
            return by_series, by_series
        counts = (self.counts * self.is_scored).sum(axis=0)[in_any]
        scores = scored(counts, drawn_totals, from_drawn_counts(counts, drawn_totals))
        return by_series, self._table(name, in_any, scores)

    def _rows(self, name: str, s: int, prediction: Prediction) -> pd.DataFrame:
        chosen = self.is_scored[s]
        counts, drawn = self.counts[s, chosen], prediction.drawn[:, chosen]
        if prediction.means is None:
            logs = from_drawn_counts(counts, drawn)
        else:
            logs = log_probabilities(
                counts, prediction.means[:, chosen], prediction.overdispersion
            )[0]
        scores = scored(counts, drawn, logs)
        if prediction.forward is not None:
            scores["forward_score"] = prediction.forward[chosen]
        elif self.scores_times:  # the naive forecast spreads an interval's events evenly
            exposure = self.series[s].record.exposure_between(self.edges)[chosen]
            of_the_times = gammaln(counts + 1) - counts * np.log(exposure)
            scores["forward_score"] = scores["log_score"] + of_the_times
        return self._table(name, chosen, scores)

    def _table(self, name: str, chosen: Array, scores: dict[str, Array]) -> pd.DataFrame:
        starts, ends = self.edges[:-1][chosen], self.edges[1:][chosen]
        return pd.DataFrame({"model": name, "start": starts, "end": ends, **scores})

    def _around(self, means: Array, overdispersion: Array | None) -> Prediction:
        return Prediction(draw_counts(self.rng, means, overdispersion), means, overdispersion)

    def _naive(self, s: int, season: Length | None) -> Prediction:
        return self._around(*seasonal_naive(self.series[s], self.edges, season))

    def _predictor(self, name: str, settings: dict[str, Any]) -> Predictor:
        """Fit a model to the data before the origin, and return its forecasts."""
        edges, model = self.edges, ZOO[name](self.data._until(self.edges[0]), **settings)
        if isinstance(self.data, Panel):
            future = self._joint_future(self.fitted(model), self.data)
            return lambda s: self._around(future.expected_of(s, edges), future.overdispersion_of(s))
        events = self.data
        if description_of(model).curve.has_future:
            ahead = Future.as_it_came(self.fitted(model), events, edges[-1], self.rng)
            fit, means = ahead.fit, ahead.expected(edges)
            if fit.has_places:  # which are scored apart from the times
                self.maps[name], fit = ahead, replace(fit, curve=fit.moving_map().total)
        elif events._places is not None:
            raise ValueError(
                f"With this trend, {name} has no future, which a map's backtest needs."
            )
        else:  # a model that has no future of its own takes that time as a gap
            fit = self.fitted(ZOO[name](_blinded(events._until(edges[-1]), edges[0]), **settings))
            means = expected_between(
                lambda cuts: fit.integrals((cuts,)), events.record.exposure, edges, 0.0
            )
        prediction = Prediction(
            fit.curve.drawn_counts(fit.draws(), edges, means, self.rng)[0],
            None if name in LOOKING_BACK else means,
            fit.curve.overdispersion(fit.draws()),
            _forward(fit, events, edges) if self.scores_times else None,
        )
        return lambda s: prediction

    def _joint_future(self, fit: Fit, panel: Panel) -> PanelFuture:
        """Forecast a panel under the covariates and the exposure that it really had."""
        end = self.edges[-1]
        horizon = Horizon(fit.events, panel.axis.labels(np.array([end]))[0], None)
        tables = [events._covariates and events._covariates.until(end) for events in self.series]
        exposures = [events.record.exposure for events in self.series]
        return PanelFuture(fit, horizon, tables, exposures, self.rng)


def _blinded(events: Events, start: float) -> Events:
    """Return the events with nothing observed from `start` on."""
    record = events.record.with_cells(np.array([0, start, events.record.length]))
    blind = record.without(record.cells.lower[:, 0] >= start)
    return Events._assemble(events.axis, blind, None, events._covariates)


def _forward(fit: Fit, events: Events, edges: Array) -> Array:
    """Return each interval's log predictive density, given the events of all earlier intervals."""
    known = events._until(edges[-1])
    record = known.record.as_exact().with_cells(np.append(0, edges))
    terms, width = fit.curve.given(known).unsummarised().cell_terms(record)
    cells, later = record.cells, record.cells.lower[:, 0] >= edges[0]
    running = log_mean(fit.map(lambda d: terms(d)[:, later], width, progress=None).cumsum(axis=1))
    scores = np.zeros(len(edges) - 1)
    scores[cells.observed[1:]] = np.diff(running, prepend=0)
    return scores
