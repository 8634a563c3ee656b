"""The self-exciting likelihood as a graph, cell by cell."""

import numpy as np
import pytensor.tensor as pt

from pymc_intensity.custom_steps.hyperparameters import Tensor
from pymc_intensity.custom_steps.triggering.density import Timeline
from pymc_intensity.events.checks import Array
from pymc_intensity.models.builder import Builder, sum_by
from pymc_intensity.models.part import Part
from pymc_intensity.models.triggering.history import History
from pymc_intensity.models.triggering.response import Response


def observe(
    builder: Builder, part: Part, history: History, response: Response, hyper: dict[str, Tensor]
) -> None:
    """The background's own terms, and what the triggered rate T adds: Σ log(1 + Tᵢ/μᵢ) − ∫ T."""
    values = {name: pt.as_tensor(value)[None] for name, value in hyper.items()}
    (heights, rates), cells = response.terms(values, pt), part.record.cells
    line = history.timeline(np.zeros(0), True, edges=cells.edges[0])
    weights = line.is_event * pt.exp(values["magnitude_weight"] * line.magnitudes)
    states, totals = _before(line, weights, rates)
    integrals = ((totals[:, None] - states) * heights / rates).sum(axis=1)
    answers = pt.where(line.slots < line.n_rates, (states * heights).sum(axis=1), integrals)
    answers = sum_by(answers, line.slots, line.n_rates + len(cells.edges[0]))

    points, extra = history.observed[:, None], pt.diff(answers[line.n_rates :])
    extra, terms = extra[pt.constant(np.flatnonzero(cells.observed))], part.terms
    if len(points):
        ratios = answers[: line.n_rates] / history.units * pt.exp(-part.log_rate(points))
        terms += sum_by(pt.log1p(ratios), part.record.cell_of(points), len(cells))
    builder.observe_cells(part.expected + extra, terms - extra)


def _before(line: Timeline, weights: Tensor, rates: Tensor) -> tuple[Tensor, Tensor]:
    """At each node, the sums of the earlier weights in its history: faded at each rate, and not."""

    def faded(lags: Array) -> Tensor:
        return pt.exp(pt.constant(-lags[:, None]) * rates)

    owners, gaps = np.cumsum(np.isinf(line.gaps)), np.minimum(line.gaps, 1e100)
    # Each round doubles the nodes in a node's sum, so the graph needs no loop over the events.
    sums, step, lags = weights[:, None] * pt.ones_like(rates), 1, gaps
    while step < len(gaps):
        carried = sums[:-step] * faded(lags[step:])
        sums, lags = pt.inc_subtensor(sums[step:], carried), lags + np.roll(lags, step)
        step *= 2
    # Nodes at one instant all look to the one before the first of them.
    first = np.maximum.accumulate(np.where(line.gaps > 0, np.arange(len(gaps)), 0))
    states = sums[pt.constant(first - 1)] * faded(gaps[first])
    running = pt.concatenate([[0.0], pt.cumsum(weights)])
    return states, running[pt.constant(first)] - running[pt.constant(owners.searchsorted(owners))]
