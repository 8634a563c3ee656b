import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_intensity as pmi
from pymc_intensity.custom_steps.binned.conjugate_kernel import ConjugateGammaKernel
from pymc_intensity.custom_steps.distributions.densities import GAMMA, NORMAL
from pymc_intensity.custom_steps.moves.alternation import Rate
from pymc_intensity.custom_steps.numerics.random import new_state
from pymc_intensity.custom_steps.recurrent import kernel as recurrent_kernel
from pymc_intensity.custom_steps.recurrent.kernel import RecurrentKernel, Regression, SmoothPrior
from pymc_intensity.custom_steps.step import plan_of
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.storage.layout import BinLayout
from pymc_intensity.events.storage.spells import Spells
from pymc_intensity.models import recurrent
from pymc_intensity.models.recipe import BASELINES
from pymc_intensity.models.recurrent.curve import log_factors
from support import flat, full, quick
from support.proofs import (
    LEVEL,
    assert_density_matches,
    assert_same_posterior,
    each_move,
    invariance_p_value,
)
from support.subjects import trial

TRIAL = trial(30)


@pytest.mark.parametrize("baseline", BASELINES)
@pytest.mark.parametrize("rounded", [False, True])
def test_the_density_is_the_model_s(baseline, rounded):
    assert_density_matches(
        recurrent(pmi.datasets.bladder() if rounded else TRIAL, baseline=baseline)
    )


@pytest.mark.parametrize(
    "options",
    [
        {"frailty": False},
        {"covariates": ""},
        {"frailty_variance": 0.3},
        {"covariates": "treated + s(age)"},
        {"priors": {"treated": pm.Laplace.dist(0, 1), "age": 0.01}},
    ],
    ids=str,
)
def test_the_density_is_the_model_s_under_each_option(options):
    assert_density_matches(recurrent(TRIAL, **options))


@pytest.mark.parametrize("baseline", BASELINES)
def test_each_baseline_can_be_rescaled_and_restored(baseline):
    model = recurrent(TRIAL, baseline=baseline)
    step = plan_of(model).step(model=model, rng=1, sweeps=2)
    state, hyper = step.read(step.step(model.initial_point())[0])
    kernel, before = step.kernel, [values.copy() for values in state]
    total = kernel._masses(state, hyper).sum()
    jacobian = kernel.inner.rescale(*kernel.of_rate(state, hyper), 0.2)
    assert np.log(kernel._masses(state, hyper).sum() / total) == pytest.approx(0.2, rel=0.2)
    assert kernel.inner.rescale(*kernel.of_rate(state, hyper), -0.2) == pytest.approx(-jacobian)
    np.testing.assert_allclose(state[0], before[0], atol=1e-10)


# Five subjects, with late entry, a gap, and covariates that change. The baseline has two bins.
SUBJECTS = np.array([0, 0, 1, 2, 2, 3, 4])
STARTS, STOPS = np.array([[0, 1, 0.5, 0, 1.5, 0, 1], [1, 2, 2, 1, 2, 0.5, 2]])
BINS = np.array([0.0, 1, 2])
DESIGN = np.array([[1, -1, 1, 0, 0, -1, 0], [0, 1, -1, 1, -1, 0, 1], [1, 1, 0, -1, 0, 1, -1]]) * 0.5
COLUMN = np.array([0.5, 0.5, -0.5, 0, 1, 0, -1])
SMOOTH = SmoothPrior(slice(1, 3), np.array([1.0, 2.0]), 0, 1)
PRIORS = [
    (GAMMA, 4, 5, 0, 0, np.inf),
    (GAMMA, 4, 4, 0, 0, np.inf),
    (NORMAL, 0.2, 0.5, 0, -np.inf, np.inf),
    (GAMMA, 2, 3, 0, 0, np.inf),
]


