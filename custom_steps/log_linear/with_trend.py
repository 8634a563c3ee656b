"""This module samples the additive model around the trend of another model, whose kernel takes
turns.

The trend sees the exposure times the effects, and the effects see it times the trend. One more
move, `trade`, changes a slow effect and tilts the trend against it: each alone would be held in
place by the other.
"""

from collections.abc import Sequence

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions import negative_binomial
from pymc_intensity.custom_steps.log_linear.kernel import AdditiveKernel
from pymc_intensity.custom_steps.moves.alternation import Alternating, Rate
from pymc_intensity.custom_steps.moves.metropolis import (
    ENABLED,
    SCALE,
    count_proposal,
    count_untuned,
    uniforms,
)


class TrendAndEffectsKernel(Alternating):
    """The kernel of a rate times the additive model's effects.

    The rate's cells are the regression's rows, and also its exposure's observed pieces. `slow` has,
    for each effect that a trend can mimic, its column of the design on all pieces.
    """

    added_moves = (*AdditiveKernel.moves, "trade")

    def __init__(self, rate: Rate, effects: AdditiveKernel, slow: dict[int, Array]) -> None:
        self.effects, self.slow, self.observed = effects, slow, rate.record.cells.observed
        overhead = 150 + 0.05 * len(rate.record.cells)
        super().__init__(rate, effects.sweep_cost + (3 * overhead if slow else overhead))

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        self.effects.start(priors[self.rate.hypers :], moves)
        self.scales = np.zeros((len(self.slow), self.ledger.shape[1])) + self.ledger[-1]
        self.scales[:, SCALE] = 0.05

    def set_data(self, counts: Array, exposure: Array) -> None:
        """Replace the data. The pieces are those of the record that the effects see, and not the
        rate's.
        """
        data, rate_exposure = self.effects.data, self.rate.record.exposure.values.copy()
        rate_exposure[self.observed] *= data.shares @ exposure / data.exposure
        super().set_data(counts, rate_exposure)

    def tilt(self, state: list[Array], hyper: Array, logs: Array) -> float | None:
        shares, rate_logs = self.effects.data.shares, np.full(len(self.observed), logs.mean())
        rate_logs[self.observed] = shares @ logs / shares.sum(axis=1)
        return super().tilt(state, hyper, rate_logs)

    def _of_effects(self, state: list[Array], hyper: Array) -> tuple[list[Array], Array]:
        return state[self.rate.states :], hyper[self.rate.hypers :]

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        effects, effects_state = self.effects, self._of_effects(state, hyper)
        effects.ledger = self.ledger[self.first : -1]
        for _ in range(sweeps):
            if self.slow and self.ledger[-1, ENABLED]:
                self._trade(rng, state, hyper, tune)
            effects.set_rows(self.counts, self.expected(state, hyper))
            effects.run(rng, *effects_state, 1, tune)
            if self.rate_moves:
                rows, counts, exposure = (
                    effects.approximation.rows,
                    self.tallies,
                    self.exposure.copy(),
                )
                logs, overdispersion = rows.logs + effects.data.offsets, rows.overdispersion[0]
                exposure[self.observed] *= np.exp(np.clip(logs, -200, 200))
                if overdispersion > 0:
                    counts = self.tables(rng, rows.means, overdispersion)
                    exposure *= negative_binomial.table_exposure(overdispersion)
                self.inner.set_data(counts, exposure)
                self.run_rate(rng, state, hyper, tune)

    def _trade(self, rng: Array, state: list[Array], hyper: Array, tune: bool) -> None:
        """Propose to change one slow effect, and to tilt the trend by the opposite amount."""
        pick, size, chance = uniforms(rng)
        which = int(pick * len(self.slow))
        (k, column), move = list(self.slow.items())[which], self.scales[which]
        change, proposal = (2 * size - 1) * 2 * move[SCALE], [values.copy() for values in state]
        shift_jacobian = self.effects.shift(proposal[self.rate.states :], k, change)
        jacobian = self.inner.tilt(*self.of_rate(proposal, hyper), -change * column)
        ratio = self.log_density(proposal, hyper) - self.log_density(state, hyper)
        ratio += (jacobian or 0) + shift_jacobian
        if accepted := bool(np.log(chance) < ratio):
            for values, new in zip(state, proposal, strict=True):
                values[...] = new
        count_proposal(move, accepted, tune, 0.44)
        count_untuned(self.ledger[-1], accepted)

    def log_density(self, state: list[Array], hyper: Array) -> float:
        (rest, means), effects_state = (
            self.rate_density(state, hyper),
            self._of_effects(state, hyper),
        )
        self.effects.set_rows(self.counts, means)
        # The effects' Poisson likelihood leaves out y log e, which now depends on the trend.
        is_poisson = "overdispersion" not in self.effects.names
        poisson = self.counts @ np.log(means) if is_poisson else 0.0
        return rest + poisson + self.effects.log_density(*effects_state)

    def probes(self, state: list[Array], hyper: Array) -> Array:
        effects_probes = self.effects.probes(*self._of_effects(state, hyper))
        return np.append(self.inner.probes(*self.of_rate(state, hyper)), effects_probes)
