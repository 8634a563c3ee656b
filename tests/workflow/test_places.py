from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely

import pymc_intensity as pmi
from pymc_intensity.models import additive
from pymc_intensity.models.builder import description_of
from pymc_intensity.workflow.fit import Fit
from pymc_intensity_cli import main
from support import flat, quick
from support.places import EAST, REGION, SMALL, SQUARE, WEST, YEAR, drifting, located, raster

pytestmark = pytest.mark.xdist_group("places")
ROWS = drifting()
PLAIN = {"cycles": [], "noise": False, "shocks": False}
UNTIL = "2022-02-01"


def fitted(events, draws=100, **options):
    model = additive(events, **PLAIN | {"map_options": SMALL} | options)
    brief = {"method": "laplace", "compute_convergence_checks": False, "progressbar": False}
    return pmi.sample(model, draws, chains=2, cores=1, random_seed=1, **brief)


@cache
def moving():
    return fitted(located(ROWS), map_options={"bins": 10, "periods": 8})


@cache
def steady():
    return fitted(located(drifting(moves=False)), map_options={"bins": 10, "periods": 8})


def test_the_districts_counts_follow_the_rows_and_add_up():
    for start, end in [("2021-01-01", "2021-05-01"), ("2021-09-01", "2022-01-01")]:
        rows = ROWS[ROWS["time"].between(start, end)]
        west, east = (pmi.expected_count(moving(), start, end, region=r) for r in (WEST, EAST))
        np.testing.assert_allclose(west + east, pmi.expected_count(moving(), start, end))
        share = (west / (west + east)).mean().item()
        assert share == pytest.approx((rows["x"] < 5).mean(), abs=0.08)


def test_the_rate_at_places_integrates_to_the_total():
    middles = np.array(np.meshgrid(*[np.arange(0.5, 10)] * 2)).reshape(2, -1).T
    middles = middles[shapely.contains_xy(REGION, *middles.T)]
    rates = pmi.intensity(moving(), at="2021-03-01", places=middles)
    np.testing.assert_allclose(rates.sum("point"), pmi.intensity(moving(), "2021-03-01").squeeze())


def test_the_log_likelihood_is_the_poisson_process_s():
    rates = pmi.intensity(moving(), at=ROWS["time"], places=ROWS[["x", "y"]])
    expected = np.log(rates).sum("point") - pmi.expected_count(moving())
    np.testing.assert_allclose(moving()["log_likelihood"]["events"].sum("cell"), expected)


def test_the_change_shrinks_away_where_the_map_is_steady():
    still, changing = (
        fit["posterior"]["change_amplitude"].median() for fit in (steady(), moving())
    )
    assert still < 0.3 and changing > 0.8


def test_a_forecast_s_districts_are_joint_even_if_they_overlap():
    regions = {"west": WEST, "east": EAST, "all": REGION}
    ahead = pmi.forecast(moving(), UNTIL, regions=regions, random_seed=1)
    west, east, whole = (ahead["count"].sel(region=name, drop=True) for name in regions)
    assert (west + east == whole).all() and (whole == ahead["total_count"]).all()
    assert east.mean() > west.mean()  # where the cluster has come to, against the year's 45%
    assert ahead["map"].isnull().sum() == 25
    days, expected = 31, ahead["expected_count"].sel(region="all").mean().item()
    assert days * ahead["map"].sum().item() == pytest.approx(expected)


def test_a_population_and_a_raster_are_told_apart():
    rng = np.random.default_rng(1)
    points = rng.uniform(0, 10, (12_000, 2))
    x, y = (np.floor(points) + 0.5).T
    points = points[rng.random(len(x)) < x / 10 * np.exp(0.3 * (y - 10))]
    given = {"exposure": raster(lambda x, y: x), "covariates": {"north": raster(lambda x, y: y)}}
    events = pmi.Events(rng.random(len(points)), (0, 1), places=points, region=SQUARE, **given)
    idata = fitted(events)
    assert pmi.coefficients(idata).mean().item() == pytest.approx(0.3, abs=0.06)
    risks = pmi.intensity(idata, at=0.5, places=[[2.5, 8.5], [8.5, 8.5]]).mean(("chain", "draw"))
    assert (risks[0] / risks[1]).item() == pytest.approx(1, abs=0.3)
    assert pmi.expected_count(idata, region=EAST).mean() / len(points) == pytest.approx(0.75, 0.05)


def test_the_map_may_differ_by_the_time_of_day():
    rng = np.random.default_rng(1)
    is_morning = ROWS["time"].dt.hour < 12
    rows = ROWS.assign(
        x=rng.uniform(0, 5, len(ROWS)) + 5 * is_morning, y=rng.uniform(0, 5, len(ROWS))
    )
    idata = fitted(located(rows), cycles=["day"])
    ahead = pmi.forecast(idata, "2022-01-02", every="12h", regions=[WEST, EAST], random_seed=1)
    west, east = ahead["expected_counts"].mean(("chain", "draw")).values
    assert east[0] > 3 * west[0] and west[1] > 3 * east[1]


