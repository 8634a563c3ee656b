"""One chosen model, fitted and checked: quickly where that will do, and else exactly."""

import time
import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pymc as pm

from pymc_intensity._compat import Result
from pymc_intensity.custom_steps.step import plan_of
from pymc_intensity.events import Events, IntensityWarning
from pymc_intensity.models.builder import FitWarning
from pymc_intensity.models.recipe import ZOO
from pymc_intensity.workflow.checks.diagnostics import MIN_ESS, ConvergenceWarning
from pymc_intensity.workflow.explaining.choice import Choice
from pymc_intensity.workflow.fitting import laplace
from pymc_intensity.workflow.fitting.interrupts import interruption
from pymc_intensity.workflow.fitting.sampling import sample
from pymc_intensity.workflow.verdict import Verdict, verdict_on

EXACTLY = {"draws": 2000, "ess": MIN_ESS}
CHEAP_DRAW = 700.0  # microseconds, at which an exact fit takes about a second
FEWEST_DRAWS, MOST_NUMBERS = 100, 2_600_000  # a chain of a quick fit; the latter by draw and cell


@dataclass(frozen=True, eq=False)
class Trial:
    """`said` are the warnings from building the model. The verdict holds those of the fit."""

    choice: Choice
    sampling: dict[str, Any]
    fit: Result
    verdict: Verdict
    seconds: float
    said: list[str]

    @classmethod
    def of(cls, events: Events, choice: Choice, exact: bool | None, **options: Any) -> Self:
        """With `exact` None, the fit is exact if that is cheap. `options` are for `sample`."""
        began = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", IntensityWarning)
            model = ZOO[choice.model](events, **choice.options)
        sampling = _sampling(model, events, exact)
        with warnings.catch_warnings():
            for category in (FitWarning, ConvergenceWarning):
                warnings.simplefilter("ignore", category)
            fit = sample(model, **sampling, **options, compute_convergence_checks=False)
        if interruption(fit):
            raise KeyboardInterrupt
        said = [str(w.message) for w in caught if issubclass(w.category, IntensityWarning)]
        return cls(choice, sampling, fit, verdict_on(fit), time.perf_counter() - began, said)

    @property
    def is_quick(self) -> bool:
        return "method" in self.sampling

    @property
    def is_poor(self) -> bool:
        return self.is_quick and "convergence" in self.verdict.findings

    @property
    def faults(self) -> tuple[int, float]:
        """The less the better. A quick fit's failure to converge is no fault of its model."""
        return len(self.verdict.findings) - self.is_poor, self.verdict.widen_by

    def code(self, source: str, seed: int) -> str:
        given = "".join(f", {name}={value!r}" for name, value in self.sampling.items())
        fitting = f"pmi.sample(model{given}, random_seed={seed})"
        return f"model = {self.choice.call(source)}\nfit = {fitting}"


def _sampling(model: pm.Model, events: Events, exact: bool | None) -> dict[str, Any]:
    if exact or laplace.obstacle(model):
        return EXACTLY
    plan = plan_of(model)
    assert plan is not None
    if exact is None and plan.kernel.sweep_cost * plan.kernel.usual_sweeps < CHEAP_DRAW:
        return EXACTLY
    draws = int(np.maximum(MOST_NUMBERS // len(events.record.cells), FEWEST_DRAWS))
    return {"method": "laplace"} | ({"draws": draws} if draws < laplace.DRAWS else {})
