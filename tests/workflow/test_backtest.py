"""Forecasts under future covariates and exposure, and their scores from rolling origins."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_intensity as pmi
from pymc_intensity.workflow.scoring.rules import from_drawn_counts, scored
from support import quick

BELTS = pmi.datasets.seatbelts()
SHORT = {
    "draws": 200,
    "tune": 100,
    "chains": 1,
    "compute_convergence_checks": False,
    "random_seed": 1,
    "progressbar": False,
}
MONTHS = pd.date_range("1985", periods=12, freq="MS")
FUTURE = pd.DataFrame({"law": [1] * 6 + [0] * 6, "price": 0.115}, MONTHS)


@pytest.fixture(scope="module")
def belts():
    return quick(pmi.models.additive(BELTS))


def expected(idata, **options):
    return pmi.forecast(idata, "1986-01-01", random_seed=1, **options)["expected_counts"]


def test_the_future_covariates_and_exposure_enter_as_fitted(belts):
    kms = np.linspace(18_000, 22_000, 12)
    base = expected(belts, covariates={"law": 1, "price": 0.115}, exposure=1)
    repealed = np.exp(
        -pmi.coefficients(belts).sel(term="law").values[..., None] * (1 - FUTURE["law"].values)
    )
    for given in ((FUTURE, pd.Series(kms, MONTHS)), (FUTURE.reset_index(drop=True), kms)):
        np.testing.assert_allclose(
            expected(belts, covariates=given[0], exposure=given[1]), base * kms * repealed
        )
    assert float((base * kms).sum("interval").median()) == pytest.approx(
        BELTS.counts[-12:].sum(), rel=0.15
    )
    ax = pmi.plot_forecast(belts, "1986-01-01", covariates=FUTURE, exposure=kms)
    assert ax.get_ylabel() == "events per month and unit of exposure"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": 1}, "needs the covariate 'law', and those given in covariates= are: none"),
        ({"covariates": FUTURE}, "needs exposure="),
        ({"covariates": FUTURE[2:], "exposure": 1}, "'law' has no value .* from 1985-01-01"),
        ({"covariates": FUTURE, "exposure": [1, 2]}, "2 rows for 12 intervals"),
    ],
)
def test_what_the_future_lacks_is_named(belts, options, message):
    with pytest.raises(ValueError, match=message):
        expected(belts, **options)


def test_the_scores_are_those_of_their_definitions():
    law, counts = stats.poisson(20), np.array([12, 21, 40])
    drawn = np.random.default_rng(1).poisson(20, (40_000, 3))
    found = scored(counts, drawn, from_drawn_counts(counts, drawn))
    grid = np.arange(100)[:, None]
    np.testing.assert_allclose(found["log_score"][:2], law.logpmf(counts[:2]), atol=0.1)
    assert -14 < found["log_score"][2] < -7  # a count of which there is about one draw
    np.testing.assert_allclose(
        found["crps"], np.sum((law.cdf(grid) - (grid >= counts)) ** 2, axis=0), atol=0.08
    )
    assert found["coverage"].tolist() == [True, True, False]


def test_a_backtest_of_a_seasonal_series():
    table = pmi.backtest(BELTS, ["gamma_chain", "additive"], horizon="6 months", origins=2, **SHORT)
    assert table.index[0] == "additive" and table["crps"].idxmin() == "additive"
    rows = table.attrs["trials"].rows.query("model == 'seasonal_naive'")
    assert rows["count"].tolist() == BELTS.counts[-12:].tolist()
    exposure = BELTS.record.cells.exposure
    np.testing.assert_allclose(
        rows["median"], BELTS.counts[-24:-12] * exposure[-12:] / exposure[-24:-12], rtol=0.04
    )
    assert len(pmi.plot_backtest(table)) == 3


def test_no_forecast_sees_its_future():
    past = np.random.default_rng(1).uniform(0, 80, 300)
    tables = [
        pmi.backtest(pmi.Events([*past, *later], (0, 100)), horizon=20, origins=1, **SHORT)
        for later in ([], np.linspace(80, 100, 500))
    ]
    first, second = (table.attrs["trials"].rows for table in tables)
    pd.testing.assert_frame_equal(first[["median", "upper"]], second[["median", "upper"]])
    assert (first["count"].sum(), second["count"].sum()) == (0, 2 * 500)


def test_a_horizon_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="less than one horizon to fit"):
        pmi.backtest(BELTS, horizon="5 years")
    with pytest.raises(ValueError, match="shorter than the data's intervals"):
        pmi.backtest(BELTS, horizon="1D")


def test_a_backtest_whose_horizons_all_lie_in_a_gap_says_so():
    events = pmi.Events.from_counts(np.full(60, 5), range(61)).leave_out(55, 60)
    with pytest.raises(ValueError, match="Nothing was observed in the time"):
        pmi.backtest(events, ["independent_gamma"], horizon=5, origins=1)
