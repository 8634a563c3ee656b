"""The last intervals of a record, where they look incomplete or late in being reported."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.axis import Axis
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.baseline import FEWEST_INTERVALS, Baseline
from pymc_intensity.workflow.explaining.claims import Claim, Statement

INCOMPLETE = "incomplete"
MOST_LATE = 14  # intervals
SHORT, CLEARLY = 0.85, 0.005  # the last count over its mean, and its p-value
HALF, PERHAPS = 0.5, 0.05  # the same for a week or more, which a file's end often cuts
PROBABLY = 0.2  # the p-value by which a count before it falls short too
FADING = 0.75  # the most that the last count's share can be of that in the first half of late ones
KEEPING = "To keep {}, pass keep_last=True."


@dataclass(frozen=True)
class Unfinished:
    """From the offset `start` to the window's `end`, in so many `intervals`."""

    start: float
    end: float
    intervals: int
    count: int
    expected: Claim

    @classmethod
    def of(cls, events: Events) -> Self | None:
        """One or two low counts, or more that dwindle. A longer, level run of them is a change."""
        record = events.record
        if not record.is_counts or events.axis.folded or len(record.cells) <= FEWEST_INTERVALS:
            return None
        edges, size = record.cells.edges[0], len(record.cells.observed)
        most = int(np.clip(len(record.cells) // 6, 2, MOST_LATE))
        if not record.cells.observed[-most:].all() or not _ends_low(events):
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the chosen model's are passed on
            try:
                baseline = Baseline(events, recent=most)
            except ValueError:
                return None
        late = _number_short(baseline, most)
        if not late:
            return None
        counts = record.cells.counts
        span = float(edges[-1 - late]), record.length
        expected = Claim.expected(baseline.given_others([(size - late, size)]), span)
        return cls(*span, late, int(counts[-late:].sum()), expected)

    def written_start(self, axis: Axis) -> float | str:
        """As a line of code would give it."""
        start = axis.labels(np.array([self.start])).tolist()[0]
        return str(start).removesuffix(" 00:00:00") if axis.dated else start

    def statement(self, events: Events) -> Statement:
        when = words.stretch(events.axis, self.start, self.end)
        subject, them = "The last interval looks incomplete", "it"
        if self.intervals > 1:
            subject, them = f"The last {self.intervals} intervals look incomplete or late", "them"
        sentence = (
            f"{subject}: {when} the count is {self.count:,}, where the earlier data suggest "
            f"{self.expected.text()}. The fit and the forecast leave {them} out. "
            + KEEPING.format(them)
        )
        counted = Claim.counted(self.count, (self.start, self.end))
        return Statement(INCOMPLETE, sentence, [counted, self.expected])


def _number_short(baseline: Baseline, most: int) -> int:
    axis, cells, size = baseline.events.axis, baseline.events.record.cells, len(baseline.edges) - 1

    def judged(number: int) -> tuple[Array, Array]:
        law, counts = baseline.given_others([(size - number, size)], True), cells.counts[-number:]
        return law.at_most(counts), counts / law.mean

    tails, shares = judged(most)
    run = int(np.argmin(tails[::-1] < PROBABLY))  # zero if none is low, or all are
    if not run:
        return 0
    before, (tails, shares) = shares[-1 - run], judged(run)
    is_clear = tails < CLEARLY
    if not (is_clear[-1] and shares[-1] < SHORT):
        is_long = axis.dated and (cells.upper - cells.lower)[-1, 0] > 0.9 * axis.span(
            "week", "week"
        )
        return int(is_long and tails[-1] < PERHAPS and shares[-1] < HALF and not is_clear.any())
    if is_clear.sum() == 1:  # then those before it are as likely to be low by chance
        return 1
    if not _dwindle(shares[is_clear.argmax() :]):
        return run if is_clear.sum() == 2 else 0
    # Reports tail off gradually, so the interval before a deep shortfall lacks some too.
    return run + int(shares[0] < FADING and before < 1)


def _ends_low(events: Events) -> bool:
    """Beside the rates before it, a week apart if the intervals are short. That saves most fits."""
    cells, axis = events.record.cells, events.axis
    rates, width = cells.counts / cells.exposure, np.median(np.diff(cells.edges[0]))
    lag = max(round(axis.span("week", "week") / width), 1) if axis.dated else 1
    earlier = rates[-1 - lag :: -lag][:3] if lag > 1 else rates[-13:-1]
    return not len(earlier) or bool(rates[-1] < SHORT * earlier.max())


def _dwindle(shares: Array) -> bool:
    """Whether they keep falling, as the shares of the events that are already reported do."""
    half = len(shares) // 2
    return bool(shares[-1] < FADING * shares[:half].mean() and shares[-1] <= 1.25 * shares.min())
