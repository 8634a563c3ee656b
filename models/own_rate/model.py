"""Provide `observe`, which adds a Poisson process's likelihood for any rate to any PyMC model.

    log L = Σᵢ log λ(tᵢ) − ∫ λ(t) e(t) dt

Here e is the exposure. The integral is a composite Gauss–Legendre rule, which is fixed before
sampling. `layout.py` gives the form for counts.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_intensity._types import Positions
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Tensor
from pymc_intensity.events import Events, checks
from pymc_intensity.events.space.region import refined
from pymc_intensity.events.storage.likelihood import Likelihood
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.builder import Description, checked_events, descriptions_of
from pymc_intensity.models.curve import Curve, thinned
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.distributions import CellEvents
from pymc_intensity.models.own_rate import accuracy
from pymc_intensity.models.own_rate.curve import Panels, Tabulated
from pymc_intensity.models.own_rate.latent import Latent, calls_in, current_model
from pymc_intensity.models.own_rate.layout import Layout
from pymc_intensity.models.own_rate.rate import UserRate, are_prior_draws, inputs_of, trial_draws
from pymc_intensity.models.own_rate.stepping import NoStepError, plan_for, use_of
from pymc_intensity.models.own_rate.use import CurveUse
from pymc_intensity.models.priors import prior_row

# The model's name in a result.
NAME = "custom"
# By default, a rule in time has about so many pieces or more. The values here are judgements.
LEAST_PIECES = 512
# The most pieces that a rule may start with.
MOST_PIECES = 500_000
# Rounded times are taken as exact if the record has more breaks than this.
MOST_ROUNDING_BREAKS = 4096
# By dimension, the numbers of pieces from which each has 2 nodes along an axis, and 1, not 3.
FEWER_NODES_FROM = {1: (5000, 100_000), 2: (0, 4097), 3: (0, 4097)}


def observe(
    events: Events,
    rate: Callable[..., Any],
    *,
    name: str | None = None,
    pieces: int | Positions | None = None,
) -> Tensor:
    """Add the likelihood of a Poisson process with this rate to the current `pm.Model`.

    `sample` then gives an ordinary result. The rate is integrated by a Gauss–Legendre rule, which
    is refined until it suits draws from the priors, and is checked again on the posterior.

    Parameters
    ----------
    events : Events
        Of any kind. Their gaps, replicates, exposure and polygon all enter the likelihood.
    rate : function
        From an array of times, or arrays of x and y, to the rates there: an expression in the
        model's variables, and in any curves from `latent`. Times are in the events' unit, and with
        datetimes they count from the window's start.
    name : str
        Of the observed variable: by default "events", then "events_2" and so on. A result describes
        the first, and `select` gives one for any other.
    pieces : int or times
        The least number of the rule's pieces along an axis, or times at which pieces must end.

    Returns
    -------
    The observed variable, which has each cell's count.

    Examples
    --------
    >>> from pymc_intensity import datasets
    >>> with pm.Model() as model:
    ...     level, fall = pm.Exponential("level", 0.5), pm.Exponential("fall", 50)
    ...     observe(datasets.coal(), lambda t: level * pt.exp(-fall * t))
    events
    """
    model, events = current_model("observe"), checked_events(events)
    if not callable(rate):
        raise TypeError(
            f"rate must be a function, such as lambda t: level * t, not {type(rate).__name__}."
        )
    name, record = _free_name(model, name), events.record
    if record.step and len(record.breaks) > MOST_ROUNDING_BREAKS:  # type: ignore[arg-type]
        record = record.as_exact()
    user_rate, draws = UserRate(rate, events.axis, model), trial_draws(model)
    curves = _latent_curves(user_rate, record)
    layout = Layout(events.axis, record, _first_panels(events, record, curves, pieces))
    if not are_prior_draws(model):
        draws = accuracy.without_negative_rates(user_rate, layout.points, draws)
    accuracy.refuse_unless_a_rate(user_rate, layout.points, len(layout.events), draws)
    layout = replace(layout, panels=accuracy.refined(user_rate, layout.panels, record, draws))

    rates = user_rate.graph(layout.points)
    uses = {curve: _use(curve, layout, rates, model, draws, name) for curve in curves}
    observed, table = _add_variables(model, name, user_rate, layout, rates)
    for curve, use in uses.items():
        if use is not None:
            curve.uses.append(use)
            _use_step(curve, model)
    hidden = [variable for curve in curves for variable in curve.hidden]
    tabulated = Tabulated(layout.panels, table.name, hidden)
    needed = [variable.name for variable in inputs_of(model, [rates])]

    def reviewed(posterior: Draws) -> Curve:
        """Return the curve with the rule's error as it is found on the posterior."""
        others = [c for d in descriptions_of(model) if isinstance(c := d.curve, Tabulated)]
        curve = replace(tabulated, hidden=[name for other in others for name in other.hidden])
        if not set(needed) <= set(posterior):
            return curve
        piece_errors = accuracy.errors(user_rate, layout.panels, record, thinned(posterior, 40))
        return replace(curve, error=accuracy.whole_error(piece_errors))

    observed.tag.intensity_description = Description(
        NAME,
        events,
        tabulated,
        {"observed": name},
        _priors(model),
        model.basic_RVs,
        reviewed=reviewed,
    )
    return observed


