"""This module gives all the series of a panel one rounding, so that a time falls in the same
interval in each.

A series with few events shows no ties, so alone it is read as exact. Beside others that are rounded
to the same dates, it is treated as rounded too.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.events import Events
from pymc_intensity.events.storage.exposure import Exposure, locate, merge_edges, midpoints
from pymc_intensity.events.storage.record import Record
from pymc_intensity.events.time import resolution, rounding


def common_step(series: Sequence[Events], moved: Sequence[Events]) -> float:
    """Return the step to which the panel's times count as rounded, or 0 if they are exact.

    This is the longest step of any series, or else a step that shows only when all the times are
    pooled. `moved` holds the same series on the panel's axis.
    """
    if step := max(events.record.step for events in series):
        return step
    if not all(events._find_rounding for events in series):
        return 0.0
    return resolution.rounding_step(moved[0].axis, _joined(moved), "auto")


def rounded_alike(series: Sequence[Events], moved: Sequence[Events], step: float) -> list[Events]:
    """Return the `moved` series, whose times are still exact, rounded to one common lattice."""
    axis, points = moved[0].axis, _joined(moved)
    if not step or not len(points):
        return list(moved)
    coarsest = [k for k, events in enumerate(series) if events.record.step >= (1 - 1e-6) * step]
    if not resolution.is_on_lattice(axis, points[:, 0], step):
        coarsest = [max(coarsest, key=lambda k: series[k].n_events)]
        points = _joined([moved[coarsest[0]]])
    # Where the series disagree on whether times were rounded down or up, all the times decide.
    shifts = {_shift(series[k].record) for k in coarsest if series[k].n_events}
    if points[-1, 0] > axis.lengths[0] - rounding.SLACK * step:
        shifts.discard(0.0)
    lattice = _lattice(axis, points, step, list(shifts) if len(shifts) == 1 else None)
    if lattice.breaks is None:
        return list(moved)
    times = lattice.lattice()
    return [
        Events._assemble(axis, _on_lattice(events.record, lattice, times), None, events._covariates)
        for events in moved
    ]


def _joined(series: Sequence[Events]) -> Array:
    """Return the positions of all the series' events, pooled and sorted."""
    return np.sort(np.vstack([events.record.tallies[0] for events in series]), axis=0)


def _shift(record: Record) -> float:
    """Return by how many steps each interval starts before the time that stands for it."""
    assert record.breaks is not None
    if len(record.breaks) < 3:
        return 0.0
    return float(np.round(2 * (record.lattice()[1] - record.breaks[1]) / record.step) / 2)


def _lattice(axis: Axis, points: Array, step: float, shifts: list[float] | None) -> Record:
    """Return a record of the pooled `points` rounded to `step`, whose intervals all series then
    use.
    """
    always = Exposure(np.array([0, axis.lengths[0]]), np.ones(1))
    return resolution.rounded(
        axis, Record(axis.lengths, axis.tolerance, always, points), step, shifts
    )


def _on_lattice(record: Record, lattice: Record, times: Array) -> Record:
    """Return a series's record with its events counted in the intervals of the common `lattice`.

    `times` are the lattice's points. A time that is not one of them, as in a series of exact times,
    joins the interval in which it lies.
    """
    assert lattice.breaks is not None
    if not record.n_events:
        return record
    breaks, slack, recorded = lattice.breaks, rounding.SLACK * lattice.step, record.tallies[0][:, 0]
    intervals = np.minimum(times.searchsorted(recorded - slack), len(times) - 1)
    if (np.abs(times[intervals] - recorded) > slack).any():
        intervals = locate(breaks, recorded, float(record.tolerance[0]))
        recorded = times[intervals]
    counts = np.bincount(intervals, minlength=len(times))
    exposure = _reaching_its_events(record, breaks, counts)
    points = recorded[:, None]
    return replace(
        record, exposure=exposure, points=points, breaks=breaks, counts=counts, step=lattice.step
    )


def _reaching_its_events(record: Record, breaks: Array, counts: Array) -> Exposure:
    """Return the record's exposure, extended to any interval that has events but no exposure.

    A series whose window ends with the date of its last events was open on that day too.
    """
    exposure, lacking = record.exposure, (counts > 0) & (record.exposure_between(breaks) == 0)
    if not lacking.any():
        return exposure
    ends = np.append(breaks[:-1][lacking], breaks[1:][lacking])
    edges = merge_edges(exposure.edges, ends, tolerance=4 * record.tolerance[0])
    middles = midpoints(edges)
    values = exposure.at(middles)
    nearest = np.interp(middles, middles[values > 0], values[values > 0])
    return Exposure.simplified(edges, np.where(lacking[locate(breaks, middles)], nearest, values))
