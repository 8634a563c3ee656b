"""Properties of panels whose series open, close, overlap, are empty or dominate."""

import numpy as np
import pandas as pd
import pytest

import pymc_intensity as pmi
from pymc_intensity.events.panels.packed import PackedPanel
from pymc_intensity.events.panels.totals import as_one_process
from pymc_intensity.workflow.summaries.pieces import Pieces
from support.panels import KINDS, ragged

CASES = [(kind, seed) for kind in KINDS for seed in range(8)]


def by_day(total):
    days = Pieces.of(total, "1D")
    return pd.Series(days.counts, days.wall.normalize())


def sums_of(rows):
    return rows.groupby(rows["time"].dt.tz_localize(None).dt.normalize())["count"].sum()


@pytest.mark.parametrize(("kind", "seed"), CASES)
def test_every_total_is_the_sum_of_the_rows(kind, seed):
    series, rows = ragged(kind, seed)
    panel, packed = pmi.Panel(series), PackedPanel.of(pmi.Panel(series))
    reopened = PackedPanel(packed.arrays, packed.settings).panel
    backwards = pmi.Panel({f"other {name}": series[name] for name in reversed(series)})
    expected = sums_of(rows)
    totals = [each.total for each in (panel, reopened, backwards)]
    for total in (*totals, as_one_process(panel.total), panel._weighted_total()):
        found = by_day(total)
        assert found[found > 0].to_dict() == expected[expected > 0].to_dict()
        assert total.resolution == (1 if kind == "dates" else 0)
    for name, events in zip(panel, panel._aligned, strict=True):
        found, expected = by_day(events), sums_of(rows[rows["series"] == name])
        assert found[found > 0].to_dict() == expected[expected > 0].to_dict()


@pytest.mark.parametrize(("kind", "seed"), CASES)
def test_the_total_knows_which_series_are_open(kind, seed):
    series, _ = ragged(kind, seed)
    panel = pmi.Panel(series)
    days = Pieces.of(panel.total, "1D")
    middles = panel.axis.labels((days.edges[1:] + days.edges[:-1]) / 2)
    is_open = [(e.window[0] < middles) & (middles < e.window[1]) for e in series.values()]
    np.testing.assert_allclose(days.exposure / np.diff(days.edges), np.sum(is_open, axis=0))
    ended = [events.window[1] < panel.window[1] for events in series.values()]
    assert panel._presence.has_ended.tolist() == ended


@pytest.mark.parametrize("kind", KINDS)
def test_the_total_of_one_series_is_that_series(kind):
    events = ragged(kind, 0)[0]["large"]
    total = pmi.Panel({"only": events}).total
    assert pmi.events.storage.packing.difference(total, events) is None


def test_dates_that_tie_only_across_series_are_rounded():
    days = pd.date_range("2024-01-01", periods=61)
    panel = pmi.Panel({k: pmi.Events(days[k % 3 : 60 : 3], days[[0, -1]]) for k in range(9)})
    assert panel[0].resolution == 0 and panel.total.resolution == 1
    assert set(by_day(panel.total)) == {3}


def test_a_window_that_ends_with_its_last_date_holds_that_day():
    days = pd.date_range("2024-01-01", periods=61)
    series = {"long": pmi.Events(days[:60].repeat(5), days[[0, -1]])}
    series["short"] = pmi.Events(days[:30].repeat(2), days[[0, 29]])
    counts, exposure = pmi.Panel(series)._between(np.arange(61.0))
    assert counts[1].tolist() == [2] * 30 + [0] * 30 and exposure[counts > 0].all()


def test_exact_times_beside_dates_count_on_their_own_days():
    days = pd.date_range("2024-01-01", periods=31)
    dated, exact = days[:30].repeat(5), days[:30] + pd.Timedelta("23h")
    panel = pmi.Panel({k: pmi.Events(t, days[[0, -1]]) for k, t in enumerate([dated, exact])})
    assert set(by_day(panel.total)) == {6}


def test_the_total_keeps_the_written_clock():
    times = pd.date_range("2024-03-01 14:00", periods=40, tz="America/Denver")
    rows = pd.DataFrame({"time": times.map(pd.Timestamp.isoformat), "shop": ["a"] * 5 + ["b"] * 35})
    window = "2024-03-01", "2024-04-20"
    shops = pmi.read_events(rows, time="time", group="shop", window=window, quiet=True)
    assert pmi.Panel(shops).total._written.zone == "America/Denver"


