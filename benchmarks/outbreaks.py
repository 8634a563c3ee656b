"""`monitor` on weekly series with invented outbreaks, and on simulated ones.

See docs/evidence/answers.md.

Usage: python benchmarks/outbreaks.py simulated
       python benchmarks/outbreaks.py [wait] FILE ...

FILE has a column `week` and one for each series. FILE_outbreaks.csv beside it has the columns
`outbreak`, `series`, `k`, `week` and `extra`, after Noufaily et al. (2013).
"""

import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_intensity as pmi
from pymc_intensity.custom_steps.numerics.threads import available_cores

HISTORY, WEEKS, COMPARED_AT = 260, 364, 0.02
LEVELS = (0.01, 0.02, 0.04)
SIMULATED = {  # mean, amplitude of the season, overdispersion, scale of the noise
    "Poisson, 0.2": (0.2, 0, 0, 0),
    "Poisson, 1": (1, 0, 0, 0),
    "Poisson, 5, seasonal": (5, 0.5, 0, 0),
    "Poisson, 200, seasonal": (200, 0.2, 0, 0),
    "overdispersed, 0.5": (0.5, 0, 1, 0),
    "overdispersed, 20, seasonal": (20, 0.5, 3, 0),
    "lingering noise, 50, seasonal": (50, 0.3, 0, 0.2),
}

FARRINGTON = """
suppressMessages(library(surveillance)); table <- read.csv(commandArgs(TRUE))[-1]
control <- list(range = 261:364, b = 4, w = 3, noPeriods = 10, weightsThreshold = 2.58,
  alpha = 0.01, pastWeeksNotIncluded = 26, pThresholdTrend = 1, thresholdMethod = "nbPlugin")
cat(system.time(for (x in table) farringtonFlexible(sts(x), control))[["elapsed"]])
"""


def monitored(counts, false_alarms, **options):
    edges = pd.date_range("2004-01-05", periods=len(counts) + 1, freq="7D")
    events = pmi.Events.from_counts(counts, edges)
    return pmi.monitor(events, since=edges[HISTORY], false_alarms=false_alarms, **options)


def simulated(rng, mean, season, overdispersion, scale, size=WEEKS):
    noise = np.zeros(size)
    for k in range(size):
        noise[k] = 0.7 * noise[k - 1] + scale * 0.51**0.5 * rng.normal()
    means = mean * np.exp(season * np.sin(2 * np.pi * np.arange(size) / 52.18) + noise)
    return rng.poisson(
        rng.gamma(means / overdispersion, overdispersion) if overdispersion else means
    )


def false_alarm_rates(name, repeats=60):
    rng, asked = np.random.default_rng(1), [(0.01, "rise"), (0.05, "rise"), (0.01, "fall")]
    series = [simulated(rng, *SIMULATED[name]) for _ in range(repeats)]
    return [
        np.mean([monitored(counts, rate, direction=way)["alarm"].mean() for counts in series])
        for rate, way in asked
    ]


def detected(job):
    """For each level, whether an alarm falls between the outbreak's first week and its last."""
    counts, weeks, extra = job
    counts = counts[: weeks.max()].copy()
    np.add.at(counts, weeks - 1, extra)
    first = weeks[extra > 0].min() - 1 - HISTORY
    return [monitored(counts, level)["alarm"][first:].any() for level in LEVELS]


def study(path, pool):
    series = pd.read_csv(path, index_col="week")
    outbreaks = pd.read_csv(path.with_name(f"{path.stem}_outbreaks.csv")).query("week <= @WEEKS")
    rates = [np.mean([monitored(series[name], k)["alarm"] for name in series]) for k in LEVELS]
    groups = [rows for _, rows in outbreaks.groupby(["series", "outbreak"])]
    jobs = [
        (series[g["series"].iloc[0]].to_numpy(), g["week"].to_numpy(), g["extra"].to_numpy())
        for g in groups
    ]
    found = pd.DataFrame(pool.map(detected, jobs, chunksize=10), columns=LEVELS)
    by_size = found[0.01].groupby([g["k"].iloc[0] for g in groups]).mean()
    print(
        f"| {path.stem} | {rates[LEVELS.index(0.01)]:.1%} |",
        ", ".join(f"{share:.0%}" for share in by_size),
        f"| {np.interp(COMPARED_AT, rates, found.mean()):.0%} |",
        f"alarm rates {np.round(rates, 4)}, detected {found.mean().round(3).to_numpy()}",
        flush=True,
    )


def wait(path):
    """One pass of ours, after a first call, and one of R's surveillance, timed within R."""
    series = pd.read_csv(path, index_col="week")
    monitored(series.iloc[:, 0], 0.01)
    began = time.perf_counter()
    for name in series:
        monitored(series[name], 0.01)
    ours = time.perf_counter() - began
    theirs = subprocess.run(["Rscript", "-e", FARRINGTON, path], capture_output=True, check=True)
    seconds = float(theirs.stdout.split()[-1])
    print(f"{path.stem}: {ours:.1f} s, and Farrington's {seconds / ours:.1f} times that")


def main():
    if sys.argv[1] == "wait":
        for path in sys.argv[2:]:
            wait(Path(path))
        return
    with ProcessPoolExecutor(available_cores()) as pool:
        if sys.argv[1:] == ["simulated"]:
            print("| series | rises at 1% | rises at 5% | falls at 1% |")
            for name, rates in zip(SIMULATED, pool.map(false_alarm_rates, SIMULATED), strict=True):
                print(f"| {name} |", " | ".join(f"{rate:.2%}" for rate in rates), "|", flush=True)
            return
        print("| file | alarms at 1% | detected, by size | detected at 2% of alarms |")
        for path in sys.argv[1:]:
            study(Path(path), pool)


if __name__ == "__main__":
    main()
