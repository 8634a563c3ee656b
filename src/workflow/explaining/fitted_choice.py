"""Fit and check one chosen model: quickly where that will do, and otherwise exactly."""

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
from pymc_intensity.workflow.explaining.model_choice import Choice
from pymc_intensity.workflow.fitting import laplace
from pymc_intensity.workflow.fitting.interrupts import interruption
from pymc_intensity.workflow.fitting.sampling import sample
from pymc_intensity.workflow.verdict import Verdict, verdict_on

# The options of an exact fit, which stops as soon as it has converged.
EXACTLY = {"draws": 2000, "ess": MIN_ESS}
# The costs of a draw are in microseconds by the kernel's own estimate, so that no answer depends on
# the clock. At the first, an exact fit takes about a second.
CHEAP_DRAW = 700.0
# At this cost, an exact fit that mixes slowly takes about twenty seconds.
COSTLY_DRAW = 1500.0
# A chain of a quick fit has at most so many draws times cells, and at least so many draws.
MOST_NUMBERS = 2_600_000
FEWEST_DRAWS = 100


@dataclass(frozen=True, eq=False)
class FittedChoice:
    """A choice with its fit and that fit's check.

    If it `is_costly`, an exact fit of its model would take too long, and so would further models.
    """

    choice: Choice
    sampling: dict[str, Any]
    fit: Result
    verdict: Verdict
    seconds: float
    build_warnings: list[str]
    is_costly: bool

    @classmethod
    def of(cls, events: Events, choice: Choice, exact: bool | None, **options: Any) -> Self:
        """Fit and check it. With `exact` None, the fit is exact if that is cheap."""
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
        messages = [str(w.message) for w in caught if issubclass(w.category, IntensityWarning)]
        verdict, is_costly = verdict_on(fit), _cost(model) > COSTLY_DRAW
        return cls(choice, sampling, fit, verdict, time.perf_counter() - began, messages, is_costly)

    @property
    def is_quick(self) -> bool:
        return "method" in self.sampling

    @property
    def is_poor(self) -> bool:
        return self.is_quick and "convergence" in self.verdict.findings

    @property
    def faults(self) -> tuple[int, float]:
        """A key that is lower for a better fit. A quick fit's failure to converge does not
        count.
        """
        return len(self.verdict.findings) - self.is_poor, self.verdict.widen_by

    def code(self, source: str, seed: int) -> str:
        """Return the lines of code that give this fit from the events named `source`."""
        given = "".join(f", {name}={value!r}" for name, value in self.sampling.items())
        fitting = f"pmi.sample(model{given}, random_seed={seed})"
        return f"model = {self.choice.call(source)}\nfit = {fitting}"


def _cost(model: pm.Model) -> float:
    """Return the kernel's estimate of the microseconds that a draw takes."""
    plan = plan_of(model)
    assert plan is not None
    return plan.kernel.sweep_cost * plan.kernel.usual_sweeps


def _sampling(model: pm.Model, events: Events, exact: bool | None) -> dict[str, Any]:
    """Return the options for `sample`: an exact fit, or a quick one with as many draws as is
    wise.
    """
    if exact or laplace.obstacle(model):
        return EXACTLY
    if exact is None and not events.record.is_counts and _cost(model) < CHEAP_DRAW:
        return EXACTLY
    draws = max(MOST_NUMBERS // len(events.record.cells), FEWEST_DRAWS)
    if (
        _cost(model) > COSTLY_DRAW
    ):  # which also bounds the exact run that mends a poor approximation
        draws = min(draws, laplace.DRAWS if events.record.is_counts else FEWEST_DRAWS)
        return {"method": "laplace", "draws": draws}
    return {"method": "laplace"} | ({"draws": draws} if draws < laplace.DRAWS else {})
