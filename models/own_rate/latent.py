"""Provide `latent`, which puts a zoo model's prior on a curve in the user's own model.

The zoo model is built without its likelihood, and its variables move into the user's model under a
prefix. Its rate f(t) = exp(log_rate(t)) can then be evaluated at any fixed times or places.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Tensor
from pymc_intensity.events import Events
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.builder import Builder, checked_events
from pymc_intensity.models.own_rate.use import CurveUse
from pymc_intensity.models.part import Part
from pymc_intensity.models.recipe import LOOKING_BACK, ZOO, embedded


@dataclass(eq=False)
class Latent:
    """A curve with a zoo model's prior. Call it with the times, or x and y, that a rate is given.

    `variables` has the model's variables by their names in the zoo's model, and `uses` the observed
    rates that hold the curve.
    """

    name: str
    model: str
    events: Events
    options: dict[str, Any]
    part: Part
    variables: dict[str, Tensor]
    uses: list[CurveUse] = field(default_factory=list)

    def __call__(self, *positions: Any) -> Tensor:
        axis = self.events.axis
        if len(positions) != axis.ndim:
            raise ValueError(
                f"{self.name} takes {axis.ndim} coordinates, and was given {len(positions)}."
            )
        if any(isinstance(position, pt.TensorVariable) for position in positions):
            raise TypeError(
                f"{self.name} takes plain numbers, such as t or t % 24 within a rate, and no "
                "PyTensor expression: it cannot be shifted or stretched by a variable."
            )
        columns = np.broadcast_arrays(*(np.asarray(position, float) for position in positions))
        coordinates = np.column_stack([column.ravel() for column in columns])
        points = replace(axis, origin=None).offsets(f"What {self.name} was given", coordinates)
        rates = pt.exp(self.part.log_rate(points))
        rates = rates if columns[0].ndim == 1 else rates.reshape(columns[0].shape)
        rates.tag.intensity_latent = self, points
        return rates

    def __repr__(self) -> str:
        return f"<latent curve {self.name!r}, with the prior of {self.model}>"

    def rebuilt_for(self, seen: Record) -> tuple[Builder, Part]:
        """Build the same zoo model again, with a kernel for the data `seen`."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the first gave them
            return _built(self.model, self.events, seen, self.options)

    def in_user_model(self, hyper: Hyperparameter) -> Hyperparameter:
        """Return a hyperparameter of the rebuilt model with the user's model's variable in it."""
        if hyper.variable is None:
            return hyper
        return Hyperparameter(variable=self.variables[hyper.variable.name], row=hyper.row)

    @property
    def hidden(self) -> list[str]:
        """The variables whose convergence is judged through the rate."""
        return [v.name for name, v in self.variables.items() if self.part.curve.is_latent(name)]


def calls_in(graph: Tensor) -> dict[Tensor, tuple[Latent, Array]]:
    """Return the graph's nodes that hold a latent curve, each with that curve and its points."""
    tags = ((node, getattr(node.tag, "intensity_latent", None)) for node in ancestors([graph]))
    return {node: tag for node, tag in tags if tag is not None}


def _built(
    model: str, events: Events, seen: Record, options: Mapping[str, Any]
) -> tuple[Builder, Part]:
    builder = Builder("latent", events, dimensions=(1, 2, 3))
    return builder, embedded(builder, model, seen, options, piloted=True)


def latent(name: str, events: Events, model: str, **options: Any) -> Latent:
    """Add a zoo model's prior to the current `pm.Model`, and return its curve as a function.

    Use that function within the rate that you give to `observe`. Where the rate is the curve times
    something plus something else, the zoo model's own step samples the curve, and elsewhere NUTS.

    Parameters
    ----------
    name : str
        The variables are named by it, as in "slow::heights".
    events : Events
        They give the curve its window and its default priors. They are not observed.
    model : str
        The name of a model of the zoo.
    **options
        For that model.

    Examples
    --------
    >>> from pymc_intensity import datasets
    >>> with pm.Model() as model:
    ...     slow = latent("slow", datasets.coal(), "gamma_chain", bins=20)
    >>> model.free_RVs
    [slow::smoothness, slow::heights]
    """
    outer = current_model("latent")
    if not isinstance(name, str) or not name or "/" in name:
        raise ValueError(f"name must be text without a slash, not {name!r}.")
    if model not in (usable := [zoo_name for zoo_name in ZOO if zoo_name not in LOOKING_BACK]):
        raise ValueError(f"model must be one of {', '.join(usable)}, not {model!r}.")
    if options.pop("overdispersed", False) or options.pop("overdispersion", None) is not None:
        raise ValueError("A latent curve is a rate alone, and has no overdispersion.")
    if any(existing.startswith(outer.name_for(f"{name}::x")[:-1]) for existing in outer.named_vars):
        raise ValueError(f"This model has a latent curve named {name!r} already.")
    builder, part = _built(model, events, checked_events(events).record, options)
    if not hasattr(part, "log_rate"):
        raise ValueError(f"With these options, {model} has no rate that could stand in another.")
    return Latent(name, model, events, options, part, _adopted(builder.model, outer, name))


def current_model(function: str) -> pm.Model:
    """Return the enclosing `pm.Model`, or raise a TypeError that names the calling `function`."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise TypeError(f"{function} adds to a model: call it within `with pm.Model():`.")
    return model


def _adopted(inner: pm.Model, outer: pm.Model, prefix: str) -> dict[str, Tensor]:
    """Move the inner model's variables into the outer one, and return them by their old names.

    Their names and dimensions get the prefix.
    """
    adopted = {}
    for variable in [*inner.free_RVs, *inner.deterministics]:
        name, dims = variable.name, inner.named_vars_to_dims.get(variable.name, ())
        outer.add_coords({f"{prefix}::{dim}": inner.coords[dim] for dim in dims})
        named = {"name": f"{prefix}::{name}", "dims": [f"{prefix}::{d}" for d in dims] or None}
        if variable in inner.free_RVs:
            transform, start = (
                inner.rvs_to_transforms[variable],
                inner.rvs_to_initial_values[variable],
            )
            adopted[name] = outer.register_rv(
                variable, default_transform=transform, initval=start, **named
            )
        else:
            adopted[name] = pm.Deterministic(var=variable, model=outer, **named)
            vars(adopted[name].tag).pop("intensity_value", None)  # which reads the former names
    return adopted
