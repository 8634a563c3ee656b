import json
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate

import pymc_intensity as pmi
from pymc_intensity.events.axis import Axis
from pymc_intensity.models.builder import description_of
from pymc_intensity.models.composite import Product
from pymc_intensity.models.curve import unpacked
from pymc_intensity.models.curve_values import Outlook
from pymc_intensity.workflow.fit import Fit
from support import quick

EVENTS = pmi.simulate(lambda t: 2 + t, (0, 10), random_seed=1)
OUTLOOK = Outlook(Axis((0.0,), (15.0,)), 10.0, np.array([10.0, 15.0]))
EDGES = np.array([0, 0.7, 4.2, 10])


@pytest.fixture(scope="module")
def parts():
    models = (
        pmi.models.gamma_chain(EVENTS, bins=4),
        pmi.models.sparse_gp(EVENTS),
        pmi.models.epidemic(EVENTS, change_time=5),
    )
    draws = {k: v for model in models for k, v in Fit.of(quick(model, 2, tune=20)).draws().items()}
    return [description_of(model).curve for model in models], draws


@pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")
@pytest.mark.parametrize(
    ("chosen", "options"),
    [
        ([0, 0], {}),
        ([0, 2], {}),
        ([0, 1, 2], {"density": 320}),  # a wave that was hardly tuned can be steep
    ],
)
def test_curves_multiply_and_are_stored(parts, chosen, options):
    members, draws = [parts[0][k] for k in chosen], parts[1]
    arrays, fields = Product(members, **options).pack()
    curve = unpacked({"kind": Product.kind, "fields": json.loads(json.dumps(fields))}, arrays)

    def rate(t):
        rates = [np.exp(member.log_intensity(draws, np.array([[t]]))[:, 0]) for member in members]
        return np.prod(rates, axis=0)

    np.testing.assert_allclose(np.exp(curve.log_intensity(draws, np.array([[3.0]])))[:, 0], rate(3))
    exact = [
        integrate.quad_vec(rate, a, b, points=[t for t in (2.5, 5, 7.5) if a < t < b])[0]
        for a, b in pairwise(EDGES)
    ]
    np.testing.assert_allclose(curve.integrals(draws, (EDGES,)).T, exact, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")
def test_a_product_has_a_future_if_its_members_do(parts):
    (chain, smooth, wave), draws = parts
    curve, ahead = Product([chain, wave]).projected(draws, OUTLOOK, np.random.default_rng(1))
    at = np.array([[14.0]])
    expected = np.log(ahead["heights"][:, 5:]) + wave.log_intensity(draws, at)
    np.testing.assert_allclose(curve.log_intensity(ahead, at), expected)
    with pytest.raises(NotImplementedError, match="Beyond its inducing points"):
        Product([chain, smooth]).projected(draws, OUTLOOK, np.random.default_rng(1))
    with pytest.raises(ValueError, match="needs a density"):
        Product([smooth, wave])
