"""Provide a trace whose recording function is built once, and not again for each chain."""

from collections.abc import Callable
from typing import Any

import pymc as pm
from pymc.backends.ndarray import NDArray

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.step import Point
from pymc_intensity.models.builder import description_of
from pymc_intensity.models.part import inverse_transform, quick_deterministics


class SharedTrace(NDArray):
    """A trace that starts its own storage, since PyMC gives each chain a shallow copy of it."""

    def setup(self, draws: int, chain: int, sampler_vars: Any = None) -> None:
        self.samples: dict[str, Any] = {}
        super().setup(draws, chain, sampler_vars)


def recorder(model: pm.Model) -> Callable[[Point], Point] | None:
    """Return a function from a point to all that a trace holds, if NumPy alone can compute that."""
    priors, quick = description_of(model).priors, quick_deterministics(model)
    undo = {rv.name: inverse_transform(model, rv, priors) for rv in model.free_RVs}
    if len(quick) < len(model.deterministics) or None in undo.values():
        return None
    sources = {rv.name: model.rvs_to_values[rv].name for rv in model.free_RVs}
    recipe = [
        (name, source, None if source == name else undo[name]) for name, source in sources.items()
    ]

    def record(point: Point) -> Point:
        values = {name: f(point[source]) if f else point[source] for name, source, f in recipe}
        return point | values | {name: function(values) for name, function in quick.items()}

    return record


def shared_trace(model: pm.Model, point: Point) -> SharedTrace:
    """Return a trace for `pm.sample`, which compiles nothing if that can be avoided."""
    if (record := recorder(model)) is None:
        return SharedTrace(model=model, test_point=point)
    inputs, outputs = [value.name for value in model.value_vars], model.unobserved_value_vars

    def function(*values: Array, **named: Array) -> list[Array]:
        recorded = record(dict(zip(inputs, values, strict=True)) if values else named)
        return [recorded[output.name] for output in outputs]

    return SharedTrace(model=model, vars=outputs, test_point=point, fn=function)
