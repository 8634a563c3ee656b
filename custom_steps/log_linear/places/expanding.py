"""Fit the quadratic expansion that whitens the stacks, around running means of a chain.

The log-likelihood is expanded as in Laplace's method. Its curvature is kept dense among the effects
and the waves that the data determine, and diagonal for the rest. Which waves those are is our own
heuristic.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.log_linear.field_approximation import parting
from pymc_intensity.custom_steps.log_linear.places import likelihood
from pymc_intensity.custom_steps.log_linear.places.likelihood import PlaceRows, Stacks, TypeRows
from pymc_intensity.custom_steps.log_linear.places.waves import Waves
from pymc_intensity.custom_steps.log_linear.places.whitening import Expansion, Stack

# A wave is mixed with others if, where the events are, the data's precision is at least this share
# of its prior's. A judgement.
MIXED_FROM_PRECISION_RATIO = 0.5
# The most waves that are mixed, since each gradient's cost grows with their number squared.
MOST_MIXED_WAVES = 400


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What a point of the chain says of the likelihood. A mean of several is a snapshot too.

    `weights` and `slopes` have an array for each stack. `curvature` is by site, for a change that
    moves a whole pixel, and `within` is what a change within the pixel adds to it. `expected` has
    the departures' expected counts by (layer, box), or each type's total.
    """

    weights: list[Array]
    slopes: list[Array]
    curvature: Array
    within: Array
    expected: Array

    @classmethod
    def of(cls, rows: PlaceRows | TypeRows, stacks: Stacks, hyper: Array) -> Self:
        """Evaluate the likelihood at the stacks' present fields."""
        sites = rows.sites
        if isinstance(rows, TypeRows):
            likelihood.log_likelihood_of_types(rows, stacks[0])
            means = sites.counts - sites.slopes
            expected = means.sum(axis=1) + 0.5
            overall = 1 - np.sum((expected / expected.sum()) ** 2)
            curvature = (rows.totals - np.sum(means**2, axis=0) / rows.totals).clip(0) / overall
            within = np.zeros(len(curvature))
        else:
            variance = hyper[rows.hotspots.variance]
            likelihood.log_likelihood_of_places(rows, stacks, hyper)
            means, expected = (sites.counts - sites.slopes)[0].clip(0), rows.expected.copy()
            curvature = means / (1 + variance * rows.hotspots.means[-1, rows.owners])
            within = means - curvature
        weights = [stack.weights.copy() for stack in stacks]
        return cls(weights, [stack.slopes.copy() for stack in stacks], curvature, within, expected)

    def approach(self, other: "Snapshot", gain: float) -> None:
        """Move this snapshot by a share of the way toward the `other`, in place."""
        for ours, theirs in zip(self._arrays, other._arrays, strict=True):
            ours += gain * (theirs - ours)

    @property
    def _arrays(self) -> list[Array]:
        return [*self.weights, *self.slopes, self.curvature, self.within, self.expected]


def expanded(
    rows: PlaceRows | TypeRows,
    stacks: Stacks,
    waves: Sequence[Waves],
    mean: Snapshot,
    caution: float,
) -> Stacks:
    """Return the stacks with new expansions around the `mean`, for their priors as they are set.

    The departures' whitening allows for a lasting field whose prior is `caution` times as precise.
    Otherwise they would turn stiff whenever its amplitude fell.
    """
    design, pixels, first = rows.sites.design, rows.sites.pixels, stacks[0]
    by_pixel = np.bincount(pixels, mean.curvature, waves[0].pixels) + 1e-12
    on_design = design * mean.curvature
    of_effects = np.array([np.bincount(pixels, x, len(by_pixel)) for x in on_design])
    of_effects = waves[0].sums(of_effects.reshape(len(design), len(by_pixel)))
    among_effects = on_design @ design.T + _within_pixels(design, pixels, mean.within)
    has_types = isinstance(rows, TypeRows)
    shares = mean.expected / mean.expected.sum() if has_types else np.ones(1)
    curvature = _curvature(first, waves[0], by_pixel, shares, among_effects, of_effects)
    if has_types:
        return (_expanded(first, curvature, by_pixel.sum(), shares, 0.0, mean, 0),)
    centring = np.append(on_design.sum(axis=1), waves[0].sums(by_pixel)) / by_pixel.sum()
    first.grid.centring[0], mixed = centring, centring[: len(curvature)]
    curvature -= by_pixel.sum() * np.outer(mixed, mixed)
    result = [_expanded(first, curvature, by_pixel.sum(), shares, None, mean, 0)]
    # The data see the lasting field plus the departures' mean, and the prior splits that sum.
    of_lasting = np.full(len(waves[0]), by_pixel.sum())
    of_lasting[: len(curvature) - len(design)] = curvature.diagonal()[len(design) :]
    of_prior = caution * first.prior.precisions[len(design) :] * first.prior.scales[0]
    shear = of_lasting / (of_lasting + of_prior)
    ends = np.cumsum([len(stack.weights) for stack in stacks[1:]])
    for k, expected in enumerate(np.split(mean.expected + 1e-12, ends[:-1]), 1):
        stack, size = stacks[k], len(waves[k])
        if size:
            by_box, by_layer = expected.sum(axis=0), expected.sum(axis=1)
            shares = (by_layer + 1e-3) / (by_layer + 1e-3).sum()
            stack.grid.centring[:] = waves[k].sums(expected) / by_layer[:, None]
            curvature = _curvature(
                stack, waves[k], by_box, shares, np.zeros((0, 0)), np.zeros((0, size))
            )
            mixed = (shares @ stack.grid.centring)[: len(curvature)]
            curvature -= by_layer.sum() * np.outer(mixed, mixed)
            of_mean = (of_lasting * (1 - shear))[:size]
            stack = _expanded(stack, curvature, by_layer.sum(), shares, of_mean, mean, k)
            stack.expansion.shear[:], stack.expansion.origin[:] = (
                shear[:size],
                shares @ mean.weights[k],
            )
        result.append(stack)
    return tuple(result)


