import numpy as np
import pandas as pd
import pytest

import pymc_intensity as pmi
from pymc_intensity.events.subjects.conversion import spells_of
from support.subjects import trial_rows

ROWS = pd.DataFrame(
    [
        ("ann", 0, 4, 1, "a"),
        ("ann", 4, 6, 1, "a"),
        ("ann", 8, 10, 1, "b"),
        ("bob", 2, 7, 0, "b"),
    ],
    columns=["id", "start", "stop", "event", "arm"],
)


def from_rows(rows=ROWS, **options):
    return pmi.Panel.from_spells(rows, **{"covariates": "arm"} | options)


def changed(row, **values):
    rows = ROWS.astype(object)
    rows.loc[row, list(values)] = list(values.values())
    return rows.infer_objects()


def test_late_entry_gaps_and_subjects_without_events():
    panel = from_rows(ROWS.iloc[[2, 3, 0, 1]])
    assert list(panel) == ["ann", "bob"]
    assert (panel.n_events, panel.window, panel["bob"].n_events) == (3, (0, 10), 0)
    np.testing.assert_allclose(panel["ann"].times, [4, 6, 10])
    assert panel["ann"].exposure["replicates"].tolist() == [1, 0, 1]
    assert panel["ann"].covariates["arm"].iloc[[0, -1]].tolist() == ["a", "b"]
    exposure = panel._spells.record.exposure
    assert exposure.at(np.array([1, 3, 6.5, 7.5, 9])).tolist() == [1, 2, 1, 0, 1]
    assert panel.total.record.exposure.total == exposure.total == 13
    assert "3 events of 2 subjects" in repr(panel)


def test_an_event_that_ends_a_spell_lies_in_observed_time():
    record = from_rows()._spells.record
    assert record.exposure.at(record.points[:, 0], record.tolerance[0]).tolist() == [2, 2, 1]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (changed(1, start=3), r"'ann' has a spell that overlaps .*start 3, stop 6"),
        (changed(3, stop=1), "'bob' has a spell that stops before it starts"),
        (changed(3, event=2), r"'bob' has an unknown status \(event 2\)"),
        (changed(3, event=None), "'bob' has an unknown status"),
        (changed(2, arm=None), "'ann' has no value of 'arm'"),
        (changed(2, arm=" "), "'ann' has no value of 'arm'"),
        (changed(3, stop=np.inf), "'bob' has a row without a value of 'stop'"),
        (changed(2, start=7, stop=7), "'ann' has an event at a time when it was not at risk"),
        (changed(3, id=None), "row 3 names no subject"),
        (ROWS.drop(columns="stop"), "no column named 'stop'"),
        (pd.concat([ROWS, ROWS.iloc[3:]]), "'bob' has a spell that overlaps"),
        (ROWS.iloc[:0], "no rows"),
    ],
)
def test_a_fault_names_its_subject(rows, message):
    with pytest.raises(ValueError, match=message):
        from_rows(rows)


def test_statuses_as_people_write_them():
    for statuses in ([True, True, True, False], ["Yes", "yes ", "1", "NO"], [1.0, 1.0, 1.0, 0.0]):
        assert from_rows(ROWS.assign(event=statuses))._spells.counts.tolist() == [3, 0]


def test_two_events_at_one_time_and_rows_without_a_start():
    rows = {"id": [1, 1, 1, 2], "stop": [5, 9, 5, 3], "event": [1, 0, 1, 0]}
    panel = pmi.Panel.from_spells(rows, start=None)
    assert panel[1].times.tolist() == [5, 5]
    assert panel._spells.time_at_risk.tolist() == [9, 3]


def test_a_subject_that_was_never_at_risk_is_left_out_aloud():
    with pytest.warns(pmi.IntensityWarning, match="1 subject with no time at risk.*'bob'"):
        assert list(from_rows(changed(3, stop=2))) == ["ann"]


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_dates_run_from_each_entry_or_by_the_calendar(zone):
    def dates(days):
        return (pd.Timestamp("2024-03-26") + pd.to_timedelta(days, "D")).dt.tz_localize(zone)

    rows = ROWS.assign(start=dates(ROWS["start"]), stop=dates(ROWS["stop"]))
    spells = from_rows(rows)._spells
    assert (spells.starts.tolist(), spells.stops.tolist()) == ([0, 8, 0], [6, 10, 5])
    by_calendar = from_rows(rows, calendar=True)
    assert by_calendar.window == (rows["start"].min(), rows["stop"].max())
    assert by_calendar["ann"].times[0] == rows["stop"][0]
    assert from_rows(rows, unit="week").window == pytest.approx((0, 10 / 7))


