"""A filter chooses events and leaves the time at risk, and a group gets its own subjects."""

import pandas as pd
import pytest

import pymc_intensity as pmi

# A row for each spell. Patient c had no event, and neither had d, who is alone in the third arm.
SPELLS = pd.DataFrame(
    [
        ("a", "drug", 2, 1, 10),
        ("a", "drug", 10, 0, 10),
        ("b", "placebo", 1, 1, 8),
        ("b", "placebo", 5, 1, 8),
        ("b", "placebo", 8, 0, 8),
        ("c", "drug", 6, 0, 6),
        ("d", "usual care", 4, 0, 4),
    ],
    columns=["id", "arm", "stop", "event", "end"],
)
ENDS = SPELLS.groupby("id")["end"].first()
WINDOWS = {
    "column": "end",
    "dictionary": {name: (0, end) for name, end in ENDS.items()},
    "table": ENDS.reset_index(),
}


def read(rows=SPELLS, **options):
    options = {"where": {"event": 1}, "windows": "end"} | options
    return pmi.read_events(rows, time="stop", replicate="id", resolution=0, quiet=True, **options)


def events_and_time_at_risk(events):
    return events.n_events, events.record.exposure.total


@pytest.mark.parametrize("windows", WINDOWS)
def test_each_arm_has_its_own_patients_with_or_without_events(windows):
    arms = read(group="arm", windows=WINDOWS[windows])
    assert {name: events_and_time_at_risk(arm) for name, arm in arms.items()} == {
        "drug": (1, 16),
        "placebo": (2, 8),
        "usual care": (0, 4),
    }
    assert events_and_time_at_risk(read(windows=WINDOWS[windows])) == (3, 28)


@pytest.mark.parametrize("windows", WINDOWS)
def test_a_filter_on_what_describes_the_patient_chooses_patients(windows):
    drug = read(where={"event": 1, "arm": "drug"}, windows=WINDOWS[windows])
    assert events_and_time_at_risk(drug) == (1, 16)
    assert "The filter on 'arm' chooses whole replicates." in drug.notes


def test_without_windows_the_patients_are_still_counted():
    with pytest.warns(pmi.IntensityWarning, match="4 replicates appear"):
        arms = read(group="arm", windows=None, window=(0, 10))
    assert [arm.record.exposure.total for arm in arms.values()] == [20, 10, 10]


def test_a_filter_that_could_be_meant_either_way_keeps_the_time_and_says_so():
    first_rows = SPELLS.drop_duplicates("id")
    with pytest.warns(pmi.IntensityWarning, match="2 replicates no row.*pass group='event'"):
        assert events_and_time_at_risk(read(first_rows)) == (2, 28)


def test_one_name_for_different_subjects():
    """Each site numbers its own patients, as their different windows show."""
    rows = pd.DataFrame(
        {"site": list("AABBB"), "id": [1, 2, 1, 2, 3], "stop": 1, "end": range(5, 10)}
    )
    assert events_and_time_at_risk(read(rows, where={"site": "A"})) == (2, 11)


def test_a_patient_whose_arm_is_unknown_is_refused():
    with pytest.raises(ValueError, match="group is not known; the first is 'e'"):
        read(group="arm", windows=WINDOWS["dictionary"] | {"e": (0, 3)})


def test_groups_that_share_some_patients_are_warned_of():
    with pytest.warns(pmi.IntensityWarning, match="rows in several groups"):
        read(where=None, group="event")
