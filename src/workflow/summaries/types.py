"""Report each type's share of the points."""

import numpy as np
import xarray as xr

from pymc_intensity._compat import Result
from pymc_intensity._types import Array, Positions
from pymc_intensity.events.contents import Types
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.evaluate import chosen_points, point_coords


def types_of(fit: Fit) -> Types:
    assert fit.events._types is not None
    return fit.events._types


def shares_at(fit: Fit, points: Array, most: int | None = None) -> Array:
    """Return the types' shares by (draw, type, point)."""
    logs = fit.type_shares().log_shares(points)
    width = len(types_of(fit).names) * len(points)
    return fit.map(lambda draws: np.exp(logs(draws)), width, most=most, progress=None)


def type_shares(idata: Result, at: Positions | None = None) -> xr.DataArray:
    """Return the chance that a point has each type, by (chain, draw, series, point).

    `idata` is the fit of a panel of patterns, and `at` is as for `intensity`.
    """
    fit = Fit.of(idata)
    fit.type_shares("type_shares")
    points = chosen_points(fit, at)
    coords = {"series": types_of(fit).names, **point_coords(fit.events.axis, points)}
    return fit.labelled(shares_at(fit, points), "share", ("series", "point"), **coords)
