"""A trace whose recording function is built once, and not again for each chain."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.ndarray import NDArray
from pymc.logprob.transforms import LogTransform


class SharedTrace(NDArray):
    """PyMC gives each chain a shallow copy of a trace, so each must start its own storage."""

    def setup(self, draws: int, chain: int, sampler_vars: Any = None) -> None:
        self.samples: dict[str, Any] = {}
        super().setup(draws, chain, sampler_vars)


def shared_trace(model: pm.Model, point: dict[str, Any]) -> SharedTrace:
    """Where undoing the transforms is all there is to record, NumPy does it without compiling."""
    transforms = [model.rvs_to_transforms[variable] for variable in model.free_RVs]
    if model.deterministics or not all(
        t is None or isinstance(t, LogTransform) for t in transforms
    ):
        return SharedTrace(model=model, test_point=point)
    position = {value.name: k for k, value in enumerate(model.value_vars)}
    source = position | {rv.name: position[model.rvs_to_values[rv].name] for rv in model.free_RVs}
    outputs = model.unobserved_value_vars
    recipe = [(source[v.name], v.name not in position) for v in outputs]

    def record(*values: Any, **named: Any) -> list[Any]:
        values = values or tuple(named[name] for name in position)
        return [np.exp(values[k]) if undo else values[k] for k, undo in recipe]

    return SharedTrace(model=model, vars=outputs, test_point=point, fn=record)
