"""This module fits each series's parabolas, and approximates its log-evidence, for the quick fit.

The shared log-rates X β + v are held at their mean, and the spreads, the regions' values and the
traits at their present values. What remains for series s is a regression on its departures b with
the noise u. Newton's method finds its Gaussian approximation, with each log-likelihood averaged
over the normal marginal of its log-rate, as in `laplace.parabolas` (Opper and Archambeau, 2009).
Laplace's method then integrates b and u out, which gives

    log p(yₛ | traits) ≈ log ∫ exp(Σ q(η)) p(b, u) db du + Σ E[ℓ(η) − q(η)]

for the log-likelihoods ℓ and the parabolas q. The allowance for the uncertainty of the shared part,
in the variances and in the evidence, is our own heuristic.
"""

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

# The most Newton steps for one series in one refit, which starts where the last one ended. A
# judgement.
MOST_NEWTON_STEPS = 6
# A Newton step changes no log-rate by more than this, so that it cannot overshoot far. A judgement.
LONGEST_LOG_RATE_STEP = 2.0
# After a longer step of a log-rate than this, no parabola is allowed to be flat. A judgement.
CAUTIOUS_ABOVE_STEP = 1.0
# Newton's method ends once no log-rate moves by as much as this. A judgement.
CONVERGED_BELOW_STEP = 0.02
# The index of the single factor that a chain from `for_thread` has.
ONLY_FACTOR = 0
# The least variance of a log-rate. It keeps the finite difference for the curvature defined.
LEAST_VARIANCE = 1e-9
# The largest variance of a log-rate over which a log-likelihood is averaged. A judgement.
MOST_VARIANCE = 3.0


@dataclass(frozen=True, eq=False)
class Expansions(Bundle):
    """The normal marginals of the log-rates, and the scratch with which Newton's method refits
    them.

    `means` and `variances` are by (series, step). The chain's shared log-rates are here a posterior
    mean. By (design, step), `shared_errors` has how far one draw lies from that mean, and
    `shared_variances` has the shared noise's variances by step.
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
        others, errors = np.zeros(means.shape), np.zeros(chain.shared_log_rates.shape)
        return cls(
            chain, means, variances, others, errors, np.zeros(steps), 0, number, **_scratch(chain)
        )

    def split_among(self, threads: int) -> list[Self]:
        """Return one part for each thread, with its range of series and its scratch.

        All the parts write into the same arrays of results.
        """
        bounds = np.linspace(0, len(self.means), threads + 1).astype(int).tolist()
        return [
            replace(
                self, chain=self.chain.for_thread(), first=first, stop=stop, **_scratch(self.chain)
            )
            for first, stop in pairwise(bounds)
        ]


def _scratch(chain: PanelChain) -> dict[str, Any]:
    """Return new scratch arrays for one series, by the names of the fields of `Expansions`."""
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
def _evaluate(expansions: Expansions, s: int, traits: Array) -> None:
    """Evaluate the log-likelihoods of series `s` at the quadrature nodes of the present
    marginals.
    """
    rows, overdispersion = (
        expansions.chain.rows,
        chains.overdispersion_in(expansions.chain.pooling, traits),
    )
    parabolas.evaluate(expansions.marginals, rows.counts[s], rows.exposure[s], overdispersion)


@helper
def _solve(expansions: Expansions, s: int, traits: Array, floor: float) -> float:
    """Fit and factorise new parabolas, and return the log-evidence under them. Call `_evaluate`
    first.
    """
    chain, weights, linear_term, j = (
        expansions.chain,
        expansions.weights,
        expansions.linear_term,
        ONLY_FACTOR,
    )
    temper = 1 / (1 + chains.overdispersion_in(chain.pooling, traits))
    parabolas.fit(expansions.marginals, temper, floor, linear_term, weights)
    d, means, terms = design_of(chain.rows, s), expansions.marginals.means, chain.terms
    shared = chain.shared_log_rates[d]
    for t in range(len(weights)):
        linear_term[t] += weights[t] * means[t]
        terms[t] = shared[t] * (linear_term[t] - weights[t] * shared[t] / 2)
    series.fill_gram(chain.rows.departure_designs[d], weights, expansions.columns, expansions.gram)
    value = vector.total(terms) + series.eliminate_noise(
        chain, s, j, traits, weights, expansions.gram, 1.0
    )
    value += series.set_linear_terms_from_parabolas(chain, s, j, weights, linear_term, 1.0)
    value -= bordered.factorise_effects(chain.series, j, chain.precisions, chain.state.regions[s])
    return value + vector.dot(chain.series.mean[j], chain.series.mean[j]) / 2


@helper
def _fill_noise_variances(expansions: Expansions, out: Array) -> None:
    """Fill `out` with the variances of the series's noise, given its departures."""
    vector.fill(out, 0.0)
    noises.fill_variances(
        bordered.noise_of(expansions.chain.series, ONLY_FACTOR), out[: len(expansions.noise)]
    )


