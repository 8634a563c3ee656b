"""The self-exciting model on catalogues and simulations. See docs/models/self_exciting.md.

Usage: python benchmarks/triggering.py {estimates,forward,coverage,scale} [FOLDER]

FOLDER holds phuket.csv and tangshan.csv from R's PtProcess, miyagi2003.csv from SAPP and
laquila2009.csv from ETAS.inlabru, each with the columns time, in days, and magnitude. For
`forward`, OUTAGES may name Purdue's workbook of power outages in the United States.
"""

import logging
import os
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import cascades
import pymc_intensity as pmi
from pymc_intensity._compat import elpd_parts
from pymc_intensity.workflow.scoring.zoo import chosen_models

NAMES = "background", "productivity", "offset", "magnitude_weight", "power"
# M₀, the window, and the maximum-likelihood estimates and log-likelihood of SAPP and PtProcess.
CATALOGUES = {
    "phuket": (5, (0, 1827), (0.05401, 0.04476, 0.02114, 1.343, 1.121), 321.244),
    "laquila2009": (2.5, (0, 365), (0.3007, 0.004483, 0.06771, 2.527, 1.157), 2117.142),
    "miyagi2003": (2.5, (0.01, 18.68), (1.180, 0.002015, 0.04903, 2.820, 1.052), 1806.309),
    "tangshan": (4, (0, 4018), (0.007155, 0.02507, 0.008521, 0.975, 0.9453), -821.676),
}
SHORT = {"draws": 300, "chains": 1, "progressbar": False, "compute_convergence_checks": False}


def quiet():
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")


def catalogue(folder, name):
    """Its events, and the options of its ETAS model."""
    if name == "outages":
        columns = ["OUTAGE.START.DATE", "OUTAGE.START.TIME"]
        return pmi.read_events(os.environ["OUTAGES"], time=columns, skip_bad=True, quiet=True), {
            "kernel": "omori"
        }
    threshold, window, *_ = CATALOGUES[name]
    table = pd.read_csv(Path(folder, f"{name}.csv")).query("magnitude >= @threshold")
    early, late = table[table["time"] < window[0]], table[table["time"].between(*window)]
    history = {"times": early["time"], "marks": early["magnitude"]}
    events = pmi.Events(late["time"], window, marks=late["magnitude"], unit="day")
    return events, {"kernel": "omori", "history": history, "threshold": threshold}


def estimates(folder):
    """The log-likelihood at the peers' estimates, and the posterior's mass below each."""
    for name, (*_, values, theirs) in CATALOGUES.items():
        events, options = catalogue(folder, name)
        at = dict(zip(NAMES, values, strict=True))
        model = pmi.models.self_exciting(events, **options)
        idata = pmi.sample(model, random_seed=1, progressbar=False)
        fixed = pmi.models.self_exciting(events, **options, **at)
        ours = fixed.compile_logp(mode="FAST_COMPILE")({})
        below = [float((idata.posterior[key] < value).mean()) for key, value in at.items()]
        print(
            f"| {name} | {theirs} | {ours:.3f} | {min(below):.0%} to {max(below):.0%} |",
            np.round(below, 2),
        )
        print("   ", pmi.branching_ratio(idata).round(2).to_dict(), pmi.check(idata).findings)


def _forward(folder, name, model):
    quiet()
    events, options = catalogue(folder, name)
    built = pmi.models.ZOO[model](events, **options if model == "self_exciting" else {})
    idata = pmi.sample(built, 500, ess=300, chains=2, random_seed=1, progressbar=False)
    scored = pmi.forward_score(idata, stretches=2)
    pointwise, pareto_k = elpd_parts(scored)
    return float(pointwise.sum()), int(np.isinf(pareto_k).sum())


def forward(folder):
    """Of the later half in two stretches, with the number of unreliable stretches."""
    models = ["self_exciting", *chosen_models(None)]
    with ProcessPoolExecutor(2) as pool:
        names = [*CATALOGUES, "outages"] if "OUTAGES" in os.environ else list(CATALOGUES)
        runs = {n: [pool.submit(_forward, folder, n, model) for model in models] for n in names}
        print("|", *models, sep=" | ")
        for name, row in runs.items():
            print(
                name, *("{:.1f} ({})".format(*run.result()) for run in row), sep=" | ", flush=True
            )


def swell(t):
    return np.exp(0.8 * np.sin(t / 45))


def _interval(background, branching, seed):
    quiet()
    times = cascades.hawkes(swell if background else 1.0, branching, 3.0, 500, seed)
    model = pmi.models.self_exciting(pmi.Events(times, (0, 500)), background=background)
    return pmi.branching_ratio(pmi.sample(model, random_seed=seed, tune=150, sweeps=2, **SHORT))


def coverage(_):
    """Of the 95% interval, for branching ratios from 0.2 to 0.8; and the ratio where it is 0."""
    with ProcessPoolExecutor(2) as pool:
        for background, number in {None: 100, "gamma_chain": 100, "sparse_gp": 40}.items():
            truths = np.linspace(0.2, 0.8, number)
            found, none = (
                pd.DataFrame(pool.map(_interval, [background] * len(own), own, range(100, 200)))
                for own in (truths, np.zeros(number // 5))
            )
            held = np.mean((found["lower"] < truths) & (truths < found["upper"]))
            print(f"| {background} | {held:.0%} | {none['median'].mean():.3f} |", flush=True)


def _cost(kernel, size):
    quiet()
    if kernel == "omori":
        times, marks = cascades.etas(1.0, 0.03, 0.02, 1.2, 1.2, size, 1)
    else:
        times, marks = cascades.hawkes(1.0, 0.5, 3.0, size, 1), np.zeros(size)
    events = pmi.Events(times[:size], (0, times[size - 1]), marks=marks[:size])
    model = pmi.models.self_exciting(events, kernel=kernel)
    pmi.sample(model, 2, tune=2, chains=1, progressbar=False)
    began = time.perf_counter()
    idata = pmi.sample(
        pmi.models.self_exciting(events, kernel=kernel), random_seed=1, progressbar=False
    )
    took, ess = time.perf_counter() - began, pmi.diagnostics(idata)["ess_bulk"].min()
    return took, ess, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def scale(_):
    for kernel in ("exponential", "omori"):
        for size in (10_000, 100_000):
            with ProcessPoolExecutor(1) as pool:  # a fresh process, for its peak memory
                figures = pool.submit(_cost, kernel, size).result()
            print(
                "{}, {:,} events: {:.1f} s, ESS {:.0f}, {:.2f} GB".format(kernel, size, *figures),
                flush=True,
            )


if __name__ == "__main__":
    quiet()
    studies = {study.__name__: study for study in (estimates, forward, coverage, scale)}
    studies[sys.argv[1]](sys.argv[-1])
