"""Overdispersed counts, for every model in time."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import pymc_intensity as pmi
from pymc_intensity._compat import elpd_parts
from pymc_intensity.custom_steps.binned.chain_kernel import GammaChainKernel
from pymc_intensity.custom_steps.distributions import densities, negative_binomial
from pymc_intensity.custom_steps.moves.alternation import Rate
from pymc_intensity.custom_steps.moves.overdispersed import OverdispersedKernel
from pymc_intensity.custom_steps.numerics.random import new_state
from pymc_intensity.events.storage.layout import BinLayout
from pymc_intensity.models.binned.chain_prior import OpenChain
from support import flat, full, quick
from support.proofs import LEVEL, assert_density_matches, assert_same_posterior, invariance_p_value

STEPPED = ["independent_gamma", "gamma_chain", "sparse_gp", "markov_modulated", "erlang_mixture"]
EDGES = np.arange(121.0)


def truth(t):
    return 60 * np.exp(0.8 * np.sin(t / 14))


def simulated(dispersion, seed):
    means = truth(EDGES[:-1] + 0.5)[None]
    counts = negative_binomial.draw_counts(
        np.random.default_rng(seed), means, np.array([dispersion - 1.0])
    )
    return pmi.Events.from_counts(counts[0], EDGES)


@pytest.mark.parametrize("excess", [1e-6, 0.1, 3.0, 500.0])
def test_the_fast_probabilities_and_their_slopes(excess):
    counts, means = (
        a.ravel() for a in np.meshgrid([0.0, 1, 2, 9, 140, 20_000], [1e-7, 0.3, 8, 150, 19_000])
    )
    ours = [
        negative_binomial.log_probabilities(counts, means[None] * np.exp(h), np.array([excess]))
        for h in (0, -1e-5, 1e-5)
    ]
    # Γ(y + n)/Γ(n) as a product, which keeps the digits that SciPy loses for a large n.
    exact = [
        np.log((m + excess * np.arange(y)) / (1 + excess) / np.arange(1, y + 1)).sum()
        - m * np.log1p(excess) / excess
        for y, m in zip(counts, means, strict=True)
    ]
    np.testing.assert_allclose(ours[0][0][0], exact, rtol=1e-11, atol=1e-9)
    np.testing.assert_allclose(ours[0][1], (ours[2][0] - ours[1][0]) / 2e-5, rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize(
    ("count", "successes"), [(9, 2.0), (300, 0.4), (300, 20.0), (900, 400.0), (200, 9000.0)]
)
def test_table_counts_have_the_law_of_their_definition(count, successes):
    law = np.ones(1)
    for chance in successes / (successes + np.arange(count)):
        law = np.convolve(law, [1 - chance, chance])
    rng, size = new_state(np.random.default_rng(1)), 100_000
    drawn = negative_binomial.draw_tables(
        rng, np.full(size, float(count)), np.full(size, successes), 1.0
    )
    seen, common = np.bincount(drawn, minlength=len(law)), law * size > 5
    pooled = np.maximum(np.cumsum(common) - 1, 0)  # a rare value goes with its neighbour
    seen, law = np.bincount(pooled, seen), np.bincount(pooled, law)
    assert stats.chisquare(seen, law * size).pvalue > LEVEL


@pytest.mark.parametrize("name", STEPPED)
@pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")
def test_density_is_the_model_s(name):
    events = pmi.Events.from_counts(
        [3, 0, 15, 9, 0, 44, 7, 2],
        [0, 1, 2, 4, 5, 6, 9, 10, 11],
        exposure=[1, 2, 0.5, 3, 0, 1, 1, 4],
    )
    assert_density_matches(pmi.models.ZOO[name](events, overdispersed=True))


def trial(rng, base=pmi.Events.from_counts([1] * 8, range(9)).record):  # noqa: B008
    hyper = np.array([6, 2.0]) * np.exp(rng.normal(0, 0.5, 2))
    heights = OpenChain().draw(rng, hyper[0], hyper[0], 6.0, 0.5, np.ones(4))
    counts = negative_binomial.draw_counts(rng, np.repeat(heights, 2)[None], hyper[1:])[0]
    record = replace(base, counts=counts)
    chain = GammaChainKernel(BinLayout(record, np.arange(0.0, 9, 2)), 6.0, 0.5, False)
    kernel = OverdispersedKernel(
        Rate(chain, record, lambda state, _: np.repeat(np.exp(state[0]), 2), 1, 1)
    )

    def statistics(state, hyper):
        means = np.repeat(np.exp(state[0]), 2)
        return [*hyper, *state[0], np.sum((counts - means) ** 2 / means) / (1 + hyper[1])]

    priors = [(densities.LOG_NORMAL, np.log(m), 0.5, 0, 0, np.inf) for m in (6, 2)]
    return kernel, priors, [np.log(heights)], hyper, statistics


@pytest.mark.parametrize(
    "moves", [["overdispersion"], ["gibbs"], ["overdispersion", *GammaChainKernel.moves]], ids=len
)
def test_invariance(moves):
    assert invariance_p_value(trial, moves, repeats=2000) > LEVEL


def test_invariance_fails_with_a_wrong_exposure_for_the_tables(monkeypatch):
    monkeypatch.setattr(negative_binomial, "table_exposure", lambda excess: 1 / (1 + excess))
    assert invariance_p_value(trial, ["gibbs"], repeats=500) < LEVEL


@pytest.mark.slow
def test_nuts_agrees():
    model = pmi.models.gamma_chain(simulated(5, 1), bins=6, smoothness=5, overdispersed=True)
    ours, theirs = quick(model, 1000), quick(model, 1000, tune=400, nuts_sampler="pymc")
    for name in ("heights", "overdispersion"):
        assert_same_posterior(np.log(ours.posterior[name]), np.log(theirs.posterior[name]))


@pytest.mark.thorough
def test_the_whole_workflow_follows_it(tmp_path):
    events = simulated(30, 1)
    pmi.save(full(pmi.models.gamma_chain(events, overdispersed=True)), tmp_path / "fit.nc")
    idata, poisson = pmi.load(tmp_path / "fit.nc"), quick(pmi.models.gamma_chain(events, bins=20))
    assert pmi.check(idata).ok and "dispersion" in pmi.check(poisson).findings
    excess, means = (
        flat(idata.posterior["overdispersion"]),
        np.diff(flat(pmi.cumulative_intensity(idata, EDGES))),
    )
    law = stats.nbinom(means / excess[:, None], 1 / (1 + excess[:, None]))
    np.testing.assert_allclose(
        flat(idata.log_likelihood["events"]), law.logpmf(events.counts), atol=1e-7
    )
    assert float(elpd_parts(pmi.loo(idata))[0].mean()) > -5.5
    again = np.array([new.counts for new in pmi.simulate_events(idata, 40, random_seed=1)])
    ahead = pmi.forecast(idata, 121, random_seed=1)
    for counts, centre in ((again, means.mean(axis=0)), (ahead["count"], ahead["expected_count"])):
        assert float(np.mean((counts - centre) ** 2 / centre)) == pytest.approx(
            1 + excess.mean(), rel=0.2
        )


@pytest.mark.parametrize("name", [*STEPPED, "binned_gp", "additive"])
def test_it_needs_counts_and_the_switch(name):
    with pytest.raises(ValueError, match="needs counts per interval"):
        pmi.models.ZOO[name](pmi.datasets.coal(), overdispersed=True)
    with pytest.raises(ValueError, match="and overdispersed=True"):
        pmi.models.ZOO[name](simulated(5, 1), overdispersed=False, overdispersion=2.0)


def test_the_check_is_quiet_on_the_cholera_counts():
    model = pmi.models.gamma_chain(pmi.datasets.cholera_1849(), overdispersed=True)
    assert "dispersion" not in pmi.check(quick(model)).findings
