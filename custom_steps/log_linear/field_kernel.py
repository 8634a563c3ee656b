"""The sampler of the additive model in the plane.

| move | updates |
| --- | --- |
| `field_walk`, `field_leap` | the field's amplitude and range, holding the whitened coefficients |
| `smoothing` | likewise, each smooth term's amplitude and smoothness |
| `effects` | the effects and the field, by Hamiltonian steps |

The whitening is fitted in tuning, and the moves are exact whatever it is. The state is the effects
and the field's value on each pixel.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps import proposals, random, vector
from pymc_intensity.custom_steps.bundle import Bundle, zeros
from pymc_intensity.custom_steps.compiled import compiled
from pymc_intensity.custom_steps.densities import free_rows, is_free, log_priors_of_logs
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.log_linear import field as fields
from pymc_intensity.custom_steps.log_linear import guide as guides
from pymc_intensity.custom_steps.log_linear.design import Design
from pymc_intensity.custom_steps.log_linear.field import (
    BLOCKS,
    Coefficients,
    Landscape,
    Lattice,
    Survey,
)
from pymc_intensity.custom_steps.log_linear.field_guide import fit_whitening, unwhitened
from pymc_intensity.custom_steps.log_linear.kernel import Observations
from pymc_intensity.custom_steps.metropolis import ENABLED, SCALE, count_proposal, propose_multiple

WALK, LEAP, SMOOTHING, EFFECTS = range(4)
CLIMBS, PROPOSALS, MOST_STEPS = 5, 5, 40
REFITS = (8, 16, 30, 50, 80, 130, 200)  # the tuning draws after which the whitening is fitted anew


@dataclass(frozen=True, eq=False)
class FieldWork(Bundle):
    x: Array  # the whitened coefficients
    position: Array
    momentum: Array
    slopes: Array
    logs: Array  # of the field's hyperparameters
    new_logs: Array
    offsets: Array
    new_hyper: Array


class FieldKernel(Kernel):
    """The rows' `knots` are their pixels, on a grid of this `shape` and these `lengths`."""

    moves = paper_moves = ("field_walk", "field_leap", "smoothing", "effects")
    tuning, usual_sweeps = 300, 1
    work_limits = 2500.0, 30_000.0

    def __init__(
        self, rows: Observations, shape: tuple[int, int], lengths: Array, typical: Array
    ) -> None:
        self.rows, self.grid, self.lengths, self.typical = rows, shape, lengths, typical
        pixels = math.prod(shape)
        each = pixels * (0.015 + 1.5e-4 * sum(shape)) + len(rows.counts) * (
            0.004 + 0.001 * len(rows.design.index)
        )
        self.sweep_cost = 12 * (20 + each)

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        rows, size = self.rows, len(self.rows.prior.log_ranks) + math.prod(self.grid)
        bends = map(fields.bends, self.grid, self.lengths)
        lattice = Lattice(*map(fields.cosines, self.grid), *bends, *np.zeros((3, *self.grid)))
        design = Design.of(rows.design.index, rows.design.loading, rows.design.table)
        data = rows.counts.astype(float), rows.exposure.copy(), rows.knots.astype(np.uint32)
        survey = Survey(design, rows.prior, *data, *np.zeros((2, len(rows.counts))))
        self.land = Landscape(lattice, survey, unwhitened(size), zeros(Coefficients, size))
        few = dict.fromkeys(["logs", "new_logs", "offsets"], BLOCKS)
        self.work = zeros(FieldWork, size, new_hyper=len(priors), **few)
        self.shape = proposals.Shape(np.log(self.typical[:BLOCKS]), 0.3, free_rows(priors[:BLOCKS]))
        # Running means over tuning.
        self.usual, self.values, self.means, self.tuned = (
            self.typical,
            np.zeros(size),
            rows.exposure.copy(),
            0,
        )
        self._refit()

    def _refit(self) -> None:
        self.land = replace(
            self.land, whitening=fit_whitening(self.land, self.usual, self.values, self.means)
        )

    def _read(self, state: list[Array]) -> None:
        values = self.land.coefficients.values
        values[: len(state[0])] = state[0]
        fields.to_modes(self.land.lattice, state[1], values[len(state[0]) :])

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        self._read(state)
        if tune and self.tuned == 1:  # not at 0, which is also the call that compiles
            self._climb(hyper)
        land, own = self.land, self.land.coefficients
        sweep(rng, hyper, land, self.work, self.priors, self.shape.array, self.ledger, sweeps, tune)
        state[0][:], state[1][:] = own.values[: len(state[0])], land.lattice.field
        if tune:
            self.tuned += 1
            gain = 3 / (2 + self.tuned)
            self.values += gain * (own.values - self.values)
            self.means += gain * (land.survey.means - self.means)
            self.usual = self.usual ** (1 - gain) * hyper**gain
            self.shape.observe(np.log(hyper[:BLOCKS]))
            if self.tuned in REFITS:
                self._refit()

    def _climb(self, hyper: Array) -> None:
        """Newton's steps toward the peak, each as long as still gains."""
        x, slopes, own, self.usual = (
            self.work.x,
            self.work.slopes,
            self.land.coefficients,
            hyper.copy(),
        )
        for _ in range(CLIMBS):
            fields.prepare(self.land, hyper)
            fields.unplace(self.land, x)
            before = fields.place(self.land, x)
            fields.gradient(self.land, slopes)
            for halvings in range(30):
                if fields.place(self.land, x + slopes / 2**halvings) > before:
                    break
            self.values, self.means = own.values.copy(), self.land.survey.means.copy()
            self._refit()

    def log_density(self, state: list[Array], hyper: Array) -> float:
        self._read(state)
        return log_joint(self.land, hyper, self.priors) - self.log_jacobian(hyper)

    def probes(self, state: list[Array], hyper: Array) -> Array:
        return np.append(super().probes(state[1:], hyper), state[0][:6])


