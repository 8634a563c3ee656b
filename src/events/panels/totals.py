"""This module adds up the series of a panel, and estimates each one's share of the total.

It also recognises a series that is itself the sum of the others.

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
# A series counts as a sum if an independent series would equal the others' sum with less than this
# probability. Thousands of panels can then be read before one series is left out by mistake.
CHANCE_OF_EQUALITY = 1e-5
# A published total may differ a little from its parts, as where small counts are suppressed. It is
# still recognised if the differences have less than this share of the Poisson variance.
SHARE_OF_POISSON_VARIANCE = 0.05
# Such a near sum must hold over at least this many intervals. A judgement.
FEWEST_INTERVALS_FOR_A_NEAR_SUM = 20
# In this share of the intervals, a near sum may differ by any amount. A judgement.
SHARE_OF_MISFITS = 0.1
# The rounds of iterative proportional fitting. One is exact if all the series were open throughout,
# and series that only overlap need a few.
FITTING_ROUNDS = 20
# A series's share of the total is estimated from about this many recent intervals. A judgement.
MEMORY_IN_INTERVALS = 26
# This many events fix a level to 3%. A large series therefore has a shorter memory, down to a
# quarter of the usual one.
ENOUGH_EVENTS = 1000
# After so many intervals, a new series's level adds little to the variance of the next count.
INTERVALS_FOR_A_LEVEL = 12
# These pseudo-events keep the level of a series without events above zero.
PRIOR_EVENTS = 0.5
NAMES_OF_SUMS = {"total", "totals", "grand total", "all", "sum", "overall", "gesamt"}


def summed(series: Sequence[Events], factors: Array | None = None) -> Events:
    """Add up series that share one axis, multiplying each one's exposure by any factor."""
    records, axis = [events.record for events in series], series[0].axis
    all_edges = np.concatenate([record.exposure.edges for record in records])
    edges = merge_edges(records[0].exposure.edges, all_edges, tolerance=4 * axis.tolerance[0])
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
    """Return the `total` with the summed rate of all the series, instead of their mean rate."""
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
    """Return the clock of the series' total if their times had UTC offsets, and otherwise None."""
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
    """Return the position of a series that is the sum of the others, or None.

    They are compared only where both were observed.
    """
    records = [events.record for events in series]
    if sum(record.n_events > 0 for record in records) < 3:
        return None
    total = summed(series).record
    edges = total.breaks
    if edges is None:
        edges = np.linspace(0, total.length, INTERVALS_FOR_TIMES + 1)
    total_counts, whole_exposure = total.count_between(edges), total.exposure_between(edges)
    number_open = np.sum([record.exposure_between(edges) > 0 for record in records], axis=0)
    for place, record in enumerate(records):
        counts, exposure = record.count_between(edges), record.exposure_between(edges)
        others = total_counts - counts
        compared = (exposure > 0) & (whole_exposure > (1 + 1e-6) * exposure) & (total_counts > 0)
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
    """Estimate each series's rate under a time curve that all of them share.

    `counts` and `exposure` are arrays by (series, interval), and the model is

        counts[s, k] ~ Poisson(rate[s] × curve[k] × exposure[s, k])

    The maximum likelihood is found by iterative proportional fitting (Deming and Stephan, 1940). A
    plain mean rate would overrate a series that was open only in the busy years.
    """
    curve, rates = np.ones(counts.shape[1]), np.ones(len(counts))
    by_series, by_interval = counts.sum(axis=1), counts.sum(axis=0)
    for _ in range(FITTING_ROUNDS):
        rates = by_series / np.maximum(exposure @ curve, 1e-300)
        expected = rates @ exposure
        curve = np.divide(by_interval, expected, out=np.ones(len(curve)), where=expected > 0)
    return rates


def running_levels(
    counts: Array, usual: Array, sizes: Array, memory: float = MEMORY_IN_INTERVALS
) -> Array:
    """Return each series's level relative to the others, by (series, interval), from earlier
    intervals alone.

    Counts are modelled as usual × level × a factor that all series share, and the level is an
    exponentially weighted ratio of observed to expected counts. When a series closes or has a gap,
    the total then loses the share that the series had recently, and not its average share.

    A series's size is its usual count in an interval. A series with a known size starts at level 1.
    One whose size is NaN has a level of NaN until it has been observed for a while. The levels are
    scaled so that the sum of sizes times levels stays constant.
    """
    levels, is_known = np.full(counts.shape, np.nan), np.isfinite(sizes)
    observed, expected = np.full((2, len(counts)), PRIOR_EVENTS)
    intervals_to_wait = np.where(is_known, 0, INTERVALS_FOR_A_LEVEL)
    for k in range(counts.shape[1]):
        is_observed, is_ready = usual[:, k] > 0, intervals_to_wait <= 0
        levels[is_ready, k] = (observed / expected)[is_ready]
        if (voting := is_observed & is_ready).any():
            shared = counts[voting, k].sum() / (usual[voting, k] @ levels[voting, k])
        else:
            shared = 1.0
        # Where none of the others had an event, an interval says nothing of the shares.
        learns = is_observed & (shared > 0)
        intervals = ENOUGH_EVENTS * expected[learns] / (observed * shared * usual[:, k])[learns]
        decay = np.exp(-1 / intervals.clip(memory / 4, memory))
        observed[learns] = decay * observed[learns] + (1 - decay) * PRIOR_EVENTS + counts[learns, k]
        expected[learns] = decay * expected[learns] + (1 - decay) * PRIOR_EVENTS
        expected[learns] += shared * usual[learns, k]
        intervals_to_wait -= is_observed
    return levels * sizes[is_known].sum() / (sizes[is_known] @ levels[is_known])


def sizes_of(usual: Array) -> Array:
    """Return each series's mean `usual` count over the intervals in which it was open, or NaN."""
    n_open = np.count_nonzero(usual, axis=1)
    return usual.sum(axis=1) / np.where(n_open, n_open, np.nan)
