"""The two likelihoods: of the events' places given their times, and of types given places.

**Places.** The time is cut into *classes*, each with one period, one season and one part of the
day. In class c, an event falls on site s with a probability proportional to

    weight[s] · hotspot[pixel] · exp(effects · design[s] + lasting[pixel] + departures[c, box])

A *site* is a part of a pixel on which the rasters are constant, and a *box* is a few pixels. The
hotspots are independent Gamma(1/θ, 1/θ). Given an auxiliary rate for each class, whose logarithm
has a flat prior, the counts are Poisson (Baker, 1994), and so the hotspots can be integrated out.

**Types.** An event on site s has type j with a probability proportional to
exp(effects[j] · design[s] + field[j, pixel]).
"""

import math
from dataclasses import dataclass
from typing import TypeAlias

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, generic, implements, stirling_rest
from pymc_intensity.custom_steps.numerics import random, vector
from pymc_intensity.custom_steps.places.layers import add_slopes, clear
from pymc_intensity.custom_steps.places.whitening import Stack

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
    # By hotspot:
    boxes: Array
    counts: Array
    masses: Array  # of its sites, before the hotspot and the departures
    means: Array  # its expected count, if the hotspot were 1
    hotspots: Array
    scratch: Array
    # The distinct counts above zero, and how many hotspots have each.
    distinct: Array
    frequencies: Array
    variance: int  # the slot of θ
    # By class:
    layers: Array  # by (class, stack of departures)
    class_counts: Array
    rates: Array
    # By (layer, box):
    layer_counts: Array
    factors: Array
    expected: Array
    # By box:
    exposure: Array  # summed over the classes
    box_masses: Array
    products: Array  # scratch


@generic
def log_likelihood(rows: Bundle, stacks: Stacks, hyper: Array) -> float:
    """Return the log-likelihood of the stacks' fields, with any hotspots integrated out.

    It replaces each stack's slopes by its gradient in the weights.
    """
    raise NotImplementedError


@generic
def log_of_hyper(rows: Bundle, hyper: Array) -> float:
    """Return the part of the last `log_likelihood` that `hyper` enters, with the fields held."""
    raise NotImplementedError


@generic
def enter(rows: Bundle, rng: Array, log_hotspots: Array, stacks: Stacks) -> None:
    """Draw any auxiliary variables that `log_likelihood` is conditional on."""
    raise NotImplementedError


@generic
def leave(rows: Bundle, rng: Array, log_hotspots: Array, hyper: Array) -> None:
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
def _of_types(rows: TypeRows, stacks: Stacks, hyper: Array) -> float:
    return log_likelihood_of_types(rows, stacks[0])


@implements(log_of_hyper, TypeRows)
def _types_of_hyper(rows: TypeRows, hyper: Array) -> float:
    return 0.0


@implements(enter, TypeRows)
def _enter_types(rows: TypeRows, rng: Array, log_hotspots: Array, stacks: Stacks) -> None:
    """Do nothing, since the types need no auxiliary variable."""


@implements(leave, TypeRows)
def _leave_types(rows: TypeRows, rng: Array, log_hotspots: Array, hyper: Array) -> None:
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
    vector.fill(rows.box_masses, 0.0)
    for p in range(len(rows.masses)):
        rows.box_masses[rows.boxes[p]] += rows.hotspots[p] * rows.masses[p]


@compiled
def fill_totals(rows: PlaceRows, totals: Array) -> None:
    """Fill in each class's mass over the whole region, given the `hotspots` and `fill_masses`."""
    _fill_box_masses(rows)
    for c in range(len(totals)):
        _class_factors(rows, c)
        totals[c] = vector.dot(rows.products, rows.box_masses)


