import numpy as np
import pymc as pm
import pytest

import pymc_intensity as pmi
import scenarios
from pymc_intensity.models import markov_modulated
from pymc_intensity.models.markov.forms import Constant, Form, Line
from support import flat, full, quick, uncompiled

STEPS = pmi.simulate(lambda t: np.where((t > 3) & (t < 7), 200, 40), (0, 10), random_seed=1)


@pytest.mark.parametrize("name", ["A1", "A3", "A5", pytest.param("B2", marks=pytest.mark.slow)])
def test_the_scenarios_recover_their_parameters(name):
    idata = quick(scenarios.scenario(name), 400, tune=300)
    for key, value in scenarios.truth(name)[0].items():
        draws = flat(idata.posterior[key])
        assert abs(draws.mean() - value) < 3.5 * draws.std(), key
    curves = flat(idata.posterior["intensity"])
    truth = scenarios.rate(name)(idata.posterior["grid_time"].values)
    # A calibrated posterior's mean is as far from the truth as from its own draws.
    own = np.abs(curves - curves.mean(axis=0)).mean(axis=1)
    error = np.abs(truth - curves.mean(axis=0)).mean()
    assert error < own.mean() + 3.5 * own.std() and error < np.abs(truth - truth.mean()).mean()


@pytest.mark.slow
def test_the_paper_s_integral_on_coal():
    """197.6 ± 13.8, from an unknown number of effective draws and lines that may not reach 0."""
    total = pmi.expected_count(full(scenarios.coal()))
    assert float(total.mean()) == pytest.approx(197.6, abs=0.25 * 13.8)
    assert float(total.std()) == pytest.approx(13.8, rel=0.05)


def test_interchangeable_forms_keep_their_labels_and_the_changes_are_found():
    idata = full(markov_modulated(STEPS, forms=[Constant(), Constant()]))
    assert (idata.posterior["constant_1_level"] < idata.posterior["constant_2_level"]).all()
    np.testing.assert_allclose(
        pmi.form_probability(idata, [1, 5, 9]), [[1, 0, 1], [0, 1, 0]], atol=0.02
    )
    times = pmi.change_times(idata)
    np.testing.assert_array_equal(times.count("change"), idata.posterior["changes"])
    np.testing.assert_allclose(times.median(("chain", "draw"))[:2], [3, 7], atol=0.05)
    axes = pmi.plot_changes(idata)
    assert [text.get_text() for text in axes[1].get_legend().texts] == ["constant_1", "constant_2"]


def test_reaching_the_capacity_is_reported():
    with pytest.warns(pmi.FitWarning, match="capacity is 3"):
        quick(markov_modulated(STEPS, capacity=3))


def test_the_default_capacity_is_far_out():
    model = markov_modulated(STEPS)
    paths = pm.draw(model["path"], 2000, random_seed=1, mode="FAST_COMPILE")
    assert np.sum(paths[..., 1] >= 0, axis=1).max() < 0.6 * paths.shape[1]


def test_no_other_sampler_is_let_near_the_path():
    model = markov_modulated(STEPS)
    with pytest.raises(ValueError, match="NUTS cannot sample"):
        quick(model, nuts_sampler="pymc")
    with pytest.raises(ValueError, match="is a copy"):
        quick(model.copy(), **uncompiled())
    with model:
        pm.Potential("early", -model["path"][1, 0])
    with pytest.raises(ValueError, match=r"'early'.*No other sampler"):
        quick(model, **uncompiled())


class Mistaken(Form):
    start: float
    rate = staticmethod(lambda u, start: start * u)
    integral = staticmethod(lambda u, start: start * u**2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forms": [Constant()]}, "nowhere to jump"),
        ({"forms": ["constant", "line"]}, "forms must be a list"),
        ({"forms": [Line(start=pm.Gamma.dist(1, 1), fresh=True), Constant()]}, "list of values"),
        ({"forms": [Mistaken(self_jumps=True)]}, "must be its integral"),
        ({"leave_rate": [1, 2, 3]}, "3 entries, but there are 2 forms"),
        ({"leave_rate": 1e6}, "capacity is .* limit"),
        ({"initial": [0.5, 0.6]}, "add up to 1"),
        ({"forms": [Constant()] * 2, "transitions": np.eye(2)}, "self_jumps"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        markov_modulated(STEPS, **options)
