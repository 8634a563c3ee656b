"""`monitor` on waves and on parts of intervals, and `impact` on short histories."""

import numpy as np
import pandas as pd
import pytest
import short_records

import pymc_intensity as pmi
from pymc_intensity_cli import main
from support.panels import days

QUIET = {"random_seed": 1, "cores": 1, "progressbar": False}


def office_calls(length, end, seed=0):
    """200 on each weekday and 20 on the others, from 09:00 to 17:00."""
    rng, dates = np.random.default_rng(seed), days(length)[:-1]
    counts = rng.poisson(np.where(dates.day_of_week < 5, 200, 20))
    times = dates.repeat(counts) + pd.to_timedelta(rng.uniform(9, 17, counts.sum()), unit="h")
    window = dates[0], dates[-1] + pd.Timedelta(end)
    return pmi.Events(times[times < window[1]], window)


@pytest.mark.parametrize(("end", "expected"), [("8h", 0), ("13h", 100), ("18h", 200)])
def test_a_part_of_a_day_expects_its_own_hours(end, expected):
    table = pmi.monitor(office_calls(73, end), days(63)[-1], every="1D", direction="both")
    assert table["expected"].iloc[-1] == pytest.approx(expected, rel=0.08, abs=2)
    assert not table["alarm"].iloc[-1]


@pytest.mark.parametrize("every", ["12h", "3D", "7D"])
def test_cycles_are_integrated_over_intervals_that_cannot_show_them(every):
    table = pmi.monitor(office_calls(130, "18h"), days(98)[-1], every=every, direction="both")
    errors = (table["observed"] - table["expected"]) / np.sqrt(table["expected"] + 1)
    assert errors.abs().max() < 3.5 and table["alarm"].sum() <= 1


def test_covariates_are_integrated_over_each_week():
    rng = np.random.default_rng(0)
    promo = rng.random(350) < 0.2
    counts = rng.poisson(100 * 3.0**promo)
    events = pmi.Events.from_counts(counts, days(350), covariates={"promo": promo})
    table = pmi.monitor(events, days(280)[-1], every="7D")
    weekly = (100 * 3.0**promo)[280:].reshape(-1, 7).sum(axis=1)
    np.testing.assert_allclose(table["expected"], weekly, rtol=0.04)


@pytest.mark.parametrize("run", [1, 7])
def test_a_wave_after_earlier_waves(run):
    time = np.arange(700)
    waves = [(40, 12, 1400), (230, 30, 350), (450, 20, 120), (670, 13, 1100)]
    means = 50 + sum(height * np.exp(-(((time - at) / sd) ** 2) / 2) for at, sd, height in waves)
    counts = np.random.default_rng(0).poisson(means).reshape(-1, run).sum(axis=1)
    table = pmi.monitor(pmi.Events.from_counts(counts, days(700)[::run]), days(560)[-1])
    first = table[table["alarm"]].iloc[0]
    assert days(630)[-1] < first["start"] and first["observed"] / run < 500


def test_a_season_that_comes_every_year_is_no_wave():
    weeks = np.arange(300)
    counts = np.random.default_rng(0).poisson(200 * np.exp(1.5 * np.sin(weeks * 2 * np.pi / 52.18)))
    events = pmi.Events.from_counts(counts, days(2100)[::7])
    assert not pmi.monitor(events, days(1100)[-1]).attrs["watched"].marks["wave"].any()


def test_a_clear_move_the_other_way_is_mentioned(tmp_path, capsys):
    counts = np.random.default_rng(0).poisson([2000] * 115 + [800] * 5)
    pd.DataFrame({"day": days(119), "count": counts}).to_csv(tmp_path / "a.csv", index=False)
    assert main(["monitor", str(tmp_path / "a.csv"), "--out", str(tmp_path / "out")]) == 0
    said = capsys.readouterr().out
    assert "Only rises are watched, but there is a clear fall in 5" in said
    assert "--direction fall" in said


@pytest.mark.thorough
@pytest.mark.parametrize("scatter", ["Poisson", "overdispersed"])
@pytest.mark.parametrize("size", [12, 23, 24])
def test_short_histories_hold_the_error_rate(size, scatter):
    found = [short_records.errors((f"{size} counts of 1,000", scatter, k)) for k in range(50)]
    assert np.mean(found, axis=0).max() <= 0.08


def test_no_ratio_to_nothing_and_a_gap_is_named():
    counts = np.zeros(120, int)
    counts[[20, 70]], counts[110:], counts[113] = 1, 2, 0
    events = pmi.Events.from_counts(counts, days(120), gaps=[days(114)[-2:]])
    result = pmi.impact(events, days(110)[-1], placebos=0, **QUIET)
    assert "times" not in result.sentence and "an excess of 18" in result.sentence
    assert "Nothing was observed on 2024-04-23" in result.sentence
    assert np.isinf(result["ratio"].where(result["expected"] == 0).min())


def test_a_series_that_has_stopped_is_forecast_near_zero():
    counts = np.random.default_rng(1).poisson([30] * 50 + [0] * 70)
    answer = pmi.explain(pmi.Events.from_counts(counts, days(120)), holidays=False, **QUIET)
    assert answer.claims.query("topic == 'forecast'")["estimate"].iloc[0] < 1