def heaped(moves):
    """Half of the events lie at 12 addresses. If it `moves`, others take over in July."""
    rng, rows = np.random.default_rng(1), drifting(moves=False)
    which = rng.integers(12, size=200) + 12 * moves * (rows["time"][::2].dt.month > 6)
    rows.loc[::2, ["x", "y"]] = rng.uniform(0, 5, (24, 2))[which] * [2, 1]
    return rows


def test_heaps_are_renewed_only_where_they_come_and_go():
    models = [additive(located(heaped(moves)), **PLAIN) for moves in (False, True)]
    assert [description_of(model).settings["map_renewal"] for model in models] == [False, True]


def test_a_static_map_gets_a_nugget_only_for_heaps():
    patterns = [pmi.Events(rows[["x", "y"]], REGION) for rows in (ROWS, heaped(False))]
    assert ["trend_nugget" in additive(p).named_vars for p in patterns] == [False, True]


@pytest.mark.parametrize("renewal", [False, True])
def test_loo_integrates_the_hotspots_out(renewal):
    idata = fitted(
        located(heaped(renewal)), 400, map_options={"bins": 16, "periods": 4, "renewal": renewal}
    )
    fit, terms = Fit.of(idata), flat(idata["log_likelihood"]["events"])
    marginal = fit.curve.marginal_terms(fit.draws(), fit.events.record, np.arange(terms.shape[1]))
    # Both estimate the same score, which the plain terms can do only where they vary little.
    is_steady = (terms.std(axis=0) > 0.2) & (terms.std(axis=0) < 0.6)
    plain, ours = (np.log(np.exp(-t[:, is_steady]).mean(axis=0)) for t in (terms, marginal))
    assert is_steady.sum() > 50 and abs(np.mean(plain - ours)) < 0.02
    assert marginal.std(axis=0).mean() < 0.7 * terms.std(axis=0).mean()


@pytest.mark.filterwarnings("ignore::pymc_intensity.LooWarning")
def test_loo_prefers_the_map_that_moves():
    fits = {
        "moving": moving(),
        "still": fitted(located(ROWS), map_options={"bins": 10, "periods": 1}),
    }
    table = pmi.compare(fits, refits=0)
    assert table.index[0] == "moving" and abs(table["elpd_diff"].iloc[1]) > 50


def test_check_finds_events_that_repeat():
    later = ROWS[:200].assign(time=ROWS["time"] + pd.Timedelta("1h"))
    repeated = fitted(located(pd.concat([ROWS, later], ignore_index=True)))
    assert "close in both place and time" in str(pmi.check(repeated))
    assert "close in both place and time" not in str(pmi.check(moving()))


@pytest.mark.filterwarnings("ignore::pymc_intensity.ConvergenceWarning")
def test_a_backtest_scores_the_districts():
    models, brief = {"additive": PLAIN | {"map_options": SMALL}}, {"method": "laplace", "draws": 50}
    table = pmi.backtest(
        located(ROWS), models, horizon="45D", origins=1, random_seed=1, progressbar=False, **brief
    )
    assert table.loc["additive", "place_gain"] > table.loc["seasonal_naive", "place_gain"] + 0.2
    assert table.loc["additive", "place_coverage"] > 0.9


def test_only_events_with_the_fit_s_region_and_population_are_scored():
    same = pmi.score(moving(), located(drifting(seed=1)))["elpd"]
    assert same > pmi.score(moving(), located(ROWS.assign(time=ROWS["time"].values[::-1])))["elpd"]
    for options in ({"region": SQUARE}, {"exposure": raster(np.add)}):
        with pytest.raises(ValueError, match="Give them the same region"):
            pmi.score(moving(), located(ROWS, **options))


def test_a_forecast_refuses_new_rasters():
    with pytest.raises(ValueError, match="keeps the fit's rasters"):
        pmi.forecast(moving(), UNTIL, exposure=raster(np.add))


@pytest.mark.filterwarnings("ignore::pymc_intensity.LooWarning")
def test_a_stack_says_that_it_has_no_map():
    with pytest.raises(ValueError, match="use one of its members"):
        pmi.plot_map(pmi.stack({"a": moving(), "b": moving()}, refits=0))


def test_a_period_in_a_gap_is_named_so():
    events = located(ROWS[ROWS["time"] >= "2021-08-01"], gaps=[("2021-01-01", "2021-08-01")])
    titles = [ax.get_title("left") for ax in pmi.plot_map(fitted(events, 10), periods=2)]
    assert ["not observed" in title for title in titles] == [True, False]


def test_simulated_events_move_too():
    (events,) = pmi.simulate_events(moving(), random_seed=1)
    assert shapely.contains_xy(REGION, *events.places.T).all()
    assert events.places[-100:, 0].mean() > events.places[:100, 0].mean() + 2


