"""A Gaussian approximation to the likelihood of the effects, and the proposals that it guides.

Its log-density is linear · β − βᵀ G β / 2, with whatever field there is integrated out.
"""

import math
from dataclasses import dataclass
from typing import Self

from pymc_intensity._types import Array
from pymc_intensity.custom_steps import dense, random, vector
from pymc_intensity.custom_steps.bundle import Bundle, zeros
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.densities import is_free, log_prior_of_log
from pymc_intensity.custom_steps.log_linear import design as designs
from pymc_intensity.custom_steps.log_linear.design import AMPLITUDE, SMOOTHNESS, EffectsPrior
from pymc_intensity.custom_steps.metropolis import accept_or_restore, propose_multiple

INNER_STEPS = 8
LEAST_STEP, STEP_RANGE = 0.3, 6.0  # of a log-amplitude; a smoothness takes half


@dataclass(frozen=True, eq=False)
class Guide(Bundle):
    curvature: Array  # G
    linear: Array
    precisions: Array  # the prior's
    root: Array  # L, of G plus the prior's precision; or of a part of them
    mean: Array  # whitened
    given: Array  # a part's linear term, given the other effects
    residuals: Array
    old_hyper: Array

    @classmethod
    def sized(cls, size: int) -> Self:
        return zeros(cls, size, curvature=(size, size), root=(size, size), old_hyper=2)


@helper
def log_guess(guide: Guide, effects: Array) -> float:
    total = 0.0
    for k in range(len(effects)):
        total += effects[k] * (guide.linear[k] - vector.dot(guide.curvature[k], effects) / 2)
    return total


@helper
def factorise(guide: Guide, linear: Array, shared: int, first: int, stop: int) -> float:
    """For the effects below `shared` and from `first` to `stop`: their approximate evidence."""
    size, root = shared + stop - first, guide.root
    for i in range(size):
        k = i if i < shared else first + i - shared
        vector.copy(guide.curvature[k, : min(shared, i + 1)], root[i])
        if i >= shared:
            vector.copy(guide.curvature[k, first : k + 1], root[i, shared:])
        root[i, i] += guide.precisions[k]
        guide.mean[i] = linear[k]
    mean, log_determinant = guide.mean[:size], dense.cholesky(root[:size])
    dense.solve_lower(root, mean)
    return vector.dot(mean, mean) / 2 - log_determinant


@helper
def _log_marginal(
    guide: Guide, prior: EffectsPrior, block: int, hyper: Array, priors: Array
) -> float:
    value = designs.fill_block(prior, block, hyper, guide.precisions)
    value += log_prior_of_log(priors[0], hyper[0]) + log_prior_of_log(priors[1], hyper[1])
    first, stop = prior.bounds[block], prior.bounds[block + 1]
    return value + factorise(guide, guide.given, len(prior.spreads), first, stop)


@helper
def _amplitude_per_spread(prior: EffectsPrior, block: int, smoothness: float) -> float:
    """Over the geometric mean of the effects' spreads, which is what rich data determine."""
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
    """Move a block's two `hyper`, and with them its `effects` and those with fixed priors.

    A few reversible steps sample the hyperparameters under the approximation, with those effects
    integrated out. Their whitened residuals are held. So the proposal is accepted by the change in
    the likelihood over its approximation. Returns whether anything moved.
    """
    shared, first, stop = len(prior.spreads), prior.bounds[block], prior.bounds[block + 1]
    residuals = guide.residuals[: shared + stop - first]
    for i in range(len(residuals)):
        k = i if i < shared else first + i - shared
        row, residuals[i] = guide.curvature[k], effects[k]
        others = vector.dot(row[shared:first], effects[shared:]) + vector.dot(
            row[stop:], effects[stop:]
        )
        guide.given[k] = guide.linear[k] - others
    guide.old_hyper[0], guide.old_hyper[1] = hyper[0], hyper[1]
    current, moved, accepted = _log_marginal(guide, prior, block, hyper, priors), False, True
    dense.times_upper(guide.root, residuals)
    vector.add_multiple(-1.0, guide.mean, residuals)
    for _ in range(INNER_STEPS):
        j = int(not is_free(priors[0]) or (is_free(priors[1]) and random.uniform(rng) < 0.5))
        step = LEAST_STEP * math.exp(math.log(STEP_RANGE) * random.uniform(rng)) / (1 + j)
        amplitude, old = hyper[AMPLITUDE], propose_multiple(rng, hyper, j, step)
        if j == SMOOTHNESS and is_free(priors[AMPLITUDE]) and random.uniform(rng) < 0.8:
            hyper[AMPLITUDE] *= _amplitude_per_spread(prior, block, hyper[j])
            hyper[AMPLITUDE] /= _amplitude_per_spread(prior, block, old)
        proposed = _log_marginal(guide, prior, block, hyper, priors)
        accepted = accept_or_restore(rng, proposed - current, hyper, j, old)
        hyper[AMPLITUDE] = hyper[AMPLITUDE] if accepted else amplitude
        current, moved = proposed if accepted else current, moved or accepted
    if not accepted:
        _log_marginal(guide, prior, block, hyper, priors)
    vector.add_multiple(1.0, guide.mean, residuals)
    dense.solve_upper(guide.root, residuals)
    for i in range(len(residuals)):
        effects[i if i < shared else first + i - shared] = residuals[i]
    return moved


@helper
def withdraw_block(guide: Guide, prior: EffectsPrior, block: int, hyper: Array) -> None:
    vector.copy(guide.old_hyper, hyper)
    designs.fill_block(prior, block, hyper, guide.precisions)


@helper
def whiten(guide: Guide, effects: Array, out: Array) -> None:
    """The residuals of all effects, once they are factorised together."""
    vector.copy(effects, out)
    dense.times_upper(guide.root, out)
    vector.add_multiple(-1.0, guide.mean, out)


@helper
def colour(guide: Guide, residuals: Array, out: Array) -> None:
    for k in range(len(out)):
        out[k] = residuals[k] + guide.mean[k]
    dense.solve_upper(guide.root, out)


@helper
def whiten_gradient(guide: Guide, effects: Array, slopes: Array) -> None:
    """From the likelihood's gradient in β to the posterior's in the residuals."""
    for k in range(len(effects)):
        slopes[k] -= guide.precisions[k] * effects[k]
    dense.solve_lower(guide.root, slopes)


@helper
def rotate(position: Array, momentum: Array, angle: float) -> None:
    """The exact Hamiltonian flow of a standard normal."""
    cosine, sine = math.cos(angle), math.sin(angle)
    for k in range(len(position)):
        x, v = position[k], momentum[k]
        position[k], momentum[k] = cosine * x + sine * v, cosine * v - sine * x


@helper
def kick(position: Array, momentum: Array, slopes: Array, step: float) -> None:
    """By the part of the force that `rotate` leaves out."""
    for k in range(len(position)):
        momentum[k] += step * (slopes[k] + position[k])


@helper
def trajectory(rng: Array, scale: float, most: int) -> tuple[int, float]:
    """The number and the length of steps of about `scale`, for a quarter of a turn."""
    turn = math.pi / 2 * (0.8 + 0.4 * random.uniform(rng))
    steps = math.ceil(min(turn / scale, most))
    return steps, min(turn / steps, scale * turn / 1.5)
