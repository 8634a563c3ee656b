import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_intensity as pmi
from pymc_intensity.events.storage.record import product_points
from pymc_intensity.models.binned.waves import LEVEL_SPREAD, GuidedNormals

TIMES = pmi.simulate(3, (5, 25), random_seed=1)


def prior_covariance(model):
    """Without the intercept's. log λ is affine in `waves`, whose log-density is quadratic."""
    waves = model.rvs_to_values[model["waves"]]
    (heights,) = model.replace_rvs_by_values([model["heights"]])
    at = model.compile_fn(
        [pt.log(heights).ravel(), pt.grad(model.varlogp, waves)], mode="FAST_COMPILE"
    )
    size = len(model.coords["wave"])
    points = [at({"waves": w}) for w in np.eye(size + 1, size, -1)]
    slopes, curvature = (np.array(part[1:]) - part[0] for part in zip(*points, strict=True))
    return slopes.T @ np.linalg.solve(-curvature, slopes) - LEVEL_SPREAD**2


def test_the_waves_are_drawn_as_their_density_says():
    guide = np.array([[2.0, 0], [1, 3]]), np.array([1.0, -2]), np.array([4.0]), np.zeros(3)
    law = stats.multivariate_normal([-1, 2, 0], [[5, 3, 0], [3, 9, 0], [0, 0, 16]])
    value, rng = np.array([0.3, 1, -2]), np.random.default_rng(1)
    logp = pm.logp(GuidedNormals.dist(*guide), value).eval(mode="FAST_COMPILE")
    assert logp == pytest.approx(law.logpdf(value))
    draws = np.array([GuidedNormals().draw(rng, *guide) for _ in range(20_000)])
    np.testing.assert_allclose(draws.mean(axis=0), law.mean, atol=0.12)
    np.testing.assert_allclose(np.cov(draws.T), law.cov, atol=0.6)


def matern(distance):
    return (1 + 3**0.5 * distance) * np.exp(-(3**0.5) * distance)


@pytest.mark.parametrize("length", [2, 10])
def test_the_prior_is_matern(length):
    model = pmi.models.binned_gp(TIMES, bins=20, amplitude=2, length_scale=length)
    apart = np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    np.testing.assert_allclose(prior_covariance(model) / 4, matern(apart / length), atol=0.02)


def test_on_a_ring_it_wraps_around():
    model = pmi.models.binned_gp(TIMES.fold(20), bins=20, amplitude=1, length_scale=3)
    apart = np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    wrapped = matern(apart / 3) + matern((20 - apart) / 3)
    np.testing.assert_allclose(prior_covariance(model), wrapped, atol=0.02)


@pytest.mark.slow
def test_in_the_plane_each_axis_has_its_length():
    events = pmi.simulate(1, [(0, 8), (0, 60)], random_seed=1)
    model = pmi.models.binned_gp(events, bins=(8, 6), amplitude=1, length_scale=(2, 20))
    sites = product_points((np.arange(8) / 2, np.arange(6) / 2))
    apart = np.linalg.norm(sites[:, None] - sites, axis=-1)
    np.testing.assert_allclose(prior_covariance(model), matern(apart), atol=0.06)
