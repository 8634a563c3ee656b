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
transition probabilities. `hyper` is the rows of `Chain.values`, end to end.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_intensity.custom_steps import proposals, random
from pymc_intensity.custom_steps.compiled import compiled
from pymc_intensity.custom_steps.densities import HELD, log_prior
from pymc_intensity.custom_steps.kernel import ACCEPTED, ENABLED, TRIED, Kernel, note
from pymc_intensity.custom_steps.markov import density, moves, paths
from pymc_intensity.custom_steps.markov.density import LEAVE, Chain, Data
from pymc_intensity.custom_steps.markov.forms import CONSTANT, PARAMETERS, native
from pymc_intensity.custom_steps.markov.moves import Guide
from pymc_intensity.custom_steps.markov.paths import MOST_PIECES, Grid
from pymc_intensity.events.checks import Array

BLOCKS, CONJUGATE, WALK, SEGMENTS, SHIFT, SLIDE, NUDGE, MIRROR = range(8)
KNOTS, WINDOW_PIECES = 256, 5
FEW_VISITS = 12  # segments; with more, `slide` and `nudge` gain little, and run once a draw


@dataclass(frozen=True, eq=False)
class Layout:
    """What is fixed about the forms, as `Chain` names it, and the `formulas` of custom ones."""

    kinds: Array
    options: Array
    choices: Array
    formulas: list[tuple[Callable[..., Any], Callable[..., Any], int] | None]
    initial: Array
    concentration: Array
    transitions: Array
    capacity: int

    def chain(self) -> Chain:
        addresses = [
            [native(function, entry[2]).address for function in entry[:2]] if entry else [0, 0]
            for entry in self.formulas
        ]
        with np.errstate(divide="ignore"):
            fixed = (
                self.kinds,
                self.options,
                self.choices,
                np.array(addresses),
                np.log(self.initial),
            )
        values, room = np.zeros((len(self.kinds), 1 + PARAMETERS)), self.capacity + 1
        path = np.ones(1, np.int64), np.zeros(room), np.zeros(room, np.int64), np.zeros(room)
        return Chain(*fixed, self.concentration, values, self.transitions.copy(), np.ones(1), *path)


