"""The sampler of the additive model in time.

| move | updates |
| --- | --- |
| `noise_walk`, `noise_leap` | the noise's hyperparameters and φ, with the noise and the trend |
| `smoothing` | each block's amplitude and smoothness, with its effects and the coefficients |
| `effects` | all effects and the noise, by Hamiltonian steps |

All are guided by a Gaussian approximation that tuning fits, and are exact whatever that is. The
state is the effects and, if there is one, the noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import polygamma

from pymc_intensity._types import Array
from pymc_intensity.custom_steps import proposals, vector
from pymc_intensity.custom_steps.bundle import zeros
from pymc_intensity.custom_steps.compiled import compiled
from pymc_intensity.custom_steps.densities import free_rows, is_free, log_priors_of_logs
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.log_linear import density, moves
from pymc_intensity.custom_steps.log_linear import design as designs
from pymc_intensity.custom_steps.log_linear import guide as guides
from pymc_intensity.custom_steps.log_linear import noise as noises
from pymc_intensity.custom_steps.log_linear import slow as slows
from pymc_intensity.custom_steps.log_linear.density import (
    BLOCKS,
    OVERDISPERSION,
    KnotWork,
    Regression,
    RowWork,
)
from pymc_intensity.custom_steps.log_linear.design import Design, EffectsPrior
from pymc_intensity.custom_steps.log_linear.guide import Guide
from pymc_intensity.custom_steps.log_linear.moves import AdditiveChain, AdditiveWork
from pymc_intensity.custom_steps.log_linear.noise import Noise
from pymc_intensity.custom_steps.log_linear.slow import SlowEffects
from pymc_intensity.custom_steps.metropolis import ENABLED

WALK, LEAP, SMOOTHING, EFFECTS = range(4)
CLIMBS = 6  # tuning draws that begin at the approximation's peak
SETTLING = 50  # tuning draws in which the hyperparameters find their place


@dataclass(frozen=True, eq=False)
class Observations:
    """The data and the design. `knots` has each row's, and `gaps` each knot's from the last.

    `tally_rows` is the row of each of the record's tallies. `shares` turns the exposure on the
    record's pieces into that of the rows.
    """

    design: Design
    prior: EffectsPrior
    counts: Array
    exposure: Array
    knots: Array
    gaps: Array
    tally_rows: Array
    shares: sparse.csr_array


class AdditiveKernel(Kernel):
    """`typical` hyperparameters serve the approximation until tuning knows better.

    With `wandering`, the first block is the trend's.
    """

    moves = paper_moves = ("noise_walk", "noise_leap", "smoothing", "effects")
    tuning, usual_sweeps = 300, 2
    work_limits = 1500.0, 30_000.0  # short tuning can miss the noise's rare, long-lived states

    def __init__(self, rows: Observations, typical: Array, wandering: bool = False) -> None:
        self.rows, self.typical, self.wandering = rows, typical, wandering
        entries, size, blocks = (
            len(rows.design.index),
            len(rows.prior.log_ranks),
            len(rows.prior.bounds) - 1,
        )
        each = (
            0.0007 * entries
            + 0.003
            + 0.01 * (len(rows.gaps) > 0)
            + 0.008 * (typical[OVERDISPERSION] > 0)
        )
        self.sweep_cost = (
            10 + (20 + blocks) * (len(rows.counts) * each + 3) + 40 * blocks + 6e-5 * size**3
        )

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        rows, size, knots = self.rows, len(self.rows.prior.log_ranks), len(self.rows.gaps)
        noise, number = zeros(Noise, knots), len(rows.counts)
        noise.gaps[:] = rows.gaps
        alike = not knots or np.array_equal(rows.knots, np.arange(knots))
        self.problem = Regression(
            design=Design.of(rows.design.index, rows.design.loading, rows.design.table),
            prior=rows.prior,
            noise=noise,
            counts=rows.counts.astype(float),
            exposure=rows.exposure.copy(),
            knots=rows.knots[: 0 if alike else None].astype(np.uint32),
            weights=np.zeros(number),
            pull=np.zeros(number),
            rows=zeros(RowWork, number),
            by_knot=zeros(KnotWork, knots),
        )
        shaped, slow = BLOCKS + self.wandering, rows.prior.bounds[int(self.wandering)]
        free = free_rows(priors[:shaped])
        self.shape = proposals.Shape(np.log(np.where(free, self.typical[:shaped], 1)), 0.5, free)
        sizes = dict.fromkeys(["position", "momentum"], size + knots) | dict.fromkeys(
            ["effects", "slopes"], size
        )
        self.chain = AdditiveChain(
            problem=self.problem,
            guide=Guide.sized(size),
            slow=SlowEffects.sized(slow, number, knots),
            priors=priors,
            shape=self.shape.array,
            centre=np.zeros(size),
            z=np.zeros(knots),
            work=zeros(AdditiveWork, shaped, fixed=number, new_hyper=len(priors), **sizes),
        )
        # Running means over tuning: of the rows' log-means, means, counts and slopes, and the rest.
        flat = rows.exposure * max(rows.counts.sum(), 0.5) / rows.exposure.sum()
        means = (rows.counts + 1) * flat / (flat + 1)
        self.seen = np.array([_log(means), means, rows.counts, rows.counts - means])
        self.usual, self.tuned = np.array(self.typical), 0
        self._linearise()

    def set_data(self, counts: Array, exposure: Array) -> None:
        rows = self.rows
        self.set_rows(
            np.bincount(rows.tally_rows, counts, len(rows.counts)), rows.shares @ exposure
        )

    def set_rows(self, counts: Array, exposure: Array) -> None:
        problem = self.problem
        problem.counts[:], problem.exposure[:] = counts, exposure
        problem.pull[:] = self.base + counts - problem.weights * _log(exposure)

    def tilt(self, state: list[Array], hyper: Array, logs: Array) -> float:
        """By the intercept, which is the first effect wherever this kernel is the whole rate's."""
        state[0][0] += logs.mean()
        return 0.0

    def _linearise(self) -> None:
        problem, (logs, means, counts, slopes), excess = (
            self.problem,
            self.seen,
            self.usual[OVERDISPERSION],
        )
        problem.weights[:] = means
        if self.tuned <= CLIMBS:  # so that no Newton step leaps far beyond a large count
            problem.weights[:] = np.maximum(means, slopes / 2)
        elif excess > 0:
            a = np.maximum(means / excess, 1e-100)
            curvature = (1 + excess) * a**2 * (polygamma(1, a) - polygamma(1, a + counts)) - slopes
            problem.weights[:] = np.clip(curvature, 0.3 * means, (1 + excess) * means)
        self.base = problem.weights * logs + slopes - counts
        self.set_rows(problem.counts, problem.exposure)
        fit_guide(self.chain, self.usual)

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        early, noise = tune and self.tuned < CLIMBS, state[1] if len(state) > 1 else self.chain.z
        if (
            tune
            and self.tuned < SETTLING / 2
            and len(noise)
            and is_free(self.priors[OVERDISPERSION])
        ):
            # A large φ would pass over a lone spike, and the noise would then never rise to it.
            hyper[OVERDISPERSION] = min(hyper[OVERDISPERSION], self.typical[OVERDISPERSION])
        sweeps = max(sweeps, 3) if tune and CLIMBS <= self.tuned < SETTLING else sweeps
        sweep(rng, state[0], noise, hyper, self.chain, self.ledger, sweeps, tune, early)
        if tune:
            self._adapt(hyper)

    def _adapt(self, hyper: Array) -> None:
        self.tuned += 1
        problem, rows, gain = self.problem, self.problem.rows, 3 / (3 + max(self.tuned - CLIMBS, 0))
        gain = max(gain, 0.25) if self.tuned < SETTLING else gain
        slopes = rows.slopes * (1 + hyper[OVERDISPERSION])
        if self.tuned <= CLIMBS:  # Newton's steps need slopes that suit the weights
            slopes = problem.counts - rows.means
        self.seen += gain * (
            np.array([_log(rows.means), rows.means, problem.counts, slopes]) - self.seen
        )
        self.usual = self.usual ** (1 - gain) * hyper**gain
        self.shape.observe(_log(hyper[: BLOCKS + self.wandering]))
        if self.tuned <= CLIMBS or self.tuned % (8 if self.tuned < SETTLING else 50) == 0:
            self._linearise()

    def log_density(self, state: list[Array], hyper: Array) -> float:
        noise = state[1] if len(state) > 1 else self.chain.z
        return log_joint(state[0], noise, hyper, self.chain) - self.log_jacobian(hyper)

    def probes(self, state: list[Array], hyper: Array) -> Array:
        return np.append(
            super().probes(state, hyper), state[0][: min(len(self.rows.prior.spreads), 6)]
        )


