"""Plot two groups' rates against each other."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from pymc_intensity._compat import Result
from pymc_intensity._types import Array
from pymc_intensity.events import Events, checks
from pymc_intensity.events.describe import per_unit
from pymc_intensity.events.storage.exposure import box_edges, midpoints
from pymc_intensity.events.storage.record import product_points
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots.axes import axes_or_new, draw_curve, label_time, plain
from pymc_intensity.workflow.plots.map_drawing import MAP_SIDE, draw_map, map_size
from pymc_intensity.workflow.summaries.contrast import contrasts_at, paired
from pymc_intensity.workflow.summaries.types import shares_at, types_of

# The colours reach at least this ratio, so that a map of no difference looks pale.
LEAST_REACH = 1.5
# A report's map of one type has so many pixels along each side, and so many draws.
TYPE_MAP_SIDE = 64
TYPE_MAP_DRAWS = 500


def plot_contrast(
    first: Result,
    second: Result,
    *,
    kind: str | None = None,
    prob: float | Sequence[float] = (0.5, 0.95),
    ax: Axes | None = None,
) -> Axes:
    """Plot one rate against another, and return the axes.

    In time, `kind` is "difference", which is the default, or "ratio", and `prob` gives the bands.
    In the plane, it maps the relative risk: the ratio over its overall value. A contour surrounds
    the places at which the widest of the intervals in `prob` lies above 1, and a dashed one those
    at which it lies below.
    """
    ours, theirs = paired(first, second)
    if ours.events.ndim == 2 and kind in (None, "ratio"):
        sides = tuple(map(midpoints, box_edges(ours.events.record.lengths, MAP_SIDE)))
        risks = contrasts_at(ours, theirs, product_points(sides))["relative_risk"]
        return draw_relative_risk(ax, ours.events, risks, prob)
    kind = kind or "difference"
    if kind not in ("difference", "ratio") or ours.events.ndim > 1:
        raise ValueError("kind must be 'difference' or 'ratio' in time, and 'ratio' in the plane.")
    ax, axis, ratio = axes_or_new(ax), ours.events.axis, kind == "ratio"
    x = np.linspace(0, ours.events.record.length, 801)
    values = contrasts_at(ours, theirs, x[:, None])[kind]
    draw_curve(ax, axis.stamps(x), values, prob, None, None, median=ratio)
    ax.axhline(float(ratio), color="0.3", linewidth=0.8)
    label_time(ax, axis)
    ax.set(yscale="log" if ratio else "linear")
    ax.set_ylabel("ratio of the rates" if ratio else plain(f"difference, events {per_unit(axis)}"))
    ax.legend(frameon=False, fontsize="small")
    return ax


def draw_relative_risk(
    ax: Axes | None, events: Events, risks: Array, prob: float | Sequence[float]
) -> Axes:
    """Map the median of `risks`, which are by (draw, pixel) on a square grid, with its contours."""
    widest = max(checks.probability("prob", p) for p in np.ravel(prob).tolist())
    side, (width, height) = math.isqrt(risks.shape[1]), map_size(events)
    ax = axes_or_new(ax, (width + 0.8, height))  # for the second line of the label
    edges = box_edges(events.record.lengths, side)
    low, middle, high = np.quantile(
        risks, [(1 - widest) / 2, 0.5, (1 + widest) / 2], axis=0
    ).reshape(3, side, side)
    is_inside = events.record.shares(edges).reshape(side, side) > 0
    reach = max(float(np.exp(np.abs(np.log(middle[is_inside])).max())), LEAST_REACH)
    label = f"relative risk\n(contours: above or below 1, by its {100 * widest:g}% interval)"
    draw_map(ax, events, edges, middle, label, cmap="RdBu_r", norm=LogNorm(1 / reach, reach))
    (mesh,) = ax.collections[-1:]
    assert mesh.colorbar is not None
    ticks = [float(f"{tick:.2g}") for tick in reach ** np.linspace(-0.9, 0.9, 5)]
    mesh.colorbar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
    mesh.colorbar.minorticks_off()
    x, y = (events.axis.labels(midpoints(edges[k]), k) for k in range(2))
    for excess, style in ((np.log(low), "solid"), (-np.log(high), "dashed")):
        if (excess[is_inside] > 0).any():
            contour = ax.contour(
                x, y, excess.T, [0], colors="black", linewidths=1.2, linestyles=style
            )
            contour.set_clip_path(mesh.get_clip_path())
    return ax


def draw_type(ax: Axes | None, fit: Fit, k: int) -> Axes:
    """Map the relative risk of the type at index `k` against all the others together."""
    record, names = fit.events.record, types_of(fit).names
    points = product_points(tuple(map(midpoints, box_edges(record.lengths, TYPE_MAP_SIDE))))
    shares = shares_at(
        fit, np.vstack([points, record.tallies[0][:: record.n_events // 5000 + 1]]), TYPE_MAP_DRAWS
    )[:, k]
    shares, overall = shares[:, : len(points)], shares[:, len(points) :].mean(axis=1, keepdims=True)
    ax = draw_relative_risk(ax, fit.events, shares / (1 - shares) * (1 - overall) / overall, 0.95)
    others = names[1 - k] if len(names) == 2 else "the other types"
    ax.set_title(plain(f"{names[k]}, against {others}"), loc="left", fontsize="small")
    return ax
