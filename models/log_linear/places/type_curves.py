"""The curves of points with types: their shared map, all of them together, and one type."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import log_softmax

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.log_linear.places.waves import Waves
from pymc_intensity.events import Events
from pymc_intensity.events.space.region import refined
from pymc_intensity.events.storage.exposure import box_edges, locate_box, midpoints
from pymc_intensity.events.storage.likelihood import summing_matrix
from pymc_intensity.events.storage.record import Record, product_points
from pymc_intensity.models.composite import Product
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Profile
from pymc_intensity.models.log_linear.curve import coefficient_array, in_chunks
from pymc_intensity.models.log_linear.log_rate import LogRate
from pymc_intensity.models.log_linear.mesh import Pixels
from pymc_intensity.models.log_linear.places.marginal import hotspots_unseen_in_space
from pymc_intensity.models.log_linear.places.shares import Shares
from pymc_intensity.models.special_curves import TypeShares

# The result holds the types' shares at up to so many of the points.
JUDGED_POINTS = 20


@dataclass(frozen=True, eq=False)
class Departures:
    """The types' log-odds, which are constant on the sites between `edges`.

    `rasters` has the linear columns of the formula, whose effects follow each type's level.
    """

    edges: tuple[Array, ...]
    waves: Waves
    rasters: LogRate | None

    @property
    def variables(self) -> tuple[str, ...]:
        return ("type_effects", "type_weights") if len(self.waves) else ("type_effects",)

    def site_of(self, points: Array) -> Array:
        return locate_box(self.edges, points, 1e-12 * np.array([side[-1] for side in self.edges]))

    @cached_property
    def pixels(self) -> Array:
        """Each site's pixel of the waves' grid."""
        grid = box_edges([side[-1] for side in self.edges], self.waves.bins)
        return locate_box(grid, product_points(tuple(map(midpoints, self.edges))), np.zeros(2))

    def design(self, sites: Array) -> Array:
        """Return the design by (effect, site)."""
        return np.vstack(
            [np.ones(len(sites)), *([self.rasters.design(sites)] if self.rasters else [])]
        )

    def log_shares(self, points: Array) -> Callable[[Draws], Array]:
        sites, places = np.unique(self.site_of(points), return_inverse=True)
        design, pixels = self.design(sites), self.pixels[sites]

        def of_chunk(draws: Draws) -> Array:
            logs = draws["type_effects"] @ design
            if len(self.waves):
                logs += self.waves.fields(draws["type_weights"])[..., pixels]
            return log_softmax(logs, axis=1)[..., places]

        def logs(draws: Draws) -> Array:
            width = draws["type_effects"].shape[1] * (self.waves.pixels + len(points))
            return np.concatenate([of_chunk(chunk) for chunk in in_chunks(draws, width)])

        return logs


@dataclass(frozen=True, eq=False)
class _Tiled(Product):
    """Its only member times a factor. A subclass gives the `evaluator`, and the `tiles` of both."""

    @property
    def tiles(self) -> tuple[Array, ...]:
        raise NotImplementedError

    def log_intensity_on_grid(self, draws: Draws, sides: tuple[Array, ...]) -> Array:
        return self.log_intensity(draws, product_points(sides))

    def at_events(self, draws: Draws, points: Array) -> tuple[Array, Array]:
        logs = self.log_intensity(draws, points)
        return logs, np.zeros_like(logs)

    def _summing(self, mesh: Pixels, weights: Any) -> Callable[[Draws], Array]:
        """Return a function for weighted sums of the rate, with `weights` by (site, sum)."""
        sites = np.flatnonzero(abs(weights).sum(axis=1))
        logs, weights = self.evaluator(mesh.middles[sites]), weights[sites]
        return lambda draws: np.vstack(
            [np.exp(logs(d)) @ weights for d in in_chunks(draws, len(sites))]
        )

    def integrator(self, edges: tuple[Array, ...]) -> Callable[[Draws], Array]:
        mesh = Pixels(self.tiles, np.zeros(2))
        return self._summing(mesh, mesh.overlaps(edges))

    def cell_means(self, record: Record) -> Callable[[Draws], Array]:
        mesh = Pixels(self.tiles, record.tolerance)
        return self._summing(mesh, mesh.table(record, False).exposure.tocsr())

    def cell_terms(self, record: Record) -> tuple[Callable[[Draws], Array], int]:
        points, means = record.tallies[0], self.cell_means(record)
        to_cells = summing_matrix(np.ones(len(points)), record.cell_of(points), len(record.cells))
        logs = self.evaluator(points)
        return lambda draws: logs(draws) @ to_cells - means(draws), len(points) + len(record.cells)


@dataclass(frozen=True, eq=False)
class SharedMapCurve(_Tiled):
    """The mean rate, which is the only member, times the map's `shares` over their mean."""

    kind = "shared_map"

    shares: Shares = field(kw_only=True)

    @property
    def variables(self) -> tuple[str, ...]:
        return (*super().variables, *self.shares.variables)

    @property
    def tiles(self) -> tuple[Array, ...]:
        return self.shares.edges

    def is_latent(self, name: str) -> bool:
        return self.shares.is_latent(name) or super().is_latent(name)

    def is_rough(self, name: str) -> bool:
        return name.startswith(("map_", "hotspot_"))

    def evaluator(self, points: Array) -> Callable[[Draws], Array]:
        shares, sites = self.shares, self.shares.site_of(points)
        level, scale = self.members[0].evaluator(np.zeros((1, 2))), np.log(shares.weights.sum())
        return lambda draws: np.vstack(
            [
                level(chunk) + scale + shares.drawn(chunk).log_densities(0 * sites, sites)
                for chunk in in_chunks(draws, len(shares.weights) + len(sites))
            ]
        )

    def marginal_terms(self, draws: Draws, record: Record, cells: Array) -> Array:
        """Return the cells' terms with their hotspots integrated out."""
        shares, (terms, work) = self.shares, self.cell_terms(record)
        counts = np.bincount(shares.site_of(record.tallies[0]), minlength=len(shares.weights))
        groups, logs = (
            pd.Index(cells).get_indexer(record.cell_of(shares.middles)),
            self.evaluator(shares.middles),
        )
        replicates = record.cells.exposure.sum() / shares.weights.sum()
        corrections = hotspots_unseen_in_space(
            shares, counts, groups, len(cells), lambda chunk: replicates * np.exp(logs(chunk))
        )
        chunks = in_chunks(draws, work + 4 * len(counts))
        return np.vstack([terms(chunk)[:, cells] + corrections(chunk) for chunk in chunks])

    def factors(self, draws: Draws, points: Array) -> dict[str, Array]:
        """Return the rasters' factors, and all the rest as the trend."""
        rasters, named = self.shares.rasters, {}
        if rasters is not None:
            named = rasters.factors({"effects": draws["map_effects"]}, self.shares.site_of(points))
        return named | {"trend": self.log_intensity(draws, points) - sum(named.values())}

    def coefficients(self, draws: Draws) -> dict[str, Array]:
        return self.shares.coefficients(draws)

    def profiles(self, draws: Draws) -> dict[str, Profile]:
        return self.shares.profiles(draws)

    def pack(self) -> tuple[dict[str, Array], dict[str, Any]]:
        return self.shares.packed_with(*super().pack())

    @classmethod
    def unpack(cls, arrays: dict[str, Array], fields: dict[str, Any]) -> Self:
        return super().unpack(*Shares.unpacked_from(arrays, fields))


