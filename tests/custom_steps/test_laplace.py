"""Each piece of the Laplace approximation, against plain dense algebra or quadrature."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_intensity as pmi
from pymc_intensity.custom_steps.distributions.densities import (
    GAMMA,
    HELD_ROW,
    LOG_NORMAL,
    STUDENT_T,
)
from pymc_intensity.custom_steps.distributions.quantiles import log_priors_of_points
from pymc_intensity.custom_steps.log_linear.laplace.posterior import NestedLaplace
from pymc_intensity.custom_steps.log_linear.laplace.regression import Regression
from pymc_intensity.custom_steps.numerics.importance import ImportanceSample, stratified
from pymc_intensity.custom_steps.numerics.mode import find_mode
from pymc_intensity.custom_steps.step import plan_of
from pymc_intensity.workflow.fitting.laplace import log_evidence

RNG = np.random.default_rng(1)
COUNTS = pmi.Events.from_counts(
    RNG.poisson(30 * np.exp(0.3 * RNG.normal(size=70))), range(71), gaps=[(20.2, 20.9)]
)
TIMES = pmi.simulate(lambda t: 8 + 4 * np.sin(t), (0, 40), gaps=[(11, 17)], random_seed=1)


def regression_of(events, **options):
    kernel = plan_of(pmi.models.additive(events, **options)).kernel
    return Regression(kernel.data, kernel.prior, kernel.blocks, kernel.names), kernel


def dense_parts(regression, hyper):
    """X, A and the noise's covariance."""
    data, names = regression.data, regression.names
    columns = data.design.lookup() @ data.design.table
    if regression.noise is None:
        return columns, np.zeros((len(columns), 0)), np.zeros((0, 0))
    times = np.append(0, np.cumsum(regression.noise.gaps[1:]))
    scale, time = (hyper[names.index(name)] for name in ("noise_scale", "noise_time"))
    covariance = scale**2 * np.exp(-np.abs(times[:, None] - times) / time)
    return columns, np.eye(len(times))[data.knots], covariance


@pytest.mark.parametrize(
    ("events", "options"),
    [
        (COUNTS, {"cycles": 7}),
        (COUNTS, {"cycles": 7, "noise": False}),
        (TIMES, {"cycles": 6.3}),  # with several rows to a knot, and knots without any
    ],
)
def test_the_noise_is_integrated_out_as_dense_algebra_would(events, options):
    regression, kernel = regression_of(events, **options)
    own, regression.tolerance = regression.workspace(), 1e-6
    node = regression.node_at(kernel.typical, own, 0.0)
    columns, picks, covariance = dense_parts(regression, kernel.typical)
    weights = np.diag(node.weights)
    kept = np.linalg.inv(np.eye(len(columns)) + weights @ picks @ covariance @ picks.T)
    np.testing.assert_allclose(node.curvature, columns.T @ kept @ weights @ columns, atol=1e-7)
    np.testing.assert_allclose(node.slope, columns.T @ kept @ node.linear_term, atol=1e-7)

    regression.adopt(node, own)
    prior = columns / own.guide.precisions @ columns.T + picks @ covariance @ picks.T
    posterior = prior @ np.linalg.inv(np.eye(len(prior)) + weights @ prior)
    np.testing.assert_allclose(regression.variances, posterior.diagonal(), rtol=1e-6)


def test_draws_have_the_gaussian_s_moments():
    regression, kernel = regression_of(COUNTS, cycles=7)
    held = np.tile(HELD_ROW, (len(kernel.typical), 1))
    nested = NestedLaplace(regression, held, kernel.typical, np.random.default_rng(1))
    nested.find_mode()
    _, effects, noise = nested.draw(20_000)
    (node,), (columns, picks, covariance) = nested.nodes, dense_parts(regression, kernel.typical)
    spreads = 1 / nested.workspaces[0].guide.precisions
    prior = columns * spreads @ columns.T + picks @ covariance @ picks.T
    posterior = prior @ np.linalg.inv(np.eye(len(prior)) + node.weights[:, None] * prior)
    logs, deviations = effects @ columns.T + noise @ picks.T, posterior.diagonal() ** 0.5
    assert np.abs((logs.mean(axis=0) - posterior @ node.linear_term) / deviations).max() < 0.03
    assert np.abs((np.cov(logs.T) - posterior) / np.outer(deviations, deviations)).max() < 0.04