@compiled
def log_joint(land: Landscape, hyper: Array, priors: Array) -> float:
    return (
        fields.fill_precisions(land, hyper)
        + fields.log_target(land)
        + log_priors_of_logs(priors, hyper)
    )


@compiled
def sweep(
    rng: Array,
    hyper: Array,
    land: Landscape,
    work: FieldWork,
    priors: Array,
    shape: Array,
    ledger: Array,
    sweeps: int,
    tune: bool,
) -> None:
    """From the coefficients' `values`, and back to them and to the lattice's `field`."""
    fields.prepare(land, hyper)
    fields.unplace(land, work.x)
    for _ in range(sweeps):
        _update_hyper(rng, hyper, land, work, priors, shape, ledger, tune)
        if ledger[EFFECTS, ENABLED]:
            _hamiltonian(rng, land, work, ledger[EFFECTS], tune)
    fields.place(land, work.x)


@compiled
def _update_hyper(
    rng: Array,
    hyper: Array,
    land: Landscape,
    work: FieldWork,
    priors: Array,
    shape: Array,
    ledger: Array,
    tune: bool,
) -> None:
    new, free = work.new_hyper, False
    for j in range(BLOCKS):
        free |= is_free(priors[j])
    current = (
        fields.prepare(land, hyper) + fields.place(land, work.x) + log_priors_of_logs(priors, hyper)
    )
    for attempt in range(BLOCKS - PROPOSALS, len(hyper)):
        kind = SMOOTHING if attempt >= BLOCKS else WALK if attempt % 2 == 0 else LEAP
        move, correction = ledger[kind], 0.0
        if not (move[ENABLED] and (is_free(priors[attempt]) if kind == SMOOTHING else free)):
            continue
        vector.copy(hyper, new)
        if kind == SMOOTHING:
            propose_multiple(rng, new, attempt, move[SCALE])
        else:
            for j in range(BLOCKS):
                work.logs[j] = math.log(hyper[j])
            if kind == LEAP:
                correction = proposals.leap(rng, shape, work.logs, work.new_logs, work.offsets)
            else:
                proposals.walk(rng, shape, move[SCALE], work.logs, work.new_logs)
            for j in range(BLOCKS):
                new[j] = math.exp(work.new_logs[j]) if is_free(priors[j]) else hyper[j]
        proposed = (
            fields.prepare(land, new) + fields.place(land, work.x) + log_priors_of_logs(priors, new)
        )
        accepted = random.accept(rng, proposed - current + correction)
        if accepted:
            current = proposed
            vector.copy(new, hyper)
        count_proposal(move, accepted, tune, 0.0 if kind == LEAP else 0.3)
    fields.prepare(land, hyper)


@compiled
def _hamiltonian(rng: Array, land: Landscape, work: FieldWork, move: Array, tune: bool) -> None:
    position, momentum = work.position, work.momentum
    vector.copy(work.x, position)
    for k in range(len(momentum)):
        momentum[k] = random.normal(rng)
    move[SCALE] = min(move[SCALE], 2.0)
    steps, step = guides.trajectory(rng, move[SCALE], MOST_STEPS)
    ratio = vector.dot(momentum, momentum) / 2
    for done in range(steps + 1):
        value = fields.place(land, position)
        fields.gradient(land, work.slopes)
        guides.kick(position, momentum, work.slopes, step if 0 < done < steps else step / 2)
        ratio += value if done == steps else -value if done == 0 else 0.0
        if done < steps:
            guides.rotate(position, momentum, step)
    accepted = random.accept(rng, ratio - vector.dot(momentum, momentum) / 2)
    if accepted:
        vector.copy(position, work.x)
    count_proposal(move, accepted, tune, 0.75)
