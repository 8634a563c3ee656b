"""A label that is repeated, missing or ambiguous is an error, and a guess must rest on enough."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import shapely
from pyarrow import parquet

import pymc_intensity as pmi
from pymc_intensity.events.panels.neighbours import Neighbours, labelled
from pymc_intensity.events.storage.packing import fingerprint
from support.panels import days

COUNTS = pd.DataFrame(1, range(5), [3, 7, 12])
PEOPLE = pd.Series({12: 300, 3: 100, 7: 200})


def exposures(exposure):
    panel = pmi.Panel.from_counts(COUNTS, range(6), exposure=exposure)
    return [events.record.exposure.total / 5 for events in panel.values()]


def test_ids_beside_those_of_other_districts_are_ids():
    assert exposures(pd.concat([PEOPLE, pd.Series({20: 5})])) == [100, 200, 300]
    assert exposures(pd.Series([1, 2, 3, 4, 5])) == [3, 3, 3]


@pytest.mark.parametrize(
    ("exposure", "message"),
    [
        (pd.concat([PEOPLE, PEOPLE[:1]]), "2 entries for the series '12'. Keep one"),
        (PEOPLE[1:], "nothing for 12. Add"),
        (pd.concat([PEOPLE, pd.Series({20: 5, 25: 5})]), "could hold the series' names, or"),
        (pd.Series(1, list("vwxyz")), "neither times nor the series' names"),
        (pd.DataFrame(1, range(5), [3, 7, 12, 12]), "2 entries"),
        ({3: 1, "3": 2, 7: 1, 12: 1}, "2 entries"),
    ],
)
def test_an_exposure_whose_labels_are_in_doubt_is_refused(exposure, message):
    with pytest.raises(ValueError, match=message):
        exposures(exposure)


@pytest.mark.parametrize(
    ("index", "edges"),
    [
        (days(4).delete(2), days(4)),
        (pd.Index([2000, 2001, 2003, 2004], name="year"), range(2000, 2005)),
    ],
)
def test_counts_of_other_times_are_refused(index, edges):
    with pytest.raises(ValueError, match="no row of its own"):
        pmi.Panel.from_counts(pd.DataFrame({"a": [1, 2, 4, 5], "b": 1}, index), edges)


WARDS = [4, 1, 6, 2, 5, 3]
MAP = {
    "type": "FeatureCollection",
    "features": [
        {
            "type": "Feature",
            "properties": {"OBJECTID": k + 1, "ward": ward},
            "geometry": shapely.box(ward, 0, ward + 1, 1).__geo_interface__,
        }
        for k, ward in enumerate(WARDS)
    ],
}


def test_two_properties_that_could_name_the_polygons():
    names, in_a_row = sorted(WARDS), [[k, k + 1] for k in range(5)]
    with pytest.raises(ValueError, match=r"both in 'OBJECTID' and in 'ward'.*Remove"):
        Neighbours.of(MAP, names)
    assert Neighbours.of(labelled(MAP, names, "Ward"), names).pairs.tolist() == in_a_row
    table = pd.DataFrame([f["properties"] | {"geometry": f["geometry"]} for f in MAP["features"]])
    assert Neighbours.of(table.set_index("ward"), names).pairs.tolist() == in_a_row


def test_a_region_with_two_polygons_is_refused():
    boxes = pd.Series([shapely.box(k, 0, k + 1, 1) for k in range(3)], ["a", "b", "a"])
    with pytest.raises(ValueError, match=r"several polygons named 'a'\. Join"):
        Neighbours.of(boxes, ["a", "b"])


@pytest.mark.parametrize("header", ["", "from,to\n"])
def test_a_file_of_pairs_keeps_its_first_pair(tmp_path, header):
    (tmp_path / "pairs.csv").write_text(f"{header}a,b\nb,c\n")
    assert len(Neighbours.of(tmp_path / "pairs.csv", ["a", "b", "c"]).pairs) == 2


def test_the_column_that_is_named_for_counts_is_not_passed_over():
    rng, dates = np.random.default_rng(0), days(99)
    rare = pd.DataFrame({"date": dates, "cases": rng.binomial(1, 0.1, 100)})
    rare["visitors"] = rng.integers(5, 30, 100)
    assert pmi.read_events(rare, quiet=True).n_events == rare["cases"].sum()
    corrected = rare.assign(cases=np.append(rng.poisson(50, 99), -1), deaths=rng.poisson(2, 100))
    with pytest.raises(ValueError, match="negative or fractional; the first is -1"):
        pmi.read_events(corrected, quiet=True)
    with pytest.raises(ValueError, match="name it with count="):
        pmi.read_events(rare.set_axis(["date", "strikes", "temperature"], axis=1), quiet=True)


@pytest.mark.parametrize(
    ("months", "years"),
    [("Jan Feb Mar", {2024}), ("Nov Dec Jan Feb", {2024, 2025})],
)
def test_two_hosts_logs_end_to_end_are_of_the_same_months(tmp_path, months, years):
    lines = [
        f"{month} {day:2} 10:{day:02}:07 {host} sshd[1]: Failed password"
        for host in ("web1", "web2")
        for month in months.split()
        for day in range(1, 28)
    ]
    (tmp_path / "auth.log").write_text("\n".join(lines))
    with pytest.warns(pmi.IntensityWarning, match="the year there is a guess"):
        events = pmi.read_events(tmp_path / "auth.log", year=2024, window=("2024", "2026"))
    assert set(events.times.year) == years and events.times.value_counts().min() == 2


@pytest.mark.filterwarnings("ignore:Skipped 1 row")
def test_long_ids_keep_their_digits(tmp_path):
    rows = [{"t": k + 0.5, "id": 1750000000000000000 + k} for k in range(50)]
    rows.append({"t": 51.0, "id": None})
    (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, rows)))
    parquet.write_table(pa.Table.from_pylist(rows), tmp_path / "a.parquet")
    options = {"time": "t", "event_id": "id", "window": (0, 60), "quiet": True}
    for name in ("a.jsonl", "a.parquet"):
        assert pmi.read_events(tmp_path / name, **options).n_events == 50
    with pytest.raises(ValueError, match="'id' holds long numbers as floats"):
        pmi.read_events(pd.DataFrame(rows), **options)


def test_corrected_covariates_make_other_events():
    first, second = (
        pmi.Events.from_counts([3, 4], range(3), covariates={"promo": promo})
        for promo in ([0, 1], [1, 0])
    )
    assert fingerprint(first) != fingerprint(second)


@pytest.mark.parametrize(
    ("counts", "flag"),
    [("tickets", "sold_out"), ("visitors", "special_events"), ("pressure_ulcers", "death")],
)
def test_a_flag_is_not_the_count_whatever_its_name(counts, flag):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"date": days(99), counts: rng.poisson(30, 100)})
    rows[flag] = rng.binomial(1, 0.3, 100)
    assert pmi.read_events(rows, quiet=True).n_events == rows[counts].sum()


def test_labels_that_only_name_the_intervals_are_accepted():
    by_date = pd.Series([1, 2, 3], days(2))
    assert pmi.Events.from_counts(by_date, days(3) + pd.Timedelta("6h")).n_events == 6
    by_month = pd.Series([1, 2, 3], pd.Index([1, 2, 3], name="month"))
    assert pmi.Events.from_counts(by_month, [1, 32, 60, 91]).counts.tolist() == [1, 2, 3]
