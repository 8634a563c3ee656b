"""How long `explain` takes on awkward records, and whether it ends in an error.

Usage: python benchmarks/awkward_records.py [--replications N] [part of a kind's name ...]
See docs/evidence/answers.md.
"""

import argparse
import time
import traceback
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import cascades
import pymc_intensity as pmi
from explanations import quiet

START = pd.Timestamp("2001-01-01")
MOST_ROWS = 100_000


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def seasonal_days(rng, number, span):
    """Times in days, with a yearly and a daily cycle of random strengths."""
    days = rng.uniform(0, span, 6 * number)
    logs = rng.uniform(0, 1.5) * np.sin(days / 58.13) + rng.uniform(0, 1) * np.sin(days * 2 * np.pi)
    return rng.choice(days, number, replace=False, p=np.exp(logs) / np.exp(logs).sum())


def dated(rng, days):
    times = START + pd.to_timedelta(np.sort(days)[: MOST_ROWS - 1], "D")
    return pmi.Events(times.floor(rng.choice(["s", "min", "D"])))


def sparse_times(rng):
    return dated(rng, seasonal_days(rng, int(log_uniform(rng, 20, 3000)), rng.uniform(1e3, 4e4)))


def batched_times(rng):
    days = seasonal_days(rng, int(log_uniform(rng, 50, 10_000)), log_uniform(rng, 100, 8000))
    return dated(rng, np.repeat(days, rng.zipf(2, len(days)).clip(1, 200)))


def spiky_times(rng):
    span, number = log_uniform(rng, 30, 4000), int(log_uniform(rng, 300, 40_000))
    flood = rng.uniform(0, span) + rng.exponential(log_uniform(rng, 0.003, 3), number // 2)
    return dated(rng, np.append(seasonal_days(rng, number, span), flood))


def clustered_times(rng):
    span, number = log_uniform(rng, 100, 10_000), log_uniform(rng, 300, 40_000)
    branching, decay = rng.uniform(0.3, 0.7), log_uniform(rng, 3, 100) * number / span
    return dated(rng, cascades.hawkes(lambda t: number / span + 0 * t, branching, decay, span, rng))


def long_times(rng):
    return dated(rng, seasonal_days(rng, rng.integers(30_000, MOST_ROWS), rng.uniform(400, 8000)))


def counts(rng, number, step, mean, storms=0):
    edges = pd.date_range(START, periods=number + 1, freq=step)
    days = np.asarray((edges[:-1] - START) / pd.Timedelta("1D"))
    logs = 0.5 * np.sin(days / 58.13) + 0.7 * np.sin(days * 2 * np.pi) - 0.3 * (days % 7 >= 5)
    means = mean * np.exp(logs + rng.normal(0, 0.5 / np.sqrt(number), number).cumsum())
    for first in rng.integers(number, size=storms):
        means[first:] += 300 * mean * np.exp(-np.arange(number - first) / log_uniform(rng, 0.3, 20))
    return pmi.Events.from_counts(rng.poisson(means * rng.gamma(10, 0.1, number)), edges)


def sparse_counts(rng):
    return counts(rng, int(log_uniform(rng, 200, 30_000)), "1D", log_uniform(rng, 0.01, 0.5))


def spiky_counts(rng):
    number, step = int(log_uniform(rng, 100, 20_000)), rng.choice(["1h", "1D"])
    return counts(rng, number, step, log_uniform(rng, 1, 1000), storms=rng.integers(1, 5))


def long_counts(rng):
    number, step = rng.integers(30_000, MOST_ROWS), rng.choice(["5min", "30min", "1h"])
    return counts(rng, number, step, log_uniform(rng, 0.3, 1000))


KINDS = {
    kind.__name__: kind
    for kind in (
        *(sparse_times, batched_times, spiky_times, clustered_times, long_times),
        *(sparse_counts, spiky_counts, long_counts),
    )
}


def timed(name, seed):
    """The processor's seconds, and whether there was an answer."""
    events, began = KINDS[name](np.random.default_rng(seed)), time.process_time()
    try:
        pmi.explain(events, random_seed=1, progressbar=False, cores=1)
    except Exception:
        print(f"{name} with the seed {seed}:\n{traceback.format_exc(limit=-4)}", flush=True)
        return time.process_time() - began, False
    return time.process_time() - began, True


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[""])
    parser.add_argument("--replications", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=1000)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.replications)
    print("| record | median | longest | errors |\n| --- | --- | --- | --- |")
    with ProcessPoolExecutor(2, initializer=quiet) as pool:
        for name in (name for name in KINDS if any(part in name for part in given.parts)):
            seconds, answered = np.transpose(list(pool.map(timed, [name] * len(seeds), seeds)))
            longest = f"{seconds.max():.0f} s (seed {seeds[seconds.argmax()]})"
            cells = name, f"{np.median(seconds):.0f} s", longest, f"{np.sum(answered == 0)}"
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
