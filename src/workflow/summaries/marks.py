"""Report the marks' distribution over time, and the rate of each category."""

import xarray as xr

from pymc_intensity._compat import Result
from pymc_intensity._types import Array, Positions
from pymc_intensity.models.marks import MARK_VARIABLES, MarkModel
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.evaluate import chosen_points, point_coords


def marks_of(fit: Fit) -> MarkModel:
    if fit.marks is None:
        raise ValueError("This fit has no model of marks: use models.add_marks before sampling.")
    return fit.marks


def distribution_at(fit: Fit, times: Array) -> dict[str, Array]:
    return marks_of(fit).distribution(fit.draws(names=MARK_VARIABLES), times)


def category_rates(fit: Fit, points: Array) -> Array:
    """Return each category's rate, by (draw, category, point)."""
    if marks_of(fit).categories is None:
        raise ValueError("The marks are numbers, not categories: use mark_distribution.")
    return fit.intensity(points)[:, None] * distribution_at(fit, points[:, 0])["probability"]


def category_intensity(idata: Result, at: Positions | None = None) -> xr.DataArray:
    """Return the rate of each category of marks, with dimensions (chain, draw, category, point).

    `at` is as for `intensity`.
    """
    fit = Fit.of(idata)
    points = chosen_points(fit, at)
    coords = {"category": marks_of(fit).categories, **point_coords(fit.events.axis, points)}
    return fit.labelled(category_rates(fit, points), "category_intensity", tuple(coords), **coords)


def mark_distribution(idata: Result, at: Positions | None = None) -> xr.Dataset:
    """Return each category's `probability`, or the numbers' `mean` and `sd`, for an event at
    `at`.
    """
    fit = Fit.of(idata)
    points, categories = chosen_points(fit, at), marks_of(fit).categories
    coords = ({"category": categories} if categories else {}) | point_coords(
        fit.events.axis, points
    )
    parts = distribution_at(fit, points[:, 0])
    return xr.Dataset({k: fit.labelled(v, k, tuple(coords), **coords) for k, v in parts.items()})
