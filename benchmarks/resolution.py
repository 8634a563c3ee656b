"""How far each model's default resolution is from its own best setting, in elpd.

Usage: python benchmarks/resolution.py [--models ...] [--cases ...] [--seed N] [--trials FILE END]
`--trials` adds a file with a column `trial` and then the times, which run from 0 to END.
See docs/evidence/accuracy.md.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm

import pymc_intensity as pmi
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.refit import quietly

BACKGROUND, FEATURE = 1500, 500  # expected events
SHARES = (2, 10, 30, 100, 200)  # the window's width over the feature's
SETTINGS = {
    "independent_gamma": [{"bins": n} for n in (8, 16, 32, 64, 100, 128, 200, 256, 400, 512)],
    "gamma_chain": [{"bins": 2**k} for k in range(4, 13)],
    "binned_gp": [{"bins": n} for n in (32, 64, 128, 256, 512)],
    "sparse_gp": [{"inducing": n} for n in (20, 75, 200)],
    "erlang_mixture": [{"components": n} for n in (73, 200, 400)],
    "markov_modulated": [{"leave_rate": n} for n in (3, 30, 100)],
}


def simulated(kind, share, seed):
    """A flat rate on (0, 1) with a step or a Gaussian peak that is 1/share wide at half height."""
    rng = np.random.default_rng([seed, share])
    centre, number = rng.uniform(0.35, 0.65), rng.poisson(FEATURE)
    if kind == "peak":
        feature = rng.normal(centre, 1 / share / 2.355, number)
    else:
        feature = centre + rng.uniform(-0.5, 0.5, number) / share
    times = np.append(rng.random(rng.poisson(BACKGROUND)), feature)
    return pmi.Events(times[(times > 0) & (times < 1)], (0, 1))


def cases(arguments):
    found = {"coal": pmi.datasets.coal(), "neuron": pmi.datasets.neuron()}
    if arguments.trials:
        path, end = arguments.trials
        trials = [rows.iloc[:, 1] for _, rows in pd.read_csv(path).groupby("trial")]
        found["trials"] = pmi.Events.from_replicates(trials, (0, float(end)))
    for kind in ("peak", "step"):
        found |= {f"{kind}/{n}": simulated(kind, n, arguments.seed) for n in SHARES}
    return {name: found[name] for name in arguments.cases or found}


def scored(model, events, options):
    """The elpd, the resolution, the seconds, and whether a FitWarning was given."""
    length, began = events.record.length, time.perf_counter()
    if "leave_rate" in options:
        options = {"leave_rate": pm.Gamma.dist(2, 2 * length / options["leave_rate"])}
    with warnings.catch_warnings(record=True) as caught, quietly():
        warnings.simplefilter("always")
        built = pmi.models.ZOO[model](events, **options)
        idata = pmi.sample(
            built, 300, tune=300, chains=2, cores=1, random_seed=1, progressbar=False
        )
        seconds = time.perf_counter() - began
        elpd = pmi.compare({model: idata}, refits=0).filter(regex="^elpd(_loo)?$").iloc[0, 0]
    fit = Fit.of(idata)
    warned = any(issubclass(warning.category, pmi.FitWarning) for warning in caught)
    return elpd, fit.curve.resolution_in_words(fit.draws()), seconds, warned


def row(job):
    model, case, events = job
    elpd, resolution, seconds, warned = scored(model, events, {})
    best, best_resolution, _, _ = max(scored(model, events, given) for given in SETTINGS[model])
    return (
        f"| `{model}` | {case} | {resolution} | {seconds:.1f} | {elpd:.0f} | {best_resolution} "
        f"| {elpd - best:+.0f} | {'yes' if warned else ''} |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--models", nargs="+", default=list(SETTINGS))
    parser.add_argument("--cases", nargs="+")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--trials", nargs=2, metavar=("FILE", "END"))
    arguments = parser.parse_args()
    data = cases(arguments)
    print("| model | data | default | seconds | elpd | best setting | default less best | warns |")
    print("| --- " * 8 + "|")
    with ProcessPoolExecutor(2) as pool:
        for line in pool.map(row, [(m, c, data[c]) for m in arguments.models for c in data]):
            print(line, flush=True)
