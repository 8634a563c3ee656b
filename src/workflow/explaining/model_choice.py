"""Choose the model that the events' features call for, and a second one if its check fails."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pymc_intensity.events import Events
from pymc_intensity.events.time.binning import finest_interval
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.findings import Finding
from pymc_intensity.workflow.explaining.screening import Features
from pymc_intensity.workflow.summaries.pieces import round_step

# The exact models take a few seconds on so many times, and grow with them.
MOST_FOR_AN_EXACT_MODEL = 3000
# Times in batches are counted by day if the record has at least so many days.
FEWEST_DAYS = 60
# If they have a daily cycle, which counting by day would lose, it must have so many.
MOST_DAYS_BY_HOUR = 200
# A shorter record is cut into at most so many intervals, which keeps the fit quick.
MOST_INTERVALS = 5000
# Days whose variance is so many times Poisson's are summed into weeks or months. A judgement.
LUMPY = 3
# Beyond so many cosines, an exact smooth curve needs many inducing points, and is slow.
WIGGLY = 12


@dataclass(frozen=True)
class Choice:
    """A model with its `options`, and the features that led to it.

    With an `interval`, the times are first counted in intervals of that length.
    """

    model: str
    reason: str
    features: Features
    options: dict[str, Any] = field(default_factory=dict)
    interval: str | float | None = None

    def call(self, events: str = "events") -> str:
        """Return the line of code that builds the model."""
        events += f".as_counts({self.interval!r})" if self.interval else ""
        given = "".join(f", {name}={value!r}" for name, value in self.options.items())
        return f"pmi.models.{self.model}({events}{given})"


def _reason(events: Events, features: Features) -> str:
    """List in words the features that the model must allow for."""
    signs = {
        "sudden changes": features.shape == "steps",
        "a changing rate": features.shape == "smooth",
        "cycles": features.cycles,
        "covariates": events._covariates,
        "the calendar": features.special.terms,
        "triggering": features.kernel,
        "overdispersion": features.dispersion > 1 and not features.kernel,
    }
    return ", ".join(name for name, sign in signs.items() if sign) or "nothing but a constant rate"


def _cycles(features: Features) -> list[str | float]:
    """Return the cycles as `additive` takes them."""
    return [*features.cycles, *(f"day:{name}" for name in features.day_differs_by[:1])]


def first_choice(events: Events, features: Features) -> Choice:
    """Return the model that is tried first."""
    model, options = _model_for(events, features)
    interval = _interval(events, features) if options.get("noise") else None
    if interval in ("1D", "7D", "month"):
        span = partial(events.axis.span, "cycle")
        options["cycles"] = [cycle for cycle in features.cycles if span(cycle) > 2 * span(interval)]
    return Choice(model, _reason(events, features), features, options, interval)


def _interval(events: Events, features: Features) -> str | float | None:
    """Return an interval in which to count the times, or None to fit them as they are.

    Where times come in batches or are only dates, overdispersed counts describe them better.
    """
    axis, record = events.axis, events.record
    day = axis.span("day", "day") if axis.dated else np.inf
    if record.is_counts or record.step > 1.1 * day:
        return None
    is_long = record.length > (MOST_DAYS_BY_HOUR if "day" in features.cycles else FEWEST_DAYS) * day
    if record.step > 0.9 * day or (features.shared_times and is_long):
        # A fit to days that are mostly empty or full would follow how many are full, not their sum.
        is_lumpy = features.dispersion > LUMPY and not features.special.terms
        years = record.length / day / 365 if is_lumpy else 0
        return "month" if years > 20 else "7D" if years > 4 else "1D"
    least = max(record.length / MOST_INTERVALS, finest_interval(record))
    return round_step(axis, least) if features.shared_times else None


def _model_for(events: Events, features: Features) -> tuple[str, dict[str, Any]]:
    """Return the name and the options of the simplest model that has all these features."""
    shape, counts = features.shape, events.record.is_counts
    if events.ndim == 3:
        return "sparse_gp", {}
    if events.ndim == 2:
        return "additive", {"trend": None} if shape == "flat" else {}
    overdispersed = {"overdispersed": True} if counts and features.dispersion > 1 else {}
    if events.axis.folded:
        return "sparse_gp" if shape == "smooth" else "gamma_chain", overdispersed
    trend, calendar = None if shape == "flat" else "field", features.special.formula(events)
    terms = {"cycles": _cycles(features), "trend": trend, **calendar}
    plain = not (features.cycles or events._covariates or calendar)
    if features.kernel:
        options: dict[str, Any] = {"kernel": features.kernel}
        if trend or not plain:
            options |= {"background": "additive", "background_options": terms}
        return "self_exciting", options
    is_small = not counts and events.n_events <= MOST_FOR_AN_EXACT_MODEL
    if is_small and plain and features.dispersion == 1 and not features.shared_times:
        if shape == "steps":
            return "markov_modulated", {}
        if 1 < features.terms <= WIGGLY:
            return "sparse_gp", {"adaptive": True}
    # Its scan finds jumps and wild days only beside noise.
    noise = features.dispersion > 1 or shape == "steps" or features.terms > WIGGLY
    return "additive", terms | {"noise": noise} | overdispersed


def remedy(events: Events, last: Choice, findings: list[Finding]) -> Choice | None:
    """Return a model that leaves the counts more room, with any cycle that `check` has found."""
    faults = {
        finding.topic: finding
        for finding in findings
        if finding.topic not in ("convergence", "periods")
    }
    if not faults or events.ndim == 3 or events.axis.folded:
        return None
    features, reason = last.features, f"the check of {words.listing(list(faults))} failed"
    if events.ndim == 2:
        return Choice("additive", reason, features)
    period = faults["cycle"].period if "cycle" in faults else None
    # Beside other cycles, a period that no calendar has is mostly the trace of their changing.
    if (
        period
        and period not in features.cycles
        and (isinstance(period, str) or not features.cycles)
    ):
        features = replace(features, cycles=[*features.cycles, period])
        return replace(first_choice(events, features), reason=reason)
    if features.kernel or last.options.get("noise"):
        return None
    options = {**features.special.formula(events), "cycles": _cycles(features), "noise": True}
    overdispersed = {"overdispersed": True} if events.record.is_counts else {}
    return Choice("additive", reason, features, options | overdispersed)
