"""Error rates on short records, on both sides of each size at which `additive` changes its terms.

Nothing happens in any record. The table counts how often `impact` finds a clear difference, and how
often a forecast's 95% interval misses the total. See docs/evidence/answers.md.

Usage: python benchmarks/short_records.py [--replications N]
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import pymc_intensity as pmi
from pymc_intensity.workflow.fitting.refit import quietly

AHEAD = 3  # intervals
SCATTER = {"Poisson": (0.0, 0.0), "overdispersed": (1.0, 0.0), "lingering noise": (1.0, 0.6)}
# By name: the intervals of history, their mean count, the sd of their log-rates, and their step.
RECORDS = {
    "12 counts of 1,000": (12, 1000, 0.1, "7D"),
    "23 counts of 1,000": (23, 1000, 0.1, "7D"),
    "24 counts of 1,000": (24, 1000, 0.1, "7D"),
    "30 counts of 2": (30, 2, 0.7, "7D"),
    "30 counts of 5": (30, 5, 0.7, "7D"),
    "17 months of 200": (17, 200, 0.15, "MS"),
    "19 months of 200": (19, 200, 0.15, "MS"),
    "150 times": (30, 5, 0.5, None),
    "270 times": (30, 9, 0.5, None),
}
QUICK = {"cores": 1, "progressbar": False}


def simulated(name, scatter, seed):
    """The events, and the time at which their history ends."""
    (size, mean, spread, step), (share, carried) = RECORDS[name], SCATTER[scatter]
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=size + AHEAD)
    for k in range(1, len(noise)):
        noise[k] = carried * noise[k - 1] + np.sqrt(1 - carried**2) * noise[k]
    means = mean * np.exp(share * spread * noise - (share * spread) ** 2 / 2)
    if step is None:
        times = np.repeat(np.arange(len(means)), rng.poisson(means))
        return pmi.Events(times + rng.random(len(times)), (0, len(means))), size
    edges = pd.date_range("2020-06-01", periods=len(means) + 1, freq=step)
    counts = rng.poisson(means * (np.diff(edges) / np.diff(edges).mean()))
    return pmi.Events.from_counts(counts, edges), edges[size]


def errors(job):
    """Whether `impact` finds a difference, and whether a forecast misses."""
    (events, start), seed = simulated(*job), job[-1]
    with warnings.catch_warnings(), quietly():
        warnings.simplefilter("ignore")
        result = pmi.impact(events, start, placebos=0, random_seed=seed, **QUICK)
        history = events._until(events.axis.offsets("start", start)[0, 0])
        fit = pmi.sample(pmi.models.additive(history), method="laplace", random_seed=seed, **QUICK)
        ahead = pmi.forecast(fit, events.window[1], random_seed=seed)["count"]
    low, high = np.quantile(ahead, [0.025, 0.975], method="nearest")
    return "no clear difference" not in result.sentence, not low <= result["observed"] <= high


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--replications", type=int, default=200)
    seeds = range(parser.parse_args().replications)
    print(f"| history | {' | '.join(SCATTER)} |\n|{' --- |' * (len(SCATTER) + 1)}")
    with ProcessPoolExecutor(2) as pool:
        for name in RECORDS:
            jobs = ([(name, scatter, seed) for seed in seeds] for scatter in SCATTER)
            rates = [np.mean(list(pool.map(errors, some, chunksize=10)), axis=0) for some in jobs]
            cells = " | ".join(f"{found:.1%}, {missed:.1%}" for found, missed in rates)
            print(f"| {name} | {cells} |", flush=True)
