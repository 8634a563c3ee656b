"""The sampler of the Markov-modulated model: Gonçalves et al., Section 3.2, and five more moves.

| move | updates |
| --- | --- |
| `blocks` | the path, block by block, by uniformization and Metropolis–Hastings |
| `conjugate` | leaving rates, transition probabilities and constant levels |
| `walk` | each form's parameters together, by an adaptive random walk |
| `segments` | the path, window by window, by an exact draw on a random grid |
| `shift` | each jump's time |
| `slide` | a form's starting value and the times of all its visits together |
| `nudge` | each parameter alone, by a step of any size |
| `mirror` | each form's parameters, by a reflection through their conditional's peak |

Beside `segments`, one block is updated per draw. The state is the path and, if they are free, the
transition probabilities. `hyper` is the rows of `MarkovChain.values`, end to end.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.distributions.densities import HELD_ROW, free_rows, log_prior
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.markov import density, moves, paths
from pymc_intensity.custom_steps.markov.density import (
    FORM,
    FRESH,
    LEAVE,
    START,
    MarkovChain,
    MarkovData,
)
from pymc_intensity.custom_steps.markov.forms import CONSTANT, LINE, PARAMETERS, native
from pymc_intensity.custom_steps.markov.moves import FormGuide
from pymc_intensity.custom_steps.markov.paths import MOST_PIECES, Grid
from pymc_intensity.custom_steps.moves import proposals
from pymc_intensity.custom_steps.moves.metropolis import (
    ACCEPTED,
    ENABLED,
    TRIED,
    count_untuned,
)
from pymc_intensity.custom_steps.numerics import random
from pymc_intensity.events.storage.record import Record

BLOCKS, CONJUGATE, WALK, SEGMENTS, SHIFT, SLIDE, NUDGE, MIRROR = range(8)
# The stretches of the window that each get an equal share of the random grid's points. A judgement.
GRID_STRETCHES = 256
# The pieces that one window of `segments` has on average. Its cost grows with their square. A
# judgement.
PIECES_PER_WINDOW = 5
# With this many segments or more, `slide` and `nudge` gain little, and run once a draw. A
# judgement.
FEW_SEGMENTS = 12


class Formulas(NamedTuple):
    """The rate and the integral of a user's form, and the number of its parameters."""

    rate: Callable[..., float]
    integral: Callable[..., float]
    parameters: int


class PathPlan(NamedTuple):
    """Into how many parts each move of the path cuts the window, and the `segments`' grid."""

    blocks: int
    windows: int
    points: float  # expected over the whole window


@dataclass(frozen=True, eq=False)
class FormTable:
    """What is fixed about the forms, as `MarkovChain` names it, and custom ones' `formulas`."""

    kinds: Array
    options: Array
    choices: Array
    formulas: list[Formulas | None]
    initial: Array
    concentration: Array
    transitions: Array
    capacity: int

    def chain(self) -> MarkovChain:
        addresses = [
            [native(f, custom.parameters).address for f in (custom.rate, custom.integral)]
            if custom
            else [0, 0]
            for custom in self.formulas
        ]
        with np.errstate(divide="ignore"):
            log_initial, room = np.log(self.initial), self.capacity + 1
        return MarkovChain(
            kinds=self.kinds,
            options=self.options,
            choices=self.choices,
            addresses=np.array(addresses),
            log_initial=log_initial,
            concentration=self.concentration,
            values=np.zeros((len(self.kinds), 1 + PARAMETERS)),
            transitions=self.transitions.copy(),
            heat=np.ones(1),
            size=np.ones(1, np.int64),
            times=np.zeros(room),
            forms=np.zeros(room, np.int64),
            starts=np.zeros(room),
        )


