"""Read a file that has a row for each spell at risk of each subject."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from pymc_intensity.events import checks
from pymc_intensity.events.panels.panel import Panel
from pymc_intensity.events.readers.columns import Rows, conditions
from pymc_intensity.events.readers.parsing import Parser
from pymc_intensity.events.readers.selection import covariate_column
from pymc_intensity.events.readers.tables import Source
from pymc_intensity.events.readers.texts import labels


def read_spells(
    source: Any,
    subject: str,
    spell: Sequence[str],
    status: str,
    *,
    covariates: Sequence[str] = (),
    calendar: bool = False,
    where: Any = None,
    unit: str | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    tz: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
) -> Panel:
    """Return the panel of a file's subjects.

    `spell` names the columns of the start and the stop, or that of the stop alone. No row is
    skipped: a blank cell goes on to `Panel.from_spells`, whose error names its subject.
    """
    filters = conditions(where)
    names = [subject, *spell, status, *covariates, *(name for name, *_ in filters)]
    file = Source(source, names, (), encoding, delimiter, sheet)
    if not (parts := list(file.tables())) or parts[0].empty:
        raise ValueError(f"{file.title} has no rows of data.")
    parser = Parser(decimal, dayfirst, time_format, False, tz, file.delimiter == ";")
    rows = Rows(parts[0], parser, False)
    rows.keep(filters)
    if rows.table.empty:
        raise ValueError(f"No row of {file.title} meets where={where!r}.")
    subjects = labels(rows.column(subject))
    is_whole = subjects.str.fullmatch(r"0|[1-9]\d{0,14}").all()
    columns = {subject: subjects.astype(int) if is_whole else subjects}
    columns[status] = labels(rows.column(status))
    # Both ends are parsed together, so that their dates are read in one order of day and month.
    ends = pd.concat([rows.column(name) for name in spell], ignore_index=True)
    times = parser.times([ends.rename(" and ".join(spell))], numeric=time_format is None)
    for k, name in enumerate(spell):
        columns[name] = times.iloc[k * len(subjects) : (k + 1) * len(subjects)].set_axis(
            subjects.index
        )
    columns |= {name: covariate_column(rows, name) for name in covariates}
    for caution in dict.fromkeys(parser.cautions):
        checks.warn(caution)
    return Panel.from_spells(
        pd.DataFrame(columns),
        series=subject,
        start=spell[0] if len(spell) > 1 else None,
        stop=spell[-1],
        event=status,
        covariates=covariates,
        unit=unit,
        calendar=calendar,
    )
