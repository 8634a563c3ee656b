"""The sampler of the epidemic curve: Gonçalves et al., Section 5.3.1, and two further moves.

| move | updates |
| --- | --- |
| `growth`, `decay` | each half's parameters, by an adaptive walk; `decay` also overdispersion |
| `change` | the change time, by a draw among itself and a few uniform candidates |
| `walk` | everything, by a random walk shaped like one part of the posterior |
| `leap` | everything, by an independent draw from a mixture fitted in tuning |

Beside `leap`, the paper's moves run in a draw's first sweep only. There is no state besides `hyper`.
Starting values and the mixture come from a population that is tempered from prior to posterior.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from pymc_intensity.custom_steps import epidemic_density as density
from pymc_intensity.custom_steps import proposals, random, vector
from pymc_intensity.custom_steps.compiled import compiled, helper, log_add
from pymc_intensity.custom_steps.densities import HELD, is_free
from pymc_intensity.custom_steps.epidemic_density import Data
from pymc_intensity.custom_steps.epidemic_wave import CHANGE, FLOOR, NAMES
from pymc_intensity.custom_steps.kernel import ENABLED, SCALE, Kernel, note
from pymc_intensity.events.checks import Array

GROWTH, DECAY, JUMP, WALK, LEAP = range(5)
CANDIDATES, COMPONENTS, POPULATION = 5, 12, 600


class EpidemicKernel(Kernel):
    """`quantiles` has a row of evenly spaced quantiles for each parameter's prior."""

    moves = ("growth", "decay", "change", "walk", "leap")
    paper_moves = moves[:3]

    def __init__(self, data: Data, quantiles: Array) -> None:
        self.data, self.quantiles = data, quantiles
        self.sweep_cost = 8 + 0.1 * (len(data.points) + 2 * len(data.edges))
        self.found: tuple[Array, Array, Array] | None = None

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        self.free, index, zero = priors[:, 0] != HELD, np.arange(len(NAMES)), np.zeros(len(NAMES))
        blocks = index < FLOOR, (index >= FLOOR) & (index != CHANGE), True
        self.parts = [proposals.Shape(zero, 0.5, self.free & block) for block in blocks]
        self.shapes = np.array([part.array for part in self.parts])
        self.log_weights, self.begun = np.zeros(1), False

    def _sweep(
        self, rng: Array, hypers: Array, ledger: Array, heat: float, sweeps: int, tune: bool
    ) -> tuple[Array, Array]:
        xs, fits = np.empty(hypers.shape), np.empty(len(hypers))
        tables = self.priors, self.shapes, self.log_weights, ledger
        sweep(rng, hypers, xs, fits, self.data, *tables, heat, sweeps, tune)
        return xs, fits

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        if tune and not self.begun:
            # Found in the step's first call, and so shared by all chains however they are run.
            self.found = self.found or self._temper(rng, hyper)
            population, self.shapes, self.log_weights = (part.copy() for part in self.found)
            hyper[self.free] = np.random.default_rng(rng).choice(population)[self.free]
            self.begun = True
        xs, _ = self._sweep(rng, hyper[None], self.ledger, 1.0, sweeps, tune)
        for k in (GROWTH, DECAY) * tune:
            self.parts[k].observe(xs[0])
            self.shapes[k] = self.parts[k].array

    def _temper(self, rng: Array, hyper: Array) -> tuple[Array, Array, Array]:
        """Sequential Monte Carlo. It only guides the chains, so its own error does no harm."""
        generator, ledger, heat = np.random.default_rng(rng), self.ledger.copy(), 0.0
        ledger[:, ENABLED] = np.arange(len(ledger)) >= WALK
        drawn = np.array([np.quantile(row, generator.random(POPULATION)) for row in self.quantiles])
        hypers, kept = np.where(self.free, drawn.T, hyper).copy(), []
        xs, fits = self._sweep(rng, hypers, ledger, 1.0, 0, False)
        fits[~np.isfinite(xs).all(axis=1)] = -np.inf
        for stage in range(200):
            fits = np.maximum(fits - fits.max(), -1e290)
            steps = (1 - heat) * np.geomspace(1, 1e-12, 150)[:, None]
            weights = softmax(steps * fits, axis=1)
            sizes = 1 / np.sum(weights**2, axis=1)
            k = int(np.argmax(sizes >= 0.5 * sizes[-1])) if stage < 190 else 0
            if heat < 1:
                levels = (np.arange(POPULATION) + generator.random()) / POPULATION
                chosen = np.minimum(weights[k].cumsum().searchsorted(levels), POPULATION - 1)
                hypers, xs, heat = hypers[chosen], xs[chosen], heat + steps[k, 0] if k else 1.0
            else:
                kept.append(xs)
            shapes, self.log_weights = proposals.fit_mixture(
                np.vstack(kept or [xs]), self.free, COMPONENTS
            )
            self.shapes = np.concatenate([self.shapes[:2], shapes])
            if len(kept) == 5:
                break
            xs, fits = self._sweep(rng, hypers, ledger, heat, 8 if heat == 1 else 4, True)
        return hypers, self.shapes, self.log_weights

    def log_density(self, state: list[Array], hyper: Array) -> float:
        return density.log_joint(hyper, self.priors, self.data, 1.0)

    def probes(self, state: list[Array], hyper: Array) -> Array:
        return hyper.copy()


