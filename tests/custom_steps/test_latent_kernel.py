"""`latent`: which sampler takes a zoo model's prior within the user's rate, and the four proofs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_intensity as pmi
from pymc_intensity.custom_steps.binned.chain_kernel import GammaChainKernel
from pymc_intensity.custom_steps.distributions import densities
from pymc_intensity.custom_steps.moves.alternation import Rate
from pymc_intensity.custom_steps.own_rate.kernel import AllottingKernel
from pymc_intensity.custom_steps.step import plans_of
from pymc_intensity.events.storage.layout import BinLayout
from pymc_intensity.models.binned.chain_prior import OpenChain
from pymc_intensity.models.own_rate.accuracy import WHOLE_ERROR
from support import flat, full, oscillating, quick
from support.proofs import LEVEL, assert_density_matches, assert_same_posterior, invariance_p_value

TIMES = pmi.simulate(oscillating, (0, 10), gaps=[(3, 4.5)], random_seed=1)
OTHERS = pmi.simulate(lambda t: oscillating(t) / 2, (1, 9), replicates=2, random_seed=2)
COUNTS = pmi.Events.from_counts([9, 0, 21, 14, 7], [0, 1, 2, 4, 7, 10], exposure=[1, 2, 3, 1, 2])


def bump(t):
    return pt.exp(-((t - 6) ** 2))


def model_of(rate, name="gamma_chain", observed=(TIMES,), **options):
    with pm.Model() as model:
        c = pm.Gamma("c", 4, 4)
        f = pmi.latent("f", observed[0], name, **options)
        for events in observed:
            pmi.observe(events, lambda *at: rate(f, c, *at))
    return model


def stepped(model):
    return [variable.name for plan in plans_of(model) for variable in plan.claimed()]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("gamma_chain", {"bins": 5}),
        ("independent_gamma", {"bins": 3}),
        ("binned_gp", {"bins": 5}),
        ("additive", {"cycles": [4.5]}),
    ],
)
@pytest.mark.parametrize(
    "observed", [(TIMES,), (COUNTS,), (TIMES, OTHERS, COUNTS)], ids=["times", "counts", "three"]
)
@pytest.mark.filterwarnings("ignore:bins is 5")
@pytest.mark.thorough
def test_density_is_the_model_s(name, options, observed):
    if name == "additive" and observed[0] is COUNTS:
        options = {}
    rate = lambda f, c, t: f(t) * (c + np.sin(t) ** 2) / 2 + c * bump(t)  # noqa: E731
    assert_density_matches(model_of(rate, name, observed, **options))


@pytest.mark.parametrize("name", ["sparse_gp", "erlang_mixture", "epidemic", "markov_modulated"])
@pytest.mark.thorough
def test_density_is_the_model_s_within_the_rules_errors(name):
    """These kernels have exact integrals, and the rule has an error at a jump or a kink."""
    model = model_of(lambda f, c, t: c * f(t) + bump(t), name)
    smooth = name in ("sparse_gp", "erlang_mixture")
    assert_density_matches(model, error=1e-4 if smooth else WHOLE_ERROR)


def test_density_in_the_plane():
    events = pmi.simulate(lambda x, y: 9 * x, [(1, 3), (-2, 1)], random_seed=1)
    rate = lambda f, c, x, y: c * f(x, y) + x  # noqa: E731
    assert_density_matches(model_of(rate, "additive", (events,), trend_options={"bins": 4}))


def trial_of(assumed_rest=1.0):
    """Six counts, each with two nodes, of the rate a·f + b."""
    edges, nodes = np.linspace(0, 6, 4), np.arange(12) / 2 + 0.25
    record = pmi.Events(nodes, (0, 6), resolution=0).record.with_pieces(np.arange(13) / 2)
    a, b, bins = 1.5 + np.sin(nodes), np.arange(6) / 2, (nodes // 2).astype(int)
    rate = Rate(GammaChainKernel(BinLayout(record, edges), 6.0, 3.0, False), record, None, 1, 1)

    def means(state):
        return (a * np.exp(state[0])[bins] / 2).reshape(6, 2).sum(axis=1) + b

    def trial(rng):
        hyper = 6 * np.exp(rng.normal(0, 0.3, 1))
        state = [np.log(OpenChain().draw(rng, hyper[0], hyper[0], 6.0, 3.0, np.ones(3)))]
        counts, logs = rng.poisson(means(state)), lambda state, _: state[0][bins]
        kernel = AllottingKernel(replace(rate), logs, counts, np.arange(0, 13, 2), np.arange(12))
        kernel.conditions = a, a / 2, assumed_rest * b

        def statistics(state, hyper):
            return [*hyper, *state[0], counts @ np.log(means(state)) - means(state).sum()]

        priors = [(densities.LOG_NORMAL, np.log(6), 0.3, 0, 0, np.inf)]
        return kernel, priors, state, hyper, statistics

    return trial


@pytest.mark.parametrize(
    "moves", [["gibbs"], ["level"], ["joint"], GammaChainKernel.moves], ids=len
)
def test_invariance(moves):
    assert invariance_p_value(trial_of(), moves, repeats=1200) > LEVEL


def test_invariance_fails_if_the_rest_gets_no_events():
    assert invariance_p_value(trial_of(assumed_rest=0.0), ["gibbs"], repeats=600) < LEVEL


@pytest.mark.thorough
def test_two_groups_mix_and_agree_with_quadrature():
    """With one bin, the posterior has two dimensions."""
    with pm.Model() as model:
        factor = pm.LogNormal("factor", 0, 0.5)
        f = pmi.latent("f", TIMES, "independent_gamma", bins=1, shape=2.0, rate=0.2)
        pmi.observe(TIMES, lambda t: f(t) + 3.0)
        pmi.observe(OTHERS, lambda t: factor * f(t), name="others")
    idata = full(model, chains=2, cores=1, tune=400)
    height, ratio = np.meshgrid(np.linspace(0.05, 5, 500), np.linspace(0.2, 10, 500))
    logs = np.log(height) - 0.2 * height - np.log(ratio) - 2 * np.log(ratio) ** 2
    logs += TIMES.n_events * np.log(height + 3) - 8.5 * height
    logs += OTHERS.n_events * np.log(ratio * height) - 16 * ratio * height
    chosen = np.random.default_rng(1).choice(logs.size, (2, 2000), p=special.softmax(logs).ravel())
    assert_same_posterior(idata.posterior["f::heights"], height.ravel()[chosen])
    assert_same_posterior(idata.posterior["factor"], ratio.ravel()[chosen])

    others = pmi.select(idata, "others")
    expected = flat(idata.posterior["factor"]) * flat(idata.posterior["f::heights"])[:, 0]
    np.testing.assert_allclose(flat(pmi.intensity(others, [5]))[:, 0], expected)
    assert pmi.events_of(others).n_events == OTHERS.n_events and np.isfinite(pmi.loo(others).se)
    with pytest.raises(ValueError, match="one of 'events', 'others', not 'b'"):
        pmi.select(idata, "b")


def test_two_curves_of_one_kind_each_get_their_step(tmp_path):
    with pm.Model() as model:
        first = pmi.latent("first", TIMES, "gamma_chain", bins=4)
        second = pmi.latent("second", OTHERS, "gamma_chain", bins=7)
        pmi.observe(TIMES, first)
        pmi.observe(OTHERS, second)
        options = {"chains": 2, "cores": 2, "random_seed": 1, "progressbar": False}
        bare = pm.sample(400, tune=200, compute_convergence_checks=False, **options)
    assert "diverging" not in bare.sample_stats
    alone = quick(pmi.models.gamma_chain(OTHERS, bins=7), 400).posterior["heights"]
    assert_same_posterior(bare.posterior["second::heights"], alone)
    pmi.save(quick(model, 20), tmp_path / "fit.nc")
    assert pmi.events_of(pmi.select(pmi.load(tmp_path / "fit.nc"), "events_2")).window == (1, 9)


@pytest.mark.parametrize(
    ("rate", "own_step"),
    [
        (lambda f, c, t: f(t), True),
        (lambda f, c, t: pt.switch(t > 5, c * f(t), f(t) + 1), True),
        (lambda f, c, t: (f(t) + c) * 2 - c, True),
        (lambda f, c, t: f(t) ** c, False),
        (lambda f, c, t: f(t) * f(t), False),
        (lambda f, c, t: c / f(t), False),
        (lambda f, c, t: f(t % 5), False),
        (lambda f, c, t: f(t) + f.variables["smoothness"], False),
        (lambda f, c, t: f(t) + pt.switch(t > 3.1, -1e-9, 1) * (t < 4), False),
    ],
)
def test_the_step_is_chosen_where_it_is_valid(rate, own_step):
    model = model_of(rate, bins=4, first_shape=5.0, smoothness=pm.Gamma.dist(50, 1))
    assert stepped(model) == (["f::heights", "f::smoothness"] if own_step else [])


def test_a_later_term_or_rate_is_never_ignored():
    with model_of(lambda f, c, t: f(t), bins=4) as model:
        pm.Potential("penalty", -model["f::heights"].sum())
    assert stepped(model) == []
    with pm.Model() as model:
        f = pmi.latent("f", TIMES, "gamma_chain", bins=4)
        pmi.observe(TIMES, f)
        pmi.observe(OTHERS, lambda t: pt.sqrt(f(t)))
    assert stepped(model) == []


@pytest.mark.thorough
def test_nuts_takes_over_and_agrees():
    options = {"bins": 3, "smoothness": 5.0}
    ours = quick(model_of(lambda f, c, t: c * f(t) + bump(t), **options), 600)
    theirs = quick(model_of(lambda f, c, t: pt.abs(c * f(t) + bump(t)), **options), 600, tune=400)
    assert "sweeps" in ours.sample_stats and "sweeps" not in theirs.sample_stats
    assert_same_posterior(*(own.posterior["intensity"][..., ::20] for own in (ours, theirs)))


def test_what_no_sampler_can_do_is_refused():
    with pytest.raises(ValueError, match="NUTS cannot sample f, a markov_modulated curve"):
        model_of(lambda f, c, t: f(t) ** c, "markov_modulated")
    with pytest.raises(TypeError, match="cannot be shifted or stretched"):
        model_of(lambda f, c, t: f(t * c))
    with pytest.raises(ValueError, match="outside the window"):
        model_of(lambda f, c, t: f(t + 3))
    with pytest.raises(ValueError, match="model must be one of independent_gamma"):
        model_of(lambda f, c, t: f(t), "self_exciting")
    with pytest.raises(ValueError, match="no overdispersion"):
        model_of(lambda f, c, t: f(t), observed=(COUNTS,), overdispersed=True)
    days = pd.date_range("2020-01-01", periods=9)
    early, late = (pmi.Events.from_counts([3] * 7, own) for own in (days[:-1], days[1:]))
    with pytest.raises(ValueError, match="Give both the same start and unit"):
        model_of(lambda f, c, t: f(t), observed=(early, late))
