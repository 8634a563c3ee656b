import numpy as np
import pytest

import pymc_intensity as pmi
from pymc_intensity.events.record import product_points

TIMES = pmi.simulate(3, (5, 25), random_seed=1)


def prior_covariance(model):
    """log λ is linear in `waves`, so steps of one sd give the covariance's square root."""
    logs = model.compile_fn(model.replace_rvs_by_values([model["heights"]])[0], mode="FAST_COMPILE")
    units = np.diag(model["waves"].owner.inputs[-1].eval(mode="FAST_COMPILE"))
    root = np.log([logs({"waves": u}) / logs({"waves": 0 * u}) for u in units])
    return root.reshape(len(units), -1).T @ root.reshape(len(units), -1)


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


def test_in_the_plane_each_axis_has_its_length():
    events = pmi.simulate(1, [(0, 8), (0, 60)], random_seed=1)
    model = pmi.models.binned_gp(events, bins=(8, 6), amplitude=1, length_scale=(2, 20))
    sites = product_points((np.arange(8) / 2, np.arange(6) / 2))
    apart = np.linalg.norm(sites[:, None] - sites, axis=-1)
    np.testing.assert_allclose(prior_covariance(model), matern(apart), atol=0.06)
