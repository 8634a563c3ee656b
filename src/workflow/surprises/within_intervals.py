"""Integrate the cycles and covariates that vary within a monitor's intervals over each of them.

A day that ends at 18:00 has had all its calls if they come in office hours, and a month with five
weekends has fewer. A baseline of the intervals' counts alone can know neither.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_intensity._types import Array, Length
from pymc_intensity.events.storage.exposure import locate, merge_edges, midpoints
from pymc_intensity.models.baselines.known_factors import KnownFactors
from pymc_intensity.models.periods import chosen_periods, finest_time
from pymc_intensity.workflow.checks.fine_steps import clear_cycles
from pymc_intensity.workflow.summaries.pieces import Pieces

# A cycle that is longer than this many intervals is about constant within one.
LONGEST_CYCLE = 30
# The baseline of the intervals can show a cycle that is as long as this many of them.
SHORTEST_SHOWN_CYCLE = 3

Covariates = str | Sequence[str] | None
Cycles = Length | Sequence[Length] | None


@dataclass(frozen=True, eq=False)
class Adjusted:
    """Each interval's `exposure` times what was integrated, and the options for a baseline."""

    exposure: Array
    covariates: Covariates
    cycles: Cycles


def integrated(pieces: Pieces, first: int, covariates: Covariates, cycles: Cycles) -> Adjusted:
    """Fold into each piece's exposure the effects that the events before the `first` show."""
    events, width = pieces.events, float(np.median(np.diff(pieces.edges[: first + 1])))
    past = events._until(pieces.edges[first])
    if not past.n_events or finest_time(past) > 0.9 * width:
        return Adjusted(pieces.exposure, covariates, cycles)
    given = None if cycles is None else list(np.atleast_1d(np.array(cycles, object)))
    wanted = clear_cycles(past) if given is None and not events.axis.dated else given
    periods = chosen_periods(past, wanted)
    short = [period for period in periods if period.length <= LONGEST_CYCLE * width]
    if not short and events._covariates is None and not covariates:
        return Adjusted(pieces.exposure, covariates, cycles)
    known = KnownFactors(past, covariates, wanted)
    shown = [period.name for period in periods if period.length >= SHORTEST_SHOWN_CYCLE * width]
    hidden = [period.name for period in periods if period.name not in shown]

    # The last piece may be cut short by the window's end, and the first by its start.
    whole = pieces.edges.copy()
    whole[0], whole[-1] = min(whole[0], whole[1] - width), max(whole[-1], whole[-2] + width)
    steps = known.steps_over(events, whole[0], whole[-1])
    edges = merge_edges(whole, steps, pieces.edges, tolerance=4 * events.record.tolerance[0])
    exposure = events.record.exposure_between(edges)
    shown_factors = known.of_cycles(events, edges, [p.name for p in short if p.name in shown])
    rates = (
        shown_factors * known.of_cycles(events, edges, hidden) * known.of_covariates(events, edges)
    )
    owners = locate(whole, midpoints(edges))
    # The baseline fits the cycles that it can show, so only their shape within a piece is kept.
    means = np.bincount(owners, shown_factors * np.diff(edges)) / np.diff(whole)
    adjusted = np.bincount(owners, rates * exposure) / means * (pieces.exposure > 0)
    remaining_cycles = given and [c for c in given if chosen_periods(past, [c])[0].name in shown]
    return Adjusted(adjusted, [], remaining_cycles)
