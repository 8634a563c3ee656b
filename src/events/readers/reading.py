"""This module defines `read_events`, which reads a file as people save it into `Events`.

`tables` opens the file, `selection` parses the chosen columns, `suspicions` warns of input that was
probably misread, and `building` makes the events of each group.
"""

import sys
from collections.abc import Mapping
from functools import partial
from typing import Any, Literal, cast

import pandas as pd

from pymc_intensity._types import (
    Amounts,
    Column,
    Columns,
    Epoch,
    FilePath,
    Frame,
    Length,
    Polygon,
    Spans,
    Table,
    Where,
    Window,
    Zone,
)
from pymc_intensity.events import checks
from pymc_intensity.events.describe import per_unit, plural
from pymc_intensity.events.events import Events
from pymc_intensity.events.readers import repeats, suspicions
from pymc_intensity.events.readers.building import counts_builder, events_builder
from pymc_intensity.events.readers.columns import Rows, account, conditions, listed, report_skipped
from pymc_intensity.events.readers.intervals import Intervals
from pymc_intensity.events.readers.parsing import Parser
from pymc_intensity.events.readers.selection import Selection
from pymc_intensity.events.readers.subjects import Subjects
from pymc_intensity.events.readers.tables import Source
from pymc_intensity.events.space.polygons import is_polygon, warn_of_degrees
from pymc_intensity.events.space.rasters import is_raster
from pymc_intensity.events.time import clock
from pymc_intensity.events.time.written_clock import WrittenClock


