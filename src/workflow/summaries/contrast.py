"""Compute the difference and the ratio of two groups' rates."""

import numpy as np
import xarray as xr

from pymc_intensity._compat import Result
from pymc_intensity._types import Array, Positions
from pymc_intensity.workflow.description import SOURCE
from pymc_intensity.workflow.fit import Fit, fingerprint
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


def _pairing(ours: Fit, theirs: Fit) -> Array:
    """Return which of their draws goes with each of ours.

    A fit's draws stay together with those of all that was selected from it. Others are paired at
    random, since two fits with one seed share their random numbers.
    """
    is_joint = any(SOURCE in fit.result.attrs for fit in (ours, theirs))
    if is_joint:
        first, second = (fit.result.attrs.get(SOURCE) or fingerprint(fit) for fit in (ours, theirs))
        is_joint = first == second
    sizes = [fit.samples.sizes["chain"] * fit.samples.sizes["draw"] for fit in (ours, theirs)]
    if is_joint:
        if not all(ours.samples[dim].equals(theirs.samples[dim]) for dim in ("chain", "draw")):
            raise ValueError("Both come from one fit, so they must keep the same chains and draws.")
        return np.arange(sizes[0])
    return np.resize(np.random.default_rng(0).permutation(sizes[1]), sizes[0])


def _mean_rate(fit: Fit) -> Array:
    """Return by draw the rate's mean over the window, weighted by the exposure."""
    means, cells = fit.curve.cell_means(fit.events.record), fit.events.record.cells
    return fit.map(lambda d: means(d).sum(axis=1), len(cells), progress=None) / cells.exposure.sum()


def contrasts_at(ours: Fit, theirs: Fit, points: Array) -> dict[str, Array]:
    """Return the difference and the ratio of two fits' rates, by (draw, point).

    In the plane, the relative risk is given too.
    """
    pairing = _pairing(ours, theirs)
    a, b = ours.intensity(points), theirs.intensity(points)[pairing]
    with np.errstate(divide="ignore", invalid="ignore"):
        parts = {"difference": a - b, "ratio": a / b}
    if ours.events.ndim == 2:
        overall = _mean_rate(ours) / _mean_rate(theirs)[pairing]
        parts["relative_risk"] = parts["ratio"] / overall[:, None]
    return parts


def contrast(first: Result, second: Result, at: Positions | None = None) -> xr.Dataset:
    """Return the `difference` and `ratio` of two groups' rates, first against second.

    The fits must share their window and unit. `at` and the dimensions are as for `intensity`. A fit
    and the results that `select` took from it keep their joint draws, so what they share cancels.
    Any others are taken as independent. In the plane, `relative_risk` is the ratio over its overall
    value, which is the ratio of the two mean rates.
    """
    ours, theirs = paired(first, second)
    points = chosen_points(ours, at)
    coords, parts = point_coords(ours.events.axis, points), contrasts_at(ours, theirs, points)
    return xr.Dataset({k: ours.labelled(v, k, ("point",), **coords) for k, v in parts.items()})