@dataclass(frozen=True, eq=False)
class _WithDepartures(Product):
    """The shared map, which is the only member, with the `departures` of the named types."""

    departures: Departures = field(kw_only=True)
    names: list[Any] = field(kw_only=True)

    @property
    def variables(self) -> tuple[str, ...]:
        return (*super().variables, *self.departures.variables)

    def is_latent(self, name: str) -> bool:
        return name in self.departures.variables or super().is_latent(name)

    def is_rough(self, name: str) -> bool:
        return name.startswith("type_") or super().is_rough(name)

    def pack(self) -> tuple[dict[str, Array], dict[str, Any]]:
        (arrays, fields), departures = super().pack(), self.departures
        of_rasters, rasters = departures.rasters.pack() if departures.rasters else ({}, None)
        ours = of_rasters | {"sites_x": departures.edges[0], "sites_y": departures.edges[1]}
        saved = {"waves": departures.waves.pack(), "rasters": rasters}
        return arrays | {f"type_{name}": a for name, a in ours.items()}, fields | {
            "departures": saved
        }

    @classmethod
    def unpack(cls, arrays: dict[str, Array], fields: dict[str, Any]) -> Self:
        ours = {n.removeprefix("type_"): a for n, a in arrays.items() if n.startswith("type_")}
        rest = {name: array for name, array in arrays.items() if not name.startswith("type_")}
        saved = fields["departures"]
        rasters = saved["rasters"] and LogRate.unpack(ours, saved["rasters"])
        departures = Departures((ours["sites_x"], ours["sites_y"]), Waves(*saved["waves"]), rasters)
        return super().unpack(rest, fields | {"departures": departures})


