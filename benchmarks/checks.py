"""How often `check` speaks up: on true models, and on models that omit something.

Usage: python benchmarks/checks.py [--replications N] [--cases ...] [part of a model's name ...]
See docs/evidence/answers.md.
"""

import argparse
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import xarray as xr

import cascades
import pymc_intensity as pmi
from explanations import DAYS, START, quiet
from pymc_intensity.custom_steps.distributions.negative_binomial import draw_counts

REGRESSION = {"trend": None, "noise": False}
# The model, its options, and the shape of the rate that it is meant for.
MODELS = {
    "independent_gamma": ("independent_gamma", {}, "smooth"),
    "gamma_chain": ("gamma_chain", {}, "smooth"),
    "gamma_chain, overdispersed": ("gamma_chain", {"overdispersed": True}, "smooth"),
    "erlang_mixture": ("erlang_mixture", {}, "smooth"),
    "sparse_gp": ("sparse_gp", {}, "smooth"),
    "binned_gp": ("binned_gp", {}, "smooth"),
    "markov_modulated": ("markov_modulated", {}, "steps"),
    "epidemic": ("epidemic", {}, "wave"),
    "additive": ("additive", {}, "noisy"),
    "additive, regression": ("additive", REGRESSION, "flat"),
    "additive, overdispersed regression": (
        "additive",
        REGRESSION | {"overdispersed": True},
        "flat",
    ),
    "self_exciting": ("self_exciting", {}, "flat"),
    "self_exciting, ETAS": ("self_exciting", {"kernel": "omori"}, "quakes"),
    "additive, map": ("additive", {}, "map"),
}
# Other kinds of record: the step of the counts, their number, the steps in a cycle, their mean.
RECORDS = {"hourly": ("h", 672, 24, 20), "weekly": ("7D", 312, 365.25 / 7, 100)}
RECORDS["monthly"] = "MS", 144, 12, 200
for kind in (*RECORDS, "replicated"):
    MODELS[f"additive, {kind}"] = "additive", {}, kind
MODELS["gamma_chain, replicated"] = "gamma_chain", {}, "replicated"
CASES = ("true", "cycle", "jump", "covariate", "triggering", "peak", "frailty")
EDGES = pd.date_range(START, periods=DAYS + 1)


def applies(name, case):
    """A jump is omitted only by a model whose rate cannot follow one."""
    model, options, shape = MODELS[name]
    if shape in RECORDS:
        return case in ("true", "cycle", "peak")
    if shape == "replicated":
        return case in ("true", "frailty")
    if case in ("peak", "frailty"):
        return False
    if shape in ("map", "quakes"):
        return case == "true" or (shape, case) == ("map", "covariate")
    if case == "jump":
        return shape in ("flat", "wave")
    return case != "triggering" or not (model == "self_exciting" or "overdispersed" in options)


def log_shape(shape, rng):
    size, shift, when = 0.6 * rng.uniform(0.7, 1.2), rng.random(), rng.uniform(0.25, 0.75) * DAYS
    noise = np.zeros(DAYS + 1)
    for day in range(DAYS):
        noise[day + 1] = 0.7 * noise[day] + 0.15 * rng.normal()

    def smooth(t):
        return size * np.sin(2 * np.pi * (0.8 * t / DAYS + shift))

    return {
        "flat": lambda t: 0 * t,
        "smooth": smooth,
        "noisy": lambda t: smooth(t) + noise[t.astype(int)],
        "steps": lambda t: size / 0.6 * ((t > when) - 0.5),
        "wave": lambda t: np.log(0.3 + 2 * np.exp(-(((t - DAYS / 2) / 35) ** 2) / 2)),
    }[shape]


def a_map(rng):
    """About 1,000 points, from a covariate and a smooth field."""
    centres, (a, b) = np.arange(20) + 0.5, rng.uniform(0, 6, 2)
    z = rng.normal(size=(20, 20))

    def rate(x, y):
        own = z[x.astype(int).clip(0, 19), y.astype(int).clip(0, 19)]
        return 2.2 * np.exp(0.3 * own + 0.6 * np.sin(x / 4 + a) * np.cos(y / 5 + b))

    points = pmi.simulate(rate, [(0, 20), (0, 20)], random_seed=rng).points
    raster = xr.DataArray(z, {"x": centres, "y": centres}, ("x", "y"), "z")
    return pmi.Events(points, [(0, 20), (0, 20)], covariates=raster)


def other_counts(kind, case, rng):
    """Counts with a slow trend, and a smooth cycle or a peak of one step that is 1.5 times as high.

    A true model has the smooth cycle among its terms.
    """
    step, size, period, mean = RECORDS[kind]
    steps, phase = np.arange(size), rng.random()
    logs = log_shape("smooth", rng)(steps * DAYS / size) / 2
    if case == "peak":
        logs += 0.4 * np.isin(steps, np.floor(period * (np.arange(size) + phase)))
    else:
        logs += 0.3 * np.sin(2 * np.pi * (steps / period + phase))
    edges = pd.date_range("2001-01-01", periods=size + 1, freq=step)
    means = mean * np.exp(logs) * (np.diff(edges) / np.diff(edges).mean())
    return pmi.Events.from_counts(rng.poisson(means), edges), {} if case == "true" else {
        "cycles": []
    }


