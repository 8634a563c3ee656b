import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_intensity as pmi
from pymc_intensity import Events


def berlin(*stamps):
    return pd.to_datetime(list(stamps), format="ISO8601").tz_localize("Europe/Berlin")


def test_a_partial_period_has_its_own_exposure():
    folded = Events([1, 12, 15], (0, 15), replicates=2, marks=[1, 12, 15]).fold(10)
    assert folded.exposure.values.tolist() == [[0, 5, 4], [5, 10, 2]]
    assert folded.times.tolist() == [1, 2, 5] and folded.marks.tolist() == [1, 12, 15]
    assert folded.window == (0, 10) and folded.period == 10


def test_the_window_s_end_closes_a_period():
    assert Events([0, 10, 20], (0, 20)).fold(10).times.tolist() == [0, 0, 10]


@given(
    st.integers(1, 60),
    st.integers(1, 25),
    st.integers(-30, 30),
    st.integers(0, 58),
    st.sampled_from([1, 0.1, 3600]),
)
def test_exposure_against_counting(length, period, origin, gap, scale):
    hidden = [gap] if 0 < gap < length else []
    events = Events([], (0, length * scale), gaps=[(g * scale, (g + 1) * scale) for g in hidden])
    exposure = events.fold(period * scale, origin=origin * scale).record.exposure
    seen = [(t - origin) % period for t in range(length) if t not in hidden]
    assert (
        exposure.at((np.arange(period) + 0.5) * scale).tolist()
        == np.bincount(seen, minlength=period).tolist()
    )


@pytest.mark.parametrize(
    ("days", "at_two"), [(("2024-03-30", "2024-04-02"), 2), (("2024-10-26", "2024-10-29"), 4)]
)
def test_clock_changes(days, at_two):
    times = berlin(f"{days[0]} 09:00", days[1]) - pd.to_timedelta(["0h", "15h"])
    folded = Events(times, days, unit="hour").fold("1D")
    assert folded.times.tolist() == [9, 9]
    assert folded.exposure.values.tolist() == [[0, 2, 3], [2, 3, at_two], [3, 24, 3]]


def test_another_zone_s_clock():
    events = Events(["2024-01-02T15:00Z"], ("2024-01-01", "2024-01-03"), unit="hour")
    assert events.fold("1D", tz="America/New_York").times.tolist() == [10]


def test_weeks_start_on_monday():
    folded = Events(["2024-01-04 12:00"], ("2024-01-03", "2024-01-10")).fold("week")
    assert folded.times.tolist() == [3.5] and "Monday" in repr(folded)


@pytest.mark.parametrize("days", [("2024-03-30", "2024-04-02"), ("2024-10-26", "2024-10-29")])
def test_hourly_counts_fold_across_a_clock_change(days):
    edges = pd.date_range(*days, freq="h", tz="Europe/Berlin")
    folded = Events.from_counts(np.full(len(edges) - 1, 5), edges, unit="hour").fold("1D")
    np.testing.assert_allclose(folded.counts / folded.record.cells.exposure, np.full(24, 5))


def test_daily_counts_fold_by_week_across_a_clock_change():
    edges = pd.date_range("2024-03-20", "2024-04-10", tz="Europe/Berlin")
    assert Events.from_counts(np.ones(21), edges).fold("7D").counts.tolist() == [3] * 7


def test_counts_that_do_not_repeat_are_refused():
    with pytest.raises(ValueError, match="intervals repeat with the period"):
        Events.from_counts([1, 2, 3, 4], [0, 3, 6, 9, 12]).fold(5)


def test_rounding_is_found_after_folding():
    times = np.round(pmi.simulate(0.3, (0, 2400), random_seed=1).times)
    folded = Events(times, (0, 2400)).fold(24)
    assert folded.resolution == 1 and len(folded.record.cells) == 24
    assert folded.record.cells.counts.sum() == len(times)


def test_bad_folds():
    events = Events([1], (0, 10))
    for fold, message in [
        (lambda: events.fold(0), "period must be a positive number"),
        (lambda: events.fold("1D"), "need a unit of time"),
        (lambda: events.fold(5).fold(2), "not yet folded"),
        (lambda: events.fold(5, tz="UTC"), "tz needs times that have a time zone"),
    ]:
        with pytest.raises(ValueError, match=message):
            fold()
