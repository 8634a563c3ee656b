"""The two likelihoods: of the events' places given their times, and of types given places.

**Places.** The time is cut into *classes*, each with one period, one season and one part of the
day. In class c, an event falls on site s with a probability proportional to

    weight[s] · hotspot[pixel] · exp(effects · design[s] + lasting[pixel] + departures[c, box])

A *site* is a part of a pixel on which the rasters are constant, and a *box* is a few pixels. Given
an auxiliary rate for each class, whose logarithm has a flat prior, the counts are Poisson (Baker,
1994). So the `hotspots` can be integrated out.

**Types.** An event on site s has type j with a probability proportional to
exp(effects[j] · design[s] + field[j, pixel]).
"""

import math
from dataclasses import dataclass
from typing import TypeAlias

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, generic, implements
from pymc_intensity.custom_steps.log_linear.places import hotspots
from pymc_intensity.custom_steps.log_linear.places.hotspots import Hotspots
from pymc_intensity.custom_steps.log_linear.places.layers import add_slopes, clear
from pymc_intensity.custom_steps.log_linear.places.whitening import Stack
from pymc_intensity.custom_steps.numerics import random, vector

Stacks: TypeAlias = tuple[Stack, ...]


@dataclass(frozen=True, eq=False)
class Sites(Bundle):
    """The sites, with their `counts`, log-odds and slopes by (layer of the first stack, site)."""

    design: Array  # by (effect, site)
    pixels: Array  # by site, its pixel of the first stack's grid
    counts: Array
    logs: Array
    slopes: Array


@dataclass(frozen=True, eq=False)
class TypeRows(Bundle):
    """The data of the types. There is one stack, with a layer for each type."""

    sites: Sites
    totals: Array  # by site, the events of all types
    sums: Array  # scratch, by site


@dataclass(frozen=True, eq=False)
class PlaceRows(Bundle):
    """The data of the places. The stacks are the lasting field, and the three of departures.

    The departures' layers are numbered through, for the arrays by (layer, box).
    """

    sites: Sites
    weights: Array  # by site, its area times its exposure
    owners: Array  # by site, its hotspot
    boxes: Array  # by hotspot
    masses: Array  # by hotspot, of its sites, without it and the departures
    scratch: Array  # by hotspot
    hotspots: Hotspots
    # By class:
    layers: Array  # by (class, stack of departures)
    eras: Array
    class_counts: Array
    rates: Array
    # By (layer, box):
    layer_counts: Array
    factors: Array
    expected: Array
    # By (era, box):
    exposure: Array  # summed over the era's classes
    box_masses: Array
    products: Array  # scratch, by box


@generic
def log_likelihood(rows: Bundle, stacks: Stacks, hyper: Array) -> tuple[float, float]:
    """Return the log-likelihood of the stacks' fields, with any hotspots integrated out.

    It comes in two parts, of which the second is `log_of_hyper`. It replaces each stack's
    slopes by its gradient in the weights.
    """
    raise NotImplementedError


@generic
def log_of_hyper(rows: Bundle, hyper: Array) -> float:
    """Return the part of the last `log_likelihood` that `hyper` enters, with the fields held."""
    raise NotImplementedError


@generic
def enter(rows: Bundle, rng: Array, stacks: Stacks) -> None:
    """Draw any auxiliary variables that `log_likelihood` is conditional on."""
    raise NotImplementedError


@generic
def leave(rows: Bundle, rng: Array, hyper: Array) -> None:
    """Draw anything that `log_likelihood` integrated out, at the point of its last call."""
    raise NotImplementedError


@compiled
def _fill_logs(sites: Sites, stack: Stack) -> float:
    """Fill in the sites' log-odds, and return their sum over the events."""
    total = 0.0
    for j in range(len(sites.logs)):
        logs, field = sites.logs[j], stack.grid.fields[j]
        for s in range(len(logs)):
            logs[s] = field[sites.pixels[s]]
        for k in range(len(sites.design)):
            vector.add_multiple(stack.weights[j, k], sites.design[k], logs)
        total += vector.dot(sites.counts[j], logs)
    return total


