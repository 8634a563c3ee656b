"""A panel's data and prior, as compiled code reads them.

At step t, series s has the log-rate xₛₜ · (β + bₛ) + vₜ + uₛₜ. The *effects* β and the noise v are
shared. The *departures* bₛ and the noise uₛ are the series's own, and so are its *traits*: the
logarithms of its noise's scale and time, and of its overdispersion. Its first departure is its
*level*, which lies around the value of its *region* if the series have neighbours.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.distributions.densities import ABSENT
from pymc_intensity.custom_steps.log_linear.blocks import Block, Tridiagonal
from pymc_intensity.custom_steps.log_linear.effects_prior import EffectsPrior


@dataclass(frozen=True, eq=False)
class Departures:
    """From these `columns` of the effects, the first of which is the intercept.

    Each has the standard deviation of its `shares` times the hyperparameter named in `spreads`.
    The `slow` one among those can explain what a long-lived noise would.
    """

    columns: Array
    shares: Array
    spreads: list[str]
    slow: str | None = None


@dataclass(frozen=True, eq=False)
class Regions:
    """Their precision, with the series in this `order`, is this `band` over their variance.

    That is the hyperparameter `share` of the levels' whole variance.
    """

    band: Array
    order: Array
    share: str


@dataclass(frozen=True, eq=False)
class Trait:
    """Its logarithm is normal around that of the hyperparameter `centre`."""

    centre: str
    spread: str


@dataclass(frozen=True, eq=False)
class PanelRows(Bundle):
    """By (series, step). The designs are by (series, column, step), or one serves all series."""

    counts: Array
    exposure: Array
    designs: Array
    own_designs: Array  # of the columns that have departures


@dataclass(frozen=True, eq=False)
class Pooling(Bundle):
    """The prior. A *slot* is a hyperparameter's place among them all."""

    effects: EffectsPrior
    smoothing_slots: Array  # of the effects' amplitudes and smoothnesses
    gaps: Array  # empty without noise
    noise_slots: Array  # of the shared noise's scale and time
    columns: Array
    shares: Array
    groups: Array  # by departure, the place of its spread in `spread_slots`
    spread_slots: Array
    slow_slots: Array
    level_slots: Array  # of the levels' spread, and of any regions' share
    static_columns: Array  # those that never change within a series
    band: Array
    order: Array  # empty without regions
    centre_slots: Array  # by trait
    trait_spread_slots: Array
    overdispersed: int

    @classmethod
    def of(
        cls,
        rows: PanelRows,
        blocks: Sequence[Block],
        departures: Departures,
        regions: Regions | None,
        traits: Sequence[Trait],
        names: list[str],
    ) -> Self:
        """The `traits` are the noise's two if a block is its shared part, and then any third."""

        def slots(chosen: Sequence[str]) -> Array:
            return np.array([names.index(name) for name in chosen], np.int64)

        effects = EffectsPrior.of(blocks, names)
        smoothing = np.append(effects.amplitudes, effects.smoothnesses)
        noise = next((block for block in blocks if isinstance(block, Tridiagonal)), None)
        spreads = list(dict.fromkeys(departures.spreads))
        return cls(
            effects=effects,
            smoothing_slots=smoothing[smoothing != ABSENT],
            gaps=noise.gaps if noise else np.zeros(0),
            noise_slots=slots([noise.scale, noise.time] if noise else []),
            columns=departures.columns.astype(np.int64),
            shares=departures.shares,
            groups=np.array([spreads.index(name) for name in departures.spreads], np.int64),
            spread_slots=slots(spreads),
            slow_slots=slots([departures.slow] if departures.slow and noise else []),
            level_slots=slots([spreads[0], regions.share] if regions else spreads[:1]),
            static_columns=np.flatnonzero((rows.designs == rows.designs[..., :1]).all(axis=(0, 2))),
            band=regions.band if regions else np.zeros((0, 1)),
            order=regions.order.astype(np.int64) if regions else np.zeros(0, np.int64),
            centre_slots=slots([trait.centre for trait in traits]),
            trait_spread_slots=slots([trait.spread for trait in traits]),
            overdispersed=int(len(traits) > 2 * (noise is not None)),
        )


@helper
def design_of(rows: PanelRows, s: int) -> int:
    return s if len(rows.designs) > 1 else 0


@helper
def regional_share(pooling: Pooling, hyper: Array) -> float:
    return hyper[pooling.level_slots[1]] if len(pooling.order) else 0.0


@helper
def fill_departure_precisions(pooling: Pooling, hyper: Array, out: Array) -> None:
    """The level's is that around its region's value."""
    for k in range(len(out)):
        out[k] = 1 / (hyper[pooling.spread_slots[pooling.groups[k]]] * pooling.shares[k]) ** 2
    out[0] /= 1 - regional_share(pooling, hyper)
