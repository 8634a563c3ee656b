"""The four proofs of the binned Gaussian process's sampler. The zoo's tests show that it mixes."""

import numpy as np
import pymc as pm
import pytest
import shapely

import pymc_intensity as pmi
from pymc_intensity.custom_steps.binned.waves_kernel import BinnedGPKernel, log_heights
from pymc_intensity.custom_steps.distributions import densities
from pymc_intensity.custom_steps.step import plan_of
from pymc_intensity.models.binned.waves import waves_on
from support import oscillating, quick
from support.proofs import (
    LEVEL,
    assert_density_matches,
    assert_same_posterior,
    each_move,
    invariance_p_value,
)

TIMES = pmi.simulate(oscillating, (0, 10), replicates=2, gaps=[(3, 4)], random_seed=1)
CASES = {
    "times": (TIMES, {}),
    "ring": (TIMES.fold(4), {"amplitude": 0.7}),
    "overdispersed": (
        pmi.Events.from_counts([3, 0, 15, 9, 44, 7], range(7)),
        {"overdispersed": True},
    ),
    "polygon": (
        pmi.simulate(9, shapely.Polygon([(0, 0), (4, 1), (1, 3)]), random_seed=1),
        {"bins": (3, 5)},
    ),
}
WAVES = waves_on(
    [(np.arange(5) + 0.5) / 5], False, np.array([0.3]), np.full(5, 4.0), np.full(5, 4.0)
)


@pytest.mark.parametrize("case", CASES)
def test_density_is_the_model_s(case):
    events, options = CASES[case]
    assert_density_matches(pmi.models.binned_gp(events, **options))


def test_the_recorded_heights_are_the_graph_s():
    model = pmi.models.binned_gp(CASES["polygon"][0], bins=(3, 5))
    idata = quick(model, 3, tune=5)
    again = pm.compute_deterministics(
        idata.posterior, model=model, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    np.testing.assert_allclose(idata.posterior["heights"], again["heights"])


def test_new_data_change_the_density_by_their_likelihood():
    model = pmi.models.binned_gp(TIMES, bins=5)
    step, point, changes = plan_of(model).step(model=model, rng=1), model.initial_point(), []
    for _ in range(3):
        point, _ = step.step(point)
        state, hyper = step.read(point)
        counts, exposure = TIMES.record.tallies[1], TIMES.record.exposure.values
        step.kernel.set_data(0 * counts, exposure)
        without = step.kernel.log_density(state, hyper)
        step.kernel.set_data(counts, exposure)
        logs = log_heights(step.kernel.waves, state[0], hyper)[(TIMES.times // 2).astype(int)]
        changes.append(step.kernel.log_density(state, hyper) - without - logs.sum())
    np.testing.assert_allclose(changes, 0, atol=1e-8)


def trial(rng, exposure=4.0):
    """The normals z come from their prior, and are whitened as the module's docstring says."""
    hyper = np.array([0.8, 0.3]) * np.exp(rng.normal(0, 0.4, 2))
    ratio, held, z = hyper[1] / 0.3, len(WAVES.linear_term), rng.normal(size=len(WAVES.order))
    squares = WAVES.frequencies[0] ** 2
    gains = hyper[0] * ratio**0.5 * (3 + squares) / (3 + ratio**2 * squares)
    gains[WAVES.order.argmax()] = 1
    root = np.linalg.cholesky(np.eye(held) + np.outer(gains[:held], gains[:held]) * WAVES.curvature)
    v = z * np.sqrt(1 + (gains * WAVES.strengths) ** 2)
    v[:held] = z[:held] @ root - np.linalg.solve(root, gains[:held] * WAVES.linear_term)
    counts = rng.poisson(4 * np.exp(log_heights(WAVES, v, hyper))).astype(float)
    kernel = BinnedGPKernel(
        WAVES, lambda *data: data, (counts, np.full(5, exposure)), np.array([0.8, 0.3])
    )

    def statistics(state, at):
        logs = log_heights(WAVES, state[0], at)
        return [
            *at,
            *logs,
            state[0][-1],
            np.sum(counts - 4 * np.exp(logs)) / (1 + counts.sum()) ** 0.5,
        ]

    priors = [(densities.LOG_NORMAL, np.log(m), 0.4, 0, 0, np.inf) for m in (0.8, 0.3)]
    return kernel, priors, [v], hyper, statistics


@each_move(BinnedGPKernel)
def test_invariance(moves):
    assert invariance_p_value(trial, moves, repeats=1500) > LEVEL


@pytest.mark.parametrize("move", ["walk", "leap"])
def test_invariance_fails_with_a_wrong_prior(move):
    def wrong(rng):
        kernel, priors, *rest = trial(rng)
        return kernel, [(densities.LOG_NORMAL, 0.2, 0.4, 0, 0, np.inf), priors[1]], *rest

    assert invariance_p_value(wrong, [move], repeats=400) < LEVEL


def test_invariance_fails_with_a_wrong_exposure():
    assert invariance_p_value(lambda rng: trial(rng, 3.0), ["hamiltonian"], repeats=600) < LEVEL


@pytest.mark.slow
def test_nuts_agrees():
    model = pmi.models.binned_gp(TIMES, bins=8)
    ours, theirs = quick(model, 1500), quick(model, 1000, tune=500, nuts_sampler="pymc")
    for name in ("heights", "amplitude", "length_scale"):
        assert_same_posterior(np.log(ours.posterior[name]), np.log(theirs.posterior[name]))
