"""The calendar's effects that `additive` finds in the counts."""

import numpy as np
import pandas as pd
import pytest

import pymc_intensity as pmi
from pymc_intensity.events.time import calendar, recurring
from pymc_intensity.models.builder import description_of
from support import flat, laplace
from support.proofs import assert_density_matches

DAYS = pd.date_range("2015", "2020-12-31")
GOOD_FRIDAYS = pd.to_datetime(
    ["2015-04-03", "2016-03-25", "2017-04-14", "2018-03-30", "2019-04-19", "2020-04-10"]
)
IS_CHRISTMAS = (DAYS.month == 12) & (DAYS.day == 25)
IS_THANKSGIVING = (DAYS.month == 11) & (DAYS.day_of_week == 3) & DAYS.day.isin(range(22, 29))


def counted(rates, days=DAYS, step="D"):
    """Poisson counts around a rate for each day, in intervals of this step."""
    rates = pd.Series(np.broadcast_to(rates, len(days)), days).resample(step).sum()
    edges = pd.date_range(rates.index[0], periods=len(rates) + 1, freq=step)
    return pmi.Events.from_counts(np.random.default_rng(1).poisson(rates), edges)


def terms_of(model):
    return {term.name: term for term in description_of(model).curve.log_rate.terms}


def found_in(events, **options):
    term = terms_of(pmi.models.additive(events, **options)).get("recurring_days")
    return set(term.labels) if term else set()


@pytest.fixture(scope="module")
def holidays():
    rates = 200 * 0.4**IS_CHRISTMAS * 0.6**IS_THANKSGIVING * 1.6 ** DAYS.isin(GOOD_FRIDAYS)
    return counted(rates)


def test_every_rule_has_a_name_of_its_own_and_at_most_one_day_a_year():
    days = pd.date_range("1999", "2030-12-31")
    rules = recurring.rules_of(days)
    pairs = pd.DataFrame({"rule": rules.ravel(), "year": np.tile(days.year, len(rules))})
    pairs = pairs[pairs["rule"] >= 0]
    assert not pairs.duplicated().any() and pairs["rule"].max() < recurring.RULES
    assert len(set(map(recurring.rule_in_words, set(pairs["rule"])))) == pairs["rule"].nunique()
    assert list(DAYS[recurring.days_since_easter(DAYS) == -2]) == list(GOOD_FRIDAYS)


def test_days_that_stand_out_each_year_are_found_and_forecast(holidays):
    fit = laplace(pmi.models.additive(holidays))
    ratios = pmi.components(fit)["recurring_days"].median(["chain", "draw"]).to_series()
    truth = {"25 December": 0.4, "fourth Thursday of November": 0.6, "2 days before Easter": 1.6}
    assert ratios.to_dict() == pytest.approx(truth, rel=0.1)
    means = pmi.forecast(fit, "2022", random_seed=1)["counts"].mean(["chain", "draw"]).to_series()
    dates = ["2021-12-25", "2021-11-25", "2021-04-02", "2021-11-26"]
    assert list(means[dates]) == pytest.approx([80, 120, 320, 200], rel=0.1)


def test_a_date_that_matters_only_on_working_days():
    days = pd.date_range("2009", "2020-12-31")
    is_off = (days.month == 7) & (days.day == 4) & (days.day_of_week < 5)
    assert found_in(counted(500 * 0.5**is_off, days)) == {"4 July, except at weekends"}


def test_neither_chance_nor_one_wild_day_makes_a_rule():
    assert found_in(counted(200.0)) == set()
    model = pmi.models.additive(counted(200 * 0.1 ** (DAYS == "2017-12-25")))
    assert "recurring_days" not in terms_of(model) and "shocks" in terms_of(model)


def test_two_wild_days_among_many_years_make_no_rule():
    assert (
        found_in(counted(200 * 3 ** DAYS.isin(pd.to_datetime(["2016-08-09", "2019-08-09"]))))
        == set()
    )


@pytest.mark.parametrize("first", ["2019", "2017"])
def test_a_day_that_is_closed_every_year_is_forecast_as_closed(first):
    days = DAYS[first <= DAYS]
    model = pmi.models.additive(counted(2000 * ~IS_CHRISTMAS[first <= DAYS], days))
    assert len(terms_of(model)["recurring_days"].rules) == 1 and "shocks" not in terms_of(model)
    counts = pmi.forecast(laplace(model), "2022", random_seed=1)["counts"]
    assert counts.sel(interval="2021-12-25").median() < 10


