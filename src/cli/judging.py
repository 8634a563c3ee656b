"""This module runs `monitor` and `impact`, which write a table and a plot for each group."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pymc_intensity as pmi
from pymc_intensity.events.panels.presence import LATE_INTERVALS
from pymc_intensity.workflow import words
from pymc_intensity_cli import one_line
from pymc_intensity_cli.arguments import ALARM_EXIT_STATUS
from pymc_intensity_cli.groups import write_each
from pymc_intensity_cli.job import Job, as_one, moment
from pymc_intensity_cli.options import by_series

# Only this many of the latest alarms are printed, to keep the output short.
MOST_ALARMS_SHOWN = 12


def run(job: Job) -> int:
    """Run the command and return its exit status. An alarm takes precedence over a failure."""
    is_monitor = job.arguments.command == "monitor"
    tables = write_each(job, job.series, _monitor if is_monitor else _impact)
    if is_monitor and any(_current(table, job)["alarm"].any() for table in tables):
        return ALARM_EXIT_STATUS
    return int(len(tables) < len(job.series))


def _current(table: pd.DataFrame, job: Job) -> pd.DataFrame:
    """Return each series's last row, unless it is older than a late report would explain."""
    last_rows = table.groupby("series").tail(1) if "series" in table else table.tail(1)
    ends = []
    for events in map(as_one, job.series.values()):
        exposure = events.record.exposure
        ends.append(events.axis.labels(exposure.edges[1:][exposure.values > 0][-1:])[0])
    allowed = (LATE_INTERVALS + 0.5) * (table["end"] - table["start"]).median()
    return last_rows[max(ends) - last_rows["end"] < allowed]


def _model_options(job: Job) -> dict[str, Any]:
    arguments = job.arguments
    cycles = [] if arguments.cycles == ["none"] else arguments.cycles
    return {"covariates": arguments.formula, "cycles": cycles, "random_seed": arguments.seed}


def _monitor(events: pmi.Events | pmi.Panel, job: Job) -> tuple[pd.DataFrame, Figure]:
    arguments, options = job.arguments, _model_options(job)
    options |= {"direction": arguments.direction, "every": arguments.every}
    since = moment(arguments.since, as_one(events))
    table = pmi.monitor(events, since, arguments.false_alarms, **options)
    figure = Figure(figsize=(9.5, 4.2), layout="constrained")
    pmi.plot_monitor(table, ax=figure.add_subplot())
    shown = table.assign(wave=table.attrs["watched"].marks["wave"])
    if "series" in table:
        names = [one_line(name) if pd.notna(name) else "(total)" for name in table["series"]]
        shown, table = (
            shown.assign(series=names).sort_values("start", kind="stable"),
            by_series(table),
        )
    alarms = shown[shown["alarm"]].drop(columns="alarm")
    print(f"Alarms: {len(alarms):,} in {len(table):,} intervals from {table['start'].min()}.")
    if len(alarms):
        forms = {"expected": "{:.1f}".format, "p_value": "{:.2g}".format}
        print(alarms.tail(MOST_ALARMS_SHOWN).to_string(index=False, formatters=forms))
    if "series" in table:
        print(_of_the_latest_rows(_current(shown, job)))
    else:
        print(_of_the_last_interval(shown.iloc[-1]))
    print(one_line(table.attrs["note"]))
    return table, figure


def _of_the_latest_rows(rows: pd.DataFrame) -> str:
    """Return a sentence on a panel's latest alarms.

    A series that reports late has its own last interval among the `rows`.
    """
    raised = rows["series"][rows["alarm"]].tolist()
    verdict = f"alarms in {words.some(raised)}" if raised else "no alarm"
    return f"The last interval, from {rows['start'].max()}, has {verdict}."


def _of_the_last_interval(last: pd.Series) -> str:
    """Return a sentence on whether a single series's last interval has an alarm."""
    opening = f"The last interval, from {last['start']}, has"
    if last["wave"]:
        return f"{opening} an alarm: its count of {last['observed']:,} is part of a steady wave."
    return (
        f"{opening} {'an' if last['alarm'] else 'no'} alarm: its count is {last['observed']:,}, "
        f"and {last['lower']:,.0f} to {last['upper']:,.0f} were expected."
    )


def _impact(events: pmi.Events | pmi.Panel, job: Job) -> tuple[pd.DataFrame, Figure]:
    assert isinstance(events, pmi.Events)
    arguments, options = job.arguments, _model_options(job)
    options |= {
        "placebos": arguments.placebos,
        "method": arguments.method,
        "cores": arguments.cores,
    }
    start, end = moment(arguments.start, events), moment(arguments.until, events)
    result = pmi.impact(events, start, end, progressbar=not arguments.quiet, **options)
    for text in result.attrs.values():
        print(textwrap.fill(one_line(text), 100))
    observed = result["observed_counts"].values
    expected = result["expected_counts"].values.reshape(-1, len(observed))
    table = pd.DataFrame({"start": result.indexes["interval"], "observed": observed})
    table.insert(1, "end", result["interval_end"].to_index())
    excess, levels = (np.nan_to_num(observed) - expected).cumsum(axis=1), [0.5, 0.025, 0.975]
    table[["expected", "lower", "upper"]] = np.quantile(expected, levels, 0, method="nearest").T
    names = ["cumulative_excess", "cumulative_lower", "cumulative_upper"]
    table[names] = np.quantile(excess, levels, 0, method="nearest").T
    figure = Figure(figsize=(9.5, 6), layout="constrained")
    pmi.plot_impact(result, ax=figure.subplots(2))
    return table, figure
