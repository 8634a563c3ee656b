"""`observe`: a rate of the user's own gives the right likelihood, and an ordinary result."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import shapely
from scipy import stats

import pymc_intensity as pmi
from pymc_intensity.models.builder import description_of
from support import flat, quick

TIMES = pmi.simulate(lambda t: 30 * np.exp(-t / 5), (2, 12), gaps=[(4, 5)], random_seed=1)
EDGES = np.array([2, 3, 3.5, 7, 12])


def log_likelihood(events, rate, **options):
    """At level = 3."""
    with pm.Model() as model:
        level = pm.Gamma("level", 3, 1)
        pmi.observe(events, lambda *at: level * rate(*at), **options)
    return float(model.compile_fn(model.datalogp, mode="FAST_COMPILE")({"level_log__": np.log(3)}))


def area(low, high):
    return 15 * (np.exp(-np.asarray(low) / 5) - np.exp(-np.asarray(high) / 5))


def decay(t):
    return pt.exp(-t / 5)


@pytest.mark.parametrize("replicates", [1, 3])
def test_times_with_a_gap(replicates):
    events = pmi.Events(TIMES.times, (2, 12), gaps=[(4, 5)], replicates=replicates)
    exact = np.sum(np.log(3) - TIMES.times / 5) - replicates * (area(2, 4) + area(5, 12))
    assert log_likelihood(events, decay) == pytest.approx(exact, abs=1e-8)


def test_counts_with_an_exposure():
    counts, exposure = [4, 0, 9, 2], np.array([1, 2, 0.5, 3])
    exact = stats.poisson.logpmf(counts, exposure * area(EDGES[:-1], EDGES[1:])).sum()
    events = pmi.Events.from_counts(counts, EDGES, exposure=exposure)
    assert log_likelihood(events, decay) == pytest.approx(exact, abs=1e-8)


def test_datetimes_count_from_the_window_s_start():
    start = pd.Timestamp("2020-03-01", tz="Europe/Paris")
    stamps = start + pd.to_timedelta(TIMES.times, "h")
    events = pmi.Events(stamps, (start, start + pd.Timedelta("12h")), unit="hour")
    exact = np.sum(np.log(3) - TIMES.times / 5) - area(0, 12)
    assert log_likelihood(events, decay) == pytest.approx(exact, abs=1e-6)


def test_a_polygon_outside_which_the_rate_is_none():
    triangle = shapely.Polygon([(1, 0), (3, 0), (1, 2)])
    points = pmi.simulate(lambda x, y: 10 + 0 * x, triangle, random_seed=1).points
    x, y = points.T
    # ∫ (3.2 − x − y) over the triangle is its area times the value at its centroid.
    exact = np.log(3 * (3.2 - x - y)).sum() - 3 * 2 * (3.2 - 5 / 3 - 2 / 3)
    found = log_likelihood(pmi.Events(points, triangle), lambda x, y: 3.2 - x - y)
    assert found == pytest.approx(exact, abs=0.005)


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        (lambda t: 1 / (t - 2 + 1e-6), np.log(1 + 1e7)),
        (lambda t: np.where(t < np.pi, 40.0, 1.0), 40 * (np.pi - 2) + 12 - np.pi),
        (lambda t: 1 + np.sin(400 * t) ** 2, 15 - (np.sin(9600) - np.sin(1600)) / 1600),
    ],
    ids=["a spike at the start", "a jump", "a fast wave"],
)
def test_the_rule_follows_the_rate(rate, integral):
    events = pmi.Events(TIMES.times, (2, 12))
    exact = np.log(3 * rate(TIMES.times)).sum() - 3 * integral
    assert log_likelihood(events, rate) == pytest.approx(exact, abs=0.01)


def test_a_posterior_that_the_rule_cannot_follow_gets_a_warning():
    """The prior expects a broad peak, and the chain is held at a narrow one."""
    peak = np.random.default_rng(1).normal(5.01, 0.0003, 50)
    events = pmi.Events(np.append(peak, [1, 2, 8]), (0, 10), resolution=0)

    def extended(**options):
        with pm.Model() as model:
            width = pm.LogNormal("width", 0, 0.3)
            rate = lambda t: 0.3 + 20 / width * pt.exp(-(((t - 5.01) / width) ** 2) / 2)  # noqa: E731
            pmi.observe(events, rate, **options)
        held = pm.Metropolis(model=model, scaling=1e-9, compile_kwargs={"mode": "FAST_COMPILE"})
        return quick(model, 10, tune=0, step=held, initvals={"width": 0.0003})

    with pytest.warns(pmi.FitWarning, match="put the log-likelihood off"):
        idata = extended()
    assert "put the log-likelihood off" in pmi.check(idata).findings["settings"]
    assert float(pmi.expected_count(extended(pieces=np.linspace(5, 5.02, 100))).mean()) == (
        pytest.approx(3 + 20 * np.sqrt(2 * np.pi), rel=1e-4)
    )


@pytest.mark.parametrize(
    ("rate", "error", "message"),
    [
        (lambda a, t: a - t, ValueError, "starting point the rate is negative"),
        (lambda a, t: a / (t < 8), ValueError, "is not finite: it is inf at 8.0"),
        (lambda a, t: pt.sqrt(a * (9 - t)), ValueError, "is not finite: it is nan at 9.0"),
        (lambda a, t: a * (t < 3), ValueError, "zero where an event lies"),
        (lambda a, t: a - 2, ValueError, r"goes negative in \d+ of 40 draws from its priors"),
        (lambda a, t: a * np.ones(7), ValueError, "one value for each"),
        (lambda a, t: None, TypeError, "not NoneType"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_what_is_no_rate_is_refused(rate, error, message):
    with pm.Model() as model:
        a = pm.Gamma("a", 3, 1)
        with pytest.raises(error, match=message):
            pmi.observe(TIMES, lambda t: rate(a, t))
    assert list(model.named_vars) == ["a"]


def test_bad_calls_are_refused():
    with pytest.raises(TypeError, match=r"with pm\.Model"):
        pmi.observe(TIMES, decay)
    with pm.Model():
        with pytest.raises(ValueError, match="no variables yet"):
            pmi.observe(TIMES, decay)
        a = pm.HalfFlat("a")
        with pytest.raises(TypeError, match="must be a function"):
            pmi.observe(TIMES, a)
        with pytest.raises(TypeError, match="must be Events"):
            pmi.observe(TIMES.times, lambda t: a)
        with pytest.raises(ValueError, match="named 'a' already"):
            pmi.observe(TIMES, lambda t: a, name="a")


@pytest.fixture(scope="module")
def fitted():
    with pm.Model() as model:
        level = pm.Gamma("level", 2, 0.1)
        pmi.observe(TIMES, lambda t: level * decay(t))
    return model, quick(model, 500)


def test_the_posterior_is_the_conjugate_one(fitted):
    law = stats.gamma(2 + TIMES.n_events, scale=1 / (0.1 + (area(2, 4) + area(5, 12)) / 3))
    assert stats.kstest(flat(fitted[1].posterior["level"])[::4], law.cdf).pvalue > 1e-3


def test_the_result_is_an_ordinary_one(fitted, tmp_path):
    (model, idata), at = fitted, np.array([2, 4.5, 7.77, 12])
    pmi.save(idata, tmp_path / "fit.nc", slim=True)
    level = flat(idata.posterior["level"])[:, None]
    for result in (idata, pmi.load(tmp_path / "fit.nc")):
        np.testing.assert_allclose(flat(pmi.intensity(result, at)), level * np.exp(-at / 5), 1e-6)
        counts = pmi.expected_count(result, 3, 9.5)
        np.testing.assert_allclose(flat(counts), level[:, 0] * area(3, 9.5) / 3, rtol=1e-6)
    own = model.compile_fn(model.logp(model["events"], sum=False)[0], mode="FAST_COMPILE")
    terms = own({"level_log__": np.log(level[0, 0])})
    np.testing.assert_allclose(flat(idata.log_likelihood["events"])[0], terms, atol=1e-8)
    assert pmi.check(idata).findings.keys() <= {"convergence"}
    table = pmi.compare({"mine": idata, "flat": quick(pmi.models.independent_gamma(TIMES, bins=1))})
    assert table.index[0] == "mine"
    assert pmi.plot_intensity(idata).lines and len(pmi.plot_hyperparameters(idata)) == 1
    assert pmi.plot_prior(model).lines and pmi.simulate_events(idata)[0].n_events > 20
    plt.close("all")
    with pytest.raises(ValueError, match="for the window alone"):
        pmi.forecast(idata, 15)


def test_a_bare_pm_sample_is_extended():
    events = pmi.simulate(lambda x, y: 20 * x, [(1, 3), (0, 1)], random_seed=1)
    with pm.Model() as model:
        slope = pm.Gamma("slope", 2, 0.1)
        pmi.observe(events, lambda x, y: slope * x, name="trees")
        options = {"chains": 1, "random_seed": 1, "progressbar": False}
        idata = pmi.extend(pm.sample(50, tune=50, **options), model)
    found = flat(pmi.intensity(idata, [(2.2, 0.3)]))[:, 0]
    np.testing.assert_allclose(found, 2.2 * flat(idata.posterior["slope"]), rtol=1e-9)
    assert description_of(model).name == "custom"
