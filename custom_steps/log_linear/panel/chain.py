"""This module holds one chain's state, the panel's likelihood, and the parabolas that stand for it.

The model is in `problem`. A *cell* is one series at one step. Its log-likelihood ℓ(η) is Poisson or
negative binomial in the log-rate η, and its *parabola* is the quadratic

    q(η) = τ (g η − w η² / 2),    τ = (1 + φ₀) / (1 + φ).

The weight w and the linear term g were fitted at the overdispersion φ₀. The *temper* τ rescales
them to the series's present φ, as a quasi-Poisson likelihood would (Wedderburn, 1974). With q in
the place of ℓ, the posterior is Gaussian given the hyperparameters and the traits. The exact
sampler only takes its proposals from that Gaussian, so poor parabolas slow it down but do not bias
it. They change only during tuning.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.distributions import negative_binomial
from pymc_intensity.custom_steps.log_linear.guide import Guide
from pymc_intensity.custom_steps.log_linear.panel.bordered import Bordered
from pymc_intensity.custom_steps.log_linear.panel.problem import PanelRows, Pooling, design_of
from pymc_intensity.custom_steps.numerics import vector


@dataclass(frozen=True, eq=False)
class Parabolas(Bundle):
    """The quadratics that stand for the panel's log-likelihoods.

    By (series, step), a cell's log-likelihood is about `linear_term` · η − `weights` · η² / 2. That
    holds at each series's `overdispersion`; at another, its parabolas are tempered. A series's
    log-evidence is also about a parabola in its traits, which the last two arrays describe.
    """

    weights: Array
    linear_term: Array
    overdispersion: Array
    grams: Array  # by series, Xᵀ W X for its departures
    shared_weights: Array  # summed over the series, as are the next two
    shared_cross: Array  # Xᵀ W
    shared_gram: Array
    trait_curvatures: Array
    trait_slopes: Array  # where the traits are zero

    @classmethod
    def sized(cls, rows: PanelRows, traits: int) -> Self:
        """Return parabolas of zeros for these rows, with so many `traits` for each series."""
        (series, steps), size, departures = (
            rows.counts.shape,
            rows.designs.shape[1],
            rows.departure_designs.shape[1],
        )
        shapes = [
            (series, steps),
            (series, steps),
            series,
            (series, departures, departures),
            steps,
            (size, steps),
        ]
        shapes += [(size, size), (series, traits, traits), (series, traits)]
        return cls(*(np.zeros(shape) for shape in shapes))

    def sum_over_series(self, rows: PanelRows) -> None:
        """Update the sums over the series. Call this whenever the weights have changed."""
        self.shared_weights[:] = self.weights.sum(axis=0)
        by_design = self.weights if len(rows.designs) > 1 else self.shared_weights[None]
        self.shared_cross[:], self.shared_gram[:] = 0, 0
        for design, weights in zip(rows.designs, by_design, strict=True):
            self.shared_cross[:] += design * weights
            self.shared_gram[:] += (design * weights) @ design.T


@dataclass(frozen=True, eq=False)
class PanelState(Bundle):
    """The values of all the variables in one chain.

    `effects` is β, `shared_noise` is v, and by series `departures` is b, `noise` is u and `regions`
    is r. `log_rates` is η by (series, step), which every move must keep up to date.
    """

    hyper: Array
    effects: Array
    shared_noise: Array
    departures: Array
    noise: Array
    regions: Array
    traits: Array
    log_rates: Array

    @classmethod
    def sized(cls, rows: PanelRows, pooling: Pooling, hyper: Array) -> Self:
        """Return a state that has these hyperparameters and is otherwise zero."""
        series, knots = len(rows.counts), len(pooling.gaps)
        shapes = [rows.designs.shape[1], knots, (series, len(pooling.columns)), (series, knots)]
        shapes += [series, (series, len(pooling.centre_slots)), rows.counts.shape]
        return cls(hyper.copy(), *(np.zeros(shape) for shape in shapes))

    def copy_from(self, other: "PanelState") -> None:
        """Overwrite this state with the values of another."""
        for name in self.__dataclass_fields__:
            getattr(self, name)[:] = getattr(other, name)


@dataclass(frozen=True, eq=False)
class PanelChain(Bundle):
    """All that the moves of one chain share: the data, the prior, the state and the Gaussians'
    factors.

    `series` has a factor for each series, and one more, the last, for a proposal. `shared` has one
    factor, for the shared effects and noise.
    """

    rows: PanelRows
    pooling: Pooling
    priors: Array
    parabolas: Parabolas
    state: PanelState
    series: Bordered
    shared: Bordered
    guide: Guide  # of the shared effects
    precisions: Array  # of the departures
    residuals: Array  # by series
    shared_residuals: Array
    shared_log_rates: Array  # X β + v, by (design, step)
    # Scratch, by (design, step) and then by step:
    summed_slopes: Array
    trial_log_rates: Array
    means: Array
    terms: Array
    slopes: Array

    @classmethod
    def of(
        cls, rows: PanelRows, pooling: Pooling, priors: Array, parabolas: Parabolas, hyper: Array
    ) -> Self:
        (series, steps), (designs, size, _) = rows.counts.shape, rows.designs.shape
        departures, knots = len(pooling.columns), len(pooling.gaps)
        return cls(
            rows,
            pooling,
            priors,
            parabolas,
            PanelState.sized(rows, pooling, hyper),
            Bordered.sized(series + 1, departures, pooling.gaps),
            Bordered.sized(1, size, pooling.gaps),
            Guide.sized(size),
            np.zeros(departures),
            np.zeros((series, departures + knots)),
            np.zeros(size + knots),
            *np.zeros((2, designs, steps)),
            *np.zeros((4, steps)),
        )

    def for_thread(self) -> Self:
        """Return a chain for another thread, which shares the state but has new scratch and one
        factor.
        """
        private = ("precisions", "trial_log_rates", "means", "terms", "slopes")
        scratch: dict[str, Any] = {name: getattr(self, name).copy() for name in private}
        factor = Bordered.sized(1, len(self.precisions), self.pooling.gaps)
        return replace(self, series=factor, **scratch)


@helper
def overdispersion_in(pooling: Pooling, traits: Array) -> float:
    """Return the overdispersion φ in one series's `traits`, or 0 for Poisson counts."""
    return math.exp(traits[-1]) if pooling.overdispersed else 0.0


