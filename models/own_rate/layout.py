"""Lay out the points at which a user's rate is evaluated, and form the likelihood from them.

With the nodes tⱼ, and weights wⱼ that include the exposure, the log-likelihood is a constant plus

    Σᵢ log λ(tᵢ) − Σⱼ wⱼ λ(tⱼ)

for events at exact times tᵢ. For counts, an interval with n events has n · log Σⱼ wⱼ λ(tⱼ), summed
over its own nodes, in place of its events' terms.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Tensor
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.storage.exposure import locate
from pymc_intensity.events.storage.likelihood import Likelihood
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.builder import sum_by
from pymc_intensity.models.own_rate.curve import Panels


class Sources(NamedTuple):
    """The logarithmic terms of the likelihood: one for each event, or each interval that has any.

    A source stands for `totals` events, and has a run of `sizes` consecutive `entries`, which are
    indices of the layout's points. The rates there, times the `weights`, add up to what the
    likelihood takes the logarithm of.
    """

    totals: Array
    sizes: Array
    entries: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Layout:
    """The `points` at which a rate is needed: the nodes `inside` the window, then exact events."""

    axis: Axis
    record: Record
    panels: Panels

    @cached_property
    def _exposure(self) -> Array:
        return self.panels.exposure(self.record)

    @cached_property
    def inside(self) -> Array:
        every = np.arange(len(self._exposure))
        return every if self.record.region is None else every[self._exposure > 0]

    @cached_property
    def weights(self) -> Array:
        """The quadrature weight times the exposure, for each node inside the window."""
        return (self.panels.rule.weights * self._exposure)[self.inside]

    @property
    def boxes(self) -> Array:
        return self.panels.rule.boxes[self.inside]

    @property
    def events(self) -> Array:
        """The positions of the events, which is empty if the record has intervals."""
        return self.record.tallies[0][: None if self.record.breaks is None else 0]

    @cached_property
    def points(self) -> Array:
        return np.vstack([self.panels.rule.nodes[self.inside], self.events])

    @cached_property
    def sources(self) -> Sources:
        record, nodes = self.record, len(self.weights)
        if record.breaks is None or record.counts is None:
            ones = np.ones(len(self.events), int)
            return Sources(ones, ones, nodes + np.arange(len(ones)), ones.astype(float))
        intervals = locate(record.breaks, self.points[:, 0])
        entries = np.flatnonzero((record.counts[intervals] > 0) & (self.weights > 0))
        sizes = np.unique(intervals[entries], return_counts=True)[1]
        return Sources(record.tallies[1], sizes, entries, self.weights[entries])

    def likelihood(self, rates: Tensor) -> tuple[Tensor, Tensor]:
        """Return each cell's expected count and log-likelihood, from the rates at the `points`."""
        record, sources, nodes = self.record, self.sources, len(self.weights)
        cells = len(record.cells)
        owners = record.cell_of(self.points[:nodes])
        expected = sum_by(rates[:nodes] * self.weights, owners, cells)
        terms = Likelihood.of(record).constant - expected
        if len(sources.totals):
            runs = np.repeat(np.arange(len(sources.sizes)), sources.sizes)
            masses = sum_by(
                rates[pt.constant(sources.entries)] * sources.weights, runs, len(sources.sizes)
            )
            terms += sum_by(
                sources.totals * pt.log(masses), record.cell_of(record.tallies[0]), cells
            )
        # Beyond what draws from the prior showed, a negative rate has no density.
        return expected, pt.switch(rates.min() >= 0, terms, -np.inf)

    def error_of_piece_means(self, factors: Array, curves: Array) -> float:
        """Return the median error in the log-likelihood if a curve's factor is averaged by piece.

        `factors` and `curves` are by (draw, point), and the rate is their product.
        """
        a, f = factors[:, : len(self.weights)], curves[:, : len(self.weights)]
        shape, weights = (len(a), -1, self.panels.order), self.panels.rule.weights
        with np.errstate(all="ignore"):
            means = (a * weights).reshape(shape).sum(2) / weights.reshape(shape[1:]).sum(1)
            shares = ((means[:, self.boxes] * f) @ self.weights) / ((a * f) @ self.weights) - 1
        shares = np.abs(shares[np.isfinite(shares)])
        return float(np.median(shares)) * self.record.n_events if len(shares) else 0.0
