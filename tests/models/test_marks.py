import numpy as np
import pytest
from scipy.special import expit

import pymc_intensity as pmi
from support import flat, quick

TIMES = pmi.simulate(50, (0, 10), random_seed=1).times
AT = np.linspace(1, 9, 9)


def fit(marks, period=None, **options):
    events = pmi.Events(TIMES, (0, 10), marks=marks)
    model = pmi.models.gamma_chain(events.fold(period) if period else events)
    return quick(pmi.models.add_marks(model, **options), 200, tune=300)


def assert_covers(draws, truth):
    assert (np.abs(draws.mean(axis=0) - truth) < 3.5 * draws.std(axis=0)).all()
    assert np.ptp(draws.mean(axis=0)) > 0.6 * np.ptp(truth)


@pytest.mark.thorough
def test_categories_get_their_own_rates():
    late = np.random.default_rng(1).random(len(TIMES)) < expit(0.6 * (TIMES - 5))
    idata = fit(np.where(late, "$late", "_early"))
    assert "accept_gibbs" in idata.sample_stats and "diverging" in idata.sample_stats
    rates = pmi.category_intensity(idata, AT)
    assert_covers(flat(rates.sel(category="$late")), 50 * expit(0.6 * (AT - 5)))
    np.testing.assert_allclose(rates.sum("category"), pmi.intensity(idata, AT))
    np.testing.assert_allclose(idata.posterior["category_intensity"], pmi.category_intensity(idata))
    assert list(idata.log_likelihood.data_vars) == ["events"]
    ax = pmi.plot_marks(idata)
    ax.figure.canvas.draw()
    assert len(ax.get_legend().get_texts()) == 2


@pytest.mark.slow
def test_numbers_get_a_mean_and_a_spread():
    idata = fit(np.random.default_rng(1).normal(1000 + 10 * np.sin(TIMES), 2 + TIMES / 2))
    found = pmi.mark_distribution(idata, AT)
    assert_covers(flat(found["mean"]), 1000 + 10 * np.sin(AT))
    assert_covers(flat(found["sd"]), 2 + AT / 2)
    assert pmi.plot_marks(idata).get_ylabel() == "mark"
    with pytest.raises(ValueError, match="numbers, not categories"):
        pmi.category_intensity(idata)


@pytest.mark.slow
def test_folded_marks_are_periodic():
    codes = np.random.default_rng(1).random(len(TIMES)) < expit(2 * np.sin(TIMES * 2 * np.pi / 5))
    shares = pmi.mark_distribution(fit(codes * 7, 5, categorical=True), [0, 1.25, 5])["probability"]
    shares = flat(shares.sel(category="7"))
    np.testing.assert_allclose(shares[:, 0], shares[:, 2])
    assert shares[:, 1].mean() == pytest.approx(expit(2), abs=0.08)


@pytest.mark.parametrize(
    ("marks", "message"),
    [(None, "needs event times with marks"), (["a", "a"], "1 categories"), ([2, 2], "all equal")],
)
def test_marks_that_cannot_be_fitted(marks, message):
    with pytest.raises(ValueError, match=message):
        pmi.models.add_marks(pmi.models.gamma_chain(pmi.Events([1, 2], (0, 3), marks=marks)))
