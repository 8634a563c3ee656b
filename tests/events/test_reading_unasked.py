"""What the reader takes without being told, and the rows that stand for one event."""

import io

import numpy as np
import pandas as pd
import pytest

import pymc_intensity as pmi
from pymc_intensity.events.storage import packing

pytestmark = pytest.mark.filterwarnings("ignore:No window was given")
DAYS, COUNTS = pd.date_range("2024-01-01", periods=12), [5, 9, 3, 8, 8, 2, 7, 4, 9, 6, 3, 5]
OTHER = [40, 75, 90, 90, 20, 1, 40, 64, 75, 5, 0, 20]


def read(table, **options):
    text = table if isinstance(table, str) else pd.DataFrame(table).to_csv(index=False)
    return pmi.read_events(io.StringIO(text), quiet=True, **options)


@pytest.mark.parametrize(
    ("beside", "name"),
    [
        ({}, "y"),
        ({"promo": [0, 1] * 6}, "y"),
        ({"week": DAYS.isocalendar().week.to_numpy(), "id": range(12)}, "y"),
        ({"clouds_all": OTHER}, "traffic_volume"),
        ({"population": OTHER, "temp": np.linspace(0.1, 5, 12)}, "cases"),
    ],
)
def test_the_one_sensible_column_of_counts_is_taken_and_named(beside, name):
    events = read({"date": DAYS, **beside, name: COUNTS})
    assert events.counts.tolist() == COUNTS and f"{name!r} was read as the count" in events.notes[1]


def test_of_several_columns_none_is_preferred():
    with pytest.raises(ValueError, match="If 'N05C' or 'M01' or another column"):
        read({"date": DAYS, "N05C": COUNTS, "M01": OTHER})
    with pytest.raises(ValueError, match="name it with count="):  # many rows a day are no intervals
        read({"date": DAYS.repeat(2), "amount": COUNTS + OTHER})


def test_a_column_of_years_gives_the_times_and_their_unit():
    events = read({"year": range(1950, 1962), "TS": OTHER, "TOTAL": COUNTS})
    assert (events.unit, events.window, events.n_events) == ("year", (1950, 1962), sum(COUNTS))
    bare = pmi.Events.from_counts(COUNTS, range(1950, 1963))
    assert packing.difference(packing.unpack(*packing.pack(events)), bare) is None


def test_copies_of_a_count_are_offered_once_and_never_summed():
    table = pd.DataFrame({"date": DAYS, "n": COUNTS}).iloc[[0, 0, *range(1, 12), 5]]
    with pytest.raises(
        ValueError, match=r"2 rows repeat.*keep one of each, pass repeated='once'\.$"
    ):
        read(table)
    events = read(table, repeated="once")
    assert events.counts.tolist() == COUNTS and "12 read, 1 header, 2 repeated" in events.notes[-1]
    with pytest.raises(ValueError, match=r"1 row repeat.*repeated='sum'"):
        read(table.assign(n=[4, *table["n"][1:]]), count="n", repeated="once")


def test_the_lines_of_an_order_can_be_one_event():
    rng = np.random.default_rng(1)
    times = DAYS[0] + pd.to_timedelta(rng.choice(10**6, 100, replace=False), "s")
    lines = pd.DataFrame({"time": times, "order": range(100)}).iloc[
        np.repeat(range(100), rng.integers(1, 4, 100))
    ]
    with pytest.warns(pmi.IntensityWarning, match=r"only 100 different times.*event_id='order'"):
        assert read(lines).n_events == len(lines)
    assert read(lines, repeated="once").times.equals(times.sort_values())
    later = lines.assign(
        time=lines["time"] + pd.to_timedelta(lines.groupby("order").cumcount(), "s")
    )
    assert read(later[::-1], event_id="order").times.equals(times.sort_values())


def test_rounding_alone_is_no_reason_to_count_once():
    days = DAYS[0] + pd.to_timedelta(np.random.default_rng(1).integers(0, 300, 400), "D")
    assert read({"date": days}).n_events == 400


SYSLOG = """Dec 31 23:59:58 gate sshd[12]: Accepted key, for root
Jan  1 00:00:01 gate cron: job done
Dec 31 23:59:59 mail last message repeated 2 times
<13>Feb 29 08:00:00 gate sshd[13]: Closed
"""


def test_a_syslog_asks_for_its_year_and_goes_on_into_the_next():
    with pytest.raises(ValueError, match=r"syslog.*year="):
        read(SYSLOG)
    times = [
        "2023-12-31 23:59:58",
        "2023-12-31 23:59:59",
        "2024-01-01 00:00:01",
        "2024-02-29 08:00:00",
    ]
    assert read(SYSLOG, year=2023).times.astype(str).tolist() == times
    assert read(SYSLOG, year=2023, where={"program": "sshd"}).n_events == 2
    options = {"time": "time", "window": ("2023-12-01", "2024-03-01"), "interval": "month"}
    counted = pmi.count_events(io.StringIO(SYSLOG), **options, year=2023, chunk_rows=1)
    assert counted.counts.tolist() == [2, 1, 1]
    with pytest.raises(ValueError, match="is not one"):
        read({"date": DAYS}, year=2023)


def test_a_newer_syslog_has_its_year():
    lines = [f"<34>1 2024-03-0{k}T22:14:15.003Z gate su - ID47 - failed" for k in (1, 2, 5)]
    assert read("\n".join(lines)).times.day.tolist() == [1, 2, 5]


@pytest.mark.parametrize("form", ["{} °C", "{}%", "${}", "{}kg"])
def test_numbers_that_share_a_unit_are_numbers(form):
    events = read(
        {"date": DAYS, "n": COUNTS, "x": [form.format(x / 4) for x in OTHER]}, covariates="x"
    )
    assert events.covariates["x"].tolist() == [x / 4 for x in OTHER]


def test_none_is_a_category_and_a_doubtful_group_is_named():
    events = read(
        {"date": DAYS, "n": COUNTS, "feast": ["None"] * 11 + ["Easter"]}, covariates="feast"
    )
    assert set(events.covariates["feast"]) == {"None", "Easter"}
    with pytest.warns(pmi.IntensityWarning, match="group has categories that differ only"):
        read({"date": DAYS[[0, 1, 5, 9]], "shop": ["Leeds", "LEEDS"] * 2}, group="shop")


@pytest.mark.parametrize("zone", ["UTC+05:30", "America/Los_Angeles", "Europe/Berlin"])
def test_the_clock_that_times_were_written_in_is_kept(zone):
    times = pd.to_datetime(np.random.default_rng(1).integers(1.7e9, 1.74e9, 50), unit="s", utc=True)
    events = read({"time": [time.isoformat() for time in times.tz_convert(zone)]})
    assert events._written.zone == zone and events.times.equals(times.sort_values())


def test_a_guessed_encoding_is_said_where_it_names_categories():
    text = pd.DataFrame({"date": DAYS, "n": COUNTS, "sky": ["снег", "дождь"] * 6}).to_csv(
        index=False
    )
    with pytest.warns(pmi.IntensityWarning, match="does not say its encoding"):
        pmi.read_events(io.BytesIO(text.encode("cp1251")), covariates="sky", quiet=True)
