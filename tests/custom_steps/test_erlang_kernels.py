from dataclasses import replace

import numba
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_intensity as pmi
from pymc_intensity.custom_steps.distributions.densities import GAMMA, HELD_ROW, LOG_NORMAL
from pymc_intensity.custom_steps.erlang import basis as erlang_basis
from pymc_intensity.custom_steps.erlang import density as erlang_density
from pymc_intensity.custom_steps.erlang.kernel import ErlangKernel
from pymc_intensity.custom_steps.erlang.spatial_kernel import SpatialErlangKernel
from pymc_intensity.events.storage.layout import PointLayout
from pymc_intensity.events.storage.likelihood import Likelihood
from pymc_intensity.models.distributions import log_gamma_draws
from support import full, oscillating, quick
from support.proofs import (
    LEVEL,
    assert_density_matches,
    assert_same_posterior,
    each_move,
    invariance_p_value,
)

TIMES = pmi.Events(
    np.append(0, pmi.simulate(oscillating, (0, 10), gaps=[(3, 4.5)], random_seed=1).times),
    (0, 10),
    gaps=[(3, 4.5)],
)
COUNTS = pmi.Events.from_counts(
    [3, 0, 5, 9, 14, 7], [0, 1, 2, 4, 5, 9, 10], replicates=2, gaps=[(6, 7)]
)
POINTS = pmi.Events(
    np.vstack([[1, -2], pmi.simulate(lambda x, y: 3 * x, [(1, 3), (-2, 1)], random_seed=1).points]),
    [(1, 3), (-2, 1)],
    replicates=2,
)


@pytest.mark.parametrize(
    ("events", "options"),
    [
        (TIMES, {}),
        (TIMES, {"components": 20, "scale": 0.6, "precision": pm.HalfNormal.dist(1)}),
        (COUNTS, {"components": 30}),
        (POINTS, {"components": 15}),
        (POINTS, {"components": 9, "scale": (0.3, pm.Gamma.dist(4, 10)), "spacing": 0.2}),
    ],
)
@pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")
def test_density_is_the_model_s(events, options):
    assert_density_matches(pmi.models.erlang_mixture(events, **options))


@pytest.mark.parametrize("size", [1, 2, 7, 1000])
def test_the_basis_is_scipy_s_even_far_out(size):
    log_weights = log_gamma_draws(np.random.default_rng(1), 0.01, (1, size))
    times = np.array([0, 0.1, 2, 300, 450, 3000.0])
    law = stats.gamma(np.arange(1, size + 1), scale=0.5)
    logs = erlang_basis.evaluate(log_weights, np.array([0.5]), times, False)[0]
    np.testing.assert_allclose(
        logs, np.logaddexp.reduce(law.logpdf(times[:, None]) + log_weights, axis=1), rtol=1e-11
    )
    weights = np.exp(log_weights[0])
    masses = erlang_basis.evaluate(log_weights, np.array([0.5]), times, True)[0, :-1]
    np.testing.assert_allclose(
        masses, np.diff(law.cdf(times[:, None]) @ weights), atol=1e-12 * weights.sum()
    )


def prior_draw(rng, shape, mean_spacing):
    """c₀ ~ Gamma(2, 2), so that weights are often tiny; b and each θ log-normal."""
    centres = [np.log(mean_spacing), *[np.log(0.5)] * len(shape)]
    hyper = np.append(rng.gamma(2, 0.5), rng.lognormal(centres, 0.5))
    priors = [(GAMMA, 2, 2, 0, 0, np.inf), *((LOG_NORMAL, mu, 0.5, 0, 0, np.inf) for mu in centres)]
    log_weights = log_gamma_draws(rng, hyper[0] * hyper[2:].prod() / hyper[1], shape) - np.log(
        hyper[0]
    )
    # Each component sends out a Poisson number of events per replicate, of which there are two.
    sources = np.repeat(
        np.indices(shape).reshape(len(shape), -1).T,
        rng.poisson(2 * np.exp(log_weights)).ravel(),
        axis=0,
    )
    return priors, hyper, log_weights, rng.gamma(sources + 1, hyper[2:])


def summary(kernel):
    def statistics(state, hyper):
        weights = np.exp(state[0])
        shape = hyper[0] * hyper[2:].prod() / hyper[1]
        tails = [state[0].flat[0], state[0].flat[-1], weights.sum(), np.median(state[0]) * shape]
        return [*hyper, *tails, weights.argmax(), kernel.log_density(state, hyper)]

    return statistics


FRAME = pmi.Events.from_counts([0] * 4, [0, 0.4, 1, 2.5, 3], replicates=2, gaps=[(1.2, 1.6)]).record
COUNTED = Likelihood.of(replace(FRAME, counts=np.ones(4, np.int64)))
EMPTY = Likelihood.of(replace(FRAME, points=np.zeros((0, 1)), breaks=None, counts=None))


def time_trial(counted, wrong=False):
    def trial(rng):
        priors, hyper, log_weights, times = prior_draw(rng, (6,), 0.3)
        times = times[(times[:, 0] < 3) & (FRAME.exposure.at(times[:, 0]) > 0)]
        if counted:
            parts = replace(COUNTED, span_counts=np.histogram(times, FRAME.breaks)[0])
        else:
            parts = replace(EMPTY, points=times, point_counts=np.ones(len(times), np.int64))
        exposure = replace(FRAME.exposure, values=np.full(3, 2.0)) if wrong else FRAME.exposure
        kernel = ErlangKernel(PointLayout(replace(FRAME, exposure=exposure), parts), 6)
        return kernel, priors, [log_weights], hyper, summary(kernel)

    return trial


