"""`method="laplace"`: near the exact posterior, an ordinary result, and open about what it is."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr

import explanations
import pymc_intensity as pmi
from pymc_intensity.workflow.checks.diagnostics import approximation, had_chains
from pymc_intensity.workflow.fitting import laplace
from pymc_intensity_cli import main
from support import flat, full

RUN = {"method": "laplace", "random_seed": 1, "progressbar": False}
SEATBELTS = pmi.datasets.seatbelts()
CASCADES = explanations.simulated("cycles triggering", 100)
SPARSE = pmi.Events.from_counts(
    np.random.default_rng(1).poisson(np.exp(4 * np.sin(np.arange(150) / 6) - 1.5)), range(151)
)
MODELS = {
    "counts": lambda: pmi.models.additive(SEATBELTS),
    "overdispersed": lambda: pmi.models.additive(pmi.datasets.cholera_1849()),
    "times": lambda: pmi.models.additive(pmi.datasets.coal()),
    "a normal prior": lambda: pmi.models.additive(
        SEATBELTS, noise=False, priors={"law": pm.Normal.dist(-0.1, 0.02), "price": -2.0}
    ),
    "triggering": lambda: pmi.models.self_exciting(CASCADES),
    "a background": lambda: pmi.models.self_exciting(
        CASCADES, background="additive", background_options={"cycles": 7, "trend": None}
    ),
}


@cache
def seatbelts_fit():
    return pmi.sample(MODELS["counts"](), **RUN)


def assert_near(quick, exact):
    """The promised 0.2 standard deviations and 15%, for the log-rate and the coefficients."""
    assert set(quick.posterior) == set(exact.posterior)
    for name in {"intensity", "coefficients"} & set(exact.posterior):
        ours, theirs = (flat(idata.posterior[name]) for idata in (quick, exact))
        ours, theirs = (np.log(v) if name == "intensity" else v for v in (ours, theirs))
        spread = theirs.std(axis=0)
        varies = spread > 1e-9
        assert (
            np.max((np.abs(ours.mean(axis=0) - theirs.mean(axis=0)))[varies] / spread[varies]) < 0.2
        )
        np.testing.assert_allclose(ours.std(axis=0)[varies], spread[varies], rtol=0.15)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.thorough
def test_it_is_near_the_exact_posterior(name):
    model = MODELS[name]()
    # With so many draws that the largest of 200 errors is not mostly that of Monte Carlo.
    quick, exact = pmi.sample(model, 1000, **RUN), full(model, draws=2000, ess=1500)
    assert not had_chains(quick) and approximation(quick) and not approximation(exact)
    assert_near(quick, exact)
    for variable in (rv.name for rv in model.free_RVs if not rv.ndim):
        low, high = np.quantile(exact.posterior[variable], [0.35, 0.65])
        assert low < np.median(quick.posterior[variable]) < high, variable


def test_sparse_counts_are_noticed_and_mended(monkeypatch):
    model = pmi.models.additive(SPARSE)
    mended, exact = pmi.sample(model, 1000, **RUN), full(model, draws=3000, ess=600)
    assert had_chains(mended) and "too sparse" in approximation(mended)
    assert_near(mended, exact)
    monkeypatch.setattr(
        "pymc_intensity.custom_steps.log_linear.laplace.fitting.WIDE_VARIANCE", np.inf
    )
    with pytest.raises(AssertionError):
        assert_near(pmi.sample(model, 1000, **RUN), exact)


def test_a_bounded_prior_is_kept():
    model = pmi.models.additive(SEATBELTS, noise=False, priors={"law": pm.Uniform.dist(-0.2, 0)})
    idata = pmi.sample(model, **RUN)
    assert idata.posterior["law_coefficient"].min() > -0.2 and "not normal" in approximation(idata)


def test_a_map_gets_a_brief_run():
    points = pmi.simulate(lambda x, y: 300 * x**2, [(0, 1), (0, 1)], random_seed=1)
    idata = pmi.sample(pmi.models.additive(points, trend_options={"bins": 16}), **RUN)
    assert float(pmi.expected_count(idata).mean()) == pytest.approx(points.n_events, rel=0.05)
    assert "brief run" in approximation(idata)


def test_a_poor_fit_says_so():
    with pytest.warns(pmi.ConvergenceWarning, match="quick additive fit is poor"):
        idata = pmi.sample(pmi.models.additive(SPARSE), 10, **RUN)
    assert "convergence" in pmi.check(idata).findings


@pytest.mark.parametrize("name", ["counts", "a normal prior", "triggering", "a background"])
def test_nothing_is_compiled_from_the_events_to_a_forecast(name, monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("PyTensor was asked for a function")

    monkeypatch.setattr(pytensor.compile.FunctionMaker, "__init__", refuse)
    idata = pmi.sample(MODELS[name](), **RUN)
    end = pmi.events_of(idata).window[1]
    given = {"covariates": {"law": 1, "price": 0.11}, "exposure": 2e4} if end.year < 2000 else {}
    assert pmi.forecast(idata, end + np.timedelta64(31, "D"), **given)["count"].mean() > 0
    with pytest.raises(AssertionError, match="PyTensor"):
        MODELS[name]().initial_point()


def test_the_result_is_an_ordinary_one_and_stays_marked(tmp_path):
    idata = seatbelts_fit()
    assert [idata.posterior.sizes[dim] for dim in ("chain", "draw")] == [4, 250]
    assert "approximate" in repr(pmi.check(idata)) and pmi.check(idata).ok
    exact = full(MODELS["counts"](), ess=400)
    table = pmi.compare({"quick": idata, "exact": exact})
    assert abs(table["elpd_diff"]).max() < 2
    pmi.save(idata, tmp_path / "fit.nc", slim=True)
    assert approximation(pmi.load(tmp_path / "fit.nc")) == approximation(idata)
    assert approximation(pmi.stack({"quick": idata, "exact": exact}))


def test_refits_are_quick_too(monkeypatch):
    monkeypatch.setattr("pymc_intensity.workflow.fitting.refit.draw_to", None)
    folds, loo = pmi.kfold(seatbelts_fit(), 4), pmi.loo(seatbelts_fit())
    assert folds.pareto_k.size == 192 and folds.se == pytest.approx(loo.se, rel=0.3)


def test_the_seed_alone_decides_the_draws():
    model = pmi.models.additive(pmi.datasets.cholera_1849(), cycles=["week", 30])
    one, two = (pmi.sample(model, 7, chains=3, cores=cores, **RUN) for cores in (1, 2))
    xr.testing.assert_equal(one.posterior["noise"], two.posterior["noise"])
    assert one.posterior["noise"].shape == (3, 7, 365)
    assert pmi.sample(model, 1000, chains=1, **RUN).posterior.sizes["draw"] == 1000


def test_fewer_draws_are_taken_where_memory_is_short(monkeypatch):
    monkeypatch.setattr(laplace, "MAX_BYTES", 4_000_000)
    assert 25 < pmi.sample(MODELS["counts"](), **RUN).posterior.sizes["draw"] < 125


@pytest.mark.parametrize(
    "events",
    [
        pmi.Events([], (0, 1)),
        pmi.Events([4, 5, 6], (0, 10)),
        pmi.Events.from_counts([0] * 40, range(41)),
        pmi.Events.from_counts([1] * 30 + [999] + [1] * 30, range(62)),
        pmi.Events.from_counts([10**9] * 40, range(41)),
        pmi.simulate(10, (0, 10), gaps=[(1, 9)], random_seed=1),
    ],
    ids=["none", "three", "zeros", "spike", "billions", "gap"],
)
@pytest.mark.filterwarnings("ignore:The quick additive fit is poor")
def test_awkward_events_get_a_finite_fit(events):
    idata = pmi.sample(pmi.models.additive(events), **RUN)
    expected = (
        np.median(pmi.expected_count(idata)) * events.record.exposure.total / events.record.length
    )
    assert np.isfinite(idata.posterior["intensity"]).all()
    assert expected == pytest.approx(events.n_events, rel=0.5, abs=1.5)


def with_a_potential():
    with MODELS["times"]() as model:
        pm.Potential("pull", -(model["effects"][1] ** 2))
    return model


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (lambda: pmi.models.gamma_chain(SPARSE), {}, "gamma_chain has no Laplace"),
        (
            lambda: pmi.models.additive(SPARSE, trend="gamma_chain", cycles=7),
            {},
            "additive on gamma_chain has no",
        ),
        (
            lambda: pmi.models.self_exciting(CASCADES, background="sparse_gp"),
            {},
            "self_exciting on sparse_gp has no",
        ),
        (with_a_potential, {}, "cannot account for"),
        (MODELS["times"], {"ess": 400}, "ess= is an option of the exact sampler"),
        (MODELS["times"], {"tune": 10}, "tune= is an option"),
        (MODELS["times"], {"method": "inla"}, "method must be 'exact' or 'laplace'"),
    ],
)
def test_what_it_cannot_serve_is_refused_by_name(build, options, message):
    with pytest.raises(ValueError, match=message):
        pmi.sample(build(), **RUN | options)


@pytest.mark.thorough
def test_a_backtest_loses_nothing():
    given = {"horizon": "year", "origins": 2, "random_seed": 1, "progressbar": False}
    given["models"] = {"additive": {"covariates": "price"}}
    quick, exact = (
        pmi.backtest(SEATBELTS, **given, **own).loc["additive", "quantile_loss"]
        for own in ({"method": "laplace", "draws": 1000}, {})
    )
    assert quick == pytest.approx(exact, rel=0.02)


def test_many_series_take_it(tmp_path):
    series = {"belts": SEATBELTS, "coal": pmi.datasets.coal()}
    fits = pmi.sample_many(series, "additive", folder=tmp_path, workers=1, **RUN)
    assert not fits.failures and approximation(fits["coal"])


def test_the_command_line_takes_it(tmp_path, capsys):
    assert main(["fit", "coal", "--method", "laplace", "--quiet", "--out", str(tmp_path)]) == 0
    assert "additive: This fit is approximate" in capsys.readouterr().out
    assert "This fit is approximate" in (tmp_path / "report.html").read_text("utf-8")
