import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import checks
import pymc_intensity as pmi
from pymc_intensity.workflow.checks.held_out import HeldOut
from pymc_intensity.workflow.checks.residuals import Residuals
from pymc_intensity.workflow.fit import Fit
from support import laplace, oscillating, quick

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
@pytest.mark.thorough
def test_it_stays_quiet_on_poisson_events(model):
    alarms = [
        about_the_events(quick(pmi.models.ZOO[model](well_specified(seed)))) for seed in range(40)
    ]
    assert sum(map(bool, alarms)) <= stats.binom.ppf(0.99, len(alarms), 0.03)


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


DAYS, GLM = np.arange(364), {"trend": None, "cycles": [], "noise": False}
WEEK, WARMTH = np.where(DAYS % 7 > 4, 20, 100), np.random.default_rng(2).normal(size=364)
WIDE = GLM | {"overdispersed": True}


def daily(means, **options):
    counts = np.random.default_rng(1).poisson(means)
    return pmi.Events.from_counts(counts, pd.date_range("2022-01-03", periods=365), **options)


@pytest.mark.parametrize(
    ("means", "model", "options", "finding"),
    [
        (WEEK, "additive", {"cycles": []}, "cycle"),
        (WEEK, "gamma_chain", {"overdispersed": True}, "cycle"),
        (WEEK, "gamma_chain", {"bins": 364}, "cycle"),
        (100 * np.exp(0.5 * np.sin(DAYS / 5)), "additive", {"cycles": []}, "cycle"),
        (10 * 10 ** (DAYS / 364), "additive", WIDE, "change"),
        (np.where(DAYS < 182, 20, 60), "additive", WIDE, "change"),
        (
            50 * np.exp(np.convolve(WARMTH, np.ones(3) / 6, "same")),
            "additive",
            WIDE,
            "autocorrelation",
        ),
        (50 * np.exp(0.3 * WARMTH), "additive", {"cycles": []}, "covariate"),
        (np.where(DAYS == 99, 300, 100), "additive", {"cycles": [], "shocks": False}, "outlier"),
    ],
)
@pytest.mark.thorough
def test_noise_and_overdispersion_hide_nothing(means, model, options, finding):
    events = daily(means, covariates={"warmth": WARMTH})
    options = options | {"covariates": []} if model == "additive" else options
    assert finding in about_the_events(quick(pmi.models.ZOO[model](events, **options)))


def test_a_true_regression_passes_although_its_counts_are_rough():
    means = WEEK * np.exp(0.4 * WARMTH)
    events = daily(means, covariates={"warmth": WARMTH})
    idata = quick(pmi.models.additive(events, **GLM | {"cycles": ["week"]}))
    assert about_the_events(idata) <= {"outlier"}
    # One of these counts is as rare as 1 in 200 records would have it, even at the true rate.
    rarest = 2 * 364 * stats.poisson.sf(events.counts - 1, means).min()
    p_value = pmi.check(idata).figures["p_value"]["least expected count in a cell"]
    assert rarest / 2 < p_value < 2 * rarest


