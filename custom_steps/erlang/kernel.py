"""The sampler of the Erlang mixture in time: Kim and Kottas, Section 2.3, and further moves.

| move | updates |
| --- | --- |
| `precision`, `spacing` | c₀ and b given the weights |
| `scale` | θ given the weights and, for exact times, the allocations |
| `weights` | the allocations, and then the weights |
| `collapsed` | c₀ and b given the allocations alone |
| `rebin` | θ and the weights together, holding the gamma process H fixed, without allocations |
| `hamiltonian` | θ and the weights together, without allocations |
| `exchange` | how neighbours divide their weight, without allocations |
| `sparsity` | c₀ and b together with the neighbours' shares, without allocations |
| `balance` | as `rebin`, with H scaled in blocks so that the curve stays as it is |

`hamiltonian`, `exchange` and `balance` run where events are many, and are compiled only then.
Allocations live only within a sweep, and only as the number of events in each component.
"""

import math
from collections.abc import Sequence

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import zeros
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.distributions.densities import free_rows, is_free
from pymc_intensity.custom_steps.erlang import (
    balancing,
    basis,
    density,
    exchange,
    hamiltonian,
    rebinning,
    sparsity,
)
from pymc_intensity.custom_steps.erlang import gamma_process as process
from pymc_intensity.custom_steps.erlang.balancing import Blocks, Reference
from pymc_intensity.custom_steps.erlang.density import ErlangProblem
from pymc_intensity.custom_steps.erlang.gamma_process import PRECISION, SPACING, THETA
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.moves.metropolis import (
    ENABLED,
    SCALE,
    accept_or_restore,
    count_proposal,
    count_untuned,
    propose_multiple,
)
from pymc_intensity.custom_steps.numerics import random, vector
from pymc_intensity.events.storage.layout import PointLayout

WALK, WEIGHTS, COLLAPSED, REBIN, HAMILTONIAN, EXCHANGE, SPARSITY, BALANCE = range(2, 10)
FOR_MANY_EVENTS = [HAMILTONIAN, EXCHANGE, BALANCE]
# Beside `hamiltonian`, allocations cost much and do little, so they are drawn once in so many of
# its updates. A judgement.
TRAJECTORIES_PER_ALLOCATION = 2
# A move that others mostly replace runs once in so many sweeps. A judgement.
REPLACED_MOVES_PERIOD = 6
# `balance` costs about so many times as much as `rebin`, which it replaces if its steps are longer
# by that factor.
BALANCE_COST = 4.0
# The moves that need a table by (component, datum) are left out if it would be larger. A judgement.
MOST_TABLE_ENTRIES = 2**21
# With fewer events, the other moves do more for their cost than the three for many events.
MANY_EVENTS = 2000
# The other moves slow down as the components grow in number, so beyond this many, half as many
# events will do.
MANY_COMPONENTS = 200


