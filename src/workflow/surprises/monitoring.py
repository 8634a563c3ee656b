"""Each new interval, judged from the earlier ones alone."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._types import Array, Attachment, Length, Seed, Time
from pymc_intensity.events import Events, Panel, checks
from pymc_intensity.models.log_linear.cycles import finest_time
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.baseline import FEWEST_INTERVALS, Baseline
from pymc_intensity.workflow.checks.count_law import CountLaw
from pymc_intensity.workflow.progress import with_progress
from pymc_intensity.workflow.summaries.pieces import Pieces, round_step
from pymc_intensity.workflow.surprises.alarms import MOST_PATHS, SIGNS, Alarms
from pymc_intensity.workflow.surprises.intervals import in_time, judged, offset_of, pieces_of_length
from pymc_intensity.workflow.surprises.panel_baselines import pooled_exposures

GROWTH = 0.2  # of the history, after which the baseline is fitted anew
LASTING = 26  # intervals, or days if those are longer, after which a change is the new normal
USUAL_SHARE = 0.2  # of the record that is monitored
FEWEST_PIECES, MOST_PIECES, EVENTS_A_PIECE = 30, 2000, 3
STEPS = ("1s", "1min", "1h", "1D", "7D", "month", "year")


@dataclass(frozen=True, eq=False)
class Watched(Attachment):
    """What a monitor's table keeps for its plot: the events, as counts in its intervals.

    They go by the name of a panel's series, and under None for a total or a single series.
    """

    events: dict[Any, Events]


def monitor(
    events: Events | Panel,
    since: Time | None = None,
    false_alarms: float = 0.01,
    *,
    direction: str = "rise",
    every: Length | None = None,
    covariates: str | Sequence[str] | None = None,
    cycles: Length | Sequence[Length] | None = None,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Judge each interval from the earlier data alone, and raise an alarm where it is unusual.

    Evidence is gathered over as many as 34 intervals, so a slow rise is caught too. Past outbreaks
    do not raise the baseline, and later data never change a row.

    Parameters
    ----------
    events : Events or Panel
        Times or counts, whose window ends when the watching did. A panel's series are each judged
        under the cycles and the covariates' effects that were pooled before `since`.
    since : number or datetime
        Within the first interval that is judged. By default the last fifth of the record is.
    false_alarms : float
        The share of the intervals that raise an alarm when nothing is going on.
    direction : "rise", "fall" or "both"
    every : number or duration
        The intervals. By default the counts' own, or for times a round length that holds a few
        events. Days, weeks and months are the calendar's.
    covariates, cycles
        As for `models.additive`.
    random_seed : int or numpy.random.Generator
        For the simulated records against which the evidence is weighed.

    Returns
    -------
    pandas.DataFrame
        A row for each observed interval: its `start` and `end`, the `observed` count, and the
        `expected` one with its 95% range from `lower` to `upper`. The `p_value` is that of the
        evidence up to it, and there is an `alarm` where that is at most `false_alarms`. A panel's
        table starts with the `series`, which is None for the total of all.
    """
    panel, events = (events, events.total) if isinstance(events, Panel) else (None, events)
    record = in_time(events, "monitor").record
    if not 1 / MOST_PATHS <= checks.probability("false_alarms", false_alarms) / 4 <= 0.125:
        raise ValueError(
            f"false_alarms must be from {4 / MOST_PATHS:g} to 0.5, not {false_alarms}."
        )
    if direction not in SIGNS:
        raise ValueError(f"direction must be 'rise', 'fall' or 'both', not {direction!r}.")
    start = (
        (1 - USUAL_SHARE) * record.length if since is None else offset_of(events, "since", since)
    )
    pieces = _pieces(events, start, every)
    first = int(pieces.edges.searchsorted(start + 4 * record.tolerance[0], "right")) - 1
    _check_history(pieces, first)

    alarms = partial(Alarms, false_alarms, direction, np.random.default_rng(random_seed))
    if panel is not None:
        return _of_panel(
            list(pooled_exposures(panel, pieces, first, covariates, cycles)), first, alarms
        )
    counted = pieces.as_counts()
    table = _table(pieces, _laws(counted, first, covariates, cycles), alarms())
    table.attrs["watched"] = Watched({None: counted})
    return table


