import numpy as np
import pymc as pm
import pytest

import pymc_intensity as pmi
from pymc_intensity.custom_steps import ConjugateGammaStep, GammaChainStep
from pymc_intensity.custom_steps.sweeps import autocorrelation_times
from support import full, quick
from support.proofs import assert_same_posterior

EVENTS = pmi.simulate(lambda t: 2 + t, (0, 10), random_seed=1)


def chain(**options):
    return pmi.models.gamma_chain(EVENTS, bins=6, **options)


def test_importing_registers_the_steps():
    assert {ConjugateGammaStep, GammaChainStep} <= set(pm.step_methods.STEP_METHODS)


def test_other_models_are_left_alone():
    with pm.Model():
        heights = pm.Gamma("heights", 1, 1)
        assert GammaChainStep.competence(heights) == 0
        with pytest.raises(ValueError, match="only the gamma_chain model"):
            GammaChainStep()


def test_asking_for_the_step_despite_an_added_term_is_refused():
    with chain() as model:
        pm.Normal("reading", model["heights"].mean(), 1, observed=3.0)
        with pytest.raises(ValueError, match="added term 'reading'"):
            GammaChainStep()
        with pytest.raises(ValueError, match="an added term rules it out"):
            pmi.sample(moves="paper")


def test_a_term_on_a_hyperparameter_hands_over_only_that():
    """Exp(0.1) times exp(−0.4 α) is Exp(0.5)."""
    with chain(smoothness=pm.Exponential.dist(0.1)) as model:
        pm.Potential("tilt", -0.4 * model["smoothness"])
    tilted = quick(model, 1000)
    assert "sweeps" in tilted.sample_stats
    same = full(chain(smoothness=pm.Exponential.dist(0.5)))
    assert_same_posterior(tilted.posterior["smoothness"], same.posterior["smoothness"])


def test_a_prior_that_kernels_do_not_know_goes_to_pymc():
    unknown = quick(chain(smoothness=pm.Truncated.dist(pm.Exponential.dist(0.1), upper=1e3)), 1000)
    assert "sweeps" in unknown.sample_stats
    same = full(chain(smoothness=pm.Exponential.dist(0.1)))
    assert_same_posterior(unknown.posterior["smoothness"], same.posterior["smoothness"])


@pytest.mark.parametrize("given", ["heights", "smoothness"])
def test_the_user_may_give_one_variable_to_another_sampler(given):
    with chain() as model:
        idata = quick(model, 1000, step=pm.NUTS([model[given]]))
    assert_same_posterior(idata.posterior["heights"], full(model).posterior["heights"])


def test_a_copy_with_an_added_term_is_sampled_correctly():
    with chain().copy() as model:
        pm.Potential("pull", -50 * (model["heights"][0] - 7) ** 2)
    assert float(quick(model).posterior["heights"][..., 0].mean()) == pytest.approx(7, abs=0.1)


def test_a_deterministic_is_no_added_term():
    with chain() as model:
        pm.Deterministic("ratio", model["heights"][-1] / model["heights"][0])
    idata = quick(model)
    heights = idata.posterior["heights"]
    assert "sweeps" in idata.sample_stats
    np.testing.assert_allclose(idata.posterior["ratio"], heights[..., -1] / heights[..., 0])


def test_sweeps_are_tuned_and_then_frozen():
    model = pmi.models.gamma_chain(pmi.datasets.coal())
    idata = quick(model, moves="paper", discard_tuned_samples=False)
    assert (np.ptp(idata.sample_stats["sweeps"].values, axis=1) == 0).all()
    assert idata.sample_stats["sweeps"].min() > 3 * idata.warmup_sample_stats["sweeps"][0, 0]
    assert (quick(model, sweeps=7).sample_stats["sweeps"] == 7).all()


def test_unknown_moves_are_named():
    with pytest.raises(ValueError, match=r"moves must be .*'gibbs'.* not 'papers'"):
        pmi.sample(chain(), moves="papers")


def test_autocorrelation_time_of_an_autoregression():
    from scipy.signal import lfilter

    series = lfilter([1], [1, -0.8], np.random.default_rng(1).normal(size=(100_000, 1)), axis=0)
    assert autocorrelation_times(series)[0] == pytest.approx(9, rel=0.1)
