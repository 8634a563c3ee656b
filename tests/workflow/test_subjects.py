import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_intensity as pmi
from pymc_intensity import _compat
from pymc_intensity.models import UnsuitableDataError, recurrent
from pymc_intensity.models.recipe import BASELINES
from pymc_intensity.workflow.summaries.subjects import nelson_aalen
from pymc_intensity_cli import main, models
from support import flat, quick
from support.subjects import EFFECTS, rows_of, trial, trial_rows

ROWS = trial_rows(300)
TRIAL = pmi.Panel.from_spells(ROWS, covariates=list(EFFECTS))
SMALL = trial(25)
NEW = {"treated": 1, "age": 60}


@pytest.fixture(scope="module")
def fit():
    return quick(recurrent(TRIAL), 500)


def about_the_events(idata):
    return {k: v for k, v in pmi.check(idata).findings.items() if k != "convergence"}


def test_the_truth_is_recovered(fit):
    table = pmi.coefficient_table(fit)
    assert list(table.index) == list(EFFECTS)
    assert (abs(table["coefficient"] - pd.Series(EFFECTS)) < 3 * table["sd"]).all()
    assert float(fit["posterior"]["frailty_variance"].mean()) == pytest.approx(0.5, abs=0.25)
    assert fit["posterior"]["frailty"]["series"].values.tolist() == list(TRIAL)
    assert about_the_events(fit) == {}


def test_a_new_subject_s_mean_count(fit):
    counts = flat(pmi.cumulative_intensity(fit, [5, 9, 12], covariates=NEW))
    truth = 0.3 * np.exp(EFFECTS["treated"]) * np.array([5, 9, 12])
    assert (abs(counts.mean(axis=0) - truth) < 3 * counts.std(axis=0)).all()
    untreated = flat(pmi.cumulative_intensity(fit, [5, 9], covariates=NEW | {"treated": 0}))
    ratios = np.exp(flat(pmi.coefficients(fit))[:, :1])
    np.testing.assert_allclose(counts[:, :2], untreated * ratios)
    switch = pd.DataFrame({"treated": [0, 1], "age": 60}, index=[0, 5])
    switched = flat(pmi.cumulative_intensity(fit, [9], covariates=switch))[:, 0]
    np.testing.assert_allclose(switched, untreated[:, 0] + counts[:, 1] - counts[:, 0])
    rates = (flat(pmi.intensity(fit, [3], covariates=c)) for c in (NEW, NEW | {"treated": 0}))
    np.testing.assert_allclose(np.divide(*rates), ratios)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"treated": 1}, "needs the covariate 'age'"),
        (NEW | {"dose": 2}, "covariates has 'dose'"),
        ({"treated": [0, 1], "age": 60}, "describes one subject"),
    ],
)
def test_a_new_subject_needs_just_the_right_covariates(fit, covariates, message):
    with pytest.raises(ValueError, match=message):
        pmi.cumulative_intensity(fit, [5], covariates=covariates)


def test_the_mean_count_of_those_at_risk_follows_nelson_aalen(fit):
    times, steps = nelson_aalen(TRIAL._spells, np.ones(len(TRIAL._spells), bool))
    events = ROWS["stop"][ROWS["event"] == 1]
    at_risk = [np.sum((ROWS["start"] < t) & (t <= ROWS["stop"])) for t in events[events <= 8]]
    assert steps[times <= 8][-1] == pytest.approx(np.sum(1 / np.array(at_risk)))
    assert float(pmi.cumulative_intensity(fit, [8]).mean()) == pytest.approx(
        steps[times <= 8][-1], rel=0.03
    )


def test_one_subject_s_rate_rank_and_future(fit):
    table = pmi.subject_table(fit)
    name = table.index[0]
    assert table["frailty"].is_monotonic_decreasing
    assert table["events"][name] == TRIAL[name].n_events > 2 * table["expected"][name]
    assert table["expected"].sum() == pytest.approx(TRIAL.n_events, rel=0.1)
    one, last = pmi.select(fit, name), ROWS[ROWS["id"] == name].iloc[-1]
    typical = pmi.intensity(fit, [last["stop"] - 0.01], covariates=last[list(EFFECTS)])
    frailty = fit["posterior"]["frailty"].sel(series=name)
    np.testing.assert_allclose(pmi.intensity(one, [last["stop"] - 0.01]), typical * frailty)
    end = TRIAL.window[1]
    of_all = pmi.forecast(fit, end).sel(series=name)
    assert float(of_all["start"]) == pytest.approx(last["stop"])
    np.testing.assert_allclose(pmi.forecast(one, end)["expected_count"], of_all["expected_count"])
    later = [pmi.forecast(x, 12, random_seed=1)["expected_count"] for x in (one, fit)]
    assert float(later[0].mean()) == pytest.approx(
        float(later[1].sel(series=name).mean()), rel=0.05
    )


