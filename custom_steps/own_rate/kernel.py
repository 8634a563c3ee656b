"""A zoo model's kernel, for its curve f within a rate a·f + b, given all that a and b are made of.

Such a rate is two Poisson processes, so each turn allots the events to one or the other. Those of
a·f are the curve's own events under an exposure times a, and its moves take them as such. A count's
share is also allotted among its interval's quadrature nodes. The allotment lasts one turn.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled
from pymc_intensity.custom_steps.moves.alternation import Alternating, Rate
from pymc_intensity.custom_steps.numerics import random

# A floor on the exposure, as a share of its largest value. A kernel needs it above zero wherever it
# was.
LEAST_EXPOSURE_SHARE = 1e-12


class AllottingKernel(Alternating):
    """The kernel of a curve f within a·f + b, which allots the events to one part or the other.

    A *source* is an event or a counted interval, with `totals` events and a run of *entries*.
    Source s has those from `starts[s]` to `starts[s + 1]`, and `tally_of` gives each entry's tally
    in the rate's record. `at_tallies` gives log f there, from the state and `hyper`.
    """

    added_moves = ()

    def __init__(
        self,
        rate: Rate,
        at_tallies: Callable[[list[Array], Array], Array],
        totals: Array,
        starts: Array,
        tally_of: Array,
    ) -> None:
        self.at_tallies, self.totals, self.starts, self.tally_of = (
            at_tallies,
            totals,
            starts,
            tally_of,
        )
        self.conditions: tuple[Array, ...] = ()
        super().__init__(rate, 60 + 0.03 * len(tally_of))

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        if self.conditions:
            self.condition(*self.conditions)

    def condition(self, exposure: Array, weights: Array, rest: Array) -> None:
        """Set the present a and b.

        `exposure` is a·e on each piece of the exposure, `weights` is a times its weight at each
        entry, and `rest` is the weighted b of each source.
        """
        if min(exposure.min(), weights.min(initial=0), rest.min(initial=0)) < 0:
            raise ValueError(
                "A factor of a latent curve, or what is added to it, has gone negative, and the "
                "curve's own step cannot follow that. Keep both positive, or pass nuts_sampler."
            )
        built = self.rate.record.exposure.values
        floor = LEAST_EXPOSURE_SHARE * max(exposure.max(), LEAST_EXPOSURE_SHARE) * (built > 0)
        self.conditions = exposure, weights, rest
        self.exposure, self.weights, self.rest = np.maximum(exposure, floor), weights, rest

    def set_data(self, counts: Array, exposure: Array) -> None:
        raise NotImplementedError("Its data are those of the model's observed variables.")

    def _masses(self, state: list[Array], hyper: Array) -> tuple[Array, Array]:
        """Return log f at the tallies, and the weighted a·f at the entries."""
        logs = np.maximum(self.at_tallies(state, hyper), -600)
        return logs, self.weights * np.exp(logs[self.tally_of])

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        for _ in range(sweeps):
            masses = self._masses(state, hyper)[1]
            counts = allot(rng, self.totals, self.starts, self.tally_of, masses, self.rest)
            self.inner.set_data(counts, self.exposure)
            self.run_rate(rng, state, hyper, tune)

    def log_density(self, state: list[Array], hyper: Array) -> float:
        """Return the target. The curve's density holds the term of one event at each tally, which
        is taken out.
        """
        logs, masses = self._masses(state, hyper)
        self.inner.set_data(np.ones(len(logs), np.int64), self.exposure)
        means = self.rest + np.add.reduceat(masses, self.starts[:-1])
        return float(
            self.inner.log_density(state, hyper) - logs.sum() + self.totals @ np.log(means)
        )


@compiled
def allot(
    rng: Array, totals: Array, starts: Array, tally_of: Array, masses: Array, rest: Array
) -> Array:
    """Share each source's events among its entries and its `rest`, and return each tally's
    count.
    """
    counts = np.zeros(len(tally_of), np.int64)
    weights, shares = np.empty(len(tally_of) + 1), np.empty(len(tally_of) + 1, np.int64)
    for s in range(len(totals)):
        first, size = starts[s], starts[s + 1] - starts[s]
        weights[0], shares[0] = rest[s], 0
        for j in range(size):
            weights[1 + j], shares[1 + j] = masses[first + j], 0
        random.add_multinomial(rng, totals[s], weights[: size + 1], shares)
        for j in range(size):
            counts[tally_of[first + j]] = shares[1 + j]
    return counts
