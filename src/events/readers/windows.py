"""This module reads each replicate's separate window, from the events' table or a second one."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_intensity._types import Column
from pymc_intensity.events.events import Events
from pymc_intensity.events.inputs import OutsideWindowError
from pymc_intensity.events.readers.cells import plain
from pymc_intensity.events.readers.columns import Condition, Rows, listed, report_skipped
from pymc_intensity.events.readers.tables import Source
from pymc_intensity.events.readers.texts import labels

Times = Callable[[list[pd.Series]], pd.Series]


def is_table(windows: object) -> bool:
    """Return whether `windows` is a file, a DataFrame or a dictionary, and not names of columns."""
    named = isinstance(windows, str) and bool(Path(windows).suffix) and Path(windows).is_file()
    return named or isinstance(windows, Path | pd.DataFrame | Mapping)


def columns_of(windows: object) -> list[Column]:
    """Return the columns of the events' table that `windows` names."""
    names = [] if is_table(windows) else listed(windows)
    if len(names) > 2 or not all(isinstance(name, str | int) for name in names):
        raise ValueError(
            "windows must be the column of each replicate's end, the columns of its start and "
            "end, a dictionary of (start, end) by replicate, or a table of them."
        )
    return names


def table_of(windows: Any, replicate: list[Column]) -> pd.DataFrame | None:
    """Return the rows of `windows` if it is a file or a DataFrame, and otherwise None."""
    if not is_table(windows) or isinstance(windows, Mapping):
        return None
    return pd.concat(Source(windows, [*replicate, "end"]).tables())


def filters_on(table: pd.DataFrame | None, filters: list[Condition]) -> list[Condition]:
    """Return the filters that apply to a table of windows, other than to its start and end."""
    columns = set() if table is None else set(map(plain, table)) - {"start", "end"}
    return [condition for condition in filters if plain(condition[0]) in columns]


def read_windows(
    windows: Any,
    rows: Rows,
    keys: dict[str, list[Column]],
    times: Times,
    filters: list[Condition],
) -> pd.DataFrame:
    """Return a table with each replicate's `from`, `to`, `replicate` and perhaps `group`.

    Rows of the events' table that have no time still give their replicate a window.
    """
    names = columns_of(windows)
    if isinstance(windows, Mapping):
        replicate_names = labels(pd.Series([", ".join(map(str, listed(key))) for key in windows]))
        return pd.DataFrame(list(windows.values()), columns=["from", "to"]).assign(
            replicate=replicate_names
        )
    if (listing := table_of(windows, keys["replicate"])) is not None:
        rows = Rows(listing, rows.parser)
        rows.keep(filters_on(listing, filters))
        present = set(map(plain, rows.table))
        names = ["start", "end"] if "start" in present else ["end"]
        keys = {k: v for k, v in keys.items() if k == "replicate" or set(map(plain, v)) <= present}
    rows, parsed = Rows(rows.table, rows.parser), {}
    for key, name in zip(["from", "to"][-len(names) :], names, strict=True):
        parsed[key] = rows.values([name], "window", times)
    parsed |= {key: rows.labels(columns, key) for key, columns in keys.items() if columns}
    if is_table(windows):
        report_skipped(rows.skipped)
    table = pd.DataFrame({key: values[rows.table.index] for key, values in parsed.items()})
    if "from" not in table:
        if table["to"].dtype.kind == "M":
            raise ValueError("windows needs a start as well as an end, since these are datetimes.")
        table["from"] = 0 * table["to"]
    table = table.drop_duplicates()
    if (twice := table.duplicated([key for key in keys if key in table])).any():
        raise ValueError(
            f"windows: replicate {table['replicate'][twice].iloc[0]!r} has another window in row "
            f"{twice.idxmax()} than in an earlier one."
        )
    return table


def watched_events(
    table: pd.DataFrame, windows: pd.DataFrame, group: str | None, **options: Any
) -> Events:
    """Build the `Events` of one group whose replicates each have their own window."""
    if "group" in windows:
        windows = windows[windows["group"] == group]
    if (unknown := ~table["replicate"].isin(windows["replicate"])).any():
        raise ValueError(
            f"windows has none for replicate {table['replicate'][unknown].iloc[0]!r}, "
            f"of row {unknown.idxmax()}."
        )
    by_name = dict(iter(table.groupby("replicate")))
    parts = [by_name.get(name, table[:0]) for name in windows["replicate"]]
    marks = [part["mark"] for part in parts] if "mark" in table else None
    pairs = list(zip(windows["from"], windows["to"], strict=True))
    try:
        return Events.from_replicates(
            [p["start"] for p in parts], windows=pairs, marks=marks, **options
        )
    except OutsideWindowError as error:
        name = windows["replicate"].iloc[error.replicate]
        raise ValueError(
            f"Replicate {name!r} has an event at {error.time}, outside its window."
        ) from None
