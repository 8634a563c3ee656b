import numpy as np
import pytest
from scipy import stats

import pymc_intensity as pmi
from pymc_intensity.workflow.checks.residuals import LEVEL
from support import oscillating, quick

pytestmark = pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")


def about_the_events(idata):
    return set(pmi.check(idata).findings) - {"convergence", "settings"}


def well_specified(seed):
    events = pmi.simulate(
        oscillating, (0, 10), replicates=[2, 10, 200, 20][seed % 4], random_seed=seed
    )
    if seed % 4 < 2:
        return events
    edges = np.linspace(0, 10, 101)
    return pmi.Events.from_counts(np.histogram(events.times, edges)[0], edges)


@pytest.mark.parametrize(
    "model", ["gamma_chain", pytest.param("sparse_gp", marks=pytest.mark.slow)]
)
def test_it_stays_quiet_on_poisson_events(model):
    alarms = [
        about_the_events(quick(pmi.models.ZOO[model](well_specified(seed)))) for seed in range(40)
    ]
    # Dispersion is tested in three sizes of block, and there are three more tests.
    assert sum(map(bool, alarms)) <= stats.binom.ppf(0.99, len(alarms), 6 * LEVEL)


@pytest.mark.parametrize("model", ["gamma_chain", "sparse_gp"])
def test_it_speaks_up_on_aftershocks(model):
    rng = np.random.default_rng(1)
    shocks = rng.uniform(0, 99, 150)
    later = np.repeat(shocks, rng.poisson(2, 150))
    times = np.append(shocks, later + np.minimum(rng.exponential(0.02, len(later)), 1))
    verdict = pmi.check(quick(pmi.models.ZOO[model](pmi.Events(times, (0, 100)))))
    assert (
        "clusters" in verdict.findings["spacing"] and "too narrow" in verdict.findings["dispersion"]
    )
    assert verdict.widen_by == pytest.approx(
        (11 / 3) ** 0.5, rel=0.3
    )  # E[size²]/E[size] of a cluster
    assert not verdict.ok and verdict.plot()[1].get_xlabel() == "uniform quantile"


@pytest.mark.parametrize("model", ["gamma_chain", "independent_gamma"])
def test_it_speaks_up_on_the_cholera_counts_even_with_a_bin_for_each(model):
    verdict = pmi.check(quick(pmi.models.ZOO[model](pmi.datasets.cholera_1849())))
    assert "too narrow" in verdict.findings["dispersion"] and len(verdict.plot()) == 2


def test_a_negative_binomial_answers_for_overdispersion():
    edges, rng = np.arange(81), np.random.default_rng(1)
    means = 20 + 400 * np.exp(-((edges[1:] - 35) ** 2) / 200)
    events = pmi.Events.from_counts(rng.negative_binomial(means / 15, 1 / 16), edges)
    assert not about_the_events(quick(pmi.models.epidemic(events)))
    poisson = pmi.check(quick(pmi.models.epidemic(events, overdispersed=False)))
    assert poisson.widen_by == pytest.approx(4, rel=0.25)


def test_a_good_fit_gets_a_good_word_and_a_short_chain_does_not():
    model = pmi.models.gamma_chain(pmi.datasets.coal())
    assert pmi.check(quick(model, 1000)).ok
    verdict = pmi.check(quick(model, 20))
    assert list(verdict.findings) == ["convergence"] and "not converged" in verdict._repr_html_()


def test_clumps_in_the_plane_are_found_and_mapped():
    verdict = pmi.check(
        quick(pmi.models.sparse_gp(pmi.datasets.brambles(), inducing=12), 50, tune=100)
    )
    assert verdict.widen_by > 1.3 and verdict.plot()[1].collections[0].get_array().shape == (8, 8)


@pytest.mark.parametrize(
    "events",
    [
        pmi.simulate(lambda t: 20 * t, (0, 10), gaps=[(3, 5)], replicates=2, random_seed=1),
        pmi.Events.from_counts([100, 0, 700], [0, 2, 3, 10], replicates=[1, 0, 2]),
        pmi.Events(np.floor(pmi.simulate(lambda t: 20 * t, (0, 10), random_seed=1).times), (0, 10)),
        pmi.simulate(lambda x, y: 1000 * x, [(0, 1), (2, 3)], random_seed=1),
    ],
    ids=["times", "counts", "rounded", "points"],
)
def test_simulated_sets_are_like_the_fitted_one(events):
    idata = quick(pmi.models.sparse_gp(events, inducing=9), 100, tune=100)
    sets = pmi.simulate_events(idata, 100, random_seed=1)
    totals = np.array([new.n_events for new in sets])
    assert totals.mean() == pytest.approx(events.n_events, rel=0.02)
    assert totals.var() == pytest.approx(
        2 * events.n_events, rel=0.4
    )  # the rate's doubt, and noise
    new = sets[0]
    assert new.exposure.equals(events.exposure) and new.resolution == events.resolution
    centres = [np.average(e.record.tallies[0], 0, e.record.tallies[1]) for e in (new, events)]
    np.testing.assert_allclose(*centres, rtol=0.12)
    if events.resolution:
        assert set(new.times) <= set(range(10)) and len(new.times) == new.n_events
    assert np.isfinite(pmi.score(idata, new)["elpd"])
