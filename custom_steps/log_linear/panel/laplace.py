"""The approximation of a panel's posterior: parabolas that agree with the surrogate they define.

Each round draws from the surrogate for a while, and fits new parabolas around the mean of what the
series share. A series's own parts are integrated out by Laplace's method, as for a single series.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.kernel import PoorApproximationError
from pymc_intensity.custom_steps.log_linear.panel import expansion, series, shared, traits
from pymc_intensity.custom_steps.log_linear.panel.chain import (
    PanelChain,
    PanelState,
    Parabolas,
    fill_logs,
)
from pymc_intensity.custom_steps.log_linear.panel.problem import PanelRows, Pooling
from pymc_intensity.custom_steps.log_linear.panel.surrogate import Surrogate
from pymc_intensity.custom_steps.numerics import mode

FEWEST_ROUNDS, MOST_ROUNDS, SWEEPS, TRAIT_SWEEPS = 6, 40, 12, 30
CALM_ROUNDS = 2
LONGEST_STEP, FARTHEST_PEAK = 1.0, 3.0  # of a trait
NARROWEST, WIDEST = 0.05, 0.6  # of the differences in the traits
# Between two rounds: the change of the log-rates where there are events; and that of a trait on
# average over the series, which may also be one standard error.
CALM_RATES, CALM_TRAITS = 0.15, 0.03
LEAST_GAIN = 0.2
CHAINS, BURN_IN = 2, 5


def starting_logs(rows: PanelRows) -> Array:
    """Each series's level times each step's, drawn toward the cell's own count."""
    counts, exposure = rows.counts, rows.exposure
    levels = ((counts.sum(axis=1) + 0.5) / (exposure.sum(axis=1) + 0.5))[:, None]
    rates = levels * (counts.sum(axis=0) + 0.5) / ((exposure * levels).sum(axis=0) + 0.5)
    return np.log(rates * (1 + counts) / (1 + rates * exposure))


def rough_chain(rows: PanelRows, pooling: Pooling, priors: Array, hyper: Array) -> PanelChain:
    """With quasi-Poisson parabolas at the `starting_logs`, and all traits at their centres."""
    parabolas = Parabolas.sized(rows, len(pooling.centre_slots))
    chain, logs = PanelChain.of(rows, pooling, priors, parabolas, hyper), starting_logs(rows)
    chain.state.traits[:] = np.log(hyper[pooling.centre_slots])
    overdispersion = hyper[pooling.centre_slots[-1]] if pooling.overdispersed else 0.0
    means = rows.exposure * np.exp(logs)
    parabolas.overdispersion[:] = overdispersion
    parabolas.weights[:] = means / (1 + overdispersion)
    parabolas.linear_term[:] = (rows.counts - means + means * logs) / (1 + overdispersion)
    parabolas.grams[:] = (rows.own_designs * parabolas.weights[:, None]) @ rows.own_designs.mT
    parabolas.sum_over_series(rows)
    chain.state.logs[:] = 0
    return chain


@dataclass(frozen=True, eq=False)
class PanelApproximation:
    """A `chain` with the last parabolas, at a state of their surrogate."""

    chain: PanelChain
    is_settled: bool

    @classmethod
    def of(
        cls, rows: PanelRows, pooling: Pooling, priors: Array, hyper: Array, threads: int
    ) -> Self:
        """No seed enters it, so that all the chains of the exact sampler can share it."""
        chain = rough_chain(rows, pooling, priors, hyper)
        with ThreadPoolExecutor(threads) as pool:
            rounds, calm = Rounds(chain, pool, threads), 0
            for done in range(1, MOST_ROUNDS + 1):
                calm = calm + 1 if rounds.advance() else 0
                if done >= FEWEST_ROUNDS and calm >= CALM_ROUNDS:
                    return cls(chain, True)
        return cls(chain, False)

    def surrogate(self, rng: np.random.Generator, parabolas: Parabolas | None = None) -> Surrogate:
        """A chain of its own, at a fresh draw. Any `parabolas` are a copy of those fitted."""
        own = self.chain
        chain = PanelChain.of(
            own.rows, own.pooling, own.priors, parabolas or own.parabolas, own.state.hyper
        )
        chain.state.take(own.state)
        series.factorise(chain)
        surrogate = Surrogate(chain, rng)
        for _ in range(BURN_IN):
            surrogate.sweep()
            surrogate.draw_traits()
        return surrogate

    def draws(self, number: int, rng: np.random.Generator, threads: int) -> dict[str, Array]:
        """By draw, each field of the state but its `logs`."""
        if not self.is_settled:
            raise PoorApproximationError("its search did not settle")
        names = [field.name for field in fields(PanelState) if field.name != "logs"]
        out = {name: np.empty((number, *getattr(self.chain.state, name).shape)) for name in names}

        def fill(places: Array, own_rng: np.random.Generator) -> None:
            surrogate = self.surrogate(own_rng)
            for place in places:
                surrogate.sweep()
                drawn = surrogate.draw_traits()
                for name in names:
                    out[name][place] = getattr(surrogate.chain.state, name)
                out["traits"][place] = drawn

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(fill, np.array_split(np.arange(number), CHAINS), rng.spawn(CHAINS)))
        return out


