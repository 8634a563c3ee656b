"""Triggering on the background of another model, whose kernel takes turns with its own.

Each turn allots the events to the background or to a parent. Those of the background are a Poisson
process of its rate, and its moves take them as such. The allotment lives only within a turn.
One more move, `trade`, sums it out: it scales the background, and shifts the triggering along the
line on which tuning saw the two make up for each other. Near criticality, an allotment would hold
each in place by the other.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled
from pymc_intensity.custom_steps.distributions.densities import free_rows
from pymc_intensity.custom_steps.log_linear.kernel import AdditiveKernel
from pymc_intensity.custom_steps.log_linear.laplace.regression import OtherCause
from pymc_intensity.custom_steps.moves.alternation import Alternating, Rate
from pymc_intensity.custom_steps.moves.metropolis import ENABLED, SCALE, count_proposal
from pymc_intensity.custom_steps.numerics import random, vector
from pymc_intensity.custom_steps.triggering.kernel import TriggeringKernel, allot, fill_triggered


class BackgroundAndTriggeringKernel(Alternating):
    """The kernel of a background rate with triggering on top of it.

    `at_events` gives the background's log-rate at each event, from its state and `hyper`.
    """

    added_moves = (*TriggeringKernel.moves, "trade")

    def __init__(
        self,
        rate: Rate,
        at_events: Callable[[list[Array], Array], Array],
        triggering: TriggeringKernel,
    ) -> None:
        self.at_events, self.triggering = at_events, triggering
        triggering_cost, handover = (
            4 * triggering.sweep_cost + 200,
            50 + 0.02 * rate.record.n_events,
        )
        super().__init__(rate, handover)
        # An allotment holds the background back, so a cheap one gets several in a turn.
        self.allotments = int(np.clip(triggering_cost / self.sweep_cost, 1, 4))
        self.sweep_cost = triggering_cost + self.allotments * self.sweep_cost
        self.has_laplace = isinstance(rate.kernel, AdditiveKernel)

    def laplace(
        self, priors: Array, hyper: Array, number: int, rng: np.random.Generator, threads: int
    ) -> tuple[list[Array], Array]:
        assert isinstance(self.rate.kernel, AdditiveKernel)
        return self.rate.kernel.laplace(priors, hyper, number, rng, 1, self._as_other_cause())

    def log_evidence(self, priors: Array, hyper: Array, threads: int) -> float:
        assert isinstance(self.rate.kernel, AdditiveKernel)
        return self.rate.kernel.log_evidence(priors, hyper, 1, self._as_other_cause())

    def _as_other_cause(self) -> OtherCause:
        """Return the triggering as another cause of events. Only one thread may use it."""
        problem = self.triggering.workspace()

        def triggered(hyper: Array) -> tuple[Array, float]:
            fill_triggered(problem, hyper[self.rate.hypers :])
            before, after = problem.triggered[-2:]
            return problem.triggered[:-2] / problem.base, after - before

        return triggered

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        self.triggering.start(priors[self.rate.hypers :], moves)
        self.free = self.rate.hypers + np.flatnonzero(free_rows(self.triggering.priors))
        self.direction, self.tuning_draws = np.zeros(len(self.free)), list[Array]()
        self._allot_all()

    def set_data(self, counts: Array, exposure: Array) -> None:
        raise NotImplementedError("Each event triggers others, so none can be added or left out.")

    def _allot_all(self) -> None:
        self.allotted = np.ones(self.rate.record.n_events, np.int64)
        self.inner.set_data(self.allotted, self.exposure)

    def _set_background(self, state: list[Array], hyper: Array) -> Array:
        """Give the triggering this background, and return its logs."""
        logs = np.maximum(self.at_events(*self.of_rate(state, hyper)), -600)
        _scale(self.triggering.problem.base, logs, self.triggering.working.base)
        return logs

    def _target(self, state: list[Array], hyper: Array, logs: Array) -> float:
        """Return the target. The background's density holds the allotted events' terms, which are
        taken out.
        """
        of_triggering = self.triggering.log_density([], hyper[self.rate.hypers :])
        whole = of_triggering + self.inner.log_density(*self.of_rate(state, hyper))
        return whole - float(self.allotted @ logs)

    def log_density(self, state: list[Array], hyper: Array) -> float:
        self._allot_all()  # the background's density has a constant that depends on its data
        return self._target(state, hyper, self._set_background(state, hyper))

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        triggering, triggering_hyper = self.triggering, hyper[self.rate.hypers :]
        triggering.ledger = self.ledger[self.first : -1]
        for turn in range(sweeps):
            logs = self._set_background(state, hyper)
            if self.ledger[-1, ENABLED]:
                self._trade(rng, state, hyper, logs, tune)
            triggering.run(rng, [], triggering_hyper, 2, tune and turn < 2)
            for k in range(self.allotments if self.rate_moves else 0):
                if k:
                    self._set_background(state, hyper)
                allot(rng, triggering_hyper, triggering.working, k == 0, self.allotted)
                self.inner.set_data(self.allotted, self.exposure)
                self.run_rate(rng, state, hyper, tune)
        if tune and len(logs) and len(self.free):
            self._observe(
                np.append(self._set_background(state, hyper).mean(), np.log(hyper[self.free]))
            )

    def _observe(self, row: Array) -> None:
        """Regress the triggering's logarithms on the background's mean one."""
        self.tuning_draws.append(row)
        if len(self.tuning_draws) % 50 == 0:
            covariances = np.cov(np.transpose(self.tuning_draws[len(self.tuning_draws) // 2 :]))[0]
            self.direction = covariances[1:] / (covariances[0] + 1e-12)

    def _trade(self, rng: Array, state: list[Array], hyper: Array, logs: Array, tune: bool) -> None:
        """Propose to scale the background, and to shift the triggering along the line that tuning
        found.
        """
        move, (normal, threshold) = self.ledger[-1], _normal_and_threshold(rng)
        change, new_state, new_hyper = move[SCALE] * normal, [v.copy() for v in state], hyper.copy()
        shifts = np.full(len(self.exposure), change)
        if (jacobian := self.inner.tilt(*self.of_rate(new_state, hyper), shifts)) is None:
            return
        steps = np.clip(change * self.direction, -50, 50)
        new_hyper[self.free] *= np.exp(steps)
        before, base = self._target(state, hyper, logs), self.triggering.working.base
        kept = base.copy()
        after = self._target(new_state, new_hyper, self._set_background(new_state, new_hyper))
        ratio = after - before + jacobian + steps.sum()
        if accepted := bool(threshold < ratio):
            for values, new in zip([*state, hyper], [*new_state, new_hyper], strict=True):
                values[...] = new
        else:
            base[:] = kept
        count_proposal(move, accepted, tune, 0.44)
        move[SCALE] = min(move[SCALE], 3.0)


@compiled
def _scale(units: Array, logs: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = units[i] * vector.exp(logs[i])


@compiled
def _normal_and_threshold(rng: Array) -> tuple[float, float]:
    return random.normal(rng), -random.exponential(rng)
