"""This module holds `extend`, which adds to PyMC's draws the parts that every result has."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.negative_binomial import log_probabilities
from pymc_intensity.custom_steps.numerics.threads import one_blas_thread
from pymc_intensity.custom_steps.step import added_terms
from pymc_intensity.events.axis import AXIS_NAMES
from pymc_intensity.events.checks import warn
from pymc_intensity.events.describe import per_unit
from pymc_intensity.models.builder import Description, FitWarning, descriptions_of
from pymc_intensity.models.curve import RunawayError
from pymc_intensity.models.padding import without_padding
from pymc_intensity.models.panel_prior import ATTRIBUTE
from pymc_intensity.models.special_curves import PanelRates
from pymc_intensity.workflow.checks.resolution import too_coarse
from pymc_intensity.workflow.description import OTHERS, attach, describe
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.log_prior import log_priors
from pymc_intensity.workflow.fitting.sets import SET, fits_by_set, has_several_sets
from pymc_intensity.workflow.summaries.marks import category_rates

# Arrays by draw and subject with more numbers than this, 256 MB, are kept in single precision.
MOST_IN_DOUBLE = 2**25


def extend(idata: Result, model: pm.Model, *, progressbar: bool = True, cores: int = 1) -> Result:
    """Add the uniform parts to what `pm.sample` gave for `model`, in place, and return it.

    They are `intensity` on a grid, the log-likelihood of each cell, the hyperparameters' log prior
    densities, and the description that lets every other function work from the result alone.
    Prior draws get the grid too.
    The work is shared among `cores` threads.
    """
    description, *others = descriptions_of(model)
    if not _compat.is_result(idata):
        raise TypeError(f"idata must be what pm.sample returns, not {type(idata).__name__}.")
    groups = [name for name in ("posterior", "prior") if _compat.get_group(idata, name) is not None]
    if not groups:
        raise ValueError("idata holds neither posterior nor prior draws.")
    check_names(model)
    for group in groups:
        if (samples := _compat.get_group(idata, group)) is not None:
            _compat.set_group(idata, group, without_padding(samples))
    events, observed = description.events, _compat.get_group(idata, "observed_data") or xr.Dataset()
    name = description.settings.get("observed", "events")
    if name in observed and not np.array_equal(observed[name], counts_of(description)):
        raise ValueError("idata was sampled for other events than those of this model.")

    if "posterior" in groups:
        _validate(Fit(idata, description.name, events, description.curve, False))
        description, *others = (_reviewed(described, idata) for described in (description, *others))
    terms = description.terms
    modified = any(v not in model.basic_RVs or added_terms(model, terms, v) for v in terms)
    modified |= bool(others)  # since a refit would lack them
    attach(idata, describe(description, modified))
    add_observed(Fit(idata, description.name, events, description.curve, modified))
    for k, other in enumerate(others):
        _compat.set_group(idata, f"{OTHERS}{k}", describe(other, modified))
    for group in groups:
        fit = Fit(
            idata,
            description.name,
            events,
            description.curve,
            modified,
            group,
            description.marks,
            threads=cores,
        )
        if group == "posterior":
            _warn_of_settings(fit, [description, *others])
            _add_log_prior(fit, [description, *others])
        complete(fit, progressbar)
    return idata


def _warn_of_settings(fit: Fit, descriptions: list[Description]) -> None:
    """Warn of what the draws show to be wrong with the model's settings or its resolution."""
    cautions = []
    for described in descriptions:
        draws = replace(fit, curve=described.curve).draws()
        cautions += described.curve.cautions(draws, described.events.record)
    if not cautions and descriptions[0].chose_resolution and not fit.modified:
        cautions = list(filter(None, [too_coarse(fit)]))
    for caution in cautions:
        warn(caution, FitWarning)


def _add_log_prior(fit: Fit, descriptions: list[Description]) -> None:
    """Add the hyperparameters' log prior densities, unless PyMC was asked for that group."""
    if _compat.get_group(fit.result, "log_prior") is not None:
        return
    priors = {name: prior for described in descriptions for name, prior in described.priors.items()}
    if group := log_priors(fit.samples, priors):
        _compat.set_group(fit.result, "log_prior", group)


