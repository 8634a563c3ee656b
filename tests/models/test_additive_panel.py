"""The additive model of a panel, and a further series that has its fit as the prior."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_intensity as pmi
from pymc_intensity.models import additive
from support import flat, laplace, quick, uncompiled
from support.panels import WEEK, as_panel, days, shop_counts
from support.proofs import assert_density_matches

pytestmark = [pytest.mark.xdist_group("panel"), pytest.mark.thorough]
COUNTS = shop_counts()


@cache
def shops():
    return laplace(additive(as_panel(COUNTS)), 100)


def weekdays(idata):
    """Each one's share of the next two weeks, from Monday."""
    ahead = pmi.forecast(idata, days(98)[-1], random_seed=1)["expected_counts"]
    means = flat(ahead).mean(axis=0).reshape(2, 7).sum(axis=0)
    return means / means.sum()


def test_a_rich_series_keeps_its_own_rate_and_a_short_one_borrows():
    counts = COUNTS.astype(float).assign(zero=0, short=np.r_[[np.nan] * 81, 9, 12, 8])
    idata = laplace(additive(as_panel(counts)), 100)
    rates = idata.posterior["mean_rate"].median(("chain", "draw")).to_pandas()
    np.testing.assert_allclose(rates[list(COUNTS)], COUNTS.mean(), rtol=0.02)
    assert rates["zero"] < 0.1
    shares = np.exp(WEEK) / np.exp(WEEK).sum()
    np.testing.assert_allclose(weekdays(pmi.select(idata, "short")), shares, rtol=0.2)


def test_each_series_has_its_own_coefficient_around_the_shared_one():
    slopes = np.linspace(-0.9, -0.1, 8)
    price = COUNTS * 0 + np.random.default_rng(2).normal(5, 1, COUNTS.shape)
    counts = shop_counts(mean=30, factors=np.exp(slopes * (price.to_numpy() - 5)))
    idata = laplace(additive(as_panel(counts, covariates={"price": price})), 100)
    table = pmi.coefficient_table(idata).xs("price", level="term")
    assert np.abs((table["coefficient"] - slopes) / table["sd"]).max() < 3.5
    assert table["sd"].max() < 0.06
    own = pmi.coefficient_table(pmi.select(idata, "shop 2"))
    np.testing.assert_allclose(own.loc["price"], table.loc["shop 2"])
    ahead = pmi.forecast(idata, days(85)[-1], covariates={"price": 5.0}, random_seed=1)
    dearer = dict.fromkeys(COUNTS, 5.0) | {"shop 0": 6.0}
    then = pmi.forecast(idata, days(85)[-1], covariates={"price": dearer}, random_seed=1)
    changes = flat(np.log(then["expected_count"] / ahead["expected_count"])).mean(axis=0)
    np.testing.assert_allclose(changes, [table["coefficient"].iloc[0], *[0] * 7], atol=1e-9)


def test_neighbours_tell_of_a_region_that_was_hardly_seen():
    risks = np.exp(np.linspace(-1.5, 1.5, 30))
    people = pd.Series(np.where(np.arange(31) % 28 == 2, 0.01, 100.0))  # at 2, and on the island
    cases = np.random.default_rng(1).poisson(np.append(risks, 1) * people)
    panel = pmi.Panel.from_counts(pd.DataFrame([cases]), [0, 1], exposure=people)
    levels = laplace(additive(panel, neighbours=[(k, k + 1) for k in range(29)])).posterior["level"]
    inland, island = flat(levels.sel(series=2)), flat(levels.sel(series=30))
    assert abs(inland.mean() - np.log(risks[2])) < 0.3 and inland.std() < island.std() / 1.5


def test_times_with_their_own_windows():
    windows = {"a": (0, 60), "b": (20, 60), "c": (0, 35.5)}
    rate = lambda t: 6 * np.exp(np.sin(2 * np.pi * t / 5))  # noqa: E731
    series = {n: pmi.simulate(rate, w, random_seed=k) for k, (n, w) in enumerate(windows.items())}
    idata = laplace(additive(pmi.Panel(series), cycles=5), 50)
    for name, events in series.items():
        own = pmi.select(idata, name)
        assert pmi.events_of(own).window == events.window
        assert abs(float(pmi.expected_count(own).mean()) / events.n_events - 1) < 0.1
        times = pmi.forecast(own, 66, random_seed=1)["intensity"].mean(("chain", "draw"))
        assert np.corrcoef(times, rate(times["time"]))[0, 1] > 0.9


def test_a_bare_sample_takes_the_panel_s_step_and_the_prior_can_be_drawn():
    model = additive(as_panel(COUNTS.iloc[:14, :3]), neighbours=[("shop 0", "shop 2")])
    options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
    idata = pm.sample(10, tune=10, chains=1, model=model, **options)
    assert "accept_exchange" in idata.sample_stats
    assert pmi.extend(idata, model).log_likelihood["events"].shape == (1, 10, 42)
    prior = pm.sample_prior_predictive(3, model=model, random_seed=1, **uncompiled())
    assert prior.prior["noise"].shape == (1, 3, 3, 14)


