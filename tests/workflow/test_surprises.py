"""`unusual`, `monitor` and `impact`, and the law of an unseen count on which they rest."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pymc_intensity as pmi
from pymc_intensity.models.baselines.count_law import CountLaw
from support import daily, flat, laplace, quick

COLUMNS = ["start", "end", "observed", "expected", "lower", "upper", "p_value"]
FIRST = pd.Timestamp("2021-01-01")


def day(number):
    return FIRST + pd.Timedelta(days=number)


def spans(table):
    return [((row.start - FIRST).days, (row.end - FIRST).days) for row in table.itertuples()]


def changed(rate, size, *changes):
    rates = np.full(size, float(rate))
    for start, stop, factor in changes:
        rates[start:stop] *= factor
    return rates


@pytest.mark.parametrize(
    ("mean", "doubt", "phi", "count"),
    [(0.2, 0.5, 1, 6), (50, 1e-4, 0, 80), (50, 0.1, 3, 2), (1e6, 0.01, 0, 1.5e6), (20, 0.01, 1, 0)],
)
def test_a_law_s_tails_are_its_integrals(mean, doubt, phi, count):
    law, phi = CountLaw.of(np.log([mean]), np.array([doubt]), phi), max(phi, 1e-6)
    z = np.linspace(-9, 9, 200_001)
    given = stats.nbinom(mean * np.exp(z * doubt**0.5) / phi, 1 / (1 + phi))
    tails = given.sf(count - 1), given.cdf(count)
    found = law.at_least(np.array([count]))[0], law.at_most(np.array([count]))[0]
    exact = [integrate.trapezoid(stats.norm.pdf(z) * tail, z) for tail in tails]
    np.testing.assert_allclose(found, exact, rtol=0.05)


def test_a_law_s_quantiles_and_draws_agree():
    law = CountLaw.of(np.log([0.1, 0.7, 30, 4000]), np.array([0.1, 1, 0.2, 1e-3]), 2.0)
    drawn = np.array([law.draw(np.random.default_rng(k), k, 200_000) for k in range(4)])
    for level in (0.025, 0.975):
        np.testing.assert_allclose(law.quantile(level), np.quantile(drawn, level, 1), rtol=0.02)
    np.testing.assert_allclose(law.variance, drawn.var(axis=1), rtol=0.15)


@pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")
@pytest.mark.parametrize("model", ["additive", "gamma_chain", "markov_modulated"])
def test_unusual_lists_days_and_stretches_for_any_model(model):
    events = daily(changed(80, 400, (50, 51, 2), (200, 214, 0.6), (300, 301, 0)))
    fit = quick(pmi.models.ZOO[model](events), 50, tune=50)
    table = pmi.unusual(fit)
    assert list(table) == COLUMNS and spans(table) == [(50, 51), (200, 214), (300, 301)]
    assert table["observed"].tolist() == [events.counts[a:b].sum() for a, b in spans(table)]
    np.testing.assert_allclose(table["expected"], [80, 14 * 80, 80], rtol=0.05)
    assert ((table["observed"] < table["lower"]) | (table["observed"] > table["upper"])).all()
    ax = pmi.plot_unusual(fit)
    # A triangle stands for a mark above the axes.
    assert sum(line.get_marker() in ("o", "^") for line in ax.lines) == 3


@pytest.mark.thorough
@pytest.mark.parametrize(("rate", "noise"), [(2, 0.0), (50, 0.0), (20, 0.3), (3000, 0.1)])
def test_unusual_seldom_lists_anything_in_an_ordinary_record(rate, noise):
    fits = (
        laplace(pmi.models.additive(daily([rate] * 200, noise, seed)), 10) for seed in range(60)
    )
    assert sum(len(pmi.unusual(fit)) > 0 for fit in fits) <= stats.binom.ppf(0.9, 60, 0.05)


def test_what_the_fit_explains_is_not_unusual():
    promo = np.isin(np.arange(300), [40, 130, 131, 220]).astype(int)
    events = daily(50 * 3.0**promo, covariates={"promo": promo})
    assert list(table := pmi.unusual(laplace(pmi.models.additive(events)))) == COLUMNS
    assert table.empty
    ignoring = laplace(pmi.models.additive(events, covariates=""))
    assert spans(pmi.unusual(ignoring)) == [(40, 41), (130, 132), (220, 221)]


def test_unusual_finds_a_quiet_day_and_a_burst_among_times():
    def rate(t):
        return 200 * (1.1 + np.sin(2 * np.pi * t)) * np.where(t // 1 == 20, 0.5, 1) + 1500 * (
            t * 24 // 1 == 40 * 24 + 18
        )

    offsets = pmi.simulate(rate, (0, 60), random_seed=1).times
    events = pmi.Events(FIRST + pd.to_timedelta(offsets, "D"), window=(FIRST, day(60)))
    table = pmi.unusual(laplace(pmi.models.additive(events)))
    assert (table["start"][0], table["end"][0]) == (day(20), day(21)) and len(table) == 2
    assert table["start"][1] <= day(40.75) < table["end"][1]


def test_the_bursts_that_triggering_explains_are_not_unusual():
    tweets = pmi.datasets.tweets("Android")
    assert pmi.unusual(laplace(pmi.models.self_exciting(tweets))).empty


def test_unusual_says_what_it_needs():
    with pytest.raises(ValueError, match="at least 12 observed intervals, and these events have 8"):
        pmi.unusual(laplace(pmi.models.additive(daily([50] * 8))))
    with pytest.raises(ValueError, match="in time that are not folded"):
        pmi.unusual(quick(pmi.models.gamma_chain(daily([50] * 70).fold("7D")), 5))


def test_a_monitor_s_row_depends_on_no_later_data():
    events = daily(changed(30, 400, (330, 333, 2.5)), noise=0.1)
    table = pmi.monitor(events, since=day(250))
    assert list(table) == [*COLUMNS, "alarm"] and len(table) == 150
    assert table["observed"].tolist() == events.counts[250:].tolist()
    assert table["alarm"][80:83].all()
    for end in (251, 331):
        earlier = pmi.Events.from_counts(events.counts[:end], events.edges[: end + 1])
        pd.testing.assert_frame_equal(pmi.monitor(earlier, since=day(250)), table[: end - 250])


def test_a_slow_rise_is_caught_though_no_interval_stands_out():
    counts = np.append(daily([100] * 300).counts, [112] * 15)
    table = pmi.monitor(pmi.Events.from_counts(counts, pd.date_range(FIRST, periods=316)), day(300))
    assert table["alarm"].any() and (table["observed"] < table["upper"]).all()


def test_past_outbreaks_do_not_raise_the_baseline():
    outbreaks = [(100, 112, 5), (292, 310, 5), (340, 350, 5)]  # the second spans `since`
    table = pmi.monitor(daily(changed(20, 420, *outbreaks)), since=day(300))
    np.testing.assert_allclose(table["expected"], 20, rtol=0.15)
    assert table["alarm"][:10].all() and table["alarm"][40:50].all() and table["upper"].max() < 35


def test_a_lasting_change_becomes_the_new_normal():
    table = pmi.monitor(daily(changed(20, 500, (410, 500, 3))), since=day(400))
    assert table["alarm"][10:30].all() and table["alarm"][40:].mean() < 0.05


def test_a_feed_that_has_stopped_is_a_fall():
    times = FIRST + pd.to_timedelta(np.sort(np.random.default_rng(1).uniform(0, 100, 1000)), "D")
    events = pmi.Events(times, window=(FIRST, day(102)))
    alarms = {
        way: pmi.monitor(events, day(100), direction=way)["alarm"].tolist()
        for way in ("rise", "fall", "both")
    }
    assert alarms == {"rise": [False] * 2, "fall": [True] * 2, "both": [True] * 2}
    weeks = pmi.monitor(events, day(95), every="7D")
    assert (weeks["start"].dt.day_of_week == 0).all() and len(pmi.plot_monitor(weeks).lines) >= 3


def test_a_monitor_allows_for_gaps_exposure_covariates_and_an_undated_cycle():
    rng, weeks = np.random.default_rng(1), np.arange(300)
    people, hot = rng.uniform(1, 3, 300), rng.integers(0, 2, 300)
    means = 40 * people * 1.5**hot * np.exp(0.5 * np.sin(2 * np.pi * weeks / 26))
    seen = ~np.isin(weeks, [10, 260, 261])
    more = {"exposure": people, "covariates": {"hot": hot}, "replicates": seen.astype(int)}
    events = pmi.Events.from_counts(rng.poisson(means) * seen, np.arange(301), **more)
    table = pmi.monitor(events, since=250)
    assert table["start"].tolist() == weeks[250:][seen[250:]].tolist()
    np.testing.assert_allclose(table["expected"], means[250:][seen[250:]], rtol=0.12)


def test_a_first_case_after_none_is_judged():
    table = pmi.monitor(pmi.Events.from_counts([0] * 99 + [4], range(101)), 90)
    assert table["alarm"].tolist() == [False] * 9 + [True]


@pytest.mark.thorough
@pytest.mark.parametrize(("rate", "noise"), [(0.3, 0.0), (40, 0.0), (40, 0.2)])
def test_false_alarms_come_as_often_as_asked(rate, noise):
    tables = [pmi.monitor(daily([rate] * 500, noise, seed), day(250), 0.04) for seed in range(15)]
    assert 0.04 / 1.5 < pd.concat(tables)["alarm"].mean() < 0.04 * 1.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"since": day(5)}, "at least 12 observed intervals .* has 5. Give a since of 2021-01-13"),
        ({"since": day(200)}, "outside the window"),
        ({"since": day(100)}, "Nothing was observed from since on"),
        ({"since": 3}, "since holds numbers"),
        ({"false_alarms": 0.9}, "false_alarms must be from"),
        ({"direction": "up"}, "direction must be"),
        ({"every": "1h"}, "shorter than the intervals"),
    ],
)
def test_monitor_says_what_it_needs(options, message):
    with pytest.raises(ValueError, match=message):
        pmi.monitor(daily([5] * 100), **options)


def impact(*arguments, **options):
    return pmi.impact(*arguments, **{"random_seed": 1, "progressbar": False} | options)


def test_impact_finds_an_excess_and_says_it():
    events = daily(changed(100, 500, (400, 430, 1.3)))
    result = impact(events, day(400), day(430))
    assert result["observed"] == events.counts[400:430].sum()
    np.testing.assert_array_equal(result["excess"], result["observed"] - result["expected"])
    np.testing.assert_allclose(result["ratio"], result["observed"] / result["expected"])
    low, high = result["excess"].quantile([0.025, 0.975])
    assert 600 < low < 900 < high < 1200
    assert result.sentence.startswith("From 2022-02-05 to 2022-03-06 there were 3,")
    assert "an excess of" in result.sentence and "nothing else changed" in result.assumptions
    assert result.sizes["placebo"] == 6 and result["placebo_end"][-1] == day(400)
    assert len(pmi.plot_impact(result)) == 2


def test_a_control_and_the_exposure_take_up_what_they_explain():
    rng = np.random.default_rng(1)
    control, people = (
        rng.lognormal(0, 0.3, 300) * changed(1, 300, (250, 300, 2)),
        changed(1, 300, (270, 300, 3)),
    )
    events = daily(50 * control * people, covariates={"control": control}, exposure=people)
    result = impact(events, day(250), covariates="log(control)", placebos=0)
    assert float(result["ratio"].median()) == pytest.approx(1, abs=0.06)
    assert "no clear difference" in result.sentence
    assert "takes control and the exposure as unaffected" in result.assumptions


def test_impact_of_times_and_of_a_start_within_an_interval():
    coal = pmi.datasets.coal()
    result = impact(coal, 1890, 1920, placebos=0)
    assert result["observed"] == np.sum((coal.times >= 1890) & (coal.times < 1920))
    assert "fewer" in result.sentence and flat(result["expected_counts"]).shape[1] > 3
    law = impact(pmi.datasets.seatbelts(), "1983-02-10", "1983-12-15", covariates="", placebos=0)
    assert law.sentence.startswith("From February 1983 to December 1983")


def test_placebos_warn_where_the_intervals_are_too_narrow():
    rates = changed(
        100, 425, *[(start, 425, 1.1**k) for k, start in enumerate(range(225, 400, 25), 1)]
    )
    with pytest.warns(pmi.FitWarning, match="more than chance explains"):
        impact(daily(rates), day(400))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ((day(5),), "at least 12 observed intervals, and there are 5"),
        ((day(-5),), "outside the window"),
        ((day(50), day(500)), "outside the window"),
        ((day(50), day(40)), "must come before end"),
        ((day(100),), "must come before the window's end"),
        ((day(60), day(70)), "that stretch is a gap"),
    ],
)
def test_impact_says_what_it_needs(times, message):
    with pytest.raises(ValueError, match=message):
        impact(daily([5] * 100).leave_out(day(60), day(70)), *times)
