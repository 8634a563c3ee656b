import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy.signal import lfilter
from threadpoolctl import ThreadpoolController

import pymc_intensity as pmi
from pymc_intensity.workflow import progress
from pymc_intensity.workflow.checks.convergence import rhat_and_ess
from support import quick

MODEL = pmi.models.gamma_chain(pmi.datasets.coal())


def test_a_fit_that_has_not_converged_says_so_once():
    with pytest.warns(pmi.ConvergenceWarning, match="gamma_chain fit has not converged") as caught:
        quick(MODEL, moves="paper", sweeps=1, compute_convergence_checks=True)
    assert len(caught) == 1 and caught[0].filename.endswith("support/__init__.py")


def test_rhat_and_ess_are_arviz_s():
    values = lfilter([1], [1, -0.7], np.random.default_rng(1).normal(size=(3, 4, 1001)))
    values[1] = np.round(values[1])
    values[2, 0] *= 2
    rhat, ess = rhat_and_ess(values)
    np.testing.assert_allclose(rhat, [az.rhat(v) for v in values], rtol=1e-6)
    np.testing.assert_allclose(ess, [az.ess(v) for v in values], rtol=0.02)


def test_the_trace_is_what_pymc_s_own_would_be():
    ours = quick(MODEL, 20)
    with MODEL:
        options = {"chains": 2, "cores": 1, "random_seed": 1, "compute_convergence_checks": False}
        theirs = pm.sample(20, tune=200, progressbar=False, **options)
    for name in ("heights", "smoothness"):
        np.testing.assert_allclose(ours.posterior[name], theirs.posterior[name], rtol=1e-12)


def test_sampling_holds_openblas_to_one_thread_and_lets_go():
    openblas, seen = ThreadpoolController().select(internal_api="openblas"), []
    if not len(openblas):
        pytest.skip("NumPy uses another BLAS")

    def look(**_):
        seen.append(min(library["num_threads"] for library in openblas.info()))

    with openblas.limit(limits=2):
        quick(MODEL, 20, callback=look)
        assert set(seen) == {1}
        assert {library["num_threads"] for library in openblas.info()} == {2}


def test_var_names_keeps_what_the_curve_needs():
    assert set(quick(MODEL, 20, var_names=["smoothness"]).posterior.data_vars) == {
        "smoothness",
        "heights",
        "intensity",
    }


def test_extend_twice_and_with_the_wrong_model():
    idata = quick(MODEL, 20)
    terms = idata.log_likelihood["events"].values.copy()
    np.testing.assert_array_equal(pmi.extend(idata, MODEL).log_likelihood["events"], terms)
    with pytest.raises(ValueError, match="other events"):
        pmi.extend(idata, pmi.models.gamma_chain(pmi.Events([1], (0, 2))))
    with pytest.raises(TypeError, match=r"must come from pymc_intensity\.models"):
        pmi.sample(pm.Model())


def test_a_bare_result_asks_for_extend():
    with pytest.raises(ValueError, match="extend"):
        pmi.intensity(pm.sample_prior_predictive(5, MODEL), group="prior")


def test_progress_shows_only_for_long_work(monkeypatch, capsys):
    assert list(progress.with_progress(range(3), "Working")) == [0, 1, 2]
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "PATIENCE", -1)
    assert list(progress.with_progress(range(3), "Working")) == [0, 1, 2]
    assert "Working" in capsys.readouterr().err


QUIET = {"progressbar": False, "random_seed": 1}
BRIEF = {"draws": 20, "tune": 20, "chains": 1, "compute_convergence_checks": False}


@pytest.mark.parametrize(
    "work",
    [
        lambda events: pmi.explain(events, exact=False, **QUIET),
        lambda events: pmi.backtest(events, horizon=5, origins=1, method="laplace", **QUIET),
        lambda events: pmi.impact(events, 50, placebos=1, method="laplace", **QUIET),
        lambda events: pmi.fit_all(events, ["independent_gamma"], refits=0, **BRIEF, **QUIET),
    ],
    ids=["explain", "backtest", "impact", "fit_all"],
)
def test_without_a_progressbar_no_inner_step_shows_one(work, monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", -1)
    monkeypatch.setattr("pymc_intensity.workflow.fit.CHUNK", 2000)  # so that all work has parts
    work(pmi.Events.from_counts(np.random.default_rng(1).poisson(20, 60), np.arange(61)))
    assert "━" not in capsys.readouterr().err


def test_the_model_s_density_can_be_built_while_it_is_sampled():
    seen = []
    quick(MODEL, 1, tune=0, chains=1, callback=lambda **_: seen.append(MODEL.logp()))
    assert seen[0].ndim == 0
