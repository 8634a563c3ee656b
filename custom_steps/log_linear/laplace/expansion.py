"""This module finds the Gaussian approximation of the effects β and the noise u by Newton's method.

The hyperparameters are held fixed, and the log-rates are η = X β + A u. Each step fits `parabolas`
q to the log-likelihoods ℓ, integrates u and then β out of the resulting Gaussian, and moves the
marginals of η toward that Gaussian's. This is iteratively reweighted least squares, with the
averaged slopes and curvatures of a variational Gaussian approximation (Opper and Archambeau, 2009).
The result is a quadratic log-likelihood of β, with u integrated out, and the log-evidence

    log p(y | hyper) ≈ log ∫ exp(Σ q(η)) p(β, u) dβ du + Σ E[ℓ(η) − q(η)].
"""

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
from pymc_intensity.custom_steps.log_linear.rows import gather_by_row
from pymc_intensity.custom_steps.moves import whitening
from pymc_intensity.custom_steps.numerics import vector

# The most Newton steps in one expansion. A judgement.
MOST_NEWTON_STEPS = 40
# A Newton step changes no log-rate by more than this, so that it cannot overshoot far. A judgement.
LONGEST_LOG_RATE_STEP = 2.0
# The least variance of a log-rate. It keeps the finite difference for the curvature defined.
LEAST_VARIANCE = 1e-9
# The largest variance of a log-rate over which a log-likelihood is averaged. A judgement.
MOST_VARIANCE = 1.0
# While a step promises more log-evidence than this, and a little for each row, no parabola is
# allowed to be flat. A judgement.
CAUTIOUS_ABOVE_GAIN = 20.0


@dataclass(frozen=True, eq=False)
class Workspace(Bundle):
    """The arrays with which one thread makes expansions.

    The `problem` holds the parabolas, which are already tempered by φ. If the events may have
    another cause, `other_rates` has that cause's rate at each event, on the scale of exp(η) in the
    event's row.
    """

    problem: NoiseProblem
    guide: Guide
    event_rows: Array
    other_rates: Array
    effects_variances: Array  # what the effects add to each row's variance, taken as known
    marginals: Marginals


@helper
def _evaluate(workspace: Workspace, overdispersion: float) -> None:
    """Evaluate the log-likelihoods at the quadrature nodes. An event's rate includes any other
    cause's.
    """
    rows, marginals = workspace.problem.rows, workspace.marginals
    parabolas.evaluate(marginals, rows.counts, rows.exposure, overdispersion)
    for node in range(3):
        for j in range(len(workspace.other_rates)):
            row = workspace.event_rows[j]
            odds = workspace.other_rates[j] * vector.exp(-marginals.logs[node, row])
            marginals.values[node, row] += vector.log(1 + odds)
            marginals.slopes[node, row] -= odds / (1 + odds)


@helper
def _fit_parabolas(workspace: Workspace, temper: float, floor: float) -> None:
    """Fit new parabolas. Each row's slope goes into the rows' `slopes`, and its weight into their
    `means`.
    """
    parabolas.fit(
        workspace.marginals,
        temper,
        floor,
        workspace.problem.rows.slopes,
        workspace.problem.rows.means,
    )


@helper
def _correction_and_gain(workspace: Workspace, temper: float) -> tuple[float, float]:
    """Return the correction to the old parabolas' log-evidence, and about what the new ones would
    gain.
    """
    problem, rows, marginals = workspace.problem, workspace.problem.rows, workspace.marginals
    correction = parabolas.evidence_correction(
        marginals, problem.weights, problem.linear_term, rows.logs
    )
    gains = rows.terms
    for i in range(len(gains)):
        old, new = problem.weights[i], rows.means[i]
        slope_error = rows.slopes[i] - (problem.linear_term[i] - old * marginals.means[i])
        gain = slope_error * slope_error / (abs(new) + temper * marginals.expected[1, i] + 1e-300)
        gains[i] = gain + ((new - old) * marginals.variances[i]) ** 2 / 4
    return correction, vector.total(gains)


@helper
def _fit_guide(workspace: Workspace, hyper: Array) -> float:
    """Adopt the new parabolas, and set the guide's linear term with the noise integrated out.

    Returns the constant of the effects' log-likelihood.
    """
    problem, rows, guide = workspace.problem, workspace.problem.rows, workspace.guide
    for i in range(len(workspace.marginals.means)):
        problem.weights[i] = rows.means[i]
        problem.linear_term[i] = rows.slopes[i] + rows.means[i] * workspace.marginals.means[i]
    density.sum_weights(problem)
    constant = density.factorise(problem, hyper)
    vector.fill(guide.residuals, 0.0)
    density.approximate_gradient(problem, guide.residuals, True, guide.linear)
    return constant + vector.dot(problem.by_knot.shift, problem.by_knot.shift) / 2


