"""Sample by NUTS the variables that a model's own step leaves over."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.model.core import ValueGradFunction
from pymc.step_methods.compound import CompoundStep
from pytensor.gradient import NullTypeGradError

from pymc_intensity.custom_steps.hyperparameters import Tensor
from pymc_intensity.custom_steps.step import KernelStep, Point, added_terms
from pymc_intensity.custom_steps.sweeps import SweepTuner

# The most turns that the steps take within one draw, which bounds a draw's cost.
MOST_TURNS = 8


class InTurns(CompoundStep):
    """Repeats, within each draw, steps that hold each other back, such as a curve's and NUTS.

    Tuning sets how many, from the autocorrelation of the `watched` variables and of the curves.
    """

    def __init__(self, steps: list[Any], watched: list[Tensor]) -> None:
        super().__init__(steps)
        self.watched = [value.name for value in watched]
        self.tuner, self.tuning = SweepTuner(1, MOST_TURNS), True

    def reset_tuning(self) -> None:
        super().reset_tuning()
        self.tuner, self.tuning = SweepTuner(1, MOST_TURNS), True

    def stop_tuning(self) -> None:
        super().stop_tuning()
        self.tuning = False

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Take the turns, and return the last one's statistics, or those of one that diverged."""
        turns = []
        for _ in range(self.tuner.sweeps):
            point, stats = super().step(point)
            turns.append(stats)
        if self.tuning:
            kernel_steps = [step for step in self.methods if isinstance(step, KernelStep)]
            probes = [step.kernel.probes(*step.read(point)) for step in kernel_steps]
            self.tuner.observe(np.hstack([*probes, *(point[n].ravel()[:6] for n in self.watched)]))
        diverged = (turn for turn in turns if any(row.get("diverging") for row in turn))
        return point, next(diverged, turns[-1])


def remainder_step(
    model: pm.Model, stepped: list[Tensor], point: Point, options: dict[str, Any]
) -> pm.NUTS | None:
    """Return NUTS on only the terms of the leftover variables, or None to let PyMC choose.

    PyMC's own choice would compile the curve's slow likelihood and evaluate it in every leapfrog
    step, though to these variables it is a constant. NUTS's settings are taken out of `options`.
    """
    rest = [rv for rv in model.free_RVs if model.rvs_to_values[rv] not in stepped]
    values = [model.rvs_to_values[rv] for rv in rest]
    if not set(values) <= set(model.continuous_value_vars):
        return None
    names = {name for rv in rest for name in [rv.name, *added_terms(model, [], rv)]}
    cost = model.logp([term for term in model.basic_RVs + model.potentials if term.name in names])
    given = {value: point[value.name] for value in stepped}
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
