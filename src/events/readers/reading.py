"""`read_events`: from a file as people save it to `Events`."""

import sys
from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._types import Column, Columns, Epoch, Length, Spans, Table, Where, Window, Zone
from pymc_intensity.events import checks, clock
from pymc_intensity.events.describe import per_unit, plural
from pymc_intensity.events.events import Events
from pymc_intensity.events.readers import intervals, parsing
from pymc_intensity.events.readers.columns import Rows, conditions, listed, report_skipped
from pymc_intensity.events.readers.parsing import Parser
from pymc_intensity.events.readers.tables import Source


def read_events(
    source: Table,
    *,
    time: Columns | None = None,
    count: Column | None = None,
    x: Column | None = None,
    y: Column | None = None,
    z: Column | None = None,
    replicate: Columns | None = None,
    mark: Column | None = None,
    group: Columns | None = None,
    where: Where | None = None,
    window: Window | None = None,
    unit: str | None = None,
    replicates: int | None = None,
    gaps: Spans | None = None,
    resolution: Length = "auto",
    interval: Length | None = None,
    end: Columns | None = None,
    repeated: str | None = None,
    missing: str | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    epoch: Epoch | None = None,
    tz: Zone | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    skip_bad: bool = False,
    quiet: bool = False,
) -> Any:
    """Read event times, counts per interval or points from a table.

    A column is given by its name, in any letter case, or by its number from 1.

    Parameters
    ----------
    source : path, open file or DataFrame
        CSV, TSV, whitespace-separated text, xlsx, Parquet or JSON Lines; text may be gzipped.
    time : column or list of columns
        One; a date and a time; or year, month, day and so on. By default the only one that fits.
    count : column
        The events in the interval that starts at `time`.
    x, y, z : columns
        The coordinates of points.
    replicate, group : column or list of columns
        Which run of one process a row belongs to, and which of several processes.
    mark : column
    where : dictionary, text or list of texts
        The rows to keep: `{"region": ["north", "east"]}` or `"magnitude>=2.5"`.
    window, unit, gaps, resolution
        As for `Events`.
    replicates : int
        How many there were, since one without events has no row.
    interval : number or duration
        Of the counts. By default the shortest step between rows.
    end : column
        The intervals' ends, if they are uneven.
    repeated : "sum"
        What to do with several rows for one interval.
    missing : "zero" or "gap"
        What an interval without a count means.
    dayfirst : bool
        Whether 01/02/2024 is in February.
    time_format : str
        As for `datetime.strptime`.
    epoch : "s", "ms", "us", "ns", "excel" or False
        What numbers count. By default, numbers that all fit the years 1989 to 2052 in one of the
        first four units are taken so, and so are dates written as 20240131.
    tz : time zone
        Of times that have no UTC offset; others are converted to it.
    decimal : "." or ","
    encoding, delimiter, sheet : str
        By default found from the file. `delimiter` may also be "whitespace" or "none".
    skip_bad : bool
        Whether cells that cannot be read are skipped and counted, and not an error.
    quiet : bool
        Whether to keep from printing what was read. `events.notes` holds it either way.

    Returns
    -------
    Events
        With `group`, a dictionary of them, which share one window.
    """
    coordinates = [name for name in (x, y, z) if name is not None]
    if coordinates and (x is None or y is None or count is not None or time is not None):
        raise ValueError(
            "Points need x= and y=, and take neither time= nor count=. For time, use z=."
        )
    if repeated not in (None, "sum") or missing not in (None, "zero", "gap"):
        raise ValueError("repeated can be 'sum', and missing 'zero' or 'gap'.")
    if count is None and (interval, end, repeated, missing) != (None,) * 4:
        raise ValueError(
            "interval, end, repeated and missing describe counts: name them with count=."
        )
    if count is not None and mark is not None:
        raise ValueError("Counts have no marks: use group= for one series per category.")
    filters = conditions(where)
    others = [*coordinates, *(n for v in (count, end, replicate, mark, group) for n in listed(v))]
    others += [name for name, *_ in filters]
    names = [name for name in listed(time) + others if not str(name).isdecimal()]
    values = [value for *_, given in filters for value in given if isinstance(value, str)]
    file = Source(source, list(map(str, names)), values, encoding, delimiter, sheet)
    parts = list(file.tables())
    if not parts or parts[0].empty:
        raise ValueError(f"{file.title} has no rows of data.")
    parser = Parser(decimal, dayfirst, time_format, epoch, tz, file.delimiter == ";")
    rows, found = Rows(parts[0], parser, skip_bad), {}
    rows.keep(filters)
    if rows.table.empty:
        raise ValueError(f"No row of {file.title} meets where={where!r}.")

    def times(columns: list[pd.Series]) -> pd.Series:
        return parser.times(columns, window is not None and clock.kind_of(window) == "numbers")

    for axis, column in zip("xyz", coordinates, strict=False):
        found[axis] = rows.values([column], "coordinate", lambda c: parser.numbers(c[0]))
    if not coordinates:
        named = rows.time_columns(time, [n for n in others if n not in [f[0] for f in filters]])
        found["start"] = rows.values(named, "time", times)
    if end is not None:
        found["end"] = rows.values(listed(end), "time", times)
    if count is not None:
        found["count"] = rows.values([count], "count", lambda c: parser.numbers(c[0], True), False)
    if mark is not None and parsing.kind_of(rows.column(mark)) == "numbers":
        found["mark"] = rows.values([mark], "mark", lambda c: parser.numbers(c[0]))
    for key, given in (("mark", mark), ("replicate", replicate), ("group", group)):
        if given is not None and key not in found:
            found[key] = rows.labels(listed(given), key)
    table = pd.DataFrame({key: values[rows.table.index] for key, values in found.items()})
    if table.empty:
        raise ValueError(
            f"No row of {file.title} is complete: all have {' or '.join(rows.skipped)}."
        )
    if "start" in table and count is None:
        _doubt_rows_are_events(table["start"], rows, time is None)
    _doubt_labels(table, file)

    shared: dict[str, Any] = {"unit": unit, "gaps": gaps}
    if count is not None:
        edges = intervals.edges_of(table, interval, window)

        def build(part: pd.DataFrame) -> Events:
            return intervals.counted(
                part, edges, repeated, missing, _replicates(part, replicates), **shared
            )
    else:
        shared |= {"resolution": resolution}
        window = (
            _events(table, window, 1, **shared).window
            if group is not None and window is None
            else window
        )

        def build(part: pd.DataFrame) -> Events:
            return _events(part, window, _replicates(part, replicates) or 1, **shared)

    read: dict[Any, Events] = {}
    for name, part in table.groupby("group") if group is not None else [(None, table)]:
        try:
            read[name] = build(part)
        except ValueError as error:
            raise (error if name is None else ValueError(f"Group {name!r}: {error}")) from None
    if replicate is not None and replicates is None and count is None:
        checks.warn(
            f"{plural(table['replicate'].nunique(), 'replicate')} appear in the table. "
            "If others had no event, and so no row, give their full number with replicates=."
        )
    notes = [_summary(file, list(read.values()), group is not None), *dict.fromkeys(parser.notes)]
    notes += [f"The filter left out {plural(rows.filtered, 'row')}."] * bool(rows.filtered)
    if not quiet:
        print(*notes, file=sys.stderr)
    notes += report_skipped(rows.skipped)
    for events in read.values():
        events.notes = tuple(notes)
    return read if group is not None else read[None]


