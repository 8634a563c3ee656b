"""A model's intensity as a function of one draw: all that the workflow knows of a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from pymc_intensity.events.checks import Array
from pymc_intensity.events.likelihood import Likelihood
from pymc_intensity.events.record import Record, product_points

Draws: TypeAlias = Mapping[str, Array]
"""Values of a model's variables, with the draws along the first axis."""

CURVES: dict[str, type["Curve"]] = {}


class RunawayError(RuntimeError):
    """A posterior has run away from the data. `result` holds PyMC's draws, without a curve."""

    result: Any = None


@dataclass(frozen=True, eq=False)
class Regimes:
    """By (draw, segment), when a segment starts and which of `names` it has; ∞ and −1 if unused."""

    names: list[str]
    times: Array
    forms: Array

    def segments(self, at: Array) -> Array:
        """By (draw, time), the segment that holds it."""
        return np.array([row.searchsorted(at, "right") - 1 for row in self.times])


@dataclass(frozen=True, eq=False)
class Curve(ABC):
    """Subclass this as a frozen dataclass, with a `kind` that saved results will name.

    The fields are arrays, or values that JSON can hold. Positions are offsets from the window's
    start, in the events' unit.
    """

    kind: ClassVar[str]
    latent: ClassVar[tuple[str, ...]] = ()
    """Variables whose convergence is judged through the curve that they make."""
    no_forecast: ClassVar[str] = "It describes the window alone."
    """Why the curve is not `continued`."""

    summarise: bool = field(default=False, kw_only=True)
    """Whether the cells' terms use two points a cell in place of each event."""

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

    def log_intensity_on_grid(self, draws: Draws, sides: tuple[Array, ...]) -> Array:
        """log λ at all combinations of one position per axis, in C order."""
        return self.log_intensity(draws, product_points(sides))

    def derived(self, draws: Draws, record: Record) -> dict[str, tuple[tuple[str, ...], Array]]:
        """Further variables for the result: their dimensions beyond the draws, and their values."""
        return {}

    def cautions(self, draws: Draws, record: Record) -> list[str]:
        """What these draws show to be wrong with the model's settings, each as a sentence."""
        return []

    def validate(self, draws: Draws, record: Record) -> None:  # noqa: B027
        """Raise a `RunawayError` if these draws must not be shown as a curve."""

    def at_events(self, draws: Draws, points: Array) -> tuple[Array, Array]:
        """The mean and variance of log λ at observed events, given each draw."""
        logs = self.log_intensity(draws, points)
        return logs, np.zeros_like(logs)

    def likelihood(self, record: Record) -> Likelihood:
        return Likelihood.of(record, record.cells.edges[0] if self.summarise else None)

    def cell_terms(self, record: Record) -> tuple[Callable[[Draws], Array], int]:
        """A function for each cell's log-likelihood, and how many numbers it handles per draw."""
        likelihood = self.likelihood(record)

        def terms(draws: Draws) -> Array:
            logs = self.log_intensity(draws, likelihood.points)
            return likelihood.terms(logs, self.integrals(draws, likelihood.edges))

        return terms, len(likelihood.points) + len(likelihood.piece_cells)

    def exact_loo(self, record: Record) -> Array | None:
        """Each cell's log predictive density given the others, where a closed form exists."""
        return None

    def known_loo(self, record: Record) -> tuple[Array, Array] | None:
        """Such densities and their Pareto k, if they need not be estimated from the draws."""
        exact = self.exact_loo(record)
        return None if exact is None else (exact, np.zeros(len(exact)))

    def steadied_terms(self, draws: Draws, record: Record, cells: Array) -> Array | None:
        """The `cells`' log-likelihoods, with what each cell alone decides integrated out."""
        return None

    def unsummarised(self) -> Self:
        """This curve with cell terms that visit every event, as suits events of any kind."""
        return replace(self, summarise=False) if self.summarise else self

    def is_latent(self, name: str) -> bool:
        return name in self.latent

    def regimes(self, draws: Draws) -> Regimes | None:
        """The forms that the curve passes through, if it has such."""
        return None

    def continued(
        self, draws: Draws, length: float, until: float, rng: np.random.Generator
    ) -> tuple["Curve", Draws]:
        """A curve and draws that hold from the window's `length` on to `until`."""
        raise NotImplementedError(self.no_forecast)

    def overdispersion(self, draws: Draws) -> Array | None:
        """By draw, a count's variance over its mean, less 1; None for Poisson counts."""
        return None

    @property
    def jumps(self) -> Array | None:
        """Edges between which every draw is constant, if there are such."""
        return None

    def pack(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """The fields: those that are arrays, and the rest."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        return arrays, {name: value for name, value in values.items() if name not in arrays}

    @classmethod
    def unpack(cls, arrays: dict[str, Array], fields: dict[str, Any]) -> Self:
        return cls(**{**arrays, **fields})


def unpacked(saved: dict[str, Any], arrays: dict[str, Array]) -> Curve:
    """The curve of a `kind` with these `fields` and arrays."""
    if saved["kind"] not in CURVES:
        raise ValueError(
            f"This result's curve, {saved['kind']!r}, is unknown: import the module defining it."
        )
    return CURVES[saved["kind"]].unpack(arrays, saved["fields"])


def value_of(name: str, draws: Draws, fixed: Mapping[str, float]) -> Array:
    """A hyperparameter in each draw, whether it was fixed or sampled."""
    if name in fixed:
        return np.full(len(next(iter(draws.values()))), float(fixed[name]))
    return np.ascontiguousarray(draws[name], dtype=float)


def thinned(draws: Draws, most: int | None) -> Draws:
    """At most `most` evenly spaced draws."""
    return {name: v[:: -(-len(v) // (most or len(v)))] for name, v in draws.items()}
