"""The gamma frailty model of recurrent events (Lawless, 1987), on any paper's baseline.

    λₛ(t) = zₛ · λ₀(t) · exp(xₛ(t) · β) while subject s is at risk,    zₛ ~ Gamma(1/θ, 1/θ)

The covariates are centred, so λ₀ is the rate at their means, and its default prior suits it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_intensity._types import Array
from pymc_intensity.custom_steps import RecurrentStep
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Prior, Tensor
from pymc_intensity.custom_steps.recurrent.kernel import RecurrentKernel, Regression, SmoothPrior
from pymc_intensity.events import Events, Panel
from pymc_intensity.events.storage.exposure import Exposure, merge_edges
from pymc_intensity.events.storage.record import Record
from pymc_intensity.events.storage.spells import Spells
from pymc_intensity.events.subjects.conversion import pooled, spells_of
from pymc_intensity.models.builder import Builder, ShownEvents, UnsuitableDataError, sum_by
from pymc_intensity.models.distributions import SubjectEvents
from pymc_intensity.models.log_linear.expressions import uses_calendar
from pymc_intensity.models.log_linear.formula import terms_of
from pymc_intensity.models.log_linear.regression import regression_terms
from pymc_intensity.models.log_linear.term import Effect
from pymc_intensity.models.log_linear.variables import Variables
from pymc_intensity.models.part import Part
from pymc_intensity.models.priors import usual_prior
from pymc_intensity.models.recipe import BASELINES, embedded, subject_model
from pymc_intensity.models.recurrent.curve import Recurrent
from pymc_intensity.models.recurrent.risk import MeanRisk, sites_of

# The baselines whose bins may have any edges.
WITH_ANY_EDGES = ("gamma_chain", "independent_gamma")
# Bins at the events' quantiles are also cut at so many even parts, so that a quiet stretch has
# some.
EVEN_PARTS = 8


@subject_model
def recurrent(
    events: Panel | Events,
    *,
    baseline: str = "gamma_chain",
    baseline_options: Mapping[str, Any] | None = None,
    covariates: str | Sequence[str] | None = None,
    frailty: bool = True,
    frailty_variance: Prior | None = None,
    priors: Mapping[str, Prior] | None = None,
) -> pm.Model:
    """Recurrent events of subjects: a shared baseline, times covariates' effects, times a frailty.

    The model's variables are the baseline's, `coefficients`, `frailty_variance` and `frailty`.

    Parameters
    ----------
    events : Panel, or Events with replicates
        From `Panel.from_spells`, any other panel of times, or `Events.from_replicates`.
    baseline : name of a model
        "gamma_chain", "independent_gamma", "binned_gp", "sparse_gp", "erlang_mixture" or
        "markov_modulated".
    baseline_options : dictionary
        For that model, such as {"bins": 20}.
    covariates : formula or list of names
        As for `additive`, such as "treated + log(dose) + s(age)". By default all of the data's.
    frailty : bool
        Whether each subject has a factor of its own. Without, this is the Andersen–Gill model.
    frailty_variance : number or distribution
        θ. By default its square root is half-normal with scale 1.
    priors : dictionary
        As for `additive`: a number or a distribution for a coefficient, by its name in the formula,
        or for a hyperparameter of a smooth term.

    Examples
    --------
    >>> from pymc_intensity import datasets
    >>> recurrent(datasets.bladder(), covariates="treatment").coords["term"]
    ('treatment[pyridoxine]', 'treatment[thiotepa]')
    """
    _check_options(baseline, baseline_options, frailty, frailty_variance)
    whole, seen = _spells(events)
    builder = Builder("recurrent", pooled(whole), cells=len(whole.names))
    variables = _covariates(builder, whole, covariates, dict(priors or {}))
    record, options = seen.record.with_cells(seen.edges), dict(baseline_options or {})
    if baseline in WITH_ANY_EDGES and "bins" not in options and _vary_in_time(variables, whole):
        options["bins"] = whole.axis.labels(_edges_at_quantiles(builder.record))
    part = embedded(builder, baseline, record, options, piloted=True)
    builder.chose_resolution = not baseline_options

    builder.model.add_coord("series", whole.names.tolist())
    variance, frailties = Hyperparameter(value=0.0), []
    if frailty:
        prior = usual_prior(pm.Gamma, 0.5, 0.5) if frailty_variance is None else frailty_variance
        variance = builder.hyperparameter("frailty_variance", prior)
        with builder.model:
            shape = 1 / variance.tensor
            frailties = [pm.Gamma("frailty", shape, shape, dims="series")]
    _observe(builder, seen, part, variables, frailties)

    if part.kernel is not None:
        # The kernel asks for the baseline's integral over each piece, whoever is at risk in it.
        unit = replace(record, exposure=Exposure(seen.edges, np.ones(len(seen.edges) - 1)))
        rate = part.rate(builder.model, builder.priors, unit)
        regression, hyper = _regression(variables, len(seen))
        state = [*part.state, *(variables.state[:1] if variables else ()), *frailties]
        kernel = RecurrentKernel(rate, seen, regression, bool(frailty))
        builder.use_step(RecurrentStep, kernel, state, [*part.hyper, *hyper, variance])
    risk = MeanRisk(whole, variables.log_rate if variables else None, bool(frailty))
    curve = Recurrent([part.curve, risk], fixed=builder.fixed)
    return builder.finish(curve, baseline=baseline, frailty=bool(frailty))


def _check_options(
    baseline: object, options: Mapping[str, Any] | None, frailty: object, variance: object
) -> None:
    if baseline not in BASELINES:
        raise ValueError(f"baseline must be one of {', '.join(BASELINES)}, not {baseline!r}.")
    if (options or {}).get("likelihood") == "moment_matched":
        raise ValueError(
            "The moment-matched likelihood is no prior on a curve, so it is no baseline."
        )
    if frailty not in (True, False):
        raise ValueError(f"frailty must be True or False, not {frailty!r}.")
    if variance is not None and not frailty:
        raise ValueError("frailty_variance needs frailty=True.")


def _spells(events: object) -> tuple[Spells, Spells]:
    """Return all the spells, and those in the likelihood, which in a refit lack some subjects."""
    if not isinstance(events, Events | Panel):
        raise TypeError(
            f"events must be a Panel, not {type(events).__name__}: pass "
            "pymc_intensity.Panel.from_spells(frame)."
        )
    if (spells := spells_of(events)) is None or len(spells.names) < 2:
        raise UnsuitableDataError(
            "recurrent needs the times of the events of several subjects, as Panel.from_spells and "
            "Events.from_replicates give them. For counts, fit a panel with additive."
        )
    left_out = events.left_out_subjects if isinstance(events, ShownEvents) else None
    return spells, spells if left_out is None else spells.without(left_out)


def _covariates(
    builder: Builder,
    spells: Spells,
    covariates: str | Sequence[str] | None,
    priors: dict[str, Prior],
) -> Variables | None:
    """Add the formula's terms as `additive` does, with the spells as sites, if it has any."""
    formula = terms_of(covariates, spells.covariates.names if spells.covariates else [])
    if any(uses_calendar(part) for term in formula for part in term):
        raise ValueError(
            "recurrent cannot use the calendar's functions, since a covariate is constant in each "
            "spell. Cut the spells where the calendar matters, and give it as a column."
        )
    sites = sites_of(spells.covariates, len(spells), spells.names[spells.subjects])
    variables = Variables(builder, 0.0, sites, priors)
    variables.add(regression_terms(formula, sites, priors))
    if not (variables.terms or priors):
        return None
    variables.finish()
    variables.add_coefficients(with_intercept=False)
    return variables


