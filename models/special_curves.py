"""What the workflow asks of the two special kinds of curve: a self-exciting one, and a panel's.

The workflow imports no family of models. It recognises these curves by the classes here.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import shapely

from pymc_intensity._types import Array
from pymc_intensity.events import Events, Panel
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Outlook


class Simulated(NamedTuple):
    """Sorted times with their marks and replicates, and whether a cascade was cut short."""

    times: Array
    marks: Array | None
    owners: Array
    capped: bool


class Triggering(ABC):
    """A rate that is a background plus what earlier events add."""

    @property
    @abstractmethod
    def background(self) -> Curve: ...

    @abstractmethod
    def triggered(self) -> Callable[[Draws], Array]:
        """A function for each event's probability of having a parent."""

    @abstractmethod
    def kernel(self, draws: Draws, lags: Array) -> Array:
        """By (draw, lag), the rate that an average event adds."""

    @abstractmethod
    def children(self, draws: Draws, lags: Array) -> Array:
        """The `kernel`'s integrals up to the lags."""

    @abstractmethod
    def branching(self, draws: Draws) -> Array:
        """By draw, the mean children of an event."""

    @abstractmethod
    def simulated(self, draw: Draws, edges: Array, rng: np.random.Generator) -> Simulated:
        """The window anew, under one draw whose background is taken as even between `edges`."""


class Cascading(ABC):
    """The future of a `Triggering` curve."""

    @abstractmethod
    def chance_from(self, draws: Draws, magnitude: float) -> tuple[Array, Array]:
        """By draw, the chance of an event of at least this magnitude; and whether it was capped."""


class PanelRates(ABC):
    """The rates of a panel's series, which are constant between the curve's `jumps`.

    As one curve it is their mean, and its events are the panel's total. `s` is a series's place.
    """

    @property
    @abstractmethod
    def names(self) -> list[Any]: ...

    @property
    @abstractmethod
    def panel(self) -> Panel: ...

    @property
    @abstractmethod
    def jumps(self) -> Array: ...

    @property
    @abstractmethod
    def cells(self) -> tuple[Array, Array]:
        """By (series, step), the counts and the exposure."""

    @property
    def observed(self) -> Array:
        counts, exposure = self.cells
        return (exposure > 0) | (counts > 0)

    @property
    @abstractmethod
    def borders(self) -> list[shapely.Geometry] | None:
        """Each series's region, if they were given as polygons."""

    @abstractmethod
    def step_rates(self, draws: Draws, s: int) -> Array:
        """By (draw, step)."""

    @abstractmethod
    def overdispersions(self, draws: Draws) -> Array | None:
        """By (draw, series); None for Poisson counts."""

    @abstractmethod
    def subset(self, places: list[int]) -> Curve:
        """The curve of these series alone, in this order."""

    @abstractmethod
    def one_series(self, draws: Draws, s: int) -> tuple[Events, Curve, Draws]:
        """Its events as they were given, with an ordinary curve on their own axis."""

    @abstractmethod
    def future_edges(self, outlook: Outlook) -> Array: ...

    @abstractmethod
    def future_rates(
        self,
        draws: Draws,
        outlook: Outlook,
        tables: list[Covariates | None],
        rng: np.random.Generator,
    ) -> Array:
        """By (draw, series, step between the `future_edges`), given each series's covariates."""

    @abstractmethod
    def as_prior(self, draws: Draws) -> str:
        """As JSON, all that a further series needs to know of the panel."""

    @property
    @abstractmethod
    def cycles(self) -> list[str]:
        """Their names."""

    @abstractmethod
    def steps_over(self, longer: Panel) -> Array:
        """The edges of steps like its own, for a longer record of the same series."""

    @abstractmethod
    def shared_factors(self, draws: Draws) -> tuple[Array, Array]:
        """By step, what moves all the series: their trend and jumps, and their noise and shocks."""

    @abstractmethod
    def usual_rates(
        self, draws: Draws, axis: Axis, edges: Array, tables: list[Covariates | None]
    ) -> Array:
        """By (series, step between `edges`): the mean level, cycles and covariates' effects.

        `tables` has each series's covariates. Any beyond its own series get the shared effects.
        """
