"""This module warns of input that was probably not meant as it was read.

Each check looks for a reading that throws information away, or that the data speak against. Most
checks warn. Two raise an error if the reader itself guessed the column: for clock times beside
unused dates, and for evenly spaced rows. The module also notes what other columns say about the
times, such as when the events were reported.

Throughout, `time_columns` are those that were read as the times, and `used_columns` those that were
read as anything else.
"""

import re
from dataclasses import replace

import pandas as pd

from pymc_intensity._types import Column
from pymc_intensity.events import checks
from pymc_intensity.events.readers.cells import MONTHS, words_of
from pymc_intensity.events.readers.columns import Rows, has_clock
from pymc_intensity.events.readers.count_column import NumberColumns, evenness, named_as_counts
from pymc_intensity.events.readers.date_parts import period_named
from pymc_intensity.events.readers.intervals import COVARIATE, by_series
from pymc_intensity.events.readers.texts import texts
from pymc_intensity.events.space.projection import DEGREE_NAMES
from pymc_intensity.events.time import calendar
from pymc_intensity.events.time.loose_ends import LateReports

# The names of columns that hold coordinates in the plane.
PLANE_NAMES = (r"(?i)(.* )?(x|easting)( ?coord.*)?", r"(?i)(.* )?(y|northing)( ?coord.*)?")
END_WORDS = {"end", "ends", "ending", "ended", "until", "through", "to", "ende", "bis"}
REPORT_WORDS = {"report", "reported", "received", "filed", "notified", "notification", "entered"}
GAP_WORDS = {"between", "interarrival", "gap", "gaps", "tbf", "ttf", "isi", "last", "previous"}
# With this share of even steps, rows beside any numbers look like intervals. A judgement.
NEARLY_EVEN = 0.9
# With this share, more than so many rows beside whole numbers do. Both are judgements.
MOSTLY_EVEN = 0.6
FEWEST_FOR_MOSTLY_EVEN = 8
# Text with a year, as in "in 1998"; or that starts as "3/12", "3 Mar" or "March 3" do.
DATE_LIKE = (
    r"(?:^|\D)(?:1[7-9]|20)\d\d(?:\D|$)|^\d\d?[-./]\d\d?(?:[-./]|$)"
    rf"|^\d\d?[-. ]*[A-Za-z]\S\S|(?i:^(?:{MONTHS})\S* \d)"
)
MONTH_NAME = rf"(?i)(?:{MONTHS})[a-z]*$"


def _raise_or_warn(message: str, guessed: bool, otherwise: str) -> None:
    """Raise if the reader `guessed` the column, adding the advice `otherwise`; or else warn."""
    if guessed:
        raise ValueError(f"{message}; {otherwise}.")
    checks.warn(f"{message}.")


def check_date_and_clock(
    rows: Rows,
    time_columns: list[Column],
    used_columns: list[Column],
    times: pd.Series,
    guessed: bool,
) -> None:
    """Object to clock times beside unused dates, or to dates beside unused clock times."""
    if len(time_columns) > 1:
        return
    column, kinds = rows.column(time_columns[0]), rows.kinds([*time_columns, *used_columns])
    if times.dtype.kind == "m" and times.max() < pd.Timedelta(hours=24, seconds=1):
        sample = {name: texts(rows.column(name).iloc[:200]) for name in kinds}
        dates = [
            name
            for name, kind in kinds.items()
            if kind == "dates"
            or period_named(name) in ("year", "month", "day")
            or words_of(name) & {"date", "datum"}
            or (kind == "text" and sample[name].str.contains(DATE_LIKE).mean() > 0.8)
            or (kind == "text" and sample[name].str.match(MONTH_NAME).mean() > 0.8)
        ]
        if dates:
            _raise_or_warn(
                f"{column.name!r} holds times of day, and {dates[0]!r} may hold their dates. "
                "To read "
                f"both, pass time={[*dates, column.name]}, with time_format= if they need one",
                guessed,
                f"for the clock alone, pass time={column.name!r}",
            )
    clocks = [name for name, kind in kinds.items() if kind == "clock"]
    if times.dtype.kind == "M" and len(clocks) == 1 and not has_clock(column):
        checks.warn(
            f"{column.name!r} holds dates alone. If {clocks[0]!r} holds their times of day, pass "
            f"time={[column.name, clocks[0]]}."
        )


def check_rows_are_events(
    rows: Rows,
    time_columns: list[Column],
    used_columns: list[Column],
    times: pd.Series,
    guessed: bool,
) -> None:
    """Object to rows that were read as events, but look like counts or like times between events.

    Evenly spaced rows beside a column of numbers are most likely a table of counts.
    """
    numbers, even_share = NumberColumns.of(rows, [*time_columns, *used_columns]), evenness(times)
    has_equal_rows_per_time = times.value_counts().nunique() == 1
    count_names = [name for name in numbers.whole if named_as_counts(name)]
    # Events as dense as these would often share a time. In a list of events, the dates therefore
    # have different numbers of rows, and few have just one.
    is_a_list = (
        not has_equal_rows_per_time
        and (times.value_counts() > 1).mean() > 0.5
        and not numbers.likely
    )
    is_nearly_even = even_share >= NEARLY_EVEN and (guessed or has_equal_rows_per_time)
    is_mostly_even = even_share >= MOSTLY_EVEN and times.nunique() > FEWEST_FOR_MOSTLY_EVEN
    if (is_nearly_even and numbers.names and not is_a_list) or (
        is_mostly_even and numbers.whole and has_equal_rows_per_time
    ):
        choices = " or ".join(map(repr, (numbers.likely or numbers.whole or numbers.names)[:8]))
        _raise_or_warn(
            "The times are evenly spaced, so the rows may be intervals and not events. If "
            f"{choices} or another column counts events, name it with count=",
            guessed,
            "if each row is one event, name time=",
        )
    elif count_names:
        checks.warn(
            f"Each row was read as one event. If {count_names[0]!r} counts events, name it "
            "with count=."
        )
    name = rows.column(time_columns[0]).name
    if (
        times.dtype.kind in "fm"
        and words_of(name) & GAP_WORDS
        and not times.is_monotonic_increasing
    ):
        checks.warn(f"If {name!r} holds the times between events, pass interarrival=True.")


