"""The four proofs of the additive model's sampler, alone and around another model's trend."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_intensity as pmi
from pymc_intensity.custom_steps import densities, negative_binomial
from pymc_intensity.custom_steps.alternation import Rate
from pymc_intensity.custom_steps.binned.chain_kernel import GammaChainKernel
from pymc_intensity.custom_steps.log_linear.kernel import AdditiveKernel
from pymc_intensity.custom_steps.log_linear.with_trend import TrendAndEffectsKernel
from pymc_intensity.custom_steps.step import plan_of
from pymc_intensity.events.storage.layout import BinLayout
from pymc_intensity.models import additive
from pymc_intensity.models.binned.chain_prior import OpenChain
from pymc_intensity.models.log_linear import noise as noises
from pymc_intensity.models.log_linear.steps import cut_into
from support import full, oscillating, quick
from support.proofs import (
    LEVEL,
    assert_density_matches,
    assert_same_posterior,
    each_move,
    invariance_p_value,
)

RNG = np.random.default_rng(1)
FRAME = pd.DataFrame(
    {"x": RNG.normal(size=36), "late": np.arange(36) > 20, "kind": list("abb") * 12}
)
COUNTS = pmi.Events.from_counts(
    RNG.poisson(8 * np.exp(0.4 * FRAME["x"] + np.sin(np.arange(36)))) * (np.arange(36) != 7),
    np.arange(37.0),
    exposure=RNG.uniform(1, 2, 36) * (np.arange(36) != 7),
    covariates=FRAME,
)
TIMES = pmi.Events(
    pmi.simulate(oscillating, (0, 10), replicates=2, gaps=[(3, 4.5)], random_seed=1).times,
    (0, 10),
    gaps=[(3, 4.5)],
    covariates=pd.DataFrame({"x": [0.3, 2, 1, 4]}, [0, 2.2, 5, 8.1]),
)
ROUNDED = pmi.Events(np.floor(TIMES.times * 4) / 4, (0, 10), gaps=[(3, 4.5)])


@pytest.mark.parametrize(
    ("events", "options"),
    [
        (COUNTS, {"covariates": "s(x) + kind", "cycles": [6, "6:late"]}),
        (COUNTS, {"noise": False, "trend": None}),
        (COUNTS, {"overdispersed": False, "priors": {"noise_time": 3.0, "trend_amplitude": 0.2}}),
        (TIMES, {"cycles": [2.5], "noise": True}),
        (TIMES, {"cycles": [0.005]}),
        (ROUNDED, {"cycles": [2], "noise": True}),
        (COUNTS, {"trend": "gamma_chain", "cycles": [6]}),
        (COUNTS, {"trend": "sparse_gp", "noise": True, "overdispersed": False}),
        (COUNTS, {"trend": "markov_modulated"}),
        (TIMES, {"trend": "gamma_chain", "cycles": [2.5]}),
        (TIMES, {"trend": "sparse_gp"}),
        (TIMES, {"trend": "markov_modulated", "cycles": [2.5]}),
    ],
)
@pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")
def test_density_is_the_model_s(events, options):
    assert_density_matches(additive(events, **options))


def log_normals(medians, spread=0.5):
    return [
        (densities.LOG_NORMAL, np.log(m), spread, 0, 0, np.inf) if m else densities.HELD_ROW
        for m in medians
    ]


@cache
def small_rows(**options):
    """Those of twelve intervals, with narrow priors, so that the data stay within reason."""
    events = pmi.Events.from_counts([4] * 12, [0, 1, 2, 3, 5, *range(6, 14)], covariates=FRAME[:12])
    model = additive(events, covariates="x", cycles=[6], **options)
    kernel = plan_of(model).kernel
    rows = getattr(kernel, "effects", kernel).rows
    return events, replace(rows, prior=replace(rows.prior, spreads=rows.prior.spreads / 6))


def draw_effects(rng, rows, hyper):
    spreads = [rows.prior.spreads]
    for b, (amplitude, smoothness) in enumerate(hyper[3:].reshape(-1, 2)):
        shares = np.exp(
            -2 * smoothness * rows.prior.log_ranks[slice(*rows.prior.bounds[b : b + 2])]
        )
        spreads.append(amplitude * np.sqrt(shares / shares.sum()))
    noise = noises.onward(rng, np.zeros(1), hyper[:1], hyper[1:2], rows.gaps)[0]
    return [rng.normal(0, np.concatenate(spreads)), *[noise] * (len(noise) > 0)]


def log_rates(rows, state):
    design = rows.design
    return np.sum((design.table @ state[0])[design.index] * design.loading, axis=0) + sum(state[1:])


def additive_trial(excess, assumed=0.5):
    rows, medians = small_rows(noise=True)[1], np.array([0.4, 2, excess, 0.5, 0, 0.5, 1])

    def trial(rng):
        hyper = medians * np.exp(rng.normal(0, 0.5, 7))
        state, phi = draw_effects(rng, rows, hyper), hyper[2:3] if excess else None
        means = rows.exposure * np.exp(log_rates(rows, state))
        counts = negative_binomial.draw_counts(rng, means[None], phi)[0]

        def statistics(state, hyper):
            logs = log_rates(rows, state)
            fit = counts @ logs - rows.exposure @ np.exp(logs)
            ratios = (
                state[1].std() / hyper[0],
                state[0][-5:].std() / hyper[5],
                state[0][3:7].std() / hyper[3],
            )
            return [*hyper, *state[0][::2], *state[1][::4], *ratios, fit]

        kernel = AdditiveKernel(replace(rows, counts=counts), medians, True)
        return kernel, log_normals(medians, assumed), state, hyper, statistics

    return trial


@each_move(AdditiveKernel)
@pytest.mark.parametrize("excess", [0, 1.5])
def test_invariance(moves, excess):
    assert invariance_p_value(additive_trial(excess), moves, repeats=2000) > LEVEL


@pytest.mark.parametrize("move", ["noise_walk", "smoothing"])
def test_invariance_fails_with_a_wrong_prior(move):
    assert invariance_p_value(additive_trial(0, assumed=0.7), [move], repeats=2000) < LEVEL


def trend_trial(rng):
    (events, rows), bins = small_rows(trend="gamma_chain", noise=False), np.repeat([0, 1, 2], 4)
    widths, medians = np.diff(events.edges), np.array([8, 0, 0, 1.5, 0.5, 1])
    hyper = medians * np.exp(rng.normal(0, 0.5, 6)) + (medians == 0)
    heights = OpenChain().draw(rng, hyper[0], hyper[0], 8.0, 2.0, np.ones(3))
    state = [np.log(heights), *draw_effects(rng, rows, hyper[1:])]
    means = widths * heights[bins] * np.exp(log_rates(rows, state[1:]))
    counts = negative_binomial.draw_counts(rng, means[None], hyper[3:4])[0]
    record = cut_into(replace(events.record, counts=counts), events.edges)
    chain = GammaChainKernel(BinLayout(record, events.edges[::4]), 8.0, 2.0, False)
    rate = Rate(chain, record, lambda state, _: widths * np.exp(state[0])[bins], 1, 1)
    effects = AdditiveKernel(replace(rows, counts=counts), np.array([1, 1, 1.5, 0.5, 1]))

    def statistics(state, hyper):
        logs = state[0][bins] + log_rates(rows, state[1:])
        return [*hyper, *state[0], *state[1], counts @ logs - widths @ np.exp(logs)]

    kernel = TrendAndEffectsKernel(rate, effects, {0: np.linspace(-1, 1, 12)})
    return kernel, log_normals(medians), state, hyper, statistics


@pytest.mark.parametrize(
    "moves",
    [["trade"], ["gibbs"], ["effects"], ["gibbs", "joint", *AdditiveKernel.moves, "trade"]],
    ids=len,
)
def test_invariance_around_a_trend(moves):
    assert invariance_p_value(trend_trial, moves, repeats=1200) > LEVEL


@pytest.mark.parametrize("trend", ["gamma_chain", "sparse_gp", "markov_modulated"])
def test_a_tilt_is_undone_by_its_opposite(trend):
    model = additive(COUNTS, trend=trend)
    step, point = plan_of(model).step(model=model, rng=1), model.initial_point()
    for _ in range(20):
        point, _ = step.step(point)
    (state, hyper), kernel, logs = (
        step.kernel.of_rate(*step.read(point)),
        step.kernel.inner,
        np.linspace(-0.1, 0.3, 36),
    )
    before, start = step.kernel.rate.expected(state, hyper).sum(), state[0].copy()
    there = kernel.tilt(state, hyper, logs)
    assert np.log(step.kernel.rate.expected(state, hyper).sum() / before) == pytest.approx(
        0.1, abs=0.07
    )
    assert there + kernel.tilt(state, hyper, -logs) == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(state[0], start, atol=1e-10)


def test_a_default_fit_mixes():
    assert (
        pmi.diagnostics(full(additive(pmi.datasets.seatbelts()), chains=2))["ess_bulk"].min() > 500
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"trend": "gamma_chain", "trend_options": {"bins": 4}}], ids=len
)
def test_nuts_agrees(options):
    """With priors that keep NUTS out of the funnels."""
    firm = dict.fromkeys(
        ["cycle_6_amplitude", *["noise_scale", "trend_amplitude"] * (not options)],
        pm.Gamma.dist(30, 75),
    )
    model = additive(COUNTS, covariates="x + late", cycles=[6], priors=firm, **options)
    ours, theirs = quick(model, 1000), quick(model, 1000, tune=500, nuts_sampler="pymc")
    for name in ("coefficients", "cycle_6_amplitude", "cycle_6_smoothness"):
        assert_same_posterior(ours.posterior[name], theirs.posterior[name])
    for name in ("intensity", "overdispersion"):
        assert_same_posterior(np.log(ours.posterior[name]), np.log(theirs.posterior[name]))