class ErlangKernel(Kernel):
    """The kernel of the Erlang mixture in time, with so many `components`."""

    moves = (
        "precision",
        "spacing",
        "scale",
        "weights",
        "collapsed",
        "rebin",
        "hamiltonian",
        "exchange",
        "sparsity",
        "balance",
    )
    paper_moves = moves[:4]
    tuning = 300
    # θ can need hundreds of sweeps a draw, which so short a tuning reaches only from a high floor.
    work_limits = 320.0, 30_000.0

    def __init__(self, layout: PointLayout, components: int) -> None:
        self.layout, self.observed, self.components = layout, layout.observed, components
        positions, counts = self._events()
        grouped = int((counts > 1).sum())
        allocation = components * (0.3 + 0.0005 * len(positions) + 0.02 * grouped)
        without_allocations = components * (1.0 + 0.001 * len(positions))
        self.sweep_cost = allocation + without_allocations
        self.events, leapfrog = int(counts.sum()), components * (0.03 + 0.0005 * len(positions))
        steps = min(math.sqrt(self.events / components), self.work_limits[1] / leapfrog)
        self.leapfrogs = max(steps, 3.0)
        self.has_table = components * len(positions) <= MOST_TABLE_ENTRIES
        self.has_many_events = self.events > (
            MANY_EVENTS / 2 if components > MANY_COMPONENTS else MANY_EVENTS
        )
        if self.has_many_events:
            trajectory = self.leapfrogs * leapfrog + allocation / TRAJECTORIES_PER_ALLOCATION
            self.sweep_cost = trajectory + without_allocations
            if self.has_table:
                self.sweep_cost = trajectory / REPLACED_MOVES_PERIOD + 2 * without_allocations

    def _events(self) -> tuple[Array, Array]:
        if len(self.observed.span_counts):
            return self.layout.parts.edges[0], self.observed.span_counts
        return self.observed.points[:, 0], self.observed.point_counts

    def _problem(self, trajectory: Array) -> ErlangProblem:
        (positions, counts), size = self._events(), self.components
        spans = self.layout.parts.piece_spans
        return ErlangProblem(
            positions=positions,
            counts=counts,
            powers=counts.astype(float),
            spans=spans if len(self.observed.span_counts) else spans[:0],
            piece_exposure=self.observed.piece_exposure,
            exposure_edges=self.layout.record.exposure.edges,
            exposure=self.observed.exposure,
            priors=self.priors,
            trajectory=trajectory,
            allocated=np.zeros(size),
            table=np.zeros((size, len(counts) if self.has_table else 0)),
            per_component=zeros(density.ComponentWork, size),
            per_position=zeros(density.PositionWork, len(positions)),
            leapfrog=zeros(density.LeapfrogWork, size + 1),
        )

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        self.problem = self._problem(np.array([self.leapfrogs, 4.0 * self.events + 10]))
        record = self.layout.record
        reference = Reference.flat(self.components, record.length, record.mean_rate)
        self.blocks = Blocks.sized(reference, self.problem.table.shape[1])
        if not self.has_many_events and "weights" in moves:
            self.ledger[FOR_MANY_EVENTS, ENABLED] = False
        if not self.has_table:
            self.ledger[[EXCHANGE, BALANCE], ENABLED] = False
        if not free_rows(priors)[THETA]:
            self.ledger[[REBIN, BALANCE], ENABLED] = False
        self.has_further_moves = self.ledger[FOR_MANY_EVENTS, ENABLED].any()

    def set_data(self, counts: Array, exposure: Array) -> None:
        self.observed = self.layout.arranged(counts, exposure)
        self.problem = self._problem(self.problem.trajectory)
        self.blocks = Blocks.sized(self.blocks.reference, self.problem.table.shape[1])

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        if self.has_further_moves:
            for done in range(sweeps):
                self._sweep_many_events(rng, state[0], hyper, done, tune)
        else:
            sweep(rng, state[0], hyper, self.problem, self.ledger, sweeps, True, True, tune)

    def _sweep_many_events(
        self, rng: Array, log_weights: Array, hyper: Array, done: int, tune: bool
    ) -> None:
        """Make the sweep that follows `done` others in a draw, with the moves that are due."""
        problem, ledger = self.problem, self.ledger
        enabled, scales = ledger[:, ENABLED].tolist(), ledger[:, SCALE].tolist()
        period = REPLACED_MOVES_PERIOD if enabled[EXCHANGE] else 1
        is_due = done % period == 0
        allocates = done % (period * TRAJECTORIES_PER_ALLOCATION) == 0 or not enabled[HAMILTONIAN]
        # Where whole blocks have next to no weight, tuning finds that `balance` takes short steps.
        balance_step = enabled[BALANCE] * balancing.STEP_PER_SCALE * scales[BALANCE]
        balance_leads = balance_step > BALANCE_COST * scales[REBIN]
        rebins = is_due or not balance_leads
        sweep(rng, log_weights, hyper, problem, ledger, 1, allocates, rebins, tune)
        if enabled[HAMILTONIAN] and is_due:
            hamiltonian.update(rng, log_weights, hyper, problem, ledger[HAMILTONIAN], tune)
        if enabled[EXCHANGE]:
            exchange.update(rng, log_weights, hyper, problem, ledger[EXCHANGE])
        if enabled[BALANCE] and (is_due or balance_leads):
            balancing.update(rng, log_weights, hyper, self.blocks, problem, ledger[BALANCE], tune)

    def rescale(self, state: list[Array], hyper: Array, log_factor: float) -> float:
        state[0] += log_factor
        return 0.0

    def log_density(self, state: list[Array], hyper: Array) -> float:
        return density.log_joint(state[0], hyper, self.problem) - self.log_jacobian(hyper)


