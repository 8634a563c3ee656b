from functools import partial
from types import SimpleNamespace

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy.special import logsumexp

import pymc_intensity as pmi
from pymc_intensity._compat import elpd_parts, plain_table
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting import refit
from pymc_intensity.workflow.scoring import schedule
from pymc_intensity.workflow.scoring.scores import bridged
from support import flat, full, oscillating, quick
from support.zoo import over

COAL = pmi.datasets.coal()


def pointwise(idata):
    return elpd_parts(pmi.loo(idata))[0].values


def test_the_scores_on_coal():
    chain = pmi.models.gamma_chain(COAL, smoothness=pm.Exponential.dist(0.1), first_rate=0.1)
    independent = pmi.models.independent_gamma(COAL, bins=48, shape=0.1, rate=0.1)
    table = plain_table(pmi.compare({"independent": quick(independent), "chain": full(chain)}))
    assert list(table.index) == ["chain", "independent"]
    assert table["elpd"].tolist() == [pytest.approx(-55.7, abs=0.6), pytest.approx(-83.1, abs=0.05)]


@pytest.mark.parametrize(
    "bins", [3, pm.DiscreteUniform.dist(1, 6), "empirical"], ids=["fixed", "prior", "empirical"]
)
def test_exact_loo_equals_refitting_without_each_cell(bins):
    counts, edges = np.array([9, 6, 1, 3, 8, 4, 2, 0]), np.arange(9)
    events, prior = pmi.Events.from_counts(counts, edges), {"shape": 2, "rate": 0.5}
    refits = []
    for k in range(8):
        kept = np.arange(8) != k
        rest = pmi.Events.from_counts(counts * kept, edges, replicates=kept.astype(int))
        chosen = int(pmi.bin_evidence(rest, **prior).idxmax()) if isinstance(bins, str) else bins
        whole, part = (pmi.conjugate_posterior(e, bins=chosen, **prior) for e in (events, rest))
        refits.append(whole.log_marginal_likelihood - part.log_marginal_likelihood)
    np.testing.assert_allclose(
        pointwise(quick(pmi.models.independent_gamma(events, bins=bins, **prior))), refits
    )


def test_an_added_term_rules_the_closed_form_out():
    with pmi.models.independent_gamma(COAL, bins=1) as model:
        pm.Potential("pull", -500 * (model["heights"][0] - 3) ** 2)
    assert pointwise(quick(model)).sum() == pytest.approx(191 * np.log(3) - 3 * 111, abs=5)


SPIKY = pmi.Events.from_counts([4, 6, 5, 30, 3, 5, 7, 4, 0, 6, 5, 4], np.arange(13))


def brute_force(idata, cells):
    fit, size = Fit.of(idata), idata.log_likelihood.sizes["cell"]
    terms = [
        refit.without(fit, np.arange(size) == cell, 1, refit.FOR_A_FOLD).terms[:, 0]
        for cell in cells
    ]
    return [logsumexp(own) - np.log(len(own)) for own in terms]


def test_smoothing_is_arviz_s():
    idata = quick(pmi.models.gamma_chain(COAL), 500)
    np.testing.assert_allclose(
        pointwise(idata), elpd_parts(az.loo(idata, pointwise=True))[0], atol=0.01
    )


@over(lambda row: row.takes_any_times, slow=lambda row: "gamma" not in row.model)
@pytest.mark.filterwarnings("ignore:components × scale")
def test_loo_agrees_with_refits(row):
    events = pmi.simulate(oscillating, (0, 10), replicates=3, random_seed=1)
    edges = np.linspace(0, 10, 41)
    idata = row.fit(
        pmi.Events.from_counts(np.histogram(events.times, edges)[0], edges, replicates=3),
        draws=1000,
    )
    ours = elpd_parts(pmi.loo(idata, seconds=1e4))[0].values
    cells = [0, 20, int(ours.argmin())]
    np.testing.assert_allclose(ours[cells], brute_force(idata, cells), atol=0.3)
    naive = logsumexp(flat(idata.log_likelihood["events"]), axis=0) - np.log(2000)
    assert (naive - ours)[cells].sum() > 0.1


