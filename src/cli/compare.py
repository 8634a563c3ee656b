"""`pymc-intensity compare`."""

import argparse
import itertools
import logging
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import pymc_intensity as pmi
from pymc_intensity._compat import Result, plain_table
from pymc_intensity.workflow.axes import plain

FORMATS = {"weight": "{:.2f}", "r_hat": "{:.3f}", "ess": "{:.0f}"}


def compare(arguments: argparse.Namespace) -> int:
    figure = _output_folder(arguments) / "curves.png"
    if figure.exists() and not arguments.force:
        raise ValueError(f"{figure} exists; pass --force to overwrite it.")
    if unknown := set(arguments.models or []) - set(pmi.models.ZOO):
        raise ValueError(
            f"no model is named {min(unknown)!r}; choose from {', '.join(pmi.models.ZOO)}."
        )
    events = getattr(pmi.datasets, arguments.data)()
    print(events, flush=True)
    logging.getLogger("pymc").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.simplefilter("always", pmi.IntensityWarning)
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        fits, seconds = _fit_all(events, arguments)
        table = pmi.compare(fits)
    print(f"\n{_table_text(table, fits, seconds)}")
    print("\nA higher elpd predicts left-out cells better; dse is the standard error of elpd_diff.")
    figure.parent.mkdir(parents=True, exist_ok=True)
    _curves({name: fits[name] for name in table.index}, table).savefig(figure, dpi=110)
    print(f"The curves are in {figure}")
    return 0


def _output_folder(arguments: argparse.Namespace) -> Path:
    suffixes = itertools.chain([""], (f"-{k}" for k in itertools.count(2)))
    names = (Path(f"{arguments.data}-results{suffix}") for suffix in suffixes)
    return arguments.out or next(name for name in names if arguments.force or not name.exists())


def _fit_all(
    events: pmi.Events, arguments: argparse.Namespace
) -> tuple[dict[str, Result], dict[str, float]]:
    given = {key: getattr(arguments, key) for key in ("draws", "tune", "chains", "cores")}
    options: dict[str, Any] = {key: value for key, value in given.items() if value}
    options["progressbar"] = "combined" if sys.stdout.isatty() and not arguments.quiet else False
    fits, seconds = {}, {}
    for name in arguments.models or pmi.models.ZOO:
        began = time.perf_counter()
        try:
            model = pmi.models.ZOO[name](events)
        except pmi.models.UnsuitableDataError:
            if arguments.models:
                raise
            continue
        if not arguments.quiet:
            print(f"Fitting {name}", file=sys.stderr, flush=True)
        fits[name] = pmi.sample(model, random_seed=arguments.seed, **options)
        seconds[name] = time.perf_counter() - began
        if fits[name].posterior.sizes["draw"] < options.get("draws", 1000):
            raise KeyboardInterrupt  # PyMC caught it, and returned the draws so far
    if not fits:
        raise ValueError(f"no model in the zoo takes events in {events.ndim} dimensions.")
    return fits, seconds


def _table_text(table: pd.DataFrame, fits: dict[str, Result], seconds: dict[str, float]) -> str:
    table = plain_table(table)
    for name, idata in fits.items():
        checked = pmi.diagnostics(idata)
        row = [checked["r_hat"].max(), checked["ess_bulk"].min(), seconds[name]]
        table.loc[name, ["r_hat", "ess", "seconds"]] = row
    return table.to_string(formatters={c: FORMATS.get(c, "{:.1f}").format for c in table.columns})


def _curves(fits: dict[str, Result], table: pd.DataFrame) -> Figure:
    columns = min(2, len(fits))
    rows = -(-len(fits) // columns)
    figure = Figure(figsize=(5.5 * columns, 2.9 * rows), layout="constrained")
    first = None
    for k, (name, idata) in enumerate(fits.items()):
        ax = figure.add_subplot(rows, columns, k + 1, sharey=first)
        first = first or ax
        pmi.plot_intensity(idata, ax=ax, color=f"C{k}")
        score = f"{plain_table(table)['elpd'][name]:.1f}".replace("-", "−")
        ax.set_title(plain(f"{name}: elpd {score}"), loc="left", fontsize="medium")
    return figure
