"""Plot the forms that a rate passes through, and its changes."""

import numpy as np

from pymc_intensity._compat import Result
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots.axes import SeveralAxes, axes_row, label_time, plain
from pymc_intensity.workflow.plots.curves import plot_intensity
from pymc_intensity.workflow.summaries.changes import form_shares, regimes_of


def plot_changes(idata: Result, *, ax: SeveralAxes | None = None) -> SeveralAxes:
    """Plot the rate, each form's probability, and where and how many the changes are.

    Returns the four axes. `ax` may hold four to draw on.
    """
    fit = Fit.of(idata)
    regimes, axis, length = regimes_of(fit), fit.events.axis, fit.events.record.length
    if ax is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(9, 6), layout="constrained")
        grid = figure.add_gridspec(3, 2, height_ratios=[2, 1, 1], width_ratios=[4, 1])
        ax = [figure.add_subplot(place) for place in (*(grid[k, 0] for k in range(3)), grid[:, 1])]
    curve, forms, where, number = axes = axes_row(ax, 4, (0, 0))
    plot_intensity(idata, ax=curve, color="0.15")
    x, names = np.linspace(0, length, 601), [plain(name) for name in regimes.names]
    forms.stackplot(axis.stamps(x), form_shares(regimes, x), labels=names, alpha=0.7)
    forms.set(ylim=(0, 1), ylabel="probability")
    forms.legend(fontsize="small", ncols=min(len(names), 5), loc="lower center")
    times = regimes.times[:, 1:]
    counts, edges = np.histogram(times[np.isfinite(times)], 100, (0, length))
    shown = axis.stamps(np.repeat(edges, 2)[1:-1])
    where.fill_between(shown, np.repeat(counts / len(times), 2), color="0.4", linewidth=0)
    where.set(ylabel="changes per 1%\nof the window", ylim=(0, None))
    for panel in (forms, where):
        label_time(panel, axis)
    for panel in (curve, forms):
        panel.set_xlabel("")
    totals, draws = np.unique(np.isfinite(times).sum(axis=1), return_counts=True)
    number.barh(totals, draws / len(times), color="0.4")
    number.set(
        xlabel="probability", ylabel="number of changes", ylim=(totals[0] - 1, totals[-1] + 1)
    )
    number.yaxis.get_major_locator().set_params(integer=True)
    return axes