@dataclass(frozen=True, eq=False)
class ByType(_WithDepartures, TypeShares):
    """The rate of all the types together.

    A cell's log-likelihood is that of its points, plus that of their types. For the second, the
    curve holds the `points` and their `codes`.
    """

    kind = "by_type"

    points: Array = field(default_factory=lambda: np.zeros((0, 2)))
    codes: Array = field(default_factory=lambda: np.zeros(0, int))

    @property
    def shared(self) -> Curve:
        return self.members[0]

    def given_types(self, events: Events) -> Self:
        if events._types is None:
            raise ValueError("The fit is of points with types. For one type, take it with select.")
        return replace(self, points=events.record.tallies[0], codes=events._types.codes)

    def given(self, events: Events) -> Self:
        return super().given(events).given_types(events)

    def log_shares(self, points: Array) -> Callable[[Draws], Array]:
        return self.departures.log_shares(points)

    def one_type(self, k: int) -> Curve:
        return OneType(self.members, departures=self.departures, names=self.names, chosen=k)

    def _type_terms(self, record: Record) -> tuple[Callable[[Draws], Array], int]:
        """Return a function for each cell's log-likelihood of its types, and its work."""
        logs, every = self.log_shares(self.points), np.arange(len(self.codes))
        cells = record.cell_of(self.points)
        to_cells = summing_matrix(np.ones(len(every)), cells, len(record.cells))
        return lambda draws: logs(draws)[:, self.codes, every] @ to_cells, len(self.names) * len(
            every
        )

    def cell_terms(self, record: Record) -> tuple[Callable[[Draws], Array], int]:
        (of_points, width), (of_types, work) = (
            self.shared.cell_terms(record),
            self._type_terms(record),
        )
        return lambda draws: of_points(draws) + of_types(draws), width + work

    def marginal_terms(self, draws: Draws, record: Record, cells: Array) -> Array | None:
        if (of_points := self.shared.marginal_terms(draws, record, cells)) is None:
            return None
        of_types, work = self._type_terms(record)
        return of_points + np.vstack([of_types(d)[:, cells] for d in in_chunks(draws, work)])

    def coefficients(self, draws: Draws) -> dict[str, Array]:
        """Return the shared map's, and how each type's log-odds depart from the types' mean."""
        named, rasters = dict(super().coefficients(draws)), self.departures.rasters
        effects = draws["type_effects"][..., 1:]
        for k, name in enumerate(self.names if rasters else ()):
            assert rasters is not None
            departures = rasters.coefficients(
                {"effects": effects[:, k] - effects.mean(axis=1)}, False
            )
            named |= {f"{label}:type[{name}]": values for label, values in departures.items()}
        return named

    def derived(self, draws: Draws, record: Record) -> dict[str, tuple[tuple[str, ...], Array]]:
        """Return any coefficients, and the shares at a few points, to judge their convergence."""
        shares = np.exp(
            self.log_shares(self.points[:: len(self.points) // JUDGED_POINTS + 1])(draws)
        )
        return coefficient_array(self.coefficients(draws)) | {
            "point_shares": (("series", "judged_point"), shares)
        }

    @property
    def added(self) -> tuple[str, ...]:
        return (*super().added, "point_shares")


@dataclass(frozen=True, eq=False)
class OneType(_WithDepartures, _Tiled):
    """The rate of the type at the index `chosen`, which is the shared map times its share."""

    kind = "one_type"

    chosen: int = 0

    @property
    def tiles(self) -> tuple[Array, ...]:
        return refined(self.departures.edges, self.members[0].tiles or self.departures.edges)

    def evaluator(self, points: Array) -> Callable[[Draws], Array]:
        shared, shares = self.members[0].evaluator(points), self.departures.log_shares(points)
        return lambda draws: shared(draws) + shares(draws)[:, self.chosen]

    def coefficients(self, draws: Draws) -> dict[str, Array]:
        """Return none, since a type's rate is not log-linear. The whole fit has its log-odds'."""
        return {}

    def derived(self, draws: Draws, record: Record) -> dict[str, tuple[tuple[str, ...], Array]]:
        return {}

    def factors(self, draws: Draws, points: Array) -> dict[str, Array]:
        share = self.departures.log_shares(points)(draws)[:, self.chosen]
        return self.members[0].factors(draws, points) | {"share": share}
