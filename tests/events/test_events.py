import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_intensity as pmi
from pymc_intensity import Events
from pymc_intensity.events.storage import packing

JANUARY = ("2024-01-01", "2024-02-01")
STAMPS = ["2024-01-03 12:00", "2024-01-02 06:00"]


def test_times_are_sorted_with_their_marks():
    events = Events([3, 1, 2], (0, 10), marks=["c", "a", "b"])
    assert events.times.tolist() == [1, 2, 3] and events.marks.tolist() == ["a", "b", "c"]
    assert (events.n_events, events.window, events.ndim) == (3, (0, 10), 1)


def test_the_caller_s_array_is_not_shared():
    times = np.array([1.0, 2.0])
    events = Events(times, (0, 10))
    times[0] = events.times[1] = 9
    assert events.times.tolist() == [1, 2]


@pytest.mark.parametrize(
    "times",
    [
        STAMPS,
        pd.to_datetime(STAMPS),
        pd.Series(pd.to_datetime(STAMPS), index=[7, 3]),
        np.array(STAMPS, dtype="M8[m]"),
        [dt.datetime.fromisoformat(stamp) for stamp in STAMPS],
        (stamp for stamp in STAMPS),
    ],
)
def test_datetimes_in_any_form(times):
    events = Events(times, JANUARY, unit="hours")
    assert events.record.points[:, 0].tolist() == [30, 60]
    assert list(events.times) == sorted(map(pd.Timestamp, STAMPS))
    assert events.window == tuple(map(pd.Timestamp, JANUARY)) and events.unit == "hour"


@pytest.mark.parametrize("zone", ["Europe/Berlin", "dateutil/Europe/Berlin", "+01:00"])
def test_a_window_without_a_zone_is_local_time(zone):
    events = Events(pd.to_datetime(STAMPS).tz_localize(zone), JANUARY)
    assert events.window[0] == pd.Timestamp("2023-12-31 23:00", tz="UTC")
    assert events.times[0].hour == 6


def test_mixed_offsets_and_old_dates_and_durations():
    mixed = Events(["2024-01-02T00:00+02:00", "2024-01-02T00:00Z"], JANUARY, unit="hour")
    assert mixed.record.points[:, 0].tolist() == [22, 24]
    assert Events(["1851-03-15"], ("1700-01-01", "2024-01-01")).times[0] == pd.Timestamp(
        "1851-03-15"
    )
    lags = Events(pd.to_timedelta(["90s"]), (pd.Timedelta(0), pd.Timedelta("1h")), unit="minute")
    assert lags.times.tolist() == [1.5] and lags.window == (0, 60)


def test_an_omitted_window_is_the_range_with_one_warning():
    with pytest.warns(pmi.IntensityWarning, match="data's range, 4 to 6") as caught:
        assert Events([4, 6, 5]).window == (4, 6)
    assert len(caught) == 1 and caught[0].filename == __file__
    with pytest.warns(pmi.IntensityWarning):
        assert Events([[0, 5], [1, 3]]).window == ((0, 1), (3, 5))
    with pytest.warns(pmi.IntensityWarning):
        assert Events(STAMPS).window[1] == pd.Timestamp(STAMPS[0])


def test_replicates_and_overlapping_gaps():
    events = Events.from_replicates(
        [[1, 2], [], []], (0, 10), gaps=[(5, 7), (3, 6)], marks=[[7, 8], [], []]
    )
    assert events.exposure.values.tolist() == [[0, 3, 3], [3, 7, 0], [7, 10, 3]]
    assert events.marks.tolist() == [7, 8]
    assert Events.from_replicates([[], []], JANUARY).n_events == 0


def test_counts():
    events = Events.from_counts(
        [2, 0, 5], pd.date_range("2024-01-01", periods=4), replicates=[2, 0, 1]
    )
    assert events.n_events == 7 and events.times is None
    assert events.record.cells.exposure.tolist() == [2, 1]
    assert events.edges[-1] == pd.Timestamp("2024-01-04")


@pytest.mark.parametrize("ndim", [2, 3])
def test_points(ndim):
    points = np.vstack([np.random.default_rng(1).uniform(-1, 1, (50, ndim)), np.ones(ndim)])
    events = Events(points, [(-1, 1)] * ndim, replicates=2)
    np.testing.assert_allclose(events.points, points)
    assert events.record.cells.counts.sum() == 51
    assert events.record.cells.exposure.sum() == pytest.approx(2 * 2**ndim)


