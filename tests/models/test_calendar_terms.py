"""Each holiday's own effect, and the days of the month."""

import holidays
import numpy as np
import pandas as pd
import pytest

import pymc_intensity as pmi
from pymc_intensity.events.time.holidays import calendar_of, names_on
from support import daily, flat, laplace

DAYS = pd.date_range("2021-01-01", "2024-11-30")
IS_HOLIDAY = np.array([day in holidays.country_holidays("US", years=day.year) for day in DAYS])


def expected(fit, until):
    ahead = pmi.forecast(fit, until, random_seed=1)["expected_counts"]
    return ahead.median(("chain", "draw")).to_series()


@pytest.fixture(scope="module")
def festive():
    rates, date = np.where(IS_HOLIDAY, 160.0, 200), DAYS.strftime("%m-%d")
    rates[date == "12-25"], rates[(date == "12-24") & ~IS_HOLIDAY] = 20, 100
    rates[IS_HOLIDAY & np.isin(date, ["12-24", "12-26"])] = 20  # the days off in its place
    return laplace(pmi.models.additive(daily(rates), covariates="holidays('US')"))


def test_each_holiday_has_its_own_effect_and_so_has_its_eve(festive):
    ahead = expected(festive, "2025-02-01")
    days = ["2024-12-23", "2024-12-24", "2024-12-25", "2024-12-26", "2025-01-01", "2025-01-20"]
    np.testing.assert_allclose(ahead[days], [200, 100, 20, 200, 160, 160], rtol=0.2)


def test_the_coefficient_stays_the_holidays_common_effect(festive):
    common = (np.log(0.8) * (IS_HOLIDAY.sum() - 5) + 5 * np.log(0.1)) / IS_HOLIDAY.sum()
    table = pmi.coefficient_table(festive)
    assert list(table.index) == ["holidays('US')"]
    assert table["coefficient"].iloc[0] == pytest.approx(common, abs=0.05)


def test_the_components_name_each_holiday(festive):
    ratios = pmi.components(festive)["holidays('US')"].mean(("chain", "draw")).to_pandas()
    assert ratios.loc["holiday", "Christmas Day"] == pytest.approx(0.1, rel=0.2)
    assert ratios.loc["eve", "Christmas Day"] == pytest.approx(0.5, rel=0.25)
    (panel,) = [ax for ax in pmi.plot_components(festive) if "holidays" in ax.get_title("left")]
    assert "Christmas Day" in [label.get_text() for label in panel.get_yticklabels()]


def test_weekly_counts_take_each_holiday_by_its_share_of_the_week():
    rates = np.where(DAYS.strftime("%m-%d") == "07-04", 100.0, 1000)[:1428].reshape(-1, 7).sum(1)
    events = pmi.Events.from_counts(np.random.default_rng(1).poisson(rates), DAYS[:1429:7])
    fit = laplace(pmi.models.additive(events, covariates="holidays('US')", cycles=[]))
    ahead = expected(fit, "2025-12-05")
    assert ahead.idxmin() == pd.Timestamp("2025-07-04") and ahead.min() < 6600


def test_holidays_names_do_not_follow_the_machine_s_language(monkeypatch):
    monkeypatch.setenv("LANGUAGE", "de")
    assert names_on(("AT",), pd.date_range("2022-12-25", periods=1))[0] == "Christmas Day"


def test_the_days_of_the_month_and_its_last_day():
    rates = 50.0 * np.where(DAYS.day == 15, 3, 1) * np.where(DAYS.is_month_end, 2, 1)
    fit = laplace(pmi.models.additive(daily(rates), covariates="day_of_month() + month_end()"))
    days = ["2025-01-15", "2025-01-28", "2025-01-31", "2025-02-28", "2025-03-01"]
    np.testing.assert_allclose(expected(fit, "2025-03-02")[days], [150, 50, 100, 100, 50], rtol=0.1)
    assert flat(pmi.components(fit)["day_of_month"]).mean(axis=0).argmax() == 14


def test_times_get_a_step_for_each_day_of_the_month():
    counts = np.random.default_rng(1).poisson(np.where(DAYS.day == 1, 6, 1))
    times = DAYS.repeat(counts) + pd.to_timedelta(np.linspace(0, 40, counts.sum()) % 1, "D")
    events = pmi.Events(times.sort_values(), window=(DAYS[0], "2024-12-01"))
    fit = laplace(pmi.models.additive(events, covariates="day_of_month()", cycles=[], noise=False))
    rates = flat(pmi.intensity(fit, at=["2023-05-01 23:00", "2023-05-02 01:00"])).mean(axis=0)
    np.testing.assert_allclose(rates, [6, 1], rtol=0.3)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("day_of_month()", "in intervals of at most a day"),
        ("day_of_month(1)", "takes no argument"),
        ("month_end('US')", "takes no argument"),
    ],
)
def test_the_month_s_terms_say_what_they_need(formula, message):
    with pytest.raises(ValueError, match=message):
        pmi.models.additive(pmi.datasets.seatbelts(), covariates=formula)


def test_the_installed_calendars_have_no_sundays_for_holidays():
    """Before version 0.107 of `holidays`, Sweden had over 60 in a year."""
    assert 10 < np.sum(names_on(("SE",), pd.date_range("2023", periods=365)) != "") < 20
    emirates = calendar_of(("AE",))
    names_on(("AE",), pd.date_range("2021", periods=730))
    assert emirates.is_weekend("2021-03-05") and not emirates.is_weekend("2022-03-04")
