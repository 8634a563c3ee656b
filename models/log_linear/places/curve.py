"""The curve of events that have times and places: the total rate, with a map that shares it out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.storage.likelihood import summing_matrix
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.composite import Product
from pymc_intensity.models.curve import Curve, value_of
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Outlook, Profile
from pymc_intensity.models.log_linear.curve import coefficient_array, in_chunks
from pymc_intensity.models.log_linear.places.shares import Shares
from pymc_intensity.models.special_curves import MovingMap


def located_events(events: Events) -> tuple[Array, Array]:
    """Return each event's time and place as offsets. A rounded time is its interval's middle."""
    if events._places is None:
        raise ValueError("The fit is of events with places, and these have none: give places=.")
    positions, counts = events.record.tallies
    return np.repeat(positions[:, 0], counts), events._places.record.tallies[0]


@dataclass(frozen=True, eq=False)
class SpaceTime(Product, MovingMap):
    """The total rate, which is the only member, and the map's `shares`.

    A cell is a stretch of time in the whole region. Its log-likelihood is that of its times, plus
    that of their places. For the second, the curve holds the events' `times` and `sites`.
    """

    kind = "space_time"

    shares: Shares = field(kw_only=True)
    times: Array = field(default_factory=lambda: np.zeros(0))
    sites: Array = field(default_factory=lambda: np.zeros(0, np.int32))

    @property
    def total(self) -> Curve:
        return self.members[0]

    @property
    def site_edges(self) -> tuple[Array, ...]:
        return self.shares.edges

    @property
    def time_edges(self) -> Array:
        return self.shares.spans.edges

    @property
    def work(self) -> int:
        return (
            len(self.shares.weights)
            + sum(self.shares.numbers_of_layers) * self.shares.changing.pixels
        )

    @property
    def variables(self) -> tuple[str, ...]:
        return (*super().variables, *self.shares.variables)

    def is_latent(self, name: str) -> bool:
        is_ours = name in ("hotspots", "map_effects") or name.endswith("_weights")
        return (is_ours and name in self.shares.variables) or super().is_latent(name)

    def given_places(self, events: Events) -> Self:
        times, points = located_events(events)
        return replace(self, times=times, sites=self.shares.site_of(points).astype(np.int32))

    def given(self, events: Events) -> Self:
        return super().given(events).given_places(events)

    def log_densities(self, times: Array, points: Array) -> Callable[[Draws], Array]:
        classes, sites = self.shares.classes_at(times), self.shares.site_of(points)
        return lambda draws: self.shares.drawn(draws).log_densities(classes, sites)

    def maps(self, draws: Draws, times: Array, amounts: Array, groups: Array) -> Iterator[Array]:
        return self.shares.drawn(draws).maps(self.shares.classes_at(times), amounts, groups)

    def _cells_of_events(self, record: Record) -> Array:
        """Return each event's cell of the `record`, or −1 if that does not observe its time."""
        is_observed = record.exposure.at(self.times, record.tolerance[0]) > 0
        is_observed &= self.times <= record.length + record.tolerance[0]
        return np.where(is_observed, record.cell_of(self.times[:, None]), -1)

    def _place_terms(self, cells: Array, size: int) -> tuple[Callable[[Draws], Array], int]:
        """Return a function that sums the events' log-densities by their `cells`, and its work."""
        n_sites, is_used = len(self.shares.weights), cells >= 0
        keys = self.shares.classes_at(self.times[is_used]) * n_sites + self.sites[is_used]
        pairs, places = np.unique(keys, return_inverse=True)
        to_cells = summing_matrix(np.ones(len(keys)), places, len(pairs)).T
        to_cells = to_cells @ summing_matrix(np.ones(len(keys)), cells[is_used], size)
        classes, sites = np.divmod(pairs, n_sites)
        return (
            lambda d: self.shares.drawn(d).log_densities(classes, sites) @ to_cells,
            self.work + len(pairs),
        )

    def cell_terms(self, record: Record) -> tuple[Callable[[Draws], Array], int]:
        of_times, width = self.total.cell_terms(record)
        of_places, work = self._place_terms(self._cells_of_events(record), len(record.cells))
        return lambda draws: of_times(draws) + of_places(draws), width + work

    def marginal_terms(self, draws: Draws, record: Record, cells: Array) -> Array | None:
        """Return the cells' terms with the hotspots integrated out, given the other cells' events.

        A hotspot's mean given n other events is (1/θ + n)/(1/θ + m), where it would expect m events
        if it were 1. The region's total, of which one pixel is a small part, is held as it is.
        """
        shares, owners = self.shares, self.shares.owners[self.sites]
        groups = pd.Index(cells).get_indexer(self._cells_of_events(record))
        chosen, totals = np.flatnonzero(groups >= 0), np.bincount(owners)
        in_cell = pd.Series(chosen).groupby([groups[chosen], owners[chosen]]).cumcount().to_numpy()
        others, owners = totals[owners[chosen]] - 1 - in_cell, owners[chosen]
        to_cells = summing_matrix(np.ones(len(chosen)), groups[chosen], len(cells))
        to_hotspots = summing_matrix(shares.weights, shares.owners, shares.with_hotspot.sum())
        classes, counts = np.unique(shares.classes_at(self.times), return_counts=True)
        (terms, width), parts = self.cell_terms(record), []
        for chunk in in_chunks(draws, width):
            hotspots, shape = (
                chunk["hotspots"][:, owners],
                1 / value_of("hotspot_variance", chunk, shares.fixed)[:, None],
            )
            amounts = np.broadcast_to(counts, (len(shape), len(counts)))
            (expected,) = shares.drawn(chunk).maps(classes, amounts, np.zeros_like(classes))
            means = (expected @ to_hotspots)[:, owners] / hotspots
            corrections = np.log((shape + others) / (shape + means) / hotspots)
            parts.append(terms(chunk)[:, cells] + corrections @ to_cells)
        return np.vstack(parts)

    def coefficients(self, draws: Draws) -> dict[str, Array]:
        rasters = self.shares.rasters
        of_rasters = (
            rasters.coefficients({"effects": draws["map_effects"]}, False) if rasters else {}
        )
        return super().coefficients(draws) | of_rasters

    def profiles(self, draws: Draws) -> dict[str, Profile]:
        rasters = self.shares.rasters
        return super().profiles(draws) | (
            rasters.profiles({"effects": draws["map_effects"]}) if rasters else {}
        )

    def derived(self, draws: Draws, record: Record) -> dict[str, tuple[tuple[str, ...], Array]]:
        return super().derived(draws, record) | coefficient_array(self.coefficients(draws))

    def projected(
        self, draws: Draws, outlook: Outlook, rng: np.random.Generator
    ) -> tuple[Curve, Draws]:
        total, of_total = self.total.projected(draws, outlook, rng)
        shares, of_shares = self.shares.continued(draws, outlook.axis, rng)
        ahead = {name: of_shares[name] for name in shares.variables} | dict(of_total)
        return replace(self, members=[total], shares=shares), ahead

    def pack(self) -> tuple[dict[str, Array], dict[str, Any]]:
        (arrays, fields), (of_shares, shares) = super().pack(), self.shares.pack()
        return arrays | {f"map_{name}": a for name, a in of_shares.items()}, fields | {
            "shares": shares
        }

    @classmethod
    def unpack(cls, arrays: dict[str, Array], fields: dict[str, Any]) -> Self:
        of_shares = {n.removeprefix("map_"): a for n, a in arrays.items() if n.startswith("map_")}
        rest = {name: array for name, array in arrays.items() if not name.startswith("map_")}
        return super().unpack(rest, fields | {"shares": Shares.unpack(of_shares, fields["shares"])})