def test_an_event_on_an_edge_belongs_to_the_bin_that_starts_there():
    record = Events(np.arange(11) / 10, (0, 1)).record
    assert record.count_between(np.linspace(0, 1, 11)).tolist() == [1] * 9 + [2]


@given(
    st.lists(st.integers(0, 100), max_size=60),
    st.lists(st.tuples(st.integers(1, 90), st.integers(1, 9)), max_size=3),
    st.sampled_from([1e-6, 0.1, 1.0, 86_400.0]),
    st.sampled_from([0.0, -3.0, 1e4]),
)
def test_cells_hold_every_event_and_all_exposure(ticks, gaps, scale, shift):
    ticks = [t for t in ticks if not any(a <= t < a + w for a, w in gaps)]
    hidden = len({t for a, w in gaps for t in range(a, a + w)})
    spans = [((a + shift) * scale, (a + w + shift) * scale) for a, w in gaps]
    window = shift * scale, (100 + shift) * scale
    record = Events((np.array(ticks) + shift) * scale, window, gaps=spans).record
    assert record.cells.counts.sum() == len(ticks)
    assert record.cells.exposure.sum() == pytest.approx((100 - hidden) * scale)


@pytest.mark.parametrize(
    ("rounding", "first_edge", "intervals"),
    [(np.floor, 1, 20), (np.round, 0.5, 21), (np.ceil, 1, 20)],
)
def test_rounded_times_are_found(rounding, first_edge, intervals):
    times = rounding(pmi.simulate(30, (0, 20), random_seed=1).times)
    events = Events(times * 0.1, (0, 2))
    assert events.resolution == pytest.approx(0.1)
    assert events.record.breaks[1] == pytest.approx(0.1 * first_edge)
    assert events.record.counts.tolist() == np.unique(times, return_counts=True)[1].tolist()
    assert len(events.record.cells) == intervals
    assert Events(times, (0, 20), resolution=0).resolution == 0


def test_ties_off_a_lattice_are_exact_times():
    assert Events(np.repeat(np.random.default_rng(1).random(50), 3), (0, 1)).resolution == 0
    assert Events([1, 2, 2, 5], (0, 10)).resolution == 0
    assert Events([1, 2, 2, 5], (0, 10), resolution=1).record.counts.tolist()[:3] == [0, 1, 2]


