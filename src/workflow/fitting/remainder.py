"""NUTS for the variables that a model's own step leaves over."""

from typing import Any

import pymc as pm
from pymc.model.core import ValueGradFunction
from pytensor.gradient import NullTypeGradError

from pymc_intensity.custom_steps.step import KernelStep, Point, added_terms


def remainder_step(
    model: pm.Model, own: KernelStep, point: Point, options: dict[str, Any]
) -> pm.NUTS | None:
    """NUTS on only the terms that hold the leftover variables; None if PyMC had better choose.

    PyMC's own choice would compile the curve's slow likelihood and evaluate it in every leapfrog
    step, though to these variables it is a constant. NUTS's settings are taken out of `options`.
    """
    rest = [rv for rv in model.free_RVs if model.rvs_to_values[rv] not in own.vars]
    values = [model.rvs_to_values[rv] for rv in rest]
    if not set(values) <= set(model.continuous_value_vars):
        return None
    names = {name for rv in rest for name in [rv.name, *added_terms(model, [], rv)]}
    cost = model.logp([term for term in model.basic_RVs + model.potentials if term.name in names])
    given = {value: point[value.name] for value in own.vars}
    compiling = {"on_unused_input": "ignore", **(options.get("compile_kwargs") or {})}
    try:
        function = ValueGradFunction(
            [cost], values, given, model=model, initial_point=point, ravel_inputs=True, **compiling
        )
    except (NotImplementedError, NullTypeGradError):
        return None
    function.trust_input = True
    settings = {"target_accept": options.pop("target_accept", 0.95), **options.pop("nuts", {})}
    return pm.NUTS(values, model=model, logp_dlogp_func=function, initial_point=point, **settings)