def _reviewed(description: Description, idata: Result) -> Description:
    """Return the description with any curve that the model revises once it has seen the draws."""
    if description.reviewed is None:
        return description
    fit = Fit(idata, description.name, description.events, description.curve, False)
    names = tuple(str(name) for name in fit.samples if name not in description.curve.variables)
    return replace(description, curve=description.reviewed(fit.draws(names=names)))


def counts_of(described: Description | Fit) -> Array:
    """Return the count of each cell. A panel's cells are one series's steps after another's."""
    if isinstance(described.curve, PanelRates):
        return described.curve.cells[0][described.curve.observed]
    if described.curve.by_subject and (spells := described.events._spells) is not None:
        return spells.counts
    return described.events.record.cells.counts


def add_observed(fit: Fit) -> None:
    """Put the cells' counts into the result's observed data."""
    counts = xr.Dataset({"events": ("cell", counts_of(fit))}, cell_coords(fit))
    _merge(fit.result, "observed_data", counts)


def complete(fit: Fit, progressbar: bool) -> None:
    """Add to the fit's group all that follows from its draws of the curve's variables."""
    idata, group, record = fit.result, fit.group, fit.events.record
    dims, values, coords = _gridded(fit, progressbar)
    parts = {"intensity": (dims, values)}
    if fit.marks and fit.marks.categories:
        rates = category_rates(fit, record.grid[0][:, None])
        parts["category_intensity"] = ("category", "grid_time"), rates
    parts |= fit.curve.derived(fit.draws(), record)
    if any("term" in dims for dims, _ in parts.values()):
        coords["term"] = list(fit.curve.coefficients(fit.draws(1)))
    if fit.is_panel:
        coords["series"] = fit.panel_rates.names
    added = fit.dataset(parts, **coords)
    added.variables["intensity"].attrs["description"] = f"events {per_unit(fit.events.axis)}"
    _merge(idata, group, added)
    if group == "posterior" and has_several_sets(idata):
        cover_all_sets(fit)
    elif group == "posterior":
        progress = "Computing the log-likelihood" if progressbar else None
        if fit.is_panel:
            terms = _panel_terms(fit, fit.panel_rates)
            names = tuple(str(name) for name, values in fit.samples.items() if values.ndim == 2)
            idata.attrs[ATTRIBUTE] = fit.panel_rates.as_prior(
                {**fit.draws(names=names), **fit.draws()}
            )
        else:
            terms = fit.map(*fit.curve.cell_terms(record), progress=progress)
        labelled = fit.dataset({"events": (("cell",), terms)}, **cell_coords(fit))
        _merge(idata, "log_likelihood", labelled)
        if fit.spells is not None and terms.size > MOST_IN_DOUBLE:
            _halve_what_is_by_subject(idata)


def _halve_what_is_by_subject(idata: Result) -> None:
    """Hold the draws and the log-likelihood of very many subjects in single precision."""
    for name, dim in (("posterior", "series"), ("log_likelihood", "cell")):
        if (group := _compat.get_group(idata, name)) is not None:
            large = {key: v.astype(np.float32) for key, v in group.items() if dim in v.dims}
            _compat.set_group(idata, name, group.assign(large))


def cover_all_sets(fit: Fit) -> None:
    """Make the log-likelihood that of all the sets of events, with one set's cells after another's.

    One variable for each set would make ArviZ's `loo` and `compare` ask which of them is meant.
    """
    existing = _compat.get_group(fit.result, "log_likelihood")
    if _compat.get_group(fit.result, "posterior") is None:
        return
    if existing is not None and "events" in existing and SET in existing.coords:
        return
    sets = fits_by_set(fit)
    terms = [
        member.map(*member.curve.cell_terms(member.events.record), progress=None)
        for member in sets.values()
    ]
    names = np.repeat(list(sets), [of_set.shape[1] for of_set in terms])
    coords = {"cell": np.arange(len(names)), SET: ("cell", names)}
    labelled = fit.dataset({"events": (("cell",), np.hstack(terms))}, **coords)
    if existing is not None:
        labelled = existing.drop_dims("cell", errors="ignore").assign(labelled)
    _compat.set_group(fit.result, "log_likelihood", labelled)


