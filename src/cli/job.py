"""This module reads and checks all that a command can without PyMC, which is slow to import."""

import argparse
import io
import itertools
import json
import tempfile
from collections.abc import Mapping
from contextlib import redirect_stderr
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

from pymc_intensity.events import Events, Panel, datasets
from pymc_intensity.events.panels.limits import USUAL_STEPS, check_cells
from pymc_intensity.events.panels.neighbours import Neighbours, labelled
from pymc_intensity.events.panels.patterns import are_patterns
from pymc_intensity.events.readers.reading import read_events
from pymc_intensity.events.readers.size import size_check
from pymc_intensity.events.space.districts import Districts
from pymc_intensity_cli import say
from pymc_intensity_cli.arguments import (
    DATASETS,
    FORECAST_COMMANDS,
    JUDGING_COMMANDS,
    POOLING_COMMANDS,
    READER,
)
from pymc_intensity_cli.future import FutureValues
from pymc_intensity_cli.models import MODELS, QUICK_MODELS
from pymc_intensity_cli.subjects import asks_for_subjects, read_subjects, subject_models

# A report holds at most this many groups that are fitted separately. A judgement.
MAX_GROUPS = 100
Models = dict[str, dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Job:
    """A command's checked arguments, with either `saved` fits or `series` of events.

    `models` is None if no flag names any.

    `future` has a forecast's exposure and covariates, for all the series or by their names.
    """

    arguments: argparse.Namespace
    saved: list[Path]
    series: dict[Any, Events | Panel]
    models: Models | None
    future: FutureValues
    folder: Path

    @classmethod
    def of(cls, arguments: argparse.Namespace) -> Self:
        saved, options, future = (
            _saved_fits(arguments),
            _settings(arguments),
            FutureValues.of(arguments),
        )
        if asks_for_subjects(arguments):
            baselines, folder = subject_models(arguments, options), _out_folder(arguments)
            return cls(
                arguments, saved, {None: read_subjects(arguments)}, baselines, future, folder
            )
        named = [arguments.model] if getattr(arguments, "model", None) else None
        named = named or getattr(arguments, "models", None)
        if named == ["recurrent"]:
            raise ValueError("The model recurrent reads a file of spells: name their --subject.")
        if unknown := [name for name in named or () if name not in MODELS]:
            raise ValueError(f"No model is named {unknown[0]!r}; choose from {', '.join(MODELS)}.")
        folder = _out_folder(arguments)
        series = {} if saved else _read_series(arguments)
        if series and not named:
            named = _usual_models(arguments, next(iter(series.values())))
        if getattr(arguments, "neighbours", None) and not saved:
            options["neighbours"] = arguments.neighbours
        models = dict.fromkeys(named, options) if named else None
        _check_options(arguments, models)
        for events in series.values():
            _check_lengths(arguments, as_one(events))
        return cls(arguments, saved, series, models, future, folder)

    def refuse_to_overwrite(self, files: list[Path]) -> None:
        _refuse_to_overwrite(files, self.arguments)


def as_one(events: Events | Panel) -> Events:
    """Return a panel's total, or a single series unchanged."""
    return events.total if isinstance(events, Panel) else events


def _saved_fits(arguments: argparse.Namespace) -> list[Path]:
    """Return the files of the saved fits that DATA names, or none if it names data."""
    path = Path(arguments.data)
    if arguments.data in DATASETS and not path.is_file():
        return []
    if not (path.is_dir() or path.suffix == ".nc"):
        return []
    paths = sorted(path.glob("*.nc")) if path.is_dir() else [path]
    if arguments.command not in ("report", "forecast") or not paths:
        raise ValueError(f"{path} is no data file. Only report and forecast take saved fits.")
    _refuse_reader_options(arguments, "saved fits", "fold", "neighbours", "models", "model", "set")
    if arguments.command == "forecast" and len(paths) > 1:
        raise ValueError(f"{arguments.data} holds {len(paths)} fits: name the file of one.")
    paths[0].stat()
    return paths


def _refuse_reader_options(arguments: argparse.Namespace, what: str, *more: str) -> None:
    if flags := [name for name in (*READER, *more) if getattr(arguments, name, None) is not None]:
        raise ValueError(f"--{flags[0].replace('_', '-')} is for reading a data file, not {what}.")


def _read_series(arguments: argparse.Namespace) -> dict[Any, Events | Panel]:
    """Read the data as events by group. The key is None for a single series or a panel."""
    if arguments.data in DATASETS and not Path(arguments.data).is_file():
        _refuse_reader_options(arguments, "a bundled data set")
        read = getattr(datasets, arguments.data)()
    elif not Path(arguments.data).exists():
        raise ValueError(f"{arguments.data} is neither a file nor one of {', '.join(DATASETS)}.")
    else:
        options = {name: v for name in READER if (v := getattr(arguments, name)) is not None}
        for name in {"window", "region", "covariates"} & set(options):
            if len(options[name]) == 1 and isinstance(options[name][0], str):
                (options[name],) = options[name]  # perhaps a file
        for name in {"window", "region", "gaps"} & set(options):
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
        with size_check(partial(_refuse_too_many, arguments)):
            read = read_events(arguments.data, **options, quiet=True)
    is_pooled = getattr(arguments, "pool", False) or isinstance(read, Panel)
    series = dict(read) if isinstance(read, Mapping) else {None: read}
    for note in next(iter(series.values())).notes:
        if not note.startswith("Skipped"):  # which came as a warning
            say(note)
    period = getattr(arguments, "fold", None)
    if is_pooled and getattr(arguments, "regions", None):
        raise ValueError("--regions is for times with places, and takes no --pool.")
    if is_pooled:
        return {None: _pooled(series, arguments)}
    if getattr(arguments, "neighbours", None):
        raise ValueError("--neighbours goes with --pool.")
    if (pattern := next(iter(series.values()))._places) is not None:
        _quick_by_default(arguments)
    if regions := getattr(arguments, "regions", None):
        if pattern is None:
            raise ValueError("--regions is for events that have --time and coordinates.")
        Districts.of(pattern, regions)  # for its checks
    return (
        series if period is None else {name: events.fold(period) for name, events in series.items()}
    )


def read_quietly(arguments: argparse.Namespace) -> None:
    """Raise whatever reading the data would, and print nothing."""
    with redirect_stderr(io.StringIO()):
        (read_subjects if asks_for_subjects(arguments) else _read_series)(arguments)


def _refuse_too_many(arguments: argparse.Namespace, groups: int, intervals: int) -> None:
    """Raise if there are too many groups, before their events are built.

    Event times have 0 `intervals`.
    """
    is_pooled = getattr(arguments, "pool", False)
    if groups > MAX_GROUPS and not is_pooled:
        raise ValueError(
            f"There are {groups:,} groups, and a report holds up to {MAX_GROUPS}: "
            "pass --pool, or use sample_many in Python."
        )
    if is_pooled:
        advice = f"Are there really {groups:,} series, or does --group name a column of ids?"
        check_cells(
            groups * max(intervals, USUAL_STEPS), bool(getattr(arguments, "draws", 0)), advice
        )


def _pooled(series: dict[Any, Events], arguments: argparse.Namespace) -> Panel:
    """Join the series into a panel, and fill in the arguments' defaults for panels."""
    if are_patterns(series):
        if arguments.command not in ("explain", "fit"):
            raise ValueError("A panel of patterns has no times, so only explain and fit take it.")
    elif any(events._places is not None for events in series.values()):
        raise ValueError(
            "--pool takes times or coordinates, but not both. Leave out one of them, or leave out "
            "--pool to fit each group alone."
        )
    elif arguments.command not in POOLING_COMMANDS:
        raise ValueError(
            f"{arguments.data} is a panel, which these take: {', '.join(POOLING_COMMANDS)}."
        )
    if None in series:
        raise ValueError("--pool needs several series: name them with --group, or repeat --count.")
    if getattr(arguments, "fold", None) is not None:
        raise ValueError("A panel's model has cycles of its own, so --pool takes no --fold.")
    panel = Panel(series)
    if getattr(arguments, "neighbours", None):
        (group, *_) = arguments.group or [None]
        arguments.neighbours = labelled(arguments.neighbours, list(panel), group)
        Neighbours.of(arguments.neighbours, list(panel))  # for its checks
    elif arguments.data == "sids":
        arguments.neighbours = datasets.sids_borders()
    _quick_by_default(arguments)
    return panel


def _quick_by_default(arguments: argparse.Namespace) -> None:
    """Choose the quick fit unless a flag asks for the exact one, which would take minutes."""
    if getattr(arguments, "method", "") is None and not (arguments.ess or arguments.tune):
        arguments.method = "laplace"


def _usual_models(arguments: argparse.Namespace, data: Events | Panel) -> list[str] | None:
    """Return the command's default models, or None if it chooses them itself."""
    if arguments.command in JUDGING_COMMANDS:
        return None
    events, is_quick = as_one(data), getattr(arguments, "method", None) == "laplace"
    if arguments.command == "fit" and (isinstance(data, Panel) or events.places is not None):
        return ["additive"]
    if arguments.command == "backtest" or is_quick:
        return ["additive"]
    if arguments.command == "forecast" and not events.period:
        return ["additive"]
    if arguments.command in ("fit", "forecast"):
        return ["gamma_chain" if events.ndim == 1 else "sparse_gp"]
    return None


def _settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """Parse each `--set OPTION=VALUE`, taking the value as JSON if it is valid JSON."""
    options = {}
    for setting in getattr(arguments, "set", None) or []:
        name, equals, text = setting.partition("=")
        if not equals:
            raise ValueError(f"--set takes OPTION=VALUE, not {setting!r}.")
        try:
            options[name] = json.loads(text.lower() if text in ("True", "False") else text)
        except ValueError:
            options[name] = text
    return options


def _check_options(arguments: argparse.Namespace, models: Models | None) -> None:
    for name, options in (models or {}).items():
        if unknown := [option for option in options if option not in MODELS[name]]:
            known = ", ".join(MODELS[name])
            raise ValueError(f"{name} has no option {unknown[0]!r}. Its options are {known}.")
    if getattr(arguments, "method", None) != "laplace" or arguments.command in JUDGING_COMMANDS:
        return
    if slow := [name for name in models or () if name not in QUICK_MODELS]:
        served = " and ".join(QUICK_MODELS)
        raise ValueError(
            f"{slow[0]} has no Laplace approximation. --method laplace serves {served}."
        )
    if unused := [flag for flag in ("ess", "tune") if getattr(arguments, flag)]:
        raise ValueError(f"--{unused[0]} is for the exact sampler, not for --method laplace.")


def _check_lengths(arguments: argparse.Namespace, events: Events) -> None:
    """Raise if a flag's time or length does not suit the events' axis."""
    if arguments.command not in (*FORECAST_COMMANDS, *JUDGING_COMMANDS) or events.ndim > 1:
        return
    axis = events.axis.source or events.axis
    for name in ("every", "horizon"):
        if (length := getattr(arguments, name, None)) is not None:
            axis.span(name, length)
    if arguments.command == "forecast":
        axis.extended(moment(arguments.until, events))
    elif not arguments.group:  # one group's shorter window is no reason to leave out the others
        for name in ("since", "start", "until"):
            if (time := getattr(arguments, name, None)) is not None:
                axis.offsets(f"--{name}", moment(time, events))


def moment(value: Any, events: Events) -> Any:
    """Return a flag's time, or None. If the events have dates, a number is taken as a year."""
    return str(value).removesuffix(".0") if events.axis.origin and value is not None else value


def _out_folder(arguments: argparse.Namespace) -> Path:
    """Return the folder for the output, after checking that it can be written."""
    suffixes = itertools.chain([""], (f"-{k}" for k in itertools.count(2)))
    stem, command = Path(arguments.data).resolve().stem.removesuffix("-results"), arguments.command
    kind = command if command in ("report", *FORECAST_COMMANDS, *JUDGING_COMMANDS) else "results"
    names = (Path(f"{stem}-{kind}{suffix}") for suffix in suffixes)
    folder = arguments.out or next(name for name in names if arguments.force or not name.exists())
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, and --out needs a folder.")
    _refuse_unwritable(folder)
    written = (
        [f"{command}.csv"]
        if command in (*FORECAST_COMMANDS, *JUDGING_COMMANDS)
        else ["report.html", "curves.csv"]
    )
    _refuse_to_overwrite([folder / name for name in written], arguments)
    return folder


def _refuse_unwritable(folder: Path) -> None:
    """Raise unless a temporary file can be written where the folder will be.

    Permissions alone would not reveal a read-only disk.
    """
    existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    try:
        with tempfile.TemporaryFile(dir=existing):
            pass
    except OSError as error:
        raise ValueError(
            f"Nothing can be written to {folder}: {error.strerror}. Name another folder with --out."
        ) from None


def _refuse_to_overwrite(files: list[Path], arguments: argparse.Namespace) -> None:
    for path in files:
        if path.exists() and not arguments.force:
            raise ValueError(f"{path} exists; pass --force to overwrite it.")
