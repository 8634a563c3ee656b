import numpy as np
import pandas as pd
import pytest

import pymc_intensity as pmi
from pymc_intensity.models.markov.forms import Constant
from support import flat, quick

HUMP = pmi.simulate(lambda t: 20 + 300 * np.exp(-((t - 14) ** 2) / 2), (10, 20), random_seed=1)


@pytest.fixture(scope="module")
def hump():
    return quick(pmi.models.sparse_gp(HUMP))


def test_a_markov_forecast_relaxes_as_the_chain_does():
    events = pmi.simulate(100, (0, 2), random_seed=1)
    options = {"forms": [Constant(level=1), Constant(level=100)], "leave_rate": [0.3, 0.1]}
    idata = quick(pmi.models.markov_modulated(events, **options), 3000)
    ahead = pmi.forecast(idata, until=12, every=5, random_seed=1)
    exact = 1 + 99 * (0.75 + 0.25 * np.exp(-0.4 * (ahead["time"] - 2)))
    np.testing.assert_allclose(ahead["intensity"].mean(("chain", "draw")), exact, rtol=0.035)
    np.testing.assert_allclose(ahead["intensity"][..., 0], pmi.intensity(idata, [2])[..., 0])
    assert float(ahead["expected_count"].mean()) == pytest.approx(
        np.trapezoid(exact, dx=0.05), rel=0.02
    )
    noise = flat(ahead["counts"] - ahead["expected_counts"]) / np.sqrt(
        flat(ahead["expected_counts"])
    )
    assert noise.shape[1] == 2 and noise.std() == pytest.approx(1, abs=0.03)
    assert ahead.equals(pmi.forecast(idata, until=12, every=5, random_seed=1))
    assert pmi.plot_forecast(idata, 12).get_xlim() == (0, 12)


def test_a_gamma_chain_walks_on():
    idata = quick(pmi.models.gamma_chain(HUMP, bins=10, smoothness=20), 1000)
    logs = np.log(flat(pmi.forecast(idata, 29, random_seed=1)["intensity"])[:, -2])
    steps = logs - np.log(flat(idata.posterior["heights"])[:, -1])
    assert abs(steps.mean()) < 0.08 and steps.var() == pytest.approx(9 * 2 / 19.5, rel=0.12)


def test_a_folded_fit_repeats_from_where_the_events_ended():
    events = pmi.simulate(lambda t: 50 + 40 * np.cos(t * np.pi / 2), (3, 21), random_seed=1)
    idata = quick(pmi.models.sparse_gp(events.fold(4, origin=2)), 50)
    ahead = pmi.forecast(idata, until=31)
    np.testing.assert_allclose(ahead["intensity"], pmi.intensity(idata, ahead["time"].values - 2))
    np.testing.assert_allclose(
        ahead["expected_count"], pmi.expected_count(idata, 19, 29), rtol=1e-6
    )
    np.testing.assert_array_equal(ahead["interval"], [21, 25, 29])


def test_a_folded_forecast_follows_the_clock_change():
    window = pd.to_datetime(["2024-03-20", "2024-03-30"]).tz_localize("Europe/Berlin")
    events = pmi.simulate(lambda t: 1 + t.hour, window, unit="hour", random_seed=1).fold("1D")
    idata = quick(pmi.models.independent_gamma(events, bins=24), 50)
    ahead = pmi.forecast(idata, "2024-04-02")
    skipped = 3 * pmi.expected_count(idata) - pmi.expected_count(idata, 2, 3)
    np.testing.assert_allclose(ahead["expected_count"], skipped)
    assert ahead.indexes["time"][-1] == pd.Timestamp("2024-04-02", tz="Europe/Berlin")
    assert pmi.plot_forecast(idata, "2024-04-02").get_xlabel() == "Europe/Berlin"


def test_refusals_give_their_reason(hump):
    with pytest.raises(ValueError, match=r"sparse_gp cannot forecast\. Beyond its inducing"):
        pmi.forecast(hump, 30)
    with pytest.raises(ValueError, match="until must be one time after the window"):
        pmi.forecast(hump, 15)
    with pytest.raises(ValueError, match="no forms or changes"):
        pmi.change_times(hump)


def test_the_peak_the_fall_and_exceedance(hump):
    top, fall = pmi.peak(hump), pmi.fall_time(hump, 20 + 300 / np.e**2)
    for draws, truth in [(top["time"], 14), (top["height"], 320), (fall, 16)]:
        assert abs(draws.mean() - truth) < 3 * draws.std() < 0.25 * truth
    assert pmi.fall_time(hump, 1e-3).isnull().all()
    np.testing.assert_array_equal(pmi.exceedance(hump, 100, [11, 14, 19]), [0, 1, 0])


def test_a_fall_may_lie_in_the_future():
    idata = quick(pmi.models.gamma_chain(HUMP, bins=10, smoothness=2))
    assert np.isin(pmi.peak(idata)["time"], [13.5, 14.5]).all()
    fall = pmi.fall_time(idata, 3, until=60, random_seed=1)
    assert fall.min() >= 20 and 0.3 < fall.notnull().mean() < 0.95
