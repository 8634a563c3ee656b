"""Define the terms for jumps of the level, and for shocks, after which the rate returns.

Each kind has a spike-and-slab prior: at most times nothing happens, and at a few the log-rate moves
by a normal amount. Those times are set where the data put them, so that only the sizes are sampled.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Prior
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Outlook
from pymc_intensity.models.log_linear.expressions import Sites
from pymc_intensity.models.log_linear.scan import SPREAD
from pymc_intensity.models.log_linear.term import Effect, Entries

# The share of passing shocks that outlast a time falls as this power of it. It is a judgement.
DURATION_TAIL_POWER = 3.0


@dataclass(frozen=True, eq=False)
class Jumps(Effect):
    """Changes of the level at these `times`. The last is permanent with probability `lasting`."""

    kind, spread = "jumps", SPREAD
    length: float
    times: list[float]
    lasting: float

    @cached_property
    def table(self) -> Array:
        return np.tri(len(self.times) + 1, len(self.times), -1)

    def entries(self, sites: Sites) -> Entries:
        return Entries.one(np.searchsorted(self.times, sites.elapsed), np.ones(len(sites)))

    def future(
        self, weights: Array, hyper: Draws, sites: Sites, outlook: Outlook, rng: np.random.Generator
    ) -> Array:
        """Draw the future level, in which the last jump may be undone.

        New jumps come as often as the past ones did, in either direction.
        """
        assert sites.edges is not None
        age, size = self.length - self.times[-1], len(weights)
        ends = self.times[-1] + age * (1 + rng.pareto(DURATION_TAIL_POWER, size)) - sites.lead
        is_undone = (rng.random(size) > self.lasting)[:, None] & (sites.edges[1:] > ends[:, None])
        level = self.values(weights, self.entries(sites)) - is_undone * weights[:, -1:]
        signed_sizes = weights * rng.choice([-1, 1], weights.shape)
        return level + _recurring(
            rng, signed_sizes, np.full(len(self.times), np.inf), self.length, sites
        )


@dataclass(frozen=True, eq=False)
class Shocks(Effect):
    """Changes of the log-rate that last from each of the `starts` to its end. They may overlap."""

    kind = "shocks"
    length: float
    starts: list[float]
    ends: list[float]

    @property
    def hyperpriors(self) -> dict[str, Prior]:
        return {"amplitude": SPREAD}

    @cached_property
    def _cuts(self) -> Array:
        return np.unique([*self.starts, *self.ends])

    @cached_property
    def table(self) -> Array:
        """The table, with a row for each stretch before, between and after the cuts."""
        opening = np.append(-np.inf, self._cuts)[:, None]
        return ((opening >= self.starts) & (opening < self.ends)) * len(self.starts) ** 0.5

    def entries(self, sites: Sites) -> Entries:
        return Entries.one(np.searchsorted(self._cuts, sites.elapsed), np.ones(len(sites)))

    def sizes(self, weights: Array) -> Array:
        """Return each shock's change of the log-rate, by (draw, shock)."""
        return weights * len(self.starts) ** 0.5

    def lone(self, knots: Array) -> Array:
        """Return for each interval between `knots` the shock that covers just that one, or −1."""
        first, stop = knots.searchsorted(self.starts), knots.searchsorted(self.ends)
        shocks, one_interval_long = np.full(len(knots) - 1, -1), np.flatnonzero(stop == first + 1)
        shocks[first[one_interval_long]] = one_interval_long
        return shocks

    def future(
        self, weights: Array, hyper: Draws, sites: Sites, outlook: Outlook, rng: np.random.Generator
    ) -> Array:
        """Draw future shocks, which come as often as the past ones and have their sizes."""
        lengths = np.subtract(self.ends, self.starts)
        known = self.values(weights, self.entries(sites))  # where a panel has seen that time
        return known + _recurring(rng, self.sizes(weights), lengths, self.length, sites)


def _recurring(
    rng: np.random.Generator, sizes: Array, lengths: Array, window: float, sites: Sites
) -> Array:
    """Draw the sum of shocks that each recur once a `window` on average, by (draw, site).

    The largest is taken as one of a kind, or a single extreme day would widen every forecast.
    """
    assert sites.edges is not None
    middles, (first, last) = sites.points[:, 0], sites.edges[[0, -1]]
    kept = np.argsort(np.abs(sizes).mean(axis=0))[:-1]
    changes = np.zeros((len(sizes), len(sites) + 1))
    for k in kept:
        draws = np.repeat(np.arange(len(sizes)), rng.poisson((last - first) / window, len(sizes)))
        starts = rng.uniform(first, last, len(draws))
        np.add.at(changes, (draws, middles.searchsorted(starts)), sizes[draws, k])
        np.add.at(changes, (draws, middles.searchsorted(starts + lengths[k])), -sizes[draws, k])
    return changes[:, :-1].cumsum(axis=1)
