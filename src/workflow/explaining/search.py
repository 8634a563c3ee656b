"""From the events to a fitted model, and to a second one if the check of the first fails."""

import sys
from dataclasses import dataclass, field, replace

import pandas as pd

from pymc_intensity.events import Events
from pymc_intensity.workflow.explaining.choice import Choice, first_choice, remedy
from pymc_intensity.workflow.explaining.clues import clues_in
from pymc_intensity.workflow.explaining.contest import Contest
from pymc_intensity.workflow.explaining.special_days import SpecialDays
from pymc_intensity.workflow.explaining.trials import Trial


@dataclass(eq=False)
class Search:
    """`exact` is as for `explain`."""

    events: Events
    exact: bool | None
    seed: int
    show: bool
    cores: int | None
    special: SpecialDays
    trials: list[Trial] = field(default_factory=list)
    interrupted: bool = False
    best: Trial = field(init=False)

    def __post_init__(self) -> None:
        self.contest = Contest(self.events, self.cores, self._say, self.special)

    def run(self) -> None:
        """An interrupt is raised only if no fit has ended."""
        try:
            self._try_models()
            needs_it = self.exact is None and self.best.is_poor and not self.best.is_dear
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
        first = self._try(first_choice(self.events, clues_in(self.events, self.contest)), exact)
        second = remedy(self.events, first.choice, first.verdict._found)
        if second and second.call() != first.choice.call() and not first.is_dear:
            self._try(second, exact)
        self.best = self._best_so_far()

    def _best_so_far(self) -> Trial:
        return min(self.trials, key=lambda trial: trial.faults)

    def _try(self, choice: Choice, exact: bool | None) -> Trial:
        self._say(f"Fitting {choice.model}: {choice.reason}")
        options = {"random_seed": self.seed, "progressbar": self.show, "cores": self.cores}
        self.trials.append(trial := Trial.of(self.events, choice, exact, **options))
        cycles = choice.clues.cycles
        left = next((own.period for own in trial.verdict._found if own.topic == "cycle"), None)
        if left is not None and left not in cycles and not self.contest.has_cycle(left, cycles):
            self.trials[-1] = replace(trial, verdict=trial.verdict._without("cycle"))
        return self.trials[-1]

    def _say(self, text: str) -> None:
        if self.show:
            print(text, file=sys.stderr, flush=True)
