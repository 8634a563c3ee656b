"""What a monitor expects of a panel's series, from the cycles and effects that were pooled."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array, Length
from pymc_intensity.events import Panel
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.panels.totals import running_levels, sizes_of
from pymc_intensity.events.storage.exposure import overlaps
from pymc_intensity.models import additive
from pymc_intensity.models.builder import description_of
from pymc_intensity.workflow.checks.fine_steps import clear_cycles
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.laplace import approximate
from pymc_intensity.workflow.summaries.pieces import Pieces

# The draws in each chain of the quick fit. Few are enough, since only the effects' means are used.
DRAWS = 25


@dataclass(frozen=True, eq=False)
class Pooled:
    """A panel's counts beside the counts that its pooled `cycles` and effects would give.

    `counts`, `exposure`, `usual` and `levels` are by (series, piece). `levels` are each series's
    factor of late, beside the others. They are NaN while a series is too new for that to be known.
    `mean_rates` are by series, and stand for their sizes.
    """

    counts: Array
    exposure: Array
    usual: Array
    levels: Array
    mean_rates: Array
    cycles: list[str]

    @classmethod
    def of(
        cls,
        panel: Panel,
        pieces: Pieces,
        first: int,
        covariates: str | Sequence[str] | None,
        cycles: Length | Sequence[Length] | None,
        memory: float,
    ) -> Self:
        """Fit the panel before the `first` piece. The result depends on no seed or order of
        series.
        """
        counts, exposure = panel._between(pieces.edges)
        has_history, past = exposure[:, :first].any(axis=1), panel._until(pieces.edges[first])
        fitted = sorted(
            np.flatnonzero(has_history).tolist(), key=lambda s: counts[s, :first].tolist()
        )
        past, order = past._subset(fitted), [*fitted, *np.flatnonzero(~has_history)]
        if cycles is None and not panel.axis.dated:
            cycles = clear_cycles(
                Pieces(past._weighted_total(), pieces.edges[: first + 1]).as_counts()
            )
        model = additive(past, covariates=covariates, cycles=cycles, shocks=False)
        result, described = approximate(model, DRAWS, random_seed=0), description_of(model)
        fit = Fit(result, described.name, described.events, described.curve, False)
        tables, edges = (
            [panel._aligned[s]._covariates for s in order],
            fit.panel_rates.steps_over(panel),
        )
        known, newcomers = tables[: len(fitted)], tables[len(fitted) :]
        tables = known + [table and _with_known_categories(table, known) for table in newcomers]
        rates = fit.panel_rates.usual_rates(fit.draws(), panel.axis, edges, tables)[
            np.argsort(order)
        ]
        parts = overlaps(edges, pieces.edges) / np.diff(edges)[:, None]
        usual = (rates * panel._between(edges)[1]) @ parts.tocsr() * (exposure > 0)
        levels = running_levels(counts, usual, sizes_of(usual[:, :first]), memory)
        mean_rates = rates[:, edges[:-1] < pieces.edges[first]].mean(axis=1)
        return cls(counts, exposure, usual, levels, mean_rates, fit.panel_rates.cycles)


def _with_known_categories(table: Covariates, known: list[Covariates | None]) -> Covariates:
    """Give a new series a known category in place of a new one, since its level is free anyway."""
    frame = table.frame(filled=True)
    for name in table.levels:
        known_levels = sorted(
            {level for other in known if other for level in other.frame()[name].dropna()}
        )
        frame[name] = frame[name].astype(str).where(frame[name].isin(known_levels), known_levels[0])
    return Covariates.of(table.edges, frame)
