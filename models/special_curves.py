"""Define what the workflow asks of special curves: those of panels, of maps, and others.

The workflow imports no family of models. It recognises these curves by the classes here, so such a
curve inherits from `Curve` and from one of them.

Throughout, `draws` maps the curve's variables to arrays whose first axis is the draw. Times are
offsets from the window's start, in the events' unit.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely

from pymc_intensity._types import Array
from pymc_intensity.events import Events, Panel
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.storage.spells import Spells
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Outlook


class Simulated(NamedTuple):
    """The events of one simulated window.

    `times` are sorted. `marks` are their magnitudes, or None if the model has none, and `owners`
    are the indices of their replicates. `capped` says whether a cascade was cut short for its size.
    """

    times: Array
    marks: Array | None
    owners: Array
    capped: bool


class Triggering(ABC):
    """The role of a curve whose rate is a background plus what earlier events add.

        λ(t) = μ(t) + Σ g(t − tᵢ), over the events with tᵢ < t

    μ is the `background` and g the `kernel`. The curve holds the events that it was fitted to.
    """

    @property
    @abstractmethod
    def background(self) -> Curve:
        """The curve μ of the events that no earlier one caused. It reads the same draws."""

    @abstractmethod
    def triggered(self) -> Callable[[Draws], Array]:
        """Return a function from draws to each event's probability of having been triggered.

        Its result is 1 − μ(tᵢ)/λ(tᵢ), by (draw, event), for the window's events in order of time.
        """

    @abstractmethod
    def kernel(self, draws: Draws, lags: Array) -> Array:
        """Return g, the rate that one event adds after each of the `lags`, by (draw, lag).

        If it depends on the event's magnitude, it is averaged over the fitted magnitudes.
        """

    @abstractmethod
    def children(self, draws: Draws, lags: Array) -> Array:
        """Return the integral of g from 0 to each of the `lags`, by (draw, lag).

        That is the expected number of an event's direct children within the lag.
        """

    @abstractmethod
    def branching(self, draws: Draws) -> Array:
        """Return the branching ratio, the mean number of an event's direct children, by draw."""

    @abstractmethod
    def simulated(self, draw: Draws, edges: Array, rng: np.random.Generator) -> Simulated:
        """Simulate new events for the whole window and all its replicates.

        `draw` holds one draw, with a first axis of length 1. The background may be taken as
        constant between the `edges`, which span the window.
        """


class Cascading(ABC):
    """The role of the curve that a `Triggering` curve's `projected` returns as its future."""

    @abstractmethod
    def chance_from(self, draws: Draws, magnitude: float) -> tuple[Array, Array]:
        """Return the probability of an event of at least this magnitude within the forecast.

        The second array says whether the draw's cascade was cut short. Both are by draw.
        """


class PanelRates(ABC):
    """The role of a curve that holds the rates of all the series of a panel.

    The rates are constant on common *steps*, which lie between the curve's `jumps`. Used as one
    ordinary curve it gives their mean, and its events are the panel's total. `s` is always the
    index of a series in `names`.
    """

    @property
    @abstractmethod
    def names(self) -> list[Any]:
        """The series' names, in the order of every array by series."""

    @property
    @abstractmethod
    def panel(self) -> Panel:
        """The data that were fitted."""

    @property
    @abstractmethod
    def jumps(self) -> Array:
        """The edges of the steps, from the window's start to its end."""

    @property
    @abstractmethod
    def cells(self) -> tuple[Array, Array]:
        """The observed counts and the exposure, both by (series, step)."""

    @property
    def observed(self) -> Array:
        """Whether each series was observed on each step, by (series, step)."""
        counts, exposure = self.cells
        return (exposure > 0) | (counts > 0)

    @property
    @abstractmethod
    def borders(self) -> list[shapely.Geometry] | None:
        """Each series's region, or None unless the neighbours were given as polygons."""

    @abstractmethod
    def step_rates(self, draws: Draws, s: int) -> Array:
        """Return the rate of series `s` for a unit of exposure, by (draw, step)."""

    @abstractmethod
    def overdispersions(self, draws: Draws) -> Array | None:
        """Return the overdispersion φ by (draw, series), or None if the counts are Poisson."""

    @abstractmethod
    def subset(self, places: list[int]) -> Curve:
        """Return the panel's curve for only the series with these indices, in this order.

        The caller selects the same series from the draws.
        """

    @abstractmethod
    def one_series(self, draws: Draws, s: int) -> tuple[Events, Curve, Draws]:
        """Return series `s` as if it had been fitted alone.

        That is its events as they were given, an ordinary curve on their own axis, and that curve's
        draws.
        """

    @abstractmethod
    def future_edges(self, outlook: Outlook) -> Array:
        """Return the edges of the steps on which the rates are constant during the `outlook`."""

    @abstractmethod
    def future_rates(
        self,
        draws: Draws,
        outlook: Outlook,
        tables: list[Covariates | None],
        rng: np.random.Generator,
    ) -> Array:
        """Draw the future rates, by (draw, series, step between the `future_edges`).

        `tables` has each series's future covariates. What the series share must be drawn once for
        all of them in each draw, so that their sums have the right uncertainty.
        """

    @abstractmethod
    def as_prior(self, draws: Draws) -> str:
        """Return as JSON all that a further series needs to take the panel as its prior.

        The result stores this text, and `PanelPrior` hands it back to the model.
        """

    @property
    @abstractmethod
    def cycles(self) -> list[str]:
        """The names of the model's cycles, such as "week"."""

    @abstractmethod
    def steps_over(self, longer: Panel) -> Array:
        """Return the edges of steps like the curve's own, for a longer record of its series."""

    @abstractmethod
    def shared_factors(self, draws: Draws) -> tuple[Array, Array]:
        """Return two factors by step that multiply every series's rate, at the posterior mean.

        The first is the shared trend with its jumps, and the second the shared noise with its
        shocks.
        """

    @abstractmethod
    def usual_rates(
        self, draws: Draws, axis: Axis, edges: Array, tables: list[Covariates | None]
    ) -> Array:
        """Return the rates that the level, cycles and covariates alone give, by (series, step).

        They use the effects' posterior means, and leave out the `shared_factors` and each series's
        own noise. The steps lie between `edges` on `axis`. `tables` has each series's covariates,
        and any tables beyond the panel's own series get the shared effects.
        """


