"""The curve of the additive model in time, and its future."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.events import Events, checks
from pymc_intensity.events.storage.exposure import locate, merge_edges, midpoints
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.binned.bins import BinTable, overlaps
from pymc_intensity.models.binned.piecewise import Piecewise
from pymc_intensity.models.curve import Curve, value_of
from pymc_intensity.models.curve_roles import Draws, Outlook, Profile
from pymc_intensity.models.log_linear import noise as noises
from pymc_intensity.models.log_linear.cycles import even_steps
from pymc_intensity.models.log_linear.effects import Effects
from pymc_intensity.models.log_linear.expressions import Sites

AT_ONCE, MOST_AHEAD = 400_000, 2**28  # numbers
LAST_SHARE = 0.05


def in_chunks(draws: Draws, width: int) -> Iterator[Draws]:
    size = max(1, AT_ONCE // max(width, 1))
    for start in range(0, len(draws["effects"]), size):
        yield {name: values[start : start + size] for name, values in draws.items()}


@dataclass(frozen=True, eq=False)
class LogLinear(Curve):
    """Terms at some sites. The fields are those of `Effects`, and a `level` for its logs."""

    latent: ClassVar[tuple[str, ...]] = ("effects", "noise")
    adds = ("coefficients",)
    terms: list[dict[str, Any]]
    index: Array
    loading: Array
    owners: list[str]
    level: float
    constant_trend: bool
    fixed: dict[str, float]

    @cached_property
    def effects(self) -> Effects:
        return Effects.restored(self.terms, self.index, self.loading, self.owners)

    def _at(self, sites: Sites) -> Self:
        """With its terms looked up at other sites, or under other covariates."""
        effects = Effects.at(self.effects.terms, sites)
        return replace(self, index=effects.index, loading=effects.loading)

    def coefficients(self, draws: Draws) -> dict[str, Array]:
        return self.effects.coefficients(
            draws["effects"], self.level if self.constant_trend else None
        )

    def profiles(self, draws: Draws) -> dict[str, Profile]:
        return self.effects.profiles(draws["effects"])

    def factors_at(self, draws: Draws, sites: Array) -> dict[str, Array]:
        effects = self.effects
        found = {
            name: effects.logs(draws["effects"], effects.lookup(sites, name))
            for name in dict.fromkeys(["trend", *self.owners])
        }
        return found | {"trend": found["trend"] + self.level}

    def derived(self, draws: Draws, record: Record) -> dict[str, tuple[tuple[str, ...], Array]]:
        found = list(self.coefficients(draws).values())
        return {"coefficients": (("term",), np.column_stack(found))} if found else {}


@dataclass(frozen=True, eq=False)
class Additive(LogLinear):
    """Constant on the steps between `edges`. The noise is constant between `knots`, if it has any.

    `width` is that of even steps, which go on in the future. With `summarise`, the cells' terms
    weigh each step's exposure by `rule`, which leaves most out.
    """

    kind = "additive"
    edges: Array
    tolerance: float
    knots: Array
    rule: Array
    width: float
    origin: str | None
    names: list[str]

    @property
    def variables(self) -> tuple[str, ...]:
        return (
            "effects",
            *["noise"] * (len(self.knots) > 0),
            *(n for n in self.names if n not in self.fixed),
        )

    @property
    def jumps(self) -> Array:
        return self.edges

    @property
    def overdispersed(self) -> bool:
        return "overdispersion" in self.names

    def overdispersion(self, draws: Draws) -> Array | None:
        return value_of("overdispersion", draws, self.fixed) if self.overdispersed else None

    def given(self, events: Events) -> Self:
        if (table := events._covariates) is None:
            return self
        record = events.record
        edges = merge_edges(self.edges, record.snap(table.edges[0]), tolerance=4 * self.tolerance)
        moved = self._at(
            Sites.between(events.axis, edges, table, record.exposure_between(edges) > 0)
        )
        return replace(moved, edges=edges, rule=np.ones(len(edges) - 1), summarise=False)

    @cached_property
    def _knot_of(self) -> Array:
        return locate(self.knots, midpoints(self.edges))

    def _logs(self, steps: Array) -> Callable[[Draws], Array]:
        lookup = self.effects.lookup(steps)

        def logs(draws: Draws) -> Array:
            values = self.effects.logs(draws["effects"], lookup) + self.level
            return values + draws["noise"][:, self._knot_of[steps]] if len(self.knots) else values

        return logs

    def _summing(self, weights: sparse.csr_array) -> Callable[[Draws], Array]:
        """A function for the rate times `weights`, by (step, sum), that visits the steps needed."""
        steps = np.flatnonzero(abs(weights).sum(axis=1))
        logs, weights = self._logs(steps), weights[steps]
        return lambda draws: np.vstack(
            [np.exp(logs(d)) @ weights for d in in_chunks(draws, len(steps))]
        )

    def evaluator(self, points: Array) -> Callable[[Draws], Array]:
        return self._logs(locate(self.edges, points[:, 0], self.tolerance))

    def log_intensity(self, draws: Draws, points: Array) -> Array:
        return self.evaluator(points)(draws)

    def integrator(self, edges: tuple[Array, ...]) -> Callable[[Draws], Array]:
        return self._summing(overlaps(self.edges, edges[0]))

    def integrals(self, draws: Draws, edges: tuple[Array, ...]) -> Array:
        return self.integrator(edges)(draws)

    def cell_means(self, record: Record) -> Callable[[Draws], Array]:
        shared = BinTable.of(record, self.edges).exposure.tocsr()
        return self._summing(sparse.diags_array(self.rule) @ shared if self.summarise else shared)

    def cell_terms(self, record: Record) -> tuple[Callable[[Draws], Array], int]:
        straddling = (
            np.abs(record.nearest_breaks(self.edges) - self.edges) > 4 * record.tolerance[0]
        )
        if straddling.any() or (self.overdispersed and record.is_counts):
            return super().cell_terms(record)
        table, means = BinTable.of(record, self.edges), self.cell_means(record)
        steps = np.unique(table.counts.row)
        logs, counts = self._logs(steps), table.counts.tocsr()[steps]
        return lambda d: logs(d) @ counts - means(d) + table.constant, len(steps) + len(
            record.cells
        )

    def _noise_hyper(self, draws: Draws) -> tuple[Array, Array]:
        return value_of("noise_scale", draws, self.fixed), value_of("noise_time", draws, self.fixed)

    def _has_noise_for_each_count(self, record: Record) -> bool:
        return record.is_counts and len(self.knots) == len(self.edges)

    def forgetting(self, draws: Draws, record: Record) -> tuple[Array, Array] | None:
        if not self._has_noise_for_each_count(record):
            return None
        steps, gaps = np.flatnonzero(record.cells.observed), noises.gaps_of(self.knots)
        noise = draws["noise"]
        centres, precisions = noises.given_neighbours(noise, *self._noise_hyper(draws), gaps, steps)
        return centres - noise[:, steps], 1 / precisions

    def marginal_terms(self, draws: Draws, record: Record, cells: Array) -> Array | None:
        """With each interval's own noise integrated out, given its neighbours'."""
        if not self._has_noise_for_each_count(record):
            return None
        steps, parts = np.flatnonzero(record.cells.observed)[cells], []
        logs, gaps = self._logs(steps), noises.gaps_of(self.knots)
        for d in in_chunks(draws, 8 * len(steps)):
            means = np.exp(logs(d)) * record.cells.exposure[cells]
            law = noises.given_neighbours(d["noise"], *self._noise_hyper(d), gaps, steps)
            own = record.cells.counts[cells], means, d["noise"][:, steps]
            parts.append(noises.integrated_terms(*own, *law, self.overdispersion(d)))
        return np.vstack(parts)

    def factors(self, draws: Draws, points: Array) -> dict[str, Array]:
        steps = locate(self.edges, points[:, 0], self.tolerance)
        noise = {"noise": draws["noise"][:, self._knot_of[steps]]} if len(self.knots) else {}
        return self.factors_at(draws, steps) | noise

    def projected(
        self, draws: Draws, outlook: Outlook, rng: np.random.Generator
    ) -> tuple[Curve, Draws]:
        """The level goes on as a Brownian motion, and the noise forgets its last value."""
        edges, size, knots = outlook.edges, len(draws["effects"]), outlook.edges
        widths = [np.median(np.diff(own)) for own in (edges, self.knots) if len(own)]
        checks.within_limit(
            "The number of the forecast's steps, times that of the draws,",
            size * (outlook.end - outlook.start) / min(self.width or np.inf, *widths),
            MOST_AHEAD,
            "Look less far ahead, or thin the draws.",
        )
        if self.width:
            origin = self.origin and pd.Timestamp(self.origin)
            even = even_steps(outlook.axis, self.width, outlook.start, origin)
            edges = merge_edges(edges, even, tolerance=1e-6 * self.width)
        if len(self.knots) and len(self.knots) != len(self.edges):
            width = np.median(np.diff(self.knots))
            knots = outlook.start + width * np.arange(
                np.ceil((outlook.end - outlook.start) / width) + 1
            )
            edges = merge_edges(edges, knots, tolerance=1e-6 * width)
        ahead = Effects.at(
            self.effects.terms, Sites.between(outlook.axis, edges, outlook.covariates)
        )
        logs, middles = (
            ahead.logs(draws["effects"], ahead.lookup(slice(None))) + self.level,
            midpoints(edges),
        )
        if "trend_amplitude" in self.names:
            spread = value_of("trend_amplitude", draws, self.fixed)[:, None]
            shares = np.diff(middles, prepend=outlook.start) / outlook.start
            logs += np.cumsum(spread * np.sqrt(shares) * rng.normal(size=logs.shape), axis=1)
        if len(self.knots):
            gaps = np.diff(midpoints(knots), prepend=midpoints(self.knots)[-1])
            logs += noises.onward(rng, draws["noise"][:, -1], *self._noise_hyper(draws), gaps)[
                :, locate(knots, middles)
            ]
        future = {"projection": np.exp(np.minimum(logs, 500))}
        if self.overdispersed:
            future["overdispersion"] = value_of("overdispersion", draws, self.fixed)
        return ProjectedSteps(edges, self.tolerance, self.overdispersed), future


@dataclass(frozen=True, eq=False)
class ProjectedSteps(Curve):
    """A curve's future: `projection` has its value on each step."""

    kind = "projection"
    edges: Array
    tolerance: float
    dispersed: bool

    @classmethod
    def held(cls, curve: Curve, draws: Draws, outlook: Outlook) -> tuple[Curve, Draws]:
        """For a curve that has no future of its own: its mean over the window's last part."""
        last = curve.integrals(draws, (outlook.start * np.array([1 - LAST_SHARE, 1]),))
        ahead, excess = (
            {"projection": last / (LAST_SHARE * outlook.start)},
            curve.overdispersion(draws),
        )
        ahead |= {} if excess is None else {"overdispersion": excess}
        return cls(np.array([outlook.start, outlook.end]), 0.0, excess is not None), ahead

    @property
    def variables(self) -> tuple[str, ...]:
        return ("projection", *["overdispersion"] * self.dispersed)

    @property
    def jumps(self) -> Array:
        return self.edges

    @property
    def overdispersed(self) -> bool:
        return self.dispersed

    def overdispersion(self, draws: Draws) -> Array | None:
        return draws["overdispersion"] if self.dispersed else None

    def log_intensity(self, draws: Draws, points: Array) -> Array:
        return Piecewise(self.edges, self.tolerance).log_intensity(
            {"heights": draws["projection"]}, points
        )

    def integrals(self, draws: Draws, edges: tuple[Array, ...]) -> Array:
        return draws["projection"] @ overlaps(self.edges, edges[0])
