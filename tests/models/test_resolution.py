"""Each model finds its resolution in the data, or says that it cannot follow them."""

import numpy as np
import pymc as pm
import pytest
from pytensor.compile.mode import get_mode
from resolution import simulated

import pymc_intensity as pmi
from pymc_intensity import _compat
from pymc_intensity.models import ZOO
from pymc_intensity.models.builder import description_of
from pymc_intensity.workflow.checks.resolution import worst_miss
from pymc_intensity.workflow.fit import Fit
from support import quick

PEAK = simulated("peak", 100, seed=5)
BY_RULE = {
    "independent_gamma": ("bins", 12),
    "gamma_chain": ("bins", 48),
    "binned_gp": ("bins", 48),
    "erlang_mixture": ("components", 73),
    "sparse_gp": ("inducing", 15),
}


def resolution(name, events, **options):
    return description_of(ZOO[name](events, **options)).settings[BY_RULE[name][0]]


def elpd(idata):
    return float(_compat.elpd_parts(pmi.loo(idata, refits=0))[0].sum())


@pytest.mark.parametrize("name", BY_RULE)
def test_the_papers_rule_stands_on_the_coal_data(name):
    assert resolution(name, pmi.datasets.coal()) == BY_RULE[name][1]


@pytest.mark.parametrize("name", BY_RULE)
def test_a_narrow_peak_gets_a_finer_curve_in_any_unit(name):
    stretched = pmi.Events(1000 + 3600 * PEAK.times, (1000, 4600))
    flat = pmi.simulate(PEAK.n_events, (0, 1), random_seed=1)
    assert resolution(name, stretched) == resolution(name, PEAK) > 2 * resolution(name, flat)


@pytest.mark.filterwarnings("ignore::pymc_intensity.LooWarning", "ignore:.*cannot follow")
@pytest.mark.parametrize("name", ["independent_gamma", "gamma_chain"])
@pytest.mark.parametrize(("kind", "share"), [("peak", 2), ("peak", 200), ("step", 10)])
def test_the_default_is_within_ten_elpd_of_the_best_setting(name, kind, share):
    events = simulated(kind, share, seed=5)
    scores = [elpd(quick(ZOO[name](events, bins=bins))) for bins in (8, 25, 63, 256, 1024)]
    assert elpd(quick(ZOO[name](events))) > max(scores) - 10


def test_a_trend_leaves_the_detail_to_the_other_terms():
    assert len(ZOO["additive"](PEAK, trend="gamma_chain", cycles=[0.1]).coords["bin"]) == 63


@pytest.mark.parametrize("name", ["gamma_chain", "erlang_mixture", "binned_gp"])
def test_overdispersion_is_no_detail_of_the_rate(name):
    rng = np.random.default_rng(1)
    steady, noisy = (
        pmi.Events.from_counts(counts, np.arange(401))
        for counts in (rng.poisson(10, 400), rng.negative_binomial(5, 1 / 3, 400))
    )
    assert resolution(name, noisy) == pytest.approx(resolution(name, steady), abs=2)


def test_a_model_that_cannot_follow_says_where():
    spike = pmi.Events(np.append(np.linspace(0, 1, 99), np.linspace(0.7, 0.702, 60)), (0, 1))
    with pytest.warns(pmi.FitWarning, match=r"400 components, erlang_mixture .* from 0\.(69|70)"):
        quick(ZOO["erlang_mixture"](spike), 50, tune=50, sweeps=2)


def test_a_resolution_that_the_user_chose_is_flagged_but_gives_no_warning():
    assert worst_miss(Fit.of(quick(ZOO["gamma_chain"](PEAK, bins=20)))).start == pytest.approx(
        np.median(PEAK.times[np.argsort(np.diff(PEAK.times))[:100]]), abs=0.01
    )
    assert worst_miss(Fit.of(quick(ZOO["gamma_chain"](PEAK)))) is None


@pytest.mark.filterwarnings("ignore::pymc_intensity.LooWarning")
def test_the_table_shows_resolutions_and_flags():
    models = {"gamma_chain": {}, "independent_gamma": {"bins": 5}, "sparse_gp_adaptive": {}}
    short = {"draws": 100, "tune": 200, "chains": 2, "compute_convergence_checks": False}
    table = pmi.fit_all(PEAK, models, refits=0, random_seed=1, progressbar=False, **short).table
    assert table.loc["independent_gamma", ["resolution", "too_coarse"]].tolist() == ["5 bins", True]
    assert table["too_coarse"].sum() == 1
    assert table.loc["sparse_gp_adaptive", "resolution"].endswith("inducing points")


def test_the_adaptive_row_is_added_only_where_it_is_clearly_better():
    is_better = pmi.models.recipe.VARIANTS["sparse_gp_adaptive"].is_clearly_better
    assert is_better(pmi.datasets.neuron()) and is_better(PEAK)
    assert not is_better(pmi.datasets.coal()) and not is_better(pmi.datasets.maples())


@pytest.mark.parametrize("name", [*BY_RULE, "markov_modulated"])
def test_the_default_prior_could_have_given_the_data(name):
    # Without compiled code, PyTensor takes a product of three or more arrays one number at a time.
    mode = get_mode("FAST_COMPILE").excluding("local_mul_canonizer", "local_add_canonizer")
    totals = pm.draw(ZOO[name](PEAK)["events"], 200, random_seed=1, mode=mode).sum(axis=1)
    assert np.mean(totals == 0) <= 0.02
    assert 0.025 < np.mean(totals < PEAK.n_events) < 0.975


def test_the_first_bins_prior_leaves_a_peak_at_the_start_its_height():
    rng = np.random.default_rng(1)
    events = pmi.Events(np.append(rng.random(100), rng.random(200) / 400), (0, 1))
    idata = quick(ZOO["gamma_chain"](events, bins=400))
    assert float(pmi.expected_count(idata, 0, 1 / 400).mean()) == pytest.approx(200, rel=0.05)


def test_a_few_spikes_are_features_and_not_noise():
    counts = np.random.default_rng(1).poisson(200, 90)
    counts[[44, 89]] = 600, 1200
    events = pmi.Events.from_counts(counts, np.arange(91))
    assert resolution("gamma_chain", events) == 90
    assert worst_miss(Fit.of(quick(ZOO["independent_gamma"](events)))) is None


def test_times_that_are_partly_heaped_on_whole_days_get_no_comb():
    times = np.random.default_rng(1).uniform(0, 365, 6000)
    times[:2000] = np.floor(times[:2000])
    assert resolution("gamma_chain", pmi.Events(times, (0, 365), resolution=0)) < 365
