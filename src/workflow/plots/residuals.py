"""Plot what `check` has found."""

import numpy as np
from matplotlib.axes import Axes

from pymc_intensity.workflow.checks.residuals import Residuals
from pymc_intensity.workflow.plots import maps
from pymc_intensity.workflow.plots.axes import SeveralAxes, axes_row, label_time, plain


def plot_residuals(residuals: Residuals, ax: SeveralAxes | None) -> SeveralAxes:
    """Plot the counts against their predictions, the residuals, and a map's pair correlation."""
    events = residuals.fit.events
    third = events.ndim == 2 and (ax is None or np.array(ax, object).size == 3)
    axes = axes_row(ax, 2 + third, (5, 3.8))
    if third:
        _draw_pairs(axes[2], residuals)
    _draw_counts(axes[0], residuals)
    if residuals.rescaled is not None:
        _draw_rescaled(axes[1], residuals.rescaled)
        return axes
    parts = residuals.observed - residuals.held_out.mean, residuals.held_out.variance
    if events.ndim > 1:
        (edges, errors), (_, variances) = (maps.blocks(events.record, part) for part in parts)
        values = errors / np.sqrt(variances + 0.1)
        maps.draw_signed_map(axes[1], events, edges, values, "observed less expected, in sd", 3)
        return axes
    cells = events.record.cells
    x = events.axis.stamps((cells.lower + cells.upper)[:, 0] / 2)
    axes[1].axhspan(-2, 2, color="0.9")
    axes[1].plot(x, parts[0] / np.sqrt(parts[1] + 0.1), ".", color="0.2", markersize=3)
    axes[1].set_ylabel("observed less expected, in sd")
    label_time(axes[1], events.axis)
    return axes


def _draw_counts(ax: Axes, residuals: Residuals) -> None:
    events, cells = residuals.fit.events, residuals.fit.events.record.cells
    run = -(-len(cells) // 48) if events.ndim == 1 else 4
    observed, replicated = (
        residuals.pooled(v, run) for v in (residuals.observed, residuals.replicated)
    )
    if events.ndim == 1:
        starts = np.arange(0, len(cells), run)
        ends = np.minimum(starts + run, len(cells)) - 1
        x = events.axis.stamps((cells.lower[starts, 0] + cells.upper[ends, 0]) / 2)
    else:
        x = replicated.mean(axis=0)
    low, high = np.quantile(replicated, [0.025, 0.975], axis=0)
    ax.vlines(x, low, high, color="C0", alpha=0.45, linewidth=3, label="95% predictive range")
    ax.plot(x, observed, ".", color="black", label="observed")
    ax.set(xlabel="expected in a block", ylabel="events in a block")
    if events.ndim == 1:
        label_time(ax, events.axis)
    ax.set_ylim(top=1.15 * ax.get_ylim()[1])
    ax.legend(frameon=False, fontsize="small", loc="upper left", ncols=2)


def _draw_pairs(ax: Axes, residuals: Residuals) -> None:
    if (pairs := residuals.pairs) is None:
        ax.set_axis_off()
        return
    ax.fill_between(
        pairs.radii,
        *np.quantile(pairs.predicted, [0.025, 0.975], axis=0),
        color="0.88",
        label="95% of predicted patterns",
    )
    ax.plot(pairs.radii, pairs.observed, "o-", markersize=3, label="observed")
    ax.axhline(1, color="0.3", linewidth=0.8)
    unit = residuals.fit.events.unit
    ax.set(
        xscale="log",
        xlabel=plain(f"distance ({unit})" if unit else "distance"),
        ylabel="pair correlation",
    )
    ax.legend(frameon=False, fontsize="small")


def _draw_rescaled(ax: Axes, rescaled: np.ndarray) -> None:
    """Draw the Q–Q plot of the rescaled gaps, with Kolmogorov's 95% band."""
    size = rescaled.shape[1]
    levels, reach = (np.arange(size) + 0.5) / size, 1.36 / size**0.5
    ax.fill_between(
        levels, levels - reach, levels + reach, color="0.9", label="95% of Poisson processes"
    )
    low, high = np.quantile(rescaled, [0.025, 0.975], axis=0)
    ax.fill_between(
        levels, low, high, color="C0", alpha=0.4, linewidth=0, label="95% posterior band"
    )
    ax.plot(levels, rescaled.mean(axis=0), color="C0")
    ax.plot([0, 1], [0, 1], color="0.3", linewidth=0.8)
    ax.set(
        xlim=(0, 1), ylim=(0, 1), xlabel="uniform quantile", ylabel="rescaled time between events"
    )
    ax.legend(frameon=False, fontsize="small")
