"""Past a stated limit, the answer is a refusal that names it, before any large allocation."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import pymc_intensity as pmi
from support import quick

TIMES = pmi.Events(np.linspace(0.1, 99.9, 300), (0, 100))
DAYS = pmi.Events.from_counts(np.full(100, 5), pd.date_range("2024", periods=101))


def raster(side, window):
    centres = np.arange(side) + 0.5
    layer = xr.DataArray(
        np.broadcast_to(np.uint8(1), (side, side)), {"x": centres, "y": centres}, ("x", "y"), "z"
    )
    return lambda: pmi.Events([[9, 9]], window, covariates=layer)


def polygon(vertices):
    angles = np.linspace(0, 2 * np.pi, vertices, endpoint=False)
    return lambda: pmi.Events(
        [[0, 0]], shapely.Polygon(np.column_stack([np.cos(angles), np.sin(angles)]))
    )


def formula(text):
    return lambda: pmi.models.additive(DAYS, covariates=text)


def categories(call):
    events = pmi.Events.from_counts(
        [5] * 30_000, range(30_001), covariates={"id": [f"k{k}" for k in range(30_000)]}
    )
    return lambda: call(events)


def forecast(events, until, draws=20):
    idata = quick(pmi.models.additive(events, trend=None), draws)
    return lambda: pmi.forecast(idata, until)


CASES = {
    "pixels of covariates": lambda: raster(
        4000, shapely.Point(2000, 2000).buffer(3000) & shapely.box(0, 0, 4000, 4000)
    ),
    "vertices of window": lambda: polygon(200_000),
    "formula's terms": lambda: formula("*".join(f"x{k}" for k in range(16))),
    "the formula's terms": lambda: formula(f"({'+'.join(f'x{k}' for k in range(40))})**20"),
    "categories of id": lambda: categories(pmi.explain),
    "of categories of id": lambda: categories(pmi.models.additive),
    "lengths of the window": lambda: forecast(TIMES, 1.7e9),
    "in lengths of the window": lambda: forecast(DAYS, "2525-01-01"),
    "intervals in the forecast": lambda: forecast(DAYS, "2200-01-01", 500),
    "intervals in a horizon": lambda: (
        lambda: pmi.backtest(TIMES, horizon=10, every=1e-8, progressbar=False)
    ),
    "origins": lambda: lambda: pmi.backtest(TIMES, horizon=1e-8, origins=10**9),
}


@pytest.mark.parametrize("what", CASES)
def test_it_is_refused_by_name_and_in_little_memory(what):
    call = CASES[what]()
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{what}.* the limit is"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()


def test_only_the_pixels_in_the_window_count():
    assert raster(40_000, [(0, 50), (0, 50)])().covariates["z"].shape == (50, 50)


def test_a_border_just_within_the_limit_gets_its_model():
    events = polygon(99_996)()
    assert events.record.cells.exposure.sum() == pytest.approx(np.pi, rel=1e-6)
    assert pmi.models.additive(events, trend=None).free_RVs
