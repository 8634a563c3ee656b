"""What the maps by time and by type share: their grid, their hyperparameters and their step.

Either is a further factor of the additive model's rate, which shares the events out among places or
types. Its likelihood is conditional on the rest, so it has variables and a kernel of its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_intensity.custom_steps import PlacesStep
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Prior, Tensor
from pymc_intensity.custom_steps.log_linear.places.kernel import FieldsKernel, PlacesKernel
from pymc_intensity.custom_steps.log_linear.places.problem import Fields, PlaceCounts, TypeCounts
from pymc_intensity.custom_steps.log_linear.places.waves import Waves
from pymc_intensity.events import Events, checks
from pymc_intensity.events.space.lengths import isotropic_lengths
from pymc_intensity.models.builder import Builder, per_axis
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.priors import usual_prior

# The most pixels along one side of a map. A fit of so many takes minutes, and gigabytes.
MOST_BINS = 256


def check_options(options: Mapping[str, Any], known: tuple[str, ...]) -> None:
    if not isinstance(options, Mapping):
        raise ValueError(f"map_options must be a dictionary, not {options!r}.")
    if unknown := sorted(set(options) - set(known)):
        raise ValueError(f"map_options has {unknown[0]!r}, and here it takes {', '.join(known)}.")


def square_grid(pattern: Events, side: int) -> list[int]:
    """Return the size of a grid of about `side`² pixels, which are nearly square."""
    lengths = isotropic_lengths(pattern.record.lengths)
    return np.round(side * lengths / lengths.prod() ** 0.5).astype(int).tolist()


def chosen_bins(given: object, usual: list[int]) -> list[int]:
    sizes = per_axis("bins", given, usual)
    most = MOST_BINS if given is not None else None
    return [checks.positive_integer(f"map_options: {name}", n, most) for name, n in sizes.items()]


def field_graph(waves: Waves, weights: Tensor, layers: int) -> Tensor:
    """Return what `Waves.fields` does as a graph, for `weights` by (layer, wave)."""
    along, across = waves.factors
    table = pt.zeros((layers, along.shape[1] * across.shape[1]))
    table = pt.set_subtensor(table[:, pt.constant(waves.positions)], weights)
    half = pt.dot(table.reshape((-1, across.shape[1])), across.T).reshape((layers, -1, len(across)))
    by_column = half.transpose(0, 2, 1).reshape((-1, along.shape[1]))
    fields = pt.dot(by_column, along.T).reshape((layers, len(across), len(along)))
    return fields.transpose(0, 2, 1).reshape((layers, waves.pixels))


class Maps(ABC):
    """Adds the maps' variables to the builder's model, and later their kernel and their curve.

    A subclass's constructor sets the attributes below. The `priors` that it has not taken are left
    to the rest of the model.
    """

    terms: Tensor
    """Each cell's log-likelihood of the places or the types."""
    cell_factors: Tensor | float = 1.0
    """What the map multiplies each cell's expected count by."""
    data: PlaceCounts | TypeCounts
    settings: dict[str, Any]

    def __init__(self, builder: Builder, pattern: Events, priors: Mapping[str, Prior]) -> None:
        self.builder, self.pattern, self.priors_left = builder, pattern, dict(priors)
        self.lengths: list[float] = isotropic_lengths(pattern.record.lengths).tolist()
        self.hyper, self.state, self.fields = (
            dict[str, Hyperparameter](),
            list[Tensor](),
            list[Fields](),
        )

    def hyperparameter(self, name: str, usual: Prior) -> Tensor:
        """Add a hyperparameter with the user's prior, or else the `usual` one."""
        self.hyper[name] = self.builder.hyperparameter(name, self.priors_left.pop(name, usual))
        return self.hyper[name].tensor

    def amplitude(self, name: str, usual: float) -> Tensor:
        """Add an amplitude, whose prior shrinks away a field that the data do not show."""
        return self.hyperparameter(name, usual_prior(pm.HalfStudentT, 3, usual))

    def spreads(self, stem: str, waves: Waves, smoothness: float) -> Tensor:
        """Add a field's range and smoothness, and return its weights' spreads at amplitude 1."""
        usual_range = (self.pattern.area or 1.0) ** 0.5 / 4
        reach = self.hyperparameter(
            f"{stem}_range", usual_prior(pm.LogNormal, np.log(usual_range), 1)
        )
        self.builder.model.add_coord(f"{stem}_wave", np.arange(len(waves)))
        return waves.spreads(reach, self.hyperparameter(f"{stem}_smoothness", smoothness))

    def join_step(self, rest: Curve) -> None:
        """Put the maps' kernel beside that of the `rest` of the rate, if that has one."""
        builder, part = self.builder, self.builder.part
        if part.kernel is None:
            return
        part.curve = rest
        typical = {name: hyper.quantile(0.5) for name, hyper in self.hyper.items()}
        fields = FieldsKernel(self.data, self.fields, typical)
        kernel = PlacesKernel(part.rate(builder.model, builder.priors), fields)
        builder.use_step(
            PlacesStep, kernel, part.state + self.state, [*part.hyper, *self.hyper.values()]
        )

    @abstractmethod
    def curve(self, rest: Curve) -> Curve:
        """Return the whole model's curve, given that of the `rest` of the rate."""
