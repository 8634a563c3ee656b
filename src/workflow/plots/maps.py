"""Plot fits in two and three dimensions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, PowerNorm
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter

from pymc_intensity._compat import Result
from pymc_intensity._types import Array
from pymc_intensity.events import Events, checks
from pymc_intensity.events.describe import per_unit
from pymc_intensity.events.storage.exposure import box_edges, midpoints
from pymc_intensity.events.storage.record import Record
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots.axes import axes_or_new, draw_curve, draw_rug, plain
from pymc_intensity.workflow.plots.panels import draw_regions
from pymc_intensity.workflow.summaries import derived
from pymc_intensity.workflow.summaries.raster import summarised_on_grid

# A map's pixels along each side, unless the curve has tiles of its own; and the most of those.
MAP_SIDE = 96
MOST_TILES = 200
# The most points that a map shows, since more would hide it.
MAP_POINTS = 5000
# A map is peaked if its highest value is so many times its mean. A judgement.
PEAKED = 12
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
    level: float | None = None,
) -> Axes:
    """Map the intensity or its uncertainty, and return the axes.

    Parameters
    ----------
    idata : result of `sample`, in 2 or 3 dimensions
        Or of a panel whose `neighbours` were polygons, for the mean rate of each region.
    statistic : "mean", "sd" or "iqr"
        Of up to 1,000 evenly spaced draws.
    z : float
        In 3 dimensions, the plane to show; by default the middle one.
    ax : matplotlib.axes.Axes
    points : bool
        Whether to show the events; in 3 dimensions, those within a tenth of the window of `z`.
    cmap : Matplotlib colour map
    level : float
        In place of the statistic, map the probability that the rate exceeds this.
    """
    fit = Fit.read(idata)
    if statistic not in STATISTICS:
        raise ValueError(f"statistic must be one of {list(STATISTICS)}, not {statistic!r}.")
    name, summary = STATISTICS[statistic]
    label, top = f"{name}, events {per_unit(fit.events.axis)}", None
    if level is not None:
        limit, top = checks.positive_number("level", level), 1
        label, summary = (
            f"probability of a rate above {limit:g}",
            lambda v: np.mean(v > limit, axis=0),
        )
    cmap = cmap or ("YlGnBu" if statistic == "mean" and level is None else "OrRd")
    if fit.is_panel and z is None:
        rates = fit.draws(names=("mean_rate",))["mean_rate"]
        return draw_regions(ax, fit.panel_rates, summary(rates), label, cmap, top)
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
        shown = fit.events.axis.places(shown[:: max(1, -(-len(shown) // MAP_POINTS))])
        ax.plot(
            *shown.T[:2],
            ".",
            color="black",
            markersize=2 if len(shown) < 1000 else 0.8,
            alpha=0.6,
            markeredgewidth=0.5,
        )
    return ax


def map_size(events: Events, area: float = 18.0) -> tuple[float, float]:
    """Return the inches for a map in true proportions, with its labels."""
    shape = np.sqrt(np.clip(events.axis.lengths[0] / events.axis.lengths[1], 0.5, 2.5))
    return float(area**0.5 * shape + 1.6), float(area**0.5 / shape + 0.5)


def colour_scale(values: Array, top: float | None = None) -> PowerNorm:
    """Return a scale from 0, which follows a root if a few peaks would leave all else pale."""
    peaked = top is None and values.max() > PEAKED * values.mean()
    return PowerNorm(1 / 3 if peaked else 1, 0, top or values.max())


def share_scale(axes: Sequence[Axes] | Array) -> None:
    """Put the maps on these axes on one colour scale."""
    norms: list[Any] = [panel.collections[0].norm for panel in axes]
    power, top = min(norm.gamma for norm in norms), max(norm.vmax for norm in norms)
    for panel in axes:
        panel.collections[0].set_norm(PowerNorm(power, 0, top))


def map_grid(
    events: Events, z: float | None = None, tiles: tuple[Array, ...] | None = None
) -> tuple[list[Array], tuple[Array, ...]]:
    """Return the edges of a map's pixels, and the offsets at which to evaluate it."""
    if events.ndim == 1:
        raise ValueError("A map needs a fit in 2 or 3 dimensions: use plot_intensity.")
    if z is not None and events.ndim == 2:
        raise ValueError("z chooses a plane of a fit in 3 dimensions, and this one is in 2.")
    lengths = events.record.lengths
    edges = list(box_edges(lengths[:2], MAP_SIDE))
    for k, tile_edges in enumerate(tiles or ()):
        edges[k] = (
            tile_edges
            if len(tile_edges) <= MOST_TILES
            else np.linspace(0, lengths[k], MOST_TILES + 1)
        )
    sides = list(map(midpoints, edges))
    if events.ndim == 3:
        sides.append(lengths[2:] / 2 if z is None else derived.side_offsets(events.axis, 2, "z", z))
    return edges, tuple(sides)


def draw_map(
    ax: Axes, events: Events, edges: Sequence[Array], values: Array, label: str, **style: Any
) -> None:
    """Draw values by pixel, clipped to the window, with a colour bar."""
    axis = events.axis
    x, y = (axis.labels(edges[k], k) for k in range(2))
    region = events.record.region
    if region is not None:  # so that what lies outside sets no colour
        values = np.where(region.areas(tuple(edges)).reshape(values.shape) > 0, values, np.nan)
    mesh = ax.pcolormesh(x, y, values.T, rasterized=True, **style)
    if region is not None and not region.is_box:
        parts = shapely.get_parts(shapely.normalize(region.shape))  # whose holes then run backward
        rings = [
            Path(axis.places(shapely.get_coordinates(ring)), closed=True)
            for ring in shapely.get_rings(parts)
        ]
        border = PathPatch(
            Path.make_compound_path(*rings), facecolor="none", edgecolor="0.3", linewidth=0.8
        )
        mesh.set_clip_path(ax.add_patch(border))
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.035, 1)), label=plain(label))
    unit = f" ({axis.unit})" if axis.unit else ""
    ax.set(xlabel=plain("x" + unit), ylabel=plain("y" + unit), xlim=x[[0, -1]], ylim=y[[0, -1]])
    if axis.projection:
        ax.set(
            xlabel="longitude",
            ylabel="latitude",
            aspect=1 / np.cos(np.radians(axis.projection.parallel)),
        )
        ax.xaxis.set_major_formatter(FuncFormatter(lambda lon, _: f"{lon - 360 * (lon > 180):.8g}"))
    elif region is not None or 0.1 < axis.lengths[0] / axis.lengths[1] < 10:  # else hardly one unit
        ax.ticklabel_format(style="plain", useOffset=False)
        ax.locator_params(nbins=4)
        ax.set_aspect("equal")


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
