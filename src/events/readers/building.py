"""From the reader's table of values to the `Events` of each group."""

from collections.abc import Callable
from typing import Any, TypeAlias

import pandas as pd

from pymc_intensity.events import checks
from pymc_intensity.events.describe import plural
from pymc_intensity.events.events import Events
from pymc_intensity.events.readers import doubts
from pymc_intensity.events.readers.intervals import Intervals
from pymc_intensity.events.readers.selection import Selection
from pymc_intensity.events.readers.size import check_size
from pymc_intensity.events.readers.windows import watched_events
from pymc_intensity.events.time.replicates import Replicates

Build: TypeAlias = Callable[[pd.DataFrame, str | None], Events]
"""From a group's rows and its name, which is None if there are no groups, to its events."""


def counts_builder(
    table: pd.DataFrame,
    intervals: Intervals,
    asked: Selection,
    cumulative: bool,
    replicates: int | None,
    shared: dict[str, Any],
) -> tuple[Build, pd.DataFrame]:
    if asked.time and not asked.end and not intervals.notes:
        doubts.about_starts(asked.names["time"], table["start"])
    if cumulative:
        table = intervals.differences(table)
    else:
        doubts.about_counts(table, asked.names["count"])
    edges = intervals.edges(table, intervals.window)
    check_size(_number_of_groups(table), len(edges) - 1)

    def build(part: pd.DataFrame, group: str | None) -> Events:
        # Each group's own rows set its uneven intervals.
        own = (
            intervals.edges(part, edges[[0, -1]])
            if cumulative or (not asked.time and "end" in part)
            else edges
        )
        return intervals.events(part, own, _replicates(part, replicates), **shared)

    return build, table


def events_builder(
    table: pd.DataFrame,
    asked: Selection,
    from_zero: bool,
    replicates: int | None,
    shared: dict[str, Any],
) -> Build:
    check_size(_number_of_groups(table), 0)
    subjects = asked.subjects
    if subjects is not None and replicates is None:
        if subjects.doubt:
            checks.warn(subjects.doubt)
        subjects.warn_of_uneven_groups(asked.own_windows)
    if (own := asked.own_windows) is not None:
        if replicates is not None:
            raise ValueError("windows gives the replicates' number: leave out replicates=.")
        if shared["window"] is None:
            shared["window"] = own["from"].min(), own["to"].max()
        return lambda part, group: watched_events(part, own, group, **shared)
    if shared["window"] is None and from_zero:
        shared["window"] = 0 * table["start"].max(), table["start"].max()
        checks.warn(
            "No window was given, so it ends with the last event. "
            "If observation went on, pass window=."
        )
    if shared["window"] is None and "group" in table:
        shared["window"] = _events(table, 1, **shared).window
    if subjects is not None and replicates is None:
        checks.warn(
            f"{plural(subjects.members['replicate'].nunique(), 'replicate')} appear in the table. "
            "If others had no event, and so no row, give their full number with replicates=. "
            "If they were watched for different times, give those with windows=."
        )

    def build(part: pd.DataFrame, group: str | None) -> Events:
        if subjects is not None and replicates is None:
            return _events(part, subjects.number_in(group), **shared)
        return _events(part, _replicates(part, replicates) or 1, **shared)

    return build


def _number_of_groups(table: pd.DataFrame) -> int:
    return table["group"].nunique() if "group" in table else 1


def _events(table: pd.DataFrame, replicates: int, **options: Any) -> Events:
    positions = table["start"] if "start" in table else table.filter(["x", "y", "z"]).to_numpy()
    events = Events(positions, replicates=replicates, marks=table.get("mark"), **options)
    if replicates > 1 and "replicate" in table:
        owners = pd.factorize(table["replicate"])[0]
        events._replicates = Replicates.of(events.axis, positions, owners, replicates)
    return events


def _replicates(table: pd.DataFrame, stated: int | None) -> int | None:
    seen = table["replicate"].nunique() if "replicate" in table else None
    if stated is not None and checks.positive_integer("replicates", stated) < (seen or 1):
        raise ValueError(f"replicates is {stated}, but {seen} appear in the table.")
    return stated or seen
