"""The four proofs of the panel's sampler, and its approximation against it."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_intensity as pmi
from pymc_intensity.custom_steps.distributions import densities
from pymc_intensity.custom_steps.log_linear.blocks import FallingSpreads, FixedSpreads, Tridiagonal
from pymc_intensity.custom_steps.log_linear.panel.kernel import PanelKernel
from pymc_intensity.custom_steps.log_linear.panel.problem import (
    Departures,
    PanelRows,
    Pooling,
    Trait,
)
from pymc_intensity.models import additive
from pymc_intensity.models.log_linear.panel.regions import Adjacency
from pymc_intensity.models.log_linear.terms.noise import continue_noise
from support import flat, full, laplace, quick
from support.panels import as_panel, shop_counts
from support.proofs import (
    LEVEL,
    assert_density_matches,
    assert_same_posterior,
    each_move,
    invariance_p_value,
)

pytestmark = pytest.mark.xdist_group("panel")  # so that one worker compiles it
COUNTS = shop_counts(5, 21, mean=4.0)
PAIRS = [("shop 0", "shop 1"), ("shop 1", "shop 3"), ("shop 0", "shop 3"), ("shop 3", "shop 4")]


def uneven_panel():
    """With a late start, a gap, a series of zeros, an exposure and covariates of both kinds."""
    rng, counts = np.random.default_rng(1), COUNTS.astype(float)
    counts.iloc[:6, 1] = counts.iloc[9:11, 2] = np.nan
    counts["shop 4"] = 0
    price, size = (counts.fillna(0) * 0 + rng.uniform(1, 2, n) for n in (counts.shape, 5))
    return as_panel(counts, exposure=size, covariates={"price": price, "size": size})


def times_panel():
    rates = {"a": 3.0, "b": 0.5, "c": 1.0}
    return pmi.Panel({n: pmi.simulate(r, (0, 20), random_seed=1) for n, r in rates.items()})


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (uneven_panel, {"neighbours": PAIRS}),
        (lambda: as_panel(COUNTS), {"noise": False, "overdispersion": 0.5, "trend": None}),
        (lambda: as_panel(COUNTS[:1]), {"neighbours": PAIRS}),
        (times_panel, {"cycles": 5, "priors": {"level_spread": pm.Gamma.dist(4, 4)}}),
    ],
    ids=["uneven", "no noise", "disease map", "times"],
)
def test_density_is_the_model_s(make, options):
    assert_density_matches(additive(make(), **options))


SERIES, STEPS = 4, 6
MEDIANS = {
    **{"amplitude": 0.4, "smoothness": 1.0, "shared_scale": 0.4, "shared_time": 2.0},
    **{"level_spread": 0.5, "wave_spread": 0.3, "share": 0.4},
    **{"scale": 0.4, "time": 1.5, "overdispersion": 0.5},
    **{"scale_spread": 0.4, "time_spread": 0.5, "overdispersion_spread": 0.6},
}


def panel_trial(assumed=0.4, exposure_error=1):
    """The designs differ by series, and have a column that is constant in each."""
    names, medians = list(MEDIANS), np.array(list(MEDIANS.values()))
    gaps, ranks, shares = (
        np.array([np.inf, 1, 1, 2, 1, 1]),
        np.arange(1.0, 4),
        np.array([1, 0.8, 0.6]),
    )
    designs = np.random.default_rng(1).normal(size=(SERIES, 5, STEPS))
    designs[:, 0], designs[:, 1] = 1, designs[:, 1, :1]
    columns, exposure = np.array([0, 2, 3]), np.full((SERIES, STEPS), 3.0)
    exposure[1, :2] = 0
    blocks = [
        FixedSpreads(np.array([0.5, 0.3])),
        FallingSpreads(ranks, "amplitude", "smoothness"),
        Tridiagonal(gaps, "shared_scale", "shared_time"),
    ]
    departures = Departures(
        columns, shares, ["level_spread", "wave_spread", "wave_spread"], "wave_spread"
    )
    traits = [Trait(name, f"{name}_spread") for name in ("scale", "time", "overdispersion")]
    adjacency = Adjacency.of(np.array([[0, 2], [2, 3]]), SERIES)
    root = np.linalg.cholesky(np.linalg.inv(adjacency.precision.toarray()))
    priors = [(densities.LOG_NORMAL, np.log(m), assumed, 0, 0, np.inf) for m in medians]
    priors[names.index("share")] = densities.BETA, 3, 3, 0, 0, 1

    def log_rates(state):
        own = np.einsum("sk,skt->st", state[1], designs[:, columns])
        return np.einsum("k,skt->st", state[0], designs) + own + state[3] + state[4]

    def trial(rng):
        h = dict(zip(names, medians * np.exp(rng.normal(0, 0.4, len(names))), strict=True))
        h["share"], falling = rng.beta(3, 3), ranks ** (-2 * h["smoothness"])
        effects = rng.normal(0, [0.5, 0.3, *h["amplitude"] * np.sqrt(falling / falling.sum())])
        regions = h["level_spread"] * h["share"] ** 0.5 * root @ rng.normal(size=SERIES)
        scales = shares * [h["level_spread"] * (1 - h["share"]) ** 0.5, *[h["wave_spread"]] * 2]
        own = rng.normal(regions[:, None] * [1, 0, 0], scales)
        logs = [rng.normal(np.log(h[t.centre]), h[t.spread], SERIES) for t in traits]
        scale, time = (
            np.append(h[f"shared_{n}"], np.exp(x))
            for n, x in zip(names[7:9], logs[:2], strict=True)
        )
        noises = continue_noise(rng, np.zeros(SERIES + 1), scale, time, gaps)
        state = [effects, own, regions, noises[0].copy(), noises[1:].copy(), *logs]
        phi = np.exp(logs[2])[:, None]
        counts = rng.poisson(rng.gamma(exposure * np.exp(log_rates(state)) / phi, phi))

        def statistics(state, hyper):
            h, phi = dict(zip(names, hyper, strict=True)), np.exp(state[7])[:, None]
            sizes = (exposure * np.exp(log_rates(state)) / phi)[exposure > 0]
            chances = np.broadcast_to(1 / (1 + phi), counts.shape)[exposure > 0]
            ratios = [
                *(state[0][2:].std() / h["amplitude"], state[1][:, 0].std() / h["level_spread"]),
                *(state[1][:, 1:].std() / h["wave_spread"], state[3].std() / h["shared_scale"]),
                (state[1][:, 0] - state[2]).std() / h["level_spread"] / (1 - h["share"]) ** 0.5,
                state[4][0].std() / np.exp(state[5][0]),
                *(x.std() / h[t.spread] for x, t in zip(state[5:], traits, strict=True)),
            ]
            firsts = [*state[0], *state[1][1], *(x.flat[1] for x in state[2:])]
            fit = stats.nbinom.logpmf(counts[exposure > 0], sizes, chances).sum()
            return [*hyper, *firsts, *ratios, fit]

        given = exposure * exposure_error
        rows = PanelRows(counts.astype(float), given, designs, designs[:, columns])
        pooling = Pooling.of(rows, blocks, departures, adjacency.block("share"), traits, names)
        return (
            PanelKernel(rows, pooling, medians),
            priors,
            state,
            np.array([*h.values()]),
            statistics,
        )

    return trial


@each_move(PanelKernel)
def test_invariance(moves):
    assert invariance_p_value(panel_trial(), moves, repeats=1200) > LEVEL


@pytest.mark.parametrize(
    "move", ["exchange", "spreads", "centres_walk", "centres_leap", "shared_noise", "smoothing"]
)
def test_invariance_fails_with_a_wrong_prior(move):
    assert invariance_p_value(panel_trial(assumed=0.8), [move], repeats=1200) < LEVEL


@pytest.mark.parametrize("move", ["regions", "series", "traits", "shared"])
def test_invariance_fails_with_a_wrong_exposure(move):
    assert invariance_p_value(panel_trial(exposure_error=3), [move], repeats=1200) < LEVEL


@cache
def exact_fit():
    return full(additive(as_panel(shop_counts(12, 56))))


@pytest.mark.thorough
def test_a_default_fit_converges():
    table = pmi.diagnostics(exact_fit())
    assert table["ess_bulk"].min() > 400 and table["r_hat"].max() < 1.01


@pytest.mark.thorough
def test_the_quick_fit_is_near_the_exact_one():
    exact, near = exact_fit().posterior, laplace(additive(as_panel(shop_counts(12, 56)))).posterior
    for name in ("mean_rate", "intensity", "level_spread", "shared_noise_scale"):
        ours, theirs = np.log(flat(near[name])), np.log(flat(exact[name]))
        assert np.abs((ours.mean(0) - theirs.mean(0)) / theirs.std(0)).max() < 0.25, name
        np.testing.assert_allclose(ours.std(0), theirs.std(0), rtol=0.15)


def test_a_disease_map_agrees_with_importance_sampling_from_the_prior():
    """With few cases the prior is a good proposal, and no chain is involved."""
    cases, expected = pd.DataFrame([[0, 1, 3, 4, 1]], columns=COUNTS.columns), [1, 2, 1, 2, 0.5]
    panel = pmi.Panel.from_counts(cases, [0, 1], exposure=dict(zip(cases, expected, strict=True)))
    ours, rng = quick(additive(panel, neighbours=PAIRS), 1500).posterior, np.random.default_rng(1)

    joined, size = [0, 1, 3, 4], 400_000
    laplacian = np.array([[2, -1, -1, 0], [-1, 2, -1, 0], [-1, -1, 3, -1], [0, 0, -1, 1]])
    precision = np.eye(5)
    scaling = stats.gmean(np.linalg.pinv(laplacian).diagonal())
    precision[np.ix_(joined, joined)] = scaling * laplacian + np.eye(4) / 4
    spread, share = np.abs(rng.standard_t(3, (size, 1))), rng.beta(1.5, 1.5, (size, 1))
    regions = rng.multivariate_normal(np.zeros(5), np.linalg.inv(precision), size)
    logs = spread * (share**0.5 * regions + (1 - share) ** 0.5 * rng.normal(size=(size, 5)))
    logs += np.log(9 / 6.5) + rng.normal(0, 3, (size, 1))
    weights = special.softmax(logs @ cases.values[0] - np.exp(np.minimum(logs, 50)) @ expected)
    chosen = rng.choice(size, (2, 750), p=weights)
    assert_same_posterior(ours["level"], logs[chosen])
    assert_same_posterior(np.log(ours["level_spread"]), np.log(spread[chosen]))
    assert_same_posterior(ours["regional_share"], share[chosen])


@pytest.mark.slow
def test_nuts_agrees():
    """With priors that keep NUTS out of the funnels, of which slow noise makes the narrowest."""
    fixed = {"noise_scale_spread": 0.3, "noise_time_spread": 0.3, "overdispersion_spread": 0.5}
    fixed |= {"shared_noise_scale": 0.3, "typical_noise_scale": 0.3, "week_spread": 0.2}
    fixed |= {"week_amplitude": 0.3, "price_spread": 0.3, "regional_share": 0.5}
    firm = dict.fromkeys(["typical_noise_time", "shared_noise_time"], pm.Gamma.dist(8, 4))
    model = additive(uneven_panel(), trend=None, neighbours=PAIRS, priors=fixed | firm)
    ours, theirs = quick(model, 1500), quick(model, 1500, tune=1000, nuts_sampler="pymc")
    for name in ("level", "coefficients", "shared_noise"):
        assert_same_posterior(ours.posterior[name], theirs.posterior[name])
    for name in ("noise_scale", "noise_time", "overdispersion", "level_spread"):
        assert_same_posterior(np.log(ours.posterior[name]), np.log(theirs.posterior[name]))
