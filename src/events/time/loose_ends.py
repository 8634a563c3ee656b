"""This module finds the ends of a record that only reflect how its file was made.

Examples are a few stray events far from the rest, and a last stretch whose events have not all been
reported yet. The rules are heuristics of our own, and their constants are judgements.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pymc_intensity._types import Array
from pymc_intensity.events.time.calendar import on_the_clock

# Stray events make up at most this share of all the events.
STRAY_SHARE = 0.05
# This many events may be strays even if that is more than the share.
FEW_STRAYS = 5
# Strays are this many times sparser than the nearest tenth of the other events.
SPARSENESS_FACTOR = 30
# This factor is enough if they also dwindle, as the last rows of tickets opened earlier do.
SPARSENESS_FACTOR_IF_DWINDLING = 5
# Strays stretch over at least this share of the other events' span.
LEAST_SHARE_OF_SPAN = 0.1
# The nearest tenth must have this share of the mean rate, or the events are only fading away.
LEAST_SHARE_OF_MEAN_RATE = 0.3
# Dwindling begins where the rate falls below this share of the rate before it.
DWINDLING_SHARE_OF_RATE = 0.8
# More events than this at a steady, low rate are a fall in the rate, and not strays.
MOST_IN_A_THIN_END = 20
# A stretch is complete if this share of its events would have been reported within the file's time.
COMPLETE_SHARE = 0.9


@dataclass(frozen=True)
class LateReports:
    """The stretch from `start` to `end` in which events that are reported late are complete.

    `column` names the column that has the dates of the reports.
    """

    column: str
    start: pd.Timestamp
    end: pd.Timestamp

    @classmethod
    def of(cls, column: str, times: pd.Series, reports: pd.Series) -> Self | None:
        """Find the complete stretch from the delays between the events and their reports.

        Return None unless the reports follow the events, and the file was cut by the reports'
        dates.
        """
        delays = (reports - times).dropna()
        if len(delays) < 0.9 * len(times) or (delays < -pd.Timedelta(days=1)).mean() > 0.02:
            return None
        late, early = (delays.quantile(share) for share in (COMPLETE_SHARE, 1 - COMPLETE_SHARE))
        first, last = reports.quantile([0.001, 0.999])
        # In a file that is cut by the times, the last reports come well after the last events.
        if late < pd.Timedelta(days=2) or last - times.quantile(0.999) > late / 2:
            return None
        wall = pd.DatetimeIndex([max(first - early, times.min()), last - late]).tz_localize(None)
        days = pd.DatetimeIndex([wall[0].ceil("D"), wall[1].floor("D")])
        start, end = on_the_clock(days, times.dt.tz)
        return cls(column, start, end) if end - start > (last - first) / 4 else None


def strays_at_the_end(times: Array, may_dwindle: bool = True) -> int:
    """Return how many of the last of these sorted times lie far from the rest.

    Each possible number is scored by the likelihood of one constant rate before the cut and another
    after it. The best is accepted if the events after it are sparse enough.
    """
    most, tenth = max(int(STRAY_SHARE * len(times)), FEW_STRAYS), max(len(times) // 10, 10)
    if len(times) < 4 * tenth:
        return 0
    numbers = np.arange(1, most + 1)
    lasts, start = times[-1 - numbers], times[most]
    stray_spans, spans = times[-1] - lasts, lasts - start
    usual_gap = np.maximum(lasts - times[-1 - numbers - tenth], 1e-300) / tenth
    is_abrupt = (LEAST_SHARE_OF_MEAN_RATE * usual_gap < spans / len(times)) & (
        stray_spans > LEAST_SHARE_OF_SPAN * spans
    )
    dwindles = may_dwindle & (times[-1 - numbers // 2] - lasts < stray_spans / 4)
    least_factor = np.where(dwindles, SPARSENESS_FACTOR_IF_DWINDLING, SPARSENESS_FACTOR)
    is_apart = (is_abrupt & (stray_spans > least_factor * usual_gap * numbers)) | (
        stray_spans > 2 * spans
    )
    if not (is_apart & (spans > 0)).any():
        return 0
    # The cut that two constant rates fit best.
    gains = -numbers * np.log(np.maximum(stray_spans, 1e-300) / numbers)
    gains -= (len(times) - numbers) * np.log(np.maximum(spans, 1e-300) / (len(times) - numbers))
    best = int(gains.argmax())
    if not is_apart[best]:
        best = int(np.where(stray_spans > 2 * spans, gains, -np.inf).argmax())
    # Many events at a steady, low rate are a fall, and not the end of the record.
    is_a_fall = may_dwindle and not dwindles[best] and best >= MOST_IN_A_THIN_END
    if not is_apart[best] or is_a_fall:
        return 0
    number, rest = best + 1, times[most : -1 - best]
    if (
        stray_spans[best] > 2 * spans[best]
    ):  # far away, so those within a usual pause of the rest stay
        pauses = np.diff(times[-2 - best :])
        return number - int(np.argmax(pauses > 2 * np.diff(rest).max()))
    # A season that is as quiet within the record explains them.
    starts = np.flatnonzero(rest + stray_spans[best] <= rest[-1])
    fewest = (rest.searchsorted(rest[starts] + stray_spans[best]) - starts).min(initial=len(times))
    if fewest <= 3 * number or not dwindles[best]:
        return number if fewest > 3 * number else 0
    # Where they dwindle, the cut goes back to where the events first fell short of their pace.
    recent = times[-number - tenth : -number]
    surplus = np.arange(tenth) - DWINDLING_SHARE_OF_RATE * (recent - recent[0]) / max(
        usual_gap[best], spans[best] / len(times)
    )
    return number + tenth - 1 - int(surplus.argmax())
