"""Plot a forecast after the fit that it comes from."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pymc_intensity._compat import Result
from pymc_intensity._types import Amounts, Frame, Length, Seed, Time
from pymc_intensity.events.describe import per_unit
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots.axes import axes_or_new, draw_curve, label_time, plain
from pymc_intensity.workflow.plots.curves import draw_fit, finish_time_plot, is_busy
from pymc_intensity.workflow.plots.panels import draw_multiples
from pymc_intensity.workflow.summaries.forecast import Future
from pymc_intensity.workflow.summaries.panel_forecast import PanelFuture

# Of a busy curve, the plot shows so many of the forecast's lengths before it.
HISTORY = 2
# More periods of a cycle than this would blur.
MOST_PERIODS = 40


def plot_forecast(
    idata: Result,
    until: Time,
    *,
    every: Length | None = None,
    prob: float | Sequence[float] = (0.5, 0.95),
    ax: Axes | None = None,
    random_seed: Seed = None,
    covariates: Frame | None = None,
    exposure: Amounts | None = None,
    series: Any = None,
) -> Any:
    """Plot the fit and its `forecast`, and return the axes.

    Dashed steps bound the rate that each interval's count would show, at the largest `prob`. They
    are left out if an interval has less than one event on average. A panel gets small
    multiples of its `series`, as in `plot_intensity`, whose bands are those of the counts.
    """
    fit, rng = Fit.read(idata), np.random.default_rng(random_seed)
    if fit.is_panel:
        joint = PanelFuture.given(fit, until, rng, every, covariates, exposure)
        return draw_multiples(fit, series, ax, prob, joint, rng)
    if series is not None:
        raise ValueError("series= is for the fit of a panel.")
    future = Future(fit, until, rng, every, covariates, exposure, counted=True)
    return draw_forecast(ax, fit, future, future.predicted(rng), prob)


def draw_forecast(
    ax: Axes | None,
    fit: Fit,
    future: Future,
    ahead: xr.Dataset,
    prob: float | Sequence[float] = (0.5, 0.95),
) -> Axes:
    """Draw the fit and the forecast `ahead`, which `future` has made."""
    exposed, edges, axis = future.exposed, future.edges(future.every), future.axis
    ax, start = axes_or_new(ax), future.start
    if future.folding is None:
        start = 0.0
        if is_busy(fit):  # only its last stretch can be seen in detail
            start = max(0.0, future.start - HISTORY * (future.end - future.start))
        draw_fit(ax, fit, "intensity", prob, True, None, "C0", start)
        finish_time_plot(ax, fit.events, "")
        ax.axvline(axis.stamps(edges[:1])[0], color="0.5", linewidth=0.8)
    times, values = future.times(), ahead["intensity"].values.reshape(-1, ahead.sizes["time"])
    periods = [p.period for p in fit.curve.profiles(fit.draws(1)).values() if p.period]
    if future.end - future.start > MOST_PERIODS * min(periods, default=np.inf):
        # So many cycles would blur, so each interval shows its mean.
        means = ahead["expected_counts"].values.reshape(len(values), -1)
        times = np.repeat(edges, 2)[1:-1]
        values = np.repeat(means / np.maximum(exposed.between(edges), 1e-300), 2, axis=1)
    draw_curve(ax, axis.stamps(times), values, prob, "forecast, median", "C1", median=True)
    tail = (1 - np.max(prob)) / 2
    rates = ahead["counts"].quantile([tail, 1 - tail], ("chain", "draw")).values / np.maximum(
        exposed.between(edges), 1e-300
    )
    x, name = axis.stamps(np.repeat(edges, 2)[1:-1]), f"{1 - 2 * tail:.0%} range of counts"
    if ahead["counts"].mean() >= 1:  # otherwise a single event's rate would dwarf the curve
        ax.plot(
            x, np.repeat(rates, 2, axis=1).T, "--", color="C1", linewidth=0.9, label=[name, "_"]
        )
    label_time(ax, axis, start)
    ax.set_ylabel(plain(f"events {per_unit(axis)}"))
    ax.autoscale(axis="y")
    if ax.get_yscale() == "linear":
        ax.set_ylim(bottom=0)
    ax.legend(frameon=False, fontsize="small")
    return ax
