"""Months and years are the calendar's, in folding and in forecasts; and periods may differ."""

import time

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

import pymc_intensity as pmi
from support import quick


def test_the_first_of_each_month_folds_to_the_first_day():
    times = pd.date_range("2019-01-01 12:00", periods=30, freq="MS")
    folded = pmi.Events(times, ("2019-01-01", "2021-07-01")).fold("month")
    np.testing.assert_allclose(folded.times, 0.5)
    assert folded.exposure["replicates"].tolist() == [30, 28, 27, 17]


def test_a_date_folds_to_one_day_of_the_year():
    times = pd.to_datetime(
        [f"{y}-{day} 01:00" for y in range(2001, 2013) for day in ("01-01", "03-01")]
    )
    folded = pmi.Events(times, ("2001-01-01", "2013-01-01"), resolution=0).fold("year")
    np.testing.assert_allclose(folded.times, np.repeat([0, 60], 12) + 1 / 24)


@pytest.mark.parametrize(("step", "parts"), [("D", 366), ("7D", 52), ("MS", 12)])
def test_counts_fold_by_year(step, parts):
    edges = pd.date_range("2018-01-01", "2022-01-01", freq=step)
    counts = 10 * (edges[1:] - edges[:-1]).days
    record = pmi.Events.from_counts(counts, edges).fold("year").record
    assert len(record.counts) == parts
    np.testing.assert_allclose(record.counts / record.exposure_between(record.breaks), 10)


@pytest.mark.parametrize("every", ["month", "MS", None])
def test_forecasts_by_month_start_on_the_first(every):
    edges = pd.date_range("2020-01-01", "2022-01-01", freq="MS")
    idata = quick(pmi.models.gamma_chain(pmi.Events.from_counts([300] * 24, edges)), 20)
    ahead = pmi.forecast(idata, "2022-07-01", every=every, random_seed=1)
    assert list(ahead["interval"].values) == list(pd.date_range("2022-01-01", periods=6, freq="MS"))


def test_no_peak_lies_in_hours_that_nobody_watched():
    edges = pd.date_range("2023-03-01", periods=24 * 10 + 1, freq="h")
    open_ = ((edges.hour >= 9) & (edges.hour < 17))[:-1].astype(int)
    events = pmi.Events.from_counts(5 * open_, edges, replicates=open_, unit="hour").fold("1D")
    hours = pmi.peak(quick(pmi.models.gamma_chain(events)))["time"]
    assert hours.min() >= 9 and hours.max() <= 17


@pytest.mark.parametrize("zone", [tz.tzlocal, tz.gettz])
def test_the_local_zone_keeps_its_daylight_saving(zone, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Europe/Berlin")
        time.tzset()
        times = pd.date_range("2023-01-10 09:00", periods=12, freq="30D").tz_localize(zone())
        folded = pmi.Events(times, ("2023-01-01", "2024-01-01"), unit="hour").fold("1D")
    time.tzset()
    np.testing.assert_allclose(folded.times, 9)


def folded_days(shape):
    rng = np.random.default_rng(1)
    counts = rng.poisson(200 * rng.gamma(shape, 1 / shape, 150))
    times = np.repeat(np.arange(150), counts) + rng.beta(2, 2, counts.sum())
    return quick(pmi.models.gamma_chain(pmi.Events(times, (0, 150)).fold(1)), 1000)


def test_periods_that_differ_are_found_and_widen_the_forecast(tmp_path):
    pmi.save(folded_days(8), tmp_path / "fit.nc")
    idata = pmi.load(tmp_path / "fit.nc")
    assert "periods" in pmi.check(idata).findings
    spread = pmi.forecast(idata, 151, random_seed=1)["count"].std()
    # An sd from 150 gamma(8) factors has a standard error of 7%.
    assert spread == pytest.approx(np.sqrt(200 + 200**2 / 8), rel=0.2)


def test_periods_that_are_alike_are_left_alone():
    idata = folded_days(1e12)
    assert "periods" not in pmi.check(idata).findings
    spread = pmi.forecast(idata, 151, random_seed=1)["count"].std()
    assert spread == pytest.approx(np.sqrt(200), rel=0.06)
