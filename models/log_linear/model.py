"""The additive model, a generalised additive model for the rate.

    log λ = level + trend + cycles + covariates' effects + shocks + noise

Each term has Gaussian weights. `structure` chooses the terms from the options, `further_terms` adds
those that the data call for, and `variables` makes them PyMC's variables.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_intensity._compat import Result, is_result
from pymc_intensity._types import Length
from pymc_intensity.custom_steps import AdditiveStep
from pymc_intensity.custom_steps.hyperparameters import Prior
from pymc_intensity.custom_steps.log_linear.with_trend import TrendAndEffectsKernel
from pymc_intensity.events import Events, Panel
from pymc_intensity.events.panels.common_axis import covariate_names
from pymc_intensity.events.panels.patterns import with_types
from pymc_intensity.events.storage.likelihood import cell_constants
from pymc_intensity.models.builder import Builder, checked_events, sum_by
from pymc_intensity.models.composite import Product
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.log_linear import format_2 as format_2  # which reads older fits
from pymc_intensity.models.log_linear.curve import LogLinear
from pymc_intensity.models.log_linear.draft import Draft, DraftFit
from pymc_intensity.models.log_linear.formula import terms_of
from pymc_intensity.models.log_linear.further_terms import search_further_terms
from pymc_intensity.models.log_linear.mesh import Mesh, SiteData
from pymc_intensity.models.log_linear.panel.model import panel_model, panel_structure
from pymc_intensity.models.log_linear.panel.newcomer import NewcomerVariables, without_history
from pymc_intensity.models.log_linear.places.changing_map import ChangingMap
from pymc_intensity.models.log_linear.places.maps import Maps
from pymc_intensity.models.log_linear.places.type_maps import maps_by_type
from pymc_intensity.models.log_linear.structure import Structure
from pymc_intensity.models.log_linear.variables import Variables, slow_columns
from pymc_intensity.models.panel_prior import PanelPrior
from pymc_intensity.models.part import Part
from pymc_intensity.models.recipe import embedded, zoo_model


@zoo_model
def additive(
    events: Events | Panel | None,
    *,
    covariates: str | Sequence[str] | None = None,
    cycles: Length | Sequence[Length] | None = None,
    trend: str | None = "field",
    trend_options: Mapping[str, Any] | None = None,
    noise: bool | None = None,
    shocks: bool | None = None,
    changing_cycles: bool | None = None,
    calendar: bool | None = None,
    overdispersed: bool | None = None,
    overdispersion: Prior | None = None,
    priors: Mapping[str, Prior] | Result | None = None,
    neighbours: Any = None,
    map_options: Mapping[str, Any] | None = None,
) -> pm.Model:
    """A rate that is a trend, times cycles, times the effects of covariates, times noise.

    The model's variables are `effects`, `noise` or `field`, the hyperparameters and, given
    covariates, `coefficients`. `components` shows the terms.

    Parameters
    ----------
    events : Events or Panel
        Times, counts, or points in the plane. In a panel, each series departs from shared terms,
        and has noise of its own beside a shared one. If `priors` is the fit of a panel, None is a
        series without any history. Times with places get a map that changes, and a panel of
        patterns gets a shared map with a departure for each type.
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
    shocks : bool
        Whether the level may jump, and a day or a stretch depart from it far more than noise does.
        By default they may, wherever there is noise and the trend is not another model's. A
        constant trend does not jump.
    changing_cycles : bool
        Whether the cycles' shapes change slowly. By default those do for which the data show it,
        over at least two years or, without dates, eight periods.
    calendar : bool
        Whether dated counts are searched for the calendar's effects: days that stand out in most
        years, the weeks around Easter, and each month's mix of weekdays. By default they are, if
        they are by the day or longer and span 18 months, unless you name the cycles.
    overdispersed : bool
        Whether counts are negative binomial. By default they are, unless noise is False.
    overdispersion : number or distribution
        φ. By default log-normal around 1, and wide.
    priors : dictionary, or the fit of a panel
        A number or a distribution for any other hyperparameter, by its name in the model; or
        for a coefficient, by its name in the formula and in its covariate's own unit. The fit of
        a panel makes these events a further series of it, and leaves no other option to choose.
    neighbours : pairs of names, or polygons by name
        Which of a panel's series are adjacent regions, and so have similar levels. Polygons are a
        dictionary, a GeoDataFrame, or GeoJSON in which a property holds the names.
    map_options : dictionary
        For times with places: `bins`, the size of the map's grid; `periods`, the number of steps in
        which it changes, where 1 keeps it steady; and `cycles`, a list of "year" and "day" by
        which it may differ. `renewal` says whether a pixel's hotspot may be drawn anew, which by
        default it may where the data show it. For a panel of patterns: `bins`.

    Examples
    --------
    >>> from pymc_intensity import datasets
    >>> additive(datasets.seatbelts(), covariates="law + log(price)", noise=False).free_RVs
    [trend_amplitude, year_amplitude, year_smoothness, effects]
    """
    if overdispersed is None and overdispersion is not None:
        overdispersed = True
    if isinstance(priors, PanelPrior) or is_result(priors):
        chosen = {
            "covariates": covariates,
            "cycles": cycles,
            "trend": None if trend == "field" else str(trend),
            "trend_options": trend_options,
            "noise": noise,
            "shocks": shocks,
            "changing_cycles": changing_cycles,
            "calendar": calendar,
            "overdispersed": overdispersed,
            "neighbours": neighbours,
            "map_options": map_options,
        }
        _refuse(chosen, "the panel in priors has settled the model")
        return _further_series(events, priors)
    options, priors = trend_options or {}, dict(priors or {})
    if isinstance(events, Panel) and events.axis.ndim == 2:
        events = with_types(events, events.total)
    if isinstance(events, Panel):
        unused = {
            "trend_options": options or None,
            "map_options": map_options,
            "calendar": calendar or None,
        }
        _refuse(unused, "these events are a panel")
        if overdispersion is not None:
            priors["typical_overdispersion"] = overdispersion
        structure, steps = panel_structure(events, covariates, cycles, trend, noise, overdispersed)
        structure = structure.expecting(shocks, changing_cycles, embedded=False)
        return panel_model(events, structure, steps, priors, neighbours)
    _refuse({"neighbours": neighbours}, "these events are no panel in time")
    events = checked_events(events)
    builder = Builder("additive", events, dimensions=(1, 2), takes_maps=True)
    has_shared_map = events._types is not None and trend == "field"
    if has_shared_map:
        _refuse(
            {"trend_options": options or None}, "the grid of a panel of patterns is in map_options"
        )
    # A map takes the terms that are in space, and the field.
    formula = [] if has_shared_map or events._places is not None else covariates
    structure = Structure.chosen(
        events, formula, cycles, None if has_shared_map else trend, options, noise, overdispersed
    )
    is_embedded = builder.host is not None
    structure = structure.expecting(shocks, changing_cycles, is_embedded)
    structure = structure.with_calendar(calendar, is_embedded)
    maps: list[Maps] = []
    if events._places is not None:
        changing = ChangingMap(builder, structure, covariates, priors, map_options or {})
        maps, structure = [changing], replace(structure, formula=changing.formula_in_time)
    elif events._types is not None:
        terms = terms_of(covariates, covariate_names(events))
        maps = maps_by_type(builder, terms, priors, map_options or {}, has_shared_map)
    else:
        _refuse(
            {"map_options": map_options}, "these events have neither places with times, nor types"
        )
    priors = maps[-1].priors_left if maps else priors

    # log λ = level + trend + covariates + cycles + shocks + noise. A trend may be another model's.
    level, other_trend = float(np.log(builder.record.mean_rate)), None
    if not structure.has_built_in_trend:
        edges = structure.mesh.edges[0]
        seen = builder.seen.with_pieces(edges).with_cells(edges)
        level, other_trend = 0.0, embedded(builder, trend, seen, options)
    builder.overdisperse(structure.overdispersed, overdispersion)
    draft = Draft(builder, structure, level, priors)
    search = search_further_terms(draft)
    variables, mesh = draft.variables, structure.mesh
    variables.finish()
    if not maps:  # or else the result adds them, along with the maps' own
        variables.add_coefficients(with_intercept=trend is None)

    _observe(builder, variables, mesh, draft.data, other_trend, maps)
    _use_step(builder, draft, search.fit, other_trend)
    dispersed = bool(structure.overdispersed)
    curve = LogLinear(variables.log_rate, mesh, trend is None, dispersed, summarise=mesh.thinned)
    whole: Curve = curve if other_trend is None else Product([other_trend.curve, curve])
    settings = structure.settings
    for factor in maps:
        factor.join_step(whole)
        whole, settings = factor.curve(whole), settings | factor.settings
    return builder.finish(whole, **settings)


def _refuse(options: dict[str, Any], reason: str) -> None:
    """Raise if any of these options was given."""
    if given := [name for name, value in options.items() if value is not None]:
        raise ValueError(f"additive cannot take {given[0]}= here, since {reason}.")


def _further_series(events: Events | Panel | None, fit: object) -> pm.Model:
    """Build the model of a new series, whose prior is the `fit` of a panel."""
    if (prior := PanelPrior.from_option(fit)) is None:
        raise ValueError("priors is a fit of one series, and only that of a panel can be a prior.")
    summary = prior.read()
    events = without_history(summary) if events is None else events
    builder = Builder("additive", checked_events(events, "With a fit as priors, additive"))
    variables, constant_trend = NewcomerVariables(builder, summary), summary["constant_trend"]
    variables.finish()
    variables.add_coefficients(with_intercept=constant_trend)
    mesh, data = variables.mesh, variables.mesh.data(builder.seen)
    _observe(builder, variables, mesh, data, None)
    if kernel_and_hyper := variables.kernel(data):
        kernel, hyper = kernel_and_hyper
        builder.use_step(AdditiveStep, kernel, variables.state, hyper)
    dispersed = builder.overdispersion is not None
    curve = LogLinear(variables.log_rate, mesh, constant_trend, dispersed)
    return builder.finish(curve, overdispersed=dispersed)


def _observe(
    builder: Builder,
    variables: Variables,
    mesh: Mesh,
    data: SiteData,
    trend: Part | None,
    maps: Sequence[Maps] = (),
) -> None:
    """Add the likelihood. A `trend` that is another model's has the sites as its cells.

    Any `maps` add that of the events' places or types.
    """
    log_rate, weights, cells = variables.log_rate, variables.weights, len(builder.seen.cells)
    logs = log_rate.graph(weights, data.sites)
    if trend is None:
        means, at_events = data.exposure * pt.exp(logs), data.counts * logs
        constant = cell_constants(builder.seen)
    else:
        means = trend.expected * pt.exp(logs)
        at_events, constant = data.counts * logs + trend.terms + trend.expected, np.zeros(cells)
    expected = sum_by(means, data.cells, cells)
    at_events = sum_by(at_events, data.cells, cells)
    for factor in maps:
        expected, at_events = expected * factor.cell_factors, at_events + factor.terms
    builder.observe_cells(expected, at_events - expected + constant)
    builder.part.log_rate = lambda points: (
        log_rate.graph(weights, mesh.site_of(points))
        + (0.0 if trend is None else trend.log_rate(points))
    )


def _use_step(builder: Builder, draft: Draft, fit: DraftFit | None, trend: Part | None) -> None:
    """Give the model its step, unless a prior or the `trend` has no compiled form."""
    kernel_and_hyper = draft.variables.kernel(draft.data, fit.point if fit else None)
    if kernel_and_hyper is None:
        return
    (kernel, hyper), state = kernel_and_hyper, draft.variables.state
    if trend is None:
        builder.use_step(AdditiveStep, kernel, state, hyper)
    elif trend.kernel is not None:
        slow = slow_columns(kernel.data.design, draft.structure.mesh.edges[0], draft.data.sites)
        both = TrendAndEffectsKernel(trend.rate(builder.model, builder.priors), kernel, slow)
        builder.use_step(AdditiveStep, both, trend.state + state, trend.hyper + hyper)
