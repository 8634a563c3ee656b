"""The epidemic curve's posterior, in coordinates that take the bends out of it.

x is the parameters with their priors' bounds transformed away. If `sheared`, and where the priors
allow, it then turns toward what the data measure: the height reached at the change, the place on
the S where the change falls, and how fast each S is run through. That suits a clear wave; the plain
coordinates suit a posterior that is mostly its prior.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.distributions import negative_binomial
from pymc_intensity.custom_steps.distributions.densities import LOWER, UPPER, is_free, log_prior
from pymc_intensity.custom_steps.epidemic_wave import wave
from pymc_intensity.custom_steps.epidemic_wave.wave import (
    CHANGE,
    DECAY_SLOPE,
    GROWTH_OFFSET,
    GROWTH_SLOPE,
    HEIGHT,
    OVERDISPERSION,
)
from pymc_intensity.custom_steps.numerics import vector
from pymc_intensity.events.storage.layout import Observed, PointLayout


@dataclass(frozen=True, eq=False)
class WaveData(Bundle):
    """The data of the epidemic curve: events at `points`, and `Likelihood`'s pieces and spans."""

    freedom: int
    points: Array
    point_counts: Array
    edges: Array
    exposure: Array
    spans: Array
    span_counts: Array
    values: Array  # scratch: rates at the points, or the pieces' integrals
    means: Array  # scratch: of the spans' counts

    @classmethod
    def of(cls, freedom: int, layout: PointLayout, observed: Observed) -> Self:
        edges, exposure = layout.parts.edges[0], observed.piece_exposure
        spans, points = layout.parts.piece_spans, observed.points[:, 0]
        if not len(observed.span_counts):
            edges, exposure, spans = layout.record.exposure.edges, observed.exposure, spans[:0]
        return cls(
            freedom=freedom,
            points=points,
            point_counts=observed.point_counts.astype(float),
            edges=edges,
            exposure=exposure,
            spans=spans,
            span_counts=observed.span_counts.astype(float),
            values=np.zeros(max(len(points), len(edges))),
            means=np.zeros(len(observed.span_counts)),
        )


@helper
def _is_positive(prior: Array) -> bool:
    return prior[LOWER] == 0 and prior[UPPER] == math.inf


@helper
def _shears_growth(priors: Array) -> bool:
    """Return whether the growth's priors allow the sheared coordinates."""
    offset = priors[GROWTH_OFFSET]
    unbounded = is_free(offset) and offset[LOWER] == -math.inf and offset[UPPER] == math.inf
    return unbounded and _is_positive(priors[HEIGHT]) and _is_positive(priors[GROWTH_SLOPE])


@helper
def bind(x: Array, hyper: Array, priors: Array, freedom: int, sheared: int) -> float:
    """Set the free parameters from x, and return the log-Jacobian."""
    total, top = 0.0, wave.top_density(freedom)
    for j in range(len(x)):
        low, high = priors[j, LOWER], priors[j, UPPER]
        if low > -math.inf and high < math.inf:
            share = 1 / (1 + math.exp(-x[j]))
            hyper[j], total = low + (high - low) * share, total + math.log(share * (1 - share))
        elif low > -math.inf or high < math.inf:
            hyper[j] = low + math.exp(x[j]) if low > -math.inf else high - math.exp(x[j])
            total += x[j]
        elif is_free(priors[j]):
            hyper[j] = x[j]
    if sheared and _shears_growth(priors):
        share = wave.distribution(x[GROWTH_OFFSET], freedom)
        hyper[GROWTH_OFFSET] -= hyper[GROWTH_SLOPE] * hyper[CHANGE]
        hyper[HEIGHT] /= share
        hyper[GROWTH_SLOPE] *= hyper[HEIGHT] * top
        total += math.log(hyper[HEIGHT] * top / share)
    if sheared and _is_positive(priors[DECAY_SLOPE]):
        drop = abs(wave.halves(hyper, freedom, top)[1].height) + 1e-100
        hyper[DECAY_SLOPE], total = hyper[DECAY_SLOPE] * drop, total + math.log(drop)
    return total


@helper
def unbind(hyper: Array, x: Array, priors: Array, freedom: int, sheared: int) -> None:
    """Fill in x from the parameters. This is the inverse of `bind`."""
    for j in range(len(x)):
        low, high = priors[j, LOWER], priors[j, UPPER]
        if low > -math.inf:
            x[j] = math.log((hyper[j] - low) / (high - hyper[j] if high < math.inf else 1.0))
        else:
            x[j] = math.log(high - hyper[j]) if high < math.inf else hyper[j]
    growth, decay = wave.halves(hyper, freedom, wave.top_density(freedom))
    if sheared and _shears_growth(priors):
        x[GROWTH_SLOPE] = math.log(growth.rate)
        x[GROWTH_OFFSET] += growth.rate * hyper[CHANGE]
        x[HEIGHT] += math.log(wave.distribution(x[GROWTH_OFFSET], freedom))
    if sheared and _is_positive(priors[DECAY_SLOPE]):
        x[DECAY_SLOPE] -= math.log(abs(decay.height) + 1e-100)


@helper
def log_likelihood(hyper: Array, data: WaveData) -> float:
    values, means, overdispersion = data.values, data.means, hyper[OVERDISPERSION]
    events = 1 + vector.total(data.point_counts) + vector.total(data.span_counts)
    if data.freedom and hyper[HEIGHT] * data.edges[-1] > 1e8 * events:
        return -math.inf  # Student's far tail is all rounding error, which such a height would show
    wave.fill_rates(hyper, data.freedom, data.points, values)
    for i in range(len(data.points)):
        values[i] = vector.log(values[i])
    total = vector.dot(data.point_counts, values)
    wave.fill_masses(hyper, data.freedom, data.edges, values)
    vector.fill(means, 0.0)
    for piece, span in enumerate(data.spans):
        if span >= 0:
            means[span] += data.exposure[piece] * values[piece]
    expected = vector.dot(data.exposure, values)
    if overdispersion:
        total += negative_binomial.log_likelihood(data.span_counts, means, expected, overdispersion)
    else:
        for span in range(len(data.span_counts)):
            means[span] = vector.log(means[span])
        total += vector.dot(data.span_counts, means) - expected
    return total if total < math.inf else -math.inf


@compiled
def log_joint(hyper: Array, priors: Array, data: WaveData, heat: float) -> float:
    """Return the log-density of the parameters themselves, with the likelihood to the power
    `heat`.
    """
    total = 0.0
    for j in range(len(hyper)):
        total += log_prior(priors[j], hyper[j])
    return total + heat * log_likelihood(hyper, data) if total > -math.inf else -math.inf
