"""Draw the parts of a self-exciting rate."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots.axes import draw_curve, plain
from pymc_intensity.workflow.summaries.triggering import telling_lags, triggering_of

# The draws for a band, and the fewer for the whole rate's mean, each of which visits every event.
DRAWS = 300
FOR_A_MEAN = 50
# The whole rate is averaged over so many steps, about one for each pixel.
STEPS = 800


def draw_conditional(
    ax: Axes, fit: Fit, prob: float | Sequence[float], label: str | None, color: ColorType | None
) -> None:
    """Draw the background, and the whole rate as means over short steps, as its peaks are
    narrow.
    """
    curve, edges = triggering_of(fit), np.linspace(0, fit.events.record.length, STEPS + 1)
    x, whole = fit.events.axis.stamps(midpoints(edges)), fit.integrals((edges,), most=FOR_A_MEAN)
    name = "whole rate, given the events before" if label is None else plain(label)
    own_color = "0.3" if label is None else color
    ax.plot(x, whole.mean(axis=0) / np.diff(edges), label=name, color=own_color, linewidth=0.7)
    background = curve.background.integrals(fit.draws(DRAWS), (edges,)) / np.diff(edges)
    name = "background" if label is None else f"{label}, background"
    draw_curve(ax, x, background, prob, name, color or "C0")
    if whole.mean(axis=0).max() > 10 * np.median(background) * edges[1]:
        ax.set_yscale("log")


def draw_kernel(ax: Axes, fit: Fit, prob: float) -> None:
    """Draw the rate that an average event adds, by the time since it."""
    curve, draws, unit = triggering_of(fit), fit.draws(DRAWS), fit.events.unit
    lags = telling_lags(curve, draws, fit.events.record.length)
    values = curve.kernel(draws, lags)
    draw_curve(ax, lags, values, prob, None, "C1", median=True)
    ax.set(xscale="log", yscale="log", ylabel=plain(f"events added per {unit or 'unit of time'}"))
    ax.set_xlabel(plain(f"time after an event ({unit})" if unit else "time after an event"))
    ax.set_ylim(bottom=max(np.median(values[:, -1]) / 10, 1e-300))
