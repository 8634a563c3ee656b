import json

import numpy as np
import pandas as pd
import pytest
import shapely

import pymc_intensity as pmi
from pymc_intensity.events.space.districts import Districts
from support.places import EAST, REGION, SQUARE, WEST, YEAR, drifting, located, raster

ROWS = drifting(60)


def test_each_place_stays_with_its_time():
    shuffled = ROWS.sample(frac=1, random_state=1)
    events = located(shuffled, marks=shuffled["x"])
    np.testing.assert_allclose(events.places, ROWS[["x", "y"]])
    np.testing.assert_allclose(events.marks, ROWS["x"])
    by_label = pmi.Events(ROWS["time"], YEAR, places=shuffled[["x", "y"]], region=REGION)
    np.testing.assert_allclose(by_label.places, ROWS[["x", "y"]])


@pytest.mark.parametrize("step", ["s", "D"])
def test_a_stretch_keeps_its_own_places(step):
    rows = ROWS.assign(time=ROWS["time"].dt.floor(step))
    part = located(rows).between("2021-04-01", "2021-09-01")
    kept = rows[rows["time"].between("2021-04-01", "2021-09-01", inclusive="left")]
    np.testing.assert_allclose(part.places, kept[["x", "y"]])


def test_the_times_and_the_places_can_be_taken_apart():
    weather = pd.DataFrame({"temp": [1.0, 2.0]}, pd.to_datetime(["2021-01-01", "2021-06-01"]))
    events = located(ROWS, covariates={"temp": weather["temp"], "height": raster(np.add)})
    assert events.in_time().places is None and list(events.in_time().covariates) == ["temp"]
    assert events.in_space().area == 75 and events.region.equals(REGION)
    assert list(events.in_space().covariates) == ["height"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"places": np.ones((5, 2))}, "60 times and 5 places"),
        ({"places": np.ones((60, 3))}, "a row of x and y"),
        ({"places": np.full((60, 2), 7.0)}, "outside the region"),
        ({"places": np.full((60, 2), np.nan)}, "places: 60 values are NaN"),
        ({"places": None}, "region goes with places="),
    ],
)
def test_bad_places_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pmi.Events(ROWS["time"], YEAR, region=REGION, **options)


def test_a_missing_region_is_mentioned():
    with pytest.warns(pmi.IntensityWarning, match="No region was given"):
        located(ROWS, region=None)


@pytest.mark.parametrize("name", sorted(set(pmi.models.ZOO) - {"additive"}))
def test_other_models_say_which_takes_places(name):
    with pytest.raises(ValueError, match="the model additive can"):
        pmi.models.ZOO[name](located(ROWS))


def test_nothing_drops_the_places_in_silence():
    events = located(ROWS)
    for call in (
        lambda: events.fold("7D"),
        lambda: pmi.Panel({"a": events}),
        lambda: pmi.monitor(events, "2021-10-01"),
        lambda: pmi.impact(events, "2021-10-01"),
    ):
        with pytest.raises(ValueError, match=r"events\.in_time\(\)"):
            call()


def test_patterns_must_share_their_window():
    points = ROWS[["x", "y"]]
    with pytest.raises(ValueError, match="'a' and 'b' have different windows"):
        pmi.Panel({"a": pmi.Events(points, REGION), "b": pmi.Events(points, SQUARE)})


def test_the_reader_takes_a_time_with_coordinates(tmp_path):
    ROWS.sample(frac=1, random_state=1).to_csv(path := tmp_path / "rows.csv", index=False)
    (border := tmp_path / "border.geojson").write_text(shapely.to_geojson(REGION))
    read = pmi.read_events(path, time="time", x="x", y="y", window=YEAR, region=border, quiet=True)
    np.testing.assert_allclose(read.places, ROWS[["x", "y"]])
    assert read.region.equals(REGION) and (read.times == ROWS["time"]).all()


def test_the_reader_mentions_what_it_left_unused(tmp_path):
    ROWS.to_csv(path := tmp_path / "rows.csv", index=False)
    times = pmi.read_events(path, window=YEAR, quiet=True)
    points = pmi.read_events(path, x="x", y="y", window=SQUARE, quiet=True)
    assert "coordinates in 'x' and 'y' were not used" in " ".join(times.notes)
    assert "dates in 'time' were not used" in " ".join(points.notes)


def test_districts_are_cut_to_the_region_and_named(tmp_path):
    features = [
        {
            "type": "Feature",
            "properties": {"NAME_0": "a", "NAME_1": name},
            "geometry": shape.__geo_interface__,
        }
        for name, shape in {"west": WEST, "east": EAST}.items()
    ]
    path = tmp_path / "districts.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    districts = Districts.of(pattern := located(ROWS).in_space(), path)
    assert districts.names == ["west", "east"]
    edges = np.array([0, 3, 6, 10.0]), np.array([0, 4, 10.0])
    np.testing.assert_allclose(districts.weights(edges).sum(axis=0), [50, 25])
    with pytest.raises(ValueError, match="'far' lies outside"):
        Districts.of(pattern, {"far": shapely.box(6, 6, 9, 9)})


def test_a_district_that_could_go_either_way_round_the_globe_is_refused():
    pattern = pmi.Events([[170, 5], [-150, 5]], [(165, -140), (0, 10)], degrees=True)
    with pytest.raises(ValueError, match="either way round the globe"):
        Districts.of(pattern, [shapely.box(-179, 0, 179, 10)])
    across = Districts.of(pattern, [[(175, -174), (0, 10)], shapely.box(175, 0, 186, 10)])
    np.testing.assert_allclose(shapely.area(across.shapes), pattern.area / 5)


def test_a_bad_latitude_is_blamed_on_the_places():
    with pytest.raises(ValueError, match=r"^places"):
        pmi.Events([1, 2], (0, 3), places=[[10, 40], [40, -120]], degrees=True)


def test_the_bundled_sets():
    fires, cancers = pmi.datasets.fires(), pmi.datasets.chorley()
    assert fires.places.shape == (3836, 2) and fires.region.area == pytest.approx(79355, abs=1)
    assert {name: events.n_events for name, events in cancers.items()} == {
        "larynx": 58,
        "lung": 978,
    }
