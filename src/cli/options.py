"""From the parsed arguments to the options for sampling, and from tables to files."""

import argparse
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_intensity.workflow.checks.diagnostics import MIN_ESS
from pymc_intensity.workflow.files.saving import write_whole

MOST_DRAWS = 2000


def as_text(text: str) -> str:
    """A spreadsheet takes a cell that begins with one of these for a formula."""
    return "'" + text if text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] in "\t\r" else text


def sampling(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {key: getattr(arguments, key) for key in ("draws", "tune", "chains", "cores", "ess")}
    options: dict[str, Any] = {key: value for key, value in given.items() if value}
    if arguments.method == "laplace":
        options["method"] = arguments.method
    elif "draws" not in options:
        options = {"ess": MIN_ESS, "draws": MOST_DRAWS} | options
    bar = "combined" if sys.stdout.isatty() and not arguments.quiet else False
    return options | {"progressbar": bar, "random_seed": arguments.seed}


def by_series(table: pd.DataFrame) -> pd.DataFrame:
    """For a file. The total has an empty name."""
    names = ["" if pd.isna(name) else as_text(str(name)) for name in table["series"]]
    return table.assign(series=names)


def labelled(table: pd.DataFrame, group: str | None, **more: str) -> pd.DataFrame:
    labels = more if group is None else {"group": group, **more}
    return table.assign(**{k: as_text(v) for k, v in labels.items()})[[*labels, *table]]


def write_csv(path: Path, tables: list[pd.DataFrame]) -> None:
    write_whole(path, pd.concat(tables).to_csv(index=False, lineterminator="\n").encode())
