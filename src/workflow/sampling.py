"""`sample` and `extend`: from a model to the uniform result."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity.custom_steps.step import added_terms, chosen_moves, plan_of, standing_aside
from pymc_intensity.events.axis import AXIS_NAMES
from pymc_intensity.events.describe import per_unit
from pymc_intensity.events.record import product_points
from pymc_intensity.models.builder import description_of
from pymc_intensity.workflow.diagnostics import warn_unless_converged
from pymc_intensity.workflow.fit import Fit, describe
from pymc_intensity.workflow.trace import shared_trace

TUNE = 500
QUICK_SWEEP = (
    15.0  # microseconds; below it, passing draws between processes costs more than it saves
)


def sample(
    model: pm.Model | None = None,
    draws: int = 1000,
    *,
    moves: str | Sequence[str] = "all",
    sweeps: int | None = None,
    **options: Any,
) -> Result:
    """Fit a model of the zoo: `pm.sample` with good defaults, followed by `extend`.

    Parameters
    ----------
    model : pm.Model
        From `pymc_intensity.models`, with anything that you added. By default the current one.
    draws : int
        Per chain.
    moves : "all", "paper" or list of names
        "paper" makes only the updates that the model's paper gives.
    sweeps : int
        Sweeps of the model's step per draw. By default set during tuning.
    **options
        For `pm.sample`, such as `random_seed`, `chains` (4 here), `tune`, `cores` and
        `progressbar`. With `nuts_sampler`, NUTS takes the place of the model's own step.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        Whichever PyMC returns. A `ConvergenceWarning` says if the chains have not converged.
    """
    model = pm.modelcontext(model)
    needed = description_of(model).curve.variables
    if not options.get("return_inferencedata", True):
        raise ValueError("return_inferencedata=False leaves nothing to extend: use pm.sample.")
    if options.get("var_names") is not None:
        options["var_names"] = list(dict.fromkeys([*options["var_names"], *needed]))
    check = options.pop("compute_convergence_checks", True)
    if options.get("tune", 0) is None:
        del options["tune"]
    options["chains"] = options.get("chains") or 4
    only_nuts = options.get("nuts_sampler") is not None
    _choose_step(model, moves, sweeps, only_nuts, options)
    options["cores"] = options.get("cores") or min(options["chains"], _available_cores())
    if options["cores"] == 1 and not only_nuts and plan_of(model):
        options["callback"] = _stop_when_interrupted(draws, options)
    with standing_aside(only_nuts):
        result = pm.sample(draws, model=model, compute_convergence_checks=False, **options)
    show = bool(options.get("progressbar", True)) and not options.get("quiet")
    result = extend(result, model, progressbar=show)
    if check:
        warn_unless_converged(result)
    return result


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _choose_step(
    model: pm.Model, moves: Any, sweeps: int | None, only_nuts: bool, options: dict[str, Any]
) -> None:
    """Put the model's own step into `options`, where it can run and the user chose no other."""
    plan = plan_of(model)
    if plan is not None:
        chosen_moves(plan.step.kernel_type, moves)
    if plan is None or only_nuts or options.get("step") is not None or not plan.claimed():
        if moves != "all" or sweeps is not None:
            raise ValueError(
                "moves and sweeps are options of the model's own step, which is not chosen here: "
                "the model has none, an added term rules it out, or another sampler was asked for."
            )
        options.setdefault("tune", 1000)
        return
    point = model.initial_point(random_seed=0)
    options["step"] = plan.step(model=model, moves=moves, sweeps=sweeps, initial_point=point)
    alone = len(options["step"].vars) == len(model.value_vars)
    options.setdefault("tune", TUNE if alone else 1000)
    if alone and plan.kernel.sweep_cost < QUICK_SWEEP and not options.get("mp_ctx"):
        options["cores"] = options.get("cores") or 1
    if options.get("trace") is None and options.get("var_names") is None:
        options["trace"] = shared_trace(model, point)