@helper
def temper_at(chain: PanelChain, s: int, traits: Array) -> float:
    """Return the factor τ that rescales the parabolas of series `s` to the φ in these `traits`."""
    return (1 + chain.parabolas.overdispersion[s]) / (1 + overdispersion_in(chain.pooling, traits))


@helper
def add_terms(design: Array, effects: Array, noise: Array, log_rates: Array) -> None:
    """Add X b + u to the log-rates. The noise is empty in a model without one."""
    for k in range(len(effects)):
        vector.add_multiple(effects[k], design[k], log_rates)
    vector.add_multiple(1.0, noise, log_rates[: len(noise)])


@helper
def fill_shared_log_rates(chain: PanelChain, effects: Array, noise: Array) -> None:
    """Set the chain's `shared_log_rates` to X β + v for these effects and this noise."""
    for d in range(len(chain.shared_log_rates)):
        vector.fill(chain.shared_log_rates[d], 0.0)
        add_terms(chain.rows.designs[d], effects, noise, chain.shared_log_rates[d])


@helper
def fill_series_log_rates(
    chain: PanelChain, s: int, departures: Array, noise: Array, out: Array
) -> None:
    """Fill `out` with the log-rates of series `s`: the present `shared_log_rates` plus X b + u."""
    d = design_of(chain.rows, s)
    vector.copy(chain.shared_log_rates[d], out)
    add_terms(chain.rows.departure_designs[d], departures, noise, out)


@compiled
def fill_log_rates(chain: PanelChain) -> None:
    """Compute all the log-rates afresh from the rest of the state."""
    state = chain.state
    fill_shared_log_rates(chain, state.effects, state.shared_noise)
    for s in range(len(state.log_rates)):
        fill_series_log_rates(chain, s, state.departures[s], state.noise[s], state.log_rates[s])


@helper
def log_likelihood(chain: PanelChain, s: int, log_rates: Array, traits: Array) -> float:
    """Return the log-likelihood of series `s`, and put its gradient in the chain's `slopes`.

    This overwrites the chain's `means` and `terms`.
    """
    counts, exposure, means, slopes = (
        chain.rows.counts[s],
        chain.rows.exposure[s],
        chain.means,
        chain.slopes,
    )
    for t in range(len(log_rates)):
        means[t] = exposure[t] * vector.exp(log_rates[t])
    if chain.pooling.overdispersed:
        overdispersion = overdispersion_in(chain.pooling, traits)
        negative_binomial.fill_terms(counts, means, overdispersion, chain.terms, slopes)
        return vector.total(chain.terms)
    for t in range(len(log_rates)):
        slopes[t] = counts[t] - means[t]
    return vector.dot(counts, log_rates) - vector.total(means)


@compiled
def log_likelihood_minus_parabolas(chain: PanelChain, tempered: bool) -> float:
    """Return the exact log-likelihood minus the sum of the parabolas, at the present state.

    Its change is the log acceptance ratio of any proposal that is reversible under the parabolas.
    `tempered` must say whether that proposal used the tempered ones.
    """
    state, parabolas, total = chain.state, chain.parabolas, 0.0
    for s in range(len(state.log_rates)):
        log_rates, weights, linear_term = (
            state.log_rates[s],
            parabolas.weights[s],
            parabolas.linear_term[s],
        )
        total += log_likelihood(chain, s, log_rates, state.traits[s])
        for t in range(len(log_rates)):
            chain.terms[t] = log_rates[t] * (linear_term[t] - weights[t] * log_rates[t] / 2)
        temper = temper_at(chain, s, state.traits[s]) if tempered else 1.0
        total -= temper * vector.total(chain.terms)
    return total


@compiled
def follow_slopes(chain: PanelChain, gain: float) -> None:
    """Move each parabola's slope toward the log-likelihood's, at the present state, by the share
    `gain`.

    This is stochastic approximation (Robbins and Monro, 1951), and may be used only during tuning.
    """
    state = chain.state
    for s in range(len(state.log_rates)):
        log_rates, temper = state.log_rates[s], temper_at(chain, s, state.traits[s])
        weights, linear_term = chain.parabolas.weights[s], chain.parabolas.linear_term[s]
        log_likelihood(chain, s, log_rates, state.traits[s])
        for t in range(len(log_rates)):
            matching_term = chain.slopes[t] / temper + weights[t] * log_rates[t]
            linear_term[t] += gain * (matching_term - linear_term[t])
