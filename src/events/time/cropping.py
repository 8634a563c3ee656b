"""Cut a list of event times down to a part of its window, for `Events.between`."""

from dataclasses import replace

import numpy as np

from pymc_intensity._types import Array, Time
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.storage.exposure import Exposure
from pymc_intensity.events.storage.record import Record


def span(axis: Axis, record: Record, times: tuple[Time, Time], is_pooled: bool) -> Array:
    """Return the start and the end as offsets that cut no interval of the rounding."""
    offsets = np.array([axis.offsets("between", time)[0, 0] for time in times])
    if record.points is None or record.ndim > 1 or axis.folded or is_pooled:
        raise ValueError("between is for one list of times that is not folded. See leave_out.")
    ends = record.nearest_breaks(record.interval_starts(offsets))
    if not (ends[0] < ends[1] and record.exposure_between(ends)[0] > 0):
        raise ValueError("From start until end lies no time that was observed.")
    return ends


def since(
    start: float, axis: Axis, record: Record, marks: Array | None, table: Covariates | None
) -> tuple[Axis, Record, Array | None, Covariates | None]:
    """Return the parts of `Events` from the offset `start` on, which becomes their origin."""
    dropped = record.count_between(np.array([0, start, record.length]))[0]

    def moved(edges: Array) -> tuple[Array, int]:
        """Return the edges from the new start on, and the number of intervals before it."""
        first = int(edges.searchsorted(start + 4 * record.tolerance[0])) - 1
        return np.append(0, edges[first + 1 :] - start), first

    if axis.origin is None:
        axis = replace(axis, lower=(axis.lower[0] + start,))
    else:
        origin = axis.labels(np.array([start]))[0]
        axis = replace(axis, origin=origin, upper=(axis.upper[0] - start,))
    edges, first = moved(record.exposure.edges)
    assert record.points is not None
    points = (record.points[dropped:] - start).clip(0)
    exposure = Exposure(edges, record.exposure.values[first:])
    rest = replace(record, lengths=axis.lengths, exposure=exposure, points=points)
    if record.breaks is not None and record.counts is not None:
        edges, first = moved(record.breaks)
        rest = replace(rest, breaks=edges, counts=record.counts[first:])
    if table is not None:
        edges, first = moved(table.edges[0])
        table = replace(table, edges=(edges,), values=table.values[first:])
    return axis, rest, None if marks is None else marks[dropped:], table
