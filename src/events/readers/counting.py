"""This module defines `count_events`, which reduces a log of any size to counts per interval.

It reads the log in chunks and adds up their counts, so that the whole log is never in memory.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._types import Array, Columns, Length, Spans, Table, Where, Window
from pymc_intensity.events import checks
from pymc_intensity.events.axis import Axis, make_axis
from pymc_intensity.events.events import Events
from pymc_intensity.events.readers.columns import (
    Condition,
    Rows,
    account,
    conditions,
    listed,
    report_skipped,
)
from pymc_intensity.events.readers.parsing import Parser
from pymc_intensity.events.readers.tables import Source
from pymc_intensity.events.storage.exposure import locate
from pymc_intensity.events.time import clock
from pymc_intensity.events.time.calendar import even_edges


@dataclass(frozen=True, eq=False)
class _ChunkCounts:
    """The counts of one chunk of the log by group, with what was noted while reading it."""

    counts: dict[Any, Array]
    skipped: dict[str, list[int]]
    notes: frozenset[str]
    cautions: list[str]
    read: int
    filtered: int


@dataclass(frozen=True, eq=False)
class _ChunkCounter:
    """A function object that counts the events in one chunk of the log."""

    time: list[Any]
    group: list[Any]
    where: list[Condition]
    parser: Parser
    axis: Axis
    edges: Array
    skip_bad: bool

    def __call__(self, table: pd.DataFrame) -> _ChunkCounts:
        parser = replace(self.parser, notes=[], remarks=[], cautions=[])
        rows, counts = Rows(table, parser, self.skip_bad), {}
        rows.keep(self.where)
        names = rows.labels(self.group, "group") if self.group else pd.Series(0, rows.table.index)
        if rows.table.empty:
            return _ChunkCounts({}, rows.skipped, frozenset(), [], 0, rows.filtered)
        times = rows.values(self.time, "time", lambda c: parser.times(c, not self.axis.dated))
        if times.dtype.kind == "M" and times.dt.tz is not None and self.axis.zone is None:
            raise ValueError("The times have a time zone, and window has none: pass tz=.")
        index = locate(self.edges, self.axis.offsets("time", times)[:, 0], self.axis.tolerance[0])
        for name, part in pd.Series(index, times.index).groupby(names[times.index]):
            counts[name] = np.bincount(part, minlength=len(self.edges) - 1)
        notes = frozenset(parser.notes)
        return _ChunkCounts(counts, rows.skipped, notes, parser.cautions, len(times), rows.filtered)

    def of_partition(self, table: pd.DataFrame) -> _ChunkCounts:
        """Count the events in one partition of a Dask DataFrame."""
        return self(next(Source(table).tables()))


def count_events(
    source: Table,
    *,
    time: Columns,
    window: Window,
    interval: Length,
    group: Columns | None = None,
    where: Where | None = None,
    unit: str | None = None,
    replicates: int = 1,
    gaps: Spans | None = None,
    chunk_rows: int = 1_000_000,
    skip_bad: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    year: int | None = None,
    **formats: Any,
) -> Any:
    """Count a log's events per interval, without holding the log in memory.

    Parameters
    ----------
    source : path, DataFrame or Dask DataFrame
    interval : number or duration
        The intervals run from the window's start, and the last ends with the window.
    chunk_rows : int
        The rows of a file that are read at once.
    time, window, group, where, unit, replicates, gaps, skip_bad, encoding, delimiter, year
        As for `read_events`.
    **formats
        Its `dayfirst`, `time_format`, `epoch`, `tz`, `week_start` and `decimal`.

    Returns
    -------
    Events
        With `group`, a dictionary of them.
    """
    parser, filters = Parser(**formats), conditions(where)
    axis = make_axis(window, unit, parser.tz if clock.kind_of(window) == "datetimes" else None)
    start, stop = axis.window
    edges = even_edges(start, stop, interval, closed=True)[:-1].append(pd.Index([stop]))
    offsets = axis.offsets("window", edges)[:, 0]
    count_chunk = _ChunkCounter(
        listed(time), listed(group), filters, parser, axis, offsets, skip_bad
    )
    parts: Iterable[_ChunkCounts]
    file = None
    if hasattr(source, "to_delayed"):
        import dask

        parts = dask.compute(*map(dask.delayed(count_chunk.of_partition), source.to_delayed()))
    else:
        names = [*count_chunk.time, *count_chunk.group, *(name for name, *_ in filters)]
        file = Source(source, names, (), encoding, delimiter, year=year)
        parts = map(count_chunk, file.tables(checks.positive_integer("chunk_rows", chunk_rows)))
    totals: dict[Any, Any] = Counter() if group is not None else {0: np.zeros(len(edges) - 1)}
    skipped: dict[str, list[int]] = {}
    notes: set[frozenset[str]] = set()
    used = filtered = 0
    cautions: dict[str, None] = {}
    for part in parts:
        used, filtered = used + part.read, filtered + part.filtered
        cautions |= dict.fromkeys(part.cautions)
        notes |= {part.notes} - {frozenset()}
        for name, counts in part.counts.items():
            totals[name] = totals[name] + counts
        for reason, (number, first) in part.skipped.items():
            skipped.setdefault(reason, [0, first])[0] += number
    if file is not None:
        file.refuse_unused_year()
    if len(notes) > 1:
        raise ValueError(
            "Parts of the log write their times differently: pass dayfirst= or epoch=."
        )
    for caution in cautions:
        checks.warn(caution)
    report = [account(file, used, filtered, skipped)] if file else []
    report += report_skipped(skipped)
    options: dict[str, Any] = {"replicates": replicates, "gaps": gaps, "unit": unit}
    by_group = {name: Events.from_counts(totals[name], edges, **options) for name in sorted(totals)}
    for events in by_group.values():
        events.notes = tuple(report)
    return by_group if group is not None else by_group[0]
