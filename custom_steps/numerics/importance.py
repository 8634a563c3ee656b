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

# The powers that are tried for each axis. The first stands for the logarithm.
BOX_COX_POWERS = np.array([1e-6, 0.5, 1.0, 2.0, -0.5, -1.0])
# The share of a proposal's mixture that goes to the wide t's. A judgement.
WIDE_SHARE = 0.5
# The draws of the t's from which a proposal chooses its points. A judgement.
POOL_SIZE = 1024
# The t's have so many, so that their tails are heavy. A judgement.
DEGREES_OF_FREEDOM = 4.0
# The least density of a proposal relative to its t's, so that a poor quadratic hides nothing. A
# judgement.
LEAST_RATIO = 0.05
# The largest such ratio. A judgement.
MOST_RATIO = 20.0
# The quadratic is multiplied by this, which widens the proposal. A judgement.
QUADRATIC_TEMPER = 0.85
# The most by which the quadratic may exceed the best log-likelihood so far. A judgement.
HEADROOM = 1.0
# A point whose log-posterior lies further below the best counts much less in the quadratic. A
# judgement.
TRUSTED_DROP = 10.0
# The jitter that `blurred` adds to the draws, in standard deviations. A judgement.
BLUR = 0.25

_pairs = cache(np.triu_indices)


def stratified(weights: Array, number: int, rng: np.random.Generator) -> Array:
    """Draw indices by systematic resampling, and return them in order."""
    shares = weights.cumsum()
    return shares.searchsorted((np.arange(number) + rng.random()) / number * shares[-1])


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A quadratic in Box–Cox transforms that stands for a log-likelihood, less its best value so
    far.
    """

    origin: Array
    powers: Array
    coefficients: Array

    @staticmethod
    def _design(offsets: Array, powers: Array) -> Array:
        powers = powers[..., None, :]
        features = np.expm1(np.minimum(powers * offsets, 30)) / powers
        features = np.concatenate([np.ones((*features.shape[:-1], 1)), features], axis=-1)
        first, second = _pairs(features.shape[-1])
        return features[..., first] * features[..., second]

    @classmethod
    def through(cls, points: Array, values: Array, trust: Array, powers: Array) -> Self:
        """Fit the quadratic by weighted least squares, choosing the best power for each axis in
        turn.
        """
        origin, target = trust @ points / trust.sum(), trust * (values - values.max())
        for axis in range(len(powers)):
            tried = np.tile(powers, (len(BOX_COX_POWERS), 1))
            tried[:, axis] = BOX_COX_POWERS
            design = cls._design(points - origin, tried) * trust[:, None]
            gram = design.mT @ design
            gram += (1e-9 * gram + 1e-30) * np.eye(gram.shape[-1])
            coefficients = np.linalg.solve(gram, (target @ design)[..., None])
            best = np.argmin(np.sum(((design @ coefficients)[..., 0] - target) ** 2, axis=1))
            powers = tried[best]
        return cls(origin, powers, coefficients[best, :, 0])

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
        steps = rng.normal(size=(POOL_SIZE, size))
        steps /= np.sqrt(rng.chisquare(DEGREES_OF_FREEDOM, (POOL_SIZE, 1)) / DEGREES_OF_FREEDOM)
        offsets = np.einsum("nij,nj->ni", roots[stratified(shares, POOL_SIZE, rng)], steps)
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
        return np.log(
            self.heights
            @ (1 + squares / DEGREES_OF_FREEDOM) ** (-(DEGREES_OF_FREEDOM + len(self.centre)) / 2)
        )

    def _log_ratios(self, points: Array, log_student: Array) -> Array:
        priors = log_priors_of_points(self.priors, points)
        if self.quadratic is None:
            return np.where(np.isfinite(priors), 0.0, -np.inf)
        return priors + QUADRATIC_TEMPER * self.quadratic(points) - log_student

    def _bounded(self, logs: Array) -> Array:
        ratios = np.exp(np.clip(logs - self.usual, np.log(LEAST_RATIO), np.log(MOST_RATIO)))
        return ratios * np.isfinite(logs)

    def density(self, points: Array) -> Array:
        """Return the proposal's density, up to a factor that all proposals share."""
        log_student = self._log_student(points)
        return (
            np.exp(log_student)
            * self._bounded(self._log_ratios(points, log_student))
            / self.ratios.mean()
        )

    def draw(self, number: int, rng: np.random.Generator) -> Array:
        return self.pool[stratified(self.ratios, number, rng)]


class ImportanceSample:
    """An adaptive importance sample. Call `propose` for further points and `weigh` for all, in
    turn.
    """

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
        proposal = ReshapedStudents(
            self.priors, self.centre, self.covariance, self.quadratic, self.rng
        )
        new = proposal.draw(number, self.rng)
        earlier = sum((size * old.density(new) for old, size in self.proposals), np.zeros(number))
        self.points = np.vstack([self.points, new])
        self.mixture = np.append(self.mixture, earlier) + number * proposal.density(self.points)
        self.proposals.append((proposal, number))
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
        """Refit the centre, the covariance and the quadratic to the weighted points so far."""
        size, usable = len(self.centre), np.isfinite(self.heights)
        kept = (size + 1) / (size + 1 + self.effective_size)
        self.centre, covariance = self._moments()
        self.covariance = (1 - kept) * covariance + kept * self.covariance
        trust = (1 + (self.heights.max() - self.heights[usable]) / TRUSTED_DROP) ** -2.0
        powers = self.quadratic.powers if self.quadratic else np.full(size, 0.5)
        known = self.points[usable], self.log_likelihoods[usable]
        self.quadratic = Quadratic.through(*known, trust, powers)

    def blurred(self, chosen: Array) -> Array:
        """Return the `chosen` points with a jitter that keeps their mean and covariance (Liu and
        West, 2001).
        """
        (centre, covariance), points = self._moments(), self.points[chosen]
        variances, directions = np.linalg.eigh(covariance)
        steps = self.rng.normal(size=points.shape) * np.sqrt(np.abs(variances)) @ directions.T
        moved = centre + (1 - BLUR**2) ** 0.5 * (points - centre) + BLUR * steps
        return np.where(
            np.isfinite(log_priors_of_points(self.priors, moved))[:, None], moved, points
        )
