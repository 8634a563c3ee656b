"""Plot the marks over time."""

import numpy as np
from matplotlib.axes import Axes

from pymc_intensity._compat import Result
from pymc_intensity.events.describe import per_unit
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots.axes import axes_or_new, draw_curve, label_time
from pymc_intensity.workflow.plots.curves import finish_time_plot
from pymc_intensity.workflow.summaries.marks import category_rates, distribution_at, marks_of


def plot_marks(idata: Result, *, ax: Axes | None = None, prob: float = 0.95) -> Axes:
    """Plot each category's rate, or numeric marks with their mean; return the axes."""
    fit, ax = Fit.of(idata), axes_or_new(ax)
    events, categories = fit.events, marks_of(fit).categories
    x = np.linspace(0, events.record.length, 601)
    shown = events.axis.stamps(x)
    if categories is not None:
        for name, rates in zip(
            categories, category_rates(fit, x[:, None]).swapaxes(0, 1), strict=True
        ):
            draw_curve(ax, shown, rates, prob, name, None)
        finish_time_plot(ax, events, f"events {per_unit(events.axis)}")
        return ax
    assert events.record.points is not None and events.marks is not None
    parts = distribution_at(fit, x)
    ax.plot(
        events.axis.stamps(events.record.points[:, 0]),
        events.marks,
        ".",
        color="0.5",
        markersize=2,
    )
    draw_curve(ax, shown, parts["mean"], prob, None, "C0")
    limits = parts["mean"].mean(axis=0) + np.array([[-2], [2]]) * parts["sd"].mean(axis=0)
    ax.plot(shown, limits.T, "--", color="C0", linewidth=1, label=["± 2 sd of the marks", "_"])
    label_time(ax, events.axis)
    ax.set_ylabel("mark")
    ax.legend(frameon=False, fontsize="small")
    return ax
