"""Summarise recurrent events: a new subject's rate, and each subject's frailty and future."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from pymc_intensity._compat import Result
from pymc_intensity._types import Array, Frame, Positions, Time
from pymc_intensity.custom_steps.distributions.negative_binomial import draw_counts
from pymc_intensity.events import checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.covariates import Covariates, by_time, is_constant
from pymc_intensity.events.storage.exposure import locate, merge_edges, midpoints
from pymc_intensity.events.storage.spells import Spells, by_row
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.projection import integrals_onward
from pymc_intensity.workflow.fit import Fit, check_size

# The draws from which each subject's expected count is averaged, which is plenty for three digits.
DRAWS_FOR_A_MEAN = 400


def _new_subject(fit: Fit, covariates: Frame, axis: Axis) -> tuple[Array, Array]:
    """Return the edges between which a new subject's covariates hold, and exp(x · β) by draw."""
    subjects = fit.subject_rates("covariates=")
    if isinstance(covariates, pd.Series) and not pd.api.types.is_numeric_dtype(covariates.index):
        covariates = covariates.to_dict()  # one row of a table
    if isinstance(covariates, pd.DataFrame) and len(covariates) == 1:
        covariates = covariates.to_dict("records")[0]
    edges, table = np.array([0, axis.lengths[0]]), None
    if not is_constant(covariates) and isinstance(pd.DataFrame(covariates).index, pd.RangeIndex):
        raise ValueError(
            "covariates describes one subject, so ask for each in turn. If they change with time, "
            "give a DataFrame whose index is the time from which each row holds."
        )
    if len(covariates):
        edges, rows = by_time("covariates", covariates, axis)
        _refuse_unknown(subjects.spells, list(map(str, rows.columns)))
        if rows.isna().any(axis=None):
            raise ValueError(
                f"covariates lacks a value. They must all hold from {axis.window[0]} on."
            )
        table = _encoded(subjects.spells, rows)
    return edges, np.exp(subjects.log_risks_at(fit.draws(), table, len(edges) - 1))


def _encoded(spells: Spells, rows: pd.DataFrame) -> Covariates:
    """Encode the user's rows of covariates. A number names the category that has its value."""
    for name, levels in (spells.covariates.levels if spells.covariates else {}).items():
        if name in rows and rows[name].dtype.kind in "iuf":
            by_value = dict(zip(pd.to_numeric(pd.Series(levels), "coerce"), levels, strict=True))
            rows = rows.assign(
                **{name: pd.Categorical([by_value.get(x, str(x)) for x in rows[name]])}
            )
    return Covariates.of((np.arange(len(rows) + 1.0),), rows)


def _refuse_unknown(spells: Spells, names: list[str]) -> None:
    known = spells.covariates.names if spells.covariates else []
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"covariates has {unknown[0]!r}, and the subjects' are: {', '.join(known) or 'none'}."
        )


def new_subject_intensity(fit: Fit, points: Array, covariates: Frame) -> Array:
    """Return the mean rate of a new subject with these covariates, by (draw, point)."""
    edges, risks = _new_subject(fit, covariates, fit.events.axis)
    baseline = replace(fit, curve=fit.subject_rates().baseline)
    return baseline.intensity(points) * risks[:, locate(edges, points[:, 0])]


def new_subject_count(fit: Fit, at: Positions | None, covariates: Frame) -> xr.DataArray:
    """Return a new subject's mean count up to each time, which may lie beyond the window."""
    axis, times = fit.events.axis, fit.events.record.grid[0]
    if at is not None:
        numbers = axis.numbers("at", at).ravel()
        if numbers.max(initial=-np.inf) > axis.upper[0] + axis.tolerance[0]:
            axis = replace(axis, upper=(float(numbers.max()),))
        times = axis.offsets("at", at)[:, 0]
    changes, risks = _new_subject(fit, covariates, axis)
    edges = np.union1d(changes, times)
    masses = _baseline_integrals(fit, axis, edges, np.random.default_rng(0))
    counts = np.pad(
        np.cumsum(masses * risks[:, locate(changes, midpoints(edges))], 1), [(0, 0), (1, 0)]
    )
    values = counts[:, edges.searchsorted(times)]
    return fit.labelled(values, "cumulative_intensity", ("point",), point=axis.labels(times))


def _baseline_integrals(fit: Fit, axis: Axis, edges: Array, rng: np.random.Generator) -> Array:
    """Return the baseline's integrals between `edges`, by draw, through its future if need be."""
    baseline, draws = fit.subject_rates().baseline, fit.draws()
    check_size(
        len(edges) * len(next(iter(draws.values()))),
        "Thin the draws, or take one subject with select.",
    )
    try:
        return integrals_onward(baseline, draws, axis, fit.events.record.length, edges, rng)
    except NotImplementedError as reason:
        raise ValueError(
            f"No subject was followed beyond {fit.events.axis.window[1]}, and this baseline has no "
            f"future. {reason} Use baseline='gamma_chain' or 'markov_modulated'."
        ) from None


