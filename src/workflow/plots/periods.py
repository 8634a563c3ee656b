"""Plot a map that changes with time, for several periods on one colour scale."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from pymc_intensity._types import Array
from pymc_intensity.events import checks
from pymc_intensity.events.space.districts import region_of
from pymc_intensity.workflow import words
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots.axes import SeveralAxes, axes_or_new, axes_row, plain
from pymc_intensity.workflow.plots.map_drawing import colour_scale, draw_map, draw_points, map_size
from pymc_intensity.workflow.summaries.forecast import Future
from pymc_intensity.workflow.summaries.places import mean_rates

# By default the window is cut into so many periods.
PERIODS = 4
# More maps than this would be too small to read.
MOST_PERIODS = 24


def period_edges(fit: Fit, periods: Any) -> Array:
    """Return the edges of a number of equal periods, or the user's edges, as offsets."""
    axis, record = fit.events.axis, fit.events.record
    if checks.is_number(periods):
        edges = np.linspace(
            0, record.length, checks.positive_integer("periods", periods, MOST_PERIODS) + 1
        )
        if axis.dated and edges[1] > 3 * (day := axis.span("day", "day")):
            edges[1:-1] = np.round(edges[1:-1] / day) * day
        return record.snap(edges)
    edges = axis.numbers("periods", periods) - axis.lower[0]
    checks.increasing_edges("periods", edges, list(np.ravel(periods)))
    checks.within_limit("The number of periods", len(edges) - 1, MOST_PERIODS)
    slack = 4 * axis.tolerance[0]
    if edges[0] < -slack:
        raise ValueError(f"periods begins before the window, {axis.window_text}.")
    return np.where(np.abs(edges - record.length) <= slack, record.length, edges.clip(0))


def _rates_by_period(fit: Fit, edges: Array) -> Callable[[int], Array]:
    """Return a function for a period's mean rates by (draw, site). Any future one is a forecast."""
    length, ahead = fit.events.record.length, fit
    if edges[-1] > length:
        until = fit.events.axis.labels(edges[-1:])[0]
        ahead = Future(fit, until, np.random.default_rng(0)).fit

    def rates(k: int) -> Array:
        start, end = edges[k : k + 2]
        parts = (fit, start, min(end, length)), (ahead, max(start, length), end)
        return np.sum([mean_rates(f, a, b) * (b - a) for f, a, b in parts if b > a], axis=0) / (
            end - start
        )

    return rates


def _in_words(fit: Fit, start: float, end: float) -> str:
    axis = fit.events.axis
    if axis.dated and end - start >= axis.span("day", "day"):
        first, last = axis.labels(np.array([start, end - 1e-6 * (end - start)]))
        return f"{first:%Y-%m-%d} to {last:%Y-%m-%d}"
    return " to ".join(words.moment(axis, at, end - start) for at in (start, end))


def draw_periods(
    fit: Fit,
    periods: Any,
    ax: Axes | SeveralAxes | None,
    summary: Callable[[Array], Array],
    label: str,
    top: float | None,
    points: bool,
    cmap: Colormap | str,
) -> Axes | Array:
    """Draw a `summary` of each period's mean rate. Return the axes, in an array if there are several."""
    if periods is None:
        periods = 1 if isinstance(ax, Axes) else PERIODS if ax is None else np.size(ax)
    edges, pattern, sites = (
        period_edges(fit, periods),
        fit.events.in_space(),
        fit.moving_map().site_edges,
    )
    rates, record, number = _rates_by_period(fit, edges), fit.events.record, len(edges) - 1
    maps = np.array([summary(rates(k)) for k in range(number)])
    norm = colour_scale(maps[:, region_of(pattern).areas(sites) > 0], top)
    width, height = map_size(pattern, 18.0 if number == 1 else 8.0)
    axes = axes_row(ax, number, (width - (number > 1) * 0.9, height + 0.3))
    firsts = np.cumsum(
        record.count_between(np.concatenate([[0], edges.clip(0, record.length), [record.length]]))
    )
    firsts[:-1][edges >= record.length] = record.n_events
    for k, panel in enumerate(axes):
        has_bar = k == number - 1 or panel.figure is not axes[-1].figure
        values = maps[k].reshape(len(sites[0]) - 1, -1)
        draw_map(panel, pattern, sites, values, label if has_bar else None, cmap=cmap, norm=norm)
        title = _in_words(fit, *edges[k : k + 2]) + (
            ", forecast" if edges[k + 1] > record.length else ""
        )
        panel.set_title(plain(title), loc="left", fontsize="small")
        if points:
            draw_points(panel, pattern, pattern.record.tallies[0][firsts[k] : firsts[k + 1]])
    return axes[0] if number == 1 else axes


def draw_rising(
    fit: Fit, periods: Any, ax: Axes | SeveralAxes | None, cmap: Colormap | str | None
) -> Axes:
    """Map the chance that the rate is higher in the last of the periods than in the one before."""
    edges = period_edges(fit, PERIODS if periods is None else periods)[-3:]
    if len(edges) < 3:
        raise ValueError("statistic='rising' compares the last two periods, and there is only one.")
    rates, pattern, sites = (
        _rates_by_period(fit, edges),
        fit.events.in_space(),
        fit.moving_map().site_edges,
    )
    chances = np.mean(rates(1) > rates(0), axis=0).reshape(len(sites[0]) - 1, -1)
    ax = axes_or_new(ax, map_size(pattern))
    draw_map(
        ax,
        pattern,
        sites,
        chances,
        "probability that the rate rose",
        cmap=cmap or "RdBu_r",
        vmin=0,
        vmax=1,
    )
    later, earlier = (_in_words(fit, *edges[k : k + 2]) for k in (1, 0))
    ax.set_title(plain(f"{later},\nagainst {earlier}"), loc="left", fontsize="small")
    return ax