@compiled
def sweep(
    rng: Array,
    log_weights: Array,
    hyper: Array,
    problem: ErlangProblem,
    ledger: Array,
    sweeps: int,
    allocates: bool,
    rebins: bool,
    tune: bool,
) -> None:
    """Make so many sweeps of the moves that serve any number of events."""
    for _ in range(sweeps):
        if allocates:
            _update_allocated(rng, log_weights, hyper, problem, ledger, tune)
        if rebins and ledger[REBIN, ENABLED]:
            rebinning.update(rng, log_weights, hyper, problem, ledger[REBIN], tune)
        if ledger[SPARSITY, ENABLED]:
            sparsity.update(rng, log_weights, hyper, problem, ledger[SPARSITY], tune)


@helper
def _update_allocated(
    rng: Array, log_weights: Array, hyper: Array, problem: ErlangProblem, ledger: Array, tune: bool
) -> None:
    """Make the paper's moves and `collapsed`, which all need the allocations."""
    priors, row, masses = problem.priors, problem.per_component.row, problem.per_component.masses
    _allocate(rng, log_weights, hyper[THETA], problem)
    if ledger[WALK, ENABLED] and is_free(priors[THETA]):
        _walk(rng, log_weights, hyper, problem, ledger[WALK], tune)
    process.update_given_weights(rng, hyper, priors, log_weights, ledger, tune)
    if ledger[WEIGHTS, ENABLED] or ledger[COLLAPSED, ENABLED]:
        basis.exposed_masses(problem.exposure_edges, problem.exposure, hyper[THETA], row, masses)
        if ledger[COLLAPSED, ENABLED]:
            _update_collapsed(rng, hyper, problem, masses, ledger[COLLAPSED], tune)
        process.draw_weights(rng, hyper, problem.allocated, masses, log_weights)
        count_untuned(ledger[WEIGHTS], True)


@helper
def _allocate(rng: Array, log_weights: Array, scale: float, problem: ErlangProblem) -> None:
    """Count the events that each component gets, with probabilities ∝ ωⱼ ga(t | j, 1/θ)."""
    counts, values, work = problem.allocated, problem.per_position.values, problem.per_component
    row, shares, weights = work.row, work.shares, work.weights
    top = vector.largest(log_weights)
    for j in range(len(counts)):
        counts[j], shares[j], weights[j] = 0.0, 0.0, vector.exp(log_weights[j] - top)
    if len(problem.spans) == 0:
        basis.log_mixture(log_weights, problem.positions, scale, values)
        chosen = problem.per_position.chosen
        _search(rng, weights, 1 / scale, top, problem, chosen)
        for p in range(len(values)):
            x = problem.positions[p] / scale
            if problem.counts[p] == 1 and x < 600 and values[p] - top > -600:
                counts[int(chosen[p])] += 1
            else:
                log_x = max(math.log(x), -1e300)
                for j in range(len(counts)):
                    log_share = log_weights[j] + j * log_x - x - basis.LOG_FACTORIALS[j]
                    shares[j] = vector.exp(log_share - values[p])
                random.add_multinomial(rng, problem.counts[p], shares, counts)
    for k, span in enumerate(problem.spans):
        if span >= 0:
            basis.add_survival(problem.positions[k] / scale, problem.piece_exposure[k], row, shares)
            basis.add_survival(
                problem.positions[k + 1] / scale, -problem.piece_exposure[k], row, shares
            )
            if k + 1 == len(problem.spans) or problem.spans[k + 1] != span:
                for j in range(len(counts)):
                    row[j], shares[j] = max(shares[j], 0.0) * weights[j], 0.0
                random.add_multinomial(rng, problem.counts[span], row, counts)