PARTS = pd.DataFrame(np.random.default_rng(0).poisson([30, 10, 0.5], (60, 3)), columns=[*"abc"])


@pytest.mark.parametrize(
    "whole",
    [
        PARTS.sum(axis=1),
        PARTS.sum(axis=1).where(PARTS.index > 40),
        PARTS.sum(axis=1) + (PARTS.index % 4 == 0),
    ],
    ids=["exact", "late", "with a few of unknown region"],
)
def test_a_series_that_is_the_sum_of_the_others_is_left_out(whole):
    with pytest.warns(pmi.IntensityWarning, match="'Country' is the sum of the others"):
        panel = pmi.Panel.from_counts(PARTS.assign(Country=whole), range(61))
    assert list(panel) == [*"abc"] and "Country" not in panel
    assert panel.n_events == PARTS.sum().sum() and panel["Country"].n_events == whole.sum()


def test_times_that_are_all_the_others_are_left_out():
    parts = {k: np.random.default_rng(k).random(50) for k in range(3)}
    parts[3] = np.concatenate(list(parts.values()))
    with pytest.warns(pmi.IntensityWarning, match="3 is the sum"):
        assert len(pmi.Panel({k: pmi.Events(t, (0, 1)) for k, t in parts.items()})) == 3


def test_a_series_as_large_as_the_others_together_stays():
    as_large = np.random.default_rng(1).poisson(40.5, 60)
    assert len(pmi.Panel.from_counts(PARTS.assign(large=as_large), range(61))) == 4
    assert len(pmi.Panel.from_counts({"a": [2], "b": [3], "c": [5]}, [0, 1])) == 3


@pytest.mark.parametrize(
    ("missing", "filler", "has_ended"),
    [
        (slice(50, None), np.nan, True),
        (slice(50, None), 0, True),
        (slice(59, None), 0, False),
        (slice(58, None), np.nan, False),
        (slice(3, None, 7), np.nan, False),
        (slice(3, None, 7), 0, False),
    ],
    ids=[
        "closed",
        "silent",
        "late in reporting",
        "late and blank",
        "closed on Sundays",
        "empty on Sundays",
    ],
)
def test_which_series_have_ended(missing, filler, has_ended):
    counts = PARTS.astype(float)
    counts.iloc[missing, 0] = filler
    panel = pmi.Panel.from_counts(counts, range(61))
    assert panel._presence.has_ended.tolist() == [has_ended, False, False]


def test_a_total_is_recognised_although_a_part_lacks_some_counts():
    counts = PARTS.astype(float).assign(Country=PARTS.sum(axis=1))
    counts.iloc[10:25, 0], counts.iloc[40, 1] = np.nan, 0
    with pytest.warns(pmi.IntensityWarning, match="'Country' is the sum"):
        pmi.Panel.from_counts(counts, range(61))
    with pytest.warns(pmi.IntensityWarning, match="'Total' is not the sum"):
        pmi.Panel.from_counts(PARTS.assign(Total=2 * PARTS.sum(axis=1)), range(61))


@pytest.mark.parametrize("first", ["2016-10-30", "2016-03-27"])
def test_dates_that_start_on_the_day_of_a_clock_change(first):
    days = pd.date_range(first, periods=31, tz="Europe/London")
    events = pmi.Events(days[:30].repeat(5), days[[0, -1]])
    for total in (events, pmi.Panel({"a": events, "b": events}).total):
        assert by_day(total).index.equals(days[:30].tz_localize(None))
        assert set(total.times) == set(days[:30])


def test_zeros_before_an_opening_and_after_a_closing_can_be_made_gaps():
    is_early = PARTS.index < 50
    counts = PARTS.assign(a=PARTS["a"] * is_early, renamed=PARTS["a"] * ~is_early)
    trimmed = pmi.Panel.from_counts(counts, range(61)).trim()
    assert trimmed.counts.notna().sum().tolist() == [50, 60, 60, 10]
    assert trimmed.n_events == PARTS.sum().sum()


def test_a_district_out_of_season_has_not_ended():
    season = np.append(np.full(20, 100.0), np.full(20, 0.5))
    counts = pd.DataFrame(np.random.default_rng(0).poisson(np.outer(season, [1, 1, 1])))
    counts.iloc[25:, 0] = 0
    assert not pmi.Panel.from_counts(counts, range(41))._presence.has_ended.any()
