"""From the parsed arguments to the events, the models, the sampling and the folder."""

import argparse
import itertools
import json
import sys
from pathlib import Path
from typing import Any

import pandas as pd

import pymc_intensity as pmi
from pymc_intensity.workflow.checks.diagnostics import MIN_ESS
from pymc_intensity.workflow.files.saving import write_whole
from pymc_intensity.workflow.scoring.zoo import chosen_models
from pymc_intensity_cli import say
from pymc_intensity_cli.arguments import DATASETS, READER

MAX_GROUPS, MOST_DRAWS = 100, 2000


def saved_fits(arguments: argparse.Namespace) -> dict[str, Any]:
    path = Path(arguments.data)
    if arguments.data in DATASETS and not path.is_file():
        return {}
    if not (path.is_dir() or path.suffix == ".nc"):
        return {}
    paths = sorted(path.glob("*.nc")) if path.is_dir() else [path]
    if arguments.command not in ("report", "forecast") or not paths:
        raise ValueError(f"{path} is no data file. Only report and forecast take saved fits.")
    _refuse_reader_options(arguments, "saved fits", "fold", "models", "model", "set")
    return {found.stem: pmi.load(found) for found in paths}


def _refuse_reader_options(arguments: argparse.Namespace, what: str, *more: str) -> None:
    if given := [name for name in (*READER, *more) if getattr(arguments, name, None) is not None]:
        raise ValueError(f"--{given[0].replace('_', '-')} is for reading a data file, not {what}.")


def read_series(arguments: argparse.Namespace) -> dict[Any, pmi.Events]:
    if arguments.data in DATASETS and not Path(arguments.data).is_file():
        _refuse_reader_options(arguments, "a bundled data set")
        read = getattr(pmi.datasets, arguments.data)()
    elif not Path(arguments.data).exists():
        raise ValueError(f"{arguments.data} is neither a file nor one of {', '.join(DATASETS)}.")
    else:
        options = {name: v for name in READER if (v := getattr(arguments, name)) is not None}
        for name in {"window", "covariates"} & set(options):
            if len(options[name]) == 1 and isinstance(options[name][0], str):
                (options[name],) = options[name]  # perhaps a file
        for name in {"window", "gaps"} & set(options):
            if isinstance(options[name], str):
                continue
            if len(options[name]) % 2:
                raise ValueError(f"--{name} takes pairs of a start and an end.")
            pairs = list(zip(options[name][::2], options[name][1::2], strict=True))
            options[name] = pairs[0] if name == "window" and len(pairs) == 1 else pairs
        if options.get("epoch") == "none":
            options["epoch"] = False
        if len(options.get("windows", ())) == 1:
            (options["windows"],) = options["windows"]  # a column, or a file
        read = pmi.read_events(arguments.data, **options, quiet=True)
    series = read if isinstance(read, dict) else {None: read}
    if len(series) > MAX_GROUPS:
        raise ValueError(
            f"There are {len(series):,} groups, and a report holds up to {MAX_GROUPS}: "
            "use sample_many in Python."
        )
    for note in next(iter(series.values())).notes:
        if not note.startswith("Skipped"):  # which came as a warning
            say(note)
    return (
        series if arguments.fold is None else {n: e.fold(arguments.fold) for n, e in series.items()}
    )


def models_asked(arguments: argparse.Namespace, events: pmi.Events) -> dict[str, dict[str, Any]]:
    if arguments.command not in ("fit", "forecast"):
        return chosen_models(getattr(arguments, "models", None))
    options = {}
    for setting in arguments.set or []:
        name, equals, text = setting.partition("=")
        if not equals:
            raise ValueError(f"--set takes OPTION=VALUE, not {setting!r}.")
        try:
            options[name] = json.loads(text.lower() if text in ("True", "False") else text)
        except ValueError:
            options[name] = text
    usual = "gamma_chain" if events.ndim == 1 else "sparse_gp"
    usual = "additive" if arguments.command == "forecast" and not events.period else usual
    return chosen_models({arguments.model or usual: options})


def out_folder(arguments: argparse.Namespace) -> Path:
    suffixes = itertools.chain([""], (f"-{k}" for k in itertools.count(2)))
    stem = Path(arguments.data).resolve().stem.removesuffix("-results")
    kind = (
        arguments.command if arguments.command in ("report", "forecast", "backtest") else "results"
    )
    names = (Path(f"{stem}-{kind}{suffix}") for suffix in suffixes)
    return arguments.out or next(name for name in names if arguments.force or not name.exists())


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


def make_room(folder: Path, files: list[Path], force: bool) -> None:
    for path in files:
        if path.exists() and not force:
            raise ValueError(f"{path} exists; pass --force to overwrite it.")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, and --out needs a folder.")


def labelled(table: pd.DataFrame, group: str | None, **more: str) -> pd.DataFrame:
    labels = more if group is None else {"group": group, **more}
    return table.assign(**{k: as_text(v) for k, v in labels.items()})[[*labels, *table]]


def write_csv(path: Path, tables: list[pd.DataFrame]) -> None:
    write_whole(path, pd.concat(tables).to_csv(index=False, lineterminator="\n").encode())
