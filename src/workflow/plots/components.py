"""Plot the parts of a rate: its trend, cycles, covariates and noise."""

from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from pymc_intensity._compat import Result
from pymc_intensity._types import Array
from pymc_intensity.events import checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.describe import per_unit
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.events.storage.record import product_points
from pymc_intensity.models.curve_values import Profile
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots import maps
from pymc_intensity.workflow.plots.axes import SeveralAxes, axes_row, draw_curve, label_time, plain
from pymc_intensity.workflow.plots.triggering import draw_kernel
from pymc_intensity.workflow.summaries.components import NO_COMPONENTS, effects_on_totals
from pymc_intensity.workflow.summaries.profiles import readable_profiles

# The draws that a band is taken from, those for a map's mean, and the times of a curve. They are
# enough for the eye.
DRAWS = 500
MAP_DRAWS = 200
POINTS = 1000
A_MONDAY_AT_NEW_YEAR = pd.Timestamp(2024, 1, 1)


def panel_names(fit: Fit) -> list[str]:
    """Return the name of each plot. In time, the coefficients stand for the covariates' effect."""
    curve = fit.background
    names = list(curve.factors(fit.draws(1), np.zeros((1, fit.events.ndim))))
    names += [name for name in curve.profiles(fit.draws(1)) if name.startswith("holidays(")]
    names.sort(key=lambda name: {"trend": 0, "covariates": 2, "noise": 3}.get(name, 1))
    return names if curve is fit.curve else [*(names or ["background"]), "kernel"]


def panel_count(fit: Fit) -> int:
    names = panel_names(fit)
    if fit.events.ndim == 1:
        return len(names)
    return len(names) + len(fit.curve.profiles(fit.draws(1))) + ("covariates" in names)


def plot_components(
    idata: Result, *, prob: float = 0.95, ax: SeveralAxes | None = None
) -> SeveralAxes:
    """Plot each of the `components` with its band, and the coefficients as rate ratios.

    Beside a daily cycle, the weekly one shows the days' totals, and the daily one the shape of each
    kind of day. Returns the axes, one for each. In the plane, the components are maps.
    """
    fit, prob = Fit.of(idata), checks.probability("prob", prob)
    axis, draws, names = fit.events.axis, fit.draws(DRAWS), panel_names(fit)
    if not names:
        raise ValueError(NO_COMPONENTS.format(fit.name))
    if axis.ndim > 1:
        return _map_components(fit, names, prob, ax)
    times = np.linspace(0, fit.events.record.length, POINTS)
    curve = fit.background
    if "shocks" in names and curve.jumps is not None:  # a brief one must not fall between the times
        middles = midpoints(curve.jumps)
        changes = np.flatnonzero(
            np.diff(curve.factors(fit.draws(1), middles[:, None])["shocks"][0])
        )
        times = np.unique([*times, *middles[changes], *middles[changes + 1]])
    factors = curve.factors(draws, times[:, None])
    profiles, level = readable_profiles(fit.events, curve, draws)
    if factors:
        factors["trend"] = factors["trend"] + np.log(level)[:, None]
    factors = factors or {"background": curve.log_intensity(draws, times[:, None])}
    axes = axes_row(ax, len(names), (4.0, 2.9), 2 if len(names) == 4 else 3)
    for panel, name in zip(axes, names, strict=True):
        panel.set_title(plain(name), loc="left", fontsize="medium")
        if name == "covariates":
            draw_ratios(panel, effects_on_totals(fit.curve, fit.draws())[0], prob)
        elif name == "kernel" and curve is not fit.curve:
            draw_kernel(panel, fit, prob)
        elif name in profiles and profiles[name].positions.dtype.kind == "U":
            draw_holidays(panel, profiles[name], prob)
        elif name in profiles:
            draw_profile(panel, profiles[name], axis, prob)
        else:
            draw_curve(panel, axis.stamps(times), np.exp(factors[name]), prob, None, "C0")
            panel.lines[0].set_linewidth(0.6 if name in ("noise", "shocks") else 1.8)
            panel.set_ylabel(
                plain(f"events {per_unit(axis)}".replace(" and ", "\nand "))
                if name in ("trend", "background")
                else "rate ratio"
            )
            label_time(panel, axis)
    return axes


