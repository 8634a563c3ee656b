"""Evaluate the conditional intensity of a self-exciting process, given the observed events.

    λ(t) = μ(t) + T(t) / e(t)
    T(t) = Σᵢ exp(α (Mᵢ − M₀)) Σₖ aₖ exp(−sₖ (t − tᵢ))

μ is the background and e the exposure. The triggered rate T sums over the earlier events of all the
replicates that are being watched.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.triggering.density import Timeline, excite_draws
from pymc_intensity.events import Events
from pymc_intensity.events.storage.exposure import Exposure, merge_edges, midpoints
from pymc_intensity.events.storage.likelihood import summing_matrix
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.composite import Combination
from pymc_intensity.models.curve import Curve, value_of
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.triggering.history import History
from pymc_intensity.models.triggering.response import Response


@dataclass(frozen=True, eq=False)
class ConstantRate(Curve):
    """A constant rate, which is the variable `background`."""

    kind = "constant_rate"
    fixed: dict[str, float]

    @property
    def variables(self) -> tuple[str, ...]:
        return () if "background" in self.fixed else ("background",)

    def log_intensity(self, draws: Draws, points: Array) -> Array:
        logs = np.log(value_of("background", draws, self.fixed))
        return np.broadcast_to(logs[:, None], (len(logs), len(points)))

    def integrals(self, draws: Draws, edges: tuple[Array, ...]) -> Array:
        return np.outer(value_of("background", draws, self.fixed), np.diff(edges[0]))

    def cell_terms(self, record: Record) -> tuple[Callable[[Draws], Array], int]:
        def terms(draws: Draws) -> Array:
            rates = value_of("background", draws, self.fixed)[:, None]
            return np.log(rates) * record.cells.counts - rates * record.cells.exposure

        return terms, len(record.cells)

    def continued(
        self, draws: Draws, length: float, until: float, rng: np.random.Generator
    ) -> tuple[Curve, Draws]:
        return self, draws


@dataclass(frozen=True, eq=False)
class ConditionalRate(Combination):
    """The curve λ = μ + T/e, whose one member is the background μ.

    The first fields are those of a `History`. `names` are the triggering's hyperparameters.
    `settings` are the fields of the `Response`, and `fitted` are the magnitudes that it averages
    over. `threshold` is M₀, or None if magnitudes do not count.
    """

    times: Array
    magnitudes: Array
    owners: Array
    windows: Array
    units: Array
    earlier: int
    exposure_edges: Array
    exposure: Array
    fitted: Array
    settings: dict[str, Any]
    names: list[str]
    fixed: dict[str, float]
    threshold: float | None

    @classmethod
    def of(
        cls,
        background: Curve,
        history: History,
        exposure: Exposure,
        response: Response,
        **rest: Any,
    ) -> Self:
        settings = {field.name: getattr(response, field.name) for field in fields(response)}
        return cls(
            [background],
            **vars(history),
            exposure_edges=exposure.edges,
            exposure=exposure.values,
            fitted=settings.pop("magnitudes"),
            settings=settings,
            **rest,
        )

    @cached_property
    def history(self) -> History:
        return History(**{field.name: getattr(self, field.name) for field in fields(History)})

    @cached_property
    def response(self) -> Response:
        return Response(**self.settings, magnitudes=self.fitted)

    @property
    def background(self) -> Curve:
        return self.members[0]

    @property
    def variables(self) -> tuple[str, ...]:
        return (*self.background.variables, *(n for n in self.names if n not in self.fixed))

    @property
    def jumps(self) -> None:
        return None

    @property
    def looks_back(self) -> bool:
        return True

    @property
    def has_future(self) -> bool:
        return True

    def given(self, events: Events) -> Self:
        history = History.of(events, events.record, self.history.before, self.threshold)
        exposure = events.record.exposure
        driven = super().given(events)
        return replace(
            driven, **vars(history), exposure_edges=exposure.edges, exposure=exposure.values
        )

    def values(self, draws: Draws) -> dict[str, Array]:
        """Return the triggering's hyperparameters by name, each of shape (draw, 1)."""
        fixed = {"magnitude_weight": 0.0} if self.threshold is None else {}
        names, fixed = [*self.names, *fixed], self.fixed | fixed
        return {name: value_of(name, draws, fixed)[:, None] for name in names}

    def terms(self, draws: Draws) -> tuple[Array, Array, Array]:
        """Return the heights aₖ and the decay rates sₖ by (draw, term), and α by draw."""
        values = self.values(draws)
        heights, rates = self.response.terms(values)
        return heights, rates + 0 * heights, values["magnitude_weight"][:, 0].copy()

    def _answers(self, line: Timeline, draws: Draws, size: int) -> Array:
        """Return the triggered rates and integrals that a timeline asks for, by (draw, slot)."""
        return excite_draws(line, *self.terms(draws), size)

    def _per_exposure(self, times: Array) -> Array:
        """Return 1 over the exposure at these times, and 0 where nothing was watched."""
        values = Exposure(self.exposure_edges, self.exposure).at(times)
        return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)

    def evaluator(self, points: Array) -> Callable[[Draws], Array]:
        line = self.history.timeline(self.response.rates, False, points[:, 0])
        log_background, shares = self.background.evaluator(points), self._per_exposure(points[:, 0])

        def logs(draws: Draws) -> Array:
            with np.errstate(divide="ignore"):
                return np.log(
                    np.exp(log_background(draws)) + self._answers(line, draws, len(points)) * shares
                )

        return logs

    def integrator(self, edges: tuple[Array, ...]) -> Callable[[Draws], Array]:
        cuts = merge_edges(edges[0], self.exposure_edges, tolerance=0.0)
        line, middles = (
            self.history.timeline(self.response.rates, False, edges=cuts),
            midpoints(cuts),
        )
        boxes = np.minimum(edges[0].searchsorted(cuts[:-1], "right"), len(edges[0]) - 1) - 1
        sums = summing_matrix(self._per_exposure(middles), boxes, len(edges[0]) - 1)
        background = self.background.integrator(edges)
        return lambda d: background(d) + np.diff(self._answers(line, d, len(cuts))).clip(0) @ sums

    def _odds(self, edges: Array) -> Callable[[Draws], tuple[Array, Array]]:
        """Return a function from draws to Tᵢ/μᵢ at each event, and to ∫ T between `edges`."""
        history, size = self.history, len(self.history.observed)
        line = history.timeline(self.response.rates, True, edges=edges)
        points = history.observed[: 1 if isinstance(self.background, ConstantRate) else None, None]
        logs = self.background.evaluator(points)

        def odds(draws: Draws) -> tuple[Array, Array]:
            answers = self._answers(line, draws, size + len(edges))
            rates = np.exp(np.maximum(logs(draws), -600)) * history.units
            return answers[:, :size] / rates, np.diff(answers[:, size:])

        return odds

    def cell_terms(self, record: Record) -> tuple[Callable[[Draws], Array], int]:
        """Return a function for each cell's log-likelihood given its past, and its width."""
        exact, cells, times = record.as_exact(), record.cells, self.history.observed
        (background_terms, width), odds = (
            self.background.cell_terms(exact),
            self._odds(cells.edges[0]),
        )
        occupied, starts = np.unique(exact.cell_of(times[:, None]), return_index=True)

        def terms(draws: Draws) -> Array:
            ratios, triggered = odds(draws)
            values = background_terms(draws) - triggered[:, cells.observed]
            if len(times):
                values[:, occupied] += np.add.reduceat(np.log1p(ratios, out=ratios), starts, axis=1)
            return values

        return terms, width + len(times)
