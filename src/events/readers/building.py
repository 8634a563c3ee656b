"""This module builds the `Events` of each group from the reader's table of parsed values."""

from collections.abc import Callable
from typing import Any, TypeAlias

import pandas as pd

from pymc_intensity.events import checks
from pymc_intensity.events.describe import plural
from pymc_intensity.events.events import Events
from pymc_intensity.events.readers import suspicions
from pymc_intensity.events.readers.intervals import Intervals
from pymc_intensity.events.readers.selection import Selection
from pymc_intensity.events.readers.size import check_size
from pymc_intensity.events.readers.windows import watched_events
from pymc_intensity.events.time.replicates import Replicates

Build: TypeAlias = Callable[[pd.DataFrame, str | None], Events]
"""A function that builds a group's events from its rows and its name (None without groups)."""


def counts_builder(
    table: pd.DataFrame,
    intervals: Intervals,
    selection: Selection,
    cumulative: bool,
    replicates: int | None,
    options: dict[str, Any],
) -> tuple[Build, pd.DataFrame]:
    """Return a function that builds each group's counts, and the table to give it.

    If the counts are `cumulative`, the table that is returned holds their differences.
    """
    if selection.time and not selection.end and not intervals.notes:
        suspicions.check_times_are_starts(selection.names["time"], table["start"])
    if cumulative:
        table = intervals.differences(table)
    else:
        suspicions.check_counts_are_not_cumulative(table, selection.names["count"])
    edges = intervals.edges(table, intervals.window)
    check_size(_number_of_groups(table), len(edges) - 1)

    def build(part: pd.DataFrame, group: str | None) -> Events:
        # Each group's own rows set its uneven intervals.
        group_edges = (
            intervals.edges(part, edges[[0, -1]])
            if cumulative or (not selection.time and "end" in part)
            else edges
        )
        return intervals.events(part, group_edges, _replicates(part, replicates), **options)

    return build, table


def events_builder(
    table: pd.DataFrame,
    selection: Selection,
    from_zero: bool,
    replicates: int | None,
    options: dict[str, Any],
) -> Build:
    """Return a function that builds each group's event times or points.

    `options` go to `Events`. If they have no window, one that all the groups share is chosen here.
    """
    check_size(_number_of_groups(table), 0)
    subjects = selection.subjects
    if subjects is not None and replicates is None:
        if subjects.caution:
            checks.warn(subjects.caution)
        subjects.warn_of_uneven_groups(selection.replicate_windows)
    if (windows := selection.replicate_windows) is not None:
        if replicates is not None:
            raise ValueError("windows gives the replicates' number: leave out replicates=.")
        if options["window"] is None:
            options["window"] = windows["from"].min(), windows["to"].max()
        return lambda part, group: watched_events(part, windows, group, **options)
    if options["window"] is None and from_zero:
        options["window"] = 0 * table["start"].max(), table["start"].max()
        checks.warn(
            "No window was given, so it ends with the last event. "
            "If observation went on, pass window=."
        )
    if "group" in table and (
        missing := [k for k in ("window", "region") if options.get(k, ()) is None]
    ):
        every = _events(table, 1, **options)
        options |= {name: getattr(every, name) for name in missing}
    if subjects is not None and replicates is None:
        checks.warn(
            f"{plural(subjects.members['replicate'].nunique(), 'replicate')} appear in the table. "
            "If others had no event, and so no row, give their full number with replicates=. "
            "If they were watched for different times, give those with windows=."
        )

    def build(part: pd.DataFrame, group: str | None) -> Events:
        if subjects is not None and replicates is None:
            return _events(part, subjects.number_in(group), **options)
        return _events(part, _replicates(part, replicates) or 1, **options)

    return build


def _number_of_groups(table: pd.DataFrame) -> int:
    return table["group"].nunique() if "group" in table else 1


def _events(table: pd.DataFrame, replicates: int, **options: Any) -> Events:
    positions = table["start"] if "start" in table else table.filter(["x", "y", "z"]).to_numpy()
    if "start" in table and "x" in table:
        options["places"] = table[["x", "y"]].to_numpy()
    events = Events(positions, replicates=replicates, marks=table.get("mark"), **options)
    if replicates > 1 and "replicate" in table:
        owners = pd.factorize(table["replicate"])[0]
        events._replicates = Replicates.of(events.axis, positions, owners, replicates)
    return events


def _replicates(table: pd.DataFrame, stated: int | None) -> int | None:
    """Return the `stated` number of replicates, or else the number in the table, if it has any."""
    n_in_table = table["replicate"].nunique() if "replicate" in table else None
    if stated is not None and checks.positive_integer("replicates", stated) < (n_in_table or 1):
        raise ValueError(f"replicates is {stated}, but {n_in_table} appear in the table.")
    return stated or n_in_table
