"""The workflow on a panel."""

import json
import os
import signal
import threading
import time
from functools import cache

import numpy as np
import pandas as pd
import pytest
import shapely

import pymc_intensity as pmi
from pymc_intensity.models import additive
from pymc_intensity_cli import main
from support import flat, laplace
from support.panels import as_panel, days, shop_counts

pytestmark = [pytest.mark.xdist_group("panel"), pytest.mark.thorough]
COUNTS, NASTY = shop_counts(), "=<img src=x>$a^$"
NEXT_WEEK = days(91)[-1]


@cache
def shops():
    borders = {name: shapely.box(k, 0, k + 1, 1) for k, name in enumerate(COUNTS)}
    return laplace(additive(as_panel(COUNTS), neighbours=borders))


def test_a_selected_series_is_an_ordinary_result():
    own = pmi.select(shops(), "shop 2")
    assert pmi.events_of(own).counts.tolist() == COUNTS["shop 2"].tolist()
    whole = shops().log_likelihood["events"]
    np.testing.assert_allclose(
        own.log_likelihood["events"], whole[..., whole["cell_series"] == "shop 2"]
    )
    factors = pmi.components(own, at=days(3))
    assert set(factors) == {"trend", "week", "noise", "shared_noise"}
    np.testing.assert_allclose(factors.to_array().prod("variable"), pmi.intensity(own, days(3)))
    assert "approximate" in repr(pmi.check(own))
    with pytest.raises(ValueError, match="Did you mean 'shop 2'"):
        pmi.select(shops(), "shop2")


@pytest.mark.parametrize("function", [pmi.components, pmi.expected_count, pmi.kfold, pmi.peak])
def test_what_needs_one_series_points_to_select(function):
    with pytest.raises(ValueError, match=r"panel of 8 series.*select\(idata, 'shop 0'\)"):
        function(shops())


def test_forecasts_are_joint_and_agree_with_a_selected_series_s():
    ahead = pmi.forecast(shops(), NEXT_WEEK, random_seed=1)
    assert ahead["counts"].dims == ("chain", "draw", "series", "interval")
    np.testing.assert_array_equal(ahead["counts"].sum("interval"), ahead["count"])
    days_ahead = flat(ahead["counts"])
    true = np.log(shop_counts(length=7000).sum(axis=1).to_numpy().reshape(-1, 7)).std(axis=0).mean()
    np.testing.assert_allclose(np.log(days_ahead.sum(axis=1)).std(axis=0).mean(), true, rtol=0.25)
    assert days_ahead.sum(axis=1).var(axis=0).sum() > 2 * days_ahead.var(axis=0).sum()
    alone = pmi.forecast(pmi.select(shops(), "shop 5"), NEXT_WEEK, random_seed=2)["count"]
    ours, theirs = (
        np.quantile(x, [0.1, 0.5, 0.9]) for x in (ahead["count"].sel(series="shop 5"), alone)
    )
    np.testing.assert_allclose(ours, theirs, rtol=0.05)


def test_a_forecast_takes_each_series_s_exposure_and_keeps_its_constants():
    staff = dict(zip(COUNTS, np.arange(1.0, 9), strict=True))
    panel = as_panel(
        COUNTS[:28], exposure=staff, covariates={"size": dict(zip(COUNTS, "abababab", strict=True))}
    )
    idata, until = laplace(additive(panel), 25), days(30)[-1]
    with pytest.raises(ValueError, match="needs exposure="):
        pmi.forecast(idata, until)
    one, own = (pmi.forecast(idata, until, exposure=x, random_seed=1) for x in (1, staff))
    np.testing.assert_allclose(
        flat(own["expected_count"] / one["expected_count"])[0], np.arange(1, 9)
    )


@pytest.mark.parametrize("slim", [False, True])
def test_saving_keeps_it_whole(tmp_path, slim):
    pmi.save(shops(), tmp_path / "fit.nc", slim=slim)
    again = pmi.load(tmp_path / "fit.nc")
    assert pmi.events_of(again).counts.equals(pmi.events_of(shops()).counts)
    assert set(again.posterior) == set(shops().posterior)
    np.testing.assert_allclose(
        again.log_likelihood["events"], shops().log_likelihood["events"], 1e-4
    )
    first, second = (pmi.forecast(x, NEXT_WEEK, random_seed=1) for x in (shops(), again))
    np.testing.assert_allclose(first["expected_counts"], second["expected_counts"], rtol=1e-4)
    assert len(pmi.plot_map(again).collections[0].get_paths()) == 8


@pytest.mark.filterwarnings("ignore::pymc_intensity.LooWarning")
def test_pooling_wins_the_comparison_where_the_weather_is_shared():
    separate = {name: laplace(additive(e), 100) for name, e in as_panel(COUNTS).items()}
    table = pmi.compare({"separate": dict(reversed(separate.items())), "pooled": shops()})
    assert table.index[0] == "pooled" and abs(table["elpd_diff"].iloc[1]) > 3 * table["dse"].iloc[1]
    assert pmi.loo(shops()).n_data_points == COUNTS.size
    with pytest.raises(ValueError, match="only one has the series 'shop 1'"):
        pmi.compare({"pooled": shops(), "one": {"shop 0": separate["shop 0"]}})
    with pytest.raises(ValueError, match="in the series 'shop 0' they differ in their events"):
        pmi.compare({"pooled": shops(), "mixed": separate | {"shop 0": separate["shop 1"]}})


