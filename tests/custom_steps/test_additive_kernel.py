"""The four proofs of the additive model's sampler, alone and around another model's trend."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_intensity as pmi
from pymc_intensity.custom_steps.binned.chain_kernel import GammaChainKernel
from pymc_intensity.custom_steps.distributions import densities, negative_binomial
from pymc_intensity.custom_steps.log_linear.blocks import FallingSpreads, FixedSpreads, GivenPrior
from pymc_intensity.custom_steps.log_linear.kernel import AdditiveKernel
from pymc_intensity.custom_steps.log_linear.with_trend import TrendAndEffectsKernel
from pymc_intensity.custom_steps.moves.alternation import Rate
from pymc_intensity.custom_steps.step import plan_of
from pymc_intensity.events.storage.layout import BinLayout
from pymc_intensity.models import additive
from pymc_intensity.models.binned.chain_prior import OpenChain
from pymc_intensity.models.log_linear.terms import noise as noises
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
        (COUNTS, {"priors": {"x": pm.StudentT.dist(3, mu=0.3, sigma=0.1), "late": -0.2}}),
        (COUNTS, {"trend": "gamma_chain", "priors": {"kind": pm.HalfNormal.dist(0.5)}}),
        (COUNTS, {"covariates": "x", "trend": "gamma_chain", "priors": {"x": pm.Normal.dist(1)}}),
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


MEDIANS = {
    "noise_scale": 0.4,
    "noise_time": 2,
    "overdispersion": 1.5,
    "drift_amplitude": 0.2,
    "trend_amplitude": 0.5,
    "cycle_6_amplitude": 0.5,
    "cycle_6_smoothness": 1,
}
GIVEN = {"x": pm.Gamma.dist(2, 8)}


@cache
def small_kernel(given=False, **options):
    """That of twelve intervals, with narrow priors, so that the data stay within reason."""
    events = pmi.Events.from_counts([4] * 12, [0, 1, 2, 3, 5, *range(6, 14)], covariates=FRAME[:12])
    model = additive(events, covariates="x", cycles=[6], priors=GIVEN if given else {}, **options)
    kernel = getattr(plan_of(model).kernel, "effects", plan_of(model).kernel)
    blocks = [FixedSpreads(b.spreads / 6) if type(b) is FixedSpreads else b for b in kernel.blocks]
    return events, AdditiveKernel(kernel.data, blocks, {n: MEDIANS[n] for n in kernel.names})


def with_counts(kernel, counts):
    typical = dict(zip(kernel.names, kernel.typical, strict=True))
    return AdditiveKernel(replace(kernel.data, counts=counts), kernel.blocks, typical)


def draw_state(rng, kernel, hyper):
    named, spreads, others = dict(zip(kernel.names, hyper, strict=True)), [], []
    for block in kernel.blocks:
        if isinstance(block, FixedSpreads):
            spreads.append(block.spreads)
        elif isinstance(block, FallingSpreads):
            shares = block.ranks ** (-2.0 * named.get(block.smoothness, 0))
            spreads.append(named[block.amplitude] * np.sqrt(shares / shares.sum()))
        elif isinstance(block, GivenPrior):
            others.append(np.array(np.log(rng.gamma(2, 1 / 8))))
        else:
            scale, time = (np.array([named[name]]) for name in (block.scale, block.time))
            others.insert(0, noises.continue_noise(rng, np.zeros(1), scale, time, block.gaps)[0])
    return [rng.normal(0, np.concatenate(spreads)), *others]


def log_rates(kernel, state):
    (effects, noise), design = kernel.layout.read(state), kernel.data.design
    logs = np.sum((design.table @ effects)[design.index] * design.loading, axis=0)
    return logs + kernel.data.offsets + (noise if len(noise) else 0)


def additive_trial(overdispersed, assumed=0.5, given=False):
    small = small_kernel(given, noise=True, overdispersed=overdispersed)[1]
    exposure, slot = small.data.exposure, small.names.index

    def trial(rng):
        hyper = small.typical * np.exp(rng.normal(0, 0.5, len(small.names)))
        state, phi = draw_state(rng, small, hyper), hyper[-1:] if overdispersed else None
        means = exposure * np.exp(log_rates(small, state))
        counts = negative_binomial.draw_counts(rng, means[None], phi)[0]

        def statistics(state, hyper):
            logs = log_rates(small, state)
            ratios = (
                state[1].std() / hyper[slot("noise_scale")],
                state[0][-5:].std() / hyper[slot("cycle_6_amplitude")],
                state[0][-9:-5].std() / hyper[slot("trend_amplitude")],
            )
            fit = counts @ logs - exposure @ np.exp(logs)
            return [*hyper, *state[0][::2], *state[1][::4], *map(float, state[2:]), *ratios, fit]

        priors = log_normals(small.typical, assumed)
        return with_counts(small, counts), priors, state, hyper, statistics

    return trial


@each_move(AdditiveKernel)
@pytest.mark.parametrize("overdispersed", [False, True])
def test_invariance(moves, overdispersed):
    assert invariance_p_value(additive_trial(overdispersed), moves, repeats=2000) > LEVEL


@each_move(AdditiveKernel)
def test_invariance_with_a_coefficient_s_own_prior(moves):
    assert invariance_p_value(additive_trial(False, given=True), moves, repeats=1200) > LEVEL


def test_invariance_fails_if_that_prior_is_another():
    def trial(rng):
        kernel, *rest = additive_trial(False, given=True)(rng)
        kernel.prior.given[0, densities.SECOND] = 4
        return kernel, *rest

    assert invariance_p_value(trial, ["effects"], repeats=1200) < LEVEL


@pytest.mark.parametrize("move", ["noise_walk", "smoothing"])
def test_invariance_fails_with_a_wrong_prior(move):
    assert invariance_p_value(additive_trial(False, assumed=0.7), [move], repeats=2000) < LEVEL


def two_modes_trial(assumed=0.5):
    """Every kernel leaps between two shapes, which differ in their places and their widths."""
    plain, steps = additive_trial(True, assumed), np.random.default_rng(1).normal(size=(200, 20))

    def trial(rng):
        kernel, *rest = plain(rng)
        start, own = kernel.start, steps[:, : len(kernel.typical)]

        def start_with_modes(priors, moves):
            start(priors, moves)
            logs = 0.3 * own - 0.3, 0.6 * own + 0.4
            kernel.tuner.leap_among([kernel.typical * np.exp(x) for x in logs])

        kernel.start = start_with_modes
        return kernel, *rest

    return trial


def test_invariance_of_leaps_between_modes():
    assert invariance_p_value(two_modes_trial(), ["noise_leap"], repeats=2000) > LEVEL


def test_invariance_of_leaps_between_modes_fails_with_a_wrong_prior():
    assert invariance_p_value(two_modes_trial(0.7), ["noise_leap"], repeats=2000) < LEVEL


def noise_times_of_modes(events, **options):
    model = additive(events, **options)
    step = plan_of(model).step(model=model, rng=1)
    step.step(model.initial_point())
    proposal = step.kernel.tuner.proposal
    is_time = proposal.moved == step.kernel.names.index("noise_time")
    return np.exp(proposal.modes[:, -1, is_time]).ravel()


def test_a_large_wave_has_a_mode_for_the_trend_and_one_for_the_noise():
    rng, days = np.random.default_rng(1), np.arange(100)
    logs = -4 * np.log((days + 4) / 30) ** 2 + rng.normal(0, 0.15, 100)
    wave = pmi.Events.from_counts(rng.poisson(10_000 * np.exp(logs)), np.arange(101))
    brief, lingering = noise_times_of_modes(wave)
    assert brief < 5 < 20 < lingering
    assert not len(noise_times_of_modes(wave, priors={"noise_time": 1}))


def test_no_second_mode_is_sought_without_a_large_swing():
    assert not len(noise_times_of_modes(pmi.datasets.seatbelts()))


def trend_trial(rng):
    events, small = small_kernel(True, trend="gamma_chain", noise=False, overdispersed=True)
    widths, medians, bins = np.diff(events.edges), np.append(8, small.typical), np.arange(12) // 4
    hyper = medians * np.exp(rng.normal(0, 0.5, len(medians)))
    heights = OpenChain().draw(rng, hyper[0], hyper[0], 8.0, 2.0, np.ones(3))
    state = [np.log(heights), *draw_state(rng, small, hyper[1:])]
    means = widths * heights[bins] * np.exp(log_rates(small, state[1:]))
    counts = negative_binomial.draw_counts(rng, means[None], hyper[-1:])[0]
    record = replace(events.record, counts=counts).with_pieces(events.edges)
    chain = GammaChainKernel(BinLayout(record, events.edges[::4]), 8.0, 2.0, False)
    rate = Rate(chain, record, lambda state, _: widths * np.exp(state[0])[bins], 1, 1)

    def statistics(state, hyper):
        logs = state[0][bins] + log_rates(small, state[1:])
        return [
            *hyper,
            *state[0],
            *state[1],
            *map(float, state[2:]),
            counts @ logs - widths @ np.exp(logs),
        ]

    slow = dict.fromkeys([0, 1], np.linspace(-1, 1, 12))
    kernel = TrendAndEffectsKernel(rate, with_counts(small, counts), slow)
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
    # A cycle's smoothness still makes one, in which NUTS diverges at its usual step size.
    ours, theirs = (
        quick(model, 1000),
        quick(model, 1000, tune=500, nuts_sampler="pymc", target_accept=0.97),
    )
    for name in ("coefficients", "cycle_6_amplitude", "cycle_6_smoothness"):
        assert_same_posterior(ours.posterior[name], theirs.posterior[name])
    for name in ("intensity", "overdispersion"):
        assert_same_posterior(np.log(ours.posterior[name]), np.log(theirs.posterior[name]))
