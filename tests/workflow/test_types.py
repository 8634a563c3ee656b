from functools import cache

import numpy as np
import pandas as pd
import pytest

import pymc_intensity as pmi
from pymc_intensity.models import additive
from pymc_intensity.workflow.fit import Fit
from pymc_intensity_cli import main
from support import flat, laplace
from support.places import SQUARE, cases_and_controls, raster

pytestmark = [
    pytest.mark.xdist_group("types"),
    pytest.mark.filterwarnings("ignore::pymc_intensity.ConvergenceWarning"),
]
SIZE, PEAK, TOWN = 1800, [2, 2], [7, 7]


@cache
def fitted(excess=4.0, bins=16):
    return laplace(additive(cases_and_controls(SIZE, excess), map_options={"bins": bins}), 100)


def both(idata):
    return pmi.select(idata, "cases"), pmi.select(idata, "controls")


def test_the_shared_map_cancels_from_a_contrast():
    shares = pmi.type_shares(fitted(), [PEAK, TOWN])
    odds = shares.sel(series="cases") / shares.sel(series="controls")
    np.testing.assert_allclose(pmi.contrast(*both(fitted()), at=[PEAK, TOWN])["ratio"], odds)


@pytest.mark.parametrize("centre", [PEAK, TOWN])
def test_the_shares_follow_the_rows(centre):
    cases, controls = (
        events.points[np.hypot(*(events.points - centre).T) < 3]
        for events in cases_and_controls(SIZE).values()
    )
    shares = pmi.type_shares(fitted(), np.vstack([cases, controls])).sel(series="cases")
    low, high = shares.mean("point").quantile([0.025, 0.975])
    assert low < len(cases) / (len(cases) + len(controls)) < high < low + 0.15


def test_a_type_stays_joint_with_the_whole():
    ratio = pmi.contrast(pmi.select(fitted(), "cases"), fitted(), at=[PEAK])["ratio"]
    np.testing.assert_allclose(ratio, pmi.type_shares(fitted(), [PEAK]).sel(series="cases"))


def test_held_out_points_are_scored_by_the_names_of_their_types():
    cases, controls = cases_and_controls(SIZE, seed=1).values()
    right, reordered, swapped = (
        pmi.score(fitted(), pmi.Panel(dict(zip(names, patterns, strict=True))))["elpd"]
        for names, patterns in [
            (["cases", "controls"], [cases, controls]),
            (["controls", "cases"], [controls, cases]),
            (["controls", "cases"], [cases, controls]),
        ]
    )
    assert right == reordered > swapped + 100


def test_the_types_add_up_to_the_whole():
    cases, controls = map(pmi.expected_count, both(fitted()))
    np.testing.assert_allclose(cases + controls, pmi.expected_count(fitted()))
    assert cases.mean().item() == pytest.approx(
        cases_and_controls(SIZE)["cases"].n_events, rel=0.02
    )


def test_the_log_likelihood_is_that_of_the_types_processes():
    panel, total = cases_and_controls(SIZE), 0
    for name, one in zip(panel, both(fitted()), strict=True):
        total += np.log(pmi.intensity(one, panel[name].points)).sum("point") - pmi.expected_count(
            one
        )
    np.testing.assert_allclose(fitted()["log_likelihood"]["events"].sum("cell"), total)


def test_loo_says_whether_the_types_differ():
    assert [pmi.compare_types(fitted(excess))["differ"] for excess in (0.0, 4.0)] == [False, True]


def test_only_a_real_excess_gets_a_contour():
    assert len(pmi.plot_contrast(*both(fitted(0.0))).collections) == 1
    (path,) = pmi.plot_contrast(*both(fitted())).collections[1].get_paths()
    # It runs between the peak and the town.
    assert 3.5 < path.vertices.max() < 7


