"""Three modules integrate an AR(1) noise out of a regression, and must agree on the result.

Each is given the same linear Gaussian problem: one series with uneven steps, of which a few were
not observed. Each returns the effects' posterior precision and mean, and the noise's mean.
"""

from itertools import combinations

import numba
import numpy as np
import pytest
from scipy import sparse

from pymc_intensity.custom_steps.log_linear import design, noise, noise_density
from pymc_intensity.custom_steps.log_linear.blocks import FixedSpreads, Tridiagonal
from pymc_intensity.custom_steps.log_linear.curvature import fill_curvature
from pymc_intensity.custom_steps.log_linear.effects_prior import EffectsPrior
from pymc_intensity.custom_steps.log_linear.panel import bordered
from pymc_intensity.custom_steps.log_linear.rows import Observations, SiteRows
from pymc_intensity.models.log_linear.linearised import Linearised

STEPS, EFFECTS = 14, 3
SCALE, TIME, OVERDISPERSION = 0.4, 2.5, 0.6
SPREADS = np.array([1.0, 0.5, 0.3])

rng = np.random.default_rng(0)
GAPS = np.append(np.inf, rng.uniform(0.2, 3, STEPS - 1))
COLUMNS = np.column_stack([np.ones(STEPS), rng.normal(size=(STEPS, EFFECTS - 1))])
EXPOSURE = rng.uniform(2, 6, STEPS)
EXPOSURE[5:8] = 0
LOG_RATES = rng.normal(0, 0.4, STEPS)
# The Poisson log-likelihood is expanded around those log-rates, so its weights are the means.
MEANS = EXPOSURE * np.exp(LOG_RATES)
COUNTS = rng.poisson(MEANS).astype(float)
LINEAR_TERM = MEANS * LOG_RATES + COUNTS - MEANS


@numba.njit
def eliminate_in_one_series(problem, hyper, precisions):
    curvature, linear = np.zeros((EFFECTS, EFFECTS)), np.zeros(EFFECTS)
    noise_density.sum_weights(problem)
    noise_density.factorise(problem, hyper)
    noise_density.approximate_gradient(problem, np.zeros(EFFECTS), True, linear)
    fill_curvature(problem, curvature)
    return curvature + np.diag(precisions), linear


@numba.njit
def mean_noise_in_one_series(problem, effects):
    design.multiply(problem.rows.design, effects, problem.rows.fixed)
    noise_density.fill_shift(problem, True)
    noise.solve_upper(problem.noise, problem.by_knot.shift)
    return problem.by_knot.shift.copy()


def by_series_sampler(time):
    names, steps = ["scale", "time", "overdispersion"], np.arange(STEPS)
    matrix = design.Design.of(steps[None], np.ones((1, STEPS)), COLUMNS)
    shares = sparse.eye_array(STEPS, format="csr")
    data = Observations(matrix, COUNTS, EXPOSURE, np.zeros(STEPS), steps, steps, shares, 1.0)
    rows = SiteRows.of(data, EffectsPrior.of([FixedSpreads(SPREADS)], names), STEPS)
    problem = noise_density.NoiseProblem.of(rows, Tridiagonal(GAPS, "scale", "time"), names)
    problem.weights[:], problem.linear_term[:] = MEANS, LINEAR_TERM
    hyper = np.array([SCALE, time, OVERDISPERSION])
    precision, linear = eliminate_in_one_series(problem, hyper, SPREADS**-2)
    effects = np.linalg.solve(precision, linear)
    return precision, effects, mean_noise_in_one_series(problem, effects)


@numba.njit
def eliminate_in_panel(factors, time, weights, gram, temper, linear_term, precisions):
    effects, mean_noise, residuals = np.zeros(EFFECTS), np.zeros(STEPS), np.zeros(EFFECTS + STEPS)
    bordered.eliminate_noise(factors, 0, SCALE, time, weights, gram, temper)
    bordered.set_linear_terms(factors, 0, linear_term)
    bordered.factorise_effects(factors, 0, precisions, 0.0)
    bordered.colour_effects(factors, 0, residuals, effects)
    bordered.colour_noise(factors, 0, residuals, effects, mean_noise)
    return effects, mean_noise


def by_panel_sampler(time):
    factors, temper = bordered.Bordered.sized(1, EFFECTS, GAPS), 1 / (1 + OVERDISPERSION)
    weighted, linear_term = COLUMNS.T * MEANS, temper * LINEAR_TERM
    factors.cross[0], factors.linear[0] = temper * weighted, linear_term @ COLUMNS
    effects, mean_noise = eliminate_in_panel(
        factors, time, MEANS, weighted @ COLUMNS, temper, linear_term, SPREADS**-2
    )
    root = np.tril(factors.root[0])
    return root @ root.T, effects, mean_noise


def by_linearised_model(time):
    correlations = np.exp(-GAPS[1:] / time)
    model = Linearised(
        COUNTS, MEANS, LOG_RATES, COLUMNS, SPREADS**-2, SCALE, correlations, OVERDISPERSION
    )
    precision = np.linalg.inv(model.root @ model.root.T)
    return precision, model.effects, model.centres - COLUMNS @ model.effects


ELIMINATIONS = by_series_sampler, by_panel_sampler, by_linearised_model


@pytest.mark.parametrize(("first", "second"), list(combinations(ELIMINATIONS, 2)))
def test_the_eliminations_agree(first, second):
    quantities = "the effects' precision", "the effects' mean", "the noise's mean"
    for quantity, one, other in zip(quantities, first(TIME), second(TIME), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-12, err_msg=quantity)
