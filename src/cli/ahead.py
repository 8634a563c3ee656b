"""What `forecast` and `backtest` do. Each writes a table and a plot."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pymc_intensity as pmi
from pymc_intensity._compat import Result
from pymc_intensity.workflow.checks.diagnostics import approximation
from pymc_intensity.workflow.files.reporting import png
from pymc_intensity.workflow.files.saving import file_stem, write_whole
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.interrupts import interruption
from pymc_intensity.workflow.fitting.refit import quietly
from pymc_intensity.workflow.plots.forecast import draw_forecast
from pymc_intensity.workflow.summaries.forecast import Future, predicted
from pymc_intensity_cli.job import Job, moment
from pymc_intensity_cli.options import labelled, sampling, write_csv


def run(job: Job) -> int:
    kind, folder, tables = job.arguments.command, job.folder, []
    sources = {None: pmi.load(job.saved[0])} if job.saved else job.series
    plots = {n: folder / f"{kind}{'' if n is None else '-' + file_stem(n)}.png" for n in sources}
    job.refuse_to_overwrite(list(plots.values()))
    for name, source in sources.items():
        print("" if name is None else f"\nGroup {name!r}")
        table, figure = (_forecast if kind == "forecast" else _backtest)(source, job)
        folder.mkdir(parents=True, exist_ok=True)
        write_whole(plots[name], png(figure))
        tables.append(labelled(table, name))
        write_csv(folder / f"{kind}.csv", tables)
    print(f"\nThe table is {folder / f'{kind}.csv'}")
    return 0


def _forecast(source: pmi.Events | Result, job: Job) -> tuple[pd.DataFrame, Figure]:
    arguments, given = job.arguments, job.future
    rng = np.random.default_rng(arguments.seed)
    if isinstance(source, pmi.Events):
        ((name, options),) = (job.models or {}).items()
        try:
            model = pmi.models.ZOO[name](source, **options)
        except TypeError as error:  # a value of the wrong kind
            raise ValueError(str(error)) from None
        with quietly():
            source = pmi.sample(model, **sampling(arguments))
        if interruption(source):
            raise KeyboardInterrupt
    fit = Fit.of(source)
    _refuse_an_unknown_future(fit, given)
    until = moment(arguments.until, fit.events)
    future = Future(fit, until, rng, arguments.every, **given, counted=True)
    ahead, edges = predicted(future, rng), future.axis.labels(future.edges(arguments.every))
    levels = {"median": 0.5, "lower": 0.025, "upper": 0.975}
    table = pd.DataFrame({"start": edges[:-1], "end": edges[1:]})
    for column, level in levels.items():
        table[column] = ahead["counts"].quantile(level, ("chain", "draw"), method="nearest").values
    total = np.quantile(ahead["count"], list(levels.values()), method="nearest")
    print(table.to_string(index=False, max_rows=24))
    print("In all: {:,} events, and with probability 95% from {:,} to {:,}.".format(*total))
    if note := approximation(source):
        print(note)
    figure = Figure(figsize=(9.5, 4.6), layout="constrained")
    draw_forecast(figure.add_subplot(), fit, future, ahead)
    return table, figure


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


def _backtest(events: pmi.Events, job: Job) -> tuple[pd.DataFrame, Figure]:
    arguments = job.arguments
    chosen = {key: getattr(arguments, key) for key in ("horizon", "origins", "every")}
    table = pmi.backtest(events, job.models or {}, **chosen, **sampling(arguments))
    print(table.to_string(float_format="{:.3f}".format))
    figure = Figure(figsize=(9.5, 2.4 * len(table)), layout="constrained")
    pmi.plot_backtest(table, ax=figure.subplots(len(table)))
    return table.reset_index(), figure