@pytest.mark.parametrize("events", [3, 30])
def test_a_constant_rate_gets_its_mean_and_not_its_mode(events):
    record = pmi.Events(np.linspace(1, 9, events), (0, 10))
    model = pmi.models.additive(record, trend=None)
    at = np.linspace(-8, 4, 4001)  # the log-rate over the mean rate
    logs = events * (at - np.exp(at)) + stats.norm.logpdf(at, 0, 3)
    mean = np.average(at, weights=np.exp(logs))
    idata = pmi.sample(model, 50_000, method="laplace", chains=1, random_seed=1)
    assert mean < -0.4 / events  # where the mode is 0
    assert float(idata.posterior["effects"].mean()) == pytest.approx(mean, rel=0.15)
    # Laplace's method misses by Stirling's term, 1/(12 n).
    exact = logsumexp(logs) + np.log(at[1] - at[0])
    assert log_evidence(model) == pytest.approx(exact, abs=1 / (10 * events))


def test_the_evidence_with_hyperparameters_is_that_of_draws_from_the_prior():
    counts = np.array([4, 9, 12, 7, 3, 2] * 2)
    events, rng, size = pmi.Events.from_counts(counts, range(13)), np.random.default_rng(1), 400_000
    priors = {"cycle_6_amplitude": pm.LogNormal.dist(-1, 0.7), "cycle_6_smoothness": 1.5}
    options = {"trend": None, "cycles": 6, "noise": False, "priors": priors}
    regression, kernel = regression_of(events, **options)
    columns = dense_parts(regression, kernel.typical)[0]
    shares = np.exp(-3 * kernel.prior.log_ranks[1:])
    spreads = rng.lognormal(-1, 0.7, (size, 1)) * np.sqrt(shares / shares.sum())
    level = rng.normal(-0.1, 0.2, size)  # and not from its own, wide prior
    logs = np.column_stack([level, spreads * rng.normal(size=spreads.shape)]) @ columns.T
    terms = logs @ counts - np.exp(logs).sum(axis=1) * counts.mean()
    terms += stats.norm.logpdf(level, 0, 3) - stats.norm.logpdf(level, -0.1, 0.2)
    found = log_evidence(pmi.models.additive(events, **options))
    assert found == pytest.approx(logsumexp(terms) - np.log(size), abs=0.3)


def ridge(points):
    """Two variances of which the data know only the sum, as with the noise and φ."""
    total = np.exp(2 * points[:, 0]) + np.exp(points[:, 1]) / 50
    return -15 * (np.log(total) + 0.1 / total)


def test_an_importance_sample_follows_a_bent_ridge_and_its_tails():
    priors = np.array([(STUDENT_T, 0, 0.3, 3, 0, np.inf), (LOG_NORMAL, 0, 2.5, 0, 0, np.inf)])
    grid = np.stack(np.meshgrid(np.linspace(-12, 2, 400), np.linspace(-12, 5, 400)), -1)
    grid = grid.reshape(-1, 2)
    weights = np.exp((logs := ridge(grid) + log_priors_of_points(priors, grid)) - logs.max())
    mean = np.average(np.exp(grid), 0, weights)
    deviation = np.average((np.exp(grid) - mean) ** 2, 0, weights) ** 0.5
    rng, mode = np.random.default_rng(1), find_mode(priors, np.array([-3.0, 0.0]), ridge)
    sample = ImportanceSample(priors, mode.point, mode.covariance, rng)
    while sample.effective_size < 400:
        sample.propose(100)
        sample.weigh(ridge(sample.points))
    assert sample.effective_size > 0.2 * len(sample.points)
    draws = np.exp(sample.points[stratified(sample.weights, 4000, rng)])
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - mean), 0.15 * deviation)
    np.testing.assert_allclose(draws.std(axis=0), deviation, rtol=0.15)


def test_the_mode_s_evidence_is_that_of_a_conjugate_model():
    prior = np.array([(GAMMA, 2, 0.5, 0, 0, np.inf)])
    mode = find_mode(prior, np.zeros(1), lambda x: 400 * x[:, 0] - 10 * np.exp(x[:, 0]))
    rate = 402 / 10.5
    exact = stats.gamma.logpdf(rate, 2, scale=2) - stats.gamma.logpdf(rate, 402, scale=1 / 10.5)
    assert 400 * mode.point[0] - 10 * np.exp(mode.point[0]) + mode.log_occam == pytest.approx(
        exact + 400 * np.log(rate) - 10 * rate, abs=0.1
    )
