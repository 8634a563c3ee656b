"""Fit one model for `fit_all`: in this process, or with its LOO in a worker beside others."""

import sys
import time
import warnings
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import pymc as pm

from pymc_intensity._compat import Result
from pymc_intensity.events import Events, Panel, checks
from pymc_intensity.models.recipe import FOR_SUBJECTS, VARIANTS, ZOO
from pymc_intensity.workflow.executors import locally
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.interrupts import interruption
from pymc_intensity.workflow.fitting.refit import quietly
from pymc_intensity.workflow.fitting.rounds import samples_alone
from pymc_intensity.workflow.fitting.sampling import sample
from pymc_intensity.workflow.progress import hidden
from pymc_intensity.workflow.scoring.importance import Scored
from pymc_intensity.workflow.scoring.scores import leave_one_out


@dataclass(eq=False)
class Attempt:
    """A fit, or the error that took its place, with any LOO and warnings from its worker."""

    outcome: Result | Exception
    seconds: float = 0.0
    scored: Scored | None = None
    warned: list[tuple[str, type[checks.IntensityWarning]]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Task:
    """The events to which each model is fitted, with the `options` for `sample`."""

    events: Events | Panel
    options: dict[str, Any]
    announce: bool
    budget: tuple[int, float | None] | None = None
    """The refits and seconds of LOO, if a worker is to compute it."""

    def run(
        self, name: str, build: Callable[..., pm.Model], settings: Mapping[str, Any]
    ) -> Attempt:
        """Build and fit one model. Any error but an interrupt becomes the attempt's outcome."""
        began, options = time.perf_counter(), dict(self.options)
        try:
            model = build(self.events, **settings)
            if self.announce:
                print(f"Fitting {name}", file=sys.stderr, flush=True)
            if not samples_alone(model):
                options.pop("ess", None)
            with quietly(), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # NUTS overflows while it tunes
                warnings.filterwarnings("ignore", "Sampling was interrupted")
                idata = sample(model, **options)
        except Exception as error:
            return Attempt(error)
        if interruption(idata):
            raise KeyboardInterrupt
        return Attempt(idata, time.perf_counter() - began)

    def in_turn(
        self, models: Mapping[str, Mapping[str, Any]]
    ) -> Generator[tuple[str, Attempt], None, None]:
        """Yield each model's attempt, one after another in this process."""
        for name, settings in models.items():
            yield name, self.run(name, self._builder_of(name), settings)

    def side_by_side(
        self, models: Mapping[str, Mapping[str, Any]], workers: int
    ) -> Generator[tuple[str, Attempt], None, None]:
        """Yield the attempts from workers as they end. Their chains have threads, so no core
        idles.
        """
        jobs = [
            (name, cloudpickle.dumps((self, name, self._builder_of(name), settings)))
            for name, settings in models.items()
        ]
        for name, outcome in locally(_work, jobs, workers):
            attempt = Attempt(outcome) if isinstance(outcome, Exception) else outcome
            for text, category in attempt.warned:
                checks.warn(text, category)
            yield name, attempt

    def _builder_of(self, name: str) -> Callable[..., pm.Model]:
        if isinstance(self.events, Panel):
            return next(iter(FOR_SUBJECTS.values()))
        return ZOO[VARIANTS[name].model if name in VARIANTS else name]


def _work(payload: bytes) -> Attempt:
    """Make one attempt in a worker, and collect its warnings for the parent."""
    task, name, build, settings = cloudpickle.loads(payload)
    with warnings.catch_warnings(record=True) as caught, hidden():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", checks.IntensityWarning)
        assert isinstance(task, Task)
        attempt = task.run(name, build, settings)
        if task.budget and not isinstance(attempt.outcome, Exception):
            refits, seconds = task.budget
            attempt.scored = leave_one_out(Fit.of(attempt.outcome), refits, seconds, name)
    ours = (w for w in caught if issubclass(w.category, checks.IntensityWarning))
    attempt.warned = [(str(w.message), w.category) for w in ours]  # type: ignore[misc]
    return attempt