@helper
def _fill_mean_log_rates(problem: NoiseProblem, effects: Array, whole: bool) -> None:
    """Set the rows' `logs` to the mean log-rates given the `effects`, with the noise integrated
    out.

    Unless `whole` is true, only the part that is linear in the effects is computed.
    """
    rows, shift = problem.rows, problem.by_knot.shift
    designs.multiply(rows.design, effects, rows.fixed)
    density.fill_shift(problem, whole)
    noises.solve_upper(problem.noise, shift)
    gather_by_row(rows, shift, rows.logs)
    vector.add_multiple(1.0, rows.fixed, rows.logs)


@helper
def _move_marginals(workspace: Workspace) -> bool:
    """Move the marginals toward those under the parabolas, and return whether no step was
    clipped.
    """
    problem, guide, means, variances = (
        workspace.problem,
        workspace.guide,
        workspace.marginals.means,
        workspace.marginals.variances,
    )
    whitening.colour(guide.root, guide.mean, guide.residuals)
    _fill_mean_log_rates(problem, guide.residuals, True)
    noises.fill_variances(problem.noise, problem.by_knot.spare)
    gather_by_row(problem.rows, problem.by_knot.spare, variances)
    new_means, clipped = problem.rows.logs, 0
    for i in range(len(means)):
        step = new_means[i] - means[i]
        clipped += abs(step) > LONGEST_LOG_RATE_STEP
        means[i] += min(max(step, -LONGEST_LOG_RATE_STEP), LONGEST_LOG_RATE_STEP)
        variances[i] = min(
            max(variances[i] + workspace.effects_variances[i], LEAST_VARIANCE), MOST_VARIANCE
        )
    return clipped == 0


@compiled
def expand(
    workspace: Workspace,
    hyper: Array,
    overdispersion: float,
    best: float,
    tolerance: float,
    slack: float,
) -> tuple[float, float]:
    """Fit the guide by Newton's method, from the present marginals and under its present
    `precisions`.

    Returns the constant of the effects' log-likelihood, and the log-evidence; both are −∞ after a
    failure. They may be off by the `tolerance`, plus `slack` times the distance from the `best`
    log-evidence.
    """
    guide, size, temper = workspace.guide, len(workspace.guide.linear), 1 / (1 + overdispersion)
    usual_floor = NOT_NEGATIVE if len(workspace.problem.noise.gaps) else ANY_WEIGHT
    floor, constant, evidence = usual_floor, -math.inf, -math.inf
    _evaluate(workspace, overdispersion)
    for _ in range(MOST_NEWTON_STEPS):
        _fit_parabolas(workspace, temper, floor)
        constant = _fit_guide(workspace, hyper)
        fill_curvature(workspace.problem, guide.curvature)
        evidence = constant + guides.factorise(guide, guide.linear, size, size, size)
        if not math.isfinite(evidence):
            if floor == CAUTIOUS:
                break
            floor = CAUTIOUS
            continue
        is_full_step = _move_marginals(workspace)
        _evaluate(workspace, overdispersion)
        _fit_parabolas(workspace, temper, floor)
        correction, gain = _correction_and_gain(workspace, temper)
        constant, evidence = constant + correction, evidence + correction
        if (
            is_full_step
            and floor == usual_floor
            and gain < tolerance + slack * abs(evidence - best)
        ):
            break
        is_near = is_full_step and gain < CAUTIOUS_ABOVE_GAIN + 0.05 * len(
            workspace.marginals.means
        )
        floor = usual_floor if is_near else CAUTIOUS
    return (constant, evidence) if math.isfinite(evidence) else (-math.inf, -math.inf)


@compiled
def fill_effects_variances(workspace: Workspace, directions: Array) -> None:
    """Fill in what the uncertainty of the effects adds to the variance of each log-rate.

    Call `expand` first. The outer products of the `directions` must sum to the effects' covariance.
    """
    logs, variances = workspace.problem.rows.logs, workspace.effects_variances
    vector.fill(variances, 0.0)
    for k in range(len(directions)):
        _fill_mean_log_rates(workspace.problem, directions[k], False)
        for i in range(len(logs)):
            variances[i] += logs[i] * logs[i]
