"""The difference and the ratio of two groups' rates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_intensity._compat import Result
from pymc_intensity.events.checks import Array
from pymc_intensity.events.describe import per_unit
from pymc_intensity.workflow.axes import axes_or_new, draw_curve, label_time, plain
from pymc_intensity.workflow.evaluate import chosen_points, point_coords
from pymc_intensity.workflow.fit import Fit


def _paired(first: Result, second: Result) -> tuple[Fit, Fit]:
    ours, theirs = Fit.of(first), Fit.of(second)
    a, b = ours.events.axis, theirs.events.axis
    if (a.window, a.unit, a.folded) != (b.window, b.unit, b.folded):
        raise ValueError(
            f"The two fits must share their window and unit, but one has {a.window_text} "
            f"({a.unit}) and the other {b.window_text} ({b.unit})."
        )
    if a.folded:
        apart = a.first - b.first if a.origin is None else (a.origin - b.origin) / a.tick
        if abs(apart / a.upper[0] - round(apart / a.upper[0])) > 1e-9:
            raise ValueError(
                "The two fits' periods start at different phases: fold with one origin."
            )
    return ours, theirs


def _contrasts(ours: Fit, theirs: Fit, points: Array) -> dict[str, Array]:
    a, b = ours.intensity(points), theirs.intensity(points)
    # Two fits with one seed share their random numbers, so their draws are paired at random.
    b = b[np.resize(np.random.default_rng(0).permutation(len(b)), len(a))]
    with np.errstate(divide="ignore", invalid="ignore"):
        return {"difference": a - b, "ratio": a / b}


def contrast(first: Result, second: Result, at: Any = None) -> xr.Dataset:
    """The `difference` and the `ratio` of two independent groups' rates, first against second.

    The fits must share their window and unit. `at` and the dimensions are as for `intensity`.
    """
    ours, theirs = _paired(first, second)
    points = chosen_points(ours, at)
    coords, parts = point_coords(ours.events.axis, points), _contrasts(ours, theirs, points)
    return xr.Dataset({k: ours.labelled(v, k, ("point",), **coords) for k, v in parts.items()})


def plot_contrast(
    first: Result,
    second: Result,
    *,
    kind: str = "difference",
    prob: float | Sequence[float] = (0.5, 0.95),
    ax: Any = None,
) -> Any:
    """Plot the "difference" or the "ratio" of two rates in time, with bands; return the axes."""
    ours, theirs = _paired(first, second)
    if kind not in ("difference", "ratio") or ours.events.ndim > 1:
        raise ValueError("kind must be 'difference' or 'ratio', and the fits must be in time.")
    ax, axis, ratio = axes_or_new(ax), ours.events.axis, kind == "ratio"
    x = np.linspace(0, ours.events.record.length, 801)
    values = _contrasts(ours, theirs, x[:, None])[kind]
    draw_curve(ax, axis.stamps(x), values, prob, None, None, median=ratio)
    ax.axhline(float(ratio), color="0.3", linewidth=0.8)
    label_time(ax, axis)
    ax.set(yscale="log" if ratio else "linear")
    ax.set_ylabel("ratio of the rates" if ratio else plain(f"difference, events {per_unit(axis)}"))
    ax.legend(frameon=False, fontsize="small")
    return ax