def read_events(
    source: Table,
    *,
    time: Columns | None = None,
    count: Columns | None = None,
    x: Column | None = None,
    y: Column | None = None,
    z: Column | None = None,
    replicate: Columns | None = None,
    mark: Column | None = None,
    group: Columns | None = None,
    where: Where | None = None,
    window: Window | Polygon | None = None,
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
    cumulative: bool = False,
    interarrival: bool = False,
    windows: Columns | Mapping[Any, Window] | FilePath | pd.DataFrame | None = None,
    layout: Literal["wide", "trials"] | None = None,
    week_start: Literal["monday", "sunday"] = "monday",
    exposure: Column | Amounts | None = None,
    covariates: Columns | Frame | None = None,
    lon: Column | None = None,
    lat: Column | None = None,
    event_id: Columns | None = None,
    year: int | None = None,
    region: Window | Polygon | None = None,
) -> Any:
    """Read event times, counts per interval or points from a table.

    A column is given by its name, in any letter case, or by its number from 1.

    Parameters
    ----------
    source : path, open file or DataFrame
        CSV, TSV, whitespace-separated text, a log, xlsx, Parquet, JSON or GeoJSON; also zipped.
    time : column or list of columns
        One; a date and a time; a year and a week; or year, month, day and so on. By default the
        only one that fits.
    count : column or list of columns
        The events in the interval that starts at `time`. Several columns are a group each. If
        no time is named and the rows are evenly spaced, by default the only one that fits.
    exposure, covariates : column; column or list of columns
        For counts, what was at risk in each interval, and what may explain the rate. For points,
        rasters, or the netCDF files that hold them.
    cumulative : bool
        Whether the counts are running totals.
    interarrival : bool
        Whether `time` holds the time since the event in the row before.
    x, y, z : columns
        The coordinates of points. With `time`, `x` and `y` are the events' places.
    lon, lat : columns
        The coordinates of points in degrees, in place of `x` and `y`. Rates are then per km².
    replicate, group : column or list of columns
        Which run of one process a row belongs to, and which of several processes. Each group
        gets its own replicates.
    mark : column
    where : dictionary, text or list of texts
        The rows to keep: `{"region": ["north", "east"]}` or `"magnitude>=2.5"`. A replicate whose
        events are all filtered out keeps its time at risk.
    window, region, unit, gaps, resolution
        As for `Events`.
    replicates : int
        How many there were, since one without events has no row.
    windows : column, pair of columns, dictionary or table
        Each replicate's own window: its end, counted from 0; its start and end; a (start, end)
        by replicate; or a file or DataFrame with the replicates' column, "start" and "end".
    interval : number, duration or "uneven"
        The length of the counts' intervals. By default the shortest step between rows. With
        "uneven", each interval runs from the `end` before it.
    end : column
        The intervals' ends, with or without their starts in `time`. A date is the last day.
    layout : "wide" or "trials"
        A column for each interval, under its start; or a line of times for each replicate.
    week_start : "monday" or "sunday"
        The day on which numbered weeks start: ISO's, or that of the epidemiological weeks of the
        Americas.
    repeated : "sum" or "once"
        Whether several rows for one interval are added up, or are copies of which one is kept.
        With "once", rows of events that share a time or a place are one event.
    event_id : column or list of columns
        Rows that share it are one event, at the earliest of their times.
    year : int
        The year of a syslog's first line.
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
        The zone of times that have no UTC offset; others are converted to it.
    decimal : "." or ","
    encoding, delimiter, sheet : str
        By default found from the file. `delimiter` may also be "whitespace" or "none", and
        `sheet` a file in a zip archive.
    skip_bad : bool
        Whether cells that cannot be read are skipped and counted, and not an error.
    quiet : bool
        Whether to keep from printing what was read. `events.notes` holds it either way.

    Returns
    -------
    Events
        With `group`, a dictionary of them, which share one window.
    """
    if repeated not in (None, "sum", "once") or missing not in (None, "zero", "gap"):
        raise ValueError("repeated can be 'sum' or 'once', and missing 'zero' or 'gap'.")
    if layout not in (None, "wide", "trials"):
        raise ValueError(f"layout can be 'wide' or 'trials', not {layout!r}.")
    filters, degrees = conditions(where), lon is not None or lat is not None
    if degrees and (None in (lon, lat) or (x, y, z) != (None,) * 3):
        raise ValueError("Points in degrees need both lon= and lat=, in place of x=, y= and z=.")
    x, y = (lon, lat) if degrees else (x, y)
    rasters = {
        key: argument
        for key, argument in (("exposure", exposure), ("covariates", covariates))
        if is_raster(argument)
    }
    selection = Selection(
        time=listed(time),
        end=listed(end),
        count=listed(count),
        coordinates=[name for name in (x, y, z) if name is not None],
        mark=listed(mark),
        replicate=listed(replicate),
        group=listed(group),
        exposure=[] if "exposure" in rasters else listed(exposure),
        covariates=[] if "covariates" in rasters else listed(covariates),
        event_id=listed(event_id),
        windows=windows,
        numeric=window is not None
        and not is_polygon(window)
        and clock.kind_of(window) == "numbers",
    )
    has_places = bool(selection.coordinates and selection.time)
    if selection.coordinates and (x is None or y is None or count is not None):
        raise ValueError("Points need x= and y=, and a row for each event, so they take no count=.")
    if has_places and (z is not None or windows is not None):
        raise ValueError("Events with time= and places take neither z= nor windows=.")
    if region is not None and not has_places:
        raise ValueError(
            "region is for events with time= and coordinates. For points alone, give it as window=."
        )
    values = [value for *_, wanted in filters for value in wanted if isinstance(value, str)]
    names = [*selection.time, *selection.others, *(name for name, *_ in filters)]
    file = Source(source, names, values, encoding, delimiter, sheet, layout, year, skip_bad)
    parts = list(file.tables())
    file.refuse_unused_year()
    if not parts or parts[0].empty:
        raise ValueError(f"{file.title} has no rows of data.")
    parser = Parser(decimal, dayfirst, time_format, epoch, tz, file.delimiter == ";", week_start)
    rows = Rows(parts[0], parser, skip_bad)
    if selection.replicate and file.layout != "trials":
        selection.subjects = Subjects.of(rows, filters, selection.keys, windows)
    if not interarrival:  # whose sums need every row
        rows.keep(filters)
    if rows.table.empty:
        raise ValueError(f"No row of {file.title} meets where={where!r}.")
    table = selection.table(rows, file, interarrival)
    if interarrival:
        rows.keep(filters)
        table = table.loc[table.index.isin(rows.table.index)]
    for caution in dict.fromkeys(parser.cautions):
        checks.warn(caution)
    table = _without_repeats(table, rows, file, selection, repeated)

    options: dict[str, Any] = {"unit": unit or _named_unit(selection, table), "gaps": gaps}
    if selection.coordinates:
        options |= {"degrees": degrees, **rasters} | ({"region": region} if has_places else {})
        if not degrees:
            named, places = (
                [rows.column(c).name for c in selection.coordinates],
                table.filter([*"xyz"]).to_numpy(),
            )
            warn_of_degrees(named, places, "name them with lon= and lat=", file.layout == "geojson")
    elif rasters:
        raise ValueError("Rasters belong with points: name their columns with x= and y=.")
    intervals = Intervals(interval, cast("Window | None", window), repeated, missing)
    if is_polygon(window) and has_places:
        raise ValueError("With time=, window is (start, end). Give the polygon as region=.")
    if is_polygon(window) and not selection.coordinates:
        raise ValueError(
            "window must be (start, end). A polygon is for points, named by x= and y=."
        )
    if "count" in table:
        if mark is not None or windows is not None or interarrival:
            raise ValueError(
                "mark, windows and interarrival describe events, not counts. For a series per "
                "category use group=, and for intervals that a replicate lacks, missing='gap'."
            )
        table = intervals.settled(table)
        intervals.advice_on_repeats = partial(
            suspicions.advice_on_repeats, rows, selection.time, selection.others, table
        )
        build, table = counts_builder(table, intervals, selection, cumulative, replicates, options)
    elif selection.exposure or selection.covariates:
        raise ValueError(
            "A row for each event cannot say what the exposure or the covariates were between "
            "events. Name a column of counts with count=, or give them by time or as rasters."
        )
    elif (interval, end, missing) != (None,) * 3 or cumulative or repeated == "sum":
        raise ValueError(
            "interval, end, repeated='sum', missing and cumulative describe counts: "
            "name them with count=."
        )
    else:
        replicates = len(rows.table) if file.layout == "trials" and not replicates else replicates
        options |= {"resolution": resolution, "window": window}
        build = events_builder(table, selection, interarrival, replicates, options)

    by_group: dict[Any, Events] = {}
    subjects = None if "count" in table else selection.subjects
    for name, part in _groups(table, subjects).items():
        try:
            by_group[name] = build(part, name)
        except ValueError as error:
            raise (error if name is None else ValueError(f"Group {name!r}: {error}")) from None
        by_group[name]._unit_is_guessed = unit is None and options["unit"] is not None
        if "offset" in part and len(part):
            by_group[name]._written = WrittenClock.of(part["start"], part["offset"])
    if None in by_group and "count" not in table and len(selection.time) == 1:
        by_group[None]._late_reports = suspicions.late_reports(rows, selection.time, table["start"])
    notes = [_summary(file, list(by_group.values()), "group" in table)]
    notes += dict.fromkeys([*parser.notes, *parser.remarks, *intervals.notes])
    if any(events._written for events in by_group.values()):
        notes.append("The times have UTC offsets, and were put in UTC; tz= names another zone.")
    if "count" not in table:
        notes += suspicions.unused_coordinates(
            rows, selection.others, bool(selection.coordinates), bool(selection.time)
        )
    if rows.filtered:
        notes.append(f"The filter left out {plural(rows.filtered, 'row')}.")
        notes += subjects.notes if subjects else []
    if (
        subjects
        and subjects.groups
        and (selection.replicate_windows is None or "group" in selection.replicate_windows)
    ):
        notes.append("Each group has its own replicates.")
    notes.append(
        account(file, len(rows.table) - file.set_aside["repeated"], rows.filtered, rows.skipped)
    )
    if not quiet:
        print(*notes, *next(iter(by_group.values())).notes, file=sys.stderr)
    notes += report_skipped(rows.skipped)
    for events in by_group.values():
        events.notes = (*notes, *events.notes)
    return by_group if "group" in table else by_group[None]