def test_a_forecast_may_change_every_subject_s_treatment(fit):
    treated, untreated = (
        pmi.forecast(fit, 12, covariates={"treated": x}, random_seed=1)["expected_count"]
        for x in (1, 0)
    )
    np.testing.assert_allclose(
        flat(treated / untreated)[:, 7], np.exp(flat(pmi.coefficients(fit))[:, 0])
    )


def test_a_baseline_without_a_future_forecasts_within_the_study():
    idata = quick(recurrent(SMALL, baseline="independent_gamma"), 50)
    assert float(pmi.forecast(pmi.select(idata, "p1"), SMALL.window[1])["expected_count"].min()) > 0
    with pytest.raises(ValueError, match="this baseline has no future"):
        pmi.forecast(idata, 20)


def test_loo_leaves_out_subjects_and_prefers_the_true_model(fit):
    fits = {"true": fit, "no frailty": quick(recurrent(TRIAL, frailty=False))}
    fits["no treatment"] = quick(recurrent(TRIAL, covariates="age"))
    assert pmi.compare(fits).index[0] == "true"
    assert pmi.loo(fit).n_data_points == az.loo(fit).n_data_points == len(TRIAL)
    with pytest.raises(ValueError, match="subjects in only one"):
        pmi.compare({"a": fit, "b": quick(pmi.models.gamma_chain(TRIAL.total), 20)})


def test_without_frailty_the_log_likelihood_is_pymc_s():
    idata = quick(model := recurrent(SMALL, frailty=False), 10)
    theirs = pm.stats.compute_log_likelihood(
        idata, model=model, extend_inferencedata=False, progressbar=False
    )
    np.testing.assert_allclose(idata["log_likelihood"]["events"], theirs["events"])


@pytest.mark.thorough
def test_refits_without_subjects_agree_with_importance_sampling():
    idata = quick(recurrent(SMALL), 1000)
    loo, folds = (_compat.elpd_parts(x)[0].values for x in (pmi.loo(idata), pmi.kfold(idata, 25)))
    np.testing.assert_allclose(folds, loo, atol=0.3)
    assert abs(np.sum(folds - loo)) < 0.5


def test_fit_all_ranks_baselines_and_formulas():
    rows = {"independent_gamma": {"bins": 1}, "bare": {"baseline": "gamma_chain", "covariates": ""}}
    result = pmi.fit_all(SMALL, rows, ess=400, cores=1, progressbar=False, random_seed=1)
    assert result.table["resolution"]["independent_gamma"] == "1 bin"
    assert "coefficients" not in result.fits["bare"]["posterior"]
    assert pmi.loo(result.stack).n_data_points == len(SMALL)
    with pytest.raises(ValueError, match="No baseline is named 'additive'"):
        pmi.fit_all(SMALL, ["additive"])


@pytest.mark.parametrize("slim", [False, True])
@pytest.mark.parametrize("baseline", BASELINES)
def test_a_saved_fit_does_what_a_fresh_one_does(baseline, slim, tmp_path):
    idata = quick(recurrent(SMALL, baseline=baseline, covariates="treated + s(age)"), 10, tune=10)
    pmi.save(idata, tmp_path / "fit.nc", slim=slim)
    loaded = pmi.load(tmp_path / "fit.nc")
    for ask in (
        lambda x: x["log_likelihood"]["events"],
        lambda x: x["posterior"]["coefficients"],
        lambda x: pmi.cumulative_intensity(x, [4], covariates=NEW),
        lambda x: pmi.select(x, "p3")["posterior"]["intensity"],
    ):
        np.testing.assert_allclose(ask(loaded), ask(idata), rtol=1e-5)
    assert list(pmi.events_of(loaded)) == list(SMALL)
    assert len(az.summary(loaded, var_names=["frailty"])) == len(SMALL)


