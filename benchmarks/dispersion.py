"""How often the 95% bands hold the true rate, on overdispersed counts.

See docs/evidence/accuracy.md.

Usage: python benchmarks/dispersion.py [--replications N] [model ...]
"""

import argparse
import logging
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import pymc_intensity as pmi
from pymc_intensity.custom_steps.distributions.negative_binomial import draw_counts
from pymc_intensity.workflow.scoring.zoo import chosen_models

EDGES = np.arange(151.0)
MIDDLES = EDGES[:-1] + 0.5
RATES = (60 * np.exp(0.8 * np.sin(MIDDLES / 16)), 40 + 110 * np.exp(-(((MIDDLES - 60) / 22) ** 2)))
OPTIONS = {"additive": {"noise": False}}


def coverage(name, dispersion, seed):
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    rate = RATES[seed % len(RATES)]
    counts = draw_counts(np.random.default_rng(seed), rate[None], np.array([dispersion - 1.0]))[0]
    model = pmi.models.ZOO[name](
        pmi.Events.from_counts(counts, EDGES), overdispersed=True, **OPTIONS.get(name, {})
    )
    idata = pmi.sample(model, 300, tune=200, chains=1, random_seed=seed, progressbar=False)
    low, high = pmi.intensity(idata, MIDDLES).quantile([0.025, 0.975], ("chain", "draw")).values
    return np.mean((low <= rate) & (rate <= high))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(chosen_models(None)))
    parser.add_argument("--replications", type=int, default=8)
    arguments = parser.parse_args()
    seeds = range(arguments.replications)
    print("| model | 5 times Poisson's variance | 30 times |\n| --- | --- | --- |")
    with ProcessPoolExecutor(2) as pool:
        for name in arguments.models:
            runs = [[pool.submit(coverage, name, d, seed) for seed in seeds] for d in (5, 30)]
            cells = (f"{np.mean([run.result() for run in row]):.0%}" for row in runs)
            print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