def from_the_prior(rng):
    hyper = np.array(
        [rng.gamma(4, 1 / 5), rng.gamma(4, 1 / 4), rng.normal(0.2, 0.5), rng.gamma(2, 1 / 3)]
    )
    heights, frailties = rng.gamma(3, 1, 2), rng.gamma(1 / hyper[3], hyper[3], 5)
    effects = rng.normal(0, np.append(1, SMOOTH.spreads(hyper)))
    lows, highs = np.maximum(STARTS[:, None], BINS[:-1]), np.minimum(STOPS[:, None], BINS[1:])

    def means(state, hyper):
        risks = np.exp(state[2][SUBJECTS] + state[1] @ DESIGN + hyper[2] * COLUMN)
        return risks[:, None] * np.exp(state[0]) * (highs - lows).clip(0)

    state = [np.log(heights), effects, np.log(frailties)]
    counts = rng.poisson(means(state, hyper))
    owners, bins = np.unravel_index(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape)
    times, axis = rng.uniform(lows[owners, bins], highs[owners, bins]), Axis((0.0,), (2.0,), None)
    spells = Spells(axis, np.arange(5), SUBJECTS, STARTS, STOPS, np.ones(7), owners, times, None)
    record, priors = spells.record, (np.full(2, 3.0), np.ones(2))
    inner = ConjugateGammaKernel(
        [BinLayout(record, BINS)], np.array([2]), np.zeros(1), *priors, (-1, -1)
    )
    rate = Rate(inner, record, lambda state, _: np.exp(state[0]).repeat(2) / 2, 1, 0)
    kernel = RecurrentKernel(
        rate, spells, Regression(DESIGN, np.ones(3), [SMOOTH], {2: COLUMN}), True
    )

    def statistics(state, hyper):
        expected = means(state, hyper)
        likelihood = stats.poisson.logpmf(counts, expected).sum()
        of_frailties = stats.gamma.logpdf(np.exp(state[2]), 1 / hyper[3], scale=hyper[3]).sum()
        standard = state[1][1:] / SMOOTH.spreads(hyper)
        return [*np.concatenate(state), *hyper, likelihood, of_frailties, standard @ standard]

    return kernel, PRIORS, state, hyper, statistics


class WithItsBaseline:
    moves = (*ConjugateGammaKernel.moves, *RecurrentKernel.moves)


@pytest.mark.thorough
@each_move(WithItsBaseline)
def test_each_move_keeps_the_joint_law(moves):
    assert invariance_p_value(from_the_prior, moves, repeats=2000) > LEVEL


@pytest.mark.thorough
def test_the_proof_fails_for_a_level_that_counts_the_exposure_twice(monkeypatch):
    right = RecurrentKernel._without_frailties

    def wrong(kernel, state, hyper, masses):
        return right(kernel, state, hyper, masses) - kernel.exposure @ masses

    monkeypatch.setattr(recurrent_kernel.RecurrentKernel, "_without_frailties", wrong)
    assert invariance_p_value(from_the_prior, ["level"], repeats=500) < LEVEL


def test_a_collapsed_move_draws_the_frailties_anew():
    kernel, priors, state, hyper, _ = from_the_prior(rng := np.random.default_rng(0))
    kernel.start(np.array(priors, float), ["frailty_variance"])
    before = state[2].copy()
    kernel.run(new_state(rng), state, hyper, 1, False)
    assert (state[2] != before).all()


@pytest.mark.parametrize("variance", [2.0, 0.3, 1e-3])
def test_the_frailty_is_integrated_out_exactly(variance):
    law = stats.gamma(1 / variance, scale=variance)
    for count, hazard in [(0, 0.7), (4, 2.0)]:
        value = integrate.quad(
            lambda u, n=count, h=hazard: law.ppf(u) ** n * np.exp(-law.ppf(u) * h), 0, 1
        )[0]
        ours = log_factors(np.array([count]), np.array([[hazard]]), np.array([variance]))
        assert ours.item() == pytest.approx(np.log(value), abs=1e-6)


def test_a_variance_near_zero_is_the_poisson_process():
    values = log_factors(np.array([3]), np.full((3, 1), 2.0), np.array([0.0, 0.9e-7, 1.1e-7]))
    np.testing.assert_allclose(values[:, 0], -2, atol=1e-6)


def test_without_frailty_or_covariates_it_is_the_pooled_closed_form():
    options = {"bins": 3, "shape": 2.0, "rate": 5.0}
    model = recurrent(
        TRIAL, baseline="independent_gamma", baseline_options=options, covariates="", frailty=False
    )
    heights = flat(quick(model, 2000)["posterior"]["heights"])
    exact = pmi.conjugate_posterior(TRIAL.total, **options).summary()
    np.testing.assert_allclose(heights.mean(axis=0), exact["mean"], rtol=0.02)
    np.testing.assert_allclose(heights.std(axis=0), exact["sd"], rtol=0.05)


@pytest.mark.thorough
def test_nuts_agrees():
    model = recurrent(
        TRIAL,
        baseline_options={"bins": 4, "smoothness": 20.0},
        frailty_variance=pm.Gamma.dist(4, 8),
    )
    names = ["coefficients", "frailty_variance", "heights"]
    fits = full(model), full(model, nuts_sampler="pymc")
    assert_same_posterior(
        *(
            np.hstack([flat(fit["posterior"][n]).reshape(4000, -1) for n in names]).reshape(
                4, 1000, -1
            )
            for fit in fits
        )
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("variance", "rate"), [(0.0, 0.3), (0.5, 100.0)], ids=["alike subjects", "many events each"]
)
def test_it_mixes_where_plain_gibbs_would_not(variance, rate):
    idata = full(recurrent(trial(20, variance, rate)))
    assert pmi.diagnostics(idata)["ess_bulk"].min() > 1000