def check_times_are_starts(name: object, starts: pd.Series) -> None:
    """Warn if times that were read as the intervals' starts look like their ends."""
    dates = pd.Index(starts)
    if words_of(name) & END_WORDS:
        reason = "is named for the intervals' ends"
    elif calendar.are_dates(dates) and dates.nunique() > 1 and dates.is_month_end.all():
        reason = "holds only the last days of months"
    else:
        return
    checks.warn(
        f"{name!r} {reason}, but was read as their starts. If it holds the ends, pass "
        f"end={name!r} in place of time=."
    )


def check_counts_are_not_cumulative(table: pd.DataFrame, name: object) -> None:
    """Warn if the counts almost never fall, and so look like running totals.

    This needs five different counts, which are in rising order by chance once in 120.
    """
    series = by_series(table.dropna(subset="count").sort_values("start"))["count"]
    falls, rises = (series.diff() < 0).sum(), (series.diff() > 0).sum()
    # Running totals are now and then corrected downward.
    if falls <= rises // 20 and series.nunique().max() > 4:
        checks.warn(
            f"The counts in {name!r} {'almost ' if falls else ''}never fall. "
            "If they are running totals, pass cumulative=True."
        )


def check_encoding_of_labels(table: pd.DataFrame, title: str) -> None:
    """Warn of labels that are not ASCII, in a file whose encoding was guessed."""
    keys = [key for key in table if key in ("mark", "group") or key.startswith(COVARIATE)]
    labels = [str(value) for key in keys for value in table[key].unique()]
    if non_ascii := [label for label in labels if not label.isascii()]:
        checks.warn(
            f"{title} does not say its encoding, and was read as Windows-1252. "
            f"If a name like {non_ascii[0]!r} looks wrong, pass encoding=."
        )


def late_reports(rows: Rows, time_columns: list[Column], times: pd.Series) -> LateReports | None:
    """Return the delays of reports, if another column of dates is named for when events were
    reported.
    """
    if times.dtype.kind != "M":  # they are no datetimes
        return None
    for name, kind in rows.kinds(time_columns).items():
        if (
            kind == "dates"
            and words_of(name) & REPORT_WORDS
            and not words_of(time_columns[0]) & REPORT_WORDS
        ):
            try:
                parser = replace(rows.parser, notes=[], remarks=[], cautions=[])
                reports = parser.times([rows.column(name)])[times.index]
                return LateReports.of(name, times, reports)
            except (ValueError, TypeError):  # dates that are written in another way, or zone
                continue
    return None


def advice_on_repeats(
    rows: Rows, time: list[Column], used_columns: list[Column], table: pd.DataFrame
) -> str:
    """Return advice naming the column that best tells one interval's rows apart, if any does."""
    starts, candidates = table["start"].to_numpy(), {}
    for name, kind in rows.kinds([*time, *used_columns]).items():
        names = texts(rows.column(name))[table.index].to_numpy()
        repeated_share = pd.DataFrame({"start": starts, "name": names}).duplicated().mean()
        if repeated_share >= table["start"].duplicated().mean() / 2:
            continue
        if kind == "clock" or (
            kind == "numbers" and (period_named(name) or "week" in name.lower())
        ):
            return f"If {name!r} holds a part of the time, pass time={[*time, name]}. "
        if kind == "text" and "time" not in words_of(name):
            candidates[name] = round(repeated_share, 1), len(set(names))
    if not candidates:
        return ""
    column = min(candidates, key=lambda name: candidates[name])
    return f"For a series by {column!r}, pass group={column!r}. "


def unused_coordinates(
    rows: Rows, taken: list[Column], has_points: bool, has_times: bool
) -> list[str]:
    """Return a note if the table has coordinates, or dates of its points, that were not read."""
    kinds = rows.kinds(taken)
    if has_points:
        dates = [name for name in kinds if kinds[name] == "dates" and not has_times]
        return [
            f"The dates in {name!r} were not used; with time= the map changes."
            for name in dates[:1]
        ]
    numbers = [name for name in kinds if kinds[name] == "numbers"]
    for options, patterns in (("lon= and lat=", DEGREE_NAMES), ("x= and y=", PLANE_NAMES)):
        found = [
            [n for n in numbers if re.fullmatch(p, str(n).replace("_", " "))] for p in patterns
        ]
        if all(found):
            return [
                f"The coordinates in {found[0][0]!r} and {found[1][0]!r} were not used. For a map "
                f"that changes with time, name them with {options}, and the times with time=."
            ]
    return []
