"""The sampler of the binned Gaussian process.

| move | updates |
| --- | --- |
| `hamiltonian` | v, by steps that are exact where its posterior is standard normal |
| `walk`, `leap` | the hyperparameters, holding v: by a random walk, and by an independent draw |

Beside `leap`, `walk` runs in every second sweep. `hyper` is the amplitude and the length scales.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.binned import waves as density
from pymc_intensity.custom_steps.binned.waves import Waves, WaveWhitening, WaveWork
from pymc_intensity.custom_steps.bundle import Bundle, zeros
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.distributions.densities import is_stale, log_priors_of_logs
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.moves import joint_moves, split_hamiltonian
from pymc_intensity.custom_steps.moves.joint_moves import JointProposal, TunedProposal
from pymc_intensity.custom_steps.moves.metropolis import ENABLED
from pymc_intensity.custom_steps.moves.split_hamiltonian import Trajectory
from pymc_intensity.custom_steps.numerics import vector

HAMILTONIAN, WALK, LEAP = range(3)
# The most steps in one Hamiltonian trajectory. A judgement.
MOST_LEAPFROGS = 25
# A step is shortened by up to this share, since long ones stick far out in a bin with few events. A
# judgement.
JITTER = 0.8


@dataclass(frozen=True, eq=False)
class WavesChain(Bundle):
    """All that one chain keeps between sweeps.

    One whitening is the present one, and the other takes proposals. They swap on acceptance.
    """

    waves: Waves
    counts: Array
    exposure: Array
    v: Array
    first: WaveWhitening
    second: WaveWhitening
    swapped: Array  # 1 while the present one is the second
    whitened_for: Array  # its hyperparameters
    work: WaveWork
    proposal: JointProposal
    trajectory: Trajectory


def _scratch(waves: Waves) -> tuple[WaveWhitening, WaveWork]:
    size, coupled, bins = (
        len(waves.order),
        len(waves.linear_term),
        len(waves.along) * len(waves.across),
    )
    half = waves.along.shape[1], len(waves.across)
    return (
        zeros(WaveWhitening, size, factor=(coupled, coupled), shift=coupled, log_volume=1),
        zeros(WaveWork, size, half=half, logs=bins, residuals=bins),
    )


@lru_cache(maxsize=8)
def _scratch_of_thread(waves: Waves, thread: int) -> tuple[WaveWhitening, WaveWork]:
    """Return scratch arrays that one thread reuses, since making them costs more than a draw."""
    return _scratch(waves)


def log_heights(waves: Waves, v: Array, hyper: Array) -> Array:
    """Return the bins' log-rates less the level, in C order."""
    whitening, work = _scratch_of_thread(waves, threading.get_ident())
    _fill_logs(waves, np.array(hyper, float), whitening, np.array(v, float), work)
    return work.logs.copy()


