"""Evaluate the cycles and the covariates' effects of a quick additive fit at any other times."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from pymc_intensity._types import Array, Length
from pymc_intensity.events import Events
from pymc_intensity.models.builder import Builder
from pymc_intensity.models.log_linear.cycles import even_steps
from pymc_intensity.models.log_linear.draft import Draft, DraftFit
from pymc_intensity.models.log_linear.expressions import Sites
from pymc_intensity.models.log_linear.further_terms import search_further_terms
from pymc_intensity.models.log_linear.structure import Structure
from pymc_intensity.models.log_linear.term import Term
from pymc_intensity.models.log_linear.terms.cycle import Cycle
from pymc_intensity.models.periods import origin_of

# The names of the terms that follow the counts, and so are not known in advance.
FOLLOW_THE_COUNTS = ("trend", "shocks")


class KnownFactors:
    """The factors of the rate that are known before the counts are, at the posterior's mode."""

    def __init__(
        self,
        events: Events,
        covariates: str | Sequence[str] | None,
        cycles: Length | Sequence[Length] | None,
    ) -> None:
        is_counts = events.record.is_counts
        structure = Structure.chosen(events, covariates, cycles, "field", {}, True, is_counts)
        builder, level = Builder("additive", events), float(np.log(events.record.mean_rate))
        builder.overdisperse(is_counts, None)
        self.draft = Draft(builder, structure.expecting(None, False, False), level, {})
        fit = search_further_terms(self.draft).fit or self.draft.fit()
        if fit is None:
            raise ValueError("These events are too irregular for their cycles to be found.")
        self.fit = fit

    def steps_over(self, longer: Events, start: float, end: float) -> Array:
        """Return the offsets between which the factors are constant, for a `longer` record."""
        axis, record, width = longer.axis, longer.record, self.draft.structure.step_width
        cuts = [record.exposure.edges, *(longer._covariates.edges if longer._covariates else ())]
        if record.breaks is not None:
            cuts.append(record.breaks)
            width = max(width, float(np.median(np.diff(record.breaks))))
        if width:
            inner = record.breaks
            if inner is None:
                inner = even_steps(axis, width, 0.0, origin_of(axis) if axis.dated else None)
            inner = inner[(inner > 0) & (inner < record.length)]
            if len(inner):  # and as many again as reach beyond the window's ends
                earlier = np.arange(inner[0], start, -width)
                cuts += [earlier, inner, np.arange(inner[-1], end, width)]
        return np.concatenate(cuts)

    def of_cycles(self, longer: Events, edges: Array, names: Collection[str]) -> Array:
        """Return the product of these cycles, in each interval between `edges`."""
        return product_of_terms(
            self.fit, longer, edges, lambda term: isinstance(term, Cycle) and term.name in names
        )

    def of_covariates(self, longer: Events, edges: Array) -> Array:
        """Return the product of the covariates' effects, in each interval between `edges`."""

        def is_covariate(term: Term) -> bool:
            return is_known_in_advance(term) and not isinstance(term, Cycle)

        return product_of_terms(self.fit, longer, edges, is_covariate)


def is_known_in_advance(term: Term) -> bool:
    return term.name not in FOLLOW_THE_COUNTS


def product_of_terms(
    fit: DraftFit, longer: Events, edges: Array, is_taken: Callable[[Term], bool]
) -> Array:
    """Return the product of some of a fit's factors, in intervals of a `longer` record."""
    draft = fit.draft
    effects = fit.point.effects * draft.effects_where(is_taken)
    if not effects.any():
        return np.ones(len(edges) - 1)
    observed = longer.record.exposure_between(edges) > 0
    design = draft.variables.design(Sites.between(longer.axis, edges, longer._covariates, observed))
    return np.exp(design.lookup() @ (design.table @ effects))
