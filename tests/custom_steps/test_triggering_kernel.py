"""The four proofs of the self-exciting model's samplers."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy.special import softmax

import cascades
import pymc_intensity as pmi
from pymc_intensity.custom_steps.binned.chain_kernel import GammaChainKernel
from pymc_intensity.custom_steps.distributions import densities
from pymc_intensity.custom_steps.moves.alternation import Rate
from pymc_intensity.custom_steps.triggering import with_background
from pymc_intensity.custom_steps.triggering.kernel import TriggeringKernel
from pymc_intensity.custom_steps.triggering.with_background import BackgroundAndTriggeringKernel
from pymc_intensity.events.storage.layout import BinLayout
from pymc_intensity.models.binned.chain_prior import OpenChain
from pymc_intensity.models.triggering.history import History
from pymc_intensity.models.triggering.model import excitation
from pymc_intensity.models.triggering.response import Response
from support import flat, full, quick
from support.proofs import LEVEL, assert_density_matches, each_move, invariance_p_value

END = 12.0
TIMES, MARKS = cascades.etas(0.8, 0.04, 0.05, 1.2, 1.2, 60, 3)
TIMES[5] = TIMES[4]
EVENTS = {
    "plain": pmi.Events(TIMES, (0, 60), marks=MARKS),
    "rounded": pmi.Events(np.floor(TIMES * 2) / 2, (0, 60), marks=MARKS, resolution=0.5),
    "replicates": pmi.Events.from_replicates(
        [TIMES[::2], TIMES[1:20:2], []],
        windows=[(0, 60), (0, TIMES[19]), (5, 30)],
        marks=[MARKS[::2], MARKS[1:20:2], []],
        exposure=2.5,
    ),
}
BACKGROUNDS = {
    "gamma_chain": {},
    "sparse_gp": {"inducing": 8},
    "additive": {"cycles": [7.0]},
    "markov_modulated": {},
    "additive, around jumps": {"cycles": [7.0], "trend": "markov_modulated"},
}


@pytest.mark.parametrize("kernel", ["exponential", "omori"])
@pytest.mark.parametrize("kind", EVENTS)
def test_density_is_the_model_s(kind, kernel):
    assert_density_matches(pmi.models.self_exciting(EVENTS[kind], kernel=kernel))


def test_density_with_a_history_and_a_prior_on_the_productivity():
    history = {"times": [-3.0, -0.01, 0.0], "marks": [3.2, 6.0, 4.0]}
    options = {"productivity": pm.LogNormal.dist(-3, 1), "history": history}
    assert_density_matches(pmi.models.self_exciting(EVENTS["plain"], kernel="omori", **options))


@pytest.mark.parametrize("name", BACKGROUNDS)
@pytest.mark.parametrize("kind", ["rounded", "replicates"])
@pytest.mark.thorough
def test_density_with_another_model_s_background(kind, name):
    options = {"background": name.split(",")[0], "background_options": BACKGROUNDS[name]}
    assert_density_matches(pmi.models.self_exciting(EVENTS[kind], **options))


def lognormal(centres, spread=0.3):
    return [(densities.LOG_NORMAL, np.log(m), spread, 0, 0, np.inf) for m in centres]


def problem_of(times, marks, names, exposure):
    omori = "power" in names
    history = History(
        times, marks, np.zeros(len(times), int), np.array([[0, END]]), 1 + 0 * times, 0
    )
    response = Response(omori, END, END, 1e-3, marks * omori)
    return excitation(history, response, names, exposure)


class Tuned(TriggeringKernel):
    def start(self, priors, moves):
        super().start(priors, moves)
        self.tuner.shape.array[:-1] *= 2 * priors[0, densities.SECOND]  # as wide as the prior


def constant_trial(omori):
    named = {"background": 1.0, "branching": 0.4, "decay": 2.0}
    if omori:
        named = {
            "background": 1.0,
            "productivity": 0.05,
            "offset": 0.1,
            "power": 1.2,
            "magnitude_weight": 0.8,
        }
    centres, spread = np.array(list(named.values())), 0.12 if omori else 0.3  # lest it explode

    def trial(rng):
        hyper = centres * np.exp(rng.normal(0, spread, len(centres)))
        if omori:
            times, marks = cascades.etas(*hyper[[0, 1, 2, 4, 3]], END, rng)
        else:
            times = cascades.hawkes(*hyper[:3], END, rng)
            marks = 3 + 0 * times
        kernel = Tuned(problem_of(times, marks - 3, list(named), END), centres)
        priors = np.array(lognormal(centres, spread))
        return (
            kernel,
            priors,
            [],
            hyper,
            lambda _, at: [*at, kernel.log_density([], at), at[0] * END - len(times)],
        )

    return trial


@each_move(TriggeringKernel)
@pytest.mark.parametrize("omori", [False, True], ids=["exponential", "omori"])
def test_invariance(moves, omori):
    assert invariance_p_value(constant_trial(omori), moves, repeats=1500, sweeps=8) > LEVEL


@pytest.mark.parametrize("move", TriggeringKernel.moves)
def test_invariance_fails_where_the_background_s_integral_is_wrong(move):
    def trial(rng):
        kernel, *rest = constant_trial(False)(rng)
        kernel.problem = replace(kernel.problem, exposure=np.array([0.7 * END]))
        return kernel, *rest

    assert invariance_p_value(trial, [move], repeats=800, sweeps=8) < LEVEL


class Steered(BackgroundAndTriggeringKernel):
    def start(self, priors, moves):
        super().start(priors, moves)
        self.direction[:] = -0.8, 0.3  # as tuning might have found it


def varying_trial(rng, base=pmi.Events([], (0, END)).record):  # noqa: B008
    centres, edges = np.array([6, 0.4, 2.0]), np.linspace(0, END, 4)
    hyper = centres * np.exp(rng.normal(0, 0.3, 3))
    heights = OpenChain().draw(rng, hyper[0], hyper[0], 6.0, 6.0, np.ones(3))
    starts = np.repeat(edges[:-1], rng.poisson(4 * heights))
    times = cascades.hawkes(starts + 4 * rng.random(len(starts)), *hyper[1:], END, rng)
    record, bins = replace(base, points=times[:, None]), (times // 4).astype(int)
    rate = Rate(GammaChainKernel(BinLayout(record, edges), 6.0, 6.0, False), record, None, 1, 1)
    triggering = TriggeringKernel(
        problem_of(times, 0 * times, ["branching", "decay"], 0.0), centres[1:]
    )
    kernel = Steered(rate, lambda state, _: state[0][bins], triggering)
    kernel.allotments = 2

    def statistics(state, at):
        return [*at, *state[0], 4 * np.exp(state[0]).sum() - len(times) * (1 - at[1])]

    priors = np.array(lognormal(centres))
    return kernel, priors, [np.log(heights)], hyper, statistics


@pytest.mark.parametrize(
    "moves", [["gibbs"], ["trade"], ["leap"], ["gibbs", "trade", "walk"]], ids="+".join
)
def test_invariance_with_a_varying_background(moves):
    assert invariance_p_value(varying_trial, moves, repeats=1500) > LEVEL


def test_invariance_fails_if_every_event_is_allotted_to_the_background(monkeypatch):
    monkeypatch.setattr(with_background, "allot", lambda *arguments: arguments[-1].fill(1))
    assert invariance_p_value(varying_trial, ["gibbs"], repeats=400) < LEVEL


def test_invariance_fails_for_the_trade_under_a_wrong_prior():
    def trial(rng):
        kernel, priors, *rest = varying_trial(rng)
        priors[1, densities.FIRST] -= 0.5
        return kernel, priors, *rest

    assert invariance_p_value(trial, ["trade"], repeats=400) < LEVEL


def test_quadrature_of_the_plain_likelihood_agrees():
    times = cascades.hawkes(1.0, 0.5, 3.0, 40, 1)
    priors = {"background": (0.0, 0.5), "branching": (-1.0, 0.5), "decay": (1.0, 0.5)}
    options = {name: pm.LogNormal.dist(*given) for name, given in priors.items()}
    idata = quick(pmi.models.self_exciting(pmi.Events(times, (0, 40)), **options), 4000)
    z = np.stack(np.meshgrid(*[np.linspace(-3.5, 3.5, 19)] * 3), axis=-1).reshape(-1, 3)
    logs = np.array([0, -1, 1]) + z / 2
    fits = [
        cascades.log_likelihood(
            times,
            np.full(len(times), n),
            (0, 40),
            mu,
            lambda t, b=b: b * np.exp(-b * t),
            lambda t, b=b: -np.expm1(-b * t),
        )
        for mu, n, b in np.exp(logs)
    ]
    weights = softmax(fits - np.sum(z**2, axis=1) / 2)
    mean = weights @ logs
    spread = np.sqrt(weights @ (logs - mean) ** 2)
    drawn = np.log([flat(idata.posterior[name]) for name in priors])
    # Four standard errors, at 3,000 effective draws.
    assert np.abs((drawn.mean(axis=1) - mean) / spread).max() < 0.073
    np.testing.assert_allclose(drawn.std(axis=1), spread, rtol=0.052)


@pytest.mark.parametrize("background", [None, "gamma_chain"])
@pytest.mark.thorough
def test_it_mixes_near_criticality(background):
    events = pmi.Events(cascades.hawkes(0.1, 0.97, 1.0, 600, 2), (0, 600))
    ratio = pmi.branching_ratio(full(pmi.models.self_exciting(events, background=background)))
    assert ratio["lower"] < 0.97 < ratio["upper"] and 0 < ratio["above_one"] < 0.5
