"""Forecasts from rolling origins, beside other tools'. See docs/forecasts.md.

Usage: python benchmarks/forecasts.py [--files FOLDER] [part of a series's name ...]
"""

import argparse
import logging
import shutil
import warnings

import numpy as np
import pandas as pd

import forecast_peers as peers
import pymc_intensity as pmi
from count_series import TUNED_ON, series
from forecast_peers import LEVELS

PEERS = {"Prophet": peers.prophet, "ETS": peers.ets} | (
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


def study(events, horizon):
    table = pmi.backtest(events, horizon=horizon, origins=4, random_seed=1, progressbar=False)
    found = {"additive": table.loc["additive", ["quantile_loss", "coverage"]]}
    found |= {
        name: peer_scores(events, table.attrs["trials"].rows, peer) for name, peer in PEERS.items()
    }
    naive = table.loc["seasonal_naive", "quantile_loss"]
    return {name: (loss / naive, coverage) for name, (loss, coverage) in found.items()}


def line(label, figures):
    cells = [f"{loss:.2f} ({coverage:.0%})" for loss, coverage in figures]
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--files", help="a folder with chicago.csv and campylobacter.csv")
    arguments, rows = parser.parse_args(), {}
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    warnings.simplefilter("always", pmi.IntensityWarning)
    print(
        "| series, horizon | additive |",
        " | ".join(PEERS),
        "|\n" + "| --- " * (len(PEERS) + 2) + "|",
    )
    for name, (events, horizon) in series(arguments.files).items():
        if any(part in name for part in arguments.parts or [""]):
            rows[name] = list(study(events, horizon).values())
            line(f"{name}{' †' * (name in TUNED_ON)}, {horizon}", rows[name])
    line("mean", np.mean(list(rows.values()), axis=0))
    if fresh := [row for name, row in rows.items() if name not in TUNED_ON]:
        line("mean without †", np.mean(fresh, axis=0))


if __name__ == "__main__":
    main()
