"""List the families of priors that a result can store and a kernel can read."""

from collections.abc import Callable
from functools import lru_cache
from math import inf
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable
from scipy import stats

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions import densities as d
from pymc_intensity.models.distributions import lomax, scaled_sigmoid


class Family(NamedTuple):
    """Two functions of the parameters of a PyMC random variable.

    `make` returns a `.dist()` like that variable. `row` returns its row for the kernels'
    `densities`, and is None if the kernels do not know the family.
    """

    make: Callable[..., TensorVariable]
    row: Callable[..., tuple[float, ...]] | None = None


def _row(family: int, *parameters: float, low: float = 0.0, high: float = inf) -> tuple[float, ...]:
    """Return a prior's row: its family, three parameters padded with zeros, and its bounds."""
    return tuple(map(float, (family, *(*parameters, 0, 0, 0)[:3], low, high)))


PRIORS = {
    "uniform": Family(pm.Uniform.dist, lambda low, high: _row(d.UNIFORM, low=low, high=high)),
    "exponential": Family(
        lambda scale: pm.Exponential.dist(scale=scale), lambda scale: _row(d.GAMMA, 1, 1 / scale)
    ),
    "gamma": Family(
        lambda shape, scale: pm.Gamma.dist(shape, 1 / scale),
        lambda shape, scale: _row(d.GAMMA, shape, 1 / scale),
    ),
    "invgamma": Family(
        pm.InverseGamma.dist, lambda *parameters: _row(d.INVERSE_GAMMA, *parameters)
    ),
    "normal": Family(pm.Normal.dist, lambda *parameters: _row(d.NORMAL, *parameters, low=-inf)),
    "halfnormal": Family(
        lambda mu, sigma: pm.HalfNormal.dist(sigma), lambda *parameters: _row(d.NORMAL, *parameters)
    ),
    "truncated_normal": Family(
        lambda mu, sigma, low, high: pm.TruncatedNormal.dist(
            mu, sigma, lower=low if low > -inf else None, upper=high if high < inf else None
        ),
        lambda mu, sigma, low, high: _row(d.NORMAL, mu, sigma, low=low, high=high),
    ),
    "lognormal": Family(pm.LogNormal.dist, lambda *parameters: _row(d.LOG_NORMAL, *parameters)),
    "t": Family(
        lambda nu, mu, sigma: pm.StudentT.dist(nu, mu=mu, sigma=sigma),
        lambda nu, mu, sigma: _row(d.STUDENT_T, mu, sigma, nu, low=-inf),
    ),
    "cauchy": Family(
        pm.Cauchy.dist, lambda *parameters: _row(d.STUDENT_T, *parameters, 1, low=-inf)
    ),
    "laplace": Family(pm.Laplace.dist, lambda *parameters: _row(d.LAPLACE, *parameters, low=-inf)),
    "halfstudentt": Family(pm.HalfStudentT.dist, lambda nu, sigma: _row(d.STUDENT_T, 0, sigma, nu)),
    "halfcauchy": Family(pm.HalfCauchy.dist, lambda scale: _row(d.STUDENT_T, 0, scale, 1)),
    "weibull": Family(pm.Weibull.dist, lambda *parameters: _row(d.WEIBULL, *parameters)),
    "beta": Family(pm.Beta.dist, lambda *parameters: _row(d.BETA, *parameters, high=1)),
    "pareto": Family(pm.Pareto.dist, lambda shape, low: _row(d.LOMAX, shape, low=low)),
    "lomax": Family(
        lambda shape, scale: lomax(scale, shape), lambda *parameters: _row(d.LOMAX, *parameters)
    ),
    "scaled_sigmoid": Family(scaled_sigmoid, lambda high: _row(d.SCALED_SIGMOID, high, high=high)),
    "discrete_uniform": Family(pm.DiscreteUniform.dist),
    "poisson": Family(pm.Poisson.dist),
}
"""Each family, by the name of PyMC's random variable."""


def constant_parameters(variable: TensorVariable) -> list[float] | None:
    """Return a random variable's parameters, or None if any is random or can change."""
    parameters = variable.owner.op.dist_params(variable.owner)
    for node in ancestors(parameters):
        if not isinstance(node, Constant) and (
            node.owner is None or isinstance(node.owner.op, RandomVariable)
        ):
            return None
    return [np.asarray(_value_of(parameter)).item() for parameter in parameters]


def _value_of(constant: TensorVariable) -> object:
    """Evaluate a constant expression, such as one over a rate, if possible without compiling it."""
    if isinstance(constant, Constant):
        return constant.data
    node = constant.owner
    if not isinstance(node.op, Elemwise | CheckAndRaise):
        return constant.eval(mode="FAST_COMPILE")
    inputs = [np.asarray(_value_of(operand)) for operand in node.inputs]
    if isinstance(node.op, CheckAndRaise):
        return inputs[0] if np.all(inputs[1:]) else constant.eval(mode="FAST_COMPILE")
    return node.op.scalar_op.impl(*(operand[()] for operand in inputs))


def prior_row(variable: TensorVariable) -> tuple[float, ...] | None:
    """Return a random variable's row for the kernels, or None if they do not know its family."""
    family = PRIORS.get(variable.owner.op.name or "")
    if family is None or family.row is None:
        return None
    parameters = constant_parameters(variable)
    return family.row(*parameters) if parameters else None


@lru_cache(maxsize=256)
def usual_prior(family: type[pm.Distribution], *parameters: float) -> TensorVariable:
    """Return `family.dist(*parameters)` from a cache, since it takes milliseconds to make.

    A model registers a copy, so the cached one can be shared.
    """
    return family.dist(*parameters)


def log_densities(row: tuple[float, ...], values: Array) -> Array:
    """Return the normalised log-density at `values` of the prior that a `row` describes."""
    family, a, b, c, low, high = row
    laws = {
        d.UNIFORM: lambda: (stats.uniform, (low, high - low)),
        d.GAMMA: lambda: (stats.gamma, (a, 0, 1 / b)),
        d.NORMAL: lambda: (stats.norm, (a, b)),
        d.LOG_NORMAL: lambda: (stats.lognorm, (b, 0, np.exp(a))),
        d.STUDENT_T: lambda: (stats.t, (c, a, b)),
        d.INVERSE_GAMMA: lambda: (stats.invgamma, (a, 0, b)),
        d.WEIBULL: lambda: (stats.weibull_min, (a, 0, b)),
        d.BETA: lambda: (stats.beta, (a, b)),
        d.LOMAX: lambda: (stats.pareto, (a, -b, low + b)),
        d.SCALED_SIGMOID: lambda: (stats.johnsonsb, (0, 1, 0, high)),
        d.LAPLACE: lambda: (stats.laplace, (a, b)),
    }
    law, parameters = laws[int(family)]()
    above_low, above_high = law.sf([low, high], *parameters)
    return law.logpdf(values, *parameters) - np.log(above_low - above_high)
