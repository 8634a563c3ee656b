"""Quick fits: their wait beside Prophet's and mgcv's, their error, and their growth.

Usage: python benchmarks/quick_fits.py {wait,error} FOLDER [part of a name ...]
       python benchmarks/quick_fits.py {growth,first}

FOLDER is as for `real_files.py`. `wait` needs the `forecasts` extra. See docs/evidence.
"""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import forecast_peers as peers
import pymc_intensity as pmi
from explanations import quiet
from pymc_intensity.workflow.checks.diagnostics import had_chains
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.scoring.rules import scored
from pymc_intensity.workflow.summaries.forecast import Future
from real_files import BUNDLED, FILES, read

QUICK = {"method": "laplace", "random_seed": 1, "progressbar": False}
REPEATS, MOST_AHEAD = 5, 1000
BAM = """
suppressMessages(library(mgcv)); arguments <- commandArgs(TRUE)
past <- read.csv(arguments[1]); future <- read.csv(arguments[2])
days <- sort(unique(past$weekday))  # a discrete fit cannot predict from a factor made in a formula
past$day <- factor(past$weekday, days); future$day <- factor(future$weekday, days)
past$weekend <- factor(past$weekday > 4); future$weekend <- factor(future$weekday > 4)
ends <- list(hour = c(0, 24), season = c(0, 1))
knots <- ends[sapply(names(ends), grepl, arguments[3])]
forecast <- function() {
  fit <- bam(as.formula(arguments[3]), family = nb(), data = past, knots = knots, discrete = TRUE)
  means <- exp(predict(fit, future, type = "lpmatrix") %*% t(rmvn(1000, coef(fit), vcov(fit))))
  rnbinom(length(means), mu = means * future$exposure, size = fit$family$getTheta(TRUE))
}
cat(median(replicate(3, system.time(forecast())[["elapsed"]])))
"""


def chosen(folder, parts):
    """The count series and the maps."""
    for name in (*FILES, *BUNDLED):
        if any(part in name for part in parts or [""]):
            events = read(Path(folder), name)
            if events.ndim == 2 or events.record.is_counts:
                yield Path(name).stem, events


