"""The additive model around the trend of another model, whose kernel takes turns with its own.

The trend sees the exposure times the effects, and the effects see it times the trend. One more
move, `trade`, changes a slow effect and tilts the trend against it: each alone would be held in
place by the other.
"""

from collections.abc import Sequence

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps import negative_binomial
from pymc_intensity.custom_steps.alternation import Alternating, Rate
from pymc_intensity.custom_steps.compiled import compiled
from pymc_intensity.custom_steps.log_linear.density import OVERDISPERSION
from pymc_intensity.custom_steps.log_linear.kernel import AdditiveKernel
from pymc_intensity.custom_steps.metropolis import ENABLED, SCALE, count_proposal, count_untuned
from pymc_intensity.custom_steps.random import uniform


class TrendAndEffectsKernel(Alternating):
    """The rate's cells are the rows, and also its exposure's observed pieces.

    `slow` has, for each effect that a trend can mimic, its column of the design on all pieces.
    """

    own_moves = (*AdditiveKernel.moves, "trade")

    def __init__(self, rate: Rate, effects: AdditiveKernel, slow: dict[int, Array]) -> None:
        self.effects, self.slow, record = effects, slow, rate.record
        self.observed, self.counts = record.cells.observed, record.cells.counts.astype(float)
        overhead = 150 + 0.05 * len(self.counts)
        super().__init__(rate, effects.sweep_cost + overhead * (1 + 2 * bool(slow)))

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        self.effects.start(priors[self.rate.hypers :], moves)
        self.scales = np.zeros((len(self.slow), self.ledger.shape[1])) + self.ledger[-1]
        self.scales[:, SCALE] = 0.05

    def _of_effects(self, state: list[Array], hyper: Array) -> tuple[list[Array], Array]:
        return state[self.rate.states :], hyper[self.rate.hypers :]

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        effects, record, own = self.effects, self.rate.record, self._of_effects(state, hyper)
        effects.ledger = self.ledger[self.first : -1]
        for _ in range(sweeps):
            if self.slow and self.ledger[-1, ENABLED]:
                self._trade(rng, state, hyper, tune)
            effects.set_rows(self.counts, self.rate.expected(*self.of_rate(state, hyper)))
            effects.run(rng, *own, 1, tune)
            if self.rate_moves:
                rows, excess = effects.problem.rows, own[1][OVERDISPERSION]
                counts, exposure = record.tallies[1], record.exposure.values.copy()
                exposure[self.observed] *= np.exp(np.clip(rows.logs, -200, 200))
                if excess > 0:
                    counts = negative_binomial.draw_tables(rng, self.counts, rows.means, excess)
                    exposure *= negative_binomial.table_exposure(excess)
                self.inner.set_data(counts, exposure)
                self.run_rate(rng, state, hyper, tune)

    def _trade(self, rng: Array, state: list[Array], hyper: Array, tune: bool) -> None:
        pick, size, chance = _uniforms(rng)
        which = int(pick * len(self.slow))
        (k, column), move = list(self.slow.items())[which], self.scales[which]
        change, proposal = (2 * size - 1) * 2 * move[SCALE], [values.copy() for values in state]
        proposal[self.rate.states][k] += change
        jacobian = self.inner.tilt(*self.of_rate(proposal, hyper), -change * column)
        ratio = self.log_density(proposal, hyper) - self.log_density(state, hyper) + (jacobian or 0)
        if accepted := bool(np.log(chance) < ratio):
            for values, new in zip(state, proposal, strict=True):
                values[...] = new
        count_proposal(move, accepted, tune, 0.44)
        count_untuned(self.ledger[-1], accepted)

    def log_density(self, state: list[Array], hyper: Array) -> float:
        (rest, means), own = self.rate_density(state, hyper), self._of_effects(state, hyper)
        self.effects.set_rows(self.counts, means)
        # The effects' Poisson likelihood leaves out y log e, which now depends on the trend.
        poisson = self.counts @ np.log(means) if own[1][OVERDISPERSION] == 0 else 0.0
        return rest + poisson + self.effects.log_density(*own)

    def probes(self, state: list[Array], hyper: Array) -> Array:
        ours = self.effects.probes(*self._of_effects(state, hyper))
        return np.append(self.inner.probes(*self.of_rate(state, hyper)), ours)


@compiled
def _uniforms(rng: Array) -> tuple[float, float, float]:
    return uniform(rng), uniform(rng), uniform(rng)