def plane_trial(replicates=2.0):
    def trial(rng):
        priors, hyper, log_weights, points = prior_draw(rng, (5, 5), 0.5)
        kernel = SpatialErlangKernel(
            points[(points < [2, 1.5]).all(axis=1)], np.array([2, 1.5]), replicates, 5
        )
        return kernel, priors, [log_weights], hyper, summary(kernel)

    return trial


@each_move(ErlangKernel)
@pytest.mark.parametrize("counted", [False, True], ids=["times", "counts"])
def test_invariance_in_time(moves, counted):
    assert invariance_p_value(time_trial(counted), moves) > LEVEL


def test_invariance_of_sparsity_where_only_the_spacing_is_free():
    def trial(rng):
        kernel, priors, *rest = time_trial(False)(rng)
        return kernel, [HELD_ROW, *priors[1:]], *rest

    assert invariance_p_value(trial, ["sparsity"]) > LEVEL


@numba.njit
def gradient(log_weights, hyper, problem):
    out = np.zeros(len(log_weights) + 1)
    erlang_density.gradient(log_weights, hyper, problem, out)
    return out


@pytest.mark.parametrize("events", [TIMES, COUNTS], ids=["times", "counts"])
@pytest.mark.parametrize("size", [12, 1000])
def test_the_gradient_is_the_density_s(events, size):
    kernel = ErlangKernel(PointLayout.of(events.record), size)
    kernel.start(np.array([(LOG_NORMAL, 0, 2, 0, 0, np.inf)] * 3), kernel.moves)
    hyper, rng = np.array([2, 0.3, 11 / size]), np.random.default_rng(1)
    log_weights, direction = rng.normal(np.log(30 / size), 1, size), rng.normal(size=size + 1)
    ends = [
        erlang_density.log_joint(
            log_weights + h * direction[:-1],
            hyper * np.exp([0, 0, h * direction[-1]]),
            kernel.problem,
        )
        for h in (-1e-5, 1e-5)
    ]
    slope = gradient(log_weights, hyper, kernel.problem) @ direction
    assert slope == pytest.approx((ends[1] - ends[0]) / 2e-5, rel=1e-5)


@each_move(SpatialErlangKernel)
def test_invariance_in_the_plane(moves):
    assert invariance_p_value(plane_trial(), moves) > LEVEL


def test_invariance_fails_with_a_wrong_exposure():
    assert invariance_p_value(time_trial(False, wrong=True), ["weights", "rebin"]) < LEVEL
    assert invariance_p_value(time_trial(False, wrong=True), ["hamiltonian"]) < LEVEL
    # Neighbours' masses differ little in that exposure, so it takes more trials to show.
    assert invariance_p_value(time_trial(False, wrong=True), ["exchange"], repeats=8000) < LEVEL
    assert invariance_p_value(plane_trial(1.0), ["relocate"]) < LEVEL


def test_invariance_fails_with_a_wrong_prior():
    def trial(rng):
        kernel, priors, *rest = time_trial(False)(rng)
        return kernel, [(GAMMA, 3, 2, 0, 0, np.inf), *priors[1:]], *rest

    def of_the_scale(rng):
        kernel, priors, *rest = time_trial(False)(rng)
        return kernel, [*priors[:2], (LOG_NORMAL, 0, 0.5, 0, 0, np.inf)], *rest

    assert invariance_p_value(trial, ["sparsity"]) < LEVEL
    assert invariance_p_value(of_the_scale, ["balance"]) < LEVEL


def test_tied_times_are_allocated_like_distinct_ones():
    times = np.repeat(TIMES.times[1::3], 4)
    tied, apart = (
        quick(pmi.models.erlang_mixture(pmi.Events(t, (0, 10)), components=20, scale=0.6), 1500)
        for t in (times, times + 1e-7 * np.arange(len(times)))
    )
    assert_same_posterior(tied.posterior["weights"], apart.posterior["weights"])


@pytest.mark.parametrize(
    ("events", "scale"),
    [(COUNTS, 1.6), pytest.param(POINTS, 0.5, marks=pytest.mark.slow)],
    ids=["time", "plane"],
)
@pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")
@pytest.mark.thorough
def test_nuts_and_the_paper_s_moves_agree(events, scale):
    """At a precision high enough for NUTS to manage the weights' tails."""
    priors = {"scale": pm.LogNormal.dist(np.log(scale), 0.2), "precision": pm.Gamma.dist(20, 5)}
    model = pmi.models.erlang_mixture(events, components=6, **priors)
    ours = full(model)
    for other in (quick(model, 1000, tune=500, nuts_sampler="pymc"), full(model, moves="paper")):
        for name in (rv.name for rv in model.free_RVs):
            assert_same_posterior(ours.posterior[name], other.posterior[name])


@pytest.mark.slow
def test_tens_of_thousands_of_events_in_a_sharp_peak_converge():
    model = pmi.models.erlang_mixture(pmi.datasets.cholera_1849())
    with pytest.warns(pmi.FitWarning, match="cannot follow"):  # it misses the worst day
        idata = full(model)
    assert float(pmi.expected_count(idata).mean()) == pytest.approx(53_293, abs=50)
