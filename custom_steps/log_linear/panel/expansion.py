"""Newton's method for each series, given the mean of what they share, and its log-evidence."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.log_linear import noise as noises
from pymc_intensity.custom_steps.log_linear.laplace import parabolas
from pymc_intensity.custom_steps.log_linear.laplace.parabolas import (
    CAUTIOUS,
    NOT_NEGATIVE,
    Marginals,
)
from pymc_intensity.custom_steps.log_linear.panel import bordered, series
from pymc_intensity.custom_steps.log_linear.panel import chain as chains
from pymc_intensity.custom_steps.log_linear.panel.chain import PanelChain
from pymc_intensity.custom_steps.log_linear.panel.problem import (
    design_of,
    fill_departure_precisions,
)
from pymc_intensity.custom_steps.numerics import dense, vector

MOST_STEPS, LONGEST_STEP, FAR, NEAR = 6, 2.0, 1.0, 0.02  # of a log-rate
ONLY = 0  # a twin's factor
NARROWEST, WIDEST = 1e-9, 3.0  # variances over which a log-likelihood is averaged


@dataclass(frozen=True, eq=False)
class Expansions(Bundle):
    """`means` and `variances` are those of the log-rates, by (series, step).

    The chain's `shared_logs` are a mean. By (design, step), `shared_errors` has how far one draw
    lies from that, and `shared_variances` has the shared noise's by step.
    """

    chain: PanelChain
    means: Array
    variances: Array
    other_variances: Array  # what all but the series's own noise adds, taken as known
    shared_errors: Array
    shared_variances: Array
    first: int  # of the series that it expands
    stop: int
    # Scratch, for one series:
    marginals: Marginals
    weights: Array
    linear_term: Array
    gram: Array
    columns: Array
    departures: Array
    noise: Array
    zeros: Array

    @classmethod
    def of(cls, chain: PanelChain, means: Array) -> Self:
        (number, steps), variances = means.shape, np.full(means.shape, 1e-4)
        others, errors = np.zeros(means.shape), np.zeros(chain.shared_logs.shape)
        return cls(
            chain, means, variances, others, errors, np.zeros(steps), 0, number, **_scratch(chain)
        )

    def shared_among(self, threads: int) -> list[Self]:
        """Each has its own series and its own scratch, and all write into the same results."""
        bounds = np.linspace(0, len(self.means), threads + 1).astype(int).tolist()
        return [
            replace(self, chain=self.chain.twin(), first=first, stop=stop, **_scratch(self.chain))
            for first, stop in pairwise(bounds)
        ]


def _scratch(chain: PanelChain) -> dict[str, Any]:
    steps, size, knots = len(chain.means), len(chain.precisions), len(chain.pooling.gaps)
    shapes = {"weights": steps, "linear_term": steps, "gram": (size, size)}
    shapes |= {
        "columns": (size + 1, steps),
        "departures": size,
        "noise": knots,
        "zeros": size + knots,
    }
    arrays = {name: np.zeros(shape) for name, shape in shapes.items()}
    return {"marginals": Marginals.sized(steps), **arrays}


@helper
def _evaluate(own: Expansions, s: int, traits: Array) -> None:
    rows, overdispersion = own.chain.rows, chains.overdispersion_in(own.chain.pooling, traits)
    parabolas.evaluate(own.marginals, rows.counts[s], rows.exposure[s], overdispersion)


@helper
def _solve(own: Expansions, s: int, traits: Array, floor: float) -> float:
    """After `_evaluate`, new parabolas and their factor. Returns the log-evidence under them."""
    chain, weights, linear_term, j = own.chain, own.weights, own.linear_term, ONLY
    temper = 1 / (1 + chains.overdispersion_in(chain.pooling, traits))
    parabolas.fit(own.marginals, temper, floor, linear_term, weights)
    d, means, terms = design_of(chain.rows, s), own.marginals.means, chain.terms
    shared = chain.shared_logs[d]
    for t in range(len(weights)):
        linear_term[t] += weights[t] * means[t]
        terms[t] = shared[t] * (linear_term[t] - weights[t] * shared[t] / 2)
    series.fill_gram(chain.rows.own_designs[d], weights, own.columns, own.gram)
    value = vector.total(terms) + series.eliminate_noise(
        chain, s, j, traits, weights, own.gram, 1.0
    )
    value += series.take_parabolas(chain, s, j, weights, linear_term, 1.0)
    value -= bordered.factorise_effects(chain.series, j, chain.precisions, chain.state.regions[s])
    return value + vector.dot(chain.series.mean[j], chain.series.mean[j]) / 2


@helper
def _fill_noise_variances(own: Expansions, out: Array) -> None:
    vector.fill(out, 0.0)
    noises.fill_variances(bordered.noise_of(own.chain.series, ONLY), out[: len(own.noise)])


@helper
def _move_marginals(own: Expansions, s: int) -> float:
    """Toward those under the parabolas. Returns the longest step that a mean should have made."""
    chain, j, longest = own.chain, ONLY, 0.0
    found, means, variances = chain.trial_logs, own.marginals.means, own.marginals.variances
    bordered.colour_effects(chain.series, j, own.zeros, own.departures)
    bordered.colour_noise(chain.series, j, own.zeros, own.departures, own.noise)
    chains.fill_series_logs(chain, s, own.departures, own.noise, found)
    _fill_noise_variances(own, variances)
    others = own.other_variances[s]
    for t in range(len(means)):
        step = found[t] - means[t]
        longest = max(longest, abs(step))
        means[t] += min(max(step, -LONGEST_STEP), LONGEST_STEP)
        variances[t] = min(max(variances[t] + others[t], NARROWEST), WIDEST)
    return longest


@helper
def _fill_other_variances(own: Expansions, s: int) -> None:
    """After `_solve`. The series's own noise takes up a part of any error in what is shared."""
    chain, j, out, responses = own.chain, ONLY, own.other_variances[s], own.columns
    design, root = chain.rows.own_designs[design_of(chain.rows, s)], chain.series.root[j]
    _fill_noise_variances(own, out)
    for t in range(len(out)):
        out[t] = own.shared_variances[t] * (1 - own.weights[t] * out[t]) ** 2
    for k in range(len(design)):
        row = responses[k]
        vector.copy(chain.series.cross[j, k], own.noise)
        noises.solve_upper(bordered.noise_of(chain.series, j), own.noise)
        vector.copy(design[k], row)
        vector.add_multiple(-1.0, own.noise, row[: len(own.noise)])
        for i in range(k):
            vector.add_multiple(-root[k, i], responses[i], row)
        inverse = 1 / root[k, k]
        for t in range(len(out)):
            row[t] *= inverse
            out[t] += row[t] * row[t]


