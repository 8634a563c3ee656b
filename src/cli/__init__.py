"""This package is the `pymc-intensity` command.

Parsing the arguments imports nothing heavy, so that `--help` is instant.
"""

import argparse
import io
import re
import shlex
import sys
import warnings
from collections.abc import Sequence

from pymc_intensity_cli.arguments import FORECAST_COMMANDS, JUDGING_COMMANDS, READER, parser
from pymc_intensity_cli.loading import events_first

# The options that belong to models, which the command line sets with --set.
MODEL_OPTIONS = ("overdispersed", "inducing", "nodes_per_scale", "capacity", "kernel", "background")


class _UnsettledError(Exception):
    """An error about what the arguments or the file leave open, in lines ready to print."""


def _as_flag(option: re.Match[str]) -> str:
    """Rewrite a Python option in a message, such as `dayfirst=False`, as a flag."""
    flag, value = "--" + option[1].replace("_", "-"), option[2] or ""
    if value == "False":
        return "--no-dayfirst" if flag == "--dayfirst" else f"{flag} none"
    return " ".join([flag, *map(shlex.quote, re.findall(r"'([^']*)'", value))])


def one_line(text: object) -> str:
    """Return a message on one line, with options as flags and without control characters."""
    line = re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", str(text))
    line = re.sub(r"\buse the model (\w+)", r"use fit --model \1", line)
    line = re.sub(rf"(?<!set )\b({'|'.join(MODEL_OPTIONS)})=", r"--set \1=", line)
    line = re.sub(r"(--set \w+=)(?=\.?( |$))", r"\1N", line)
    names = "|".join([*READER, "refits", "seconds", "keep_last", "holidays", "direction"])
    return re.sub(rf"\b({names})=('[^']*'|\['[^]]*'\]|True|False)?", _as_flag, line)


def say(text: object) -> None:
    print(one_line(text), file=sys.stderr, flush=True)


def _run(arguments: argparse.Namespace, words: list[str]) -> int:
    """Read the data, then import the whole library and run the command. Return its exit status."""
    data_warnings: list[str] = []
    with events_first():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # what our dependencies announce of their future
            from pymc_intensity.events import IntensityWarning
            from pymc_intensity_cli.job import Job, read_quietly
            from pymc_intensity_cli.questions import all_at_once

        def show(message: object, category: type[Warning], *_: object, **__: object) -> None:
            if issubclass(category, IntensityWarning):
                say(f"warning: {message}")
                data_warnings.append(str(message))

        warnings.simplefilter("always", IntensityWarning)
        warnings.showwarning = show
        try:
            job = Job.of(arguments)
        except ValueError as error:
            raise _UnsettledError(all_at_once(error, words, read_quietly)) from None
    from pymc_intensity.workflow.progress import hidden
    from pymc_intensity_cli import ahead, commands, judging

    with hidden(arguments.quiet):
        if arguments.command in JUDGING_COMMANDS:
            return judging.run(job)
        return (
            ahead.run(job)
            if arguments.command in FORECAST_COMMANDS
            else commands.run(job, data_warnings)
        )


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name may not fit the terminal's code page
            stream.reconfigure(errors="backslashreplace")
    arguments = parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            return _run(arguments, list(sys.argv[1:] if argv is None else argv))
    except OSError as error:
        say(
            f"pymc-intensity: error: {error.filename or ''} {error.strerror or error}".replace(
                "  ", " "
            )
        )
    # Its lines are already safe to print, and the command in them must not be rewritten.
    except _UnsettledError as error:
        print(f"pymc-intensity: error: {error}", file=sys.stderr, flush=True)
    except ValueError as error:
        say(f"pymc-intensity: error: {error}")
    except KeyboardInterrupt:
        say("pymc-intensity: interrupted")
        return 130
    return 1
