"""Choose inducing points greedily, by Algorithm 1 of Kom Samo and Roberts (2015)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._types import Array, Length
from pymc_intensity.custom_steps.gaussian_process.basis import JITTER
from pymc_intensity.custom_steps.hyperparameters import Prior
from pymc_intensity.events import Events, checks
from pymc_intensity.events.storage.exposure import box_edges, midpoints
from pymc_intensity.events.storage.record import Record, product_points
from pymc_intensity.models.builder import Builder
from pymc_intensity.models.gaussian_process.covariance import Covariance, gp_hyperparameters

# The sampler factorises the inducing points' covariance often, at a cost that grows with the cube.
MAX_INDUCING = 500
# The boxes along each axis, by dimension, for about 1,000 in all. Their corners are the candidates.
BOXES = {1: 512, 2: 32, 3: 10}


@dataclass(frozen=True, eq=False)
class InducingPoints:
    """The inducing `points` in the order chosen, and the `utility` of the first 1, 2, … of them.

    The utility is Eq. (14) over its limit: the share of the prior variance of log λ at the events
    that the points explain.
    """

    points: Any
    utility: pd.Series

    def __repr__(self) -> str:
        return f"{len(self.utility)} inducing points, with utility {self.utility.iloc[-1]:.3f}"


def inducing_points(
    events: Events,
    *,
    utility: float = 0.95,
    number: int | None = None,
    kernel: str = "squared_exponential",
    amplitude: Prior | None = None,
    length_scale: Prior | Length | Sequence[Prior] | None = None,
    periodic: bool | None = None,
    samples: int = 20,
    coverage: float = 0.0,
) -> InducingPoints:
    """Add, one at a time, the point that explains most of the variance at the events.

    Pass the result to `sparse_gp` as `inducing`.

    Parameters
    ----------
    events : Events
    utility : float
        Stop on reaching it.
    number : int
        Choose this many instead.
    kernel, amplitude, length_scale, periodic
        As for `sparse_gp`.
    samples : int
        N, the draws of the hyperparameters from their prior. They are stratified, not random.
    coverage : float
        The share of the utility that comes from the whole window, and not from the events.

    Examples
    --------
    >>> from pymc_intensity import datasets
    >>> chosen = inducing_points(datasets.coal(), number=3, length_scale=30)
    >>> chosen.utility.is_monotonic_increasing
    True
    """
    builder = Builder("inducing_points", events, dimensions=(1, 2, 3))
    covariance = Covariance.chosen(builder.record, kernel, periodic)
    if not (checks.is_number(coverage) and 0 <= coverage <= 1):
        raise ValueError(f"coverage must lie from 0 to 1, not {coverage!r}.")
    levels = (np.arange(checks.positive_integer("samples", samples, 100)) + 0.5) / samples
    rng, hyper = np.random.default_rng(0), gp_hyperparameters(builder, amplitude, length_scale)
    draws = np.array([[h.quantile(p) for p in rng.permutation(levels)] for h in hyper.values()]).T
    goal = checks.probability("utility", utility) if number is None else 1.0
    most = (
        MAX_INDUCING if number is None else checks.positive_integer("number", number, MAX_INDUCING)
    )
    points, utilities = choose(builder.record, covariance, draws, coverage, goal, most)
    index = pd.RangeIndex(1, len(points) + 1, name="inducing points")
    labels = events.axis.labels(points[:, 0]) if events.ndim == 1 else events.axis.places(points)
    return InducingPoints(labels, pd.Series(utilities, index, name="utility"))


def targets(record: Record, coverage: float) -> tuple[Array, Array]:
    """Return the places whose variance is to be explained, and weights that add up to 1.

    Events count through their mean in each of about a thousand boxes. That is the one pass over
    them, and it bounds the memory.
    """
    side, (points, counts) = BOXES[record.ndim], record.tallies
    index = np.minimum((points * (side / record.lengths)).astype(int), side - 1)
    boxes, size = np.ravel_multi_index(tuple(index.T), (side,) * record.ndim), side**record.ndim
    edges = box_edges(record.lengths, side)
    even = product_points(tuple(map(midpoints, edges)))
    spread: Array | float = (coverage if record.n_events else 1.0) / size
    if record.region is not None:
        covered = record.region.areas(edges)
        spread = spread * covered / covered.mean()
    shares = counts * ((1 - coverage) / max(record.n_events, 1))
    weights = np.bincount(boxes, shares, size) + spread
    sums = (
        np.column_stack([np.bincount(boxes, shares * x, size) for x in points.T])
        + np.reshape(spread, (-1, 1)) * even
    )
    return sums[weights > 0] / weights[weights > 0, None], weights[weights > 0]


def choose(
    record: Record,
    covariance: Covariance,
    draws: Array,
    coverage: float,
    goal: float,
    most: int,
    spacings: Array | None = None,
) -> tuple[Array, Array]:
    """Return the chosen offsets and their utilities, for `draws` of (amplitude, length scales).

    Each new point adds a row to a Cholesky factor, from which every candidate's gain is updated.
    The candidates are a lattice, with the given `spacings` or else a fine one.
    """
    sites, weights = targets(record, coverage)
    steps = np.full(record.ndim, BOXES[record.ndim])
    if spacings is not None:
        steps = np.ceil(record.lengths / spacings - 1e-6).astype(int)
    sides = box_edges(record.lengths, steps)
    candidates = product_points(sides)[: -1 if covariance.period else None]
    shares, weights = draws[:, 0] ** 2 / np.sum(draws[:, 0] ** 2), np.sqrt(weights)
    cross = np.array([covariance.between(candidates, sites, d[1:]) * weights for d in draws])
    explained = np.einsum("nct,nct->nc", cross, cross)
    variance = np.full(explained.shape, 1 + JITTER)
    at_candidates, at_sites = (np.zeros((len(draws), most, len(x))) for x in (candidates, sites))
    chosen: list[int] = []
    utilities = [0.0]
    while len(chosen) < min(most, len(candidates)) and utilities[-1] < goal:
        gains = shares @ (np.maximum(explained, 0) / variance)
        gains[chosen] = -1
        # Rounding must not decide between mirror images, or the unit of time would.
        best, k = int(np.argmax(gains >= gains.max() * (1 - 1e-6))), len(chosen)
        for n, draw in enumerate(draws):
            old_candidates, old_sites = at_candidates[n, :k], at_sites[n, :k]
            old, pivot = old_candidates[:, best], np.sqrt(variance[n, best])
            correlations = covariance.between(candidates[best, None], candidates, draw[1:])[0]
            v = at_candidates[n, k] = (correlations - old @ old_candidates) / pivot
            u = at_sites[n, k] = (cross[n, best] - old @ old_sites) / pivot
            explained[n] -= v * (
                2 * (cross[n] @ u - (old_sites @ u) @ old_candidates) - v * (u @ u)
            )
            variance[n] = np.maximum(variance[n] - v**2, JITTER)
        chosen.append(best)
        utilities.append(
            min(utilities[-1] + shares @ np.sum(at_sites[:, k] ** 2, axis=1), 1 - 1e-12)
        )
    return candidates[chosen], np.array(utilities[1:])