@helper
def _redraw_change(rng: Array, hyper: Array, priors: Array, data: Data) -> bool:
    """The paper's virtual jumps are uniform candidates, and each counts by its density."""
    old = kept = hyper[CHANGE]
    total = density.log_joint(hyper, priors, data, 1.0)
    for _ in range(CANDIDATES if 0 < old < data.edges[-1] else 0):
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
    xs: Array,
    fits: Array,
    data: Data,
    priors: Array,
    shapes: Array,
    log_weights: Array,
    ledger: Array,
    heat: float,
    sweeps: int,
    tune: bool,
) -> None:
    """Advance each row of `hypers`, and give its x and log-likelihood.

    `shapes` are the two halves' and then the mixture's.
    """
    rows = np.empty((3, hypers.shape[1]))
    new, new_hyper, work = rows[0], rows[1], rows[2]
    for row in range(len(hypers)):
        hyper, x, value = hypers[row], xs[row], 0.0
        vector.copy(hyper, new_hyper)
        for count in range(max(sweeps, 1)):
            if not count or (ledger[JUMP, ENABLED] and not ledger[LEAP, ENABLED]):
                if sweeps and ledger[JUMP, ENABLED] and is_free(priors[CHANGE]):
                    note(ledger[JUMP], _redraw_change(rng, hyper, priors, data), False, 0.0)
                density.unbind(hyper, x, priors, data.freedom)
                value = density.bind(x, new_hyper, priors, data.freedom)
                value += density.log_joint(hyper, priors, data, heat)
            for kind in range(WALK if count and ledger[LEAP, ENABLED] else 0, len(ledger)):
                move, ratio = ledger[kind], 0.0
                if not (sweeps and move[ENABLED]) or kind == JUMP:
                    continue
                if kind == LEAP:
                    ratio = proposals.leap_among(rng, shapes[2:], log_weights, x, new, work)
                else:
                    part = 2 + random.categorical(rng, log_weights) if kind == WALK else kind
                    proposals.walk(rng, shapes[part], move[SCALE], x, new)
                proposed = density.bind(new, new_hyper, priors, data.freedom)
                proposed += density.log_joint(new_hyper, priors, data, heat)
                accepted = proposed < math.inf and random.accept(rng, ratio + proposed - value)
                note(move, accepted, tune, 0.0 if kind == LEAP else 0.25)
                if accepted:
                    value = proposed
                    vector.copy(new, x)
                    vector.copy(new_hyper, hyper)
        fits[row] = density.log_likelihood(hyper, data) if len(hypers) > 1 else 0.0
