"""The uniform result and the edge cases, for every model that takes points."""

from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytest
import shapely
import xarray as xr

import pymc_intensity as pmi
from support import flat, quick, uncompiled
from support.zoo import over

pytestmark = pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")
WINDOW = [(10, 14), (-1, 0)]
EVENTS = pmi.simulate(lambda x, y: 15 * (x - 10), WINDOW, replicates=2, random_seed=1)
SHORT = {"draws": 50, "tune": 100}


@cache
def ramp_fit(row):
    model = row.build(EVENTS)
    return model, quick(model, 100, tune=150)


@over(dimensions=2)
def test_the_uniform_result(row):
    model, idata = ramp_fit(row)
    assert idata.posterior["intensity"].dims == ("chain", "draw", "grid_x", "grid_y")
    assert idata.log_likelihood["events"].shape == (2, 100, 1024)
    np.testing.assert_allclose(
        flat(pmi.intensity(idata)), flat(idata.posterior["intensity"]).reshape(200, -1), rtol=1e-9
    )
    part = idata.sel(draw=slice(0, 2))
    slow = pm.stats.compute_log_likelihood(
        part, model=model, extend_inferencedata=False, progressbar=False, **uncompiled()
    )
    np.testing.assert_allclose(part.log_likelihood["events"], slow["events"], atol=1e-7)
    assert np.isfinite(az.ess(idata, var_names=["intensity"])["intensity"]).all()


@over(dimensions=2)
def test_the_ramp_is_recovered(row):
    idata = ramp_fit(row)[1]
    for corners, count in [(((10, -1), (12, 0)), 30), (((12, -1), (14, -0.5)), 45)]:
        draws = pmi.expected_count(idata, *corners)
        assert abs(draws.mean() - count) < 3.5 * draws.std() < 0.6 * count


@over(dimensions=2)
def test_derived_curves_fit_together(row):
    idata = ramp_fit(row)[1].sel(draw=slice(0, 2))
    total, x = pmi.expected_count(idata).values, np.linspace(10, 14, 801)
    np.testing.assert_allclose(
        np.trapezoid(pmi.marginal_intensity(idata, "x", x).values, x), total, rtol=5e-3
    )
    running = pmi.cumulative_intensity(idata, [[14, 0], [12, -0.5], [10, 0]]).values
    inner = pmi.expected_count(idata, (10, -1), (12, -0.5)).values
    np.testing.assert_allclose(running, np.stack([total, inner, 0 * total], axis=-1), rtol=1e-4)
    np.testing.assert_allclose(pmi.density(idata).values * total[..., None], pmi.intensity(idata))


@over(dimensions=2)
def test_maps(row):
    model, idata = ramp_fit(row)
    image = pmi.plot_intensity(idata).collections[0].get_array()
    assert image[:, -20:].mean() > 2.5 * image[:, :20].mean()
    assert pmi.plot_map(idata, statistic="sd").get_xlim() == (10, 14)
    assert pmi.plot_marginal(idata, "y").get_xlabel() == "y"
    assert len(pmi.plot_prior(model, curves=2, random_seed=1)) == 2


@over(dimensions=2)
@pytest.mark.parametrize(
    "points",
    [np.zeros((0, 2)), [[10, -1], [14, 0], [10, 0]], np.repeat(EVENTS.points[:30], 3, axis=0)],
    ids=["none", "corners", "tripled"],
)
def test_awkward_patterns_give_a_finite_fit(row, points):
    idata = row.fit(pmi.Events(points, WINDOW), **SHORT)
    assert np.isfinite(idata.posterior["intensity"]).all()
    assert np.isfinite(idata.log_likelihood["events"]).all()
    assert abs(pmi.expected_count(idata).median() - len(points)) < 2 + 0.2 * len(points)


@over(dimensions=2)
def test_units_and_origin_change_nothing(row):
    scale, shift = np.array([1000, 1000 if row.isotropic else 0.01]), np.array([5e6, 0])
    moved = pmi.Events(
        EVENTS.points * scale + shift, (np.transpose(WINDOW) * scale + shift).T, replicates=2
    )
    ours, theirs = (
        flat(idata.posterior["intensity"]) for idata in (ramp_fit(row)[1], row.fit(moved, **SHORT))
    )
    assert (
        np.mean(np.abs(ours.mean(axis=0) - scale.prod() * theirs.mean(axis=0)) / ours.std(axis=0))
        < 0.25
    )


@over(dimensions=2)
@pytest.mark.filterwarnings("ignore::pymc_intensity.LooWarning")
@pytest.mark.thorough
def test_a_polygon_with_a_hole_and_an_exposure(row, tmp_path):
    shape = shapely.Polygon(
        [(0, 0), (4, 0), (4, 1), (0, 3)], [[(1, 0.5), (2, 0.5), (2, 1.5), (1, 1.5)]]
    )
    people = xr.DataArray([[1.0, 1], [2, 2]], {"x": [1, 3], "y": [0.75, 2.25]})
    events = pmi.Events(
        pmi.simulate(lambda x, y: 30 * (1 + (x > 2)), shape, random_seed=1).points,
        shape,
        exposure=people,
    )
    model = row.build(events)
    pmi.save(quick(model, **SHORT), tmp_path / "fit.nc")
    idata, left = pmi.load(tmp_path / "fit.nc"), shapely.box(-1, -1, 2, 9)
    whole, part = pmi.expected_count(idata), pmi.expected_count(idata, region=left)
    for draws, area in ((whole, 7), (part, 4), (whole - part, 3)):
        assert abs(draws.mean() - 30 * area) < 3.5 * draws.std() < 12 * area
    np.testing.assert_allclose(part, pmi.expected_count(idata, (0, 0), (2, 3)), rtol=0.01)
    few = idata.sel(draw=slice(0, 1))
    slow = pm.stats.compute_log_likelihood(
        few, model=model, extend_inferencedata=False, progressbar=False, **uncompiled()
    )
    np.testing.assert_allclose(few.log_likelihood["events"], slow["events"], atol=1e-7)
    assert pmi.loo(idata, refits=0).n_data_points == len(events.record.cells) < 700
    again = pmi.simulate_events(idata, 10, random_seed=1)
    assert np.mean([new.n_events for new in again]) == pytest.approx(events.n_events, rel=0.1)
    assert shapely.intersects_xy(shape, *again[0].points.T).all()
    assert not {"dispersion", "pairs", "outlier"} & set(pmi.check(idata).findings)
    with pytest.raises(ValueError, match="outside the window's polygon"):
        pmi.intensity(idata, [1.5, 1])
