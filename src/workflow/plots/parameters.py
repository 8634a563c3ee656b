"""Plot what lies behind a curve: its prior, its hyperparameters and its weights."""

import numpy as np
import pymc as pm
from matplotlib.axes import Axes

from pymc_intensity._compat import Result
from pymc_intensity._types import Seed
from pymc_intensity.custom_steps.distributions.quantiles import LEVELS
from pymc_intensity.events import checks
from pymc_intensity.events.describe import per_unit
from pymc_intensity.models.builder import description_of
from pymc_intensity.workflow.description import described_in
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots import maps
from pymc_intensity.workflow.plots.axes import SeveralAxes, axes_or_new, axes_row
from pymc_intensity.workflow.plots.curves import curve_values, draw_data, finish_time_plot


def plot_prior(
    model: pm.Model,
    *,
    curves: int = 5,
    prob: float = 0.8,
    ax: Axes | SeveralAxes | None = None,
    random_seed: Seed = None,
) -> Axes | SeveralAxes:
    """Plot curves drawn from a model's prior, over its median and band from 400 draws.

    A spatial model gets a row of maps, and `ax` is then one axes for each. Returns the axes.
    """
    description = description_of(model)
    events, curves = description.events, checks.positive_integer("curves", curves, 400)
    tail, names = (1 - checks.probability("prob", prob)) / 2, list(description.curve.variables)
    size = 400 if events.ndim == 1 else curves
    prior = pm.sample_prior_predictive(size, model, names, random_seed=random_seed)
    fit = Fit(prior, description.name, events, description.curve, False, "prior")
    quantity = f"events {per_unit(events.axis)}"
    if events.ndim > 1:
        edges, sides = maps.map_grid(events)
        axes = axes_row(ax, curves, (3.9, 3))
        for panel, values in zip(axes, fit.intensity_on_grid(sides), strict=True):
            maps.draw_map(
                panel, events, edges, values.reshape(values.shape[:2]), quantity, cmap="YlGnBu"
            )
        return axes
    ax = axes_or_new(ax)
    with np.errstate(over="ignore"):
        x, values = curve_values(fit)
    x, values = events.axis.stamps(x), np.minimum(values, 1e300)
    low, median, high = np.quantile(values, [tail, 0.5, 1 - tail], axis=0)
    ax.fill_between(x, low, high, color="0.88", linewidth=0, label=f"{100 * prob:g}% prior band")
    ax.plot(x, median, color="black", label="prior median")
    ax.plot(x, values[:curves].T, linewidth=0.9)
    draw_data(ax, events)
    finish_time_plot(ax, events, quantity)
    mean_rate = events.record.mean_rate
    ax.set_ylim(0, np.clip(1.5 * np.median(high), 3 * mean_rate, 20 * mean_rate))
    return ax


def plot_hyperparameters(idata: Result, *, ax: SeveralAxes | None = None) -> SeveralAxes:
    """Plot each hyperparameter's posterior against its prior, and return the axes, one for each.

    A positive one is shown on a logarithmic axis, as the density of its logarithm.
    """
    fit, data = Fit.of(idata), described_in(idata)
    names = [str(name) for name in fit.samples.data_vars if f"prior_{name}" in data]
    if not names:
        raise ValueError("This fit has no hyperparameter with a prior.")
    axes = axes_row(ax, len(names), (3, 2.6))
    for panel, name in zip(axes, names, strict=True):
        draws, prior = fit.samples[name].values.ravel(), data[f"prior_{name}"].values
        if logarithmic := min(draws.min(), prior.min()) > 0:
            draws, prior = np.log10(draws), np.log10(prior)
            panel.set_xscale("log")
        heights, edges = np.histogram(draws, 40, density=True)
        knots = np.unique(np.r_[0:6, 6 : len(LEVELS) - 6 : 4, len(LEVELS) - 6 : len(LEVELS)])
        middles = (prior[knots][1:] + prior[knots][:-1]) / 2
        slopes = np.diff(LEVELS[knots]) / np.diff(prior[knots])
        panel.stairs(
            heights, 10**edges if logarithmic else edges, fill=True, alpha=0.6, label="posterior"
        )
        panel.plot(
            10**middles if logarithmic else middles, slopes, "k--", linewidth=1.2, label="prior"
        )
        panel.set(xlabel=name, yticks=[])
    axes[0].legend(frameon=False, fontsize="small")
    return axes


def plot_weights(idata: Result, *, prob: float = 0.9, ax: Axes | None = None) -> Axes:
    """Plot a mixture's mean weights with their intervals, or in the plane map the means."""
    fit, tail = Fit.of(idata), (1 - checks.probability("prob", prob)) / 2
    if "log_weights" not in fit.samples:
        raise ValueError(f"{fit.name} is not a mixture, so it has no weights to plot.")
    weights = np.exp(fit.draws(4000, ("log_weights",))["log_weights"])
    index = np.arange(1, weights.shape[1] + 1)
    if weights.ndim == 3:
        ax = axes_or_new(ax, (5.6, 4.6))
        mesh = ax.pcolormesh(index, index, weights.mean(axis=0).T, cmap="YlGnBu")
        ax.figure.colorbar(mesh, ax=ax, label="posterior mean weight", shrink=0.85)
        ax.set(xlabel="component in x", ylabel="component in y", aspect="equal")
        return ax
    ax = axes_or_new(ax)
    ax.vlines(
        index,
        *np.quantile(weights, [tail, 1 - tail], axis=0),
        alpha=0.5,
        label=f"{100 * prob:g}% interval",
    )
    ax.plot(index, weights.mean(axis=0), "o", markersize=3.5, label="posterior mean")
    ax.set(xlabel="component", ylabel="weight")
    ax.legend(frameon=False, fontsize="small")
    return ax
