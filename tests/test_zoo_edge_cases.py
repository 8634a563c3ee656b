"""Inputs that break rate estimators, for every model that takes them."""

import os
import re
import signal
import threading
import time

import numpy as np
import pandas as pd
import pytest

import pymc_intensity as pmi
from pymc_intensity import _compat
from support import flat, quick
from support.zoo import over

# Several of these inputs are beyond a model's reach, and it may say so.
pytestmark = pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")


def assert_flat(idata, level, at=None, sigmas=4.0):
    """The curve is at `level`, within its own uncertainty."""
    values = flat(pmi.intensity(idata, at))
    assert np.max(np.abs(values.mean(axis=0) - level) / values.std(axis=0)) < sigmas
    assert np.median(values.mean(axis=0)) == pytest.approx(level, rel=0.15)


def assert_finite(idata):
    assert np.isfinite(idata.posterior["intensity"]).all()
    assert np.isfinite(idata.log_likelihood["events"]).all()


@over()
def test_the_window_sets_the_rate(row):
    total = pmi.expected_count(row.fit(pmi.Events([4, 5, 6], window=(0, 10))))
    assert 2 < total.mean() < 4.5


@over(lambda row: row.takes_any_times)
def test_a_gap_is_not_a_lull(row):
    times = np.append(np.linspace(0.05, 0.95, 10), np.linspace(9.05, 9.95, 10))
    idata = row.fit(pmi.Events(times, window=(0, 10), gaps=[(1, 9)]), draws=500)
    for start in (0, 9):
        assert 7 < pmi.expected_count(idata, start, start + 1).mean() < 13
    low, high = np.quantile(flat(pmi.intensity(idata, [0.5, 5, 9.5])), [0.025, 0.975], axis=0)
    assert low[1] < 10 < high[1]
    if not row.bridges_gaps:
        assert np.log(high / low)[1] > np.log(high / low)[[0, 2]].max()


@over()
def test_empty_replicates_are_exposure(row):
    events = pmi.Events.from_replicates([[1, 2], [], []], window=(0, 10))
    assert 0.4 < pmi.expected_count(row.fit(events)).mean() < 1.1


@over(lambda row: row.folds)
def test_one_and_a_half_periods_fold_flat(row):
    assert_flat(row.fit(pmi.simulate(60, (0, 15), random_seed=1).fold(10)), 60)


@over()
def test_flat_up_to_both_ends(row):
    idata = row.fit(pmi.simulate(300, (0, 10), random_seed=1))
    assert_flat(idata, 300, at=np.linspace(0, 10, 101))


@over()
def test_events_on_the_ends_and_on_edges_count_once(row):
    idata = row.fit(pmi.Events(np.linspace(0, 1, 41), window=(0, 1)))
    assert int(idata.observed_data["events"].sum()) == 41
    assert_finite(idata)
    assert float(pmi.expected_count(idata).mean()) == pytest.approx(41, abs=3)


@over()
@pytest.mark.parametrize("times", [[], [3.0], [5, 5 + 1e-9, 5 + 2e-9]], ids=len)
def test_next_to_no_events(row, times):
    idata = row.fit(pmi.Events(times, window=(0, 10)))
    assert_finite(idata)
    assert pmi.expected_count(idata).median() < len(times) + 2


@over(lambda row: row.takes_any_times)
def test_counts_that_are_all_zero(row):
    idata = row.fit(pmi.Events.from_counts(np.zeros(20), np.arange(21)))
    assert_finite(idata)
    assert pmi.expected_count(idata).median() < 2


@over(lambda row: row.takes_any_times)
def test_one_huge_count(row):
    counts = np.random.default_rng(1).poisson(1, 60)
    counts[30] = 999
    idata = row.fit(pmi.Events.from_counts(counts, np.arange(61)))
    assert_finite(idata)
    if row.local:
        assert pmi.expected_count(idata, 30, 31).mean() > 800
        assert pmi.expected_count(idata, 0, 20).mean() < 60


@over()
@pytest.mark.parametrize("rounding", [np.floor, np.round])
def test_rounded_times_are_flat(row, rounding):
    times = rounding(pmi.simulate(40, (0, 30), random_seed=1).times)
    idata = row.fit(pmi.Events(times, window=(0, 30)))
    assert_flat(idata, 40)
    # A cell is a whole rounding step, so a spike within it cannot raise the score.
    assert idata.log_likelihood.sizes["cell"] <= 31


