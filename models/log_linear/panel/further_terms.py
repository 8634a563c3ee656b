"""The shared terms that a panel's total calls for: jumps, shocks, and cycles that change."""

import warnings
from dataclasses import replace

from pymc_intensity.events import Panel
from pymc_intensity.models.builder import Builder
from pymc_intensity.models.log_linear.draft import Draft
from pymc_intensity.models.log_linear.expressions import Expression, uses_names
from pymc_intensity.models.log_linear.further_terms import add_further_terms
from pymc_intensity.models.log_linear.structure import Structure
from pymc_intensity.models.log_linear.term import Term
from pymc_intensity.models.log_linear.terms.noise import Noise, can_show_noise
from pymc_intensity.models.log_linear.terms.shocks import Shocks


def shared_further_terms(panel: Panel, structure: Structure, has_one_design: bool) -> list[Term]:
    """Unless all the series have the same covariates, the total is fitted without any."""
    total, noise = panel._weighted_total(), structure.noise
    if noise is None or not can_show_noise(total.record):
        return []
    if has_one_design:
        total._covariates = structure.events._covariates

    def is_known(part: Expression | None) -> bool:
        return has_one_design or part is None or not uses_names(part)

    alone = replace(
        structure,
        events=total,
        formula=[term for term in structure.formula if all(map(is_known, term))],
        periods=[period for period in structure.periods if is_known(period.by)],
        noise=Noise("noise", noise.knots, noise.by_interval),
        changing_cycles=None if structure.changing_cycles is None else False,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the panel's own terms give them
        builder = Builder("additive", total)
        builder.overdisperse(structure.overdispersed, None)
        draft = Draft(builder, alone, 0.0, {})
        usual = set(draft.variables.terms)
        add_further_terms(draft)
    found = [term for term in draft.variables.terms if term not in usual]
    return [replace(t, name="shared_shocks") if isinstance(t, Shocks) else t for t in found]
