"""This module holds `monitor`, which judges each new interval from the earlier ones alone.

It checks the arguments and chooses the intervals. `watching` makes the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._types import Attachment, Length, Seed, Time
from pymc_intensity.events import Events, Panel, checks
from pymc_intensity.events.describe import plural
from pymc_intensity.models.baselines.counts import FEWEST_INTERVALS
from pymc_intensity.models.periods import finest_time
from pymc_intensity.workflow import words
from pymc_intensity.workflow.summaries.pieces import Pieces, round_step
from pymc_intensity.workflow.surprises.alarms import MOST_PATHS, SIGNS, Alarms
from pymc_intensity.workflow.surprises.intervals import (
    checked_time_series,
    offset_of,
    pieces_of_length,
)
from pymc_intensity.workflow.surprises.watching import Watch

MARKS = ["wave", "other_way"]
# The last share of the record that is monitored by default.
USUAL_SHARE = 0.2
# Times are counted in pieces that hold about this many events, a judgement that balances the
# delay of an alarm against the work. The history's pieces stay within the next two limits.
EVENTS_A_PIECE = 3
FEWEST_PIECES = 30
MOST_PIECES = 2000
# The round lengths that a piece can have.
STEPS = ("1s", "1min", "1h", "1D", "7D", "month", "year")


@dataclass(frozen=True, eq=False)
class Watched(Attachment):
    """What a monitor's table keeps for its plot: the events, as counts in its intervals.

    They go by the name of a panel's series, and under None for a total or a single series. `marks`
    says for each row whether its alarm is that of a `wave`, and whether it moved the `other_way`.
    """

    events: dict[Any, Events]
    marks: pd.DataFrame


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
    do not raise the baseline, a wave that builds steadily has a test of its own, and later data
    never change a row.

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
        table starts with the `series`, which is None for the total of all. `attrs["note"]` says
        which direction was watched, and mentions a clear move the other way.
    """
    panel = events if isinstance(events, Panel) else None
    if isinstance(events, Panel):
        events = events._aligned[0] if len(events) == 1 else events.total
    record = checked_time_series(events, "monitor").record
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

    # Every series gets the same random numbers, so that none depends on another's name or length.
    seed = int(np.random.default_rng(random_seed).integers(2**63))
    watch = Watch(pieces, first, partial(Alarms, false_alarms, direction, seed))
    if panel is None:
        table, watched = watch.one_series(covariates, cycles)
    elif len(panel) == 1:
        table, watched = watch.only_series(panel, covariates, cycles)
    else:
        table, watched = watch.panel(panel, covariates, cycles)
    marks, table = table[MARKS], table.drop(columns=MARKS)
    table.attrs = {"watched": Watched(watched, marks), "direction": direction}
    table.attrs["note"] = " ".join(_describe_direction(table[marks["other_way"]], direction))
    return table


def _describe_direction(rows: pd.DataFrame, direction: str) -> list[str]:
    """Say which direction is watched, and mention any clear move against it in these `rows`."""
    if direction == "both":
        return ["Rises and falls are watched."]
    if rows.empty:
        return [f"Only {direction}s are watched."]
    other, latest = "fall" if direction == "rise" else "rise", rows["start"].max()
    names = rows["series"][rows["start"] == latest] if "series" in rows else []
    names = ["the total" if pd.isna(name) else str(name) for name in names]
    where = f", in {words.some(names)}" if names else ""
    return [
        f"Only {direction}s are watched, but there is a clear {other} in "
        f"{plural(len(rows), 'interval')}; the latest starts at {latest}{where}.",
        f"For alarms on that, pass direction='{other}' or direction='both'.",
    ]


def _pieces(events: Events, start: float, every: Length | None) -> Pieces:
    """Return the intervals to judge. Their default length depends only on the time before
    `start`.
    """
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
    """Raise an error, with advice, unless enough was observed before and after the `first`
    piece.
    """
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