def _log(values: Array) -> Array:
    """A row without exposure has no weight, whatever this gives it."""
    return np.log(np.maximum(values, 1e-300))


@compiled
def fit_guide(chain: AdditiveChain, hyper: Array) -> None:
    """G, column by column, and the approximation's peak, for these hyperparameters."""
    problem, curvature, unit = chain.problem, chain.guide.curvature, chain.work.effects
    density.sum_weights(problem)
    slows.weigh(chain.slow, problem, unit)
    density.factorise(problem, hyper)
    for k in range(len(unit)):
        vector.fill(unit, 0.0)
        unit[k] = -1.0
        density.approximate_gradient(problem, hyper[OVERDISPERSION], unit, 0.0, curvature[k])
    vector.fill(unit, 0.0)
    density.approximate_gradient(problem, hyper[OVERDISPERSION], unit, 1.0, chain.guide.linear)
    designs.fill_precisions(problem.prior, hyper[BLOCKS:], chain.guide.precisions)
    guides.factorise(chain.guide, chain.guide.linear, len(unit), len(unit), len(unit))
    guides.colour(chain.guide, unit, chain.centre)


@compiled
def log_joint(effects: Array, noise: Array, hyper: Array, chain: AdditiveChain) -> float:
    problem, precisions = chain.problem, chain.guide.precisions
    value = density.factorise(problem, hyper) + noises.log_root(problem.noise)
    designs.multiply(problem.design, effects, problem.rows.fixed)
    vector.copy(noise, problem.by_knot.u)
    value += density.log_data(problem, hyper[OVERDISPERSION])
    value += designs.fill_precisions(problem.prior, hyper[BLOCKS:], precisions)
    return value + designs.log_kernel(precisions, effects) + log_priors_of_logs(chain.priors, hyper)


