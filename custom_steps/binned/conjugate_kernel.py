"""Exact draws under the independent gamma prior: Gugushvili et al., Lemma 1 and Appendix C."""

import math

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.distributions.densities import ABSENT, value_in
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.moves.metropolis import (
    count_untuned,
)
from pymc_intensity.custom_steps.numerics import random
from pymc_intensity.events.storage.layout import BinLayout


class ConjugateGammaKernel(Kernel):
    """The kernel that draws the partition from its marginal posterior, and then the heights given
    it.

    There is a layout for each candidate partition. Their counts and exposure are padded with zeros,
    so a height that a partition does not use is drawn from its prior. The state is the log-heights
    and, with several candidates, the number of bins, which `numbers` gives for each. The prior's
    shape and rate per bin are `shape` and `rate`, each times the hyperparameter in its entry of
    `slots`, unless that is `ABSENT`.
    """

    moves = paper_moves = ("conjugate",)
    independent, tuning = True, 0

    def __init__(
        self,
        layouts: list[BinLayout],
        numbers: Array,
        log_prior: Array,
        shape: Array,
        rate: Array,
        slots: tuple[int, int] = (ABSENT, ABSENT),
    ) -> None:
        self.slots = slots
        self.layouts, self.numbers, self.log_prior = layouts, numbers, log_prior
        self.shape, self.rate, self.sweep_cost = shape, rate, 0.03 * len(shape)
        self._set_totals([(layout.counts, layout.exposure) for layout in layouts])

    def set_data(self, counts: Array, exposure: Array) -> None:
        self._set_totals([layout.totals(counts, exposure) for layout in self.layouts])

    def _set_totals(self, totals: list[tuple[Array, Array]]) -> None:
        self.counts, self.exposure = np.zeros((2, len(totals), len(self.shape)))
        for row, (counts, exposure) in enumerate(totals):
            self.counts[row, : len(counts)], self.exposure[row, : len(counts)] = counts, exposure
        self._hyper, self._weights = np.full(1, np.nan), self.log_prior

    def _prior(self, hyper: Array) -> tuple[Array, Array]:
        shape, rate = (value_in(hyper, slot, 1.0) for slot in self.slots)
        return self.shape * shape, self.rate * rate

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        shape, rate = self._prior(hyper)
        if len(state) > 1 and not np.array_equal(hyper, self._hyper):
            self._hyper = hyper.copy()
            self._weights = self.log_prior + log_evidences(self.counts, self.exposure, shape, rate)
        row = draw(rng, state[0], self.counts, self.exposure, self._weights, shape, rate)
        count_untuned(self.ledger[0], True)
        if len(state) > 1:
            state[1][()] = self.numbers[row]

    def rescale(self, state: list[Array], hyper: Array, log_factor: float) -> float:
        state[0] += log_factor
        return 0.0

    def log_density(self, state: list[Array], hyper: Array) -> float:
        shape, rate = self._prior(hyper)
        row = int(np.searchsorted(self.numbers, state[1])) if len(state) > 1 else 0
        weights = self.log_prior + log_evidences(self.counts, self.exposure, shape, rate)
        a, b, x = shape + self.counts[row], rate + self.exposure[row], state[0]
        conditional = a * (np.log(b) + x) - b * np.exp(x) - np.vectorize(math.lgamma)(a)
        return float(weights[row] + conditional.sum())


@helper
def log_evidence(count: float, exposure: float, shape: float, rate: float) -> float:
    """Return the log of β^α Γ(α + H) / (Γ(α) (β + E)^(α + H)): one bin's factor in Eq. (6)."""
    gammas = math.lgamma(shape + count) - math.lgamma(shape) if count else 0.0
    return gammas - shape * math.log1p(exposure / rate) - count * math.log(rate + exposure)


@compiled
def log_evidences(counts: Array, exposure: Array, shape: Array, rate: Array) -> Array:
    totals = np.zeros(len(counts))
    for row in range(len(counts)):
        for k in range(len(shape)):
            totals[row] += log_evidence(counts[row, k], exposure[row, k], shape[k], rate[k])
    return totals


@compiled
def draw(
    rng: Array,
    log_heights: Array,
    counts: Array,
    exposure: Array,
    log_weights: Array,
    shape: Array,
    rate: Array,
) -> int:
    """Draw a partition by its weight, and then ψₖ ~ Gamma(α + Hₖ, β + Eₖ) in each of its bins."""
    row = random.categorical(rng, log_weights)
    for k in range(len(log_heights)):
        log_heights[k] = random.log_gamma(rng, shape[k] + counts[row, k])
        log_heights[k] -= math.log(rate[k] + exposure[row, k])
    return row
