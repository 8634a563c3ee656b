"""State the facts: the total, the latest period against the one before, and the peak or waves.

Each is a count of the rows, so it has no interval and no model enters it.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import ndimage, signal

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.describe import plural
from pymc_intensity.events.time.binning import round_edges
from pymc_intensity.models.periods import finest_time
from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining.claims import Claim, Statement
from pymc_intensity.workflow.summaries.pieces import Pieces, round_step
from pymc_intensity.workflow.summaries.whole_periods import WholePeriods

PEAK_STEPS = ("1s", "1min", "1h", "1D", "7D", "month", "year")
# A peak is given for the shortest of those steps in which it has this many events, or chance would
# decide it.
FEWEST_AT_A_PEAK = 10
# The record is cut into at most so many steps, which bounds the work.
MOST_PIECES = 20_000
# The thresholds below are judgements of what a reader would call a wave, a burst or a silence.
# A wave rises to this many times the troughs on both sides.
WAVE_FACTOR = 2.5
# It also rises to this share of the highest wave.
WAVE_SHARE = 0.2
# A crest that is higher than another wave needs only this factor over its troughs.
SHOULDER_FACTOR = 1.5
# The most waves that are named.
MOST_WAVES = 4
# The least height of a wave, over the usual level of the record.
ABOVE_THE_MEDIAN = 2.5
# A peak towers if it is this many times the median. Then its rise and its decay are told too.
TOWERING = 8
# A burst has half of the events of the peak's interval within this share of its length.
BURST_SHARE = 0.15
# A stretch without events is told from this share of the record on.
SILENT_SHARE = 0.04
# An unfinished year is told from this share of a year on.
LEAST_OF_A_YEAR = 0.15


def describe_total(events: Events, periods: WholePeriods) -> list[Statement]:
    """State the total and its span, and compare the latest period with the one before."""
    record, total = events.record, events.n_events
    first, last = np.flatnonzero(record.exposure.values)[[0, -1]]
    watched = record.exposure.edges[[first, last + 1]]
    # An event at the window's very end belongs to the day that begins there.
    ends_with_one = record.breaks is None and record.tallies[0].max() >= record.length
    end = watched[1] + ends_with_one * record.length / 1e7
    when = words.stretch(events.axis, watched[0], end)
    sentence = f"There {'was' if total == 1 else 'were'} {plural(total, 'event')} {when}"
    if (unseen := np.diff(record.exposure.gaps.clip(*watched)).sum() / np.ptp(watched)) > 0.005:
        sentence += f", with {unseen:.0%} of that time not observed"
    statements = [Statement("total", f"{sentence}.", [Claim.counted(total, tuple(watched))])]
    if periods.are_longer_than_years:
        periods = WholePeriods.years(events)
        if (recent := periods.counts[-5:].sum()) < 5 * FEWEST_AT_A_PEAK:
            run = 5 if recent >= FEWEST_AT_A_PEAK else 10  # years that are taken together
            return statements + _describe_latest_period(
                replace(periods, edges=periods.edges[::-run][::-1])
            )
    return statements + _describe_latest_period(periods) + _describe_year_so_far(periods, end)


def _describe_latest_period(periods: WholePeriods) -> list[Statement]:
    """Compare the latest period that can be compared with the like one before it."""
    if not (is_compared := periods.are_comparable).any():
        return []
    latest, lag = int(np.flatnonzero(is_compared)[-1]), periods.lag
    # Two whole years of months are compared as years, since a season may come early or late.
    number = lag if is_compared[max(latest + 1 - lag, 0) : latest + 1].all() else 1
    runs = [slice(k + 1 - number, k + 1) for k in (latest, latest - lag)]
    claims = [
        Claim.counted(int(periods.counts[run].sum()), tuple(periods.edges[[run.start, run.stop]]))
        for run in runs
    ]
    sentence = (
        f"The count was {claims[0].observed:,} {periods.when(latest, number)}, against "
        f"{claims[1].observed:,} {periods.when(latest - lag, number)}"
    )
    at_risk = np.divide(*((periods.exposure / np.diff(periods.edges))[run].mean() for run in runs))
    if not 0.9 < at_risk < 1.1:
        sentence += f", with {words.number(at_risk, 2)} times as much at risk"
    return [Statement("total", f"{sentence}.", claims)]


def _describe_year_so_far(years: WholePeriods, end: float) -> list[Statement]:
    """Compare the time after the last whole year with the same time a year earlier."""
    if not (years.are_years and years.events.axis.dated):
        return []
    axis, (earlier, start) = years.events.axis, years.edges[-2:]
    if end - start < LEAST_OF_A_YEAR * (start - earlier):
        return []
    a_year_before = axis.labels(np.array([end])) - pd.DateOffset(years=1)
    both = WholePeriods(
        years.events, np.array([earlier, *axis.numbers("end", a_year_before), start, end]), lag=2
    )
    if not both.are_comparable[2]:
        return []
    sentence = (
        f"It was {both.counts[2]:,} {both.when(2)}, against {both.counts[0]:,} a year earlier."
    )
    claims = [Claim.counted(int(both.counts[k]), tuple(both.edges[k : k + 2])) for k in (2, 0)]
    return [Statement("total", sentence, claims)]


def peak_pieces(events: Events) -> Pieces:
    """Return the pieces among which the peak is named.

    They are the intervals of the counts, or days if those are shorter. Times are counted in the
    shortest round steps whose peak holds enough events.
    """
    axis, record = events.axis, events.record
    least = max(record.length / MOST_PIECES, finest_time(events))
    if axis.dated and record.length > 14 * (day := axis.span("day", "day")):
        least = max(least, day) if record.n_events < FEWEST_AT_A_PEAK * MOST_PIECES else day
    if record.is_counts and least <= finest_time(events) * (1 + 1e-9):
        return Pieces(events, record.cells.edges[0])
    while True:
        step = round_step(axis, least, PEAK_STEPS)
        pieces, least = Pieces.of(events, step), 1.5 * axis.span("step", step)
        if record.is_counts:  # whose rows count where they start, as in the periods
            cuts = WholePeriods(events, round_edges(axis, step, 0, record.length)).cuts
            pieces = Pieces(events, np.unique(cuts))
        is_longest = step == PEAK_STEPS[-1] or least > record.length / 8
        most, mean = pieces.counts.max(), pieces.counts.mean()
        if is_longest or most >= FEWEST_AT_A_PEAK * (1 if mean > 3 else 2.5):
            return pieces


def describe_peak(pieces: Pieces, has_a_long_cycle: bool) -> list[Statement]:
    """Name the main waves, unless they are the many crests of a cycle; or else the highest
    count.
    """
    counts, observed = pieces.counts, np.flatnonzero(pieces.exposure > 0)
    if len(observed) < 3 or counts.max() < 3:
        return []
    crests = _crests(pieces, observed)
    if len(crests) > 1 and not (has_a_long_cycle and len(crests) > MOST_WAVES):
        named = np.sort(crests[np.argsort(-counts[crests], kind="stable")[:MOST_WAVES]])
        peaks = words.listing([f"{counts[k]:,} {_when(pieces, k)}" for k in named])
        which = "main waves" if len(named) == len(crests) else "highest of several waves"
        sentence = f"The {which} peaked at {peaks}."
        return [Statement("peak", sentence, [_counted(pieces, k) for k in named])]
    widths = np.diff(pieces.edges)[observed]
    peak = int(counts.argmax())
    median = float(np.median(counts[observed][widths > 0.8 * np.median(widths)]))
    adjective = words.per_period(pieces.events.axis, np.median(np.diff(pieces.edges)))
    first = ", first" if np.sum(counts == counts[peak]) > 1 else ""
    sentence = (
        f"The highest {adjective}count was {counts[peak]:,}{first} {_when(pieces, peak)}, against "
        f"a median of {words.number(median, 12)}."
    )
    statements = [Statement("peak", sentence, [_counted(pieces, peak)])]
    return statements + (
        _describe_peak_shape(pieces, peak) if counts[peak] > TOWERING * max(median, 2) else []
    )


def describe_silences(pieces: Pieces) -> list[Statement]:
    """Name long stretches without events, in a record that is otherwise never that quiet."""
    is_empty = (pieces.counts == 0) & (pieces.exposure > 0)
    runs = np.flatnonzero(np.diff(is_empty, prepend=False, append=False)).reshape(-1, 2)
    is_long = np.diff(runs)[:, 0] >= max(SILENT_SHARE * len(pieces), 3)
    is_long &= ndimage.maximum_filter1d(pieces.counts, 7)[runs - [0, 1]].max(1) >= FEWEST_AT_A_PEAK
    spans = [tuple(pieces.recorded[run]) for run in runs[is_long]]
    if not 0 < len(spans) <= 2 or np.median(pieces.counts[~is_empty]) < FEWEST_AT_A_PEAK:
        return []
    when = " or ".join(words.stretch(pieces.events.axis, *span) for span in spans)
    return [Statement("total", f"No events came {when}.", [Claim.counted(0, s) for s in spans])]


def _when(pieces: Pieces, k: int) -> str:
    return words.stretch(pieces.events.axis, *pieces.recorded[k : k + 2])


def _counted(pieces: Pieces, k: int) -> Claim:
    return Claim.counted(int(pieces.counts[k]), (pieces.recorded[k], pieces.recorded[k + 1]))


def _crests(pieces: Pieces, observed: Array) -> Array:
    """Return the highest piece of each main wave, among the `observed` ones.

    The counts are smoothed by a running median first, so that no spike or weekday passes for a
    wave.
    """
    counts, span = pieces.counts[observed].astype(float), max(len(observed) // 60, 3) | 1
    axis, width = pieces.events.axis, np.median(np.diff(pieces.edges))
    if axis.dated and width < 1.1 * axis.span("day", "day"):
        span = max(span, 7)
    smooth = ndimage.uniform_filter1d(ndimage.median_filter(counts, span, mode="nearest"), span)
    least = max(WAVE_SHARE * smooth.max(), ABOVE_THE_MEDIAN * np.median(smooth))
    tops, properties = signal.find_peaks(smooth, height=least, prominence=0)
    troughs = smooth[tops] - properties["prominences"]
    is_clear = np.sqrt(span) * (np.sqrt(smooth[tops]) - np.sqrt(troughs.clip(0))) > 3
    heights, is_wave = smooth[tops], is_clear & (smooth[tops] > WAVE_FACTOR * troughs)
    # A crest that is higher than a wave counts too, although its troughs are shallower.
    lowest = heights[is_wave].min(initial=np.inf)
    tops = tops[is_wave | (is_clear & (heights > np.maximum(lowest, SHOULDER_FACTOR * troughs)))]
    crests, is_outside = [], np.ones(len(counts), bool)
    for start, stop in zip(*signal.peak_widths(smooth, tops, 0.9)[2:], strict=True):
        is_outside[int(start) : int(stop) + 2] = False
    for start, stop in zip(*signal.peak_widths(smooth, tops, 0.4)[2:], strict=True):
        crests.append(int(start) + counts[int(start) : int(stop) + 2].argmax())
    # They are no account of a record that has higher counts elsewhere.
    if not crests or counts[crests].max() < counts.max():
        return observed[:0]
    least = counts[is_outside].max(initial=2 * FEWEST_AT_A_PEAK)
    return observed[np.unique(crests)] if counts[crests].min() > least else observed[:0]


def _describe_peak_shape(pieces: Pieces, peak: int) -> list[Statement]:
    """Say of a towering peak that it was a brief burst, or how long its flanks lasted."""
    axis, record, counts = pieces.events.axis, pieces.events.record, pieces.counts
    start, end = pieces.edges[peak : peak + 2]
    times, weights = record.tallies[0][:, 0], record.tallies[1]
    is_inside = (times >= start) & (times < end)
    times, totals = times[is_inside], np.cumsum(weights[is_inside])
    before = totals - weights[is_inside]
    lasts = totals.searchsorted(before + counts[peak] / 2)
    lengths = np.append(times, np.inf)[lasts] - times + finest_time(pieces.events)
    if len(times) and 0 < lengths[first := int(lengths.argmin())] < BURST_SHARE * (end - start):
        number = int(totals[lasts[first]] - before[first])
        sentence = f"Of those, {number:,} came within {words.duration(axis, lengths[first])}."
        return [Statement("peak", sentence)]
    high = np.flatnonzero(ndimage.maximum_filter1d(counts, 3) > counts[peak] / 10)
    (run,) = (r for r in np.split(high, np.flatnonzero(np.diff(high) > 1) + 1) if peak in r)
    run = run[counts[run] > counts[peak] / 10]
    if len(run) < 3 or counts[peak] / 10 < max(3 * np.median(counts), 5):
        return []
    when = words.stretch(axis, pieces.recorded[run[0]], pieces.recorded[run[-1] + 1])
    return [Statement("peak", f"The counts were mostly above a tenth of that peak {when}.")]
