import numpy as np
import pymc as pm
import pytest
from pymc.distributions.shape_utils import change_dist_size

import pymc_intensity as pmi
from pymc_intensity.custom_steps.distributions.densities import Bounds, log_prior
from pymc_intensity.models import priors
from pymc_intensity.models.builder import Builder
from pymc_intensity.models.priors import prior_row

PRIORS = [
    pm.Uniform.dist(0.1, 100),
    pm.Exponential.dist(0.1),
    pm.Gamma.dist(0.01, 0.1),
    pm.InverseGamma.dist(0.5, 0.7),
    pm.Normal.dist(1, 2),
    pm.HalfNormal.dist(3),
    pm.TruncatedNormal.dist(1, 2, lower=0.1),
    pm.TruncatedNormal.dist(1, 2, upper=3),
    pm.LogNormal.dist(1, 2),
    pm.StudentT.dist(3, mu=1, sigma=2),
    pm.HalfStudentT.dist(4, sigma=2),
    pm.HalfCauchy.dist(2),
    pm.Cauchy.dist(-1, 2),
    pm.Laplace.dist(0.4, 2),
    pm.Weibull.dist(2, 3),
    pm.Beta.dist(2, 3),
    pm.Pareto.dist(2, 0.1),
    pmi.models.lomax(3),
    pmi.models.scaled_sigmoid(4),
]


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: prior.owner.op.name)
def test_row_and_transform_are_pymc_s(prior):
    row, x = np.array(prior_row(prior)), np.array([0.2, 0.5, 0.9])
    theirs = pm.logp(prior, x).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(np.diff([log_prior(row, v) for v in x]), np.diff(theirs), atol=1e-12)
    builder = Builder("test", pmi.Events([], (0, 1)))
    model, hyper = builder.model, builder.hyperparameter("x", prior, positive=False)
    variable = hyper.variable
    draws = pm.draw(change_dist_size(prior, 4000), random_seed=1, mode="FAST_COMPILE")
    assert (draws < hyper.quantile(0.8)).mean() == pytest.approx(0.8, abs=0.03)
    model.set_initval(variable, 0.5)
    free = model.initial_point()[model.rvs_to_values[variable].name]
    assert Bounds(*row[-2:]).forward(0.5) == pytest.approx(free)
    assert Bounds(*row[-2:]).backward(free) == pytest.approx(0.5)


def test_every_family_is_tested():
    assert {prior.owner.op.name for prior in PRIORS} == {
        name for name, family in priors.PRIORS.items() if family.row
    }


def test_unknown_and_hierarchical_priors_have_no_row():
    assert prior_row(pm.Wald.dist(1, 2)) is None
    assert prior_row(pm.Gamma.dist(2, pm.Exponential.dist(1))) is None