def split(events):
    """The edges of the last tenth of the intervals, and the events before them."""
    edges = events.record.breaks
    edges = edges[-1 - min(len(edges) // 10, MOST_AHEAD) :]
    return edges, events._until(edges[0])


def forecast_counts(idata, events, edges):
    """By (draw, interval), under the covariates and the exposure that came true."""
    rng = np.random.default_rng(1)
    future = Future.as_it_came(Fit.of(idata), events, edges[-1], rng)
    return future.fit.curve.drawn_counts(future.fit.draws(), edges, future.expected(edges), rng)[0]


def seconds(work, repeats):
    def once():
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    return np.median([once() for _ in range(repeats)])


def bam_seconds(past, future):
    """Within R, with a smooth trend; NaN without R, or if it fails."""
    if not shutil.which("Rscript"):
        return np.nan
    formula = peers.mgcv_formula(past).replace("~ t ", "~ s(t) ")
    formula = formula.replace("factor(weekday)", "day").replace("factor(weekday > 4)", "weekend")
    try:
        return float(peers.in_r(BAM, past, future, formula))
    except subprocess.CalledProcessError:
        return np.nan


def wait(folder, *parts):
    from prophet import Prophet

    from forecasts import as_table

    print(
        "| series | intervals | ours | Prophet over ours | bam over ours |\n" + "| --- " * 5 + "|"
    )
    warm = False
    for name, events in chosen(folder, parts):
        if events.ndim > 1 or not events.axis.dated:
            continue
        (edges, before), table = split(events), as_table(events)
        table["ds"] = table["ds"].dt.tz_localize(None)
        past, future = table[: 1 - len(edges)], table[1 - len(edges) :]
        given = {"exposure": future["exposure"].to_numpy()} if events.axis.exposed else {}
        if events.covariates is not None:
            given["covariates"] = events.covariates.ffill()[1 - len(edges) :]

        def ours(before=before, end=events.window[1], given=given):
            pmi.forecast(pmi.sample(pmi.models.additive(before), **QUICK), end, **given)

        def prophet(past=past, future=future):
            model = Prophet()
            for column in peers.covariates(past):
                model.add_regressor(column)
            model.fit(past.assign(y=past["y"] / past["exposure"]).dropna(subset="y")).predict(
                future
            )

        if not warm:
            warm, _, _ = True, ours(), prophet()
        repeats = REPEATS if len(table) < 2000 else 1
        own, theirs = seconds(ours, repeats), [seconds(prophet, repeats), bam_seconds(past, future)]
        ratios = " | ".join(f"{other / own:.2g}" for other in theirs)
        print(f"| {name} | {len(past):,} | {own:.2f} s | {ratios} |", flush=True)


def _draws(idata, name):
    values = idata.posterior[name].stack(sample=("chain", "draw")).values
    values = values.reshape(-1, values.shape[-1])
    return np.log(values) if name == "intensity" else values


def errors_in(name, events):
    edges, before = split(events) if events.ndim == 1 else (None, events)
    model, options = pmi.models.additive(before), {"cores": 1, "progressbar": False}
    is_long = events.ndim == 2 or len(events.record.cells) > 3000
    quick = pmi.sample(model, **QUICK | options)
    exact = pmi.sample(model, 1500, ess=500 if is_long else 1500, random_seed=2, **options)
    row = {"mended": had_chains(quick)}
    groups = {
        "rate": [n for n in ("intensity", "coefficients") if n in exact.posterior],
        "hyper": [v.name for v in model.free_RVs if not v.ndim],
    }
    for group, names in groups.items():
        ours, theirs = (np.vstack([_draws(fit, n) for n in names]) for fit in (quick, exact))
        spread = theirs.std(axis=1)
        errors = {"mean": (ours.mean(axis=1) - theirs.mean(axis=1)) / spread}
        errors["sd"] = ours.std(axis=1) / spread - 1
        for kind, values in errors.items():
            row[f"{group} {kind}, median"] = np.median(np.abs(values))
            row[f"{group} {kind}, 95%"] = np.quantile(np.abs(values), 0.95)
            row[f"{group} {kind}, largest"] = np.abs(values).max()
    if edges is not None:
        seen = events.record.exposure_between(edges) > 0
        counts, losses = events.record.count_between(edges)[seen], []
        for fit in (quick, exact):
            drawn = forecast_counts(fit, events, edges)[:, seen]
            losses.append(scored(counts, drawn, np.zeros(drawn.shape))["quantile_loss"].mean())
        row["forecast loss"] = losses[0] / losses[1] - 1
    row["gain"] = exact.posterior.attrs["sampling_time"] / quick.posterior.attrs["sampling_time"]
    return pd.Series(row, name=name)


def error(folder, *parts):
    cases = sorted(chosen(folder, parts), key=lambda case: -len(case[1].record.cells))
    with ProcessPoolExecutor(2, initializer=quiet) as pool:
        table = pd.DataFrame(pool.map(errors_in, *zip(*cases, strict=True))).astype(float)
    print(table.to_string(float_format="{:.2f}".format))


def hourly(size):
    """Seconds and peak gigabytes for so many hours, with a day, a week and noise."""
    rng, hours = np.random.default_rng(1), np.arange(size)
    noise = np.convolve(rng.normal(0, 0.05, size), 0.8 ** np.arange(40))[:size]
    logs = 3 + np.sin(2 * np.pi * hours / 24) + 0.2 * (hours // 24 % 7 > 4) + noise
    edges = pd.date_range("1900", periods=size + 1, freq="h")
    events = pmi.Events.from_counts(rng.poisson(np.exp(logs)), edges)
    pmi.sample(pmi.models.additive(pmi.datasets.seatbelts()), **QUICK)
    began = time.perf_counter()
    idata = pmi.sample(pmi.models.additive(events, cycles=["day", "week"]), 25, **QUICK)
    pmi.forecast(idata, edges[-1] + pd.Timedelta(days=7))
    return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def growth():
    for size in (10_000, 100_000, 1_000_000):
        with ProcessPoolExecutor(1) as pool:
            print(
                "{:,} hours: {:.1f} s, {:.2f} GB".format(size, *pool.submit(hourly, size).result())
            )


def first():
    """The whole command, with empty caches and then again."""
    for name in ("bike_rentals", "seatbelts", "coal"):
        with tempfile.TemporaryDirectory() as folder:
            caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            command = [sys.executable, "-m", "pymc_intensity_cli", "explain", name, "--force"]
            options = {"cwd": folder, "env": os.environ | caches, "capture_output": True}

            def run(command=command, options=options):
                subprocess.run(command, check=True, **options)

            print(f"{name}: {seconds(run, 1):.0f} s, then {seconds(run, 1):.0f} s", flush=True)


if __name__ == "__main__":
    quiet()
    {"wait": wait, "error": error, "growth": growth, "first": first}[sys.argv[1]](*sys.argv[2:])
