"""Compute the curves that follow from the intensity: its density, integral and marginals."""

import numpy as np
import xarray as xr

from pymc_intensity._compat import Result
from pymc_intensity._types import Array, Frame, Positions
from pymc_intensity.events import checks
from pymc_intensity.events.axis import AXIS_NAMES, Axis
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.evaluate import chosen_points, point_coords
from pymc_intensity.workflow.summaries.subjects import new_subject_count


def density(
    idata: Result, at: Positions | None = None, *, group: str = "posterior"
) -> xr.DataArray:
    """Return the intensity over its integral on the window, which is the density of one event.

    Arguments and dimensions are those of `intensity`.
    """
    fit = Fit.of(idata, group)
    points = chosen_points(fit, at)
    values = density_values(fit, points)
    return fit.labelled(values, "density", ("point",), **point_coords(fit.events.axis, points))


def cumulative_intensity(
    idata: Result,
    at: Positions | None = None,
    *,
    group: str = "posterior",
    covariates: Frame | None = None,
) -> xr.DataArray:
    """Return the events expected of one replicate from the window's start, or corner, up to `at`.

    Arguments and dimensions are those of `intensity`. With `covariates`, it is the mean count of a
    new subject, and `at` may lie beyond the window if the baseline has a future.
    """
    fit = Fit.of(idata, group)
    if covariates is not None:
        return new_subject_count(fit, at, covariates)
    points = chosen_points(fit, at)
    coords = point_coords(fit.events.axis, points)
    return fit.labelled(
        cumulative_values(fit, points), "cumulative_intensity", ("point",), **coords
    )


def marginal_intensity(idata: Result, axis: str, at: Positions | None = None) -> xr.DataArray:
    """Return a spatial fit's rate along the axis "x", "y" or "z", integrated over the others.

    `at` holds positions on that axis, and the dimensions are (chain, draw, point).
    """
    fit = Fit.of(idata)
    k = axis_number(fit, axis)
    frame = fit.events.axis
    offsets = fit.events.record.grid[k] if at is None else side_offsets(frame, k, "at", at)
    values = marginal_values(fit, k, offsets)
    return fit.labelled(values, "marginal_intensity", ("point",), point=frame.labels(offsets, k))


def axis_number(fit: Fit, axis: str) -> int:
    names = AXIS_NAMES[: fit.events.ndim]
    if len(names) == 1:
        raise ValueError("Only a fit in 2 or 3 dimensions has marginal intensities.")
    if axis not in names:
        raise ValueError(f"axis must be one of {names}, not {axis!r}.")
    return names.index(axis)


def side_offsets(axis: Axis, k: int, name: str, positions: Positions) -> Array:
    """Return the user's positions on one axis as offsets, if they lie in the window."""
    numbers = np.atleast_1d(checks.finite_numbers(name, positions)).ravel()
    points = axis.places(np.tile(axis.lengths / 2, (len(numbers), 1)))
    points[:, k] = numbers
    return axis.offsets(name, points)[:, k]


def _whole(fit: Fit) -> list[Array]:
    return [np.array([0, length]) for length in fit.events.record.lengths]


def density_values(fit: Fit, points: Array) -> Array:
    with np.errstate(invalid="ignore"):  # a draw whose rate underflows to 0 has no density
        return fit.intensity(points) / fit.integrals(tuple(_whole(fit)))


def cumulative_values(fit: Fit, points: Array) -> Array:
    """Return ∫ λ from the window's lower corner up to each point, by (draw, point)."""
    edges = tuple(
        np.union1d(side, [0.0, length])
        for side, length in zip(points.T, fit.events.record.lengths, strict=True)
    )
    shape = [len(side) - 1 for side in edges]
    if np.prod(shape) > 20_000 and len(points) > 1 and len(edges) > 1:  # scattered points
        return np.hstack([cumulative_values(fit, half) for half in np.array_split(points, 2)])
    index = [np.searchsorted(side, column) for side, column in zip(edges, points.T, strict=True)]

    integrals, width = fit.integrator(edges)

    def cumulative(draws: Draws) -> Array:
        sums = integrals(draws).reshape(-1, *shape)
        for k in range(len(edges)):
            sums = sums.cumsum(axis=k + 1)
        return np.pad(sums, [(0, 0)] + [(1, 0)] * len(edges))[:, *index]

    return fit.map(cumulative, width)


def marginal_values(fit: Fit, k: int, offsets: Array) -> Array:
    """Return the marginal rate as the mean over a thin slab, so that any curve's integrals
    serve.
    """
    edges, length = _whole(fit), fit.events.record.lengths[k]
    low, high = (np.clip(offsets + side * 1e-6 * length, 0, length) for side in (-1, 1))
    edges[k] = np.union1d(low, high)
    sums = np.pad(fit.integrals(tuple(edges)).cumsum(axis=1), [(0, 0), (1, 0)])
    in_slabs = sums[:, np.searchsorted(edges[k], high)] - sums[:, np.searchsorted(edges[k], low)]
    return in_slabs / (high - low)
