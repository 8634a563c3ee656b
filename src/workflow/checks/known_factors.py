"""The cycles and the covariates' effects of a quick additive fit, at any other times."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from pymc_intensity._types import Array, Length
from pymc_intensity.events import Events
from pymc_intensity.models.builder import Builder
from pymc_intensity.models.log_linear.cycles import even_steps, origin_of
from pymc_intensity.models.log_linear.draft import Draft
from pymc_intensity.models.log_linear.expressions import Sites
from pymc_intensity.models.log_linear.further_terms import add_further_terms
from pymc_intensity.models.log_linear.structure import Structure
from pymc_intensity.models.log_linear.term import Term
from pymc_intensity.models.log_linear.terms.cycle import Cycle

FOLLOW_THE_COUNTS = ("trend", "shocks")  # names of terms


class KnownFactors:
    """Factors of the rate that are known before the counts are, at the posterior's mode."""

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
        add_further_terms(self.draft)
        if self.draft.plug_in is None and not self.draft.fit():
            raise ValueError("These events are too irregular for their cycles to be found.")

    def steps_over(self, longer: Events, start: float, end: float) -> Array:
        """The offsets between which the factors are constant, for a `longer` record."""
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
        """The product of these cycles, in each interval between `edges`."""
        return product_of_terms(
            self.draft, longer, edges, lambda term: isinstance(term, Cycle) and term.name in names
        )

    def of_covariates(self, longer: Events, edges: Array) -> Array:
        """The product of the covariates' effects, in each interval between `edges`."""

        def is_covariate(term: Term) -> bool:
            return is_known_in_advance(term) and not isinstance(term, Cycle)

        return product_of_terms(self.draft, longer, edges, is_covariate)


def is_known_in_advance(term: Term) -> bool:
    return term.name not in FOLLOW_THE_COUNTS


def product_of_terms(
    draft: Draft, longer: Events, edges: Array, is_taken: Callable[[Term], bool]
) -> Array:
    """The product of some of a fitted draft's factors, in intervals of a `longer` record."""
    assert draft.plug_in is not None
    effects = draft.plug_in.effects * draft.effects_where(is_taken)
    if not effects.any():
        return np.ones(len(edges) - 1)
    observed = longer.record.exposure_between(edges) > 0
    design = draft.variables.design(Sites.between(longer.axis, edges, longer._covariates, observed))
    return np.exp(design.lookup() @ (design.table @ effects))
