"""Forecasts, sentences, alarms and the command line, on panels whose series come and go."""

import re

import numpy as np
import pandas as pd
import pytest

import pymc_intensity as pmi
from pymc_intensity.events import memory
from pymc_intensity.events.panels import limits
from pymc_intensity_cli import main
from support.panels import KINDS, LOCAL_DAYS, as_panel, days, ragged

QUIET = {"random_seed": 1, "cores": 1, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore:The first 12 observed")


def fitted(panel, **options):
    model, unchecked = pmi.models.additive(panel, **options), {"compute_convergence_checks": False}
    return pmi.sample(model, 50, method="laplace", **QUIET, **unchecked)


def steady(means, length=120, seed=0):
    counts = np.random.default_rng(seed).poisson(list(means.values()), (length, len(means)))
    return pd.DataFrame(counts, days(length)[:-1], list(means), float)


def medians(draws):
    return draws.median(["chain", "draw"]).to_series()


@pytest.mark.parametrize("filler", [np.nan, 0])
def test_a_forecasts_total_leaves_out_a_series_that_has_ended(filler):
    counts = steady({"a": 50, "b": 50, "old": 1000})
    counts.iloc[-10:, 2] = filler
    idata = fitted(as_panel(counts))
    with pytest.warns(pmi.IntensityWarning, match="leaves out old, which has ended"):
        ahead = pmi.forecast(idata, days(134)[-1], random_seed=1)
    assert float(ahead["total_count"].median()) == pytest.approx(1400, rel=0.1)
    assert ahead["ended"].values.tolist() == [False, False, True]
    with pytest.warns(pmi.IntensityWarning, match="leaves out old"):
        assert not pmi.forecast(idata.sel(series=["old"]), days(134)[-1])["total_count"].any()


def test_the_sentences_give_the_total_of_the_rows():
    counts = steady(dict.fromkeys(["a", "b", "old", "new"], 10))
    counts.iloc[60:, 2] = counts.iloc[:60, 3] = np.nan
    findings = pmi.explain(as_panel(counts), holidays=False, **QUIET).findings
    told = float(re.search(r"averages ([\d.]+) per day", " ".join(findings.values()))[1])
    assert told == pytest.approx(counts.sum(axis=1).mean(), rel=0.02)
    assert "new before 2024-03-01" in findings["total"]
    assert "old from 2024-03-01 on" in findings["total"]


@pytest.mark.parametrize("others", [[60], [60, 50], [60, 50, 40, 30]])
def test_a_spike_in_a_large_series_is_its_own(others):
    counts = steady({"large": 1000} | dict(enumerate(others)))
    counts.iloc[60, 0] *= 4
    table = pmi.unusual(fitted(as_panel(counts))).dropna()
    assert table["series"].tolist() == ["large"]
    assert table["expected"].item() == pytest.approx(1000, rel=0.25)


def test_a_fall_that_all_share_singles_out_none():
    rng, dip = np.random.default_rng(0), np.ones(150)
    dip[80:110] = np.linspace(0.4, 0.9, 30)
    counts = pd.DataFrame(rng.poisson(np.outer(dip, [3000, 800, *[300] * 8])))
    assert pmi.unusual(fitted(as_panel(counts)))["series"].isna().all()
    counts.iloc[90:95, 5] //= 3
    assert set(pmi.unusual(fitted(as_panel(counts)))["series"].dropna()) == {5}


def test_the_most_glaring_outlier_comes_first():
    counts = steady(dict.fromkeys(range(14), 2000))
    counts.iloc[50, 13] *= 12
    for k in range(12):
        counts.iloc[5 + 9 * k, k] *= 2
    said = pmi.explain(as_panel(counts), holidays=False, **QUIET).findings["unusual series"]
    assert said.startswith("Beside the other series, the count of 13 was unusually high")


def test_results_follow_the_names_after_a_selection():
    counts, rng = steady({"a": 5, "b": 50, "c": 500}, 60), np.random.default_rng(1)
    rain = pd.DataFrame(rng.random(counts.shape), counts.index, counts.columns)
    idata = fitted(as_panel(counts, covariates={"rain": rain}))
    some = idata.sel(series=["c", "a"])
    assert list(pmi.events_of(some)) == ["c", "a"]
    for name in "ac":
        rates = (pmi.intensity(pmi.select(fit, name), at=days(59)) for fit in (idata, some))
        np.testing.assert_array_equal(*rates)
    ahead = pmi.forecast(some, days(70)[-1], covariates={"rain": 0.5}, random_seed=1)
    assert medians(ahead["count"]).to_dict() == pytest.approx({"c": 5000, "a": 50}, rel=0.2)
    with pytest.raises(ValueError, match="none of the panel's series"):
        pmi.select(some, "b")
    with pytest.raises(ValueError, match="use select"):
        pmi.forecast(idata.sel(series="a"), days(70)[-1])


@pytest.mark.parametrize("kind", KINDS)
def test_a_monitors_total_is_the_rows_whatever_the_order_and_the_names(kind):
    series, rows = ragged(kind, 1)
    options = {"since": LOCAL_DAYS[18], "every": "1D", "direction": "both"}
    table = pmi.monitor(pmi.Panel(series), **options)
    total = table[table["series"].isna()].set_index("start")
    sums = rows.groupby(rows["time"].dt.normalize())["count"].sum()
    assert total["observed"].to_dict() == sums[LOCAL_DAYS[18] :].to_dict()
    assert total["alarm"].sum() <= 3
    other = pmi.monitor(pmi.Panel({n.upper(): series[n] for n in reversed(series)}), **options)
    other["series"] = other["series"].str.lower()
    first, second = (
        t.fillna({"series": ""}).set_index(["series", "start"]) for t in (table, other)
    )
    pd.testing.assert_frame_equal(first, second.loc[first.index], rtol=0.02, atol=0.002)


@pytest.mark.parametrize("kind", KINDS)
def test_a_panel_of_one_agrees_with_that_series_alone(kind):
    events = ragged(kind, 2)[0]["large"]
    panel, until = pmi.Panel({"only": events}), LOCAL_DAYS[-1] + pd.Timedelta("14D")
    table = pmi.monitor(panel).query("series == 'only'").drop(columns="series")
    pd.testing.assert_frame_equal(table.reset_index(drop=True), pmi.monitor(events))
    alone, pooled = (
        np.quantile(pmi.forecast(fitted(data), until, random_seed=1)["count"], [0.1, 0.5, 0.9])
        for data in (events, panel)
    )
    np.testing.assert_allclose(pooled, alone, rtol=0.08)


def test_reordering_the_series_changes_no_forecast():
    series, until = ragged("counts", 3)[0], LOCAL_DAYS[-1] + pd.Timedelta("14D")
    with pytest.warns(pmi.IntensityWarning, match="have ended"):
        first, second = (
            medians(pmi.forecast(fitted(pmi.Panel(dict(items))), until, random_seed=1)["count"])
            for items in (series.items(), reversed(series.items()))
        )
    np.testing.assert_allclose(second[first.index], first, rtol=0.05, atol=2)


def test_later_data_and_later_series_change_no_row():
    counts = steady(dict.fromkeys("abcde", 20), 130)
    counts.iloc[:105, 4] = np.nan
    early, late = (
        pmi.monitor(as_panel(part.dropna(axis=1, how="all")), days(60)[-1], 0.05)
        for part in (counts[:100], counts)
    )
    late = late[late["start"] < days(100)[-1]].reset_index(drop=True)
    pd.testing.assert_frame_equal(early, late, rtol=1e-4)


def test_a_series_that_has_grown_and_closes_is_no_fall_of_the_total():
    rng = np.random.default_rng(0)
    growth = np.linspace(0, 1, 200)[:, None] * [-150, -150, 300]
    counts = pd.DataFrame(rng.poisson(growth + np.array([300, 300, 100])), dtype=float)
    counts.iloc[185:, 2] = np.nan
    table = pmi.monitor(as_panel(counts), days(170)[-1], direction="both")
    total = table[table["series"].isna()][15:]
    assert total["observed"].sum() == pytest.approx(total["expected"].sum(), rel=0.1)


def run(command, rows, tmp_path, flags):
    rows.to_csv(tmp_path / "sales.csv", index=False)
    common = f"--time day --count sold --group shop --quiet --force --out {tmp_path / 'out'}"
    return main([command, str(tmp_path / "sales.csv"), *common.split(), *flags.split()])


def long(counts):
    return counts.rename_axis("day").reset_index().melt("day", None, "shop", "sold").dropna()


@pytest.mark.parametrize("pool", ["", "--pool"])
def test_a_closed_shops_old_alarm_sets_no_exit_status(tmp_path, pool):
    counts = steady({"open": 10, "closed": 10})
    counts.iloc[110:, 1], counts.iloc[-1, 0] = [60] + [np.nan] * 9, 10
    assert run("monitor", long(counts), tmp_path, f"--missing gap {pool}") == 0
    counts.iloc[-1, 0] = 60
    assert run("monitor", long(counts), tmp_path, f"--missing gap {pool}") == 3
    counts.iloc[110:, 1], counts.iloc[-2:, 0] = 10, [60, np.nan]  # which reports a day late
    assert run("monitor", long(counts), tmp_path, f"--missing gap {pool}") == 3


def test_after_every_shop_is_renamed_the_total_goes_on_and_old_alarms_pass(tmp_path):
    counts = steady(dict.fromkeys(["a", "b", "new a", "new b"], 10))
    counts.iloc[113, 0] = 60
    counts.iloc[114:, :2] = counts.iloc[:114, 2:] = np.nan
    assert run("monitor", long(counts), tmp_path, "--missing gap --pool") == 0
    total = pd.read_csv(tmp_path / "out/monitor.csv").query("series.isna()")
    assert total["observed"].tolist() == counts.sum(axis=1)[96:].tolist()


def test_a_renaming_in_a_file_of_zeros_changes_no_total(tmp_path):
    counts = steady({"a": 40, "b": 60})
    is_early = np.arange(120) < 114
    renamed = counts.assign(a=counts["a"] * is_early, new=counts["a"] * ~is_early)
    assert run("forecast", long(renamed), tmp_path, "--pool --until 2024-05-14 --seed 1") == 0
    total = pd.read_csv(tmp_path / "out/forecast.csv").query("series.isna()")
    assert total["median"].mean() == pytest.approx(100, rel=0.1) and total["upper"].max() < 150
    first, second = (pmi.monitor(as_panel(c)).query("series.isna()") for c in (counts, renamed))
    np.testing.assert_allclose(second["expected"], first["expected"], rtol=0.06)


def test_a_new_shop_of_a_new_kind_does_not_stop_the_monitor():
    counts = steady({"a": 20, "b": 30, "new": 5})
    counts.iloc[:100, 2] = np.nan
    kinds = pd.DataFrame({"kind": ["town", "mall", "airport"]}, counts.columns)
    assert "new" in set(pmi.monitor(as_panel(counts, covariates=kinds))["series"])


def test_future_values_go_by_their_numbered_times():
    events = pmi.Events.from_counts([10] * 100, range(1, 102), exposure=100)
    idata = fitted(events)

    def ahead(weeks, exposure):
        given = pd.Series(exposure, pd.Index(weeks, name="week"))
        return medians(pmi.forecast(idata, 105, exposure=given)["expected_counts"]).tolist()

    with pytest.warns(pmi.IntensityWarning, match="stop at 102"):
        assert ahead(range(99, 103), [1000, 1000, 100, 100]) == pytest.approx([10] * 4, rel=0.15)
    assert ahead(range(104, 100, -1), [400, 300, 200, 100]) == pytest.approx(
        [10, 20, 30, 40], rel=0.15
    )
    with pytest.raises(ValueError, match="has no value"):
        ahead(range(103, 107), [100] * 4)


@pytest.mark.parametrize("pool", ["", "--pool"])
def test_a_long_file_gives_each_shop_its_future(tmp_path, capsys, pool):
    rng = np.random.default_rng(0)
    rows = long(steady({"007": 1, "NA": 1, "old": 1}, 97))
    rows["promo"] = rng.random(len(rows))
    rows["sold"], is_past = rng.poisson(50 * 4 ** rows["promo"]), rows["day"] < days(90)[-1]
    rows = rows[(rows["shop"] != "old") | ((rows["day"] < days(60)[-1]) & bool(pool))]
    future = rows[~is_past[rows.index]].assign(promo=lambda t: 1.0 * (t["shop"] == "NA"))
    future[["shop", "day", "promo"]].to_csv(tmp_path / "future.csv", index=False)
    flags = f"--covariates promo --missing gap --until 2024-04-07 --method laplace --seed 1 {pool}"
    flags += f" --future {tmp_path / 'future.csv'}"
    assert run("forecast", rows[is_past[rows.index]], tmp_path, flags) == 0
    table = pd.read_csv(tmp_path / "out/forecast.csv", dtype={0: str}, keep_default_na=False)
    expected = {"007": 50, "NA": 200} | ({"": 250} if pool else {})
    found = table.groupby(table.columns[0])["median"].mean().to_dict()
    assert found == pytest.approx(expected, rel=0.15)
    assert ("leaves out old" in capsys.readouterr().out) == bool(pool)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out {}/sales.csv/out", "Nothing can be written"),
        ("--exposure size", "the future of exposure"),
        ("--exposure size --future {}/future.csv", "nothing for 'b'"),
    ],
)
def test_refusals_come_before_the_fit(tmp_path, capsys, monkeypatch, flags, message):
    monkeypatch.delattr(pmi, "sample")
    (tmp_path / "future.csv").write_text("shop,size\na,3\n")
    rows = long(steady({"a": 5, "b": 5})).assign(size=2)
    assert run("forecast", rows, tmp_path, f"--pool --until 2024-06-01 {flags.format(tmp_path)}")
    assert message in capsys.readouterr().err


def test_a_column_of_ids_is_refused_before_its_series_are_built(tmp_path, capsys, monkeypatch):
    monkeypatch.delattr(pmi.Events, "from_counts")
    hours = pd.date_range("2023-01-02", periods=5000, freq="h")
    rows = pd.DataFrame({"day": hours, "shop": range(5000), "sold": 1 + np.arange(5000) % 4})
    assert run("explain", rows, tmp_path, "--missing zero --pool") == 1
    assert f"limit is {limits.MOST_CELLS_IN_8_GB:,}" in capsys.readouterr().err


def test_a_forecast_beyond_the_free_memory_is_refused(monkeypatch):
    idata = fitted(as_panel(steady(dict.fromkeys("abcdefgh", 5))))
    monkeypatch.setattr(memory, "free_memory", lambda: 2**27)
    with pytest.raises(ValueError, match=r"0\.1 GiB are free. Look less far"):
        pmi.forecast(idata, "2040-01-01")