class ModulatedKernel(Kernel):
    """The kernel of the Markov-modulated model. With `exact`, rounded times are taken as exact.

    `quantiles` are the priors' at 16, 50 and 84%, each laid out like `MarkovChain.values`. `twins`
    are as in `FormGuide`; they count only while the step owns all the values that have a prior.
    `places` has each hyperparameter's place among those values, end to end; by default all.
    """

    moves = ("blocks", "conjugate", "walk", "segments", "shift", "slide", "nudge", "mirror")
    paper_moves = moves[:3]
    irreplaceable = True

    def __init__(
        self,
        record: Record,
        exact: bool,
        table: FormTable,
        quantiles: Array,
        twins: Array,
        places: Array | None = None,
    ) -> None:
        low, self.typical, high = quantiles
        self.places = np.arange(self.typical.size) if places is None else places
        self.record, self.exact, self.table, self.twins = record, exact, table, twins
        self.spreads, self.free, self.length = (high - low) / 2, high > low, record.length
        self.data, self.events = self._data(record), record.n_events
        self.usual_jumps = float(np.mean(self.typical[:, LEAVE]) * self.length)
        each = np.where(table.kinds == CONSTANT, 1, np.maximum(table.options, 3)).sum()
        self.sweep_cost = 10 + (2 + self.usual_jumps) * each * 2.0

    def _data(self, record: Record) -> MarkovData:
        return MarkovData.of(record.as_exact() if self.exact else record, LINE in self.table.kinds)

    def set_data(self, counts: Array, exposure: Array) -> None:
        self.data = self._data(self.record.with_data(counts, exposure))

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        self.chain, forms = self.table.chain(), len(self.typical)
        room, rows = 3 * self.table.capacity + 200, np.tile(HELD_ROW, (forms, 1 + PARAMETERS, 1))
        rows.reshape(-1, len(HELD_ROW))[self.places] = priors
        owned = free_rows(rows)
        walking = owned & (np.arange(1 + PARAMETERS) != LEAVE)
        self.shapes = list(map(proposals.Shape, self.typical, self.spreads, walking))
        twins = self.twins if np.array_equal(owned, self.free) else np.full_like(self.twins, -1)
        self.guide = FormGuide(
            priors=rows,
            twins=twins,
            spreads=self.spreads,
            shapes=np.array([shape.array for shape in self.shapes]),
            walks=np.tile(self.ledger[WALK], (forms, 1)),
            old_values=np.zeros(1 + PARAMETERS),
            offsets=np.zeros(1 + PARAMETERS),
            old_times=np.zeros(room),
        )
        options = max(self.table.options.max(), forms) + 1
        self.grid = Grid(
            knots=np.linspace(0, self.length, GRID_STRETCHES + 1),
            table=np.zeros((MOST_PIECES + 1, MOST_PIECES * forms)),
            entering=np.zeros((room, forms)),
            **{name: np.zeros(room) for name in ("times", "ranks", "exposed", "log_rates")},
            **{name: np.zeros(room) for name in ("new_times", "new_starts")},
            **{name: np.zeros(room, np.int64) for name in ("owners", "new_forms")},
            **{name: np.zeros(options) for name in ("scores", "weights")},
        )
        self.blocks, self.jumps, self.tuned = 1, min(self.usual_jumps, self.table.capacity), 0
        self.jump_times: list[Array] = []
        self.tally = np.zeros(2)

    def fault_in(self, state: list[Array]) -> str | None:
        if len(state[0]) != self.table.capacity:
            return f"the path needs {self.table.capacity} rows, the unused ones with the form −1"
        times, forms, fresh = state[0][state[0][:, FORM] >= 0].T
        if not len(times) or (state[0][: len(times), FORM] < 0).any():
            return "the path's segments must fill its first rows"
        if times[0] != 0 or (np.diff(times, append=self.length) < 0).any():
            return "the path's times must rise from 0, within the window"
        if not np.isin(forms, range(len(self.typical))).all() or (fresh < 0).any():
            return "the path has an unknown form or a negative rate"
        if len(state) > 1 and ((state[1] < 0).any() or not np.allclose(state[1].sum(axis=1), 1)):
            return "each row of transitions must hold probabilities that add up to 1"
        return None

    def tilt(self, state: list[Array], hyper: Array, logs: Array) -> float:
        """Tilt the rate: each visit that has a level of its own takes the mean of `logs` over
        it.
        """
        path, edges = state[0][: np.sum(state[0][:, FORM] >= 0)], self.record.exposure.edges
        ends, running = np.append(path[:, 0], self.length), np.cumsum(logs * np.diff(edges))
        sums = np.diff(np.interp(ends, edges, np.append(0, running)))
        has_free_level = self.table.options[path[:, FORM].astype(int)] == density.FROM_GAMMA
        means = has_free_level * sums / np.maximum(np.diff(ends), 1e-300)
        path[:, FRESH] *= np.exp(means)
        return float(means.sum())

    def rescale(self, state: list[Array], hyper: Array, log_factor: float) -> float:
        return self.tilt(state, hyper, np.full(len(self.record.exposure.values), log_factor))

    def _set(self, state: list[Array], hyper: Array) -> None:
        self.chain.values.flat[self.places] = hyper
        if len(state) > 1:
            self.chain.transitions[:] = state[1]

    def _sweep(self, rng: Array, path: Array, ledger: Array, sweeps: int, tune: bool) -> float:
        points = 4 + self.jumps / 2
        plan = PathPlan(self.blocks, math.ceil((points + self.jumps) / PIECES_PER_WINDOW), points)
        bundles = self.data, self.chain, self.grid, self.guide
        return sweep(rng, path, *bundles, ledger, plan, sweeps, tune)

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        self._set(state, hyper)
        if tune and self.tuned == 1:  # not at 0, which is also the call that compiles
            self._seek_start(rng, state[0])
        self._sweep(rng, state[0], self.ledger, sweeps, tune)
        hyper[:] = self.chain.values.flat[self.places]
        if len(state) > 1:
            state[1][:] = self.chain.transitions
        if tune:
            self._adapt()

    def _adapt(self) -> None:
        """Tune the walks' shapes, the grid's knots and the number of blocks to the draws so far."""
        self.tuned += 1
        self.jump_times.append(self.chain.times[1 : self.chain.size[0]].copy())
        self.tally += self.ledger[BLOCKS, ACCEPTED : TRIED + 1]
        for shape, values in zip(self.shapes, self.chain.values, strict=True):
            shape.observe(values)
        if self.tuned % 25 and self.tuned > 10:
            return
        self.guide.shapes[:] = [shape.array for shape in self.shapes]
        recent = self.jump_times[len(self.jump_times) // 2 :]
        times = np.sort(np.concatenate(recent))
        self.jumps = len(times) / len(recent)
        if len(times) > 1:  # half of the grid's points go where jumps have been
            where = np.concatenate([[0], times, [self.length]])
            levels = (np.linspace(0, 1, len(where)) + where / self.length) / 2
            self.grid.knots[:] = np.interp(np.linspace(0, 1, GRID_STRETCHES + 1), levels, where)
        accepted, tried = self.tally
        if tried >= 25:
            more = accepted < 0.25 * tried and self.blocks < 2 + 2 * self.jumps
            self.blocks, self.tally = self.blocks + int(more) * (1 + self.blocks // 4), np.zeros(2)

    def _seek_start(self, rng: Array, path: Array) -> None:
        """Bring the likelihood in by degrees, several times over, and keep the best outcome.

        Which form serves which stretch is hard to change once many events pin its parameters.
        """
        chain, ledger, outcomes = self.chain, self.ledger.copy(), []
        ledger[:, ENABLED] = [name not in ("blocks", "walk", "mirror") for name in self.moves]
        pinned = free_rows(self.guide.priors[:, START:]).any() and self.events > 300
        heats = np.geomspace(min(10 / (1 + self.events), 1), 1, 10 + int(5 * np.log1p(self.events)))
        for _ in range(12 if pinned else 1):
            for chain.heat[0] in np.append(heats, np.ones(5)):
                self._sweep(rng, path, ledger, 3, False)
                self.jumps = float(chain.size[0])
            fit = self._sweep(rng, path, ledger, 0, False) - chain.size[0] * np.log1p(self.events)
            outcomes.append((fit, path.copy(), chain.values.copy(), chain.transitions.copy()))
        _, path[:], chain.values[:], chain.transitions[:] = max(outcomes, key=lambda o: o[0])

    def log_density(self, state: list[Array], hyper: Array) -> float:
        self._set(state, hyper)
        drawn = self.chain.concentration > 0
        prior = (self.chain.concentration[drawn] - 1) @ np.log(self.chain.transitions[drawn])
        prior += sum(map(log_prior, self.priors, hyper))
        return float(prior + density.log_joint(self.data, self.chain, state[0]))

    def probes(self, state: list[Array], hyper: Array) -> Array:
        """Return the hyperparameters, the number of jumps and, at a few times, the segment's
        starting value.
        """
        size, at = self.chain.size[0], self.grid.knots[GRID_STRETCHES // 16 :: GRID_STRETCHES // 8]
        rows = state[0][np.searchsorted(self.chain.times[:size], at) - 1]
        heights = rows[:, FRESH] + self.chain.values[rows[:, FORM].astype(int), START]
        return np.concatenate([hyper, [size], heights])


@compiled
def sweep(
    rng: Array,
    path: Array,
    data: MarkovData,
    chain: MarkovChain,
    grid: Grid,
    guide: FormGuide,
    ledger: Array,
    plan: PathPlan,
    sweeps: int,
    tune: bool,
) -> float:
    """Make so many sweeps in place. With no sweeps, return the log-likelihood, and otherwise 0."""
    length = data.exposure_edges[-1]
    density.load(chain, path, length)
    moves.put_in_order(chain, guide)
    for count in range(sweeps):
        _update_path(rng, data, chain, grid, ledger, plan, count == 0)
        if ledger[SHIFT, ENABLED]:
            for s in range(1, chain.size[0]):
                count_untuned(ledger[SHIFT], moves.shift_jump(rng, data, chain, s))
        thorough = chain.size[0] < FEW_SEGMENTS or not count
        for form in range(len(chain.kinds)):
            if ledger[SLIDE, ENABLED] and thorough:
                moves.slide(rng, data, chain, guide, form, ledger[SLIDE])
            for kind in (WALK, NUDGE):
                if ledger[kind, ENABLED] and (thorough or kind == WALK):
                    singly = kind == NUDGE
                    moves.update_form(rng, data, chain, guide, form, ledger[kind], singly, tune)
            if ledger[MIRROR, ENABLED] and chain.kinds[form] != CONSTANT:
                moves.mirror(rng, data, chain, guide, form, ledger[MIRROR])
        if ledger[CONJUGATE, ENABLED]:
            moves.draw_conjugates(rng, data, chain, grid, guide)
            count_untuned(ledger[CONJUGATE], True)
    density.store(chain, path)
    return 0.0 if sweeps else density.log_likelihood(data, chain, 0.0, length, -1)


@helper
def _update_path(
    rng: Array,
    data: MarkovData,
    chain: MarkovChain,
    grid: Grid,
    ledger: Array,
    plan: PathPlan,
    first_sweep: bool,
) -> None:
    """Make the moves that change the number of jumps, window by window."""
    for kind in (BLOCKS, SEGMENTS):
        parts, points = (plan.blocks, 0.0) if kind == BLOCKS else (plan.windows, plan.points)
        # Several windows start at a random offset, so that no edge is always in one place.
        offset = random.uniform(rng) if parts > 1 else 0.0
        first, stop = 0, (parts + (parts > 1)) * int(ledger[kind, ENABLED])
        if kind == BLOCKS and ledger[SEGMENTS, ENABLED]:
            first = random.integer(rng, stop)
            stop = min(stop, first + 1) if first_sweep else 0
        for part in range(first, stop):
            low = paths.time_at(grid.knots, max(part - offset, 0.0) / parts)
            high = paths.time_at(grid.knots, (part + 1 - offset) / parts)
            pieces = paths.lay(rng, chain, grid, low, high, points)
            done = pieces > 0 and (kind == BLOCKS or pieces <= MOST_PIECES)
            if done:
                paths.fill_ranks(rng, data, chain, grid, pieces)
                if kind == BLOCKS:
                    done = paths.redraw_block(rng, data, chain, grid, pieces, low, high)
                else:
                    done = paths.redraw_segments(rng, data, chain, grid, pieces)
            count_untuned(ledger[kind], done)
