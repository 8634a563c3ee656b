"""Evaluate the curve and its integrals, for every draw of a result."""

from typing import Any

import numpy as np
import shapely
import xarray as xr

from pymc_intensity._compat import Result
from pymc_intensity._types import Array, Frame, Polygon, Positions
from pymc_intensity.events import Events, alignment, checks
from pymc_intensity.events.axis import AXIS_NAMES, Axis
from pymc_intensity.events.describe import per_unit
from pymc_intensity.events.space.districts import Districts
from pymc_intensity.events.space.polygons import region_in_offsets
from pymc_intensity.events.space.region import Region
from pymc_intensity.events.storage.exposure import Exposure
from pymc_intensity.events.storage.record import product_points
from pymc_intensity.events.time.folding import laps_between
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.places import by_district, per_time_and_area, rates_at
from pymc_intensity.workflow.summaries.subjects import new_subject_intensity


def intensity(
    idata: Result,
    at: Positions | None = None,
    *,
    group: str = "posterior",
    covariates: Frame | None = None,
    places: Positions | None = None,
) -> xr.DataArray:
    """Return the rate per unit and replicate, with dimensions (chain, draw, point).

    Parameters
    ----------
    idata : result of `sample`
    at : array-like
        Times, or an (n, d) array of points, within the window. For folded events, phases, or
        datetimes, or times of day like "08:30". By default the result's grid.
    group : "posterior" or "prior"
    covariates : dictionary, or DataFrame indexed by the time from which each row holds
        For a fit of `recurrent`, those of a new subject, whose mean rate is then returned. Without
        them, it is the mean rate of the very subjects who were at risk, with their frailties.
    places : (n, 2) array
        For a fit of times with places, a place for each of the times `at`; one of either stands
        for all. Without them, the rate is the total over the region.
    """
    fit = Fit.of(idata, group)
    if places is not None:
        if covariates is not None or at is None:
            raise ValueError("places goes with the times in at=, and without covariates=.")
        return _at_times_and_places(fit, at, places)
    points = chosen_points(fit, at)
    rates = (
        fit.intensity(points)
        if covariates is None
        else new_subject_intensity(fit, points, covariates)
    )
    values = fit.labelled(rates, "intensity", ("point",), **point_coords(fit.events.axis, points))
    return values.assign_attrs(description=f"events {per_unit(fit.events.axis)}")


def _at_times_and_places(fit: Fit, at: Positions, places: Positions) -> xr.DataArray:
    fit.moving_map("places=")
    pattern = fit.events.in_space()
    times = fit.events.axis.offsets("at", at)[:, 0]
    points = _inside(pattern, "places", alignment.in_order_of("places", at, places))
    if len(times) != len(points) and 1 not in (len(times), len(points)):
        raise ValueError(
            f"There are {len(times):,} times and {len(points):,} places: give them in pairs."
        )
    size = len(points) if len(times) == 1 else len(times)
    times, points = np.resize(times, size), np.resize(points, (size, 2))
    coords = {
        "time": ("point", fit.events.axis.labels(times)),
        **point_coords(pattern.axis, points),
    }
    values = fit.labelled(rates_at(fit, times, points), "intensity", ("point",), **coords)
    return values.assign_attrs(description=f"events {per_time_and_area(fit)}")


def expected_count(
    idata: Result,
    start: Positions | None = None,
    end: Positions | None = None,
    *,
    group: str = "posterior",
    region: Polygon | None = None,
) -> xr.DataArray:
    """Return the intensity's integral: the events expected of one replicate, gaps included.

    Parameters
    ----------
    idata : result of `sample`
    start, end
        Two times, or the lower and upper corners of a box. By default the window's. For folded
        events they may be periods apart, as 22 and 26 o'clock or two datetimes are.
    group : "posterior" or "prior"
    region : polygon
        In the plane, in place of a box. Of either, only the part within the window counts. For
        times with places, the district whose events are counted from `start` to `end`, with any
        population that it has.

    Returns
    -------
    xarray.DataArray
        With dimensions (chain, draw).
    """
    fit = Fit.of(idata, group)
    axis = fit.events.axis
    if region is not None and not fit.has_places:
        if axis.ndim != 2 or start is not None or end is not None:
            raise ValueError(
                "region is for a fit in the plane, and takes the place of start and end."
            )
        return fit.labelled(_over_polygon(fit, region), "expected_count")
    if axis.folded:
        laps: Exposure = laps_between(axis, start, end)
        return fit.labelled(fit.integrals((laps.edges,)) @ laps.values, "expected_count")
    low = np.zeros(axis.ndim) if start is None else _one_point(axis, "start", start)
    high = axis.lengths if end is None else _one_point(axis, "end", end)
    if np.any(high < low):
        raise ValueError(f"end ({end}) lies before start ({start}).")
    if region is not None:
        district = Districts.of(fit.events.in_space(), {"region": region})
        return fit.labelled(
            by_district(fit, district, np.append(low, high))[:, 0, 0], "expected_count"
        )
    return fit.labelled(fit.integrals(tuple(np.transpose([low, high])))[:, 0], "expected_count")


def _over_polygon(fit: Fit, polygon: Polygon) -> Array:
    """Return by draw ∫ λ over the part of a polygon that lies in the window."""
    axis, window = fit.events.axis, fit.events.record.region
    shape = region_in_offsets(polygon, axis)
    shape = shape.intersection(window.shape if window else shapely.box(0, 0, *axis.lengths))
    if not shape.area:
        raise ValueError(f"region lies outside the window, {axis.window_text}.")
    edges = tuple(np.reshape(shape.bounds, (2, 2)).T)
    return fit.map(*fit.integrator(edges, Region(shape)))[:, 0]


def log_intensity_at_events(idata: Result) -> xr.Dataset:
    """Return the `mean` and `variance` of log λ at each event, or each interval that has any.

    For a moment-matched `sparse_gp` these are Kom Samo and Roberts's Eqs. (16) to (19).
    """
    fit = Fit.of(idata)
    points, draws = fit.events.record.tallies[0], fit.draws(1000)
    moments = []
    for part in np.array_split(points, len(points) // 2000 + 1):
        means, variances = fit.curve.at_events(draws, part)
        moments.append([means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)])
    mean, variance = np.hstack(moments)
    coords = point_coords(fit.events.axis, points)
    return xr.Dataset({"mean": ("point", mean), "variance": ("point", variance)}, coords)


def chosen_points(fit: Fit, at: Positions) -> Array:
    """Return the user's points as offsets, or by default those of the grid that lie in the
    window.
    """
    if at is None:
        points = product_points(fit.events.record.grid)
        return points[fit.events.record.inside(points)]
    return _inside(fit.events, "at", at)


def _inside(events: Events, name: str, at: Positions) -> Array:
    """Return the argument of this `name` as offsets, after checking that it lies in the window."""
    axis, record = events.axis, events.record
    points = axis.offsets(name, at)
    if record.region is not None:
        outside = ~record.region.holds(points, 1e-9 * record.lengths.max())
        checks.reject(name, outside, axis.places(points), "outside the window's polygon")
    return points


def point_coords(axis: Axis, points: Array) -> dict[str, Any]:
    """Return the coordinates that label these points in the user's terms."""
    if axis.ndim == 1:
        return {"point": axis.labels(points[:, 0])}
    return {AXIS_NAMES[k]: ("point", axis.labels(points[:, k], k)) for k in range(axis.ndim)}


def _one_point(axis: Axis, name: str, value: Any) -> Array:
    points = axis.offsets(name, value)
    if len(points) != 1:
        raise ValueError(f"{name} must be one position, not {len(points)}.")
    return points[0]
