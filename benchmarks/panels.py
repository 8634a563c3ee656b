"""Panels: forecasts beside the peers and beside separate fits, growth, coverage and borrowing.

Usage: python benchmarks/panels.py {peers,separate,borrowing} FOLDER [name ...]
       python benchmarks/panels.py {growth,coverage}

FOLDER has a file panel_NAME.csv for each real panel, with a column of times and then one for each
series. `peers` and `growth` need the `forecasts` extra, and `peers` R too.
See docs/evidence/panels.md.
"""

import logging
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import panel_peers as peers
import pymc_intensity as pmi
from panel_peers import LEVELS
from pymc_intensity.models import additive

# The cycle, the numbers of rows that are fitted, the rows that are forecast, and the best peer.
PANELS = {
    "flu": (52, [312, 316, 320, 324, 364, 368, 372, 376], 4, peers.hhh4),
    "carparts": (12, [33, 39, 45], 6, peers.mgcv),
    "flights": (7, list(range(141, 359, 31)), 7, peers.ets),
    "deaths": (52, list(range(574, 780, 26)), 4, None),
    "departures": (7, list(range(141, 359, 31)), 7, None),
    "rotavirus": (12, list(range(96, 139, 6)), 6, None),
}
QUICK = {"method": "laplace", "random_seed": 1, "progressbar": False}
MOST_SEPARATE = 20  # series, evenly from the largest to the smallest


def loss(counts, quantiles):
    errors, levels = counts - quantiles, LEVELS.reshape(-1, *[1] * counts.ndim)
    return np.maximum(levels * errors, (levels - 1) * errors).mean()


def coverage(counts, quantiles):
    return np.mean((quantiles[0] <= counts) & (counts <= quantiles[-1]))


def quantiles_of(draws):
    return np.quantile(draws, LEVELS, axis=0, method="inverted_cdf")


def drawn(idata, until):
    counts = pmi.forecast(idata, until, random_seed=1)["counts"].values
    return counts.reshape(-1, *counts.shape[2:])


def as_panel(counts):
    return pmi.Panel.from_counts(counts, np.arange(len(counts) + 1))


def read(folder, name):
    """The counts, and by (series, step) those that are forecast."""
    counts = pd.read_csv(Path(folder, f"panel_{name}.csv"), index_col=0).reset_index(drop=True)
    _, origins, horizon, _ = PANELS[name]
    return counts, np.hstack([counts[o : o + horizon].to_numpy().T for o in origins])


def pooled(counts, cycle, origins, horizon, **options):
    """The quantiles of the series, and those of their total."""
    fits = (
        pmi.sample(additive(as_panel(counts[:o]), cycles=cycle), **QUICK, **options)
        for o in origins
    )
    draws = [drawn(fit, o + horizon) for fit, o in zip(fits, origins, strict=True)]
    totals = [quantiles_of(own.sum(axis=1)) for own in draws]
    return np.concatenate(list(map(quantiles_of, draws)), axis=-1), np.hstack(totals)


def timed(work, *arguments, **options):
    began = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - began


def beside_the_peer(folder, name):
    (counts, truth), (*problem, peer) = read(folder, name), PANELS[name]
    pooled(counts.iloc[:, :3], problem[0], problem[1][:1], 1)  # which compiles
    (ours, totals), our_time = timed(pooled, counts, *problem, cores=1)
    theirs, their_time = timed(peer, counts, *problem)
    return {
        "loss": loss(truth, ours),
        "peer's loss": loss(truth, theirs),
        "coverage": coverage(truth, ours),
        "total's loss": loss(truth.sum(axis=0), totals),
        "total's coverage": coverage(truth.sum(axis=0), totals),
        "seconds": our_time,
        "peer's seconds": their_time,
    }


def spread_out(counts, number):
    order = np.argsort(-counts.sum().to_numpy(), kind="stable")
    return order[np.unique(np.linspace(0, len(order) - 1, number).round().astype(int))]


def beside_separate_fits(folder, name):
    (counts, truth), (cycle, origins, horizon, _) = read(folder, name), PANELS[name]
    (ours, totals), chosen = (
        pooled(counts, cycle, origins, horizon),
        spread_out(counts, MOST_SEPARATE),
    )

    def alone(s, origin):
        events = pmi.Events.from_counts(counts.iloc[:origin, s], np.arange(origin + 1))
        fit = pmi.sample(additive(events, cycles=cycle), **QUICK)
        return quantiles_of(drawn(fit, origin + horizon))

    separate = np.stack([np.hstack([alone(s, o) for o in origins]) for s in chosen], axis=1)
    return {
        "mean count": truth.mean(),
        "pooled": loss(truth[chosen], ours[:, chosen]),
        "separate": loss(truth[chosen], separate),
        "coverage": coverage(truth, ours),
        "total's coverage": coverage(truth.sum(axis=0), totals),
    }


