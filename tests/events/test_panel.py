"""Panels: how they are made, what they refuse, and who is whose neighbour."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
from shapely.geometry import mapping

import pymc_intensity as pmi
from pymc_intensity.events.panels.neighbours import Neighbours
from pymc_intensity.events.panels.packed import PackedPanel
from pymc_intensity.events.storage.packing import difference
from support.panels import as_panel, days, shop_counts

COUNTS = shop_counts(3, 10)


def counted(counts, start="2024-01-01", freq="D", **options):
    edges = pd.date_range(start, periods=len(counts) + 1, freq=freq)
    return pmi.Events.from_counts(counts, edges, **options)


def test_long_and_wide_files_give_the_same_panel(tmp_path):
    wide = COUNTS.rename_axis("day").reset_index()
    wide.to_csv(tmp_path / "wide.csv", index=False)
    wide.melt("day", var_name="shop", value_name="sales").to_csv(tmp_path / "long.csv", index=False)
    long = pmi.read_events(tmp_path / "long.csv", time="day", count="sales", group="shop")
    assert type(long) is dict
    for series in (long, pmi.read_events(tmp_path / "wide.csv", time="day", count=list(COUNTS))):
        np.testing.assert_array_equal(pmi.Panel(series).counts[list(COUNTS)], COUNTS)


def test_each_series_keeps_its_own_window_and_gaps():
    late = counted([5, 0, 7], "2024-01-04", gaps=[("2024-01-05", "2024-01-06")])
    panel = pmi.Panel({"early": counted([1, 2]), "late": late, "zero": counted([0] * 4)})
    nan = np.nan
    expected = [[1, 2, nan, nan, nan, nan], [nan, nan, nan, 5, nan, 7], [0, 0, 0, 0, nan, nan]]
    np.testing.assert_array_equal(panel.counts.T, expected)
    assert panel["late"] is late and panel.window[1] == pd.Timestamp("2024-01-07")
    assert panel.total.counts.tolist() == [1, 2, 0, 5, 0, 7]
    assert panel.total.record.exposure_between(np.arange(7.0)).tolist() == [2, 2, 1, 2, 0, 1]


def test_a_missing_count_is_a_gap():
    counts = COUNTS.astype(float).mask(COUNTS > 12)
    np.testing.assert_array_equal(as_panel(counts).counts, counts)


@pytest.mark.parametrize(
    "exposure",
    [
        {"shop 0": 1, "shop 1": 2, "shop 2": 3},
        pd.Series({"shop 2": 3, "shop 0": 1, "shop 1": 2}),
        (COUNTS * 0 + [1, 2, 3]).iloc[:, ::-1],
    ],
)
def test_an_exposure_goes_by_name(exposure):
    panel = as_panel(COUNTS, exposure=exposure)
    assert [events.record.exposure.total for events in panel.values()] == [10, 20, 30]


def test_covariates_go_by_name_or_hold_for_all():
    rain, size = np.arange(10.0), {"shop 0": 1, "shop 1": 5, "shop 2": 9}
    for given in ({"rain": rain, "size": size}, {n: {"rain": rain, "size": size[n]} for n in size}):
        table = as_panel(COUNTS, covariates=given)["shop 1"].covariates
        assert table["rain"].tolist() == rain.tolist() and set(table["size"]) == {5}
    by_row = as_panel(COUNTS, covariates=pd.Series(size).to_frame("size"))
    assert by_row["shop 2"].covariates["size"].tolist() == [9]
    with pytest.raises(ValueError, match="has nothing for 'shop 2'"):
        as_panel(COUNTS, exposure={"shop 0": 1, "shop 1": 2})


def test_names_are_whole_numbers_or_text():
    events = counted([1, 2])
    assert list(pmi.Panel({np.int64(7): events, 3: events})) == [7, 3]
    panel = pmi.Panel({("north", 1): events, 2.0: events})
    assert list(panel) == ["north, 1", "2"] and ("north", 1) in panel and "south" not in panel
    with pytest.raises(ValueError, match="Two series have the name '1'"):
        pmi.Panel({1: events, "1": events})


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (counted([1, 2], freq="7D"), "intervals do not match: 'b' has one from 2024-01-01"),
        (counted([1, 2], "2024-01-01 06:00"), "intervals do not match"),
        (counted([1, 2], unit="hour"), "units do not match: 'a' has day, and 'b' has hour"),
        (counted([1, 2], exposure=3), "'a' has no exposure, and 'b' has an exposure"),
        (counted([1, 2], covariates={"x": [1, 2]}), "'b' has the covariates x"),
        (pmi.Events.from_counts([1], days(1).tz_localize("UTC")), "the time zone UTC"),
        (pmi.Events.from_counts([1], [0, 1], unit="day"), "numbers for times"),
        (pmi.Events(days(1), days(1)), "'a' has counts, and 'b' has times"),
        (counted([1] * 14).fold("week"), "'b' is folded"),
    ],
)
def test_series_that_do_not_match_are_refused(other, message):
    with pytest.raises(ValueError, match=message):
        pmi.Panel({"a": counted([1] * 14), "b": other})


def test_a_bad_count_names_its_series():
    with pytest.raises(ValueError, match=r"In the series 'b', counts: 1 value is negative"):
        pmi.Panel.from_counts({"a": [1, 2], "b": [1, -2]}, [0, 1, 2])


def test_packing_keeps_every_series():
    marked = pmi.Events([1.0, 2.5], (0, 4), marks=["x", "yy"])
    panel = pmi.Panel(
        {"a": marked, "b": pmi.Events([5.0], (3, 9), marks=[0.5]), "c": pmi.Events([], (0, 2))}
    )
    packed = PackedPanel.of(panel)
    again = PackedPanel(packed.arrays, json.loads(json.dumps(packed.settings))).panel
    assert [difference(panel[name], again[name]) for name in panel] == [None] * 3
    assert again["a"].marks.tolist() == ["x", "yy"] and again.window == (0, 9)


def test_names_stay_text_in_html():
    page = pmi.Panel({"<b>": counted([1]), "x": counted([2])})._repr_html_()
    assert "&lt;b&gt;" in page and "<b>" not in page


NAMES = ["a", "b", "c", "island"]
BOXES = {name: shapely.box(x, 0, x + 1, 1) for name, x in zip(NAMES, [0, 1, 2, 7], strict=True)}
FEATURES = [
    {"type": "Feature", "properties": {"code": k, "name": n}, "geometry": mapping(BOXES[n])}
    for k, n in enumerate(NAMES[::-1])
]


@pytest.mark.parametrize(
    "given",
    [
        [("b", "a"), ("a", "b"), ("c", "b")],
        pd.DataFrame({"from": ["a", "b"], "to": ["b", "c"]}),
        {"b": ["a", "c"], "island": []},
        BOXES,
        {"type": "FeatureCollection", "features": FEATURES},
    ],
    ids=["pairs", "table", "lists", "polygons", "GeoJSON"],
)
def test_neighbours_in_any_form(given):
    assert Neighbours.of(given, NAMES).pairs.tolist() == [[0, 1], [1, 2]]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([("a", "iland")], "'iland', which is none of the panel's series. Did you mean 'island'"),
        (BOXES | {"d": BOXES["a"]}, "'d', which is none"),
        ({"a": BOXES["a"]}, "none for the series 'b'"),
        ([("a", "a")], "with itself"),
        (["ab", "bc"], "must be pairs of names"),
        (BOXES | {"a": shapely.Point(0, 0)}, "The border of 'a' must be made of polygons"),
    ],
)
def test_bad_neighbours_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        Neighbours.of(given, NAMES)