@compiled
def _pass_slopes(sites: Sites, stack: Stack) -> None:
    """Turn the sites' slopes into those of the stack's weights."""
    clear(stack.slopes)
    clear(stack.grid.slopes)
    for j in range(len(sites.slopes)):
        slopes, by_pixel = sites.slopes[j], stack.grid.slopes[j]
        for s in range(len(slopes)):
            by_pixel[sites.pixels[s]] += slopes[s]
        for k in range(len(sites.design)):
            stack.slopes[j, k] = vector.dot(sites.design[k], slopes)
    add_slopes(stack.grid, stack.slopes)


@compiled
def log_likelihood_of_types(rows: TypeRows, stack: Stack) -> float:
    sites, sums = rows.sites, rows.sums
    value = _fill_logs(sites, stack)
    vector.fill(sums, 0.0)
    for j in range(len(sites.logs)):
        logs, odds = sites.logs[j], sites.slopes[j]
        for s in range(len(sums)):
            odds[s] = vector.exp(logs[s])
        vector.add_multiple(1.0, odds, sums)
    for j in range(len(sites.logs)):
        counts, slopes = sites.counts[j], sites.slopes[j]
        for s in range(len(sums)):
            slopes[s] = counts[s] - rows.totals[s] * slopes[s] / sums[s]
    _pass_slopes(sites, stack)
    for s in range(len(sums)):
        sums[s] = vector.log(sums[s]) if sums[s] > 1e-300 else math.nan
    return value - vector.dot(rows.totals, sums)


@implements(log_likelihood, TypeRows)
def _of_types(rows: TypeRows, stacks: Stacks, hyper: Array) -> tuple[float, float]:
    return log_likelihood_of_types(rows, stacks[0]), 0.0


@implements(log_of_hyper, TypeRows)
def _types_of_hyper(rows: TypeRows, hyper: Array) -> float:
    return 0.0


@implements(enter, TypeRows)
def _enter_types(rows: TypeRows, rng: Array, stacks: Stacks) -> None:
    """Do nothing, since the types need no auxiliary variable."""


@implements(leave, TypeRows)
def _leave_types(rows: TypeRows, rng: Array, hyper: Array) -> None:
    """Do nothing, since the types have no hotspots."""


@compiled
def fill_masses(rows: PlaceRows, stacks: Stacks) -> float:
    """Fill in the `masses` and the `factors`, and return the sum of the logs over the events."""
    value = _fill_logs(rows.sites, stacks[0])
    logs, site_masses, weights = rows.sites.logs[0], rows.sites.slopes[0], rows.weights
    for s in range(len(logs)):
        site_masses[s] = weights[s] * vector.exp(logs[s])
    vector.fill(rows.masses, 0.0)
    for s in range(len(logs)):
        rows.masses[rows.owners[s]] += site_masses[s]
    layer = 0
    for k in range(1, len(stacks)):
        for j in range(len(stacks[k].weights)):
            field, factors = stacks[k].grid.fields[j], rows.factors[layer]
            for q in range(len(factors)):
                factors[q] = vector.exp(field[q])
            value += vector.dot(rows.layer_counts[layer], field)
            layer += 1
    return value


@compiled
def _class_factors(rows: PlaceRows, c: int) -> None:
    """Fill `products` with the factor by which class c departs in each box."""
    first, second = rows.factors[rows.layers[c, 0]], rows.factors[rows.layers[c, 1]]
    third, products = rows.factors[rows.layers[c, 2]], rows.products
    for q in range(len(products)):
        products[q] = first[q] * second[q] * third[q]


@compiled
def _fill_box_masses(rows: PlaceRows) -> None:
    clear(rows.box_masses)
    for era in range(len(rows.box_masses)):
        box_masses, values = rows.box_masses[era], rows.hotspots.values[era]
        for p in range(len(values)):
            box_masses[rows.boxes[p]] += values[p] * rows.masses[p]


@compiled
def fill_totals(rows: PlaceRows, totals: Array) -> None:
    """Fill in each class's mass over the region, after `fill_masses` and the hotspots' values."""
    _fill_box_masses(rows)
    for c in range(len(totals)):
        _class_factors(rows, c)
        totals[c] = vector.dot(rows.products, rows.box_masses[rows.eras[c]])