def _stop_when_interrupted(draws: int, options: dict[str, Any]) -> Callable[..., None]:
    """On one core, PyMC answers an interrupt by starting the next chain. This ends those too."""
    given, length = options.get("callback"), draws + options["tune"]
    latest: list[Any] = []

    def callback(trace: Any, draw: Any) -> None:
        if not latest or latest[-1] is not trace:
            latest.append(trace)
            if any(len(earlier) < length for earlier in latest[:-1]):
                raise KeyboardInterrupt
        if given is not None:
            given(trace=trace, draw=draw)

    return callback


def extend(idata: Result, model: pm.Model, *, progressbar: bool = True) -> Result:
    """Add the uniform parts to what `pm.sample` gave for `model`, in place, and return it.

    They are `intensity` on a grid, the log-likelihood of each cell, and the description that lets
    every other function work from the result alone. Prior draws get the grid too.
    """
    description = description_of(model)
    if not _compat.is_result(idata):
        raise TypeError(f"idata must be what pm.sample returns, not {type(idata).__name__}.")
    groups = [name for name in ("posterior", "prior") if _compat.get_group(idata, name) is not None]
    if not groups:
        raise ValueError("idata holds neither posterior nor prior draws.")
    if "intensity" in model.named_vars:
        raise ValueError(
            "The name 'intensity' is kept for the result's curve: rename your variable."
        )
    events, observed = description.events, _compat.get_group(idata, "observed_data")
    cells = events.record.cells
    if (
        observed is not None
        and "events" in observed
        and not np.array_equal(observed["events"], cells.counts)
    ):
        raise ValueError("idata was sampled for other events than those of this model.")

    own = description.terms
    modified = any(v not in model.basic_RVs or added_terms(model, own, v) for v in own)
    described = describe(description, modified)
    _merge(idata, "constant_data", described)
    idata.attrs.update(
        {key: described.attrs[key] for key in ("intensity_format", "intensity_model")}
    )
    coords = _cell_coords(Fit.of(idata))
    _merge(idata, "observed_data", xr.Dataset({"events": ("cell", cells.counts)}, coords))
    for group in groups:
        fit = Fit(idata, description.name, events, description.curve, modified, group)
        _merge(idata, group, _gridded(fit, progressbar).to_dataset())
        if group == "posterior":
            progress = "Computing the log-likelihood" if progressbar else None
            terms = fit.map(*fit.curve.cell_terms(events.record), progress=progress)
            labelled = fit.labelled(terms, "events", ("cell",), **coords)
            _merge(idata, "log_likelihood", labelled.to_dataset())
    return idata


def _merge(result: Result, name: str, additions: xr.Dataset) -> None:
    group = _compat.get_group(result, name)
    if group is not None:
        additions = group.assign(additions.data_vars).assign_attrs(additions.attrs)
    _compat.set_group(result, name, additions)


def _storable(labels: Any) -> Any:
    """netCDF has no time zones, so stored datetimes are UTC."""
    return labels.tz_convert(None) if isinstance(labels, pd.DatetimeIndex) and labels.tz else labels


def _gridded(fit: Fit, show: bool) -> xr.DataArray:
    axis, grid = fit.events.axis, fit.events.record.grid
    dims = ("time",) if axis.ndim == 1 else AXIS_NAMES[: axis.ndim]
    dims = tuple(f"grid_{name}" for name in dims)
    values = fit.intensity(product_points(grid), progress="Evaluating the curve" if show else None)
    coords = {dim: _storable(axis.labels(grid[k], k)) for k, dim in enumerate(dims)}
    gridded = fit.labelled(values.reshape(-1, *map(len, grid)), "intensity", dims, **coords)
    return gridded.assign_attrs(description=f"events {per_unit(axis)}")


def _cell_coords(fit: Fit) -> dict[str, Any]:
    axis, cells = fit.events.axis, fit.events.record.cells
    coords: dict[str, Any] = {"cell": np.arange(len(cells))}
    for k in range(axis.ndim):
        suffix = f"_{AXIS_NAMES[k]}" if axis.ndim > 1 else ""
        for name, corners in (("cell_start", cells.lower), ("cell_end", cells.upper)):
            coords[name + suffix] = "cell", _storable(axis.labels(corners[:, k], k))
    return coords
