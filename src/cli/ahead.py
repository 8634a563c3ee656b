"""What `forecast` and `backtest` do. Each writes a table and a plot."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pymc_intensity as pmi
from pymc_intensity._compat import Result
from pymc_intensity.events.time import clock
from pymc_intensity.workflow.files.reporting import png
from pymc_intensity.workflow.files.saving import file_stem, write_whole
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.interrupts import interruption
from pymc_intensity.workflow.fitting.refit import quietly
from pymc_intensity.workflow.plots.forecast import draw_forecast
from pymc_intensity.workflow.summaries.forecast import Future, predicted
from pymc_intensity_cli.arguments import number_or_text
from pymc_intensity_cli.options import (
    labelled,
    make_room,
    models_asked,
    out_folder,
    read_series,
    sampling,
    saved_fits,
    write_csv,
)

COMMANDS = ("forecast", "backtest")


def run(arguments: argparse.Namespace) -> int:
    saved, kind = saved_fits(arguments), arguments.command
    if len(saved) > 1:
        raise ValueError(f"{arguments.data} holds {len(saved)} fits: name the file of one.")
    sources = {None: next(iter(saved.values()))} if saved else read_series(arguments)
    folder, tables = out_folder(arguments), []
    plots = {n: folder / f"{kind}{'' if n is None else '-' + file_stem(n)}.png" for n in sources}
    make_room(folder, [folder / f"{kind}.csv", *plots.values()], arguments.force)
    for name, source in sources.items():
        print("" if name is None else f"\nGroup {name!r}")
        table, figure = (_forecast if kind == "forecast" else _backtest)(source, arguments)
        folder.mkdir(parents=True, exist_ok=True)
        write_whole(plots[name], png(figure))
        tables.append(labelled(table, name))
        write_csv(folder / f"{kind}.csv", tables)
    print(f"\nThe table is {folder / f'{kind}.csv'}")
    return 0


def _forecast(
    source: pmi.Events | Result, arguments: argparse.Namespace
) -> tuple[pd.DataFrame, Figure]:
    given, rng = _future(arguments), np.random.default_rng(arguments.seed)
    if isinstance(source, pmi.Events):
        ((name, options),) = models_asked(arguments, source).items()
        try:
            model = pmi.models.ZOO[name](source, **options)
        except TypeError as error:  # an option that the model lacks
            raise ValueError(str(error)) from None
        with quietly():
            source = pmi.sample(model, **sampling(arguments))
        if interruption(source):
            raise KeyboardInterrupt
    fit = Fit.of(source)
    _refuse_an_unknown_future(fit, given)
    until = str(arguments.until).removesuffix(".0") if fit.events.axis.origin else arguments.until
    future = Future(fit, until, rng, arguments.every, **given, counted=True)
    ahead, edges = predicted(future, rng), future.axis.labels(future.edges(arguments.every))
    levels = {"median": 0.5, "lower": 0.025, "upper": 0.975}
    table = pd.DataFrame({"start": edges[:-1], "end": edges[1:]})
    for column, level in levels.items():
        table[column] = ahead["counts"].quantile(level, ("chain", "draw"), method="nearest").values
    total = np.quantile(ahead["count"], list(levels.values()), method="nearest")
    print(table.to_string(index=False, max_rows=24))
    print("In all: {:,} events, and with probability 95% from {:,} to {:,}.".format(*total))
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


def _future(arguments: argparse.Namespace) -> dict[str, Any]:
    """The exposure is the value or column named "exposure", or as the data's column of it is."""
    entries = arguments.future or []
    values: Any
    if len(entries) == 1 and Path(entries[0]).is_file():
        values = pd.read_csv(entries[0], index_col=0)
        if not pd.api.types.is_numeric_dtype(values.index):
            values.index = clock.datetimes("--future", values.index)
    elif all("=" in entry for entry in entries):
        values = {k: number_or_text(v) for k, v in (entry.split("=", 1) for entry in entries)}
    else:
        raise ValueError("--future takes NAME=VALUE for each, or one CSV file that exists.")
    name = arguments.exposure if arguments.exposure in values else "exposure"
    given = {"exposure": values.pop(name)} if name in values else {}
    return given | ({"covariates": values} if list(values) else {})


def _backtest(events: pmi.Events, arguments: argparse.Namespace) -> tuple[pd.DataFrame, Figure]:
    chosen = {key: getattr(arguments, key) for key in ("horizon", "origins", "every")}
    table = pmi.backtest(events, arguments.models or "additive", **chosen, **sampling(arguments))
    print(table.to_string(float_format="{:.3f}".format))
    figure = Figure(figsize=(9.5, 2.4 * len(table)), layout="constrained")
    pmi.plot_backtest(table, ax=figure.subplots(len(table)))
    return table.reset_index(), figure
