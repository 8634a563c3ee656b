"""The sampler of the binned Gaussian process.

| move | updates |
| --- | --- |
| `hamiltonian` | v, by steps that are exact where its posterior is standard normal |
| `walk`, `leap` | the hyperparameters, holding v: by a random walk, and by an independent draw |

Beside `leap`, `walk` runs in every second sweep. `hyper` is the amplitude and the length scales.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps import proposals, random, vector
from pymc_intensity.custom_steps.binned import waves as density
from pymc_intensity.custom_steps.binned.waves import Waves, WaveWhitening, WaveWork
from pymc_intensity.custom_steps.bundle import Bundle, zeros
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.densities import free_rows, is_free, log_priors_of_logs
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.metropolis import ENABLED, SCALE, count_proposal

HAMILTONIAN, WALK, LEAP = range(3)
MOST_STEPS = 25


@dataclass(frozen=True, eq=False)
class WavesMoveWork(Bundle):
    position: Array
    momentum: Array
    gradient: Array
    logs: Array
    new_logs: Array
    new_hyper: Array
    offsets: Array
    whitened_for: Array  # the hyperparameters of the present whitening
    swapped: Array  # 1 while that is the second


@dataclass(frozen=True, eq=False)
class WavesChain(Bundle):
    waves: Waves
    counts: Array
    exposure: Array
    priors: Array
    shape: Array
    first: WaveWhitening
    second: WaveWhitening
    work: WaveWork
    move_work: WavesMoveWork


def _scratch(waves: Waves) -> tuple[WaveWhitening, WaveWork]:
    size, held, bins = len(waves.order), len(waves.pull), len(waves.along) * len(waves.across)
    half = waves.along.shape[1], len(waves.across)
    return (
        zeros(WaveWhitening, size, factor=(held, held), shift=held, log_volume=1),
        zeros(WaveWork, size, half=half, logs=bins, residuals=bins),
    )


def log_heights(waves: Waves, v: Array, hyper: Array) -> Array:
    """Less the level, for the bins in C order."""
    whitening, work = _scratch(waves)
    _fill_logs(waves, np.array(hyper, float), whitening, np.array(v, float), work)
    return work.logs


class BinnedGPKernel(Kernel):
    """`totals` turns a record's counts and exposure into the bins', the latter times the level."""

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
        held, size = len(waves.pull), len(waves.order)
        self.sweep_cost = 20 + 6e-5 * held**3 + 0.01 * held**2 + 0.003 * size * len(waves.across)

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        self.shape = proposals.Shape(np.log(self.typical), 0.5, free_rows(priors))
        (first, work), second = _scratch(self.waves), _scratch(self.waves)[0]
        by_wave = dict.fromkeys(["position", "momentum", "gradient"], len(self.waves.order))
        own = zeros(WavesMoveWork, len(priors), swapped=1, **by_wave)
        counts, exposure = self.totals(*self.data)
        parts = priors, self.shape.array, first, second, work, own
        self.chain, self.swept = WavesChain(self.waves, counts, exposure, *parts), 0

    def set_data(self, counts: Array, exposure: Array) -> None:
        self.chain.counts[:], self.chain.exposure[:] = self.totals(counts, exposure)

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        first, self.swept = self.swept, self.swept + sweeps
        sweep(rng, state[0], hyper, self.chain, self.ledger, first, self.swept, tune)
        if tune:
            self.shape.observe(np.log(hyper))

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
    """The present one, and the spare."""
    if chain.move_work.swapped[0]:
        return chain.second, chain.first
    return chain.first, chain.second


@helper
def _target(chain: WavesChain, whitening: WaveWhitening, v: Array) -> float:
    return density.log_target(chain.waves, whitening, v, chain.counts, chain.exposure, chain.work)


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
    """Sweeps `first` to `stop`. Returns the last `log_target`."""
    known, stale, free = chain.move_work.whitened_for, False, False
    for j in range(len(hyper)):
        stale |= abs(known[j] / hyper[j] - 1) > 1e-14  # more than a transform rounds
        free |= is_free(chain.priors[j])
    if stale:
        density.fill_whitening(chain.waves, hyper, _whitenings(chain)[0])
    for count in range(first, stop):
        if ledger[HAMILTONIAN, ENABLED]:
            _hamiltonian(rng, chain, v, ledger[HAMILTONIAN], tune)
        if free and ledger[WALK, ENABLED] and not (count % 2 and ledger[LEAP, ENABLED]):
            _update_hyper(rng, chain, v, hyper, ledger[WALK], False, tune)
        if free and ledger[LEAP, ENABLED]:
            _update_hyper(rng, chain, v, hyper, ledger[LEAP], True, tune)
    vector.copy(hyper, known)
    return _target(chain, _whitenings(chain)[0], v)


@helper
def _hamiltonian(rng: Array, chain: WavesChain, v: Array, move: Array, tune: bool) -> None:
    """A quarter turn of the standard normal's flow, with kicks from the rest of the target."""
    own, whitening = chain.move_work, _whitenings(chain)[0]
    x, p, gradient = own.position, own.momentum, own.gradient
    move[SCALE] = min(move[SCALE], math.pi / 2)
    # Short steps now and then, since long ones stick far out in a bin with few events.
    angle = move[SCALE] * (0.2 + random.uniform(rng))
    steps, cos, sin = (
        min(math.ceil(1.3 / angle), MOST_STEPS),
        math.cos(angle),
        math.sin(angle),
    )
    for k in range(len(v)):
        x[k], p[k] = v[k], random.normal(rng)
    before = value = -vector.dot(p, p) / 2
    for step in range(steps + 1):
        value = _target(chain, whitening, x)
        before += value if step == 0 else 0.0
        density.fill_gradient(chain.waves, whitening, chain.work, gradient)
        kick = angle if 0 < step < steps else angle / 2
        for k in range(len(v)):
            p[k] += kick * (gradient[k] + x[k])
        for k in range(len(v) if step < steps else 0):
            x[k], p[k] = cos * x[k] + sin * p[k], cos * p[k] - sin * x[k]
    accepted = random.accept(rng, value - vector.dot(p, p) / 2 - before)
    if accepted:
        vector.copy(x, v)
    count_proposal(move, accepted, tune, 0.75)


@helper
def _update_hyper(
    rng: Array, chain: WavesChain, v: Array, hyper: Array, move: Array, leaping: bool, tune: bool
) -> None:
    own, (present, spare), ratio = chain.move_work, _whitenings(chain), 0.0
    for j in range(len(hyper)):
        own.logs[j] = math.log(hyper[j])
    if leaping:
        ratio = proposals.leap(rng, chain.shape, own.logs, own.new_logs, own.offsets)
    else:
        proposals.walk(rng, chain.shape, move[SCALE], own.logs, own.new_logs)
    for j in range(len(hyper)):
        own.new_hyper[j] = math.exp(own.new_logs[j]) if is_free(chain.priors[j]) else hyper[j]
    density.fill_whitening(chain.waves, own.new_hyper, spare)
    ratio += _target(chain, spare, v) + log_priors_of_logs(chain.priors, own.new_hyper)
    ratio -= _target(chain, present, v) + log_priors_of_logs(chain.priors, hyper)
    accepted = random.accept(rng, ratio)
    if accepted:
        vector.copy(own.new_hyper, hyper)
        own.swapped[0] = 1 - own.swapped[0]
    count_proposal(move, accepted, tune, 0.0 if leaping else 0.3)
