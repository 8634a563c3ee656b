"""Small simulated events with places, and with types."""

import numpy as np
import pandas as pd
import shapely
import xarray as xr

import pymc_intensity as pmi

SQUARE = [(0, 10), (0, 10)]
# An L, which lacks the square's north-eastern quarter.
REGION = shapely.box(0, 0, 10, 10).difference(shapely.box(5, 5, 10, 10))
WEST, EAST = shapely.box(0, 0, 5, 10), shapely.box(5, 0, 10, 10)
YEAR = ("2021-01-01", "2022-01-01")
SMALL = {"bins": 8, "periods": 4}


def raster(values):
    """A raster over the square, from a function of x and y."""
    centres = np.arange(0.5, 10)
    return xr.DataArray(
        values(centres[:, None], centres) + np.zeros((10, 10)), {"x": centres, "y": centres}
    )


def drifting(size=400, seed=0, moves=True):
    """A year's dated events in the L. If it `moves`, a cluster crosses it from west to east."""
    rng = np.random.default_rng(seed)
    shares = np.sort(rng.random(3 * size))
    centres = np.column_stack([1.5 + 7 * shares * moves, np.full(len(shares), 2.5)])
    places = np.where(
        rng.random((len(shares), 1)) < 0.6,
        rng.normal(centres, 1),
        rng.uniform(0, 10, centres.shape),
    )
    kept = np.sort(rng.permutation(np.flatnonzero(shapely.contains_xy(REGION, *places.T)))[:size])
    times = pd.Timestamp(YEAR[0]) + pd.to_timedelta(365 * shares[kept], "D").round("s")
    return pd.DataFrame({"time": times, "x": places[kept, 0], "y": places[kept, 1]})


def located(rows, **options):
    return pmi.Events(rows["time"], YEAR, places=rows[["x", "y"]], **{"region": REGION} | options)


def cases_and_controls(size=600, excess=4.0, seed=0, **options):
    """Two types in the square, with a shared town. The odds of a case rise around (2, 2)."""
    rng = np.random.default_rng(seed)
    points = np.vstack([rng.uniform(0, 10, (size * 2 // 3, 2)), rng.normal(7, 0.7, (size // 3, 2))])
    odds = 0.4 * (1 + excess * np.exp(-np.sum((points - 2) ** 2, axis=1) / 6))
    is_case = rng.random(len(points)) < odds / (1 + odds)
    parts = {"cases": points[is_case], "controls": points[~is_case]}
    return pmi.Panel({name: pmi.Events(part, SQUARE, **options) for name, part in parts.items()})
