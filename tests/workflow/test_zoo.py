"""Fitting everything, the ensemble, and plots of several fits."""

import numpy as np
import pytest

import pymc_intensity as pmi
from pymc_intensity._compat import elpd_parts
from support import flat, quick

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc_intensity.LooWarning"),
    pytest.mark.xdist_group("zoo"),
]
STEP = pmi.simulate(lambda t: np.where(t < 5, 10, 60), (0, 10), random_seed=1)
SHORT = {"draws": 300, "tune": 200, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
SHORT["compute_convergence_checks"] = False


@pytest.fixture(scope="module")
def zoo():
    models = {
        "independent_gamma": {"bins": 1},
        "gamma_chain": {"bins": 10},
        "sparse_gp": {"kernel": "?"},
    }
    with pytest.warns(pmi.IntensityWarning, match="sparse_gp was not fitted: ValueError: kernel"):
        return pmi.fit_all(STEP, models | {"markov_modulated": {}}, refits=0, **SHORT)


def test_one_failure_loses_no_other_fit(zoo):
    assert list(zoo.failures) == ["sparse_gp"] and list(zoo.fits) == list(zoo.table.index)
    assert zoo.table.index[-1] == "independent_gamma" and zoo.best is zoo.fits[zoo.table.index[0]]
    assert "sparse_gp failed" in repr(zoo) and "<table" in zoo._repr_html_()


def test_unsuitable_models_are_passed_over():
    points = pmi.simulate(20, [(0, 1)] * 3, random_seed=1)
    with pytest.raises(ValueError, match=r"No model could be fitted.*these are in 3"):
        pmi.fit_all(points, ["gamma_chain", "epidemic"])


def test_the_stack_serves_as_a_fit(zoo):
    idata = zoo.stack
    weights = idata.constant_data["weight"].to_series()
    assert weights.sum() == pytest.approx(1) and weights["independent_gamma"] < 0.1
    means = [w * flat(pmi.intensity(zoo.fits[n], [2, 8])).mean(axis=0) for n, w in weights.items()]
    np.testing.assert_allclose(
        flat(pmi.intensity(idata, [2, 8])).mean(axis=0), sum(means), rtol=0.02
    )
    np.testing.assert_allclose(pmi.intensity(idata), idata.posterior["intensity"])
    assert float(pmi.expected_count(idata).mean()) == pytest.approx(STEP.n_events, rel=0.02)
    assert float(elpd_parts(pmi.loo(idata))[0].sum()) > zoo.table["elpd"].max() - 2
    assert pmi.score(idata, STEP)["elpd"] > pmi.score(zoo.fits["independent_gamma"], STEP)["elpd"]
    assert pmi.check(idata).widen_by == 1 and pmi.plot_intensity(idata).lines


def test_a_stack_forecasts_if_its_members_do(zoo):
    able = {name: zoo.fits[name] for name in ("gamma_chain", "markov_modulated")}
    ahead = pmi.forecast(
        pmi.stack(able, weights=dict.fromkeys(able, 1), refits=0), 10.5, random_seed=1
    )
    assert 20 < ahead["expected_count"].median() < 40
    with pytest.raises(ValueError, match="Its independent_bins cannot"):
        pmi.forecast(zoo.stack, 11)


def test_the_plots_of_several_fits(zoo):
    two = {"$a$": zoo.fits["gamma_chain"], "_flat": zoo.fits["independent_gamma"]}
    legend = [text.get_text() for text in pmi.plot_curves(two).get_legend().texts]
    assert legend == [r"\$a\$", "\u200b_flat"]
    lead = pmi.plot_advantage(two, refits=0).lines[0].get_ydata()[-1]
    assert lead == pytest.approx(zoo.table["elpd"]["gamma_chain"] - zoo.table["elpd"].min())


def test_two_groups_are_contrasted_as_independent():
    fits = [
        quick(pmi.models.independent_gamma(pmi.Events(np.linspace(0, 1, n), (0, 1)), bins=1), 1000)
        for n in (200, 100)
    ]
    found = pmi.contrast(*fits, at=[0.5])
    assert float(found["difference"].mean()) == pytest.approx(100, abs=2)
    assert float(found["difference"].std()) == pytest.approx(300**0.5, rel=0.06)
    assert float(found["ratio"].median()) == pytest.approx(2, rel=0.02)
    assert pmi.plot_contrast(*fits, kind="ratio").get_yscale() == "log"
    with pytest.raises(ValueError, match="share their window"):
        pmi.contrast(fits[0], quick(pmi.models.independent_gamma(STEP), 10))
