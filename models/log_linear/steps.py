"""The steps of time on which an additive rate is constant, and the data on them."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.log_linear.kernel import Observations
from pymc_intensity.events import Events
from pymc_intensity.events.storage.exposure import Exposure, locate, merge_edges, midpoints
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.binned.bins import overlaps
from pymc_intensity.models.log_linear.cycles import even_steps, origin_of
from pymc_intensity.models.log_linear.effects import Effects
from pymc_intensity.models.log_linear.noise import gaps_of

MOST_KNOTS, EVENTS_PER_KNOT = 2000, 4
LEAST_NODES, NODES_PER_EVENT = 8000, 3


def can_show_noise(record: Record) -> bool:
    return len(record.cells) >= 24 and record.n_events >= (100 if record.is_counts else 200)


def noise_knots(record: Record) -> Array:
    """Each interval of the counts has a value of its own, unless most are empty."""
    if record.is_counts and record.breaks is not None and record.n_events >= len(record.cells):
        return record.breaks
    number = int(np.clip(record.n_events // EVENTS_PER_KNOT, 2, MOST_KNOTS))
    return record.snap(np.linspace(0, record.length, number + 1))


@dataclass(frozen=True, eq=False)
class Steps:
    """`rule` multiplies each step's exposure in the likelihood."""

    edges: Array
    knots: Array
    rule: Array

    @classmethod
    def of(cls, events: Events, width: float, knots: Array, thin: bool) -> Self:
        """For times, even steps of `width` are cut wherever anything else changes."""
        record, axis, table = events.record, events.axis, events._covariates
        if record.is_counts and record.breaks is not None:
            return cls(record.breaks, knots, np.ones(len(record.breaks) - 1))
        cuts = [record.exposure.edges, knots, *(table.edges if table else ())]
        tolerance = 4 * float(record.tolerance[0])
        groups = edges = record.snap(merge_edges(record.cells.edges[0], *cuts, tolerance=tolerance))
        if width:
            even = even_steps(axis, width, 0.0, origin_of(axis) if axis.dated else None)
            edges = record.snap(merge_edges(groups, even, tolerance=tolerance))
        stride = len(edges) // max(LEAST_NODES, NODES_PER_EVENT * record.n_events, 2 * len(groups))
        if not thin or stride < 4:
            return cls(edges, knots, np.ones(len(edges) - 1))
        return cls(edges, knots, _thinned(edges, groups, width, stride))

    @property
    def thinned(self) -> bool:
        return bool((self.rule == 0).any())

    def row_of(self, points: Array, used: Array, record: Record) -> Array:
        return np.searchsorted(used, locate(self.edges, points[:, 0], record.tolerance[0]))

    def rows(self, record: Record, effects: Effects, level: float) -> tuple[Array, Observations]:
        """The steps that enter the likelihood, and their data for a kernel."""
        counts, exposure = (
            record.count_between(self.edges),
            record.exposure_between(self.edges) * self.rule,
        )
        used = np.flatnonzero((counts > 0) | (exposure > 0))
        shares = sparse.diags_array(self.rule * math.exp(level)) @ overlaps(
            self.edges, record.exposure.edges
        )
        noisy = len(self.knots) > 0
        return used, Observations(
            design=effects.design(used),
            prior=effects.prior,
            counts=counts[used],
            exposure=exposure[used] * math.exp(level),
            knots=locate(self.knots, midpoints(self.edges)[used])[: None if noisy else 0],
            gaps=gaps_of(self.knots),
            tally_rows=self.row_of(record.tallies[0], used, record),
            shares=sparse.csr_array(shares)[used],
        )


def cut_into(record: Record, edges: Array) -> Record:
    """The record with these steps as its cells, and as the pieces of its exposure."""
    cut = replace(record, exposure=Exposure(edges, record.exposure_between(edges) / np.diff(edges)))
    vars(cut)["cells"] = record.cells_between(edges)
    return cut


def _thinned(edges: Array, groups: Array, width: float, stride: int) -> Array:
    """Every few steps stand for the rest, in each of the `groups`.

    The stride shares no factor with the hours of a week, so that all phases are visited alike.
    """
    while math.gcd(stride, 42) > 1:
        stride += 1
    middles, widths = midpoints(edges), np.diff(edges)
    group, kept = locate(groups, middles), (middles // width) % stride == 0
    kept |= np.bincount(group, kept)[group] == 0
    return kept * (np.bincount(group, widths) / np.bincount(group, widths * kept))[group]
