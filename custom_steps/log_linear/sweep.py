"""The compiled sweep of the additive model's sampler, and the densities that it is tested by.

Each function takes the `chain` of an `Approximation`, which says how to whiten the state: that is,
how to map it to residuals that are nearly standard normal. A sweep first moves the hyperparameters
with those residuals held fixed, and then the residuals by Hamiltonian steps.
"""

import math
from typing import Any

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled
from pymc_intensity.custom_steps.distributions.densities import (
    log_priors_of_logs,
)
from pymc_intensity.custom_steps.log_linear import approximation as gaussian
from pymc_intensity.custom_steps.moves import joint_moves, split_hamiltonian
from pymc_intensity.custom_steps.moves.joint_moves import JointProposal
from pymc_intensity.custom_steps.moves.metropolis import ENABLED
from pymc_intensity.custom_steps.moves.split_hamiltonian import Trajectory

# The moves' rows in the ledger.
WALK, LEAP, SMOOTHING, EFFECTS = range(4)


@compiled
def log_hyperprior(priors: Array, hyper: Array) -> float:
    return log_priors_of_logs(priors, hyper)


@compiled
def log_joint(chain: Any, hyper: Array, effects: Array, process: Array) -> float:
    value = gaussian.log_joint(chain, hyper, effects, process)
    return -math.inf if math.isnan(value) else value


@compiled
def newton_step(chain: Any, hyper: Array, effects: Array, process: Array) -> None:
    """Move the weights to the approximation's peak, where the residuals vanish."""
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
    """Make so many sweeps in place, and leave the rows at the last state."""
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
