"""Rows go by their index and their recorded time. No order, unit, zone or origin changes that."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import pymc_intensity as pmi
from pymc_intensity.events.space.polygons import region_in_offsets
from pymc_intensity.events.space.region import Region
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.models.log_linear.expressions import Sites, evaluate

DAYS = pd.date_range("2023-03-10", periods=31)
SEEDS = st.integers(0, 10**6)
UNITS = st.sampled_from(["second", "hour", "day", "week", "month", "year"])
ZONES = st.sampled_from([None, "UTC", "Europe/Berlin", "America/New_York", "Asia/Kolkata"])
INDEXES = {
    "starts": (DAYS, DAYS[:-1]),
    "ends": (DAYS, DAYS[1:]),
    "noons": (DAYS, DAYS[:-1] + pd.Timedelta("12h")),
    "periods": (DAYS, DAYS[:-1].to_period("D")),
    "text": (DAYS, DAYS[:-1].astype(str)),
    "years": (np.arange(1990, 2021), pd.Index(np.arange(1990, 2020))),
    "halves": (np.arange(31) / 2, pd.Index(np.arange(30) / 2)),
}


@given(SEEDS, st.sampled_from(list(INDEXES)))
def test_shuffling_indexed_counts_exposure_and_covariates_changes_nothing(seed, kind):
    (edges, index), rng = INDEXES[kind], np.random.default_rng(seed)
    table = pd.DataFrame(
        {"n": rng.poisson(9, 30), "e": 1 + rng.random(30), "x": rng.random(30)}, index
    )
    counts, exposure, covariates = (
        table[key].iloc[rng.permutation(30)] for key in ("n", "e", ["x"])
    )
    events = pmi.Events.from_counts(counts, edges, exposure=exposure, covariates=covariates)
    np.testing.assert_array_equal(events.counts, table["n"])
    np.testing.assert_array_equal(events.exposure["exposure"], table["e"])
    np.testing.assert_array_equal(events.covariates["x"], table["x"])


def test_the_row_numbers_that_sorting_leaves_are_no_times():
    table = pd.DataFrame({"t": [2, 0, 1], "n": [7, 5, 6], "x": [0.7, 0.5, 0.6]}).sort_values("t")
    events = pmi.Events.from_counts(table["n"], range(4), covariates=table[["x"]])
    assert events.counts.tolist() == [5, 6, 7] and events.covariates["x"].tolist() == [
        0.5,
        0.6,
        0.7,
    ]
    with pytest.warns(pmi.IntensityWarning, match="reset_index"):
        pmi.Events.from_counts([5, 6, 7], range(4), covariates=table[["x"]])


def test_counts_in_order_take_the_times_of_their_edges():
    counts = pd.Series(range(30), DAYS[:-1] - pd.Timedelta(days=365))
    events = pmi.Events.from_counts(counts, DAYS, covariates=counts[::-1].to_frame("x"))
    assert events.counts.tolist() == events.covariates["x"].tolist() == list(range(30))


def test_a_table_of_other_dates_is_refused():
    frame = pd.DataFrame({"x": range(30)}, DAYS[:-1] + pd.Timedelta(days=5))
    with pytest.raises(ValueError, match="no row of its own for the interval from 2023-03-10"):
        pmi.Events.from_counts(np.ones(30, int), DAYS, covariates=frame)


@given(SEEDS)
def test_marks_stay_with_their_events(seed):
    times = pd.Series(np.random.default_rng(seed).random(9), list("abcdefghi"))
    events = pmi.Events(times, (0, 1), marks=(10 * times).sample(frac=1, random_state=seed))
    np.testing.assert_allclose(events.marks, 10 * events.times)
    events = pmi.Events.from_replicates([times], (0, 1), marks=[times[::-1]])
    np.testing.assert_allclose(events.marks, events.times)


@given(SEEDS, UNITS, ZONES, st.booleans(), st.booleans())
def test_a_date_takes_its_own_days_row_in_any_unit_zone_and_window(seed, unit, zone, closed, late):
    rng, days = np.random.default_rng(seed), DAYS.tz_localize(zone)
    counts = (1 + rng.poisson(3, 31)) * (np.arange(31) >= late)  # perhaps none on the first day
    table = pd.DataFrame({"day": np.arange(31.0)}, days).sample(frac=1, random_state=seed)
    end = DAYS[-1] + pd.Timedelta(days=int(not closed))
    events = pmi.Events(
        days.repeat(counts), (DAYS[0], end), unit=unit, covariates=table, exposure=1 + table["day"]
    )
    assert "to the day" in repr(events)
    record = events.record
    np.testing.assert_array_equal(record.counts, counts)
    sites = Sites.between(events.axis, record.breaks, events._covariates)
    np.testing.assert_array_equal(sites.frame["day"], np.arange(31))
    np.testing.assert_array_equal(record.exposure.at(midpoints(record.breaks)), 1 + np.arange(31))
    assert events.axis.labels(record.lattice()).round("s").equals(days)
    if zone is None:
        np.testing.assert_array_equal(evaluate(["weekend"], sites), DAYS.day_of_week > 4)


def test_dates_in_a_zone_get_a_window_that_ends_at_midnight():
    days = pd.date_range("2023-03-01", "2023-03-26", tz="Europe/Berlin")  # the last has 23 hours
    with pytest.warns(pmi.IntensityWarning, match="No window"):
        events = pmi.Events(days.repeat(3))
    assert events.window[1] == pd.Timestamp("2023-03-27", tz="Europe/Berlin")


def test_another_zone_keeps_the_instants():
    events = pmi.datasets.tweets()
    local = events.tz_convert("America/New_York")
    assert (local.times == events.times).all() and local.times.hour[0] == events.times.hour[0] - 4
    with pytest.raises(ValueError, match="have a time zone"):
        pmi.datasets.coal().tz_convert("UTC")


@given(st.integers(-180, 179), st.floats(-3, 1.5), st.booleans())
def test_the_longitudes_origin_changes_no_area(west, start, wrapped):
    def area(west):
        def lon(x):
            return (x + 180) % 360 - 180 if wrapped else x

        events = pmi.Events([[lon(west + 1), 51]], [(west, lon(west + 2)), (50, 52)], degrees=True)
        region = shapely.box(west + start, 49, west + start + 3.5, 51)
        window = shapely.box(0, 0, *events.axis.lengths)
        return region_in_offsets(region, events.axis).intersection(window).area / events.area

    overlap = min(start + 3.5, 2) - max(start, 0)
    assert area(west) == pytest.approx(area(10), rel=1e-9) == pytest.approx(overlap / 4, rel=0.02)


def test_a_wide_polygon_is_taken_as_written_and_columns_by_their_names():
    events = pmi.Events([[0, 0]], shapely.box(-170, -60, 170, 70), degrees=True)
    assert events.window == ((-170, 170), (-60, 70)) and "-170 to 170 by -60 to 70" in repr(events)
    frame = pd.DataFrame({"lat": [51.0], "lon": [11.5]})
    np.testing.assert_allclose(
        pmi.Events(frame, [(10, 12), (50, 52)], degrees=True).points, [[11.5, 51]]
    )


def test_a_stray_point_is_named():
    points = np.vstack([np.random.default_rng(1).uniform([10, 50], [11, 51], (99, 2)), [0, 0]])
    with pytest.warns(pmi.IntensityWarning, match=r"1 event far from the rest.*\(-?0.0, -?0.0\)"):
        pmi.Events(points, degrees=True)


@given(SEEDS)
def test_a_polygons_area_in_each_box_is_shapelys(seed):
    rng = np.random.default_rng(seed)
    discs = shapely.buffer(
        shapely.points(rng.uniform(0, 9, (4, 2))), rng.uniform(1, 3, 4), quad_segs=3
    )
    shape = shapely.union_all([*discs[1:], shapely.box(2, 2, 5, 4)]).difference(discs[0])
    x, y = (np.unique(np.append(rng.uniform(0, 9, 5), [2, 4])) for _ in range(2))
    boxes = shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:]).ravel()
    theirs = shapely.area(shapely.intersection(boxes, shape))
    np.testing.assert_allclose(Region(shape).areas((x, y)), theirs, atol=1e-9)


@pytest.mark.parametrize(
    "attrs", [{"_FillValue": -9999}, {"nodata": -9999.0}, {"nodatavals": (-9999,)}]
)
def test_a_rasters_no_data_value_is_none(attrs):
    values, centres = np.full((10, 10), 40, "i2"), np.arange(10) + 0.5
    values[4, 4] = -9999
    raster = xr.DataArray(values, {"x": centres, "y": centres}, ("x", "y"), "z")
    declared = raster.assign_attrs(attrs | {"scale_factor": 0.5})
    assert (
        pmi.Events([[1, 1]], [(0, 10), (0, 10)], covariates=declared).covariates["z"] == 20
    ).all()
    with pytest.warns(pmi.IntensityWarning, match="holds -9999"):
        pmi.Events([[1, 1]], [(0, 10), (0, 10)], covariates=raster)


def test_decimals_are_numbers():
    amounts = [Decimal("0.5"), Decimal("1.5")]
    events = pmi.Events.from_counts([1, 2], range(3), covariates={"x": amounts}, exposure=amounts)
    assert events.covariates["x"].tolist() == events.exposure["exposure"].tolist() == [0.5, 1.5]
    assert pmi.Events([1, 2], (0, 3), marks=amounts).marks.tolist() == [0.5, 1.5]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["Rain", "rain"] * 4, "'Rain' and 'rain'"),
        (["caf\u00e9", "cafe\u0301"] * 4, r"Unicode form.*\\xe9"),
        (["other", "other."] * 4, "final full stop"),
        ([f"{k} kg" for k in range(7)] + ["3 lb"], "8 values were taken as categories"),
    ],
)
def test_doubtful_categories_are_named(values, message):
    with pytest.warns(pmi.IntensityWarning, match=message):
        pmi.Events.from_counts(np.ones(8, int), range(9), covariates={"x": values})