def _map_components(fit: Fit, names: list[str], prob: float, ax: SeveralAxes | None) -> SeveralAxes:
    """Map each factor's geometric mean, with the ratios on one scale; then plot the other parts."""
    events, draws = fit.events, fit.draws(MAP_DRAWS)
    edges, sides = maps.map_grid(events, None, fit.curve.tiles)
    profiles = fit.curve.profiles(fit.draws(DRAWS))
    points, with_terms = product_points(sides), "covariates" in names
    means = {name: logs.mean(axis=0) for name, logs in fit.curve.factors(draws, points).items()}
    inside = events.record.inside(points)
    reach = np.exp(max(np.abs(means[name][inside]).max() for name in names[1:])) if names[1:] else 1
    axes = axes_row(ax, panel_count(fit), maps.map_size(events, 8), 3)
    for panel, name in zip(axes, names, strict=False):
        label, style = "rate ratio", {"cmap": "RdBu_r", "norm": LogNorm(1 / reach, reach)}
        if name == "trend":
            label, style = f"events {per_unit(events.axis)}", {"cmap": "YlGnBu", "norm": LogNorm()}
        maps.draw_map(
            panel, events, edges, np.exp(means[name]).reshape(len(sides[0]), -1), label, **style
        )
        panel.set_title(plain(name), loc="left", fontsize="medium")
    for panel, profile in zip(axes[len(names) :], profiles.values(), strict=False):
        draw_profile(panel, profile, events.axis, prob)
    if with_terms:
        draw_ratios(axes[-1], fit.curve.coefficients(fit.draws()), prob)
    return axes


def draw_profile(ax: Axes, profile: Profile, axis: Axis, prob: float) -> None:
    """Draw a cycle over its phase, or a smooth term over its covariate."""
    for k, group in enumerate(profile.groups or [""]):
        draw_curve(ax, profile.positions, profile.values[:, k], prob, group or None, f"C{k}")
        if len(profile.positions) <= 12:
            ax.lines[-1].set_marker("o")
    ax.axhline(1, color="0.5", linewidth=0.7)
    ax.set(xlabel=plain(profile.along), ylabel="rate ratio")
    if profile.period:
        origin = A_MONDAY_AT_NEW_YEAR if axis.dated else None
        label_time(
            ax,
            replace(
                axis,
                lower=(0.0,),
                upper=(profile.period,),
                origin=origin,
                source=axis,
                months=profile.months,
            ),
        )
        if axis.dated and profile.along == "week_phase":  # each name under its day's middle
            names = [label.get_text() for label in ax.get_xticklabels()[:7]]
            ax.set_xticks((np.arange(7) + 0.5) * profile.period / 7, names)
        if profile.months == 12:
            ax.set_xticks(
                ax.get_xticks()[::2], [label.get_text() for label in ax.get_xticklabels()[::2]]
            )
    if profile.groups:
        ax.legend(frameon=False, fontsize="small")


def draw_holidays(ax: Axes, profile: Profile, prob: float) -> None:
    """Draw named days' ratios with intervals, and those of any days around them as small marks."""
    logs = np.log(profile.values)
    of_the_days = logs[:, 1 if profile.groups else 0]
    draw_ratios(ax, dict(zip(profile.positions, of_the_days.T, strict=True)), prob)
    ax.tick_params(axis="y", labelsize="x-small")
    ax.set_xlabel("rate ratio")
    if not profile.groups:
        return
    for k, marker in ((0, "<"), (2, ">")):
        ratios, rows = np.exp(np.median(logs[:, k], axis=0)), -np.arange(len(profile.positions))
        ax.plot(ratios, rows, marker, color="0.6", markersize=3, label=profile.groups[k])
    ax.legend(frameon=False, fontsize="x-small")


def draw_ratios(ax: Axes, coefficients: dict[str, Array], prob: float) -> None:
    """Draw the coefficients as rate ratios with intervals."""
    shown = {name: values for name, values in coefficients.items() if name != "Intercept"}
    logs = np.quantile(list(shown.values()), [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=1)
    (low, middle, high), rows = np.exp(np.clip(logs, -50, 50)), -np.arange(len(shown))
    ax.hlines(rows, low, high, color="C0")
    ax.plot(middle, rows, "o", color="C0")
    ax.axvline(1, color="0.5", linewidth=0.7)
    ax.set_yticks(rows, map(plain, shown))
    ax.set(xscale="log", xlabel="rate ratio per unit", ylim=(rows[-1] - 0.6, 0.6))
    if max(high.max(), 1) < 30 * min(low.min(), 1):
        ax.xaxis.set_major_locator(MaxNLocator(5))
        ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:.4g}"))
