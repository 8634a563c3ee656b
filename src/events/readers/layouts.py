"""This module reshapes other layouts into a table with one row for each event or interval.

The result's index is still the row of the file that each entry came from.
"""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from pymc_intensity._types import Column
from pymc_intensity.events.describe import plural
from pymc_intensity.events.readers.cells import is_moment, is_value
from pymc_intensity.events.readers.columns import Rows
from pymc_intensity.events.readers.intervals import by_series
from pymc_intensity.events.readers.parsing import Parser
from pymc_intensity.events.readers.texts import is_blank

NUMBERED = r"(?:[Ww]|[Ww]k|[Ww]eek|[Dd]ay|[Mm]onth)[ _]?(\d+)"
"""A heading such as W0 or week_12."""


def time_headings(rows: Rows, taken: list[Column], numbers: bool) -> list[str]:
    """Return the names of the columns that are headed by times, if there are several.

    If `numbers` is set, plain numbers such as years count as times too.
    """
    names = [name for name in rows.kinds(taken) if (is_value if numbers else is_moment)(name)]
    if len(names) < 2:
        names = [name for name in rows.kinds(taken) if re.fullmatch(NUMBERED, name)]
        return names if len(names) > 3 else []
    return names


def unit_of(headings: list[str]) -> str | None:
    """Return the unit of time of numbered headings such as W0 and W1, or None for others."""
    if not re.fullmatch(NUMBERED, headings[0]):
        return None
    return {"w": "week", "d": "day", "m": "month"}[headings[0][0].lower()]


def from_wide(
    rows: Rows,
    table: pd.DataFrame,
    headings: list[str],
    times: Callable[[list[pd.Series]], pd.Series],
) -> pd.DataFrame:
    """Reshape a wide table to a row for each count. The `headings` are the intervals' starts."""
    header = pd.Series(headings, name="the header")
    starts = times([header.str.replace(f"^{NUMBERED}$", r"\1", regex=True)])
    if starts.isna().any():
        raise ValueError(f"The column name {headings[starts.isna().argmax()]!r} is not a time.")
    long = from_columns(rows, table, [*headings], "start")
    return long.assign(start=starts[pd.Index(headings).get_indexer(long["start"])].array)


def from_columns(rows: Rows, table: pd.DataFrame, columns: list[Column], key: str) -> pd.DataFrame:
    """Stack several columns of counts, and put each one's name in the column `key`."""
    counts = {rows.column(name).name: counts_in(rows, name) for name in columns}
    table = table.loc[rows.table.index]
    if key == "group" and key in table:
        return pd.concat(
            table.assign(group=table[key] + f", {n}", count=v) for n, v in counts.items()
        )
    return pd.concat(table.assign(**{key: name}, count=values) for name, values in counts.items())


def counts_in(rows: Rows, column: Column) -> pd.Series:
    """Parse a column of counts, keeping empty cells as NaN."""
    return rows.values([column], "count", lambda c: rows.parser.numbers(c[0], True), False)


def from_trials(grid: pd.DataFrame, parser: Parser) -> pd.DataFrame:
    """Reshape a grid, each row of which holds one replicate's times, to a row for each event."""
    cells = pd.Series(grid.to_numpy().ravel(), np.repeat(grid.index, grid.shape[1]), name="times")
    cells = cells[~is_blank(cells).to_numpy()]
    times = parser.numbers(cells.reset_index(drop=True)).set_axis(cells.index)
    if (bad := times.isna()).any():
        raise ValueError(
            f"{plural(int(bad.sum()), 'cell')} cannot be read as a time; the first is "
            f"{cells[bad].iloc[0]!r}, in row {bad.idxmax()}. Begin a line of words with #."
        )
    return pd.DataFrame({"start": times, "replicate": times.index})


def from_interarrivals(table: pd.DataFrame) -> pd.DataFrame:
    """Add up the times between events, in the rows' order, to times since 0."""
    gaps = table["start"]
    if gaps.dtype.kind == "M":
        raise ValueError("interarrival=True needs numbers or durations, and these are datetimes.")
    if (negative := gaps < 0 * gaps).any():
        raise ValueError(f"The time between events is negative in row {negative.idxmax()}.")
    return table.assign(start=by_series(table)["start"].cumsum())
