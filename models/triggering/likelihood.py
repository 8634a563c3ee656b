"""Write the likelihood of a self-exciting process as a PyTensor graph, cell by cell.

With the background μ and the triggered rate T,

    log L = (Σᵢ log μᵢ − ∫ μ) + Σᵢ log(1 + Tᵢ/μᵢ) − ∫ T

The first part is the background model's own likelihood. The sums over earlier events that make T
are a parallel prefix sum, so that the graph needs no loop over the events.
"""

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Tensor
from pymc_intensity.custom_steps.triggering.density import Timeline
from pymc_intensity.models.builder import Builder, sum_by
from pymc_intensity.models.part import Part
from pymc_intensity.models.triggering.history import History
from pymc_intensity.models.triggering.response import Response

# Each round of the prefix sum joins so many partial sums. It is a judgement.
BRANCHES = 8


def observe(
    builder: Builder, part: Part, history: History, response: Response, hyper: dict[str, Tensor]
) -> None:
    """Add the background's likelihood and what the triggered rate adds to it."""
    values = {name: pt.as_tensor(value)[None] for name, value in hyper.items()}
    values.setdefault("magnitude_weight", pt.zeros(1))
    (heights, rates), cells = response.terms(values, pt), part.record.cells
    if response.omori:  # as a constant, PyTensor would work out every fading whenever it rewrites
        rates = pytensor.shared(rates, "omori_rates", shape=rates.shape)
    line = history.timeline(np.zeros(0), True, edges=cells.edges[0])
    weights = line.is_event * pt.exp(values["magnitude_weight"] * line.magnitudes)
    states, totals = _before(line, weights, rates)
    integrals = ((totals[:, None] - states) * heights / rates).sum(axis=1)
    answers = pt.where(line.slots < line.n_rates, (states * heights).sum(axis=1), integrals)
    answers = sum_by(answers, line.slots, line.n_rates + len(cells.edges[0]))

    points, triggered = history.observed[:, None], pt.diff(answers[line.n_rates :])
    triggered, terms = triggered[pt.constant(np.flatnonzero(cells.observed))], part.terms
    if len(points):
        ratios = answers[: line.n_rates] / history.units * pt.exp(-part.log_rate(points))
        terms += sum_by(pt.log1p(ratios), part.record.cell_of(points), len(cells))
    builder.observe_cells(part.expected + triggered, terms - triggered, looks_back=True)


def _before(line: Timeline, weights: Tensor, rates: Tensor) -> tuple[Tensor, Tensor]:
    """Return each node's sum of its history's earlier weights, faded at each rate and not."""

    nodes, owners = np.arange(len(line.gaps)), np.cumsum(np.isinf(line.gaps))
    times = np.cumsum(np.nan_to_num(line.gaps, posinf=0))

    def carried(sums: Tensor, sources: Array) -> Tensor:
        """Return for each node the faded `sums` of its `sources` in the same history."""
        earlier = np.maximum(sources, 0)
        joined = (sources >= 0) & (owners[earlier] == owners[:, None])
        logs = np.where(joined, times[earlier] - times[:, None], -1e100)[..., None]
        return (sums[pt.constant(earlier)] * pt.exp(pt.constant(logs) * rates)).sum(axis=1)

    # Each round multiplies the nodes in a node's sum, so the graph needs no loop over the events.
    sums, step = weights[:, None], 1
    while step < len(nodes):
        sums, step = carried(sums, nodes[:, None] - step * np.arange(BRANCHES)), step * BRANCHES
    # Nodes at one instant all look to the one before the first of them.
    first = np.maximum.accumulate(np.where(line.gaps > 0, nodes, 0))
    states = carried(sums, first[:, None] - 1)
    running = pt.concatenate([[0.0], pt.cumsum(weights)])
    return states, running[pt.constant(first)] - running[pt.constant(owners.searchsorted(owners))]