def _free_name(model: pm.Model, name: str | None) -> str:
    """Return a checked name for the observed variable. "events" is kept for the first set."""
    earlier = sum(hasattr(v.tag, "intensity_description") for v in model.observed_RVs)
    if name is None:
        name = f"events_{earlier + 1}" if earlier else "events"
    if not isinstance(name, str) or not name or "/" in name:
        raise ValueError(f"name must be text without a slash, not {name!r}.")
    if model.name_for(name) in model.named_vars:
        raise ValueError(f"This model has a variable named {name!r} already.")
    if (name == "events") if earlier else ("events" in model.named_vars):
        raise ValueError("The name 'events' is kept for the first set of events that is observed.")
    return name


def _latent_curves(rate: UserRate, record: Record) -> list[Latent]:
    """Return the rate's latent curves, which must count time as the events do."""
    calls = calls_in(rate.graph(np.outer([0.25, 0.5, 0.75], record.lengths)))
    curves = sorted({curve for curve, _ in calls.values()}, key=lambda curve: curve.name)
    for curve in curves:
        ours, theirs = rate.axis, curve.events.axis
        units_differ = ours.unit and theirs.unit and ours.unit != theirs.unit
        if ours.origin != theirs.origin or units_differ:
            raise ValueError(
                f"{curve.name} counts from {theirs.window_text} in {theirs.unit}, and these events "
                f"from {ours.window_text} in {ours.unit}. Give both the same start and unit."
            )
    return curves


def _first_panels(events: Events, record: Record, curves: list[Latent], pieces: Any) -> Panels:
    """Return the rule's pieces before refinement.

    They end wherever a cell, an interval, the exposure or a piece of a latent curve does.
    """
    edges = Likelihood.of(record).edges if record.ndim == 1 else record.cells.edges
    if record.region is not None and record.region.pixels:
        edges = refined(edges, record.region.pixels)
    for curve in curves:
        zoo_curve, shift = curve.part.curve, np.subtract(curve.events.axis.lower, events.axis.lower)
        if sides := zoo_curve.tiles or (zoo_curve.jumps is not None and (zoo_curve.jumps,)):
            edges = refined(edges, tuple(side + x for side, x in zip(sides, shift, strict=True)))
    least = LEAST_PIECES if record.ndim == 1 else 1
    if checks.is_number(pieces):
        least = checks.positive_integer("pieces", pieces, int(MOST_PIECES ** (1 / record.ndim)))
    elif pieces is not None and record.ndim > 1:
        raise ValueError("In space, pieces is their number along each axis.")
    elif pieces is not None:
        times = np.append(events.axis.offsets("pieces", pieces)[:, 0], [0, record.length])
        edges = refined(edges, (times,))
    panels = Panels(edges, 3, record.tolerance)
    if record.ndim == 1:
        panels = panels.split(
            np.ceil(np.diff(edges[0]) / record.length * least - 0.5).clip(1).astype(int)
        )
    else:
        panels = panels.split(-(-least // min(len(side) - 1 for side in edges)))
    checks.within_limit(
        "The number of pieces", panels.size, MOST_PIECES, "Use coarser data or curves."
    )
    return replace(panels, order=3 - sum(panels.size >= n for n in FEWER_NODES_FROM[record.ndim]))


def _add_variables(
    model: pm.Model, name: str, rate: UserRate, layout: Layout, rates: Tensor
) -> tuple[Tensor, Tensor]:
    """Add and return the observed counts, and a variable with the rate at all the nodes.

    Outside a polygon the user's function need not be a valid rate, and is stored as 0 where it is
    not.
    """
    counts, nodes = layout.record.cells.counts, layout.panels.rule.nodes
    cells = f"{name}_cell" if "cell" in model.coords else "cell"
    model.add_coords({cells: np.arange(len(counts)), f"{name}_node": np.arange(len(nodes))})
    rates = rates * np.ones(len(layout.points))
    variable = CellEvents.dist(*layout.likelihood(rates), counts)
    observed = model.register_rv(variable, name, observed=counts, dims=(cells,))
    table = rates[: len(nodes)]
    if len(layout.inside) < len(nodes):
        table = rate.graph(nodes) * np.ones(len(nodes))
        table = pt.switch((table > 0) & (table < np.inf), table, 0.0)
    return observed, pm.Deterministic(f"{name}_rate", table, model, dims=f"{name}_node")


def _use(
    curve: Latent, layout: Layout, rates: Tensor, model: pm.Model, draws: Draws, name: str
) -> CurveUse | None:
    """Return how the rate depends on the curve, or None if NUTS has to sample the curve."""
    try:
        return use_of(curve, layout, rates, model, draws, name)
    except NoStepError as reason:
        _refuse_unless_nuts_can(curve, reason)
        return None


def _use_step(curve: Latent, model: pm.Model) -> None:
    """Attach the curve's own step to the model, if it can sample the curve there.

    A plan that leaves out one of the curve's rates claims no variables, as for any added term.
    """
    try:
        plan_for(curve, model).attach()
    except NoStepError as reason:
        _refuse_unless_nuts_can(curve, reason)


def _refuse_unless_nuts_can(curve: Latent, reason: NoStepError) -> None:
    if curve.part.kernel is not None and curve.part.kernel.irreplaceable:
        raise ValueError(
            f"NUTS cannot sample {curve.name}, a {curve.model} curve, and its own step cannot "
            f"here, since {reason}."
        ) from None


def _priors(model: pm.Model) -> dict[str, Hyperparameter]:
    """Return the known priors of the model's scalar variables, so that a result can show them."""
    single = (v for v in model.continuous_value_vars if v.ndim == 0)
    rows = {(variable := model.values_to_rvs[v]): prior_row(variable) for v in single}
    return {v.name: Hyperparameter(variable=v, row=row) for v, row in rows.items() if row}
