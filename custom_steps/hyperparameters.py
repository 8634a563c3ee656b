"""A hyperparameter as a step sees it: its prior as a row, and its value in PyMC's point."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_intensity.custom_steps import densities as d
from pymc_intensity.events.checks import Array

INF = math.inf
LEVELS = (np.arange(200) + 0.5) / 200
# From the name and parameters of a PyMC distribution to a row of `densities`.
FAMILIES: dict[str, Any] = {
    "uniform": lambda low, high: (d.UNIFORM, 0, 0, 0, low, high),
    "exponential": lambda scale: (d.GAMMA, 1, 1 / scale, 0, 0, INF),
    "gamma": lambda shape, scale: (d.GAMMA, shape, 1 / scale, 0, 0, INF),
    "invgamma": lambda shape, scale: (d.INVERSE_GAMMA, shape, scale, 0, 0, INF),
    "normal": lambda mu, sigma: (d.NORMAL, mu, sigma, 0, -INF, INF),
    "halfnormal": lambda mu, sigma: (d.NORMAL, mu, sigma, 0, 0, INF),
    "truncated_normal": lambda mu, sigma, low, high: (d.NORMAL, mu, sigma, 0, low, high),
    "lognormal": lambda mu, sigma: (d.LOG_NORMAL, mu, sigma, 0, 0, INF),
    "t": lambda nu, mu, sigma: (d.STUDENT_T, mu, sigma, nu, -INF, INF),
    "halfstudentt": lambda nu, sigma: (d.STUDENT_T, 0, sigma, nu, 0, INF),
    "halfcauchy": lambda scale: (d.STUDENT_T, 0, scale, 1, 0, INF),
    "weibull": lambda shape, scale: (d.WEIBULL, shape, scale, 0, 0, INF),
    "beta": lambda a, b: (d.BETA, a, b, 0, 0, 1),
    "pareto": lambda shape, low: (d.LOMAX, shape, 0, 0, low, INF),
    "lomax": lambda shape, scale: (d.LOMAX, shape, scale, 0, 0, INF),
    "scaled_sigmoid": lambda high: (d.SCALED_SIGMOID, high, 0, 0, 0, high),
}


def constant_parameters(variable: Any) -> list[float] | None:
    """Of a random variable; None if one is itself random, or data that can change."""
    parameters = variable.owner.op.dist_params(variable.owner)
    for node in ancestors(parameters):
        if not isinstance(node, Constant) and (
            node.owner is None or isinstance(node.owner.op, RandomVariable)
        ):
            return None
    values = (
        p.data if isinstance(p, Constant) else p.eval(mode="FAST_COMPILE") for p in parameters
    )
    return [np.asarray(value).item() for value in values]


def prior_row(variable: Any) -> tuple[float, ...] | None:
    """The row of a random variable, or None if kernels do not know its distribution."""
    family = FAMILIES.get(variable.owner.op.name or "")
    parameters = family and constant_parameters(variable)
    return tuple(map(float, family(*parameters))) if family and parameters else None


@dataclass(frozen=True)
class Hyperparameter:
    """Either a fixed `value`, or a model's `variable`, with a `row` if kernels know its prior."""

    value: float | None = None
    variable: Any = None
    row: tuple[float, ...] | None = None

    @property
    def tensor(self) -> Any:
        return np.float64(self.value) if self.variable is None else self.variable

    @cached_property
    def quantiles(self) -> Array:
        """The prior's quantiles at `LEVELS`: by quadrature from a row, and else from draws."""
        if self.variable is None:
            return np.full(len(LEVELS), self.value)
        if self.row is None:
            draws = pm.draw(
                change_dist_size(self.variable, 20_000), random_seed=0, mode="FAST_COMPILE"
            )
            return np.quantile(draws, LEVELS)
        row, bounds = np.array(self.row), Bounds(self.row[d.LOWER], self.row[d.UPPER])
        centre, spread = 0.0, 0.17
        if bounds.lower == -INF and bounds.upper == INF:
            centre, spread = row[1], 1e-2 * row[2]
        free = centre + spread * np.sinh(np.linspace(-9, 9, 1001))
        for _ in range(3):  # each pass closes in on where the mass lies
            values = np.array([bounds.backward(z) for z in free])
            with np.errstate(all="ignore"):
                middles = [np.float64(bounds.backward(z)) for z in (free[1:] + free[:-1]) / 2]
                log_density = np.array([d.log_prior(row, x) for x in middles])
                log_mass = log_density + np.log(np.abs(np.diff(values)))
            cumulative = np.append(0, np.cumsum(np.exp(log_mass - log_mass.max())))
            cumulative /= cumulative[-1]
            quantiles = np.interp(LEVELS, cumulative, values)
            low, high = np.searchsorted(cumulative, [1e-6, 1 - 1e-6])
            free = np.linspace(free[max(low - 2, 0)], free[min(high + 1, 1000)], 1001)
        return np.sort(quantiles)

    def quantile(self, level: float) -> float:
        return float(np.interp(level, LEVELS, self.quantiles))


@dataclass(frozen=True)
class Bounds:
    """PyMC's default transform of a variable on (lower, upper), on plain floats."""

    lower: float
    upper: float

    def backward(self, free: Any) -> float:
        low, high, free = self.lower, self.upper, float(free)
        if math.isinf(low):
            return free if math.isinf(high) else high - math.exp(free)
        if math.isinf(high):
            return low + math.exp(free)
        return low + (high - low) * math.exp(min(free, 0)) / (1 + math.exp(-abs(free)))

    def forward(self, value: float) -> float:
        low, high = self.lower, self.upper
        if math.isinf(low):
            return value if math.isinf(high) else math.log(high - value)
        return math.log(value - low) - (0 if math.isinf(high) else math.log(high - value))
