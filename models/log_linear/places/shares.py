"""The density of an event's place given its time, for any draws of a changing map.

    density(s | t) ∝ hotspot(s) · exp(rasters(s) + lasting(s) + change(t, s) + cycles(t, s))

It integrates to 1 against the population over the region, at every time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.log_linear.places.waves import Waves
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.storage.exposure import box_edges, locate_box, midpoints
from pymc_intensity.events.storage.likelihood import summing_matrix
from pymc_intensity.events.storage.record import product_points
from pymc_intensity.models.curve import value_of
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Profile
from pymc_intensity.models.log_linear.log_rate import LogRate
from pymc_intensity.models.log_linear.places.spans import PARTS, Spans
from pymc_intensity.models.log_linear.terms.noise import continue_noise

# The prefix of each cycle's variables.
STEMS = {"year": "season", "day": "daytime"}
# A far future is cut into at most so many periods, which bounds the size of its draws.
MOST_FUTURE_PERIODS = 48
Packed: TypeAlias = tuple[dict[str, Array], dict[str, Any]]
WAVES = ("lasting", "changing", "cyclic")


@dataclass(frozen=True, eq=False)
class Shares:
    """A changing map's layout. The sites are the boxes between `edges`, with these `weights`.

    The `lasting` field and the hotspots are on a grid of pixels, of which those `with_hotspot` were
    observed. The `changing` field, and the `cyclic` one of each of the `cycles`, are on coarser
    boxes.
    """

    edges: tuple[Array, ...]
    weights: Array
    with_hotspot: Array
    lasting: Waves
    changing: Waves
    cyclic: Waves
    cycles: list[str]
    spans: Spans
    rasters: LogRate | None
    fixed: dict[str, float]
    era_starts: list[int] = field(default_factory=lambda: [0])
    """The first period of each era, in which some hotspots are drawn anew."""

    @property
    def variables(self) -> tuple[str, ...]:
        names = ["hotspots", "hotspot_variance", *(f"{STEMS[c]}_weights" for c in self.cycles)]
        names += ["map_weights"] if len(self.lasting) else []
        names += ["hotspots_renewed", "hotspot_time"] if self.n_eras > 1 else []
        names += ["map_effects"] if self.rasters else []
        if len(self.changing):
            names += [
                f"change_{n}" for n in ("weights", "amplitude", "range", "smoothness", "time")
            ]
        return tuple(name for name in names if name not in self.fixed)

    def site_of(self, points: Array) -> Array:
        return locate_box(self.edges, points, 1e-12 * np.array([side[-1] for side in self.edges]))

    @cached_property
    def pixels(self) -> Array:
        """Each site's pixel."""
        grid = box_edges([side[-1] for side in self.edges], self.lasting.bins)
        return locate_box(grid, self.middles, np.zeros(2))

    @cached_property
    def boxes(self) -> Array:
        """Each site's box, which is the one that holds its pixel's centre."""
        places = np.divmod(self.pixels, self.lasting.bins[1])
        sizes = zip(places, self.changing.bins, self.lasting.bins, strict=True)
        in_x, in_y = ((2 * place + 1) * boxes // (2 * pixels) for place, boxes, pixels in sizes)
        return in_x * self.changing.bins[1] + in_y

    @cached_property
    def owners(self) -> Array:
        """Each site's hotspot, or −1 where nothing was observed."""
        return np.where(self.with_hotspot, self.with_hotspot.cumsum() - 1, -1)[self.pixels]

    @property
    def numbers_of_layers(self) -> list[int]:
        """The numbers of periods, of seasons and of parts of the day."""
        of_cycles = [len(parts) if cycle in self.cycles else 1 for cycle, parts in PARTS.items()]
        return [len(self.spans.periods) - 1, *of_cycles]

    @property
    def n_hotspots(self) -> int:
        return int(self.with_hotspot.sum())

    @cached_property
    def middles(self) -> Array:
        return product_points(tuple(map(midpoints, self.edges)))

    @property
    def n_eras(self) -> int:
        return len(self.era_starts)

    @property
    def era_gap(self) -> float:
        """The time between the middles of the first two eras, which is half the record."""
        return float(self.spans.periods[self.era_starts[2] if self.n_eras > 2 else -1]) / 2

    @cached_property
    def period_eras(self) -> Array:
        return np.searchsorted(self.era_starts, np.arange(self.numbers_of_layers[0]), "right") - 1

    @property
    def class_eras(self) -> Array:
        return np.repeat(self.period_eras, np.prod(self.numbers_of_layers[1:]))

    def hotspots_in_use(self, draws: Draws) -> Array:
        """Return the hotspots by (draw, era, pixel), with the earlier one unless renewed."""
        hotspots = draws["hotspots"].copy()
        for era in range(1, self.n_eras):
            renewed = draws["hotspots_renewed"].reshape(len(hotspots), self.n_eras - 1, -1)[
                :, era - 1
            ]
            hotspots[:, era] = np.where(renewed, hotspots[:, era], hotspots[:, era - 1])
        return hotspots

    def classes_at(self, times: Array) -> Array:
        """Return each time's class, as an index by (period, season, part of the day)."""
        return np.ravel_multi_index(tuple(self.spans.layers_at(times)), self.numbers_of_layers)

    @cached_property
    def _to_boxes(self) -> Any:
        return summing_matrix(self.weights, self.boxes, self.changing.pixels)

    @cached_property
    def _raster_logs(self) -> Any:
        return self.rasters and self.rasters.evaluator(np.arange(len(self.weights)))

    def drawn(self, draws: Draws) -> "DrawnShares":
        """Evaluate the fields in these draws."""
        size = len(draws["hotspots"])
        logs = np.zeros((size, len(self.weights)))
        if len(self.lasting):
            logs += self.lasting.fields(draws["map_weights"])[:, self.pixels]
        if self.rasters:
            logs += self._raster_logs({"effects": draws["map_effects"]})
        hotspots = np.pad(
            self.hotspots_in_use(draws), [(0, 0), (0, 0), (0, 1)], constant_values=1.0
        )
        lasting = np.exp(logs)[:, None] * hotspots[..., self.owners]
        changing = cyclic = np.ones((size, 1, self.changing.pixels))
        if len(self.changing):
            changing = np.exp(self.changing.fields(draws["change_weights"].mT))
        for cycle in (cycle for cycle in PARTS if cycle in self.cycles):
            factors = np.exp(self.cyclic.fields(draws[f"{STEMS[cycle]}_weights"]))
            cyclic = (cyclic[:, :, None] * factors[:, None]).reshape(size, -1, self.changing.pixels)
        masses = (lasting.reshape(size * self.n_eras, -1) @ self._to_boxes).reshape(
            size, self.n_eras, -1
        )
        totals = (changing * masses[:, self.period_eras]) @ cyclic.mT
        return DrawnShares(self, lasting, masses, changing, cyclic, totals)

    def continued(self, draws: Draws, axis: Axis, rng: np.random.Generator) -> tuple[Self, Draws]:
        """Return the map up to the end of a longer `axis`, with its change drawn onward."""
        start, end = self.spans.periods[-1], axis.lengths[0]
        width = max(start / (len(self.spans.periods) - 1), (end - start) / MOST_FUTURE_PERIODS)
        periods = np.append(np.arange(start, end - 1e-6 * min(width, end - start), width), end)
        if not len(self.changing):
            spans = self.spans.followed_by(Spans.of(axis, np.array([start, end]), self.cycles))
            spans.layers[0] = 0
            return replace(self, spans=replace(spans, periods=np.array([0, end]))), draws
        spans = self.spans.followed_by(Spans.of(axis, periods, self.cycles))
        amplitude, reach, smoothness, time = (
            value_of(f"change_{role}", draws, self.fixed)[:, None]
            for role in ("amplitude", "range", "smoothness", "time")
        )
        # The last period may be cut short, and is then still as far from the one before.
        gaps = np.diff(periods[:-1] + width / 2, prepend=midpoints(self.spans.periods)[-1])
        past, scales = draws["change_weights"], amplitude * self.changing.spreads(reach, smoothness)
        times = np.broadcast_to(time, scales.shape).ravel()
        future = continue_noise(rng, past[..., -1].ravel(), scales.ravel(), times, gaps)
        weights = np.concatenate([past, future.reshape(*scales.shape, -1)], axis=-1)
        ahead = {**draws, "change_weights": weights}
        if self.n_eras == 1:
            return replace(self, spans=spans), ahead
        era_starts = [*self.era_starts, self.numbers_of_layers[0]]
        return replace(self, spans=spans, era_starts=era_starts), ahead | self._next_era(draws, rng)

    def _next_era(self, draws: Draws, rng: np.random.Generator) -> dict[str, Array]:
        """Return the hotspots' draws with one more era, which is the future."""
        shape = 1 / value_of("hotspot_variance", draws, self.fixed)[:, None]
        chances = -np.expm1(-self.era_gap / value_of("hotspot_time", draws, self.fixed))[:, None]
        size = draws["hotspots_renewed"].shape
        fresh, renewed = rng.gamma(shape, 1 / shape, size)[:, None], rng.random(size) < chances
        return {
            "hotspots": np.concatenate([draws["hotspots"], fresh], axis=1),
            "hotspots_renewed": np.stack([draws["hotspots_renewed"] > 0, renewed], axis=1),
        }

    def is_latent(self, name: str) -> bool:
        is_large = name.startswith("hotspots") or name.endswith(("_weights", "_effects"))
        return is_large and name in self.variables

    def coefficients(self, draws: Draws) -> dict[str, Array]:
        return (
            self.rasters.coefficients({"effects": draws["map_effects"]}, False)
            if self.rasters
            else {}
        )

    def profiles(self, draws: Draws) -> dict[str, Profile]:
        return self.rasters.profiles({"effects": draws["map_effects"]}) if self.rasters else {}

    def packed_with(self, arrays: dict[str, Array], fields: dict[str, Any]) -> Packed:
        """Add this map to the arrays and the fields of a curve that has it as its `shares`."""
        ours, rasters = self.rasters.pack() if self.rasters else ({}, None)
        ours |= {"sites_x": self.edges[0], "sites_y": self.edges[1], "site_weights": self.weights}
        ours |= {f"span_{name}": values for name, values in vars(self.spans).items()}
        ours["with_hotspot"] = self.with_hotspot.astype(np.int8)
        saved: dict[str, Any] = {name: getattr(self, name).pack() for name in WAVES}
        saved |= {
            "cycles": self.cycles,
            "rasters": rasters,
            "fixed": self.fixed,
            "eras": self.era_starts,
        }
        return arrays | {f"map_{name}": a for name, a in ours.items()}, fields | {"shares": saved}

    @classmethod
    def unpacked_from(cls, arrays: dict[str, Array], fields: dict[str, Any]) -> Packed:
        """Undo `packed_with`."""
        ours = {n.removeprefix("map_"): a for n, a in arrays.items() if n.startswith("map_")}
        rest = {name: array for name, array in arrays.items() if not name.startswith("map_")}
        return rest, fields | {"shares": cls._unpack(ours, fields["shares"])}

    @classmethod
    def _unpack(cls, arrays: dict[str, Array], saved: dict[str, Any]) -> Self:
        lasting, changing, cyclic = (Waves(*saved[name]) for name in WAVES)
        return cls(
            (arrays["sites_x"], arrays["sites_y"]),
            arrays["site_weights"],
            arrays["with_hotspot"].astype(bool),
            lasting,
            changing,
            cyclic,
            saved["cycles"],
            Spans(arrays["span_periods"], arrays["span_edges"], arrays["span_layers"]),
            saved["rasters"] and LogRate.unpack(arrays, saved["rasters"]),
            saved["fixed"],
            saved["eras"],
        )


@dataclass(frozen=True, eq=False)
class DrawnShares:
    """The factors of the density in some draws, and their `totals` over the region."""

    shares: Shares
    lasting: Array  # by (draw, era, site)
    masses: Array  # of the lasting factor, by (draw, era, box)
    changing: Array  # by (draw, period, box)
    cyclic: Array  # by (draw, season and part of the day, box)
    totals: Array  # by (draw, period, season and part of the day)

    def log_densities(self, classes: Array, sites: Array) -> Array:
        """Return the log-density by (draw, pair), for pairs of a class and a site."""
        (periods, parts), boxes = np.divmod(classes, self.cyclic.shape[1]), self.shares.boxes[sites]
        densities = (
            self.lasting[:, self.shares.period_eras[periods], sites]
            / self.totals[:, periods, parts]
        )
        densities *= self.changing[:, periods, boxes] * self.cyclic[:, parts, boxes]
        return np.log(np.maximum(densities, 1e-300))

    def by_box(self, classes: Array) -> Array:
        """Return each box's share of the events, by (draw, class, box)."""
        periods, parts = np.divmod(classes, self.cyclic.shape[1])
        shares = self.masses[:, self.shares.period_eras[periods]] * self.changing[:, periods]
        return shares * self.cyclic[:, parts] / self.totals[:, periods, parts, None]

    def maps(self, classes: Array, amounts: Array, groups: Array) -> Iterator[Array]:
        """Do what `MovingMap.maps` does, for times of these `classes`."""
        for group in range(groups.max(initial=-1) + 1):
            chosen = np.flatnonzero(groups == group)
            to_classes = summing_matrix(np.ones(len(chosen)), classes[chosen], self.totals[0].size)
            by_class = (amounts[:, chosen] @ to_classes).reshape(self.totals.shape) / self.totals
            periods, rates = np.unique(classes[chosen] // self.cyclic.shape[1]), 0.0
            for era in np.unique(eras := self.shares.period_eras[periods]):
                of_era = periods[eras == era]
                by_box = np.sum(
                    (by_class[:, of_era].mT @ self.changing[:, of_era]) * self.cyclic, axis=1
                )
                rates = rates + self.lasting[:, era] * by_box[:, self.shares.boxes]
            yield np.asarray(rates)
