"""Find the further terms that the data call for: jumps, shocks, kinds of day, changing cycles.

A draft of the model is fitted and linearised, which makes the Bayes factor of any added term cheap.
`scan` finds the stretches with the highest odds. Those that are clear become terms, and the sampler
then treats them as given. This forward selection is our own heuristic.
"""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.numerics.threads import one_blas_thread
from pymc_intensity.models.log_linear.draft import Draft, DraftFit
from pymc_intensity.models.log_linear.expressions import Sites
from pymc_intensity.models.log_linear.linearised import Linearised
from pymc_intensity.models.log_linear.recurring_days import further_rules
from pymc_intensity.models.log_linear.scan import Scan, ShockOrJump
from pymc_intensity.models.log_linear.term import Effect, Term
from pymc_intensity.models.log_linear.terms.found_days import (
    KindsOfDay,
    RecurringDays,
    kinds_within,
)
from pymc_intensity.models.log_linear.terms.shocks import DURATION_TAIL_POWER, Jumps, Shocks
from pymc_intensity.models.log_linear.terms.trend import Aftermath, Level

# The settings below are judgements.
# The most rounds of fitting and scanning.
ROUNDS = 3
# Within each, the most times that kinds of day are added. Large ones hide smaller ones too.
CALENDAR_ROUNDS = 2
# The most shocks and jumps in one model, each of which adds an effect.
MOST_SHOCKS = 40
# A term needs this log Bayes factor, which is odds of about 12 to 1.
LEAST_LOG_BAYES_FACTOR = 2.5
# With less than these log-odds for each knot, a term hardly matters beside the noise.
NEGLIGIBLE_LOG_ODDS = 0.002
# With less than these log-odds for each knot, a round's shocks cannot have hidden others.
INFLATING_LOG_ODDS = 0.02
# Beyond so many knots, all effects but the trend's are taken as known, which makes scans quicker.
MANY_KNOTS = 3000
# The prior odds that a departure which has lasted for one day or interval will pass.
ODDS_OF_PASSING = 50.0
# The amplitudes over which a term's Bayes factor is averaged.
AMPLITUDES = np.geomspace(0.01, 0.5, 12)
# A level that wanders with more than this amplitude may be hiding a jump.
RESTLESS_AMPLITUDE = 0.3
# To find that jump, the level's prior precisions are multiplied by this.
STIFFENING = 50.0
# After a jump the level gets a walk of its own, of at most so many steps.
AFTERMATH_STEPS = 16
# Each of those steps spans at least so many of the noise's knots.
KNOTS_A_STEP = 6


class Search(NamedTuple):
    """What the search for further terms found.

    `spans` has the start and the end of each shock; a jump ends with the window. `fit` is that of
    the final terms. It is None if it failed, or if there was nothing to search for.
    """

    spans: list[tuple[float, float]]
    fit: DraftFit | None


def search_further_terms(draft: Draft) -> Search:
    """Add to the draft the kinds of day, shocks, jumps and changes of cycles that the data show.

    Each round fits the draft and scans what it leaves over. Large shocks inflate the noise and so
    hide smaller ones, which the next round finds.
    """
    structure, variables = draft.structure, draft.variables
    changes, spans = structure.candidate_cycle_changes(variables.terms), list[tuple[float, float]]()
    if not (structure.shocks or changes or structure.calendar):
        return Search([], None)
    knots, shock_terms, fit = draft.noise.knots, list[Term](), None
    with one_blas_thread():
        for _ in range(ROUNDS):
            if (fit := draft.fit(start=fit)) is None:
                return Search(spans, None)
            model, free = _linearised(fit)
            # The calendar comes first, or else each of its days would be taken for a shock.
            for _ in range(CALENDAR_ROUNDS * structure.calendar):
                if not _add_kinds_of_day(fit, model):
                    break
                if (fit := draft.fit(start=fit)) is None:
                    return Search(spans, None)
                model, free = _linearised(fit)
            clear_changes = [term for term in changes if _is_shown(fit, term, model)]
            found = _departures(draft, model, free, MOST_SHOCKS - len(spans))
            if not (clear_changes or found):
                return Search(spans, fit)
            changes = [term for term in changes if term not in clear_changes]
            spans = sorted({*spans, *((float(knots[a]), float(knots[b])) for a, b, _ in found)})
            variables.remove(shock_terms)
            shock_terms = _shock_terms(draft, spans)
            variables.add([*clear_changes, *shock_terms, *_aftermath(draft, shock_terms)])
            if not _are_inflating(found, model):
                break
        return Search(spans, draft.fit(start=fit))


def _linearised(fit: DraftFit) -> tuple[Linearised, Array]:
    """Return the linear model near this fit, and which of the effects it leaves free."""
    knots = fit.draft.noise.knots
    free = fit.draft.effects_where(lambda term: term.name == "trend" or len(knots) <= MANY_KNOTS)
    return fit.linearised(knots, free), free


