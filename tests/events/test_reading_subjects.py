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


# Ten such trials, which is enough to show that the arm belongs to the patient.
MANY = pd.concat([SPELLS.assign(id=SPELLS["id"] + str(k)) for k in range(10)], ignore_index=True)
PATIENTS = MANY.drop_duplicates("id")[["id", "arm", "end"]]
LISTED = {name: (0, end) for name, end in zip(PATIENTS["id"], PATIENTS["end"], strict=True)}


def test_a_filter_on_what_describes_the_patient_chooses_patients():
    drug = read(MANY, where={"event": 1, "arm": "drug"})
    assert events_and_time_at_risk(drug) == (10, 160)
    assert "The filter on 'arm' chooses whole replicates." in drug.notes


def test_a_table_of_windows_is_filtered_by_its_own_column():
    without_rows = pd.DataFrame({"id": ["x", "y"], "arm": ["drug", "placebo"], "end": [1, 2]})
    drug = read(
        MANY, where={"event": 1, "arm": "drug"}, windows=pd.concat([PATIENTS, without_rows])
    )
    assert events_and_time_at_risk(drug) == (10, 161)


def test_no_guess_removes_a_window_that_was_listed():
    with pytest.warns(pmi.IntensityWarning, match="If 'arm' is meant to choose replicates"):
        drug = read(MANY, where={"event": 1, "arm": "drug"}, windows=LISTED)
    assert events_and_time_at_risk(drug) == (10, 280)


@pytest.mark.parametrize("stop", [6, 3], ids=["entered twice", "split"])
def test_a_second_row_of_one_patient_without_events_removes_nobody(stop):
    first_rows = MANY.drop_duplicates("id")
    rows = pd.concat([first_rows, MANY[MANY["id"] == "c0"].assign(stop=stop)], ignore_index=True)
    with pytest.warns(pmi.IntensityWarning, match="20 replicates no row"):
        assert events_and_time_at_risk(read(rows)) == (20, 280)


def test_a_rare_kind_of_event_removes_nobody():
    rows = MANY.assign(kind=["rare" if name == "d0" else "usual" for name in MANY["id"]])
    with pytest.warns(pmi.IntensityWarning, match="39 replicates no row"):
        assert events_and_time_at_risk(read(rows, where={"kind": "rare"})) == (1, 280)


def test_without_windows_the_patients_are_still_counted():
    with pytest.warns(pmi.IntensityWarning, match="4 replicates appear"):
        arms = read(group="arm", windows=None, window=(0, 10))
    assert [arm.record.exposure.total for arm in arms.values()] == [20, 10, 10]


def test_a_filter_that_could_be_meant_either_way_keeps_the_time_and_says_so():
    first_rows = SPELLS.drop_duplicates("id")
    with pytest.warns(pmi.IntensityWarning, match="2 replicates no row.*If 'event' is meant"):
        assert events_and_time_at_risk(read(first_rows)) == (2, 28)


def test_one_name_for_different_subjects():
    """Each site numbers its own patients, as their different windows show."""
    rows = pd.DataFrame(
        {"site": list("AABBB"), "id": [1, 2, 1, 2, 3], "stop": 1, "end": range(5, 10)}
    )
    assert events_and_time_at_risk(read(rows, where={"site": "A"})) == (2, 11)


def test_a_patient_whose_arm_is_unknown_is_refused():
    with pytest.raises(ValueError, match="group is not known; the first is 'e'"):
        read(MANY, group="arm", windows=LISTED | {"e": (0, 3)})


def test_groups_that_may_be_kinds_of_event_keep_all_the_listed_windows():
    failures = pd.DataFrame({"id": ["a", "b"], "stop": [1, 2], "kind": ["leak", "crack"]})
    with pytest.warns(pmi.IntensityWarning, match="taken as kinds of event"):
        kinds = read(failures, where=None, group="kind", windows=WINDOWS["dictionary"])
    assert [events_and_time_at_risk(kind) for kind in kinds.values()] == [(1, 28)] * 2


def test_groups_that_share_some_patients_are_warned_of():
    with pytest.warns(pmi.IntensityWarning, match="rows in several groups"):
        read(where=None, group="event")
