"""Files that once needed flags, the one message about the rest, and the ends of a list of times."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest

import pymc_intensity as pmi
from pymc_intensity.events.time.loose_ends import LateReports, strays_at_the_end
from pymc_intensity_cli import main
from pymc_intensity_cli.arguments import parser
from pymc_intensity_cli.job import Job

pytestmark = pytest.mark.filterwarnings("ignore:No window was given")
DAYS = pd.date_range("2022-01-01", periods=100)


def read(table, **options):
    return pmi.read_events(io.StringIO(table.to_csv(index=False)), quiet=True, **options)


@pytest.mark.parametrize("form", ["%d-%b-%y", "%m/%d/%y", "%d/%m/%y"])
def test_a_two_digit_year_is_read_where_only_one_order_makes_sense(form):
    events = read(pd.DataFrame({"date": DAYS.strftime(form), "count": 1}))
    assert events.edges[:-1].equals(DAYS)


@pytest.mark.parametrize(("before", "extra"), [(1, ",c"), (3000, ",c,d,e,f")])
def test_a_ragged_row_is_refused_with_advice_that_works(before, extra):
    text = "date,note\n" + "2022-01-01,a\n" * before + f"2022-01-02,b{extra}\n2022-01-05,d\n"
    with pytest.raises(ValueError, match=f"Row {before + 2} .*skip_bad=True"):
        pmi.read_events(io.StringIO(text), time="date")
    with pytest.warns(pmi.IntensityWarning, match="Skipped 1 row with more cells"):
        assert pmi.read_events(io.StringIO(text), time="date", skip_bad=True).n_events == before + 1


def test_one_message_names_every_doubt_with_a_command_that_works(tmp_path, capsys):
    weeks = pd.date_range("2022-01-02", periods=30, freq="7D")
    rows = [(week, site, ord(site) + k % 5) for site in "abc" for k, week in enumerate(weeks)]
    table = pd.DataFrame(rows, columns=["date", "site", "count"]).drop([5, 6])
    table.to_csv(tmp_path / "my visits.csv", index=False)
    assert main(["explain", str(tmp_path / "my visits.csv"), "--out", str(tmp_path / "out")]) == 1
    *doubts, command = capsys.readouterr().err.strip().splitlines()
    assert "repeat an interval" in doubts[1] and "without a count" in doubts[2]
    assert command.endswith("--group site --pool --missing gap")
    Job.of(parser().parse_args(shlex.split(command)[1:]))


def test_between_keeps_the_times_and_marks_of_a_shorter_window():
    events = pmi.Events([1.5, 2.25, 7.1, 9.3], (0, 10), marks=[1, 2, 3, 4], gaps=[(4, 5)])
    rest = events.between(2, 8)
    assert rest.window == (2, 8) and rest.marks.tolist() == [2, 3]
    assert rest.times == pytest.approx([2.25, 7.1]) and rest.record.mean_rate == pytest.approx(0.4)


def test_as_counts_follows_the_calendar_and_keeps_the_gaps():
    times = DAYS[0] + pd.to_timedelta(np.random.default_rng(1).uniform(0, 80, 500), "D")
    events = pmi.Events(times, (DAYS[0], DAYS[90]), gaps=[(DAYS[80], DAYS[85])])
    months = events.as_counts("month")
    assert months.counts.tolist() == times.month.value_counts().sort_index().tolist()
    assert months.record.mean_rate == pytest.approx(500 / 85)
    with pytest.raises(ValueError, match="not folded"):
        events.fold("1D").as_counts("1h")


@pytest.mark.parametrize("seed", range(5))
def test_only_times_far_from_the_rest_are_strays(seed):
    rng = np.random.default_rng(seed)
    steady, fading = np.sort(rng.uniform(0, 100, 1000)), np.sort(rng.exponential(20, 1000))
    assert strays_at_the_end(steady) == strays_at_the_end(fading) == 0
    assert strays_at_the_end(np.append(steady, [900, 905])) == 2


def test_late_reports_cut_only_a_file_that_ends_by_the_date_of_the_report():
    rng = np.random.default_rng(1)
    times = pd.Series(DAYS[0] + pd.to_timedelta(rng.uniform(0, 365, 3000), "D"))
    reports = times + pd.to_timedelta(rng.exponential(20, 3000), "D")
    assert LateReports.of("reported", times, reports) is None
    is_in_the_file = reports < pd.Timestamp("2023-01-01")
    late = LateReports.of("reported", times[is_in_the_file], reports[is_in_the_file])
    assert pd.Timestamp("2022-11-10") < late.end < pd.Timestamp("2022-11-25")


def test_a_two_digit_year_does_not_lie_decades_ahead():
    events = read(pd.DataFrame({"date": ["7/1/62", "1/31/06"]}), time_format="%m/%d/%y")
    assert events.times.year.tolist() == [1962, 2006]


def test_rows_without_a_time_of_day_are_kept_by_reading_the_dates_alone():
    table = pd.DataFrame({"date": DAYS[[0, 3, 4, 9]], "time": ["09:10", "", "14:00", "11:30"]})
    with pytest.warns(pmi.IntensityWarning, match="holds dates alone"):
        assert read(table).n_events == 4


def test_an_empty_window_and_too_fine_an_interval_are_refused():
    with pytest.raises(ValueError, match="no time that was observed"):
        pmi.Events([1.5, 7.1], (0, 10)).between(8, 2)
    with pytest.raises(ValueError, match="finer than these events were recorded"):
        pmi.Events.from_counts([3, 4], DAYS[[0, 7, 14]]).as_counts("1D")


def test_daily_counts_may_be_stamped_at_varying_hours():
    stamps = DAYS + pd.to_timedelta(17 + np.arange(100) % 3, "h")
    assert read(pd.DataFrame({"time": stamps, "n": 4}), count="n").edges[:-1].equals(DAYS)


def test_repeated_dates_point_to_the_column_with_their_hours():
    table = pd.DataFrame({"date": DAYS[:4].repeat(24), "hour": list(range(24)) * 4})
    with pytest.raises(ValueError, match=r"pass time=\['date', 'hour'\]"):
        read(table.assign(n=np.arange(96)), time="date", count="n")


def test_two_digit_years_that_may_span_a_century_are_not_guessed():
    dates = pd.date_range("1906-06-13", "2017-01-12", periods=60).strftime("%m/%d/%y")
    with pytest.raises(ValueError, match="century are not known"):
        read(pd.DataFrame({"date": dates}))
    with pytest.warns(pmi.IntensityWarning, match="Some may be of another century"):
        read(pd.DataFrame({"date": dates}), time_format="%m/%d/%y")
