"""Settle what the quick tests only suggest, by comparing quick fits with and without it.

The measure is the Bayes factor (Kass and Raftery, 1995), from each fit's Laplace approximation.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_intensity.events import Events
from pymc_intensity.models.periods import finest_time
from pymc_intensity.models.recipe import ZOO
from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining.special_days import SpecialDays
from pymc_intensity.workflow.fitting.laplace import log_evidence

# The log Bayes factor that counts as clear evidence: odds of 12 to 1.
CLEAR = 2.5
# Beyond so many events, a quick fit of Omori's law would take too long.
MOST_FOR_OMORI = 20_000
# Frequencies closer than this, in cycles per window, cannot be told apart.
SAME_PEAK = 1.0

Cycles = Sequence[str | float]


class Comparison(NamedTuple):
    """Whether a fit with `what` beats one without it by the `needed` log Bayes factor."""

    what: str
    log_bayes_factor: float
    needed: float
    kept: bool


@dataclass(eq=False)
class QuickComparisons:
    """Compares fits of `additive`, or of `self_exciting` on it, and records each outcome.

    Every fit has all the covariates. `refuted` lists the cycles that failed, and `known` remembers
    each model's log evidence.
    """

    events: Events
    cores: int | None = None
    report: Callable[[str], None] = lambda text: None
    special: SpecialDays = field(default_factory=SpecialDays)
    outcomes: list[Comparison] = field(default_factory=list)
    refuted: list[str | float] = field(default_factory=list)
    known: dict[str, float] = field(default_factory=dict)

    def has_cycle(self, cycle: str | float, beside: Cycles) -> bool:
        """Say whether a cycle beats noise `beside` these others. A searched period needs more."""
        if any(self._are_alike(cycle, other) for other in self.refuted):
            return False
        periods = (
            self.events.record.length / finest_time(self.events)
            if self.events.record.is_counts
            else self.events.n_events
        )
        needed = CLEAR if isinstance(cycle, str) else CLEAR + float(np.log(periods))
        name = f"a {words.cycle(self.events.axis, cycle)}"
        kept = self._rule(name, {"cycles": [*beside, cycle]}, {"cycles": list(beside)}, needed)
        if not kept:
            self.refuted.append(cycle)
        return kept

    def kernel(self, cycles: Cycles) -> str | None:
        """Return the better kernel, or None if noise explains the bursts clearly better."""
        plain = {"cycles": list(cycles)}
        omori, best = (plain | {"kernel": name} for name in ("omori", "exponential"))
        if self.events.n_events <= MOST_FOR_OMORI and self._rule("Omori's law", omori, best, 1.0):
            best = omori
        is_kept = self._rule("triggering, not noise", best, plain, -CLEAR)
        return str(best["kernel"]) if is_kept else None

    def has_trend(self, kernel: str, cycles: Cycles) -> bool:
        """Say whether the background of the triggering changes over time."""
        changing = {"cycles": list(cycles), "kernel": kernel}
        return self._rule("a changing background", changing, changing | {"trend": None}, 1.0)

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.outcomes, columns=["what", "log Bayes factor", "needed", "kept"])

    def _are_alike(self, first: str | float, second: str | float) -> bool:
        if isinstance(first, str) or isinstance(second, str):
            return first == second
        return abs(1 / first - 1 / second) * self.events.record.length < SAME_PEAK

    def _rule(
        self, what: str, with_it: dict[str, Any], without: dict[str, Any], needed: float
    ) -> bool:
        """Compare two sets of options, and say whether the first wins. It does if both fail."""
        self.report(f"Comparing quick fits with and without {what}")
        factor = self._log_evidence(with_it) - self._log_evidence(without)
        self.outcomes.append(Comparison(what, factor, needed, not factor < needed))
        return self.outcomes[-1].kept

    def _log_evidence(self, options: dict[str, Any]) -> float:
        if (key := repr(sorted(options.items()))) not in self.known:
            terms = {name: value for name, value in options.items() if name != "kernel"}
            terms |= self.special.formula(self.events)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the chosen model's are passed on
                if "kernel" in options:
                    background = {"background": "additive", "background_options": terms}
                    model = ZOO["self_exciting"](
                        self.events, kernel=options["kernel"], **background
                    )
                else:
                    model = ZOO["additive"](self.events, **terms)
            self.known[key] = log_evidence(model, self.cores)
        return self.known[key]
