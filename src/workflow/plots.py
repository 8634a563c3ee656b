"""Plots of a fitted curve."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_intensity._compat import Result
from pymc_intensity.events import Events, checks
from pymc_intensity.events.checks import Array
from pymc_intensity.events.describe import per_unit
from pymc_intensity.events.exposure import midpoints
from pymc_intensity.workflow.axes import axes_or_new, label_time, plain, positions
from pymc_intensity.workflow.fit import Fit

RUG_EVENTS = 3000


def plot_intensity(
    idata: Result,
    *,
    ax: Any = None,
    prob: float | Sequence[float] = (0.5, 0.95),
    rug: bool = True,
    label: str | None = None,
    color: Any = None,
) -> Any:
    """Plot the posterior mean of the intensity with its credible bands, and return the axes.

    Parameters
    ----------
    idata : result of `sample`
    ax : matplotlib.axes.Axes
        Where to draw. Plot several fits on one `ax` to overlay them.
    prob : float or list of floats
        The probability of each pointwise, equal-tailed band.
    rug : bool
        Whether to show the data: a tick for each event (beyond 3,000, for evenly spaced ranks), or
        a dot for the observed rate of each interval.
    label : str
        The curve's name in the legend. Without one, the legend explains the bands.
    color : Matplotlib colour
    """
    fit = Fit.of(idata)
    events = fit.events
    x, points = curve_positions(fit)
    ax = axes_or_new(ax)
    values = fit.intensity(points[:, None])
    if len(x) > len(points):
        values = np.repeat(values, 2, axis=1)
    draw_curve(ax, positions(events.axis, x), values, prob, label, color)
    if rug:
        draw_data(ax, events)
    finish_time_plot(ax, events, f"events {per_unit(events.axis)}")
    return ax


def curve_positions(fit: Fit) -> tuple[Array, Array]:
    """Where to draw the curve and where to evaluate it: for steps, two corners per evaluation."""
    edges = fit.curve.jumps
    if edges is not None and len(edges) <= 2001:
        return np.repeat(edges, 2)[1:-1], midpoints(edges)
    x = np.linspace(0, fit.events.record.length, 801)
    return x, x


def draw_curve(ax: Any, x: Array, values: Array, prob: Any, label: str | None, color: Any) -> None:
    """The mean of (draws, x) values, and their bands."""
    probs = sorted((checks.probability("prob", p) for p in np.ravel(prob).tolist()), reverse=True)
    name = "posterior mean" if label is None else plain(label)
    (line,) = ax.plot(x, values.mean(axis=0), color=color, linewidth=1.8, label=name, zorder=3)
    for k, p in enumerate(probs):
        low, high = np.quantile(values, [(1 - p) / 2, (1 + p) / 2], axis=0)
        name = f"{100 * p:g}% band" if label is None else "_band"
        style = {"color": line.get_color(), "alpha": min(0.16 + 0.1 * k, 0.5), "linewidth": 0}
        ax.fill_between(x, low, high, label=name, **style)


def draw_data(ax: Any, events: Events) -> None:
    record, axis = events.record, events.axis
    if record.breaks is not None:
        cells = record.cells
        x = positions(axis, (cells.lower + cells.upper)[:, 0] / 2)
        ax.plot(x, cells.counts / cells.exposure, ".", color="0.25", markersize=3, label="_data")
        return
    times = record.tallies[0][:, 0]
    x = positions(axis, times[:: max(1, -(-len(times) // RUG_EVENTS))])
    style = {"color": "0.15", "alpha": float(np.clip(150 / max(len(x), 1), 0.08, 0.7))}
    ax.plot(
        x, np.full(len(x), 0.02), "|", transform=ax.get_xaxis_transform(), label="_data", **style
    )


def finish_time_plot(ax: Any, events: Events, quantity: str) -> None:
    """Shade the gaps, label the axes and add the legend."""
    gaps = events.record.exposure.gaps
    if len(gaps) and "not observed" not in ax.get_legend_handles_labels()[1]:
        x = positions(events.axis, np.repeat(gaps, [1, 2], axis=1).ravel())
        style = {
            "color": "0.92",
            "linewidth": 0,
            "zorder": 0,
            "transform": ax.get_xaxis_transform(),
        }
        ax.fill_between(
            x, 0, 1, where=np.tile([True, True, False], len(gaps)), label="not observed", **style
        )
    label_time(ax, events.axis)
    ax.set_ylabel(plain(quantity))
    ax.autoscale(axis="y")
    if ax.get_yscale() == "linear":
        ax.set_ylim(bottom=0, auto=None)
    ax.legend(frameon=False, fontsize="small", loc="best")
