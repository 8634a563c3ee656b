"""This module holds `select`, which takes one series of a panel, or one observed set, as a
result.
"""

from dataclasses import replace

import xarray as xr

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity.events.panels.panel import place_of
from pymc_intensity.events.panels.patterns import by_type
from pymc_intensity.models.builder import Description
from pymc_intensity.workflow.checks.diagnostics import APPROXIMATE, approximation
from pymc_intensity.workflow.description import SOURCE, attach, describe
from pymc_intensity.workflow.fit import Fit, by_chain_and_draw, fingerprint
from pymc_intensity.workflow.fitting.extension import add_observed, cell_coords, complete
from pymc_intensity.workflow.fitting.sets import described_sets


def select(idata: Result, name: object) -> Result:
    """Return a result for one series of a panel, one subject, or one set of `observe`.

    It has the same draws. Its LOO leaves out a cell of those events, and keeps all the others.
    """
    result = _selected(idata, name)
    result.attrs[SOURCE] = fingerprint(Fit.read(idata))
    return result


def _selected(idata: Result, name: object) -> Result:
    fit = Fit.read(idata)
    if (types := fit.events._types) is not None:
        k = place_of("name", name, types.names)
        curve, events = fit.type_shares("select").one_type(k), by_type(fit.events)[types.names[k]]
        result = _compat.make_result({fit.group: fit.samples[list(curve.variables)]})
        return _whole_result(
            replace(fit, result=result, events=events, curve=curve, recipe=None),
            types.names[k],
            idata,
        )
    if fit.is_panel:
        s = place_of("name", name, fit.panel_rates.names)
        return _whole_result(fit.of_series(s), fit.panel_rates.names[s], idata)
    if fit.spells is not None:
        names = fit.spells.names.tolist()
        s = place_of("name", name, names)
        return _whole_result(fit.of_subject(s), names[s], idata)
    named = described_sets(idata)
    if name not in named:
        raise ValueError(f"name must be one of {', '.join(map(repr, named))}, not {name!r}.")
    drawn = {}
    for group in ("posterior", "prior", "sample_stats", "log_prior"):
        if (samples := _compat.get_group(idata, group)) is not None:
            drawn[group] = samples.drop_dims(
                [dim for dim in samples.dims if str(dim).startswith("grid_")]
            )
    result = _compat.make_result(drawn)
    attach(result, named[name])
    add_observed(Fit.of(result))
    cells = cell_coords(Fit.of(result))
    for group in ("posterior_predictive", "prior_predictive"):
        if (samples := _compat.get_group(idata, group)) is not None and name in samples:
            counts = ("chain", "draw", "cell"), by_chain_and_draw(samples)[name].values
            index = {dim: by_chain_and_draw(samples)[dim].values for dim in ("chain", "draw")}
            _compat.set_group(result, group, xr.Dataset({"events": counts}, {**index, **cells}))
    for group in {"posterior", "prior"} & set(drawn):
        complete(Fit.of(result, group), False)
    return result


def _whole_result(fit: Fit, name: object, source: Result) -> Result:
    """Complete the `fit` of the series or subject of this `name`, which was taken from `source`."""
    result, settings = fit.result, {"series": name}
    attach(
        result,
        describe(Description(fit.name, fit.events, fit.curve, settings, {}, []), fit.modified),
    )
    if (statistics := _compat.get_group(source, "sample_stats")) is not None:
        _compat.set_group(result, "sample_stats", statistics)
    if note := approximation(source):
        result.attrs[APPROXIMATE] = note
    add_observed(fit)
    complete(fit, False)
    return result