@over(dimensions=2, slow=lambda row: row.model != "sparse_gp")
@pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")
def test_a_hole_in_the_plane_is_not_an_empty_patch(row):
    idata = row.fit(pmi.simulate(200, [(0, 1), (0, 1)], random_seed=1), draws=50, tune=100)
    fit = Fit.of(idata)
    left_out = np.random.default_rng(1).random(1024) < 0.5
    counts = fit.events.record.cells.counts[left_out]
    terms = refit.without(fit, left_out, 1, refit.FOR_A_FOLD).terms[:, counts == 0]
    assert -terms.mean() * 1024 == pytest.approx(200, rel=0.2)  # an empty cell's term is −∫ λ


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_the_gamma_chain_needs_no_refits_on_counts():
    idata = quick(pmi.models.gamma_chain(SPIKY, smoothness=3), 1000)
    assert (az.loo(idata, pointwise=True).pareto_k > 0.7).sum() >= 2
    ours = elpd_parts(pmi.loo(idata, refits=0))[0].values
    fit, terms = Fit.of(idata), flat(idata.log_likelihood["events"])
    for cell in (0, 3, 8, 11):
        without = refit.without(fit, np.arange(12) == cell, 1, refit.FOR_A_FOLD).terms[:, 0]
        assert ours[cell] == pytest.approx(bridged(terms[:, cell], without)[0], abs=0.3)


def test_refits_mend_what_smoothing_cannot():
    idata = quick(pmi.models.independent_gamma(SPIKY, bins=12, rate=0.2), 1000)
    exact, attrs = pointwise(idata), idata.constant_data.attrs
    attrs["intensity_curve"] = attrs["intensity_curve"].replace('"exact": true', '"exact": false')
    with pytest.warns(pmi.LooWarning, match=r"of 12 cells of loose \(raise refits") as caught:
        table = pmi.compare({"loose": idata}, refits=1)
    assert len([w for w in caught if issubclass(w.category, UserWarning)]) == 1
    assert table["refitted"].item() == 1 and table["unreliable"].item() > 3
    mended = pmi.loo(idata, refits=12, seconds=1e4)
    refitted = np.isnan(mended.pareto_k.values)
    assert refitted.sum() > 3
    np.testing.assert_allclose(elpd_parts(mended)[0][refitted], exact[refitted], atol=0.3)
    np.testing.assert_allclose(elpd_parts(pmi.kfold(idata, 3))[0][:3], exact[:3], atol=0.15)


def test_a_model_that_cannot_be_built_again_is_flagged():
    idata = quick(pmi.models.sparse_gp(SPIKY))
    idata.constant_data.attrs["intensity_recipe"] = "null"
    with pytest.warns(pmi.LooWarning, match="cannot be refitted, since one of its options"):
        pmi.loo(idata)
    with pytest.raises(ValueError, match="cannot be refitted"):
        pmi.kfold(idata)


def test_the_ranking_is_that_on_fresh_events():
    def draw(seed):
        return pmi.simulate(oscillating, (0, 10), replicates=20, random_seed=seed)

    fits = {n: quick(pmi.models.independent_gamma(draw(0), bins=n)) for n in (1, 4, 20, 400)}
    fresh = {
        n: np.mean([pmi.score(fit, draw(s))["elpd"] for s in range(1, 6)])
        for n, fit in fits.items()
    }
    assert list(pmi.compare(fits).index) == sorted(fresh, key=fresh.get, reverse=True)
    assert list(pmi.compare({n: fits[n] for n in (1, 20)}, folds=2).index) == [20, 1]
    with pytest.raises(ValueError, match="window and unit"):
        pmi.score(fits[1], COAL)


def test_weights_survive_cells_with_many_events():
    events = pmi.simulate(lambda t: 1e6 * (1 + t), (0, 0.2), random_seed=1)
    fits = {n: quick(pmi.models.independent_gamma(events, bins=n)) for n in (1, 10)}
    table = pmi.compare(fits)
    assert table.index[0] == 10 and table["weight"][10] > 0.9


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        (pmi.Events([1, 2, 4], (0, 10)), "events"),
        (pmi.Events([1, 2], (0, 10)), "events"),
        (pmi.Events([1, 2, 3], (0, 11)), "window"),
        (pmi.Events([1, 2, 3], (0, 10), unit="day"), "unit"),
        (pmi.Events([1, 2, 3], (0, 10), replicates=2), "exposure"),
    ],
)
def test_other_data_are_refused(other, difference):
    first, second = (
        quick(pmi.models.independent_gamma(e), 20) for e in (pmi.Events([1, 2, 3], (0, 10)), other)
    )
    with pytest.raises(
        ValueError, match=f"'a' and 'b' cannot be compared: they differ in their {difference}"
    ):
        pmi.compare({"a": first, "b": second})


@pytest.fixture
def short_tuning(monkeypatch):
    monkeypatch.setattr(refit, "draw", partial(refit.draw, tune=50))


