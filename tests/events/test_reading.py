import gzip
import io

import numpy as np
import pandas as pd
import pytest

import pymc_intensity as pmi
from pymc_intensity.events.readers import containers

STAMPS = pd.to_datetime(["2024-01-05 08:30:00", "2024-01-13 17:05:30", "2024-02-01 00:00:00"])
WINDOW = ("2024-01-01", "2024-03-01")
CLEAN = "time,größe\n" + "".join(f"{t},{k}.5\n" for k, t in enumerate(STAMPS))


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return pmi.read_events(io.BytesIO(content), quiet=True, **options)


def column(values):
    return "time\n" + "\n".join(map(str, values))


def saved(method, **options):
    buffer = io.BytesIO()
    getattr(pd.DataFrame({"Time": STAMPS, "größe": [0.5, 1.5, 2.5]}), method)(buffer, **options)
    return buffer.getvalue()


FORMS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850")
    },
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "spaces": CLEAN.replace(" ", "T").replace(",", " \t "),
    "titles": "Calls, by day\nExported,2024-03-02\n\n" + CLEAN,
    "hint": "sep=|\n" + CLEAN.replace(",", "|"),
    "empty rows": CLEAN.replace("\n", "\n,\n\n"),
    "upper case and padding": CLEAN.upper().replace(",", " , "),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "reversed": "\n".join(CLEAN.splitlines()[:1] + CLEAN.splitlines()[:0:-1]),
    "gzip": gzip.compress(CLEAN.encode()),
    "xlsx": saved("to_excel", index=False, startrow=3, startcol=1),
    "parquet": saved("to_parquet"),
    "json lines": saved("to_json", orient="records", lines=True, date_format="iso"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(form):
    events = read(FORMS[form], mark="größe", window=WINDOW)
    assert list(events.times) == list(STAMPS) and list(events.marks) == [0.5, 1.5, 2.5]
    assert list(read(FORMS[form], window=WINDOW).times) == list(STAMPS)


@pytest.mark.parametrize(
    "style",
    [
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%Y %H:%M:%S",
        "%Y/%m/%d %H:%M:%S",
        '"%b %d, %Y %H:%M:%S"',
        "%d-%b-%Y %H:%M:%S",
        "%Y%m%dT%H%M%S",
    ],
)
def test_ways_to_write_a_time(style):
    assert list(read(column(STAMPS.strftime(style)), window=WINDOW).times) == list(STAMPS)


@pytest.mark.parametrize(
    "values",
    [
        (STAMPS - pd.Timestamp(0)) // pd.Timedelta("1s"),
        (STAMPS - pd.Timestamp(0)) // pd.Timedelta("1ms"),
        ["2024-01-05T09:30:00+01:00", "2024-01-13 12:05:30 -0500", "2024-02-01 00:00 UTC"],
    ],
    ids=["seconds", "milliseconds", "offsets"],
)
def test_instants_are_read_in_utc(values):
    assert list(read(column(values), window=WINDOW).times) == list(STAMPS.tz_localize("UTC"))


def test_date_and_time_apart_and_no_header():
    rows = CLEAN.replace(" ", ",").split("\n", 1)[1]
    for content, time in [("Date,Time,n\n" + rows, ["date", "time"]), (rows, [1, 2]), (rows, None)]:
        assert list(read(content, time=time, window=WINDOW).times) == list(STAMPS)
    parts = pd.DataFrame(
        {k: getattr(STAMPS, k) for k in ("year", "month", "day", "hour", "minute", "second")}
    )
    assert list(pmi.read_events(parts, time=list(parts), window=WINDOW).times) == list(STAMPS)


@pytest.mark.parametrize(
    "content", ["t\n1,5\n2\n1.234,25", "1.5\n2\n1234.25", 't\n1.5\n2\n"1,234.25"']
)
def test_a_lone_column_of_numbers(content):
    assert list(read(content, window=(0, 2000)).times) == [1.5, 2, 1234.25]


COUNTS = "week,region,cases\n2020-W52,n,3\n2020-W53,n,0\n2021-W01,n,5\n2020-W52,s,1\n2021-W01,s,2\n"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (column(["01/02/2024", "03/04/2024"]), {}, "day or the month first. Pass dayfirst="),
        (column(["13/02/2024", "02/13/2024"]), {}, "dayfirst="),
        (column(["01/02/24", "13/04/24"]), {}, "two-digit year.*time_format="),
        (column(["2024-01-01 10:00Z", "2024-01-02 10:00"]), {}, "row 3, have none. Pass tz="),
        (column(["2024-10-27 02:30", "2024-10-28 02:30"]), {"tz": "Europe/Berlin"}, "clock change"),
        ("t;n\n1,234;a\n2,500;b", {"time": "t"}, "decimals or thousands. Pass decimal="),
        ("a,b,c\n1,3,3\n2,30,33", {}, "'a', 'b', 'c'. Name one with time="),
        (column([1, "oops", 3, 4]), {}, "1 cell cannot be read.*'oops', in row 3.*skip_bad"),
        ("t,n\n1,2\n2,3,5\n3,1\n4,1", {"time": "t"}, "Row 3 has more cells"),
        (CLEAN, {"time": "tim"}, "No column is named 'tim'. Is it 'time'"),
        (COUNTS, {"count": "cases"}, "2 rows repeat an interval.*where=.*repeated='sum'"),
        (
            COUNTS,
            {"count": "cases", "group": "region"},
            "'s': 1 interval without a count.*missing=",
        ),
        (COUNTS, {"count": "cases", "where": {"region": "w"}}, "No row of"),
        ("t,n\n0,1\n2,1\n5,1", {"time": "t", "count": "n"}, "even steps.*end="),
        ("t,n\n0,1\n1,-1", {"time": "t", "count": "n"}, "negative or fractional.*row 3"),
        (
            "day,n\n" + "\n".join(f"2024-01-0{k},{k}" for k in range(1, 8)),
            {},
            "name it with count=",
        ),
        ("t,n\n0,#VALUE!\n1,2\n2,2", {"time": "t", "count": "n"}, "cannot be read as a count"),
        ("", {}, "is empty"),
        ("time\n", {}, "no rows"),
        (b"PK\x03\x04 broken", {}, "cannot be read"),
        (bytes(range(256)), {}, "is not text"),
    ],
)
def test_it_asks_where_a_guess_could_be_wrong(content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_the_options_that_settle_it():
    dates = column(["01/02/2024", "02/01/2024", "01/02/2024"])
    assert list(read(dates, dayfirst=True, window=WINDOW).times.month) == [1, 2, 2]
    assert list(read(dates, dayfirst=False, window=WINDOW).times.month) == [1, 1, 2]
    summed = read(COUNTS, count="cases", repeated="sum")
    assert list(summed.counts) == [4, 0, 7] and summed.edges[0] == pd.Timestamp("2020-12-21")
    for missing, exposure in [("zero", [1]), ("gap", [1, 0, 1])]:
        groups = read(COUNTS, count="cases", group="region", missing=missing)
        assert (
            list(groups["s"].counts) == [1, 0, 2]
            and list(groups["s"].exposure["replicates"]) == exposure
        )
    uneven = read("a,b,n\n0,2,1\n2,5,4", time="a", end="b", count="n")
    assert list(uneven.edges) == [0, 2, 5]


@pytest.mark.parametrize(
    ("starts", "tz"),
    [
        (["2024-01", "2024-02", "2024-03"], None),
        (["2024-03-30", "2024-03-31", "2024-04-01"], "Europe/Berlin"),
    ],
)
def test_intervals_follow_the_calendar(starts, tz):
    edges = read("t,n\n" + "".join(f"{t},1\n" for t in starts), count="n", tz=tz).edges
    assert list(edges[:3]) == list(pd.DatetimeIndex(starts, tz=tz)) and edges[3].hour == 0


def test_it_says_what_it_read_and_what_it_skipped(capsys, tmp_path):
    path = tmp_path / "calls.csv"
    path.write_text("t,kind\nseconds,\n1,a\nNA,a\n,a\n4,B\n5,b\n6,c\nTotal,\n")
    with pytest.warns(
        pmi.IntensityWarning, match="2 rows with no time; the first is row 4.*2 rows with words"
    ):
        events = pmi.read_events(path, window=(0, 10), where="kind!=c", unit="second")
    assert list(events.times) == [1, 4, 5]
    said = capsys.readouterr().err
    assert (
        "Read 3 events from calls.csv, from 1.0 to 5.0, in the window 0 to 10." in said
        and "Rates are per second. The filter left out 1 row" in said
    )


def test_replicates_without_a_row_can_be_stated():
    content = "cell,trial,t\n0,1,2\n0,1,3\n1,1,4\n1,2,9"
    options = {"time": "t", "replicate": ["cell", "trial"], "window": (0, 10)}
    with pytest.warns(pmi.IntensityWarning, match="3 replicates appear"):
        assert read(content, **options).exposure["replicates"].item() == 3
    assert read(content, replicates=10, where="t<5", **options).exposure["replicates"].item() == 10


def test_points():
    events = read("  x \t y  h\n-1.5  2\t1\n 3 -4 1\n", x="x", y="Y", window=[(-5, 5)] * 2)
    np.testing.assert_array_equal(events.points, [[-1.5, 2], [3, -4]])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_too_large_a_file_is_refused_but_can_be_counted(pack, monkeypatch, tmp_path):
    rng, path = np.random.default_rng(1), tmp_path / "log"
    log = pd.DataFrame({"t": rng.uniform(0, 10, 5000), "shop": rng.choice(["a", "b"], 5000)})
    path.write_bytes(pack(log.to_csv(index=False).encode()))
    monkeypatch.setattr(containers, "MAX_BYTES", 50_000)
    with pytest.raises(ValueError, match=r"the limit\. count_events"):
        pmi.read_events(path)
    counted = pmi.count_events(
        path, time="t", window=(0, 10), interval=3, group="shop", chunk_rows=700
    )
    for name, part in log.groupby("shop"):
        np.testing.assert_array_equal(
            counted[name].counts, np.histogram(part["t"], [0, 3, 6, 9, 10])[0]
        )


def test_a_dask_frame_is_counted_by_partition():
    import dask.dataframe

    times = pmi.simulate(20, WINDOW, random_seed=1).times
    frame = dask.dataframe.from_pandas(pd.DataFrame({"at": times}), npartitions=4)
    counted = pmi.count_events(frame, time="at", window=WINDOW, interval="month")
    assert list(counted.counts) == [sum(times.month == 1), sum(times.month == 2)]
