"""Which form the rate has when, for the models that change between forms."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_intensity._compat import Result
from pymc_intensity.events.checks import Array
from pymc_intensity.models.curve import Regimes
from pymc_intensity.workflow.axes import axes_row, label_time, plain
from pymc_intensity.workflow.evaluate import chosen_points, point_coords
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots import plot_intensity


def _regimes(fit: Fit) -> Regimes:
    regimes = fit.curve.regimes(fit.draws())
    if regimes is None:
        raise ValueError(f"{fit.name} has no forms or changes; markov_modulated and epidemic do.")
    return regimes


def _probabilities(regimes: Regimes, times: Array) -> Array:
    forms = np.take_along_axis(regimes.forms, regimes.segments(times), axis=1)
    return np.array([np.mean(forms == k, axis=0) for k in range(len(regimes.names))])


def form_probability(idata: Result, at: Any = None) -> xr.DataArray:
    """Each form's posterior probability, by (form, point). `at` is as for `intensity`."""
    fit = Fit.of(idata)
    regimes, points = _regimes(fit), chosen_points(fit, at)
    coords = {"form": regimes.names, **point_coords(fit.events.axis, points)}
    return xr.DataArray(_probabilities(regimes, points[:, 0]), coords, tuple(coords), "probability")


def change_times(idata: Result) -> xr.DataArray:
    """The times of each draw's changes, by (chain, draw, change), filled up with NaN or NaT.

    So `.count("change")` is their number. Datetimes that have a time zone are given in UTC.
    """
    fit = Fit.of(idata)
    times = _regimes(fit).times[:, 1:]
    times = np.where(np.isfinite(times), times, np.nan)[:, np.isfinite(times).any(axis=0)]
    return fit.labelled(fit.events.axis.stamps(times), "change_times", ("change",))


def plot_changes(idata: Result, *, ax: Any = None) -> Any:
    """Plot the rate, each form's probability, and where and how many the changes are.

    Returns the four axes. `ax` may hold four to draw on.
    """
    fit = Fit.of(idata)
    regimes, axis, length = _regimes(fit), fit.events.axis, fit.events.record.length
    if ax is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(9, 6), layout="constrained")
        grid = figure.add_gridspec(3, 2, height_ratios=[2, 1, 1], width_ratios=[4, 1])
        ax = [figure.add_subplot(place) for place in (*(grid[k, 0] for k in range(3)), grid[:, 1])]
    curve, forms, where, number = axes = axes_row(ax, 4, (0, 0))
    plot_intensity(idata, ax=curve, color="0.15")
    x, names = np.linspace(0, length, 601), [plain(name) for name in regimes.names]
    forms.stackplot(axis.stamps(x), _probabilities(regimes, x), labels=names, alpha=0.7)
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