def borrowing(folder, name):
    """A third of the series make the prior. Some of the others are then fitted one by one."""
    (counts, truth), (cycle, origins, horizon, _) = read(folder, name), PANELS[name]
    sample, rest = counts.iloc[:, ::3], counts.drop(columns=counts.columns[::3])
    names = rest.columns[spread_out(rest, MOST_SEPARATE)]
    chosen, found = counts.columns.get_indexer(names), {}
    for origin in origins:
        prior = pmi.sample(additive(as_panel(sample[:origin]), cycles=cycle), **QUICK)
        for label, first in (("whole history", 0), ("14 counts", origin - 14)):
            series = pmi.Panel.from_counts(
                counts[names][first:origin], np.arange(first, origin + 1)
            )
            with tempfile.TemporaryDirectory() as own:
                options = {"folder": own, "model_options": {"priors": prior}}
                fits = pmi.sample_many(series, "additive", **options, **QUICK)
                draws = [quantiles_of(drawn(fits[n], origin + horizon)) for n in names]
            found.setdefault(label, []).append(np.stack(draws, axis=1))
        unseen = drawn(pmi.sample(additive(None, priors=prior), **QUICK), origin + horizon)
        found.setdefault("no history", []).append(quantiles_of(unseen)[:, None])
    joint = pooled(counts, cycle, origins, horizon)[0][:, chosen]
    found = {label: np.concatenate(own, axis=-1) for label, own in found.items()}
    row = {"joint": loss(truth[chosen], joint)}
    row |= {label: loss(truth[chosen], own) for label, own in found.items()}
    return row | {
        f"coverage, {label}": coverage(truth[chosen], own) for label, own in found.items()
    }


def simulated(series, days, seed, with_price=False):
    """A panel of daily counts, and by series the true mean rate and the price's coefficient.

    The departures have heavier tails than the model's, and the own noise is Gamma's.
    """
    rng, t = np.random.default_rng(seed), np.arange(days)[:, None]
    weather = np.zeros((days, 1))
    for k in range(days):
        weather[k] = 0.6 * weather[k - 1] + 0.15 * rng.normal()
    level, week, trend, slope = rng.standard_t(6, (4, series)) * [[0.7], [0.08], [0.15], [0.15]]
    price = rng.normal(size=(days, series)) * with_price
    logs = 1.2 + level + (0.3 + week) * np.sin(2 * np.pi * t / 7) + trend * (t / days - 0.5)
    rates = np.exp(logs + weather + (slope - 0.3) * price)
    phi, edges = rng.lognormal(-1, 0.5, series), pd.date_range("2024-01-01", periods=days + 1)
    counts = pd.DataFrame(rng.poisson(rng.gamma(rates / phi, phi)), edges[:-1])
    for s in range(0, series * with_price, 4):  # a quarter of the series are young
        counts.iloc[: days - 14, s] = np.nan
    options = {"covariates": {"price": pd.DataFrame(price, edges[:-1])}} if with_price else {}
    truth = {"level": 1.2 + level + weather.mean(), "coefficients": slope - 0.3}
    truth["mean_rate"] = np.where(counts.notna(), rates, 0).sum(axis=0) / counts.notna().sum()
    return pmi.Panel.from_counts(counts, edges, **options), truth


def interval_coverage():
    rows = []
    for seed in range(20):
        panel, truth = simulated(40, 84, seed, with_price=True)
        for method, options in (
            ("laplace", {}),
            ("exact", {"draws": 150, "ess": 100, "sweeps": 1}),
        ):
            fit = pmi.sample(additive(panel), **QUICK | {"method": method} | options).posterior
            for name, values in truth.items():
                ends = fit[name].squeeze().quantile([0.025, 0.975], ("chain", "draw")).values
                rows.append((method, name, coverage(np.asarray(values), ends)))
    return pd.DataFrame(rows).groupby([0, 1])[2].mean().unstack()


def one_size(series):
    """In a process of its own, so that the peak of its memory is this fit's."""
    small, panel = simulated(3, 365, 1)[0], simulated(series, 365, 1)[0]
    pmi.sample(additive(small), 20, ess=10, tune=10, progressbar=False)  # which compiles
    pmi.sample(additive(small), **QUICK)

    def quick():
        fit = pmi.sample(additive(panel), **QUICK)
        return pmi.forecast(fit, "2025-01-28").sizes["draw"] * 4

    draws, seconds = timed(quick)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    model = additive(panel)
    step, point = pmi.custom_steps.PanelStep(model=model, sweeps=5), model.initial_point()
    point = step.step(point)[0]
    sweep = timed(step.step, point)[1] / 5
    return {"draws": draws, "quick seconds": seconds, "GB": peak, "exact sweep, ms": 1000 * sweep}


def prophet_seconds(series):
    from prophet import Prophet

    counts = simulated(series, 365, 1)[0].counts
    future = pd.DataFrame({"ds": pd.date_range("2024-12-31", periods=28)})
    tables = (pd.DataFrame({"ds": counts.index, "y": own.to_numpy()}) for _, own in counts.items())
    return timed(lambda: [Prophet().fit(table).predict(future) for table in tables])[1]


def growth():
    rows = {}
    for series in (100, 300, 1000):
        with ProcessPoolExecutor(1) as pool:
            rows[series] = pool.submit(one_size, series).result()
    rows[1000]["Prophet's seconds"] = prophet_seconds(1000)
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    study, *arguments = sys.argv[1:]
    if study in ("growth", "coverage"):
        table = growth() if study == "growth" else interval_coverage()
    else:
        run = {"peers": beside_the_peer, "separate": beside_separate_fits, "borrowing": borrowing}[
            study
        ]
        names = arguments[1:] or [n for n in PANELS if study == "separate" or PANELS[n][-1]]
        table = pd.DataFrame({name: run(arguments[0], name) for name in names}).T
    print(table.to_string(float_format="{:.4g}".format))
