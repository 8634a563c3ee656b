"""One chosen model, fitted and checked: quickly where that will do, and else exactly."""

import time
import warnings
from dataclasses import dataclass
from typing import Any, Self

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
# In microseconds a draw, by the kernel's own estimate, so that no answer depends on the clock.
CHEAP_DRAW = 700.0  # at which an exact fit takes about a second
DEAR_DRAW = 1500.0  # at which one that mixes slowly takes about twenty
FEWEST_DRAWS, MOST_NUMBERS = 100, 2_600_000  # a chain of a quick fit; the latter by draw and cell


@dataclass(frozen=True, eq=False)
class Trial:
    """`said` are the warnings from building the model. The verdict holds those of the fit.

    If it `is_dear`, an exact fit of its model would take too long, and so would further models.
    """

    choice: Choice
    sampling: dict[str, Any]
    fit: Result
    verdict: Verdict
    seconds: float
    said: list[str]
    is_dear: bool

    @classmethod
    def of(cls, events: Events, choice: Choice, exact: bool | None, **options: Any) -> Self:
        """With `exact` None, the fit is exact if that is cheap. `options` are for `sample`."""
        began = time.perf_counter()
        events = events.as_counts(choice.interval) if choice.interval else events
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
        verdict, is_dear = verdict_on(fit), _cost(model) > DEAR_DRAW
        return cls(choice, sampling, fit, verdict, time.perf_counter() - began, said, is_dear)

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


def _cost(model: pm.Model) -> float:
    plan = plan_of(model)
    assert plan is not None
    return plan.kernel.sweep_cost * plan.kernel.usual_sweeps


def _sampling(model: pm.Model, events: Events, exact: bool | None) -> dict[str, Any]:
    if exact or laplace.obstacle(model):
        return EXACTLY
    if exact is None and not events.record.is_counts and _cost(model) < CHEAP_DRAW:
        return EXACTLY
    draws = max(MOST_NUMBERS // len(events.record.cells), FEWEST_DRAWS)
    if _cost(model) > DEAR_DRAW:  # which also bounds the exact run that mends a poor approximation
        draws = min(draws, laplace.DRAWS if events.record.is_counts else FEWEST_DRAWS)
        return {"method": "laplace", "draws": draws}
    return {"method": "laplace"} | ({"draws": draws} if draws < laplace.DRAWS else {})