@helper
def _search(
    rng: Array, weights: Array, rate: float, top: float, problem: ErlangProblem, chosen: Array
) -> None:
    """Draw a component for each position, by inversion, where e^(−x) and the mixture are in range.

    All positions pass through the components together, so the loop has no branch.
    """
    times, log_totals = problem.positions, problem.per_position.values
    left, term = problem.per_position.left, problem.per_position.term
    for p in range(len(times)):
        left[p] = random.uniform(rng)
    for p in range(len(times)):
        term[p], chosen[p] = vector.exp(top - log_totals[p] - times[p] * rate), 0.0
    for j in range(len(weights) - 1):
        weight, step = -weights[j], rate * basis.INVERSES[j]
        for p in range(len(times)):
            rest, following = vector.fma(weight, term[p], left[p]), term[p] * (times[p] * step)
            left[p], term[p] = rest, following if following > 1e-280 else 0.0
            chosen[p] += 1.0 if rest > 0 else 0.0


@helper
def _log_given_weights(log_weights: Array, hyper: Array, problem: ErlangProblem) -> float:
    """Return the terms in θ. For exact times, −Σ ωⱼ Kⱼ − Σ j Nⱼ log θ − Σ tᵢ/θ and the priors: Eq.
    (3).

    For spans, the allocations are summed out.
    """
    scale, counts = hyper[THETA], problem.allocated
    total = process.log_process(hyper, problem.priors, process.weight_sums(log_weights))
    if len(problem.spans):
        return total + density.log_likelihood(log_weights, scale, problem)
    shapes = times = 0.0
    for j in range(len(counts)):
        shapes += (j + 1) * counts[j]
    for p in range(len(problem.positions)):
        times += problem.counts[p] * problem.positions[p]
    return (
        total
        - density.expected(log_weights, scale, problem)
        - shapes * math.log(scale)
        - times / scale
    )


@helper
def _walk(
    rng: Array, log_weights: Array, hyper: Array, problem: ErlangProblem, move: Array, tune: bool
) -> None:
    before = _log_given_weights(log_weights, hyper, problem)
    old = propose_multiple(rng, hyper, THETA, move[SCALE])
    after = _log_given_weights(log_weights, hyper, problem)
    accepted = accept_or_restore(rng, after - before, hyper, THETA, old)
    if accepted and len(problem.spans):  # the allocations were summed out, so they are drawn anew
        _allocate(rng, log_weights, hyper[THETA], problem)
    count_proposal(move, accepted, tune, 0.44)


@helper
def _update_collapsed(
    rng: Array, hyper: Array, problem: ErlangProblem, masses: Array, move: Array, tune: bool
) -> None:
    priors, counts = problem.priors, problem.allocated
    current = process.log_marginal(hyper, priors, counts, masses)
    for k in (PRECISION, SPACING):
        if is_free(priors[k]):
            old = propose_multiple(rng, hyper, k, (0.4 if k == SPACING else 1.0) * move[SCALE])
            proposed = process.log_marginal(hyper, priors, counts, masses)
            accepted = accept_or_restore(rng, proposed - current, hyper, k, old)
            current = proposed if accepted else current
            count_proposal(move, accepted, tune, 0.4)
