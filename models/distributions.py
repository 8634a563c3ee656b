"""Random variables that PyMC lacks, each with its density, its draws and a starting point."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import Interval
from pymc.logprob.transforms import LogTransform, Transform
from pytensor.graph.basic import Constant
from pytensor.tensor.random.op import RandomVariable

from pymc_intensity._compat import allow_python_draws, apply_random, register_distribution
from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.negative_binomial import draw_counts
from pymc_intensity.custom_steps.hyperparameters import Tensor
from pymc_intensity.events.checks import positive_number


class Distribution(RandomVariable):
    """A subclass sets `name` and `signature`, and defines `draw`, `logp` and `start`."""

    dtype = "float64"
    transform: Transform | None = None

    def __init_subclass__(cls) -> None:
        allow_python_draws(cls.name)
        cls._print_name = cls.__name__, rf"\operatorname{{{cls.__name__}}}"

    @classmethod
    def dist(cls, *parameters: Tensor | ArrayLike) -> Tensor:
        """An unnamed variable, as PyMC's `.dist()` gives."""
        return apply_random(
            cls(),
            *(
                p if isinstance(p, pt.TensorVariable) else pt.as_tensor(np.asarray(p))
                for p in parameters
            ),
        )

    def draw(self, rng: np.random.Generator, *parameters: Array) -> ArrayLike:
        """Return one draw, given parameters without batch dimensions."""
        raise NotImplementedError

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        """Return the log-density at `value`."""
        raise NotImplementedError

    def start(self, *parameters: Tensor) -> Tensor:
        """Return the value at which chains start."""
        raise NotImplementedError

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        """Return a draw's shape, from known lengths if possible.

        Otherwise PyTensor would rewrite the graph to find them, which is slow.
        """
        known = {
            name: length
            for names, parameter in zip(self.inputs_sig, dist_params, strict=True)
            for name, length in zip(names[::-1], parameter.type.shape[::-1], strict=False)
            if length is not None
        }
        if all(name in known for name in self.output_sig):
            return [known[name] for name in self.output_sig]
        return super()._supp_shape_from_params(dist_params, param_shapes)

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        """Draw for each element of the batch in turn, as PyTensor asks of a random variable."""
        parameters, size = [np.asarray(a) for a in arguments[:-1]], arguments[-1]
        cores = [p.shape[p.ndim - n :] for p, n in zip(parameters, self.ndims_params, strict=True)]
        batches = [p.shape[: p.ndim - len(c)] for p, c in zip(parameters, cores, strict=True)]
        batch = np.broadcast_shapes(*batches) if size is None else tuple(size)
        full = [np.broadcast_to(p, batch + c) for p, c in zip(parameters, cores, strict=True)]
        draws = np.array([self.draw(rng, *(p[i] for p in full)) for i in np.ndindex(batch)])
        return draws.reshape(batch + draws.shape[1:])


def _log_density(
    op: Distribution, values: list[Tensor], rng: Tensor, size: Tensor, *parameters: Tensor, **_: Any
) -> Tensor:
    return op.logp(*values, *parameters)


def _starting_point(
    op: Distribution, rv: Tensor, rng: Tensor, size: Tensor, *parameters: Tensor
) -> Tensor:
    start = op.start(*parameters).astype(rv.dtype)
    # Not `full_like(rv)`, which would draw the variable only to learn its shape.
    return (
        start
        if rv_size_is_none(size)
        else pt.full(tuple(size) + tuple(start.shape)[start.ndim - op.ndim_supp :], start)
    )


register_distribution(Distribution, _log_density, _starting_point)


class VectorLog(LogTransform):
    """The log transform of a vector that has one joint density."""

    ndim_supp = 1

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value.sum(axis=-1)


