"""Scores that know only the past."""

import numpy as np
import pytest
from scipy.special import gammaln

import cascades
import pymc_intensity as pmi
from pymc_intensity._compat import elpd_parts, plain_table
from support import flat, quick

BURSTS = pmi.Events(cascades.hawkes(0.6, 0.6, 5.0, 256, 1), (0, 256))
SHORT = {"draws": 200, "tune": 150, "chains": 1, "compute_convergence_checks": False}
SHORT |= {"random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def fits():
    options = {"gamma_chain": {"bins": 64}, "self_exciting": {}}
    return {name: quick(pmi.models.ZOO[name](BURSTS, **options[name]), 500) for name in options}


def test_the_score_is_the_closed_form_of_a_constant_rate():
    """Its rate doubles half way, so that importance weights fail and refits are needed."""
    events = pmi.simulate(lambda t: 2 + 2.0 * (t > 64), (0, 128), random_seed=1)
    idata = quick(pmi.models.gamma_chain(events, bins=1, first_shape=1, first_rate=1), 2000)
    ends = np.linspace(64, 128, 9)
    shapes = 1 + np.searchsorted(events.times, ends)
    scored = pmi.forward_score(idata, stretches=8)
    pointwise, pareto_k = elpd_parts(scored)
    np.testing.assert_allclose(
        pointwise, np.diff(gammaln(shapes) - shapes * np.log(1 + ends)), atol=0.2
    )
    assert pareto_k.isnull().any()
    with pytest.warns(pmi.LooWarning, match=r"of 8 stretches of gamma_chain \(raise refits="):
        pmi.forward_score(idata, stretches=8, refits=0)


@pytest.mark.filterwarnings("ignore::pymc_intensity.LooWarning")
def test_a_mixed_comparison_scores_all_forward(fits, tmp_path):
    table = plain_table(pmi.compare(fits))
    assert table.index[0] == "self_exciting" and set(table["score"]) == {"forward"}
    forward = float(elpd_parts(pmi.forward_score(fits["gamma_chain"]))[0].sum())
    assert table.loc["gamma_chain", "elpd"] == pytest.approx(forward)
    assert np.all(np.diff(pmi.plot_advantage(fits, refits=0).lines[0].get_xdata()) > 0)
    pmi.save(pmi.stack(fits, weights=dict.fromkeys(fits, 1), refits=0), tmp_path / "both.nc")
    both = pmi.load(tmp_path / "both.nc")
    counts, member = (
        flat(pmi.forecast(both, 306, random_seed=1)["count"]),
        flat(both.posterior["member"]),
    )
    assert counts[member == 1].mean() == pytest.approx(50 * BURSTS.n_events / 256, rel=0.15)
    assert len(pmi.simulate_events(both, 6, random_seed=1)) == 6
    for refused in (pmi.loo, pmi.kfold):
        for idata in (both, fits["self_exciting"]):
            with pytest.raises(ValueError, match="Use forward_score"):
                refused(idata)


def test_a_backtest_ranks_by_it_and_takes_models_without_a_future():
    names = ["independent_gamma", "gamma_chain", "self_exciting"]
    table = pmi.backtest(BURSTS, names, horizon=32, origins=2, **SHORT)
    assert table.index[0] == "self_exciting" and np.isfinite(table).all(axis=None)
    assert table["forward_score"].is_monotonic_decreasing and table["coverage"].iloc[0] >= 0.8
    idata = quick(pmi.models.self_exciting(BURSTS), 1000)
    whole = float(elpd_parts(pmi.forward_score(idata, start=192))[0].sum())
    assert 20 * table["forward_score"].iloc[0] == pytest.approx(whole, abs=0.5)
