"""This module defines the command line's commands, flags and help."""

import argparse
import textwrap
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

DATASETS = (
    "coal",
    "cholera_1849",
    "tweets",
    "neuron",
    "maples",
    "brambles",
    "seatbelts",
    "bike_rentals",
    "gorillas",
    "fires",
    "chorley",
    "late_flights",
    "sids",
)
# The bundled sets of recurrent events, which only `fit` and `compare` take.
SUBJECT_DATASETS = ("bladder",)
COMMANDS = {
    "explain": "find what the data hold, fit the model that suits them, and say it in words",
    "fit": "fit one model",
    "compare": "fit the models that suit the data, and rank them by LOO",
    "report": "report on saved fits without fitting again; given data, the same as compare",
    "forecast": "forecast counts from data or from a saved fit",
    "backtest": "score models by their forecasts from rolling origins",
    "monitor": "judge each new interval from the earlier ones, and raise alarms",
    "impact": "count the events beyond those expected without an intervention or a disaster",
}
EXAMPLES = {
    "explain": [
        "calls.csv --time date time",
        "fires.csv --time date --lon lon --lat lat --region border.geojson",
        "sales.csv --time day --count sold --group shop --pool",
    ],
    "fit": [
        "calls.csv --time date time --model sparse_gp --set kernel=matern32",
        "trial.csv --subject id --spell start stop --status event --covariates treated age",
    ],
    "compare": ["coal --models gamma_chain sparse_gp markov_modulated"],
    "report": ["coal-results"],
    "forecast": ["cases.csv --time week --count cases --until 2025-06-30 --method laplace"],
    "backtest": ["cases.csv --time week --count cases --horizon 91D --method laplace"],
    "monitor": ["cases.csv --time week --count cases --group region --since 2024-01-01"],
    "impact": ["seatbelts --start 1983-02-01 --formula 'log(price)'"],
}
FORECAST_COMMANDS = ("forecast", "backtest")
JUDGING_COMMANDS = ("monitor", "impact")
# The commands that can fit the groups together, as a panel.
POOLING_COMMANDS = ("explain", "forecast", "backtest", "monitor")
METHODS = ["exact", "laplace"]
# The exit status of `monitor` when the last interval has an alarm.
ALARM_EXIT_STATUS = 3


def _whole(text: str, least: int = 1) -> int:
    if not text.isdecimal() or int(text) < least:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
    return int(text)


def _natural(text: str) -> int:
    return _whole(text, 0)


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


COLUMN: dict[str, Any] = {"metavar": "COLUMN"}
COLUMNS = COLUMN | {"nargs": "+"}
SWITCH: dict[str, Any] = {"action": "store_true", "default": None}
AMOUNT: dict[str, Any] = {"type": number_or_text}
# The options of `read_events`, each with the arguments that define its flag.
READER: dict[str, dict[str, Any]] = {
    "time": COLUMNS | {"help": "the times, or a date and a time; by name, or by number from 1"},
    "count": COLUMN
    | {
        "action": "append",
        "help": "counts per interval, which starts at --time; repeat it for several",
    },
    "exposure": COLUMN | {"help": "what was at risk in each interval, such as a population"},
    "covariates": COLUMNS | {"help": "for the model additive; for points, a netCDF file"},
    "cumulative": SWITCH | {"help": "the counts are running totals"},
    "interarrival": SWITCH | {"help": "--time holds the times between events"},
    "layout": {
        "choices": ["wide", "trials"],
        "help": "a column for each interval, or a line for each trial",
    },
    "x": COLUMN | {"help": "with --y and perhaps --z, the coordinates of points; also with --time"},
    "y": COLUMN,
    "z": COLUMN,
    "lon": COLUMN | {"help": "with --lat, points in degrees; rates are then per square km"},
    "lat": COLUMN,
    "region": AMOUNT
    | {
        "nargs": "+",
        "metavar": "END",
        "help": "with --time: a GeoJSON file, or two ends for x and for y",
    },
    "replicate": COLUMNS | {"help": "which run of the process a row belongs to"},
    "replicates": {"type": _whole, "metavar": "N", "help": "how many runs there were"},
    "windows": COLUMNS | {"help": "each replicate's end, or its start and end; or a file of them"},
    "mark": COLUMN | {"help": "a category or number, which the saved fits keep"},
    "group": COLUMNS | {"help": "which series a row belongs to"},
    "where": {"action": "append", "metavar": "TEST", "help": "keep rows, as in 'magnitude>=2.5'"},
    "window": AMOUNT
    | {
        "nargs": "+",
        "metavar": "END",
        "help": "what was observed: two ends per axis, or a GeoJSON file",
    },
    "gaps": AMOUNT
    | {"nargs": "+", "metavar": "END", "help": "starts and ends of what was not observed"},
    "unit": {"help": "what rates are per, such as hour (default for dates: day)"},
    "resolution": AMOUNT | {"metavar": "STEP", "help": "to which times were rounded; 0 for exact"},
    "interval": AMOUNT
    | {"metavar": "STEP", "help": "of the counts, such as 7D or month; or uneven"},
    "end": COLUMNS | {"help": "the intervals' ends, with or without --time"},
    "repeated": {
        "choices": ["sum", "once"],
        "help": "add up the rows of one interval, or keep one of those that share a time",
    },
    "event_id": COLUMNS | {"help": "rows that share it are one event"},
    "year": {"type": _whole, "metavar": "YEAR", "help": "of a syslog's first line"},
    "missing": {"choices": ["zero", "gap"], "help": "what an interval without a count means"},
    "dayfirst": {"action": argparse.BooleanOptionalAction, "help": "whether 01/02 is in February"},
    "time_format": {"metavar": "FORMAT", "help": "such as '%%d/%%m/%%y %%H:%%M'"},
    "epoch": {
        "choices": ["s", "ms", "us", "ns", "excel", "none"],
        "help": "what numeric times count",
    },
    "week_start": {"choices": ["monday", "sunday"], "help": "of numbered weeks (default: monday)"},
    "tz": {"metavar": "ZONE", "help": "such as Europe/Berlin"},
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "'.' or ','"},
    "encoding": {"metavar": "NAME"},
    "delimiter": {"metavar": "MARK", "help": "one character, tab, whitespace or none"},
    "sheet": {"metavar": "NAME"},
    "skip_bad": SWITCH | {"help": "skip and count unreadable cells"},
}
READER_GROUPS = {
    "the data's columns": "time end count exposure covariates mark group event_id",
    "points": "x y z lon lat region",
    "what was observed": "where window gaps unit resolution replicate replicates windows",
    "what the rows mean": "interval cumulative interarrival layout repeated missing",
    "dates and times": "dayfirst time_format epoch year week_start tz",
    "the file's format": "decimal encoding delimiter sheet skip_bad",
}