class BinnedGPKernel(Kernel):
    """The kernel of the binned Gaussian process.

    `totals` turns a record's counts and exposure into the bins', the latter times the level.
    """

    moves = paper_moves = ("hamiltonian", "walk", "leap")
    tuning, usual_sweeps = 300, 2
    work_limits = 120.0, 30_000.0

    def __init__(
        self,
        waves: Waves,
        totals: Callable[[Array, Array], tuple[Array, Array]],
        data: tuple[Array, Array],
        typical: Array,
    ) -> None:
        self.waves, self.totals, self.data, self.typical = waves, totals, data, typical
        coupled, size = len(waves.linear_term), len(waves.order)
        self.sweep_cost = (
            20 + 6e-5 * coupled**3 + 0.01 * coupled**2 + 0.003 * size * len(waves.across)
        )

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        self.tuner, self.swept = TunedProposal(priors, self.typical), 0
        (first, work), size = _scratch(self.waves), len(self.waves.order)
        self.chain = WavesChain(
            self.waves,
            *self.totals(*self.data),
            v=np.zeros(size),
            first=first,
            second=_scratch(self.waves)[0],
            swapped=np.zeros(1, np.int64),
            whitened_for=np.zeros(len(priors)),
            work=work,
            proposal=self.tuner.proposal,
            trajectory=Trajectory.sized(size, MOST_LEAPFROGS, JITTER),
        )

    def set_data(self, counts: Array, exposure: Array) -> None:
        self.chain.counts[:], self.chain.exposure[:] = self.totals(counts, exposure)

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        first, self.swept = self.swept, self.swept + sweeps
        sweep(rng, state[0], hyper, self.chain, self.ledger, first, self.swept, tune)
        if tune:
            self.tuner.observe(hyper)

    def rescale(self, state: list[Array], hyper: Array, log_factor: float) -> float:
        """Shift the intercept's standard normal, in the coordinates that whiten it."""
        (whitening, work), waves = _scratch(self.waves), self.waves
        _fill_logs(waves, hyper, whitening, state[0], work)
        k, coupled = int(np.argmax(waves.order)), len(waves.linear_term)
        if k < coupled:
            state[0][: k + 1] += whitening.factor[k, : k + 1] * log_factor / waves.spreads[k]
        else:
            state[0][k] += whitening.stretch[k] * log_factor / waves.spreads[k]
        return 0.0

    def log_density(self, state: list[Array], hyper: Array) -> float:
        value = sweep(np.ones(4, np.uint64), state[0], hyper, self.chain, self.ledger, 0, 0, False)
        return value + log_priors_of_logs(self.priors, hyper) - self.log_jacobian(hyper)

    def probes(self, state: list[Array], hyper: Array) -> Array:
        return super().probes([self.chain.work.logs], hyper)


@compiled
def _fill_logs(
    waves: Waves, hyper: Array, whitening: WaveWhitening, v: Array, work: WaveWork
) -> None:
    density.fill_whitening(waves, hyper, whitening)
    density.fill_logs(waves, whitening, v, work)


@helper
def _whitenings(chain: WavesChain) -> tuple[WaveWhitening, WaveWhitening]:
    """Return the present whitening and the spare one."""
    if chain.swapped[0]:
        return chain.second, chain.first
    return chain.first, chain.second


@helper
def _target(chain: WavesChain, whitening: WaveWhitening, v: Array) -> float:
    return density.log_target(chain.waves, whitening, v, chain.counts, chain.exposure, chain.work)


@helper
def _target_of_waves(chain: WavesChain, v: Array, gradient: Array) -> float:
    present = _whitenings(chain)[0]
    value = _target(chain, present, v)
    density.fill_gradient(chain.waves, present, chain.work, gradient)
    return value


@helper
def _target_of_hyper(chain: WavesChain, hyper: Array) -> float:
    spare = _whitenings(chain)[1]
    density.fill_whitening(chain.waves, hyper, spare)
    return _target(chain, spare, chain.v)


@compiled
def sweep(
    rng: Array,
    v: Array,
    hyper: Array,
    chain: WavesChain,
    ledger: Array,
    first: int,
    stop: int,
    tune: bool,
) -> float:
    """Make the sweeps numbered `first` to `stop`, and return the last `log_target`."""
    if is_stale(chain.whitened_for, hyper):
        density.fill_whitening(chain.waves, hyper, _whitenings(chain)[0])
    vector.copy(v, chain.v)
    value, proposal = _target(chain, _whitenings(chain)[0], v), chain.proposal
    for count in range(first, stop):
        if ledger[HAMILTONIAN, ENABLED]:
            value, _ = split_hamiltonian.update(
                rng, _target_of_waves, chain, chain.v, chain.trajectory, ledger[HAMILTONIAN], tune
            )
        for kind in (WALK, LEAP):
            resting = kind == WALK and count % 2 == 1 and ledger[LEAP, ENABLED] > 0
            if resting or not ledger[kind, ENABLED] or not len(proposal.moved):
                continue
            value, moved = joint_moves.update(
                rng,
                _target_of_hyper,
                chain,
                hyper,
                value,
                proposal,
                kind == LEAP,
                ledger[kind],
                tune,
            )
            if moved:
                chain.swapped[0] = 1 - chain.swapped[0]
    vector.copy(hyper, chain.whitened_for)
    vector.copy(chain.v, v)
    return _target(chain, _whitenings(chain)[0], v)
