"""Which model the clues call for, and which to try where its check fails."""

from dataclasses import dataclass, field, replace
from typing import Any

from pymc_intensity.events import Events
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.findings import Finding
from pymc_intensity.workflow.explaining.clues import Clues

WIGGLY = 12  # terms, beyond which a smooth curve through overdispersed counts is mostly noise
MOST_CYCLES = 3
MOST_BENEATH_JUMPS = 2000  # noisy counts, beyond which a trend of jumps takes minutes to sample


@dataclass(frozen=True)
class Choice:
    """`clues` are those that led to it, with whatever a check has added."""

    model: str
    reason: str
    clues: Clues
    options: dict[str, Any] = field(default_factory=dict)

    def call(self, events: str = "events") -> str:
        given = "".join(f", {name}={value!r}" for name, value in self.options.items())
        return f"pmi.models.{self.model}({events}{given})"


def _reason(events: Events, clues: Clues) -> str:
    seen = {
        "sudden changes": clues.shape == "steps",
        "a changing rate": clues.shape in ("smooth", "rough"),
        "cycles": clues.cycles,
        "covariates": events._covariates,
        "shocks": clues.shocks,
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
    return Choice(model, _reason(events, clues), clues, options)


def _model_for(events: Events, clues: Clues) -> tuple[str, dict[str, Any]]:
    shape, counts = clues.shape, events.record.is_counts
    if events.ndim == 3:
        return "sparse_gp", {}
    if events.ndim == 2:
        return "additive", {"trend": None} if shape == "flat" else {}
    overdispersed = {"overdispersed": True} if counts and clues.dispersion > 1 else {}
    if events.axis.folded:
        return "sparse_gp" if shape == "smooth" else "gamma_chain", overdispersed
    trend = {"flat": None, "steps": "markov_modulated"}.get(shape, "field")
    calendar = clues.special.formula(events)
    plain = not (clues.cycles or events._covariates or calendar)
    if clues.kernel:
        options: dict[str, Any] = {"kernel": clues.kernel}
        if not plain:
            own = {"cycles": _cycles(clues), "trend": trend and "field", **calendar}
            options |= {"background": "additive", "background_options": own}
        elif shape != "flat":
            options["background"] = "gamma_chain"
        return "self_exciting", options
    if clues.shocks:
        options = {"cycles": _cycles(clues), "trend": trend and "field", "noise": True}
        return "additive", options | overdispersed
    noisy = clues.dispersion > 1 and (
        shape == "rough" or clues.terms > WIGGLY or not plain or not counts
    )
    if noisy and trend and (not counts or len(events.record.cells) > MOST_BENEATH_JUMPS):
        trend = "field"  # the jumps may be that noise
    if plain and trend == "markov_modulated":
        return "markov_modulated", overdispersed
    if plain and not noisy and shape == "rough":
        return "gamma_chain", overdispersed
    if plain and not noisy and clues.terms > 1:
        return "sparse_gp", {"adaptive": True, **overdispersed}
    noise = noisy and trend != "markov_modulated"
    options = {"cycles": _cycles(clues), "trend": trend, "noise": noise}
    return "additive", calendar | options | overdispersed


def remedy(events: Events, last: Choice, findings: list[Finding]) -> Choice | None:
    """The next model to try, if any could mend these findings of `check`."""
    faults = {f.topic: f for f in findings if f.topic not in ("convergence", "periods")}
    if last.clues.shared_times:  # which no model mends
        faults = {topic: f for topic, f in faults.items() if topic in ("cycle", "change")}
    if not faults or events.ndim == 3:
        return None
    reason = f"the check of {words.listing(list(faults))} failed"
    if (clues := _clues_from(last.clues, faults)) is not None and not events.axis.folded:
        return replace(first_choice(events, clues), reason=reason)
    changed = _loosened(events, last, faults)
    return None if changed is None else Choice(changed[0], reason, last.clues, changed[1])


def _clues_from(clues: Clues, faults: dict[str, Finding]) -> Clues | None:
    """With a cycle, a change or triggering that the quick tests missed."""
    period = faults["cycle"].period if "cycle" in faults else None
    is_new = period is not None and period not in clues.cycles and len(clues.cycles) < MOST_CYCLES
    # Beside other cycles, a period that no calendar has is mostly the trace of their changing.
    if period is not None and is_new and (isinstance(period, str) or not clues.cycles):
        return replace(clues, cycles=[*clues.cycles, period])
    if "change" in faults and clues.shape == "flat":
        return replace(clues, shape="smooth")
    if (
        "spacing" in faults
        and faults["spacing"].clustered
        and clues.could_trigger
        and not clues.kernel
    ):
        return replace(clues, kernel="exponential")
    return None


def _loosened(
    events: Events, last: Choice, faults: dict[str, Finding]
) -> tuple[str, dict[str, Any]] | None:
    """A model that leaves the counts more room."""
    options, only_settings = last.options, list(faults) == ["settings"]
    if events.ndim == 2:
        return ("additive", {}) if options else None
    overdispersed = {"overdispersed": True} if events.record.is_counts else {}
    if events.axis.folded:
        return "gamma_chain", overdispersed
    if last.model == "self_exciting":
        if options["kernel"] == "exponential" and "spacing" in faults:
            return last.model, options | {"kernel": "omori"}
        if "background" not in options and not only_settings:
            return last.model, options | {"background": "gamma_chain"}
        return None
    if only_settings:
        kept = {name: value for name, value in options.items() if name in overdispersed}
        return ("gamma_chain", kept) if last.model == "sparse_gp" else None
    if overdispersed and not options.get("overdispersed") and "dispersion" in faults:
        return last.model, options | overdispersed
    if options.get("noise"):
        return None
    calendar = last.clues.special.formula(events)
    return "additive", {**calendar, "cycles": _cycles(last.clues), "noise": True, **overdispersed}
