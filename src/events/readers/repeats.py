"""This module handles rows that repeat one event, or one interval's count."""

import numpy as np
import pandas as pd

from pymc_intensity._types import Column
from pymc_intensity.events import checks
from pymc_intensity.events.describe import plural
from pymc_intensity.events.inputs import sortable
from pymc_intensity.events.readers.columns import Rows
from pymc_intensity.events.readers.texts import labels
from pymc_intensity.events.time import rounding

SERIES = ["group", "replicate"]
PLACES = ["start", "end", "x", "y", "z"]


def once_each(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the first of the rows that have the same time or place, and the same count if any."""
    keys = table.filter([*SERIES, *PLACES, "count"])
    is_repeat = keys.duplicated()
    if "count" in table and (differing := is_repeat & ~table.duplicated()).any():
        checks.warn(
            f"In {plural(int(differing.sum()), 'repeated row')}, the exposure or a covariate "
            f"differs from that of the row kept; the first is row {differing.idxmax()}."
        )
    return table[~is_repeat.to_numpy()]


def once_for_each_id(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the earliest of the rows that share an `id`."""
    ordered = table.sort_values("start", kind="stable") if "start" in table else table
    is_repeat = ordered.filter([*SERIES, "id"]).duplicated()
    return table[~is_repeat[table.index].to_numpy()].drop(columns="id")


def warn_of_shared_times(rows: Rows, taken: list[Column], table: pd.DataFrame) -> None:
    """Warn if far more rows of one series share a time than its rounding explains."""
    if "x" in table:  # events at different places are no repeats of each other
        return
    if series := list(table.filter(SERIES)):
        table = table[(table[series] == table[series].mode().iloc[0]).all(axis=1)]
    if not rounding.come_in_batches(np.sort(sortable("time", table["start"]))):
        return
    distinct, advice = table["start"].nunique(), "repeated='once'"
    for name in rows.kinds(taken):
        ids = labels(rows.column(name))[table.index]
        if ids.nunique() < len(table) and abs(ids.nunique() / distinct - 1) < 0.05:
            if table["start"].groupby(ids).nunique().mean() < 1.05:
                advice += f", or event_id={name!r} to go by that column"
            break
    checks.warn(
        f"{len(table):,} rows have only {distinct:,} different times, and each row was read as an "
        f"event. To count the rows that share a time as one event, pass {advice}."
    )
