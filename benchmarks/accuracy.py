"""The zoo and its ensemble against two baselines, on known intensities.

See docs/evidence/accuracy.md.

Usage: python benchmarks/accuracy.py [--replications N] [--store FOLDER] [part of a name ...]

With --smooth, it is `explain` and a stack of three against mgcv, on other curves.
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import smoothers
from astropy.stats import bayesian_blocks
from scipy.special import logsumexp, ndtr, xlogy

import curves
import pymc_intensity as pmi
from pymc_intensity import _compat
from pymc_intensity.workflow.fitting.refit import quietly
from pymc_intensity.workflow.scoring.comparison import CAUTION, stacking_weights
from pymc_intensity.workflow.scoring.zoo import chosen_models

CURVES = curves.PAPERS | curves.UNTUNED | curves.SMOOTH
POINTS, DRAWS = 400, 600
# The models are at their defaults. Their chains are short, since means and bands need few draws.
SAMPLING = {"draws": DRAWS // 2, "tune": 300, "chains": 2, "cores": 1, "progressbar": False}
THREE = ["gamma_chain", "sparse_gp", "markov_modulated"]


def kernel_estimate(events, at):
    """Gaussian, corrected at the ends, with a width from likelihood cross-validation."""
    times, length = events.times, events.window[1]

    def estimate(x, width, leave_out=False):
        near = np.exp(-(((x[:, None] - times) / width) ** 2) / 2) / (width * (2 * np.pi) ** 0.5)
        inside = ndtr((length - x) / width) - ndtr(-x / width)
        return (near.sum(axis=1) - leave_out / (width * (2 * np.pi) ** 0.5)) / inside

    def merit(width):
        logs = np.log(np.maximum(estimate(times, width, True), 1e-300))
        return logs.sum() - estimate(at, width).mean() * length

    return estimate(at, max(length * np.geomspace(0.002, 2, 60), key=merit))


def blocks_estimate(events, at):
    edges = bayesian_blocks(events.times, fitness="events", p0=0.05)
    edges[[0, -1]] = events.window
    return (np.histogram(events.times, edges)[0] / np.diff(edges))[np.searchsorted(edges, at) - 1]


def fitted(name, events, at, seed, path):
    """A model's draws of the curve and its LOO by cell, kept at `path` if there is one."""
    if path and path.exists():
        return tuple(np.load(path).values())
    idata = pmi.sample(pmi.models.ZOO[name](events), random_seed=seed, **SAMPLING)
    draws = pmi.intensity(idata, at).values.reshape(DRAWS, -1).astype(np.float32)
    pointwise = _compat.elpd_parts(pmi.loo(idata, refits=0))[0].values
    if path:
        np.savez(path, draws, pointwise)
    return draws, pointwise


