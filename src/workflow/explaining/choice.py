"""Which model the clues call for, and which to try where its check fails."""

from dataclasses import dataclass, field, replace
from typing import Any

from pymc_intensity.events import Events
from pymc_intensity.workflow.explaining.clues import Clues

WIGGLY = 12  # terms, beyond which a smooth curve through overdispersed counts is mostly noise


@dataclass(frozen=True)
class Choice:
    model: str
    reason: str
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def call(self) -> str:
        given = "".join(f", {name}={value!r}" for name, value in self.options.items())
        return f"pmi.models.{self.model}(events{given})"


def first_choice(events: Events, clues: Clues) -> Choice:
    shape, counts = clues.shape, events.record.is_counts
    seen = [
        {"flat": "", "steps": "sudden changes"}.get(shape, "a changing rate"),
        "cycles" * bool(clues.cycles),
        "covariates" * bool(events._covariates),
        "triggering" if clues.kernel else "overdispersion" * (clues.dispersion > 1),
    ]
    reason = ", ".join(filter(None, seen)) or "nothing but a constant rate"
    if events.ndim == 3:
        return Choice("sparse_gp", reason)
    if events.ndim == 2:
        return Choice("additive", reason, {"trend": None} if shape == "flat" else {})
    wide = {"overdispersed": True} if counts and clues.dispersion > 1 else {}
    if events.axis.folded:
        return Choice("sparse_gp" if shape == "smooth" else "gamma_chain", reason, wide)
    trend = {"flat": None, "steps": "markov_modulated"}.get(shape, "field")
    if clues.kernel:
        options: dict[str, Any] = {"kernel": clues.kernel}
        if clues.cycles or events._covariates:
            own = {"cycles": clues.cycles, "trend": trend and "field"}
            options |= {"background": "additive", "background_options": own}
        elif shape != "flat":
            options["background"] = "gamma_chain"
        return Choice("self_exciting", reason, options)
    plain = not (clues.cycles or events._covariates)
    noisy = clues.dispersion > 1 and (
        shape == "rough" or clues.terms > WIGGLY or not plain or not counts
    )
    trend = "field" if noisy and not counts and trend else trend  # the jumps may be that noise
    if plain and trend == "markov_modulated":
        return Choice("markov_modulated", reason, wide)
    if plain and not noisy and shape == "rough":
        return Choice("gamma_chain", reason, wide)
    if plain and not noisy and clues.terms > 1:
        return Choice("sparse_gp", reason, {"adaptive": True, **wide})
    noise = noisy and trend != "markov_modulated"
    return Choice(
        "additive", reason, {"cycles": clues.cycles, "trend": trend, "noise": noise, **wide}
    )


def remedy(events: Events, clues: Clues, last: Choice, findings: dict[str, str]) -> Choice | None:
    """The next model to try, if any could mend these findings of `check`."""
    faults = [
        name
        for name in findings
        if name in ("dispersion", "spacing", "outlier", "pairs", "settings")
    ]
    reason, options = f"the check of {' and '.join(faults)} failed", last.options
    if not faults or events.ndim == 3:
        return None
    if events.ndim == 2:
        return Choice("additive", reason) if options else None
    wide = {"overdispersed": True} if events.record.is_counts else {}
    if events.axis.folded:
        return Choice("gamma_chain", reason, wide)
    if last.model == "self_exciting":
        if options["kernel"] == "exponential" and "spacing" in faults:
            return Choice(last.model, reason, options | {"kernel": "omori"})
        if "background" not in options and faults != ["settings"]:
            return Choice(last.model, reason, options | {"background": "gamma_chain"})
        return None
    if clues.could_trigger and "clusters" in findings.get("spacing", ""):
        return replace(first_choice(events, replace(clues, kernel="exponential")), reason=reason)
    if faults == ["settings"]:
        return (
            Choice("gamma_chain", reason, {k: v for k, v in options.items() if k in wide})
            if last.model == "sparse_gp"
            else None
        )
    if wide and not options.get("overdispersed") and "dispersion" in faults:
        return Choice(last.model, reason, options | wide)
    return Choice("additive", reason, {"cycles": clues.cycles, "noise": True, **wide})
