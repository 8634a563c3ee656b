"""No reading that loses information is made in silence, and each piece of advice is right."""

import gc
import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_intensity as pmi


def read(text, **options):
    """The events, or None after a refusal; and all that was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            events, said = pmi.read_events(io.StringIO(text), quiet=True, **options), []
        except ValueError as error:
            events, said = None, [str(error)]
    return events, " ".join(said + [str(warning.message) for warning in caught])


def rows(header, *columns):
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in zip(*columns))  # noqa: B905


DAYS = pd.date_range("2022-05-02", periods=12).strftime("%Y-%m-%d")
WEEKDAYS = pd.bdate_range("2022-05-02", periods=15).strftime("%Y-%m-%d")
SATURDAYS = pd.date_range("2022-05-07", periods=6, freq="7D").strftime("%Y-%m-%d")
# The text, the first call, what its message names, the call that follows it, and the right reading.
ADVICE = {
    "running totals": (
        rows("day,so_far", DAYS, np.cumsum([2, 5, 9, 7, 3, 8, 6, 9, 4, 7, 5, 5])),
        {"time": "day", "count": "so_far"},
        "cumulative=True",
        {"cumulative": True},
        (70, "2022-05-02", "2022-05-14"),
    ),
    "counts on working days": (
        rows("day,visits", WEEKDAYS, [31, 40, 29] * 5),
        {},
        "count=",
        {"count": "visits", "missing": "gap"},
        (500, "2022-05-02", "2022-05-21"),
    ),
    "a column named for the end": (
        rows("week_ending,n", SATURDAYS, [4, 2, 6, 1, 3, 4]),
        {"time": "week_ending", "count": "n"},
        "end=",
        {"time": None, "end": "week_ending"},
        (20, "2022-05-01", "2022-06-12"),
    ),
    "six digits": (
        rows("date", [220330, 220331, 220402, 220405]),
        {"time": "date"},
        "time_format='%y%m%d'",
        {"time_format": "%y%m%d"},
        (4, "2022-03-30", "2022-04-05"),
    ),
    "a spreadsheet's dates": (
        rows("date", [44621.0, 44625.25, 44640.75, 44650.0]),
        {},
        "epoch='excel'",
        {"epoch": "excel"},
        (4, "2022-03-01", "2022-03-30"),
    ),
    "a clock apart from its date": (
        rows("day,place,at", DAYS[[0, 3, 4, 9]], "abcd", ["00:00", "17:10", "03:05", "00:00"]),
        {"time": "at"},
        "time=['day', 'at']",
        {"time": ["day", "at"]},
        (4, "2022-05-02", "2022-05-11"),
    ),
    "either order of day and month": (
        rows("t", ["1/5/06 0:00", "1/6/06 9:30", "1/9/06 0:00"]),
        {},
        "%m/%d/%y %H:%M",
        {"time_format": "%m/%d/%y %H:%M"},
        (3, "2006-01-05", "2006-01-09"),
    ),
}


@pytest.mark.parametrize(("text", "first", "named", "then", "right"), ADVICE.values(), ids=ADVICE)
def test_following_the_advice_gives_the_right_reading(text, first, named, then, right):
    assert named in read(text, **first)[1]
    events, said = read(text, **first | then)
    assert named not in said
    assert (events.n_events, *events.window) == (right[0], *map(pd.Timestamp, right[1:]))


@pytest.mark.parametrize(
    ("form", "step", "first"),
    [("%Y%m", "MS", "2021-09-01"), ("%G%V", "7D", "2021-12-06"), ("last day", "MS", "2021-09-01")],
)
def test_months_and_weeks_in_digits_or_by_their_last_days(form, step, first):
    edges = pd.date_range(first, periods=10, freq=step)
    last_days = (edges[1:] - pd.Timedelta(days=1)).strftime("%Y-%m-%d")
    labels = last_days if form == "last day" else edges[:-1].strftime(form)
    events, _ = read(rows("period,n", labels, [5, 3, 8] * 3), time=1, count=2)
    assert list(events.edges) == list(edges)


def test_a_row_of_data_is_never_a_title():
    times = pd.date_range("2022-05-02 10:07", periods=9, freq="431min")
    notes = ["ok"] * 5 + ["disk full on the second node"] + ["ok"] * 3
    text = "".join(f"{t:%d%b%Y_%Hh%M} {note}\n" for t, note in zip(times, notes, strict=True))
    assert read(text, time=1, time_format="%d%b%Y_%Hh%M")[0].n_events == 9


def test_every_row_is_accounted_for():
    text = (
        "Calls\n\nday,ward\n2022-05-02,a\n2022-05-09,b\n,a\n\nsoon,a\n2022-05-11,a\n2022-05-20,a\n"
    )
    events, _ = read(text, time="day", where={"ward": "a"}, skip_bad=True)
    (account,) = (note for note in events.notes if "10 rows" in note)
    total, *parts = map(int, re.findall(r"\d+", account))
    assert events.n_events == 3 and 3 in parts and sum(parts) == total == 10


def test_files_are_closed(tmp_path):
    (tmp_path / "a.csv").write_text(rows("t", [1.5, 2.25, 7.0]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert pmi.read_events(tmp_path / "a.csv", window=(0, 9), quiet=True).n_events == 3
        with pytest.raises(ValueError, match="nothing"):
            pmi.read_events(tmp_path / "a.csv", time="nothing")
        gc.collect()
    assert not caught