def _events(table: pd.DataFrame, window: Window, replicates: int, **options: Any) -> Events:
    positions = table["start"] if "start" in table else table.filter(["x", "y", "z"]).to_numpy()
    return Events(positions, window, replicates=replicates, marks=table.get("mark"), **options)


def _replicates(table: pd.DataFrame, stated: int | None) -> int | None:
    seen = table["replicate"].nunique() if "replicate" in table else None
    if stated is not None and checks.positive_integer("replicates", stated) < (seen or 1):
        raise ValueError(f"replicates is {stated}, but {seen} appear in the table.")
    return stated or seen


def _doubt_rows_are_events(times: pd.Series, rows: Rows, guessed: bool) -> None:
    """Rows in step with the calendar, beside whole numbers, are most likely a table of counts."""
    steps = times.drop_duplicates().sort_values().diff().dropna()
    if len(steps) < 4 or np.mean(steps < 1.15 * steps.min()) < 0.9:
        return
    numeric = [
        n for n, c in rows.table.items() if n != times.name and parsing.kind_of(c) == "numbers"
    ]
    if numeric:
        doubt = (
            f"The times are evenly spaced, so the rows may be intervals and not events. If "
            f"{numeric[0]!r} or another column counts events, name it with count="
        )
        if guessed:
            raise ValueError(f"{doubt}; if each row is one event, name time=.")
        if times.value_counts().nunique() == 1:
            checks.warn(f"{doubt}.")


def _doubt_labels(table: pd.DataFrame, file: Source) -> None:
    labels = [
        str(v)
        for key in ("mark", "group")
        if file.guessed and key in table
        for v in table[key].unique()
    ]
    if odd := [label for label in labels if not label.isascii()]:
        checks.warn(
            f"{file.title} does not say its encoding, and was read as Windows-1252. "
            f"If a name like {odd[0]!r} looks wrong, pass encoding=."
        )


def _summary(file: Source, read: list[Events], grouped: bool) -> str:
    first, total = read[0], sum(events.n_events for events in read)
    held = plural(total, "point" if first.ndim > 1 else "event")
    held += f" in {plural(len(first.counts), 'interval')}" if first.counts is not None else ""
    held += f" in {plural(len(read), 'group')}" if grouped else ""
    axis, times = first.axis, [e.times[[0, -1]] for e in read if e.times is not None and e.n_events]
    span = f"from {min(t[0] for t in times)} to {max(t[1] for t in times)}, " if times else ""
    return (
        f"Read {held} from {file.title}, {span}in the window {axis.window_text}. "
        f"Rates are {per_unit(axis)}."
    )