@helper
def _start(own: Expansions, s: int) -> None:
    vector.copy(own.means[s], own.marginals.means)
    vector.copy(own.variances[s], own.marginals.variances)


@compiled
def refit(own: Expansions) -> None:
    """The chain's parabolas, at its traits and spreads."""
    chain, kept = own.chain, own.chain.parabolas
    fill_departure_precisions(chain.pooling, chain.state.hyper, chain.precisions)
    for s in range(own.first, own.stop):
        traits, longest = chain.state.traits[s], FAR
        _start(own, s)
        for done in range(MOST_STEPS):
            _evaluate(own, s, traits)
            _solve(own, s, traits, CAUTIOUS if longest > FAR else NOT_NEGATIVE)
            if done == 0:
                _fill_other_variances(own, s)
            longest = _move_marginals(own, s)
            if done and longest < NEAR:
                break
        vector.copy(own.marginals.means, own.means[s])
        vector.copy(own.marginals.variances, own.variances[s])
        vector.copy(own.weights, kept.weights[s])
        vector.copy(own.linear_term, kept.linear_term[s])
        for k in range(len(own.gram)):
            vector.copy(own.gram[k], kept.grams[s, k])
        kept.overdispersion[s] = chains.overdispersion_in(chain.pooling, traits)


@helper
def _cost_of_shared_errors(own: Expansions, s: int) -> float:
    """After `_solve`, what the log-evidence loses on average, since what is shared is not known."""
    chain, j = own.chain, ONLY
    errors, linear = own.shared_errors[design_of(chain.rows, s)], chain.series.linear[j]
    for t in range(len(errors)):
        chain.slopes[t] = own.weights[t] * errors[t]
    whole = vector.dot(chain.slopes, errors) / 2
    taken_up = series.take_slopes(chain, s, j)
    dense.solve_lower(chain.series.root[j], linear)
    return whole - taken_up - vector.dot(linear, linear) / 2


@compiled
def fill_evidence(own: Expansions, changes: Array, out: Array) -> None:
    """After `refit`, by (series, row of `changes`), the log-evidence of traits so changed."""
    chain = own.chain
    for s in range(own.first, own.stop):
        traits = chain.state.traits[s]
        for i in range(len(changes)):
            vector.add_multiple(1.0, changes[i], traits)
            _start(own, s)
            _evaluate(own, s, traits)
            value = _solve(own, s, traits, NOT_NEGATIVE)
            _move_marginals(own, s)
            _evaluate(own, s, traits)
            value += parabolas.evidence_beyond(
                own.marginals, own.weights, own.linear_term, chain.terms
            )
            out[s, i] = value - _cost_of_shared_errors(own, s)
            vector.add_multiple(-1.0, changes[i], traits)
