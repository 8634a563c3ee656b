"""Plot several fits side by side."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from pymc_intensity._compat import Result
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots import maps
from pymc_intensity.workflow.plots.axes import SeveralAxes, axes_or_new, axes_row, label_time, plain
from pymc_intensity.workflow.plots.curves import plot_intensity
from pymc_intensity.workflow.plots.map_drawing import map_size, share_scale
from pymc_intensity.workflow.scoring import comparison
from pymc_intensity.workflow.scoring.scores import REFITS


def plot_curves(
    fits: Mapping[str, Result], *, prob: float | None = None, ax: Axes | SeveralAxes | None = None
) -> Axes | SeveralAxes:
    """Plot the fits' mean curves together, with bands if `prob` is given, and return the axes.

    Spatial fits get a map each, on one colour scale, and `ax` is then one axes for each.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError("fits must be a dictionary of results, such as {'chain': idata, ...}.")
    events = Fit.of(next(iter(fits.values()))).events
    if events.ndim > 1:
        axes = axes_row(ax, len(fits), map_size(events, 9), 3)
        for panel, (name, idata) in zip(axes, fits.items(), strict=True):
            maps.plot_map(idata, ax=panel).set_title(plain(name), loc="left")
        share_scale(axes)
        return axes
    ax = axes_or_new(ax, (8, 4.2))
    for k, (name, idata) in enumerate(fits.items()):
        plot_intensity(idata, ax=ax, prob=prob or (), rug=not k, label=str(name), color=f"C{k}")
    return ax


def plot_advantage(
    fits: Mapping[str, Result],
    *,
    refits: int = REFITS,
    seconds: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot where in the window the first fit predicts better than the others; return the axes.

    In time, each line adds up the first fit's lead in LOO, so it rises where the first is better.
    In space, a map shows the lead over one other fit, summed over blocks of cells.
    """
    read = comparison.comparable(fits)
    next(iter(read.values())).refuse_subjects("plot_advantage")
    events = next(iter(read.values())).events
    if len(read) < 2 or (events.ndim > 1 and len(read) > 2):
        raise ValueError("Give two fits; in time, more are allowed.")
    (first, leading), *others = comparison.score_all(read, refits, seconds).items()
    if events.ndim > 1:
        ((name, other),) = others
        edges, leads = maps.blocks(events.record, leading.pointwise - other.pointwise)
        ax = axes_or_new(ax, (5.6, 4.6))
        maps.draw_signed_map(ax, events, edges, leads, f"elpd of {first} less {name}")
        return ax
    ax, ends = axes_or_new(ax), np.append(0, events.record.cells.upper)
    x = events.axis.stamps(ends)
    if leading.parts == "stretches":
        x = np.append(leading.elpd.pareto_k["stretch"].values, x[-1:])
    for k, (name, other) in enumerate(others, 1):
        lead = np.append(0, np.cumsum(leading.pointwise - other.pointwise))
        ax.plot(x, lead, color=f"C{k}", label=plain(f"over {name}"))
    ax.axhline(0, color="0.5", linewidth=0.8)
    label_time(ax, events.axis)
    ax.set_ylabel(plain(f"lead of {first} so far, in elpd"))
    ax.legend(frameon=False, fontsize="small")
    return ax
