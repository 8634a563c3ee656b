"""This module parses the columns that the user names into a table with standard column names.

Where the user names no column of times or counts, it looks for one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import pandas as pd

from pymc_intensity._types import Column
from pymc_intensity.events import categories
from pymc_intensity.events.readers import layouts, suspicions
from pymc_intensity.events.readers.cells import plain
from pymc_intensity.events.readers.columns import Rows
from pymc_intensity.events.readers.count_column import (
    NumberColumns,
    column_named_as_time,
    sole_counts,
)
from pymc_intensity.events.readers.intervals import COVARIATE, distinct
from pymc_intensity.events.readers.subjects import Subjects
from pymc_intensity.events.readers.tables import Source
from pymc_intensity.events.readers.texts import is_blank, kind_of, labels
from pymc_intensity.events.readers.windows import Times, columns_of, read_windows


@dataclass
class Selection:
    """The columns that the user chose for each role.

    Reading fills in the roles that were left open. `numeric` says that numbers must not be read as
    dates.
    """

    time: list[Column]
    end: list[Column]
    count: list[Column]
    coordinates: list[Column]
    mark: list[Column]
    replicate: list[Column]
    group: list[Column]
    exposure: list[Column]
    covariates: list[Column]
    event_id: list[Column]
    windows: object
    numeric: bool
    subjects: Subjects | None = None
    replicate_windows: pd.DataFrame | None = None
    names: dict[str, object] = field(default_factory=dict)
    """The names of the columns of times and counts, as the table spells them."""

    @property
    def others(self) -> list[Column]:
        """The columns that cannot hold the times."""
        labels = [*self.mark, *self.replicate, *self.group, *self.exposure, *self.covariates]
        labels += self.event_id
        return [*self.end, *self.count, *self.coordinates, *labels, *columns_of(self.windows)]

    @property
    def keys(self) -> dict[str, list[Column]]:
        """The columns that together name a subject."""
        return {"replicate": self.replicate, "group": self.group}

    def table(self, rows: Rows, file: Source, interarrival: bool) -> pd.DataFrame:
        """Return the parsed table, with `start` or coordinates, and any other chosen columns."""
        if file.layout == "trials":
            if self.time or self.others or self.windows is not None:
                raise ValueError("With layout='trials' a file has no columns to name.")
            table = layouts.from_trials(rows.table, rows.parser)
            rows.parser.notes.append("Each line is one replicate.")
        else:
            table = self._columns(rows, file, interarrival)
        if table.empty:
            raise ValueError(
                f"No row of {file.title} is complete: all have {' or '.join(rows.skipped)}."
            )
        if file.guessed:
            suspicions.check_encoding_of_labels(table, file.title)
        if not interarrival:
            return table
        if lost := [(row, why) for why, (_, row) in rows.skipped.items() if "words" not in why]:
            raise ValueError(
                f"Row {lost[0][0]} has {lost[0][1]}, and every later time depends on it."
            )
        return layouts.from_interarrivals(table)

    def _columns(self, rows: Rows, file: Source, interarrival: bool) -> pd.DataFrame:
        """Parse the chosen columns of an ordinary or a wide table, and check them."""
        parser, headings = rows.parser, self._headings(rows, file)
        counted = bool(self.count or headings)
        times = partial(parser.times, numeric=self.numeric or interarrival, counted=counted)
        guessed = not (self.time or self.coordinates or headings)
        if self.windows is not None:
            if self.subjects is None:
                raise ValueError("windows needs replicate=, the column that says whose they are.")
            at_risk = Rows(self.subjects.rows, parser)
            windows = read_windows(self.windows, at_risk, self.keys, times, self.subjects.choosing)
            self.replicate_windows = self.subjects.assigned(
                windows, not isinstance(self.windows, Mapping)
            )
        if guessed:
            self._find_times(rows, file, times)
        parsed = {
            axis: rows.values([name], "coordinate", lambda c: parser.numbers(c[0]))
            for axis, name in zip("xyz", self.coordinates, strict=False)
        }
        for key, columns in (("start", self.time), ("end", self.end)):
            if columns:
                parsed[key] = rows.values(columns, "time", times)
                if parser.offsets is not None:
                    parsed["offset"] = parser.offsets
        if len(self.count) == 1:
            parsed["count"] = layouts.counts_in(rows, self.count[0])
        if self.mark and kind_of(rows.column(self.mark[0])) == "numbers":
            parsed["mark"] = rows.values(self.mark, "mark", lambda c: parser.numbers(c[0]))
        for key, columns in (
            ("mark", self.mark),
            ("replicate", self.replicate),
            ("group", self.group),
            ("id", self.event_id),
        ):
            if columns and key not in parsed:
                parsed[key] = rows.labels(columns, key)
        if self.group:
            categories.warn_of_spellings("group", parsed["group"].unique())
        for name in self.exposure:
            parsed["exposure"] = _amounts(rows, name)
        for name in self.covariates:
            parsed[f"{COVARIATE}{rows.column(name).name}"] = covariate_column(rows, name)
        table = pd.DataFrame({k: v[rows.table.index] for k, v in parsed.items()}, rows.table.index)
        self.names["count"] = ", ".join(str(rows.column(n).name) for n in self.count) or file.title
        if self.time and len(table):
            self.names["time"], starts = rows.column(self.time[-1]).name, table["start"]
            if counted and not self.end and parser.offsets is None and _drift_by_day(starts):
                table["start"] = starts.dt.normalize()
                parser.notes.append("The rows are a day apart, so their times of day were ignored.")
            suspicions.check_date_and_clock(rows, self.time, self.others, starts, guessed)
            if not (counted or interarrival or self.event_id) and file.layout != "log":
                others = [*self.others, *self._places(rows, file)]
                if guessed and (counts := sole_counts(rows, [*self.time, *others], table)):
                    self._take_as_counts(rows, counts)
                    return self._columns(rows, file, interarrival)
                suspicions.check_rows_are_events(rows, self.time, others, starts, guessed)
        if headings:
            self.names["unit"] = layouts.unit_of(headings)
            return layouts.from_wide(rows, table, headings, times)
        return (
            layouts.from_columns(rows, table, self.count, "group") if len(self.count) > 1 else table
        )

    def _take_as_counts(self, rows: Rows, name: str) -> None:
        """Take the column `name` as the counts, and leave the user a note that says so."""
        self.count = [name]
        unused = NumberColumns.of(rows, [*self.time, *self.others]).names
        note = (
            f"The times are evenly spaced, so {name!r} was read as the count in each interval; "
            "count= names another column, and time= alone takes each row as one event."
        )
        if unused:
            note += f" To use {', '.join(map(repr, unused[:8]))}, pass covariates= or exposure=."
        rows.parser.remarks.append(note)

    def _headings(self, rows: Rows, file: Source) -> list[str]:
        """Return the time headings of a wide table, or an empty list for any other table."""
        wide = file.layout == "wide"
        if self.time or self.end or self.count or self.coordinates:
            if wide:
                raise ValueError("With layout='wide' the header holds the times: name only group=.")
            return []
        headings = layouts.time_headings(rows, self.others, wide)
        if wide and not headings:
            raise ValueError(
                "layout='wide' needs a header of times, and a column that group= names."
            )
        if headings and not (wide or self.group or self.replicate or len(rows.table) == 1):
            label = next((name for name in rows.table if name not in headings), None)
            raise ValueError(
                f"{file.title} is a wide table, with a column for each of {headings[0]} to "
                f"{headings[-1]}. Pass group={label!r} for a series of counts from each row, or "
                "layout='wide' and repeated='sum' for their total."
            )
        return headings

    def _places(self, rows: Rows, file: Source) -> list[Column]:
        """Return the columns of coordinates that a GeoJSON file supplies."""
        return [name for name in "xyz" if name in rows.table and file.layout == "geojson"]

    def _find_times(self, rows: Rows, file: Source, times: Times) -> None:
        """Choose the columns of times, or of coordinates, when the user named none."""
        taken = [*self.others, *self._places(rows, file)]
        kinds = rows.kinds(taken)
        if file.layout in ("log", "geojson") and "time" in map(plain, kinds):
            self.time = ["time"]
        elif file.layout == "geojson" and not {"dates", "clock"} & set(kinds.values()):
            self.coordinates = ["x", "y"]
        elif not self.end and len(kinds) > 1 and (name := column_named_as_time(rows, taken)):
            self.time = [name]
            rows.parser.remarks.append(f"The times are those in {name!r}; time= names others.")
        elif not self.end:
            self.time = rows.time_columns(taken)
        elif len(self.end) == 1:
            alike = [name for name in kinds if kinds[name] == kind_of(rows.column(self.end[0]))]
            self.time = [*[name for name in alike if self._are_starts(rows, name, times)][:1]]

    def _are_starts(self, rows: Rows, name: str, times: Times) -> bool:
        """Whether intervals from this column to the ends would lie side by side."""
        starts, ends = (times([rows.column(n)]).dropna() for n in (name, self.end[0]))
        starts, ends = distinct(starts), distinct(ends)
        if len(starts) != len(ends) or starts.dtype.kind != ends.dtype.kind:
            return False
        return bool((starts <= ends).all() and (starts[1:] >= ends[:-1]).all())


def _drift_by_day(times: pd.Series) -> bool:
    """Whether each day has one time, at an hour that varies, as when a report was published."""
    if times.dtype.kind != "M" or times.dt.tz is not None:
        return False
    times = times.drop_duplicates().sort_values()
    days = times.dt.normalize()
    is_daily = days.is_unique and (days.diff() == pd.Timedelta(days=1)).mean() > 0.8
    return bool(is_daily and (times - days).nunique() > 1)


def covariate_column(rows: Rows, name: Column) -> pd.Series:
    """Parse a covariate as numbers, even if all carry the same unit, or else as categories.

    The text "None" counts as a category, and not as a missing value.
    """
    column = rows.column(name)
    text, blank = labels(column), is_blank(column)
    if kind_of(column) == "numbers":
        return _amounts(rows, name)
    parts = text[~blank].str.extract(f"^{categories.MEASURE.pattern}$")
    units = (parts["before"] + parts["after"]).unique() if parts.notna().all(axis=None) else []
    if len(units) == 1 and parts["number"].nunique() > categories.MOST_NAMED_NUMBERS:
        numbers = rows.parser.numbers(parts["number"].rename(column.name))
        if numbers.notna().all():
            rows.parser.remarks.append(f"{column.name!r} was read as numbers, in {units[0]}.")
            return numbers.reindex(column.index)
    return text.mask(blank & (text.str.lower() != "none"))


def _amounts(rows: Rows, name: Column) -> pd.Series:
    """Parse a column of numbers. Empty cells stay NaN, and matter only in observed intervals."""
    return rows.values([name], "number", lambda c: rows.parser.numbers(c[0]), needed=False)
