"""The sampler of the triggering, given the background's shape. No move knows the events' parents.

| move | updates the hyperparameters' logarithms |
| --- | --- |
| `slice` | along one axis of their posterior's ellipsoid, by slice sampling |
| `walk` | together, by a random walk |
| `leap` | together, by an independent draw from a Student t that tuning fits |

Beside `leap`, `slice` runs in every eighth sweep and `walk` in every second. In early tuning
`slice` takes all axes, which finds the posterior from any start. There is no other state.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps import proposals, random, vector
from pymc_intensity.custom_steps.bundle import Bundle, zeros
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.densities import free_rows
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.metropolis import ENABLED, SCALE, count_proposal, count_untuned
from pymc_intensity.custom_steps.triggering import density
from pymc_intensity.custom_steps.triggering.density import Excitation

SLICE, WALK, LEAP = range(3)
SEARCHING = 60  # tuning draws
SLICE_WIDTH, MOST_WIDTHS = 3.0, 8


@dataclass(frozen=True, eq=False)
class TriggeringWork(Bundle):
    logs: Array
    new_logs: Array
    new_hyper: Array
    offsets: Array


@dataclass(frozen=True, eq=False)
class TriggeringChain(Bundle):
    problem: Excitation
    priors: Array
    shape: Array
    free: Array  # the numbers of the hyperparameters that move
    work: TriggeringWork


class TriggeringKernel(Kernel):
    """`hyper` is laid out as `density` says. `typical` values centre the first proposals."""

    moves = paper_moves = ("slice", "walk", "leap")
    tuning, usual_sweeps = 250, 3
    work_limits = 50.0, 20_000.0

    def __init__(self, problem: Excitation, typical: Array) -> None:
        self.problem, self.typical = problem, typical
        nodes, terms = problem.line.fades.shape
        self.sweep_cost = 2 + nodes * (0.012 + 0.0008 * terms)

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        free, own = free_rows(priors), ("base", "rates", "heights", "scratch", "triggered")
        self.shape = proposals.Shape(_logs(self.typical), 0.5, free)
        problem = replace(self.problem, **{n: getattr(self.problem, n).copy() for n in own})
        work = zeros(TriggeringWork, len(priors))
        self.chain = TriggeringChain(problem, priors, self.shape.array, np.flatnonzero(free), work)
        self.tuned = self.swept = 0

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        early, first, self.swept = tune and self.tuned < SEARCHING, self.swept, self.swept + sweeps
        sweep(rng, hyper, self.chain, self.ledger, first, self.swept, tune, early)
        if tune:
            self.tuned += 1
            self.shape.observe(_logs(hyper))

    def log_density(self, state: list[Array], hyper: Array) -> float:
        unused = np.ones(4, np.uint64)
        value = sweep(unused, hyper, self.chain, self.ledger, 0, 0, False, False)
        return value - self.log_jacobian(hyper)

    def probes(self, state: list[Array], hyper: Array) -> Array:
        return hyper.copy()


def _logs(hyper: Array) -> Array:
    return np.log(np.maximum(hyper, 1e-300))  # a held weight of the magnitudes may be 0


@compiled
def sweep(
    rng: Array,
    hyper: Array,
    chain: TriggeringChain,
    ledger: Array,
    first: int,
    stop: int,
    tune: bool,
    searching: bool,
) -> float:
    """Sweeps `first` to `stop`. Returns the last `log_target`."""
    work, free, alone = chain.work, chain.free, not ledger[LEAP, ENABLED]
    for j in free:
        work.logs[j] = math.log(hyper[j])
    value = density.log_target(chain.problem, chain.priors, hyper)
    for count in range(first, stop if len(free) else first):
        if ledger[SLICE, ENABLED] and (searching or alone or count % 8 == 7):
            for k in range(len(free) if searching else 1):
                axis = free[k if searching else random.integer(rng, len(free))]
                value = _slice(rng, chain, hyper, value, axis)
                count_untuned(ledger[SLICE], True)
        for kind in (WALK, LEAP):
            move = ledger[kind]
            if not move[ENABLED] or (kind == WALK and count % 2 and not alone):
                continue
            correction = 0.0
            if kind == WALK:
                proposals.walk(rng, chain.shape, move[SCALE], work.logs, work.new_logs)
            else:
                correction = proposals.leap(
                    rng, chain.shape, work.logs, work.new_logs, work.offsets
                )
            proposed = _at_proposal(chain, hyper)
            accepted = random.accept(rng, proposed - value + correction)
            if accepted:
                value = _take(chain, hyper, proposed)
            count_proposal(move, accepted, tune, 0.3 if kind == WALK else 0.0)
    return value


@helper
def _at_proposal(chain: TriggeringChain, hyper: Array) -> float:
    vector.copy(hyper, chain.work.new_hyper)
    for j in chain.free:
        chain.work.new_hyper[j] = math.exp(chain.work.new_logs[j])
    return density.log_target(chain.problem, chain.priors, chain.work.new_hyper)


@helper
def _take(chain: TriggeringChain, hyper: Array, value: float) -> float:
    vector.copy(chain.work.new_hyper, hyper)
    vector.copy(chain.work.new_logs, chain.work.logs)
    return value


@helper
def _along(chain: TriggeringChain, hyper: Array, axis: int, distance: float) -> float:
    for j in range(len(hyper)):
        chain.work.new_logs[j] = chain.work.logs[j] + distance * chain.shape[j, axis]
    return _at_proposal(chain, hyper)


@helper
def _slice(rng: Array, chain: TriggeringChain, hyper: Array, value: float, axis: int) -> float:
    """Neal's stepping out and shrinkage, along a column of the shape's factor."""
    level = value - random.exponential(rng)
    low = -SLICE_WIDTH * random.uniform(rng)
    high, left = low + SLICE_WIDTH, random.integer(rng, MOST_WIDTHS)
    right = MOST_WIDTHS - 1 - left
    while left > 0 and _along(chain, hyper, axis, low) > level:
        low, left = low - SLICE_WIDTH, left - 1
    while right > 0 and _along(chain, hyper, axis, high) > level:
        high, right = high + SLICE_WIDTH, right - 1
    for _ in range(100):  # by then the interval has shrunk to the present point
        distance = low + (high - low) * random.uniform(rng)
        proposed = _along(chain, hyper, axis, distance)
        if proposed > level:
            return _take(chain, hyper, proposed)
        low, high = (distance, high) if distance < 0 else (low, distance)
    return value


@compiled
def allot(rng: Array, hyper: Array, problem: Excitation, stale: bool, out: Array) -> None:
    """1 for each event of the background, with probability μᵢ/(μᵢ + Tᵢ), and else 0.

    T is that of the last call, unless it is `stale`.
    """
    if stale:
        density.fill_triggered(problem, hyper)
    for i in range(len(out)):
        own = problem.base[i]
        out[i] = random.uniform(rng) * (own + problem.triggered[i]) < own