class _Parser(argparse.ArgumentParser):
    """An argument parser whose errors take one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"pymc-intensity: error: {message}; see {self.prog} --help\n")


def _add_future(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument_group(f"the {name}").add_argument
    length: dict[str, Any] = AMOUNT | {"metavar": "LENGTH"}
    if name == "backtest":
        add("--horizon", **length, required=True, help="of each forecast (required)")
        add("--origins", type=_whole, default=4, metavar="N", help="how many (default: 4)")
    else:
        add("--until", **AMOUNT, required=True, metavar="TIME", help="its end (required)")
        add(
            "--future",
            nargs="+",
            metavar="NAME=VALUE",
            help="of each covariate and the exposure; or a CSV file of them, with times first",
        )
    add("--regions", metavar="FILE", help="for times with places: districts, as GeoJSON")
    add("--every", **length, help="of the intervals, such as 7D or month")


def _add_judging(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument_group(f"the {name}").add_argument
    time: dict[str, Any] = AMOUNT | {"metavar": "TIME"}
    if name == "monitor":
        command.epilog = (
            f"The exit status is {ALARM_EXIT_STATUS} if any group's last interval has an alarm."
        )
        add("--since", **time, help="in the first interval to judge (default: the last fifth)")
        add("--false-alarms", type=float, default=0.01, metavar="SHARE", help="default: 0.01")
        add("--direction", choices=["rise", "fall", "both"], default="rise", help="default: rise")
        add("--every", **AMOUNT, metavar="LENGTH", help="of the intervals, such as 1D or month")
    else:
        add("--start", **time, required=True, help="of the intervention or disaster (required)")
        add("--until", **time, help="before which the count stops (default: the window's end)")
        add("--placebos", type=_natural, default=8, metavar="N", help="the most (default: 8)")


def _add_model(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument_group("the model").add_argument
    if name in ("fit", "forecast"):
        usual = "additive" if name in FORECAST_COMMANDS else "gamma_chain, or sparse_gp for points"
        add("--model", metavar="NAME", help=f"default: {usual}")
        add("--set", action="append", metavar="OPTION=VALUE", help="of the model, such as bins=48")
    elif name in JUDGING_COMMANDS:
        add("--formula", help="the terms, such as \"log(control) + holidays('US')\"")
        add("--cycles", **AMOUNT, nargs="+", metavar="PERIOD", help="such as week year, or none")
    elif name == "explain":
        add("--holidays", metavar="CODE", help="such as US or DE-BY, or none (default: try many)")
        add("--keep-last", action="store_true", help="even if the last counts look incomplete")
    else:
        add("--models", nargs="+", metavar="NAME", help="fit only these")
    if name in (*POOLING_COMMANDS, "fit"):
        add("--pool", action="store_true", help="fit the groups together, as a panel")
    if name in POOLING_COMMANDS and name != "monitor":
        add("--neighbours", metavar="FILE", help="with --pool: a CSV of pairs, or GeoJSON")
    if name not in JUDGING_COMMANDS:
        add("--fold", **AMOUNT, metavar="PERIOD", help="lay periods over each other, such as 1D")


def _add_subjects(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("recurrent events, with a row for each spell").add_argument
    add("--subject", **COLUMN, help="the patient or machine; the model is then a baseline")
    add(
        "--spell",
        **COLUMN,
        nargs="+",
        help="its start and stop, or its stop alone (default: start stop)",
    )
    add("--status", **COLUMN, help="1 if it ended in an event, else 0 (default: event)")
    add("--calendar", action="store_true", help="count dates by the calendar, not from entry")
    add("--formula", help='of the --covariates, such as "treated + log(dose)"')


def _add_output(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument_group("the output").add_argument
    add("--out", type=Path, metavar="FOLDER", help="default: a new folder, named after the data")
    add("--force", action="store_true", help="overwrite files there")
    if name in ("fit", "compare", "report"):
        add(
            "--slim", action="store_true", help="save the fits in a form that only load opens whole"
        )
    add("--quiet", action="store_true", help="show no progress")


def _add_sampling(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument_group("sampling").add_argument
    add("--cores", type=_whole, metavar="N", help="default: all")
    add("--seed", type=_natural, default=1, metavar="N", help="default: 1")
    if name == "explain":
        add("--exact", action=argparse.BooleanOptionalAction, help="default: where it is cheap")
    elif name == "impact":
        add("--method", choices=METHODS, default="laplace", help="default: laplace")
    elif name != "monitor":
        quick = "laplace is quick and approximate, and makes additive the default model"
        add("--method", choices=METHODS, help=quick)
        add("--ess", type=_whole, metavar="N", help="effective draws to stop at (default: 400)")
        add("--draws", type=_whole, metavar="N", help="per chain; with --ess, the most")
        add("--tune", type=_whole, metavar="N", help="tuning draws per chain")
        add("--chains", type=_whole, metavar="N", help="default: 4")
    if name in ("fit", "compare", "report"):
        add(
            "--refits",
            type=_natural,
            default=10,
            metavar="N",
            help="most refits per model for LOO (default: 10)",
        )
        budget = "most time for them (default: a budget of work, the same on any machine)"
        add("--seconds", type=float, metavar="S", help=budget)


def _description(name: str) -> str:
    files = "the fits, curves.csv and report.html"
    if name in (*FORECAST_COMMANDS, *JUDGING_COMMANDS):
        files = f"{name}.csv and {name}.png"
    elif name == "explain":
        files = "claims.json, the fit, curves.csv and report.html"
    text = f"{COMMANDS[name][0].upper()}{COMMANDS[name][1:]}. Writes {files}."
    examples = "".join(f"  pymc-intensity {name} {line}\n" for line in EXAMPLES[name])
    return f"example:\n{examples}\n{textwrap.fill(text, 79)}"


def parser() -> argparse.ArgumentParser:
    parser_options: dict[str, Any] = {
        "allow_abbrev": False,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    top = _Parser(
        prog="pymc-intensity",
        usage="%(prog)s COMMAND DATA [options]",
        description="example:\n  pymc-intensity explain seatbelts\n\n"
        "Estimate the rate behind event data. Each command has its own --help.",
        **parser_options,
    )
    top.add_argument("--version", action="version", version=version("pymc-intensity"))
    commands = top.add_subparsers(
        title="commands", dest="command", metavar="COMMAND", required=True, prog=top.prog
    )
    for name, text in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=text,
            usage="%(prog)s DATA [options]",
            description=_description(name),
            **parser_options,
        )
        saved = {"report": "a saved fit or a folder of them, ", "forecast": "a saved fit, "}
        bundled = DATASETS + SUBJECT_DATASETS * (name in ("fit", "compare"))
        sources = f"{saved.get(name, '')}a file, or one of {', '.join(bundled)}"
        command.add_argument("data", metavar="DATA", help=sources)
        if name in FORECAST_COMMANDS:
            _add_future(command, name)
        elif name in JUDGING_COMMANDS:
            _add_judging(command, name)
        _add_model(command, name)
        if name in ("fit", "compare"):
            _add_subjects(command)
        _add_output(command, name)
        for title, options in READER_GROUPS.items():
            add = command.add_argument_group(title).add_argument
            for option in options.split():
                add(f"--{option.replace('_', '-')}", **READER[option])
        _add_sampling(command, name)
    return top
