"""Compute the difference and the ratio of two groups' rates."""

import numpy as np
import xarray as xr

from pymc_intensity._compat import Result
from pymc_intensity._types import Array, Positions
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.evaluate import chosen_points, point_coords


def paired(first: Result, second: Result) -> tuple[Fit, Fit]:
    """Read two fits, and refuse them unless they share their window, unit and phase."""
    ours, theirs = Fit.of(first), Fit.of(second)
    a, b = ours.events.axis, theirs.events.axis
    if (a.window, a.unit, a.folded) != (b.window, b.unit, b.folded):
        raise ValueError(
            f"The two fits must share their window and unit, but one has {a.window_text} "
            f"({a.unit}) and the other {b.window_text} ({b.unit})."
        )
    if not a.in_phase_with(b):
        raise ValueError("The two fits' periods start at different phases: fold with one origin.")
    return ours, theirs


def contrasts_at(ours: Fit, theirs: Fit, points: Array) -> dict[str, Array]:
    """Return the difference and the ratio of two fits' rates, by (draw, point)."""
    a, b = ours.intensity(points), theirs.intensity(points)
    # Two fits with one seed share their random numbers, so their draws are paired at random.
    b = b[np.resize(np.random.default_rng(0).permutation(len(b)), len(a))]
    with np.errstate(divide="ignore", invalid="ignore"):
        return {"difference": a - b, "ratio": a / b}


def contrast(first: Result, second: Result, at: Positions | None = None) -> xr.Dataset:
    """Return the `difference` and `ratio` of two independent groups' rates, first against second.

    The fits must share their window and unit. `at` and the dimensions are as for `intensity`.
    """
    ours, theirs = paired(first, second)
    points = chosen_points(ours, at)
    coords, parts = point_coords(ours.events.axis, points), contrasts_at(ours, theirs, points)
    return xr.Dataset({k: ours.labelled(v, k, ("point",), **coords) for k, v in parts.items()})
