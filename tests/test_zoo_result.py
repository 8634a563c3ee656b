"""Every model gives the same result, on which PyMC's and ArviZ's functions work."""

import copy
import json
from dataclasses import replace

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_intensity as pmi
from pymc_intensity import _compat
from pymc_intensity.custom_steps.step import plan_of
from pymc_intensity.models.builder import description_of
from pymc_intensity.workflow.description import FORMAT_VERSION
from pymc_intensity.workflow.fit import Fit
from support import flat, oscillating, quick, uncompiled
from support.zoo import ROWS, coal_fit, over

COAL = pmi.datasets.coal()
KINDS = {
    "times": pmi.simulate(lambda t: 2 + t, (0, 10), replicates=2, gaps=[(3, 4)], random_seed=1),
    "counts": pmi.Events.from_counts(
        [3, 0, 5, 9, 0, 14, 7], [0, 1, 2, 4, 5, 6, 9, 10], replicates=2, gaps=[(2.5, 3), (5, 6)]
    ),
    "rounded": pmi.Events(np.repeat(np.arange(10), [3, 5, 4, 8, 9, 7, 0, 4, 2, 1]), (0, 10)),
}
HISTORIES = {
    "times": pmi.Events.from_replicates([KINDS["times"].times[k::2] for k in (0, 1)], (0, 10)),
    "counts": pmi.Events(KINDS["times"].times, (0, 10), exposure=3),
    "rounded": KINDS["rounded"],
}


def model_of(row, kind):
    """For a model that refuses such events, the nearest that it takes."""
    return row.build((KINDS if row.takes_any_times else HISTORIES)[kind])


def test_the_table_covers_the_zoo():
    assert {row.model for row in ROWS} == set(pmi.models.ZOO)


@over()
def test_default_fit_converges_and_has_the_uniform_parts(row):
    model, idata = coal_fit(row)
    assert _compat.is_result(idata) and None not in model.coords.values()
    assert idata.posterior["intensity"].shape == (4, 1000, 200)
    assert idata.log_likelihood["events"].dims == ("chain", "draw", "cell")
    assert idata.log_likelihood["events"].shape == (4, 1000, 512)
    assert int(idata.observed_data["events"].sum()) == 191
    assert idata.attrs["intensity_format"] == FORMAT_VERSION
    assert any("accept" in name for name in idata.sample_stats.data_vars)
    np.testing.assert_allclose(pmi.events_of(idata).times, COAL.times)
    total = pmi.expected_count(idata)
    assert abs(total.mean() - 191) < 10 and 10 < total.std() < 18
    early, late = (pmi.expected_count(idata, t, t + 25).mean() / 25 for t in (1855, 1900))
    assert 2.5 < early < 3.8 and 0.6 < late < 1.3


@over()
def test_nothing_is_pickled(row):
    _, idata = coal_fit(row)
    for name in ("posterior", "constant_data", "observed_data", "log_likelihood", "sample_stats"):
        group = _compat.get_group(idata, name)
        assert all(variable.dtype.kind != "O" for variable in group.variables.values())
    json.dumps(dict(idata.constant_data.attrs))


@over()
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_works(row):
    _, idata = coal_fit(row)
    part = idata.sel(draw=slice(0, 199))
    assert len(az.summary(part, kind="stats")) > 200
    assert float(az.rhat(idata, var_names=["intensity"])["intensity"].max()) < 1.02
    assert float(az.ess(part, var_names=["intensity"])["intensity"].min()) > 30
    assert az.loo(part).n_data_points == 512
    assert len(az.compare({"a": part, "b": idata.sel(draw=slice(200, 399))})) == 2
    times = idata.posterior["grid_time"].values[::100]
    assert az.plot_trace(part, var_names=["intensity"], coords={"grid_time": times}) is not None


@over()
@pytest.mark.filterwarnings("ignore::pymc_intensity.LooWarning")
def test_the_result_alone_is_enough(row):
    _, idata = coal_fit(row)
    twin = copy.deepcopy(idata)
    grid = pmi.intensity(twin)
    assert grid.dims == ("chain", "draw", "point")
    np.testing.assert_allclose(grid, idata.posterior["intensity"])
    if row.takes_any_times:
        assert -70 < float(_compat.elpd_parts(pmi.loo(twin, refits=0))[0].sum()) < -50
    ax = pmi.plot_intensity(twin)
    assert ax.get_ylabel() == "events per year"


@over()
def test_expected_count_is_the_integral_of_the_intensity(row):
    idata = coal_fit(row)[1].sel(draw=slice(0, 4))
    at = np.linspace(1860, 1900, 20_001)
    numeric = np.trapezoid(pmi.intensity(idata, at).values, at)
    np.testing.assert_allclose(pmi.expected_count(idata, 1860, 1900), numeric, rtol=1e-3)


@over(essential=True)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")
def test_the_graph_gives_the_same_log_likelihood(row, kind):
    model = model_of(row, kind)
    idata = quick(model, draws=5, tune=20)
    slow = pm.stats.compute_log_likelihood(
        idata, model=model, extend_inferencedata=False, progressbar=False, **uncompiled()
    )
    np.testing.assert_allclose(idata.log_likelihood["events"], slow["events"], atol=1e-8)


@over()
def test_prior_and_posterior_predictive(row):
    model, idata = coal_fit(row)
    part = idata.sel(draw=slice(0, 49))
    predicted = pm.sample_posterior_predictive(
        part, model, random_seed=1, progressbar=False, **uncompiled()
    )
    totals = flat(predicted.posterior_predictive["events"]).sum(axis=1)
    assert abs(totals.mean() - 191) < 12 and totals.std() > 14
    prior = pmi.extend(pm.sample_prior_predictive(100, model, random_seed=1, **uncompiled()), model)
    assert prior.prior_predictive["events"].shape == (1, 100, 512)
    assert np.ptp(pmi.intensity(prior, [1900], group="prior").values) > 1


