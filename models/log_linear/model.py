"""The additive model: a log-rate that sums a trend, cycles, covariates' effects and noise."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_intensity._types import Array, Length
from pymc_intensity.custom_steps import AdditiveStep
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Prior, Tensor
from pymc_intensity.custom_steps.log_linear.kernel import AdditiveKernel
from pymc_intensity.custom_steps.log_linear.with_trend import TrendAndEffectsKernel
from pymc_intensity.events import Events
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.events.storage.likelihood import cell_constants
from pymc_intensity.models.builder import Builder, UnsuitableDataError, sum_by
from pymc_intensity.models.composite import Product
from pymc_intensity.models.log_linear import cycles as cycling
from pymc_intensity.models.log_linear.curve import Additive
from pymc_intensity.models.log_linear.effects import Effects, refuse_unused
from pymc_intensity.models.log_linear.expressions import Expression, Sites, uses_calendar
from pymc_intensity.models.log_linear.formula import terms_of
from pymc_intensity.models.log_linear.noise import OrnsteinUhlenbeck, gaps_of
from pymc_intensity.models.log_linear.plane import in_the_plane
from pymc_intensity.models.log_linear.regression import regression_terms
from pymc_intensity.models.log_linear.steps import Steps, can_show_noise, cut_into, noise_knots
from pymc_intensity.models.log_linear.terms import Drift, Intercept, Level, Term
from pymc_intensity.models.part import Part
from pymc_intensity.models.recipe import LOOKING_BACK, ZOO, embedded, zoo_model

# Beside noise, a finer level would compete with it, and the posterior could have a mode for each.
MOST_LEVEL_STEPS, BESIDE_NOISE = 48, 12
MOST_SLOW = 6


@zoo_model
def additive(
    events: Events,
    *,
    covariates: str | Sequence[str] | None = None,
    cycles: Length | Sequence[Length] | None = None,
    trend: str | None = "field",
    trend_options: Mapping[str, Any] | None = None,
    noise: bool | None = None,
    overdispersed: bool | None = None,
    overdispersion: Prior | None = None,
    priors: Mapping[str, Prior] | None = None,
) -> pm.Model:
    """A rate that is a trend, times cycles, times the effects of covariates, times noise.

    The model's variables are `effects`, `noise` or `field`, and the hyperparameters. Read them
    through `coefficients` and `components`.

    Parameters
    ----------
    events : Events
        Times, counts, or points in the plane.
    covariates : formula or list of names
        Such as "law + log(price) + s(temp) + holidays('GB')". By default all of the events'.
    cycles : list of "day", "week", "year", durations or numbers
        By default those of the three that the data can show. "day:open" lets the daily cycle differ
        by the category `open`.
    trend : "field", None or a model's name
        A wandering level with a drift, or in the plane a Matérn field; a constant; or that model's
        rate.
    trend_options : dictionary
        For the model that `trend` names. In the plane, `bins` is the size of the field's grid.
    noise : bool
        Whether the rate has short-lived, correlated departures. By default, wherever the data can
        show them, unless the trend is another model's.
    overdispersed : bool
        Whether counts are negative binomial. By default they are, unless noise is False.
    overdispersion : number or distribution
        φ. By default log-normal around 1, and wide.
    priors : dictionary
        A number or a distribution for any other hyperparameter, by its name in the model.

    Examples
    --------
    >>> from pymc_intensity import datasets
    >>> additive(datasets.seatbelts(), covariates="law + log(price)", noise=False).free_RVs
    [trend_amplitude, year_amplitude, year_smoothness, effects]
    """
    builder = Builder("additive", events, dimensions=(1, 2))
    record, given = builder.record, dict(priors or {})
    own_trend = trend in ("field", None)
    if record.periodic:
        raise UnsuitableDataError("additive has cycles of its own: give it the events unfolded.")
    if not own_trend and trend not in set(ZOO) - {"additive", *LOOKING_BACK}:
        raise ValueError(f"trend must be 'field', None or another model's name, not {trend!r}.")
    formula = terms_of(covariates, events._covariates.names if events._covariates else [])
    if events.ndim == 2:
        if (
            not own_trend
            or noise
            or overdispersed
            or overdispersion is not None
            or (cycles is not None and np.array(cycles, object).size)
        ):
            raise ValueError(
                "In the plane, trend is 'field' or None, and there are no cycles, noise or "
                "overdispersion."
            )
        return in_the_plane(builder, formula, trend == "field", trend_options or {}, given)
    if trend_options and own_trend:
        raise ValueError("trend_options are for a trend that names a model. Use priors= here.")
    if noise not in (None, True, False):
        raise ValueError(f"noise must be True, False or None, not {noise!r}.")
    showing = noise is not False and can_show_noise(record)
    if overdispersed is None:
        overdispersed = overdispersion is not None or (showing and record.is_counts)
    noise = showing and own_trend if noise is None else bool(noise)

    periods = cycling.chosen_periods(events, cycles)
    dated = [part for term in formula for part in term] + [p.by for p in periods if p.by]
    width = (
        0.0
        if record.is_counts
        else cycling.step_width(events, periods, any(map(uses_calendar, dated)))
    )
    steps = Steps.of(events, width, noise_knots(record) if noise else np.zeros(0), own_trend)
    observed = record.exposure_between(steps.edges) > 0
    sites = Sites.between(events.axis, steps.edges, events._covariates, observed)
    if (
        cycles is None
        and periods
        and periods[0].name == "day"
        and (by := cycling.kinds_of_day(formula, sites))
    ):
        periods.insert(1, replace(periods[0], by=by))
    terms = _terms(events, formula, sites, steps, trend)
    terms += cycling.cycle_terms(periods, max(width, cycling.finest_time(events)), sites)
    if not terms:
        raise ValueError(
            f"These events have no cycles or covariates to add to {trend}: use that model."
        )
    effects, level = Effects.at(terms, sites), float(np.log(record.mean_rate)) * own_trend

    part = (
        None
        if own_trend
        else embedded(builder, trend, cut_into(builder.seen, steps.edges), trend_options)
    )
    builder.overdisperse(overdispersed, overdispersion)
    noisy, hyper = _add_noise(builder, steps.knots, given)
    weights, blocks = effects.add_to(builder, given)
    refuse_unused(given, builder)
    used, rows = steps.rows(
        builder.seen, effects, level if own_trend else float(np.log(record.mean_rate))
    )
    logs = effects.symbolic(weights, used) + sum(u[pt.constant(rows.knots)] for u in noisy)
    _observe(builder, midpoints(steps.edges)[used], logs, rows.counts, rows.exposure, level, part)
    if part is None:
        builder.part.log_rate = lambda at: level + logs[pt.constant(steps.row_of(at, used, record))]

    hyper += [builder.excess or Hyperparameter(0.0), *blocks]
    kernel, state = (
        AdditiveKernel(rows, np.array([h.quantile(0.5) for h in hyper]), trend == "field"),
        [weights, *noisy],
    )
    if part is None:
        builder.use_step(AdditiveStep, kernel, state, hyper)
    elif part.kernel is not None:
        both = TrendAndEffectsKernel(
            part.rate(builder.model), kernel, _slow_columns(effects, steps.edges)
        )
        builder.use_step(AdditiveStep, both, part.state + state, part.hyper + hyper)
    ours = (
        "noise_scale",
        "noise_time",
        "trend_amplitude",
        *["overdispersion"] * bool(overdispersed),
    )
    curve = Additive(
        terms=[term.saved() for term in effects.terms],
        index=effects.index,
        loading=effects.loading,
        owners=effects.owners,
        level=level,
        constant_trend=trend is None,
        fixed=builder.fixed,
        edges=steps.edges,
        tolerance=float(record.tolerance[0]),
        knots=steps.knots,
        rule=steps.rule,
        width=width,
        origin=cycling.origin_of(events.axis).isoformat() if events.axis.dated else None,
        names=[name for name in ours if name in builder.priors | builder.fixed],
        summarise=steps.thinned,
    )
    names = list(dict.fromkeys(period.name for period in periods))
    settings = {
        "trend": trend,
        "cycles": names,
        "noise": noise,
        "overdispersed": bool(overdispersed),
    }
    return builder.finish(curve if part is None else Product([part.curve, curve]), **settings)


def _terms(
    events: Events, formula: list[list[Expression]], sites: Sites, steps: Steps, trend: str | None
) -> list[Term]:
    record = events.record
    terms: list[Term] = [Intercept("trend")] if trend in ("field", None) else []
    if trend == "field":
        most = BESIDE_NOISE if len(steps.knots) else MOST_LEVEL_STEPS
        number = int(np.clip(min(len(record.cells), record.n_events) // 6, 4, most))
        terms += [Drift("trend", record.length), Level("trend", record.length, number)]
    return terms + regression_terms(formula, sites)


def _add_noise(
    builder: Builder, knots: Array, given: dict[str, Prior]
) -> tuple[list[Tensor], list[Hyperparameter]]:
    if not len(knots):
        return [], [Hyperparameter(1.0), Hyperparameter(1.0)]
    defaults = {
        "noise_scale": pm.HalfStudentT.dist(3, 0.3),
        "noise_time": pm.LogNormal.dist(np.log(3 * np.median(np.diff(knots))), 1.25),
    }
    hyper = [
        builder.hyperparameter(name, given.pop(name, prior)) for name, prior in defaults.items()
    ]
    builder.model.add_coord("knot", np.arange(len(knots) - 1))
    gaps = np.minimum(gaps_of(knots), builder.record.length)  # the first is not used
    law = OrnsteinUhlenbeck.dist(hyper[0].tensor, hyper[1].tensor, gaps)
    return [builder.model.register_rv(law, "noise", dims=("knot",))], hyper


def _observe(
    builder: Builder,
    times: Array,
    logs: Tensor,
    counts: Array,
    exposure: Array,
    level: float,
    trend: Part | None,
) -> None:
    """From the effects' `logs` on each step, with its count and its mean where they are zero."""
    cells, size = builder.seen.cell_of(times[:, None]), len(builder.seen.cells)
    expected = sum_by((exposure if trend is None else trend.expected) * pt.exp(logs), cells, size)
    at_events = counts * (logs + level) + (0 if trend is None else trend.terms + trend.expected)
    constant = cell_constants(builder.seen) if trend is None else 0
    builder.observe_cells(expected, sum_by(at_events, cells, size) - expected + constant)


def _slow_columns(effects: Effects, edges: Array) -> dict[int, Array]:
    """The columns of the design that keep much of their variance over a twelfth of the window."""
    lookup, found = effects.lookup(slice(None)), []
    parts, widths = (12 * midpoints(edges) / edges[-1]).astype(int), np.diff(edges)
    for k in range(effects.table.shape[1]):
        column = lookup @ effects.table[:, k]
        means = np.bincount(parts, widths * column)[parts] / np.bincount(parts, widths)[parts]
        if (share := np.sum(widths * means**2) / (np.sum(widths * column**2) + 1e-300)) > 0.2:
            found.append((share, k, column))
    return {k: column for _, k, column in sorted(found, key=lambda f: -f[0])[:MOST_SLOW]}
