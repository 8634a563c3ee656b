"""Define a continuous-time Markov chain's path and transition probabilities as random variables."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Apply

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Tensor
from pymc_intensity.custom_steps.markov.density import FROM_GAMMA, SHARED
from pymc_intensity.models.distributions import Distribution, log_gamma_draws


def draw_visits(
    rng: np.random.Generator,
    span: tuple[float, float],
    form: int,
    leave: Array,
    transitions: Array,
    options: Array,
    choices: Array,
    capacity: int,
) -> list[tuple[float, int, float]]:
    """Draw the visits that follow one to `form` within `span`, as rows of a path.

    A ValueError is raised if their number reaches `capacity`.
    """
    rows, (time, end) = [], span
    while (time := time + rng.exponential() / leave[form]) < end:
        bounds = transitions[form].cumsum()
        form = int(bounds.searchsorted(rng.random() * bounds[-1], "right"))
        rows.append((time, form, draw_start(rng, options[form], choices[form])))
        if len(rows) >= capacity:
            raise ValueError(
                f"A drawn path has more than {capacity:,} segments, which is its capacity. "
                "Lower the leaving rates, shorten the stretch of time, or raise capacity=."
            )
    return rows


def draw_start(rng: np.random.Generator, options: int, choices: Array) -> float:
    """Draw a visit's starting value: from a gamma, from a grid, or 0 if all visits share one."""
    if options == FROM_GAMMA:
        return max(rng.gamma(choices[0]) / choices[1], 1e-300)
    return 0.0 if options == SHARED else choices[rng.integers(options)]


def padded(rows: Any, capacity: int, length: float) -> Array:
    """Return a path of `capacity` rows, whose unused ones start at `length` and have form −1."""
    path = np.tile([length, -1.0, 0.0], (capacity, 1))
    path[: len(rows)] = rows
    return path


class Path(Distribution):
    """The distribution of a path, whose rows are (start time, form, fresh starting value).

    The last parameter is the path from which sampling starts. The density is with respect to
    Lebesgue measure on the jump times and the gamma levels.
    """

    name = "markov_path"
    signature = "(k),(k,k),(k),(k),(k,g),(),(n,c)->(n,c)"

    def make_node(self, *inputs: Any) -> Apply:
        """Leave the number of rows open, so that PyMC takes a result's paths without padding."""
        node = super().make_node(*inputs)
        generator, path = node.outputs
        shape = (*path.type.shape[:-2], None, path.type.shape[-1])
        return Apply(self, node.inputs, [generator.type(), path.type.clone(shape=shape)()])

    def draw(self, rng: np.random.Generator, *parameters: Array) -> ArrayLike:
        leave, transitions, initial, options, choices, end, example = parameters
        length = float(end)
        form = rng.choice(len(initial), p=initial)
        first = 0.0, form, draw_start(rng, options[form], choices[form])
        chain = leave, transitions, options, choices, len(example)
        return padded([first, *draw_visits(rng, (0, length), form, *chain)], len(example), length)

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        leave, transitions, initial, options, choices, length, _ = parameters
        used, forms = value[:, 1] >= 0, pt.maximum(value[:, 1], 0).astype("int64")
        stays = pt.concatenate([value[1:, 0], pt.stack([length])]) - value[:, 0]
        jumps = leave[forms[:-1]] * transitions[forms[:-1], forms[1:]]
        gamma = used & pt.eq(options[forms], FROM_GAMMA)
        level, shape, rate = (
            pt.switch(gamma, x, 1.0) for x in (value[:, 2], choices[forms, 0], choices[forms, 1])
        )
        levels = shape * pt.log(rate * level) - pt.gammaln(shape) - pt.log(level) - rate * level
        starts = pt.switch(gamma, levels, -pt.log(pt.maximum(options[forms], 1).astype("float64")))
        total = pt.log(initial[forms[0]]) + pt.log(pt.switch(used[1:], jumps, 1.0)).sum()
        total += pt.sum(used * (starts - leave[forms] * stays))
        ordered = (
            used[0] & pt.eq(value[0, 0], 0) & pt.all(stays >= 0) & pt.all(used[1:] <= used[:-1])
        )
        return pt.switch(ordered, total, -np.inf)

    def start(self, *parameters: Tensor) -> Tensor:
        return parameters[-1]


class Transitions(Distribution):
    """Independent Dirichlet rows. A concentration of 0 rules that transition out."""

    name = "transition_rows"
    signature = "(k,k)->(k,k)"

    def draw(self, rng: np.random.Generator, *parameters: Array) -> ArrayLike:
        allowed = parameters[0] > 0
        logs = np.where(allowed, log_gamma_draws(rng, parameters[0] + ~allowed), -np.inf)
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        (shapes,) = parameters
        safe, probabilities = (pt.switch(shapes > 0, x, 1.0) for x in (shapes, value))
        inside = (safe - 1) * pt.log(probabilities) - pt.gammaln(safe)
        return inside.sum() + pt.gammaln(shapes.sum(axis=1)).sum()

    def start(self, *parameters: Tensor) -> Tensor:
        return parameters[0] / parameters[0].sum(axis=1, keepdims=True)