def test_the_unit_and_the_cuts_of_the_rows_change_nothing():
    rows = trial_rows(25)
    halves = (rows["start"] + rows["stop"]) / 2
    cut = pd.concat([rows.assign(stop=halves, event=0), rows.assign(start=halves)])
    cut = cut.assign(start=cut["start"] * 7, stop=cut["stop"] * 7, age=cut["age"] * 12)
    fits = [
        quick(recurrent(pmi.Panel.from_spells(x, covariates=list(EFFECTS))), 5, tune=0)
        for x in (rows, cut)
    ]
    np.testing.assert_allclose(
        flat(pmi.coefficients(fits[0])), flat(pmi.coefficients(fits[1])) * [1, 12], rtol=1e-5
    )


def test_check_finds_a_missing_frailty_and_only_then():
    assert "frailty=True" in about_the_events(quick(recurrent(TRIAL, frailty=False)))["replicates"]
    assert about_the_events(quick(recurrent(trial(300, 0.0), frailty=False))) == {}


def test_check_finds_an_effect_that_fades():
    findings = about_the_events(quick(recurrent(trial(300, ragged=False, effect=(-1.2, 0.0)))))
    assert "The rate ratio of treated rises with time" in findings["covariate"]


def test_check_finds_bursts():
    rng, rows = np.random.default_rng(0), []
    for s in range(100):
        firsts = rng.uniform(0, 9.9, rng.poisson(1.5))
        rows += rows_of(s, 0, 10, np.append(firsts, firsts + rng.uniform(0, 0.1, len(firsts))))
    assert "bursts" in about_the_events(quick(recurrent(pmi.Panel.from_spells(rows))))["spacing"]


def test_check_suggests_it_for_replicates_that_differ():
    rng = np.random.default_rng(0)
    trials = [rng.uniform(0, 1, rng.poisson(40 * z)) for z in rng.gamma(4, 0.25, 20)]
    events = pmi.Events.from_replicates(trials, (0, 1))
    assert "recurrent" in about_the_events(quick(pmi.models.gamma_chain(events)))["replicates"]
    idata = quick(recurrent(events))
    assert about_the_events(idata) == {}
    assert pmi.subject_table(idata).index[0] == np.argmax(list(map(len, trials)))


def test_the_plots_and_the_report(fit, tmp_path):
    legend = pmi.plot_mean_count(fit, "treated").get_legend()
    assert [text.get_text() for text in legend.texts] == [
        "treated = 0",
        "treated = 1",
        "Nelson–Aalen",
    ]
    assert len(pmi.plot_timelines(SMALL, "age").lines[0].get_xdata()) == SMALL.n_events
    assert "frailty" in pmi.plot_ranking(fit).get_xlabel()
    rows = trial_rows(25).assign(id=lambda rows: "<b>" + rows["id"])
    pmi.report(
        quick(recurrent(pmi.Panel.from_spells(rows, covariates="treated"))), tmp_path / "r.html"
    )
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "Rate ratios" in page
    assert "&lt;b&gt;p" in page
    assert "<b>p" not in page


@pytest.mark.parametrize(
    "call",
    [
        pmi.simulate_events,
        pmi.forward_score,
        lambda fit: pmi.score(fit, TRIAL.total),
        lambda fit: pmi.forecast(fit, 12, every=1),
    ],
)
def test_what_would_take_the_subjects_for_one_series_is_refused(fit, call):
    with pytest.raises(ValueError, match="many subjects"):
        call(fit)


@pytest.mark.parametrize(
    ("events", "options", "error", "message"),
    [
        (pmi.datasets.coal(), {}, UnsuitableDataError, "several subjects"),
        (pmi.datasets.sids(), {}, UnsuitableDataError, "For counts"),
        (SMALL, {"baseline": "additive"}, ValueError, "baseline must be one of"),
        (SMALL, {"frailty": False, "frailty_variance": 1.0}, ValueError, "needs frailty=True"),
        (SMALL, {"covariates": "log(treated)"}, ValueError, "first at the subject 'p0'"),
        (SMALL, {"covariates": "weekend()"}, ValueError, "calendar"),
        (SMALL, {"covariates": "", "priors": {"age": 1.0}}, ValueError, "priors has 'age'"),
    ],
)
def test_bad_input(events, options, error, message):
    with pytest.raises(error, match=message):
        recurrent(events, **options)


