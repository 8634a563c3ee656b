"""Search a panel's total for further shared terms: jumps, shocks, and cycles that change.

The search is that for a single series, run on the weighted total. A jump or shock of log-size d is
then kept only if the series other than the leading one change by more than `SHARED_PART` · d. This
test is our own heuristic.
"""

import operator
import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_intensity.events import Panel
from pymc_intensity.events.panels.shared_change import Changes
from pymc_intensity.models.builder import Builder
from pymc_intensity.models.log_linear.draft import Draft, DraftFit
from pymc_intensity.models.log_linear.expressions import Expression, uses_names
from pymc_intensity.models.log_linear.further_terms import search_further_terms
from pymc_intensity.models.log_linear.structure import Structure
from pymc_intensity.models.log_linear.term import Term
from pymc_intensity.models.log_linear.terms.noise import Noise, can_show_noise
from pymc_intensity.models.log_linear.terms.shocks import Jumps, Shocks
from pymc_intensity.models.log_linear.terms.trend import Aftermath

# A change of the total is shared if the other series show this part of it, on the log scale.
SHARED_PART = 0.5


def shared_further_terms(panel: Panel, structure: Structure, has_one_design: bool) -> list[Term]:
    """Return the further terms that all the series share.

    Unless all the series have the same covariates (`has_one_design`), the total is fitted without
    any.
    """
    total, noise = panel._weighted_total(), structure.noise
    if noise is None or not can_show_noise(total.record):
        return []
    if has_one_design:
        total._covariates = structure.events._covariates

    def applies_to_total(part: Expression | None) -> bool:
        return has_one_design or part is None or not uses_names(part)

    total_structure = replace(
        structure,
        events=total,
        formula=[term for term in structure.formula if all(map(applies_to_total, term))],
        periods=[period for period in structure.periods if applies_to_total(period.by)],
        noise=Noise("noise", noise.knots, noise.by_interval),
        changing_cycles=None if structure.changing_cycles is None else False,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the panel's own terms give them
        builder = Builder("additive", total)
        builder.overdisperse(structure.overdispersed, None)
        draft = Draft(builder, total_structure, 0.0, {})
        initial_terms = set(draft.variables.terms)
        fit = search_further_terms(draft).fit
    further = [term for term in draft.variables.terms if term not in initial_terms]
    return _shared_ones(further, fit, panel) if fit and len(panel) > 1 else _named(further)


def _shared_ones(terms: list[Term], fit: DraftFit, panel: Panel) -> list[Term]:
    """Return the `terms` without the jumps and shocks that one large series makes alone."""
    edges, kept = fit.draft.noise.knots, list[Term]()
    counts, exposure = panel._between(edges)

    def is_shared(start: float, end: float, size: float) -> bool:
        first, stop = edges.searchsorted([start, end])
        changes, sign = Changes.of(counts, exposure, first, stop), np.sign(size)
        # The difference from the total is free of any cycle that all the series have.
        others = size + changes.of_the_others(changes.leader(sign), 0) - changes.of_total()
        return bool(np.isnan(others) or others / size > SHARED_PART)

    for term in terms:
        weights = fit.point.effects[fit.draft.effects_where(partial(operator.is_, term))]
        if isinstance(term, Shocks):
            spans = zip(term.starts, term.ends, term.sizes(weights), strict=True)
            if shared := [span[:2] for span in spans if is_shared(*span)]:
                starts, ends = map(list, zip(*shared, strict=True))
                kept.append(replace(term, starts=starts, ends=ends))
        elif isinstance(term, Jumps):
            jumps = zip(term.times, weights, strict=True)
            if times := [time for time, size in jumps if is_shared(time, edges[-1], size)]:
                kept.append(replace(term, times=times))
        elif not isinstance(term, Aftermath) or any(isinstance(other, Jumps) for other in kept):
            kept.append(term)
    return _named(kept)


def _named(terms: list[Term]) -> list[Term]:
    """Return the `terms`, with the shocks under the name that they have in a panel."""
    return [replace(t, name="shared_shocks") if isinstance(t, Shocks) else t for t in terms]
