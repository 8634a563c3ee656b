"""This module offers the panel's exact sampler and its quick fit as one `Kernel`.

The model is in `problem`, and the reasons why the moves are exact are in `sampler`.

| move | updates |
| --- | --- |
| `exchange` | what is shared against the series's own parts, and each spread given its departures |
| `regions` | the regions' values, with the departures and the series's noise |
| `spreads` | the spreads, with the departures and the series's noise |
| `series` | each series's departures and noise, by Hamiltonian steps |
| `traits` | each series's traits, with its departures and noise |
| `centres_walk`, `centres_leap` | the traits' centres and spreads, with the traits and the series |
| `shared_noise` | the shared noise's scale and time, with that noise and the shared effects |
| `smoothing` | each shared block's amplitude and smoothness, with its effects |
| `shared` | the shared effects and noise, by Hamiltonian steps |

The state is the effects, the departures, any regions, any shared noise with the series's own, and
then each trait.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import deepcopy

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.densities import free_rows
from pymc_intensity.custom_steps.kernel import Kernel, PoorApproximationError
from pymc_intensity.custom_steps.log_linear.panel import chain as chains
from pymc_intensity.custom_steps.log_linear.panel.density import log_joint
from pymc_intensity.custom_steps.log_linear.panel.laplace import PanelApproximation, rough_chain
from pymc_intensity.custom_steps.log_linear.panel.problem import PanelRows, Pooling
from pymc_intensity.custom_steps.log_linear.panel.sampler import MOVES, PanelSampler
from pymc_intensity.custom_steps.log_linear.plausibility import check_expected_events
from pymc_intensity.custom_steps.numerics.threads import available_cores

# The approximate draws that give the proposal of the centres and spreads its first shape. A
# judgement.
DRAWS_FOR_PROPOSAL = 200
# The limit on the work for one draw, which decides how many sweeps a draw may have. A judgement.
MOST_MICROSECONDS_PER_DRAW = 50_000.0
# In tuning's running mean, the approximation's parabolas count as so many draws. A judgement.
PARABOLAS_WORTH_IN_DRAWS = 30


class PanelKernel(Kernel):
    """The Markov kernel of a panel's additive model.

    `typical` has a usual value of each hyperparameter, from which the approximation starts.
    """

    moves: tuple[str, ...] = MOVES
    paper_moves = moves
    has_laplace = True
    tuning, usual_sweeps = 300, 3

    def __init__(self, rows: PanelRows, pooling: Pooling, typical: Array) -> None:
        self.rows, self.pooling, self.typical = rows, pooling, typical
        self.sweep_cost = 1500 + rows.counts.size * (0.5 + 0.03 * len(pooling.columns))
        self.work_limits = self.sweep_cost, MOST_MICROSECONDS_PER_DRAW
        self.parts = ["effects", "departures"]
        if len(pooling.order):
            self.parts.append("regions")
        if len(pooling.gaps):
            self.parts += ["shared_noise", "noise"]
        self.approximations: dict[bytes, PanelApproximation | None] = {}  # which copies share

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        chain = rough_chain(self.rows, self.pooling, priors, self.typical)
        self.sampler, self.tuned = PanelSampler(chain, self.ledger), 0

    def _as_state(self, fields: Mapping[str, Array]) -> list[Array]:
        """Return the fields of a `PanelState` as PyMC's list. They may have a first axis of
        draws.
        """
        return [*(fields[name] for name in self.parts), *np.moveaxis(fields["traits"], -1, 0)]

    def _load(self, state: list[Array], hyper: Array) -> None:
        """Copy PyMC's state into the chain, and compute its log-rates."""
        chain = self.sampler.chain
        for in_chain, in_pymc in zip(self._as_state(vars(chain.state)), state, strict=True):
            in_chain[:] = in_pymc
        chain.state.hyper[:] = hyper
        chains.fill_log_rates(chain)

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        self._load(state, hyper)
        if tune and self.tuned == 0 and (approximation := self._approximation(hyper)):
            with suppress(PoorApproximationError):  # the chain then starts where PyMC put it
                self._start_from(approximation, np.random.default_rng(rng))
        sampler, chain_state = self.sampler, self.sampler.chain.state
        for _ in range(sweeps):
            sampler.sweep(rng, tune)
        if tune:
            self.tuned += 1
            sampler.tuner.observe(chain_state.hyper)
            chains.follow_slopes(sampler.chain, 1 / (PARABOLAS_WORTH_IN_DRAWS + self.tuned))
        for in_chain, in_pymc in zip(self._as_state(vars(chain_state)), state, strict=True):
            in_pymc[:] = in_chain
        hyper[:] = chain_state.hyper

    def _approximation(self, hyper: Array) -> PanelApproximation | None:
        """Return the approximation under the present priors, or None if it fails. It is
        remembered.
        """
        start = np.where(free_rows(self.priors), self.typical, hyper)
        if (key := self.priors.tobytes() + start.tobytes()) not in self.approximations:
            problem = self.rows, self.pooling, self.priors, start
            try:
                self.approximations[key] = PanelApproximation.of(*problem, available_cores())
            except PoorApproximationError:
                self.approximations[key] = None
        return self.approximations[key]

    def _start_from(self, approximation: PanelApproximation, rng: np.random.Generator) -> None:
        """Start the chain at a draw of the approximation, and shape its proposal by further
        draws.
        """
        surrogate = approximation.surrogate(rng, deepcopy(approximation.chain.parabolas))
        state, hypers, expected = surrogate.chain.state, [], []
        for _ in range(DRAWS_FOR_PROPOSAL):
            surrogate.sweep()
            drawn = surrogate.draw_traits()
            hypers.append(state.hyper.copy())
            expected.append(surrogate.expected_events())
        check_expected_events(np.array(expected), self.rows.counts)
        # The noise is drawn again, so that it suits these traits.
        state.traits[:] = drawn
        surrogate.redraw_series()
        self.sampler = PanelSampler(surrogate.chain, self.ledger)
        self.sampler.tuner.start_from(np.array(hypers))

    def laplace(
        self, priors: Array, hyper: Array, number: int, rng: np.random.Generator, threads: int
    ) -> tuple[list[Array], Array]:
        approximation = PanelApproximation.of(self.rows, self.pooling, priors, hyper, threads)
        draws = approximation.draws(number, rng, threads)
        np.exp(draws["traits"], out=draws["traits"])
        return self._as_state(draws), draws["hyper"]

    def log_density(self, state: list[Array], hyper: Array) -> float:
        self._load(state, hyper)
        value = log_joint(self.sampler.traits.guide, np.zeros(len(self.rows.counts)))
        return value - self.log_jacobian(hyper)

    def probes(self, state: list[Array], hyper: Array) -> Array:
        return np.concatenate([hyper, state[0][:3], state[1][:3, 0]])
