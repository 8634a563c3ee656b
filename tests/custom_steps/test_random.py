import numba
import numpy as np
import pytest
from scipy import stats

from pymc_intensity.custom_steps.numerics import random


@numba.njit
def _draws(rng, kind, size, parameter):
    out = np.empty(size)
    weights = np.array([0.0, -np.inf, 1.0, -2.0]) + parameter
    for k in range(size):
        if kind == 0:
            out[k] = random.uniform(rng)
        elif kind == 1:
            out[k] = random.normal(rng)
        elif kind == 2:
            out[k] = random.log_gamma(rng, parameter)
        else:
            out[k] = random.categorical(rng, weights)
    return out


def draws(kind, size=200_000, parameter=0.0):
    return _draws(random.new_state(np.random.default_rng(1)), kind, size, parameter)


def test_the_bits_are_xoshiro():
    """Against the algorithm in Python's own integers."""
    state, mask, expected = [1, 2, 3, 4], 2**64 - 1, []
    for _ in range(50):
        a, b, c, d = state
        total = (a + d) & mask
        expected.append((((total << 23 | total >> 41) + a) & mask) >> 12)
        c, d = c ^ a, d ^ b
        state = [a ^ d, b ^ c, (c ^ b << 17) & mask, (d << 45 | d >> 19) & mask]
    got = _draws(np.array([1, 2, 3, 4], dtype=np.uint64), 0, 50, 0.0)
    np.testing.assert_array_equal(got * 2**52 - 0.5, expected)


def test_normal_in_body_and_tails():
    values = draws(1, 5_000_000)
    edges = np.concatenate([[-np.inf], np.linspace(-4.4, 4.4, 177), [np.inf]])
    expected = len(values) * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(values, edges)[0], expected).pvalue > 1e-3
    assert abs(np.corrcoef(values[1:], values[:-1])[0, 1]) < 2e-3


@pytest.mark.parametrize("shape", [0.002, 0.3, 1.0, 2.5, 1e4])
def test_log_gamma_even_where_the_draw_underflows(shape):
    values = draws(2, parameter=shape)
    assert np.isfinite(values).all()
    assert stats.kstest(values, stats.loggamma(shape).cdf).pvalue > 1e-3


def test_categorical():
    counts = np.bincount(draws(3, parameter=-2000.0).astype(int))
    weights = np.exp([0, 1, -2])
    assert counts[1] == 0
    assert stats.chisquare(counts[[0, 2, 3]], counts.sum() * weights / weights.sum()).pvalue > 1e-3


@numba.njit
def _binomials(rng, n, p, size):
    return np.array([random.binomial(rng, n, p) for _ in range(size)])


@pytest.mark.parametrize(("n", "p"), [(1, 0.3), (20, 0.02), (30, 0.8), (25, 0.45), (10**6, 0.7)])
def test_binomial(n, p):
    values = _binomials(random.new_state(np.random.default_rng(1)), n, p, 300_000)
    cuts = np.unique(stats.binom.ppf(np.linspace(0.001, 0.999, 60), n, p))
    cuts = np.concatenate([[-1], cuts[cuts < n], [n]])
    expected = len(values) * np.diff(stats.binom.cdf(cuts, n, p))
    assert stats.chisquare(np.histogram(values, cuts + 0.5)[0], expected).pvalue > 1e-3


@numba.njit
def _beta_draws(rng, first, second, size):
    out = np.empty((2, size))
    for k in range(size):
        out[0, k], out[1, k] = random.log_beta(rng, first, second)
    return out


@pytest.mark.parametrize(("first", "second"), [(0.02, 0.05), (0.9, 0.5), (1.2, 0.4), (3.0, 8.0)])
def test_beta_draws_are_scipy_s_in_both_tails(first, second):
    logs = _beta_draws(random.new_state(np.random.default_rng(1)), first, second, 100_000)
    np.testing.assert_allclose(np.logaddexp(*logs), 0, atol=1e-12)
    # Each draw is judged by its smaller share, since the larger one rounds to 1.
    below, above = stats.beta.cdf(np.exp(logs), [[first], [second]], [[second], [first]])
    levels = np.where(logs[0] < logs[1], below, 1 - above)
    assert stats.kstest(levels, "uniform").pvalue > 1e-3
