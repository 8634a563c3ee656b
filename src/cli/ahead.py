"""This module runs the commands `forecast` and `backtest`, which each write a table and a plot."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import pymc_intensity as pmi
from pymc_intensity._compat import Result
from pymc_intensity.events.panels.common_axis import covariate_names
from pymc_intensity.workflow.checks.diagnostics import approximation
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.interrupts import interruption
from pymc_intensity.workflow.fitting.refit import quietly
from pymc_intensity.workflow.plots.forecast import draw_forecast
from pymc_intensity.workflow.plots.map_drawing import colour_scale, draw_map
from pymc_intensity.workflow.plots.panels import MOST_MULTIPLES, MULTIPLE, draw_multiples
from pymc_intensity.workflow.summaries.forecast import Future
from pymc_intensity.workflow.summaries.horizon import Horizon
from pymc_intensity.workflow.summaries.panel_forecast import PanelFuture, future_inputs
from pymc_intensity.workflow.summaries.places import per_time_and_area
from pymc_intensity_cli import one_line, say
from pymc_intensity_cli.groups import write_each
from pymc_intensity_cli.job import Job, as_one, moment
from pymc_intensity_cli.options import by_series, sampling

LEVELS = {"median": 0.5, "lower": 0.025, "upper": 0.975}


def run(job: Job) -> int:
    sources = {None: pmi.load(job.saved[0])} if job.saved else job.series
    if job.arguments.command == "forecast":
        named = {name: (name, source) for name, source in sources.items()}
        tables = write_each(job, named, lambda pair, job: _forecast(*pair, job))
    else:
        tables = write_each(job, job.series, _backtest)
    return int(len(tables) < len(sources))


def _forecast(
    group: object, source: pmi.Events | pmi.Panel | Result, job: Job
) -> tuple[pd.DataFrame, Figure]:
    """Forecast one group from its events or its saved fit, and return the table and the plot."""
    arguments = job.arguments
    rng = np.random.default_rng(arguments.seed)
    if isinstance(source, pmi.Events | pmi.Panel):
        if isinstance(source, pmi.Panel) and source._presence.is_silent.any():
            say("Long runs of zeros at a series's start or end count as gaps.")
            source = source.trim()
        _check_the_future(group, source, job)
        ((name, options),) = (job.models or {}).items()
        try:
            model = pmi.models.ZOO[name](source, **options)
        except TypeError as error:  # a value of the wrong kind
            raise ValueError(str(error)) from None
        with quietly():
            source = pmi.sample(model, **sampling(arguments))
        if interruption(source):
            raise KeyboardInterrupt
    if (fit := Fit.read(source)).is_panel:
        return _joint_forecast(fit, job, rng)
    _refuse_an_unknown_future(fit, future_values := job.future.for_series(group))
    if arguments.regions:
        fit.moving_map("--regions")
    until = moment(arguments.until, fit.events)
    future = Future(fit, until, rng, arguments.every, **future_values, counted=True)
    prediction = future.predicted(rng, arguments.regions)
    if fit.has_places:
        return _forecast_of_a_map(fit, future, prediction)
    table = _quantiles(prediction["counts"])
    _show(table, prediction["count"], fit)
    figure = Figure(figsize=(9.5, 4.6), layout="constrained")
    draw_forecast(figure.add_subplot(), fit, future, prediction)
    return table, figure


def _forecast_of_a_map(
    fit: Fit, future: Future, prediction: xr.Dataset
) -> tuple[pd.DataFrame, Figure]:
    """Tabulate the total and then any districts, and draw the total beside the coming map."""
    whole = prediction
    if "region" in prediction.dims:
        whole = prediction.drop_dims("region").rename(total_count="count", total_counts="counts")
    table = _quantiles(whole["counts"])
    _show(table, whole["count"], fit)
    if "region" in prediction.dims:
        names = [None, *prediction.indexes["region"]]
        tables = [_quantiles(counts) for counts in prediction["counts"].transpose("region", ...)]
        table = pd.concat([table, *tables], ignore_index=True)
        table.insert(0, "series", np.repeat(np.array(names, object), len(tables[0])))
        table = by_series(table).rename(columns={"series": "region"})
    figure = Figure(figsize=(13, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    draw_forecast(left, fit, future, whole)
    rates, label = prediction["map"].values.T, f"forecast, events {per_time_and_area(fit)}"
    scale = colour_scale(rates[np.isfinite(rates)])
    draw_map(
        right,
        fit.events.in_space(),
        fit.moving_map().site_edges,
        rates,
        label,
        cmap="YlGnBu",
        norm=scale,
    )
    return table, figure


def _check_the_future(group: object, events: pmi.Events | pmi.Panel, job: Job) -> None:
    """Before the fit, refuse a horizon or future values that could not be used after it."""
    total = as_one(events)
    if total.ndim > 1:
        return
    horizon = Horizon(total, moment(job.arguments.until, total), job.arguments.every)
    horizon.edges(horizon.every)
    if isinstance(events, pmi.Panel):
        _refuse_a_missing_exposure(total, future_values := job.future.for_panel())
        future_inputs(
            horizon, events, future_values.get("covariates"), future_values.get("exposure")
        )
    else:
        future_values = job.future.for_series(group)
        _refuse_a_missing_exposure(total, future_values)
        horizon.exposure_from(future_values.get("exposure"))
        horizon.covariates_from(future_values.get("covariates"))


def _refuse_a_missing_exposure(events: pmi.Events, future_values: dict[str, Any]) -> None:
    """Raise if the events have an exposure whose future was not given.

    The message also names any covariates that were not given, to save a second try.
    """
    if events.axis.exposed and "exposure" not in future_values:
        missing = [*([] if "covariates" in future_values else covariate_names(events)), "exposure"]
        raise ValueError(
            f"The forecast needs the future of {', '.join(missing)}: give it with --future."
        )


def _joint_forecast(fit: Fit, job: Job, rng: np.random.Generator) -> tuple[pd.DataFrame, Figure]:
    """Forecast a panel. The table has the total first, then each series that has not ended."""
    until, names = moment(job.arguments.until, fit.events), fit.panel_rates.names
    _refuse_a_missing_exposure(fit.events, future_values := job.future.for_panel())
    future = PanelFuture.given(fit, until, rng, job.arguments.every, **future_values)
    prediction = future.predicted(rng)
    total = _quantiles(prediction["total_counts"])
    _show(total, prediction["total_count"], fit)
    if prediction.attrs["note"]:
        print(one_line(prediction.attrs["note"]))
    names = [
        name for name, ended in zip(names, prediction["ended"].values, strict=True) if not ended
    ]
    tables = [total, *(_quantiles(prediction["counts"].sel(series=name)) for name in names)]
    table = pd.concat(tables, ignore_index=True)
    table.insert(0, "series", np.repeat(np.array([None, *names], object), len(total)))
    rows = -(-(number := min(len(names), MOST_MULTIPLES)) // 3)
    figure = Figure(figsize=(3 * MULTIPLE[0], rows * MULTIPLE[1]), layout="constrained")
    axes = [figure.add_subplot(rows, 3, k + 1) for k in range(number)]
    shown = names if len(names) == number else None
    draw_multiples(fit, shown, axes, (0.5, 0.95), future, rng)
    return by_series(table), figure


def _quantiles(counts: xr.DataArray) -> pd.DataFrame:
    """Return the median and the 95% interval of the predicted counts in each interval."""
    drawn = counts.values.reshape(-1, counts.sizes["interval"])
    quantiles = np.quantile(drawn, list(LEVELS.values()), axis=0, method="nearest")
    spans = {"start": counts.indexes["interval"], "end": counts["interval_end"].to_index()}
    return pd.DataFrame(spans | dict(zip(LEVELS, quantiles, strict=True)))


def _show(table: pd.DataFrame, total_draws: xr.DataArray, fit: Fit) -> None:
    total = np.quantile(total_draws, list(LEVELS.values()), method="nearest")
    print(table.to_string(index=False, max_rows=24))
    print("In all: {:,} events, and with probability 95% from {:,} to {:,}.".format(*total))
    if note := approximation(fit.result):
        print(note)


def _refuse_an_unknown_future(fit: Fit, future_values: dict[str, Any]) -> None:
    """Raise if the fit needs covariates or an exposure whose future was not given."""
    table, one = fit.events._covariates, fit.draws(1)
    used = set((fit.moving_map().total if fit.has_places else fit.curve).coefficients(one)) - {
        "Intercept"
    }
    missing = list(table.names) if table and used and "covariates" not in future_values else []
    if fit.events.axis.exposed and "exposure" not in future_values:
        missing.append("exposure")
    if missing:
        raise ValueError(
            f"The forecast needs the future of {', '.join(missing)}: give it with --future."
        )


def _backtest(events: pmi.Events | pmi.Panel, job: Job) -> tuple[pd.DataFrame, Figure]:
    arguments = job.arguments
    chosen = {key: getattr(arguments, key) for key in ("horizon", "origins", "every", "regions")}
    table = pmi.backtest(events, job.models or {}, **chosen, **sampling(arguments))
    print(table.to_string(float_format="{:.3f}".format))
    figure = Figure(figsize=(9.5, 2.4 * len(table)), layout="constrained")
    pmi.plot_backtest(table, ax=figure.subplots(len(table)))
    return table.reset_index(), figure