def test_a_backtest_scores_the_series_and_their_total():
    counts = COUNTS.astype(float).assign(young=np.r_[[np.nan] * 80, 1, 2, 3, 4])
    options = {"method": "laplace", "draws": 100, "random_seed": 1, "progressbar": False}
    table = pmi.backtest(as_panel(counts), horizon="7D", origins=3, **options)
    ours, naive = table.loc["additive"], table.loc["seasonal_naive"]
    assert ours["crps"] < naive["crps"] and ours["total_crps"] < naive["total_crps"]
    assert ours["total_coverage"] > 0.8
    rows = table.attrs["trials"].rows.query("model == 'additive'")
    assert rows["count"].tolist() == COUNTS.sum(axis=1)[-21:].tolist()
    assert len(pmi.plot_backtest(table)) == 2


def test_the_check_passes_a_true_model_and_names_what_is_wrong_with_another():
    assert pmi.check(shops()).ok
    factors = np.ones((168, 12))
    factors[:, :2] = np.random.default_rng(3).lognormal(0, 0.5, (168, 1))
    verdict = pmi.check(laplace(additive(as_panel(shop_counts(12, 168, factors=factors))), 50))
    assert "the residuals of shop 0 and shop 1" in verdict.findings["dependence"]
    poisson = pmi.check(
        laplace(additive(as_panel(shop_counts(12, 168, 0.0, factors=factors)), noise=False), 50)
    )
    assert set(poisson.series.query("topic == 'dispersion'")["series"]) == {"shop 0", "shop 1"}
    assert poisson.plot().collections[0].get_array().shape == (12, 168)


def with_shocks():
    """A storm in all the shops, and a sale in one."""
    factors = np.ones((84, 8))
    factors[30], factors[75:77, 4] = 0.1, 5
    return shop_counts(weather=0.1, mean=25, factors=factors)


def test_unusual_tells_a_shared_shock_from_a_series_s_own():
    assert pmi.unusual(shops()).empty
    counts = with_shocks()
    table = pmi.unusual(idata := laplace(additive(as_panel(counts)), 50))
    assert table["series"].tolist() == [None, None, "shop 4"]  # the sale shows in the total too
    assert table["start"].tolist() == list(days(84)[[30, 75, 75]])
    assert table["observed"].tolist() == [
        counts.iloc[30].sum(),
        counts[75:77].to_numpy().sum(),
        counts["shop 4"][75:77].sum(),
    ]
    assert [len(ax.patches) for ax in pmi.plot_unusual(idata, table)] == [3]


def test_a_monitor_raises_the_alarm_in_the_right_series_from_earlier_data_alone():
    counts, since = with_shocks(), days(84)[63]
    table = pmi.monitor(as_panel(counts), since, 0.002)
    alarms = table[table["alarm"]].dropna(subset="series")
    assert alarms.query("series == 'shop 4'")["start"].iloc[0] == days(84)[75]
    assert (alarms["series"] != "shop 4").sum() <= 2  # where 0.3 false ones are due
    assert len(table) == 21 * 9
    shorter = pmi.monitor(as_panel(counts[:70]), since, 0.002)
    np.testing.assert_allclose(
        shorter["expected"], table[table["start"] < days(84)[70]]["expected"]
    )
    assert (
        pmi.plot_monitor(table[table["series"] == "shop 4"]).get_ylim()[1] > counts["shop 4"].max()
    )
    young = counts.astype(float).assign(young=np.r_[[np.nan] * 66, [5] * 18])
    with pytest.warns(pmi.IntensityWarning, match="not judged in young"):
        assert (pmi.monitor(as_panel(young), since)["series"] == "young").sum() == 6


def test_plots_show_the_series_asked_for():
    assert len(pmi.plot_intensity(shops())) == 8
    (ax,) = pmi.plot_forecast(shops(), NEXT_WEEK, series="shop 3", random_seed=1)
    assert ax.get_title("left") == "shop 3"
    names = [label.get_text() for label in pmi.plot_ranking(shops()).get_yticklabels()]
    assert names == list(COUNTS.mean().sort_values(ascending=False).index)
    np.testing.assert_allclose(
        pmi.plot_map(shops()).collections[0].get_array(), COUNTS.mean(), 0.03
    )


