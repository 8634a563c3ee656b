"""The `pymc-intensity` command. Parsing imports nothing heavy, so that `--help` is instant."""

import argparse
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

DATASETS = ("coal", "cholera_1849", "tweets", "maples", "brambles")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pymc-intensity", description="Estimate the rate behind event data."
    )
    parser.add_argument("--version", action="version", version=version("pymc-intensity"))
    commands = parser.add_subparsers(dest="command", required=True)
    text = "fit every model that suits the data, rank them by LOO and plot their curves"
    compare = commands.add_parser("compare", help=text, description=text)
    add = compare.add_argument
    add("data", choices=DATASETS, metavar="DATA", help=f"a data set: {', '.join(DATASETS)}")
    add("--models", nargs="+", metavar="NAME", help="fit only these models")
    add("--out", type=Path, metavar="FOLDER", help="where to write (default: a new DATA-results)")
    add("--force", action="store_true", help="overwrite files in --out")
    add("--draws", type=_count, metavar="N", help="draws per chain (default: 1000)")
    add("--tune", type=_count, metavar="N", help="tuning draws per chain")
    add("--chains", type=_count, metavar="N", help="chains (default: 4)")
    add("--cores", type=_count, metavar="N", help="chains run at once (default: all cores)")
    add("--seed", type=int, default=1, help="the random seed (default: 1)")
    add("--quiet", action="store_true", help="show no progress")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        from pymc_intensity_cli.compare import compare

        return compare(arguments)
    except (ValueError, OSError) as error:
        print(f"pymc-intensity: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("pymc-intensity: interrupted", file=sys.stderr)
        return 130
