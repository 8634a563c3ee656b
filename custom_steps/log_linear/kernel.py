"""The sampler of the additive model, in time and in the plane.

| move | updates |
| --- | --- |
| `noise_walk`, `noise_leap` | the noise's hyperparameters and φ, with the noise and the trend |
| `field_walk`, `field_leap` | in their place, the field's hyperparameters, with the field |
| `smoothing` | each block's amplitude and smoothness, with its effects |
| `effects` | all effects and the process, by Hamiltonian steps |

All are guided by an `Approximation` that tuning fits. The state is the effects, any process, and
then each coefficient that has a given prior.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled
from pymc_intensity.custom_steps.distributions.densities import (
    ABSENT,
    LOWER,
    Bounds,
    free_rows,
    log_priors_of_logs,
    slot_of,
)
from pymc_intensity.custom_steps.kernel import Kernel, PoorApproximationError
from pymc_intensity.custom_steps.log_linear import approximation as gaussian
from pymc_intensity.custom_steps.log_linear.approximation import Approximation
from pymc_intensity.custom_steps.log_linear.blocks import Block, Spectral, Tridiagonal
from pymc_intensity.custom_steps.log_linear.effects_prior import EffectsPrior, log_departure
from pymc_intensity.custom_steps.log_linear.field_approximation import FieldApproximation
from pymc_intensity.custom_steps.log_linear.laplace.fitting import (
    GaussianDraws,
    PlugIn,
    posterior_draws,
    starting_draws,
)
from pymc_intensity.custom_steps.log_linear.laplace.posterior import NestedLaplace
from pymc_intensity.custom_steps.log_linear.laplace.regression import Regression, Rival
from pymc_intensity.custom_steps.log_linear.noise_approximation import NoiseApproximation
from pymc_intensity.custom_steps.log_linear.rows import Observations
from pymc_intensity.custom_steps.log_linear.second_mode import second_mode
from pymc_intensity.custom_steps.moves import joint_moves, split_hamiltonian
from pymc_intensity.custom_steps.moves.joint_moves import JointProposal, TunedProposal
from pymc_intensity.custom_steps.moves.metropolis import ENABLED
from pymc_intensity.custom_steps.moves.split_hamiltonian import Trajectory
from pymc_intensity.custom_steps.numerics import newton

WALK, LEAP, SMOOTHING, EFFECTS = range(4)
CLIMBS = 6  # tuning draws that begin with a Newton step
SETTLING = 50  # tuning draws in which the hyperparameters find their place


class AdditiveKernel(Kernel):
    """`typical` has each hyperparameter by name, in the order of `hyper`.

    Those values serve the approximation until tuning knows better.
    """

    moves: tuple[str, ...] = NoiseApproximation.moves
    paper_moves = moves
    has_laplace = True

    def __init__(
        self, data: Observations, blocks: Sequence[Block], typical: Mapping[str, float]
    ) -> None:
        self.data, self.blocks, self.names = data, blocks, list(typical)
        self.typical = np.array(list(typical.values()), float)
        self.prior = EffectsPrior.of(blocks, self.names)
        self.overdispersion = slot_of("overdispersion", self.names)
        self.has_process = any(isinstance(block, Tridiagonal | Spectral) for block in blocks)
        in_a_field = any(isinstance(block, Spectral) for block in blocks)
        self.approximation_type = FieldApproximation if in_a_field else NoiseApproximation
        own: Approximation = self.approximation_type(data, self.prior, blocks, self.names)
        self.moves = self.paper_moves = own.moves
        self.work_limits = own.least_work, Kernel.work_limits[1]
        self.usual_sweeps, self.sweep_cost = own.usual_sweeps, own.sweep_cost
        self.tuning = own.tuning
        self.plug_in: PlugIn | None = None
        self.starts: dict[bytes, GaussianDraws | None] = {}  # which the chains' copies share

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        own = self.approximation = self.approximation_type(
            self.data, self.prior, self.blocks, self.names
        )
        self.tuner = TunedProposal(priors, self.typical, own.jointly, own.strides)
        self.trajectory = Trajectory.sized(len(own.chain.residuals), own.most_steps)
        self.usual, self.tuned, self.has_own_data = self.typical.copy(), 0, True
        own.refit(self.usual, climbing=True)

    def set_data(self, counts: Array, exposure: Array) -> None:
        data = self.data
        self.set_rows(
            np.bincount(data.tally_rows, counts, len(data.counts)), data.shares @ exposure
        )

    def set_rows(self, counts: Array, exposure: Array) -> None:
        rows, self.has_own_data = self.approximation.rows, False
        rows.counts[:], rows.exposure[:] = counts, exposure
        if self.data.offsets.any():
            rows.exposure[:] *= np.exp(self.data.offsets)
        self.approximation.follow_data()

    def tilt(self, state: list[Array], hyper: Array, logs: Array) -> float:
        """By the intercept, which is the first effect wherever this kernel is the whole rate's."""
        state[0][0] += logs.mean()
        return 0.0

    def shift(self, state: list[Array], effect: int, change: float) -> float:
        """Add to one effect. Returns the log-Jacobian; −∞ if its prior has no room for that."""
        before, effects = self._log_slopes(state), self._weights(state)[0]
        effects[effect] += change
        if not math.isfinite(log_departure(self.prior, effects)):
            return -math.inf
        self._write(effects, state)
        return before - self._log_slopes(state)

    def _log_slopes(self, state: list[Array]) -> float:
        return sum(bounds.log_slope(x) for x, bounds in self._given(state))

    def _given(self, state: list[Array]) -> list[tuple[Array, Bounds]]:
        """Each coefficient that has a given prior, on PyMC's scale, and the map to its own."""
        values = state[len(state) - len(self.prior.given) :]
        return [(x, Bounds(*row[LOWER:])) for x, row in zip(values, self.prior.given, strict=True)]

    def _weights(self, state: list[Array]) -> tuple[Array, Array]:
        """The effects, with one for each given prior; and the process, end to end."""
        prior, effects = self.prior, state[0]
        if len(prior.given):
            coefficients = np.array([bounds.backward(x) for x, bounds in self._given(state)])
            standardised = (coefficients - prior.given_centres) / prior.given_spreads
            effects = np.insert(effects, prior.of_given.start, standardised)
        return effects, state[1].reshape(-1) if self.has_process else np.zeros(0)

    def _write(self, effects: Array, state: list[Array]) -> None:
        """Undo `_weights`, which copies nothing unless there are given priors."""
        prior = self.prior
        if len(prior.given):
            own = prior.of_given
            coefficients = prior.given_centres + prior.given_spreads * effects[own]
            for (x, bounds), coefficient in zip(self._given(state), coefficients, strict=True):
                x[()] = bounds.forward(coefficient)
            state[0][:] = np.delete(effects, own)

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        (effects, process), ledger = self._weights(state), self.ledger
        if tune and self.tuned == 0 and (start := self._starting_draws(hyper, self.priors)):
            self._find_second_mode(start, hyper)
            self._start_from(start, rng, effects, process, hyper)
        climbing = tune and self.tuned < CLIMBS
        if tune and self.tuned < SETTLING / 2 and self.has_process:
            self._hold_back_overdispersion(hyper)
        if climbing:
            self._climb(effects, process, hyper)
            ledger = ledger.copy()
            ledger[:EFFECTS, ENABLED] = 0
        elif tune and self.tuned < SETTLING:
            sweeps = max(sweeps, 1 + self.usual_sweeps)
        own, moves = self.approximation, (self.tuner.proposal, self.trajectory, ledger)
        sweep(rng, effects, process, hyper, own.chain, *moves, own.attempts, sweeps, tune)
        self._write(effects, state)
        if tune:
            self._adapt(hyper)

    def _regression(
        self, priors: Array, hyper: Array, rival: Rival | None = None
    ) -> tuple[Regression, Array]:
        """And the hyperparameters to start from. Both start at any `plug_in`."""
        if self.approximation_type is FieldApproximation:
            raise PoorApproximationError("a map's pixels hold few events each")
        regression = Regression(self.data, self.prior, self.blocks, self.names, rival)
        if (known := self.plug_in) is None:
            return regression, hyper
        regression.means, regression.variances = known.logs, known.variances
        found = [known.hyper.get(name, x) for name, x in zip(self.names, hyper, strict=True)]
        return regression, np.where(free_rows(priors), found, hyper)

    def fit_plug_in(self, priors: Array, hyper: Array, threads: int) -> PlugIn | None:
        """None after a failure."""
        regression, start = self._regression(priors, hyper)
        try:
            return PlugIn.of(regression, priors, start, threads)
        except PoorApproximationError:
            return None

    def laplace(
        self,
        priors: Array,
        hyper: Array,
        number: int,
        rng: np.random.Generator,
        threads: int,
        rival: Rival | None = None,
    ) -> tuple[list[Array], Array]:
        """A `rival`'s hyperparameters follow the kernel's own."""
        regression, start = self._regression(priors, hyper, rival)
        known, prior = self.plug_in, self.prior
        mode = (
            known.mode if known and np.array_equal(known.priors, priors, equal_nan=True) else None
        )
        found = posterior_draws(regression, priors, start, number, rng, threads, mode)
        coefficients = prior.given_centres + prior.given_spreads * found.effects[:, prior.of_given]
        state = [np.delete(found.effects, prior.of_given, axis=1)]
        if self.has_process:
            state.append(found.noise)
        return [*state, *coefficients.T], found.hyper

    def log_evidence(
        self, priors: Array, hyper: Array, threads: int, rival: Rival | None = None
    ) -> float:
        regression, start = self._regression(priors, hyper, rival)
        nested = NestedLaplace(regression, priors, start, np.random.default_rng(0), threads)
        nested.find_mode()
        return nested.log_evidence()

    def _starting_draws(self, hyper: Array, priors: Array) -> GaussianDraws | None:
        """Under these `priors`, which may hold more hyperparameters than the kernel's own."""
        if not self.has_own_data or self.approximation_type is FieldApproximation:
            return None
        start = np.where(free_rows(self.priors), self.typical, hyper)
        if (key := priors.tobytes() + start.tobytes()) not in self.starts:
            regression, start = self._regression(priors, start)
            self.starts[key] = starting_draws(regression, priors, start)
        return self.starts[key]

    def _find_second_mode(self, first: GaussianDraws, hyper: Array) -> None:
        approximate = partial(self._starting_draws, hyper)
        second = second_mode(first.hyper, self.priors, self.names, approximate)
        if second is not None:
            self.tuner.leap_among([first.hyper, second])

    def _start_from(
        self, start: GaussianDraws, rng: Array, effects: Array, process: Array, hyper: Array
    ) -> None:
        """Tuning begins as if it had seen these draws, and the chain begins at one of them."""
        own, given = self.approximation, self.prior.of_given
        for k in np.random.default_rng(rng).permutation(len(start.effects)):
            self.tuned += 1
            log_joint(own.chain, start.hyper[k], start.effects[k], start.noise[k])
            own.observe(min(1 / self.tuned, 0.999))
        allowed = effects[given].copy()
        effects[:], process[:], hyper[:] = start.effects[k], start.noise[k], start.hyper[k]
        if not math.isfinite(log_departure(self.prior, effects)):
            effects[given] = allowed
        self.tuner.start_from(start.hyper)
        self.usual, self.tuned = np.exp(np.log(start.hyper).mean(axis=0)), SETTLING
        own.refit(self.usual, climbing=False)

    def _hold_back_overdispersion(self, hyper: Array) -> None:
        """A large φ would pass over a lone spike, and the noise would then never rise to it."""
        slot = self.overdispersion
        if slot != ABSENT and free_rows(self.priors[slot]):
            hyper[slot] = min(hyper[slot], self.typical[slot])

    def _climb(self, effects: Array, process: Array, hyper: Array) -> None:
        """Toward the mode. It is no Markov move, and serves only to start tuning near there.

        The counts are taken as quasi-Poisson, so that a large one draws the rate up to itself.
        """
        own, rows, poisson, dispersion = (
            self.approximation,
            self.approximation.rows,
            hyper.copy(),
            1.0,
        )
        counts, exposure, size = rows.counts.copy(), rows.exposure.copy(), len(effects)
        if self.overdispersion != ABSENT:
            dispersion, poisson[self.overdispersion] = 1 + hyper[self.overdispersion], 0.0

        def log_density(weights: Array) -> float:
            rows.counts[:], rows.exposure[:] = counts / dispersion, exposure / dispersion
            value = log_joint(own.chain, poisson, weights[:size], weights[size:])
            rows.counts[:], rows.exposure[:] = counts, exposure
            return value

        def peak_near(weights: Array) -> Array:
            if self.tuned:  # the first expansion is the one that the chain started with
                own.observe(1.0)
                own.refit(hyper, climbing=True)
            peak = weights.copy()
            newton_step(own.chain, hyper, peak[:size], peak[size:])
            return peak

        found = newton.climb(log_density, peak_near, np.append(effects, process), steps=1)
        effects[:], process[:] = found[:size], found[size:]

    def _adapt(self, hyper: Array) -> None:
        self.tuned += 1
        gain = 3 / (3 + max(self.tuned - CLIMBS, 0))
        if self.tuned < SETTLING:
            gain = max(gain, 0.25)
        self.approximation.observe(gain)
        self.usual = self.usual ** (1 - gain) * hyper**gain
        self.tuner.observe(hyper)
        if self.tuned > CLIMBS and self.approximation.is_due(self.tuned):
            self.approximation.refit(self.usual, climbing=False)

    def log_density(self, state: list[Array], hyper: Array) -> float:
        value = log_joint(self.approximation.chain, hyper, *self._weights(state))
        value += self._log_slopes(state)
        return value + log_hyperprior(self.priors, hyper) - self.log_jacobian(hyper)

    def probes(self, state: list[Array], hyper: Array) -> Array:
        effects, process = self._weights(state)
        spread_out = process if self.approximation_type is FieldApproximation else effects
        first = effects[: min(len(self.prior.spreads), 6)]
        return np.append(super().probes([spread_out], hyper), first)


