import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_intensity as pmi
from pymc_intensity.custom_steps.distributions.negative_binomial import draw_counts
from pymc_intensity.custom_steps.epidemic_wave import wave
from pymc_intensity.custom_steps.epidemic_wave.kernel import EpidemicKernel
from pymc_intensity.custom_steps.step import plan_of
from pymc_intensity.models import epidemic
from support import full, quick
from support.proofs import (
    LEVEL,
    assert_density_matches,
    assert_same_posterior,
    each_move,
    invariance_p_value,
)

COUNTS = pmi.Events.from_counts([2, 0, 9, 30, 41, 22, 0, 6, 3], np.arange(10), gaps=[(5.5, 7)])
TIMES = pmi.simulate(lambda t: 1 + 20 * np.exp(-((t - 4) ** 2) / 3), (0, 9), random_seed=1)
PRIORS = {
    "height": pm.LogNormal.dist(2, 0.5),
    "baseline": pm.Gamma.dist(3, 2),
    "growth_slope": pm.LogNormal.dist(1, 0.5),
    "growth_offset": pm.Normal.dist(-1, 1),
    "floor": pm.Uniform.dist(0, 3),
    "decay_slope": pm.LogNormal.dist(1, 0.5),
    "decay_offset": pm.TruncatedNormal.dist(1, 1, upper=3),
    "change_time": pm.Uniform.dist(1, 8),
    "overdispersion": pm.LogNormal.dist(0, 0.5),
}


@pytest.mark.parametrize(
    ("events", "options"),
    [
        (COUNTS, {}),
        (COUNTS, {"overdispersed": False, "distribution": "student_t", "floor": 0}),
        (TIMES, {"distribution": "student_t", "degrees_of_freedom": 5, "change_time": 4}),
    ],
)
def test_density_is_the_model_s(events, options):
    assert_density_matches(epidemic(events, **options))


@pytest.mark.parametrize("freedom", [0, 2, 3, 4, 9])
def test_the_curve_is_eqs_19_to_21(freedom):
    law, hyper = stats.t(freedom) if freedom else stats.norm(), [50, 2, 8, -3, 4, 3, 0.5, 12, 0]

    def rate(t):
        growth = 2 + 50 * law.cdf(-3 + 8 * np.minimum(t, 12) / (50 * law.pdf(0)))
        drop = (growth - 4) / law.cdf(0.5)
        return np.where(
            t < 12, growth, 4 + drop * law.cdf(0.5 - 3 * (t - 12) / (drop * law.pdf(0)))
        )

    t, hyper = np.linspace(0, 60, 6001), np.array([hyper], dtype=float)
    values = wave.evaluate(hyper, freedom, t, False)[0]
    np.testing.assert_allclose(values, rate(t), rtol=1e-10)
    np.testing.assert_allclose(np.quantile(np.diff(values) / 0.01, [0, 1]), [-3, 8], rtol=1e-4)
    masses = [integrate.quad(rate, *ends, points=[12])[0] for ends in [(0, 5), (5, 20), (20, 60)]]
    edges = np.array([0, 5, 20, 60.0])
    np.testing.assert_allclose(wave.evaluate(hyper, freedom, edges, True)[0], masses, rtol=1e-7)


def test_a_huge_flat_wave_keeps_its_integral():
    hyper = np.array([[1e30, 0, 1e-3, 0, 0, 1e-3, 0, 4, 0]])
    np.testing.assert_allclose(wave.evaluate(hyper, 0, np.array([0, 10.0]), True), 5e30)


def trial_of(factor=1.0):
    model = epidemic(pmi.Events.from_counts([1] * 9, np.arange(10)), **PRIORS)
    step = plan_of(model).step(model=model)
    kernel, mixture = step.kernel, step.kernel.tempered[1]
    hypers = iter(
        np.transpose(pm.draw(list(PRIORS.values()), 3000, random_seed=1, mode="FAST_COMPILE"))
    )

    def start(priors, moves):  # with the mixture that tuning found for other counts
        EpidemicKernel.start(kernel, priors, moves)
        kernel.guide = mixture
        kernel.ledger[:, 1] = 0.3

    def trial(rng):
        hyper = next(hypers).copy()
        expected = factor * wave.evaluate(hyper[None], 0, np.arange(10.0), True)
        counts = draw_counts(rng, expected, hyper[-1:])[0].astype(float)
        kernel.set_data(counts, np.ones(1))
        return kernel, step.priors, [], hyper, lambda s, h: [*h, kernel.log_density(s, h)]

    kernel.start = start
    return trial


@each_move(EpidemicKernel)
def test_invariance(moves):
    assert invariance_p_value(trial_of(), moves, sweeps=8) > LEVEL


def test_invariance_fails_with_a_wrong_exposure():
    assert invariance_p_value(trial_of(1.3), ["walk"], sweeps=8) < LEVEL


@pytest.mark.parametrize(
    "other",
    [{"moves": "paper"}, pytest.param({"nuts_sampler": "pymc"}, marks=pytest.mark.slow)],
    ids=["paper", "nuts"],
)
@pytest.mark.thorough
def test_a_second_opinion(other):
    model = epidemic(COUNTS, **PRIORS)
    ours, theirs = full(model), quick(model, 1000, tune=500, **other)
    for name in PRIORS:
        assert_same_posterior(ours.posterior[name], theirs.posterior[name])
