import pickle
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest

import pymc_intensity as pmi
from pymc_intensity.custom_steps.distributions import densities
from pymc_intensity.custom_steps.distributions.densities import LOG_NORMAL
from pymc_intensity.custom_steps.gaussian_process import basis as gp_basis
from pymc_intensity.custom_steps.gaussian_process.density import GPProblem
from pymc_intensity.custom_steps.gaussian_process.kernel import SparseGPKernel
from pymc_intensity.custom_steps.gaussian_process.moves import bases
from pymc_intensity.custom_steps.moves.joint_moves import TunedProposal
from pymc_intensity.custom_steps.step import plan_of
from pymc_intensity.models.gaussian_process.covariance import Covariance
from support import full, oscillating, quick
from support.proofs import (
    LEVEL,
    assert_density_matches,
    assert_same_posterior,
    each_move,
    invariance_p_value,
)

TIMES = pmi.simulate(oscillating, (0, 10), gaps=[(3, 4.5)], replicates=2, random_seed=1)
COUNTS = pmi.Events.from_counts([3, 0, 5, 9, 14, 7], [0, 1, 2, 4, 5, 9, 10], gaps=[(6, 7)])
POINTS = pmi.simulate(lambda x, y: 3 * x, [(1, 3), (-2, 1)], replicates=2, random_seed=1)
SOLID = pmi.simulate(lambda x, y, z: 40 * z, [(0, 1), (0, 2), (0, 1)], random_seed=1)
PAPER = {"amplitude": pmi.models.scaled_sigmoid(2), "length_scale": pmi.models.scaled_sigmoid(5)}


@pytest.mark.parametrize(
    ("events", "options"),
    [
        (TIMES, {}),
        (TIMES, {"kernel": "matern32", "inducing": [1, 2, 7], **PAPER}),
        (TIMES.fold(6), {"amplitude": 0.7}),
        (TIMES, {"likelihood": "moment_matched", "inducing": 6, **PAPER}),
        (COUNTS, {"kernel": "matern52"}),
        (TIMES, {"adaptive": True}),
        (COUNTS, {"adaptive": True}),
        (POINTS, {"inducing": 12, "length_scale": (0.8, pm.Gamma.dist(4, 4))}),
        (SOLID, {"inducing": 10}),
    ],
)
def test_density_is_the_model_s(events, options):
    assert_density_matches(pmi.models.sparse_gp(events, **options))


@pytest.mark.parametrize(
    ("family", "theirs"),
    list(enumerate([pm.gp.cov.ExpQuad, pm.gp.cov.Matern32, pm.gp.cov.Matern52])),
)
def test_correlations_are_pymc_s(family, theirs):
    points, lengths = np.random.default_rng(1).random((5, 2)), np.array([0.3, 0.7])
    expected = theirs(2, ls=lengths)(points).eval(mode="FAST_COMPILE")
    positions, hyper = points.T.copy(), np.tile([1, *lengths], (5, 1))
    ours = gp_basis.evaluate(family, hyper, positions, np.eye(5), positions)
    np.testing.assert_allclose(ours, expected, atol=1e-9)


@pytest.mark.parametrize("family", ["squared_exponential", "matern32", "matern52"])
@pytest.mark.parametrize("events", [TIMES, COUNTS], ids=["times", "counts"])
def test_sums_within_reach_are_the_whole_sums(events, family):
    """The length scale shrinks and grows, so that the bands do both."""
    model = pmi.models.sparse_gp(events, kernel=family, inducing=np.linspace(0.1, 9.9, 40))
    kernel = plan_of(model).step(model=model).kernel
    problem, guess = replace(kernel.problem, floors=np.zeros(1)), kernel.chain.guess
    kernel.chain, shares = replace(kernel.chain, problem=problem), []
    for length in (3.0, 0.04, 0.3, 0.1):
        kernel.log_density([np.zeros(40)], np.array([1.0, length]))
        basis, between = bases(kernel.chain)[0], Covariance(problem.family, 0).between
        at_nodes, at_events = (
            between(problem.inducing.T, x.T, np.array([length]))
            for x in (problem.nodes, problem.points)
        )
        scaled = (at_nodes * guess.mix) @ np.eye(problem.groups.max() + 1)[problem.groups]
        np.testing.assert_allclose(basis.cross, at_nodes, atol=1e-12)
        np.testing.assert_allclose(basis.sums, at_events @ problem.point_counts, atol=1e-11)
        np.testing.assert_allclose(np.tril(basis.curvature), np.tril(scaled @ scaled.T), atol=1e-11)
        shares.append(np.mean(basis.cross > 0))
    assert min(shares) < 0.25 and max(shares) == 1


