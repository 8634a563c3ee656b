"""The sampler of the epidemic curve: Gonçalves et al., Section 5.3.1, and two further moves.

| move | updates |
| --- | --- |
| `growth`, `decay` | each half's parameters, by an adaptive walk; `decay` also overdispersion |
| `change` | the change time, by a draw among itself and a few uniform candidates |
| `walk` | everything, by a random walk shaped like one part of the posterior |
| `leap` | everything, by an independent draw from a mixture fitted in tuning |

The last two run in both plain and sheared coordinates, and beside them the paper's moves run in a
draw's first sweep only. There is no state besides `hyper`. Starting values and the mixtures come
from a population that is tempered from the prior to the posterior.
"""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper, log_add
from pymc_intensity.custom_steps.distributions.densities import free_rows, is_free
from pymc_intensity.custom_steps.epidemic_wave import density, wave
from pymc_intensity.custom_steps.epidemic_wave.density import WaveData
from pymc_intensity.custom_steps.epidemic_wave.wave import (
    BASELINE,
    CHANGE,
    FLOOR,
    GROWTH_OFFSET,
    GROWTH_SLOPE,
    HEIGHT,
    NAMES,
)
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.moves import proposals
from pymc_intensity.custom_steps.moves.metropolis import (
    ACCEPTED,
    ENABLED,
    SCALE,
    TRIED,
    count_proposal,
    count_untuned,
)
from pymc_intensity.custom_steps.numerics import random, vector
from pymc_intensity.events.storage.layout import PointLayout

GROWTH, DECAY, JUMP, WALK, LEAP = range(5)
# The uniform candidates among which the change time is redrawn. A judgement.
CHANGE_CANDIDATES = 5
# The most components in the mixture that `leap` proposes from. A judgement.
MOST_MIXTURE_COMPONENTS = 12
# The points that are tempered from the prior to the posterior. A judgement.
POPULATION_SIZE = 600
# The most stages of that tempering, of which the last goes all the way. A judgement.
MOST_STAGES = 150


@dataclass(frozen=True, eq=False)
class WaveGuide(Bundle):
    """The proposals, for plain and for sheared coordinates: the two halves' `shapes`, then the
    mixture's.
    """

    priors: Array
    shapes: Array
    log_weights: Array