def test_the_log_likelihood_is_the_model_s():
    counts = COUNTS.iloc[:14, :3].astype(float)
    counts.iloc[2:5, 1] = np.nan
    idata = quick(model := additive(as_panel(counts)), 3, tune=5)
    again = pm.stats.compute_log_likelihood(
        idata, model=model, extend_inferencedata=False, progressbar=False, **uncompiled()
    )
    np.testing.assert_allclose(idata.log_likelihood["events"], again["events"], rtol=1e-8)


def test_a_seed_gives_the_same_draws_on_any_number_of_cores():
    model, options = additive(as_panel(COUNTS.iloc[:28])), {"random_seed": 1, "progressbar": False}
    one, two = (pmi.sample(model, 10, method="laplace", cores=n, **options) for n in (1, 2))
    np.testing.assert_array_equal(one.posterior["noise"], two.posterior["noise"])


@pytest.mark.parametrize("name", sorted(set(pmi.models.ZOO) - {"additive"}))
def test_other_models_refuse_a_panel(name):
    with pytest.raises(TypeError, match=f"{name} takes one series, and this is a panel of 8"):
        pmi.models.ZOO[name](as_panel(COUNTS))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trend": "gamma_chain"}, "In a panel, trend is 'field' or None"),
        ({"trend_options": {"bins": 3}}, "cannot take trend_options="),
        ({"priors": {"x": 0.1}}, "a coefficient takes no prior of its own"),
        ({"priors": {"levels_spread": 0.1}}, "hyperparameters are: .*level_spread"),
        ({"neighbours": [("shop 0", "Leeds")]}, "'Leeds', which is none of the panel's series"),
        ({"neighbours": [], "priors": {"regional_share": 1.5}}, "between 0 and 1"),
    ],
)
def test_what_a_panel_cannot_honour_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        additive(as_panel(COUNTS, covariates={"x": np.arange(84) % 5}), **options)


def new_shop(start=70):
    counts = shop_counts(9, mean=3.0)["shop 8"][start:]
    return pmi.Events.from_counts(counts, days(84)[start:])


def test_a_further_series_has_the_step_s_density():
    assert_density_matches(additive(new_shop(), priors=shops()))


def test_two_weeks_give_a_level_and_the_panel_gives_the_rest():
    idata = laplace(additive(events := new_shop(), priors=shops()))
    drawn_up = float(pmi.expected_count(idata).mean()) - events.n_events  # the others sell more
    assert 0 < drawn_up < 2 * events.n_events**0.5
    np.testing.assert_allclose(weekdays(idata), weekdays(pmi.select(shops(), "shop 0")), rtol=0.1)


def test_without_history_the_forecast_spans_the_panel_s_series():
    idata = laplace(additive(None, priors=shops()))
    ahead = pmi.forecast(idata, days(91)[-1], random_seed=1)
    assert ahead.indexes["interval"].equals(days(91)[84:91])
    low, middle, high = np.quantile(ahead["count"], [0.025, 0.5, 0.975]) / 7
    assert low < COUNTS.mean().min() and COUNTS.mean().max() < high < 10 * middle
    assert 0.7 < middle / np.exp(np.log(COUNTS.mean()).mean()) < 1.4


def test_a_series_that_is_fitted_anew_agrees_with_the_joint_fit():
    alone = laplace(additive(as_panel(COUNTS)["shop 3"], priors=shops()))
    joint, again = (
        np.quantile(pmi.forecast(own, days(91)[-1], random_seed=1)["count"], [0.1, 0.5, 0.9])
        for own in (pmi.select(shops(), "shop 3"), alone)
    )
    np.testing.assert_allclose(again, joint, rtol=0.08)


def test_a_prior_survives_saving_and_refits(tmp_path):
    pmi.save(shops(), tmp_path / "panel.nc")
    pmi.save(
        laplace(additive(new_shop(), priors=pmi.load(tmp_path / "panel.nc"))), tmp_path / "new.nc"
    )
    assert np.isfinite(pmi.kfold(pmi.load(tmp_path / "new.nc"), 2).pareto_k).sum() == 0


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (pmi.Events.from_counts([1, 2], days(14)[::7]), {}, "their intervals are 7 long"),
        (pmi.Events.from_counts([1], days(1), unit="hour"), {}, "their unit is hour"),
        (pmi.Events.from_counts([1], days(1), exposure=2), {}, "their exposure is given"),
        (new_shop(), {"cycles": "week"}, "cannot take cycles= here"),
    ],
)
def test_a_further_series_must_match(events, options, message):
    with pytest.raises(ValueError, match=message):
        additive(events, priors=shops(), **options)


def test_only_a_panel_is_a_prior_and_only_a_panel_has_neighbours():
    with pytest.raises(ValueError, match="only that of a panel can be a prior"):
        additive(new_shop(), priors=pmi.select(shops(), "shop 0"))
    with pytest.raises(ValueError, match="cannot take neighbours="):
        additive(new_shop(), neighbours=[])
