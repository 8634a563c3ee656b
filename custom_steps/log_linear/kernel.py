"""The sampler of the additive model, in time and in the plane.

| move | updates |
| --- | --- |
| `noise_walk`, `noise_leap` | the noise's hyperparameters and φ, with the noise and the trend |
| `field_walk`, `field_leap` | in their place, the field's hyperparameters, with the field |
| `smoothing` | each block's amplitude and smoothness, with its effects |
| `effects` | all effects and the process, by Hamiltonian steps |

All the moves are guided by a Gaussian `Approximation`, which `warm_up` fits during tuning. They
are compiled in `sweep`. The quick fit comes from `laplace`.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.log_linear.approximation import Approximation
from pymc_intensity.custom_steps.log_linear.blocks import Block, Spectral, Tridiagonal
from pymc_intensity.custom_steps.log_linear.effects_prior import EffectsPrior, log_prior_correction
from pymc_intensity.custom_steps.log_linear.field_approximation import FieldApproximation
from pymc_intensity.custom_steps.log_linear.laplace.approximator import Approximator
from pymc_intensity.custom_steps.log_linear.laplace.fitting import (
    PointFit,
)
from pymc_intensity.custom_steps.log_linear.laplace.regression import OtherCause
from pymc_intensity.custom_steps.log_linear.noise_approximation import NoiseApproximation
from pymc_intensity.custom_steps.log_linear.rows import Observations
from pymc_intensity.custom_steps.log_linear.state import StateLayout
from pymc_intensity.custom_steps.log_linear.sweep import EFFECTS, log_hyperprior, log_joint, sweep
from pymc_intensity.custom_steps.log_linear.warm_up import WarmUp
from pymc_intensity.custom_steps.moves.joint_moves import TunedProposal
from pymc_intensity.custom_steps.moves.metropolis import ENABLED
from pymc_intensity.custom_steps.moves.split_hamiltonian import Trajectory


class AdditiveKernel(Kernel):
    """The Markov kernel of a log-linear rate whose weights are Gaussian in `blocks`.

    `typical` has a usual value of each hyperparameter by name, in the order of `hyper`. A
    `point_fit` of the same data, if one has been made, shortens the Laplace approximations.
    """

    moves: tuple[str, ...] = NoiseApproximation.moves
    paper_moves = moves
    has_laplace = True

    def __init__(
        self,
        data: Observations,
        blocks: Sequence[Block],
        typical: Mapping[str, float],
        point_fit: PointFit | None = None,
    ) -> None:
        self.data, self.blocks, self.names = data, blocks, list(typical)
        self.typical = np.array(list(typical.values()), float)
        self.prior = EffectsPrior.of(blocks, self.names)
        has_process = any(isinstance(block, Tridiagonal | Spectral) for block in blocks)
        self.layout = StateLayout(self.prior, has_process)
        self.is_map = any(isinstance(block, Spectral) for block in blocks)
        self.approximator = Approximator(
            data, self.prior, blocks, self.names, self.is_map, point_fit
        )
        approximation = self._new_approximation()
        self.moves = self.paper_moves = approximation.moves
        # One sweep a draw can leave a large map unconverged, so tuning may always give it two.
        most_work = max(Kernel.work_limits[1], 2 * approximation.sweep_cost * self.is_map)
        self.work_limits = approximation.least_work, most_work
        self.usual_sweeps, self.sweep_cost = approximation.usual_sweeps, approximation.sweep_cost
        self.tuning = approximation.tuning

    def _new_approximation(self) -> Approximation:
        kind = FieldApproximation if self.is_map else NoiseApproximation
        return kind(self.data, self.prior, self.blocks, self.names)

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        self.approximation = approximation = self._new_approximation()
        self.tuner = TunedProposal(
            priors, self.typical, approximation.jointly, approximation.strides
        )
        self.trajectory = Trajectory.sized(
            len(approximation.chain.residuals), approximation.most_steps
        )
        self.warm_up = WarmUp(
            approximation, self.tuner, self.prior, priors, self.typical, self.names
        )
        self.has_original_data = True

    def set_data(self, counts: Array, exposure: Array) -> None:
        row_counts = np.bincount(self.data.tally_rows, counts, len(self.data.counts))
        self.set_rows(row_counts, self.data.shares @ exposure)

    def set_rows(self, counts: Array, exposure: Array) -> None:
        """Replace the count and the exposure of each row of the regression."""
        self.has_original_data = False
        rows = self.approximation.rows
        rows.counts[:], rows.exposure[:] = counts, exposure
        if self.data.offsets.any():
            rows.exposure[:] *= np.exp(self.data.offsets)
        self.approximation.follow_data()

    def tilt(self, state: list[Array], hyper: Array, logs: Array) -> float:
        """Tilt the intercept, which is the first effect if this kernel has the whole rate."""
        state[0][0] += logs.mean()
        return 0.0

    def shift(self, state: list[Array], effect: int, change: float) -> float:
        """Add to one effect, and return the log-Jacobian; −∞ if its prior has no room for that."""
        before = self.layout.log_jacobian(state)
        effects, _ = self.layout.read(state)
        effects[effect] += change
        if not math.isfinite(log_prior_correction(self.prior, effects)):
            return -math.inf
        self.layout.write(effects, state)
        return before - self.layout.log_jacobian(state)

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        effects, process = self.layout.read(state)
        ledger, warm_up = self.ledger, self.warm_up
        if tune:
            if warm_up.draws_seen == 0 and self.has_original_data:
                warm_up.start_from_laplace(self.approximator, rng, effects, process, hyper)
            warm_up.prepare_draw(effects, process, hyper)
            if warm_up.is_climbing:  # the hyperparameters wait until the effects are near the mode
                ledger = ledger.copy()
                ledger[:EFFECTS, ENABLED] = 0
            elif warm_up.is_settling:
                sweeps = max(sweeps, 1 + self.usual_sweeps)
        chain, attempts = self.approximation.chain, self.approximation.attempts
        moves = self.tuner.proposal, self.trajectory, ledger
        sweep(rng, effects, process, hyper, chain, *moves, attempts, sweeps, tune)
        self.layout.write(effects, state)
        if tune:
            warm_up.learn_from_draw(hyper)

    def laplace(
        self,
        priors: Array,
        hyper: Array,
        number: int,
        rng: np.random.Generator,
        threads: int,
        other_cause: OtherCause | None = None,
    ) -> tuple[list[Array], Array]:
        draws = self.approximator.posterior_draws(priors, hyper, number, rng, threads, other_cause)
        return self.layout.of_draws(draws.effects, draws.noise), draws.hyper

    def log_evidence(
        self, priors: Array, hyper: Array, threads: int, other_cause: OtherCause | None = None
    ) -> float:
        return self.approximator.log_evidence(priors, hyper, threads, other_cause)

    def log_density(self, state: list[Array], hyper: Array) -> float:
        value = log_joint(self.approximation.chain, hyper, *self.layout.read(state))
        value += self.layout.log_jacobian(state)
        return value + log_hyperprior(self.priors, hyper) - self.log_jacobian(hyper)

    def probes(self, state: list[Array], hyper: Array) -> Array:
        effects, process = self.layout.read(state)
        first_effects = effects[: min(len(self.prior.spreads), 6)]
        return np.append(
            super().probes([process if self.is_map else effects], hyper), first_effects
        )
