"""Simulate whole sets of events from a fit, by drawing a count in each of many small boxes."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_intensity._compat import Result
from pymc_intensity._types import Seed
from pymc_intensity.custom_steps.distributions.negative_binomial import draw_counts
from pymc_intensity.events import Events, Panel, checks
from pymc_intensity.events.contents import Types
from pymc_intensity.events.panels.patterns import by_type
from pymc_intensity.events.simulation import MAX_CANDIDATES
from pymc_intensity.events.space.region import refined
from pymc_intensity.events.storage.exposure import box_edges, locate, merge_edges, midpoints
from pymc_intensity.events.storage.record import product_points
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.ensemble import Ensemble
from pymc_intensity.models.special_curves import Simulated
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.forecast import warn_if_capped
from pymc_intensity.workflow.summaries.places import drawn_places

# By the number of dimensions, the boxes along each axis. They make 16,000 to 50,000 boxes in all.
SIDE = {1: 16_384, 2: 192, 3: 36}


def simulate_events(
    idata: Result, size: int = 1, *, group: str = "posterior", random_seed: Seed = None
) -> list[Any]:
    """Simulate `size` new sets of events, each from another draw of the fit.

    They have the form, window, exposure and covariates of the fitted events, but no marks other
    than an ETAS model's magnitudes. Where events trigger others, each set is a whole cascade.
    Positions are uniform within boxes of 1/16,384 of the window; in space, of 1/192 or 1/36 of
    each side. Times with places get places too, and a panel of patterns gives panels.
    """
    sets = drawn_events(Fit.of(idata, group), size, np.random.default_rng(random_seed))
    return [events if events._types is None else Panel(by_type(events)) for events in sets]


def drawn_events(fit: Fit, size: int, rng: np.random.Generator) -> list[Events]:
    """Simulate `size` sets of events from a fit that has been read."""
    fit.refuse_subjects("simulate_events")
    record, draws, sets = fit.events.record, fit.draws(), []
    edges = list(box_edges(record.lengths, SIDE[record.ndim]))
    first = edges[0] if record.breaks is None else record.breaks
    if (jumps := fit.curve.jumps) is not None and len(jumps) > SIDE[1] // 8:
        first = merge_edges(first, jumps, tolerance=record.tolerance[0])
    edges[0] = merge_edges(first, record.exposure.edges, tolerance=record.tolerance[0])
    region = record.region
    for others in (fit.curve.tiles, region and region.pixels):
        edges = list(refined(tuple(edges), others)) if others else edges
    middles = product_points(tuple(map(midpoints, edges)))
    widths, exposure = product_points(tuple(map(np.diff, edges))), record.exposure.at(middles[:, 0])
    if region is not None:
        exposure = (
            exposure
            * region.exposure_at(tuple(map(midpoints, edges)))
            * (region.areas(tuple(edges)) > 0)
        )
    total, capped = len(next(iter(draws.values()))), []
    integrals = None if fit.curve.looks_back else fit.curve.integrator(tuple(edges))
    for s in np.resize(rng.permutation(total), checks.positive_integer("size", size)):
        draw = {name: values[s : s + 1] for name, values in draws.items()}
        curve, member_draw = (
            fit.curve.owner(draw) if isinstance(fit.curve, Ensemble) else (fit.curve, draw)
        )
        if triggering := replace(fit, curve=curve).triggering:
            cascade = triggering.simulated(member_draw, edges[0], rng)
            sets.append(_as_events(fit.events, cascade))
            capped.append(cascade.capped)
            continue
        expected = (
            integrals(draw) if integrals else curve.integrals(member_draw, (edges[0],))
        ) * exposure
        if not expected.sum() < MAX_CANDIDATES:
            raise ValueError(f"A draw expects {expected.sum():.3g} events, too many to simulate.")
        counts = draw_counts(rng, expected, fit.curve.overdispersion(draw))[0]
        if record.breaks is None:
            box = np.repeat(np.arange(len(counts)), counts)
            points = middles[box] + widths[box] * (rng.random((len(box), record.ndim)) - 0.5)
            points = points[record.inside(points)]
            new = replace(record, points=points[np.argsort(points[:, 0])])
        else:
            intervals = locate(record.breaks, middles[:, 0])
            totals = np.bincount(intervals, counts).astype(np.int64)
            new = replace(record, counts=totals)
            if record.points is not None:
                new = replace(new, points=np.repeat(record.lattice(), totals)[:, None])
        events = Events._assemble(fit.events.axis, new, None, fit.events._covariates)
        sets.append(_with_maps(replace(fit, curve=curve), member_draw, events, rng))
    warn_if_capped(np.array(capped, bool))
    return sets


def _with_maps(fit: Fit, draw: Draws, events: Events, rng: np.random.Generator) -> Events:
    """Draw a place or a type for each of the simulated `events`, if the fit has such."""
    positions, counts = events.record.tallies
    if (pattern := fit.events._places) is not None:
        points = drawn_places(fit, draw, np.repeat(positions[:, 0], counts), rng)
        events._places = Events._assemble(
            pattern.axis, replace(pattern.record, points=points), None, pattern._covariates
        )
    if (types := fit.events._types) is not None:
        running = np.exp(fit.type_shares().log_shares(positions)(draw)[0]).cumsum(axis=0)
        events._types = Types(
            types.names, np.sum(running[:-1] < rng.random(len(positions)), axis=0)
        )
    return events


def _as_events(like: Events, cascade: Simulated) -> Events:
    """Return a simulated cascade as events with the window and the rounding of `like`."""
    record, times = like.record, cascade.times
    if record.breaks is not None:
        steps = locate(record.breaks, times)
        record = replace(record, counts=np.bincount(steps, minlength=len(record.breaks) - 1))
        times = like.record.lattice()[steps]
    record = replace(record, points=times[:, None])
    events = Events._assemble(like.axis, record, cascade.marks, like._covariates)
    events._replicates = like._replicates and replace(like._replicates, owners=cascade.owners)
    return events
