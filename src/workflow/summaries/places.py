"""Summarise a map that changes with time: by period, by district, and in the future."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
import xarray as xr

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.negative_binomial import draw_counts
from pymc_intensity.events.describe import per_unit
from pymc_intensity.events.space.districts import Districts, region_of
from pymc_intensity.events.storage.exposure import Exposure, locate, merge_edges, midpoints
from pymc_intensity.events.storage.record import product_points
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.workflow.fit import Fit, check_size

# A map is a summary of at most so many draws, which are enough for a 95% band.
MAP_DRAWS = 1000
# A map of very many sites takes fewer draws, so that it holds at most so many numbers.
MOST_NUMBERS = 40_000_000
# A simulated place is tried so often within its site, before it is put at a point that is sure.
TRIES = 50


def per_time_and_area(fit: Fit) -> str:
    """Return the unit of a rate in time and space, such as "per day, per square km"."""
    in_time, in_space = fit.events.axis, fit.events.in_space().axis
    in_space = replace(in_space, exposed=in_time.exposed or in_space.exposed)
    return f"{per_unit(replace(in_time, exposed=False))}, {per_unit(in_space)}"


def site_weights(fit: Fit) -> Array:
    """Return each site's observed area, times any population."""
    return region_of(fit.events.in_space()).weights(fit.moving_map().site_edges)


def _maps_between(
    fit: Fit, edges: Array, exposure: Exposure | None = None
) -> tuple[Callable[[Draws], Iterator[Array]], int]:
    """Return a function that yields ∫ λ dt by (draw, site) for each interval, and its work."""
    curve, tolerance = fit.moving_map(), 4 * float(fit.events.axis.tolerance[0])
    cuts = merge_edges(
        edges, curve.time_edges, *([exposure.edges] if exposure else []), tolerance=tolerance
    )
    masses, middles = curve.total.integrator((cuts,)), midpoints(cuts)
    groups, amounts = locate(edges, middles), exposure.at(middles) if exposure else 1.0
    return lambda d: curve.maps(d, middles, masses(d) * amounts, groups), curve.work + len(cuts)


def mean_rates(
    fit: Fit, start: float, end: float, reduce: Callable[[Array], Array], most: int = MAP_DRAWS
) -> Array:
    """Return what `reduce` makes of the mean rates from `start` to `end`, by (draw, site)."""
    maps, work = _maps_between(fit, np.array([start, end]))
    return fit.map(lambda d: reduce(next(maps(d)) / (end - start)), work, most=most, progress=None)


def by_district(
    fit: Fit, districts: Districts, edges: Array, exposure: Exposure | None = None
) -> Array:
    """Return the expected counts by (draw, district, interval between `edges`)."""
    (maps, work), weights = (
        _maps_between(fit, edges, exposure),
        districts.weights(fit.moving_map().site_edges),
    )
    return fit.map(lambda d: np.stack([rates @ weights for rates in maps(d)], axis=-1), work)


def rates_at(fit: Fit, times: Array, points: Array) -> Array:
    """Return the rate at pairs of a time and a place, by (draw, pair)."""
    curve = fit.moving_map("places=")
    total, densities = curve.total.evaluator(times[:, None]), curve.log_densities(times, points)
    return fit.map(lambda draws: np.exp(total(draws) + densities(draws)), curve.work + len(times))


def mean_map(fit: Fit, start: float, end: float) -> xr.DataArray:
    """Return the posterior mean rate from `start` to `end` by (y, x), and NaN outside."""
    edges, pattern = fit.moving_map().site_edges, fit.events.in_space()
    is_inside = region_of(pattern).areas(edges) > 0
    draws = mean_rates(fit, start, end, np.asarray, min(MAP_DRAWS, MOST_NUMBERS // len(is_inside)))
    rates = np.where(is_inside, draws.mean(axis=0), np.nan)
    x, y = (pattern.axis.labels(midpoints(side), k) for k, side in enumerate(edges))
    attrs = {"description": f"events {per_time_and_area(fit)}"}
    return xr.DataArray(rates.reshape(len(x), -1).T, {"y": y, "x": x}, ("y", "x"), attrs=attrs)


def counts_by_district(
    fit: Fit,
    regions: Any,
    edges: Array,
    exposure: Exposure,
    totals: Array,
    rng: np.random.Generator,
) -> tuple[list[Any], Array, Array, Array]:
    """Draw the districts' counts between `edges`, given the expected `totals` by (draw, interval).

    Return the districts' names, their expected and their drawn counts by (draw, district,
    interval), and the drawn totals. Districts that overlap share the events that fall in both.
    """
    districts = Districts.of(fit.events.in_space(), regions)
    pieces, members = districts.pieces()
    advice = "Take fewer regions, or a longer every=."
    check_size(2 * totals.size * (len(districts.names) + len(pieces.names)), advice)
    expected = by_district(fit, pieces, edges, exposure)
    drawn = draw_counts(rng, expected.reshape(len(expected), -1), None).reshape(expected.shape)
    elsewhere = draw_counts(rng, (totals - expected.sum(axis=1)).clip(0), None)

    def summed(by_piece: Array) -> Array:
        return np.stack([by_piece[..., k] @ members for k in range(by_piece.shape[-1])], axis=-1)

    return districts.names, summed(expected), summed(drawn), drawn.sum(axis=1) + elsewhere


def drawn_places(fit: Fit, draw: Draws, times: Array, rng: np.random.Generator) -> Array:
    """Draw a place for each of the sorted `times`, from one draw of the map."""
    curve, weights = fit.moving_map(), site_weights(fit)
    if not len(times):
        return np.zeros((0, 2))
    _, firsts, counts = np.unique(
        locate(curve.time_edges, times), return_index=True, return_counts=True
    )
    maps = curve.maps(draw, times[firsts], np.ones((1, len(firsts))), np.arange(len(firsts)))
    sites = np.concatenate(
        [
            rng.choice(len(weights), n, p=m[0] * weights / (m[0] @ weights))
            for m, n in zip(maps, counts, strict=True)
        ]
    )
    lower = product_points(tuple(side[:-1] for side in curve.site_edges))[sites]
    upper = product_points(tuple(side[1:] for side in curve.site_edges))[sites]
    region, points, pending = region_of(fit.events.in_space()), lower.copy(), np.arange(len(sites))
    for _ in range(TRIES):
        points[pending] = rng.uniform(lower[pending], upper[pending])
        pending = pending[~region.holds(points[pending])]
    slivers = shapely.intersection(shapely.box(*lower[pending].T, *upper[pending].T), region.shape)
    points[pending] = shapely.get_coordinates(shapely.point_on_surface(slivers))
    return points