def replicated(case, rng):
    """From 10 to 300 subjects with windows of their own, and perhaps gamma frailties."""
    number, shape = int(10 * 30 ** rng.random()), log_shape("smooth", rng)
    ends = rng.uniform(0.3, 1, number) * DAYS
    frailties = rng.gamma(2, 0.5, number) if case == "frailty" else np.ones(number)
    times = [
        pmi.simulate(
            lambda t, z=z: z * 7 / number * np.exp(shape(t)), (0, end), random_seed=rng
        ).times
        for z, end in zip(frailties, ends, strict=True)
    ]
    return pmi.Events.from_replicates(times, windows=[(0, end) for end in ends])


def simulated(name, case, seed):
    """About 1,000 times or 200 daily counts around 20, and the options of the model to fit."""
    (model, options, shape), rng = MODELS[name], np.random.default_rng(seed)
    if shape == "map":
        return a_map(rng), options | ({} if case == "true" else {"covariates": []})
    if shape in RECORDS:
        return other_counts(shape, case, rng)
    if shape == "replicated":
        return replicated(case, rng), options
    if shape == "quakes":
        times, magnitudes = cascades.etas(2, 0.025, 0.01, 1.3, 1.2, DAYS, rng)
        return pmi.Events(times, (0, DAYS), marks=magnitudes), options
    counts = bool(seed % 2) or "overdispersed" in options
    counts &= model != "self_exciting" and case != "triggering"
    # A sparse GP follows a weekly cycle, which it then does not omit. It gets a daily one.
    is_daily = (model, case) == ("sparse_gp", "cycle")
    counts &= not is_daily
    base, warmth = log_shape(shape, rng), rng.normal(size=DAYS)
    period, phase = 7 if counts else 1 if is_daily else rng.choice([1, 7]), rng.random()
    size, when = rng.uniform(0.7, 1.2) * rng.choice([-1, 1]), rng.uniform(0.25, 0.75) * DAYS
    # A true additive model has a cycle and a covariate of its own.
    whole = case == "true" and model == "additive"
    if model == "additive" and not whole:
        options = options | {"cycles": [], "covariates": []}
    triggers = case == "triggering" or model == "self_exciting"

    def rate(t):
        logs = base(t)
        if whole or case == "cycle":
            logs = logs + 0.6 * size * np.sin(2 * np.pi * (t / period + phase))
        if whole or case == "covariate":
            logs = logs + 0.3 * warmth[t.astype(int).clip(0, DAYS - 1)]
        if case == "jump":
            logs = logs + size * ((t > when) - 0.5)
        return (20 if counts else 2.5 if triggers else 5) * np.exp(logs)

    covariates = pd.DataFrame({"warmth": warmth}, EDGES[:-1])
    if counts:
        wide = "overdispersed" in options or model == "epidemic"
        excess = np.array([rng.uniform(1, 3)]) if wide else None
        drawn = draw_counts(rng, rate(np.arange(DAYS) + 0.5)[None], excess)[0]
        return pmi.Events.from_counts(drawn, EDGES, covariates=covariates), options
    branching = rng.uniform(0.3, 0.6) if triggers else 0
    times = cascades.hawkes(rate, branching, 10 ** rng.uniform(1, 2), DAYS, rng)
    stamps = START + pd.to_timedelta(times, "D")
    return pmi.Events(stamps, EDGES[[0, -1]], covariates=covariates), options


def findings(name, case, seed):
    """Those about the events, and not about the sampling."""
    events, options = simulated(name, case, seed)
    model = pmi.models.ZOO[MODELS[name][0]](events, **options)
    run = {"chains": 2, "cores": 1, "random_seed": seed, "progressbar": False}
    fit = pmi.sample(model, 200, ess=200, compute_convergence_checks=False, **run)
    return set(pmi.check(fit).findings) - {"convergence", "settings"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[""])
    parser.add_argument("--cases", nargs="+", default=CASES)
    parser.add_argument("--replications", type=int, default=20, help="and twice as many if true")
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--cores", type=int, default=2)
    given, totals = parser.parse_args(), Counter()
    print(f"| model | {' | '.join(given.cases)} |\n|{' --- |' * (len(given.cases) + 1)}")
    with ProcessPoolExecutor(given.cores, initializer=quiet) as pool:
        for name in (name for name in MODELS if any(part in name for part in given.parts)):
            row, alarms = [], Counter()
            for case in given.cases:
                number = given.replications * (2 if case == "true" else 1) * applies(name, case)
                seeds = range(given.first_seed, given.first_seed + number)
                found = list(pool.map(findings, [name] * number, [case] * number, seeds))
                row.append(f"{sum(map(bool, found))}/{number}" if number else "")
                totals.update({(case, "found"): sum(map(bool, found)), (case, "all"): number})
                alarms.update(topic for own in found for topic in own if case == "true")
            print(f"| {name} | {' | '.join(row)} |", dict(alarms) or "", flush=True)
    shares = [f"{totals[c, 'found'] / max(totals[c, 'all'], 1):.1%}" for c in given.cases]
    print(f"| all | {' | '.join(shares)} |")


if __name__ == "__main__":
    main()
