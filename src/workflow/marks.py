"""The marks' distribution over time, and the rate of each category."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_intensity._compat import Result
from pymc_intensity.events.checks import Array
from pymc_intensity.events.describe import per_unit
from pymc_intensity.models.marks import MARK_VARIABLES, MarkModel
from pymc_intensity.workflow.axes import axes_or_new, draw_curve, label_time
from pymc_intensity.workflow.evaluate import chosen_points, point_coords
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots import finish_time_plot


def _marks_of(fit: Fit) -> MarkModel:
    if fit.marks is None:
        raise ValueError("This fit has no model of marks: use models.add_marks before sampling.")
    return fit.marks


def _distribution(fit: Fit, times: Array) -> dict[str, Array]:
    return _marks_of(fit).distribution(fit.draws(names=MARK_VARIABLES), times)


def category_rates(fit: Fit, points: Array) -> Array:
    """By (draw, category, point)."""
    if _marks_of(fit).categories is None:
        raise ValueError("The marks are numbers, not categories: use mark_distribution.")
    return fit.intensity(points)[:, None] * _distribution(fit, points[:, 0])["probability"]


def category_intensity(idata: Result, at: Any = None) -> xr.DataArray:
    """The rate of each category of marks, with dimensions (chain, draw, category, point).

    `at` is as for `intensity`.
    """
    fit = Fit.of(idata)
    points = chosen_points(fit, at)
    coords = {"category": _marks_of(fit).categories, **point_coords(fit.events.axis, points)}
    return fit.labelled(category_rates(fit, points), "category_intensity", tuple(coords), **coords)


def mark_distribution(idata: Result, at: Any = None) -> xr.Dataset:
    """Each category's `probability`, or the `mean` and `sd` of numbers, for an event at `at`."""
    fit = Fit.of(idata)
    points, categories = chosen_points(fit, at), _marks_of(fit).categories
    coords = ({"category": categories} if categories else {}) | point_coords(
        fit.events.axis, points
    )
    parts = _distribution(fit, points[:, 0])
    return xr.Dataset({k: fit.labelled(v, k, tuple(coords), **coords) for k, v in parts.items()})


def plot_marks(idata: Result, *, ax: Any = None, prob: float = 0.95) -> Any:
    """Plot each category's rate, or numeric marks with their mean; return the axes."""
    fit, ax = Fit.of(idata), axes_or_new(ax)
    events, categories = fit.events, _marks_of(fit).categories
    x = np.linspace(0, events.record.length, 601)
    shown = events.axis.stamps(x)
    if categories is not None:
        for name, rates in zip(
            categories, category_rates(fit, x[:, None]).swapaxes(0, 1), strict=True
        ):
            draw_curve(ax, shown, rates, prob, name, None)
        finish_time_plot(ax, events, f"events {per_unit(events.axis)}")
        return ax
    assert events.record.points is not None
    parts = _distribution(fit, x)
    ax.plot(
        events.axis.stamps(events.record.points[:, 0]),
        events.marks,
        ".",
        color="0.5",
        markersize=2,
    )
    draw_curve(ax, shown, parts["mean"], prob, None, "C0")
    limits = parts["mean"].mean(axis=0) + np.array([[-2], [2]]) * parts["sd"].mean(axis=0)
    ax.plot(shown, limits.T, "--", color="C0", linewidth=1, label=["± 2 sd of the marks", "_"])
    label_time(ax, events.axis)
    ax.set_ylabel("mark")
    ax.legend(frameon=False, fontsize="small")
    return ax
