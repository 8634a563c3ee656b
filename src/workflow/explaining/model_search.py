"""Fit the model that the events call for, and a second one if the check of the first fails."""

import sys
from dataclasses import dataclass, field, replace

import pandas as pd

from pymc_intensity.events import Events
from pymc_intensity.workflow.explaining.bayes_factors import QuickComparisons
from pymc_intensity.workflow.explaining.fitted_choice import FittedChoice
from pymc_intensity.workflow.explaining.model_choice import Choice, first_choice, remedy
from pymc_intensity.workflow.explaining.screening import features_of
from pymc_intensity.workflow.explaining.special_days import SpecialDays


@dataclass(eq=False)
class Search:
    """The models that `explain` fits, and the `best` of them. `exact` is as for `explain`."""

    events: Events
    exact: bool | None
    seed: int
    show: bool
    cores: int | None
    special: SpecialDays
    trials: list[FittedChoice] = field(default_factory=list)
    interrupted: bool = False
    best: FittedChoice = field(init=False)

    def __post_init__(self) -> None:
        self.comparisons = QuickComparisons(self.events, self.cores, self._say, self.special)

    def run(self) -> None:
        """Fit the models. An interrupt is raised only if no fit has ended."""
        try:
            self._try_models()
            needs_it = self.exact is None and self.best.is_poor and not self.best.is_costly
            if self.best.is_quick and (self.exact or needs_it):
                reason = "an exact fit was asked for" if self.exact else "the quick fit was poor"
                self.best = self._try(replace(self.best.choice, reason=reason), True)
        except KeyboardInterrupt:
            if not self.trials:
                raise
            self.interrupted, self.best = True, self._best_so_far()

    @property
    def table(self) -> pd.DataFrame:
        rows = [
            {
                "model": trial.choice.model,
                "why": trial.choice.reason,
                "method": "laplace" if trial.is_quick else "exact",
                "failed checks": ", ".join(trial.verdict.findings) or "none",
                "seconds": trial.seconds,
                "kept": trial is self.best,
            }
            for trial in self.trials
        ]
        return pd.DataFrame(rows)

    def _try_models(self) -> None:
        self._say("Looking for cycles, changes and bursts")
        exact = False if self.exact is False else None
        first = self._try(
            first_choice(self.events, features_of(self.events, self.comparisons)), exact
        )
        second = remedy(self.events, first.choice, first.verdict._found)
        if second and second.call() != first.choice.call() and not first.is_costly:
            self._try(second, exact)
        self.best = self._best_so_far()

    def _best_so_far(self) -> FittedChoice:
        return min(self.trials, key=lambda trial: trial.faults)

    def _try(self, choice: Choice, exact: bool | None) -> FittedChoice:
        """Fit and check a choice. A cycle that its check finds must also win a comparison of
        fits.
        """
        self._say(f"Fitting {choice.model}: {choice.reason}")
        options = {"random_seed": self.seed, "progressbar": self.show, "cores": self.cores}
        self.trials.append(trial := FittedChoice.of(self.events, choice, exact, **options))
        cycles = choice.features.cycles
        missed = next(
            (finding.period for finding in trial.verdict._found if finding.topic == "cycle"), None
        )
        if (
            missed is not None
            and missed not in cycles
            and not self.comparisons.has_cycle(missed, cycles)
        ):
            self.trials[-1] = replace(trial, verdict=trial.verdict._without("cycle"))
        return self.trials[-1]

    def _say(self, text: str) -> None:
        if self.show:
            print(text, file=sys.stderr, flush=True)
