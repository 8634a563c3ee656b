"""Report what a self-exciting fit says of its events' parents, and of large events to come."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_intensity._compat import Result
from pymc_intensity._types import Amounts, Array, Frame, Seed, Time
from pymc_intensity.events import checks
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.special_curves import Cascading, Triggering
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.forecast import Future, warn_if_capped

# The draws over which each event's chance of a parent is averaged.
DRAWS = 1000
# The lags at which a kernel is given, which are enough for a plot.
LAGS = 100


def triggering_of(fit: Fit) -> Triggering:
    if fit.triggering is None:
        raise ValueError(f"This needs a fit of self_exciting, and this one is of {fit.name}.")
    return fit.triggering


def triggered(idata: Result) -> xr.DataArray:
    """Return for each event, in the order of time, the probability that an earlier one caused
    it.
    """
    fit = Fit.of(idata)
    chances, draws = triggering_of(fit).triggered(), fit.draws(DRAWS)
    size, times = len(next(iter(draws.values()))), fit.events.times
    parts = np.array_split(np.arange(size), min(size, size * fit.events.n_events // 2**20 + 1))
    total = sum(chances({n: v[part] for n, v in draws.items()}).sum(axis=0) for part in parts)
    return xr.DataArray(total / size, {"time": ("event", times)}, "event", "triggered")


def branching_ratio(idata: Result, prob: float = 0.95) -> pd.Series:
    """Return the `median` of an event's mean children, with an interval from `lower` to `upper`.

    `above_one` is the probability that it exceeds 1, where a cascade can grow without end.
    """
    fit, tail = Fit.of(idata), (1 - checks.probability("prob", prob)) / 2
    values = triggering_of(fit).branching(fit.draws())
    figures = [*np.quantile(values, [0.5, tail, 1 - tail]), np.mean(values > 1)]
    return pd.Series(figures, ["median", "lower", "upper", "above_one"], name="branching")


def telling_lags(curve: Triggering, draws: Draws, length: float) -> Array:
    """Return lags on a log scale, from where 1% of the children have come to where 99% have."""
    lags = length * np.geomspace(1e-12, 1, 400)
    children = curve.children(draws, lags)
    shares = np.median(children / children[:, -1:], axis=0)
    low, high = lags[np.clip(shares.searchsorted([0.01, 0.99]), 0, len(lags) - 1)]
    return np.geomspace(min(low, high / 10), high, LAGS)


def magnitude_chance(
    idata: Result,
    magnitude: float,
    until: Time,
    *,
    random_seed: Seed = None,
    covariates: Frame | None = None,
    exposure: Amounts | None = None,
) -> float:
    """Return the probability of an event of at least `magnitude` from the window's end to `until`.

    Magnitudes follow Gutenberg and Richter's law, with the b-value's uncertainty and no upper
    limit. The other arguments are as for `forecast`.
    """
    fit = Fit.of(idata)
    threshold = getattr(triggering_of(fit), "threshold", None)
    if threshold is None:
        raise ValueError("This fit weighs no magnitudes: give them as marks, with kernel='omori'.")
    if not (checks.is_number(magnitude) and threshold <= magnitude < np.inf):
        raise ValueError(f"magnitude must be a number from {threshold:g} on, not {magnitude!r}.")
    future = Future(fit, until, np.random.default_rng(random_seed), None, covariates, exposure)
    curve, _ = future.fit.curve, future.exposed  # which must be known
    assert isinstance(curve, Cascading)
    chances, capped = curve.chance_from(future.fit.draws(), magnitude)
    warn_if_capped(capped & (chances < 0.99))
    return float(chances.mean())