def _panel_terms(fit: Fit, panel_rates: PanelRates) -> Array:
    """Return the log-probability of each of a panel's counts, by (draw, cell)."""
    draws, (counts, exposure) = fit.draws(), panel_rates.cells
    observed, overdispersions = panel_rates.observed, panel_rates.overdispersions(draws)
    bounds = np.append(0, observed.sum(axis=1).cumsum())
    terms = np.empty((len(next(iter(draws.values()))), bounds[-1]))

    def fill(s: int) -> None:
        means = (panel_rates.step_rates(draws, s) * exposure[s])[:, observed[s]]
        overdispersion = None if overdispersions is None else overdispersions[:, s]
        logs = log_probabilities(counts[s, observed[s]], means, overdispersion)[0]
        terms[:, bounds[s] : bounds[s + 1]] = logs

    with one_blas_thread(), ThreadPoolExecutor(fit.threads) as pool:
        list(pool.map(fill, range(len(counts))))
    return terms


def check_names(model: pm.Model) -> None:
    """Refuse a model that has a variable with the name of the result's curve."""
    if "intensity" in model.named_vars:
        raise ValueError(
            "The name 'intensity' is kept for the result's curve: rename your variable."
        )


def _validate(fit: Fit) -> None:
    """Raise a `RunawayError`, with the draws attached, if they must not be shown as a curve."""
    try:
        fit.curve.validate(fit.draws(), fit.events.record)
    except RunawayError as error:
        error.result = fit.result
        raise


def _merge(result: Result, name: str, additions: xr.Dataset) -> None:
    """Add variables to a group of the result, which is made if need be."""
    group = _compat.get_group(result, name)
    if group is not None:
        additions = group.assign(additions).assign_attrs(additions.attrs)
    _compat.set_group(result, name, additions)


def _gridded(fit: Fit, show: bool) -> tuple[tuple[str, ...], Array, dict[str, Any]]:
    """Return the grid's dimensions, the rate on it, and its coordinates."""
    axis, grid = fit.events.axis, fit.events.record.grid
    dims = ("time",) if axis.ndim == 1 else AXIS_NAMES[: axis.ndim]
    dims = tuple(f"grid_{name}" for name in dims)
    if fit.is_panel:  # whose work is by series, and so is not split among the draws
        values = np.exp(fit.curve.log_intensity_on_grid(fit.draws(), grid))
    else:
        values = fit.intensity_on_grid(grid, progress="Evaluating the curve" if show else None)
    return dims, values, {dim: axis.stamps(grid[k], k) for k, dim in enumerate(dims)}


def cell_coords(fit: Fit) -> dict[str, Any]:
    """Return the coordinates that say where each cell lies."""
    if fit.spells is not None:
        return {"cell": np.arange(fit.n_cells), "cell_series": ("cell", fit.spells.names)}
    axis, cells = fit.events.axis, fit.events.record.cells
    coords: dict[str, Any] = {"cell": np.arange(len(cells))}
    if fit.is_panel:
        (series, steps), stamps = (
            np.nonzero(fit.panel_rates.observed),
            axis.stamps(fit.panel_rates.jumps),
        )
        return {
            "cell": np.arange(len(steps)),
            "cell_series": ("cell", np.array(fit.panel_rates.names)[series]),
            "cell_start": ("cell", stamps[steps]),
            "cell_end": ("cell", stamps[steps + 1]),
        }
    for k in range(axis.ndim):
        suffix = f"_{AXIS_NAMES[k]}" if axis.ndim > 1 else ""
        for name, corners in (("cell_start", cells.lower), ("cell_end", cells.upper)):
            coords[name + suffix] = "cell", axis.stamps(corners[:, k], k)
    return coords
