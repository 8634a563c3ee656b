"""The terms that the data call for: jumps, shocks, and cycles that change."""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.numerics.threads import one_blas_thread
from pymc_intensity.models.log_linear.draft import Draft, DraftFit
from pymc_intensity.models.log_linear.linearised import Linearised
from pymc_intensity.models.log_linear.scan import Departure, Scan
from pymc_intensity.models.log_linear.term import Term
from pymc_intensity.models.log_linear.terms.cycle import CycleChange
from pymc_intensity.models.log_linear.terms.shocks import TAIL, Jumps, Shocks
from pymc_intensity.models.log_linear.terms.trend import Aftermath, Level

ROUNDS, MOST_SHOCKS = 3, 40
CLEAR = 2.5  # a log Bayes factor
# Log-odds for each knot: below the first a term hardly matters beside the noise, and below the
# second a round's shocks cannot have hidden others.
NEGLIGIBLE, INFLATING = 0.002, 0.02
MANY_KNOTS = 3000  # beyond which the data leave little doubt of any effect but the trend's
PASSING = 50.0  # the prior odds that what has lasted for one day or interval will pass
CHANGES = np.geomspace(0.01, 0.5, 12)  # the amplitudes that a cycle's change is tried with
RESTLESS, STIFFER = 0.3, 50.0  # a level's amplitude; a ratio of precisions
AFTERMATH_STEPS, KNOTS_A_STEP = 16, 6


class Search(NamedTuple):
    """What the search for further terms found.

    `spans` has the start and the end of each shock; a jump ends with the window. `fit` is that of
    the final terms. It is None if it failed, or if there was nothing to search for.
    """

    spans: list[tuple[float, float]]
    fit: DraftFit | None


def search_further_terms(draft: Draft) -> Search:
    """Add to the draft the shocks, jumps and changes of cycles that the data call for.

    Each round fits the draft and scans what it leaves over. Large shocks inflate the noise and so
    hide smaller ones, which the next round finds. So there are at most `ROUNDS` + 1 fits.
    """
    structure, variables = draft.structure, draft.variables
    changes, spans = structure.doubtful_changes(variables.terms), list[tuple[float, float]]()
    if not (structure.shocks or changes):
        return Search([], None)
    knots, shock_terms, fit = draft.noise.knots, list[Term](), None
    with one_blas_thread():
        for _ in range(ROUNDS):
            if (fit := draft.fit(start=fit)) is None:
                return Search(spans, None)
            free = draft.effects_where(lambda t: t.name == "trend" or len(knots) <= MANY_KNOTS)
            model = fit.linearised(knots, free)
            shown = [term for term in changes if _is_shown(fit, term, model)]
            found = _departures(draft, model, free, MOST_SHOCKS - len(spans))
            if not (shown or found):
                return Search(spans, fit)
            changes = [term for term in changes if term not in shown]
            spans = sorted({*spans, *((float(knots[a]), float(knots[b])) for a, b, _ in found)})
            variables.remove(shock_terms)
            shock_terms = _shock_terms(draft, spans)
            variables.add([*shown, *shock_terms, *_aftermath(draft, shock_terms)])
            if not _are_inflating(found, model):
                break
        return Search(spans, draft.fit(start=fit))


def _is_shown(fit: DraftFit, change: CycleChange, model: Linearised) -> bool:
    draft = fit.draft
    entries = change.entries(draft.sites).at(draft.data.sites)
    spreads = 1 / change.ranks / np.sqrt(np.sum(change.ranks**-2))
    columns = fit.averaging(draft.noise.knots)[0] @ change.values(np.diag(spreads), entries).T
    return model.log_bayes_factor(columns, CHANGES) > CLEAR + NEGLIGIBLE * len(model)


def _are_inflating(found: list[Departure], model: Linearised) -> bool:
    return sum(own.log_odds for own in found) >= INFLATING * len(model)


def _departures(draft: Draft, model: Linearised, free: Array, most: int) -> list[Departure]:
    if not draft.structure.shocks or most < 1:
        return []
    found = list(islice(Scan(model).departures(NEGLIGIBLE * len(model)), most))
    if _are_inflating(found, model) or any(own.stop == len(model) for own in found):
        return found
    # Among low counts, a level that wanders far can hide the one jump that makes it do so.
    walk = draft.effects_where(lambda term: isinstance(term, Level))[free]
    if not np.sum(1 / model.precisions[walk]) > RESTLESS**2:
        return found
    stiff = replace(model, precisions=model.precisions * np.where(walk, STIFFER, 1))
    jump = Scan(stiff).best_jump()
    log_odds = jump.log_odds + stiff.log_evidence - model.log_evidence
    return [*found, jump._replace(log_odds=log_odds)] if log_odds > CLEAR else found


def _shock_terms(draft: Draft, spans: list[tuple[float, float]]) -> list[Term]:
    """A constant trend has no jumps."""
    axis, length, terms = draft.sites.axis, float(draft.noise.knots[-1]), list[Term]()
    passing = [(start, end) for start, end in spans if end < length or not draft.structure.trend]
    if times := [start for start, end in spans if (start, end) not in passing]:
        # Whether the last will last follows from the record's other shocks that lasted as long.
        age = length - times[-1]
        unit = max(draft.noise.width, axis.span("day", "day") if axis.dated else 0)
        passed = sum(end - start >= age for start, end in passing) + PASSING * (unit / age) ** TAIL
        terms.append(Jumps("trend", length, times, float(len(times) / (len(times) + passed))))
    if passing:
        starts, ends = map(list, zip(*passing, strict=True))
        terms.append(Shocks("shocks", length, starts, ends))
    return terms


def _aftermath(draft: Draft, shock_terms: list[Term]) -> list[Term]:
    """Once, from the earliest of the first jumps that are found."""
    jumps = next((term for term in shock_terms if isinstance(term, Jumps)), None)
    if jumps is None or any(isinstance(term, Aftermath) for term in draft.variables.terms):
        return []
    steps = min(int(np.sum(draft.noise.knots > jumps.times[0])) // KNOTS_A_STEP, AFTERMATH_STEPS)
    return [Aftermath("trend", jumps.length, steps, jumps.times[0])] if steps else []
