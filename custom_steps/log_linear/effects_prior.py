"""This module holds the prior of the effects, in the form that compiled code reads.

The effects are independent normals around zero. Some have fixed standard deviations. In each other
block, the variance of the effect of rank r is amplitude² · r^(−2 · smoothness), divided by the
block's sum of those powers. A coefficient to which the user gave a prior is standardised and
treated as standard normal, and `log_prior_correction` makes up the difference.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.distributions.densities import (
    HELD_ROW,
    log_prior,
    slot_of,
    value_in,
)
from pymc_intensity.custom_steps.log_linear.blocks import (
    Block,
    FallingSpreads,
    FixedSpreads,
    GivenPrior,
)
from pymc_intensity.custom_steps.numerics import vector

# The half-width of the finite difference for a given prior's slope, in standard deviations. A
# judgement.
DIFFERENCE_WIDTH = 1e-5


@dataclass(frozen=True, eq=False)
class EffectsPrior(Bundle):
    """The prior of all the effects.

    The first effects have fixed `spreads`, and the last of those stand for the coefficients with a
    `given` prior. The rest come in blocks of `FallingSpreads`.
    """

    spreads: Array
    given: Array  # rows of `densities`
    given_centres: Array
    given_spreads: Array
    bounds: Array  # block b has the effects from bounds[b] to bounds[b + 1]
    log_ranks: Array  # by effect
    amplitudes: Array  # by block, its slot
    smoothnesses: Array

    @property
    def of_given(self) -> slice:
        """The effects that stand for the given priors."""
        return slice(len(self.spreads) - len(self.given), len(self.spreads))

    @classmethod
    def of(cls, blocks: Sequence[Block], names: Sequence[str]) -> Self:
        """Return the prior of these blocks, for hyperparameters of these `names`."""
        given = [block for block in blocks if isinstance(block, GivenPrior)]
        falling = [block for block in blocks if isinstance(block, FallingSpreads)]
        fixed = [block.spreads for block in blocks if isinstance(block, FixedSpreads)]
        spreads = np.concatenate([*fixed, np.ones(len(given))])
        ranks = [np.ones(len(spreads)), *(block.ranks for block in falling)]
        return cls(
            spreads=spreads,
            given=np.array([block.row for block in given], float).reshape(-1, len(HELD_ROW)),
            given_centres=np.array([block.centre for block in given], float),
            given_spreads=np.array([block.spread for block in given], float),
            bounds=np.cumsum([len(block_ranks) for block_ranks in ranks]),
            log_ranks=np.log(np.concatenate(ranks)),
            amplitudes=np.array([slot_of(b.amplitude, names) for b in falling], np.int64),
            smoothnesses=np.array([slot_of(b.smoothness, names) for b in falling], np.int64),
        )


@helper
def fill_block(prior: EffectsPrior, block: int, hyper: Array, precisions: Array) -> float:
    """Fill in one block's prior precisions, and return half the sum of their logarithms."""
    first, stop = prior.bounds[block], prior.bounds[block + 1]
    ranks, in_block = prior.log_ranks[first:stop], precisions[first:stop]
    total, power = 0.0, 2 * value_in(hyper, prior.smoothnesses[block], 0.0)
    for k in range(len(in_block)):
        in_block[k] = vector.exp(power * ranks[k])
    for k in range(len(in_block)):
        total += 1 / in_block[k]
    total /= hyper[prior.amplitudes[block]] ** 2
    for k in range(len(in_block)):
        in_block[k] *= total
    return (len(in_block) * math.log(total) + power * vector.total(ranks)) / 2


@helper
def fill_precisions(prior: EffectsPrior, hyper: Array, precisions: Array, blocks: int) -> float:
    """Fill in the precisions of the fixed spreads and of the first `blocks`, and return their
    log-constant.
    """
    constant = 0.0
    for k in range(len(prior.spreads)):
        precisions[k] = 1 / prior.spreads[k] ** 2
    for block in range(blocks):
        constant += fill_block(prior, block, hyper, precisions)
    return constant


@helper
def log_kernel(precisions: Array, effects: Array) -> float:
    """Return the effects' normal log-prior without its constant."""
    total = 0.0
    for k in range(len(effects)):
        total -= precisions[k] * effects[k] ** 2
    return total / 2


@helper
def _correction_of(prior: EffectsPrior, j: int, effect: float) -> float:
    coefficient = prior.given_centres[j] + prior.given_spreads[j] * effect
    return log_prior(prior.given[j], coefficient) + effect**2 / 2


@helper
def log_prior_correction(prior: EffectsPrior, effects: Array) -> float:
    """Return the log of the given priors over the standard normals that stand for them."""
    total, first = 0.0, len(prior.spreads) - len(prior.given)
    for j in range(len(prior.given)):
        total += _correction_of(prior, j, effects[first + j])
    return total


@helper
def add_correction_slopes(prior: EffectsPrior, effects: Array, slopes: Array) -> None:
    """Add the gradient of `log_prior_correction` to the `slopes`.

    Beyond a prior's support nothing is added, and a trajectory that ends there is rejected.
    """
    first = len(prior.spreads) - len(prior.given)
    for j in range(len(prior.given)):
        effect = effects[first + j]
        rise = _correction_of(prior, j, effect + DIFFERENCE_WIDTH) - _correction_of(
            prior, j, effect - DIFFERENCE_WIDTH
        )
        if math.isfinite(rise):
            slopes[first + j] += rise / (2 * DIFFERENCE_WIDTH)
