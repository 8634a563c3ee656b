"""Maps by time and by type: their gain on real files, their coverage, and large records.

Usage: python benchmarks/places.py forecasts FOLDER [names ...]
       python benchmarks/places.py static FOLDER [names ...]
       python benchmarks/places.py types FOLDER [names ...]
       python benchmarks/places.py wait FOLDER [names ...]
       python benchmarks/places.py coverage [simulations of each kind]
       python benchmarks/places.py scale [numbers of events ...]

The folder has NAME.csv with the columns x, y, and time or type, and its window in NAME.geojson.
See docs/evidence/places.md.
"""

import json
import logging
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import pymc_intensity as pmi
from pymc_intensity.events.space.districts import Districts
from pymc_intensity.workflow.fit import Fit

# The record's start, the squares' side, the first origin, the horizon in days, and the origins.
FORECASTS = {
    "houston": ("2010-01-01", 1, "2010-07-06", 7, 8),
    "la_mancha": ("2004-01-01", 10, "2006-07-02", 91, 6),
    "cumbria": ("2001-03-01", 4, "2001-03-22", 7, 12),
    "meningococci": ("2002-01-01", 30, "2006-01-01", 182, 6),
}
TYPES = ("cirrhosis", "larynx", "mucosa", "la_mancha")
FOLDS = 5


def read(folder, name):
    rows = pd.read_csv(Path(folder) / f"{name}.csv")
    if "time" in rows:
        rows["time"] = pd.to_datetime(rows["time"])
    geojson = json.loads((Path(folder) / f"{name}.geojson").read_text())
    return rows, shapely.union_all(shapely.get_parts(shapely.from_geojson(json.dumps(geojson))))


def quick(model, seed=0):
    return pmi.sample(model, method="laplace", random_seed=seed, progressbar=False)


def judged(idata):
    """The diagnostics that a quick fit is judged by, which leave out the hyperparameters."""
    table = pmi.diagnostics(idata)
    table = table[~table.index.map(Fit.of(idata).curve.is_rough).astype(bool)]
    draws = idata["posterior"].sizes["draw"]
    return f"{draws} draws, R-hat {table['r_hat'].max():.3f}, ESS {table['ess_bulk'].min():.0f}"


def squares(window, side):
    west, south, east, north = window.bounds
    x, y = np.arange(west, east, side)[:, None], np.arange(south, north, side)
    shapes = shapely.intersection(shapely.box(x, y, x + side, y + side).ravel(), window)
    return list(shapes[shapely.area(shapes) > 0])


def from_a_changing_map(past, window, start, origin, end, districts, options):
    events = pmi.Events(past["time"], (start, origin), places=past[["x", "y"]], region=window)
    idata = quick(pmi.models.additive(events, **options))
    ahead = pmi.forecast(idata, end, every=end - origin, regions=districts, random_seed=0)
    return ahead["expected_count"].mean(("chain", "draw")).values


def from_a_static_map(past, window, start, origin, end, districts, options):
    events = pmi.Events(past[["x", "y"]], window)
    fit = Fit.of(quick(pmi.models.additive(events, **options)))
    tiles = fit.curve.tiles
    rates = fit.intensity_on_grid(tuple((side[1:] + side[:-1]) / 2 for side in tiles), most=400)
    return rates.mean(axis=0).ravel() @ Districts.of(events, districts).weights(tiles)


def forecasts(folder, *names, predict=from_a_changing_map, options=None):
    """The mean, over later events, of the log of a square's forecast share over that by area."""
    for name in names or FORECASTS:
        (rows, window), (start, side, first, days, origins) = read(folder, name), FORECASTS[name]
        rows = rows[rows["type"] == "robbery"] if name == "houston" else rows
        districts, horizon, gains = squares(window, side), pd.Timedelta(days=days), []
        areas, tree, began = (
            shapely.area(districts),
            shapely.STRtree(districts),
            time.perf_counter(),
        )
        for origin in pd.date_range(first, periods=origins, freq=horizon):
            past, end = rows[rows["time"] < origin], origin + horizon
            expected = predict(past, window, start, origin, end, districts, options or {})
            later = rows[(rows["time"] >= origin) & (rows["time"] < end)]
            # A point on a border belongs to the square above it and to its right.
            chosen = tree.nearest(shapely.points(later[["x", "y"]].to_numpy() + 1e-9))
            gains += list(np.log(expected / expected.sum() / (areas / areas.sum()))[chosen])
        seconds = (time.perf_counter() - began) / origins
        print(
            f"{name}: {len(gains):,} events, gain {np.mean(gains):.3f}, {seconds:.1f} s an origin",
            flush=True,
        )


def static(folder, *names, options=None):
    forecasts(folder, *names, predict=from_a_static_map, options=options)


def panel_of(rows, window):
    return pmi.Panel(
        {name: pmi.Events(part[["x", "y"]], window) for name, part in rows.groupby("type")}
    )