def _groups(table: pd.DataFrame, subjects: Subjects | None) -> dict[Any, pd.DataFrame]:
    """Return the rows of each group. A group whose replicates had no event gets an empty table."""
    if "group" not in table:
        return {None: table}
    parts = dict(iter(table.groupby("group")))
    names = sorted({*parts, *(subjects.groups if subjects else [])})
    return {name: parts.get(name, table[:0]) for name in names}


def _without_repeats(
    table: pd.DataFrame, rows: Rows, file: Source, selection: Selection, repeated: str | None
) -> pd.DataFrame:
    """Drop repeated rows as `event_id` and `repeated` ask, or warn of many shared times."""
    if selection.event_id and "count" in table:
        raise ValueError(
            "event_id is for rows of events. For copies of counts, pass repeated='once'."
        )
    kept = repeats.once_for_each_id(table) if selection.event_id else table
    if repeated == "once":
        kept = repeats.once_each(kept)
    elif selection.time and not selection.event_id and "count" not in table:
        repeats.warn_of_shared_times(rows, [*selection.time, *selection.others], table)
    file.set_aside["repeated"] = table.index.nunique() - kept.index.nunique()
    return kept


def _named_unit(selection: Selection, table: pd.DataFrame) -> str | None:
    """Return the unit of time that the columns imply, such as "year", or None.

    Numbers in a column that is named for a unit of time are taken to be in that unit.
    """
    if selection.names.get("unit"):
        return str(selection.names["unit"])
    name = str(selection.names.get("time", ""))
    if len(selection.time) != 1 or table["start"].dtype.kind != "f" or len(name) < 3:
        return None
    steps = table["start"].drop_duplicates().sort_values().diff()
    if table["start"].between(1500, 2200).all() and any(
        abs(n * steps.min() - 1) < 0.02 for n in (1, 4, 12)
    ):
        return "year"  # decimal years, by year, quarter or month
    return clock.unit_name(name)


def _summary(file: Source, groups: list[Events], grouped: bool) -> str:
    """Return the sentences that tell the user what was read."""
    first, total = groups[0], sum(events.n_events for events in groups)
    contents = plural(total, "point" if first.ndim > 1 else "event")
    contents += f" in {plural(len(first.counts), 'interval')}" if first.counts is not None else ""
    contents += " with places" if first.places is not None else ""
    contents += f" in {plural(len(groups), 'group')}" if grouped else ""
    axis, times = (
        first.axis,
        [e.times[[0, -1]] for e in groups if e.times is not None and e.n_events],
    )
    span = f"from {min(t[0] for t in times)} to {max(t[1] for t in times)}, " if times else ""
    return (
        f"Read {contents} from {file.title}, {span}in the window {axis.window_text}. "
        f"Rates are {per_unit(axis)}."
    )