def _table(pieces: Pieces, laws: Iterator[tuple[Array, CountLaw]], alarms: Alarms) -> pd.DataFrame:
    tables = []
    for own, law in laws:
        counts, (starts, ends) = pieces.counts[own], pieces.recorded[[own, own + 1]]
        table = judged(pieces.events.axis, starts, ends, counts, law)
        tables.append(table.assign(p_value=alarms.judge(law, counts)))
    table = pd.concat(tables, ignore_index=True)
    return table.assign(alarm=table["p_value"] <= alarms.false_alarms)


def _of_panel(
    series: list[tuple[Any, Pieces, Array]], first: int, alarms: Callable[[], Alarms]
) -> pd.DataFrame:
    """A series that has too little history is judged from when it has enough."""
    tables, watched, unjudged = [], {}, []
    for name, pieces, usual in with_progress(series, "Judging the series"):
        seen = np.flatnonzero(usual > 0)
        if (seen[:FEWEST_INTERVALS] >= first).any():
            unjudged.append(str(name))
        if not len(later := seen[FEWEST_INTERVALS:][seen[FEWEST_INTERVALS:] >= first]):
            continue
        counted = watched[name] = pieces.as_counts(usual)
        table = _table(pieces, _laws(counted, int(later[0]), [], []), alarms())
        table.insert(0, "series", pd.Series([name] * len(table), dtype=object))
        tables.append(table)
    if unjudged:
        checks.warn(
            f"The first {FEWEST_INTERVALS} observed intervals of a series are its history, so some "
            f"after since were not judged in {words.some(unjudged)}."
        )
    table = pd.concat(tables, ignore_index=True)
    table.attrs["watched"] = Watched(watched)
    return table


def _pieces(events: Events, start: float, every: Length | None) -> Pieces:
    """Their default length depends only on the time before `start`."""
    record = events.record
    if every is not None:
        return pieces_of_length(events, every)
    if record.is_counts:
        return Pieces(events, record.cells.edges[0])
    earlier = record.tallies[1][record.tallies[0][:, 0] < start].sum()
    number = np.clip(earlier / EVENTS_A_PIECE, FEWEST_PIECES, MOST_PIECES)
    least = max((start or record.length) / number, finest_time(events))
    step = round_step(events.axis, least, STEPS)
    if isinstance(step, str) and start / events.axis.span("step", step) < FEWEST_PIECES:
        finer = STEPS[max(STEPS.index(step) - 1, 0)]
        step = finer if events.axis.span("step", finer) >= finest_time(events) else step
    return Pieces.of(events, step)


def _check_history(pieces: Pieces, first: int) -> None:
    axis, is_seen = pieces.events.axis, pieces.exposure > 0
    if not is_seen[first:].any():
        raise ValueError(
            f"Nothing was observed from since on: give an earlier time within {axis.window_text}."
        )
    if (number := int(is_seen[:first].sum())) >= FEWEST_INTERVALS:
        return
    advice = f"The record has only {is_seen.sum()} in all."
    if len(later := np.flatnonzero(is_seen)[FEWEST_INTERVALS:]):
        width = float(np.median(np.diff(pieces.edges)))
        advice = f"Give a since of {words.moment(axis, pieces.edges[later[0]], width)} or later."
    raise ValueError(
        f"monitor needs at least {FEWEST_INTERVALS} observed intervals of history before since, "
        f"and has {number}. {advice}"
    )


def _laws(
    counted: Events,
    first: int,
    covariates: str | Sequence[str] | None,
    cycles: Length | Sequence[Length] | None,
) -> Iterator[tuple[Array, CountLaw]]:
    """For each fit of the baseline, the observed intervals that it judges, and their laws."""
    axis, edges = counted.axis, counted.record.cells.edges[0]
    is_seen, said = counted.record.exposure_between(edges) > 0, set[str]()
    in_a_day = axis.span("day", "day") / np.median(np.diff(edges[: first + 1])) if axis.dated else 1
    lasting = min(round(LASTING * max(in_a_day, 1)), max(first // 4, LASTING))
    while first < len(is_seen):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", checks.IntensityWarning)
            baseline = Baseline(counted._until(edges[first]), covariates, cycles, lasting - 1)
        for text in sorted({str(warning.message) for warning in caught} - said):
            checks.warn(text)
            said.add(text)
        stop, steps, wild = first + max(int(GROWTH * first), 4), [], 0
        for step in baseline.given_earlier(counted, edges[first : stop + 1]):
            steps.append(step)
            wild = wild + 1 if step.is_wild else 0
            if wild >= lasting:
                break
        own = np.flatnonzero(is_seen[first : first + len(steps)])
        if len(own):
            yield first + own, baseline.law_of(steps)[own]
        first += len(steps)
