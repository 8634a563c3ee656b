"""Report the parts of a rate, and what its covariates do."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from pymc_intensity._compat import Result
from pymc_intensity._types import Array, Positions
from pymc_intensity.events import checks
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.workflow.fit import Fit, check_size
from pymc_intensity.workflow.summaries.evaluate import chosen_points, point_coords
from pymc_intensity.workflow.summaries.triggering import telling_lags

NO_COMPONENTS = "The rate of {} has no components; those of additive and self_exciting have."


def coefficients(idata: Result) -> xr.DataArray:
    """Return the change in the log-rate per unit of each covariate, by (chain, draw, term).

    A category's term, such as `region[north]`, compares it with the first. Where the trend is a
    constant, the first term is the `Intercept`: the log-rate where all covariates are zero.
    A panel's are by (chain, draw, series, term).
    """
    fit = Fit.read(idata)
    by_term = fit.curve.coefficients(fit.draws())
    if not by_term:
        raise ValueError(
            f"This {fit.name} fit has no coefficients; additive has, given covariates, and so has "
            "the whole fit of recurrent."
        )
    if fit.is_panel:
        return fit.samples["coefficients"]
    return fit.labelled(
        np.column_stack([*by_term.values()]), "coefficients", ("term",), term=[*by_term]
    )


def coefficient_table(idata: Result, prob: float = 0.95) -> pd.DataFrame:
    """Tabulate each term's `coefficient` and `sd`, and its `rate_ratio` with an interval.

    The ratio is the posterior median, and `lower` and `upper` bound it with probability `prob`.
    A panel has a row for each series and term.
    """
    draws, tail = coefficients(idata), (1 - checks.probability("prob", prob)) / 2
    rows = draws.indexes["term"]
    if "series" in draws.dims:
        rows = pd.MultiIndex.from_product([draws.indexes["series"], rows])
    values = draws.values.reshape(-1, len(rows))
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp(np.quantile(values, [0.5, tail, 1 - tail], axis=0))
    columns = {"coefficient": values.mean(axis=0), "sd": values.std(axis=0), "rate_ratio": ratio}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, rows)


def effects_on_totals(curve: Curve, draws: Draws) -> tuple[dict[str, Array], list[str]]:
    """Return the coefficients, and the names of those whose covariate a cycle differs by.

    Such a cycle has a mean of zero on the log scale in each group, and not on the rate's. So those
    coefficients are given here as effects on a whole period's total.
    """
    effects, shaping = dict(curve.coefficients(draws)), []
    for profile in curve.profiles(draws).values():
        totals = np.log(profile.values.mean(axis=2))
        for k, group in list(enumerate(profile.groups))[1:]:
            name, _, level = group.rpartition(" = ")
            first = profile.groups[0].rpartition(" = ")[2]
            shift = totals[:, k] - totals[:, 0]
            if f"{name}[{level}]" in effects:
                name = f"{name}[{level}]"
            elif name in effects and len(profile.groups) == 2:
                shift = shift / (float(level) - float(first))
            else:
                continue
            effects[name] = effects[name] + shift
            shaping.append(name)
    return effects, list(dict.fromkeys(shaping))


def components(idata: Result, at: Positions | None = None) -> xr.Dataset:
    """Return the factors of the rate, by chain and draw: its `trend`, and the rest as rate ratios.

    They are each cycle, the `covariates`, each smooth term, and the `noise`. With `at`, all are
    given at those points, and multiply to the `intensity` there. By default a cycle runs over its
    phase, in the events' unit from midnight, Monday or New Year; a smooth term over its covariate;
    and the others over the result's grid.

    Where events trigger others, the `background` and the `triggered` rate add up to the intensity,
    and any factors are the background's. The `kernel` is what an average event adds, by its lag.
    """
    fit = Fit.of(idata)
    points = chosen_points(fit, at)
    if (curve := fit.triggering) is None:
        if not (parts := _factors(fit, points, at is None)):
            raise ValueError(NO_COMPONENTS.format(fit.name))
        return xr.Dataset(parts)
    background_fit, coords = (
        replace(fit, curve=curve.background),
        point_coords(fit.events.axis, points),
    )
    background = fit.map(
        lambda d: np.exp(background_fit.curve.log_intensity(d, points)), len(points)
    )
    rates = {"background": background, "triggered": (fit.intensity(points) - background).clip(0)}
    parts = {name: fit.labelled(v, name, ("point",), **coords) for name, v in rates.items()}
    lags = telling_lags(curve, fit.draws(200), fit.events.record.length)
    parts["kernel"] = fit.labelled(curve.kernel(fit.draws(), lags), "kernel", ("lag",), lag=lags)
    return xr.Dataset(parts | _factors(background_fit, points, at is None))


def _factors(fit: Fit, points: Array, by_phase: bool) -> dict[str, xr.DataArray]:
    """Return the curve's factors at the points, or each along its own axis if `by_phase`."""
    draws, names = fit.draws(), list(fit.curve.factors(fit.draws(1), points[:1]))
    if not names:
        return {}
    check_size(len(names) * len(points) * len(next(iter(draws.values()))), "Ask for fewer points.")
    coords = point_coords(fit.events.axis, points)
    factors = {
        name: fit.labelled(np.exp(logs), name, ("point",), **coords)
        for name, logs in fit.curve.factors(draws, points).items()
    }
    for name, profile in (fit.curve.profiles(draws) if by_phase else {}).items():
        along = profile.along if profile.period else f"{name}_at"
        axes = {f"{name}_group": profile.groups} if profile.groups else {}
        values = profile.values if profile.groups else profile.values[:, 0]
        factors[name] = fit.labelled(
            values, name, (*axes, along), **axes, **{along: profile.positions}
        )
    return factors
