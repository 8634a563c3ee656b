"""A panel's series as a monitor watches them: with the cycles and effects that were pooled."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pymc_intensity._types import Array, Length
from pymc_intensity.events import Panel
from pymc_intensity.events.storage.exposure import overlaps
from pymc_intensity.models.builder import description_of
from pymc_intensity.models.log_linear.model import additive
from pymc_intensity.workflow.checks.baseline import clear_cycles
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.laplace import approximate
from pymc_intensity.workflow.summaries.pieces import Pieces

DRAWS = 25  # a chain, for the effects' means


def pooled_exposures(
    panel: Panel,
    pieces: Pieces,
    first: int,
    covariates: str | Sequence[str] | None,
    cycles: Length | Sequence[Length] | None,
) -> Iterator[tuple[Any, Pieces, Array]]:
    """For the total, under None, and for each series: its pieces, and its usual count in each.

    That follows from the panel before the `first` piece. No seed enters it.
    """
    past = panel._until(pieces.edges[first])
    if cycles is None and not panel.axis.dated:
        cycles = clear_cycles(Pieces(past.total, pieces.edges[: first + 1]).as_counts())
    model = additive(past, covariates=covariates, cycles=cycles, shocks=False)
    result, described = approximate(model, DRAWS, random_seed=0), description_of(model)
    fit = Fit(result, described.name, described.events, described.curve, False)
    assert fit.many is not None
    tables = [events._covariates for events in panel._aligned]
    edges = fit.many.steps_over(panel)
    rates = fit.many.usual_rates(fit.draws(), panel.axis, edges, tables)
    shares = overlaps(edges, pieces.edges) / np.diff(edges)[:, None]
    usual = (rates * panel._between(edges)[1]) @ shares.tocsr()
    usual *= panel._between(pieces.edges)[1] > 0
    yield None, pieces, usual.sum(axis=0)
    for name, events, own in zip(panel, panel._aligned, usual, strict=True):
        yield name, Pieces(events, pieces.edges), own