def test_a_departure_too_small_to_matter_is_no_finding():
    events = daily(np.where(DAYS % 7 > 4, 96_000, 100_000) * (1 + 0.03 * (DAYS > 200)))
    verdict = pmi.check(quick(pmi.models.additive(events, **WIDE)))
    small = ["amplitude of a cycle that is left", "a stretch's events, over those expected"]
    assert (verdict.figures["p_value"][small] < 1e-6).all()
    assert not {"cycle", "change"} & set(verdict.findings)
    times = np.random.default_rng(1).uniform(0, 100, 2900)
    twins = pmi.Events(np.append(times, times[:80] + 1e-6), (0, 100))
    verdict = pmi.check(quick(pmi.models.additive(twins, **GLM)))
    assert verdict.figures["p_value"]["short gaps, over those expected"] < 1e-6
    assert "spacing" not in verdict.findings


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("additive", {"cycles": [], "overdispersed": False}),
        ("gamma_chain", {}),
        ("gamma_chain", {"bins": 20}),
    ],
)
def test_a_held_out_count_is_as_a_refit_without_it_predicts(model, options):
    rng = np.random.default_rng(1)
    counts = rng.poisson(
        400 * np.exp(np.cumsum(rng.normal(0, 0.02 if "bins" in options else 0.15, 60)))
    )

    def fit(seen):
        events = pmi.Events.from_counts(counts * seen, range(61), replicates=seen)
        return quick(pmi.models.ZOO[model](events, **options), 500)

    residuals = Residuals(Fit.of(fit(np.ones(60, int))), rng)
    held = HeldOut.of(residuals.fit, residuals.expected)
    cell = 5 + np.argsort(np.abs(counts - held.mean)[5:-5])[-2]  # where the count pulls the fit
    means = pmi.expected_count(fit(1 - (np.arange(60) == cell)), cell, cell + 1).values
    spread = (means.mean() + means.var()) ** 0.5
    assert held.mean[cell] == pytest.approx(means.mean(), abs=0.25 * spread)
    assert held.variance[cell] ** 0.5 == pytest.approx(spread, rel=0.15)
    pull = abs(residuals.expected[:, cell].mean() - means.mean())
    assert abs(held.mean[cell] - means.mean()) < pull / 3


@pytest.mark.slow
@pytest.mark.parametrize("name", checks.MODELS)
def test_false_alarms_are_rare_for_every_model(name):
    alarms = [checks.findings(name, "true", seed) for seed in range(20)]
    assert sum(map(bool, alarms)) <= stats.binom.ppf(0.99, len(alarms), 0.03)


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


def test_a_burst_is_counted_between_the_times_that_are_printed():
    rng, start = np.random.default_rng(1), pd.Timestamp("2024-01-01")
    hours = np.append(rng.uniform(0, 2400, 1000), rng.uniform(1002.8, 1003.1, 40))
    times = start + pd.to_timedelta(hours, "h")  # the burst ends a cell, just after a full hour
    events = pmi.Events(times, (start, start + pd.Timedelta(days=100)))
    sentence = pmi.check(quick(pmi.models.additive(events, **GLM))).findings["outlier"]
    first, last, count = re.search(r"from (.*) until (.*): the count is (\d+)", sentence).groups()
    assert int(count) == np.sum((times >= first) & (times < last)) >= 40


@pytest.mark.parametrize("variance", [0, 2])
def test_replicates_that_differ_in_their_totals(variance):
    """Windows of different lengths make totals differ too, and are no finding."""
    rng = np.random.default_rng(1)
    ends = rng.uniform(1, 10, 40)
    frailties = rng.gamma(1 / variance, variance, 40) if variance else np.ones(40)
    times = [
        rng.uniform(0, end, rng.poisson(2 * end * z))
        for z, end in zip(frailties, ends, strict=True)
    ]
    events = pmi.Events.from_replicates(times, windows=[(0, end) for end in ends])
    verdict = pmi.check(quick(pmi.models.gamma_chain(events)))
    assert ("replicates" in verdict.findings) == bool(variance)
    ratio = verdict.figures.loc["dispersion among replicates", "value"]
    totals = np.array(list(map(len, times)))
    assert ratio == pytest.approx(
        stats.chisquare(totals, ends * totals.sum() / ends.sum())[0] / 39, rel=0.15
    )


@pytest.mark.parametrize(("step", "period", "size"), [("MS", 12, 144), ("h", 24, 480)])
@pytest.mark.parametrize("rise", [0, 0.4])
def test_a_cycle_that_is_one_narrow_peak(step, period, size, rise):
    edges = pd.date_range("2001", periods=size + 1, freq=step)
    means = 200 * np.diff(edges) / np.diff(edges).mean()
    means = means * np.exp(rise * (np.arange(size) % period == period - 1))
    events = pmi.Events.from_counts(np.random.default_rng(0).poisson(means), edges)
    findings = pmi.check(laplace(pmi.models.additive(events, cycles=[]))).findings
    assert ("cycle" in findings) == bool(rise)
