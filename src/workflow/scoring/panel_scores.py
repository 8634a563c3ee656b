"""Compute LOO for a panel, whether its series were fitted together or each alone."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity._types import Array
from pymc_intensity.custom_steps.numerics.threads import one_blas_thread
from pymc_intensity.events import Events
from pymc_intensity.events.panels.by_series import text_of
from pymc_intensity.events.storage import packing
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.progress import with_progress
from pymc_intensity.workflow.scoring.importance import (
    Scored,
    efficiency_of,
    importance_sampled,
    log_mean,
    refuse_looking_back,
)

NO_REFITS = "a panel's series are not refitted"


def is_of_panel(entry: object) -> bool:
    """Say whether an entry is a panel's fit, or a dictionary with a fit for each series."""
    if _compat.is_result(entry):
        return Fit.read(entry).is_panel
    return isinstance(entry, Mapping)


def _names(entry: Result | Mapping[Any, Result]) -> list[Any]:
    if not _compat.is_result(entry):
        return list(entry)
    fit = Fit.read(entry)
    return fit.panel_rates.names if fit.is_panel else []


def _series(entry: Result | Mapping[Any, Result], order: list[str]) -> Iterator[tuple[Fit, float]]:
    """Yield each series's fit in this `order`, with the relative efficiency of its draws."""
    names = _names(entry)
    places = {text_of(name): s for s, name in enumerate(names)}
    if _compat.is_result(entry):
        fit = Fit.read(entry)
        efficiency = efficiency_of(fit)
        yield from ((fit.of_series(places[text]), efficiency) for text in order)
        return
    for text in order:
        fit = Fit.of(entry[names[places[text]]])
        yield fit, efficiency_of(fit)


def score_panels(entries: Mapping[str, Result | Mapping[Any, Result]]) -> dict[str, Scored]:
    """Score each entry on the cells of one series after another, in the first entry's order."""
    first = next(iter(entries))
    order, events = list(map(text_of, _names(entries[first]))), dict[str, Events]()
    for label, entry in entries.items():
        if odd := sorted(set(order) ^ set(map(text_of, _names(entry)))):
            raise ValueError(
                f"{first!r} and {label!r} cannot be compared: only one has the series {odd[0]!r}."
            )
    if not order:
        raise ValueError(f"{first!r} holds no fit.")
    scored = {}
    for label, entry in entries.items():
        parts, names = [], with_progress(order, f"Scoring {label}")
        for name, (fit, efficiency) in zip(names, _series(entry, order), strict=True):
            if difference := packing.difference(events.setdefault(name, fit.events), fit.events):
                raise ValueError(
                    f"{first!r} and {label!r} cannot be compared: in the series {name!r} they "
                    f"differ in their {difference}."
                )
            parts.append(_of_series(fit, efficiency))
        scored[label] = _joined(order, parts)
    return scored


def _of_series(fit: Fit, efficiency: float) -> tuple[Array, Array, float, int]:
    """Return a series's scores and Pareto k by cell, its log predictive density, and its draws."""
    refuse_looking_back(fit)
    record = fit.events.record
    with one_blas_thread():
        terms = fit.map(*fit.curve.cell_terms(record), progress=None)
        known = None if fit.modified else fit.curve.known_loo(record)
        by_cell = known or importance_sampled(fit, terms, np.arange(len(record.cells)), efficiency)
    return *by_cell, float(log_mean(terms).sum()), len(terms)


def _joined(names: list[str], parts: list[tuple[Array, Array, float, int]]) -> Scored:
    """Join the series' parts into one result of LOO."""
    pointwise, pareto_k, densities, draws = zip(*parts, strict=True)
    owners = np.repeat(names, list(map(len, pointwise)))
    coords = {"cell": np.arange(len(owners)), "cell_series": ("cell", owners)}
    scores, shapes = (
        xr.DataArray(np.concatenate(x), coords, "cell") for x in (pointwise, pareto_k)
    )
    return Scored(_compat.make_elpd(scores, shapes, sum(densities), min(draws)), 0, NO_REFITS)
