"""The seasonal naive forecast, which repeats the last season and which any model must beat."""

import numpy as np
import pandas as pd

from pymc_intensity._types import Array, Length
from pymc_intensity.events import Events, checks
from pymc_intensity.events.time import calendar, clock

NAIVE = "seasonal_naive"
# The forecast is repeated as so many draws, from which its quantiles are steady enough.
DRAWS = 2000


def seasonal_naive(events: Events, edges: Array, season: Length | None) -> tuple[Array, Array]:
    """Return by draw the means of the counts between `edges`, and their overdispersion.

    Each interval gets the rate of its last observed counterpart before the first edge. The
    overdispersion is that of the same forecast, made one season ahead within the past.
    """
    record, width = events.record, float(np.median(np.diff(edges)))
    season = _usual_season(events, width) if season is None else season
    if record.is_counts:
        past = record.cells.edges[0][record.cells.edges[0] <= edges[0]]
    else:
        past = record.snap(np.arange(edges[0], 0, -width)[::-1])
    counts, exposure = totals(events, past[:-1], past[1:])
    earlier = _earlier_means(events, past, season, False)
    known = (exposure > 0) & np.isfinite(earlier)
    overdispersion = np.sum((counts - earlier)[known] ** 2) / max(earlier[known].sum(), 1) - 1
    means = _earlier_means(events, edges, season, True)
    usual = (counts.sum() + 0.5) / max(exposure.sum(), 1e-300) * record.exposure_between(edges)
    means = np.where(np.isfinite(means), means, usual)
    return np.tile(means, (DRAWS, 1)), np.full(DRAWS, max(overdispersion, 1.0))


def _usual_season(events: Events, width: float) -> Length:
    if not events.axis.dated:
        return width
    days = width / events.axis.span("day", "day")
    return "week" if days < 1.1 else "364D" if days < 27 else "year"


def totals(events: Events, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Return the count and the exposure of each stretch, after moving its ends to the data's
    edges.
    """
    record = events.record
    starts, ends = (record.nearest_breaks(np.maximum(side, 0)) for side in (starts, ends))
    cuts = np.unique([0, *starts, *ends, record.length])
    low, high = np.searchsorted(cuts, starts), np.searchsorted(cuts, ends)
    counts, exposure = (
        np.append(0, np.cumsum(f(cuts))) for f in (record.count_between, record.exposure_between)
    )
    return counts[high] - counts[low], exposure[high] - exposure[low]


def _earlier_means(events: Events, edges: Array, season: Length, ahead: bool) -> Array:
    """Return each interval's mean at the rate of an earlier season, or NaN if there is none.

    If `ahead`, that season must lie before the first edge.
    """
    axis, exposure_now = events.axis, events.record.exposure_between(edges)
    length = axis.span("season", season)
    months = axis.dated and not checks.is_number(season) and clock.months_in(season)
    means = np.full(len(exposure_now), np.nan)
    for back in range(1, int((edges[-1] - edges[0]) / length) + 5 if ahead else 2):
        shifted = edges - back * length
        if months:
            wall = axis.labels(edges).tz_localize(None) - pd.DateOffset(months=back * months)
            shifted = axis.numbers("season", calendar.on_the_clock(wall, axis.zone))
        counts, exposure = totals(events, shifted[:-1], shifted[1:])
        usable = np.isnan(means) & (exposure > 0) & (shifted[:-1] > -1e-6 * length)
        usable &= (shifted[1:] < edges[0] + 0.1 * np.diff(edges)) | (not ahead)
        # Half an event stands for none, so that no count is impossible.
        means[usable] = (np.maximum(counts, 0.5) * exposure_now)[usable] / exposure[usable]
    return means