@compiled
def _fill_expected_counts(rows: PlaceRows) -> None:
    """Fill in each pixel's expected count in each era, as if its hotspot were 1."""
    clear(rows.exposure)
    for c in range(len(rows.rates)):
        _class_factors(rows, c)
        vector.add_multiple(rows.rates[c], rows.products, rows.exposure[rows.eras[c]])
    for era in range(len(rows.exposure)):
        means, exposure = rows.hotspots.means[era], rows.exposure[era]
        for p in range(len(means)):
            means[p] = rows.masses[p] * exposure[rows.boxes[p]]
    if len(rows.exposure) > 1:
        vector.copy(rows.hotspots.means[0], rows.hotspots.means[2])
        vector.add_multiple(1.0, rows.hotspots.means[1], rows.hotspots.means[2])


@compiled
def _pass_slopes_of_departures(rows: PlaceRows, stacks: Stacks) -> None:
    """Fill in the departures' `expected` counts, and their stacks' slopes."""
    _fill_box_masses(rows)
    clear(rows.expected)
    for c in range(len(rows.rates)):
        _class_factors(rows, c)
        products, box_masses = rows.products, rows.box_masses[rows.eras[c]]
        for q in range(len(products)):
            products[q] *= box_masses[q]
        for k in range(rows.layers.shape[1]):
            vector.add_multiple(rows.rates[c], products, rows.expected[rows.layers[c, k]])
    layer = 0
    for k in range(1, len(stacks)):
        for j in range(len(stacks[k].weights)):
            vector.copy(rows.layer_counts[layer], stacks[k].grid.slopes[j])
            vector.add_multiple(-1.0, rows.expected[layer], stacks[k].grid.slopes[j])
            layer += 1
        clear(stacks[k].slopes)
        add_slopes(stacks[k].grid, stacks[k].slopes)


@compiled
def log_likelihood_of_places(rows: PlaceRows, stacks: Stacks, hyper: Array) -> tuple[float, float]:
    value = fill_masses(rows, stacks)
    _fill_expected_counts(rows)
    of_hyper = hotspots.log_marginal(rows.hotspots, hyper)
    hotspots.fill_means(rows.hotspots, hyper)
    by_mass = rows.scratch  # a pixel's expected count for each unit of its mass
    vector.fill(by_mass, 0.0)
    for era in range(len(rows.exposure)):
        values, exposure = rows.hotspots.values[era], rows.exposure[era]
        for p in range(len(by_mass)):
            by_mass[p] += values[p] * exposure[rows.boxes[p]]
    slopes, counts = rows.sites.slopes[0], rows.sites.counts[0]  # which has the sites' masses
    for s in range(len(slopes)):
        slopes[s] = counts[s] - slopes[s] * by_mass[rows.owners[s]]
    _pass_slopes(rows.sites, stacks[0])
    _pass_slopes_of_departures(rows, stacks)
    return value, of_hyper


@implements(log_likelihood, PlaceRows)
def _of_places(rows: PlaceRows, stacks: Stacks, hyper: Array) -> tuple[float, float]:
    return log_likelihood_of_places(rows, stacks, hyper)


@implements(log_of_hyper, PlaceRows)
def _places_of_hyper(rows: PlaceRows, hyper: Array) -> float:
    return hotspots.log_marginal(rows.hotspots, hyper)


@implements(enter, PlaceRows)
def _draw_class_rates(rows: PlaceRows, rng: Array, stacks: Stacks) -> None:
    hotspots.fill_values(rows.hotspots)
    fill_masses(rows, stacks)
    fill_totals(rows, rows.rates)
    for c in range(len(rows.rates)):
        rows.rates[c] = math.exp(random.log_gamma(rng, rows.class_counts[c])) / rows.rates[c]


@implements(leave, PlaceRows)
def _draw_hotspots(rows: PlaceRows, rng: Array, hyper: Array) -> None:
    hotspots.draw(rng, rows.hotspots, hyper)