def _within_pixels(design: Array, pixels: Array, amounts: Array) -> Array:
    """Return the design's sums of squares around each pixel's mean, with `amounts` as weights."""
    totals = np.bincount(pixels, amounts) + 1e-300
    means = [(np.bincount(pixels, amounts * column) / totals)[pixels] for column in design]
    deviations = design - np.reshape(means, design.shape)
    return (deviations * amounts) @ deviations.T


def _curvature(
    stack: Stack,
    waves: Waves,
    by_pixel: Array,
    shares: Array,
    among_effects: Array,
    of_effects: Array,
) -> Array:
    """Return the curvature among the effects and the waves that are to be mixed."""
    prior = stack.prior
    where_events_are = len(by_pixel) * (by_pixel @ by_pixel) / by_pixel.sum()
    # A layer that lingers learns from its neighbours' events too.
    of_prior = prior.precisions[prior.n_effects :] * np.min(prior.scales / shares)
    of_prior = of_prior * np.mean((1 - prior.carried[:-1]) ** 2)
    number = int(np.sum(MIXED_FROM_PRECISION_RATIO * of_prior < where_events_are))
    number = min(max(number, 1), MOST_MIXED_WAVES, len(waves))
    between = of_effects[:, :number]
    among_waves = waves.products(by_pixel, number) if number else np.zeros((0, 0))
    return np.block([[among_effects, between], [between.T, among_waves]])


def _expanded(
    stack: Stack,
    curvature: Array,
    total: float,
    shares: Array,
    of_mean: Array | float | None,
    mean: Snapshot,
    k: int,
) -> Stack:
    """Return the k-th stack with the expansion that has this `curvature` among its first weights.

    Each other weight has the curvature `total`. `of_mean` is that of the layers' mean, by weight,
    or None if the data see it in full.
    """
    prior, (layers, size), mixed = stack.prior, stack.weights.shape, len(curvature)
    is_wave = np.arange(mixed) >= prior.n_effects
    of_prior = prior.precisions[:mixed] * np.where(is_wave, np.mean(prior.scales) * layers, 1)
    parted = of_prior * np.append(np.ones(prior.n_effects), parting(of_prior[is_wave]))
    # The basis makes both the waves' prior and the posterior diagonal.
    scales = (curvature.diagonal().clip(0) + of_prior) ** -0.5
    posterior = (curvature + np.diag(parted)) * np.outer(scales, scales)
    posterior += 1e-10 * np.eye(mixed)
    vectors = (
        linalg.eigh(np.diag(is_wave * of_prior * scales**2), posterior)[1] if mixed else posterior
    )
    basis, inverse = vectors * scales[:, None], vectors.T @ posterior / scales
    diagonal, unseen = np.full(size, total), np.zeros(size)
    diagonal[:mixed] = np.maximum(1 - parted @ basis**2, 0)
    if of_mean is not None:
        seen = np.array(np.broadcast_to(of_mean, size))
        seen[:mixed] = seen[:mixed] @ basis**2
        unseen = np.maximum(diagonal - seen, 0)
    centre, linear_term = mean.weights[k].copy(), mean.slopes[k].copy()
    centre[:, :mixed] = centre[:, :mixed] @ inverse.T
    linear_term[:, :mixed] = linear_term[:, :mixed] @ basis
    linear_term += shares[:, None] * (diagonal * centre - unseen * (shares @ centre))
    expansion = Expansion(
        basis,
        inverse,
        basis**2,
        diagonal,
        unseen,
        shares,
        linear_term,
        *np.zeros((2, size)),
        *np.zeros((2, layers, mixed)),
    )
    return replace(stack, expansion=expansion)