@pytest.mark.parametrize("bins", [16, 64], ids=["a pixel in four cells", "four pixels in a cell"])
def test_loo_integrates_the_hotspots_out(bins):
    fit, terms = Fit.of(fitted(bins=bins)), flat(fitted(bins=bins)["log_likelihood"]["events"])
    marginal = fit.curve.marginal_terms(fit.draws(), fit.events.record, np.arange(terms.shape[1]))
    is_steady = (terms.std(axis=0) > 0.1) & (terms.std(axis=0) < 0.5)
    plain, ours = (np.log(np.exp(-t[:, is_steady]).mean(axis=0)) for t in (terms, marginal))
    assert is_steady.sum() > 100 and abs(np.mean(plain - ours)) < 0.005
    assert marginal.std(axis=0).mean() < terms.std(axis=0).mean()


def test_a_type_may_follow_a_raster_of_its_own():
    rng = np.random.default_rng(1)
    points = rng.uniform(0, 10, (1500, 2))
    stripes = raster(lambda x, y: np.floor(x) % 2)
    kinds = np.where(
        rng.random(1500) < 0.15 + 0.35 * (np.floor(points[:, 0]) % 2), 0, rng.integers(1, 3, 1500)
    )
    given = {"covariates": {"stripe": stripes}}
    panel = pmi.Panel(
        {n: pmi.Events(points[kinds == k], SQUARE, **given) for k, n in enumerate("abc")}
    )
    table = pmi.coefficient_table(laplace(additive(panel, map_options={"bins": 4}), 50))
    difference = (
        table.loc["stripe:type[a]", "coefficient"] - table.loc["stripe:type[b]", "coefficient"]
    )
    assert difference == pytest.approx(np.log(0.85 / 0.15), abs=0.4)


def test_check_finds_a_type_s_own_clusters():
    twins = {
        name: pmi.Events(np.vstack([events.points[::2], 0.999 * events.points[::2]]), SQUARE)
        for name, events in cases_and_controls().items()
    }
    idata = laplace(additive(pmi.Panel(twins), map_options={"bins": 8}), 50)
    assert "nearest neighbour has another type" in str(pmi.check(idata))
    assert "nearest neighbour has another type" not in str(pmi.check(fitted()))


def test_a_saved_fit_keeps_its_types(tmp_path):
    pmi.save(fitted(), tmp_path / "fit.nc")
    again = pmi.load(tmp_path / "fit.nc")
    assert pmi.contrast(*both(again)).equals(pmi.contrast(*both(fitted())))
    np.testing.assert_allclose(
        pmi.events_of(again)["cases"].points, cases_and_controls(SIZE)["cases"].points
    )


def test_simulated_points_have_types():
    (panel,) = pmi.simulate_events(fitted(), random_seed=1)
    assert panel["cases"].points.mean() < panel["controls"].points.mean() - 0.5


def test_one_pattern_is_no_panel_of_types():
    with pytest.raises(ValueError, match="two types or more"):
        additive(pmi.Panel({"cases": cases_and_controls()["cases"]}))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("size", "excess", "words"),
    [(600, 0.0, "No type clearly"), (600, 8.0, "The place helps"), (SIZE, 8.0, "cases stands out")],
)
def test_explain_tells_where_a_type_stands_out(size, excess, words):
    answer = pmi.explain(cases_and_controls(size, excess), random_seed=1, progressbar=False)
    assert words in " ".join(str(answer).split())


@pytest.mark.filterwarnings("ignore::pymc_intensity.IntensityWarning")
def test_the_command_line_pools_patterns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parts = zip(["<b>cases", "controls"], cases_and_controls().values(), strict=True)
    rows = [pd.DataFrame(events.points, columns=["x", "y"]).assign(kind=n) for n, events in parts]
    pd.concat(rows).to_csv("rows.csv", index=False)
    reading = [
        "--x",
        "x",
        "--y",
        "y",
        "--window",
        "0",
        "10",
        "0",
        "10",
        "--group",
        "kind",
        "--pool",
    ]
    brief = ["--quiet", "--draws", "50", "--refits", "0", "--set", 'map_options={"bins": 8}']
    assert main(["fit", "rows.csv", *reading, *brief, "--out", "fit"]) == 0
    page = (tmp_path / "fit/report.html").read_text("utf-8")
    assert "Where each type stands out" in page and "<b>cases" not in page