def _add_kinds_of_day(fit: DraftFit, model: Linearised) -> bool:
    """Add to the fit's draft the kinds of day that it lacks, and say whether there were any."""
    draft, variables = fit.draft, fit.draft.variables
    sites = Sites.between(draft.sites.axis, draft.noise.knots, None)
    if not sites.are_days_or_shorter:
        present = {term.kind for term in variables.terms}
        candidates = [term for term in kinds_within(sites) if term.kind not in present]
        shown = [term for term in candidates if _is_shown(fit, term, model)]
        variables.add(shown)
        return bool(shown)
    earlier = [term for term in variables.terms if isinstance(term, RecurringDays)]
    taken = [rule for term in earlier for rule in term.rules]
    if rules := further_rules(model, sites.wall.normalize(), taken):
        variables.remove(earlier)
        variables.add([RecurringDays("recurring_days", sorted([*taken, *rules]))])
    return bool(rules)


def _is_shown(fit: DraftFit, term: Effect, model: Linearised) -> bool:
    """Say whether the data show a term whose amplitude would be learned.

    A kind of day adds few effects, so it needs only to be more probable than not.
    """
    draft = fit.draft
    entries = term.entries(draft.sites).at(draft.data.sites)
    spreads = 1 / term.ranks / np.sqrt(np.sum(term.ranks**-2))
    columns = fit.averaging(draft.noise.knots)[0] @ term.values(np.diag(spreads), entries).T
    least = 0.0 if isinstance(term, KindsOfDay) else LEAST_LOG_BAYES_FACTOR
    return model.log_bayes_factor(columns, AMPLITUDES) > least + NEGLIGIBLE_LOG_ODDS * len(model)


def _are_inflating(found: list[ShockOrJump], model: Linearised) -> bool:
    """Say whether these shocks are large enough to have inflated the noise, and hidden others."""
    return sum(shock.log_odds for shock in found) >= INFLATING_LOG_ODDS * len(model)


def _departures(draft: Draft, model: Linearised, free: Array, most: int) -> list[ShockOrJump]:
    """Return up to `most` shocks and jumps that the linearised `model` shows."""
    if not draft.structure.shocks or most < 1:
        return []
    found = list(islice(Scan(model).shocks_and_jumps(NEGLIGIBLE_LOG_ODDS * len(model)), most))
    if _are_inflating(found, model) or any(shock.stop == len(model) for shock in found):
        return found
    # Among low counts, a level that wanders far can hide the one jump that makes it do so.
    walk = draft.effects_where(lambda term: isinstance(term, Level))[free]
    if not np.sum(1 / model.precisions[walk]) > RESTLESS_AMPLITUDE**2:
        return found
    stiff = replace(model, precisions=model.precisions * np.where(walk, STIFFENING, 1))
    jump = Scan(stiff).best_jump()
    log_odds = jump.log_odds + stiff.log_evidence - model.log_evidence
    return (
        [*found, jump._replace(log_odds=log_odds)] if log_odds > LEAST_LOG_BAYES_FACTOR else found
    )


def _shock_terms(draft: Draft, spans: list[tuple[float, float]]) -> list[Term]:
    """Turn the `spans` into a term of jumps and a term of shocks.

    A span that reaches the window's end is a jump, unless the trend is constant.
    """
    axis, length, terms = draft.sites.axis, float(draft.noise.knots[-1]), list[Term]()
    passing = [(start, end) for start, end in spans if end < length or not draft.structure.trend]
    if times := [start for start, end in spans if (start, end) not in passing]:
        # The chance that the latest jump stays follows from the earlier shocks that lasted as long.
        age = length - times[-1]
        unit = max(draft.noise.width, axis.span("day", "day") if axis.dated else 0)
        passed = (
            sum(end - start >= age for start, end in passing)
            + ODDS_OF_PASSING * (unit / age) ** DURATION_TAIL_POWER
        )
        terms.append(Jumps("trend", length, times, float(len(times) / (len(times) + passed))))
    if passing:
        starts, ends = map(list, zip(*passing, strict=True))
        terms.append(Shocks("shocks", length, starts, ends))
    return terms


def _aftermath(draft: Draft, shock_terms: list[Term]) -> list[Term]:
    """Return the walk that follows the earliest jump, unless the draft already has one."""
    jumps = next((term for term in shock_terms if isinstance(term, Jumps)), None)
    if jumps is None or any(isinstance(term, Aftermath) for term in draft.variables.terms):
        return []
    steps = min(int(np.sum(draft.noise.knots > jumps.times[0])) // KNOTS_A_STEP, AFTERMATH_STEPS)
    return [Aftermath("trend", jumps.length, steps, jumps.times[0])] if steps else []