def test_maps_by_period_share_one_scale():
    axes = pmi.plot_map(moving(), periods=["2021-01-01", "2021-07-01", "2022-01-01", UNTIL])
    assert len({ax.collections[0].norm for ax in axes}) == 1
    assert axes[2].get_title("left") == "2022-01-01 to 2022-01-31, forecast"
    assert sum(len(ax.lines[0].get_xdata()) for ax in axes) == len(ROWS)
    sharp = pmi.plot_map(moving(), periods=1, blur=0).collections[0].get_array()
    assert 365 * sharp.sum() == pytest.approx(pmi.expected_count(moving()).mean().item())


def test_the_map_of_rises_shows_where_the_cluster_went():
    chances = pmi.plot_map(moving(), statistic="rising", periods=2).collections[0].get_array()
    assert chances[2, 7] > 0.95 and chances[2, 1] < 0.05


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"trend": "gamma_chain", "cycles": ["week"]},
        {"map_options": {"bins": 1}},
        {"map_options": SMALL | {"renewal": True}},
    ],
    ids=["plain", "on a chain", "one pixel", "renewal"],
)
def test_a_saved_fit_forecasts_as_it_did(tmp_path, options):
    idata = fitted(located(ROWS[::4], covariates={"height": raster(np.add)}), 10, **options)
    pmi.save(idata, tmp_path / "fit.nc")
    first, second = (
        pmi.forecast(fit, UNTIL, regions=[WEST], random_seed=1)
        for fit in (idata, pmi.load(tmp_path / "fit.nc"))
    )
    assert first.equals(second)


@pytest.mark.parametrize("size", [0, 1])
def test_next_to_no_events_give_a_flat_map(size):
    idata = fitted(located(ROWS[:size]), map_options={"bins": 4})
    shares = pmi.expected_count(idata, region=WEST) / pmi.expected_count(idata)
    assert shares.mean().item() == pytest.approx(2 / 3, abs=0.15)


def test_a_bare_pm_sample_uses_the_step():
    model = additive(located(ROWS[::4]), map_options=SMALL, **PLAIN)
    brief = {"tune": 20, "chains": 1, "progressbar": False, "compute_convergence_checks": False}
    idata = pmi.extend(pm.sample(20, model=model, random_seed=1, **brief), model)
    assert idata["sample_stats"]["accept_places"].mean() > 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"map_options": {"bins": 300}}, "the limit is 256"),
        ({"map_options": {"periods": 300}}, "the limit is 200"),
        ({"map_options": {"grid": 3}}, "map_options has 'grid'"),
        ({"map_options": {"cycles": ["week"]}}, "must be 'year' or 'day'"),
        ({"covariates": "x:weekend()"}, "joins a raster with something in time"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        additive(located(ROWS), **options)


def test_places_are_refused_for_a_fit_without_them():
    idata = quick(pmi.models.gamma_chain(located(ROWS).in_time()), 10)
    with pytest.raises(ValueError, match="places"):
        pmi.forecast(idata, UNTIL, regions=[WEST])
    with pytest.raises(ValueError, match="places"):
        pmi.intensity(idata, "2021-03-01", places=[[1, 1]])


@pytest.mark.thorough
@pytest.mark.parametrize("moves", [False, True])
def test_explain_tells_a_shift_only_if_there_is_one(moves):
    answer = pmi.explain(located(drifting(250, moves=moves)), random_seed=1, progressbar=False)
    text = " ".join(str(answer).split())
    assert answer.tried["why"].iloc[-1] == "the places" and "events.in_time()" in answer.code
    assert "has the most events" in text
    assert ("The events have shifted" in text, "no clear shift" in text) == (moves, not moves)


@pytest.mark.filterwarnings("ignore::pymc_intensity.IntensityWarning")
def test_the_command_line_goes_from_a_file_to_districts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("rows.csv", index=False)
    (tmp_path / "border.geojson").write_text(shapely.to_geojson(REGION))
    shapes = pd.Series({"=west": WEST, "east": EAST}).map(shapely.to_geojson)
    feature = '{{"type": "Feature", "properties": {{"name": "{}"}}, "geometry": {}}}'
    features = ", ".join(feature.format(*pair) for pair in shapes.items())
    (tmp_path / "d.geojson").write_text(
        f'{{"type": "FeatureCollection", "features": [{features}]}}'
    )
    reading = ["--time", "time", "--x", "x", "--y", "y", "--region", "border.geojson", "--window"]
    brief = ["--quiet", "--draws", "20", "--refits", "0", "--set", 'map_options={"bins": 8}']
    assert main(["fit", "rows.csv", *reading, *YEAR, *brief, "--out", "fit"]) == 0
    assert "The map, period by period" in (tmp_path / "fit/report.html").read_text("utf-8")
    ahead = ["--until", UNTIL, "--regions", "d.geojson", "--out", "ahead"]
    assert main(["forecast", "fit/additive.nc", *ahead]) == 0
    assert set(pd.read_csv("ahead/forecast.csv")["region"].dropna()) == {"'=west", "east"}
