import numpy as np
import pymc as pm
import pytest
from scipy import integrate, special, stats

import pymc_intensity as pmi
from pymc_intensity.custom_steps.binned import chain_density as gamma_chain_density
from pymc_intensity.custom_steps.binned import chain_kernel as kernel
from pymc_intensity.custom_steps.distributions import densities
from pymc_intensity.custom_steps.numerics import tridiagonal
from pymc_intensity.events.storage.layout import BinLayout
from pymc_intensity.models.binned.chain_prior import OpenChain, RingChain
from support import full, oscillating, quick
from support.proofs import (
    LEVEL,
    assert_density_matches,
    assert_same_posterior,
    each_move,
    invariance_p_value,
)

EVENTS = pmi.simulate(oscillating, (0, 10), replicates=2, gaps=[(3, 4.5)], random_seed=1)
COUNTS = pmi.Events.from_counts([3, 0, 5, 9, 14, 7], [0, 1, 2, 4, 5, 9, 10], replicates=2)
EXPONENTIAL = pm.Exponential.dist(0.1)


@pytest.mark.parametrize(
    ("events", "options"),
    [
        (EVENTS, {}),
        (COUNTS, {"smoothness": 3.0}),
        (EVENTS, {"smoothness": pm.Uniform.dist(0, 100), "bins": [0, 1, 3.2, 4, 10]}),
        (EVENTS, {"smoothness": (EXPONENTIAL, pm.InverseGamma.dist(0.5, 0.5))}),
        (EVENTS, {"smoothness": (5, EXPONENTIAL), "first_shape": 2, "first_rate": 3}),
        (EVENTS.fold(6), {"smoothness": pm.Gamma.dist(0.01, 0.1)}),
        (EVENTS.fold(6), {"bins": 2}),
    ],
)
def test_density_is_the_model_s(events, options):
    assert_density_matches(pmi.models.gamma_chain(events, **options))


def test_alpha_s_conditional_is_that_of_the_joint_with_zeta():
    """Against Eq. (9), written with SciPy's densities."""
    rng = np.random.default_rng(1)
    psi, zeta = rng.gamma(3, size=6), rng.gamma(3, size=5)
    u, v = np.log(psi[:-1] / zeta), np.log(psi[1:] / zeta)
    misfit = ((np.expm1(u) - u).sum(), (np.expm1(v) - v).sum())
    held = np.array([densities.HELD_ROW] * 2)
    differences = [
        kernel._log_given_links(np.array([a, b]), held, misfit, 6, False)
        - stats.invgamma.logpdf(zeta, a, scale=a * psi[:-1]).sum()
        - stats.gamma.logpdf(psi[1:], b, scale=zeta / b).sum()
        for a, b in [(0.3, 0.3), (2, 7), (40, 16)]
    ]
    assert np.ptp(differences) < 1e-8


def chain_trial(ring, alphas, assumed_shape=3.0):
    exposure = np.array([1.0, 2.0, 0.0, 1.0, 0.5])
    record = pmi.Events.from_counts([2, 1, 0, 9, 4], range(6), replicates=[1, 2, 0, 3, 4]).record
    made = kernel.GammaChainKernel(BinLayout(record, np.arange(6.0)), 4.0, 2.0, ring)
    priors = [(densities.GAMMA, assumed_shape, 1, 0, 0.8, np.inf)] * alphas
    made.start(np.array(priors), made.moves)

    def trial(rng):
        hyper = rng.gamma(3, 1, 20)
        hyper = hyper[hyper > 0.8][:alphas]  # a smaller α gives counts beyond an integer's range
        law = RingChain() if ring else OpenChain()
        psi = law.draw(rng, hyper[0], hyper[-1], 4.0, 2.0, exposure)
        counts = rng.poisson(psi * exposure)

        def statistics(state, hyper):
            x = state[0]
            return [
                *hyper,
                *x,
                np.ptp(x),
                np.diff(x).std() * hyper[0] ** 0.5,
                counts @ x - exposure @ np.exp(x),
            ]

        made.set_data(counts[exposure > 0], exposure)
        return made, priors, [np.log(psi)], hyper, statistics

    return trial


@each_move(kernel.GammaChainKernel)
@pytest.mark.parametrize(("ring", "alphas"), [(False, 1), (False, 2), (True, 1)])
def test_invariance(moves, ring, alphas):
    assert invariance_p_value(chain_trial(ring, alphas), moves) > LEVEL


def test_invariance_fails_without_the_jacobian():
    """Leaving out the Jacobian of log α is the same as a gamma prior with one less in shape."""
    assert invariance_p_value(chain_trial(False, 1, assumed_shape=2.0), ["smoothness"]) < LEVEL


@pytest.mark.parametrize("periodic", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_nuts_and_the_paper_s_moves_agree(periodic):
    model = pmi.models.gamma_chain(EVENTS, bins=8, smoothness=EXPONENTIAL, periodic=periodic)
    ours = full(model)
    for other in (quick(model, 1000, tune=500, nuts_sampler="pymc"), full(model, moves="paper")):
        for name in ("heights", "smoothness"):
            assert_same_posterior(np.log(ours.posterior[name]), np.log(other.posterior[name]))
    assert np.isnan(other.sample_stats["accept_block"]).all()


def test_mixes_with_many_bins_and_events():
    events = pmi.simulate(oscillating, (0, 10), replicates=4000, random_seed=1)
    idata = full(pmi.models.gamma_chain(events, bins=1000), draws=400)
    curve = idata.posterior["intensity"]
    errors = (curve.mean(("chain", "draw")) - oscillating(curve["grid_time"])) / curve.std(
        ("chain", "draw")
    )
    assert (np.abs(errors) < 2).mean() > 0.9


@pytest.mark.parametrize("alpha", [0.05, 1.0, 30.0, 1e5])
def test_ring_constant_of_two_bins(alpha):
    """The density of two steps' sum at 0 is ∫ f², a ratio of beta functions."""
    expected = special.betaln(2 * alpha, 2 * alpha) - 2 * special.betaln(alpha, alpha)
    assert gamma_chain_density.log_ring_constant(alpha, 2) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("alpha", "bins"), [(0.2, 5), (3.0, 48), (200.0, 1000)])
def test_ring_constant_against_quadrature(alpha, bins):
    def power(t):
        return np.exp(2 * bins * (special.loggamma(alpha + 1j * t).real - special.gammaln(alpha)))

    expected = np.log(integrate.quad(power, 0, np.inf, epsabs=1e-12)[0] / np.pi)
    assert gamma_chain_density.log_ring_constant(alpha, bins) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("size", "ring"), [(1, False), (2, False), (2, True), (7, False), (7, True)]
)
def test_tridiagonal_against_dense(size, ring):
    diagonal, right = np.random.default_rng(1).random((2, size))
    steps = (np.eye(size) - np.roll(np.eye(size), 1, axis=0))[0 if ring else 1 :]
    precision = np.diag(diagonal) + 3 * steps.T @ steps
    factor, z, x = np.zeros((3, size)), np.zeros(size), np.zeros(size)
    half = tridiagonal.factorise(diagonal, 3.0, ring, factor)
    assert 2 * half == pytest.approx(np.linalg.slogdet(precision)[1])
    tridiagonal.solve_lower(factor, right, z)
    tridiagonal.colour(factor, z, x)
    np.testing.assert_allclose(x, np.linalg.solve(precision, right))
    tridiagonal.whiten(factor, right, z)
    assert z @ z == pytest.approx(right @ precision @ right)
