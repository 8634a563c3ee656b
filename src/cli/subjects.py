"""This module reads a file of spells for `fit` and `compare`, and checks the models asked for."""

import argparse
from pathlib import Path
from typing import Any

from pymc_intensity.events import Panel, datasets
from pymc_intensity.events.readers.spells import read_spells
from pymc_intensity_cli.arguments import READER, SUBJECT_DATASETS
from pymc_intensity_cli.models import BASELINES, MODELS, RECURRENT_OPTIONS

# The flags of the reader that also apply to a file of spells.
FOR_SPELLS = (
    *("covariates", "where", "unit", "dayfirst", "time_format", "tz"),
    *("decimal", "encoding", "delimiter", "sheet"),
)


def _is_bundled(arguments: argparse.Namespace) -> bool:
    is_named = arguments.data in SUBJECT_DATASETS and not Path(arguments.data).is_file()
    return is_named and arguments.command in ("fit", "compare")


def asks_for_subjects(arguments: argparse.Namespace) -> bool:
    """Say whether the file is to be read as spells. Raise if only some of those flags are given."""
    if getattr(arguments, "subject", None) or _is_bundled(arguments):
        return True
    names = ["spell", "status", "calendar"] + ["formula"] * (
        arguments.command in ("fit", "compare")
    )
    if flags := [name for name in names if getattr(arguments, name, None)]:
        raise ValueError(f"--{flags[0]} goes with --subject, which names the subjects' column.")
    return False


def read_subjects(arguments: argparse.Namespace) -> Panel:
    """Read the file of spells that the arguments name."""
    options = {name: v for name in (*READER, "fold") if (v := getattr(arguments, name)) is not None}
    if _is_bundled(arguments):
        flags = [
            name for name in ("subject", "spell", "status", "calendar") if vars(arguments)[name]
        ]
        if flags := [*flags, *options]:
            flag = flags[0].replace("_", "-")
            raise ValueError(f"--{flag} is for reading a data file, not a bundled data set.")
        return getattr(datasets, arguments.data)()
    if others := [name for name in options if name not in FOR_SPELLS]:
        raise ValueError(f"--{others[0].replace('_', '-')} cannot be combined with --subject.")
    spell, status = arguments.spell or ["start", "stop"], arguments.status or "event"
    if len(spell) > 2:
        raise ValueError(
            "--spell takes the columns of the start and the stop, or of the stop alone."
        )
    return read_spells(
        arguments.data, arguments.subject, spell, status, calendar=arguments.calendar, **options
    )


def subject_models(arguments: argparse.Namespace, options: dict[str, Any]) -> dict[str, Any]:
    """Return the options of each fit, by the name of its baseline."""
    if arguments.method == "laplace":
        raise ValueError("recurrent has no Laplace approximation, so leave out --method.")
    if arguments.command == "fit":
        name = arguments.model or "recurrent"
        names = [options.pop("baseline", BASELINES[0]) if name == "recurrent" else name]
    else:
        names = arguments.models or list(BASELINES)
    for name in names:
        if name not in BASELINES:
            raise ValueError(
                f"For subjects, the model is one of {', '.join(BASELINES)}, not {name!r}."
            )
        known = [*RECURRENT_OPTIONS, *(o for o in MODELS[name] if not o.startswith("overdispers"))]
        if unknown := [option for option in options if option not in known]:
            raise ValueError(
                f"{name} has no option {unknown[0]!r}. Its options are {', '.join(known)}."
            )
    formula = {} if arguments.formula is None else {"covariates": arguments.formula}
    return dict.fromkeys(names, options | formula)