def _vary_in_time(variables: Variables | None, spells: Spells) -> bool:
    """Say whether any of the model's terms changes between two spells of one subject."""
    same_subject = np.diff(spells.subjects) == 0
    return variables is not None and any(
        np.diff(values, axis=1)[:, same_subject].any()
        for entries in variables.entries.values()
        for values in (entries.index, entries.loading)
    )


def _edges_at_quantiles(record: Record) -> Array:
    """Return the edges of bins that are narrow where the events crowd.

    Within a bin, a covariate that changes with time stands in for any change of the baseline, which
    biases its coefficient. So no bin may hold many of the events.
    """
    number = min(math.ceil(record.n_events / 4), round(record.detail))
    quantiles = record.quantiles(np.arange(1, number) / number) if number else np.zeros(0)
    even = np.linspace(0, record.length, EVEN_PARTS + 1)
    return record.snap(merge_edges(even, quantiles, tolerance=1e-6 * record.length))


def _observe(
    builder: Builder,
    spells: Spells,
    baseline: Part,
    variables: Variables | None,
    frailties: list[Tensor],
) -> None:
    """Add the likelihood, in which each subject is a cell."""
    record, n_subjects = baseline.record, len(spells.names)
    observed, (first, stop) = np.flatnonzero(record.cells.observed), spells.pieces
    masses = sum_by(
        baseline.expected / record.exposure.values[observed], observed, len(spells.edges) - 1
    )
    running = pt.concatenate([np.zeros(1), pt.cumsum(masses)])
    logs = pt.zeros(len(spells))
    if variables is not None:
        logs += variables.log_rate.graph(variables.weights, np.arange(len(spells)))
    for frailty in frailties:
        logs += pt.log(frailty)[pt.constant(spells.subjects)]
    means = (
        spells.amounts * pt.exp(logs) * (running[pt.constant(stop)] - running[pt.constant(first)])
    )
    expected = sum_by(means, spells.subjects, n_subjects)
    terms = -expected
    if len(spells.event_times):
        at_events = _log_baseline_at_events(spells, baseline, masses)
        at_events += logs[pt.constant(spells.event_spells)]
        terms += sum_by(at_events, spells.event_subjects, n_subjects)
    variable = SubjectEvents.dist(expected, terms, spells.counts)
    builder.model.register_rv(variable, "events", observed=spells.counts, dims=("cell",))


def _log_baseline_at_events(spells: Spells, baseline: Part, masses: Tensor) -> Tensor:
    """Return log λ₀ at each event. A rounded time has the log of λ₀'s mean over its step."""
    if spells.step:
        return pt.log(masses[pt.constant(spells.event_pieces)] / spells.event_widths)
    return baseline.log_rate(spells.event_positions)


def _regression(
    variables: Variables | None, n_spells: int
) -> tuple[Regression, list[Hyperparameter]]:
    """Return the covariates' terms as the kernel reads them, and their hyperparameters."""
    design: Array = np.zeros((0, n_spells))
    if variables is None:
        return Regression(design, np.zeros(0), [], {}), []
    slots = {name: k for k, name in enumerate(variables.hyper)}
    stretches: dict[Effect, slice] = variables.log_rate.stretches
    smooths = [
        SmoothPrior(
            stretch, term.ranks, slots[names["amplitude"]], slots.get(names.get("smoothness", ""))
        )
        for term, stretch in stretches.items()
        if (names := variables.names[term])
    ]
    spreads = np.array([term.spread for term in stretches for _ in term.ranks], float)
    if stretches:
        design = variables.log_rate.design(np.arange(n_spells))
    columns = {
        len(slots) + k: variables.entries[term].loading[0] for k, term in enumerate(variables.given)
    }
    hyper = [*variables.hyper.values(), *variables.given.values()]
    return Regression(design, spreads, smooths, columns), hyper