@over()
def test_bare_pm_sample_picks_the_step(row):
    model = model_of(row, "times")
    with model:
        idata = pm.sample(
            20, tune=20, chains=1, progressbar=False, compute_convergence_checks=False
        )
    assert ("sweeps" in idata.sample_stats) == (plan_of(model) is not None)
    assert pmi.intensity(pmi.extend(idata, model), [5.0]).shape == (1, 20, 1)


@over(lambda row: not row.variant)
def test_an_unrelated_variable_goes_to_pymc(row):
    model = model_of(row, "times")
    with model:
        pm.Normal("seen", pm.Normal("extra", 0, 10), 1, observed=[2.0, 3.0, 4.0, 3.0])
    idata = quick(model)
    assert ("sweeps" in idata.sample_stats) == (plan_of(model) is not None)
    assert float(idata.posterior["extra"].mean()) == pytest.approx(3, abs=0.2)
    assert float(pmi.expected_count(idata, 4, 10).mean()) == pytest.approx(54, rel=0.25)


@over(essential=True)
def test_the_step_leaves_alone_what_an_added_potential_holds(row):
    with row.build(COAL) as model:
        step, variable = plan_of(model).step, model[row.variable]
        assert step.competence(variable) > 0
        pm.Potential("penalty", -variable.sum())
    assert step.competence(variable) == 0 and variable not in plan_of(model).claimed()
    with pytest.raises(ValueError, match="the added term 'penalty'"):
        step([*plan_of(model).state, variable], model=model)


@over(lambda row: not row.variant, slow=lambda row: row.model != "gamma_chain")
def test_an_added_potential_is_never_ignored(row):
    model = model_of(row, "counts")
    free = flat(quick(model).posterior[row.variable])
    free = free.reshape(len(free), -1)[:, 0]
    target = np.quantile(free, 0.9)
    with model:
        first = model[row.variable].ravel()[0]
        pm.Potential("pull", -0.5 * ((first - target) / (0.1 * free.std())) ** 2)
    pulled = flat(quick(model, draws=100, tune=150, chains=1).posterior[row.variable])
    pulled = pulled.reshape(len(pulled), -1)[:, 0]
    assert abs(pulled.mean() - target) < 0.2 * free.std() and pulled.std() < 0.2 * free.std()


@over()
def test_derived_curves_and_their_plots(row):
    model, idata = coal_fit(row)
    idata = idata.sel(draw=slice(0, 19))
    running = pmi.cumulative_intensity(idata, [1900, COAL.window[0], COAL.window[1]]).values
    np.testing.assert_allclose(running[..., 0], pmi.expected_count(idata, end=1900), rtol=1e-5)
    np.testing.assert_allclose(running[..., 1], 0, atol=1e-9)
    np.testing.assert_allclose(
        pmi.density(idata) * running[..., 2:], pmi.intensity(idata), rtol=1e-5
    )
    curve = pmi.plot_intensity(idata, kind="cumulative").lines[0].get_ydata()
    assert curve[-1] == pytest.approx(running[..., 2].mean(), rel=1e-5)
    assert len(pmi.plot_prior(model, curves=3, random_seed=1).lines) == 5


@over(lambda row: row.summarises, slow=lambda row: row.model == "erlang_mixture")
def test_summarising_many_events_changes_next_to_nothing(row):
    """Importance weights from the summarised to the exact likelihood move no mean by 0.05 sd."""
    events = pmi.simulate(oscillating, (0, 10), replicates=200, random_seed=1)
    idata = row.fit(events)
    summarised = flat(idata.log_likelihood["events"])
    curve = replace(description_of(row.build(events)).curve, summarise=False)
    exact = curve.cell_terms(events.record)[0](Fit.of(idata).draws())
    assert 0 < np.abs(exact - summarised).max() < 0.01
    step = plan_of(row.build(events)).step
    fast, slow = (
        step(model=pmi.models.ZOO[row.model](events, **row.options, summarise=s))
        for s in (True, False)
    )
    point, differences = row.build(events).initial_point(), []
    for _ in range(150):
        point = fast.step(point)[0]
        state = fast.read(point)
        differences.append(slow.kernel.log_density(*state) - fast.kernel.log_density(*state))
    assert 0 < np.std(differences[50:]) < 0.05  # which bounds the shift of any mean, in its sd


@over(lambda row: row.takes_any_times)
@pytest.mark.parametrize("inner", [[], [1871.3], [1853.7, 1880.1, 1881.2, 1944.4]])
def test_counts_on_other_partitions_are_scored_by_their_integrals(row, inner):
    idata = coal_fit(row)[1].sel(draw=slice(0, 9))
    edges = np.array([COAL.window[0], *inner, COAL.window[1]])
    counts = np.histogram(COAL.times, edges)[0]
    means = np.diff(flat(pmi.cumulative_intensity(idata, edges)), axis=1)
    expected = np.sum(logsumexp(stats.poisson.logpmf(counts, means), axis=0) - np.log(len(means)))
    scored = pmi.score(idata, pmi.Events.from_counts(counts, edges, unit=COAL.unit))
    assert scored["elpd"] == pytest.approx(expected, abs=1e-3)


@over(essential=True)
@pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")
def test_the_total_has_a_spread_of_about_root_n(row):
    events = pmi.Events(np.random.default_rng(1).uniform(0, 10, 400), (0, 10))
    total = pmi.expected_count(row.fit(events, draws=400))
    # The margin is four standard errors, at an ESS of 550. A fixed prior mean costs about a tenth.
    assert float(total.std()) == pytest.approx(18 if row.centred else 20, rel=0.12)
