"""Report which form the rate has when, for the models that change between forms."""

import numpy as np
import xarray as xr

from pymc_intensity._compat import Result
from pymc_intensity._types import Array, Positions
from pymc_intensity.models.curve_values import Regimes
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.evaluate import chosen_points, point_coords


def regimes_of(fit: Fit) -> Regimes:
    regimes = fit.curve.regimes(fit.draws())
    if regimes is None:
        raise ValueError(f"{fit.name} has no forms or changes; markov_modulated and epidemic do.")
    return regimes


def form_shares(regimes: Regimes, times: Array) -> Array:
    """Return by (form, time) the share of the draws that have that form then."""
    forms = np.take_along_axis(regimes.forms, regimes.segments(times), axis=1)
    return np.array([np.mean(forms == k, axis=0) for k in range(len(regimes.names))])


def form_probability(idata: Result, at: Positions | None = None) -> xr.DataArray:
    """Return each form's posterior probability, by (form, point). `at` is as for `intensity`."""
    fit = Fit.of(idata)
    regimes, points = regimes_of(fit), chosen_points(fit, at)
    coords = {"form": regimes.names, **point_coords(fit.events.axis, points)}
    return xr.DataArray(form_shares(regimes, points[:, 0]), coords, tuple(coords), "probability")


def change_times(idata: Result) -> xr.DataArray:
    """Return each draw's times of change, by (chain, draw, change), filled up with NaN or NaT.

    So `.count("change")` is their number. Datetimes that have a time zone are given in UTC.
    """
    fit = Fit.of(idata)
    times = regimes_of(fit).times[:, 1:]
    times = np.where(np.isfinite(times), times, np.nan)[:, np.isfinite(times).any(axis=0)]
    return fit.labelled(fit.events.axis.stamps(times), "change_times", ("change",))
