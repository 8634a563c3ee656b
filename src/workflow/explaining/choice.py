"""Which model the clues call for, and which to try where its check fails."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pymc_intensity.events import Events
from pymc_intensity.events.time.binning import finest_interval
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.findings import Finding
from pymc_intensity.workflow.explaining.clues import Clues
from pymc_intensity.workflow.summaries.pieces import round_step

# The exact models take a few seconds on so many times, and grow with them.
MOST_FOR_AN_EXACT_MODEL = 3000
# Times in batches are counted by day from so many days on, or from the second number if they have
# a daily cycle. A shorter record is cut into at most so many intervals.
FEWEST_DAYS, MOST_DAYS_BY_HOUR, MOST_INTERVALS = 60, 200, 5000
LUMPY = 3  # times Poisson's variance
WIGGLY = 12  # cosines, beyond which an exact smooth curve needs many inducing points, and is slow


@dataclass(frozen=True)
class Choice:
    """`clues` are those that led to it, with whatever a check has added."""

    model: str
    reason: str
    clues: Clues
    options: dict[str, Any] = field(default_factory=dict)
    interval: str | float | None = None  # in which the times are first counted

    def call(self, events: str = "events") -> str:
        events += f".as_counts({self.interval!r})" if self.interval else ""
        given = "".join(f", {name}={value!r}" for name, value in self.options.items())
        return f"pmi.models.{self.model}({events}{given})"


def _reason(events: Events, clues: Clues) -> str:
    seen = {
        "sudden changes": clues.shape == "steps",
        "a changing rate": clues.shape == "smooth",
        "cycles": clues.cycles,
        "covariates": events._covariates,
        "the calendar": clues.special.terms,
        "triggering": clues.kernel,
        "overdispersion": clues.dispersion > 1 and not clues.kernel,
    }
    return ", ".join(name for name, sign in seen.items() if sign) or "nothing but a constant rate"


def _cycles(clues: Clues) -> list[str | float]:
    """As `additive` takes them."""
    return [*clues.cycles, *(f"day:{name}" for name in clues.day_differs_by[:1])]


def first_choice(events: Events, clues: Clues) -> Choice:
    model, options = _model_for(events, clues)
    interval = _interval(events, clues) if options.get("noise") else None
    if interval in ("1D", "7D", "month"):
        span = partial(events.axis.span, "cycle")
        options["cycles"] = [cycle for cycle in clues.cycles if span(cycle) > 2 * span(interval)]
    return Choice(model, _reason(events, clues), clues, options, interval)


def _interval(events: Events, clues: Clues) -> str | float | None:
    """Where times come in batches or are only dates, overdispersed counts describe them better."""
    axis, record = events.axis, events.record
    day = axis.span("day", "day") if axis.dated else np.inf
    if record.is_counts or record.step > 1.1 * day:
        return None
    is_long = record.length > (MOST_DAYS_BY_HOUR if "day" in clues.cycles else FEWEST_DAYS) * day
    if record.step > 0.9 * day or (clues.shared_times and is_long):
        # A fit to days that are mostly empty or full would follow how many are full, not their sum.
        is_lumpy = clues.dispersion > LUMPY and not clues.special.terms
        years = record.length / day / 365 if is_lumpy else 0
        return "month" if years > 20 else "7D" if years > 4 else "1D"
    least = max(record.length / MOST_INTERVALS, finest_interval(record))
    return round_step(axis, least) if clues.shared_times else None


def _model_for(events: Events, clues: Clues) -> tuple[str, dict[str, Any]]:
    shape, counts = clues.shape, events.record.is_counts
    if events.ndim == 3:
        return "sparse_gp", {}
    if events.ndim == 2:
        return "additive", {"trend": None} if shape == "flat" else {}
    overdispersed = {"overdispersed": True} if counts and clues.dispersion > 1 else {}
    if events.axis.folded:
        return "sparse_gp" if shape == "smooth" else "gamma_chain", overdispersed
    trend, calendar = None if shape == "flat" else "field", clues.special.formula(events)
    terms = {"cycles": _cycles(clues), "trend": trend, **calendar}
    plain = not (clues.cycles or events._covariates or calendar)
    if clues.kernel:
        options: dict[str, Any] = {"kernel": clues.kernel}
        if trend or not plain:
            options |= {"background": "additive", "background_options": terms}
        return "self_exciting", options
    is_small = not counts and events.n_events <= MOST_FOR_AN_EXACT_MODEL
    if is_small and plain and clues.dispersion == 1 and not clues.shared_times:
        if shape == "steps":
            return "markov_modulated", {}
        if 1 < clues.terms <= WIGGLY:
            return "sparse_gp", {"adaptive": True}
    # Its scan finds jumps and wild days only beside noise.
    noise = clues.dispersion > 1 or shape == "steps" or clues.terms > WIGGLY
    return "additive", terms | {"noise": noise} | overdispersed


def remedy(events: Events, last: Choice, findings: list[Finding]) -> Choice | None:
    """A model that leaves the counts more room, with any cycle that `check` has found."""
    faults = {f.topic: f for f in findings if f.topic not in ("convergence", "periods")}
    if not faults or events.ndim == 3 or events.axis.folded:
        return None
    clues, reason = last.clues, f"the check of {words.listing(list(faults))} failed"
    if events.ndim == 2:
        return Choice("additive", reason, clues)
    period = faults["cycle"].period if "cycle" in faults else None
    # Beside other cycles, a period that no calendar has is mostly the trace of their changing.
    if period and period not in clues.cycles and (isinstance(period, str) or not clues.cycles):
        clues = replace(clues, cycles=[*clues.cycles, period])
        return replace(first_choice(events, clues), reason=reason)
    if clues.kernel or last.options.get("noise"):
        return None
    options = {**clues.special.formula(events), "cycles": _cycles(clues), "noise": True}
    overdispersed = {"overdispersed": True} if events.record.is_counts else {}
    return Choice("additive", reason, clues, options | overdispersed)
