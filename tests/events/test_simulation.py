import math

import numpy as np
import pytest
from scipy import stats

import pymc_intensity as pmi


def assert_poisson(count, mean):
    assert abs(count - mean) < 4 * math.sqrt(mean)


@pytest.mark.parametrize("bound", [None, 12])
def test_count_and_distribution(bound):
    events = pmi.simulate(lambda t: 2 + t, (0, 10), replicates=300, bound=bound, random_seed=1)
    assert_poisson(events.n_events, 70 * 300)
    assert stats.kstest(events.times, lambda t: (2 * t + t**2 / 2) / 70).pvalue > 1e-3


def test_counts_vary_as_poisson_and_follow_the_seed():
    counts = [pmi.simulate(5, (0, 4), bound=9, random_seed=k).n_events for k in range(400)]
    assert np.var(counts) == pytest.approx(20, rel=0.25)
    assert counts[7] == pmi.simulate(5, (0, 4), bound=9, random_seed=7).n_events


def test_an_infinite_hazard_and_a_narrow_burst():
    assert_poisson(
        pmi.simulate(lambda t: 5000 / np.sqrt(t), (0, 1), random_seed=1).n_events, 10_000
    )
    burst = pmi.simulate(lambda t: 1e4 * (abs(t - 400) < 0.05), (0, 650), random_seed=1)
    assert_poisson(burst.n_events, 1000)


def test_a_function_of_one_number_and_gaps():
    events = pmi.simulate(
        lambda t: 100 if t < 5 else math.exp(0), (0, 10), gaps=[(0, 2)], random_seed=1
    )
    assert_poisson(events.n_events, 305)


def test_datetimes():
    events = pmi.simulate(
        lambda t: 50.0 * (t.day_of_week < 5), ("2024-01-01", "2024-01-15"), random_seed=1
    )
    assert_poisson(events.n_events, 500)
    assert events.times.day_of_week.max() == 4


@pytest.mark.parametrize("intensity", [lambda x, y: 1000 * x, lambda points: 1000 * points[:, 0]])
def test_the_plane(intensity):
    events = pmi.simulate(intensity, [(0, 1), (-2, 2)], random_seed=1)
    assert_poisson(events.n_events, 2000)
    assert events.points.mean(axis=0) == pytest.approx([2 / 3, 0], abs=0.08)


def test_three_dimensions():
    assert_poisson(
        pmi.simulate(lambda x, y, z: 900 * z**2, [(0, 1)] * 3, random_seed=1).n_events, 300
    )


@pytest.mark.parametrize(
    ("intensity", "options", "message"),
    [
        (lambda t: 5 - t, {}, "finite and not negative"),
        (lambda t: 50 + t, {"bound": 55}, "bound is 55, but the intensity reaches"),
        (1e12, {}, "too high"),
    ],
)
def test_bad_intensities(intensity, options, message):
    with pytest.raises(ValueError, match=message):
        pmi.simulate(intensity, (0, 10), random_seed=1, **options)
