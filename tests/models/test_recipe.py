import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_intensity as pmi
from pymc_intensity.forms import Line
from pymc_intensity.models.builder import description_of
from pymc_intensity.models.priors import PRIORS, constant_parameters
from pymc_intensity.models.recipe import decode, encode


def again(value):
    return decode(json.loads(json.dumps(encode(value))))


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_comes_back_the_same(name):
    size = {"exponential": 1, "halfcauchy": 1, "scaled_sigmoid": 1, "poisson": 1, "t": 3}.get(
        name, 2
    )
    given = {"truncated_normal": [1, 2, 0, np.inf], "halfnormal": [0, 3]}.get(
        name, [2, 4, 5][:size]
    )
    prior = again(PRIORS[name].make(*given))
    assert prior.owner.op.name == name and constant_parameters(prior) == pytest.approx(given)


def test_forms_and_times_come_back():
    form = again(Line(start=np.array([1.0, 2]), slope=pm.Normal.dist(0, 2), name="a"))
    assert (form.start, form.name, constant_parameters(form.slope)) == ([1, 2], "a", [0, 2])
    days = pd.date_range("2024-01-01", periods=3, tz="Europe/Berlin")
    assert again(days) == list(days) and again(pd.Timedelta("90min")) == pd.Timedelta("90min")


def test_an_unknown_prior_leaves_no_recipe():
    model = pmi.models.gamma_chain(pmi.datasets.coal(), smoothness=pm.Wald.dist(3, 1))
    assert description_of(model).recipe is None
