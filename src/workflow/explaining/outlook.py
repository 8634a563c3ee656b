"""The forecast that an explanation makes unasked."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pymc_intensity.events import calendar, clock
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.workflow.explaining import words
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.forecast import Future, predicted

HORIZONS = ("1min", "1h", "6h", "1D", "7D", "14D", "28D", "91D", "182D", "364D")


@dataclass(frozen=True, eq=False)
class NextStretch:
    """About a tenth of the window ahead, with the covariates and the exposure as they last were."""

    future: Future
    draws: xr.Dataset
    sentence: str

    @classmethod
    def of(cls, fit: Fit, rng: np.random.Generator) -> Self | None:
        events = fit.events
        if events.ndim > 1 or events.axis.folded:
            return None
        axis, record, table, horizon = events.axis, events.record, events._covariates, _horizon(fit)
        end, provisos = record.length + horizon, []
        last = np.flatnonzero(record.exposure.values > 0)[-1]
        given: dict[str, Any] = {"exposure": record.exposure.values[last] if axis.exposed else None}
        if table is not None:
            row = table.values[table.rows_at(record.cells.lower[-1:])]
            edges = (np.array([record.length, end]),)
            given["covariates"] = Covariates(edges, row, table.names, table.levels)
            provisos += ["the covariates"] * bool(fit.curve.coefficients(fit.draws(1)))
        provisos += ["the exposure"] * axis.exposed + ["the rate"] * (not fit.curve.has_future)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*capped")  # which the quantiles hardly feel
            future = Future(fit, axis.labels(np.array([end]))[0], rng, holding=True, **given)
            draws = predicted(future, rng)
        low, middle, high = np.quantile(draws["count"], [0.025, 0.5, 0.975], method="nearest")
        counts = [
            f"{value:,}" if value < 1000 else words.number(value) for value in (middle, low, high)
        ]
        if middle <= 1 <= high:  # where the median says little
            counts[0] = words.number(float(draws["count"].mean()), 2)
        each = " of one replicate" * (not axis.exposed and bool(record.exposure.values.max() > 1))
        proviso = f", if nothing changes in {' or '.join(provisos)}" * bool(provisos)
        sentence = "In the next {}, expect about {} events{each} ({} to {}){proviso}."
        return cls(
            future,
            draws,
            sentence.format(words.duration(axis, horizon), *counts, each=each, proviso=proviso),
        )


def _horizon(fit: Fit) -> float:
    axis, record = fit.events.axis, fit.events.record
    wanted = record.length / 10
    if axis.dated and wanted * (axis.tick / clock.DAY) > 1 / 1440:
        lengths = np.array([axis.span("horizon", text) for text in HORIZONS])
        wanted = lengths[np.abs(np.log(lengths / wanted)).argmin()]
    else:
        wanted = float(f"{wanted:.1g}")
    if not record.is_counts or len(record.cells) < 2:
        return float(wanted)
    step = np.median(np.diff(record.cells.edges[0]))
    steps = max(round(wanted / step), 1)
    if axis.dated and (months := clock.months_in(calendar.usual_step(fit.events.edges))):
        end = axis.window[1] + pd.DateOffset(months=steps * months)
        return float(axis.numbers("horizon", end)[0] - record.length)
    return float(steps * step)
