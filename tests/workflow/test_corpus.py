"""What `explain` must and must not say of the files in `tests/corpus`, and of the bundled sets.

The files are simulated in the form of real ones, so their truth is known.
"""

import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import pytest

import pymc_intensity as pmi

CORPUS = Path(__file__).parents[1] / "corpus"
# The topics that a record with nothing but a steady rate may have.
STEADY = {"total", "peak", "level", "forecast"}
# These are in the claims and the report, and never in the prose.
UNSPOKEN = {"overdispersion", "unexplained"}


@dataclass
class Case:
    """`says` and `never` are patterns. `topics` are all that it may have beside `STEADY`."""

    topics: str
    says: list[str]
    never: list[str] = field(default_factory=list)
    forecast: tuple[float, float] | None = None
    read: dict = field(default_factory=dict)


CASES = {
    "holiday_on_a_wave.csv": Case(
        "cycles calendar",
        [r"holidays of the United States \(US\) the rate is typically 0\.[78]", "on 2021-12-30"],
    ),
    "one_storm_weekly.csv": Case(
        "cycles",
        [r"peaks on weekdays, typically at 3\.[2-4]\d* times .* at weekends", "on 2021-03-07"],
        ["Mondays"],
    ),
    "decay_told_as_sudden.csv": Case(
        "cycles", ["a tenth of that peak from 2021-03-06"], ["averaged"]
    ),
    "shifted_waves.csv": Case(
        "cycles", ["main waves peaked.* 2022-01-17 .* 2023-02-27 .* 2024-03-11"], ["rose", "fell"]
    ),
    "season_in_stretches.csv": Case("trend cycles", [r"1\.4\d* per day in 2010, then 2\.9"]),
    "skipped_decade.csv": Case("trend", ["month in 2000, .* 2009, .* 2019, .* 2020"]),
    "christmas_only.csv": Case("cycles calendar", [r"On 25 December of each year .* 0\.6[3-7]"]),
    "shift_past_midnight.csv": Case(
        "cycles", ["no events from 02:00 until 16:00", "no events at weekends"], ["peaks"]
    ),
    "sparse_with_batches.csv": Case(
        "cycles ties", ["yearly cycle peaks from (September|October|November) to"], ["daily cycle"]
    ),
    "decimal_years.csv": Case("cycles", ["from 1990 to 2003", "yearly cycle"], ["units of time"]),
    "report_delay.csv": Case(
        "incomplete",
        ["'report_date' shows that reports come late", r"averages 1[12]\b"],
        forecast=(11, 13),
        read={"time": "incident_date"},
    ),
    "export_tail.csv": Case(
        "trend incomplete",
        ["from 2022-10-2[789] to .* may end there", "If the earlier rate held"],
        forecast=(10, 14),
        read={"time": "date"},
    ),
    "monitor_wave.csv": Case("", ["main waves peaked.* 1,146 on 2022-01-05"], forecast=(100, 300)),
    "season_ending.csv": Case("trend", ["too short to show the seasons", "1,100 in June 2022"]),
    "log_with_flood.csv": Case(
        "triggering",
        ["900 on 2022-04-03", r"45\d came within [\d.]+ minutes", "No events came from 2022-03-21"],
        forecast=(25, 55),
    ),
    "placeholder_dates.csv": Case("cycles incomplete", ["leaves out 2 events before 2015"]),
    "long_sparse_record.csv": Case("cycles triggering incomplete", ["leaves out 5 events"]),
    "dates_stored_at_13h.csv": Case("trend cycles", ["peaks (in|from) November"], ["daily cycle"]),
    "line_list_with_age.csv": Case("", ["There were 604 events"], forecast=(2.7, 3.3)),
    "ragged_row.csv": Case("", ["There were 199 events"], read={"skip_bad": True}),
    "dd_mon_yy.csv": Case("", ["211 events from 2022-01-01 to 2022-04-10"]),
    "slump.csv": Case(
        "trend changes cycles",
        [r"2,7\d0 per day .* a low of 2\d\d in March 2024.* 1,6", "fell suddenly.* 2024-01-10"],
        read={"count": "visits"},
    ),
    "weekend_shape.csv": Case(
        "cycles",
        ["On weekdays the daily cycle peaks from 08:00", "At weekends .* peaks from 22:00"],
        read={"count": "n"},
    ),
    "weekly_harmonic.csv": Case("cycles", ["daily cycle"], ["cycle of"], read={"count": "n"}),
    "promo_last_day.csv": Case(
        "covariates",
        [r"with promo is (2\.9|3)"],
        forecast=(22, 24.5),
        read={"count": "sold", "covariates": ["promo"]},
    ),
    "offset_times.csv": Case("cycles", [r"peaks from 1[2-4]:00 until 1[5-7]:00 \(UTC-08:00\)"]),
    "order_lines.csv": Case("ties", ["only 1,200 different times"], read={"time": "time"}),
    "copied_rows.csv": Case("", ["averages 10[01]"], read={"count": "n", "repeated": "once"}),
    "syslog.log": Case("", ["1,200 events from 2024-03-01 to 2024-03-20"], read={"year": 2024}),
    "cliff.csv": Case(
        "trend changes",
        [r"fell suddenly: it was 4\d.* and 1[0-3].* from 2023-03-22"],
        read={"count": "orders"},
    ),
    "holidays.csv": Case(
        "cycles calendar", [r"United States .* 0\.3"], ["yearly cycle"], read={"count": "calls"}
    ),
    "first_of_month.csv": Case(
        "calendar", [r"1st of each month the rate is typically (2\.9|3)"], read={"count": "n"}
    ),
    "partial_last_month.csv": Case(
        "incomplete",
        ["last interval looks incomplete", "per month"],
        forecast=(29, 31),
        read={"count": "orders"},
    ),
    "late_reports.csv": Case(
        "incomplete",
        ["last 5 intervals look incomplete"],
        forecast=(78, 82),
        read={"count": "cases"},
    ),
    "degrees.csv": Case("", ["no clear pattern"], read={"lon": "lon", "lat": "lat"}),
    "shared_dip.csv": Case(
        "trend changes together levels",
        ["rise and fall together", "fell suddenly.* 2020-03-16"],
        read={"count": "count", "group": "site"},
    ),
    "total_among_parts.csv": Case(
        "together levels",
        ["for all 3 together"],
        ["in Country", "at risk"],
        forecast=(57, 63),
        read={"count": "cases", "group": "region"},
    ),
    "shops_with_closed_days.csv": Case(
        "cycles unusual together levels",
        ["takes the series to be open throughout"],
        read={"count": "visitors", "group": "shop", "missing": "gap"},
    ),
    "wide_numbered_weeks.csv": Case(
        "levels", ["per week", "next 3 weeks"], read={"group": "product", "layout": "wide"}
    ),
    "coal": Case(
        "changes", [r"3\.\d+ per year .* fell suddenly.* 0\.9.* from \w+ 1890"], ["in 1961"]
    ),
    "seatbelts": Case(
        "trend cycles covariates", ["peaks .*December", r"with law is 0\.8", "no clear .* price"]
    ),
    "cholera_1849": Case("", ["1,121 on 1849-09-06", "too short to show the seasons"]),
    "tweets": Case("trend cycles triggering", ["86 on 2016-10-20", "Events cluster"]),
    "bike_rentals": Case(
        "trend cycles covariates unusual", ["On weekdays .* from 17:00", r"with rain is 0\.[89]"]
    ),
    "brambles": Case("trend", ["densest tenth"]),
}


