"""This module pools a panel's patterns, such as cases and controls, and parts them again."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_intensity.events.contents import Types
from pymc_intensity.events.events import Events
from pymc_intensity.events.space.places import some_points
from pymc_intensity.events.storage.packing import pack

NOT_IN_TIME = "This needs a panel in time, and these are patterns of points."
# What the patterns must share, by the start of the names of the arrays that hold it.
SHARED = {"window": "windows", "exposure": "exposures or replicates", "covariate": "covariates"}


def are_patterns(series: Mapping[Any, Events]) -> bool:
    """Say whether all the series are patterns in the plane."""
    return all(isinstance(events, Events) and events.ndim == 2 for events in series.values())


def difference_in_watch(first: Events, second: Events) -> str | None:
    """Name what two patterns differ in, apart from their points, or return None."""
    if replace(first.axis, exposed=False) != replace(second.axis, exposed=False):
        return "windows or units"
    (ours, our_settings), (theirs, their_settings) = pack(first), pack(second)
    for start, what in SHARED.items():
        for name in (name for name in {*ours, *theirs} if name.startswith(start)):
            if not np.array_equal(ours.get(name, []), theirs.get(name, []), equal_nan=True):
                return what
    return (
        None if our_settings.get("covariates") == their_settings.get("covariates") else "covariates"
    )


def pooled(patterns: Mapping[Any, Events]) -> Events:
    """Return all the points as one pattern, after checking that they were observed alike."""
    (first, reference), *others = patterns.items()
    for name, events in others:
        if what := difference_in_watch(reference, events):
            raise ValueError(
                f"The patterns {first!r} and {name!r} have different {what}. A panel compares "
                "types that were watched alike, so give every pattern the same."
            )
    total = copy.copy(reference)
    points = np.vstack([events.record.tallies[0] for events in patterns.values()])
    total.record, total._marks = replace(reference.record, points=points), None
    return total


def with_types(patterns: Mapping[Any, Events], total: Events) -> Events:
    """Return the pooled points with each one's type, which is how a model takes them."""
    typed, sizes = copy.copy(total), [events.n_events for events in patterns.values()]
    typed._types = Types(list(patterns), np.repeat(np.arange(len(sizes)), sizes))
    return typed


def by_type(typed: Events) -> dict[Any, Events]:
    """Undo `with_types`."""
    assert typed._types is not None
    names, codes = typed._types
    return {name: some_points(typed, codes == k) for k, name in enumerate(names)}
