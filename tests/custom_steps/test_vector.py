import numba
import numpy as np

from pymc_intensity.custom_steps.numerics import vector


@numba.njit(error_model="numpy")
def both(x):
    out = np.empty((2, len(x)))
    for k in range(len(x)):
        out[0, k], out[1, k] = vector.exp(x[k]), vector.log(x[k])
    return out, vector.dot(x, x), vector.total(x)


def test_exp_and_log_match_the_library():
    rng = np.random.default_rng(1)
    x = np.concatenate([rng.uniform(-706, 709, 9999), rng.normal(size=9999)])
    np.testing.assert_allclose(both(x)[0][0], np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(both(np.exp(x))[0][1], np.log(np.exp(x)), rtol=1e-15)
    np.testing.assert_allclose(both(x)[1:], [x @ x, x.sum()])


def test_the_ends_of_the_range():
    exp, log = both(np.array([-np.inf, -800, 0, 710, np.inf, np.nan]))[0]
    np.testing.assert_array_equal(exp, [0, 0, 1, np.inf, np.inf, np.nan])
    np.testing.assert_array_equal(log[[2, 4, 5]], [-np.inf, np.inf, np.nan])