def events_of(name):
    if "." not in name:
        return getattr(pmi.datasets, name)()
    events = pmi.read_events(CORPUS / f"{name}.gz", **CASES[name].read, quiet=True)
    return pmi.Panel(events) if isinstance(events, dict) else events


def count_in_the_rows(events, start, end):
    if events.record.is_counts:
        edges = pd.Index(events.edges)
        starts = edges[:-1] + (edges[1] - edges[0]) / 100  # since decimal years are rounded
        return events.counts[(starts >= start) & (starts < end)].sum()
    return ((events.times >= start) & ((events.times < end) | (end >= events.window[1]))).sum()


def test_every_file_has_its_case():
    files = {path.stem for path in CORPUS.iterdir()}
    assert files == {name for name in CASES if "." in name}


@pytest.mark.thorough
@pytest.mark.parametrize("name", CASES)
def test_the_answer_says_what_is_there_and_nothing_else(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmi.IntensityWarning)  # the readers' tests cover them
        case, events = CASES[name], events_of(name)
        answer = pmi.explain(events, random_seed=1, progressbar=False, cores=1)
    text = " ".join(answer.sentences)
    assert [pattern for pattern in case.says if not re.search(pattern, text)] == [], text
    assert [pattern for pattern in case.never if re.search(pattern, text)] == [], text
    assert set(answer.findings) <= STEADY | UNSPOKEN | set(case.topics.split()), text
    assert not re.search(r"variance|The checks|\b(nan|inf)\b", text)
    if case.forecast:  # per day
        (ahead,) = answer.claims.query("topic == 'forecast'").itertuples()
        low, high = case.forecast
        assert low < ahead.estimate / (ahead.end - ahead.start).days < high, text
    if isinstance(events, pmi.Events) and events.ndim == 1:
        assert len(text.split()) <= 200
        facts = answer.claims.query("topic in ['total', 'peak']")
        assert len(facts) >= 2 and facts.eval("lower == upper == estimate").all()
        if events._written is not None:
            events = events.tz_convert(events._written.zone)
        for fact in facts.itertuples():
            assert fact.estimate == count_in_the_rows(events, fact.start, fact.end), fact.sentence