BAD = [
    (
        lambda: Events([1, np.nan, np.inf], (0, 10)),
        "times: 2 values are NaN or infinite; the first is nan, at position 1",
    ),
    (
        lambda: Events([1, 11, -2], (0, 10)),
        "times: 2 values are outside the window 0 to 10; the first is 11",
    ),
    (lambda: Events([1, 3], (0, 10), gaps=[(3, 4)]), "times: 1 value is in a gap; the first is 3"),
    (lambda: Events([1], (10, 0)), r"window: 1 value is reversed or empty; the first is \(10, 0\)"),
    (lambda: Events([1], (0, np.inf)), "window: 1 value is NaN or infinite"),
    (lambda: Events([1], 10), "window must be"),
    (lambda: Events([1], (0, 10), gaps=[(5, 4)]), "gaps: 1 value is reversed"),
    (lambda: Events([1], (0, 10), gaps=[(5, 14)]), "gaps: 1 value is outside the window"),
    (lambda: Events([1], (0, 10), gaps=(5, 6)), "list of .start, end. pairs"),
    (lambda: Events([], (0, 10), gaps=[(0, 10)]), "nothing was observed"),
    (lambda: Events([1], (0, 10), replicates=0), "replicates must be a whole number"),
    (lambda: Events([1], (0, 10), marks=[1, 2]), "but there are 1 events"),
    (lambda: Events([1, 2], (0, 10), marks=["a", None]), "marks: 1 value is missing"),
    (lambda: Events([1, 2.5], (0, 10), resolution=1), "not a multiple of the resolution"),
    (lambda: Events(np.ma.masked_equal([1, 2], 2), (0, 10)), "times: 1 value is NaN"),
    (lambda: Events([True, False], (0, 10)), "must be an array of numbers"),
    (lambda: Events([5]), "pass window="),
    (lambda: Events([[1, 2], [3]], (0, 10)), "use from_replicates"),
    (lambda: Events([[1, 2]], (0, 10)), "the window has 1 dimension"),
    (
        lambda: Events([[0.5, 2]], [(0, 1), (0, 1)]),
        r"outside the window 0 to 1 by 0 to 1; the first is \[0.5, 2.0\]",
    ),
    (lambda: Events(["01/02/2024"], JANUARY), "not an ISO 8601 datetime; the first is 01/02/2024"),
    (lambda: Events(pd.to_datetime([STAMPS[0], None]), JANUARY), "times: 1 value is missing"),
    (
        lambda: Events(["2023-12-31"], JANUARY),
        "outside the window 2024-01-01 to 2024-02-01; the first is 2023-12-31",
    ),
    (lambda: Events(STAMPS, (0, 10)), "datetimes or text, but the events are in numbers"),
    (lambda: Events([1], JANUARY), "holds numbers, but"),
    (lambda: Events(STAMPS, JANUARY, unit="fortnight"), "unit is 'fortnight'"),
    (lambda: Events(STAMPS, ("2024-01-01T00:00Z", "2024-02-01T00:00Z")), "times have none"),
    (
        lambda: Events([STAMPS[0], "2024-01-02T00:00Z"], JANUARY),
        "without a time zone, while others",
    ),
    (
        lambda: Events.from_counts([1, -2], [0, 1, 2]),
        "counts: 1 value is negative; the first is -2",
    ),
    (
        lambda: Events.from_counts([1.5, 2], [0, 1, 2]),
        "counts: 1 value is fractional; the first is 1.5",
    ),
    (lambda: Events.from_counts([1, 2], [0, 1]), "2 counts and 2 edges"),
    (lambda: Events.from_counts([1, 2], [0, 2, 1]), "edges: 1 value is not above the one before"),
    (
        lambda: Events.from_counts([1, 2], [0, 1, 2], gaps=[(1, 2)]),
        "counts: 1 value is above zero in a gap",
    ),
    (lambda: Events.from_replicates([1, 2], (0, 10)), "list of lists"),
]


@pytest.mark.parametrize(("make", "message"), BAD, ids=[message[:30] for _, message in BAD])
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_repr_says_what_is_there_and_keeps_text_as_text():
    events = Events([1, 2], (0, 10), replicates=5, gaps=[(3, 4)], unit="<b>day", marks=["<i>", "b"])
    for fact in ("2 times", "0 to 10", "replicates 5", "10.0%", "0.04444 per <b>day"):
        assert fact in repr(events)
    assert "<b>" not in events._repr_html_() and "&lt;i&gt;" in events._repr_html_()


@pytest.mark.parametrize(
    ("name", "n_events"),
    [("coal", 191), ("brambles", 823), ("maples", 514), ("cholera_1849", 53_293), ("tweets", 1531)],
)
def test_bundled_data_and_their_round_trip(name, n_events):
    events = getattr(pmi.datasets, name)()
    assert events.n_events == n_events
    arrays, settings = packing.pack(events)
    again = packing.unpack(arrays, json.loads(json.dumps(settings)))
    assert repr(again) == repr(events) and packing.difference(events, again) is None


def test_tweets_by_device():
    assert [pmi.datasets.tweets(device).n_events for device in ("Android", "iphone")] == [440, 863]
    with pytest.raises(ValueError, match="device must be"):
        pmi.datasets.tweets("pager")


def test_each_replicate_has_its_own_window():
    fleet = pmi.Events.from_replicates([[5, 100], [50], []], windows=[(0, 100), (0, 50), (70, 90)])
    assert fleet.exposure.values.tolist() == [[0, 50, 2], [50, 70, 1], [70, 90, 2], [90, 100, 1]]
    with pytest.raises(ValueError, match=r"own window; the first is 60\.0, in replicate 1"):
        pmi.Events.from_replicates([[5], [60]], windows=[(0, 100), (0, 50)])
    with pytest.raises(ValueError, match="1 entries for 2 replicates"):
        pmi.Events.from_replicates([[5], [6]], windows=[(0, 100)])
