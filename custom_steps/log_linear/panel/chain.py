"""One chain's state, the parabolas that guide it, and the panel's likelihood."""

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
    """A cell's log-likelihood is about linear_term · η − weight · η² / 2.

    That holds at each series's `overdispersion`; at another, its parabolas are *tempered*.
    A series's log-evidence is about a parabola in its traits too.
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
        (series, steps), size, own = (
            rows.counts.shape,
            rows.designs.shape[1],
            rows.own_designs.shape[1],
        )
        shapes = [
            (series, steps),
            (series, steps),
            series,
            (series, own, own),
            steps,
            (size, steps),
        ]
        shapes += [(size, size), (series, traits, traits), (series, traits)]
        return cls(*(np.zeros(shape) for shape in shapes))

    def sum_over_series(self, rows: PanelRows) -> None:
        """Call it whenever the weights have changed."""
        self.shared_weights[:] = self.weights.sum(axis=0)
        by_design = self.weights if len(rows.designs) > 1 else self.shared_weights[None]
        self.shared_cross[:], self.shared_gram[:] = 0, 0
        for design, weights in zip(rows.designs, by_design, strict=True):
            self.shared_cross[:] += design * weights
            self.shared_gram[:] += (design * weights) @ design.T


@dataclass(frozen=True, eq=False)
class PanelState(Bundle):
    """`logs` has the log-rates by (series, step), which every move keeps up to date."""

    hyper: Array
    effects: Array
    shared_noise: Array
    departures: Array
    noise: Array
    regions: Array
    traits: Array
    logs: Array

    @classmethod
    def sized(cls, rows: PanelRows, pooling: Pooling, hyper: Array) -> Self:
        series, knots = len(rows.counts), len(pooling.gaps)
        shapes = [rows.designs.shape[1], knots, (series, len(pooling.columns)), (series, knots)]
        shapes += [series, (series, len(pooling.centre_slots)), rows.counts.shape]
        return cls(hyper.copy(), *(np.zeros(shape) for shape in shapes))

    def take(self, other: "PanelState") -> None:
        for name in self.__dataclass_fields__:
            getattr(self, name)[:] = getattr(other, name)


@dataclass(frozen=True, eq=False)
class PanelChain(Bundle):
    """`series` has a factor for each series, and one more for a proposal."""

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
    shared_logs: Array  # X β + v, by (design, step)
    # Scratch, by (design, step) and then by step:
    summed_slopes: Array
    trial_logs: Array
    means: Array
    terms: Array
    slopes: Array

    @classmethod
    def of(
        cls, rows: PanelRows, pooling: Pooling, priors: Array, parabolas: Parabolas, hyper: Array
    ) -> Self:
        (series, steps), (designs, size, _) = rows.counts.shape, rows.designs.shape
        own, knots = len(pooling.columns), len(pooling.gaps)
        return cls(
            rows,
            pooling,
            priors,
            parabolas,
            PanelState.sized(rows, pooling, hyper),
            Bordered.sized(series + 1, own, pooling.gaps),
            Bordered.sized(1, size, pooling.gaps),
            Guide.sized(size),
            np.zeros(own),
            np.zeros((series, own + knots)),
            np.zeros(size + knots),
            *np.zeros((2, designs, steps)),
            *np.zeros((4, steps)),
        )

    def twin(self) -> Self:
        """For another thread: with the same state, but one factor and scratch of its own."""
        own = ("precisions", "trial_logs", "means", "terms", "slopes")
        scratch: dict[str, Any] = {name: getattr(self, name).copy() for name in own}
        factor = Bordered.sized(1, len(self.precisions), self.pooling.gaps)
        return replace(self, series=factor, **scratch)


@helper
def overdispersion_in(pooling: Pooling, traits: Array) -> float:
    return math.exp(traits[-1]) if pooling.overdispersed else 0.0


@helper
def temper_at(chain: PanelChain, s: int, traits: Array) -> float:
    return (1 + chain.parabolas.overdispersion[s]) / (1 + overdispersion_in(chain.pooling, traits))


@helper
def add_terms(design: Array, effects: Array, noise: Array, logs: Array) -> None:
    for k in range(len(effects)):
        vector.add_multiple(effects[k], design[k], logs)
    vector.add_multiple(1.0, noise, logs[: len(noise)])


@helper
def fill_shared_logs(chain: PanelChain, effects: Array, noise: Array) -> None:
    for d in range(len(chain.shared_logs)):
        vector.fill(chain.shared_logs[d], 0.0)
        add_terms(chain.rows.designs[d], effects, noise, chain.shared_logs[d])


@helper
def fill_series_logs(
    chain: PanelChain, s: int, departures: Array, noise: Array, out: Array
) -> None:
    """Beside the present `shared_logs`."""
    d = design_of(chain.rows, s)
    vector.copy(chain.shared_logs[d], out)
    add_terms(chain.rows.own_designs[d], departures, noise, out)


@compiled
def fill_logs(chain: PanelChain) -> None:
    state = chain.state
    fill_shared_logs(chain, state.effects, state.shared_noise)
    for s in range(len(state.logs)):
        fill_series_logs(chain, s, state.departures[s], state.noise[s], state.logs[s])


@helper
def log_likelihood(chain: PanelChain, s: int, logs: Array, traits: Array) -> float:
    """Of one series. It fills the chain's `slopes`."""
    counts, exposure, means, slopes = (
        chain.rows.counts[s],
        chain.rows.exposure[s],
        chain.means,
        chain.slopes,
    )
    for t in range(len(logs)):
        means[t] = exposure[t] * vector.exp(logs[t])
    if chain.pooling.overdispersed:
        overdispersion = overdispersion_in(chain.pooling, traits)
        negative_binomial.fill_terms(counts, means, overdispersion, chain.terms, slopes)
        return vector.total(chain.terms)
    for t in range(len(logs)):
        slopes[t] = counts[t] - means[t]
    return vector.dot(counts, logs) - vector.total(means)


@compiled
def log_beyond_parabolas(chain: PanelChain, tempered: bool) -> float:
    """The log-likelihood less the parabolas. Its change decides on what they have proposed."""
    state, parabolas, total = chain.state, chain.parabolas, 0.0
    for s in range(len(state.logs)):
        logs, weights, linear_term = state.logs[s], parabolas.weights[s], parabolas.linear_term[s]
        total += log_likelihood(chain, s, logs, state.traits[s])
        for t in range(len(logs)):
            chain.terms[t] = logs[t] * (linear_term[t] - weights[t] * logs[t] / 2)
        temper = temper_at(chain, s, state.traits[s]) if tempered else 1.0
        total -= temper * vector.total(chain.terms)
    return total


@compiled
def follow_slopes(chain: PanelChain, gain: float) -> None:
    """Tuning moves each parabola toward the log-likelihood's slope at the present state."""
    state = chain.state
    for s in range(len(state.logs)):
        logs, temper = state.logs[s], temper_at(chain, s, state.traits[s])
        weights, linear_term = chain.parabolas.weights[s], chain.parabolas.linear_term[s]
        log_likelihood(chain, s, logs, state.traits[s])
        for t in range(len(logs)):
            wanted = chain.slopes[t] / temper + weights[t] * logs[t]
            linear_term[t] += gain * (wanted - linear_term[t])
