"""The posterior of a few positive hyperparameters, from few evaluations of a costly likelihood.

All points are their logarithms. Adaptive multiple importance sampling (Cornuet et al., 2012) starts
from the mode. A proposal is a mixture of t's, reshaped by the prior and by a quadratic that is
fitted to the log-likelihoods so far. That quadratic is in Box–Cox transforms, so that it can level
off where a scale vanishes.
"""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.quantiles import log_priors_of_points, quantiles_of

POWERS = np.array([1e-6, 0.5, 1.0, 2.0, -0.5, -1.0])
WIDE_SHARE = 0.5  # of the mixture
POOL, FREEDOM = 1024, 4.0  # of the Student t's draws, from which a proposal chooses
LEAST_RATIO, MOST_RATIO = 0.05, 20.0  # of a proposal to its Student t
TEMPER, HEADROOM = 0.85, 1.0  # of the quadratic; the latter above the best log-likelihood so far
NEAR = 10.0  # a drop of the log-posterior, beyond which a point counts less in the quadratic
BLUR = 0.25  # of the draws, in standard deviations

_pairs = cache(np.triu_indices)


def stratified(weights: Array, number: int, rng: np.random.Generator) -> Array:
    """Indices by systematic resampling, in their order."""
    shares = weights.cumsum()
    return shares.searchsorted((np.arange(number) + rng.random()) / number * shares[-1])


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A log-likelihood, less the best value that it was fitted to."""

    origin: Array
    powers: Array
    coefficients: Array

    @staticmethod
    def _design(offsets: Array, powers: Array) -> Array:
        powers = powers[..., None, :]
        own = np.expm1(np.minimum(powers * offsets, 30)) / powers
        own = np.concatenate([np.ones((*own.shape[:-1], 1)), own], axis=-1)
        first, second = _pairs(own.shape[-1])
        return own[..., first] * own[..., second]

    @classmethod
    def through(cls, points: Array, values: Array, trust: Array, powers: Array) -> Self:
        """By weighted least squares. Each of the `powers` in turn becomes the best for it."""
        origin, target = trust @ points / trust.sum(), trust * (values - values.max())
        for axis in range(len(powers)):
            tried = np.tile(powers, (len(POWERS), 1))
            tried[:, axis] = POWERS
            design = cls._design(points - origin, tried) * trust[:, None]
            gram = design.mT @ design
            gram += (1e-9 * gram + 1e-30) * np.eye(gram.shape[-1])
            found = np.linalg.solve(gram, (target @ design)[..., None])
            best = np.argmin(np.sum(((design @ found)[..., 0] - target) ** 2, axis=1))
            powers = tried[best]
        return cls(origin, powers, found[best, :, 0])

    def __call__(self, points: Array) -> Array:
        values = self._design(points - self.origin, self.powers) @ self.coefficients
        return np.minimum(values, HEADROOM)


class ReshapedStudents:
    """A mixture of Student t's times a bounded ratio, toward the prior times the `quadratic`.

    The first t has this `covariance`. Each other is as wide as the prior along one axis, since the
    likelihood may level off along it, far from the mode.
    """

    def __init__(
        self,
        priors: Array,
        centre: Array,
        covariance: Array,
        quadratic: Quadratic | None,
        rng: np.random.Generator,
    ) -> None:
        self.priors, self.centre, self.quadratic, size = priors, centre, quadratic, len(centre)
        spreads = np.diag([np.log(quantiles_of(tuple(row))).std() for row in priors])
        wide = 2 * covariance + spreads[:, None] * spreads[:, :, None]
        roots = np.linalg.cholesky(np.concatenate([covariance[None], wide]))
        shares = np.append(1 - WIDE_SHARE, np.full(size, WIDE_SHARE / size))
        self.inverses = np.linalg.inv(roots).mT
        self.heights = shares / np.diagonal(roots, axis1=1, axis2=2).prod(axis=1)
        steps = rng.normal(size=(POOL, size))
        steps /= np.sqrt(rng.chisquare(FREEDOM, (POOL, 1)) / FREEDOM)
        offsets = np.einsum("nij,nj->ni", roots[stratified(shares, POOL, rng)], steps)
        # Neighbours in this order lie near each other, so that resampling spreads out well.
        steps = offsets @ self.inverses[0]
        order = np.lexsort([steps[:, -1], *np.digitize(steps.T[-2::-1], [-2, -0.5, 0.5, 2])])
        self.pool = np.clip(centre + offsets[order], -200, 200)
        logs = self._log_ratios(self.pool, self._log_student(self.pool))
        ordered = np.sort(logs[np.isfinite(logs)])
        highest = ordered[-1 - len(ordered) // 20]  # so that a few wild points set no scale
        self.usual = highest + np.log(np.exp(np.minimum(ordered - highest, 0)).mean())
        self.ratios = self._bounded(logs)

    def _log_student(self, points: Array) -> Array:
        steps = (points - self.centre) @ self.inverses
        squares = np.einsum("cij,cij->ci", steps, steps)
        return np.log(self.heights @ (1 + squares / FREEDOM) ** (-(FREEDOM + len(self.centre)) / 2))

    def _log_ratios(self, points: Array, log_student: Array) -> Array:
        priors = log_priors_of_points(self.priors, points)
        if self.quadratic is None:
            return np.where(np.isfinite(priors), 0.0, -np.inf)
        return priors + TEMPER * self.quadratic(points) - log_student

    def _bounded(self, logs: Array) -> Array:
        ratios = np.exp(np.clip(logs - self.usual, np.log(LEAST_RATIO), np.log(MOST_RATIO)))
        return ratios * np.isfinite(logs)

    def density(self, points: Array) -> Array:
        """Up to a factor that all proposals share."""
        own = self._log_student(points)
        return np.exp(own) * self._bounded(self._log_ratios(points, own)) / self.ratios.mean()

    def draw(self, number: int, rng: np.random.Generator) -> Array:
        return self.pool[stratified(self.ratios, number, rng)]


class ImportanceSample:
    """In turn, `propose` further points, and `weigh` all of them."""

    def __init__(
        self, priors: Array, mode: Array, covariance: Array, rng: np.random.Generator
    ) -> None:
        self.priors, self.rng, self.centre, self.covariance = priors, rng, mode, 1.2 * covariance
        self.points = np.zeros((0, len(mode)))
        self.weights, self.mixture = np.zeros(0), np.zeros(0)
        self.proposals: list[tuple[ReshapedStudents, int]] = []
        self.quadratic: Quadratic | None = None

    @property
    def effective_size(self) -> float:
        return 1 / float(self.weights @ self.weights) if len(self.weights) else 0.0

    def propose(self, number: int) -> Array:
        if self.proposals:
            self._adapt()
        own = ReshapedStudents(self.priors, self.centre, self.covariance, self.quadratic, self.rng)
        new = own.draw(number, self.rng)
        earlier = sum((size * old.density(new) for old, size in self.proposals), np.zeros(number))
        self.points = np.vstack([self.points, new])
        self.mixture = np.append(self.mixture, earlier) + number * own.density(self.points)
        self.proposals.append((own, number))
        return new

    def weigh(self, log_likelihoods: Array) -> None:
        self.log_likelihoods = log_likelihoods
        self.heights = log_likelihoods + log_priors_of_points(self.priors, self.points)
        weights = np.exp(self.heights - self.heights.max()) / self.mixture
        self.weights = weights / weights.sum()

    def _moments(self) -> tuple[Array, Array]:
        centre = self.weights @ self.points
        return centre, ((self.points - centre).T * self.weights) @ (self.points - centre)

    def _adapt(self) -> None:
        size, usable = len(self.centre), np.isfinite(self.heights)
        kept = (size + 1) / (size + 1 + self.effective_size)
        self.centre, covariance = self._moments()
        self.covariance = (1 - kept) * covariance + kept * self.covariance
        trust = (1 + (self.heights.max() - self.heights[usable]) / NEAR) ** -2.0
        powers = self.quadratic.powers if self.quadratic else np.full(size, 0.5)
        known = self.points[usable], self.log_likelihoods[usable]
        self.quadratic = Quadratic.through(*known, trust, powers)

    def blurred(self, chosen: Array) -> Array:
        """The `chosen` points, moved so as to keep the mean and covariance (Liu and West, 2001)."""
        (centre, covariance), own = self._moments(), self.points[chosen]
        variances, directions = np.linalg.eigh(covariance)
        steps = self.rng.normal(size=own.shape) * np.sqrt(np.abs(variances)) @ directions.T
        moved = centre + (1 - BLUR**2) ** 0.5 * (own - centre) + BLUR * steps
        return np.where(np.isfinite(log_priors_of_points(self.priors, moved))[:, None], moved, own)
