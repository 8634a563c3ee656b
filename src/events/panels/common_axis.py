"""What the series of a panel must agree on, and each of them on the axis that spans them all."""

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

SLACK = 1e-6  # of the shortest interval, within which two edges are one


def covariate_names(events: Events) -> list[str]:
    return events._covariates.names if events._covariates else []


def _covariates_in_words(events: Events) -> str:
    levels = events._covariates.levels if events._covariates else {}
    names = [f"{name} (text)" if name in levels else name for name in covariate_names(events)]
    return f"the covariates {', '.join(sorted(names))}" if names else "no covariates"


# What a series has, in words, and what to do if two differ in it.
TRAITS: list[tuple[Callable[[Events], str], str]] = [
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
    for name, events in series.items():
        if not isinstance(events, Events):
            raise TypeError(f"A panel holds Events, and {name!r} is {type(events).__name__}.")
        if events.ndim > 1 or events.axis.folded:
            kind = "folded" if events.axis.folded else "a pattern of points"
            raise ValueError(f"A panel holds times or counts, unfolded, and {name!r} is {kind}.")
    (first, reference), *others = series.items()
    for name, events in others:
        for trait, advice in TRAITS:
            if trait(events) != trait(reference):
                raise ValueError(
                    f"The series do not match: {first!r} has {trait(reference)}, and {name!r} has "
                    f"{trait(events)}. {advice}"
                )
        if not same_unit(reference, events):
            raise ValueError(
                f"The series' units do not match: {first!r} has {reference.unit or 'none'}, and "
                f"{name!r} has {events.unit or 'none'}. Give them the same unit=."
            )


def lead_of(own: Axis, common: Axis) -> float:
    """The offset on the `common` axis at which the window of the other starts."""
    if own.origin is None or common.origin is None:
        return own.lower[0] - common.lower[0]
    return float((own.origin - common.origin) / common.tick)


def spanning_axis(axes: list[Axis]) -> Axis:
    earliest = min(axes, key=lambda axis: lead_of(axis, axes[0]))
    length = max(lead_of(axis, earliest) + axis.lengths[0] for axis in axes)
    return replace(earliest, upper=(earliest.lower[0] + float(length),))


def common_breaks(series: Mapping[Any, Events], axis: Axis) -> Array:
    """The edges of all the observed intervals, none of which may cut another."""
    spans = {}
    for name, events in series.items():
        cells = events.record.cells
        spans[name] = np.hstack([cells.lower, cells.upper]) + lead_of(events.axis, axis)
    shortest = min(np.diff(intervals).min() for intervals in spans.values())
    slack, window = max(SLACK * shortest, 4 * axis.tolerance[0]), np.array([0.0, axis.lengths[0]])
    every = pd.unique(np.concatenate([intervals.ravel() for intervals in spans.values()]))
    breaks = merge_edges(window, every, tolerance=slack)
    for name, own in spans.items():
        places = breaks.searchsorted(own - slack)
        if (cut := np.diff(places)[:, 0] > 1).any():
            inner = breaks[places[cut.argmax(), 0] + 1]
            other = next(n for n, theirs in spans.items() if (abs(theirs - inner) <= slack).any())
            start, end, at = axis.labels(np.append(own[cut.argmax()], inner))
            raise ValueError(
                f"The series' intervals do not match: {name!r} has one from {start} to {end}, and "
                f"one of {other!r} starts or ends within it, at {at}. Add the counts up into the "
                "same intervals."
            )
    return breaks


def on_axis(events: Events, axis: Axis, breaks: Array | None) -> Events:
    """With a gap wherever its own window does not reach. Counts get these `breaks`.

    Times stay as they were recorded, and lose their rounding.
    """
    record, lead, length = events.record, lead_of(events.axis, axis), float(axis.lengths[0])
    window, slack = np.array([0.0, length]), 4 * float(axis.tolerance[0])

    def shifted(edges: Array) -> tuple[Array, Array]:
        """On the longer axis, and for each new piece the old one that is nearest."""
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
