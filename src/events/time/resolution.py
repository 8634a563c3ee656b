"""This module finds and applies the step to which the user's times were rounded.

It adds the calendar to `rounding`: dates in a time zone are whole days apart on the wall clock,
even where a clock change makes a day shorter or longer.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_intensity._types import Array, Length
from pymc_intensity.events import checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.checks import reject
from pymc_intensity.events.storage.record import Record
from pymc_intensity.events.time import calendar, clock, rounding


def _wall_days(axis: Axis, offsets: Array) -> Array | None:
    """Return the wall-clock days since the first time, or None unless all are dates in a zone."""
    if not (axis.zone and axis.dated and len(offsets)):
        return None
    if not calendar.are_dates(axis.labels(offsets[:: len(offsets) // 50 + 1]).tz_localize(None)):
        return None
    wall = axis.labels(offsets).tz_localize(None)
    return np.asarray((wall - wall[0]) / clock.DAY) if calendar.are_dates(wall) else None


def one_step_longer(axis: Axis, step: float) -> Axis:
    """Extend a window that ends with a rounded time to include that time's interval."""
    end = axis.upper[0] + step
    if step and _wall_days(axis, axis.lengths) is not None and step * axis.tick >= clock.DAY:
        wall = axis.window[1].tz_localize(None) + (step * axis.tick).round("s")
        end = axis.numbers("window", calendar.on_the_clock(pd.DatetimeIndex([wall]), axis.zone))[0]
    return replace(axis, upper=(float(end), *axis.upper[1:]))


def rounded(axis: Axis, record: Record, step: float, shifts: list[float] | None = None) -> Record:
    """Return `record` with its times read as rounded to `step`. Dates are local calendar days.

    `shifts` are as for `rounding.likely_shifts`, which finds them by default.
    """
    if not step or record.points is None or not len(record.points):
        return record
    times = record.points[:, 0]
    if not axis.dated or step * (axis.tick / clock.DAY) < 0.99:
        return record.rounded_to(step, shifts)
    days = _wall_days(axis, times)
    if days is None:
        # Nobody rounds a date up, although the window's ends may suggest it.
        shifts = shifts or rounding.likely_shifts(times, step, record.length)
        return record.rounded_to(step, [min(shift, 0.5) for shift in shifts])
    day, (start, end) = clock.DAY / axis.tick, axis.window
    first, origin = axis.labels(times[:1])[0].tz_localize(None), start.tz_localize(None)
    on_the_wall = days * day + (first - origin) / axis.tick
    length = (end.tz_localize(None) - origin) / axis.tick
    shift = min((shifts or rounding.likely_shifts(on_the_wall, step, length))[0], 0.5)
    edges, counts = rounding.lattice_intervals(on_the_wall, step, length, shift)
    inner = (origin + pd.to_timedelta(edges[1:-1] / day, unit="D")).round("s")
    inner = axis.numbers("times", calendar.on_the_clock(inner, axis.zone))
    breaks = np.concatenate([[0], inner, [record.length]])
    if not record.exposure_between(breaks)[counts > 0].all():
        return record
    return replace(record, breaks=breaks, counts=counts, step=step)


def is_on_lattice(axis: Axis, times: Array, step: float) -> bool:
    """Whether the sorted times are whole steps apart. Dates are days of the local calendar."""
    if (days := _wall_days(axis, times)) is not None:
        times = days * (clock.DAY / axis.tick)
    return not rounding.off_lattice(times, step).any()


def rounding_step(axis: Axis, points: Array, resolution: Length) -> float:
    """Return the step that `resolution` states or, for "auto", that the times show; 0 if exact."""
    times, length = points[:, 0], axis.lengths[0]
    if (days := _wall_days(axis, times)) is not None:
        times = days * (clock.DAY / axis.tick)
    if isinstance(resolution, str) and resolution == "auto":
        return rounding.find_step(times, length) if axis.ndim == 1 else 0.0
    if resolution is None or (checks.is_number(resolution) and resolution == 0):
        return 0.0
    if axis.ndim > 1:
        raise ValueError("resolution applies to times, not to points in 2 or 3 dimensions.")
    step = axis.span("resolution", resolution)
    if length / step > rounding.MAX_STEPS:
        return 0.0
    fault = f"not a multiple of the resolution {resolution} after the earliest (in sorted order)"
    reject("times", rounding.off_lattice(times, step), axis.labels(points[:, 0]), fault)
    return step
