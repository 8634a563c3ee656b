"""Random variables that PyMC lacks, each with its density, its draws and a starting point."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import Interval
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import LogTransform
from pytensor.tensor.random.op import RandomVariable

from pymc_intensity._compat import allow_python_draws, apply_random
from pymc_intensity.events.checks import Array, positive_number


class Law(RandomVariable):
    """A subclass sets `name` and `signature`, and defines `draw`, `logp` and `start`."""

    dtype = "float64"
    transform: Any = None

    def __init_subclass__(cls) -> None:
        allow_python_draws(cls.name)

    @classmethod
    def dist(cls, *parameters: Any) -> Any:
        """An unnamed variable, as PyMC's `.dist()` gives."""
        return apply_random(
            cls(),
            *(
                p if isinstance(p, pt.TensorVariable) else pt.as_tensor(np.asarray(p))
                for p in parameters
            ),
        )

    def draw(self, rng: np.random.Generator, *parameters: Any) -> Any:
        """One draw, given parameters without batch dimensions."""
        raise NotImplementedError

    def logp(self, value: Any, *parameters: Any) -> Any:
        raise NotImplementedError

    def start(self, *parameters: Any) -> Any:
        raise NotImplementedError

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        parameters, size = [np.asarray(a) for a in arguments[:-1]], arguments[-1]
        cores = [p.shape[p.ndim - n :] for p, n in zip(parameters, self.ndims_params, strict=True)]
        batches = [p.shape[: p.ndim - len(c)] for p, c in zip(parameters, cores, strict=True)]
        batch = np.broadcast_shapes(*batches) if size is None else tuple(size)
        full = [np.broadcast_to(p, batch + c) for p, c in zip(parameters, cores, strict=True)]
        draws = np.array([self.draw(rng, *(p[i] for p in full)) for i in np.ndindex(batch)])
        return draws.reshape(batch + draws.shape[1:])


@_logprob.register(Law)
def _law_logp(op: Law, values: list[Any], rng: Any, size: Any, *parameters: Any, **_: Any) -> Any:
    return op.logp(*values, *parameters)


@_support_point.register(Law)
def _law_start(op: Law, rv: Any, rng: Any, size: Any, *parameters: Any) -> Any:
    start = op.start(*parameters).astype(rv.dtype)
    # Not `full_like(rv)`, which would draw the variable only to learn its shape.
    return (
        start
        if rv_size_is_none(size)
        else pt.full(tuple(size) + tuple(start.shape)[start.ndim - op.ndim_supp :], start)
    )


class VectorLog(LogTransform):
    """The log transform of a vector that has one joint density."""

    ndim_supp = 1

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return value.sum(axis=-1)


class CellEvents(Law):
    """A point pattern, seen through its count in each cell.

    Draws are Poisson counts with means `expected`. The density is that of the whole pattern, cell
    by cell: `terms`, computed from the observed positions, which belong with `counts` alone.
    """

    name = "cell_events"
    signature = "(c),(c),(c)->(c)"
    dtype = "int64"

    def draw(self, rng: np.random.Generator, *parameters: Any) -> Any:
        return poisson(rng, parameters[0])

    def logp(self, value: Any, *parameters: Any) -> Any:
        _, terms, counts = parameters
        return pt.switch(pt.eq(value, counts), terms, -np.inf)

    def start(self, *parameters: Any) -> Any:
        return parameters[2]


class LogGammas(Law):
    """Logs of independent Gamma(shape, rate) variables, in the shape of the last parameter.

    That parameter is also the starting point.
    """

    name = "log_gammas"
    signature = "(),(),(n)->(n)"

    def draw(self, rng: np.random.Generator, *parameters: Any) -> Any:
        shape, rate, typical = parameters
        return log_gamma_draws(rng, shape, typical.shape) - np.log(rate)

    def logp(self, value: Any, *parameters: Any) -> Any:
        shape, rate, _ = parameters
        return pt.sum(shape * (value + pt.log(rate)) - rate * pt.exp(value) - pt.gammaln(shape))

    def start(self, *parameters: Any) -> Any:
        return parameters[-1]


class LogGammaMatrix(LogGammas):
    name = "log_gamma_matrix"
    signature = "(),(),(m,n)->(m,n)"


class Lomax(Law):
    """The density ∝ (1 + x/scale)^(−shape − 1) on x > 0."""

    name = "lomax"
    signature = "(),()->()"
    transform = LogTransform()

    def draw(self, rng: np.random.Generator, *parameters: Any) -> Any:
        return parameters[1] * rng.pareto(parameters[0])

    def logp(self, value: Any, *parameters: Any) -> Any:
        shape, scale = parameters
        inside = pt.log(shape / scale) - (shape + 1) * pt.log1p(value / scale)
        return pt.switch(value >= 0, inside, -np.inf)

    def start(self, *parameters: Any) -> Any:
        return parameters[1] * (2 ** (1 / parameters[0]) - 1)


class ScaledSigmoid(Law):
    """high / (1 + e^(−z)) for a standard normal z."""

    name = "scaled_sigmoid"
    signature = "()->()"
    transform = Interval(bounds_fn=lambda *inputs: (0.0, inputs[-1]))

    def draw(self, rng: np.random.Generator, *parameters: Any) -> Any:
        return parameters[0] / (1 + np.exp(-rng.normal()))

    def logp(self, value: Any, *parameters: Any) -> Any:
        (high,) = parameters
        z, slope = pt.log(value / (high - value)), high / (value * (high - value))
        inside = pt.log(slope) - (z**2 + np.log(2 * np.pi)) / 2
        return pt.switch((value > 0) & (value < high), inside, -np.inf)

    def start(self, *parameters: Any) -> Any:
        return parameters[0] / 2


def lomax(scale: float, shape: float = 2.0) -> Any:
    """The Lomax prior, with density ∝ (1 + x/scale)^(−shape − 1), as a PyMC `.dist()`."""
    return Lomax.dist(positive_number("shape", shape), positive_number("scale", scale))


def scaled_sigmoid(high: float) -> Any:
    """The prior high / (1 + e^(−z)) with a standard normal z, as a PyMC `.dist()`."""
    return ScaledSigmoid.dist(positive_number("high", high))


def poisson(rng: np.random.Generator, means: Array) -> Array:
    """Poisson draws. A diffuse prior can give means beyond an integer's range: these saturate."""
    return rng.poisson(np.fmin(means, 1e18))


def draw_counts(rng: np.random.Generator, expected: Array, overdispersion: Array | None) -> Array:
    """Counts around (draw, interval) means, with a variance 1 + `overdispersion` times as large."""
    if overdispersion is not None:
        excess = np.maximum(overdispersion[:, None], 1e-12)
        expected = rng.gamma(expected / excess, excess)
    return poisson(rng, expected)


def log_gamma_draws(rng: np.random.Generator, shape: Any, size: Any = None) -> Array:
    """Logs of Gamma(shape, 1) draws, which do not underflow at tiny shapes."""
    size = np.shape(shape) if size is None else size
    return np.log(rng.gamma(shape + 1, size=size)) - rng.exponential(size=size) / shape
