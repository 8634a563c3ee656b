"""What users do with any PyMC model works, or is refused before sampling."""

import os
import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_intensity as pmi
from pymc_intensity import _compat
from pymc_intensity.models import gamma_chain
from support import quick, uncompiled

EVENTS = pmi.simulate(lambda t: 2 + t, (0, 10), random_seed=1)


def assert_sound(idata):
    assert float(pmi.expected_count(idata).mean()) == pytest.approx(EVENTS.n_events, rel=0.15)


@pytest.fixture
def no_sampling(monkeypatch):
    monkeypatch.setattr(pm, "sample", lambda *a, **k: pytest.fail("It was not refused in time."))


@pytest.mark.parametrize(
    "start", [{"smoothness": -1.0}, {"smoothness": np.nan}, {"heights": np.arange(4.0)}]
)
def test_impossible_starting_values_are_refused(start, no_sampling):
    with pytest.raises(ValueError, match=f"starting value of '{next(iter(start))}'"):
        quick(gamma_chain(EVENTS, bins=4), initvals=start)


def test_a_bare_pm_sample_checks_its_start_too():
    with gamma_chain(EVENTS), pytest.raises((ValueError, pm.exceptions.SamplingError)):
        pm.sample(5, tune=5, chains=1, initvals={"smoothness": -1.0}, progressbar=False)


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (lambda: pm.do(gamma_chain(EVENTS), {"smoothness": 3.0}), {}, "give gamma_chain a number"),
        (lambda: gamma_chain(EVENTS, smoothness=pm.HalfFlat.dist()), {}, "improper"),
        (lambda: gamma_chain(EVENTS), {"target_accept": 0.9}, "an option of NUTS"),
        (lambda: gamma_chain(EVENTS), {"var_names": ["rate"]}, "var_names has 'rate'"),
    ],
)
def test_what_cannot_work_is_refused_before_sampling(build, options, message, no_sampling):
    with pytest.raises(ValueError, match=message):
        quick(build(), **options)


def test_a_prior_with_a_random_parameter_works_as_advised():
    rate = pm.Exponential.dist(1)
    model = gamma_chain(EVENTS, smoothness=pm.Gamma.dist(2, rate))
    with pytest.raises(ValueError, match=r"model\.register_rv"):
        quick(model)
    model.register_rv(rate, "rate")
    idata = quick(model, 100, tune=100, chains=1)
    assert_sound(idata)
    assert idata.posterior["rate"].std() > 0


def test_the_users_data_and_our_description_both_survive(tmp_path):
    with gamma_chain(EVENTS) as model:
        pm.Deterministic("scaled", pm.Data("exposure", [3.0, 4.0]) * model["smoothness"])
        idata = quick(model, 50)
        pm.sample_posterior_predictive(
            idata, extend_inferencedata=True, progressbar=False, **uncompiled()
        )
    pmi.save(idata, tmp_path / "fit.nc")
    for result in (idata, pmi.load(tmp_path / "fit.nc")):
        assert result.constant_data["exposure"].values.tolist() == [3, 4]
        assert pmi.events_of(result).exposure["replicates"].tolist() == [1]
        assert_sound(result)


def test_single_precision():
    with pytensor.config.change_flags(floatX="float32"):
        assert_sound(quick(gamma_chain(EVENTS), 50))


@pytest.mark.filterwarnings("ignore::UserWarning")  # zarr's own, about its formats
def test_a_zarr_trace():
    from pymc.backends.zarr import ZarrTrace

    try:
        trace = ZarrTrace()
    except RuntimeError:
        pytest.skip("PyMC 5 needs zarr 2.")
    assert_sound(quick(gamma_chain(EVENTS), 30, tune=30, trace=trace))


def test_asking_for_the_intensity_alone_and_scoring_one_chain():
    idata = quick(gamma_chain(EVENTS), var_names=["intensity"])
    one, kept = (pmi.loo(idata.sel(chain=chain), refits=0) for chain in (0, [0]))
    np.testing.assert_array_equal(_compat.elpd_parts(one)[0], _compat.elpd_parts(kept)[0])


def test_a_model_within_another_says_that_it_stands_alone():
    with pm.Model(), pytest.warns(pmi.IntensityWarning, match="a model of its own"):
        model = gamma_chain(EVENTS)
    assert_sound(quick(model, 50))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_bare_pm_sample_with_nutpie():
    with gamma_chain(EVENTS) as model:
        idata = pm.sample(200, tune=300, chains=2, nuts_sampler="nutpie", progressbar=False)
    assert_sound(pmi.extend(idata, model))


@pytest.mark.parametrize("name", pmi.models.ZOO)
def test_a_printed_model_names_its_distributions(name):
    text = pmi.models.ZOO[name](EVENTS).str_repr()
    assert "events ~ " in text and "Unknown" not in text


@pytest.mark.thorough
def test_importing_where_no_folder_takes_compiled_code():
    script = (
        "import tempfile, pymc\n"
        "def refuse(*a, **k): raise PermissionError\n"
        "tempfile.TemporaryFile = refuse\n"  # with which Numba tries each folder
        "import pymc_intensity\n"
        "from pymc_intensity.custom_steps.distributions import densities\n"
        "import numpy as np\n"
        "print(densities.log_prior(np.array(densities.HELD_ROW, float), 1.0))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, env=os.environ)
    assert done.returncode == 0, done.stderr.decode()
    assert float(done.stdout) == 0
