"""Find a curve's peak, the time at which it falls to a level, and whether it exceeds one."""

import numpy as np
import xarray as xr

from pymc_intensity._compat import Result
from pymc_intensity._types import Array, Frame, Positions, Seed, Time
from pymc_intensity.events import checks
from pymc_intensity.events.storage.exposure import merge_edges, midpoints
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.evaluate import chosen_points, point_coords
from pymc_intensity.workflow.summaries.forecast import Future

# The curve is searched on so many even steps, which is finer than any model's default detail.
STEPS = 2000


def _search_times(fit: Fit) -> Array:
    """Return an even grid, and more times where the events are, so that no burst is stepped
    over.
    """
    record = fit.events.record
    if record.ndim > 1:
        raise ValueError("This needs a fit in time, and this one is in space.")
    events = record.tallies[0][:, 0]
    return np.union1d(np.linspace(0, record.length, STEPS + 1), events[:: len(events) // 500 + 1])


def _flat_stretches(fit: Fit) -> Array:
    """Return the edges between which the curve is constant, and either observed or not."""
    record, jumps = fit.events.record, fit.curve.jumps
    assert jumps is not None
    return merge_edges(jumps, record.exposure.gaps.ravel(), tolerance=record.tolerance[0])


def _where_watched(fit: Fit, times: Array, rates: Array) -> Array:
    """Return the rates with −∞ in the gaps, where the curve is little more than its prior."""
    record = fit.events.record
    return np.where(record.exposure.at(times, record.tolerance[0]) > 0, rates, -np.inf)


def peak(idata: Result) -> xr.Dataset:
    """Return the `time` and `height` of each draw's highest observed rate, by (chain, draw).

    The time of a flat top is its middle. Times are resolved to 1/2,000 of the window.
    """
    fit = Fit.of(idata)
    times = _search_times(fit) if fit.curve.jumps is None else midpoints(_flat_stretches(fit))
    rates = _where_watched(fit, times, fit.intensity(times[:, None]))
    first, heights = rates.argmax(axis=1), rates.max(axis=1)
    lower = (rates < heights[:, None]) & (times > times[first, None])
    last = np.where(lower.any(axis=1), lower.argmax(axis=1), len(times)) - 1
    when = fit.events.axis.stamps((times[first] + times[last]) / 2)
    return xr.Dataset(
        {"time": fit.labelled(when, "time"), "height": fit.labelled(heights, "height")}
    )


def fall_time(
    idata: Result,
    level: float,
    *,
    until: Time | None = None,
    random_seed: Seed = None,
    covariates: Frame | None = None,
) -> xr.DataArray:
    """Return when each draw's rate, after its peak in the window, first falls to `level`.

    With `until`, the search goes on into the `forecast`, under any future `covariates`. A draw that
    stays above the level gets NaN, or NaT: so `.notnull().mean()` is the chance of falling in time.
    """
    fit, level = Fit.of(idata), checks.positive_number("level", level)
    times, axis = _search_times(fit), fit.events.axis
    if fit.curve.jumps is not None:
        times = _flat_stretches(fit)[:-1]
    rates = fit.intensity(times[:, None])
    fallen = (rates <= level) & (
        times >= times[_where_watched(fit, times, rates).argmax(axis=1), None]
    )
    if until is not None:
        if axis.folded:
            raise ValueError("A folded rate only repeats itself: leave out until.")
        future = Future(fit, until, np.random.default_rng(random_seed), None, covariates)
        later, axis = np.linspace(future.start, future.end, STEPS + 1), future.axis
        times = np.append(times, later)
        fallen = np.hstack([fallen, future.intensity(later) <= level])
    when = np.where(fallen.any(axis=1), times[fallen.argmax(axis=1)], np.nan)
    return fit.labelled(axis.stamps(when), "fall_time")


def exceedance(idata: Result, level: float, at: Positions | None = None) -> xr.DataArray:
    """Return the posterior probability that the rate is above `level`, at each point of `at`.

    `at` is as for `intensity`. For anywhere in the window, compare the `peak`'s height.
    """
    fit, level = Fit.of(idata), checks.positive_number("level", level)
    points = chosen_points(fit, at)
    shares = np.mean(fit.intensity(points) > level, axis=0)
    return xr.DataArray(shares, point_coords(fit.events.axis, points), "point", "exceedance")
