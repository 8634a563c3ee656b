"""Newton's method for the effects and the noise, at given hyperparameters, under `parabolas`."""

import math
from dataclasses import dataclass

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.log_linear import design as designs
from pymc_intensity.custom_steps.log_linear import guide as guides
from pymc_intensity.custom_steps.log_linear import noise as noises
from pymc_intensity.custom_steps.log_linear import noise_density as density
from pymc_intensity.custom_steps.log_linear.curvature import fill_curvature
from pymc_intensity.custom_steps.log_linear.guide import Guide
from pymc_intensity.custom_steps.log_linear.laplace import parabolas
from pymc_intensity.custom_steps.log_linear.laplace.parabolas import (
    ANY_WEIGHT,
    CAUTIOUS,
    NOT_NEGATIVE,
    Marginals,
)
from pymc_intensity.custom_steps.log_linear.noise_density import NoiseProblem
from pymc_intensity.custom_steps.log_linear.rows import spread
from pymc_intensity.custom_steps.moves import whitening
from pymc_intensity.custom_steps.numerics import vector

MOST_STEPS, LONGEST_STEP = 40, 2.0  # of a row's log-rate
NARROWEST, WIDEST = 1e-9, 1.0  # variances over which a log-likelihood is averaged
FAR = 20.0  # a gain, above which no parabola is allowed to be flat


@dataclass(frozen=True, eq=False)
class Workspace(Bundle):
    """The `problem` holds the parabolas, with φ already in them.

    An event that may have another cause has that cause's rate in `rivals`, beside its row's exp(η).
    """

    problem: NoiseProblem
    guide: Guide
    event_rows: Array
    rivals: Array
    effects_variances: Array  # what the effects add to each row's variance, taken as known
    marginals: Marginals


@helper
def _evaluate(own: Workspace, overdispersion: float) -> None:
    rows, marginals = own.problem.rows, own.marginals
    parabolas.evaluate(marginals, rows.counts, rows.exposure, overdispersion)
    for node in range(3):
        for j in range(len(own.rivals)):
            row = own.event_rows[j]
            odds = own.rivals[j] * vector.exp(-marginals.logs[node, row])
            marginals.values[node, row] += vector.log(1 + odds)
            marginals.slopes[node, row] -= odds / (1 + odds)


@helper
def _fit_parabolas(own: Workspace, temper: float, floor: float) -> None:
    """Each row's slope goes into the rows' `slopes`, and its weight into their `means`."""
    parabolas.fit(own.marginals, temper, floor, own.problem.rows.slopes, own.problem.rows.means)


@helper
def _judge_parabolas(own: Workspace, temper: float) -> tuple[float, float]:
    """What the log-evidence has beyond the parabolas', and about what the new ones would gain."""
    problem, rows, marginals = own.problem, own.problem.rows, own.marginals
    beyond = parabolas.evidence_beyond(marginals, problem.weights, problem.linear_term, rows.logs)
    gains = rows.terms
    for i in range(len(gains)):
        old, new = problem.weights[i], rows.means[i]
        missed = rows.slopes[i] - (problem.linear_term[i] - old * marginals.means[i])
        gain = missed * missed / (abs(new) + temper * marginals.expected[1, i] + 1e-300)
        gains[i] = gain + ((new - old) * marginals.variances[i]) ** 2 / 4
    return beyond, vector.total(gains)


@helper
def _fit_guide(own: Workspace, hyper: Array) -> float:
    """To the new parabolas. Returns the constant of the effects' log-likelihood."""
    problem, rows, guide = own.problem, own.problem.rows, own.guide
    for i in range(len(own.marginals.means)):
        problem.weights[i] = rows.means[i]
        problem.linear_term[i] = rows.slopes[i] + rows.means[i] * own.marginals.means[i]
    density.sum_weights(problem)
    constant = density.factorise(problem, hyper)
    vector.fill(guide.residuals, 0.0)
    density.approximate_gradient(problem, guide.residuals, True, guide.linear)
    return constant + vector.dot(problem.by_knot.shift, problem.by_knot.shift) / 2


@helper
def _respond(problem: NoiseProblem, effects: Array, whole: bool) -> None:
    """The rows' `logs` become their mean given the `effects`, or its part that is linear."""
    rows, shift = problem.rows, problem.by_knot.shift
    designs.multiply(rows.design, effects, rows.fixed)
    density.fill_shift(problem, whole)
    noises.solve_upper(problem.noise, shift)
    spread(rows, shift, rows.logs)
    vector.add_multiple(1.0, rows.fixed, rows.logs)


@helper
def _move_marginals(own: Workspace) -> bool:
    """Toward those under the parabolas. Returns whether all the means got there."""
    problem, guide, means, variances = (
        own.problem,
        own.guide,
        own.marginals.means,
        own.marginals.variances,
    )
    whitening.colour(guide.root, guide.mean, guide.residuals)
    _respond(problem, guide.residuals, True)
    noises.fill_variances(problem.noise, problem.by_knot.spare)
    spread(problem.rows, problem.by_knot.spare, variances)
    found, held_back = problem.rows.logs, 0
    for i in range(len(means)):
        step = found[i] - means[i]
        held_back += abs(step) > LONGEST_STEP
        means[i] += min(max(step, -LONGEST_STEP), LONGEST_STEP)
        variances[i] = min(max(variances[i] + own.effects_variances[i], NARROWEST), WIDEST)
    return held_back == 0


@compiled
def expand(
    own: Workspace, hyper: Array, overdispersion: float, best: float, tolerance: float, slack: float
) -> tuple[float, float]:
    """Fit the guide, starting from the present marginals and under its present `precisions`.

    Returns the constant of the effects' log-likelihood, and the log-evidence; −∞ after a failure.
    They may miss by the `tolerance`, and by `slack` times the distance from the `best` evidence.
    """
    guide, size, temper = own.guide, len(own.guide.linear), 1 / (1 + overdispersion)
    usual_floor = NOT_NEGATIVE if len(own.problem.noise.gaps) else ANY_WEIGHT
    floor, constant, evidence = usual_floor, -math.inf, -math.inf
    _evaluate(own, overdispersion)
    for _ in range(MOST_STEPS):
        _fit_parabolas(own, temper, floor)
        constant = _fit_guide(own, hyper)
        fill_curvature(own.problem, guide.curvature)
        evidence = constant + guides.factorise(guide, guide.linear, size, size, size)
        if not math.isfinite(evidence):
            if floor == CAUTIOUS:
                break
            floor = CAUTIOUS
            continue
        arrived = _move_marginals(own)
        _evaluate(own, overdispersion)
        _fit_parabolas(own, temper, floor)
        beyond, gain = _judge_parabolas(own, temper)
        constant, evidence = constant + beyond, evidence + beyond
        if arrived and floor == usual_floor and gain < tolerance + slack * abs(evidence - best):
            break
        is_near = arrived and gain < FAR + 0.05 * len(own.marginals.means)
        floor = usual_floor if is_near else CAUTIOUS
    return (constant, evidence) if math.isfinite(evidence) else (-math.inf, -math.inf)


@compiled
def fill_effects_variances(own: Workspace, directions: Array) -> None:
    """After `expand`, from `directions` whose outer products sum to the effects' covariance."""
    logs, variances = own.problem.rows.logs, own.effects_variances
    vector.fill(variances, 0.0)
    for k in range(len(directions)):
        _respond(own.problem, directions[k], False)
        for i in range(len(logs)):
            variances[i] += logs[i] * logs[i]
