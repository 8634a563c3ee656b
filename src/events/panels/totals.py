"""A panel's total: the sum of the rows of its series, on their clock and with their rounding.

Every total in the library comes from `summed`. They have the same events, and differ only in the
exposure that they are set against.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from pymc_intensity._types import Array
from pymc_intensity.events.events import Events
from pymc_intensity.events.storage.exposure import Exposure, merge_edges, midpoints
from pymc_intensity.events.time.written_clock import WrittenClock

# Event times are compared in this many even intervals, which is enough to tell any two apart.
INTERVALS_FOR_TIMES = 2000
# A series is a sum if one of its own would equal the others' sum so seldom. Thousands of panels
# can then be read before one series is left out by mistake.
CHANCE_OF_EQUALITY = 1e-5
# A published total may differ a little from its parts, as where small counts are suppressed. It is
# recognised if the differences have this share of Poisson's variance, over so many intervals.
SHARE_OF_POISSON_VARIANCE = 0.05
FEWEST_INTERVALS_FOR_A_NEAR_SUM = 20
SHARE_OF_MISFITS = 0.1  # of the intervals, in which it may differ by any amount
# One round is exact if all the series were open throughout, and overlapping ones need a few.
FITTING_ROUNDS = 20
# A series's share of the total is that of about so many latest intervals.
MEMORY = 26
# These fix a level to 3%, so a large series has a shorter memory, of down to a quarter of that.
ENOUGH_EVENTS = 1000
# After so many intervals, a new series's level adds little to the variance of the next count.
INTERVALS_FOR_A_LEVEL = 12
PRIOR_EVENTS = 0.5  # which keep the level of a series without events above zero
NAMES_OF_SUMS = {"total", "totals", "grand total", "all", "sum", "overall", "gesamt"}


def summed(series: Sequence[Events], factors: Array | None = None) -> Events:
    """The events of series on one axis together. Each one's exposure counts by its factor."""
    records, axis = [events.record for events in series], series[0].axis
    every = np.concatenate([record.exposure.edges for record in records])
    edges = merge_edges(records[0].exposure.edges, every, tolerance=4 * axis.tolerance[0])
    values = np.zeros(len(edges) - 1)
    for k, record in enumerate(records):
        values += record.exposure.at(midpoints(edges)) * (1 if factors is None else factors[k])
    largest = max(records, key=lambda record: record.n_events)  # an empty one has no rounding
    total = replace(largest, exposure=Exposure.simplified(edges, values))
    if total.counts is not None:
        counts = (record.counts for record in records if record.counts is not None)
        total = replace(total, counts=sum(counts, np.zeros_like(total.counts)))
    if total.points is not None:
        points = [record.points for record in records if record.points is not None]
        total = replace(total, points=np.sort(np.vstack(points), axis=0))
    return Events._assemble(replace(axis, exposed=axis.exposed or factors is not None), total)


def as_one_process(total: Events) -> Events:
    """The `total` with the rate of all the series together, in place of that of an average one."""
    if total.axis.exposed:  # whose rate is per unit of all the exposure already
        return total
    exposure = total.record.exposure
    record = replace(
        total.record, exposure=Exposure.simplified(exposure.edges, exposure.values > 0)
    )
    together = Events._assemble(total.axis, record)
    together._written = total._written
    return together


def written_clock(series: Sequence[Events]) -> WrittenClock | None:
    """The clock of the series' total, if their times were written with UTC offsets."""
    clocks = [events._written for events in series if events._written is not None]
    if not clocks:
        return None
    if series[0].record.is_counts:
        zones = pd.Series([clock.zone for clock in clocks])
        commonest = clocks[int((zones == zones.mode()[0]).argmax())]
        return WrittenClock(commonest.zone, commonest.name)
    times, minutes = [], []
    for events in series:
        instants, clock = pd.DatetimeIndex(events.times), events._written
        wall = instants if clock is None else instants.tz_convert(clock.zone)
        ahead = (wall.tz_localize(None) - instants.tz_localize(None)) / pd.Timedelta(minutes=1)
        times.append(pd.Series(instants))
        minutes.append(
            pd.Series(ahead + (0 if clock is None or clock.leads is None else clock.leads))
        )
    return WrittenClock.of(pd.concat(times), pd.concat(minutes))


