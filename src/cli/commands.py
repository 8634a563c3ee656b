"""What `fit`, `compare` and `report` do. All three write the same files."""

import argparse
import itertools
import json
import sys
import warnings
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

import pymc_intensity as pmi
from pymc_intensity._compat import Result
from pymc_intensity.workflow.checks.diagnostics import MIN_ESS
from pymc_intensity.workflow.files import reporting
from pymc_intensity.workflow.files.saving import file_stem, write_whole
from pymc_intensity.workflow.scoring.zoo import Comparison, chosen_models, compared, fit_in_turn
from pymc_intensity_cli import say
from pymc_intensity_cli.arguments import DATASETS, READER

MAX_GROUPS, MOST_DRAWS = 100, 2000


def run(arguments: argparse.Namespace) -> int:
    heard: list[str] = []

    def show(message: object, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, pmi.IntensityWarning):
            say(f"warning: {message}")
            heard.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", pmi.IntensityWarning)
        warnings.showwarning = show
        return _run(arguments, heard)


def _run(arguments: argparse.Namespace, heard: list[str]) -> int:
    saved = _saved_fits(arguments)
    series = {None: pmi.events_of(next(iter(saved.values())))} if saved else _series(arguments)
    models = {} if saved else _models(arguments, next(iter(series.values())))
    folder = _folder(arguments)
    places = {name: folder if name is None else folder / file_stem(name) for name in series}
    files = [place / f"{model}.nc" for place in places.values() for model in models]
    files += [place / "curves.png" for place in places.values()]
    for path in [folder / "report.html", folder / "curves.csv", *files]:
        if path.exists() and not arguments.force:
            raise ValueError(f"{path} exists; pass --force to overwrite it.")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, and --out needs a folder.")
    # Doubts about the data belong in the report. Those about a fit come again in its checks.
    doubts = [text for text in heard if not text.startswith("Skipped")]
    tables: list[pd.DataFrame] = []
    sections, status = [], 0
    for name, events in series.items():
        heading = "" if name is None else f"<h1>Group {escape(name)}</h1>"
        print(
            "" if name is None else f"\nGroup {name!r}",
            events,
            sep="\n" * (name is not None),
            flush=True,
        )
        try:
            result = (
                compared(saved, arguments.refits, arguments.seconds, {}, {}, {})
                if saved
                else _fitted(events, models, arguments, places[name])
            )
        except KeyboardInterrupt:
            if not tables:
                raise
            status = 130
            break
        except ValueError as error:
            if name is None:
                raise
            say(f"warning: group {name!r}: {error}")
            sections.append(f'{heading}<p class="fault">{escape(str(error))}</p>')
            status = 1
            continue
        print(f"\n{result}\n")
        places[name].mkdir(parents=True, exist_ok=True)
        write_whole(
            places[name] / "curves.png", reporting.png(reporting.curves_figure(result.fits))
        )
        sections.append(heading + reporting.section(result, events, doubts))
        for model, idata in (
            result.fits | ({"ensemble": result.stack} if len(result.fits) > 1 else {})
        ).items():
            labels = {"model": model} if name is None else {"group": name, "model": model}
            table = pmi.curve_table(idata)
            tables.append(
                table.assign(**{k: _as_text(v) for k, v in labels.items()})[[*labels, *table]]
            )
        if result.interrupted:
            status = 130
            break
        status = status or int(bool(result.failures))
    if not tables:
        raise ValueError("No group could be fitted.")
    write_whole(
        folder / "curves.csv", pd.concat(tables).to_csv(index=False, lineterminator="\n").encode()
    )
    title = f"The rate behind {Path(arguments.data).name}"
    write_whole(folder / "report.html", reporting.page(title, "\n".join(sections)))
    print(f"The report is {folder / 'report.html'}")
    return status


def _as_text(text: str) -> str:
    """A spreadsheet takes a cell that begins with one of these for a formula."""
    return "'" + text if text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] in "\t\r" else text


def _saved_fits(arguments: argparse.Namespace) -> dict[str, Any]:
    path = Path(arguments.data)
    if arguments.data in DATASETS and not path.is_file():
        return {}
    if not (path.is_dir() or path.suffix == ".nc"):
        return {}
    paths = sorted(path.glob("*.nc")) if path.is_dir() else [path]
    if arguments.command != "report" or not paths:
        raise ValueError(
            f"{path} is no data file. Only report takes saved fits, or a folder that holds some."
        )
    _refuse_reader_options(arguments, "saved fits", "fold", "models")
    return {found.stem: pmi.load(found) for found in paths}


def _refuse_reader_options(arguments: argparse.Namespace, what: str, *more: str) -> None:
    if given := [name for name in (*READER, *more) if getattr(arguments, name) is not None]:
        raise ValueError(f"--{given[0].replace('_', '-')} is for reading a data file, not {what}.")


def _series(arguments: argparse.Namespace) -> dict[Any, pmi.Events]:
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


def _models(arguments: argparse.Namespace, events: pmi.Events) -> dict[str, dict[str, Any]]:
    if arguments.command != "fit":
        return chosen_models(arguments.models)
    options = {}
    for setting in arguments.set or []:
        name, equals, text = setting.partition("=")
        if not equals:
            raise ValueError(f"--set takes OPTION=VALUE, not {setting!r}.")
        try:
            options[name] = json.loads(text.lower() if text in ("True", "False") else text)
        except ValueError:
            options[name] = text
    return chosen_models(
        {arguments.model or ("gamma_chain" if events.ndim == 1 else "sparse_gp"): options}
    )


def _fitted(
    events: pmi.Events, models: dict[str, Any], arguments: argparse.Namespace, folder: Path
) -> Comparison:
    given = {key: getattr(arguments, key) for key in ("draws", "tune", "chains", "cores", "ess")}
    options: dict[str, Any] = {key: value for key, value in given.items() if value}
    options = options if "draws" in options else {"ess": MIN_ESS, "draws": MOST_DRAWS} | options
    options["progressbar"] = "combined" if sys.stdout.isatty() and not arguments.quiet else False
    chosen = None if arguments.command != "fit" and not arguments.models else models
    options["random_seed"] = arguments.seed

    def keep(name: str, idata: Result) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        pmi.save(idata, folder / f"{name}.nc", slim=arguments.slim)

    budget = arguments.refits, arguments.seconds
    return fit_in_turn(events, chosen, *budget, not arguments.quiet, options, keep)


def _folder(arguments: argparse.Namespace) -> Path:
    suffixes = itertools.chain([""], (f"-{k}" for k in itertools.count(2)))
    stem = Path(arguments.data).resolve().stem.removesuffix("-results")
    kind = "report" if arguments.command == "report" else "results"
    names = (Path(f"{stem}-{kind}{suffix}") for suffix in suffixes)
    return arguments.out or next(name for name in names if arguments.force or not name.exists())
