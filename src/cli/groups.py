"""This module loops over the groups for commands that write one table and a plot per group."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import pandas as pd
from matplotlib.figure import Figure

from pymc_intensity.workflow.files.pages import png
from pymc_intensity.workflow.files.saving import file_stem, write_whole
from pymc_intensity_cli import say
from pymc_intensity_cli.job import Job
from pymc_intensity_cli.options import labelled, write_csv

Source = TypeVar("Source")


def write_each(
    job: Job,
    sources: Mapping[Any, Source],
    work: Callable[[Source, Job], tuple[pd.DataFrame, Figure]],
) -> list[pd.DataFrame]:
    """Run `work` on each group, write its results, and return the tables of those that succeeded.

    One group's failure does not stop the others.

    The file is written after each group, so that an interrupt keeps those that were done.
    """
    command, folder, tables = job.arguments.command, job.folder, []
    suffixes = {name: "" if name is None else f"-{file_stem(name)}" for name in sources}
    plots = {name: folder / f"{command}{suffix}.png" for name, suffix in suffixes.items()}
    job.refuse_to_overwrite(list(plots.values()))
    for name, source in sources.items():
        print("" if name is None else f"\nGroup {name!r}")
        try:
            table, figure = work(source, job)
        except ValueError as error:
            if name is None:
                raise
            say(f"warning: group {name!r}: {error}")
            continue
        folder.mkdir(parents=True, exist_ok=True)
        write_whole(plots[name], png(figure))
        tables.append(labelled(table, name))
        write_csv(folder / f"{command}.csv", tables)
    if not tables:
        raise ValueError(f"The {command} command failed on every group.")
    print(f"\nThe table is {folder / f'{command}.csv'}")
    return tables
