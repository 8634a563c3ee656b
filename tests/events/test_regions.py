"""Polygons, degrees and rasters."""

import io
import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

import pymc_intensity as pmi
from pymc_intensity.events.storage import packing

RING = shapely.box(0, 0, 4, 3).difference(shapely.box(1, 1, 2.1, 2))
SHAPE = shapely.MultiPolygon([RING, shapely.Polygon([(5, 0), (7, 0), (5, 3)])])
POINTS = [[0.5, 0.5], [4, 3], [5.5, 1]]


def raster(values, step=1.0):
    sizes = np.shape(values)
    return xr.DataArray(
        values, {"x": step * (np.arange(sizes[0]) + 0.5), "y": step * (np.arange(sizes[1]) + 0.5)}
    )


def test_every_form_of_polygon_gives_one_window(tmp_path):
    features = [{"type": "Feature", "geometry": part.__geo_interface__} for part in SHAPE.geoms]
    collection = {"type": "FeatureCollection", "features": features}
    (tmp_path / "w.geojson").write_text(json.dumps(collection))
    for window in (SHAPE, collection, tmp_path / "w.geojson", pmi.Events(POINTS, SHAPE).window):
        events = packing.unpack(*packing.pack(pmi.Events(POINTS, window)))
        assert events.window.equals(SHAPE) and events.area == pytest.approx(13.9)
        assert (
            events.record.cells.exposure.sum() == pytest.approx(13.9)
            and events.record.cells.counts.sum() == 3
        )


def test_coordinates_in_the_millions_change_nothing():
    far = np.array([4.5e6, 7.1e6])
    near, moved = (
        pmi.Events(POINTS, SHAPE),
        pmi.Events(POINTS + far, shapely.transform(SHAPE, lambda p: p + far)),
    )
    np.testing.assert_allclose(near.record.cells.exposure, moved.record.cells.exposure, atol=1e-8)


@pytest.mark.parametrize(
    ("points", "window", "message"),
    [
        ([[0.5, 0.5], [1.5, 1.5]], SHAPE, r"1 value.* outside the window's polygon.*1\.5"),
        (
            POINTS,
            shapely.Polygon([(0, 0), (7, 3), (7, 0), (0, 3)]),
            r"Self-intersection\[3\.5 1\.5\]",
        ),
        (POINTS, shapely.LineString([(0, 0), (1, 1)]), "polygons with an area"),
        (POINTS, {"type": "Feature"}, "not GeoJSON"),
        (POINTS, "nowhere.geojson", "a GeoJSON file"),
    ],
)
def test_faults_say_which_and_where(points, window, message):
    with pytest.raises(ValueError, match=message):
        pmi.Events(points, window)


def test_simulation_fills_the_polygon_alone():
    events = pmi.simulate(500, SHAPE, random_seed=1)
    assert events.n_events == pytest.approx(500 * 13.9, rel=0.04) and events.window.equals(SHAPE)


@pytest.mark.parametrize("west", [-30, 175])
def test_degrees_give_true_areas_also_across_the_date_line(west):
    def wrapped(lon):
        return (np.asarray(lon) + 180) % 360 - 180

    corners = np.column_stack([wrapped(west + np.array([0, 10, 10, 0])), [50, 50, 60, 60]])
    points = np.column_stack([wrapped([west + 1, west + 9]), [51, 59.5]])
    outline = shapely.segmentize(shapely.box(0, 50, 10, 60), 0.01)
    area = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(outline)[0] / 1e6
    for window in ([corners[:2, 0], (50, 60)], shapely.Polygon(corners)):
        events = packing.unpack(*packing.pack(pmi.Events(points, window, degrees=True)))
        assert events.area == pytest.approx(area, rel=1e-6) and "per square km" in repr(events)
        np.testing.assert_allclose(events.points, points, atol=1e-9)
    with pytest.warns(pmi.IntensityWarning, match="No window was given"):
        assert pmi.Events(points, degrees=True).area < area


def test_the_reader_takes_degrees_and_warns_of_them():
    text, window = "Longitude,Latitude\n10.5,50.1\n11,51\n", [(10, 12), (50, 52)]
    with pytest.warns(pmi.IntensityWarning, match="look like degrees.*lon= and lat="):
        assert pmi.read_events(io.StringIO(text), x=1, y=2, window=window, quiet=True).area == 4
    assert (
        30_000
        < pmi.read_events(io.StringIO(text), lon=1, lat=2, window=window, quiet=True).area
        < 32_000
    )
    with pytest.warns(pmi.IntensityWarning, match="degrees=True"):
        pmi.Events(pd.read_csv(io.StringIO(text)), window)
    with pytest.raises(ValueError, match="not a latitude"):
        pmi.Events([[50, 100]], [(0, 180), (0, 80)], degrees=True)


def test_rasters_of_any_resolution_order_and_kind():
    fine, coarse = (
        raster(np.arange(84.0).reshape(14, 6), 0.5),
        raster(np.array([["a", "b"]] * 4, object), 2.0),
    )
    layers = {"height": fine.isel(y=slice(None, None, -1)).transpose(), "soil": coarse}
    found = packing.unpack(*packing.pack(pmi.Events(POINTS, SHAPE, covariates=layers))).covariates
    np.testing.assert_array_equal(found["height"], fine)
    assert found["soil"].sel(x=0.25, y=[1.75, 2.25]).values.tolist() == ["a", "b"]


def test_a_thin_rim_is_filled_with_a_note_and_a_hole_is_an_error():
    values, box = np.add.outer(np.arange(70.0), np.zeros(30)), [(0, 7), (0, 3)]
    events = pmi.Events(POINTS, box, covariates={"z": raster(values, 0.1)[:-1]})
    assert "rim of 1.43%" in events.notes[0] and events.covariates["z"].max() == 68
    values[30:36, 10:16] = np.nan
    with pytest.raises(
        ValueError, match=r"'z' has no value on 1\.7% of the window, as at \(3\.15, 1\.15\)"
    ):
        pmi.Events(POINTS, box, covariates={"z": raster(values, 0.1)})
    values[30:36, 10:16], values[11:20, 11:19] = 1, np.nan  # in the polygon's hole
    assert not pmi.Events(POINTS, SHAPE, covariates={"z": raster(values, 0.1)}).notes


def test_the_gorillas():
    events = pmi.datasets.gorillas()
    assert events.n_events == 647 and events.area == pytest.approx(19_873_658.6, abs=0.5)
    assert "0.46%" in events.notes[0]