class CellEvents(Distribution):
    """A point pattern, seen through its count in each cell.

    Draws are Poisson counts with means `expected`. At the pattern's own `counts`, the density is
    that of the whole pattern, cell by cell: `terms`, which are computed from its positions. Any
    other counts have no positions, and so have Poisson's probabilities.
    """

    name = "cell_events"
    signature = "(c),(c),(c)->(c)"
    dtype = "int64"

    def draw(self, rng: np.random.Generator, *parameters: Array) -> ArrayLike:
        return draw_counts(rng, parameters[0], None)

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        expected, terms, counts = parameters
        # With constant counts, the choice is made here, so that the graph needs no switch.
        if isinstance(value, Constant) and isinstance(counts, Constant):
            is_original = np.array_equal(value.data, counts.data)
            return terms if is_original else self.of_other_counts(value, expected)
        is_original = pt.all(pt.eq(value, counts), axis=-1, keepdims=True)
        return pt.switch(is_original, terms, self.of_other_counts(value, expected))

    def of_other_counts(self, value: Tensor, expected: Tensor) -> Tensor:
        """Return Poisson's log-probabilities, for counts that are not the pattern's."""
        log_means = pt.log(pt.switch(value > 0, expected, 1.0))
        return pt.switch(value < 0, -np.inf, value * log_means - expected - pt.gammaln(value + 1.0))

    def start(self, *parameters: Tensor) -> Tensor:
        return parameters[2]


class TriggeredCellEvents(CellEvents):
    """A pattern whose `expected` counts follow from its own events, so no other counts fit it."""

    name = "triggered_cell_events"

    def of_other_counts(self, value: Tensor, expected: Tensor) -> Tensor:
        return pt.full_like(expected, -np.inf)


class SubjectEvents(TriggeredCellEvents):
    """Recurrent events, seen through each subject's count. Other counts would lack their times."""

    name = "subject_events"


class LogGammas(Distribution):
    """Logs of independent Gamma(shape, rate) variables, in the shape of the last parameter.

    That parameter is also the starting point.
    """

    name = "log_gammas"
    signature = "(),(),(n)->(n)"

    def draw(self, rng: np.random.Generator, *parameters: Array) -> ArrayLike:
        shape, rate, typical = parameters
        return log_gamma_draws(rng, shape, typical.shape) - np.log(rate)

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        shape, rate, _ = parameters
        return pt.sum(shape * (value + pt.log(rate)) - rate * pt.exp(value) - pt.gammaln(shape))

    def start(self, *parameters: Tensor) -> Tensor:
        return parameters[-1]


class LogGammaMatrix(LogGammas):
    """A matrix of the logs of independent gamma variables."""

    name = "log_gamma_matrix"
    signature = "(),(),(m,n)->(m,n)"


class Lomax(Distribution):
    """The Lomax distribution, with a density ∝ (1 + x/scale)^(−shape − 1) on x > 0."""

    name = "lomax"
    signature = "(),()->()"
    transform = LogTransform()

    def draw(self, rng: np.random.Generator, *parameters: Array) -> ArrayLike:
        return parameters[1] * rng.pareto(parameters[0])

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        shape, scale = parameters
        inside = pt.log(shape / scale) - (shape + 1) * pt.log1p(value / scale)
        return pt.switch(value >= 0, inside, -np.inf)

    def start(self, *parameters: Tensor) -> Tensor:
        return parameters[1] * (2 ** (1 / parameters[0]) - 1)


class ScaledSigmoid(Distribution):
    """The distribution of high / (1 + e^(−z)), for a standard normal z."""

    name = "scaled_sigmoid"
    signature = "()->()"
    transform = Interval(bounds_fn=lambda *inputs: (0.0, inputs[-1]))

    def draw(self, rng: np.random.Generator, *parameters: Array) -> ArrayLike:
        return parameters[0] / (1 + np.exp(-rng.normal()))

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        (high,) = parameters
        z, slope = pt.log(value / (high - value)), high / (value * (high - value))
        inside = pt.log(slope) - (z**2 + np.log(2 * np.pi)) / 2
        return pt.switch((value > 0) & (value < high), inside, -np.inf)

    def start(self, *parameters: Tensor) -> Tensor:
        return parameters[0] / 2


def lomax(scale: float, shape: float = 2.0) -> Tensor:
    """The Lomax prior, with density ∝ (1 + x/scale)^(−shape − 1), as a PyMC `.dist()`."""
    return Lomax.dist(positive_number("shape", shape), positive_number("scale", scale))


def scaled_sigmoid(high: float) -> Tensor:
    """The prior high / (1 + e^(−z)) with a standard normal z, as a PyMC `.dist()`."""
    return ScaledSigmoid.dist(positive_number("high", high))


def log_gamma_draws(
    rng: np.random.Generator, shape: Array | float, size: int | tuple[int, ...] | None = None
) -> Array:
    """Draw logs of Gamma(shape, 1) variables, in a way that does not underflow at tiny shapes."""
    size = np.shape(shape) if size is None else size
    return np.log(rng.gamma(shape + 1, size=size)) - rng.exponential(size=size) / shape
