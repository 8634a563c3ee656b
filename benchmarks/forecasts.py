"""Forecasts from rolling origins, beside other tools'. See docs/evidence/forecasts.md.

Usage: python benchmarks/forecasts.py [--files FOLDER] [--shocks FOLDER] [part of a name ...]
"""

import argparse
import logging
import shutil
import warnings
from functools import partial

import numpy as np
import pandas as pd

import forecast_peers as peers
import pymc_intensity as pmi
from count_series import series, with_shocks_and_holidays
from forecast_peers import LEVELS

PEERS = {"Prophet": peers.prophet, "ETS": peers.ets, "Chronos-2": peers.chronos} | (
    {"mgcv": peers.mgcv} if shutil.which("Rscript") else {}
)


def as_table(events):
    record, edges = events.record, events.record.breaks
    exposure = record.exposure_between(edges) / np.diff(edges)
    table = pd.DataFrame(
        {"ds": events.edges[:-1], "y": np.where(exposure > 0, events.counts, np.nan)}
    )
    table["exposure"] = np.where(exposure > 0, exposure, 1)
    if events.covariates is not None:
        for k, name in enumerate(events.covariates):
            table[f"x{k}"] = events.covariates[name].ffill().to_numpy()
    return table


def peer_scores(events, trials, peer):
    """Its quantile loss and its coverage, on the intervals that the backtest scored."""
    table, losses, covered = as_table(events), [], []
    for _, rows in trials.groupby("origin"):
        first, last = np.searchsorted(
            events.record.breaks, [rows["start"].min(), rows["end"].max()]
        )
        future = table[first:last]
        counts = future["y"].dropna().to_numpy()
        quantiles = np.maximum(peer(table[:first], future), 0)[:, future["y"].notna()]
        errors = counts - quantiles[1:-1]
        losses += list(2 * np.mean(errors * (LEVELS[1:-1, None] - (errors < 0)), axis=0))
        covered += list((quantiles[0] <= counts) & (counts <= quantiles[-1]))
    return np.mean(losses), np.mean(covered)


def study(events, horizon, country=None, *, variants):
    """`additive` with each of these options, and then the peers. Prophet gets the holidays too."""
    found, calendar = {}, {"covariates": f"holidays('{country}')"} if country else {}
    for k, (options, sampling) in enumerate(variants):
        models = {"additive": calendar | options}
        run = {"horizon": horizon, "random_seed": 1, "progressbar": False}
        table = pmi.backtest(events, models, **run, **sampling)
        found[k] = table.loc["additive", ["quantile_loss", "coverage"]]
    for name, peer in (PEERS | {"Prophet": partial(peers.prophet, country=country)}).items():
        found[name] = peer_scores(events, table.attrs["trials"].rows, peer)
    naive = table.loc["seasonal_naive", "quantile_loss"]
    return {name: (loss / naive, coverage) for name, (loss, coverage) in found.items()}


QUICK, BRIEF = {"method": "laplace"}, {"draws": 150, "tune": 150, "chains": 2, "sweeps": 1}
FOR_SHOCKS = {  # the model's options, and the sampler's
    "additive": ({}, QUICK),
    "without shocks": ({"shocks": False}, QUICK),
    "on a Markov trend": ({"trend": "markov_modulated"}, BRIEF),
}


def line(label, figures):
    cells = [f"{loss:.2f} ({coverage:.0%})" for loss, coverage in figures]
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def report(cases, variants, parts):
    print("| series, horizon |", " | ".join([*variants, *PEERS]), "|")
    print("| --- " * (len(variants) + len(PEERS) + 1) + "|")
    rows = []
    for name, (events, horizon, *country) in cases.items():
        if any(part in name for part in parts or [""]):
            rows.append(list(study(events, horizon, *country, variants=variants.values()).values()))
            line(f"{name}, {horizon}", rows[-1])
    if rows:
        line("mean", np.mean(rows, axis=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--files", help="a folder with chicago.csv and campylobacter.csv")
    parser.add_argument("--shocks", help="a folder with pedestrians.csv and nyc_taxi.csv")
    arguments = parser.parse_args()
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    warnings.simplefilter("always", pmi.IntensityWarning)
    report(series(arguments.files), {"additive": ({}, {})}, arguments.parts)
    report(with_shocks_and_holidays(arguments.shocks), FOR_SHOCKS, arguments.parts)


if __name__ == "__main__":
    main()
