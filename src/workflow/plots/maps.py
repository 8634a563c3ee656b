"""Plots of fits in two and three dimensions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from pymc_intensity._compat import Result
from pymc_intensity.events import Events
from pymc_intensity.events.checks import Array
from pymc_intensity.events.describe import per_unit
from pymc_intensity.events.exposure import midpoints
from pymc_intensity.events.record import Record
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots.axes import axes_or_new, draw_curve, draw_rug, plain
from pymc_intensity.workflow.summaries import derived

MAP_SIDE, MAP_DRAWS, MAP_POINTS = 96, 1000, 5000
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
    ax: Axes | None = None,
    points: bool = True,
    cmap: Colormap | str | None = None,
) -> Axes:
    """Map the intensity or its uncertainty, and return the axes.

    Parameters
    ----------
    idata : result of `sample`, in 2 or 3 dimensions
    statistic : "mean", "sd" or "iqr"
        Of up to 1,000 evenly spaced draws.
    z : float
        In 3 dimensions, the plane to show; by default the middle one.
    ax : matplotlib.axes.Axes
    points : bool
        Whether to show the events; in 3 dimensions, those within a tenth of the window of `z`.
    cmap : Matplotlib colour map
    """
    fit = Fit.of(idata)
    if statistic not in STATISTICS:
        raise ValueError(f"statistic must be one of {list(STATISTICS)}, not {statistic!r}.")
    edges, sides = map_grid(fit.events, z)
    name, summary = STATISTICS[statistic]
    values = summary(fit.intensity_on_grid(sides, most=MAP_DRAWS)).reshape(MAP_SIDE, MAP_SIDE)
    ax = axes_or_new(ax, (5.6, 4.6))
    label = f"{name}, events {per_unit(fit.events.axis)}"
    draw_map(
        ax,
        fit.events,
        edges,
        values,
        label,
        cmap=cmap or ("YlGnBu" if statistic == "mean" else "OrRd"),
        vmin=0,
    )
    shown = fit.events.record.tallies[0]
    if len(sides) == 3:
        shown = shown[np.abs(shown[:, 2] - sides[2]) <= fit.events.record.lengths[2] / 10]
        ax.set_title(
            f"z = {fit.events.axis.labels(sides[2], 2)[0]:.4g}", loc="right", fontsize="small"
        )
    if points:
        shown = shown[:: max(1, -(-len(shown) // MAP_POINTS))] + fit.events.axis.lower
        ax.plot(*shown.T[:2], ".", color="black", markersize=2, alpha=0.6, markeredgewidth=0.5)
    return ax


def map_grid(events: Events, z: float | None = None) -> tuple[list[Array], tuple[Array, ...]]:
    """The edges of a map's pixels, and the offsets at which to evaluate it."""
    if events.ndim == 1:
        raise ValueError("A map needs a fit in 2 or 3 dimensions: use plot_intensity.")
    if z is not None and events.ndim == 2:
        raise ValueError("z chooses a plane of a fit in 3 dimensions, and this one is in 2.")
    lengths = events.record.lengths
    edges = [np.linspace(0, length, MAP_SIDE + 1) for length in lengths[:2]]
    sides = list(map(midpoints, edges))
    if events.ndim == 3:
        sides.append(
            lengths[2:] / 2 if z is None else derived.side_axis(events.axis, 2).offsets("z", z)[0]
        )
    return edges, tuple(sides)


def draw_map(
    ax: Axes, events: Events, edges: Sequence[Array], values: Array, label: str, **style: Any
) -> None:
    axis = events.axis
    x, y = (axis.labels(edges[k], k) for k in range(2))
    mesh = ax.pcolormesh(x, y, values.T, rasterized=True, **style)
    ax.figure.colorbar(mesh, ax=ax, label=plain(label), shrink=0.85)
    unit = f" ({axis.unit})" if axis.unit else ""
    ax.set(xlabel=plain("x" + unit), ylabel=plain("y" + unit), xlim=x[[0, -1]], ylim=y[[0, -1]])
    if 0.2 < axis.lengths[0] / axis.lengths[1] < 5:  # else the axes are hardly in one unit
        ax.set_aspect("equal")


def blocks(record: Record, values: Array) -> tuple[list[Array], Array]:
    """The cells' values summed over a coarse grid in x and y, and that grid's edges."""
    side, cells = 8 if record.ndim == 2 else 6, record.cells
    edges = [np.linspace(0, length, side + 1) for length in record.lengths[:2]]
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
    ax.set(xlabel=axis, ylabel=f"events per unit of {axis}", xlim=(frame.lower[k], frame.upper[k]))
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False, fontsize="small")
    return ax
