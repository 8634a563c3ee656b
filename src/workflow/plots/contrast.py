"""Plot two groups' rates against each other."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from pymc_intensity._compat import Result
from pymc_intensity.events.describe import per_unit
from pymc_intensity.workflow.plots.axes import axes_or_new, draw_curve, label_time, plain
from pymc_intensity.workflow.summaries.contrast import contrasts_at, paired


def plot_contrast(
    first: Result,
    second: Result,
    *,
    kind: str = "difference",
    prob: float | Sequence[float] = (0.5, 0.95),
    ax: Axes | None = None,
) -> Axes:
    """Plot the "difference" or the "ratio" of two rates in time, with bands; return the axes."""
    ours, theirs = paired(first, second)
    if kind not in ("difference", "ratio") or ours.events.ndim > 1:
        raise ValueError("kind must be 'difference' or 'ratio', and the fits must be in time.")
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
