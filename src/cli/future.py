"""This module reads `--future`, which gives a forecast its exposure and covariates.

The values are either the same for all series, or come from a file with rows by series.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd

from pymc_intensity.events.readers.cells import plain
from pymc_intensity.events.readers.columns import Rows, listed
from pymc_intensity.events.readers.parsing import Parser
from pymc_intensity.events.time import clock
from pymc_intensity_cli.arguments import number_or_text

# The column that names the series in a forecast's table, and in a --future file for a saved fit.
SERIES = "series"


@dataclass(frozen=True, eq=False)
class FutureValues:
    """The future exposure and covariates, either `shared` by all the series or `by_series`.

    Each is a table by time, or a dictionary of constants.

    The exposure is the column named `exposure`, and all others are covariates.
    """

    exposure: str
    shared: pd.DataFrame | dict[str, Any]
    by_series: dict[str, pd.DataFrame | dict[str, Any]] | None = None

    @classmethod
    def of(cls, arguments: argparse.Namespace) -> Self:
        entries = getattr(arguments, "future", None) or []
        if len(entries) == 1 and Path(entries[0]).is_file():
            return cls._from_file(Path(entries[0]), arguments)
        if not all("=" in entry for entry in entries):
            raise ValueError("--future takes NAME=VALUE for each, or one CSV file that exists.")
        pairs = [entry.split("=", 1) for entry in entries]
        if len(values := {name: number_or_text(text) for name, text in pairs}) < len(pairs):
            raise ValueError("--future gives one name several values. Keep one of them.")
        return cls(_exposure_among(list(values), arguments), values)

    @classmethod
    def _from_file(cls, path: Path, arguments: argparse.Namespace) -> Self:
        table = pd.read_csv(path)
        # As text, so that the series 007 and NA keep their names.
        texts = pd.read_csv(path, dtype=str, keep_default_na=False)
        columns = {plain(name): name for name in table}
        groups = [plain(name) for name in listed(arguments.group)]
        groups = groups if groups and set(groups) <= set(columns) else [SERIES]
        keys = [columns[name] for name in groups if name in columns]
        exposure = _exposure_among(list(table), arguments)
        if not keys:
            return cls(exposure, _by_time(table, arguments))
        names = Rows(texts, Parser()).labels(keys, "series")
        if len(names) < len(table):
            raise ValueError(f"--future has a row without a {keys[0]}. Give every row its series.")
        table, by_series = table.drop(columns=keys), dict[str, Any]()
        is_constant = not names.duplicated().any() and _has_only_values(table, arguments, exposure)
        for name, rows in table.groupby(names):
            by_series[name] = rows.iloc[0].to_dict() if is_constant else _by_time(rows, arguments)
        return cls(exposure, {}, by_series)

    def for_series(self, name: object) -> dict[str, Any]:
        """Return the `exposure` and `covariates` arguments of one series's forecast, where
        given.
        """
        if self.by_series is None:
            return self._split(self.shared)
        if name is None:
            raise ValueError(
                "--future has rows by series, and there is only one. Remove that column."
            )
        if name not in self.by_series:
            raise ValueError(f"--future has no row for {name!r}. Add it, spelled as in the data.")
        return self._split(self.by_series[str(name)])

    def for_panel(self) -> dict[str, Any]:
        """Return the `exposure` and `covariates` arguments of a panel's forecast, where given."""
        if self.by_series is None:
            return self._split(self.shared)
        by_argument: dict[str, Any] = {}
        for name, values in self.by_series.items():
            for argument, part in self._split(values).items():
                by_argument.setdefault(argument, {})[name] = part
        return by_argument

    def _split(self, values: pd.DataFrame | dict[str, Any]) -> dict[str, Any]:
        others = values.copy()
        exposure = {"exposure": others.pop(self.exposure)} if self.exposure in others else {}
        return exposure | ({"covariates": others} if list(others) else {})


def _exposure_among(names: list[str], arguments: argparse.Namespace) -> str:
    """Return the exposure's name: that of the data's column if present, or else "exposure"."""
    return arguments.exposure if arguments.exposure in names else "exposure"


def _has_only_values(table: pd.DataFrame, arguments: argparse.Namespace, exposure: str) -> bool:
    """Return whether the table holds only the exposure and covariates, without times."""
    return set(map(plain, table)) <= set(map(plain, [exposure, *listed(arguments.covariates)]))


def _by_time(table: pd.DataFrame, arguments: argparse.Namespace) -> pd.DataFrame:
    """Index the table by the column that is named like the data's times, or else by its first."""
    wanted = set(map(plain, listed(arguments.time)))
    named = [name for name in table if plain(name) in wanted]
    indexed = table.set_index(named[0] if len(named) == 1 else table.columns[0])
    flags = arguments.decimal, arguments.dayfirst, arguments.time_format
    epoch: Any = False if arguments.epoch == "none" else arguments.epoch
    # As the data's times were read. Plain numbers stay as they are.
    times = Parser(*flags, epoch, arguments.tz).times([pd.Series(indexed.index.astype(str))])
    if times.dtype.kind == "M" and times.notna().all():
        return indexed.set_axis(pd.DatetimeIndex(times))
    if not pd.api.types.is_numeric_dtype(indexed.index):
        indexed.index = clock.datetimes("--future", indexed.index)
    return indexed
