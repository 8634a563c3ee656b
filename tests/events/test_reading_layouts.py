"""The layouts in which people keep events: random ones are written in each, and read back."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_intensity as pmi

pytestmark = pytest.mark.filterwarnings("ignore::pymc_intensity.IntensityWarning")
COUNTS = st.lists(st.integers(0, 500), min_size=5, max_size=70)
DAYS = st.integers(0, 9000).map(lambda k: pd.Timestamp("2000-01-03") + pd.Timedelta(days=k))
SECONDS = st.lists(st.integers(0, 10**8), min_size=3, max_size=30, unique=True).map(sorted)
WINDOW = "2020-01-01", "2024-01-01"


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return pmi.read_events(io.BytesIO(content), quiet=True, **options)


def table(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def stamps(seconds):
    return pd.Timestamp(WINDOW[0]) + pd.to_timedelta(seconds, "s")


def assert_counts(events, counts, edges):
    assert events.counts.tolist() == list(counts)
    assert list(events.edges) == list(edges)


def assert_times(events, times):
    np.testing.assert_allclose((events.times - times).total_seconds(), 0, atol=1e-4)


@given(COUNTS, DAYS, st.sampled_from(["D", "7D", "MS", "QS"]))
def test_intervals_by_their_last_days(counts, first, step):
    edges = pd.date_range(first, periods=len(counts) + 1, freq=step)
    text = table(ending=edges[1:] - pd.Timedelta(days=1), n=counts)
    assert_counts(read(text, end="ending", count="n"), counts, edges)


@given(COUNTS, st.randoms())
def test_uneven_intervals_by_their_ends(counts, rng):
    edges = np.cumsum([0, *(rng.randint(1, 40) for _ in counts)])
    text = table(hours=edges[1:], n=counts)
    assert_counts(read(text, end="hours", count="n", interval="uneven"), counts, edges)


@given(COUNTS, DAYS, st.sampled_from(["{y}-W{w:02}", "{y}W{w:02}", "columns"]))
def test_year_and_week(counts, first, form):
    edges = pd.date_range(first, periods=len(counts) + 1, freq="W-MON")
    iso = edges[:-1].isocalendar().reset_index(drop=True)
    if form == "columns":
        events = read(table(year=iso.year, week=iso.week, n=counts), count="n")
    else:
        labels = [form.format(y=y, w=w) for y, w in zip(iso.year, iso.week, strict=True)]
        events = read(table(week=labels, n=counts), time="week", count="n")
    assert_counts(events, counts, edges)


def test_weeks_that_begin_on_sunday():
    text = "year,week,n\n2020,52,1\n2020,53,2\n2021,1,3\n"
    events = read(text, time=["year", "week"], count="n", week_start="sunday")
    assert_counts(events, [1, 2, 3], pd.date_range("2020-12-20", periods=4, freq="7D"))


@given(COUNTS, DAYS)
def test_running_totals(counts, first):
    edges = pd.date_range(first, periods=len(counts) + 1)
    text = table(day=edges[:-1], total=np.cumsum(counts))
    assert_counts(read(text, time="day", count="total", cumulative=True), counts, edges)


@given(st.lists(st.integers(1, 900), min_size=2, max_size=40))
def test_times_between_events(gaps):
    events = read(table(wait=gaps), time="wait", interarrival=True, resolution=0)
    assert events.times.tolist() == np.cumsum(gaps).tolist()
    assert events.window == (0, sum(gaps))


@given(st.lists(COUNTS, min_size=2, max_size=4), DAYS, st.booleans())
def test_wide_tables(rows, first, across):
    size = min(map(len, rows))
    edges = pd.date_range(first, periods=size + 1)
    series = {f"ward {chr(97 + k)}": row[:size] for k, row in enumerate(rows)}
    frame = pd.DataFrame(series, edges[:-1].strftime("%Y-%m-%d"))
    if across:
        groups = read(frame.T.to_csv(index_label="ward"), group="ward")
    else:
        groups = read(frame.to_csv(index_label="day"), time="day", count=list(series))
    assert list(groups) == list(series)
    for name, counts in series.items():
        assert_counts(groups[name], counts, edges)


@given(st.lists(st.lists(st.integers(1, 999), max_size=8).map(sorted), max_size=6))
def test_a_trial_a_line(middle):
    trials = [[10, 20, 35], *middle, [400]]
    text = "".join(" ".join(str(t / 1000) for t in trial) + "\n" for trial in trials)
    events = read(text, layout="trials", window=(0, 1), resolution=0)
    assert events.times.tolist() == sorted(t / 1000 for trial in trials for t in trial)
    assert events.exposure["replicates"].tolist() == [len(trials)]


@given(SECONDS)
def test_server_logs(seconds):
    times = stamps(seconds).tz_localize("UTC")
    lines = [
        f'192.0.2.{k} - - [{t:%d/%b/%Y:%H:%M:%S %z}] "GET /a,{k} HTTP/1.1" 200 {k}\n'
        for k, t in enumerate(times)
    ]
    assert_times(read("".join(lines), window=WINDOW), times)


@given(SECONDS)
def test_dates_as_git_prints_them(seconds):
    times = stamps(seconds).tz_localize("UTC")
    local = times.tz_convert("Europe/Berlin")
    text = "".join(f"{t:%a %b} {t.day} {t:%H:%M:%S %Y %z}\n" for t in local)
    assert_times(read(text, window=WINDOW), times)


@given(SECONDS)
def test_geojson(seconds):
    times, points = stamps(seconds), np.column_stack([seconds, np.arange(len(seconds))]) + 1000.5
    features = [
        {
            "type": "Feature",
            "properties": {"when": t.isoformat()},
            "geometry": {"type": "Point", "coordinates": point},
        }
        for t, point in zip(times, points.tolist(), strict=True)
    ]
    text = json.dumps({"type": "FeatureCollection", "features": features})
    assert_times(read(text, time="when", window=WINDOW), times)
    np.testing.assert_allclose(read(text, x="x", y="y").points, points)


@given(SECONDS)
def test_a_zipped_table(seconds):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data/calls.csv", table(when=stamps(seconds)))
    assert_times(read(buffer.getvalue(), window=WINDOW), stamps(seconds))


@given(SECONDS)
def test_parts_of_dates_in_columns_of_floats(seconds):
    days = stamps(seconds).normalize()
    text = table(year=days.year * 1.0, month=days.month * 1.0, day=days.day * 1.0)
    assert_times(read(text, time=[1, 2, 3], window=WINDOW, resolution=0), days)


@given(st.lists(st.integers(2, 90), min_size=2, max_size=6))
def test_a_window_for_each_replicate(ends):
    text = table(machine=range(len(ends)), hours=np.array(ends) / 2, last_seen=ends)
    events = read(text, time="hours", replicate="machine", windows="last_seen", resolution=0)
    assert events.record.exposure.total == sum(ends) and events.window == (0, max(ends))
    assert events.times.tolist() == sorted(end / 2 for end in ends)


def test_the_order_of_the_rows_settles_the_repeated_hour():
    hours = [0, 1, 2, 2, 3]
    text = table(hour=[f"2022-10-30 0{h}:00" for h in hours], n=[1, 2, 3, 4, 5])
    edges = pd.date_range("2022-10-30", periods=6, freq="h", tz="Europe/Paris")
    assert_counts(read(text, time="hour", count="n", tz="Europe/Paris"), [1, 2, 3, 4, 5], edges)


def test_a_leap_second_and_the_end_of_a_day_are_times():
    events = read("t\n2015-06-30 23:59:60\n2015-07-01 24:00:00\n2015-07-03 09:12:00\n")
    assert_times(
        events, pd.to_datetime(["2015-07-01 00:00", "2015-07-02 00:00", "2015-07-03 09:12"])
    )
