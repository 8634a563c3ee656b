"""This module holds what all maps share: their size, colours, border and points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.storage.exposure import box_edges, midpoints
from pymc_intensity.workflow.plots.axes import plain
from pymc_intensity.workflow.summaries import derived

# A map's pixels along each side, unless the curve has tiles of its own; and the most of those.
MAP_SIDE = 96
MOST_TILES = 200
# The most points that a map shows, since more would hide it.
MAP_POINTS = 5000
# A map is peaked if its highest value is so many times its mean. A judgement.
PEAKED = 12


def map_size(events: Events, area: float = 18.0) -> tuple[float, float]:
    """Return the inches for a map in true proportions, with its labels."""
    shape = np.sqrt(np.clip(events.axis.lengths[0] / events.axis.lengths[1], 0.5, 2.5))
    return float(area**0.5 * shape + 1.6), float(area**0.5 / shape + 0.5)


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


def draw_map(
    ax: Axes, events: Events, edges: Sequence[Array], values: Array, label: str | None, **style: Any
) -> None:
    """Draw values by pixel, clipped to the window, with a colour bar if there is a `label`."""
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
    if label is not None:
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


def draw_points(ax: Axes, events: Events, shown: Array) -> None:
    """Draw these offsets as dots; beyond `MAP_POINTS`, evenly spaced ones of them."""
    shown = events.axis.places(shown[:: max(1, -(-len(shown) // MAP_POINTS))])
    ax.plot(
        *shown.T[:2],
        ".",
        color="black",
        markersize=2 if len(shown) < 1000 else 0.8,
        alpha=0.6,
        markeredgewidth=0.5,
    )