@helper
def _move_marginals(expansions: Expansions, s: int) -> float:
    """Move the marginals toward those under the parabolas, and return the longest step before
    clipping.
    """
    chain, j, longest = expansions.chain, ONLY_FACTOR, 0.0
    new_means, means, variances = (
        chain.trial_log_rates,
        expansions.marginals.means,
        expansions.marginals.variances,
    )
    bordered.colour_effects(chain.series, j, expansions.zeros, expansions.departures)
    bordered.colour_noise(
        chain.series, j, expansions.zeros, expansions.departures, expansions.noise
    )
    chains.fill_series_log_rates(chain, s, expansions.departures, expansions.noise, new_means)
    _fill_noise_variances(expansions, variances)
    others = expansions.other_variances[s]
    for t in range(len(means)):
        step = new_means[t] - means[t]
        longest = max(longest, abs(step))
        means[t] += min(max(step, -LONGEST_LOG_RATE_STEP), LONGEST_LOG_RATE_STEP)
        variances[t] = min(max(variances[t] + others[t], LEAST_VARIANCE), MOST_VARIANCE)
    return longest


@helper
def _fill_other_variances(expansions: Expansions, s: int) -> None:
    """Fill in what the shared noise and the departures add to each log-rate's variance.

    Call `_solve` first. The series's noise absorbs a part of any error in the shared noise.
    """
    chain, j, out, responses = (
        expansions.chain,
        ONLY_FACTOR,
        expansions.other_variances[s],
        expansions.columns,
    )
    design, root = chain.rows.departure_designs[design_of(chain.rows, s)], chain.series.root[j]
    _fill_noise_variances(expansions, out)
    for t in range(len(out)):
        out[t] = expansions.shared_variances[t] * (1 - expansions.weights[t] * out[t]) ** 2
    for k in range(len(design)):
        row = responses[k]
        vector.copy(chain.series.cross[j, k], expansions.noise)
        noises.solve_upper(bordered.noise_of(chain.series, j), expansions.noise)
        vector.copy(design[k], row)
        vector.add_multiple(-1.0, expansions.noise, row[: len(expansions.noise)])
        for i in range(k):
            vector.add_multiple(-root[k, i], responses[i], row)
        inverse = 1 / root[k, k]
        for t in range(len(out)):
            row[t] *= inverse
            out[t] += row[t] * row[t]


@helper
def _load_marginals(expansions: Expansions, s: int) -> None:
    """Load the stored marginals of series `s` into the scratch."""
    vector.copy(expansions.means[s], expansions.marginals.means)
    vector.copy(expansions.variances[s], expansions.marginals.variances)


@compiled
def refit(expansions: Expansions) -> None:
    """Refit the chain's parabolas for this range of series, at its present traits and spreads."""
    chain, stored = expansions.chain, expansions.chain.parabolas
    fill_departure_precisions(chain.pooling, chain.state.hyper, chain.precisions)
    for s in range(expansions.first, expansions.stop):
        traits, longest = chain.state.traits[s], CAUTIOUS_ABOVE_STEP
        _load_marginals(expansions, s)
        for step in range(MOST_NEWTON_STEPS):
            _evaluate(expansions, s, traits)
            _solve(
                expansions, s, traits, CAUTIOUS if longest > CAUTIOUS_ABOVE_STEP else NOT_NEGATIVE
            )
            if step == 0:
                _fill_other_variances(expansions, s)
            longest = _move_marginals(expansions, s)
            if step and longest < CONVERGED_BELOW_STEP:
                break
        vector.copy(expansions.marginals.means, expansions.means[s])
        vector.copy(expansions.marginals.variances, expansions.variances[s])
        vector.copy(expansions.weights, stored.weights[s])
        vector.copy(expansions.linear_term, stored.linear_term[s])
        for k in range(len(expansions.gram)):
            vector.copy(expansions.gram[k], stored.grams[s, k])
        stored.overdispersion[s] = chains.overdispersion_in(chain.pooling, traits)


@helper
def _cost_of_shared_errors(expansions: Expansions, s: int) -> float:
    """Return what the log-evidence loses on average because the shared part is uncertain.

    It is estimated from one draw of the shared part's error. Call `_solve` first.
    """
    chain, j = expansions.chain, ONLY_FACTOR
    errors, linear = expansions.shared_errors[design_of(chain.rows, s)], chain.series.linear[j]
    for t in range(len(errors)):
        chain.slopes[t] = expansions.weights[t] * errors[t]
    full_cost = vector.dot(chain.slopes, errors) / 2
    absorbed_by_noise = series.set_linear_terms_from_slopes(chain, s, j)
    dense.solve_lower(chain.series.root[j], linear)
    return full_cost - absorbed_by_noise - vector.dot(linear, linear) / 2


@compiled
def fill_evidence(expansions: Expansions, changes: Array, out: Array) -> None:
    """Fill `out`, by (series, row of `changes`), with the log-evidence at the traits plus that
    change.

    Call `refit` first.
    """
    chain = expansions.chain
    for s in range(expansions.first, expansions.stop):
        traits = chain.state.traits[s]
        for i in range(len(changes)):
            vector.add_multiple(1.0, changes[i], traits)
            _load_marginals(expansions, s)
            _evaluate(expansions, s, traits)
            value = _solve(expansions, s, traits, NOT_NEGATIVE)
            _move_marginals(expansions, s)
            _evaluate(expansions, s, traits)
            value += parabolas.evidence_correction(
                expansions.marginals, expansions.weights, expansions.linear_term, chain.terms
            )
            out[s, i] = value - _cost_of_shared_errors(expansions, s)
            vector.add_multiple(-1.0, changes[i], traits)
