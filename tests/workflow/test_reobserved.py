"""`pm.observe` with counts that were drawn from the model: the usual test of recovery."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_intensity as pmi
from pymc_intensity.custom_steps.step import plan_of
from support import daily, flat, quick
from support.zoo import over

EVENTS = pmi.simulate(lambda t: 20 + 8 * t, (0, 10), random_seed=1)
# Falling, where the model's own events rise.
COUNTS = np.random.default_rng(1).poisson(np.linspace(4, 1, 512))


def test_other_counts_have_poissons_probabilities():
    model = pmi.models.independent_gamma(EVENTS, bins=1)
    density = pm.observe(model, {"events": COUNTS}).compile_logp(mode="FAST_COMPILE", sum=False)
    terms = density({"heights_log__": np.log([100.0])})[1]
    np.testing.assert_allclose(terms, stats.poisson.logpmf(COUNTS, 100 * 10 / 512))
    symbolic = pm.logp(model["events"], pm.math.as_tensor(COUNTS) + 0)
    np.testing.assert_allclose(symbolic.eval({model["heights"]: [100.0]}), terms)


@over(lambda row: row.model not in ("self_exciting", "epidemic"), essential=True)
@pytest.mark.parametrize("kind", ["times", "counts"])
def test_the_models_own_step_follows_the_new_counts(row, kind):
    events, counts = EVENTS, COUNTS
    if kind == "counts":
        events, counts = daily(np.linspace(10, 40, 32)), COUNTS.reshape(32, 16).sum(axis=1)
    copy = pm.observe(row.build(events), {"events": counts})
    idata = quick(copy, 100, **row.sampling)
    assert "sweeps" in idata.sample_stats
    assert pmi.events_of(idata).counts.tolist() == counts.tolist()
    halves = pmi.cumulative_intensity(idata, at=pmi.events_of(idata).edges[[len(counts) // 2, -1]])
    expected = [counts[: len(counts) // 2].sum(), counts.sum()]
    np.testing.assert_allclose(flat(halves).mean(axis=0), expected, rtol=0.05)


def test_bins_that_cut_cells_give_the_posterior_that_nuts_gives():
    """The outer bins lie mostly in cells that they share, so their counts must be allotted."""
    model = pmi.models.gamma_chain(EVENTS, bins=[0, 0.03, 9.97, 10], smoothness=1.0)
    counts = np.concatenate([[9, 30], COUNTS[2:-2], [25, 1]])
    copy = pm.observe(model, {"events": counts})
    ours, theirs = (
        flat(quick(copy, 2000, tune=500, **options).posterior["heights"])
        for options in ({}, {"nuts_sampler": "pymc"})
    )
    np.testing.assert_allclose(ours.mean(axis=0), theirs.mean(axis=0), rtol=0.03)
    np.testing.assert_allclose(ours.std(axis=0), theirs.std(axis=0), rtol=0.1)


def test_a_bare_pm_sample_recovers_the_parameters():
    model = pmi.models.gamma_chain(EVENTS, smoothness=pm.LogNormal.dist(3, 0.5), first_shape=20)
    smoothness, heights, counts = pm.draw(
        [model["smoothness"], model["heights"], model["events"]], random_seed=1
    )
    with pm.observe(model, {"events": counts}):
        idata = pm.sample(300, tune=300, chains=1, random_seed=1, progressbar=False)
    assert "sweeps" in idata.sample_stats
    low, high = np.quantile(flat(idata.posterior["heights"]), [0.025, 0.975], axis=0)
    assert np.mean((low < heights) & (heights < high)) > 0.85
    assert idata.posterior["smoothness"].min() < smoothness < idata.posterior["smoothness"].max()
    assert plan_of(model).model is model


def test_a_kernel_that_disagrees_with_the_copy_is_not_used(monkeypatch):
    model = pmi.models.gamma_chain(EVENTS, bins=4)
    wrong = pmi.models.binned.gamma_chain.GammaChainKernel
    monkeypatch.setattr(
        pmi.models.binned.gamma_chain,
        "GammaChainKernel",
        lambda layout, shape, rate, ring: wrong(layout, shape + 50, rate, ring),
    )
    assert plan_of(pm.observe(model, {"events": COUNTS})) is None


def test_a_rate_of_your_own_takes_other_counts_too():
    with pm.Model() as model:
        level = pm.Exponential("level", 0.01)
        pmi.observe(EVENTS, lambda t: level)
    idata = quick(pm.observe(model, {"events": COUNTS}))
    assert float(pmi.expected_count(idata).mean()) == pytest.approx(COUNTS.sum(), rel=0.01)
    assert pmi.events_of(idata).n_events == COUNTS.sum()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pmi.models.self_exciting(EVENTS), "times of earlier events"),
        (lambda: pmi.models.binned_gp(pmi.datasets.maples(), bins=3), "kept as points"),
    ],
)
def test_counts_that_cannot_stand_for_the_events_are_refused(build, message):
    model = build()
    copy = pm.observe(model, {"events": np.ones(len(model.coords["cell"]), int)})
    with pytest.raises(ValueError, match=f"{message}.*simulate_events"):
        quick(copy)


def test_counts_that_are_changed_later_are_followed():
    counts = pytensor.shared(COUNTS)
    copy = pm.observe(pmi.models.independent_gamma(EVENTS, bins=1), {"events": counts})
    for factor in (1, 3):
        counts.set_value(factor * COUNTS)
        total = float(pmi.expected_count(quick(copy, tune=200)).mean())
        assert total == pytest.approx(factor * COUNTS.sum(), rel=0.02)