def loose_fit(**options):
    """One in which each cell decides the curve around it."""
    events = pmi.Events.from_counts([3, 40, 2, 55, 9, 70, 1, 30], np.arange(9))
    return quick(pmi.models.independent_gamma(events, bins=8, shape=pm.Gamma.dist(2, 2)), **options)


@pytest.mark.thorough
def test_a_refit_that_does_not_converge_is_not_used(monkeypatch, short_tuning):
    idata, draw = loose_fit(), refit.draw

    def with_a_stray_chain(*arguments, **options):
        result = draw(*arguments, **options)
        result.posterior["heights"].values[0] *= 30
        return result

    with pytest.warns(pmi.LooWarning):
        smoothed = pmi.loo(idata, refits=0)
    monkeypatch.setattr(refit, "draw", with_a_stray_chain)
    with pytest.warns(pmi.LooWarning, match="its refits did not converge"):
        tried = pmi.loo(idata, refits=2)
    np.testing.assert_array_equal(tried.pareto_k, smoothed.pareto_k)
    with pytest.warns(pmi.LooWarning, match="its refits did not converge"):
        assert np.isinf(pmi.kfold(idata, 2).pareto_k).any()


def test_cells_share_a_refit_only_when_far_apart():
    record, cells = pmi.Events.from_counts([1] * 200, range(201)).record, np.r_[50:54, 0:200:7]
    assert schedule.dealt(record, cells[:3], 5) == [[0], [1], [2]]
    groups = [np.sort(cells[group]) for group in schedule.dealt(record, cells, 3)]
    assert all(np.diff(group).min() >= 5 for group in groups)
    assert set(cells) - set(np.concatenate(groups)) == {53, 49}  # no refit is free near them
    assert [len(group) for group in schedule.dealt(record, np.arange(0, 200, 6), 1)] == [20]


@pytest.mark.filterwarnings("ignore::pymc_intensity.LooWarning")
def test_shared_refits_give_each_cell_its_own_score():
    counts = np.random.default_rng(1).poisson(np.tile([2, 12, 6], 20))
    events = pmi.Events.from_counts(counts, range(61))
    idata = quick(pmi.models.independent_gamma(events, bins=60, rate=0.2), 1000)
    exact, attrs = pointwise(idata), idata.constant_data.attrs
    attrs["intensity_curve"] = attrs["intensity_curve"].replace('"exact": true', '"exact": false')
    mended = pmi.loo(idata, refits=2)
    refitted = np.isnan(mended.pareto_k.values)
    assert refitted.sum() == 12 and np.ptp(exact[refitted]) > 1
    np.testing.assert_allclose(elpd_parts(mended)[0][refitted], exact[refitted], atol=0.3)


@pytest.mark.filterwarnings("ignore::pymc_intensity.LooWarning")
@pytest.mark.slow
def test_the_budget_is_work_unless_seconds_are_asked_for(monkeypatch, short_tuning):
    idata, ticks = loose_fit(), iter(range(0, 10**12, 1000))
    usual = pmi.loo(idata, refits=3)
    assert np.isnan(usual.pareto_k).sum() == 3 and "elpd" in str(usual)
    monkeypatch.setattr(schedule, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    np.testing.assert_array_equal(elpd_parts(pmi.loo(idata, refits=3))[0], elpd_parts(usual)[0])
    assert not np.isnan(pmi.loo(idata, refits=3, seconds=60).pareto_k).any()
    monkeypatch.setattr(refit, "refit_seconds", lambda fit: 3 * schedule.COSTLY)
    assert np.isnan(pmi.loo(idata, refits=3).pareto_k).sum() == 1


@pytest.mark.filterwarnings("ignore::pymc_intensity.IntensityWarning")
def test_a_stack_shows_its_members_faults():
    stuck = quick(pmi.models.gamma_chain(COAL), 1000)
    stuck.posterior["smoothness"].values[0] *= 50
    stuck.sample_stats["diverging"] = (
        stuck.sample_stats["sweeps"] * 0 + stuck.sample_stats["draw"] < 3
    )
    short = quick(pmi.models.erlang_mixture(COAL, components=5, scale=pm.Uniform.dist(1, 5)), 1000)
    ensemble = pmi.stack(
        {"stuck": stuck, "short": short}, weights={"stuck": 1, "short": 1}, refits=0
    )
    findings = pmi.check(ensemble).findings
    assert "member stuck" in findings["convergence"] and "diverged 6" in findings["convergence"]
    assert "In its member short" in findings["settings"]
