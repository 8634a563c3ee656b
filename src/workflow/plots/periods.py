"""Plot a map that changes with time, for several periods on one colour scale."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from scipy.special import ndtr

from pymc_intensity._types import Array
from pymc_intensity.events import checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.space.districts import region_of
from pymc_intensity.events.space.lengths import isotropic_lengths
from pymc_intensity.events.time import calendar
from pymc_intensity.workflow import words
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots.axes import SeveralAxes, axes_or_new, axes_row, plain
from pymc_intensity.workflow.plots.map_drawing import (
    colour_scale,
    draw_map,
    draw_points,
    map_grid,
    map_size,
)
from pymc_intensity.workflow.summaries.forecast import Future
from pymc_intensity.workflow.summaries.places import mean_rates, site_weights

# By default the window is cut into so many periods.
PERIODS = 4
# More maps than this would be too small to read.
MOST_PERIODS = 24
# Equal periods begin with a month or a day, if each holds more than so many of those.
LEAST_UNITS = 2.9
# By default a map is blurred by this share of its side, or hotspots would be all that one sees.
BLUR = 1 / 70


def _on_the_calendar(axis: Axis, cuts: Array, width: float) -> Array:
    """Move each cut to the nearest start of a month or of a day, if a period holds several."""
    for unit, frequency in (("month", "MS"), ("day", "D")):
        if len(cuts) and width > LEAST_UNITS * axis.span(unit, unit):
            first, last = axis.labels(np.array([0, axis.lengths[0]])).tz_localize(None)
            wall = pd.date_range(first.ceil("D"), last, freq=frequency)
            starts = axis.numbers("periods", calendar.on_the_clock(wall, axis.zone))
            return starts[np.abs(starts - cuts[:, None]).argmin(axis=1)]
    return cuts


def period_edges(fit: Fit, periods: Any) -> Array:
    """Return the edges of a number of equal periods, or the user's edges, as offsets."""
    axis, record = fit.events.axis, fit.events.record
    if checks.is_number(periods):
        edges = np.linspace(
            0, record.length, checks.positive_integer("periods", periods, MOST_PERIODS) + 1
        )
        if axis.dated:
            edges[1:-1] = _on_the_calendar(axis, edges[1:-1], edges[1])
        return record.snap(edges)
    edges = axis.numbers("periods", periods) - axis.lower[0]
    checks.increasing_edges("periods", edges, list(np.ravel(periods)))
    checks.within_limit("The number of periods", len(edges) - 1, MOST_PERIODS)
    slack = 4 * axis.tolerance[0]
    if edges[0] < -slack:
        raise ValueError(f"periods begins before the window, {axis.window_text}.")
    return np.where(np.abs(edges - record.length) <= slack, record.length, edges.clip(0))


def _blurring(fit: Fit, blur: float | None) -> tuple[list[Array], Callable[[Array], Array]]:
    """Return a picture's edges, and a function from rates by (draw, site) to those by (draw, x, y).

    A pixel has the mean rate around it, under a Gaussian weight times the observed area.
    """
    pattern, sites = fit.events.in_space(), fit.moving_map().site_edges
    edges, sides = map_grid(pattern, tiles=sites)
    if blur is None:
        lengths = isotropic_lengths(pattern.record.lengths)
        spreads = BLUR * lengths.prod() ** 0.5 * pattern.record.lengths / lengths
    else:
        spreads = np.full(2, checks.positive_number("blur", blur) if blur else 1e-12)
    # Each site gets the part of the Gaussian that covers it.
    along, across = (
        np.diff(ndtr((of_sites - side[:, None]) / spread))
        for of_sites, side, spread in zip(sites, sides, spreads, strict=True)
    )
    densities = site_weights(fit).reshape(along.shape[1], -1) / np.outer(*map(np.diff, sites))
    totals = np.maximum(along @ densities @ across.T, 1e-300)

    def blurred(rates: Array) -> Array:
        return along @ (rates.reshape(-1, *densities.shape) * densities) @ across.T / totals

    return edges, blurred


def _rates_by_period(
    fit: Fit, edges: Array, blurred: Callable[[Array], Array]
) -> Callable[[int], Array]:
    """Return a function for a period's mean rates by (draw, x, y). A future one is a forecast."""
    length, ahead = fit.events.record.length, fit
    if edges[-1] > length:
        until = fit.events.axis.labels(edges[-1:])[0]
        ahead = Future(fit, until, np.random.default_rng(0)).fit

    def rates(k: int) -> Array:
        start, end = edges[k : k + 2]
        parts = (fit, start, min(end, length)), (ahead, max(start, length), end)
        masses = [mean_rates(part, a, b, blurred) * (b - a) for part, a, b in parts if b > a]
        return np.sum(masses, axis=0) / (end - start)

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
    blur: float | None,
) -> Axes | Array:
    """Draw a `summary` of each period's mean rate. Return the axes, or an array of several."""
    if periods is None:
        periods = 1 if isinstance(ax, Axes) else PERIODS if ax is None else np.asarray(ax).size
    edges, pattern, record = period_edges(fit, periods), fit.events.in_space(), fit.events.record
    pixels, blurred = _blurring(fit, blur)
    rates, number = _rates_by_period(fit, edges, blurred), len(edges) - 1
    maps = np.array([summary(rates(k)) for k in range(number)])
    is_inside = region_of(pattern).areas(tuple(pixels)).reshape(maps[0].shape) > 0
    norm = colour_scale(maps[:, is_inside], top)
    width, height = map_size(pattern, 18.0 if number == 1 else 8.0)
    axes = axes_row(ax, number, (width + (0.8 if number == 1 else -0.9), height + 0.3))
    firsts = np.cumsum(
        record.count_between(np.concatenate([[0], edges.clip(0, record.length), [record.length]]))
    )
    firsts[:-1][edges >= record.length] = record.n_events
    for k, panel in enumerate(axes):
        has_bar = k == number - 1 or panel.figure is not axes[-1].figure
        draw_map(panel, pattern, pixels, maps[k], label if has_bar else None, cmap=cmap, norm=norm)
        title = _in_words(fit, *edges[k : k + 2])
        if edges[k + 1] > record.length:
            title += ", forecast"
        elif not record.exposure.between(edges[k : k + 2], record.tolerance[0])[0]:
            title += ", not observed"
        panel.set_title(plain(title), loc="left", fontsize="small")
        if points:
            draw_points(panel, pattern, pattern.record.tallies[0][firsts[k] : firsts[k + 1]])
    return axes[0] if number == 1 else axes


def draw_rising(
    fit: Fit,
    periods: Any,
    ax: Axes | SeveralAxes | None,
    cmap: Colormap | str | None,
    blur: float | None,
) -> Axes:
    """Map the chance that the rate is higher in the last of the periods than in the one before."""
    edges = period_edges(fit, PERIODS if periods is None else periods)[-3:]
    if len(edges) < 3:
        raise ValueError("statistic='rising' compares the last two periods, and there is only one.")
    pattern, (pixels, blurred) = fit.events.in_space(), _blurring(fit, blur)
    rates, ax = _rates_by_period(fit, edges, blurred), axes_or_new(ax, map_size(pattern))
    chances, label = np.mean(rates(1) > rates(0), axis=0), "probability that the rate rose"
    draw_map(ax, pattern, pixels, chances, label, cmap=cmap or "RdBu_r", vmin=0, vmax=1)
    later, earlier = (_in_words(fit, *edges[k : k + 2]) for k in (1, 0))
    ax.set_title(plain(f"{later},\nagainst {earlier}"), loc="left", fontsize="small")
    return ax
