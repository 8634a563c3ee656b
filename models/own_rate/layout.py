"""Where a rate of the user's own is evaluated, and how its values make the likelihood."""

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
    """Each event, or each interval that held any, has `totals` events and a run of `sizes` entries.

    An entry is one of the layout's points. With their `weights`, the rates there add up to what
    the likelihood takes the logarithm of.
    """

    totals: Array
    sizes: Array
    entries: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Layout:
    """The `points` are the panels' nodes that lie `inside` the window, and then exact events."""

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
        """By node, with the exposure."""
        return (self.panels.rule.weights * self._exposure)[self.inside]

    @property
    def boxes(self) -> Array:
        return self.panels.rule.boxes[self.inside]

    @property
    def events(self) -> Array:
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
        """Each cell's expected count and log-likelihood, from the rates at the `points`."""
        record, own, nodes = self.record, self.sources, len(self.weights)
        cells = len(record.cells)
        owners = record.cell_of(self.points[:nodes])
        expected = sum_by(rates[:nodes] * self.weights, owners, cells)
        terms = Likelihood.of(record).constant - expected
        if len(own.totals):
            runs = np.repeat(np.arange(len(own.sizes)), own.sizes)
            masses = sum_by(rates[pt.constant(own.entries)] * own.weights, runs, len(own.sizes))
            terms += sum_by(own.totals * pt.log(masses), record.cell_of(record.tallies[0]), cells)
        # Beyond what draws from the prior showed, a negative rate has no density.
        return expected, pt.switch(rates.min() >= 0, terms, -np.inf)

    def error_of_piece_means(self, factors: Array, curves: Array) -> float:
        """In a usual draw's log-likelihood, from taking a curve's factor as its pieces' means."""
        a, f = factors[:, : len(self.weights)], curves[:, : len(self.weights)]
        shape, weights = (len(a), -1, self.panels.order), self.panels.rule.weights
        with np.errstate(all="ignore"):
            means = (a * weights).reshape(shape).sum(2) / weights.reshape(shape[1:]).sum(1)
            shares = ((means[:, self.boxes] * f) @ self.weights) / ((a * f) @ self.weights) - 1
        shares = np.abs(shares[np.isfinite(shares)])
        return float(np.median(shares)) * self.record.n_events if len(shares) else 0.0