def test_a_bare_pm_sample_takes_the_step():
    with recurrent(SMALL):
        idata = pm.sample(5, tune=5, chains=1, progressbar=False, compute_convergence_checks=False)
    assert "accept_frailty" in idata["sample_stats"]


def test_the_command_line_fits_a_file_of_dated_spells(tmp_path, capsys):
    rows = trial_rows(40).rename(columns={"id": "patient", "event": "relapse"})
    for name in ("start", "stop"):
        days = pd.to_timedelta((100 * rows[name]).round(), "D")
        rows[name] = (pd.Timestamp("2020-01-01") + days).dt.strftime("%d.%m.%Y")
    rows.to_csv(tmp_path / "trial.csv", sep=";", index=False)
    words = [str(tmp_path / "trial.csv"), "--subject", "patient", "--status", "relapse", "--quiet"]
    words += ["--covariates", "treated", "age", "--cores", "1", "--out"]
    assert (
        main(["fit", *words, str(tmp_path / "fit"), "--formula", "treated", "--set", "bins=5"]) == 0
    )
    assert f"{rows['relapse'].sum()} events of 40 subjects" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "fit" / "rate_ratios.csv")["term"].tolist() == ["treated"]
    assert len(pd.read_csv(tmp_path / "fit" / "subjects.csv")) == 40
    assert main(["report", str(tmp_path / "fit"), "--out", str(tmp_path / "again")]) == 0
    assert main(["compare", *words, str(tmp_path / "both"), "--models", *BASELINES[:2]]) == 0
    assert "left-out subjects" in (tmp_path / "both" / "report.html").read_text(encoding="utf-8")
    assert main(["fit", *words, str(tmp_path / "no"), "--time", "stop"]) == 1
    assert "--time cannot be combined with --subject" in capsys.readouterr().err
    assert models.BASELINES == BASELINES


def test_the_command_line_fits_the_bundled_trial(tmp_path, capsys):
    assert main(["fit", "bladder", "--quiet", "--cores", "1", "--out", str(tmp_path / "fit")]) == 0
    assert "treatment[thiotepa]" in capsys.readouterr().out


def test_a_selected_subject_s_covariates_cannot_be_changed_unseen(fit):
    with pytest.raises(ValueError, match="keeps its last covariates"):
        pmi.forecast(pmi.select(fit, "p1"), 12, covariates={"treated": 0})


def test_a_category_may_be_named_by_its_number():
    rows = trial_rows(25).assign(site=lambda rows: pd.Categorical(1.0 + rows["age"] % 2))
    idata = quick(recurrent(pmi.Panel.from_spells(rows, covariates="site")), 10)
    first, second = (flat(pmi.intensity(idata, [3], covariates={"site": k})) for k in (1, 2))
    np.testing.assert_allclose(second / first, np.exp(flat(pmi.coefficients(idata))))


def test_a_steep_baseline_does_not_pass_for_the_effect_of_a_later_treatment():
    rng, rows = np.random.default_rng(0), []
    for s in range(300):
        times, switch = 100 * rng.random(rng.poisson(2)) ** 4, rng.exponential(0.5)
        rows += rows_of(s, 0, switch, times[times < switch], treated=0)
        rows += rows_of(s, switch, 100, times[times >= switch], treated=1)
    panel = pmi.Panel.from_spells(pd.DataFrame(rows), covariates="treated")
    even, default = (
        pmi.coefficient_table(quick(recurrent(panel, baseline_options=options))).iloc[0]
        for options in ({"bins": 50}, None)
    )
    assert even["coefficient"] < -5 * even["sd"]
    assert abs(default["coefficient"]) < 3 * default["sd"]


def test_a_mean_that_a_few_draws_decide_is_flagged():
    idata = quick(recurrent(SMALL, baseline_options={"smoothness": 1.0}))
    with pytest.warns(pmi.IntensityWarning, match="Read medians"):
        pmi.cumulative_intensity(idata, [30], covariates=NEW)