def test_every_claim_about_a_series_is_true_of_its_rows():
    factors = np.ones((112, 8))
    factors[:, 1], factors[5::7, 6], factors[6::7, 6] = np.geomspace(0.5, 2, 112), 0.3, 0.3
    counts = shop_counts(8, 112, factors=factors).assign(shut=0)
    answer = pmi.explain(as_panel(counts), random_seed=1, progressbar=False)
    claims, is_weekend = answer.claims.dropna(subset="series"), counts.index.day_of_week > 4
    raw = {
        "levels": counts.mean(),
        "growth": counts[56:].sum() / counts[:56].sum(),
        "rhythms": counts[is_weekend].mean() / counts[~is_weekend].mean(),
    }
    named = {topic: rows["series"].tolist() for topic, rows in claims.groupby("topic")}
    assert named["growth"] == ["shop 1"] and named["rhythms"] == ["shop 6"]
    assert named["levels"] == [raw["levels"].idxmax(), raw["levels"].drop("shut").idxmin()]
    for claim in claims.itertuples():
        assert claim.observed == pytest.approx(raw[claim.topic][claim.series])
        assert claim.lower <= claim.observed <= claim.upper
    (together,) = answer.claims.query("topic == 'together'")["estimate"]
    pairs = counts.drop(columns="shut").corr().to_numpy()[np.triu_indices(8, 1)]
    assert together == pytest.approx(pairs.mean())
    assert "no events in shut" in answer.findings["levels"]
    again = {"pmi": pmi, "panel": as_panel(counts)}
    exec(answer.code, again)
    np.testing.assert_array_equal(again["idata"].posterior["level"], answer.fit.posterior["level"])


def test_a_series_that_joins_is_no_change_of_the_total():
    counts = shop_counts(6, weather=0.05, spread=0).astype(float)
    counts.iloc[:40, :2] = np.nan
    answer = pmi.explain(as_panel(counts), random_seed=1, progressbar=False)
    assert "recorded for shop 0 before 2024-02-10" in answer.findings["total"]
    assert not {"changes", "trend"} & set(answer.findings)
    assert "do not show" in answer.findings["levels"]


def test_the_command_line_pools(tmp_path, capsys):
    rows = with_shocks().rename(columns={"shop 4": NASTY}).rename_axis("day").reset_index()
    rows[:76].melt("day", var_name="shop", value_name="n").to_csv(tmp_path / "in.csv", index=False)
    flags = [tmp_path / "in.csv", "--time", "day", "--count", "n", "--group", "shop", "--pool"]

    def run(command, *more):
        return main([command, *map(str, [*more, "--out", tmp_path / command, "--quiet"])])

    assert run("explain", *flags, "--keep-last") == 0
    page = (tmp_path / "explain" / "report.html").read_text()
    assert "&lt;img src=x&gt;" in page and "<img src=x>" not in page
    assert "'" + NASTY in pd.read_csv(tmp_path / "explain" / "series.csv")["series"].tolist()
    assert NASTY in [
        c["series"] for c in json.loads((tmp_path / "explain" / "claims.json").read_text())
    ]
    assert run("report", tmp_path / "explain" / "additive.nc") == 0
    assert run("forecast", *flags, "--until", "2024-03-20") == 0
    assert len(pd.read_csv(tmp_path / "forecast" / "forecast.csv")) == 3 * 9
    assert run("backtest", *flags, "--horizon", "7D", "--origins", 1) == 0
    assert run(
        "monitor", *flags
    ) == 3 and f"has alarms in {NASTY}" in capsys.readouterr().out.replace("(total) and ", "")
    assert run("explain", "coal", "--pool", "--force") == 1
    assert "--pool needs several series" in capsys.readouterr().err


def test_the_prior_goes_to_a_cluster_that_loses_a_worker(tmp_path):
    from distributed import Client, LocalCluster

    series = as_panel(shop_counts(14, seed=1).iloc[:, 8:])
    options = {"model_options": {"priors": shops()}, "method": "laplace", "random_seed": 1}
    options |= {"progressbar": False}
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        workers, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            while not (busy := [name for name, tasks in client.processing().items() if tasks]):
                time.sleep(0.05)
            os.kill(workers[busy[0]], signal.SIGKILL)
            killed.append(busy[0])

        threading.Thread(target=kill_a_busy_worker, daemon=True).start()
        fits = pmi.sample_many(series, "additive", folder=tmp_path / "a", client=client, **options)
    assert killed and list(fits) == list(series)
    here = pmi.sample_many(
        {"shop 9": series["shop 9"]}, "additive", folder=tmp_path / "b", **options
    )
    np.testing.assert_allclose(fits["shop 9"].posterior["noise"], here["shop 9"].posterior["noise"])
    assert (tmp_path / "a" / "settings.json").stat().st_size < 50_000


def test_one_series_that_collapses_at_the_end_is_named_and_not_taken_for_late_reports():
    counts = pd.DataFrame(
        np.random.default_rng(1).poisson([1500, 300, 300, 300], (60, 4)),
        pd.date_range("2024-01-01", periods=60),
        list("abcd"),
    )
    counts.iloc[-1, 0] = 150
    findings = pmi.explain(as_panel(counts), random_seed=1, progressbar=False).findings
    assert "incomplete" not in findings and "of a was unusually low" in findings["unusual series"]
