"""This module holds a Gaussian approximation to the effects' likelihood, and the proposals that it
guides.

Its log-density is linear · β − βᵀ G β / 2, with any process integrated out. `propose_block` uses it
to move a block's hyperparameters jointly with its effects, much as in the block updates of
Knorr-Held and Rue (2002).
"""

import math
from dataclasses import dataclass
from typing import Self

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle, zeros
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.distributions.densities import (
    ABSENT,
    is_free,
    log_prior_of_log,
    value_in,
)
from pymc_intensity.custom_steps.log_linear.effects_prior import EffectsPrior, fill_block
from pymc_intensity.custom_steps.moves import whitening
from pymc_intensity.custom_steps.moves.metropolis import accept_or_restore, propose_multiple
from pymc_intensity.custom_steps.numerics import dense, random, vector

# The Metropolis steps under the approximation that make up one proposal. A judgement.
INNER_STEPS = 8
# The shortest step in an amplitude's logarithm. A smoothness takes steps half as long. A judgement.
SHORTEST_LOG_STEP = 0.3
# The longest step over the shortest. Lengths are log-uniform between them, so none is tuned. A
# judgement.
STEP_RANGE = 6.0


@dataclass(frozen=True, eq=False)
class Guide(Bundle):
    """The effects' approximate log-likelihood, with their prior and the factor of their
    posterior.
    """

    curvature: Array  # G
    linear: Array
    precisions: Array  # the prior's
    root: Array  # L, of G plus the prior's precision; or of a part of them
    mean: Array  # whitened
    given: Array  # a part's linear term, given the other effects
    residuals: Array
    old_hyper: Array  # a block's amplitude and smoothness, before a proposal

    @classmethod
    def sized(cls, size: int) -> Self:
        return zeros(cls, size, curvature=(size, size), root=(size, size), old_hyper=2)


@helper
def approximate_log_likelihood(guide: Guide, effects: Array) -> float:
    """Return the approximate log-likelihood of these effects."""
    total = 0.0
    for k in range(len(effects)):
        total += effects[k] * (guide.linear[k] - vector.dot(guide.curvature[k], effects) / 2)
    return total


@helper
def factorise(guide: Guide, linear: Array, shared: int, first: int, stop: int) -> float:
    """Factorise the posterior of some effects, and return their approximate log-evidence.

    They are the effects below `shared`, and those from `first` to `stop`. The constant of their
    prior is left out.
    """
    size, root = shared + stop - first, guide.root
    for i in range(size):
        k = i if i < shared else first + i - shared
        vector.copy(guide.curvature[k, : min(shared, i + 1)], root[i])
        if i >= shared:
            vector.copy(guide.curvature[k, first : k + 1], root[i, shared:])
        root[i, i] += guide.precisions[k]
        guide.mean[i] = linear[k]
    mean = guide.mean[:size]
    log_determinant = whitening.factorise(root[:size], mean)
    return vector.dot(mean, mean) / 2 - log_determinant


@helper
def _log_marginal(
    guide: Guide, prior: EffectsPrior, block: int, hyper: Array, priors: Array
) -> float:
    """Return the log-posterior of a block's log-hyperparameters, with its effects integrated out.

    The effects with fixed priors are integrated out too, and the other blocks are held fixed.
    """
    value = fill_block(prior, block, hyper, guide.precisions)
    for slot in (prior.amplitudes[block], prior.smoothnesses[block]):
        if slot != ABSENT:
            value += log_prior_of_log(priors[slot], hyper[slot])
    first, stop = prior.bounds[block], prior.bounds[block + 1]
    return value + factorise(guide, guide.given, len(prior.spreads), first, stop)


@helper
def _amplitude_per_spread(prior: EffectsPrior, block: int, smoothness: float) -> float:
    """Return the amplitude over the geometric mean of the effects' spreads.

    Rich data determine that mean, so a move of the smoothness does well to keep it.
    """
    ranks, total = prior.log_ranks[prior.bounds[block] : prior.bounds[block + 1]], 0.0
    mean = vector.total(ranks) / len(ranks)
    for rank in ranks:
        total += vector.exp(2 * smoothness * (mean - rank))
    return math.sqrt(total)


@helper
def propose_block(
    rng: Array,
    guide: Guide,
    prior: EffectsPrior,
    block: int,
    hyper: Array,
    priors: Array,
    effects: Array,
) -> bool:
    """Move a block's hyperparameters, and with them its `effects` and those with fixed priors.

    A few reversible steps sample the hyperparameters under the approximation, with those effects
    integrated out. Their whitened residuals are held. So the proposal is accepted by the change in
    the likelihood over its approximation. Returns whether anything moved.
    """
    amplitude, smoothness = prior.amplitudes[block], prior.smoothnesses[block]
    free_amplitude = is_free(priors[amplitude])
    free_smoothness = smoothness != ABSENT and is_free(priors[smoothness])
    if not (free_amplitude or free_smoothness):
        return False
    shared, first, stop = len(prior.spreads), prior.bounds[block], prior.bounds[block + 1]
    residuals = guide.residuals[: shared + stop - first]
    for i in range(len(residuals)):
        k = i if i < shared else first + i - shared
        row, residuals[i] = guide.curvature[k], effects[k]
        others = vector.dot(row[shared:first], effects[shared:]) + vector.dot(
            row[stop:], effects[stop:]
        )
        guide.given[k] = guide.linear[k] - others
    guide.old_hyper[0], guide.old_hyper[1] = hyper[amplitude], value_in(hyper, smoothness, 0.0)
    current, moved, accepted = _log_marginal(guide, prior, block, hyper, priors), False, True
    whitening.whiten(guide.root, guide.mean, residuals)
    for _ in range(INNER_STEPS):
        step, old_amplitude = (
            SHORTEST_LOG_STEP * STEP_RANGE ** random.uniform(rng),
            hyper[amplitude],
        )
        if free_smoothness and (not free_amplitude or random.uniform(rng) < 0.5):
            slot, old = smoothness, propose_multiple(rng, hyper, smoothness, step / 2)
            if free_amplitude and random.uniform(rng) < 0.8:
                hyper[amplitude] *= _amplitude_per_spread(prior, block, hyper[smoothness])
                hyper[amplitude] /= _amplitude_per_spread(prior, block, old)
        else:
            slot, old = amplitude, propose_multiple(rng, hyper, amplitude, step)
        proposed = _log_marginal(guide, prior, block, hyper, priors)
        accepted = accept_or_restore(rng, proposed - current, hyper, slot, old)
        if accepted:
            current, moved = proposed, True
        else:
            hyper[amplitude] = old_amplitude
    if not accepted:
        _log_marginal(guide, prior, block, hyper, priors)
    whitening.colour(guide.root, guide.mean, residuals)
    for i in range(len(residuals)):
        effects[i if i < shared else first + i - shared] = residuals[i]
    return moved


@helper
def withdraw_block(guide: Guide, prior: EffectsPrior, block: int, hyper: Array) -> None:
    """Restore a block's hyperparameters and precisions after its proposal was rejected."""
    hyper[prior.amplitudes[block]] = guide.old_hyper[0]
    if prior.smoothnesses[block] != ABSENT:
        hyper[prior.smoothnesses[block]] = guide.old_hyper[1]
    fill_block(prior, block, hyper, guide.precisions)


@helper
def whiten_gradient(guide: Guide, effects: Array, slopes: Array) -> None:
    """Turn the likelihood's gradient in β into the posterior's in the residuals, in place."""
    for k in range(len(effects)):
        slopes[k] -= guide.precisions[k] * effects[k]
    dense.solve_lower(guide.root, slopes)
