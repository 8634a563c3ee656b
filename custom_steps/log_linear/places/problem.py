"""Describe the fields and the data of places or of types, and lay them out for a chain."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.densities import ABSENT, slot_of
from pymc_intensity.custom_steps.log_linear.blocks import Block
from pymc_intensity.custom_steps.log_linear.effects_prior import EffectsPrior
from pymc_intensity.custom_steps.log_linear.places.hotspots import Hotspots
from pymc_intensity.custom_steps.log_linear.places.layers import Grid, Prior
from pymc_intensity.custom_steps.log_linear.places.likelihood import PlaceRows, Sites, TypeRows
from pymc_intensity.custom_steps.log_linear.places.waves import Waves
from pymc_intensity.custom_steps.log_linear.places.whitening import Expansion, Factor, Stack


@dataclass(frozen=True, eq=False)
class Fields:
    """A stack of fields, with the names of its hyperparameters. Each layer has an amplitude.

    If the layers are periods, they have a `time` and the `gaps` between them. `effects` is the
    prior of the covariates' effects that each layer has beside its waves.
    """

    waves: Waves
    amplitudes: list[str]
    range: str = ""
    smoothness: str = ""
    time: str | None = None
    gaps: Array | None = None
    effects: Sequence[Block] = field(default_factory=tuple)

    def stack(self, names: Sequence[str], offset: int) -> Stack:
        """Return the stack for a new chain, whitened by its prior alone."""
        effects, layers = EffectsPrior.of(self.effects, names), len(self.amplitudes)
        n_effects, (along, across) = len(effects.log_ranks), self.waves.factors
        size, rows = n_effects + len(self.waves), layers * along.shape[1]
        prior = Prior(
            effects,
            n_effects,
            self.waves.eigenvalues,
            np.full(layers, np.inf) if self.gaps is None else self.gaps,
            np.array([slot_of(name, names) for name in self.amplitudes]),
            slot_of(self.range, names),
            slot_of(self.smoothness, names),
            slot_of(self.time, names),
            precisions=np.ones(size),
            scales=np.ones(layers),
            carried=np.zeros(layers + 1),
        )
        grid = Grid(
            along,
            across,
            self.waves.positions,
            np.zeros((rows, across.shape[1])),
            np.zeros((rows, len(across))),
            np.zeros((layers, size)),
            *np.zeros((2, layers, self.waves.pixels)),
        )
        expansion = Expansion(
            basis=np.eye(n_effects),
            inverse=np.eye(n_effects),
            squares=np.eye(n_effects),
            curvature=np.zeros(size),
            unseen=np.zeros(size),
            shares=np.full(layers, 1 / layers),
            linear_term=np.zeros((layers, size)),
            shear=np.zeros(size),
            origin=np.zeros(size),
            part=np.zeros((layers, n_effects)),
            mixed=np.zeros((layers, n_effects)),
        )
        factor = Factor(*np.zeros((6, layers, size)), *np.zeros((5, size)))
        weights, slopes = np.zeros((2, layers, size))
        return Stack(prior, grid, expansion, factor, weights, slopes, np.zeros(1), offset)


def slots_of(prior: Prior) -> list[int]:
    """Return the slots of all the hyperparameters that a stack's prior depends on."""
    slots = [*prior.amplitudes, prior.range, prior.smoothness, prior.time]
    slots += [*prior.effects.amplitudes, *prior.effects.smoothnesses]
    return sorted({int(slot) for slot in slots} - {ABSENT})


@dataclass(frozen=True, eq=False)
class SiteCounts:
    """The sites' `design` by (effect, site), their `pixels`, and `counts` by (layer, site)."""

    design: Array
    pixels: Array
    counts: Array

    def sites(self) -> Sites:
        scratch = np.zeros((2, *self.counts.shape))
        return Sites(
            self.design, self.pixels.astype(np.uint32), self.counts.astype(float), *scratch
        )


@dataclass(frozen=True, eq=False)
class TypeCounts(SiteCounts):
    """The events of each type on the sites that have any."""

    def rows(self, names: Sequence[str]) -> TypeRows:
        totals = self.counts.sum(axis=0).astype(float)
        return TypeRows(self.sites(), totals, np.zeros(len(totals)))


@dataclass(frozen=True, eq=False)
class PlaceCounts(SiteCounts):
    """The events by site and by class, with the fields that `PlaceRows` describes.

    Only classes that have events are listed. `era_counts` are by (era, hotspot), and `gap` is the
    time between two eras. `variance` and `time` are the names of the hotspots' hyperparameters.
    """

    weights: Array
    owners: Array
    boxes: Array
    layers: Array
    eras: Array
    class_counts: Array
    layer_counts: Array
    era_counts: Array
    gap: float
    variance: str
    time: str

    def _hotspots(self, names: Sequence[str]) -> Hotspots:
        counts, (eras, size) = self.era_counts.astype(float), self.era_counts.shape
        counts = np.vstack([counts, counts.sum(axis=0)]) if eras > 1 else counts
        distinct, codes = np.unique(counts, return_inverse=True)
        return Hotspots(
            counts=counts,
            codes=codes.reshape(counts.shape).astype(np.uint32),
            means=np.zeros(counts.shape),
            terms=np.zeros(counts.shape),
            distinct=distinct,
            constants=np.zeros(len(distinct)),
            logs=np.zeros((eras, size)),
            values=np.ones((eras, size)),
            renewed=np.zeros(size, np.int64),
            chances=np.zeros(size),
            scratch=np.zeros(size),
            gap=np.array([self.gap], float),
            variance=slot_of(self.variance, names),
            time=slot_of(self.time, names),
        )

    def rows(self, names: Sequence[str]) -> PlaceRows:
        by_era = len(self.era_counts), self.layer_counts.shape[1]
        return PlaceRows(
            sites=self.sites(),
            weights=self.weights,
            owners=self.owners.astype(np.uint32),
            boxes=self.boxes.astype(np.uint32),
            masses=np.zeros(len(self.boxes)),
            scratch=np.zeros(len(self.boxes)),
            hotspots=self._hotspots(names),
            layers=self.layers.astype(np.int64),
            eras=self.eras.astype(np.int64),
            class_counts=self.class_counts.astype(float),
            rates=np.ones(len(self.class_counts)),
            layer_counts=self.layer_counts.astype(float),
            factors=np.zeros(self.layer_counts.shape),
            expected=np.zeros(self.layer_counts.shape),
            exposure=np.zeros(by_era),
            box_masses=np.zeros(by_era),
            products=np.zeros(by_era[1]),
        )
