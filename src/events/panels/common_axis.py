"""This module checks that a panel's series are alike, and puts them on one axis that spans them
all.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._types import Array
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.events import Events
from pymc_intensity.events.storage.exposure import Exposure, locate, merge_edges, midpoints
from pymc_intensity.events.storage.packing import same_unit
from pymc_intensity.events.storage.record import Record

# Two edges count as one if they are closer than this share of the shortest interval. A judgement.
EDGE_TOLERANCE_SHARE = 1e-6


def covariate_names(events: Events) -> list[str]:
    return events._covariates.names if events._covariates else []


def _covariates_in_words(events: Events) -> str:
    levels = events._covariates.levels if events._covariates else {}
    names = [f"{name} (text)" if name in levels else name for name in covariate_names(events)]
    return f"the covariates {', '.join(sorted(names))}" if names else "no covariates"


# The properties in which all series must agree. Each entry has a function that describes a series's
# property in words, and the advice to give if two series differ in it.
SHARED_PROPERTIES: list[tuple[Callable[[Events], str], str]] = [
    (
        lambda events: "counts" if events.record.is_counts else "times",
        "Count the times in the same intervals, with count_events.",
    ),
    (lambda events: "dates" if events.axis.dated else "numbers for times", "Give both the same."),
    (
        lambda events: f"the time zone {events.axis.zone}" if events.axis.zone else "no time zone",
        "Put them on one clock, as Events.tz_convert does.",
    ),
    (
        lambda events: "an exposure" if events.axis.exposed else "no exposure",
        "Give every series one, or their rates cannot be compared.",
    ),
    (_covariates_in_words, "Give every series the same ones."),
]


def check_alike(series: Mapping[Any, Events]) -> None:
    """Raise unless all series are unfolded times or counts with the same properties and unit."""
    for name, events in series.items():
        if not isinstance(events, Events):
            raise TypeError(f"A panel holds Events, and {name!r} is {type(events).__name__}.")
        if events.ndim > 1 or events.axis.folded:
            kind = "folded" if events.axis.folded else "a pattern of points"
            raise ValueError(
                "A panel holds unfolded times, counts, or patterns in the plane, all of one kind, "
                f"and {name!r} is {kind}."
            )
        if events._places is not None:
            raise ValueError(
                f"{name!r} has both times and places, and a panel takes only one of them: give it "
                "events.in_time() or events.in_space(). additive fits each alone with both."
            )
    (first, reference), *others = series.items()
    for name, events in others:
        for describe, advice in SHARED_PROPERTIES:
            if describe(events) != describe(reference):
                raise ValueError(
                    f"The series do not match: {first!r} has {describe(reference)}, and {name!r} "
                    f"has {describe(events)}. {advice}"
                )
        if not same_unit(reference, events):
            raise ValueError(
                f"The series' units do not match: {first!r} has {reference.unit or 'none'}, and "
                f"{name!r} has {events.unit or 'none'}. Give them the same unit=."
            )


def lead_of(axis: Axis, common: Axis) -> float:
    """Return the offset on the `common` axis at which the window of `axis` starts."""
    if axis.origin is None or common.origin is None:
        return axis.lower[0] - common.lower[0]
    return float((axis.origin - common.origin) / common.tick)


def spanning_axis(axes: list[Axis]) -> Axis:
    """Return the axis that runs from the earliest start of the windows to their latest end."""
    earliest = min(axes, key=lambda axis: lead_of(axis, axes[0]))
    length = max(lead_of(axis, earliest) + axis.lengths[0] for axis in axes)
    return replace(earliest, upper=(earliest.lower[0] + float(length),))


def common_breaks(series: Mapping[Any, Events], axis: Axis) -> Array:
    """Return the edges of all the series' observed intervals, or raise if one interval cuts
    another.
    """
    spans = {}
    for name, events in series.items():
        cells = events.record.cells
        spans[name] = np.hstack([cells.lower, cells.upper]) + lead_of(events.axis, axis)
    shortest = min(np.diff(intervals).min() for intervals in spans.values())
    slack, window = (
        max(EDGE_TOLERANCE_SHARE * shortest, 4 * axis.tolerance[0]),
        np.array([0.0, axis.lengths[0]]),
    )
    all_edges = pd.unique(np.concatenate([intervals.ravel() for intervals in spans.values()]))
    breaks = merge_edges(window, all_edges, tolerance=slack)
    for name, series_spans in spans.items():
        places = breaks.searchsorted(series_spans - slack)
        if (cut := np.diff(places)[:, 0] > 1).any():
            inner = breaks[places[cut.argmax(), 0] + 1]
            other = next(n for n, theirs in spans.items() if (abs(theirs - inner) <= slack).any())
            start, end, at = axis.labels(np.append(series_spans[cut.argmax()], inner))
            raise ValueError(
                f"The series' intervals do not match: {name!r} has one from {start} to {end}, and "
                f"one of {other!r} starts or ends within it, at {at}. Add the counts up into the "
                "same intervals."
            )
    return breaks


def on_axis(events: Events, axis: Axis, breaks: Array | None) -> Events:
    """Move a series to the panel's `axis`, with gaps wherever its window does not reach.

    Counts take `breaks` as their edges. Times stay as they were recorded, and lose their rounding.
    """
    record, lead, length = events.record, lead_of(events.axis, axis), float(axis.lengths[0])
    window, slack = np.array([0.0, length]), 4 * float(axis.tolerance[0])

    def shifted(edges: Array) -> tuple[Array, Array]:
        """Return the edges on the panel's axis, and the nearest old piece for each new one."""
        new = merge_edges(window, edges + lead, tolerance=slack)
        return new, locate(edges, midpoints(new) - lead)

    edges, pieces = shifted(record.exposure.edges)
    is_inside = (midpoints(edges) > lead) & (midpoints(edges) < lead + record.length)
    exposure = Exposure(edges, record.exposure.values[pieces] * is_inside)
    moved, (positions, tallies) = Record(axis.lengths, axis.tolerance, exposure), record.tallies
    if record.points is not None:
        moved = replace(moved, points=record.points + lead)
    elif breaks is not None:
        counts = np.bincount(locate(breaks, positions[:, 0] + lead), tallies, len(breaks) - 1)
        moved = replace(moved, breaks=breaks, counts=counts.astype(np.int64))
    if (table := events._covariates) is not None:
        edges, pieces = shifted(table.edges[0])
        table = replace(table, edges=(edges,), values=table.values[pieces])
    return Events._assemble(axis, moved, None, table)