def types(folder, *names, options=None):
    """The mean log of the chance given to a held-out point's type, over that type's share."""
    for name in names or TYPES:
        (rows, window), gains = read(folder, name), []
        for fold in range(FOLDS):
            held, rest = rows[rows.index % FOLDS == fold], rows[rows.index % FOLDS != fold]
            idata = quick(pmi.models.additive(panel_of(rest, window), **options or {}))
            shares = pmi.type_shares(idata, held[["x", "y"]]).mean(("chain", "draw")).to_pandas()
            chances = shares.to_numpy()[
                shares.index.get_indexer(held["type"]), np.arange(len(held))
            ]
            gains += list(
                np.log(chances / held["type"].map(rest["type"].value_counts(normalize=True)))
            )
        print(f"{name}: gain {np.mean(gains):.4f}", flush=True)


def wait(folder, *names):
    """The seconds of a quick fit of each whole file, with its model's building."""
    for name in names or [*FORECASTS, *(f"{name} by type" for name in TYPES)]:
        rows, window = read(folder, name.split()[0])
        if name in FORECASTS:
            days = (
                rows["time"].min().floor("D"),
                rows["time"].max().floor("D") + pd.Timedelta(days=1),
            )
            events = pmi.Events(rows["time"], days, places=rows[["x", "y"]], region=window)
        else:
            events = panel_of(rows, window)
        began = time.perf_counter()
        idata = quick(pmi.models.additive(events))
        seconds = time.perf_counter() - began
        print(f"{name}: {len(rows):,} events, {seconds:.1f} s, {judged(idata)}", flush=True)


def simulated(kind, size, seed, until=1.1):
    """Events on the unit square from time 0 on, from maps that are not the model's own.

    Half of them come from towns that stay. The others come from one more town if the map is
    "steady", from a cluster that crosses the square if it is "moving", and from outbreaks that
    rise and fade if it has "outbreaks".
    """
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0, until, rng.poisson(size * until)))
    towns, widths = rng.random((6, 2)), rng.uniform(0.04, 0.25, 6)
    first, last, peaks, sources = (
        *rng.uniform(0.1, 0.9, (2, 2)),
        rng.uniform(-0.3, 1.4, 30),
        rng.random((30, 2)),
    )
    places, pending = np.empty((len(times), 2)), np.arange(len(times))
    while len(pending):
        chosen, when = rng.integers(6, size=len(pending)), times[pending, None]
        centres, spreads = towns[chosen], widths[chosen, None]
        others = np.tile(first, (len(pending), 1))
        if kind == "moving":
            others = first + (last - first) * when / until
        if kind == "outbreaks":
            running = np.exp(-((when - peaks) ** 2) / (2 * 0.1**2)).cumsum(axis=1)
            others = sources[np.sum(running < rng.random(when.shape) * running[:, -1:], axis=1)]
        is_other = rng.random(when.shape) < 0.5
        places[pending] = rng.normal(
            np.where(is_other, others, centres), np.where(is_other, 0.1, spreads)
        )
        pending = pending[((places[pending] < 0) | (places[pending] > 1)).any(axis=1)]
    return times, places


def coverage(simulations=10):
    """The chance that a district's count lies in its 95% interval, over 4 by 4 districts."""
    districts = squares(shapely.box(0, 0, 1, 1), 0.25)
    for kind in ("steady", "moving", "outbreaks"):
        covered = []
        for seed in range(int(simulations)):
            times, places = simulated(kind, 3000, seed)
            past = times < 1
            events = pmi.Events(times[past], (0, 1), places=places[past], region=[(0, 1), (0, 1)])
            ahead = pmi.forecast(
                quick(pmi.models.additive(events), seed), 1.1, regions=districts, random_seed=seed
            )
            low, high = ahead["count"].quantile([0.025, 0.975], ("chain", "draw")).values
            counts = np.histogram2d(*places[~past].T, 4, [(0, 1), (0, 1)])[0].ravel()
            covered += list((low <= counts) & (counts <= high))
        print(f"{kind}: {np.mean(covered):.1%} of {len(covered)} districts", flush=True)


def scale(*sizes):
    for size in map(int, sizes or (100_000, 1_000_000)):
        times, places = simulated("moving", size, 0, until=1.0)
        began = time.perf_counter()
        idata = quick(
            pmi.models.additive(pmi.Events(times, (0, 1), places=places, region=[(0, 1), (0, 1)]))
        )
        seconds = time.perf_counter() - began
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{len(times):,} events: {seconds:.0f} s, {peak:.1f} GB, {judged(idata)}", flush=True)


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", pmi.IntensityWarning)
    commands = {f.__name__: f for f in (forecasts, static, types, wait, coverage, scale)}
    commands[sys.argv[1]](*sys.argv[2:])
