"""Plot a backtest's forecasts over the counts that came."""

import numpy as np
import pandas as pd

from pymc_intensity.workflow.plots.axes import SeveralAxes, axes_row, label_time, plain


def plot_backtest(table: pd.DataFrame, *, ax: SeveralAxes | None = None) -> SeveralAxes:
    """Plot each model's forecasts over the counts that came, and return the axes, one for each.

    `table` is what `backtest` returned. Counts outside the 95% intervals are red. A panel
    shows its total.
    """
    if (trials := getattr(table, "attrs", {}).get("trials")) is None:
        raise ValueError("table must be what backtest returned.")
    axes, axis = axes_row(ax, len(table), (8, 2.4), 1), trials.events.axis
    for k, (panel, name) in enumerate(zip(axes, table.index, strict=True)):
        of_model = trials.rows[trials.rows["model"] == name]
        for _, rows in of_model.groupby("origin"):
            x = axis.stamps((rows["start"] + rows["end"]).to_numpy() / 2)
            panel.fill_between(
                x, rows["lower"], rows["upper"], color=f"C{k}", alpha=0.2, linewidth=0
            )
            panel.plot(x, rows["median"], color=f"C{k}", linewidth=1.2)
            panel.scatter(x, rows["count"], 6, np.where(rows["coverage"], "0.2", "C3"), zorder=3)
            panel.axvline(axis.stamps(rows["start"].to_numpy()[:1])[0], color="0.6", linewidth=0.7)
        score, coverage = of_model[["log_score", "coverage"]].mean()
        panel.set_title(
            f"{plain(name)}: log score {score:.2f}, coverage {coverage:.0%}",
            loc="left",
            fontsize="medium",
        )
        panel.set(ylabel="count", ylim=(0, 1.5 * max(of_model["count"].max(), 1)))
        label_time(panel, axis, of_model["start"].min())
    return axes
