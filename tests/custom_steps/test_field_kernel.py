"""The four proofs of the additive model's sampler in the plane."""

from dataclasses import replace
from functools import cache

import numpy as np
import pymc as pm
import pytest
import shapely
import xarray as xr
from scipy import special

import pymc_intensity as pmi
from pymc_intensity.custom_steps.distributions import densities
from pymc_intensity.custom_steps.log_linear import field, field_approximation
from pymc_intensity.custom_steps.log_linear.blocks import FixedSpreads
from pymc_intensity.custom_steps.log_linear.kernel import AdditiveKernel
from pymc_intensity.custom_steps.step import plan_of
from pymc_intensity.models import additive
from pymc_intensity.models.log_linear.terms.field import MaternField
from support import full, quick
from support.proofs import (
    LEVEL,
    assert_density_matches,
    assert_same_posterior,
    each_move,
    invariance_p_value,
)

SHAPE = shapely.Polygon([(0, 0), (4, 0), (4, 2), (1, 3)], [[(2, 1), (3, 1), (2, 1.5)]])
POINTS = pmi.simulate(lambda x, y: 9 * np.exp(np.sin(2 * x) + y / 3), SHAPE, random_seed=1).points
RASTER = xr.DataArray(
    np.random.default_rng(1).uniform(1, 2, (4, 3)),
    {"x": np.arange(4) + 0.5, "y": np.arange(3) + 0.5},
)
EVENTS = pmi.Events(POINTS, SHAPE, covariates={"z": RASTER}, exposure=RASTER**2)
SMALL = {"trend_options": {"bins": (4, 3)}}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"covariates": "s(z) + x", "priors": {"trend_smoothness": pm.Gamma.dist(4, 4)}, **SMALL},
        {"trend": None},
        {"covariates": "z + x", "priors": {"z": pm.Laplace.dist(0.2, 0.3), "x": 0.1}, **SMALL},
    ],
    ids=["default", "smooth", "no field", "given priors"],
)
def test_density_is_the_model_s(options):
    assert_density_matches(additive(EVENTS, **options))


@pytest.mark.parametrize("nu", [1.0, 2.0])
def test_the_field_has_materns_correlation(nu):
    size, reach = 256, 0.1
    variances = MaternField.variances(
        1.5, reach, nu, 0.0, *[field.laplacian_eigenvalues(size, 1.0)] * 2
    )
    waves, lags = field.cosines(size), np.array([5, 13, 26])
    covariance = waves[128] * waves[np.append(128, 128 + lags)] @ variances @ waves[128] ** 2
    x = np.sqrt(8 * nu) * lags / size / reach
    np.testing.assert_allclose(
        covariance[1:] / covariance[0],
        2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x),
        atol=0.02,
    )


def test_the_curvature_among_modes():
    weights, modes, sides = (
        np.random.default_rng(1).uniform(size=35),
        np.array([0, 1, 5, 13, 34]),
        (field.cosines(7), field.cosines(5)),
    )
    waves = np.kron(*sides)[:, modes]
    np.testing.assert_allclose(
        field_approximation.among_modes(*sides, weights, modes),
        waves.T * weights @ waves,
        atol=1e-12,
    )


@cache
def small_rows():
    """The first sites of each pixel alone, with narrow priors."""
    kernel = plan_of(additive(EVENTS, covariates="s(z)", **SMALL)).kernel
    rows = kernel.data
    kept = np.unique(rows.knots, return_index=True)[1]
    design = type(rows.design).of(
        rows.design.index[:, kept], rows.design.loading[:, kept], rows.design.table
    )
    blocks = [FixedSpreads(b.spreads / 6) if type(b) is FixedSpreads else b for b in kernel.blocks]
    sites = {"exposure": np.full(len(kept), 3.0), "offsets": np.zeros(len(kept))}
    return replace(rows, design=design, knots=rows.knots[kept], **sites), blocks


