"""What the quick tests only suggest is settled by comparing quick fits with and without it."""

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

CLEAR = 2.5  # a log Bayes factor: odds of 12 to 1
MOST_FOR_OMORI = 20_000  # events, beyond which its quick fit would take too long
SAME_PEAK = 1.0  # in cycles per window

Cycles = Sequence[str | float]


class Ruling(NamedTuple):
    """Whether a fit with `what` beats one without it by the `needed` log Bayes factor."""

    what: str
    log_bayes_factor: float
    needed: float
    kept: bool


@dataclass(eq=False)
class Contest:
    """Each question is put to `additive`, or to `self_exciting` on it, with all covariates."""

    events: Events
    cores: int | None = None
    report: Callable[[str], None] = lambda text: None
    special: SpecialDays = field(default_factory=SpecialDays)
    rulings: list[Ruling] = field(default_factory=list)
    refuted: list[str | float] = field(default_factory=list)
    known: dict[str, float] = field(default_factory=dict)

    def has_cycle(self, cycle: str | float, beside: Cycles) -> bool:
        """Noise is free to explain it. A period that was searched for pays for the search."""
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
        """The better kernel, or None if noise explains the bursts clearly better than it does."""
        plain = {"cycles": list(cycles)}
        omori, best = (plain | {"kernel": name} for name in ("omori", "exponential"))
        if self.events.n_events <= MOST_FOR_OMORI and self._rule("Omori's law", omori, best, 1.0):
            best = omori
        is_kept = self._rule("triggering, not noise", best, plain, -CLEAR)
        return str(best["kernel"]) if is_kept else None

    def has_trend(self, kernel: str, cycles: Cycles) -> bool:
        """In the background of the triggering."""
        changing = {"cycles": list(cycles), "kernel": kernel}
        return self._rule("a changing background", changing, changing | {"trend": None}, 1.0)

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.rulings, columns=["what", "log Bayes factor", "needed", "kept"])

    def _are_alike(self, first: str | float, second: str | float) -> bool:
        if isinstance(first, str) or isinstance(second, str):
            return first == second
        return abs(1 / first - 1 / second) * self.events.record.length < SAME_PEAK

    def _rule(
        self, what: str, with_it: dict[str, Any], without: dict[str, Any], needed: float
    ) -> bool:
        """Where neither fit succeeds, the suggestion stands."""
        self.report(f"Comparing quick fits with and without {what}")
        factor = self._log_evidence(with_it) - self._log_evidence(without)
        self.rulings.append(Ruling(what, factor, needed, not factor < needed))
        return self.rulings[-1].kept

    def _log_evidence(self, options: dict[str, Any]) -> float:
        if (key := repr(sorted(options.items()))) not in self.known:
            own = {name: value for name, value in options.items() if name != "kernel"}
            own |= self.special.formula(self.events)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the chosen model's are passed on
                if "kernel" in options:
                    background = {"background": "additive", "background_options": own}
                    model = ZOO["self_exciting"](
                        self.events, kernel=options["kernel"], **background
                    )
                else:
                    model = ZOO["additive"](self.events, **own)
            self.known[key] = log_evidence(model, self.cores)
        return self.known[key]