def test_days_in_a_time_zone_and_an_unobserved_year():
    days = pd.date_range("2017", "2021", tz="America/New_York")
    is_christmas = (days.month == 12) & (days.day == 25)
    is_seen = (days.year != 2018)[:-1]
    counts = np.random.default_rng(1).poisson(100 * 0.3**is_christmas)[:-1] * is_seen
    events = pmi.Events.from_counts(counts, days, replicates=is_seen.astype(int))
    assert found_in(events) == {"25 December"}


def test_a_clear_easter_in_weekly_counts_is_not_taken_for_shocks():
    days = pd.date_range("2012-01-02", periods=7 * 416)
    is_holy_week = np.isin(recurring.days_since_easter(days), range(-6, 1))
    model = pmi.models.additive(counted(500 * 0.6**is_holy_week, days, "7D"))
    easter = pmi.components(laplace(model))["easter"].median(["chain", "draw"])
    assert list(easter.values) == pytest.approx([0.6, 1], abs=0.03)
    assert "shocks" not in terms_of(model)


def test_they_are_not_sought_if_the_cycles_are_named_or_the_search_is_off(holidays):
    assert found_in(holidays, calendar=False) == found_in(holidays, cycles=["week"]) == set()
    assert "25 December" in found_in(holidays, cycles=["week"], calendar=True, shocks=False)


def by_month(rate, weekend, holy_week, **options):
    days = pd.date_range("1995", "2019-12-31")
    is_holy_week = np.isin(recurring.days_since_easter(days), range(-6, 1))
    rates = rate * weekend ** (days.day_of_week > 4) * holy_week**is_holy_week
    return pmi.models.additive(counted(rates, days, "MS"), **options)


def test_monthly_counts_show_the_weekdays_and_easter():
    parts = pmi.components(laplace(by_month(1000, 0.8, 1.2))).median(["chain", "draw"])
    weekdays, easter = parts["weekdays"].to_series(), parts["easter"].to_series()
    assert weekdays[5:].mean() / weekdays[:5].mean() == pytest.approx(0.8, abs=0.04)
    assert list(easter) == pytest.approx([1.2, 1], abs=0.04)
    assert not {"weekdays", "easter"} & set(terms_of(pmi.models.additive(counted(1e3, step="MS"))))


def test_they_have_the_kernel_s_density_and_are_saved_and_drawn(holidays, tmp_path):
    # Larger counts, or a φ near zero, would lose the density's last digits to rounding.
    monthly = by_month(50, 0.2, 2.0, overdispersion=1)
    assert {"weekdays", "easter"} <= set(terms_of(monthly))
    assert_density_matches(monthly)
    for model, title in ((monthly, "easter"), (pmi.models.additive(holidays), "recurring_days")):
        pmi.save(fit := laplace(model), path := tmp_path / f"{title}.nc")
        ours, loaded = (pmi.forecast(f, "2022", random_seed=1) for f in (fit, pmi.load(path)))
        np.testing.assert_array_equal(flat(ours["counts"]), flat(loaded["counts"]))
        (panel,) = [ax for ax in pmi.plot_components(fit) if ax.get_title("left") == title]
        assert [label.get_text() for label in panel.get_yticklabels()] == terms_of(model)[
            title
        ].labels


def test_what_cannot_be_searched_is_refused(holidays):
    pmi.models.additive(counted(50.0, pd.date_range("2021", "2022-06-30")), calendar=True)
    short, by_hours = (
        counted(50.0, DAYS[:400]),
        counted(50.0, pd.date_range("2015", "2017", freq="6h"), "6h"),
    )
    for events, options in ((short, {}), (by_hours, {}), (holidays, {"noise": False})):
        with pytest.raises(ValueError, match="calendar=True needs dated counts"):
            pmi.models.additive(events, calendar=True, **options)
    with pytest.raises(ValueError, match="calendar must be True, False or None"):
        pmi.models.additive(holidays, calendar="US")
    with pytest.raises(ValueError, match="cannot take calendar= here"):
        pmi.models.additive(pmi.Panel({"a": holidays, "b": holidays}), calendar=True)


@pytest.mark.parametrize("first", ["2019-01-31 06:30", "1650-02-01", "2020-02-29"])
def test_edges_by_month_are_those_of_pandas(first):
    first = pd.Timestamp(first)
    edges = calendar.even_edges(first, first + pd.DateOffset(years=3), "month")
    assert list(edges[:37]) == [first + pd.DateOffset(months=k) for k in range(37)]
