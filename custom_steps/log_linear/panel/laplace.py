"""This module approximates a panel's posterior, for the quick fit and for the exact sampler's
start.

The approximation is the `surrogate`: the posterior with a parabola in the place of each cell's
log-likelihood, and another in the place of each series's log-evidence as a function of its traits.
Good parabolas depend on where the posterior lies, so a fixed-point search repeats these steps:

- Sample the surrogate, and average the shared log-rates, the spreads and the regions' values.
- With those held fixed, refit each series's parabolas by Newton's method (`expansion`).
- Integrate each series's departures and noise out by Laplace's method, fit a parabola in its traits
  by finite differences, and move the traits toward their means under it.

Nesting Laplace's method in this way follows INLA (Rue, Martino and Chopin, 2009). The search itself
is our own heuristic, and nothing proves that it settles.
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
    fill_log_rates,
)
from pymc_intensity.custom_steps.log_linear.panel.problem import PanelRows, Pooling
from pymc_intensity.custom_steps.log_linear.panel.surrogate import Surrogate
from pymc_intensity.custom_steps.log_linear.plausibility import check_expected_events
from pymc_intensity.custom_steps.numerics import mode

# The search makes at least so many rounds, however little they change. A judgement.
FEWEST_ROUNDS = 6
# After so many rounds the search gives up, and counts as not settled. A judgement.
MOST_ROUNDS = 40
# The sweeps of the surrogate that one round averages over. A judgement.
SWEEPS_PER_ROUND = 12
# The draws of the traits in one round, of which the first third is discarded. A judgement.
TRAIT_DRAWS_PER_ROUND = 30
# The search ends after so many rounds in a row that change little. A judgement.
SETTLED_ROUNDS_NEEDED = 2
# The most that one round changes a trait, which is a logarithm. A judgement.
LONGEST_TRAIT_STEP = 1.0
# A parabola in the traits is curved enough to peak within this distance, along each axis. A
# judgement.
FARTHEST_TRAIT_PEAK = 3.0
# The least width of the finite differences in the traits. A judgement.
LEAST_DIFFERENCE_WIDTH = 0.05
# The largest width of those differences. A judgement.
MOST_DIFFERENCE_WIDTH = 0.6
# A round changes little if the log-rates' root mean square change, where there are events, is below
# this. A judgement.
SETTLED_LOG_RATE_CHANGE = 0.15
# Each trait's mean over the series must also change by less than this, or than its standard error.
# A judgement.
SETTLED_TRAIT_CHANGE = 0.03
# The least weight that a round's new parabolas in the traits get beside the old. A judgement.
LEAST_GAIN = 0.2
# The chains among which the draws are divided. It is fixed, so that the threads cannot change the
# draws.
SURROGATE_CHAINS = 2
# The sweeps that a new chain of the surrogate discards. It starts at a draw, so few are needed. A
# judgement.
BURN_IN_SWEEPS = 5


def starting_log_rates(rows: PanelRows) -> Array:
    """Return rough log-rates: each series's level times each step's, drawn toward the cell's
    count.
    """
    counts, exposure = rows.counts, rows.exposure
    levels = ((counts.sum(axis=1) + 0.5) / (exposure.sum(axis=1) + 0.5))[:, None]
    rates = levels * (counts.sum(axis=0) + 0.5) / ((exposure * levels).sum(axis=0) + 0.5)
    return np.log(rates * (1 + counts) / (1 + rates * exposure))


def rough_chain(rows: PanelRows, pooling: Pooling, priors: Array, hyper: Array) -> PanelChain:
    """Return a chain with quasi-Poisson parabolas at rough log-rates, and all traits at their
    centres.
    """
    parabolas = Parabolas.sized(rows, len(pooling.centre_slots))
    chain, log_rates = (
        PanelChain.of(rows, pooling, priors, parabolas, hyper),
        starting_log_rates(rows),
    )
    chain.state.traits[:] = np.log(hyper[pooling.centre_slots])
    overdispersion = hyper[pooling.centre_slots[-1]] if pooling.overdispersed else 0.0
    means = rows.exposure * np.exp(log_rates)
    parabolas.overdispersion[:] = overdispersion
    parabolas.weights[:] = means / (1 + overdispersion)
    parabolas.linear_term[:] = (rows.counts - means + means * log_rates) / (1 + overdispersion)
    parabolas.grams[:] = (
        rows.departure_designs * parabolas.weights[:, None]
    ) @ rows.departure_designs.mT
    parabolas.sum_over_series(rows)
    chain.state.log_rates[:] = 0
    return chain


@dataclass(frozen=True, eq=False)
class PanelApproximation:
    """The result of the search: a `chain` with the last parabolas, at a state of their
    surrogate.
    """

    chain: PanelChain
    is_settled: bool

    @classmethod
    def of(
        cls, rows: PanelRows, pooling: Pooling, priors: Array, hyper: Array, threads: int
    ) -> Self:
        """Run the search. It takes no seed, so that all the chains of the exact sampler can share
        it.
        """
        chain = rough_chain(rows, pooling, priors, hyper)
        with ThreadPoolExecutor(threads) as pool:
            search, settled_rounds = ParabolaSearch(chain, pool, threads), 0
            for rounds in range(1, MOST_ROUNDS + 1):
                settled_rounds = settled_rounds + 1 if search.advance() else 0
                if rounds >= FEWEST_ROUNDS and settled_rounds >= SETTLED_ROUNDS_NEEDED:
                    return cls(chain, True)
        return cls(chain, False)

    def surrogate(self, rng: np.random.Generator, parabolas: Parabolas | None = None) -> Surrogate:
        """Return a new chain of the surrogate, at a fresh draw.

        A caller that will change the parabolas passes a copy of the fitted ones as `parabolas`.
        """
        fitted = self.chain
        chain = PanelChain.of(
            fitted.rows,
            fitted.pooling,
            fitted.priors,
            parabolas or fitted.parabolas,
            fitted.state.hyper,
        )
        chain.state.copy_from(fitted.state)
        series.factorise(chain)
        surrogate = Surrogate(chain, rng)
        for _ in range(BURN_IN_SWEEPS):
            surrogate.sweep()
            surrogate.draw_traits()
        return surrogate

    def draws(self, number: int, rng: np.random.Generator, threads: int) -> dict[str, Array]:
        """Return a `number` of draws of each field of the state, except for the log-rates."""
        if not self.is_settled:
            raise PoorApproximationError("its search did not settle")
        names = [field.name for field in fields(PanelState) if field.name != "log_rates"]
        out = {name: np.empty((number, *getattr(self.chain.state, name).shape)) for name in names}
        expected = np.empty(number)

        def fill(places: Array, chain_rng: np.random.Generator) -> None:
            surrogate = self.surrogate(chain_rng)
            for place in places:
                surrogate.sweep()
                drawn = surrogate.draw_traits()
                for name in names:
                    out[name][place] = getattr(surrogate.chain.state, name)
                out["traits"][place] = drawn
                expected[place] = surrogate.expected_events()

        with ThreadPoolExecutor(threads) as pool:
            list(
                pool.map(
                    fill,
                    np.array_split(np.arange(number), SURROGATE_CHAINS),
                    rng.spawn(SURROGATE_CHAINS),
                )
            )
        check_expected_events(expected, self.chain.rows.counts)
        return out


class ParabolaSearch:
    """The fixed-point search for the parabolas. Each thread expands one range of the series."""

    def __init__(self, chain: PanelChain, pool: ThreadPoolExecutor, threads: int) -> None:
        self.chain, self.pool = chain, pool
        self.surrogate = Surrogate(chain, np.random.default_rng(0))
        self.expansions = expansion.Expansions.of(chain, starting_log_rates(chain.rows))
        self.parts = self.expansions.split_among(threads)
        self.widths = np.full(len(chain.pooling.centre_slots), 0.3)
        self.last_steps, self.reversals = np.zeros_like(chain.state.traits), 0

    def advance(self) -> bool:
        """Make one round, and return whether it changed little."""
        chain, means = self.chain, self.expansions.means
        before, traits_settled = means.copy(), True
        self._average_surrogate()
        self._refit()
        if len(self.widths):
            traits_settled = self._move_traits()
            self._refit()
        if not np.isfinite(chain.parabolas.linear_term).all():
            raise PoorApproximationError("its search left the range of numbers")
        chain.parabolas.sum_over_series(chain.rows)
        fill_log_rates(chain)
        change = np.average((means - before) ** 2, weights=chain.parabolas.weights.clip(1e-12, 1))
        return traits_settled and change < SETTLED_LOG_RATE_CHANGE**2

    def _average_surrogate(self) -> None:
        """Sample the surrogate, and leave the spreads, the regions and the shared log-rates at
        their means.
        """
        chain, state, expansions = self.chain, self.chain.state, self.expansions
        series.factorise(chain)
        self.surrogate.sweep()
        self.surrogate.sweep()
        log_hypers, shared_log_rates, regions = [], np.zeros_like(chain.shared_log_rates), []
        for _ in range(SWEEPS_PER_ROUND):
            self.surrogate.sweep()
            shared_log_rates += chain.shared_log_rates / SWEEPS_PER_ROUND
            log_hypers.append(np.log(state.hyper))
            regions.append(state.regions.copy())
        expansions.shared_errors[:] = (chain.shared_log_rates - shared_log_rates) * (
            SWEEPS_PER_ROUND / (SWEEPS_PER_ROUND - 1)
        ) ** 0.5
        chain.shared_log_rates[:], state.regions[:] = shared_log_rates, np.mean(regions, axis=0)
        slots = np.append(chain.pooling.spread_slots, chain.pooling.level_slots)
        state.hyper[slots] = np.exp(np.mean(log_hypers, axis=0))[slots]
        shared.fill_noise_variances(chain, expansions.shared_variances)

    def _refit(self) -> None:
        list(self.pool.map(expansion.refit, self.parts))

    def _fit_trait_parabolas(self) -> None:
        """Update each series's parabola in its traits, by finite differences of its log-evidence.

        None is allowed to be convex, or to have its peak far away. The new parabolas count for less
        each time that the traits have turned back (Kesten, 1958).
        """
        state, parabolas, changes = (
            self.chain.state,
            self.chain.parabolas,
            mode.stencil(self.widths),
        )
        values = np.empty((len(state.traits), len(changes)))
        list(self.pool.map(lambda part: expansion.fill_evidence(part, changes, values), self.parts))
        slopes, precisions = mode.derivatives(values, self.widths)
        curvatures, directions = np.linalg.eigh(precisions)
        along = np.einsum("sij,si->sj", directions, slopes)
        curvatures = np.maximum(curvatures, np.abs(along) / FARTHEST_TRAIT_PEAK)
        precisions = directions * curvatures[:, None] @ directions.mT
        slopes += np.einsum("sij,sj->si", precisions, state.traits)
        gain = max(1 / (1 + self.reversals), LEAST_GAIN)
        parabolas.trait_curvatures[:] += gain * (precisions - parabolas.trait_curvatures)
        parabolas.trait_slopes[:] += gain * (slopes - parabolas.trait_slopes)

    def _move_traits(self) -> bool:
        """Move the traits toward their means under new parabolas, and return whether they were near
        them.
        """
        self._fit_trait_parabolas()
        state, guide, slots = self.chain.state, self.surrogate.guide, self.surrogate.guide.slots
        drawn, log_hypers = [], []
        for _ in range(TRAIT_DRAWS_PER_ROUND):
            drawn.append(self.surrogate.draw_traits())
            log_hypers.append(np.log(state.hyper[slots]))
        after_burn_in = slice(TRAIT_DRAWS_PER_ROUND // 3, None)
        state.hyper[slots], means = (
            np.exp(np.mean(log_hypers[after_burn_in], axis=0)),
            np.zeros_like(state.traits),
        )
        traits.colour(guide, means)
        steps = np.clip(means - state.traits, -LONGEST_TRAIT_STEP, LONGEST_TRAIT_STEP)
        state.traits[:] += steps
        self.reversals += np.sum(steps * self.last_steps) < 0
        self.last_steps = steps
        self.widths = np.clip(
            1.5 * np.std(drawn[after_burn_in], axis=0).mean(axis=0),
            LEAST_DIFFERENCE_WIDTH,
            MOST_DIFFERENCE_WIDTH,
        )
        errors = np.mean(drawn[after_burn_in], axis=1).std(axis=0)
        return bool((np.abs(steps.mean(axis=0)) < np.maximum(errors, SETTLED_TRAIT_CHANGE)).all())
