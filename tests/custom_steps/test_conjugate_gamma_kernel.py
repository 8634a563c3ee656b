import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_intensity as pmi
from pymc_intensity.custom_steps.binned.conjugate_kernel import ConjugateGammaKernel
from pymc_intensity.events.storage.layout import BinLayout
from support import flat, full, oscillating, quick
from support.proofs import LEVEL, assert_density_matches, assert_same_posterior, invariance_p_value

EVENTS = pmi.simulate(oscillating, (0, 10), gaps=[(3, 4.5)], random_seed=1)
COUNTS = pmi.Events.from_counts([3, 0, 5, 9, 14, 7], [0, 1, 2, 4, 5, 9, 10], replicates=2)


@pytest.mark.parametrize(
    ("events", "options"),
    [
        (EVENTS, {}),
        (EVENTS, {"bins": [0, 2, 10], "shape": [1, 2], "rate": [0.5, 3]}),
        (EVENTS, {"bins": pm.Poisson.dist(5)}),
        (COUNTS, {"bins": pm.DiscreteUniform.dist(1, 8), "shape": 0.5}),
    ],
)
def test_density_is_the_model_s(events, options):
    assert_density_matches(pmi.models.independent_gamma(events, **options))


def conjugate_trial(assumed=(0.5, 0.3, 0.2)):
    numbers = np.array([1, 2, 4])
    record = pmi.Events.from_counts([1] * 4, range(5)).record
    layouts = [BinLayout(record, np.linspace(0, 4, n + 1)) for n in numbers]
    kernel = ConjugateGammaKernel(
        layouts, numbers, np.log(assumed), np.full(4, 0.7), np.full(4, 0.5)
    )

    def trial(rng):
        n, psi = rng.choice(numbers, p=[0.5, 0.3, 0.2]), rng.gamma(0.7, 2, 4)
        quarters = rng.poisson(np.repeat(psi[:n], 4 // n))
        kernel.set_data(quarters, np.ones(1))

        def statistics(state, _):
            x = np.repeat(state[0][: state[1]], 4 // state[1])
            return [state[1] + 0, *state[0], quarters @ x - np.exp(x).sum()]

        return kernel, [], [np.log(psi), np.array(n)], np.ones(0), statistics

    return trial


def test_invariance():
    assert invariance_p_value(conjugate_trial(), ["conjugate"]) > LEVEL


def test_invariance_fails_without_the_prior_on_bins():
    assert invariance_p_value(conjugate_trial(assumed=(1, 1, 1)), ["conjugate"]) < LEVEL


def test_draws_follow_the_closed_form():
    options = {"bins": 5, "shape": 0.1, "rate": 0.1}
    heights = flat(full(pmi.models.independent_gamma(EVENTS, **options)).posterior["heights"])
    exact = pmi.conjugate_posterior(EVENTS, **options).summary()
    levels = stats.gamma.cdf(heights, exact["shape"], scale=1 / exact["rate"])
    assert stats.kstest(levels.ravel(), "uniform").pvalue > 1e-3


def test_the_number_of_bins_follows_the_enumeration():
    options = {"bins": pm.DiscreteUniform.dist(1, 20)}
    idata = full(pmi.models.independent_gamma(EVENTS, **options), draws=5000)
    exact = pmi.conjugate_posterior(EVENTS, **options)
    shares = np.bincount(idata.posterior["bins"].values.ravel(), minlength=21)[1:] / 20_000
    np.testing.assert_allclose(shares, exact.bin_probabilities, atol=0.015)
    summary, values = exact.summary(0.8, at=[1, 6, 9]), flat(pmi.intensity(idata, [1, 6, 9]))
    assert (np.abs(values.mean(axis=0) - summary["mean"]) < 4 * summary["sd"] / 20_000**0.5).all()
    np.testing.assert_allclose(values.std(axis=0), summary["sd"], rtol=0.08)
    np.testing.assert_allclose((values < summary["lower"].values).mean(axis=0), 0.1, atol=0.02)
    np.testing.assert_allclose((values > summary["upper"].values).mean(axis=0), 0.1, atol=0.02)


@pytest.mark.slow
def test_a_prior_on_the_shape_agrees_with_nuts():
    model = pmi.models.independent_gamma(EVENTS, bins=6, shape=pm.Gamma.dist(2, 1))
    ours, nuts = quick(model, 1000), quick(model, 1000, tune=500, nuts_sampler="pymc")
    assert "sweeps" in ours.sample_stats and "sweeps" not in nuts.sample_stats
    for name in ("heights", "shape"):
        assert_same_posterior(ours.posterior[name], nuts.posterior[name])
