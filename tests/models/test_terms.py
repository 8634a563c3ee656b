"""The additive model's terms: priors on coefficients, and a term that a contributor adds."""

import re
import sys
import types
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import cascades
import pymc_intensity as pmi
from pymc_intensity.custom_steps.step import plan_of
from pymc_intensity.models import additive
from pymc_intensity.models.builder import description_of
from pymc_intensity.models.log_linear.term import FORMULA_TERMS, TERMS
from pymc_intensity.workflow.fit import Fit
from support import flat, full, quick
from support.proofs import assert_density_matches, assert_same_posterior

RNG = np.random.default_rng(1)
FRAME = pd.DataFrame({"dose": RNG.uniform(100, 300, 40), "site": list("abcd") * 10})
COUNTS = RNG.poisson(np.exp(0.5 + 0.002 * FRAME["dose"]))
EVENTS = pmi.Events.from_counts(COUNTS, range(41), covariates=FRAME)
PLAIN = {"trend": None, "noise": False}


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (pm.Normal.dist(-0.001, 0.001), stats.norm(-0.001, 0.001)),
        (pm.StudentT.dist(2, mu=-0.002, sigma=0.0003), stats.t(2, -0.002, 0.0003)),
        (pm.HalfNormal.dist(0.001), stats.halfnorm(0, 0.001)),
        (pm.Uniform.dist(-0.002, 0.001), stats.uniform(-0.002, 0.003)),
    ],
    ids=["normal", "t", "half normal", "uniform"],
)
def test_a_coefficient_s_prior_is_in_its_covariate_s_unit(prior, law):
    """Against the posterior on a grid."""
    model = additive(EVENTS, covariates="dose", priors={"dose": prior}, **PLAIN)
    ours = quick(model, 1500, sweeps=4).posterior["coefficients"].sel(term="dose")
    level, slope = np.meshgrid(np.linspace(-0.6, 0.6, 200), np.linspace(-0.006, 0.009, 1500))
    rates = np.log(COUNTS.mean()) + level[..., None]
    rates = rates + slope[..., None] * (FRAME["dose"] - FRAME["dose"].mean()).to_numpy()
    logs = rates @ COUNTS - np.exp(rates).sum(axis=2) - level**2 / 18 + law.logpdf(slope)
    chosen = np.random.default_rng(1).choice(logs.size, (2, 2000), p=special.softmax(logs).ravel())
    assert_same_posterior(ours, slope.ravel()[chosen])


def test_coefficients_are_a_variable_of_the_model_in_the_formula_s_order(tmp_path):
    priors = {"dose": 0.002, "site[c]": pm.Normal.dist(1, 0.01)}
    with additive(EVENTS, covariates="dose + site", priors=priors, **PLAIN) as model:
        bare = pm.sample(50, tune=50, chains=1, random_seed=1, progressbar=False)
    terms = ["Intercept", "dose", "site[b]", "site[c]", "site[d]"]
    assert list(az.summary(bare, var_names=["coefficients"]).index) == [
        f"coefficients[{term}]" for term in terms
    ]
    drawn = bare.posterior["coefficients"].copy()
    pmi.save(pmi.extend(bare, model), tmp_path / "fit.nc", slim=True)
    idata = pmi.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(pmi.coefficients(idata), drawn, atol=1e-12)
    assert float(drawn.sel(term="site[c]").mean()) == pytest.approx(1, abs=0.03)
    ahead = pmi.forecast(idata, 41, covariates={"dose": 250, "site": "c"})["expected_count"]
    np.testing.assert_allclose(flat(ahead), np.exp(flat(drawn) @ [1, 250, 0, 1, 0]))


def test_a_prior_that_the_step_cannot_read_goes_to_nuts_and_a_wrong_name_is_refused():
    model = additive(EVENTS, covariates="dose", priors={"dose": pm.Logistic.dist(0, 1)}, **PLAIN)
    assert plan_of(model) is None and "dose_coefficient" in model.named_vars
    with pytest.raises(ValueError, match=r"'doze'.* Its coefficients are: dose, site\[b\]"):
        additive(EVENTS, priors={"doze": 1.0})


@pytest.mark.thorough
def test_a_prior_beside_noise_and_a_trend_converges():
    priors = {"law": pm.Normal.dist(-0.1, 0.05)}
    idata = full(additive(pmi.datasets.seatbelts(), covariates="law", priors=priors))
    law = idata.posterior["coefficients"].sel(term="law")
    assert -0.2 < law.mean() < -0.1 and law.std() < 0.05


def test_the_quick_sum_is_that_of_the_terms_own_values():
    model = additive(EVENTS, covariates="s(dose) + site", cycles=[5], noise=True)
    fit, sites = Fit.of(quick(model, 5, tune=20)), np.arange(0, 40, 3)
    log_rate, draws = fit.curve.log_rate, fit.draws()
    parts = log_rate.factors(draws, sites)
    assert list(parts) == ["trend", "s(dose)", "covariates", "cycle_5", "noise"]
    np.testing.assert_allclose(log_rate.evaluator(sites)(draws), sum(parts.values()))


@pytest.fixture
def documented_term(monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text(encoding="utf-8")
    monkeypatch.setitem(sys.modules, "pooled", module := types.ModuleType("pooled"))
    exec(re.search(r"## Adding a term.*?```python\n(.*?)```", page, re.S)[1], vars(module))
    yield
    del TERMS["pooled"], FORMULA_TERMS["pooled"]


def test_the_contributors_page_adds_a_term_in_one_file(documented_term, tmp_path):
    factors = np.tile([1, 3, 1, 0.3], 10)
    counts = np.random.default_rng(1).poisson(50 * factors)
    events = pmi.Events.from_counts(counts, range(41), covariates=FRAME)
    model = additive(events, covariates="pooled(site)", **PLAIN)
    assert "pooled_site_amplitude" in description_of(model).priors
    assert_density_matches(model)
    pmi.save(quick(model), tmp_path / "fit.nc")
    idata = pmi.load(tmp_path / "fit.nc")
    assert "pooled(site)" in pmi.components(idata)
    ahead = pmi.forecast(idata, 41, covariates={"site": "b"})["expected_count"]
    assert float(ahead.mean()) == pytest.approx(counts[1::4].mean(), rel=0.02)


@pytest.mark.thorough
def test_jumps_cycles_and_triggering_combine_in_one_model():
    def background(t):
        return np.where(t < 60, 3, 9) * np.exp(0.8 * np.sin(2 * np.pi * t / 5))

    starts = pmi.simulate(background, (0, 100), random_seed=1).times
    events = pmi.Events(cascades.hawkes(starts, 0.4, 60.0, 100, 1), (0, 100))
    options = {"trend": "markov_modulated", "cycles": [5]}
    idata = quick(
        pmi.models.self_exciting(events, background="additive", background_options=options)
    )
    assert float(idata.posterior["branching"].mean()) == pytest.approx(0.4, abs=0.08)
    parts = pmi.components(idata, at=[30, 81.25, 83.75]).mean(("chain", "draw"))
    assert float(parts["trend"][1] / parts["trend"][0]) == pytest.approx(3, rel=0.25)
    assert float(np.log(parts["cycle_5"][1] / parts["cycle_5"][2])) == pytest.approx(1.6, abs=0.45)
