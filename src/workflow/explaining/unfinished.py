"""Find the ends of a record that are stray, incomplete or late in being reported.

The last counts are set against a `Baseline` that has not seen them. The rules are our own, and
their thresholds are judgements.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.describe import plural
from pymc_intensity.events.storage.exposure import locate
from pymc_intensity.events.time.binning import round_edges
from pymc_intensity.events.time.loose_ends import strays_at_the_end
from pymc_intensity.models.baselines.counts import FEWEST_INTERVALS, Baseline
from pymc_intensity.models.periods import finest_time
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.fine_steps import baseline_of
from pymc_intensity.workflow.explaining.claims import Claim, Statement

INCOMPLETE = "incomplete"
# At most so many last intervals can be late: two weeks of daily counts.
MOST_LATE = 14
# The last count falls short if it is below this share of its mean, at this p-value.
SHORT = 0.85
CLEARLY = 0.005
# The same for an interval of a week or more, which a file's end often cuts.
HALF = 0.5
PERHAPS = 0.05
# At this p-value, a count before a short one falls short too.
PROBABLY = 0.2
# Late counts dwindle if the last one's share of its mean is below this part of the first half's.
FADING = 0.75


@dataclass(frozen=True)
class Unfinished:
    """An incomplete end: so many `intervals`, from the offset `start` to the window's `end`."""

    start: float
    end: float
    intervals: int
    count: int
    expected: Claim

    @classmethod
    def of(cls, events: Events) -> Self | None:
        """Find one or two low last counts, or more that dwindle. A long, level run is a change."""
        record = events.record
        if not record.is_counts or events.axis.folded or len(record.cells) <= FEWEST_INTERVALS:
            return None
        edges, size = record.cells.edges[0], len(record.cells.observed)
        most = int(np.clip(len(record.cells) // 6, 2, MOST_LATE))
        if not record.cells.observed[-most:].all() or not _ends_low(events):
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the chosen model's are passed on
            baseline = baseline_of(events, recent=most)
        late = _number_short(baseline, most)
        if not late or _was_receding(record.cells.counts / record.cells.exposure, late):
            return None
        counts = record.cells.counts
        span = float(edges[-1 - late]), record.length
        law = baseline.given_others([(size - late, size)])
        expected = replace(Claim.expected(law, span), estimate=float(law.quantile(0.5)[0]))
        return cls(*span, late, int(counts[-late:].sum()), expected)

    def written_start(self, axis: Axis) -> float | str:
        """Return the start as a line of code would give it."""
        start = axis.labels(np.array([self.start])).tolist()[0]
        return str(start).removesuffix(" 00:00:00") if axis.dated else start

    def statement(self, events: Events) -> Statement:
        when = words.stretch(events.axis, self.start, self.end)
        them = "it" if self.intervals == 1 else "them"
        subject = "interval looks" if self.intervals == 1 else f"{self.intervals} intervals look"
        sentence = (
            f"The last {subject} incomplete: {when} the count is {self.count:,}, against about "
            f"{words.number(self.expected.estimate, 2)} expected. This answer leaves {them} "
            "out, unless you pass keep_last=True."
        )
        counted = Claim.counted(self.count, (self.start, self.end))
        return Statement(INCOMPLETE, sentence, [counted, self.expected])


def _number_short(baseline: Baseline, most: int) -> int:
    """Return how many of the `most` last intervals look incomplete."""
    axis, cells, size = baseline.events.axis, baseline.events.record.cells, len(baseline.edges) - 1

    def judged(number: int) -> tuple[Array, Array]:
        """Return the last counts' lower tails, and their shares of their means."""
        law, counts = baseline.given_others([(size - number, size)], True), cells.counts[-number:]
        return law.at_most(counts), counts / law.mean

    tails, shares = judged(most)
    run = int(np.argmin(tails[::-1] < PROBABLY))  # zero if none is low, or all are
    if not run:
        return 0
    before, (tails, shares) = shares[-1 - run], judged(run)
    is_clear = tails < CLEARLY
    if not (is_clear[-1] and shares[-1] < SHORT):
        width = (cells.upper - cells.lower)[-1, 0]
        is_long = axis.dated and width > 0.9 * axis.span("week", "week")
        return int(is_long and tails[-1] < PERHAPS and shares[-1] < HALF and not is_clear.any())
    if is_clear.sum() == 1:  # then those before it are as likely to be low by chance
        return 1
    if not _dwindle(shares[is_clear.argmax() :]):
        return run if is_clear.sum() == 2 else 0
    # Reports tail off gradually, so the interval before a deep shortfall lacks some too.
    return run + int(shares[0] < FADING and before < 1)


def _ends_low(events: Events) -> bool:
    """Say whether the last rate is below earlier ones. This cheap test saves most fits."""
    cells, axis = events.record.cells, events.axis
    rates, width = cells.counts / cells.exposure, np.median(np.diff(cells.edges[0]))
    lag = max(round(axis.span("week", "week") / width), 1) if axis.dated else 1
    earlier = rates[-1 - lag :: -lag][:3] if lag > 1 else rates[-13:-1]
    return not len(earlier) or bool(rates[-1] < SHORT * earlier.max())


def _was_receding(rates: Array, late: int) -> bool:
    """Whether the rate had already been falling, at a third of the pace of the `late` intervals."""
    if late < 3:
        return False
    run = max(late // 2, 2)
    earlier = rates[-late - 2 * run : -late - run].mean()
    before = rates[-late - run : -late].mean()
    last = rates[-late:].mean()
    return bool(before < SHORT * earlier and (before / earlier) ** 3 < last / before)


def _dwindle(shares: Array) -> bool:
    """Whether they keep falling, as the shares of the events that are already reported do."""
    half = len(shares) // 2
    return bool(shares[-1] < FADING * shares[:half].mean() and shares[-1] <= 1.25 * shares.min())


def without_loose_ends(events: Events, keep_last: bool) -> tuple[Events, str, list[Statement]]:
    """Cut stray or late-reported ends off times. Return the rest, the call, and a statement."""
    axis, record, late = events.axis, events.record, events._late_reports
    if record.points is None or not (axis.dated and record.n_events) or events._replicates:
        return events, "", []
    times, start, end = record.points[:, 0], 0.0, record.length
    if late is not None and not keep_last:
        start, end = axis.offsets("reports", [late.start, late.end])[:, 0]
        reason = f"{late.column!r} shows that reports come late, so the file is incomplete there"
    else:
        # Where the user gave a wider window, the silence around the events was observed.
        reach, reason = max(finest_time(events), end / 1000), "they lie far from the rest"
        if times[0] <= reach and (strays := strays_at_the_end(-times[::-1], False)):
            start = _midnights_around(events, times[strays])[0]
        if times[-1] >= end - 2 * reach and not keep_last and (strays := strays_at_the_end(times)):
            end = _midnights_around(events, times[-strays - 1])[1]
            reason = "they are so sparse that the record may end there, or else the rate collapsed"
    bounds = [str(time).removesuffix(" 00:00:00") for time in axis.labels(np.array([start, end]))]
    sides = [f"before {bounds[0][:10]}"] if start > 0 else []
    if end < record.length:
        sides.append(words.stretch(axis, end, record.length))
    if not sides:
        return events, "", []
    rest, call = events.between(*bounds), f".between({bounds[0]!r}, {bounds[1]!r})"
    number = events.n_events - rest.n_events
    sentence = f"This answer leaves out {plural(number, 'event')} {' and '.join(sides)}: {reason}."
    claim = Claim.counted(number)
    return rest, call, [Statement(INCOMPLETE, sentence, [claim])]


def _midnights_around(events: Events, time: float) -> Array:
    """Return the offsets of the midnights before and after a time."""
    day, length = events.axis.span("day", "day"), events.record.length
    edges = round_edges(events.axis, "1D", max(time - 2 * day, 0), min(time + 2 * day, length))
    return edges[locate(edges, np.array([time]), 1e-6 * day)[0] :][:2]