@compiled
def sweep(
    rng: Array,
    effects: Array,
    noise: Array,
    hyper: Array,
    chain: AdditiveChain,
    ledger: Array,
    sweeps: int,
    tune: bool,
    climbing: bool,
) -> None:
    """Leaves the rows' work at the last state."""
    problem, guide, z, size = chain.problem, chain.guide, chain.z, len(effects)
    free = is_free(chain.priors[0]) or is_free(chain.priors[1]) or is_free(chain.priors[2])
    density.factorise(problem, hyper)
    designs.fill_precisions(problem.prior, hyper[BLOCKS:], guide.precisions)
    designs.multiply(problem.design, effects, problem.rows.fixed)
    density.fill_shift(problem, hyper[OVERDISPERSION], 1.0)
    vector.copy(noise, problem.by_knot.u)
    vector.copy(noise, z)
    noises.times_upper(problem.noise, z)
    vector.add_multiple(-1.0, problem.by_knot.shift, z)
    for _ in range(sweeps):
        if free and not climbing and (ledger[WALK, ENABLED] or ledger[LEAP, ENABLED]):
            moves.update_noise(rng, chain, effects, hyper, ledger[WALK], ledger[LEAP], tune)
        excess = hyper[OVERDISPERSION]
        density.approximate_gradient(problem, excess, chain.centre, 1.0, guide.linear)
        for k in range(size):
            guide.linear[k] += vector.dot(guide.curvature[k], chain.centre)
        if climbing:  # a Newton step, from which the moves below go on
            guides.factorise(guide, guide.linear, size, size, size)
            vector.fill(chain.work.position, 0.0)
            guides.colour(guide, chain.work.position, effects)
            vector.fill(z, 0.0)
        if ledger[SMOOTHING, ENABLED] and not climbing:
            moves.update_blocks(rng, chain, effects, hyper, ledger[SMOOTHING])
        if ledger[EFFECTS, ENABLED]:
            moves.hamiltonian(rng, chain, effects, excess, ledger[EFFECTS], tune and not climbing)
        moves.evaluate(chain, excess, effects, z)
    vector.copy(problem.by_knot.u, noise)
