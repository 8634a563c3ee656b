"""Put an impact, its placebos and its assumptions into words."""

import numpy as np
from scipy import stats

from pymc_intensity._types import Array
from pymc_intensity.events import Events, checks
from pymc_intensity.events.describe import plural
from pymc_intensity.models.builder import FitWarning
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.diagnostics import approximation
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.surprises.intervals import LEVELS, TAIL

# Further gaps are only counted, to keep the sentence short.
MOST_GAPS_NAMED = 3


def ratios(observed: int, expected: Array) -> Array:
    """Return the observed count over each expected one, which may be zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return observed / np.asarray(expected, float)


def describe_excess(when: str, observed: int, expected: Array) -> str:
    """Say how large the excess is, with a ratio if the expected count is clearly above zero."""
    middle, low, high = np.quantile(expected, LEVELS, method="nearest").tolist()
    noun = "was 1 event" if observed == 1 else f"were {observed:,} events"
    opening = f"{when[0].upper()}{when[1:]} there {noun}, where"
    opening += " {} ({} to {}) were expected.".format(*map(words.number, (middle, low, high)))
    ending = "."
    if low > 0:
        ratio = words.interval(observed / middle, observed / high, observed / low, " times")
        ending = f", or {ratio} as many."
    if observed < low:
        shortfall = words.interval(middle - observed, low - observed, high - observed)
        return f"{opening} That is {shortfall} fewer{ending}"
    excess = words.interval(observed - middle, observed - high, observed - low)
    if observed > high:
        return f"{opening} That is an excess of {excess}{ending}"
    return f"{opening} There is no clear difference: the excess is {excess}{ending}"


def describe_gaps(events: Events, first: float, last: float) -> list[str]:
    """Return a sentence on the unobserved time within the stretch, if there is any."""
    gaps = events.record.exposure.gaps.clip(first, last)
    gaps = gaps[np.diff(gaps)[:, 0] > 4 * events.record.tolerance[0]]
    if not len(gaps):
        return []
    named = [words.stretch(events.axis, start, end) for start, end in gaps[:MOST_GAPS_NAMED]]
    if more := len(gaps[MOST_GAPS_NAMED:]):
        named.append(f"in {plural(more, 'further gap')}")
    return [f"Nothing was observed {words.listing(named)}, and neither figure includes that time."]


def describe_placebos(events: Events, spans: Array, excesses: Array) -> str:
    """Say how many placebos find a difference, and warn if chance does not explain them."""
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


def describe_assumptions(fit: Fit, cycles: list[str]) -> str:
    """Say what the counterfactual takes for granted."""
    axis, table = fit.events.axis, fit.events._covariates
    named = [
        f"the {words.ADJECTIVES[cycle]} cycle" for cycle in cycles if cycle in words.ADJECTIVES
    ]
    parts = ["the trend", *named, *(["the other cycles"] if len(named) < len(cycles) else [])]
    text = (
        f"This assumes that {words.listing(parts)} seen "
        f"{words.stretch(axis, 0.0, fit.events.record.length)} would have gone on, and that "
        "nothing else changed at the same time."
    )
    controls = [name for name in (table.names if table else ()) if fit.uses(name)]
    if controls := controls + (["the exposure"] if axis.exposed else []):
        text += f" It takes {words.listing(controls)} as unaffected."
    if (
        axis.dated
        and "year" not in cycles
        and fit.events.record.length < 1.5 * axis.span("year", "year")
    ):
        text += (
            " The history is too short to show the seasons, so the excess includes their effect."
        )
    return text + (" The fit is a quick, approximate one." if approximation(fit.result) else "")
