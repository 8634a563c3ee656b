"""An impact, its placebos and its assumptions, in words."""

import numpy as np
from scipy import stats

from pymc_intensity._types import Array
from pymc_intensity.events import Events, checks
from pymc_intensity.models.builder import FitWarning
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.diagnostics import approximation
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.surprises.intervals import LEVELS, TAIL


def of_the_excess(when: str, observed: int, expected: Array) -> str:
    middle, low, high = np.quantile(expected, LEVELS, method="nearest").tolist()
    usual, least, most = (observed / max(count, 0.5) for count in (middle, high, low))
    ratio = words.interval(usual, least, most, " times")
    noun = "was 1 event" if observed == 1 else f"were {observed:,} events"
    opening = f"{when[0].upper()}{when[1:]} there {noun}, where"
    opening += " {} ({} to {}) were expected.".format(*map(words.number, (middle, low, high)))
    if observed < low:
        shortfall = words.interval(middle - observed, low - observed, high - observed)
        return f"{opening} That is {shortfall} fewer, or {ratio} as many."
    excess = words.interval(observed - middle, observed - high, observed - low)
    if observed > high:
        return f"{opening} That is an excess of {excess}, or {ratio} as many."
    return f"{opening} There is no clear difference: the excess is {excess}, or {ratio} as many."


def of_placebos(events: Events, spans: Array, excesses: Array) -> str:
    """It is also a warning, if too many of them find a difference."""
    if not len(spans):
        return "No placebo was run."
    wrong = int(np.sum((excesses[:, 1] > 0) | (excesses[:, 2] < 0)))
    length = words.duration(events.axis, float(np.median(np.diff(spans))))
    text = (
        f"Placebos of {length} at earlier dates find a clear difference in {wrong} of {len(spans)}"
    )
    if stats.binom.sf(wrong - 1, len(spans), 2 * TAIL) > 0.05:
        return f"{text}, which chance can explain."
    text += ", which is more than chance explains: the interval is probably too narrow."
    checks.warn(text, FitWarning)
    return text


def of_assumptions(fit: Fit, cycles: list[str]) -> str:
    axis, table = fit.events.axis, fit.events._covariates
    named = [f"the {words.ADJECTIVES[own]} cycle" for own in cycles if own in words.ADJECTIVES]
    parts = ["the trend", *named, *(["the other cycles"] if len(named) < len(cycles) else [])]
    text = (
        f"This assumes that {words.listing(parts)} seen "
        f"{words.stretch(axis, 0.0, fit.events.record.length)} would have gone on, and that "
        "nothing else changed at the same time."
    )
    controls = [name for name in (table.names if table else ()) if fit.uses(name)]
    if controls := controls + (["the exposure"] if axis.exposed else []):
        text += f" It takes {words.listing(controls)} as unaffected."
    return text + (" The fit is a quick, approximate one." if approximation(fit.result) else "")
