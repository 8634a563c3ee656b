"""Overdispersed counts, for any kernel that takes new data.

| move | updates |
| --- | --- |
| `overdispersion` | φ given the rate, with the table counts summed out |

Each turn then draws the table counts. They are Poisson counts of the same rate under a smaller
exposure, and the rate's own moves take them as such. They live only within a turn.
"""

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.distributions import negative_binomial
from pymc_intensity.custom_steps.distributions.densities import is_free, log_prior, log_prior_of_log
from pymc_intensity.custom_steps.moves.alternation import Alternating, Rate
from pymc_intensity.custom_steps.moves.metropolis import (
    ENABLED,
    SCALE,
    accept_or_restore,
    count_proposal,
    propose_multiple,
)
from pymc_intensity.custom_steps.numerics import vector


class OverdispersedKernel(Alternating):
    """The kernel of a rate with negative binomial counts. φ is the last hyperparameter."""

    added_moves = ("overdispersion",)

    def __init__(self, rate: Rate) -> None:
        counts = rate.record.cells.counts
        super().__init__(rate, 40 + 0.05 * len(counts) + 0.03 * np.sqrt(counts).sum())

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        for _ in range(sweeps):
            means = self.expected(state, hyper)
            update(rng, self.counts, means, hyper[-1:], self.priors[-1], self.ledger[-1], tune)
            if self.rate_moves:
                exposure = self.exposure * negative_binomial.table_exposure(hyper[-1])
                self.inner.set_data(self.tables(rng, means, hyper[-1]), exposure)
                self.run_rate(rng, state, hyper, tune)

    def log_density(self, state: list[Array], hyper: Array) -> float:
        rest, means = self.rate_density(state, hyper)
        of_counts = negative_binomial.log_likelihood(self.counts, means, means.sum(), hyper[-1])
        return rest + of_counts + log_prior(self.priors[-1], hyper[-1])


@compiled
def update(
    rng: Array,
    counts: Array,
    means: Array,
    overdispersion: Array,
    prior: Array,
    move: Array,
    tune: bool,
) -> None:
    """Move φ by two steps of a random walk, given the cells' means."""
    if not (move[ENABLED] and is_free(prior)):
        return
    work = np.empty((2, len(counts)))
    current = _log_target(counts, means, overdispersion[0], prior, work)
    for _ in range(2):
        old = propose_multiple(rng, overdispersion, 0, move[SCALE])
        proposed = _log_target(counts, means, overdispersion[0], prior, work)
        accepted = accept_or_restore(rng, proposed - current, overdispersion, 0, old)
        current = proposed if accepted else current
        count_proposal(move, accepted, tune, 0.44)


@helper
def _log_target(
    counts: Array, means: Array, overdispersion: float, prior: Array, work: Array
) -> float:
    negative_binomial.fill_terms(counts, means, overdispersion, work[0], work[1])
    return vector.total(work[0]) + log_prior_of_log(prior, overdispersion)