class ModulatedKernel(Kernel):
    """`typical` values and the priors' `spreads` are laid out like `Chain.values`.

    `twins` are as in `Guide`; they count only while the step owns all the values that are `free`.
    """

    moves = ("blocks", "conjugate", "walk", "segments", "shift", "slide", "nudge", "mirror")
    paper_moves = moves[:3]
    irreplaceable = True

    def __init__(
        self, data: Data, layout: Layout, typical: Array, spreads: Array, twins: Array, free: Array
    ) -> None:
        self.data, self.layout, self.typical, self.spreads = data, layout, typical, spreads
        self.twins, self.free, self.length = twins, free, data.exposure_edges[-1]
        self.events = data.sums[-1] if data.counted else len(data.times)
        self.usual_jumps = float(np.mean(typical[:, LEAVE]) * self.length)
        each = np.where(layout.kinds == CONSTANT, 1, np.maximum(layout.options, 3)).sum()
        self.sweep_cost = 10 + (2 + self.usual_jumps) * each * 2.0

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        self.chain, forms = self.layout.chain(), len(self.typical)
        room, rows = 3 * self.layout.capacity + 200, priors.reshape(forms, 1 + PARAMETERS, -1)
        owned = rows[..., 0] != HELD
        walking = owned & (np.arange(1 + PARAMETERS) != LEAVE)
        self.shapes = list(map(proposals.Shape, self.typical, self.spreads, walking))
        twins = self.twins if np.array_equal(owned, self.free) else np.full_like(self.twins, -1)
        walks = np.tile(self.ledger[WALK], (forms, 1))
        shapes = np.array([shape.array for shape in self.shapes])
        work = np.zeros((2, 1 + PARAMETERS)), np.zeros(room)
        self.guide = Guide(rows, twins, self.spreads, shapes, walks, *work)
        options = max(self.layout.options.max(), forms) + 1
        self.grid = Grid(
            knots=np.linspace(0, self.length, KNOTS + 1),
            table=np.zeros((MOST_PIECES + 1, MOST_PIECES * forms)),
            entering=np.zeros((room, forms)),
            **{name: np.zeros(room) for name in ("times", "ranks", "exposed", "log_rates")},
            **{name: np.zeros(room) for name in ("new_times", "new_starts")},
            **{name: np.zeros(room, np.int64) for name in ("owners", "new_forms")},
            **{name: np.zeros(options) for name in ("scores", "weights")},
        )
        self.blocks, self.jumps, self.tuned = 1, min(self.usual_jumps, self.layout.capacity), 0
        self.seen: list[Array] = []
        self.tally = np.zeros(2)

    def _set(self, state: list[Array], hyper: Array) -> None:
        self.chain.values.flat[:] = hyper
        if len(state) > 1:
            self.chain.transitions[:] = state[1]

    def _sweep(self, rng: Array, path: Array, ledger: Array, sweeps: int, tune: bool) -> float:
        points = 4 + self.jumps / 2
        plan = self.blocks, math.ceil((points + self.jumps) / WINDOW_PIECES), points
        bundles = self.data, self.chain, self.grid, self.guide
        return sweep(rng, path, *bundles, ledger, *plan, sweeps, tune)

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        self._set(state, hyper)
        if tune and self.tuned == 1:  # not at 0, which is also the call that compiles
            self._seek_start(rng, state[0])
        self._sweep(rng, state[0], self.ledger, sweeps, tune)
        hyper[:] = self.chain.values.flat
        if len(state) > 1:
            state[1][:] = self.chain.transitions
        if tune:
            self._adapt()

    def _adapt(self) -> None:
        self.tuned += 1
        self.seen.append(self.chain.times[1 : self.chain.size[0]].copy())
        self.tally += self.ledger[BLOCKS, ACCEPTED : TRIED + 1]
        for shape, values in zip(self.shapes, self.chain.values, strict=True):
            shape.observe(values)
        if self.tuned % 25 and self.tuned > 10:
            return
        self.guide.shapes[:] = [shape.array for shape in self.shapes]
        recent = self.seen[len(self.seen) // 2 :]
        times = np.sort(np.concatenate(recent))
        self.jumps = len(times) / len(recent)
        if len(times) > 1:  # half of the grid's points go where jumps have been
            where = np.concatenate([[0], times, [self.length]])
            levels = (np.linspace(0, 1, len(where)) + where / self.length) / 2
            self.grid.knots[:] = np.interp(np.linspace(0, 1, KNOTS + 1), levels, where)
        if self.tally[1] >= 25:
            more = self.tally[0] < 0.25 * self.tally[1] and self.blocks < 2 + 2 * self.jumps
            self.blocks, self.tally = self.blocks + more * (1 + self.blocks // 4), np.zeros(2)

    def _seek_start(self, rng: Array, path: Array) -> None:
        """Bring the likelihood in by degrees, several times over, and keep the best outcome.

        Which form serves which stretch is hard to change once many events pin its parameters.
        """
        chain, ledger, outcomes = self.chain, self.ledger.copy(), []
        ledger[:, ENABLED] = [name not in ("blocks", "walk", "mirror") for name in self.moves]
        pinned = (self.guide.priors[:, 1:, 0] != HELD).any() and self.events > 300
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
        """The number of jumps and, at a few times, where the segment began and how high."""
        size, at = self.chain.size[0], self.grid.knots[KNOTS // 16 :: KNOTS // 8]
        rows = state[0][np.searchsorted(self.chain.times[:size], at) - 1]
        heights = rows[:, 2] + self.chain.values[rows[:, 1].astype(int), 1]
        return np.concatenate([hyper, [size], heights])


@compiled
def sweep(
    rng: Array,
    path: Array,
    data: Data,
    chain: Chain,
    grid: Grid,
    guide: Guide,
    ledger: Array,
    blocks: int,
    windows: int,
    points: float,
    sweeps: int,
    tune: bool,
) -> float:
    """With no sweeps, returns the log-likelihood."""
    length = data.exposure_edges[-1]
    density.load(chain, path, length)
    moves.put_in_order(chain, guide)
    for count in range(sweeps):
        for kind in (BLOCKS, SEGMENTS):
            # Several windows start at a random offset, so that no edge is always in one place.
            parts = blocks if kind == BLOCKS else windows
            offset = random.uniform(rng) if parts > 1 else 0.0
            first, stop = 0, (parts + (parts > 1)) * int(ledger[kind, ENABLED])
            if kind == BLOCKS and ledger[SEGMENTS, ENABLED]:
                first = random.integer(rng, stop)
                stop = 0 if count else min(stop, first + 1)
            for part in range(first, stop):
                low = paths.time_at(grid.knots, max(part - offset, 0.0) / parts)
                high = paths.time_at(grid.knots, (part + 1 - offset) / parts)
                pieces = paths.lay(rng, chain, grid, low, high, 0.0 if kind == BLOCKS else points)
                done = pieces > 0 and (kind == BLOCKS or pieces <= MOST_PIECES)
                if done:
                    paths.fill_ranks(rng, data, chain, grid, pieces)
                    if kind == BLOCKS:
                        done = paths.redraw_block(rng, data, chain, grid, pieces, low, high)
                    else:
                        done = paths.redraw_segments(rng, data, chain, grid, pieces)
                note(ledger[kind], done, False, 0.0)
        if ledger[SHIFT, ENABLED]:
            for s in range(1, chain.size[0]):
                note(ledger[SHIFT], moves.shift_jump(rng, data, chain, s), False, 0.0)
        bold = chain.size[0] < FEW_VISITS or not count
        for form in range(len(chain.kinds)):
            if ledger[SLIDE, ENABLED] and bold:
                moves.slide(rng, data, chain, guide, form, ledger[SLIDE])
            for kind in (WALK, NUDGE):
                if ledger[kind, ENABLED] and (bold or kind == WALK):
                    singly = kind == NUDGE
                    moves.update_form(rng, data, chain, guide, form, ledger[kind], singly, tune)
            if ledger[MIRROR, ENABLED] and chain.kinds[form] != CONSTANT:
                moves.mirror(rng, data, chain, guide, form, ledger[MIRROR])
        if ledger[CONJUGATE, ENABLED]:
            moves.draw_conjugates(rng, data, chain, grid, guide)
            note(ledger[CONJUGATE], True, False, 0.0)
    density.store(chain, path)
    return 0.0 if sweeps else density.log_likelihood(data, chain, 0.0, length, -1)
