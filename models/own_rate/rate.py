"""Evaluate a user's rate function λ(t; θ): as a graph at any positions, or for draws of θ.

The module also makes the trial draws of θ on which a rate is checked before it is sampled.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Tensor
from pymc_intensity.events.axis import Axis
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.distributions import Distribution

# The number of trial draws after the starting point. It is a judgement.
PRIOR_DRAWS = 40


def coordinates(axis: Axis, points: Array) -> list[Array]:
    """Return (n, d) offsets as the coordinates that the user's function takes.

    With datetimes, the offsets are passed as they are.
    """
    return [points[:, 0].copy()] if axis.dated else list(axis.places(points).T)


@dataclass(frozen=True, eq=False)
class UserRate:
    """A user's rate `function`, with the axis of its arguments and the model of its variables."""

    function: Callable[..., Any]
    axis: Axis
    model: pm.Model

    def graph(self, points: Array) -> Tensor:
        """Return the rate at (n, d) offsets as a graph, after checking its type and shape."""
        with self.model:
            returned = self.function(*coordinates(self.axis, points))
        try:
            rates = pt.as_tensor(returned)
        except (TypeError, NotImplementedError):
            raise TypeError(
                f"rate must return numbers or a PyTensor expression, not {type(returned).__name__}."
            ) from None
        if rates.ndim > 1 or (rates.ndim and rates.type.shape[0] not in (None, 1, len(points))):
            raise ValueError(
                f"rate must return one value for each of the {len(points):,} positions that it is "
                f"given, or one for all, and returned the shape {rates.type.shape}."
            )
        return rates

    def values(self, points: Array, draws: Draws) -> Array:
        """Return the rate by (draw, point)."""
        return evaluated(self.model, [self.graph(points)], draws, len(points))[0]

    def place(self, point: Array) -> str:
        """Return a point's position as text for a message."""
        labels = [self.axis.labels(point[k : k + 1], k)[0] for k in range(len(point))]
        return ", ".join(str(x) if self.axis.dated else f"{x:.6g}" for x in labels)


def inputs_of(model: pm.Model, graphs: list[Tensor]) -> list[Tensor]:
    """Return the model's free variables that enter these graphs directly."""
    reached = set(ancestors(graphs, blockers=model.basic_RVs))
    return [variable for variable in model.free_RVs if variable in reached]


def evaluated(model: pm.Model, graphs: list[Tensor], draws: Draws, size: int) -> list[Array]:
    """Return each graph's values by (draw, position).

    The graphs run too few times to be worth compiling. A draw from a prior can be too extreme to
    compute with, and then gives NaN.
    """
    inputs = inputs_of(model, graphs)
    data = {rv: model.rvs_to_values[rv].astype(rv.dtype) for rv in model.observed_RVs}
    graphs = graph_replace(graphs, data, strict=False)
    function = pytensor.function(inputs, graphs, mode="FAST_COMPILE", allow_input_downcast=True)
    values = np.full((len(graphs), len(next(iter(draws.values()))), size), np.nan)
    for s in range(values.shape[1]):
        with np.errstate(all="ignore"), warnings.catch_warnings(), suppress(np.linalg.LinAlgError):
            warnings.simplefilter("ignore", RuntimeWarning)
            for k, output in enumerate(function(*(draws[variable.name][s] for variable in inputs))):
                values[k, s] = output
    return list(values)


def trial_draws(model: pm.Model) -> Draws:
    """Return the model's starting point, followed by values that its variables may well take.

    Those are draws from the prior, without regard to any potential. If the prior cannot be drawn
    from, as a flat one cannot, they are the starting point with PyMC's usual jitter.
    """
    variables = model.free_RVs
    if not variables:
        raise ValueError("The model has no variables yet. Add those of the rate before observe.")
    start = make_initial_point_fn(model=model, return_transformed=False)(0)
    try:
        with np.errstate(all="ignore"):
            trials = pm.draw(variables, PRIOR_DRAWS, random_seed=0, mode="FAST_COMPILE")
    except NotImplementedError:
        # Our own distributions include hidden paths, which any jitter would make impossible.
        smooth = {v for v in variables if not isinstance(v.owner.op, Distribution)}
        jittered = make_initial_point_fn(model=model, jitter_rvs=smooth, return_transformed=False)
        points = [jittered(seed) for seed in range(PRIOR_DRAWS)]
        trials = [np.array([point[variable.name] for point in points]) for variable in variables]
    return {
        variable.name: np.concatenate([np.asarray(start[variable.name])[None], values])
        for variable, values in zip(variables, trials, strict=True)
    }


def are_prior_draws(model: pm.Model) -> bool:
    """Return whether the `trial_draws` follow the model's prior, which potentials would reshape."""
    is_flat = (isinstance(v.owner.op, pm.Flat | pm.HalfFlat) for v in model.free_RVs)
    return not model.potentials and not any(is_flat)
