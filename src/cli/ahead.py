"""What `forecast` and `backtest` do. Each writes a table and a plot."""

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
from pymc_intensity.workflow.plots.panels import MOST_MULTIPLES, MULTIPLE, draw_multiples
from pymc_intensity.workflow.summaries.forecast import Future, predicted
from pymc_intensity.workflow.summaries.horizon import Horizon
from pymc_intensity.workflow.summaries.panel_forecast import PanelFuture, future_inputs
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
    if (fit := Fit.read(source)).many:
        return _joint_forecast(fit, job, rng)
    _refuse_an_unknown_future(fit, given := job.future.for_series(group))
    until = moment(arguments.until, fit.events)
    future = Future(fit, until, rng, arguments.every, **given, counted=True)
    ahead = predicted(future, rng)
    table = _quantiles(ahead["counts"])
    _show(table, ahead["count"], fit)
    figure = Figure(figsize=(9.5, 4.6), layout="constrained")
    draw_forecast(figure.add_subplot(), fit, future, ahead)
    return table, figure


def _check_the_future(group: object, events: pmi.Events | pmi.Panel, job: Job) -> None:
    """Before the fit, refuse a horizon or future values that could not be used after it."""
    whole = as_one(events)
    if whole.ndim > 1:
        return
    horizon = Horizon(whole, moment(job.arguments.until, whole), job.arguments.every)
    horizon.edges(horizon.every)
    if isinstance(events, pmi.Panel):
        _refuse_a_missing_exposure(whole, given := job.future.for_panel())
        future_inputs(horizon, events, given.get("covariates"), given.get("exposure"))
    else:
        given = job.future.for_series(group)
        _refuse_a_missing_exposure(whole, given)
        horizon.exposure_from(given.get("exposure"))
        horizon.covariates_from(given.get("covariates"))


def _refuse_a_missing_exposure(events: pmi.Events, given: dict[str, Any]) -> None:
    """The message also names any covariates that are not given, to save a second try."""
    if events.axis.exposed and "exposure" not in given:
        missing = [*([] if "covariates" in given else covariate_names(events)), "exposure"]
        raise ValueError(
            f"The forecast needs the future of {', '.join(missing)}: give it with --future."
        )


def _joint_forecast(fit: Fit, job: Job, rng: np.random.Generator) -> tuple[pd.DataFrame, Figure]:
    """The table has the total first, and then each series that has not ended."""
    assert fit.many is not None
    until, names = moment(job.arguments.until, fit.events), fit.many.names
    _refuse_a_missing_exposure(fit.events, given := job.future.for_panel())
    future = PanelFuture.given(fit, until, rng, job.arguments.every, **given)
    ahead = future.predicted(rng)
    total = _quantiles(ahead["total_counts"])
    _show(total, ahead["total_count"], fit)
    if ahead.attrs["note"]:
        print(one_line(ahead.attrs["note"]))
    names = [name for name, ended in zip(names, ahead["ended"].values, strict=True) if not ended]
    tables = [total, *(_quantiles(ahead["counts"].sel(series=name)) for name in names)]
    table = pd.concat(tables, ignore_index=True)
    table.insert(0, "series", np.repeat(np.array([None, *names], object), len(total)))
    rows = -(-(number := min(len(names), MOST_MULTIPLES)) // 3)
    figure = Figure(figsize=(3 * MULTIPLE[0], rows * MULTIPLE[1]), layout="constrained")
    axes = [figure.add_subplot(rows, 3, k + 1) for k in range(number)]
    shown = names if len(names) == number else None
    draw_multiples(fit, shown, axes, (0.5, 0.95), future, rng)
    return by_series(table), figure


def _quantiles(counts: xr.DataArray) -> pd.DataFrame:
    """By interval."""
    drawn = counts.values.reshape(-1, counts.sizes["interval"])
    found = np.quantile(drawn, list(LEVELS.values()), axis=0, method="nearest")
    spans = {"start": counts.indexes["interval"], "end": counts["interval_end"].to_index()}
    return pd.DataFrame(spans | dict(zip(LEVELS, found, strict=True)))


def _show(table: pd.DataFrame, whole: xr.DataArray, fit: Fit) -> None:
    total = np.quantile(whole, list(LEVELS.values()), method="nearest")
    print(table.to_string(index=False, max_rows=24))
    print("In all: {:,} events, and with probability 95% from {:,} to {:,}.".format(*total))
    if note := approximation(fit.result):
        print(note)


def _refuse_an_unknown_future(fit: Fit, given: dict[str, Any]) -> None:
    table, one = fit.events._covariates, fit.draws(1)
    used = set(fit.curve.coefficients(one)) - {"Intercept"}
    missing = list(table.names) if table and used and "covariates" not in given else []
    if fit.events.axis.exposed and "exposure" not in given:
        missing.append("exposure")
    if missing:
        raise ValueError(
            f"The forecast needs the future of {', '.join(missing)}: give it with --future."
        )


def _backtest(events: pmi.Events | pmi.Panel, job: Job) -> tuple[pd.DataFrame, Figure]:
    arguments = job.arguments
    chosen = {key: getattr(arguments, key) for key in ("horizon", "origins", "every")}
    table = pmi.backtest(events, job.models or {}, **chosen, **sampling(arguments))
    print(table.to_string(float_format="{:.3f}".format))
    figure = Figure(figsize=(9.5, 2.4 * len(table)), layout="constrained")
    pmi.plot_backtest(table, ax=figure.subplots(len(table)))
    return table.reset_index(), figure