@over()
def test_single_precision_times(row):
    times = np.array([0.01, 0.05, 0.1], dtype=np.float32)
    assert_finite(row.fit(pmi.Events(times, window=(0, 0.1))))


@over()
def test_unit_and_origin_change_nothing(row):
    days = pmi.simulate(lambda t: 2 + t, (0, 10), random_seed=1).times
    at, curves = np.array([1.1, 4.9, 9.3]), []
    for scale, shift in [(1, 0), (86_400, 1.7e9)]:
        events = pmi.Events(days * scale + shift, window=(shift, 10 * scale + shift))
        curves.append(flat(pmi.intensity(row.fit(events, draws=500), at * scale + shift)) * scale)
    assert (
        np.abs(curves[0].mean(axis=0) - curves[1].mean(axis=0)).max()
        < 0.25 * curves[0].std(axis=0).max()
    )
    np.testing.assert_allclose(curves[0].std(axis=0), curves[1].std(axis=0), rtol=0.25)


@over(lambda row: row.folds)
def test_local_time_of_day_across_a_clock_change(row):
    window = pd.to_datetime(["2024-03-28", "2024-04-03"]).tz_localize("Europe/Berlin")

    def rate(t):
        return 6 + 5 * np.cos((t.hour + t.minute / 60 - 14) * np.pi / 12)

    idata = row.fit(pmi.simulate(rate, window, unit="hour", random_seed=1).fold("1D"))
    assert float(pmi.expected_count(idata).mean()) == pytest.approx(144, rel=0.1)
    night, day = flat(pmi.intensity(idata, ["02:30", "14:00"])).mean(axis=0)
    assert night < 3.5 and 8.5 < day < 13.5


@over()
def test_a_short_burst_is_not_lost(row):
    rng = np.random.default_rng(1)
    times = np.append(rng.uniform(0, 650, 300), rng.uniform(400, 400.1, 100))
    idata = row.fit(pmi.Events(times, window=(0, 650)))
    calm, burst = flat(pmi.intensity(idata, [200, 400.05])).mean(axis=0)
    if row.local:
        assert burst > 4 * calm
    else:  # the worst cell may be the burst's neighbour, into which the curve spreads it
        assert re.search("misses what happened at (399|400)", str(pmi.check(idata)))


@over(essential=True)
@pytest.mark.thorough
def test_the_same_seed_gives_the_same_draws(row):
    model, results = row.build(pmi.simulate(lambda t: 2 + t, (0, 10), random_seed=1)), []
    for k, (seed, cores) in enumerate([(1, 1), (1, 2), (2, 1)]):
        np.random.seed(k)  # noqa: NPY002
        idata = quick(model, 5, tune=10, random_seed=seed, cores=cores)
        results.append(idata.posterior["intensity"].values)
    np.testing.assert_array_equal(results[0], results[1])
    assert not np.array_equal(results[0], results[2])


@over(lambda row: not row.variant, slow=lambda row: row.model != "gamma_chain")
def test_the_seed_alone_decides_the_draws(row):
    events, results = pmi.simulate(lambda t: 2 + t, (0, 10), random_seed=1), []
    for k, options in enumerate([{"cores": 1}, {"cores": 2}, {"cores": 2, "mp_ctx": "spawn"}]):
        np.random.seed(k)  # noqa: NPY002
        results.append(row.fit(events, draws=20, tune=60, **options).posterior["intensity"].values)
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])
    assert not np.array_equal(results[0][0], results[0][1])


@over(lambda row: not row.variant)
@pytest.mark.parametrize("cores", [1, 2])
def test_an_interrupt_returns_the_draws_so_far(row, cores):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs start without it
    seen = []

    def interrupt_once(trace, draw):
        seen.append(draw.chain)
        if seen.count(0) == 60 and draw.chain == 0:
            threading.Timer(0.002, os.kill, [os.getpid(), signal.SIGINT]).start()
            time.sleep(0.001)

    events = pmi.simulate(lambda t: 2 + t, (0, 10), random_seed=1)
    with pytest.warns(pmi.ConvergenceWarning, match="interrupted: this fit has . of 2 chains"):
        idata = row.fit(events, draws=20_000, tune=20, cores=cores, callback=interrupt_once)
    assert len(seen) < 10_000
    assert 0 < _compat.get_group(idata, "log_likelihood").sizes["draw"] < 10_000