def replication(job):
    curve, seed, store, names = job
    rate, length, replicates = CURVES[curve]
    events = pmi.simulate(rate, (0, length), replicates=replicates, random_seed=seed)
    at, rng = (np.arange(POINTS) + 0.5) * length / POINTS, np.random.default_rng(seed)
    with warnings.catch_warnings(), quietly():
        warnings.simplefilter("ignore")
        fits = {
            n: fitted(n, events, at, seed, store and store / f"{curve} {seed} {n}.npz")
            for n in names
        }
    draws, pointwise = map(np.array, zip(*fits.values(), strict=True))
    estimates, levels = dict(zip(names, draws, strict=True)), rng.permutation(DRAWS) / DRAWS
    for method, caution in [("plain stack", 0.0), ("ensemble", CAUTION)]:
        members = stacking_weights(pointwise, caution).cumsum().searchsorted(levels + 0.5 / DRAWS)
        estimates[method] = draws[members, np.arange(DRAWS)]
    if curve in curves.SMOOTH:
        answer = pmi.explain(events, random_seed=seed, progressbar=False, cores=1)
        estimates["explain"] = pmi.intensity(answer.fit, at).values.reshape(-1, POINTS)
        peers = smoothers.estimates(events, POINTS) if smoothers.available() else {}
        estimates |= {method: values[None] for method, values in peers.items()}
    estimates["kernel"] = kernel_estimate(events, at)[None] / replicates
    estimates["blocks"] = blocks_estimate(events, at)[None] / replicates
    truth, scale, rows = rate(at), replicates * length / POINTS, []
    fresh = rng.poisson(truth * scale, (200, POINTS))
    for method, values in estimates.items():
        low, high = np.quantile(values, [0.025, 0.975], axis=0)
        means = np.maximum(values.astype(float), 1e-6 * truth.mean()) * scale
        # The score of 200 fresh sets of events, in 400 cells, less that of the true curve.
        counts = np.arange(fresh.max() + 1)[:, None, None]
        table = logsumexp(xlogy(counts, means) - means, axis=1) - np.log(len(means))
        lost = xlogy(fresh, truth * scale) - truth * scale - table[fresh, np.arange(POINTS)]
        row = {"error": np.abs(values.mean(axis=0) - truth).mean() / truth.mean()}
        row["coverage"] = np.mean((low <= truth) & (truth <= high)) if len(values) > 1 else np.nan
        row["score"] = -lost.sum(axis=1).mean()
        row["loo"] = fits[method][1].sum() if method in fits else np.nan
        rows.append({"curve": curve, "seed": seed, "method": method, **row})
    return rows


def markdown(table, form):
    rows = [["", *table.columns], ["---"] * (table.shape[1] + 1)]
    rows += [
        [name, *(form.format(v).replace("-", "−") for v in row)] for name, row in table.iterrows()
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def report(results):
    for column, form in [("error", "{:.3f}"), ("coverage", "{:.0%}"), ("score", "{:.1f}")]:
        table = results.pivot_table(column, "curve", "method", sort=False).dropna(axis=1)
        groups = {"papers": curves.PAPERS, "others": curves.UNTUNED, "smooth": curves.SMOOTH}
        for name, group in groups.items():
            if (own := table.index.isin(list(group))).any():
                table.loc[f"mean, {name}"] = table[own].mean()
        print(f"\n{column}\n\n{markdown(table, form)}")
    errors = results.pivot_table("error", ["seed", "curve"], "method").groupby("seed").mean()
    for peer in set(smoothers.TERMS) & set(errors):
        excess = (errors["explain"] - errors[peer]) / errors[peer].mean()
        print(f"explain's error beyond that of {peer}: {excess.mean():+.1%} ± {excess.sem():.1%}")
    agreements = []
    for _, group in results.dropna(subset="loo").groupby(["curve", "seed"]):
        by_loo, fresh = (np.subtract.outer(*[group[c].values] * 2) for c in ("loo", "score"))
        agreements += list((fresh > 0)[by_loo > 4])
    print(
        f"\nOf {len(agreements)} pairs of fits more than 4 apart in LOO, fresh events order",
        end=" ",
    )
    print(f"{np.mean(agreements):.0%} the same way.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[""])
    parser.add_argument("--smooth", action="store_true")
    parser.add_argument("--replications", type=int, help="by default 5, or with --smooth 20")
    parser.add_argument("--models", nargs="+")
    parser.add_argument("--store", type=Path, help="keep the fits here, and reuse those found")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    given = parser.parse_args()
    if given.store:
        given.store.mkdir(parents=True, exist_ok=True)
    names = [name for name in CURVES if any(part in name for part in given.parts)]
    names = [name for name in names if (name in curves.SMOOTH) == given.smooth]
    if given.smooth and not smoothers.available():
        print("mgcv is left out, since R or that package is missing.")
    models = given.models or (THREE if given.smooth else list(chosen_models(None)))
    seeds = range(given.replications or (20 if given.smooth else 5))
    jobs = [(n, seed, given.store, models) for seed in seeds for n in names]
    with ProcessPoolExecutor(given.workers) as pool:
        report(pd.DataFrame([row for rows in pool.map(replication, jobs) for row in rows]))


if __name__ == "__main__":
    main()
