"""This module holds a panel's data and prior, in the form that compiled code reads.

The model is a hierarchical log-linear regression with AR(1) noise. For series s at step t:

    yₛₜ has the mean μ = eₛₜ exp(ηₛₜ) and the variance μ (1 + φₛ)
    ηₛₜ = xₛₜ · (β + bₛ) + vₜ + uₛₜ
    β ~ Normal, in the blocks of `effects_prior`
    v ~ Ornstein–Uhlenbeck(shared scale, shared time)
    uₛ ~ Ornstein–Uhlenbeck(scaleₛ, timeₛ)
    bₛₖ ~ Normal(0, (shareₖ · spread of k's group)²)  for k > 0
    bₛ₀ ~ Normal(rₛ, (1 − ρ) σ²),  r ~ Normal(0, ρ σ² B⁻¹)
    log scaleₛ, log timeₛ, log φₛ ~ Normal(log centre, spread²), each with its centre and spread

The counts are negative binomial, or Poisson if there is no φ. The *effects* β and the noise v are
shared. Each series has its *departures* bₛ, which are random effects on some of the columns, its
noise uₛ, and its *traits*: the logarithms of its noise's scale and time, and of its overdispersion.

The first departure is the series's *level*, with the spread σ. If the series have neighbours, it
lies around the value rₛ of its *region*. B is then the neighbours' banded precision, and ρ the
share of the variance that they explain, as in the BYM2 model (Riebler et al., 2016). Without
neighbours, r and ρ are 0.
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
    """The prior of the departures from these `columns` of the effects, of which the intercept is
    first.

    A departure's standard deviation is its entry in `shares` times the hyperparameter that
    `spreads` names for it. `slow` names the spread, if any, whose departures can explain what a
    long-lived noise would.
    """

    columns: Array
    shares: Array
    spreads: list[str]
    slow: str | None = None


@dataclass(frozen=True, eq=False)
class Regions:
    """The prior of the regions' values.

    With the series in this `order`, their precision is the `band` divided by their variance. That
    variance is a share of the levels' whole variance, and `share` names the hyperparameter that
    gives it.
    """

    band: Array
    order: Array
    share: str


@dataclass(frozen=True, eq=False)
class Trait:
    """The prior of one trait, by the names of its two hyperparameters.

    The trait is normal around the logarithm of `centre`, with the standard deviation `spread`.
    """

    centre: str
    spread: str


@dataclass(frozen=True, eq=False)
class PanelRows(Bundle):
    """A panel's data. The counts and the exposure are by (series, step).

    The designs are by (series, column, step). Their first axis has length 1 if one serves all the
    series.
    """

    counts: Array
    exposure: Array
    designs: Array
    departure_designs: Array  # of the columns that have departures


@dataclass(frozen=True, eq=False)
class Pooling(Bundle):
    """A panel's prior, as arrays. A *slot* is a hyperparameter's index in `hyper`."""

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
        """Return the prior for hyperparameters of these `names`.

        The `traits` are the noise's scale and time, if one of the blocks is a shared noise, and
        then any overdispersion.
        """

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
    """Return the index of the design of series `s`."""
    return s if len(rows.designs) > 1 else 0


@helper
def regional_share(pooling: Pooling, hyper: Array) -> float:
    """Return ρ, the share of the levels' variance that the regions explain, or 0 without
    regions.
    """
    return hyper[pooling.level_slots[1]] if len(pooling.order) else 0.0


@helper
def fill_departure_precisions(pooling: Pooling, hyper: Array, out: Array) -> None:
    """Fill `out` with the departures' prior precisions. The level's is that around its region's
    value.
    """
    for k in range(len(out)):
        out[k] = 1 / (hyper[pooling.spread_slots[pooling.groups[k]]] * pooling.shares[k]) ** 2
    out[0] /= 1 - regional_share(pooling, hyper)