class Rounds:
    """The search. Each thread expands its own stretch of the series, with its own scratch."""

    def __init__(self, chain: PanelChain, pool: ThreadPoolExecutor, threads: int) -> None:
        self.chain, self.pool = chain, pool
        self.surrogate = Surrogate(chain, np.random.default_rng(0))
        self.expansions = expansion.Expansions.of(chain, starting_logs(chain.rows))
        self.parts = self.expansions.shared_among(threads)
        self.widths = np.full(len(chain.pooling.centre_slots), 0.3)
        self.last_steps, self.reversals = np.zeros_like(chain.state.traits), 0

    def advance(self) -> bool:
        """Returns whether little has changed."""
        chain, means = self.chain, self.expansions.means
        before, is_calm = means.copy(), True
        self._average_surrogate()
        self._refit()
        if len(self.widths):
            is_calm = self._move_traits()
            self._refit()
        if not np.isfinite(chain.parabolas.linear_term).all():
            raise PoorApproximationError("its search left the range of numbers")
        chain.parabolas.sum_over_series(chain.rows)
        fill_logs(chain)
        change = np.average((means - before) ** 2, weights=chain.parabolas.weights.clip(1e-12, 1))
        return is_calm and change < CALM_RATES**2

    def _average_surrogate(self) -> None:
        """The spreads, the regions and the `shared_logs` are left at their means."""
        chain, state, own = self.chain, self.chain.state, self.expansions
        series.factorise(chain)
        self.surrogate.sweep()
        self.surrogate.sweep()
        logs, shared_logs, regions = [], np.zeros_like(chain.shared_logs), []
        for _ in range(SWEEPS):
            self.surrogate.sweep()
            shared_logs += chain.shared_logs / SWEEPS
            logs.append(np.log(state.hyper))
            regions.append(state.regions.copy())
        own.shared_errors[:] = (chain.shared_logs - shared_logs) * (SWEEPS / (SWEEPS - 1)) ** 0.5
        chain.shared_logs[:], state.regions[:] = shared_logs, np.mean(regions, axis=0)
        slots = np.append(chain.pooling.spread_slots, chain.pooling.level_slots)
        state.hyper[slots] = np.exp(np.mean(logs, axis=0))[slots]
        shared.fill_noise_variances(chain, own.shared_variances)

    def _refit(self) -> None:
        list(self.pool.map(expansion.refit, self.parts))

    def _fit_trait_parabolas(self) -> None:
        """None is convex, or has its peak far away.

        The new ones count for less each time that the traits have turned back (Kesten, 1958).
        """
        state, parabolas, changes = (
            self.chain.state,
            self.chain.parabolas,
            mode.stencil(self.widths),
        )
        values = np.empty((len(state.traits), len(changes)))
        list(self.pool.map(lambda own: expansion.fill_evidence(own, changes, values), self.parts))
        slopes, precisions = mode.derivatives(values, self.widths)
        curvatures, directions = np.linalg.eigh(precisions)
        along = np.einsum("sij,si->sj", directions, slopes)
        curvatures = np.maximum(curvatures, np.abs(along) / FARTHEST_PEAK)
        precisions = directions * curvatures[:, None] @ directions.mT
        slopes += np.einsum("sij,sj->si", precisions, state.traits)
        gain = max(1 / (1 + self.reversals), LEAST_GAIN)
        parabolas.trait_curvatures[:] += gain * (precisions - parabolas.trait_curvatures)
        parabolas.trait_slopes[:] += gain * (slopes - parabolas.trait_slopes)

    def _move_traits(self) -> bool:
        """Toward their means under new parabolas. Returns whether they were nearly there."""
        self._fit_trait_parabolas()
        state, guide, slots = self.chain.state, self.surrogate.guide, self.surrogate.guide.slots
        drawn, logs = [], []
        for _ in range(TRAIT_SWEEPS):
            drawn.append(self.surrogate.draw_traits())
            logs.append(np.log(state.hyper[slots]))
        kept = slice(TRAIT_SWEEPS // 3, None)
        state.hyper[slots], means = np.exp(np.mean(logs[kept], axis=0)), np.zeros_like(state.traits)
        traits.colour(guide, means)
        steps = np.clip(means - state.traits, -LONGEST_STEP, LONGEST_STEP)
        state.traits[:] += steps
        self.reversals += np.sum(steps * self.last_steps) < 0
        self.last_steps = steps
        self.widths = np.clip(1.5 * np.std(drawn[kept], axis=0).mean(axis=0), NARROWEST, WIDEST)
        errors = np.mean(drawn[kept], axis=1).std(axis=0)
        return bool((np.abs(steps.mean(axis=0)) < np.maximum(errors, CALM_TRAITS)).all())
