import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_intensity as pmi
from support import oscillating

EVENTS = pmi.simulate(oscillating, (0, 10), random_seed=1)


def test_jensen_table_3():
    """With the two misprints mended: 166 arrivals in the second hour, and its limit of 38.47."""
    counts = [105, 166, 97, 22, 8, 55, 178, 237, 92, 37]
    events = pmi.Events.from_counts(counts, np.arange(11), replicates=5)
    shape = [294, 550, 258, 66, 40, 175, 499, 686, 318, 140]
    table = pmi.conjugate_posterior(events, bins=10, shape=shape, rate=15).summary()
    assert table[["shape", "rate", "mean", "lower", "upper"]].round(2).values.tolist() == [
        [399, 20, 19.95, 18.04, 21.95],
        [716, 20, 35.80, 33.23, 38.47],
        [355, 20, 17.75, 15.95, 19.64],
        [88, 20, 4.40, 3.53, 5.37],
        [48, 20, 2.40, 1.77, 3.13],
        [230, 20, 11.50, 10.06, 13.03],
        [677, 20, 33.85, 31.35, 36.45],
        [923, 20, 46.15, 43.22, 49.17],
        [410, 20, 20.50, 18.56, 22.53],
        [177, 20, 8.85, 7.59, 10.20],
    ]


def test_jensen_table_11():
    """His Gamma(1, 1) on a quarter-hour's count is Gamma(1, 1/4) on the rate."""
    printed = {
        1: (1.3333333, 0.1614729, 3.7144289),
        2: (2.0000000, 0.4124481, 4.8164584),
        3: (2.6666667, 0.7265769, 5.8448487),
        4: (3.3333333, 1.0823243, 6.8277258),
        5: (4.0000000, 1.4679295, 7.7788881),
        6: (4.6666667, 1.8762420, 8.7063160),
        7: (5.3333333, 2.3025548, 9.6151169),
        8: (6.0000000, 2.7435821, 10.5087928),
    }
    counts = [6, 7, 7, 8, 5, 6, 2, 4, 2, 4, 2, 3, 6, 1, 3, 3]
    events = pmi.Events.from_counts(counts, np.linspace(0, 4, 17), replicates=5)
    table = pmi.conjugate_posterior(events, bins=16, shape=1, rate=0.25).summary()
    assert table[["mean", "lower", "upper"]].round(7).values.tolist() == [
        list(printed[n]) for n in counts
    ]


def test_the_error_declines_as_in_theorem_1():
    """For a Lipschitz intensity and N ~ n^(1/3), the squared error falls as n^(−2/3)."""
    rng, at, errors = np.random.default_rng(1), np.linspace(0, 10, 4001), []
    sizes = np.array([3, 4, 6, 10, 16]) ** 3
    for n in sizes:
        squares = []
        for _ in range(8):
            events = pmi.simulate(oscillating, (0, 10), replicates=n, bound=18, random_seed=rng)
            exact = pmi.conjugate_posterior(
                events, bins=round(6 * n ** (1 / 3)), shape=0.1, rate=0.1
            )
            squares.append(np.mean((exact.summary(at=at)["mean"] - oscillating(at)) ** 2))
        errors.append(np.mean(squares))
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(-2 / 3, abs=0.05)


def test_marginal_likelihood_against_quadrature():
    events = pmi.Events([1, 2, 7], window=(0, 10), replicates=2)

    def one_bin(count):
        prior = stats.gamma(2, scale=1 / 3).pdf
        return integrate.quad(lambda psi: psi**count * np.exp(-10 * psi) * prior(psi), 0, 20)[0]

    exact = pmi.conjugate_posterior(events, bins=2, shape=2, rate=3)
    assert exact.log_marginal_likelihood == pytest.approx(np.log(one_bin(2) * one_bin(1)))


def test_marginal_likelihood_of_counts_is_their_probability():
    events = pmi.Events.from_counts([4, 0], [0, 2, 3])
    expected = stats.nbinom.logpmf([4, 0], 2, 3 / (3 + np.array([2, 1]))).sum()
    assert pmi.bin_evidence(events, bins=[2], shape=2, rate=3)[2] == pytest.approx(expected)


def test_empirical_rate_solves_equation_7_and_maximises():
    best = pmi.conjugate_posterior(EVENTS, bins=[0, 1, 4, 10], shape=0.5, rate="empirical")
    rate = best.summary()["rate"][0] - 1
    assert 0.5 / rate == pytest.approx(best.summary()["mean"].mean())
    for other in (0.9 * rate, 1.1 * rate):
        worse = pmi.conjugate_posterior(EVENTS, bins=[0, 1, 4, 10], shape=0.5, rate=other)
        assert worse.log_marginal_likelihood < best.log_marginal_likelihood


def test_empirical_bins_maximise_the_evidence():
    steps = pmi.simulate(lambda t: np.where(t // 2 % 2, 200, 50), (0, 10), random_seed=1)
    assert pmi.bin_evidence(steps).idxmax() == 5
    assert len(pmi.conjugate_posterior(steps, bins="empirical").summary()) == 5


def test_updating_in_two_steps_equals_one():
    window = ("2024-01-01", "2024-01-08")
    first, second = (pmi.simulate(5, window, random_seed=seed) for seed in (1, 2))
    both = pmi.Events.from_replicates([first.times, second.times], window)
    prior = pmi.conjugate_posterior(first, bins=9, shape=2, rate=1).as_prior()
    pd.testing.assert_frame_equal(
        pmi.conjugate_posterior(second, **prior).summary(),
        pmi.conjugate_posterior(both, bins=9, shape=2, rate=1).summary(),
    )
    assert pmi.models.independent_gamma(second, **prior).coords["bin"] == tuple(range(9))


def test_jensen_s_bounds():
    assert pmi.replicates_needed(1, relative_error=0.1, method="chebyshev") == 2000
    assert pmi.replicates_needed(10, error=1, method="chebyshev") == 200
    assert pmi.replicates_needed(10, error=1, width=0.25, method="chebyshev") == 800


@pytest.mark.parametrize(
    ("rate", "error", "prob"), [(1, 0.1, 0.95), (0.2, 0.15, 0.8), (3, 0.2, 0.99)]
)
def test_the_exact_number_is_the_least_that_suffices(rate, error, prob):
    def mass(n):
        return np.diff(stats.gamma(n * rate, scale=1 / n).cdf([rate - error, rate + error]))[0]

    n = pmi.replicates_needed(rate, error=error, prob=prob)
    assert mass(n - 1) < prob <= mass(n)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bins": 0}, "bins must be a whole number"),
        ({"bins": 10**9}, "the limit is"),
        ({"bins": [0, 5, 9]}, "start and end with the window"),
        ({"bins": [0, 5, 5, 10]}, "bins: 1 value is not above the one before"),
        ({"bins": 3, "shape": [1, 2]}, "shape has 2 values, but there are 3 bins"),
        ({"shape": [1, 2]}, "needs fixed bins"),
        ({"rate": -1}, "rate: 1 value is not positive"),
        ({"bins": pm.Normal.dist()}, "must be discrete"),
        ({"bins": pm.Poisson.dist(5000)}, "which is the limit"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        pmi.models.independent_gamma(EVENTS, **options)
