"""Short-lived departures of the rate: their prior, their future, and their integral for LOO."""

from collections.abc import Mapping
from dataclasses import dataclass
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

NODES, WEIGHTS = roots_hermitenorm(7)
MOST_KNOTS, EVENTS_PER_KNOT = 2000, 4
FEWEST_FOR_A_VARIANCE = 3  # intervals, of which a level and a drift take two


def can_show_overdispersion(record: Record) -> bool:
    """Where the counts are too few to settle it, its prior keeps the intervals honest."""
    return record.is_counts and len(record.cells) >= FEWEST_FOR_A_VARIANCE


def can_show_noise(record: Record) -> bool:
    """With fewer data, lingering noise cannot be told from the trend, which then takes its part."""
    return len(record.cells) >= 24 and record.n_events >= (100 if record.is_counts else 200)


@dataclass(frozen=True, eq=False)
class Noise(Process):
    """Constant between `knots`, which are the data's own intervals if it is `by_interval`."""

    kind, carried_on_by = "noise", ("scale", "time")
    knots: Array
    by_interval: bool

    @classmethod
    def of(cls, record: Record) -> Self:
        """Each interval of the counts has a value of its own, unless most are empty."""
        if record.is_counts and record.breaks is not None and record.n_events >= len(record.cells):
            return cls("noise", record.breaks, True)
        number = int(np.clip(record.n_events // EVENTS_PER_KNOT, 2, MOST_KNOTS))
        return cls("noise", record.snap(np.linspace(0, record.length, number + 1)), False)

    @property
    def variable(self) -> str:
        return self.name

    @property
    def gaps(self) -> Array:
        """Each value's from the one before."""
        return np.diff(midpoints(self.knots), prepend=-np.inf)

    @property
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
        """Of one path, or of one for each scale and time."""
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
        """It forgets its last value."""
        knots = self.future_edges(outlook)
        gaps = np.diff(midpoints(knots), prepend=midpoints(self.knots)[-1])
        values = onward(rng, weights[:, -1], hyper["scale"], hyper["time"], gaps)
        return values[:, locate(knots, sites.points[:, 0])]

    def given_neighbours(self, values: Array, hyper: Draws, knots: Array) -> tuple[Array, Array]:
        """By (draw, knot), the mean and the precision of the noise there, given all the rest."""
        gaps, padded = np.append(self.gaps, np.inf), np.pad(values, [(0, 0), (1, 1)])
        before, after = (np.exp(-gaps[k] / hyper["time"][:, None]) for k in (knots, knots + 1))
        first, second = (1 / (hyper["scale"][:, None] ** 2 * (1 - r**2)) for r in (before, after))
        precision = first + after**2 * second
        linear_term = before * first * padded[:, knots] + after * second * padded[:, knots + 2]
        return linear_term / precision, precision


class OrnsteinUhlenbeck(Distribution):
    """At times with these gaps between them; the correlation over a gap is exp(−gap/time)."""

    name = "ornstein_uhlenbeck"
    signature = "(),(),(n)->(n)"

    def draw(self, rng: np.random.Generator, *parameters: Array) -> ArrayLike:
        scale, time, gaps = parameters
        return onward(rng, scale * rng.normal(size=1), scale[None], time[None], gaps)[0]

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        scale, time = (pt.shape_padright(own) for own in parameters[:2])
        gaps, first = parameters[2][..., 1:] / time, value[..., :1]
        fresh = value[..., 1:] - pt.exp(-gaps) * value[..., :-1]
        pairs = (first, scale**2), (fresh, -(scale**2) * pt.expm1(-2 * gaps))
        return -sum(pt.sum(x**2 / v + pt.log(2 * np.pi * v), axis=-1) for x, v in pairs) / 2

    def start(self, *parameters: Tensor) -> Tensor:
        return pt.zeros_like(pt.shape_padright(parameters[0]) * parameters[2])


def onward(rng: np.random.Generator, last: Array, scale: Array, time: Array, gaps: Array) -> Array:
    """By (draw, gap), the values that follow each draw's `last`."""
    values = np.empty((len(gaps), len(last)))
    for k, gap in enumerate(gaps):
        fresh = scale * np.sqrt(-np.expm1(-2 * gap / time)) * rng.normal(size=len(last))
        last = values[k] = np.exp(-gap / time) * last + fresh
    return values.T


def integrated_terms(
    counts: Array,
    means: Array,
    noise: Array,
    centre: Array,
    precision: Array,
    overdispersion: Array | None,
) -> Array:
    """The log-probabilities of counts with the `means`, if their `noise` were drawn anew.

    It has this `centre` and `precision`. The rule is Gauss–Hermite, around the integrand's peak.
    """
    temper, peak = 1.0 if overdispersion is None else 1 / (1 + overdispersion[:, None]), noise
    for _ in range(3):
        there = means * np.exp(peak - noise)
        curvature = precision + temper * there
        slope = log_probabilities(counts, there, overdispersion)[1] - precision * (peak - centre)
        peak = peak + np.clip(slope / curvature, -1, 1)
    logs = []
    for node, weight in zip(NODES, WEIGHTS, strict=True):
        at = peak + node / np.sqrt(curvature)
        terms = log_probabilities(counts, means * np.exp(at - noise), overdispersion)[0]
        logs.append(terms - precision * (at - centre) ** 2 / 2 + node**2 / 2 + np.log(weight))
    return logsumexp(logs, axis=0) + np.log(precision / curvature / (2 * np.pi)) / 2
