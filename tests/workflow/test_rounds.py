"""Sampling to a target of effective draws, alone and side by side."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_intensity as pmi
from support import oscillating, quick
from support.proofs import assert_same_posterior

EVENTS = pmi.simulate(oscillating, (0, 10), replicates=3, random_seed=1)
RUN = {"random_seed": 1, "progressbar": False}


def test_it_stops_once_it_has_converged():
    model = pmi.models.sparse_gp(EVENTS)
    few, many, usual = (pmi.sample(model, 2000, ess=ess, **RUN) for ess in (400, 2500, None))
    for idata, ess in ((few, 400), (many, 2500)):
        assert ess <= pmi.diagnostics(idata)["ess_bulk"].min() < 3.5 * ess
        assert len(np.unique(idata.sample_stats["sweeps"])) == 1
    assert few.posterior.sizes["draw"] < many.posterior.sizes["draw"] < 2000
    assert_same_posterior(
        many.posterior["intensity"][..., ::20], usual.posterior["intensity"][..., ::20]
    )
    for name in ("posterior", "sample_stats", "log_likelihood"):
        ours, theirs = (getattr(idata, name) for idata in (few, usual))
        assert {k: v.dims for k, v in ours.items()} == {k: v.dims for k, v in theirs.items()}


def test_the_seed_alone_decides_the_draws():
    fits = [pmi.sample(pmi.models.binned_gp(EVENTS), ess=400, cores=n, **RUN) for n in (1, 2)]
    xr.testing.assert_equal(*(idata.posterior["intensity"] for idata in fits))


def test_draws_are_the_limit_and_additions_are_kept():
    with pmi.models.gamma_chain(EVENTS) as model:
        pm.Deterministic("first", model["heights"][0] * pm.Data("factor", 2.0))
    with pytest.warns(pmi.ConvergenceWarning, match="effective draws"):
        idata = pmi.sample(model, 30, ess=400, **RUN)
    np.testing.assert_allclose(idata.posterior["first"], 2 * idata.posterior["heights"][..., 0])
    assert idata.posterior.sizes["draw"] == 30 and idata.constant_data["factor"] == 2


def test_what_it_cannot_honour_is_refused():
    with pytest.raises(ValueError, match="cannot be combined with nuts_sampler="):
        pmi.sample(pmi.models.gamma_chain(EVENTS), ess=400, nuts_sampler="pymc")
    with pmi.models.gamma_chain(EVENTS) as model:
        pm.Normal("extra")
    with pytest.raises(ValueError, match="does not sample alone"):
        pmi.sample(model, ess=400)


@pytest.mark.filterwarnings("ignore::pymc_intensity.LooWarning")
def test_models_side_by_side_give_the_table_of_models_in_turn():
    models = {"gamma_chain": {}, "sparse_gp": {"kernel": "?"}, "independent_gamma": {"bins": 10**4}}
    models["binned_gp"] = {"bins": 100}
    events, tables = pmi.Events.from_counts(np.histogram(EVENTS.times, 20)[0], range(21)), []
    for cores in (1, 2):
        with pytest.warns(pmi.IntensityWarning) as caught:
            zoo = pmi.fit_all(events, models, ess=400, cores=cores, refits=2, **RUN)
        assert sum("allow only 20" in str(warning.message) for warning in caught) == 2
        assert list(zoo.failures) == ["sparse_gp"]
        tables.append(zoo.table.drop(columns="seconds"))
    assert tables[0].equals(tables[1])


@pytest.mark.parametrize("name", ["markov_modulated", "additive", "erlang_mixture"])
@pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")
def test_a_slim_file_is_restored_whole(name, tmp_path):
    events = (
        pmi.simulate(60, [(0, 1), (0, 1)], random_seed=1) if name == "erlang_mixture" else EVENTS
    )
    idata = quick(pmi.models.ZOO[name](events), 100, tune=50)
    for slim in (False, True):
        pmi.save(idata, tmp_path / f"{slim}.nc", slim=slim)
    saving = 2 if events.ndim == 2 else 5  # that mixture's own weights are most of its result
    assert saving * (tmp_path / "True.nc").stat().st_size < (tmp_path / "False.nc").stat().st_size
    back, whole = (pmi.load(tmp_path / f"{slim}.nc") for slim in (True, False))
    assert back.attrs == whole.attrs
    for group in ("posterior", "log_likelihood", "sample_stats"):
        ours, theirs = getattr(back, group), getattr(whole, group)
        assert set(ours.variables) == set(theirs.variables)
        for key in set(ours.data_vars) - {"log_weights"}:
            xr.testing.assert_allclose(ours[key], theirs[key], rtol=1e-5, atol=1e-6)
