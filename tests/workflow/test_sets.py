"""A model that observes several sets of events is scored and checked on all of them."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_intensity as pmi
from pymc_intensity import _compat
from support import quick, uncompiled

RNG = np.random.default_rng(0)
CONTROL, TREATED = (pmi.Events(RNG.uniform(0, 10, n), window=(0, 10)) for n in (40, 120))


def two_arms(with_ratio, order=("control", "treated")):
    with pm.Model() as model:
        level = pm.Gamma("level", 2, 0.3)
        ratio = pm.LogNormal("ratio", 0, 1) if with_ratio else 1
        arms = {
            "control": (CONTROL, lambda t: level),
            "treated": (TREATED, lambda t: level * ratio),
        }
        for name in order:
            pmi.observe(*arms[name], name=name)
    return model


@pytest.fixture(scope="module")
def fits():
    return {"ratio": quick(two_arms(True)), "same": quick(two_arms(False))}


def pointwise(score):
    return _compat.elpd_parts(score)[0].values


def test_loo_is_that_of_both_sets_for_us_and_for_arviz(fits):
    idata = fits["ratio"]
    parts = [pointwise(pmi.loo(pmi.select(idata, name))) for name in ("control", "treated")]
    np.testing.assert_allclose(pointwise(pmi.loo(idata)), np.concatenate(parts))
    assert pointwise(az.loo(idata, pointwise=True)).sum() == pytest.approx(np.sum(parts), abs=0.1)
    assert idata.log_likelihood["cell_set"].values[[0, -1]].tolist() == ["control", "treated"]


def test_the_comparison_has_all_the_evidence(fits):
    # The log-likelihood ratio is 40 log(1/2) + 120 log(3/2) = 20.9, less 1 for the parameter.
    assert pmi.compare(fits)["elpd_diff"].abs().max() == pytest.approx(19.9, abs=1)


@pytest.mark.parametrize("slim", [False, True])
def test_a_stack_and_a_file_keep_both_sets(fits, slim, tmp_path):
    for idata in (fits["ratio"], pmi.stack(fits)):
        pmi.save(idata, tmp_path / "fit.nc", slim=slim)
        back = pmi.load(tmp_path / "fit.nc")
        np.testing.assert_allclose(pointwise(pmi.loo(back)), pointwise(pmi.loo(idata)), atol=1e-5)
        treated = pmi.select(back, "treated")
        assert float(pmi.expected_count(treated).mean()) == pytest.approx(120, rel=0.1)
        assert len(pointwise(pmi.loo(treated))) == 512


def test_a_file_with_the_first_sets_log_likelihood_gets_the_rest(fits, tmp_path):
    old = fits["ratio"].copy()
    first = _compat.get_group(pmi.select(old, "control"), "log_likelihood")
    _compat.set_group(old, "log_likelihood", first)
    pmi.save(old, tmp_path / "fit.nc")
    assert pmi.load(tmp_path / "fit.nc").log_likelihood.sizes["cell"] == 1024


def test_fits_of_other_sets_are_not_compared(fits):
    with pytest.raises(ValueError, match=r"sets of events \(2 and 1\)"):
        pmi.compare({"both": fits["ratio"], "one": quick(pmi.models.gamma_chain(CONTROL))})
    with pytest.raises(ValueError, match="in the same order"):
        pmi.compare({"a": fits["ratio"], "b": quick(two_arms(True, ("treated", "control")), 20)})


def test_a_set_takes_its_predictive_draws_along(fits):
    idata = fits["ratio"].copy()
    options = {"model": two_arms(True), "progressbar": False, **uncompiled()}
    pm.sample_posterior_predictive(idata, extend_inferencedata=True, **options)
    counts = pmi.select(idata, "treated").posterior_predictive["events"]
    assert float(counts.sum("cell").mean()) == pytest.approx(120, rel=0.1)


def test_check_sees_a_misfit_in_the_second_set():
    with pm.Model() as model:
        levels = pm.Gamma("levels", 2, 0.1, shape=2)
        pmi.observe(CONTROL, lambda t: levels[0])
        pmi.observe(pmi.Events(RNG.uniform(0, 5, 200), (0, 10)), lambda t: levels[1], name="early")
    assert pmi.check(quick(model)).findings["change"].startswith("In 'early': ")


@pytest.mark.parametrize("before", ["potential", "flat prior"])
def test_a_factor_that_is_flat_at_the_start_still_varies_in_time(before):
    edges = np.arange(41.0)
    events = pmi.Events.from_counts(RNG.poisson(np.where(edges[:-1] % 20 < 5, 200, 20)), edges)
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, 2) if before == "potential" else pm.Flat("effect")
        if before == "potential":
            pm.Potential("nothing", pt.constant(0.0))
        slow = pmi.latent("slow", events, "gamma_chain", bins=4)
        pmi.observe(events, lambda t: slow(t) * pt.exp(effect * (t % 20 < 5)))
    idata = quick(model, 300, tune=500)
    assert "sweeps" in idata.sample_stats
    assert float(np.exp(idata.posterior["effect"].mean())) == pytest.approx(10, rel=0.15)
