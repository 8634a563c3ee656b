"""The additive model on maps."""

import numpy as np
import pytest
import shapely
import xarray as xr

import pymc_intensity as pmi
from pymc_intensity.models import additive
from pymc_intensity_cli import main
from support import quick

SHAPE = shapely.Point(5, 5).buffer(5).difference(shapely.box(4, 4, 6, 6))
CENTRES = {"x": np.arange(20) / 2 + 0.25, "y": np.arange(20) / 2 + 0.25}


def test_without_a_field_it_is_spatstats_ppm():
    """`ppm(gorillas ~ elevation)` with a fine quadrature, in spatstat 3.0-3."""
    table = pmi.coefficient_table(
        quick(additive(pmi.datasets.gorillas(), covariates="elevation", trend=None), 1000, tune=50)
    )
    theirs, errors = np.array([-17.582, 0.004165]), np.array([0.446, 0.000247])
    assert (np.abs(table["coefficient"] - theirs) < 0.2 * errors).all()
    np.testing.assert_allclose(table["sd"], errors, rtol=0.06)


@pytest.fixture(scope="module")
def risk():
    rng = np.random.default_rng(1)
    people, damp = rng.uniform(1, 9, (20, 20)), rng.normal(size=(20, 20))

    def rate(x, y):
        at = (2 * x).astype(int), (2 * y).astype(int)
        return (
            10
            * people[at]
            * np.exp(0.4 * damp[at] + 1.2 * np.exp(-((x - 2.5) ** 2 + (y - 5) ** 2) / 2))
        )

    rasters = {
        "covariates": {"damp": xr.DataArray(damp, CENTRES)},
        "exposure": xr.DataArray(people, CENTRES),
    }
    events = pmi.Events(pmi.simulate(rate, SHAPE, random_seed=1).points, SHAPE, **rasters)
    return quick(additive(events, trend_options={"bins": 32}), 100, tune=100)


def test_a_risk_with_a_covariate_and_a_hot_spot(risk):
    table, at = pmi.coefficient_table(risk), [[2.5, 5], [7.5, 5]]
    assert abs(table.loc["damp", "coefficient"] - 0.4) < 4 * table.loc["damp", "sd"] < 0.2
    parts = pmi.components(risk, at)
    np.testing.assert_allclose(parts["trend"].mean(("chain", "draw")), [33, 10], rtol=0.3)
    np.testing.assert_allclose(parts["trend"] * parts["covariates"], pmi.intensity(risk, at))
    assert [ax.get_title("left") for ax in pmi.plot_components(risk)[:2]] == ["trend", "covariates"]
    chances = pmi.plot_map(risk, level=20).collections[0].get_array()
    assert chances.mask.any() and (chances.min(), chances.max()) == (0, 1)


def test_the_raster_is_the_rate(risk, tmp_path):
    pmi.intensity_raster(risk, pixel=0.25).to_netcdf(tmp_path / "rate.nc", engine="h5netcdf")
    raster = xr.load_dataset(tmp_path / "rate.nc")
    assert raster["mean"].dims == ("y", "x") and raster["y"][0] > raster["y"][1]
    assert raster["mean"].sel(x=5.125, y=5.125).isnull()
    assert raster["mean"].sel(x=2.625, y=3.125) == pytest.approx(
        float(pmi.intensity(risk, [2.625, 3.125]).mean())
    )


def test_the_pair_correlation_finds_clusters_and_nothing_else():
    rng = np.random.default_rng(1)
    points = pmi.simulate(4, SHAPE, random_seed=1).points
    twins = points + rng.normal(0, 0.02, points.shape)
    clustered = np.vstack([points, twins[shapely.contains_xy(SHAPE, *twins.T)]])
    verdicts = [
        pmi.check(quick(additive(pmi.Events(p, SHAPE), trend=None), 100, tune=20))
        for p in (points, clustered)
    ]
    assert (
        "pairs" not in verdicts[0].findings
        and "cluster more tightly" in verdicts[1].findings["pairs"]
    )
    assert verdicts[1].plot()[2].get_ylabel() == "pair correlation"


def test_positions_are_degrees_across_the_date_line():
    events = pmi.simulate(
        lambda lon, lat: 2e-3 * (1 + 2 * (lon > 180)),
        [(178, -178), (-20, -18)],
        degrees=True,
        random_seed=1,
    )
    idata = quick(additive(events, trend_options={"bins": 8}), 100, tune=100)
    np.testing.assert_allclose(
        pmi.intensity(idata, [[178.7, -19], [-178.7, -19]]).mean(("chain", "draw")),
        [2e-3, 6e-3],
        rtol=0.4,
    )
    east = pmi.expected_count(idata, region=shapely.box(-180, -20, -178, -18)).mean()
    assert float(east) == pytest.approx(np.sum(events.points[:, 0] < 0), rel=0.1)
    assert pmi.plot_map(idata).xaxis.get_major_formatter()(181, 0) == "-179"
    assert "WGS 84" in pmi.intensity_raster(idata, pixel=0.5)["crs"].attrs["crs_wkt"]


@pytest.mark.parametrize(
    "options",
    [{"cycles": [1]}, {"noise": True}, {"trend": "sparse_gp"}, {"trend_options": {"inducing": 3}}],
)
def test_what_the_plane_cannot_honour_is_refused(options):
    with pytest.raises(ValueError, match="In the plane"):
        additive(pmi.datasets.maples(), **options)


def test_the_command_line_takes_a_polygon_and_rasters(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt(
        "nests.csv",
        pmi.simulate(2, SHAPE, random_seed=1).points,
        delimiter=",",
        header="a,b",
        comments="",
    )
    (tmp_path / "park.geojson").write_text(shapely.to_geojson(SHAPE))
    xr.Dataset({"z": xr.DataArray(np.eye(20), CENTRES)}).to_netcdf("land.nc", engine="h5netcdf")
    data = [
        "nests.csv",
        "--x",
        "a",
        "--y",
        "b",
        "--window",
        "park.geojson",
        "--covariates",
        "land.nc",
    ]
    short = [
        "--quiet",
        "--draws",
        "50",
        "--tune",
        "50",
        "--chains",
        "2",
        "--refits",
        "0",
        "--out",
        "out",
    ]
    assert main(["fit", *data, "--model", "additive", *short]) == 0
    idata = pmi.load("out/additive.nc")
    assert (
        pmi.events_of(idata).area == pytest.approx(SHAPE.area)
        and pmi.coefficients(idata)["term"] == "z"
    )