NODES, INDUCING = np.linspace(0.05, 0.95, 12)[:, None], np.linspace(0, 1, 4)[:, None]
CENTRES = np.log([0.8, 0.3])


def trial_of(counted, seen=3.0):
    """Events fall on the nodes, so that the quadrature is exact."""

    def trial(rng):
        hyper = rng.lognormal(CENTRES, 0.4)
        z = rng.normal(size=4)
        between = Covariance(0, 0).between
        length = np.maximum(hyper[1:], 0.15)
        root = np.linalg.cholesky(between(INDUCING, INDUCING, length) + 1e-6 * np.eye(4))
        f = hyper[0] * between(NODES, INDUCING, length) @ np.linalg.solve(root.T, z)
        counts, groups = rng.poisson(3 * np.exp(f)).astype(float), np.arange(12)
        events, spans = (NODES.T, counts), np.zeros(0)
        if counted:
            groups = groups // 3
            events, spans = (np.zeros((1, 0)), spans), np.bincount(groups, counts)
        problem = GPProblem(
            0,
            False,
            np.array([0.15]),
            INDUCING.T,
            *events,
            NODES.T,
            np.full(12, seen),
            groups,
            spans,
        )
        kernel = SparseGPKernel(SimpleNamespace(problem=problem), np.exp(CENTRES))

        def statistics(state, hyper):
            return [*hyper, *state[0], kernel.log_density(state, hyper), *kernel.chain.work.f[::5]]

        return (
            kernel,
            [(LOG_NORMAL, mu, 0.4, 0, 0, np.inf) for mu in CENTRES],
            [z],
            hyper,
            statistics,
        )

    return trial


@each_move(SparseGPKernel)
@pytest.mark.parametrize("counted", [False, True], ids=["times", "counts"])
def test_invariance(moves, counted):
    assert invariance_p_value(trial_of(counted), moves) > LEVEL


@pytest.mark.parametrize("move", ["walk", "centred"])
def test_invariance_with_the_long_steps_that_it_takes_in_space(move, monkeypatch):
    monkeypatch.setattr(
        "pymc_intensity.custom_steps.gaussian_process.kernel.TunedProposal",
        lambda priors, typical, strides: TunedProposal(priors, typical, strides=True),
    )
    trial = trial_of(False)
    assert invariance_p_value(trial, [move]) > LEVEL

    def with_a_wrong_prior(rng):
        kernel, priors, *rest = trial(rng)
        priors = np.array(priors)
        priors[0, densities.FIRST] += 1
        return kernel, priors, *rest

    assert invariance_p_value(with_a_wrong_prior, [move], repeats=1500) < LEVEL


def test_invariance_fails_with_a_wrong_exposure():
    assert invariance_p_value(trial_of(False, seen=2.5), ["hamiltonian"]) < LEVEL


def test_a_copied_bundle_points_at_its_own_arrays():
    kernel, priors, state, hyper, _ = trial_of(False)(np.random.default_rng(1))
    kernel.start(np.array(priors), kernel.moves)
    twin, before = pickle.loads(pickle.dumps(kernel)), kernel.log_density(state, hyper)
    kernel.problem.weights[:] = 7
    assert twin.log_density(state, hyper) == before != kernel.log_density(state, hyper)


@pytest.mark.parametrize(
    "other",
    [{"moves": "paper"}, pytest.param({"nuts_sampler": "pymc"}, marks=pytest.mark.slow)],
    ids=["paper", "nuts"],
)
@pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")
def test_a_second_opinion(other):
    model = pmi.models.sparse_gp(COUNTS, inducing=5, length_scale=pm.LogNormal.dist(1, 0.3))
    ours, theirs = full(model), quick(model, 1000, tune=500, **other)
    for name in ("amplitude", "length_scale", "inducing_values"):
        assert_same_posterior(ours.posterior[name], theirs.posterior[name])
