"""A model's intensity as a function of one draw: all that the workflow knows of a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, TypeAlias

import numpy as np

from pymc_intensity.events.checks import Array
from pymc_intensity.events.likelihood import Likelihood
from pymc_intensity.events.record import Record

Draws: TypeAlias = Mapping[str, Array]
"""Values of a model's variables, with the draws along the first axis."""

CURVES: dict[str, type["Curve"]] = {}


@dataclass(frozen=True, eq=False)
class Curve(ABC):
    """Subclass this as a frozen dataclass, with a `kind` that saved results will name.

    The fields are arrays, or values that JSON can hold. Positions are offsets from the window's
    start, in the events' unit.
    """

    kind: ClassVar[str]
    latent: ClassVar[tuple[str, ...]] = ()
    """Variables whose convergence is judged through the curve that they make."""

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            CURVES[cls.kind] = cls

    @property
    @abstractmethod
    def variables(self) -> tuple[str, ...]:
        """The names of the variables that the other methods read from `draws`."""

    @abstractmethod
    def log_intensity(self, draws: Draws, points: Array) -> Array:
        """log λ at (n, d) points, with shape (draws, n)."""

    @abstractmethod
    def integrals(self, draws: Draws, edges: tuple[Array, ...]) -> Array:
        """∫ λ over the boxes of the product of `edges`, in C order, with shape (draws, boxes)."""

    def cell_terms(self, record: Record) -> tuple[Callable[[Draws], Array], int]:
        """A function for each cell's log-likelihood, and how many numbers it handles per draw."""
        likelihood = Likelihood.of(record)

        def terms(draws: Draws) -> Array:
            logs = self.log_intensity(draws, likelihood.points)
            return likelihood.terms(logs, self.integrals(draws, likelihood.edges))

        return terms, len(likelihood.points) + len(likelihood.piece_cells)

    def exact_loo(self, record: Record) -> Array | None:
        """Each cell's log predictive density given the others, where a closed form exists."""
        return None

    @property
    def jumps(self) -> Array | None:
        """Edges between which every draw is constant, if there are such."""
        return None

    def pack(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """The fields: those that are arrays, and the rest."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        return arrays, {name: value for name, value in values.items() if name not in arrays}