@compiled
def log_hyperprior(priors: Array, hyper: Array) -> float:
    return log_priors_of_logs(priors, hyper)


@compiled
def log_joint(chain: Any, hyper: Array, effects: Array, process: Array) -> float:
    value = gaussian.log_joint(chain, hyper, effects, process)
    return -math.inf if math.isnan(value) else value


@compiled
def newton_step(chain: Any, hyper: Array, effects: Array, process: Array) -> None:
    """To the approximation's peak, where the residuals vanish."""
    gaussian.load(chain, hyper, effects, process)
    gaussian.release_residuals(chain, hyper)
    gaussian.whiten(chain)
    for k in range(len(chain.residuals)):
        chain.residuals[k] = 0.0
    gaussian.colour(chain)
    gaussian.store(chain, effects, process)


@compiled
def sweep(
    rng: Array,
    effects: Array,
    process: Array,
    hyper: Array,
    chain: Any,
    proposal: JointProposal,
    trajectory: Trajectory,
    ledger: Array,
    attempts: int,
    sweeps: int,
    tune: bool,
) -> None:
    """Leaves the rows at the last state."""
    gaussian.load(chain, hyper, effects, process)
    for _ in range(sweeps):
        if len(proposal.moved) and (ledger[WALK, ENABLED] or ledger[LEAP, ENABLED]):
            value = gaussian.hold_residuals(chain, hyper)
            for attempt in range(attempts):
                leap = attempt % 2 == 1
                move = ledger[LEAP if leap else WALK]
                if not move[ENABLED]:
                    continue
                value, moved = joint_moves.update(
                    rng, gaussian.target_of_hyper, chain, hyper, value, proposal, leap, move, tune
                )
                if moved:
                    gaussian.take_proposal(chain)
        gaussian.release_residuals(chain, hyper)
        if ledger[SMOOTHING, ENABLED]:
            gaussian.update_smoothing(chain, rng, hyper, proposal.priors, ledger[SMOOTHING], tune)
        if ledger[EFFECTS, ENABLED]:
            gaussian.whiten(chain)
            target, residuals = gaussian.target_of_residuals, chain.residuals
            split_hamiltonian.update(
                rng, target, chain, residuals, trajectory, ledger[EFFECTS], tune
            )
            gaussian.colour(chain)
    gaussian.store(chain, effects, process)