def place_of_a_sum(series: Sequence[Events], names: Sequence[object]) -> int | None:
    """The place of a series that is the sum of the others, where it and they were observed."""
    records = [events.record for events in series]
    if sum(record.n_events > 0 for record in records) < 3:
        return None
    total = summed(series).record
    edges = total.breaks
    if edges is None:
        edges = np.linspace(0, total.length, INTERVALS_FOR_TIMES + 1)
    every, whole_exposure = total.count_between(edges), total.exposure_between(edges)
    number_open = np.sum([record.exposure_between(edges) > 0 for record in records], axis=0)
    for place, record in enumerate(records):
        counts, exposure = record.count_between(edges), record.exposure_between(edges)
        others = every - counts
        compared = (exposure > 0) & (whole_exposure > (1 + 1e-6) * exposure) & (every > 0)
        # Where a part was not observed, a total may still hold that part's events.
        compared &= (number_open == len(records)) | (counts <= others)
        is_named_so = is_named_as_a_sum(names[place])
        if compared.any() and _are_the_same_events(counts[compared], others[compared], is_named_so):
            # A copy of one other series is no sum of several.
            parts = sum(part.count_between(edges)[compared].any() for part in records)
            if parts > 2:
                return place
    return None


def is_named_as_a_sum(name: object) -> bool:
    return str(name).strip().lower() in NAMES_OF_SUMS


def _are_the_same_events(first: Array, second: Array, is_expected: bool) -> bool:
    """Whether two series of counts agree far better than independent ones of equal means would."""
    if np.array_equal(first, second):
        log_chance = stats.binom.logpmf(first, 2 * first, 0.5).sum()
        return is_expected or bool(log_chance < np.log(CHANCE_OF_EQUALITY))
    squares = np.sort((first - second).astype(float) ** 2 / (first + second))
    dispersion = squares[: round((1 - SHARE_OF_MISFITS) * len(squares))].mean()
    return len(first) >= FEWEST_INTERVALS_FOR_A_NEAR_SUM and dispersion < SHARE_OF_POISSON_VARIANCE


def relative_rates(counts: Array, exposure: Array) -> Array:
    """Each series's rate under a curve that all share, from arrays by (series, interval).

    This is the maximum likelihood of rate × curve, by iterative proportional fitting. A plain mean
    rate would overrate a series that was open only in the busy years.
    """
    curve, rates = np.ones(counts.shape[1]), np.ones(len(counts))
    by_series, by_interval = counts.sum(axis=1), counts.sum(axis=0)
    for _ in range(FITTING_ROUNDS):
        rates = by_series / np.maximum(exposure @ curve, 1e-300)
        expected = rates @ exposure
        curve = np.divide(by_interval, expected, out=np.ones(len(curve)), where=expected > 0)
    return rates


def running_levels(counts: Array, usual: Array, sizes: Array, memory: float = MEMORY) -> Array:
    """By (series, interval), each series's level beside the others', from earlier intervals alone.

    Counts are taken as usual × level × a factor that all share. When a series closes or has a gap,
    the total then loses the share that it had of late, and not its average share. A series whose
    with a known size, which is its usual count in an interval, starts at 1. One whose size is NaN
    has NaN until it has been seen for a while. The sizes times the levels keep their sum.
    """
    levels, is_known = np.full(counts.shape, np.nan), np.isfinite(sizes)
    counted, expected = np.full((2, len(counts)), PRIOR_EVENTS)
    to_be_seen = np.where(is_known, 0, INTERVALS_FOR_A_LEVEL)
    for k in range(counts.shape[1]):
        is_seen, is_ready = usual[:, k] > 0, to_be_seen <= 0
        levels[is_ready, k] = (counted / expected)[is_ready]
        if (voting := is_seen & is_ready).any():
            shared = counts[voting, k].sum() / (usual[voting, k] @ levels[voting, k])
        else:
            shared = 1.0
        # Where none of the others had an event, an interval says nothing of the shares.
        learns = is_seen & (shared > 0)
        intervals = ENOUGH_EVENTS * expected[learns] / (counted * shared * usual[:, k])[learns]
        decay = np.exp(-1 / intervals.clip(memory / 4, memory))
        counted[learns] = decay * counted[learns] + (1 - decay) * PRIOR_EVENTS + counts[learns, k]
        expected[learns] = decay * expected[learns] + (1 - decay) * PRIOR_EVENTS
        expected[learns] += shared * usual[learns, k]
        to_be_seen -= is_seen
    return levels * sizes[is_known].sum() / (sizes[is_known] @ levels[is_known])


def sizes_of(usual: Array) -> Array:
    """By series, its mean `usual` count in the intervals in which it was open; NaN if in none."""
    seen = np.count_nonzero(usual, axis=1)
    return usual.sum(axis=1) / np.where(seen, seen, np.nan)
