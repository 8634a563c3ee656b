"""Plot fits in two and three dimensions."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from pymc_intensity._compat import Result
from pymc_intensity._types import Array, Positions
from pymc_intensity.events import Events, checks
from pymc_intensity.events.describe import per_unit
from pymc_intensity.events.storage.exposure import box_edges
from pymc_intensity.events.storage.record import Record
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots.axes import SeveralAxes, axes_or_new, draw_curve, draw_rug
from pymc_intensity.workflow.plots.map_drawing import (
    colour_scale,
    draw_map,
    draw_points,
    map_grid,
    map_size,
)
from pymc_intensity.workflow.plots.panels import draw_regions
from pymc_intensity.workflow.plots.periods import draw_periods, draw_rising
from pymc_intensity.workflow.summaries import derived
from pymc_intensity.workflow.summaries.places import per_time_and_area
from pymc_intensity.workflow.summaries.raster import summarised_on_grid

# The label of a map by period has lines of so many characters, since such maps are small.
LABEL_WIDTH = 32
STATISTICS: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "mean": ("posterior mean", lambda values: values.mean(axis=0)),
    "sd": ("posterior sd", lambda values: values.std(axis=0)),
    "iqr": ("interquartile range", lambda v: np.subtract(*np.quantile(v, [0.75, 0.25], axis=0))),
}


def plot_map(
    idata: Result,
    *,
    statistic: str = "mean",
    z: float | None = None,
    ax: Axes | SeveralAxes | None = None,
    points: bool = True,
    cmap: Colormap | str | None = None,
    level: float | None = None,
    periods: int | Positions | None = None,
    blur: float | None = None,
) -> Any:
    """Map the intensity or its uncertainty, and return the axes.

    Parameters
    ----------
    idata : result of `sample`, in 2 or 3 dimensions
        Or of a panel whose `neighbours` were polygons, for the mean rate of each region. Or of
        times with places, which get a map for each of the `periods`, on one colour scale.
    statistic : "mean", "sd", "iqr" or "rising"
        Of up to 1,000 evenly spaced draws. "rising" is the probability that the rate is higher in
        the last of the `periods` than in the one before.
    z : float
        In 3 dimensions, the plane to show; by default the middle one.
    ax : matplotlib.axes.Axes
    points : bool
        Whether to show the events; in 3 dimensions, those within a tenth of the window of `z`.
    cmap : Matplotlib colour map
    level : float
        In place of the statistic, map the probability that the rate exceeds this.
    periods : int, or list of times
        The number of equal periods, or their edges, which may reach into the future. By default 4,
        or one for each of the axes in `ax`. Several maps are returned as an array of axes.
    blur : float
        A map by period shows the mean rate around each place, under a Gaussian weight of this
        standard deviation, in km if places are in degrees. By default it is 1/70 of the map's side,
        and 0 shows each pixel's own rate.
    """
    fit = Fit.read(idata)
    if statistic == "rising" or periods is not None or blur is not None:
        fit.moving_map("periods=, blur= or statistic='rising'")
    if fit.events._places is not None:
        fit.moving_map("plot_map")
    if fit.has_places and (z is not None or (statistic == "rising" and level is not None)):
        raise ValueError("A map by period takes no z, and statistic='rising' takes no level.")
    if statistic == "rising":
        return draw_rising(fit, periods, ax, cmap, blur)
    if statistic not in STATISTICS:
        raise ValueError(f"statistic must be one of {[*STATISTICS, 'rising']}, not {statistic!r}.")
    name, summary = STATISTICS[statistic]
    label, top = f"{name}, events {per_unit(fit.events.axis)}", None
    if fit.has_places:
        label = textwrap.fill(f"{name}, events {per_time_and_area(fit)}", LABEL_WIDTH)
    if level is not None:
        limit, top = checks.positive_number("level", level), 1
        label, summary = (
            f"probability of a rate above {limit:g}",
            lambda v: np.mean(v > limit, axis=0),
        )
    cmap = cmap or ("YlGnBu" if statistic == "mean" and level is None else "OrRd")
    if fit.has_places:
        return draw_periods(fit, periods, ax, summary, label, top, points, cmap, blur)
    if fit.is_panel and z is None:
        rates = fit.draws(names=("mean_rate",))["mean_rate"]
        return draw_regions(
            None if ax is None else axes_or_new(ax),
            fit.panel_rates,
            summary(rates),
            label,
            cmap,
            top,
        )
    edges, sides = map_grid(fit.events, z, fit.curve.tiles)
    values, ax = summarised_on_grid(fit, sides, summary), axes_or_new(ax, map_size(fit.events))
    draw_map(
        ax,
        fit.events,
        edges,
        values,
        label,
        cmap=cmap,
        norm=colour_scale(
            values[fit.events.record.shares(tuple(edges)).reshape(values.shape) > 0]
            if len(sides) == 2
            else values,
            top,
        ),
    )
    shown = fit.events.record.tallies[0]
    if len(sides) == 3:
        shown = shown[np.abs(shown[:, 2] - sides[2]) <= fit.events.record.lengths[2] / 10]
        ax.set_title(
            f"z = {fit.events.axis.labels(sides[2], 2)[0]:.4g}", loc="right", fontsize="small"
        )
    if points:
        draw_points(ax, fit.events, shown)
    return ax


def blocks(record: Record, values: Array) -> tuple[list[Array], Array]:
    """Return a coarse grid's edges in x and y, and the cells' values summed over it."""
    side, cells = 8 if record.ndim == 2 else 6, record.cells
    edges = list(box_edges(record.lengths[:2], side))
    return edges, np.histogramdd((cells.lower + cells.upper)[:, :2] / 2, edges, weights=values)[0]


def draw_signed_map(
    ax: Axes, events: Events, edges: Sequence[Array], values: Array, label: str, least: float = 1e-9
) -> None:
    reach = max(np.abs(values).max(), least)
    draw_map(ax, events, edges, values, label, cmap="RdBu_r", vmin=-reach, vmax=reach)


def plot_marginal(
    idata: Result, axis: str, *, ax: Axes | None = None, prob: float | Sequence[float] = (0.5, 0.95)
) -> Axes:
    """Plot `marginal_intensity` along "x", "y" or "z" with its bands, and return the axes."""
    fit, ax = Fit.of(idata), axes_or_new(ax)
    k, frame = derived.axis_number(fit, axis), fit.events.axis
    offsets = np.linspace(0, frame.lengths[k], 121)
    draw_curve(
        ax, frame.labels(offsets, k), derived.marginal_values(fit, k, offsets), prob, None, None
    )
    draw_rug(ax, frame.labels(np.sort(fit.events.record.tallies[0][:, k]), k))
    per = "km" if frame.projection else f"unit of {axis}"
    ax.set(xlabel=axis, ylabel=f"events per {per}", xlim=frame.window[k])
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False, fontsize="small")
    return ax
