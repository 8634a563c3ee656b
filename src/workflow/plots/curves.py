"""Plot a fitted curve in time, over its data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from pymc_intensity._compat import Result
from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.describe import per_unit
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.workflow import words
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots.axes import axes_or_new, draw_curve, draw_rug, label_time, plain
from pymc_intensity.workflow.plots.maps import plot_map
from pymc_intensity.workflow.plots.panels import draw_multiples
from pymc_intensity.workflow.plots.triggering import draw_conditional
from pymc_intensity.workflow.summaries.derived import cumulative_values, density_values

# A plot cannot show more steps than this, and then shows their means over whole periods.
MOST_STEPS = 2001
# The draws that such a plot's bands are taken from.
MOST_DRAWS = 500


def plot_intensity(
    idata: Result,
    *,
    kind: str = "intensity",
    ax: Axes | None = None,
    prob: float | Sequence[float] = (0.5, 0.95),
    rug: bool = True,
    label: str | None = None,
    color: ColorType | None = None,
    series: Any = None,
) -> Any:
    """Plot the posterior mean of the intensity with its credible bands, and return the axes.

    Parameters
    ----------
    idata : result of `sample`
        A spatial fit gets `plot_map`. A self-exciting one shows its background and its whole rate.
        A panel gets small multiples, with an axes for each series.
    kind : "intensity", "density" or "cumulative"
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
    series : name or list of names
        Those of a panel to show. By default up to 12, from the largest to the smallest.
    """
    fit = Fit.read(idata)
    if fit.is_panel and kind == "intensity" and label is None and color is None and rug:
        return draw_multiples(fit, series, ax, prob)
    if series is not None and not fit.is_panel:
        raise ValueError("series= is for the fit of a panel.")
    fit = Fit.of(idata)
    events, rate = fit.events, per_unit(fit.events.axis)
    quantities = {
        "intensity": f"events {rate}",
        "density": f"density {rate}",
        "cumulative": "expected events so far",
    }
    if kind not in quantities:
        raise ValueError(f"kind must be one of {list(quantities)}, not {kind!r}.")
    if events.ndim > 1:
        if kind != "intensity":
            raise ValueError(f"kind={kind!r} is for fits in time.")
        return plot_map(idata, ax=ax, points=rug)
    ax = axes_or_new(ax)
    draw_fit(ax, fit, kind, prob, rug, label, color)
    finish_time_plot(ax, events, quantities[kind])
    return ax


def is_busy(fit: Fit) -> bool:
    """Whether the curve has more steps than a plot of the whole window can show."""
    return (
        fit.curve.jumps is not None
        and len(fit.curve.jumps) > MOST_STEPS
        and bool(fit.curve.profiles(fit.draws(1)))
    )


def draw_fit(
    ax: Axes,
    fit: Fit,
    kind: str,
    prob: float | Sequence[float],
    rug: bool,
    label: str | None,
    color: ColorType | None,
    start: float = 0.0,
) -> None:
    """Draw the fit from the offset `start` on. Cycles that would blur are averaged out."""
    events, record, edges = fit.events, fit.events.record, fit.curve.jumps
    if kind == "intensity" and fit.triggering:
        draw_conditional(ax, fit, prob, label, color)
        if rug:
            draw_rug(ax, events.axis.stamps(record.tallies[0][:, 0]))
        return
    if kind == "intensity" and edges is not None and is_busy(fit):
        edges, name = edges[np.searchsorted(edges, start, "right") - 1 :], label
        if len(edges) > MOST_STEPS:
            periods = sorted(
                p.period for p in fit.curve.profiles(fit.draws(1)).values() if p.period
            )
            span = record.length - edges[0]
            whole = max([p for p in periods if p < span / 200] or periods[:1] or [span])
            width = (
                whole * np.ceil(span / whole / (MOST_STEPS / 2))
                if whole < span / 20
                else span / 500
            )
            edges = record.snap(
                np.append(np.arange(edges[0], record.length - width / 2, width), record.length)
            )
            name = label or f"posterior mean, over {words.duration(events.axis, width)} at a time"
        values = fit.integrals((edges,), most=MOST_DRAWS) / np.diff(edges)
        draw_curve(ax, events.axis.stamps(midpoints(edges)), values, prob, label, color)
        ax.lines[-1].set(linewidth=1.0, label=plain(name or "posterior mean"))
        if rug:
            # One event on a sliver of a step would show as a huge rate.
            wide = np.diff(edges) > np.quantile(np.diff(edges), 0.75) / 2
            edges = np.r_[edges[0], edges[:-1][wide][1:], edges[-1]]
            exposure = record.exposure_between(edges)
            rates = (
                record.count_between(np.append(0, edges))[1:][exposure > 0] / exposure[exposure > 0]
            )
            x = events.axis.stamps(midpoints(edges)[exposure > 0])
            ax.plot(x, rates, ".", color="0.25", markersize=2, label="_data")
        return
    x, values = curve_values(fit, kind)
    draw_curve(ax, events.axis.stamps(x), values, prob, label, color)
    if rug and (kind == "intensity" or record.breaks is None):
        draw_data(ax, events)


def curve_values(fit: Fit, kind: str = "intensity") -> tuple[Array, Array]:
    """Return offsets at which to draw the curve, and its values by draw. Steps get corners."""
    edges = fit.curve.jumps
    if edges is not None and len(edges) <= MOST_STEPS and kind != "cumulative":
        x, points = np.repeat(edges, 2)[1:-1], midpoints(edges)
    else:
        x = points = np.linspace(0, fit.events.record.length, 801)
    evaluate = {"density": density_values, "cumulative": cumulative_values}.get(kind, Fit.intensity)
    return x, np.repeat(evaluate(fit, points[:, None]), len(x) // len(points), axis=1)


def draw_data(ax: Axes, events: Events) -> None:
    """Draw the observed rate of each interval, or a rug of the times."""
    record, axis = events.record, events.axis
    # The last few subjects of a study would give rates that flatten the curve, so they get the rug.
    if record.breaks is not None and events._spells is None:
        cells = record.cells
        x = axis.stamps((cells.lower + cells.upper)[:, 0] / 2)
        ax.plot(x, cells.counts / cells.exposure, ".", color="0.25", markersize=3, label="_data")
        return
    draw_rug(ax, axis.stamps(record.tallies[0][:, 0]))


def finish_time_plot(ax: Axes, events: Events, quantity: str) -> None:
    """Shade the gaps, label the axes and add the legend."""
    gaps = events.record.exposure.gaps
    if len(gaps) and "not observed" not in ax.get_legend_handles_labels()[1]:
        x = events.axis.stamps(np.repeat(gaps, [1, 2], axis=1).ravel())
        style: dict[str, Any] = {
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
