"""This module holds `Curve`, a model's intensity as a function of one draw.

A curve is all that the workflow knows of a model. A result stores its kind and its fields, from
which it is rebuilt on loading. `curve_roles` describes most of its methods.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.negative_binomial import draw_counts
from pymc_intensity.events import Events
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.curve_roles import Draws, Reporting, Scoring
from pymc_intensity.models.curve_values import Outlook

# Each subclass of `Curve`, by the kind under which a result stores it.
CURVES: dict[str, type["Curve"]] = {}
# For each kind that only older fits have, a function from its arrays and fields to today's curve.
FORMER_KINDS: dict[str, Callable[[dict[str, Array], dict[str, Any]], "Curve"]] = {}


class RunawayError(RuntimeError):
    """A posterior has run away from the data. `result` holds PyMC's draws, without a curve."""

    result: Any = None


class Forecasting:
    """The curve beyond the window. By default it has no future."""

    no_forecast: ClassVar[str] = "It describes the window alone."
    """Why the curve is not `continued`."""

    @property
    def has_future(self) -> bool:
        """Whether the curve can forecast, which it does by defining one of the two methods
        below.
        """
        kind, base = type(self), Forecasting
        return kind.continued is not base.continued or kind.projected is not base.projected

    def continued(
        self, draws: Draws, length: float, until: float, rng: np.random.Generator
    ) -> tuple["Curve", Draws]:
        """Return a curve and draws that hold from the window's `length` on to `until`."""
        raise NotImplementedError(self.no_forecast)

    def projected(
        self, draws: Draws, outlook: Outlook, rng: np.random.Generator
    ) -> tuple["Curve", Draws]:
        """Continue the curve into the `outlook`.

        Override this in place of `continued` if the curve needs the future's dates or covariates.
        """
        return self.continued(draws, outlook.start, outlook.end, rng)


@dataclass(frozen=True, eq=False)
class Curve(Scoring, Forecasting, Reporting):
    """Subclass this as a frozen dataclass, with a `kind` that saved results will name.

    Give it `variables`, `log_intensity` and `integrals`; all else has a default. The fields are
    arrays, or values that JSON can hold. Positions are offsets from the window's start, in the
    events' unit.
    """

    kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            CURVES[cls.kind] = cls
        if "steadied_terms" in vars(cls) and "marginal_terms" not in vars(cls):
            cls.marginal_terms = cls.steadied_terms  # type: ignore[assignment]

    def steadied_terms(self, draws: Draws, record: Record, cells: Array) -> Array | None:
        # The name under which `marginal_terms` was first released.
        overridden = type(self).steadied_terms is not Curve.steadied_terms
        return None if overridden else self.marginal_terms(draws, record, cells)

    def given(self, events: Events) -> "Curve":
        """Return this curve as other events, or their covariates, would drive it."""
        return self

    def drawn_counts(
        self, draws: Draws, edges: Array, expected: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw a forecast's counts between `edges`. Also return which draws had to be capped."""
        return draw_counts(rng, expected, self.overdispersion(draws)), np.zeros(len(expected), bool)

    def pack(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """Return the fields for storing: those that are arrays, and the rest."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        return arrays, {name: value for name, value in values.items() if name not in arrays}

    @classmethod
    def unpack(cls, arrays: dict[str, Array], fields: dict[str, Any]) -> Self:
        """Rebuild the curve from what `pack` returned."""
        return cls(**{**arrays, **fields})


@dataclass(frozen=True, eq=False)
class PreparedCurve(Curve):
    """A curve that defines `evaluator` and `integrator`, which serve many batches of draws."""

    @abstractmethod
    def evaluator(self, points: Array) -> Callable[[Draws], Array]: ...

    @abstractmethod
    def integrator(self, edges: tuple[Array, ...]) -> Callable[[Draws], Array]: ...

    def log_intensity(self, draws: Draws, points: Array) -> Array:
        return self.evaluator(points)(draws)

    def integrals(self, draws: Draws, edges: tuple[Array, ...]) -> Array:
        return self.integrator(edges)(draws)


def unpacked(saved: dict[str, Any], arrays: dict[str, Array]) -> Curve:
    """Rebuild a curve from its `saved` kind and fields, and its arrays."""
    if saved["kind"] in FORMER_KINDS:
        return FORMER_KINDS[saved["kind"]](arrays, saved["fields"])
    if saved["kind"] not in CURVES:
        raise ValueError(
            f"This result's curve, {saved['kind']!r}, is unknown: import the module defining it."
        )
    return CURVES[saved["kind"]].unpack(arrays, saved["fields"])


def value_of(name: str, draws: Draws, fixed: Mapping[str, float]) -> Array:
    """Return a hyperparameter's value in each draw, whether it was fixed or sampled."""
    if name in fixed:
        return np.full(len(next(iter(draws.values()))), float(fixed[name]))
    return np.ascontiguousarray(draws[name], dtype=float)


def thinned(draws: Draws, most: int | None) -> Draws:
    """Return at most `most` evenly spaced draws."""
    return {name: v[:: -(-len(v) // (most or len(v)))] for name, v in draws.items()}
