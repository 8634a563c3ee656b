"""One call that finds the structure, and says it."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import curves
import explanations
import pymc_intensity as pmi
from pymc_intensity.workflow.explaining.bayes_factors import QuickComparisons
from pymc_intensity.workflow.explaining.narration import by_topic, statements_of
from pymc_intensity.workflow.explaining.screening import features_of
from pymc_intensity.workflow.fit import Fit
from support import quick

RUN = {"random_seed": 1, "progressbar": False}


def figures(sentence):
    return [
        float(x.replace(",", ""))
        for x in re.findall(r"(?<![\w-])\d[\d,]*\.?\d*(?![\d:-])", sentence)
    ]


@pytest.mark.parametrize("kind", explanations.KINDS)
def test_the_quick_tests_find_what_was_simulated(kind):
    truth = explanations.TOPICS & set(kind.split())
    found = [explanations.named(kind, seed, True) for seed in range(100, 105)]
    assert sum(truth <= own for own in found) >= 4


def test_flat_events_seldom_get_a_story():
    claims = [bool(explanations.named("flat", seed, True)) for seed in range(100, 140)]
    assert np.mean(claims) <= 0.1


def test_a_period_that_no_calendar_has_is_found_with_its_peak():
    events = pmi.simulate(
        lambda t: 6 * np.exp(np.cos(2 * np.pi * (t - 2) / 7.3)), (0, 150), random_seed=1
    )
    answer = pmi.explain(events, **RUN)
    assert answer.model == "additive" and answer.cycles == [pytest.approx(7.3, abs=0.03)]
    _, start, end, ratio, *_ = figures(answer.findings["cycles"])
    assert start < 2 < end < start + 2.5 and 4 < ratio < np.e**2
    assert "waves" not in answer.findings["peak"]
    scope = {"pmi": pmi, "events": events}
    exec(answer.code, scope)
    xr.testing.assert_equal(scope["fit"].posterior["intensity"], answer.fit.posterior["intensity"])
    assert answer.plot().get_xlim()[1] > 150 and answer.verdict.ok


def test_a_change_is_dated():
    answer = pmi.explain(pmi.simulate(lambda t: 3 + 6.0 * (t > 60), (0, 100), random_seed=1), **RUN)
    before, after = answer.claims.query("topic == 'changes'").itertuples()
    assert before.lower < 3 < before.upper and after.lower < 9 < after.upper
    assert before.end == after.start == pytest.approx(60, abs=1)
    assert figures(answer.findings["forecast"])[:2] == [10, pytest.approx(90, rel=0.15)]


@pytest.mark.parametrize(
    "kind", ["cycles triggering", "cycles covariates overdispersion counts", "trend"]
)
def test_the_answer_names_it(kind):
    assert explanations.named(kind, 100, False) == explanations.TOPICS & set(kind.split())


def test_a_failed_check_gets_its_remedy(monkeypatch):
    events, blind = (
        explanations.simulated("triggering", 100),
        features_of(explanations.simulated("flat", 100)),
    )
    monkeypatch.setattr(
        "pymc_intensity.workflow.explaining.model_search.features_of", lambda *_: blind
    )
    answer = pmi.explain(events, **RUN)
    assert answer.tried["model"].tolist() == ["additive"] * 2 and "noise=True" in answer.code


@pytest.mark.parametrize(
    "events",
    [
        pmi.Events([], (0, 1)),
        pmi.Events([4, 5, 6], (0, 10), gaps=[(7, 8)]),
        pmi.Events.from_counts([0, 9, 4], range(4), covariates={"<b>": ["x", "y", "x"]}),
        pmi.datasets.tweets().fold("1D"),
        pmi.simulate(lambda x, y: 300 * x**2, [(0, 1), (0, 1)], random_seed=1),
    ],
    ids=["none", "three", "counts", "folded", "map"],
)
def test_any_events_get_an_answer_and_a_report(events, tmp_path):
    answer = pmi.explain(events, **RUN)
    pmi.report(answer, tmp_path / "report.html")
    assert answer.sentences and not re.search(r"\b(nan|inf)\b", repr(answer))
    assert "<b>" not in (tmp_path / "report.html").read_text("utf-8") + answer._repr_html_()


def test_a_cycle_that_slow_noise_explains_is_not_claimed():
    def drifting(seed, amplitude):
        rng, logs = np.random.default_rng(seed), np.zeros(400)
        for k in range(1, 400):
            logs[k] = 0.95 * logs[k - 1] + 0.1 * rng.normal()
        wave = amplitude * np.sin(2 * np.pi * np.arange(400) / 50)
        return pmi.Events.from_counts(rng.poisson(30 * np.exp(logs + wave)), range(401))

    for amplitude, wanted in ((0, False), (0.8, True)):
        found = [
            QuickComparisons(drifting(seed, amplitude)).has_cycle(50.0, []) for seed in range(8)
        ]
        assert found == [wanted] * 8


def test_a_weak_calendar_cycle_is_settled_by_quick_fits():
    def weekly(amplitude):
        means = 20 * np.exp(amplitude * (np.arange(350) % 7 == 2))
        counts = np.random.default_rng(1).poisson(means)
        return pmi.Events.from_counts(counts, pd.date_range("2024-01-01", periods=351))

    answer = pmi.explain(weekly(0.15), exact=False, **RUN)
    assert answer.cycles == ["week"] and answer.compared["kept"].tolist() == [True]
    assert pmi.explain(weekly(0), exact=False, **RUN).cycles == []


def test_a_long_series_is_fitted_quickly_unless_exactness_is_asked_for():
    rng, days = np.random.default_rng(1), pd.date_range("2020-01-01", periods=901)
    means = rng.gamma(20, 2, 900) * (1 + 0.5 * (days[:-1].day_of_week > 4))
    events = pmi.Events.from_counts(rng.poisson(means), days)
    quick, exact = (pmi.explain(events, exact=exact, **RUN) for exact in (None, True))
    assert quick.tried["method"].tolist() == ["laplace"] and "approximate" in repr(quick)
    assert exact.tried.query("kept")["method"].item() == "exact" and "approx" not in repr(exact)
    np.testing.assert_allclose(quick.claims["estimate"], exact.claims["estimate"], rtol=0.05)
    scope = {"pmi": pmi, "events": events}
    exec(quick.code, scope)
    xr.testing.assert_equal(scope["fit"].posterior["intensity"], quick.fit.posterior["intensity"])


def test_a_steep_start_is_no_sudden_change():
    found = [features_of(pmi.simulate(curves.decreasing, (0, 20), random_seed=s)) for s in range(3)]
    assert [features.shape for features in found] == ["smooth"] * 3


def test_a_smooth_trend_is_not_called_sudden():
    def said(rate):
        events = pmi.simulate(rate, (0, 100), random_seed=1)
        fit = Fit.of(quick(pmi.models.sparse_gp(events)))
        return by_topic(statements_of(fit, events, features_of(events)))

    steep = said(lambda t: 10 + 30 / (1 + np.exp((t - 30) / 3)))
    first, *_, last = figures(steep["trend"])[::3]
    assert [first, last] == pytest.approx([40, 10], rel=0.15)
    assert "changes" not in steep | said(lambda t: 40 - 0.3 * t)


def dated_times(number, start, days, zone=None, seed=1):
    offsets = pd.to_timedelta(np.sort(np.random.default_rng(seed).uniform(0, days, number)), "D")
    return pd.Timestamp(start, tz=zone) + offsets


def test_a_lasting_collapse_is_a_change_and_not_the_tail_of_an_export():
    times = dated_times(3000, "2021-01-01", 730).append(dated_times(60, "2023-01-01", 365))
    answer = pmi.explain(pmi.Events(times, ("2021-01-01", "2024-01-01")), **RUN)
    assert "fell suddenly" in answer.findings["changes"] and "incomplete" not in answer.findings


def test_the_habit_of_one_era_is_not_told_as_typical():
    days = pd.date_range("2021-01-04", periods=701)
    busiest = np.where(np.arange(700) < 400, 1, 4)
    counts = np.random.default_rng(1).poisson(np.where(days[:-1].day_of_week == busiest, 60, 20))
    answer = pmi.explain(pmi.Events.from_counts(counts, days), **RUN)
    assert "week" in answer.cycles and "cycles" not in answer.findings


def test_the_course_has_every_large_turn():
    levels = np.interp(np.arange(240), [0, 60, 120, 180, 240], [100, 900, 400, 800, 550])
    months = pd.date_range("2000", periods=241, freq="MS")
    answer = pmi.explain(pmi.Events.from_counts(levels.round().astype(int), months), **RUN)
    assert re.search(
        r"high of 855 in 2005, then 4\d\d in 20(09|10), then 778 in 2015", answer.findings["trend"]
    )
    assert answer.periods["count"].sum() == levels.round().sum() and len(answer.periods) == 20


def test_clocks_that_change_at_midnight_and_dates_on_the_first_get_an_answer():
    times = dated_times(3000, "2018-09-01", 180, "America/Sao_Paulo")
    batches = pmi.Events(times.append(times[::5].repeat(6)), (times[0], times[-1]))
    assert "batches" in pmi.explain(batches, **RUN).findings["ties"]
    firsts = pd.date_range("2000", periods=181, freq="MS")
    events = pmi.Events(firsts[:-1].repeat(12), (firsts[0], firsts[-1]))
    assert "2,160 events" in pmi.explain(events, **RUN).findings["total"]


def test_weekly_counts_and_decimal_years_are_compared_by_whole_years():
    counts = np.random.default_rng(1).poisson(100 + 50 * np.sin(np.arange(270) / 8.3))
    weeks = pmi.Events.from_counts(counts, pd.date_range("2015-01-05", periods=271, freq="7D"))
    months = pmi.Events.from_counts(counts[:72], 2014 + np.arange(73) / 12, unit="year")
    for events in (weeks, months):
        text = pmi.explain(events, **RUN).findings["total"]
        assert re.search(r"in 2019, against [\d,]+ in 2018", text)


def test_a_bump_below_the_usual_level_is_no_wave():
    days = np.arange(365)
    means = 5 + 250 * np.exp(-(((days - 200) / 90) ** 2)) + 70 * np.exp(-(((days - 20) / 8) ** 2))
    events = pmi.Events.from_counts(means.round().astype(int), pd.date_range("2018", periods=366))
    assert "waves" not in pmi.explain(events, **RUN).findings["peak"]


def test_the_peak_and_the_periods_count_a_day_alike():
    edges = pd.date_range("2024-04-01 00:04", periods=288 * 15 + 1, freq="5min")
    counts = np.random.default_rng(1).poisson(np.full(288 * 15, 50))
    answer = pmi.explain(pmi.Events.from_counts(counts, edges), **RUN)
    by_day = pd.Series(counts, edges[:-1]).resample("D").sum()
    assert answer.claims.query("topic == 'peak'")["estimate"].tolist() == [by_day.max()]
    assert answer.periods["count"].tolist() == by_day.tolist()
