"""Define the noise of the log-rate: its prior, its future, and its integral for LOO.

The noise is an Ornstein–Uhlenbeck process, taken at the middles of the intervals between knots.
Over a gap g, with r = exp(−g / time),

    uₖ ~ Normal(r · uₖ₋₁, scale · √(1 − r²))
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy.special import logsumexp, roots_hermitenorm

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.negative_binomial import log_probabilities
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Prior, Tensor
from pymc_intensity.custom_steps.log_linear.blocks import Block, Tridiagonal
from pymc_intensity.events.storage.exposure import locate, midpoints
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.builder import Builder
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Outlook
from pymc_intensity.models.distributions import Distribution
from pymc_intensity.models.log_linear.expressions import Sites
from pymc_intensity.models.log_linear.term import Process
from pymc_intensity.models.priors import usual_prior

# The Gauss–Hermite rule by which one value of the noise is integrated out.
NODES, WEIGHTS = roots_hermitenorm(7)
# Noise that does not follow the data's intervals has at most so many values. It is a judgement.
MOST_KNOTS = 2000
# Up to that limit, it has one value for so many events. It is a judgement.
EVENTS_PER_KNOT = 4
# The fewest intervals that can show a variance, since a level and a drift take two.
FEWEST_FOR_A_VARIANCE = 3


def can_show_overdispersion(record: Record) -> bool:
    """Return whether the record has enough counts to be given an overdispersion by default.

    Where the counts are too few to settle it, its prior keeps the intervals honest.
    """
    return record.is_counts and len(record.cells) >= FEWEST_FOR_A_VARIANCE


def can_show_noise(record: Record) -> bool:
    """Return whether the record has enough data to be given noise by default.

    With fewer, lingering noise cannot be told from the trend, which then takes its part.
    """
    return len(record.cells) >= 24 and record.n_events >= (100 if record.is_counts else 200)


@dataclass(frozen=True, eq=False)
class Noise(Process):
    """Noise that is constant between `knots`. If `by_interval`, they are the data's own breaks."""

    kind, carried_on_by = "noise", ("scale", "time")
    knots: Array
    by_interval: bool

    @classmethod
    def of(cls, record: Record) -> Self:
        """Return the noise for a record.

        Counts get a value for each interval, unless they average less than one. Other data get even
        knots.
        """
        if record.is_counts and record.breaks is not None and record.n_events >= len(record.cells):
            return cls("noise", record.breaks, True)
        number = int(np.clip(record.n_events // EVENTS_PER_KNOT, 2, MOST_KNOTS))
        return cls("noise", record.snap(np.linspace(0, record.length, number + 1)), False)

    @property
    def variable(self) -> str:
        return self.name

    @property
    def gaps(self) -> Array:
        """The time from each value's predecessor to it, which is infinite for the first."""
        return np.diff(midpoints(self.knots), prepend=-np.inf)

    @cached_property
    def width(self) -> float:
        return float(np.median(np.diff(self.knots)))

    @property
    def hyperpriors(self) -> dict[str, Prior]:
        return {
            "scale": usual_prior(pm.HalfStudentT, 3, 0.3),
            "time": usual_prior(pm.LogNormal, np.log(3 * self.width), 1.25),
        }

    def add_to(self, builder: Builder, hyper: Mapping[str, Hyperparameter]) -> Tensor:
        builder.model.add_coord("knot", np.arange(len(self.knots) - 1))
        law = self.prior(hyper["scale"].tensor, hyper["time"].tensor)
        return builder.model.register_rv(law, self.variable, dims=("knot",))

    def prior(self, scale: Tensor, time: Tensor) -> Tensor:
        """Return the distribution of one path, or of one path for each scale and time."""
        gaps = np.minimum(self.gaps, self.knots[-1])  # the first is not used
        return OrnsteinUhlenbeck.dist(scale, time, gaps)

    def block(self, names: Mapping[str, str]) -> Block:
        return Tridiagonal(self.gaps, names["scale"], names["time"])

    def knots_at(self, points: Array) -> Array:
        return locate(self.knots, points[:, 0])

    def future_edges(self, outlook: Outlook) -> Array:
        if self.by_interval:
            return outlook.edges
        number = np.ceil((outlook.end - outlook.start) / self.width)
        return outlook.start + self.width * np.arange(number + 1)

    def future(
        self, weights: Array, hyper: Draws, sites: Sites, outlook: Outlook, rng: np.random.Generator
    ) -> Array:
        """Draw the noise beyond the window, where it gradually forgets its last value."""
        knots = self.future_edges(outlook)
        gaps = np.diff(midpoints(knots), prepend=midpoints(self.knots)[-1])
        values = continue_noise(rng, weights[:, -1], hyper["scale"], hyper["time"], gaps)
        return values[:, locate(knots, sites.points[:, 0])]

    def given_neighbours(self, values: Array, hyper: Draws, knots: Array) -> tuple[Array, Array]:
        """Return the noise's mean and precision at `knots` given the rest, by (draw, knot)."""
        gaps, padded = np.append(self.gaps, np.inf), np.pad(values, [(0, 0), (1, 1)])
        before, after = (np.exp(-gaps[k] / hyper["time"][:, None]) for k in (knots, knots + 1))
        first, second = (1 / (hyper["scale"][:, None] ** 2 * (1 - r**2)) for r in (before, after))
        precision = first + after**2 * second
        linear_term = before * first * padded[:, knots] + after * second * padded[:, knots + 2]
        return linear_term / precision, precision


class OrnsteinUhlenbeck(Distribution):
    """A stationary Ornstein–Uhlenbeck process, at times with given gaps between them.

    Its parameters are the scale, the time and the gaps. The correlation over a gap is
    exp(−gap/time).
    """

    name = "ornstein_uhlenbeck"
    signature = "(),(),(n)->(n)"

    def draw(self, rng: np.random.Generator, *parameters: Array) -> ArrayLike:
        scale, time, gaps = parameters
        return continue_noise(rng, scale * rng.normal(size=1), scale[None], time[None], gaps)[0]

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        scale, time = (pt.shape_padright(parameter) for parameter in parameters[:2])
        gaps, first = parameters[2][..., 1:] / time, value[..., :1]
        innovations = value[..., 1:] - pt.exp(-gaps) * value[..., :-1]
        pairs = (first, scale**2), (innovations, -(scale**2) * pt.expm1(-2 * gaps))
        return -sum(pt.sum(x**2 / v + pt.log(2 * np.pi * v), axis=-1) for x, v in pairs) / 2

    def start(self, *parameters: Tensor) -> Tensor:
        return pt.zeros_like(pt.shape_padright(parameters[0]) * parameters[2])


def continue_noise(
    rng: np.random.Generator, last: Array, scale: Array, time: Array, gaps: Array
) -> Array:
    """Draw the Ornstein–Uhlenbeck values that follow each draw's `last`, by (draw, gap)."""
    values = np.empty((len(gaps), len(last)))
    for k, gap in enumerate(gaps):
        innovation = scale * np.sqrt(-np.expm1(-2 * gap / time)) * rng.normal(size=len(last))
        last = values[k] = np.exp(-gap / time) * last + innovation
    return values.T


def integrated_terms(
    counts: Array,
    means: Array,
    noise: Array,
    centre: Array,
    precision: Array,
    overdispersion: Array | None,
) -> Array:
    """Return the log-probabilities of the counts, with each one's noise integrated out.

    The `means` hold at the present `noise`, whose prior is normal with this `centre` and
    `precision`. The rule is adaptive Gauss–Hermite quadrature: three Newton steps find the
    integrand's peak.
    """
    temper, peak = 1.0 if overdispersion is None else 1 / (1 + overdispersion[:, None]), noise
    for _ in range(3):
        peak_means = means * np.exp(peak - noise)
        curvature = precision + temper * peak_means
        slope = log_probabilities(counts, peak_means, overdispersion)[1] - precision * (
            peak - centre
        )
        peak = peak + np.clip(slope / curvature, -1, 1)
    logs = []
    for node, weight in zip(NODES, WEIGHTS, strict=True):
        at = peak + node / np.sqrt(curvature)
        terms = log_probabilities(counts, means * np.exp(at - noise), overdispersion)[0]
        logs.append(terms - precision * (at - centre) ** 2 / 2 + node**2 / 2 + np.log(weight))
    return logsumexp(logs, axis=0) + np.log(precision / curvature / (2 * np.pi)) / 2
