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
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Outlook, Profile
from pymc_intensity.models.log_linear.curve import coefficient_array, in_chunks
from pymc_intensity.models.log_linear.places.marginal import hotspots_unseen_in_time
from pymc_intensity.models.log_linear.places.shares import Shares
from pymc_intensity.models.special_curves import MovingMap

# So that the map's convergence is judged too, the result holds for up to so many events the share
# of their block, in a grid with so many blocks along each side.
JUDGED_EVENTS = 12
JUDGED_BLOCKS = 4
# The endings of the hyperparameters' names, which a quick fit need not pin down.
ROUGH = ("_amplitude", "_range", "_smoothness", "_time", "_variance", "_scale")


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
        return self.shares.is_latent(name) or super().is_latent(name)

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
        """Return the cells' terms with the hotspots, and any noise in time, integrated out."""
        groups = pd.Index(cells).get_indexer(self._cells_of_events(record))
        of_places, work = self._place_terms(groups, len(cells))
        corrections = hotspots_unseen_in_time(
            self.shares, self.times, self.sites, groups, len(cells)
        )
        terms = np.vstack([of_places(d) + corrections(d) for d in in_chunks(draws, work)])
        if (of_times := self.total.marginal_terms(draws, record, cells)) is None:
            plain, work = self.total.cell_terms(record)
            of_times = np.vstack([plain(chunk)[:, cells] for chunk in in_chunks(draws, work)])
        return terms + of_times

    def is_rough(self, name: str) -> bool:
        return name.endswith(ROUGH)

    @property
    def added(self) -> tuple[str, ...]:
        return (*super().added, "box_shares")

    def _box_shares(self, draws: Draws) -> Array:
        """Return by (draw, event), for a few events, the share of their block at their time."""
        shares, chosen = self.shares, slice(None, None, -1 - len(self.times) // JUDGED_EVENTS)
        in_x, in_y = (np.arange(size) * JUDGED_BLOCKS // size for size in shares.changing.bins)
        blocks = (in_x[:, None] * JUDGED_BLOCKS + in_y).ravel()
        is_in_block = blocks == blocks[shares.boxes[self.sites[chosen]], None]
        classes, chunks = shares.classes_at(self.times[chosen]), in_chunks(draws, self.work)
        return np.vstack(
            [np.sum(shares.drawn(d).by_box(classes) * is_in_block, -1) for d in chunks]
        )

    def coefficients(self, draws: Draws) -> dict[str, Array]:
        return super().coefficients(draws) | self.shares.coefficients(draws)

    def profiles(self, draws: Draws) -> dict[str, Profile]:
        return super().profiles(draws) | self.shares.profiles(draws)

    def derived(self, draws: Draws, record: Record) -> dict[str, tuple[tuple[str, ...], Array]]:
        of_the_map = {"box_shares": (("judged_event",), self._box_shares(draws))}
        return (
            super().derived(draws, record)
            | coefficient_array(self.coefficients(draws))
            | of_the_map
        )

    def projected(
        self, draws: Draws, outlook: Outlook, rng: np.random.Generator
    ) -> tuple[Curve, Draws]:
        total, of_total = self.total.projected(draws, outlook, rng)
        shares, of_shares = self.shares.continued(draws, outlook.axis, rng)
        ahead = dict(of_total) | {name: of_shares[name] for name in shares.variables}
        return replace(self, members=[total], shares=shares), ahead

    def pack(self) -> tuple[dict[str, Array], dict[str, Any]]:
        return self.shares.packed_with(*super().pack())

    @classmethod
    def unpack(cls, arrays: dict[str, Array], fields: dict[str, Any]) -> Self:
        return super().unpack(*Shares.unpacked_from(arrays, fields))