@compiled
def _log_negative_binomials(rows: PlaceRows, variance: float) -> float:
    """Return the part of the log-likelihood that θ enters, given the `means`."""
    means, counts, scratch, shape = rows.means, rows.counts, rows.scratch, 1 / variance
    for p in range(len(means)):
        # The second factor restores the digits that 1 + x loses of a small x.
        x = variance * means[p]
        logarithm = vector.log(1 + x) * (x / ((1 + x) - 1)) if x > 1e-15 else x
        scratch[p] = (shape + counts[p]) * logarithm
    value = -vector.total(scratch)
    for k in range(len(rows.distinct)):
        # This is log Γ(shape + n) − log Γ(shape) − n log shape, without their cancellation.
        n = rows.distinct[k]
        rising = (shape + n - 0.5) * math.log1p(n * variance) - n
        value += rows.frequencies[k] * (rising + stirling_rest(shape + n) - stirling_rest(shape))
    return value


@compiled
def log_likelihood_of_places(rows: PlaceRows, stacks: Stacks, variance: float) -> float:
    value, shape = fill_masses(rows, stacks), 1 / variance
    vector.fill(rows.exposure, 0.0)
    clear(rows.expected)
    for c in range(len(rows.rates)):
        _class_factors(rows, c)
        vector.add_multiple(rows.rates[c], rows.products, rows.exposure)
        for k in range(3):
            vector.add_multiple(rows.rates[c], rows.products, rows.expected[rows.layers[c, k]])
    means, counts, scratch = rows.means, rows.counts, rows.scratch
    for p in range(len(means)):
        means[p] = rows.masses[p] * rows.exposure[rows.boxes[p]]
    value += _log_negative_binomials(rows, variance)
    for p in range(len(means)):
        rows.hotspots[p] = (shape + counts[p]) / (shape + means[p])
    for p in range(len(means)):
        scratch[p] = rows.hotspots[p] * rows.exposure[rows.boxes[p]]
    slopes, site_counts = rows.sites.slopes[0], rows.sites.counts[0]
    for s in range(len(slopes)):
        slopes[s] = site_counts[s] - slopes[s] * scratch[rows.owners[s]]
    _pass_slopes(rows.sites, stacks[0])
    _fill_box_masses(rows)
    layer = 0
    for k in range(1, len(stacks)):
        for j in range(len(stacks[k].weights)):
            by_box = stacks[k].grid.slopes[j]
            expected, observed = rows.expected[layer], rows.layer_counts[layer]
            for q in range(len(by_box)):
                expected[q] *= rows.box_masses[q]
                by_box[q] = observed[q] - expected[q]
            layer += 1
        clear(stacks[k].slopes)
        add_slopes(stacks[k].grid, stacks[k].slopes)
    return value


@implements(log_likelihood, PlaceRows)
def _of_places(rows: PlaceRows, stacks: Stacks, hyper: Array) -> float:
    return log_likelihood_of_places(rows, stacks, hyper[rows.variance])


@implements(log_of_hyper, PlaceRows)
def _places_of_hyper(rows: PlaceRows, hyper: Array) -> float:
    return _log_negative_binomials(rows, hyper[rows.variance])


@implements(enter, PlaceRows)
def _draw_class_rates(rows: PlaceRows, rng: Array, log_hotspots: Array, stacks: Stacks) -> None:
    for p in range(len(log_hotspots)):
        rows.hotspots[p] = vector.exp(log_hotspots[p])
    fill_masses(rows, stacks)
    fill_totals(rows, rows.rates)
    for c in range(len(rows.rates)):
        rows.rates[c] = math.exp(random.log_gamma(rng, rows.class_counts[c])) / rows.rates[c]


@implements(leave, PlaceRows)
def _draw_hotspots(rows: PlaceRows, rng: Array, log_hotspots: Array, hyper: Array) -> None:
    """Draw the hotspots, and then their sum from its prior, since no share depends on that."""
    shape, total = 1 / hyper[rows.variance], 0.0
    for p in range(len(log_hotspots)):
        log_hotspots[p] = random.log_gamma(rng, shape + rows.counts[p])
        log_hotspots[p] -= math.log(shape + rows.means[p])
        total += math.exp(log_hotspots[p])
    change = random.log_gamma(rng, shape * len(log_hotspots)) - math.log(shape * total)
    for p in range(len(log_hotspots)):
        log_hotspots[p] += change