def field_trial(assumed=0.5):
    (rows, blocks), medians, lengths = (
        small_rows(),
        np.array([0.7, 2, 1, 0.3, 1.5]),
        np.array([4.0, 3.0]),
    )
    names = "trend_amplitude", "trend_range", "trend_smoothness", "s_z_amplitude", "s_z_smoothness"
    typical, spreads = dict(zip(names, medians, strict=True)), [0.5, 1 / 6]
    matrix = np.einsum("jr,jrp->rp", rows.design.loading, rows.design.table[rows.design.index])
    priors = [(densities.LOG_NORMAL, np.log(m), assumed, 0, 0, np.inf) for m in medians]

    def trial(rng):
        hyper = medians * np.exp(rng.normal(0, 0.5, 5))
        shares = np.arange(1.0, 13) ** (-2 * hyper[4])
        effects = rng.normal(0, np.append(spreads, hyper[3] * np.sqrt(shares / shares.sum())))
        state = [
            effects,
            MaternField().draw(
                rng, *hyper[:3], 0.0, *map(field.laplacian_eigenvalues, (4, 3), lengths)
            ),
        ]
        counts = rng.poisson(3 * np.exp(matrix @ effects + state[1].ravel()[rows.knots]))

        def statistics(state, hyper):
            logs = matrix @ state[0] + state[1].ravel()[rows.knots]
            ratios = state[1].std() / hyper[0], state[0][2:].std() / hyper[3]
            return [
                *hyper,
                *state[0][:4],
                *state[1].ravel()[::4],
                *ratios,
                counts @ logs - 3 * np.exp(logs).sum(),
            ]

        return (
            AdditiveKernel(replace(rows, counts=counts), blocks, typical),
            priors,
            state,
            hyper,
            statistics,
        )

    return trial


@each_move(field_approximation.FieldApproximation)
def test_invariance(moves):
    assert invariance_p_value(field_trial(), moves, repeats=1200) > LEVEL


def test_invariance_fails_with_a_wrong_prior():
    assert invariance_p_value(field_trial(assumed=0.8), ["field_walk"], repeats=1200) < LEVEL


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gorillas", "brambles"])
def test_a_default_fit_converges(name):
    assert pmi.diagnostics(full(additive(getattr(pmi.datasets, name)())))["ess_bulk"].min() > 400


def test_importance_sampling_from_the_prior_agrees():
    """With few events the prior is a good proposal, and no chain is involved."""
    events = pmi.Events(POINTS[::25], SHAPE)
    model = additive(events, priors={"trend_amplitude": pm.Gamma.dist(4, 4)}, **SMALL)
    ours, rows, rng = (
        quick(model, 1500).posterior,
        plan_of(model).kernel.data,
        np.random.default_rng(1),
    )
    amplitude, reach, level = (
        rng.gamma(4, 1 / 4, 200_000),
        rng.lognormal(np.log(12**0.5 / 4), 1, 200_000),
        rng.normal(0, 3, 200_000),
    )
    shares = (
        1
        + reach[:, None] ** 2
        * np.add.outer(field.laplacian_eigenvalues(4, 4), field.laplacian_eigenvalues(3, 3)).ravel()
        / 4
    ) ** -1.5
    modes = (
        rng.normal(size=shares.shape)
        * amplitude[:, None]
        * np.sqrt(shares / shares.mean(axis=1, keepdims=True))
    )
    fields = modes @ np.kron(field.cosines(4), field.cosines(3)).T
    counts, exposure = (np.bincount(rows.knots, v, 12) for v in (rows.counts, rows.exposure))
    logs = fields + level[:, None]
    chosen = rng.choice(
        len(logs), (2, 750), p=special.softmax(logs @ counts - np.exp(logs) @ exposure)
    )
    assert_same_posterior(ours["field"].values.reshape(2, -1, 12), fields[chosen])
    for name, theirs in (("trend_amplitude", amplitude), ("trend_range", reach)):
        assert_same_posterior(np.log(ours[name]), np.log(theirs[chosen]))


def test_a_starting_field_in_column_order_moves_too():
    model = additive(EVENTS, **SMALL)
    step, point = plan_of(model).step(model=model, rng=1), model.initial_point()
    point, _ = step.step(point | {"field": np.zeros((3, 4)).T})
    assert point["field"].any()
