"""Every model's result is an ordinary ArviZ result, also when thinned, saved and loaded again."""

from functools import cache
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_intensity as pmi
from pymc_intensity import _compat
from pymc_intensity.workflow.fit import Fit
from support import quick, uncompiled
from support.zoo import over

# ArviZ's and its libraries' remarks on short runs, on constants, and on their own future.
pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::RuntimeWarning", "ignore::FutureWarning"
)
FIXTURES = Path(__file__).parent / "fixtures"
STATES = ["fresh", "thinned", "opened by ArviZ", "reloaded"]


@cache
def with_predictions(row):
    model = row.build(pmi.datasets.coal())
    idata = row.fit(pmi.datasets.coal(), draws=120)
    options = {"model": model, "random_seed": 1, **uncompiled()}
    pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False, **options)
    return model, idata


def in_state(row, state, folder):
    idata = with_predictions(row)[1]
    if state in ("fresh", "thinned"):
        return idata if state == "fresh" else idata.sel(draw=slice(None, None, 2))
    pmi.save(idata, folder / "fit.nc")
    return (pmi.load if state == "reloaded" else az.from_netcdf)(folder / "fit.nc")


def first_entries(idata):
    """Options that show two entries of the curve and of the largest of the model's variables."""
    posterior = _compat.get_group(idata, "posterior")
    largest = max(Fit.read(idata).curve.variables, key=lambda name: posterior[name].size)
    names = ["intensity", largest]
    dims = {dim for name in names for dim in posterior[name].dims[2:]}
    return {"var_names": names, "coords": {dim: posterior[dim].values[:2] for dim in dims}}


def draw_posterior_plots(idata):
    plots = [az.plot_trace, az.plot_rank, az.plot_ess, az.plot_forest, az.plot_pair]
    for plot in plots + ([az.plot_trace_dist] if _compat.ARVIZ_1 else []):
        plot(idata, **first_entries(idata))
        assert plt.gcf().axes
        plt.close("all")


def elpd_of(score):
    return float(score.elpd if _compat.ARVIZ_1 else score.elpd_loo)


@over(essential=True)
@pytest.mark.parametrize("state", STATES)
def test_tables_and_scores(row, state, tmp_path):
    idata = in_state(row, state, tmp_path)
    size = 2 * idata.posterior.sizes["draw"]
    assert az.extract(idata, var_names=["intensity"]).sizes["sample"] == size
    # A path's first time is 0 in every draw, and its last row may be in use in a single one.
    assert az.summary(idata, var_names=["~intensity"])["r_hat"].isna().sum() <= 4
    fresh = with_predictions(row)[1]
    assert elpd_of(az.loo(idata)) == pytest.approx(elpd_of(az.loo(fresh)), abs=3)
    assert len(az.compare({"this": idata, "fresh": fresh})) == 2
    if _compat.ARVIZ_1:
        shares = az.loo_pit(idata)["events"].values
    else:
        shares = az.loo_pit(idata, y="events")
    assert shares.shape == (512,) and ((shares >= 0) & (shares <= 1 + 1e-9)).all()


@pytest.mark.thorough
@over(essential=True)
@pytest.mark.parametrize("state", STATES)
def test_plots(row, state, tmp_path):
    idata = in_state(row, state, tmp_path)
    draw_posterior_plots(idata)
    if _compat.ARVIZ_1:
        plots = [
            az.plot_ppc_rootogram,
            az.plot_loo_pit,
            lambda i: az.plot_ppc_dist(i, num_samples=5),
        ]
    else:
        plots = [
            lambda i: az.plot_ppc(i, num_pp_samples=5),
            lambda i: az.plot_loo_pit(i, y="events"),
        ]
    for plot in plots:
        plot(idata)
        assert plt.gcf().axes
        plt.close("all")


@pytest.mark.parametrize("name", ["gamma_chain-pymc6", "markov_modulated-pymc6", "lines-pymc6"])
def test_files_of_the_last_release(name):
    idata = pmi.load(FIXTURES / "format_3" / f"{name}.nc")
    assert az.extract(idata, var_names=["intensity"]).sizes["sample"] == 5
    assert "column" not in idata.posterior.dims
    az.plot_trace(idata, **first_entries(idata))
    plt.close("all")
    if "path" in idata.posterior:
        assert (idata.posterior["path"].isel(segment=-1).sel(field="form") >= 0).any()
        assert "settings" not in pmi.check(idata).findings


@over(essential=True)
def test_the_log_prior_is_pymcs_own_for_each_hyperparameter(row):
    model, idata = with_predictions(row)
    names = [name for name in idata.posterior if idata.posterior[name].ndim == 2]
    names = [name for name in names if name in [v.name for v in model.free_RVs] and name != "bins"]
    ours = _compat.get_group(idata, "log_prior")
    assert sorted(ours or []) == sorted(names)
    for name in names:
        expected = pm.logp(model[name], idata.posterior[name].values).eval(mode="FAST_COMPILE")
        np.testing.assert_allclose(ours[name], expected, atol=1e-6)  # PyMC has constants in float32


def test_prior_sensitivity_finds_a_prior_that_conflicts_with_the_data():
    def sensitivity(prior):
        model = pmi.models.gamma_chain(pmi.datasets.coal(), smoothness=prior)
        idata = pmi.sample(model, random_seed=1, progressbar=False)
        if _compat.ARVIZ_1:
            return float(az.psense(idata, var_names=["smoothness"])["smoothness"])
        return float(az.psens(idata, component="prior", var_names=["smoothness"]).squeeze())

    assert sensitivity(pm.LogNormal.dist(0, 0.3)) > 2 * sensitivity(None)


def test_pymc_may_still_compute_the_log_prior_itself():
    model = pmi.models.gamma_chain(pmi.datasets.coal())
    idata = pmi.sample(model, 20, compute_convergence_checks=False, progressbar=False)
    pm.stats.compute_log_prior(idata, model=model, progressbar=False)
    assert sorted(idata.log_prior) == ["heights", "smoothness"]


@pytest.mark.thorough
@pytest.mark.parametrize("reopen", [pmi.load, az.from_netcdf])
def test_a_fit_of_recurrent_events(reopen, tmp_path):
    fresh = quick(model := pmi.models.recurrent(pmi.datasets.bladder()), 120)
    options = {"model": model, "random_seed": 1, **uncompiled()}
    pm.sample_posterior_predictive(fresh, extend_inferencedata=True, progressbar=False, **options)
    pmi.save(fresh, tmp_path / "fit.nc")
    idata = reopen(tmp_path / "fit.nc")
    draw_posterior_plots(idata)
    assert az.summary(idata, var_names=["coefficients", "frailty"])["r_hat"].notna().all()
    assert elpd_of(az.loo(idata)) == pytest.approx(elpd_of(pmi.loo(fresh, refits=0)), abs=1)
    totals = idata.posterior_predictive["events"].sum("cell")
    assert float(totals.mean()) == pytest.approx(189, rel=0.05)