class SubjectRates(ABC):
    """The rates of subjects with recurrent events: a baseline, times exp(x · β), times a frailty.

    As one curve it is the mean rate of the subjects at risk. Its events are all the subjects'
    together, which are a Poisson process with that rate. Its cells are the subjects.
    """

    @property
    @abstractmethod
    def has_frailty(self) -> bool: ...

    @property
    @abstractmethod
    def spells(self) -> Spells: ...

    @property
    @abstractmethod
    def baseline(self) -> Curve:
        """The rate at which x · β is zero, which is at the covariates' means."""

    @abstractmethod
    def frailty_variance(self, draws: Draws) -> Array:
        """Return θ by draw, which is 0 for a model without frailty."""

    @abstractmethod
    def log_risks(self, draws: Draws, spells: Array) -> Array:
        """Return x · β in the spells that have these indices, by (draw, spell)."""

    @abstractmethod
    def log_risks_at(self, draws: Draws, table: Covariates | None, rows: int) -> Array:
        """Return x · β by (draw, row), for a table of other covariates."""

    @abstractmethod
    def hazards(self) -> Callable[[Draws], Array]:
        """Return a function for each subject's expected count at a frailty of 1, by draw."""

    @abstractmethod
    def one_subject(self, draws: Draws, s: int) -> tuple[Events, Curve, Draws]:
        """Return the events of the subject at index `s`, with an ordinary curve and its draws."""


class MovingMap(ABC):
    """The role of a curve whose events have places as well as times.

    Used as one ordinary curve, it is the total rate over the region. The map is constant on each
    *site*, a box between the `site_edges` in C order, and between the `time_edges`. Places are
    offsets on the axis of the events' pattern. Densities are per unit of area and of population.
    """

    @property
    @abstractmethod
    def total(self) -> Curve:
        """The curve of the total rate alone."""

    @property
    @abstractmethod
    def site_edges(self) -> tuple[Array, ...]: ...

    @property
    @abstractmethod
    def time_edges(self) -> Array: ...

    @property
    @abstractmethod
    def work(self) -> int:
        """About how many numbers the functions below handle for each draw."""

    @abstractmethod
    def log_densities(self, times: Array, points: Array) -> Callable[[Draws], Array]:
        """Return a function for the log-density of each place given its time, by (draw, point)."""

    @abstractmethod
    def maps(self, draws: Draws, times: Array, amounts: Array, groups: Array) -> Iterator[Array]:
        """Yield for each group from 0 on the sum of its times' densities, by (draw, site).

        Each of the `times` counts with its `amounts`, which are by (draw, time).
        """


class TypeShares(ABC):
    """The role of a curve whose points have types. As one ordinary curve, it is the rate of all."""

    @property
    @abstractmethod
    def shared(self) -> Curve:
        """The curve of the shared map alone."""

    @abstractmethod
    def log_shares(self, points: Array) -> Callable[[Draws], Array]:
        """Return a function for the log of each type's share, by (draw, type, point)."""

    @abstractmethod
    def one_type(self, k: int) -> Curve:
        """Return the rate of the type at index `k`, which reads the same draws."""