def frailties(fit: Fit) -> Array:
    """Return the frailties by (draw, subject), which are all 1 in a model without them."""
    subjects = fit.subject_rates()
    if subjects.has_frailty:
        return fit.draws(names=("frailty",))["frailty"]
    return np.ones((len(next(iter(fit.draws().values()))), len(subjects.spells.names)))


def expected_counts(fit: Fit) -> Array:
    """Return each subject's expected count at a frailty of 1, averaged over the draws."""
    subjects = fit.subject_rates()
    width = 4 * len(subjects.spells) + len(subjects.spells.edges)
    return fit.map(subjects.hazards(), width, most=DRAWS_FOR_A_MEAN, progress=None).mean(axis=0)


def subject_table(idata: Result, prob: float = 0.95) -> pd.DataFrame:
    """Tabulate the subjects of a `recurrent` fit, from the highest frailty to the lowest.

    Each has its `events`, its `time_at_risk`, and the events `expected` of a typical subject with
    the same spells and covariates. `frailty` is the posterior mean of its own rate over that
    subject's, and `lower` and `upper` bound it with probability `prob`. A model without frailty has
    none of those three, and ranks the subjects by their Pearson `residual`.
    """
    fit, tail = Fit.of(idata), (1 - checks.probability("prob", prob)) / 2
    subjects = fit.subject_rates("subject_table")
    spells, expected = subjects.spells, expected_counts(fit)
    columns = {"events": spells.counts, "time_at_risk": spells.time_at_risk, "expected": expected}
    if subjects.has_frailty:
        draws = frailties(fit)
        lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0)
        columns |= {"frailty": draws.mean(axis=0), "lower": lower, "upper": upper}
    else:
        columns["residual"] = (spells.counts - expected) / np.sqrt(expected)
    table = pd.DataFrame(columns, pd.Index(spells.names.tolist(), name="series"))
    key = "frailty" if subjects.has_frailty else "residual"
    return table.sort_values(key, ascending=False, kind="stable")


def forecast_subjects(
    fit: Fit, until: Time, covariates: Frame | None, rng: np.random.Generator
) -> xr.Dataset:
    """Forecast each subject's events from the end of its follow-up to `until`.

    A subject keeps its frailty, its amount at risk, and any of its last covariates that
    `covariates` does not replace.
    """
    subjects, axis = fit.subject_rates(), fit.events.axis
    spells, end = subjects.spells, float(axis.numbers("until", until).item())
    stops = spells.stops[spells.last_spells]
    if end - axis.lower[0] <= stops.min():
        raise ValueError(f"until ({until}) must lie beyond the end of some subject's follow-up.")
    axis = replace(axis, upper=(end,))
    starts = np.minimum(stops, axis.lengths[0])
    edges = merge_edges(np.array([starts.min(), axis.lengths[0]]), starts, tolerance=spells.slack)
    remaining = np.cumsum(_baseline_integrals(fit, axis, edges, rng)[:, ::-1], axis=1)[:, ::-1]
    check_size(3 * len(remaining) * len(stops), "Thin the draws, or take one subject with select.")
    expected = np.pad(remaining, [(0, 0), (0, 1)])[:, midpoints(edges).searchsorted(starts)]
    expected *= spells.amounts[spells.last_spells] * frailties(fit)
    expected *= np.exp(_future_log_risks(fit, fit.draws(), covariates))
    parts = {"expected_count": expected, "count": draw_counts(rng, expected, None)}
    return fit.dataset(
        {name: (("series",), values) for name, values in parts.items()},
        series=spells.names,
        start=("series", axis.stamps(starts)),
    )


def _future_log_risks(fit: Fit, draws: Draws, covariates: Frame | None) -> Array:
    subjects = fit.subject_rates()
    spells = subjects.spells
    if covariates is None:
        return subjects.log_risks(draws, spells.last_spells)
    if not (isinstance(covariates, Mapping) and is_constant(covariates)):
        raise ValueError(
            "For subjects, covariates is a dictionary of single values, which all get."
        )
    _refuse_unknown(spells, list(covariates))
    table = spells.covariates
    if table is not None:
        last = by_row(table, table.values[spells.last_spells])
        table = _encoded(spells, last.frame().assign(**covariates))
    return subjects.log_risks_at(draws, table, len(spells.names))


def nelson_aalen(spells: Spells, chosen: Array) -> tuple[Array, Array]:
    """Return the times of the events in the `chosen` spells, and the mean count up to each.

    This is the estimate of Nelson (1995) and Aalen (1978): each event adds 1 over the number at
    risk.
    """
    at_risk, events = spells.summed(spells.amounts * chosen), chosen[spells.event_spells]
    return spells.event_times[events], np.cumsum(1 / at_risk[spells.event_pieces[events]])
