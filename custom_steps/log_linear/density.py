"""The density of the additive model, and the Gaussian approximation that guides its moves.

Row i has the count yᵢ with mean eᵢ exp(ηᵢ), where η = X β + A u and A picks each row's knot. The
approximation takes the log-likelihood as (pull · η − weights · η²/2)/(1 + φ). Under it the noise
given β has the precision R Rᵀ, and z is its whitened residual: u = R⁻ᵀ(z + shift(β)).
"""

from dataclasses import dataclass

from pymc_intensity._types import Array
from pymc_intensity.custom_steps import negative_binomial, vector
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.log_linear import design as designs
from pymc_intensity.custom_steps.log_linear import noise as noises
from pymc_intensity.custom_steps.log_linear.design import Design, EffectsPrior
from pymc_intensity.custom_steps.log_linear.noise import Noise

NOISE_SCALE, NOISE_TIME, OVERDISPERSION, BLOCKS = range(4)  # in `hyper`; each block then has two


@dataclass(frozen=True, eq=False)
class RowWork(Bundle):
    fixed: Array  # X β
    logs: Array  # η
    means: Array
    terms: Array
    slopes: Array  # of the log-likelihood in η


@dataclass(frozen=True, eq=False)
class KnotWork(Bundle):
    weights: Array  # the rows', summed
    shift: Array
    u: Array
    slopes: Array  # of the target in u, and then in z
    spare: Array


@dataclass(frozen=True, eq=False)
class Regression(Bundle):
    design: Design
    prior: EffectsPrior
    noise: Noise
    counts: Array
    exposure: Array
    knots: Array  # by row; empty if each row is its own knot, or there is no noise
    weights: Array
    pull: Array
    rows: RowWork
    by_knot: KnotWork


@helper
def add_by_knot(problem: Regression, by_row: Array, out: Array) -> None:
    """out += Aᵀ `by_row`."""
    if not len(problem.knots):
        vector.add_multiple(1.0, by_row, out)
    for i, knot in enumerate(problem.knots):
        out[knot] += by_row[i]


@helper
def _spread(problem: Regression, by_knot: Array, out: Array) -> None:
    """out = A `by_knot`."""
    if not len(by_knot):
        vector.fill(out, 0.0)
    elif not len(problem.knots):
        vector.copy(by_knot, out)
    for i, knot in enumerate(problem.knots):
        out[i] = by_knot[knot]


@helper
def sum_weights(problem: Regression) -> None:
    vector.fill(problem.by_knot.weights, 0.0)
    add_by_knot(problem, problem.weights, problem.by_knot.weights)


@helper
def factorise(problem: Regression, hyper: Array) -> float:
    """The log-constant of the noise's prior, with the Jacobian of z."""
    temper, weights = 1 / (1 + hyper[OVERDISPERSION]), problem.by_knot.weights
    return noises.factorise(problem.noise, hyper[NOISE_SCALE], hyper[NOISE_TIME], weights, temper)


@helper
def fill_shift(problem: Regression, excess: float, pulled: float) -> None:
    """For the present `fixed`. `pulled` is 1, or 0 for the part that is linear in β."""
    residuals, shift, fixed = problem.rows.terms, problem.by_knot.shift, problem.rows.fixed
    temper = 1 / (1 + excess)
    for i in range(len(fixed)):
        residuals[i] = temper * (pulled * problem.pull[i] - problem.weights[i] * fixed[i])
    vector.fill(shift, 0.0)
    add_by_knot(problem, residuals, shift)
    noises.solve_lower(problem.noise, shift)


@helper
def log_data(problem: Regression, excess: float) -> float:
    """The log-likelihood and the noise's log-kernel at the present `fixed` and `u`."""
    rows, knots, counts = problem.rows, problem.by_knot, problem.counts
    logs, means, fixed, slopes = rows.logs, rows.means, rows.fixed, rows.slopes
    _spread(problem, knots.u, logs)
    for i in range(len(logs)):
        logs[i] += fixed[i]
        means[i] = problem.exposure[i] * vector.exp(logs[i])
    if excess > 0:
        negative_binomial.fill_terms(counts, means, excess, rows.terms, slopes)
        value = vector.total(rows.terms)
    else:
        for i in range(len(logs)):
            slopes[i] = counts[i] - means[i]
        value = vector.dot(counts, logs) - vector.total(means)
    return value + noises.log_kernel(problem.noise, knots.u, knots.slopes)


@helper
def place(problem: Regression, excess: float, z: Array) -> float:
    """`log_data`, with the noise that has the residuals z beside the present `fixed`."""
    knots = problem.by_knot
    if len(z):
        fill_shift(problem, excess, 1.0)
        for k in range(len(z)):
            knots.u[k] = z[k] + knots.shift[k]
        noises.solve_upper(problem.noise, knots.u)
    return log_data(problem, excess)


@helper
def _back_to_effects(
    problem: Regression, excess: float, by_row: Array, whitened: Array, out: Array
) -> None:
    """out = Xᵀ(`by_row` − W A R⁻ᵀ `whitened`), since the noise gives way as β moves."""
    if len(whitened):
        spare, given, temper = problem.by_knot.spare, problem.rows.means, 1 / (1 + excess)
        vector.copy(whitened, spare)
        noises.solve_upper(problem.noise, spare)
        _spread(problem, spare, given)
        for i in range(len(by_row)):
            by_row[i] -= temper * problem.weights[i] * given[i]
    designs.multiply_transposed(problem.design, by_row, out)


@helper
def gradient(problem: Regression, excess: float, out: Array) -> None:
    """After `place`, its gradient: in β into `out`, and in z into the knots' `slopes`."""
    slopes = problem.by_knot.slopes
    add_by_knot(problem, problem.rows.slopes, slopes)
    noises.solve_lower(problem.noise, slopes)
    _back_to_effects(problem, excess, problem.rows.slopes, slopes, out)


@helper
def approximate_gradient(
    problem: Regression, excess: float, effects: Array, pulled: float, out: Array
) -> None:
    """That of the approximate likelihood of β, with the noise integrated out."""
    designs.multiply(problem.design, effects, problem.rows.fixed)
    fill_shift(problem, excess, pulled)
    _back_to_effects(problem, excess, problem.rows.terms, problem.by_knot.shift, out)