def test_text_dates_and_durations():
    days = {name: pd.to_timedelta(ROWS[name], "D") for name in ("start", "stop")}
    texts = {name: (pd.Timestamp("2024-01-01") + x).astype(str) for name, x in days.items()}
    assert from_rows(ROWS.assign(**days))._spells.stops.tolist() == [6, 10, 7]
    assert from_rows(ROWS.assign(**texts))._spells.stops.tolist() == [6, 10, 5]
    with pytest.raises(ValueError, match="must both hold"):
        from_rows(ROWS.assign(stop=texts["stop"]))
    with pytest.raises(ValueError, match="calendar=True needs dates"):
        from_rows(calendar=True)


def test_tied_times_stand_for_the_step_that_ends_with_them():
    spells = pmi.datasets.bladder()._spells
    assert spells.step == 1
    assert spells.record.counts[:3].tolist() == [np.sum(spells.event_times == k) for k in (1, 2, 3)]


def test_a_panel_of_events_gives_the_same_spells():
    panel = pmi.Panel.from_spells(trial_rows(12), covariates=["treated", "age"])
    ours, theirs = panel._spells, spells_of(pmi.Panel(dict(panel)))
    for name in ("subjects", "starts", "stops", "event_spells", "event_times"):
        np.testing.assert_allclose(getattr(theirs, name), getattr(ours, name), atol=1e-7)
    np.testing.assert_array_equal(theirs.covariates.values, ours.covariates.values)


def test_replicates_keep_their_windows_gaps_and_exposure():
    events = pmi.Events.from_replicates(
        [[1, 7], [], [6]], windows=[(0, 10), (0, 3), (4.5, 8)], gaps=[(4, 5)], exposure=2.0
    )
    spells = spells_of(events)
    assert spells.subjects.tolist() == [0, 0, 1, 2]
    assert (spells.starts.tolist(), spells.stops.tolist()) == ([0, 5, 0, 5], [4, 10, 3, 8])
    assert spells.event_spells.tolist() == [0, 3, 1]
    assert spells.record.exposure.total == pytest.approx(events.record.exposure.total)


@pytest.mark.parametrize("index", [[3, 0, 2, 1], [7, 8, 9, 10], [0, 0, 1, 1]])
def test_the_table_s_index_does_not_matter(index):
    rows = {"id": [1, 1, 2, 2], "stop": np.array([4, 9, 3, 6], np.uint16), "event": [1, 0, 1, 0]}
    rows = pd.DataFrame(rows, index)
    assert pmi.Panel.from_spells(rows, start=None)._spells.time_at_risk.tolist() == [9, 6]
    spells = pmi.Panel.from_spells(rows.assign(start=[0.0, 4, 1, 3]))._spells
    assert spells.time_at_risk.tolist() == [9, 5]


def test_dates_of_a_panel_and_of_replicates_keep_their_day():
    counts = np.random.default_rng(0).poisson(np.where(np.arange(14) == 7, 5, 1), (20, 14))
    days = pd.date_range("2024-01-01", periods=15)
    dates, window = [days[:-1].repeat(row) for row in counts], (days[0], days[-1])
    panel = pmi.Panel({s: pmi.Events(x, window, resolution="1D") for s, x in enumerate(dates)})
    for data in (panel, pmi.Events.from_replicates(dates, window)):
        spells = spells_of(data)
        assert spells.step == 1
        np.testing.assert_array_equal(spells.record.counts, counts.sum(axis=0))
        np.testing.assert_array_equal(spells.counts, counts.sum(axis=1))


def test_whole_days_stay_the_step_across_a_change_of_the_clocks():
    days = pd.date_range("2024-03-25", periods=12, tz="Europe/Berlin")
    rows = {"id": range(44), "start": days[0], "stop": days[1:].repeat(4), "event": 1}
    spells = pmi.Panel.from_spells(rows, calendar=True)._spells
    assert (spells.step, spells.record.counts.tolist()) == (1, [4] * 11)
