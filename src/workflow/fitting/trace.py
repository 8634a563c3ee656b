"""A trace whose recording function is built once, and not again for each chain."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.ndarray import NDArray
from pymc.logprob.transforms import LogTransform

from pymc_intensity.custom_steps.densities import LOWER
from pymc_intensity.custom_steps.hyperparameters import Bounds, Tensor
from pymc_intensity.custom_steps.step import Point
from pymc_intensity.events.checks import Array
from pymc_intensity.models.builder import description_of


class SharedTrace(NDArray):
    """PyMC gives each chain a shallow copy of a trace, so each must start its own storage."""

    def setup(self, draws: int, chain: int, sampler_vars: Any = None) -> None:
        self.samples: dict[str, Any] = {}
        super().setup(draws, chain, sampler_vars)


def shared_trace(model: pm.Model, point: Point) -> SharedTrace:
    """Where undoing the transforms is all there is to record, NumPy does it without compiling."""
    undo = {rv.name: _inverse(model, rv) for rv in model.free_RVs}
    if model.deterministics or None in undo.values():
        return SharedTrace(model=model, test_point=point)
    position = {value.name: k for k, value in enumerate(model.value_vars)}
    source = position | {rv.name: position[model.rvs_to_values[rv].name] for rv in model.free_RVs}
    outputs = model.unobserved_value_vars
    recipe = [(source[v.name], None if v.name in position else undo[v.name]) for v in outputs]

    def record(*values: Any, **named: Any) -> list[Any]:
        values = values or tuple(named[name] for name in position)
        return [inverse(values[k]) if inverse else values[k] for k, inverse in recipe]

    return SharedTrace(model=model, vars=outputs, test_point=point, fn=record)


def _inverse(model: pm.Model, variable: Tensor) -> Callable[[Array], Array | np.float64] | None:
    transform = model.rvs_to_transforms[variable]
    if transform is None or isinstance(transform, LogTransform):
        return np.exp
    known = description_of(model).priors.get(variable.name)
    if known is None or known.row is None:
        return None
    bounds = Bounds(*known.row[LOWER:])
    return lambda free: np.float64(bounds.backward(free))