class EpidemicKernel(Kernel):
    """The kernel of the epidemic curve. `quantiles` has a row of evenly spaced ones for each
    prior.
    """

    moves = ("growth", "decay", "change", "walk", "leap")
    paper_moves = moves[:3]
    # Tuning is too short to meet the rare places where a chain sticks, so the floor is high. Data
    # that need more than the ceiling are no single wave.
    work_limits = 600.0, 5000.0

    def __init__(self, layout: PointLayout, freedom: int, quantiles: Array) -> None:
        self.layout, self.quantiles = layout, quantiles
        self.data = data = WaveData.of(freedom, layout, layout.observed)
        self.sweep_cost = 15 + 0.2 * (len(data.points) + 2 * len(data.edges))
        self.tempered: tuple[Array, WaveGuide] | None = None

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        self.free, index, zero = free_rows(priors), np.arange(len(NAMES)), np.zeros(len(NAMES))
        blocks = index < FLOOR, (index >= FLOOR) & (index != CHANGE), True
        self.parts = [proposals.Shape(zero, 0.5, self.free & block) for block in blocks]
        shapes = np.array([[part.array for part in self.parts]] * 2)
        self.guide, self.begun = WaveGuide(priors, shapes, np.zeros((2, 1))), False

    def set_data(self, counts: Array, exposure: Array) -> None:
        observed = self.layout.arranged(counts, exposure)
        self.data = WaveData.of(self.data.freedom, self.layout, observed)

    def _sweep(
        self, rng: Array, hypers: Array, ledger: Array, heat: float, sweeps: int, tune: bool
    ) -> tuple[Array, Array]:
        return sweep(rng, hypers, self.data, self.guide, ledger, heat, sweeps, tune)

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        if tune and not self.begun:
            # Found in the step's first call, and so shared by all chains however they are run.
            self.tempered = self.tempered or self._temper(rng, hyper)
            population, self.guide = self.tempered[0], deepcopy(self.tempered[1])
            hyper[self.free] = np.random.default_rng(rng).choice(population)[self.free]
            self.begun = True
        xs, _ = self._sweep(rng, hyper[None], self.ledger, 1.0, sweeps, tune)
        for k in (GROWTH, DECAY) if tune else ():
            self.parts[k].observe(xs[0, 0])
            self.guide.shapes[0, k] = self.parts[k].array

    def _fit_mixtures(self, xs: Array) -> None:
        fitted = [
            proposals.fit_mixture(xs[:, chart], self.free, MOST_MIXTURE_COMPONENTS)
            for chart in range(2)
        ]
        shapes, log_weights = map(np.array, zip(*fitted, strict=True))
        shapes = np.concatenate([self.guide.shapes[:, :2], shapes], axis=1)
        self.guide = WaveGuide(self.priors, shapes, log_weights)

    def _temper(self, rng: Array, hyper: Array) -> tuple[Array, WaveGuide]:
        """Return a population from the posterior and a guide fitted to it, by sequential Monte
        Carlo.

        It only guides the chains, so its error does no harm.
        """
        generator, ledger, heat = np.random.default_rng(rng), self.ledger.copy(), 0.0
        ledger[:, ENABLED] = np.arange(len(ledger)) >= WALK
        drawn = np.array(
            [np.quantile(row, generator.random(POPULATION_SIZE)) for row in self.quantiles]
        )
        hypers = np.where(self.free, drawn.T, hyper).copy()
        xs, fits = self._sweep(rng, hypers, ledger, 1.0, 0, False)
        fits[~np.isfinite(xs).all(axis=(1, 2))] = -np.inf

        def move(rounds: list[Array], sweeps: int) -> tuple[Array, Array, float]:
            self._fit_mixtures(np.vstack(rounds))
            ledger[LEAP, ACCEPTED : TRIED + 1] = 0
            xs, fits = self._sweep(rng, hypers, ledger, heat, sweeps, True)
            return xs, fits, ledger[LEAP, ACCEPTED] / ledger[LEAP, TRIED]

        for stage in range(MOST_STAGES, 0, -1):
            steps = (1 - heat) * np.geomspace(1, 1e-12, 150)
            weights = softmax(steps[:, None] * np.maximum(fits - fits.max(), -1e290), axis=1)
            sizes = 1 / np.sum(weights**2, axis=1)
            k = int(np.argmax(sizes >= 0.5 * sizes[-1])) if stage > 1 else 0
            levels = (np.arange(POPULATION_SIZE) + generator.random()) / POPULATION_SIZE
            chosen = np.minimum(weights[k].cumsum().searchsorted(levels), POPULATION_SIZE - 1)
            hypers, xs, heat = hypers[chosen], xs[chosen], heat + steps[k] if k else 1.0
            for _ in range(2):  # again if the mixture fits badly
                xs, fits, rate = move([xs], 2)
                if rate > 0.25:
                    break
            if heat == 1:
                break
        self._offer_late_rises(generator, hypers)
        rounds = [self._sweep(rng, hypers, ledger, 1.0, 0, False)[0]]
        while len(rounds) < 6 or (rate < 0.25 and len(rounds) < 12):
            xs, _, rate = move(rounds[-4:], 5)
            rounds.append(xs)
        self._fit_mixtures(np.vstack(rounds[-5:]))
        return hypers, self.guide

    def _offer_late_rises(self, generator: np.random.Generator, hypers: Array) -> None:
        """Move up to a third of the points to the mode with a late rise, if they then fit about as
        well.

        Tempering takes a long level start for a growth that is over, and loses the other mode. In
        that one the level is the baseline, and the growth only begins near the change.
        """
        if not self.free[[BASELINE, GROWTH_OFFSET]].all():
            return
        offers, freedom = hypers.copy(), self.data.freedom
        middle = np.median(hypers[:, [CHANGE]], axis=0) / 2
        offers[:, BASELINE] = wave.evaluate(hypers, freedom, middle, False)[:, 0]
        rises = offers[:, GROWTH_SLOPE] / (offers[:, HEIGHT] * wave.top_density(freedom))
        offers[:, GROWTH_OFFSET] = -rises * offers[:, CHANGE] - generator.uniform(
            0.5, 3, len(offers)
        )
        old, new = (
            np.array([self.log_density([], row) for row in rows]) for rows in (hypers, offers)
        )
        best = np.argsort(-new)[: POPULATION_SIZE // 3]
        best = best[new[best] > np.median(old) - 15]
        hypers[best] = offers[best]

    def log_density(self, state: list[Array], hyper: Array) -> float:
        return density.log_joint(hyper, self.priors, self.data, 1.0)

    def probes(self, state: list[Array], hyper: Array) -> Array:
        return hyper.copy()


@helper
def _redraw_change(rng: Array, hyper: Array, priors: Array, data: WaveData) -> bool:
    """Redraw the change time, and return whether it moved.

    The paper's virtual jumps are uniform candidates, and each counts by its density.
    """
    old = kept = hyper[CHANGE]
    total = density.log_joint(hyper, priors, data, 1.0)
    for _ in range(CHANGE_CANDIDATES if 0 < old < data.edges[-1] else 0):
        hyper[CHANGE] = data.edges[-1] * random.uniform(rng)
        weight = density.log_joint(hyper, priors, data, 1.0)
        total = log_add(total, weight)
        kept = hyper[CHANGE] if random.accept(rng, weight - total) else kept
    hyper[CHANGE] = kept
    return kept != old


@compiled
def sweep(
    rng: Array,
    hypers: Array,
    data: WaveData,
    guide: WaveGuide,
    ledger: Array,
    heat: float,
    sweeps: int,
    tune: bool,
) -> tuple[Array, Array]:
    """Advance each row of `hypers`, and return its x in both coordinates and its log-likelihood."""
    priors, shapes, log_weights, size = guide.priors, guide.shapes, guide.log_weights, len(NAMES)
    xs, fits = np.empty((len(hypers), 2, size)), np.empty(len(hypers))
    new, new_hyper, work = np.empty(size), np.empty(size), np.empty(size)
    for row in range(len(hypers)):
        hyper = hypers[row]
        vector.copy(hyper, new_hyper)
        value = density.log_joint(hyper, priors, data, heat)
        for turn in range(2 * sweeps):
            chart, x = turn % 2, xs[row, turn % 2]
            paper = turn == 0 or not (chart or ledger[LEAP, ENABLED])
            if paper and ledger[JUMP, ENABLED] and is_free(priors[CHANGE]):
                count_untuned(ledger[JUMP], _redraw_change(rng, hyper, priors, data))
                value = density.log_joint(hyper, priors, data, heat)
            density.unbind(hyper, x, priors, data.freedom, chart)
            volume = density.bind(x, new_hyper, priors, data.freedom, chart)
            for kind in range(0 if paper else WALK, len(ledger)):
                move, ratio, weights = ledger[kind], -value - volume, log_weights[chart]
                if not move[ENABLED] or kind == JUMP:
                    continue
                if kind == LEAP:
                    ratio += proposals.independent_among(
                        rng, shapes[chart, 2:], weights, x, new, work
                    )
                else:
                    part = 2 + random.categorical(rng, weights) if kind == WALK else kind
                    proposals.walk(rng, shapes[chart, part], move[SCALE], x, new)
                new_volume = density.bind(new, new_hyper, priors, data.freedom, chart)
                proposed = density.log_joint(new_hyper, priors, data, heat)
                ratio += proposed + new_volume
                accepted = abs(new_volume) < math.inf and random.accept(rng, ratio)
                count_proposal(move, accepted, tune, 0.0 if kind == LEAP else 0.25)
                if accepted:
                    value, volume = proposed, new_volume
                    vector.copy(new, x)
                    vector.copy(new_hyper, hyper)
        for chart in range(2):
            density.unbind(hyper, xs[row, chart], priors, data.freedom, chart)
        fits[row] = density.log_likelihood(hyper, data) if len(hypers) > 1 else 0.0
    return xs, fits
