"""This module turns the parsed arguments into sampling options, and tables into CSV files."""

import argparse
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_intensity.workflow.checks.diagnostics import MIN_ESS
from pymc_intensity.workflow.files.saving import write_whole

# Without --draws, a chain stops at this many draws even short of the target ESS. A judgement.
MOST_DRAWS = 2000


def as_text(text: str) -> str:
    """Put a quote before text that a spreadsheet would otherwise take for a formula."""
    return "'" + text if text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] in "\t\r" else text


def sampling(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the options for `sample` that the flags ask for."""
    flags = {key: getattr(arguments, key) for key in ("draws", "tune", "chains", "cores", "ess")}
    options: dict[str, Any] = {key: value for key, value in flags.items() if value}
    if arguments.method == "laplace":
        options["method"] = arguments.method
    elif "draws" not in options:
        options = {"ess": MIN_ESS, "draws": MOST_DRAWS} | options
    bar = "combined" if sys.stdout.isatty() and not arguments.quiet else False
    return options | {"progressbar": bar, "random_seed": arguments.seed}


def by_series(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with its series' names made safe for a CSV file; the total's is empty."""
    names = ["" if pd.isna(name) else as_text(str(name)) for name in table["series"]]
    return table.assign(series=names)


def labelled(table: pd.DataFrame, group: str | None, **more: str) -> pd.DataFrame:
    """Return the table with its group, and any `more` labels, as its first columns."""
    labels = more if group is None else {"group": group, **more}
    return table.assign(**{k: as_text(v) for k, v in labels.items()})[[*labels, *table]]


def write_csv(path: Path, tables: list[pd.DataFrame]) -> None:
    write_whole(path, pd.concat(tables).to_csv(index=False, lineterminator="\n").encode())
