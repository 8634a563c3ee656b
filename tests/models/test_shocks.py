"""The terms that the data call for: jumps, wild days, and cycles that change."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_intensity as pmi
from pymc_intensity import _compat
from pymc_intensity.models.builder import description_of
from pymc_intensity.models.log_linear.linearised import Linearised
from pymc_intensity.models.log_linear.scan import Scan, ShockOrJump
from support import daily, flat, laplace
from support.proofs import assert_density_matches

SIZE = 40


def terms_of(model):
    return {term.kind: term for term in description_of(model).curve.log_rate.terms}


def ahead(fit, days, **options):
    until = pmi.events_of(fit).window[1] + pd.Timedelta(days=days)
    return flat(pmi.forecast(fit, until, random_seed=1, **options)["counts"])


@pytest.fixture
def linear():
    """A small model with a gap, and the dense covariances of its log-rates and its responses."""
    rng = np.random.default_rng(1)
    means = rng.uniform(5, 50, SIZE) * (np.arange(SIZE) // 3 != 4)
    columns, times = rng.normal(size=(SIZE, 3)), np.cumsum(rng.uniform(0.5, 2, SIZE))
    parts = rng.poisson(means), means, rng.normal(0, 0.2, SIZE), columns, np.array([1.0, 4, 9])
    model = Linearised(*parts, 0.3, np.exp(-np.diff(times) / 4), 0.5)
    prior = columns / model.precisions @ columns.T + 0.09 * np.exp(-abs(times - times[:, None]) / 4)
    return model, prior


def dense(model, prior):
    """P, and the responses."""
    seen, precision = np.flatnonzero(model.means), np.zeros((SIZE, SIZE))
    block = np.ix_(seen, seen)
    precision[block] = np.linalg.inv(prior[block] + np.diag(1 / model.weights[seen]))
    return precision, model.logs + model.counts / np.maximum(model.means, 1e-9) - 1


def test_the_linear_model_agrees_with_dense_algebra(linear):
    model, prior = linear
    precision, responses = dense(model, prior)
    posterior, shares = prior - prior @ precision @ prior, np.array([0.2, 0.5, 0.3])
    np.testing.assert_allclose(model.scores, precision @ responses, atol=1e-9)
    np.testing.assert_allclose(model.centres, prior @ precision @ responses, atol=1e-9)
    np.testing.assert_allclose(model.variances, posterior.diagonal())
    np.testing.assert_allclose(
        model.variance_of(11, shares), shares @ posterior[11:14, 11:14] @ shares
    )
    mean, covariance = model.last_state()
    last = np.append(model.columns[-1], 1)
    np.testing.assert_allclose(
        [last @ mean, last @ covariance @ last], [model.centres[-1], posterior[-1, -1]]
    )


def test_the_scan_knows_every_stretch_s_information_also_after_taking_one(linear):
    model, prior = linear
    counts = model.counts.copy()
    counts[20:24] *= 6
    model = replace(model, counts=counts)
    scan, precision = Scan(model), dense(model, prior)[0]
    boxes = (np.arange(SIZE) >= scan.starts[:, None]) & (np.arange(SIZE) < scan.stops[:, None])
    np.testing.assert_allclose(scan.information, np.sum(boxes @ precision * boxes, 1), atol=1e-8)
    assert next(scan.shocks_and_jumps(0.0))[:2] == (20, 24)
    scan._take(ShockOrJump(20, 24, 0.0))
    taken = precision[20:24].sum(axis=0)
    precision -= np.outer(taken, taken) / taken[20:24].sum()
    np.testing.assert_allclose(scan.information, np.sum(boxes @ precision * boxes, 1), atol=1e-8)


def test_the_bayes_factor_for_further_columns_is_a_ratio_of_normal_densities(linear):
    model, prior = linear
    seen, more = model.means > 0, np.random.default_rng(2).normal(size=(SIZE, 2))
    responses, errors = dense(model, prior)[1][seen], np.diag(1 / model.weights[seen])
    without, with_them = (
        stats.multivariate_normal(cov=own[np.ix_(seen, seen)] + errors).logpdf(responses)
        for own in (prior, prior + 0.04 * more @ more.T)
    )
    np.testing.assert_allclose(model.log_bayes_factor(more, np.array([0.2])), with_them - without)
    tighter = replace(model, precisions=4 * model.precisions)
    less = prior - 0.75 * model.columns / model.precisions @ model.columns.T
    density = stats.multivariate_normal(cov=less[np.ix_(seen, seen)] + errors).logpdf(responses)
    np.testing.assert_allclose(tighter.log_evidence - model.log_evidence, density - without)


def test_after_a_lockdown_the_forecast_starts_from_the_new_level():
    events = daily(np.where(np.arange(500) < 470, 200, 40), noise=0.05)
    model = pmi.models.additive(events)
    assert terms_of(model)["jumps"].times == [470]
    low, middle, high = np.quantile(ahead(laplace(model), 28).mean(axis=1), [0.025, 0.5, 0.975])
    assert 30 < low < 40 < high < 55 and middle == pytest.approx(40, rel=0.07)
    without = ahead(laplace(pmi.models.additive(events, shocks=False)), 28).mean(axis=1)
    assert np.ptp(np.quantile(without, [0.025, 0.975])) > 2 * (high - low)


@pytest.mark.parametrize("trend", ["field", None])
@pytest.mark.parametrize(("day", "factor"), [(300, 20), (300, 0), (364, 20)])
def test_a_wild_day_neither_bends_the_trend_nor_widens_the_forecast(day, factor, trend):
    rates = np.full(365, 100.0)
    rates[day] *= factor
    fit = laplace(pmi.models.additive(daily(rates), trend=trend))
    low, high = np.quantile(ahead(fit, 28)[:, 7:], [0.05, 0.95])
    assert (low, high) == pytest.approx(stats.poisson.ppf([0.05, 0.95], 100), abs=5)
    level = pmi.components(fit, at=pd.date_range("2021-01-02", periods=360))["trend"]
    np.testing.assert_allclose(level.mean(("chain", "draw")), 100, rtol=0.04)


def test_shocks_that_recur_come_again_in_the_forecast():
    rates = np.full(700, 100.0)
    rates[np.random.default_rng(3).choice(690, 20, replace=False)] = 20
    counts = ahead(laplace(pmi.models.additive(daily(rates))), 100)
    assert np.mean(counts < 50) == pytest.approx(19 / 700, rel=0.2)


def test_times_have_shocks_too():
    rate = lambda t: np.where((t > 40) & (t < 43), 150, np.where(t > 70, 10, 40))  # noqa: E731
    terms = terms_of(pmi.models.additive(pmi.simulate(rate, (0, 100), random_seed=1)))
    assert terms["jumps"].times == pytest.approx([70], abs=0.5)
    assert [*terms["shocks"].starts, *terms["shocks"].ends] == pytest.approx([40, 43], abs=0.3)


@pytest.mark.parametrize(("rate", "noise"), [(0.5, 0.0), (30, 0.0), (5, 0.5), (3000, 0.1)])
def test_ordinary_records_seldom_get_further_terms(rate, noise):
    models = [pmi.models.additive(daily([rate] * 750, noise, seed)) for seed in range(10)]
    further = [{"jumps", "shocks", "cycle_change"} & set(terms_of(model)) for model in models]
    assert sum(map(bool, further)) <= 1


def test_a_cycle_s_shape_changes_where_the_data_show_it():
    days = np.arange(1456)
    is_sunday = (days + 4) % 7 == 6
    events = daily(100 * np.where(is_sunday, 0.3 + 0.7 * days / 1456, 1))
    sundays = {}
    for option in (None, False):
        model = pmi.models.additive(events, changing_cycles=option, shocks=False)
        sundays[option] = ahead(laplace(model), 28)[:, is_sunday[:28]].mean()
    assert sundays[None] == pytest.approx(100, rel=0.08) and sundays[False] < 75
    forced = pmi.models.additive(daily([50] * 60), changing_cycles=True)
    assert "week_change_amplitude" in forced.named_vars


@pytest.fixture(scope="module")
def shaken():
    rates = np.where(np.arange(200) < 120, 60.0, 20)
    rates[30], rates[60:66] = 400, 10
    events = daily(rates)
    return pmi.models.additive(events, covariates="day_of_month()", changing_cycles=True)


def test_the_kernel_has_the_model_s_density_with_all_these_terms(shaken):
    assert {"jumps", "aftermath", "shocks", "cycle_change"} <= set(terms_of(shaken))
    assert_density_matches(shaken)


@pytest.mark.thorough
def test_the_exact_sampler_converges_with_them_and_agrees_with_the_quick_fit(shaken):
    exact, quick = pmi.sample(shaken, random_seed=1, progressbar=False), laplace(shaken)
    exact, quick = (np.log(flat(fit["posterior"]["intensity"])) for fit in (exact, quick))
    assert np.max(np.abs(exact.mean(axis=0) - quick.mean(axis=0)) / exact.std(axis=0)) < 0.3


def test_they_are_saved_and_loaded(shaken, tmp_path):
    fit = laplace(shaken)
    pmi.save(fit, tmp_path / "fit.nc")
    np.testing.assert_array_equal(ahead(pmi.load(tmp_path / "fit.nc"), 20), ahead(fit, 20))
    (panel,) = [ax for ax in pmi.plot_components(fit) if ax.get_title("left") == "shocks"]
    assert panel.lines[0].get_ydata().max() == pytest.approx(400 / 60, rel=0.15)


def test_loo_charges_a_wild_day_for_being_rare(shaken):
    terms = np.asarray(_compat.elpd_parts(pmi.loo(laplace(shaken), refits=0))[0])
    slab = stats.norm.logpdf(np.log(400 / 60), 0, 1.5) - np.log(400)
    assert terms[30] == pytest.approx(slab - np.log(200), abs=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shocks": True, "noise": False}, "needs noise=True"),
        ({"shocks": True, "trend": "gamma_chain"}, "needs noise=True and trend='field'"),
        ({"shocks": "yes"}, "shocks must be True, False or None"),
        ({"changing_cycles": True, "cycles": []}, "needs cycles"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pmi.models.additive(daily([50] * 60), **options)
