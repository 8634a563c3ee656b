"""How often `unusual` lists something in an ordinary record, and finds a wild day.

Usage: python benchmarks/unusual_days.py. See docs/evidence/answers.md.
"""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from outbreaks import simulated

import pymc_intensity as pmi
from explanations import quiet

REPEATS = 100
RECORDS = {  # the step, their number, and the arguments of `simulated`
    "260 weeks, Poisson, mean 2, seasonal": ("7D", 260, (2, 0.5, 0, 0)),
    "365 days, Poisson, mean 50": ("D", 365, (50, 0, 0, 0)),
    "365 days, overdispersed, mean 20": ("D", 365, (20, 0, 3, 0)),
    "700 days, strong noise, mean 5": ("D", 700, (5, 0, 0, 0.6)),
    "36 months, overdispersed, mean 500": ("MS", 36, (500, 0, 5, 0)),
    "1,000 hours, noise, mean 5": ("h", 1000, (5, 0, 0, 0.2)),
}


def listed(counts, step):
    edges = pd.date_range("2010-01-04", periods=len(counts) + 1, freq=step)
    model = pmi.models.additive(pmi.Events.from_counts(counts, edges))
    fit = pmi.sample(model, 25, method="laplace", progressbar=False, cores=1, random_seed=1)
    return pmi.unusual(fit), edges


def shares(name):
    (step, size, options), rng, found = RECORDS[name], np.random.default_rng(3), []
    for _ in range(REPEATS):
        counts, wild = simulated(rng, *options, size=size), rng.integers(size)
        is_wrong = len(listed(counts, step)[0]) > 0
        counts[wild] += round(8 * counts.std())
        table, edges = listed(counts, step)
        found.append(
            (is_wrong, ((table["start"] <= edges[wild]) & (edges[wild] < table["end"])).any())
        )
    return np.mean(found, axis=0)


if __name__ == "__main__":
    with ProcessPoolExecutor(initializer=quiet) as pool:
        for name, (wrong, right) in zip(RECORDS, pool.map(shares, RECORDS), strict=True):
            print(f"| {name} | {wrong:.0%} | {right:.0%} |", flush=True)
